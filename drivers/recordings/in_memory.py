"""A program's array of samples as a recording."""

import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pdpdoa.common.errors import InputError

from ..settings import MAX_FREQUENCY_HZ, MAX_SAMPLE_RATE_HZ
from ..source import Block, Tuning
from ..timeline import Timeline


class InMemoryRecording:
    """It follows the `Recording` protocol. The caller's array is never written to."""

    def __init__(self, iq: ArrayLike, frequency_hz: float, sample_rate_hz: float, needed_channels: int) -> None:
        self._iq = _checked_samples(iq, needed_channels)
        self.tuning = Tuning(
            _checked_hertz("frequency_hz", frequency_hz, MAX_FREQUENCY_HZ),
            _checked_hertz("sample_rate_hz", sample_rate_hz, MAX_SAMPLE_RATE_HZ),
        )
        self.label = "iq"
        self.channels, self.samples = self._iq.shape
        self.tunings = {self.tuning}
        self.start_ns: int | None = 0
        self.keys: dict[str, Any] = {}
        self.capture_keys: list[tuple[float, dict[str, Any]]] = []

    def blocks(self, block_samples: int, injected: bool = False, raw_phases: bool = False) -> Iterator[Block]:
        timeline = Timeline()
        for start in range(0, self.samples, block_samples):
            with np.errstate(over="ignore", invalid="ignore"):  # The front end flags what is not finite.
                iq = self._iq[:, start : start + block_samples].astype(np.complex64, order="C")
            block = timeline.stamp(iq, self.tuning)
            block.file_s = start / self.tuning.sample_rate_hz
            yield block


def _checked_samples(iq: ArrayLike, needed_channels: int) -> np.ndarray[Any, Any]:
    try:
        samples = np.asarray(iq)
    except ValueError:
        raise InputError("iq must have the same number of samples in each channel") from None
    if samples.ndim != 2 or not samples.size:
        raise InputError(f"iq must have the shape [channels, samples], not {list(samples.shape)}")
    if samples.dtype.kind != "c":
        raise InputError(f"iq must be complex, not {samples.dtype}: real samples carry no phase")
    rows, columns = samples.shape
    if rows > max(columns, needed_channels):
        raise InputError(f"iq must have the shape [channels, samples], not {[rows, columns]}; pass iq.T")
    if rows < needed_channels:
        raise InputError(f"iq has too few channels: {rows}, where the array needs {needed_channels}")
    return samples


def _checked_hertz(name: str, value: object, highest_hz: float) -> float:
    if not isinstance(value, numbers.Real) or not 1 <= float(value) <= highest_hz:
        raise InputError(f"{name} must be a number of hertz from 1 to {highest_hz:g}, not {value!r:.60}")
    return float(value)
