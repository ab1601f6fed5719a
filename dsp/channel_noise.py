"""Estimates each channel's signal and noise power by factor analysis, for channels that are not equally noisy.

The model of the correlation matrix is C = A Aᴴ + D, where A has a column for each source and D is diagonal. With P the
projector onto the noise subspace, P C P = P D P, whose diagonal is linear in D: diag(P C P) = |P|² diag(D). This is
solved with ridge regularisation. One step of principal-axis factoring then takes a better P from the eigenvectors of
C − D, and D is solved for again.
"""

import math
from dataclasses import dataclass

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats
from pdpdoa.common.simd.jit import inline, kernel, reads
from pdpdoa.common.simd.lanes import Array
from pdpdoa.common.simd.linear import eigh, eliminate, power

#: The noise is estimated this many times: beside the given signal subspace, and then beside the refined one.
NOISE_PASSES = 2


@inline
def _project(matrix: Array, vectors: Array, first: int, projector: Array, scratch: Array, out: Array) -> None:
    """Sets `projector` to P = I − V Vᴴ, where V is `vectors` from column `first` on, and `out` to P · matrix · P."""
    n = len(matrix)
    for i in range(n):
        for j in range(n):
            projector[i, j] = 1.0 if i == j else 0.0
            for k in range(first, vectors.shape[1]):
                projector[i, j] -= vectors[i, k] * vectors[j, k].conjugate()
    for left, right, product in ((projector, matrix, scratch), (scratch, projector, out)):
        for i in range(n):
            for j in range(n):
                product[i, j] = 0
                for k in range(n):
                    product[i, j] += left[i, k] * right[k, j]


@inline
def _solve_noise(
    residual: Array, projector: Array, noise_rank: int, looks: float, floor: float, system: Array, noise: Array
) -> None:
    """Solves |P|² · noise = diag(residual) for the channels' noise powers. `system` is scratch space."""
    n = len(residual)
    mean_noise = 0.0
    for i in range(n):
        mean_noise += residual[i, i].real / noise_rank
    # A ridge of 1 / looks pulls each power towards the mean, where so few looks cannot tell the channels apart.
    for i in range(n):
        for j in range(n):
            ridge = 1 / looks if i == j else 0.0
            system[i, j] = power(projector[i, j]) + ridge
        system[i, n] = residual[i, i].real + mean_noise / looks
    eliminate(system)
    for i in range(n):
        noise[i] = min(max(system[i, n] / system[i, i], mean_noise / math.sqrt(looks), floor), 1.0)


@kernel(reads("complex128", 2), reads("complex128", 2, "A"), "float64", "float64")
def _fit(correlation: Array, initial_vectors: Array, looks: float, floor: float) -> tuple[Array, Array, float]:
    """Returns the fields of `ChannelNoise`."""
    n, rank = initial_vectors.shape
    noise_rank = n - rank
    work = np.empty((5, n, n), np.complex128)
    matrix, vectors, projector, scratch, residual = work[0], work[1], work[2], work[3], work[4]
    system = np.empty((n, n + 1))
    signal = np.zeros(n)
    noise = np.zeros(n)
    # As in the result of `eigh`, the signal subspace is in the last `rank` columns.
    for i in range(n):
        for j in range(n):
            matrix[i, j] = correlation[i, j]
            vectors[i, j] = initial_vectors[i, max(j - noise_rank, 0)]

    # One more iteration finds the residual of the whole model, P (C − D) P.
    for iteration in range(NOISE_PASSES + 1):
        is_final = iteration == NOISE_PASSES
        for i in range(n):
            matrix[i, i] = correlation[i, i] - noise[i] if is_final else correlation[i, i]
        _project(matrix, vectors, noise_rank, projector, scratch, residual)
        if not is_final:
            _solve_noise(residual, projector, noise_rank, looks, floor, system, noise)
        if iteration == 0:  # Refine the signal subspace.
            for i in range(n):
                matrix[i, i] -= noise[i]
            eigenvalues, eigenvectors = eigh(matrix)
            for i in range(n):
                for k in range(noise_rank, n):
                    vectors[i, k] = eigenvectors[i, k]
                    signal[i] += power(eigenvectors[i, k]) * eigenvalues[k]

    for i in range(n):
        signal[i] = max(signal[i], floor)
        noise[i] = noise[i] * looks / (looks - rank)  # Each fitted source takes one degree of freedom.
    # The noise estimate has absorbed the residual's mean eigenvalue, which is part of any further source.
    largest_residual = eigh(residual)[0][-1]
    return signal, noise, largest_residual * noise_rank / max(noise_rank - 1, 1)


@dataclass(frozen=True, eq=False)
class ChannelNoise:
    """A model of some sources in noise that is independent between the channels."""

    #: The sources' share of each channel's power.
    signal: Floats
    #: The noise's share of each channel's power.
    noise: Floats
    #: The power of the strongest further source that the model leaves unexplained.
    residual_power: float

    @classmethod
    def fit(cls, correlation: Complexes, vectors: Complexes, looks: float, floor: float) -> "ChannelNoise":
        """Starts from the principal eigenvectors, which must be fewer than the channels. No share is under `floor`."""
        return cls(*_fit(correlation, vectors, looks, floor))

    def phase_variance(self, looks: float) -> Floats:
        """The variance in rad² of each channel's phase, with the noise-on-noise term."""
        noise_on_noise = self.signal @ self.noise / self.signal.sum() ** 2
        return np.asarray(self.noise * (1 + noise_on_noise) / (2 * looks * self.signal))
