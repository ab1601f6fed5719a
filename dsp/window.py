"""The running statistics of a window of snapshots."""

import copy

import numpy as np
from numba.extending import register_jitable

from pdpdoa.common.array_types import Complexes, Samples
from pdpdoa.common.simd.jit import inline, kernel, reads, writes
from pdpdoa.common.simd.lanes import (
    LANES,
    Array,
    complex_total,
    fabs,
    load,
    load_complex,
    maximum,
    new_tile,
    splat,
    store,
    total,
)

#: Samples summed in single precision before the sums go on in double; they stay in the first-level cache.
TILE = 384
#: The raw samples that a window keeps, from which the colour of its noise and signal is judged.
EXCERPT_SAMPLES = 2048
#: A window is summed in up to this many parts, each of at least so many samples.
PARTS, SHORTEST_PART = 8, 16
#: The layers of its moments are each part's Σ x xᴴ, then Σ x[t + 1] x[t]ᴴ, and the covariance.
LAGGED, COVARIANCE = PARTS, PARTS + 1


@register_jitable  # type: ignore[untyped-decorator]
def room_to_split(channels: int, count: int) -> Array:
    """The zeros after the samples reach one beyond a whole lane, for the lagged products."""
    rows = count // LANES + 2
    return new_tile(2 * channels * rows).reshape(channels, 2, rows * LANES)


@inline
def split(iq: Array, start: int, count: int, x: Array) -> float:
    """Copy columns into x[channel, real or imaginary], padded with zeros. Returns their peak, roughly."""
    whole, peak, largest = count - count % LANES, splat(0.0), 0.0
    for n in range(len(iq)):
        for t in range(0, whole, LANES):
            real, imag = load_complex(iq, (n, start + t))
            store(x, (n, 0, t), real)
            store(x, (n, 1, t), imag)
            peak = maximum(maximum(fabs(real), fabs(imag)), peak)
        for part in range(2):
            store(x, (n, part, whole), splat(0.0))
            x[n, part, whole + LANES] = 0
        for t in range(whole, count):
            x[n, 0, t], x[n, 1, t] = iq[n, start + t].real, iq[n, start + t].imag
            largest = max(largest, abs(x[n, 0, t]), abs(x[n, 1, t]))
    return max(largest, float(total(peak * (1 / LANES))))


@inline
def correlate(x: Array, i: int, j: int, lag: int, count: int) -> complex:
    """Σ xᵢ[t + lag] · xⱼ[t]*"""
    along = across = splat(0.0)
    for t in range(0, count, LANES):
        a, c = load(x, (i, 0, t + lag)), load(x, (j, 0, t))
        along += a * c
        b = load(x, (i, 1, t + lag))
        across += b * c
        d = load(x, (j, 1, t))
        along += b * d
        across -= a * d
    return complex(complex_total(along, across))


@inline
def _add_tile(iq: Array, start: int, count: int, x: Array, products: Array, lagged: Array, sums: Array) -> float:
    channels, scale = len(iq), split(iq, start, count, x)
    if scale == 0 or 1e-5 < scale < 1e5:
        scale = 1.0
    else:  # Fourth powers would leave single precision's range.
        for n in range(channels):
            for t in range(count):
                x[n, 0, t], x[n, 1, t] = x[n, 0, t] / scale, x[n, 1, t] / scale
    for i in range(channels):
        real = imag = splat(0.0)
        for t in range(0, count, LANES):
            real += load(x, (i, 0, t))
            imag += load(x, (i, 1, t))
        sums[i] += complex(total(real) * scale, total(imag) * scale)
        for j in range(i + 1):
            product = correlate(x, i, j, 0, count) * scale**2
            products[i, j] += product if j < i else product.real
            products[j, i] = products[i, j].conjugate()
        for j in range(channels):
            lagged[i, j] += correlate(x, i, j, 1, count) * scale**2
    pairs = splat(0.0)
    for t in range(0, count, LANES):
        earlier = splat(0.0)
        for n in range(channels):
            a, b = load(x, (n, 0, t)), load(x, (n, 1, t))
            pairs += (a * a + b * b) * earlier
            earlier += a * a + b * b
    return float(total(pairs) * scale**4)


