"""The sample formats that SigMF can name, for recordings and streams alike."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdpdoa.common.array_types import Samples
from pdpdoa.common.errors import InputError


@dataclass(frozen=True)
class SampleFormat:
    """How stored I and Q values become samples in which 1 is full scale."""

    dtype: np.dtype[Any]
    zero: float = 0.0
    scale: float = 1.0
    full_scale: float | None = None

    @classmethod
    def named(cls, datatype: str, label: str, scale: float | None = None) -> "SampleFormat":
        match = re.fullmatch(r"([rc])(f16|f32|f64|[iu](?:8|16|32))(?:_([lb])e)?", datatype.strip().lower())
        if not match:
            raise InputError(f"{label}: {datatype!r:.40} is not a SigMF datatype such as cf32_le")
        if match[1] == "r":
            raise InputError(
                f"{label}: {datatype} holds real samples, which carry no phase; record complex "
                "(I/Q) samples, or convert these with a Hilbert transform"
            )
        kind, bits = match[2][0], int(match[2][1:])
        dtype = np.dtype(f"{'>' if match[3] == 'b' else '<'}{kind}{bits // 8}")
        if kind == "f":
            return cls(dtype)
        half = 2.0 ** (bits - 1) - (0.5 if kind == "u" else 0)
        return cls(dtype, half if kind == "u" else 0, scale or half, half / (scale or half))

    def decode(self, data: bytes | memoryview) -> Samples:
        """A flat array of complex samples."""
        values = np.frombuffer(data, self.dtype)
        if self.dtype.kind == "f":
            with np.errstate(over="ignore", invalid="ignore"):  # The pipeline flags what is not finite.
                return values.astype(np.float32).view(np.complex64)
        centred = np.subtract(values, self.zero, dtype=np.float32 if self.dtype.itemsize < 4 else np.float64)
        centred *= 1 / self.scale
        return np.asarray(centred, np.float32).view(np.complex64)
