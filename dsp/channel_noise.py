"""Each channel's own signal and noise, for arrays whose channels are not equally noisy."""

import math
from dataclasses import dataclass

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats
from pdpdoa.common.simd.jit import inline, kernel, reads
from pdpdoa.common.simd.lanes import Array
from pdpdoa.common.simd.linear import eigh, eliminate, power


@inline
def _project(matrix: Array, vectors: Array, first: int, rest: Array, half: Array, out: Array) -> None:
    """`rest` becomes the projector that removes the vectors from column `first` on, and `out` rest·matrix·rest."""
    n = len(matrix)
    for i in range(n):
        for j in range(n):
            rest[i, j] = i == j
            for k in range(first, vectors.shape[1]):
                rest[i, j] -= vectors[i, k] * vectors[j, k].conjugate()
    for left, right, product in ((rest, matrix, half), (half, rest, out)):
        for i in range(n):
            for j in range(n):
                product[i, j] = 0
                for k in range(n):
                    product[i, j] += left[i, k] * right[k, j]


@inline
def _noise_beside(
    left: Array, rest: Array, spare: int, looks: float, floor: float, system: Array, noise: Array
) -> None:
    """The noise powers that best explain what is `left` once the wavefronts are projected out."""
    n, mean = len(left), 0.0
    for i in range(n):
        mean += left[i, i].real / spare
    for i in range(n):
        for j in range(n):
            # What so few looks cannot tell apart stays near the mean.
            system[i, j] = power(rest[i, j]) + (i == j) / looks
        system[i, n] = left[i, i].real + mean / looks
    eliminate(system)
    for i in range(n):
        noise[i] = min(max(system[i, n] / system[i, i], mean / math.sqrt(looks), floor), 1.0)


@kernel(reads("complex128", 2), reads("complex128", 2, "A"), "float64", "float64")
def _fit(correlation: Array, start: Array, looks: float, floor: float) -> tuple[Array, Array, float]:
    n, rank = start.shape
    spare, work, system = n - rank, np.empty((5, n, n), np.complex128), np.empty((n, n + 1))
    matrix, vectors, rest, half, left = work[0], work[1], work[2], work[3], work[4]
    signal, noise = np.zeros(n), np.zeros(n)
    for i in range(n):
        for j in range(n):
            matrix[i, j], vectors[i, j] = correlation[i, j], start[i, max(j - spare, 0)]
    for turn in range(3):  # The last only finds what is left.
        for i in range(n):
            matrix[i, i] = correlation[i, i] - noise[i] * (turn == 2)
        _project(matrix, vectors, spare, rest, half, left)
        if turn < 2:
            _noise_beside(left, rest, spare, looks, floor, system, noise)
        if turn == 0:
            for i in range(n):
                matrix[i, i] -= noise[i]
            values, found = eigh(matrix)
            for i in range(n):
                for k in range(spare, n):
                    vectors[i, k] = found[i, k]
                    signal[i] += power(found[i, k]) * values[k]
    for i in range(n):
        signal[i], noise[i] = max(signal[i], floor), noise[i] * looks / (looks - rank)
    # The noise has absorbed the mean of what is left, which is part of any further wavefront.
    return signal, noise, eigh(left)[0][-1] * spare / max(spare - 1, 1)


@dataclass(frozen=True, eq=False)
class ChannelNoise:
    """Wavefronts in independent noise. Both are shares of each channel's power."""

    signal: Floats
    noise: Floats
    #: The power of the strongest wavefront that these leave unexplained.
    leftover: float

    @classmethod
    def fit(cls, correlation: Complexes, vectors: Complexes, looks: float, floor: float) -> "ChannelNoise":
        """Factor analysis, starting from the principal eigenvectors, which must be fewer than the channels."""
        return cls(*_fit(correlation, vectors, looks, floor))

    def phase_variance(self, looks: float) -> Floats:
        """In rad², with the noise-on-noise term."""
        noise_on_noise = self.signal @ self.noise / self.signal.sum() ** 2
        return np.asarray(self.noise * (1 + noise_on_noise) / (2 * looks * self.signal))
