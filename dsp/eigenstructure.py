"""The strongest wavefront in a window, and how well it is known, before any geometry is assumed."""

import cmath
import functools
import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from pdpdoa.common.array_types import Complexes, Floats

from .channel_noise import ChannelNoise
from .decomposition import DEAD_POWER, decompose
from .window import Window

#: The covariance is summed in single precision, which cannot show noise more than 70 dB down.
NOISE_FLOOR = 1e-7
#: A second wavefront within 10 dB of the first spoils a bearing, a reference or a pilot.
POOR_SECOND_POWER_RATIO = 0.1
#: The channels count as equally noisy unless chance would make them differ so much less often than this.
UNEQUAL_CHANCE = 0.01
#: Fewer looks cannot measure a single channel's noise.
UNEQUAL_LOOKS = 16
#: Unequal noise explains a second eigenvalue if it leaves only this much chance, and this share of that value.
LEFTOVER_SIGMAS, LEFTOVER_SHARE = 3.0, 0.05
#: A flat signal that fills two thirds of the spectrum is this correlated with its next sample.
NARROW_STEP = 0.4


def powered_channels(power: Floats) -> NDArray[np.bool_]:
    return np.asarray(power > DEAD_POWER * np.sort(power)[len(power) // 2])


@functools.cache
def _unequal_chi2(channels: int) -> float:
    return float(chdtri(channels - 1, UNEQUAL_CHANCE))


class Eigenstructure:
    """The eigenstructure of a window's live channels, each scaled to unit power."""

    @classmethod
    def of(cls, window: Window, correlation_length: float = 1.0) -> "Eigenstructure | None":
        """`correlation_length` is how many samples of noise make one independent one.

        Returns None unless two channels carry something.
        """
        excerpt, looks = window.excerpt, max(window.samples / correlation_length, 1.0)
        live = np.empty(len(excerpt), bool)
        amplitude, correlation, values, vectors, memory, *shape = decompose(window.moments, excerpt, looks, live)
        if amplitude.size < 2:
            return None
        if memory > correlation_length * (1 + 5 / math.sqrt(excerpt.shape[1] or 1)):
            # The floor keeps a residue that is not noise at all, such as a spur, from hiding the signal.
            looks = min(looks, max(window.samples / memory, 4.0 * amplitude.size))
        return cls(window, live, amplitude, correlation, values.tolist(), vectors, looks, *shape)

    def __init__(
        self,
        window: Window,
        live: NDArray[np.bool_],
        amplitude: Floats,
        correlation: Complexes,
        eigenvalues: list[float],
        eigenvectors: Complexes,
        looks: float,
        lagged: complex,
        scaled_ripple: float,
        ripple: float,
    ) -> None:
        self.window, self.live, self.amplitude, self.correlation = window, live, amplitude, correlation
        #: Ascending, with the eigenvectors in columns.
        self.eigenvalues, self.eigenvectors = eigenvalues, eigenvectors
        #: The window's length in independent samples.
        self.looks = looks
        self.channels = n = len(eigenvalues)
        #: The principal eigenvector: the window's snapshot.
        self.vector = eigenvectors[:, -1]
        #: The noise's share of a channel's power. One look cannot show it.
        self.noise = min(max(sum(eigenvalues[:-1]) / (n - 1) * looks / max(looks - 1, 0.5), NOISE_FLOOR), 1.0)
        #: The wavefront's power in all channels together.
        self.signal = max(eigenvalues[-1] - self.noise, NOISE_FLOOR)
        self.noise_phase_variance = self.phase_variance(self.signal, self.noise)
        #: The signal's correlation coefficient from one sample to the next, and the frequency that that gives.
        self.lag1_correlation = lagged * window.lag_weight / self.signal
        self.centre_cycles = centre_cycles(self.lag1_correlation, self.signal / self.noise, looks)
        # Noise alone spreads its eigenvalues by 2 sqrt(N / looks) either way.
        self._chance = (1 + math.sqrt((n + 12) / looks)) ** 4 - 1
        #: False if the other eigenvalues are too alike for any to be a wavefront's.
        self.may_have_more = eigenvalues[-2] > eigenvalues[0] * (1 + self._chance)
        self._second_power = self.power_after(1) if self.may_have_more else 0.0
        self._noise_fits: dict[int, ChannelNoise] = {}
        #: Each channel's signal and noise, if their SNRs differ by more than chance and one wavefront explains that.
        self.unequal_noise = self._unequal_noise(scaled_ripple) if n > 2 and looks >= UNEQUAL_LOOKS else None
        #: The variance of the levels, as a share of their mean square.
        self.level_variance = _ripple(self.levels.tolist()) if self.unequal_noise else ripple
        #: A second wavefront's power over the first's, or 0 if noise would explain it.
        self.second_power_ratio = self._second_power_ratio() if self._second_power else 0.0

    def of_live(self, matrices: Complexes) -> Complexes:
        """The live channels' rows and columns."""
        if self.channels == self.live.size:
            return matrices
        return np.ascontiguousarray(matrices[..., self.live, :][..., self.live])

    def phase_variance(self, signal: float, noise: float) -> float:
        """The variance in rad² that noise gives each element's phase; `signal` is that of all channels.

        It holds for steady and noise-like signals alike, and includes the noise-on-noise term.
        """
        return self.channels * (signal + noise) * noise / (2 * self.looks * signal**2)

    def _unequal_noise(self, ripple: float) -> ChannelNoise | None:
        # Scaled to unit power, a noisier channel has less of the wavefront. With two, both have less.
        n, noise, second = self.channels, self.noise, self._second_power
        by_chance = self.noise_phase_variance * noise * (noise + (1 - noise) * (0.5 - 1 / n))
        if n * ripple < _unequal_chi2(n) * by_chance:
            return None
        found = self.noise_fit(1)
        # A second wavefront makes the channels unequal too, but leaves more.
        return found if not second or self.is_unequal_noise(found.leftover, second, noise) else None

    def noise_fit(self, rank: int) -> ChannelNoise:
        """Each channel's noise, if the window holds so many wavefronts."""
        if rank not in self._noise_fits:
            vectors = self.eigenvectors[:, -rank:]
            self._noise_fits[rank] = ChannelNoise.fit(self.correlation, vectors, self.looks, NOISE_FLOOR)
        return self._noise_fits[rank]

    @functools.cached_property
    def channel_phase_variance(self) -> Floats:
        """The variance in rad² that noise gives each channel's phase."""
        if self.unequal_noise:
            return self.unequal_noise.phase_variance(self.looks)
        return np.full(self.channels, self.noise_phase_variance)

    @functools.cached_property
    def levels(self) -> Floats:
        """The wavefront's amplitude in each channel, up to a common factor."""
        return self.amplitude * (np.sqrt(self.unequal_noise.signal) if self.unequal_noise else np.abs(self.vector))

    @property
    def snr_db(self) -> float:
        return 10 * math.log10(self.signal / (self.channels * self.noise))

    def _second_power_ratio(self) -> float:
        if unequal := self.unequal_noise:
            return self.beyond_chance(unequal.leftover, float(unequal.noise.max())) / float(unequal.signal.sum())
        return self._second_power / (self.eigenvalues[-1] - self.eigenvalues[-2] + self._second_power)

    def power_after(self, rank: int) -> float:
        """Of the wavefront after the strongest `rank`, if the channels were equally noisy. 0 if chance explains it."""
        if self.channels < rank + 2 or self.looks < 2 * self.channels:
            return 0.0
        noise = sum(self.eigenvalues[: -rank - 1]) / (self.channels - rank - 1)
        return self.beyond_chance(self.eigenvalues[-rank - 1] - noise, noise)

    def beyond_chance(self, power: float, noise: float) -> float:
        return power if power > max(noise * self._chance, 10 * NOISE_FLOOR * self.channels) else 0.0

    def is_unequal_noise(self, leftover: float, power: float, noise: float) -> bool:
        """Whether a further wavefront of this `power` is none, since unequal noise leaves so little of it."""
        return leftover < LEFTOVER_SIGMAS * math.sqrt(self.channels / self.looks) * noise + LEFTOVER_SHARE * power

    @property
    def dc_share(self) -> float:
        """How much of the wavefront's power is the window's mean."""
        return abs(complex((self.vector.conj() / self.amplitude) @ self.window.mean[self.live])) ** 2 / self.signal


def _ripple(levels: list[float]) -> float:
    return max(1 - sum(levels) ** 2 / (len(levels) * math.hypot(*levels) ** 2), 0.0)


def centre_cycles(step: complex, snr: float, looks: float) -> float | None:
    """A signal's mean frequency in turns a sample, if it is narrow enough to have one. `snr` is that of its beam."""
    by_noise, by_chance = 3 * math.sqrt((1 + snr) / looks) / snr, min(2.5 / math.sqrt(looks), 0.9)
    return cmath.phase(step) / (2 * math.pi) if abs(step) > max(NARROW_STEP, by_noise, by_chance) else None
