"""A multi-scale onset detector: tests a quiet band at every time scale at once, and says where a burst may have begun.

Spans of 2, 4, 8 … cells, each overlapping the one before by half, get the squelch's Hadamard-ratio GLRT. A pulse that
is much shorter than a cell would be lost in such a span, so an energy detector also compares runs of a few samples
with a running estimate of the noise power.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammainccinv

from pdpdoa.common.array_types import Floats, Samples
from pdpdoa.common.simd.jit import inline, kernel, reads, writes
from pdpdoa.common.simd.lanes import LANES, Array, bits, load, splat, store

from ..squelch import hadamard_glrt, regression_order, threshold
from ..window import correlate, deinterleave, new_planar_buffer

#: The detector advances by this many samples at a time: a whole number of SIMD vectors on any processor.
CELL_SAMPLES = 32
#: The lengths of the energy detector's runs. `_has_pulse` relies on their being the powers of two.
PULSE_SAMPLES = (1, 2, 4, 8, 16)
#: Noise passes for a pulse less often than this at each sample, since every trigger costs a closer look.
PULSE_FALSE_ALARM = 1e-9
#: The time constant of the noise power's exponential average, in cells.
NOISE_AVERAGING_CELLS = 32
#: A cell enters that average with at most this many times the estimate, so that a pulse hardly raises it.
MAX_NOISE_RISE = 2
#: A cell this many times weaker than the estimate halves it at once.
FAST_DECAY_RATIO = 8
#: Stands for the scale that passed when no test did.
NO_SCALE = -1


@inline
def _has_pulse(x: Array, products: Array, noise: Array, thresholds: Array, energy: Array) -> bool:
    """The energy detector, for one cell `x` whose Σ x xᴴ is `products`. It also updates each channel's `noise` power.

    `energy` holds Σ |xₙ|² / noiseₙ for each sample of the last two cells, and is shifted by this one.
    """
    for at in range(0, CELL_SAMPLES, LANES):
        store(energy, at, load(energy, CELL_SAMPLES + at))
        store(energy, CELL_SAMPLES + at, splat(0.0))
    for n in range(noise.size):
        cell_power = products[n, n].real / CELL_SAMPLES
        estimate = noise[n] if noise[n] > 0 else cell_power
        for at in range(0, CELL_SAMPLES, LANES):
            real, imag = load(x, (n, 0, at)), load(x, (n, 1, at))
            normalised_power = (real * real + imag * imag) * (1 / (estimate + 1e-37))
            store(energy, CELL_SAMPLES + at, load(energy, CELL_SAMPLES + at) + normalised_power)
        if cell_power < estimate / FAST_DECAY_RATIO:
            noise[n] = estimate / 2
        else:
            noise[n] = estimate + (min(cell_power, MAX_NOISE_RISE * estimate) - estimate) / NOISE_AVERAGING_CELLS

    has_pulse = False
    for at in range(CELL_SAMPLES, 2 * CELL_SAMPLES, LANES):
        # Each lane sums the run that ends at its sample, and extends it backwards from one length to the next.
        run_energy = load(energy, at)
        run_samples = 1
        for index in range(thresholds.size):
            while run_samples < 1 << index:
                run_energy += load(energy, at - run_samples)
                run_samples += 1
            has_pulse |= bits(run_energy > thresholds[index]) != 0
    return has_pulse


@kernel(
    reads("complex64", 2),
    "int64",
    "int64",
    "int64",
    reads("int64"),
    reads("float64"),
    reads("float64"),
    writes("complex128", 3),
    writes("float64"),
    writes("float32"),
)
def _detect_onset(
    iq: Array,
    start: int,
    stop: int,
    cells_before: int,
    orders: Array,
    thresholds: Array,
    pulse_thresholds: Array,
    half_spans: Array,
    noise: Array,
    energy: Array,
) -> tuple[int, int]:
    """Takes whole cells until a test passes. Returns how many, and the shortest scale that passed or `NO_SCALE`.

    half_spans[s] holds Σ x xᴴ over the last complete run of 2ˢ cells, which is half a span of scale s.
    """
    channels = len(iq)
    x = new_planar_buffer(channels, CELL_SAMPLES)
    newest_half = np.empty((channels, channels), np.complex128)
    scratch = np.empty((channels, channels), np.complex128)
    span = np.empty((channels, channels), np.complex128)
    cells = (stop - start) // CELL_SAMPLES
    for cell in range(cells):
        deinterleave(iq, start + cell * CELL_SAMPLES, CELL_SAMPLES, x)
        for i in range(channels):
            for j in range(i + 1):
                newest_half[i, j] = correlate(x, i, j, 0, CELL_SAMPLES)
        passed_scale = 0 if _has_pulse(x, newest_half, noise, pulse_thresholds, energy) else NO_SCALE

        # As in a binary counter, every second half span completes a half span of the next scale.
        cells_seen = cells_before + cell + 1
        for scale in range(thresholds.size):
            for i in range(channels):
                for j in range(i + 1):
                    span[i, j] = half_spans[scale, i, j] + newest_half[i, j]
                    half_spans[scale, i, j] = newest_half[i, j]
                    newest_half[i, j] = span[i, j]
            halves_seen = cells_seen >> scale
            needs_test = passed_scale == NO_SCALE and halves_seen > 1
            if needs_test and hadamard_glrt(span, orders[scale], scratch) > thresholds[scale]:
                passed_scale = scale
            if halves_seen & 1:
                break
        if passed_scale != NO_SCALE:
            return cell + 1, passed_scale
    return cells, NO_SCALE


@dataclass(frozen=True)
class Trigger:
    """The span in which a test passed. It ends where the detector stopped."""

    samples: int
    #: The probability that noise passes the test in one such span.
    false_alarm: float


class OnsetDetector:
    def __init__(self, channels: int, correlation_length: float, window_samples: int, false_alarm: float) -> None:
        """Noise triggers it with the probability `false_alarm` in `window_samples`."""
        scales = max(int(math.log2(window_samples / CELL_SAMPLES)), 1)
        #: One for each scale, shortest first.
        self.triggers: list[Trigger] = []
        orders, thresholds = [], []
        for scale in range(scales):
            span_samples = 2 * CELL_SAMPLES << scale
            # A Bonferroni correction divides the false alarms among the scales, and each scale's tests in a window.
            span_false_alarm = false_alarm * min(span_samples / 2 / window_samples, 1) / scales
            looks = span_samples / correlation_length
            self.triggers.append(Trigger(span_samples, span_false_alarm))
            orders.append(regression_order(channels, looks))
            thresholds.append(threshold(channels, looks, span_false_alarm) / looks)
        self._orders = np.array(orders)
        self._thresholds = np.array(thresholds)
        # The energy of noise has a gamma distribution, whose shape is the looks of all channels together.
        pulse_looks = np.maximum(np.array(PULSE_SAMPLES) / correlation_length, 1)
        self._pulse_thresholds = gammainccinv(channels * pulse_looks, PULSE_FALSE_ALARM) * PULSE_SAMPLES / pulse_looks

        #: Each channel's power between bursts.
        self.noise: Floats = np.zeros(channels)
        self._half_spans = np.zeros((scales, channels, channels), complex)
        self._energy = np.zeros(2 * CELL_SAMPLES, np.float32)
        self._cells_seen = 0

    def restart(self) -> None:
        """Forgets the samples so far, so that no span includes the burst that has just ended."""
        self._cells_seen = 0
        self._energy[:] = 0

    def __call__(self, iq: Samples, start: int, stop: int) -> tuple[int, Trigger | None]:
        """Returns how many of these columns it has taken, and the trigger at which it stopped, if any."""
        tests = self._orders, self._thresholds, self._pulse_thresholds
        state = self._half_spans, self.noise, self._energy
        cells, scale = _detect_onset(iq, start, stop, self._cells_seen, *tests, *state)
        self._cells_seen += cells
        return cells * CELL_SAMPLES, None if scale == NO_SCALE else self.triggers[scale]
