"""Decodes interleaved I/Q in the datatypes that SigMF can name, for recordings and streams alike."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdpdoa.common.array_types import Samples
from pdpdoa.common.errors import InputError


@dataclass(frozen=True)
class SampleFormat:
    """How stored I and Q values become samples in which 1 is full scale: (value − zero) / scale."""

    dtype: np.dtype[Any]
    zero: float = 0.0
    scale: float = 1.0
    #: The largest |I| or |Q| after decoding. None for floats, which have no such limit.
    full_scale: float | None = None

    @classmethod
    def named(cls, datatype: str, label: str, scale: float | None = None) -> "SampleFormat":
        """The format of a datatype such as "ci16_le". `label` is what errors call its file."""
        match = re.fullmatch(r"([rc])(f16|f32|f64|[iu](?:8|16|32))(?:_([lb])e)?", datatype.strip().lower())
        if not match:
            raise InputError(f"{label}: {datatype!r:.40} is not a SigMF datatype such as cf32_le")
        real_or_complex, value_type, endianness = match.groups()
        if real_or_complex == "r":
            raise InputError(
                f"{label}: {datatype} holds real samples, which carry no phase; record complex "
                "(I/Q) samples, or convert these with a Hilbert transform"
            )
        kind, bits = value_type[0], int(value_type[1:])
        byte_order = ">" if endianness == "b" else "<"
        dtype = np.dtype(f"{byte_order}{kind}{bits // 8}")
        if kind == "f":
            return cls(dtype)
        half_range = 2.0 ** (bits - 1)
        zero = 0.0
        if kind == "u":  # Offset binary has its zero midway between two codes, such as 127.5.
            half_range -= 0.5
            zero = half_range
        scale = scale or half_range
        return cls(dtype, zero, scale, full_scale=half_range / scale)

    def decode(self, data: bytes | memoryview) -> Samples:
        """A flat array of complex samples."""
        values = np.frombuffer(data, self.dtype)
        if self.dtype.kind == "f":
            with np.errstate(over="ignore", invalid="ignore"):  # The pipeline flags what is not finite.
                return values.astype(np.float32).view(np.complex64)
        exact_dtype = np.float32 if self.dtype.itemsize < 4 else np.float64
        centred = np.subtract(values, self.zero, dtype=exact_dtype)
        centred *= 1 / self.scale
        return np.asarray(centred, np.float32).view(np.complex64)
