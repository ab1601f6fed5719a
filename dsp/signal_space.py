"""Source enumeration by eigenvalue thresholds, and a window's noise-whitened signal subspace.

No array geometry is assumed. Each independent source raises one eigenvalue of the correlation matrix above the noise.
So do a source that moves and a channel that is noisier than the rest, and those two are tested for and discounted.
"""

from dataclasses import dataclass

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats
from pdpdoa.common.simd.linear import eigh

from .eigenstructure import NOISE_FLOOR, Eigenstructure

#: Where the fit of unequal noise has no degrees of freedom to check it, it may explain an eigenvalue only up to this
#: many times the noise, or one that belongs to a single channel.
MAX_UNCHECKED_NOISE_RATIO = 3.0
#: An eigenvalue belongs to a single channel if that channel has under this share of the noise subspace that is left.
MAX_SINGLE_CHANNEL_SHARE = 0.02
#: The motion of stronger sources can explain an eigenvalue with up to this share of the strongest one's power.
MAX_DRIFT_POWER_RATIO = 0.05
#: It is put down to motion if the regression on time explains over this share of its power.
MIN_DRIFT_EXPLAINED_SHARE = 0.8
#: The regression on time needs a window of at least this many parts.
MIN_DRIFT_PARTS = 4
#: The floor of a source's power over the noise, which keeps its eigenvector's variance finite.
MIN_SOURCE_SNR = 1e-3


def count_sources(eigen: Eigenstructure) -> tuple[int, int]:
    """The minimum and the maximum number of independent sources. A coherent echo adds none.

    The two differ where unequal noise would explain some eigenvalues, and the channels are too few to settle that.
    """
    if not eigen.may_have_more_sources:
        return 1, 1
    n = eigen.channels
    max_count = _count_in_equal_noise(eigen)
    noise = sum(eigen.eigenvalues[:-max_count]) / (n - max_count)
    # A count of two is left alone, since one moving source is then fitted as two waves, and joined again.
    while max_count > 2 and _is_drift(eigen, max_count, noise):
        max_count -= 1

    for rank in range(1, max_count):
        next_power = eigen.eigenvalues[-rank - 1] - noise
        fit = eigen.noise_fit(rank)
        # The noise subspace holds (n − rank)² real numbers, to which n noise powers are fitted.
        degrees_of_freedom = (n - rank) ** 2 - n
        is_plausible = (
            degrees_of_freedom > 0
            or next_power < MAX_UNCHECKED_NOISE_RATIO * noise
            or _contains_a_channel(eigen, rank + 1)
        )
        if is_plausible and eigen.is_unequal_noise(fit.residual_power, next_power, sum(fit.noise.tolist()) / n):
            is_settled = degrees_of_freedom > 1
            return (rank, rank) if is_settled else (rank, max_count)
    return max_count, max_count


def _count_in_equal_noise(eigen: Eigenstructure) -> int:
    """The number of eigenvalues down to the weakest one that stands out from those below it."""
    for rank in range(eigen.channels - 2, 0, -1):
        if eigen.next_source_power(rank):
            return rank + 1
    return 1


def _contains_a_channel(eigen: Eigenstructure, rank: int) -> bool:
    """Whether the signal subspace of this rank holds all of some channel, as it does if it holds its noise."""
    noise_subspace_shares = np.mean(np.abs(eigen.eigenvectors[:, :-rank]) ** 2, axis=1)
    return bool(noise_subspace_shares.min() < MAX_SINGLE_CHANNEL_SHARE)


def _is_drift(eigen: Eigenstructure, rank: int, noise: float) -> bool:
    """Whether the weakest of `rank` eigenvalues comes from the motion of the stronger sources.

    To first order, a moving source adds an eigenvector whose signal is that source's signal times the time. So the
    weakest beam is regressed on the stronger beams, with coefficients that are linear in time.
    """
    power = eigen.eigenvalues[-rank] - noise
    if power > MAX_DRIFT_POWER_RATIO * eigen.eigenvalues[-1] or len(eigen.window.parts) < MIN_DRIFT_PARTS:
        return False
    beams = eigen.eigenvectors[:, -rank:] / eigen.amplitude[:, None]  # The weakest is the first.
    part_covariances = beams.conj().T @ eigen.of_live(eigen.window.parts) @ beams / eigen.window.samples
    time_basis = np.vander(np.linspace(-1, 1, len(part_covariances)), 2)
    # The normal equations are gram · coefficients = cross.
    cross = np.einsum("pa,pi->ai", time_basis, part_covariances[:, 1:, 0]).ravel()
    gram = np.einsum("pa,pb,pij->aibj", time_basis, time_basis, part_covariances[:, 1:, 1:]).reshape(cross.size, -1)
    explained_power = np.vdot(cross, np.linalg.lstsq(gram, cross)[0]).real
    return bool(explained_power > MIN_DRIFT_EXPLAINED_SHARE * power)


@dataclass(eq=False)
class SignalSpace:
    """A window's signal subspace, after each live channel is whitened to a noise power of 1."""

    eigen: Eigenstructure
    #: What each channel's samples are multiplied by to whiten them.
    scale: Floats
    #: The covariance of the whitened channels.
    covariance: Complexes
    #: The signal eigenvalues less the noise, strongest first.
    powers: Floats
    #: Their unit eigenvectors, in columns.
    vectors: Complexes
    #: The variance of each eigenvector's error along any one direction outside the subspace.
    noise_variances: Floats

    @classmethod
    def of(cls, eigen: Eigenstructure, rank: int) -> "SignalSpace":
        has_equal_noise = eigen.channels - rank < 2 or (rank == 1 and not eigen.unequal_noise)
        if has_equal_noise:
            mean_noise = max(sum(eigen.eigenvalues[:-rank]) / (eigen.channels - rank), NOISE_FLOOR)
            weights = np.full(eigen.channels, mean_noise**-0.5)
        else:
            weights = eigen.noise_fit(rank).noise ** -0.5
        covariance = eigen.correlation * weights * weights[:, None]
        eigenvalues, eigenvectors = eigh(covariance)
        strongest_first = slice(None, -rank - 1, -1)
        powers = [max(value - 1, MIN_SOURCE_SNR) for value in eigenvalues.tolist()[strongest_first]]
        variances = np.array([(power + 1) / (power**2 * eigen.looks) for power in powers])
        scale = weights / eigen.amplitude
        return cls(eigen, scale, covariance, np.array(powers), eigenvectors[:, strongest_first], variances)

    def beam_covariance(self, beams: Complexes) -> Complexes:
        """The covariance of the signals in these beams, which are rows, without their noise."""
        return beams @ self.covariance @ beams.conj().T - beams @ beams.conj().T

    def whitened(self, matrices: Complexes) -> Complexes:
        """Whitens some of the window's second moments, and drops their dead channels."""
        return self.eigen.of_live(matrices) * (self.scale * self.scale[:, None])
