"""Counts a window's independent wavefronts against its noise, before any geometry is assumed."""

from dataclasses import dataclass

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats
from pdpdoa.common.simd.linear import eigh

from .eigenstructure import NOISE_FLOOR, Eigenstructure

#: Where the channels are too few to check it, unequal noise explains no wavefront over this many times the noise,
#: unless that is one channel's alone: a channel with under this share of the space that the wavefronts leave.
UNCHECKED_UNEQUAL, OWN_CHANNEL = 3.0, 0.02
#: A wavefront with under the first share of the strongest's power is the drift of stronger ones, if that explains the
#: second share of it.
DRIFT_POWER, DRIFT_SHARE = 0.05, 0.8


def count_wavefronts(wave: Eigenstructure) -> tuple[int, int]:
    """The least and the most that there are, by the eigenvalues that stand out from the noise. An echo adds none.

    The two differ where unequal noise would explain some, and the channels are too few to settle that.
    """
    if not wave.may_have_more:
        return 1, 1
    n = wave.channels
    most = next((rank + 1 for rank in range(n - 2, 0, -1) if wave.power_after(rank)), 1)
    noise = sum(wave.eigenvalues[:-most]) / (n - most)
    while most > 2 and _is_drift(wave, most, noise):  # One moving source is fitted as two waves, and joined again.
        most -= 1
    for rank in range(1, most):
        power, fit, checks = wave.eigenvalues[-rank - 1] - noise, wave.noise_fit(rank), (n - rank) ** 2 - n
        is_plausible = checks > 0 or power < UNCHECKED_UNEQUAL * noise or _is_one_channel(wave, rank + 1)
        if is_plausible and wave.is_unequal_noise(fit.leftover, power, sum(fit.noise.tolist()) / n):
            return rank, rank if checks > 1 else most
    return most, most


def _is_one_channel(wave: Eigenstructure, rank: int) -> bool:
    """Whether so many wavefronts hold all of some channel, as they do if one is that channel's noise."""
    left = np.mean(np.abs(wave.eigenvectors[:, :-rank]) ** 2, axis=1)
    return bool(left.min() < OWN_CHANNEL)


def _is_drift(wave: Eigenstructure, rank: int, noise: float) -> bool:
    """A source that moves adds a wavefront whose signal is its own, times the time."""
    power = wave.eigenvalues[-rank] - noise
    if power > DRIFT_POWER * wave.eigenvalues[-1] or len(wave.window.parts) < 4:
        return False
    beams = wave.eigenvectors[:, -rank:] / wave.amplitude[:, None]
    parts = beams.conj().T @ wave.of_live(wave.window.parts) @ beams / wave.window.samples
    times = np.vander(np.linspace(-1, 1, len(parts)), 2)
    shared = np.einsum("pa,pi->ai", times, parts[:, 1:, 0]).ravel()
    among = np.einsum("pa,pb,pij->aibj", times, times, parts[:, 1:, 1:]).reshape(shared.size, -1)
    return bool(np.vdot(shared, np.linalg.lstsq(among, shared)[0]).real > DRIFT_SHARE * power)


@dataclass(eq=False)
class SignalSpace:
    """A window whose live channels are each scaled to a noise of 1, so that their levels mean what they did."""

    wave: Eigenstructure
    #: What each channel is multiplied by.
    scale: Floats
    covariance: Complexes
    #: Of the wavefronts, strongest first: their powers over the noise, and their unit vectors in columns.
    powers: Floats
    vectors: Complexes
    #: Of each vector's error along any one direction outside the space.
    noise_variances: Floats

    @classmethod
    def of(cls, wave: Eigenstructure, rank: int) -> "SignalSpace":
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

    def among(self, beams: Complexes) -> Complexes:
        """The covariance of the signals in these beams, which are rows, without their noise."""
        return beams @ self.covariance @ beams.conj().T - beams @ beams.conj().T

    def scaled(self, matrices: Complexes) -> Complexes:
        """Some of the window's moments."""
        return self.wave.of_live(matrices) * (self.scale * self.scale[:, None])
