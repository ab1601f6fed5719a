"""A band's filter, a Kaiser-windowed sinc, with its decimation and the meaning of its output samples.

No oscillator follows the filter, so a band comes out at its alias and not at 0 Hz: a rotation common to all
channels, which no bearing can see.
"""

import functools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdpdoa.common.array_types import Floats

#: The design's stop-band attenuation, which leaves room above the 70 dB promised.
REJECTION_DB = 78.0
#: The filter's length times the width of its transition band, by Kaiser's rule for that rejection.
KAISER_PRODUCT = 5.0
#: The filter's length times the bandwidth. Its transition band is then a fifth of the bandwidth.
TIME_BANDWIDTH = 25
#: The same for a recording that is too short for that. This filter rejects as much, with softer edges.
SHORT_TIME_BANDWIDTH = 7
#: The output rate exceeds the width between the two stop edges by at least this many bandwidths.
EXTRA_OVERSAMPLING = 0.3


def kaiser(t: Floats) -> Floats:
    """The Kaiser window for `REJECTION_DB`, not normalised, from t = -1 to 1."""
    beta = 0.1102 * (REJECTION_DB - 8.7)  # Kaiser's formula for an attenuation over 50 dB.
    return np.where(np.abs(t) <= 1, np.i0(beta * np.sqrt(np.maximum(1 - t**2, 0))), 0.0)


@functools.cache
def _gain_table(time_bandwidth: int) -> tuple[Floats, Floats]:
    """Offsets from the centre, from 0 to 1 bandwidth, and the filter's gain at each."""
    # The impulse response is sampled eight times in each reciprocal bandwidth.
    t = np.arange(-4 * time_bandwidth, 4 * time_bandwidth + 1) / 8
    taps = np.sinc(t) * kaiser(t / t[-1])
    offsets = np.linspace(0, 1, 4001)
    return offsets, np.cos(2 * np.pi * np.outer(offsets, t)) @ taps / taps.sum()


@dataclass(frozen=True)
class Passband:
    """`bandwidth_hz` wide, `offset_hz` from the centre of a stream."""

    input_rate_hz: float
    offset_hz: float
    bandwidth_hz: float
    #: The filter's length times the bandwidth.
    time_bandwidth: int = TIME_BANDWIDTH

    @property
    def stop_edge(self) -> float:
        """Where the stop band starts, in bandwidths from the centre. The transition band is centred on 0.5."""
        return 0.5 + KAISER_PRODUCT / self.time_bandwidth / 2

    def gain(self, offset_bandwidths: Floats) -> Floats:
        """The filter's gain so many bandwidths from the centre."""
        return np.interp(np.abs(offset_bandwidths), *_gain_table(self.time_bandwidth))

    @property
    def is_filtered(self) -> bool:
        """False for a band so wide that it leaves nothing of the stream to reject."""
        return 2 * self.stop_edge * self.bandwidth_hz <= self.input_rate_hz

    @cached_property
    def decimation(self) -> int:
        """The largest power of two that leaves the output rate high enough."""
        min_rate_hz = (2 * self.stop_edge + EXTRA_OVERSAMPLING) * self.bandwidth_hz
        return 1 << max(math.floor(math.log2(self.input_rate_hz / min_rate_hz) + 1e-9), 0)

    @cached_property
    def output_rate_hz(self) -> float:
        return self.input_rate_hz / self.decimation

    @cached_property
    def centre_cycles(self) -> float:
        """Where the band's centre lies in the output, in cycles a sample."""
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
        # By Parseval's theorem, Σ|ρ(k)|² is the power spectrum's mean square over its squared mean.
        _, gains = _gain_table(self.time_bandwidth)
        power = gains**2
        return float(np.mean(power**2) / np.mean(power) ** 2) / (2 * self.width_cycles)

    def from_centre_hz(self, cycles: float) -> float:
        """How far from the band's centre a signal lies that has this frequency in the output."""
        if not self.is_filtered:
            return cycles * self.output_rate_hz - self.offset_hz
        return math.remainder(cycles - self.centre_cycles, 1) * self.output_rate_hz