@kernel(reads("complex64", 2), "int64", "int64", "int64", writes("complex128", 3), writes("complex128"))
def _accumulate(
    iq: Array, position: int, part_samples: int, samples: int, moments: Array, sums: Array
) -> tuple[float, int, float, float]:
    """Add to `moments`, whose covariance then holds for so many `samples`, and add Σ x to `sums`.

    Returns Σ |xᵢ|²|xⱼ|² over all i > j, and how many pairs of neighbouring samples there were; and of the covariance,
    the trace and the sum of the products of two channels' powers.
    """
    channels, x = len(iq), room_to_split(len(iq), min(TILE, iq.shape[1]))
    cross, start, pairs, trace, steady = 0.0, 0, 0, 0.0, 0.0
    while start < iq.shape[1]:
        part = (position + start) // part_samples
        count = min(TILE, iq.shape[1] - start, (part + 1) * part_samples - position - start)
        cross += _add_tile(iq, start, count, x, moments[part], moments[LAGGED], sums)
        start, pairs = start + count, pairs + count - 1
    for i in range(channels):
        for j in range(channels):
            summed = 0j
            for part in range(PARTS):
                summed += moments[part, i, j]
            moments[COVARIANCE, i, j] = summed * (1 / max(samples, 1))
        steady, trace = steady + trace * moments[COVARIANCE, i, i].real, trace + moments[COVARIANCE, i, i].real
    return cross, pairs, trace, steady


class Window:
    """What a bearing needs of its samples, in memory that does not grow with their number."""

    def __init__(self, channels: int, expected_samples: int = 0) -> None:
        #: Those that count, and those that the window spans: blanked ones too.
        self.samples = self.span = 0
        self.part_samples = max(-(-expected_samples // PARTS), SHORTEST_PART)
        self.moments = np.zeros((PARTS + 2, channels, channels), np.complex128)
        self._sums = np.zeros(channels, np.complex128)
        self._cross, self._pairs = 0.0, 0
        self._excerpt: list[Samples] = []
        #: The mean power of a channel.
        self.power = 0.0
        #: 1 for noise of steady power; 1/f if it fills only the share f of the window.
        self.kurtosis = 1.0

    @classmethod
    def of(cls, iq: Samples) -> "Window":
        window = cls(len(iq), iq.shape[1])
        window.add(np.ascontiguousarray(iq))
        return window

    def copy(self) -> "Window":
        window = copy.copy(self)
        window.moments, window._sums, window._excerpt = self.moments.copy(), self._sums.copy(), self._excerpt.copy()
        return window

    def add(self, iq: Samples, blanked: int = 0) -> None:
        """Add C-ordered samples, of which `blanked` were made zero and do not count."""
        count = iq.shape[1]
        while not self.span and self.part_samples >= 2 * max(count / PARTS, SHORTEST_PART):  # It may end early.
            self.part_samples = -(-self.part_samples // 2)
        while self.span + count > PARTS * self.part_samples:
            self.moments[: PARTS // 2] = self.moments[:PARTS:2] + self.moments[1:PARTS:2]
            self.moments[PARTS // 2 : PARTS] = 0
            self.part_samples *= 2
        self.samples += count - blanked
        cross, pairs, trace, steady = _accumulate(
            iq, self.span, self.part_samples, self.samples, self.moments, self._sums
        )
        if self.span < EXCERPT_SAMPLES:
            self._excerpt.append(iq if self.span + count <= EXCERPT_SAMPLES else iq[:, : EXCERPT_SAMPLES - self.span])
        self._cross, self._pairs, self.span = self._cross + cross, self._pairs + pairs, self.span + count
        self.power, self.kurtosis = trace / len(iq), self._cross / (steady * self.samples) if steady > 0 else 1.0

    @property
    def parts(self) -> Complexes:
        """Σ x xᴴ over each stretch of `part_samples` in turn, which shows how the window changed."""
        return self.moments[: -(-self.span // self.part_samples)]

    @property
    def covariance(self) -> Complexes:
        return self.moments[COVARIANCE]  # type: ignore[no-any-return]

    @property
    def lag_weight(self) -> float:
        """What makes the lagged layer a mean."""
        return self.span / (self.samples * max(self._pairs, 1))

    @property
    def lagged(self) -> Complexes:
        """The mean of x[t + 1] x[t]ᴴ, whose phase is a signal's frequency."""
        return np.asarray(self.moments[LAGGED] * self.lag_weight)

    @property
    def mean(self) -> Complexes:
        return self._sums / self.samples

    @property
    def excerpt(self) -> Samples:
        if not self._excerpt:
            return np.empty((self._sums.size, 0), np.complex64)
        return np.concatenate(self._excerpt, axis=1) if self._excerpt[1:] else self._excerpt[0]
