"""Watches a quiet band at every time scale at once, and says where something may have begun.

Spans of 2, 4, 8 … cells, each half over the last, get the squelch's test. A pulse that is much shorter than a cell
would be lost in it, so runs of a few samples are also compared with the noise's level.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammainccinv

from pdpdoa.common.array_types import Floats, Samples
from pdpdoa.common.simd.jit import inline, kernel, reads, writes
from pdpdoa.common.simd.lanes import LANES, Array, bits, load, splat, store

from ..squelch import hadamard_glrt, order_for, threshold
from ..window import correlate, room_to_split, split

#: In samples: a whole number of lanes on any processor.
CELL = 32
PULSE_SAMPLES = (1, 2, 4, 8, 16)
#: Noise passes for a pulse less often than this at each sample, since every trigger costs a closer look.
PULSE_FALSE_ALARM = 1e-9
#: The noise's level is averaged over this many cells.
LEVEL_CELLS = 32


@inline
def _has_pulse(x: Array, power: Array, noise: Array, limits: Array, energy: Array) -> bool:
    """`energy` holds each sample's of the cell before, over the noise, and gets this cell's. Follows the noise."""
    for at in range(0, CELL, LANES):
        store(energy, at, load(energy, CELL + at))
        store(energy, CELL + at, splat(0.0))
    for n in range(noise.size):
        own = power[n, n].real / CELL
        level = noise[n] if noise[n] > 0 else own
        for at in range(0, CELL, LANES):
            real, imag = load(x, (n, 0, at)), load(x, (n, 1, at))
            store(energy, CELL + at, load(energy, CELL + at) + (real * real + imag * imag) * (1 / (level + 1e-37)))
        noise[n] = level / 2 if own < level / 8 else level + (min(own, 2 * level) - level) / LEVEL_CELLS
    found = False
    for at in range(CELL, 2 * CELL, LANES):
        summed, back = load(energy, at), 1
        for index in range(limits.size):
            while back < 1 << index:
                summed += load(energy, at - back)
                back += 1
            found |= bits(summed > limits[index]) != 0
    return found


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
def _watch(
    iq: Array,
    start: int,
    stop: int,
    seen: int,
    orders: Array,
    limits: Array,
    pulse_limits: Array,
    halves: Array,
    noise: Array,
    energy: Array,
) -> tuple[int, int]:
    """Takes whole cells until a test passes. Returns how many, and the shortest scale that passed or else -1.

    `seen` cells came before. halves[s] holds Σ x xᴴ over the last whole run of 2ˢ cells.
    """
    channels = len(iq)
    x = room_to_split(channels, CELL)
    latest, lower = np.empty((channels, channels), np.complex128), np.empty((channels, channels), np.complex128)
    both = np.empty((channels, channels), np.complex128)
    for cell in range((stop - start) // CELL):
        split(iq, start + cell * CELL, CELL, x)
        for i in range(channels):
            for j in range(i + 1):
                latest[i, j] = correlate(x, i, j, 0, CELL)
        passed, count = 0 if _has_pulse(x, latest, noise, pulse_limits, energy) else -1, seen + cell + 1
        for scale in range(limits.size):
            for i in range(channels):
                for j in range(i + 1):
                    both[i, j] = halves[scale, i, j] + latest[i, j]
                    halves[scale, i, j], latest[i, j] = latest[i, j], both[i, j]
            if passed < 0 and count >> scale > 1 and hadamard_glrt(both, orders[scale], lower) > limits[scale]:
                passed = scale
            if count >> scale & 1:
                break
        if passed >= 0:
            return cell + 1, passed
    return (stop - start) // CELL, -1


@dataclass(frozen=True)
class Trigger:
    """The span before the watch's position in which something stood out."""

    samples: int
    #: The chance that noise does so in one such span.
    false_alarm: float


class Watch:
    def __init__(self, channels: int, correlation_length: float, longest: int, false_alarm: float) -> None:
        """Noise triggers it with the probability `false_alarm` in `longest` samples."""
        spans = 2 * CELL << np.arange(max(int(math.log2(longest / CELL)), 1))
        self.triggers = [
            Trigger(span, false_alarm * min(span / 2 / longest, 1) / spans.size) for span in spans.tolist()
        ]
        tests = [(trigger.samples / correlation_length, trigger.false_alarm) for trigger in self.triggers]
        self._orders = np.array([order_for(channels, looks) for looks, _ in tests])
        self._limits = np.array([threshold(channels, looks, chance) / looks for looks, chance in tests])
        looks = np.maximum(np.array(PULSE_SAMPLES) / correlation_length, 1)
        self._pulse_limits = gammainccinv(channels * looks, PULSE_FALSE_ALARM) * PULSE_SAMPLES / looks
        self._halves = np.zeros((spans.size, channels, channels), complex)
        self._energy = np.zeros(2 * CELL, np.float32)
        #: Each channel's power between bursts.
        self.noise: Floats = np.zeros(channels)
        self._seen = 0

    def restart(self) -> None:
        """After a burst, which no span may include."""
        self._seen, self._energy[:] = 0, 0

    def __call__(self, iq: Samples, start: int, stop: int) -> tuple[int, Trigger | None]:
        """How many of these columns it has taken, and what they ended with."""
        tests, state = (self._orders, self._limits, self._pulse_limits), (self._halves, self.noise, self._energy)
        cells, scale = _watch(iq, start, stop, self._seen, *tests, *state)
        self._seen += cells
        return cells * CELL, self.triggers[scale] if scale >= 0 else None
