"""Counts a window's independent wavefronts against its noise, before any geometry is assumed."""

from dataclasses import dataclass

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats
from pdpdoa.common.simd.linear import eigh

from .wavefront import NOISE_FLOOR, Wavefront

#: Where the channels are too few to check it, unequal noise explains no wavefront over this many times the noise.
UNCHECKED_UNEQUAL = 3.0


def count_wavefronts(wave: Wavefront) -> int:
    """The eigenvalues that stand out from the noise, less those that unequal noise explains. An echo adds none."""
    if not wave.may_have_more:
        return 1
    n = wave.channels
    most = next((rank + 1 for rank in range(n - 2, 0, -1) if wave.power_after(rank)), 1)
    for rank in range(1, most):
        noise = sum(wave.eigenvalues[:-most]) / (n - most)
        power, fit = wave.eigenvalues[-rank - 1] - noise, wave.noise_fit(rank)
        is_checked = (n - rank) ** 2 > n or power < UNCHECKED_UNEQUAL * noise
        if is_checked and wave.is_unequal_noise(fit.leftover, power, sum(fit.noise.tolist()) / n):
            return rank
    return most


@dataclass(eq=False)
class SignalSpace:
    """A window whose live channels are each scaled to a noise of 1, so that their levels mean what they did."""

    wave: Wavefront
    #: What each channel is multiplied by.
    scale: Floats
    covariance: Complexes
    #: Of the wavefronts, strongest first: their powers over the noise, and their unit vectors in columns.
    powers: Floats
    vectors: Complexes
    #: Of each vector's error along any one direction outside the space.
    noise_variances: Floats

    @classmethod
    def of(cls, wave: Wavefront, rank: int) -> "SignalSpace":
        is_equal = wave.channels - rank < 2 or (rank == 1 and not wave.unequal_noise)
        mean = max(sum(wave.eigenvalues[:-rank]) / (wave.channels - rank), NOISE_FLOOR)
        weights = np.full(wave.channels, mean**-0.5) if is_equal else wave.noise_fit(rank).noise ** -0.5
        covariance = wave.correlation * weights * weights[:, None]
        values, vectors = eigh(covariance)
        powers = [max(value - 1, 1e-3) for value in values.tolist()[: -rank - 1 : -1]]
        variances = np.array([(power + 1) / (power**2 * wave.looks) for power in powers])
        return cls(
            wave, weights / wave.amplitude, covariance, np.array(powers), vectors[:, : -rank - 1 : -1], variances
        )

    def scaled(self, matrices: Complexes) -> Complexes:
        """Some of the window's moments."""
        return self.wave.of_live(matrices) * (self.scale * self.scale[:, None])
