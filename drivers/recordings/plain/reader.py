"""Reads a raw, NumPy, MATLAB or WAV file, or one such file for each channel, as a `Recording`."""

import contextlib
import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pdpdoa.common.errors import InputError, prefix_errors
from pdpdoa.common.units import format_hertz

from ...source import Block, Tuning
from ...timeline import Timeline
from ..hints import Hints, how_to_set
from ..storage import max_block_samples, on_disk, reading
from .gnu_radio import first_header
from .matlab import open_matlab
from .matrix import Matrix
from .npy import open_npy
from .raw import datatype_of, open_raw
from .wav import open_wav

log = logging.getLogger(__name__)

#: The endings of the formats whose header gives their datatype and shape.
ENDINGS_WITH_HEADER = (".npy", ".mat", ".wav")
#: The magic bytes of those formats. A header under a raw file's name must not be read as samples.
SIGNATURES = {".npy": rb"\x93NUMPY", ".mat": rb"MATLAB [57]\.", ".wav": rb"(RIFF|RF64)....WAVE"}
#: The length of the longest of them.
SIGNATURE_BYTES = 12
#: Names GNU Radio's kind of header, which has no ending to go by.
GNU_RADIO = "GNU Radio"
#: Why a file with each of these endings is refused, whatever the hints say.
REFUSALS = {
    ".npz": "is an archive of arrays; save the samples alone, with numpy.save",
    **dict.fromkeys((".pkl", ".pickle"), "is a pickle, which could run code and is never read; use numpy.save"),
    **dict.fromkeys((".toml", ".json", ".csv", ".txt", ".md", ".png", ".log"), "is not a recording"),
}


def is_plain(path: Path, hints: Hints) -> bool:
    """Whether the file's ending, or the hints, say how to read it."""
    ending = path.suffix.lower()
    if ending in ENDINGS_WITH_HEADER:
        return True
    return ending not in REFUSALS and bool(datatype_of(path, hints))


class PlainRecording:
    def __init__(self, paths: Sequence[Path], label: str, hints: Hints, needed: int) -> None:
        self.label = label
        self.start_ns: int | None = 0
        self.keys: dict[str, Any] = {}
        self.capture_keys: list[tuple[float, dict[str, Any]]] = []
        _check_hints(paths, label, hints)
        needed_per_file = 1 if len(paths) > 1 else needed
        self._matrices: list[Matrix] = []
        for path in paths:
            self._matrices += _open(path, hints, needed_per_file)
        if len(paths) > 1 and self._matrices[0].channels >= needed:
            raise InputError(f"{paths[0]}: holds all {needed} channels itself; give one recording at a time")
        self.channels = sum(matrix.channels for matrix in self._matrices)
        shortest = min(self._matrices, key=lambda matrix: matrix.samples)
        self.samples = shortest.samples
        if not self.samples:
            raise InputError(f"{shortest.label}: holds no samples")
        if any(matrix.samples != self.samples for matrix in self._matrices):
            log.warning(
                "%s: is shorter than other channels, which are cut to it; they must start together", shortest.label
            )
        frequency_hz, rate_hz = _frequency_and_rate(self._matrices, label, hints)
        self.tunings = {Tuning(frequency_hz, rate_hz, full_scale=self._matrices[0].full_scale)}

    def blocks(self, block_samples: int, injected: bool = False, raw_phases: bool = False) -> Iterator[Block]:
        (tuning,) = self.tunings
        timeline = Timeline()
        timeline.resume_at(0, "recording_gap", tuning)
        block_samples = min(block_samples, max_block_samples(self.channels))
        with reading(self.label), contextlib.ExitStack() as stack:
            reads = [stack.enter_context(matrix.open()) for matrix in self._matrices]
            for start in range(0, self.samples, block_samples):
                count = min(block_samples, self.samples - start)
                iq = np.vstack([read(start, count) for read in reads])
                block = timeline.stamp(np.ascontiguousarray(iq), tuning)
                block.file_s = start / tuning.sample_rate_hz
                yield block


def _check_hints(paths: Sequence[Path], label: str, hints: Hints) -> None:
    """Refuse files that cannot be read, and ask in one message for every hint that is missing."""
    for path in paths:
        on_disk(path)  # Raises unless it is a plain file.
        if refusal := REFUSALS.get(path.suffix.lower()):
            raise InputError(f"{path}: {refusal}")
    with reading(label):
        kinds = [_header_kind(path) for path in paths]
    has_rate = hints.sample_rate_hz or hints.configured_rate_hz or all(kind in (".wav", GNU_RADIO) for kind in kinds)
    has_datatype = all(kind or is_plain(path, hints) for kind, path in zip(kinds, paths, strict=True))
    missing = {}
    if not (hints.frequency_hz or hints.configured_frequency_hz):
        missing["frequency"] = "frequency_hz=433.92e6"
    if not has_rate:
        missing["sample rate"] = "sample_rate_hz=2.4e6"
    if not has_datatype:
        missing["datatype"] = "datatype=cf32_le"
    if missing:
        datatypes = "" if has_datatype else ". GNU Radio writes cf32_le, UHD ci16_le, and rtl_sdr cu8"
        advice = how_to_set(*missing.values())
        raise InputError(
            f"{label}: does not give its {' or '.join(missing)}; with your own values, {advice}{datatypes}"
        )


def _header_kind(path: Path) -> str | None:
    """Which header it has, by its ending or else by its first bytes."""
    if path.suffix.lower() in ENDINGS_WITH_HEADER:
        return path.suffix.lower()
    with path.open("rb") as file:
        start = file.read(SIGNATURE_BYTES)
    for ending, signature in SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return ending
    return GNU_RADIO if first_header(path) else None


def _open(path: Path, hints: Hints, needed: int) -> list[Matrix]:
    with reading(path), prefix_errors(path):
        kind = _header_kind(path)
        if kind == ".mat":
            return open_matlab(path, hints, needed)
        if kind == ".npy":
            return [open_npy(path, hints, needed)]
        if kind == ".wav":
            return [open_wav(path)]
        return [open_raw(path, hints, needed)]


def _frequency_and_rate(matrices: list[Matrix], label: str, hints: Hints) -> tuple[float, float]:
    """A hint overrides the header, since a WAV file often has an audio rate there. The configuration comes last."""
    rates_hz = {matrix.sample_rate_hz for matrix in matrices} - {None}
    if len(rates_hz) > 1:
        raise InputError(f"{label}: the files' sample rates differ, so they are not channels of one recording")
    if hints.sample_rate_hz and rates_hz - {hints.sample_rate_hz}:
        log.warning("%s: the given sample rate is used in place of its header's", label)
    stated_rate_hz = hints.sample_rate_hz or next(iter(rates_hz), None)
    frequency_hz = hints.frequency_hz or hints.configured_frequency_hz
    rate_hz = stated_rate_hz or hints.configured_rate_hz
    if not (frequency_hz and rate_hz):
        raise InputError(f"{label}: does not give its sample rate; {how_to_set('sample_rate_hz=2.4e6')}")
    if not (hints.frequency_hz and stated_rate_hz):
        text = "%s: is taken to be at %s and %s, by [source]; if it is not, pass --frequency-hz and --sample-rate-hz"
        log.warning(text, label, format_hertz(frequency_hz), format_hertz(rate_hz, "S/s"))
    return frequency_hz, rate_hz
