"""The strongest wavefront in a window, and how well it is known, before any geometry is assumed."""

import cmath
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from pdpdoa.common.array_types import Complexes, Floats
from pdpdoa.common.simd.jit import inline, kernel, reads, writes
from pdpdoa.common.simd.lanes import LANES, Array, load, load_complex, new_tile, store

from .channel_noise import ChannelNoise
from .window import Window, correlate

#: A channel this far below the median one (30 dB) is dead; gains differ by far less.
DEAD_POWER = 1e-3
#: The covariance is summed in single precision, which cannot show noise more than 70 dB down.
NOISE_FLOOR = 1e-7
#: A second wavefront within 10 dB of the first spoils a bearing, a reference or a pilot.
POOR_SECOND_SHARE = 0.1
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


@inline
def _median(values: Array, among: Array) -> float:
    """The upper of two middle ones."""
    count = 0
    for i in range(values.size):
        count += among[i]
    found = -np.inf
    for i in range(values.size):
        below = 0
        for j in range(values.size):
            below += among[j] and values[j] < values[i]
        if among[i] and below <= count // 2:
            found = max(found, values[i])
    return found


@kernel(reads("complex128", 2), "float64", writes("boolean"), writes("float64"), writes("complex128", 2))
def _scale_channels(covariance: Array, looks: float, live: Array, amplitude: Array, correlation: Array) -> int:
    """Marks the channels that have power and, while the others share a clear signal, hear it too. Returns how many."""
    n, shared = len(covariance), np.zeros(len(covariance))
    for i in range(n):
        amplitude[i], live[i] = math.sqrt(covariance[i, i].real), True
    dead = math.sqrt(DEAD_POWER) * _median(amplitude, live)
    for i in range(n):
        live[i] = dead < amplitude[i] < np.inf
    for i in range(n):
        for j in range(n):
            value = correlation[i, j] = covariance[i, j] * (1 / amplitude[i] / amplitude[j])
            if i != j and live[j]:
                shared[i] = max(shared[i], value.real**2 + value.imag**2)
    deaf, count = max(12 / looks, 0.005), 0
    is_clear = _median(shared, live) >= 10 * deaf
    for i in range(n):
        live[i] = live[i] and (shared[i] > deaf or not is_clear)
        count += live[i]
    return count


@kernel(reads("complex64", 2, "A"), reads("complex128", 1, "A"), reads("float64"))
def _noise_memory(excerpt: Array, vector: Array, amplitude: Array) -> float:
    """Σ|ρ(k)|² over all lags: how many samples of the noise along this eigenvector make one independent one."""
    count = 128
    if excerpt.shape[1] < count:
        return 1.0
    while 2 * count <= excerpt.shape[1]:
        count *= 2
    lags, x = count // 16, new_tile(4 * count // LANES).reshape(1, 2, 2 * count)
    for n in range(len(excerpt)):
        weight = np.complex64(vector[n].conjugate() * (1 / amplitude[n]))
        for t in range(0, count, LANES):
            real, imag = load_complex(excerpt, (n, t))
            store(x, (0, 0, t), load(x, (0, 0, t)) + real * weight.real - imag * weight.imag)
            store(x, (0, 1, t), load(x, (0, 1, t)) + real * weight.imag + imag * weight.real)
    power, lagged = correlate(x, 0, 0, 0, count).real, 0.0
    for lag in range(1, lags + 1):
        lagged += abs(correlate(x, 0, 0, lag, count)) ** 2
    # Each estimated lag also holds memory / count of pure chance.
    return float(1 + 2 * lagged / power**2) / (1 + 2 * lags / count) if power > 0 else 1.0


@kernel(reads("complex128", 2), reads("complex128", 1, "A"), reads("float64"))
def _step(lagged: Array, vector: Array, amplitude: Array) -> complex:
    """The beam's correlation from one sample to the next, less that of the noise beside it."""
    beam = everything = 0j
    for i in range(len(lagged)):
        everything += lagged[i, i] * (1 / amplitude[i] ** 2)
        for j in range(len(lagged)):
            beam += vector[i].conjugate() * lagged[i, j] * vector[j] * (1 / (amplitude[i] * amplitude[j]))
    return beam - (everything - beam) * (1 / (len(lagged) - 1))


