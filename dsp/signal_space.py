"""Counts a window's independent wavefronts against its noise, before any geometry is assumed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats

from .channel_noise import ChannelNoise
from .wavefront import NOISE_FLOOR, Wavefront

#: Where the channels are too few to check it, unequal noise explains no wavefront over this many times the noise.
UNCHECKED_UNEQUAL = 3.0


def count_wavefronts(wave: Wavefront) -> int:
    """The eigenvalues that stand out from the noise, less those that unequal noise explains. An echo adds none."""
    n = wave.channels
    most = next((rank + 1 for rank in range(n - 2, 0, -1) if wave.power_after(rank)), 1)
    for rank in range(1, most):
        noise = sum(wave.eigenvalues[:-most]) / (n - most)
        power, fit = wave.eigenvalues[-rank - 1] - noise, _channel_noise(wave, rank)
        is_checked = (n - rank) ** 2 > n or power < UNCHECKED_UNEQUAL * noise
        if is_checked and wave.is_unequal_noise(fit.leftover, power, float(fit.noise.mean())):
            return rank
    return most


def _channel_noise(wave: Wavefront, rank: int) -> ChannelNoise:
    return ChannelNoise.fit(wave.correlation, wave.eigenvectors[:, -rank:], wave.looks, NOISE_FLOOR)


@dataclass(frozen=True, eq=False)
class SignalSpace:
    """A window whose live channels are each scaled to a noise of 1, so that their levels mean what they did."""

    wave: Wavefront
    #: What each channel is multiplied by.
    scale: Floats
    covariance: Complexes
    #: Of the wavefronts, strongest first: their powers over the noise, and their unit vectors in columns.
    powers: Floats
    vectors: Complexes

    @classmethod
    def of(cls, wave: Wavefront, rank: int) -> "SignalSpace":
        raw = wave.correlation * np.outer(wave.amplitude, wave.amplitude)
        if wave.channels - rank < 2 or (rank == 1 and not wave.unequal_noise):
            noise = np.full(wave.channels, max(np.mean(wave.eigenvalues[:-rank]), NOISE_FLOOR))
        else:
            noise = (wave.unequal_noise if rank == 1 and wave.unequal_noise else _channel_noise(wave, rank)).noise
        scale = 1 / (wave.amplitude * np.sqrt(noise))
        covariance = raw * np.outer(scale, scale)
        values, vectors = np.linalg.eigh(covariance)
        powers = np.maximum(values[: -rank - 1 : -1] - 1, 1e-3)
        return cls(wave, scale, covariance, powers, vectors[:, : -rank - 1 : -1])

    @cached_property
    def noise_variances(self) -> Floats:
        """Of each vector's error along any one direction outside the space."""
        return np.asarray((self.powers + 1) / (self.powers**2 * self.wave.looks))

    def scaled(self, matrices: Complexes) -> Complexes:
        """Some of the window's moments."""
        return self.wave.of_live(matrices) * np.outer(self.scale, self.scale)
