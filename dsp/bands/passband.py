"""What a band passes, and what its samples mean.

No oscillator follows the filter, so a band comes out at its alias and not at 0 Hz: a rotation common to all
channels, which no bearing can see.
"""

import functools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdpdoa.common.array_types import Floats

#: The design's stop band, which leaves room above the 70 dB promised.
REJECTION_DB = 78.0
#: The filter's length times the width of its transition band, by Kaiser's rule for that rejection.
KAISER_PRODUCT = 5.0
#: The filter's length times the bandwidth. Its transition band is then a fifth of the bandwidth.
FILL_TIME = 25
#: The same for a recording that is too short for that. This filter rejects as much, with softer edges.
SHORT_FILL_TIME = 7
#: Output samples per second for each hertz of bandwidth, at least, beyond the two transition bands' outer halves.
SPARE_OVERSAMPLING = 0.3


def kaiser(t: Floats) -> Floats:
    """The taper for `REJECTION_DB`, from t = -1 to 1."""
    return np.asarray(np.i0(0.1102 * (REJECTION_DB - 8.7) * np.sqrt(np.maximum(1 - t**2, 0))) * (np.abs(t) <= 1))


@functools.cache
def _gain_table(fill_time: int) -> tuple[Floats, Floats]:
    t = np.arange(-4 * fill_time, 4 * fill_time + 1) / 8
    taps, away = np.sinc(t) * kaiser(t / t[-1]), np.linspace(0, 1, 4001)
    return away, np.cos(2 * np.pi * np.outer(away, t)) @ taps / taps.sum()


@dataclass(frozen=True)
class Passband:
    """`bandwidth_hz` wide, `offset_hz` from the centre of a stream."""

    input_rate_hz: float
    offset_hz: float
    bandwidth_hz: float
    fill_time: int = FILL_TIME

    @property
    def stop_edge(self) -> float:
        """From the centre, in bandwidths: where the rejection is full. The gain is flat to as far inside the edge."""
        return 0.5 + KAISER_PRODUCT / self.fill_time / 2

    def gain(self, away: Floats) -> Floats:
        """The filter's gain so many bandwidths from the centre."""
        return np.interp(np.abs(away), *_gain_table(self.fill_time))

    @property
    def is_filtered(self) -> bool:
        """A wider band leaves nothing of the stream to reject."""
        return 2 * self.stop_edge * self.bandwidth_hz <= self.input_rate_hz

    @cached_property
    def decimation(self) -> int:
        """A power of two."""
        lowest_rate_hz = (2 * self.stop_edge + SPARE_OVERSAMPLING) * self.bandwidth_hz
        return 1 << max(math.floor(math.log2(self.input_rate_hz / lowest_rate_hz) + 1e-9), 0)

    @cached_property
    def output_rate_hz(self) -> float:
        return self.input_rate_hz / self.decimation

    @cached_property
    def centre_cycles(self) -> float:
        """Where the band's centre lies in the output, in turns a sample."""
        return math.remainder(self.offset_hz / self.output_rate_hz, 1)

    @cached_property
    def width_cycles(self) -> float:
        """The share of the output's spectrum that is passed."""
        return self.bandwidth_hz / self.output_rate_hz if self.is_filtered else 1.0

    @cached_property
    def correlation_length(self) -> float:
        """How many output samples of white noise make one independent one."""
        if not self.is_filtered:
            return 1.0
        power = _gain_table(self.fill_time)[1] ** 2
        return float(np.mean(power**2) / np.mean(power) ** 2) / (2 * self.width_cycles)

    def from_centre_hz(self, turns: float) -> float:
        """How far from the band's centre a signal lies that has this frequency in the output."""
        if not self.is_filtered:
            return turns * self.output_rate_hz - self.offset_hz
        return math.remainder(turns - self.centre_cycles, 1) * self.output_rate_hz