@dataclass(eq=False)
class Wavefront:
    """The eigenstructure of a window's live channels, each scaled to unit power."""

    window: Window
    live: NDArray[np.bool_]
    amplitude: Floats
    correlation: Complexes
    #: Ascending, with the eigenvectors in columns.
    eigenvalues: list[float]
    eigenvectors: Complexes
    #: The window's length in independent samples.
    looks: float

    @classmethod
    def of(cls, window: Window, noise_memory: float = 1.0) -> "Wavefront | None":
        """`noise_memory` is how many samples of noise make one independent one.

        Returns None unless two channels carry something.
        """
        covariance, excerpt, looks = window.covariance, window.excerpt, max(window.samples / noise_memory, 1.0)
        live, amplitude, correlation = np.empty(len(excerpt), bool), np.empty(len(excerpt)), np.empty_like(covariance)
        count = _scale_channels(covariance, looks, live, amplitude, correlation)
        if count < 2:
            return None
        if count < live.size:
            amplitude, correlation, excerpt = amplitude[live], correlation[np.ix_(live, live)], excerpt[live]
        eigenvalues, eigenvectors = np.linalg.eigh(correlation)
        measured = _noise_memory(excerpt, eigenvectors[:, 0], amplitude)
        if measured > noise_memory * (1 + 5 / math.sqrt(excerpt.shape[1])):
            # The floor keeps a residue that is not noise at all, such as a spur, from hiding the signal.
            looks = min(looks, max(window.samples / measured, 4.0 * count))
        return cls(window, live, amplitude, correlation, eigenvalues.tolist(), eigenvectors, looks)

    def of_live(self, matrices: Complexes) -> Complexes:
        """The live channels' rows and columns."""
        if self.channels == self.live.size:
            return matrices
        return np.ascontiguousarray(matrices[..., self.live, :][..., self.live])

    @cached_property
    def channels(self) -> int:
        return len(self.amplitude)

    @cached_property
    def vector(self) -> Complexes:
        """The principal eigenvector: the window's snapshot."""
        return self.eigenvectors[:, -1]

    @cached_property
    def noise(self) -> float:
        """The noise's share of a channel's power. One look cannot show it."""
        mean = sum(self.eigenvalues[:-1]) / (self.channels - 1) * self.looks / max(self.looks - 1, 0.5)
        return min(max(mean, NOISE_FLOOR), 1.0)

    def phase_variance(self, signal: float, noise: float) -> float:
        """The variance in rad² that noise gives each element's phase; `signal` is that of all channels.

        It holds for steady and noise-like signals alike, and includes the noise-on-noise term.
        """
        return self.channels * (signal + noise) * noise / (2 * self.looks * signal**2)

    @cached_property
    def signal(self) -> float:
        """The wavefront's power in all channels together."""
        return max(self.eigenvalues[-1] - self.noise, NOISE_FLOOR)

    @property
    def power(self) -> float:
        """The mean of the live channels, in the samples' units."""
        return float(self.amplitude @ self.amplitude) / self.channels

    @property
    def own_phase_variance(self) -> float:
        return self.phase_variance(self.signal, self.noise)

    @cached_property
    def unequal_noise(self) -> ChannelNoise | None:
        """Each channel's signal and noise, if their SNRs differ by more than chance and one wavefront explains that."""
        n = self.channels
        if n < 3 or self.looks < UNEQUAL_LOOKS:
            return None
        # Scaled to unit power, a noisier channel has less of the wavefront. With two, both have less.
        sizes = list(map(abs, self.vector.tolist()))
        mean = sum(sizes) / n
        spread = n * sum((size - mean) ** 2 for size in sizes)
        by_chance = self.own_phase_variance * self.noise * (self.noise + (1 - self.noise) * (0.5 - 1 / n))
        if chdtrc(n - 1, spread / by_chance) > UNEQUAL_CHANCE:
            return None
        found = ChannelNoise.fit(self.correlation, self.eigenvectors[:, -1:], self.looks, NOISE_FLOOR)
        # A second wavefront makes the channels unequal too, but leaves more.
        second = self._second_power
        return found if not second or self.is_unequal_noise(found.leftover, second, self.noise) else None

    @property
    def channel_phase_variance(self) -> Floats:
        """The variance in rad² that noise gives each channel's phase."""
        if self.unequal_noise:
            return self.unequal_noise.phase_variance(self.looks)
        return np.full(self.channels, self.own_phase_variance)

    @property
    def levels(self) -> Floats:
        """The wavefront's amplitude in each channel, up to a common factor."""
        return self.amplitude * (np.sqrt(self.unequal_noise.signal) if self.unequal_noise else np.abs(self.vector))

    @property
    def snr_db(self) -> float:
        return 10 * math.log10(self.signal / (self.channels * self.noise))

    @cached_property
    def ripple(self) -> float:
        """The variance of the levels, as a share of their mean square."""
        levels = self.levels.tolist()
        return 1 - sum(levels) ** 2 / (len(levels) * sum(level * level for level in levels))

    @cached_property
    def second_share(self) -> float:
        """A second wavefront's power over the first's, or 0 if noise would explain it."""
        if not self._second_power:
            return 0.0
        if unequal := self.unequal_noise:
            return self.beyond_chance(unequal.leftover, float(unequal.noise.max())) / float(unequal.signal.sum())
        return self._second_power / (self.eigenvalues[-1] - self.eigenvalues[-2] + self._second_power)

    @cached_property
    def _second_power(self) -> float:
        return self.power_after(1)

    def power_after(self, rank: int) -> float:
        """Of the wavefront after the strongest `rank`, if the channels were equally noisy. 0 if chance explains it."""
        if self.channels < rank + 2 or self.looks < 2 * self.channels:
            return 0.0
        noise = sum(self.eigenvalues[: -rank - 1]) / (self.channels - rank - 1)
        return self.beyond_chance(self.eigenvalues[-rank - 1] - noise, noise)

    def beyond_chance(self, power: float, noise: float) -> float:
        # Noise alone spreads its eigenvalues by 2 sqrt(N / looks) either way.
        chance = max(noise, NOISE_FLOOR) * ((1 + math.sqrt((self.channels + 12) / self.looks)) ** 4 - 1)
        return power if power > max(chance, 10 * NOISE_FLOOR * self.channels) else 0.0

    def is_unequal_noise(self, leftover: float, power: float, noise: float) -> bool:
        """Whether a further wavefront of this `power` is none, since unequal noise leaves so little of it."""
        return leftover < LEFTOVER_SIGMAS * math.sqrt(self.channels / self.looks) * noise + LEFTOVER_SHARE * power

    @property
    def dc_share(self) -> float:
        """How much of the wavefront's power is the window's mean."""
        return abs(complex((self.vector.conj() / self.amplitude) @ self.window.mean[self.live])) ** 2 / self.signal

    @cached_property
    def step(self) -> complex:
        """The signal's correlation coefficient from one sample to the next."""
        return complex(_step(self.of_live(self.window.lagged), self.vector, self.amplitude)) / self.signal

    @cached_property
    def centre_turns(self) -> float | None:
        return centre_turns(self.step, self.signal / self.noise, self.looks)


def centre_turns(step: complex, snr: float, looks: float) -> float | None:
    """A signal's mean frequency in turns a sample, if it is narrow enough to have one. `snr` is that of its beam."""
    by_noise, by_chance = 3 * math.sqrt((1 + snr) / looks) / snr, min(2.5 / math.sqrt(looks), 0.9)
    return cmath.phase(step) / (2 * math.pi) if abs(step) > max(NARROW_STEP, by_noise, by_chance) else None


def phase_change(after: Complexes, before: Complexes) -> Floats:
    """The radians by which each channel has turned, apart from a turn that all share."""
    change = after * before.conj()
    return np.angle(change * change.sum().conj())
