"""Interleaved samples as GNU Radio, UHD and rtl_sdr write them, with no header or with GNU Radio's inline ones."""

import logging
import math
from pathlib import Path

import numpy as np

from pdpdoa.common.array_types import Samples
from pdpdoa.common.errors import InputError

from ...sample_format import SampleFormat
from ...settings import MAX_SAMPLE_RATE_HZ
from ..hints import Hints, ways_to_say
from ..names import pattern_of_siblings
from .gnu_radio import Segments, first_header
from .matrix import MOST_CHANNELS, Matrix, Strip, stored

log = logging.getLogger(__name__)

#: The endings and short names that other programs use, and SigMF's names for them.
DATATYPES = {
    **dict.fromkeys(("cf32", "fc32", "cfile", "complex", "complex64", "c64"), "cf32_le"),
    **dict.fromkeys(("cf64", "fc64", "complex128"), "cf64_le"),
    **dict.fromkeys(("cs16", "sc16", "ci16"), "ci16_le"),
    **dict.fromkeys(("cs8", "sc8", "ci8"), "ci8"),
    "cs32": "ci32_le",
    "cu16": "cu16_le",
    "cu8": "cu8",
}
#: The count of channels is checked on this many samples from each of `LOOKS` places.
LOOK_SAMPLES = 1 << 16
LOOKS = 4
#: All counts up to this are tried.
MOST_TRIED = 64
#: One count explains more than another if the gain is this many times what noise gives.
BETTER = 12.0
#: Fewer channels are believed only from a signal so far above the noise.
CLEAR = 400.0
#: A single channel is believed only if its phase also moves so clearly.
MOVING = 100.0


def datatype_of(path: Path, hints: Hints) -> str | None:
    name = hints.datatype or path.suffix[1:]
    return DATATYPES.get(name.lower(), hints.datatype)


def open_raw(path: Path, hints: Hints, needed: int) -> Matrix:
    """With as many channels as are needed, unless the hints or a header say otherwise."""
    header, size, open_file = first_header(path), path.stat().st_size, None
    datatype, rate_hz, channels = datatype_of(path, hints), None, hints.file_channels
    if header:
        if not header.datatype:
            raise InputError("holds 64-bit integers by its GNU Radio header, which are no samples")
        segments = Segments(path, header)
        datatype, size, open_file = header.datatype, segments.starts[-1], segments.open
        rate_hz = header.sample_rate_hz if 1 < header.sample_rate_hz <= MAX_SAMPLE_RATE_HZ else None
    sample_format = SampleFormat.named(datatype or "", "--datatype")
    value_bytes = 2 * sample_format.dtype.itemsize
    if header and not channels and 1 < header.item_bytes // value_bytes <= MOST_CHANNELS:
        channels = header.item_bytes // value_bytes

    def as_matrix(count: int) -> Matrix:
        strip = Strip(0, value_bytes, count, size // (count * value_bytes), by_channel=False)
        return stored(path, strip, sample_format, rate_hz, open_file=open_file)

    if channels is None and needed > 1:
        _check_count(path, as_matrix(1), needed)
    channels = channels or needed
    if size % (channels * value_bytes):
        log.warning("%s: does not end on a whole sample of %d channels; the rest is left out", path, channels)
    return as_matrix(channels)


def _check_count(path: Path, as_one_channel: Matrix, channels: int) -> None:
    """A wrong count would turn one signal's steps in time into a wavefront, and so into a confident wrong bearing."""
    values = as_one_channel.samples
    with as_one_channel.open() as read:
        starts = range(0, values, max(values // LOOKS + 1, LOOK_SAMPLES))
        looks = [read(start, min(LOOK_SAMPLES, values - start))[0] for start in starts]
    pattern = pattern_of_siblings(path, channels)
    shown = [count for flat in looks if (count := _count_shown(flat, channels, bool(pattern)))]
    if not shown or channels in shown:
        return
    seen, remedy = f"{shown[0]} interleaved channels", ways_to_say(f"file_channels={shown[0]}")
    if shown[0] == 1 and pattern:
        seen, remedy = "one channel of several files", f"name them all, as in '{pattern}'"
    elif shown[0] == 1:
        seen, remedy = "one channel, or channels one after another", "name a file for each channel"
    elif shown[0] < channels:
        remedy = f"describe those {shown[0]} antennas in [array]"
    overrule = f". Only if you know that it interleaves {channels}, say so with --file-channels" * (shown[0] < channels)
    raise InputError(f"looks like {seen}, and the array has {channels}; {remedy}{overrule}")


def _count_shown(flat: Samples, expected: int, has_siblings: bool) -> int | None:
    """The period with which the phase steps from each value to the next, if a signal shows one."""
    with np.errstate(all="ignore"):
        steps = flat[1:].astype(complex) * flat[:-1].conj()
        steps = np.nan_to_num(steps / np.abs(steps), posinf=0, neginf=0)
    counts = np.arange(1, max(MOST_TRIED, expected) + 1)
    if len(steps) < 16 * counts[-1]:
        return None
    means = (steps[: len(steps) // count * count].reshape(-1, count).mean(axis=0) for count in counts)
    explained = np.array([np.mean(np.abs(own) ** 2) for own in means])
    noise = (1 - explained.max() + 1e-3) / len(steps)
    # Beyond what the same count would find in noise. A multiple of the true count explains no more than it.
    scores = explained - noise * (counts + BETTER * np.sqrt(counts))
    best = int(counts[scores.argmax()])
    if scores.max() < BETTER * noise * expected:
        return None
    if expected % best:
        # Two carriers that beat can add a period of their own, but cannot take the channels' away.
        own, other = explained[[expected - 1, best - 1]] - explained[math.gcd(best, expected) - 1]
        is_absent = own < other / 1000 + noise * (expected + BETTER * math.sqrt(expected))
        return best if best % expected and is_absent else expected
    # A carrier at the very centre that all channels hear in phase never steps at all.
    moves = abs(steps.mean() - abs(steps.mean())) ** 2 > MOVING * noise
    is_clear = scores.max() > CLEAR * noise * expected and (best > 1 or moves or has_siblings)
    return best if is_clear else expected
