"""Writes blocks as SigMF, so that whatever has reached the disk opens at any moment."""

import contextlib
import datetime
import json
import os
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from pdpdoa.common.errors import InputError
from pdpdoa.common.files import write_atomically

from ..source import Block
from ..timeline import duration_ns
from .sigmf_meta import CLIPPED_LABEL, EXTENSION_VERSION

#: Clipped stretches nearer than this share one annotation.
CLIPPING_JOIN_S = 0.05
#: Growing keys are written anew after this long, or this share of the whole, which is what a crash may lose of them.
GROWING_S, GROWING_SHARE = 1.0, 0.01
CHANGED_SHAPE = "the receiver's rate or channel count changed, and a SigMF recording can have only one"


class SigmfWriter:
    """The metadata for a stretch of samples is on disk before its first sample is."""

    def __init__(self, stem: Path, about: dict[str, Any], overwrite: bool) -> None:
        """`about` goes into the global metadata. Nothing is touched until the first block."""
        name = stem.name.removesuffix(".sigmf-meta").removesuffix(".sigmf-data").removesuffix(".sigmf")
        self.meta_path, self.data_path = (stem.parent / f"{name}.sigmf-{part}" for part in ("meta", "data"))
        for path in (self.meta_path, self.data_path):
            if os.path.lexists(path) and not overwrite:
                raise InputError(f"{path}: exists already; choose another name, or pass --force to replace it")
        if not stem.parent.is_dir():
            raise InputError(f"{stem.parent}: no such folder")
        self._about, self._overwrite = about, overwrite
        #: Gives further global keys, which change as the recording goes on.
        self.growing: Callable[[], dict[str, Any]] = dict
        self._grown: dict[str, Any] = {}
        self._described_samples = 0
        self._descriptor: int | None = None
        self._captures: list[dict[str, Any]] = []
        self._clipped: list[list[int]] = []
        self._index = 0
        self._next_ns = 0
        self.samples = 0
        self.gaps = 0

    def write(self, block: Block) -> None:
        rate_hz = block.tuning.sample_rate_hz
        if self._descriptor is None:
            self._first = block
            flags = os.O_WRONLY | os.O_CREAT | (os.O_TRUNC if self._overwrite else os.O_EXCL)
            self._descriptor = os.open(self.data_path, flags, 0o666)
            self._begin_capture(block)
        elif (rate_hz, len(block.iq)) != (self._first.tuning.sample_rate_hz, len(self._first.iq)):
            raise OSError(CHANGED_SHAPE)
        elif block.gap:
            self._index += max(round((block.time_ns - block.clock_step_ns - self._next_ns) * rate_hz / 1e9), 0)
            self.gaps += 1
            self._begin_capture(block)
        data = np.ascontiguousarray(block.iq.T, "<c8").reshape(-1).view(np.uint8).data
        try:
            while data:
                data = data[os.write(self._descriptor, data) :]
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.data_path)) from None
        if block.clipped and self._clipped and self._clipped[-1][1] >= self.samples - CLIPPING_JOIN_S * rate_hz:
            self._clipped[-1][1] = self.samples + block.samples
        elif block.clipped:
            self._clipped.append([self.samples, self.samples + block.samples])
        self.samples += block.samples
        self._index += block.samples
        self._next_ns = block.time_ns + duration_ns(block.samples, rate_hz)
        if self.samples - self._described_samples > max(GROWING_S * rate_hz, GROWING_SHARE * self.samples):
            self._described_samples = self.samples
            if self.growing() != self._grown:
                self._write_metadata()

    def close(self) -> None:
        if self._descriptor is not None:
            descriptor, self._descriptor = self._descriptor, None
            try:
                with contextlib.suppress(OSError):  # A full disk may have left part of a sample.
                    os.ftruncate(descriptor, self.samples * len(self._first.iq) * 8)
                    os.fsync(descriptor)
                    if self._clipped or self.growing() != self._grown:
                        self._write_metadata()
            finally:
                os.close(descriptor)

    def _begin_capture(self, block: Block) -> None:
        seconds, nanoseconds = divmod(block.time_ns, 10**9)
        when = datetime.datetime.fromtimestamp(seconds, datetime.UTC)
        capture = {
            "core:sample_start": self.samples,
            "core:global_index": self._index,
            "core:datetime": f"{when:%Y-%m-%dT%H:%M:%S}.{nanoseconds:09}Z",
            "core:frequency": block.tuning.frequency_hz,
            "pdpdoa:gain_db": block.tuning.gain_db,
            "pdpdoa:gap": bool(self._captures) or None,
            "pdpdoa:reopened": block.reopened or None,
        }
        self._captures.append(_without_none(capture))
        self._write_metadata()

    def _write_metadata(self) -> None:
        first, self._grown = self._first.tuning, self.growing()
        overall = {
            "core:datatype": "cf32_le",
            "core:version": "1.2.0",
            "core:sample_rate": first.sample_rate_hz,
            "core:num_channels": len(self._first.iq),
            "core:recorder": f"pdpdoa {version('pdpdoa')}",
            "core:extensions": [{"name": "pdpdoa", "version": EXTENSION_VERSION, "optional": True}],
            "pdpdoa:aligned": first.aligned,
            "pdpdoa:full_scale": first.full_scale,
        }
        annotations = [
            {"core:sample_start": start, "core:sample_count": stop - start, "core:label": CLIPPED_LABEL}
            for start, stop in self._clipped
        ]
        document = {
            "global": _without_none(overall | self._about | self._grown),
            "captures": self._captures,
            "annotations": annotations,
        }
        write_atomically(self.meta_path, json.dumps(document, indent=2).encode())


def _without_none(keys: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value is not None}
