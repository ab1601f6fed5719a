"""Reads interleaved samples as GNU Radio, UHD and rtl_sdr write them, with no header or with GNU Radio's inline ones.

A raw file does not say how many channels it interleaves, so the array's count is checked against the samples.
"""

import logging
from pathlib import Path

from pdpdoa.common.errors import InputError

from ...sample_format import SampleFormat
from ...settings import MAX_SAMPLE_RATE_HZ
from ..hints import Hints, how_to_set
from ..names import pattern_of_siblings
from .gnu_radio import Segments, first_header
from .interleaving import estimate_channel_count
from .matrix import MAX_CHANNELS, FileLayout, Matrix, matrix_in_file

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
#: The channel count is checked on up to this many excerpts, spread over the file.
MAX_EXCERPTS = 4
#: The length of each excerpt.
EXCERPT_SAMPLES = 1 << 16


def datatype_of(path: Path, hints: Hints) -> str | None:
    name = hints.datatype or path.suffix[1:]
    return DATATYPES.get(name.lower(), hints.datatype)


def open_raw(path: Path, hints: Hints, needed: int) -> Matrix:
    """Open the file as `needed` interleaved channels, unless the hints or a header give another count."""
    header = first_header(path)
    data_bytes = path.stat().st_size
    datatype = datatype_of(path, hints)
    open_file = None
    rate_hz = None
    if header:
        if not header.datatype:
            raise InputError("holds 64-bit integers by its GNU Radio header, which are no samples")
        segments = Segments(path, header)
        data_bytes = segments.starts[-1]
        datatype = header.datatype
        open_file = segments.open
        if 1 < header.sample_rate_hz <= MAX_SAMPLE_RATE_HZ:
            rate_hz = header.sample_rate_hz
    sample_format = SampleFormat.named(datatype or "", "--datatype")
    sample_bytes = 2 * sample_format.dtype.itemsize
    channels = hints.file_channels
    if header and not channels:
        vector_length = header.item_bytes // sample_bytes
        if 1 < vector_length <= MAX_CHANNELS:
            channels = vector_length

    def as_matrix(count: int) -> Matrix:
        layout = FileLayout(0, sample_bytes, count, data_bytes // (count * sample_bytes), is_planar=False)
        return matrix_in_file(path, layout, sample_format, rate_hz, open_file=open_file)

    if channels is None and needed > 1:
        _check_channel_count(path, as_matrix(1), needed)
    channels = channels or needed
    if data_bytes % (channels * sample_bytes):
        log.warning("%s: does not end on a whole sample of %d channels; the rest is left out", path, channels)
    return as_matrix(channels)


def _check_channel_count(path: Path, as_one_channel: Matrix, expected: int) -> None:
    """Refuse a file whose samples show another count.

    With a wrong count, a signal's phase advance in time would pass for phase differences across the array, and give
    a confident wrong bearing.
    """
    total = as_one_channel.samples
    with as_one_channel.open() as read:
        starts = range(0, total, max(total // MAX_EXCERPTS + 1, EXCERPT_SAMPLES))
        excerpts = [read(start, min(EXCERPT_SAMPLES, total - start))[0] for start in starts]
    pattern = pattern_of_siblings(path, expected)
    estimates = [estimate_channel_count(excerpt, expected, has_siblings=bool(pattern)) for excerpt in excerpts]
    counts = [count for count in estimates if count]
    if counts and expected not in counts:
        raise InputError(_wrong_count_message(counts[0], expected, pattern))


def _wrong_count_message(found: int, expected: int, sibling_pattern: str | None) -> str:
    if found == 1 and sibling_pattern:
        seen = "one channel of several files"
        remedy = f"name them all, as in '{sibling_pattern}'"
    elif found == 1:
        seen = "one channel, or channels one after another"
        remedy = "name a file for each channel"
    elif found < expected:
        seen = f"{found} interleaved channels"
        remedy = f"describe those {found} antennas in [array]"
    else:
        seen = f"{found} interleaved channels"
        remedy = how_to_set(f"file_channels={found}")
    if found < expected:
        remedy += f". Only if you know that it interleaves {expected}, say so with --file-channels"
    return f"looks like {seen}, and the array has {expected}; {remedy}"
