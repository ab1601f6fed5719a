"""Streams one such file, or one for each channel, as a recording."""

import contextlib
import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pdpdoa.common.errors import InputError, blaming
from pdpdoa.common.units import in_hertz

from ...source import Block, Tuning
from ...timeline import Timeline
from ..hints import Hints, ways_to_say
from ..storage import MAX_READ_BYTES, on_disk, reading
from .gnu_radio import first_header
from .matlab import open_matlab
from .matrix import Matrix
from .npy import open_npy
from .raw import datatype_of, open_raw
from .wav import open_wav

log = logging.getLogger(__name__)

WITH_HEADER = (".npy", ".mat", ".wav")
#: How each of those starts. A header under a raw file's name must not be read as samples.
SIGNATURES = {".npy": rb"\x93NUMPY", ".mat": rb"MATLAB [57]\.", ".wav": rb"(RIFF|RF64)....WAVE"}
GNU_RADIO = "GNU Radio"
#: Whatever the hints say, these hold no raw samples.
REFUSED = {
    ".npz": "is an archive of arrays; save the samples alone, with numpy.save",
    **dict.fromkeys((".pkl", ".pickle"), "is a pickle, which could run code and is never read; use numpy.save"),
    **dict.fromkeys((".toml", ".json", ".csv", ".txt", ".md", ".png", ".log"), "is not a recording"),
}


def is_plain(path: Path, hints: Hints) -> bool:
    return path.suffix.lower() in WITH_HEADER or (path.suffix.lower() not in REFUSED and bool(datatype_of(path, hints)))


class PlainRecording:
    def __init__(self, paths: Sequence[Path], label: str, hints: Hints, needed: int) -> None:
        self.label = label
        self.start_ns: int | None = 0
        self.keys: dict[str, Any] = {}
        self.capture_keys: list[tuple[float, dict[str, Any]]] = []
        _check_hints(paths, label, hints)
        self._matrices = [own for path in paths for own in _open(path, hints, 1 if len(paths) > 1 else needed)]
        if len(paths) > 1 and self._matrices[0].channels >= needed:
            raise InputError(f"{paths[0]}: holds all {needed} channels itself; give one recording at a time")
        self.channels = sum(own.channels for own in self._matrices)
        shortest = min(self._matrices, key=lambda own: own.samples)
        self.samples = shortest.samples
        if not self.samples:
            raise InputError(f"{shortest.label}: holds no samples")
        if any(own.samples != self.samples for own in self._matrices):
            log.warning(
                "%s: is shorter than other channels, which are cut to it; they must start together", shortest.label
            )
        full_scale = self._matrices[0].full_scale
        self.tunings = {Tuning(*_frequency_and_rate(self._matrices, label, hints), full_scale=full_scale)}

    def blocks(self, block_samples: int, injected: bool = False, raw_phases: bool = False) -> Iterator[Block]:
        (tuning,), timeline = self.tunings, Timeline()
        timeline.resume_at(0, "recording_gap", tuning)
        block_samples = min(block_samples, MAX_READ_BYTES // (16 * self.channels))
        with reading(self.label), contextlib.ExitStack() as stack:
            reads = [stack.enter_context(own.open()) for own in self._matrices]
            for start in range(0, self.samples, block_samples):
                count = min(block_samples, self.samples - start)
                block = timeline.stamp(np.ascontiguousarray(np.vstack([read(start, count) for read in reads])), tuning)
                block.file_s = start / tuning.sample_rate_hz
                yield block


def _check_hints(paths: Sequence[Path], label: str, hints: Hints) -> None:
    """Asks for all that is missing at once."""
    for path in paths:
        on_disk(path)
        if refusal := REFUSED.get(path.suffix.lower()):
            raise InputError(f"{path}: {refusal}")
    with reading(label):
        kinds = [_kind(path) for path in paths]
    has_rate = hints.sample_rate_hz or hints.usual[1] or all(kind in (".wav", GNU_RADIO) for kind in kinds)
    has_datatype = all(kind or is_plain(path, hints) for kind, path in zip(kinds, paths, strict=True))
    known = {
        ("frequency", "frequency_hz=433.92e6"): hints.frequency_hz or hints.usual[0],
        ("sample rate", "sample_rate_hz=2.4e6"): has_rate,
        ("datatype", "datatype=cf32_le"): has_datatype,
    }
    if missing := [key for key, value in known.items() if not value]:
        names, keys = zip(*missing, strict=True)
        datatypes = "" if has_datatype else ". GNU Radio writes cf32_le, UHD ci16_le, and rtl_sdr cu8"
        raise InputError(
            f"{label}: does not give its {' or '.join(names)}; with your own values, {ways_to_say(*keys)}{datatypes}"
        )


def _kind(path: Path) -> str | None:
    """Which header it has, by its ending or else by its first bytes."""
    if path.suffix.lower() in WITH_HEADER:
        return path.suffix.lower()
    with path.open("rb") as file:
        start = file.read(12)
    found = next((ending for ending, pattern in SIGNATURES.items() if re.match(pattern, start, re.DOTALL)), None)
    return found or (GNU_RADIO if first_header(path) else None)


def _open(path: Path, hints: Hints, needed: int) -> list[Matrix]:
    with reading(path), blaming(path):
        if (kind := _kind(path)) == ".mat":
            return open_matlab(path, hints, needed)
        return [{".npy": open_npy, ".wav": open_wav}.get(kind or "", open_raw)(path, hints, needed)]


def _frequency_and_rate(matrices: list[Matrix], label: str, hints: Hints) -> tuple[float, float]:
    """What the user says goes before a WAV's header, which often has an audio rate in place of the true one."""
    rates_hz = {own.sample_rate_hz for own in matrices} - {None}
    if len(rates_hz) > 1:
        raise InputError(f"{label}: the files' sample rates differ, so they are not channels of one recording")
    if hints.sample_rate_hz and rates_hz - {hints.sample_rate_hz}:
        log.warning("%s: the given sample rate is used in place of its header's", label)
    own_rate_hz = hints.sample_rate_hz or next(iter(rates_hz), None)
    frequency_hz, rate_hz = hints.frequency_hz or hints.usual[0], own_rate_hz or hints.usual[1]
    if not (frequency_hz and rate_hz):
        raise InputError(f"{label}: does not give its sample rate; {ways_to_say('sample_rate_hz=2.4e6')}")
    if not (hints.frequency_hz and own_rate_hz):
        text = "%s: is taken to be at %s and %s, by [source]; if it is not, pass --frequency-hz and --sample-rate-hz"
        log.warning(text, label, in_hertz(frequency_hz), in_hertz(rate_hz, "S/s"))
    return frequency_hz, rate_hz
