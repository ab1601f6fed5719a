"""The running statistics of a window of snapshots."""

import numpy as np

from .geometry import Complexes, Samples
from .jit import kernel, reads, writes
from .simd import Array

#: Samples converted to double precision at a time; small enough to stay in the first-level cache.
TILE = 256
#: The raw samples that a window keeps, from which the colour of its noise and signal is judged.
EXCERPT_SAMPLES = 2048


@kernel(reads("complex64", 2), "int64", "int64", writes("complex128", 2), reorder_sums=True)
def add_products(iq: Array, start: int, stop: int, products: Array) -> float:
    """Add Σ x xᴴ over some columns to `products`. Returns Σ |xᵢ|²|xⱼ|² over them and all i > j."""
    channels = iq.shape[0]
    real, imag = np.empty((channels, TILE)), np.empty((channels, TILE))
    earlier = np.empty(TILE)
    cross = 0.0
    for first in range(start, stop, TILE):
        count = min(TILE, stop - first)
        earlier[:] = 0.0
        for i in range(channels):
            row = iq[i, first : first + count]
            for t in range(count):
                a, b = np.float64(row[t].real), np.float64(row[t].imag)
                real[i, t], imag[i, t] = a, b
                cross += (a * a + b * b) * earlier[t]
                earlier[t] += a * a + b * b
            for j in range(i + 1):
                along = across = 0.0
                for t in range(count):
                    along += real[i, t] * real[j, t] + imag[i, t] * imag[j, t]
                    across += imag[i, t] * real[j, t] - real[i, t] * imag[j, t]
                if i == j:
                    products[i, i] += along
                else:
                    products[i, j] += complex(along, across)
                    products[j, i] += complex(along, -across)
    return cross


class Window:
    """What a bearing needs of its samples, in memory that does not grow with their number."""

    def __init__(self, channels: int) -> None:
        self.samples = 0
        self._products = np.zeros((channels, channels), np.complex128)
        self._cross = 0.0
        self._excerpt: list[Samples] = []

    @classmethod
    def of(cls, iq: Samples) -> "Window":
        window = cls(len(iq))
        window.add(np.ascontiguousarray(iq), 0, iq.shape[1])
        return window

    def add(self, iq: Samples, start: int, stop: int) -> None:
        """Add the columns from `start` to `stop` of finite, C-ordered samples."""
        self._cross += add_products(iq, start, stop, self._products)
        if self.samples < EXCERPT_SAMPLES:
            self._excerpt.append(iq[:, start : min(stop, start + EXCERPT_SAMPLES - self.samples)])
        self.samples += stop - start

    @property
    def covariance(self) -> Complexes:
        return self._products / self.samples

    @property
    def excerpt(self) -> Samples:
        return np.concatenate(self._excerpt, axis=1)

    @property
    def unevenness(self) -> float:
        """1 for noise of steady power; 1/f if it fills only the share f of the window."""
        power = self._products.diagonal().real
        steady = float(power[1:] @ np.cumsum(power)[:-1]) / self.samples
        return self._cross / steady if steady > 0 else 1.0
