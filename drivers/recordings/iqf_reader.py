"""Reads the .iqf recordings of Heimdall, the KrakenSDR's DAQ firmware: one frame to a file, or several back to back.

A frame is a header followed by complex64 samples, one whole channel after another.
"""

import dataclasses
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pdpdoa.common.array_types import SAMPLE_BYTES
from pdpdoa.common.errors import InputError

from ..kraken.heimdall_clock import FrameClock
from ..kraken.heimdall_frames import HEADER, UNCORRECTED_WARNING, BadFrame, Header, is_uncorrected
from ..source import Block, Tuning
from .storage import reading

log = logging.getLogger(__name__)

#: A frame is read whole to see whether Heimdall has corrected it, unless it is larger than this.
MAX_INSPECTED_BYTES = 64 << 20


class _Frame(NamedTuple):
    header: Header
    #: Where the payload starts in the file.
    offset: int
    #: The samples that every channel really has, which are fewer than the header's if the file is cut short.
    samples: int


class IqfRecording:
    def __init__(self, paths: list[Path], label: str) -> None:
        self.label = label
        self._paths = paths
        self.channels = 0
        self.samples = 0
        self.tunings: set[Tuning] = set()
        self.start_ns: int | None = None
        self.keys: dict[str, Any] = {}
        self.capture_keys: list[tuple[float, dict[str, Any]]] = []
        #: Whether Heimdall has phase-aligned the channels, judged by the first whole frame. None if none was inspected.
        self._aligned: bool | None = None
        reason = "it is empty"
        for path in paths:
            for header, offset, samples in _frames(path):
                if header.unusable or header.tuning is None:
                    reason = header.unusable or reason
                    continue
                if samples < header.samples:
                    log.warning("%s: the frame is cut short; %d of its samples are whole", path, samples)
                    reason = "its frame is cut short"
                elif self._aligned is None and header.payload_bytes <= MAX_INSPECTED_BYTES:
                    self._aligned = _is_aligned(path, header, offset)
                self.channels = min(self.channels or header.channels, header.channels)
                self.samples += samples
                self.tunings.add(header.tuning)
        if not self.samples:
            raise InputError(
                f"{label}: has no frame that can give a bearing: {reason}. Record once the receiver has locked"
            )

    def blocks(self, block_samples: int, injected: bool = False, raw_phases: bool = False) -> Iterator[Block]:
        """The options change nothing, since Heimdall has already applied its noise-source calibration."""
        clock = FrameClock()
        for path in self._paths:
            with reading(path), path.open("rb") as file:
                for header, offset, samples in _frames(path):
                    if header.unusable or header.tuning is None or samples == 0:
                        clock.interrupt("not_ready")
                        continue
                    tuning = dataclasses.replace(header.tuning, aligned=self._aligned is not False)
                    clock.advance(header, tuning, header.end_ns if header.has_time else None)
                    for start in range(0, samples, block_samples):
                        iq = np.empty((self.channels, min(block_samples, samples - start)), np.complex64)
                        for channel, row in enumerate(iq):
                            file.seek(offset + SAMPLE_BYTES * (channel * header.samples + start))
                            if file.readinto(row.data) < row.nbytes:
                                raise InputError(f"{path}: has become shorter while it was read")
                        block = clock.timeline.stamp(iq, tuning)
                        block.clipped = header.overdriven
                        yield block
                    if samples < header.samples:
                        clock.timeline.skip(header.samples - samples, "recording_gap")


def _is_aligned(path: Path, header: Header, offset: int) -> bool:
    with reading(path):
        iq = np.fromfile(path, np.complex64, header.channels * header.samples, offset=offset)
    if uncorrected := is_uncorrected(iq.reshape(header.channels, -1)):
        log.warning("%s: %s", path, UNCORRECTED_WARNING)
    return not uncorrected


def _frames(path: Path) -> Iterator[_Frame]:
    with reading(path), path.open("rb") as file:
        file_bytes = path.stat().st_size
        offset = 0
        while len(data := file.read(HEADER.size)) == HEADER.size:
            if offset and not any(data):
                return  # Heimdall's recorder pads the frame with zeros.
            try:
                header = Header.parse(data)
            except BadFrame as error:
                raise InputError(f"{path}: at byte {offset}, {error}") from None
            offset += HEADER.size
            in_last_channel = (file_bytes - offset) // SAMPLE_BYTES - (header.channels - 1) * header.samples
            yield _Frame(header, offset, samples=min(max(in_last_channel, 0), header.samples))
            offset = file.seek(offset + header.payload_bytes)
