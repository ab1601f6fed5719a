"""Writes blocks as a SigMF recording (cf32_le, channels interleaved) that opens at any moment, even after a crash.

Each gap in the stream starts a new capture. The metadata is written ahead of a capture's samples, and atomically.
"""

import contextlib
import datetime
import json
import os
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from pdpdoa.common.array_types import SAMPLE_BYTES
from pdpdoa.common.errors import InputError
from pdpdoa.common.files import write_atomically

from ..source import Block
from ..timeline import duration_ns
from .sigmf_meta import CLIPPED_LABEL, EXTENSION_VERSION

#: Clipped spans nearer than this share one annotation.
CLIPPING_JOIN_S = 0.05
#: The keys that change during a recording are rewritten at most this often, so a crash may lose this much of them.
MIN_REFRESH_S = 1.0
#: In a long recording the interval grows to this share of its length.
MIN_REFRESH_SHARE = 0.01
CHANGED_SHAPE_ERROR = "the receiver's rate or channel count changed, and a SigMF recording can have only one"


class SigmfWriter:
    def __init__(self, stem: Path, about: dict[str, Any], overwrite: bool) -> None:
        """`about` goes into the global metadata. Nothing is touched until the first block."""
        name = stem.name.removesuffix(".sigmf-meta").removesuffix(".sigmf-data").removesuffix(".sigmf")
        self.meta_path = stem.parent / f"{name}.sigmf-meta"
        self.data_path = stem.parent / f"{name}.sigmf-data"
        for path in (self.meta_path, self.data_path):
            if os.path.lexists(path) and not overwrite:
                raise InputError(f"{path}: exists already; choose another name, or pass --force to replace it")
        if not stem.parent.is_dir():
            raise InputError(f"{stem.parent}: no such folder")
        self._about = about
        self._overwrite = overwrite
        #: Gives further global keys, which change as the recording goes on.
        self.changing_keys: Callable[[], dict[str, Any]] = dict
        self._written_changing_keys: dict[str, Any] = {}
        self._refreshed_at_samples = 0
        self._descriptor: int | None = None
        self._captures: list[dict[str, Any]] = []
        #: The start and stop of each clipped span, in samples.
        self._clipped: list[list[int]] = []
        #: The next sample's core:global_index, which counts the samples lost in gaps too.
        self._global_index = 0
        self._next_ns = 0
        self.samples = 0
        self.gaps = 0

    def write(self, block: Block) -> None:
        rate_hz = block.tuning.sample_rate_hz
        if self._descriptor is None:
            self._first_block = block
            flags = os.O_WRONLY | os.O_CREAT | (os.O_TRUNC if self._overwrite else os.O_EXCL)
            self._descriptor = os.open(self.data_path, flags, 0o666)
            self._begin_capture(block)
        elif (rate_hz, len(block.iq)) != (self._first_block.tuning.sample_rate_hz, len(self._first_block.iq)):
            raise OSError(CHANGED_SHAPE_ERROR)
        elif block.gap:
            gap_ns = block.time_ns - block.clock_step_ns - self._next_ns
            self._global_index += max(round(gap_ns * rate_hz / 1e9), 0)
            self.gaps += 1
            self._begin_capture(block)
        self._write_samples(self._descriptor, block)
        if block.clipped:
            self._mark_clipped(block)
        self.samples += block.samples
        self._global_index += block.samples
        self._next_ns = block.time_ns + duration_ns(block.samples, rate_hz)
        refresh_samples = max(MIN_REFRESH_S * rate_hz, MIN_REFRESH_SHARE * self.samples)
        if self.samples - self._refreshed_at_samples > refresh_samples:
            self._refreshed_at_samples = self.samples
            if self.changing_keys() != self._written_changing_keys:
                self._write_metadata()

    def close(self) -> None:
        if self._descriptor is not None:
            descriptor, self._descriptor = self._descriptor, None
            try:
                with contextlib.suppress(OSError):  # A full disk may have left part of a sample.
                    os.ftruncate(descriptor, self.samples * len(self._first_block.iq) * SAMPLE_BYTES)
                    os.fsync(descriptor)
                    if self._clipped or self.changing_keys() != self._written_changing_keys:
                        self._write_metadata()
            finally:
                os.close(descriptor)

    def _write_samples(self, descriptor: int, block: Block) -> None:
        interleaved = np.ascontiguousarray(block.iq.T, "<c8")
        unwritten = interleaved.reshape(-1).view(np.uint8).data
        try:
            while unwritten:
                written_bytes = os.write(descriptor, unwritten)
                unwritten = unwritten[written_bytes:]
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.data_path)) from None

    def _mark_clipped(self, block: Block) -> None:
        stop = self.samples + block.samples
        if self._clipped and self._clipped[-1][1] >= self.samples - CLIPPING_JOIN_S * block.tuning.sample_rate_hz:
            self._clipped[-1][1] = stop
        else:
            self._clipped.append([self.samples, stop])

    def _begin_capture(self, block: Block) -> None:
        seconds, nanoseconds = divmod(block.time_ns, 10**9)
        when = datetime.datetime.fromtimestamp(seconds, datetime.UTC)
        capture = {
            "core:sample_start": self.samples,
            "core:global_index": self._global_index,
            "core:datetime": f"{when:%Y-%m-%dT%H:%M:%S}.{nanoseconds:09}Z",
            "core:frequency": block.tuning.frequency_hz,
            "pdpdoa:gain_db": block.tuning.gain_db,
            "pdpdoa:gap": True if self._captures else None,
            "pdpdoa:reopened": block.reopened or None,
        }
        self._captures.append(_without_none(capture))
        self._write_metadata()

    def _write_metadata(self) -> None:
        tuning = self._first_block.tuning
        self._written_changing_keys = self.changing_keys()
        overall = {
            "core:datatype": "cf32_le",
            "core:version": "1.2.0",
            "core:sample_rate": tuning.sample_rate_hz,
            "core:num_channels": len(self._first_block.iq),
            "core:recorder": f"pdpdoa {version('pdpdoa')}",
            "core:extensions": [{"name": "pdpdoa", "version": EXTENSION_VERSION, "optional": True}],
            "pdpdoa:aligned": tuning.aligned,
            "pdpdoa:full_scale": tuning.full_scale,
        }
        annotations = [
            {"core:sample_start": start, "core:sample_count": stop - start, "core:label": CLIPPED_LABEL}
            for start, stop in self._clipped
        ]
        document = {
            "global": _without_none(overall | self._about | self._written_changing_keys),
            "captures": self._captures,
            "annotations": annotations,
        }
        write_atomically(self.meta_path, json.dumps(document, indent=2).encode())


def _without_none(keys: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value is not None}
