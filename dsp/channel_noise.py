"""Each channel's own signal and noise, for arrays whose channels are not equally noisy."""

from dataclasses import dataclass

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats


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
        channels, rank = vectors.shape
        noise = _noise_beside(correlation, vectors, looks, floor)
        values, vectors = np.linalg.eigh(correlation - np.diag(noise))
        values, vectors, spare = values[-rank:], vectors[:, -rank:], channels - rank
        noise = _noise_beside(correlation, vectors, looks, floor)
        rest = _projector(vectors)
        # The noise has absorbed the mean of what is left, which is part of any further wavefront.
        leftover = np.linalg.eigvalsh(rest @ (correlation - np.diag(noise)) @ rest)[-1] * spare / max(spare - 1, 1)
        signal = np.maximum(np.abs(vectors) ** 2 @ values, floor)
        return cls(signal, noise * looks / (looks - rank), float(leftover))

    def phase_variance(self, looks: float) -> Floats:
        """In rad², with the noise-on-noise term."""
        noise_on_noise = self.signal @ self.noise / self.signal.sum() ** 2
        return np.asarray(self.noise * (1 + noise_on_noise) / (2 * looks * self.signal))


def _projector(vectors: Complexes) -> Complexes:
    return np.eye(len(vectors)) - vectors @ vectors.conj().T


def _noise_beside(correlation: Complexes, vectors: Complexes, looks: float, floor: float) -> Floats:
    """The noise powers that best explain what is left once the wavefronts are projected out."""
    rest = _projector(vectors)
    left = np.sum((rest @ correlation) * rest.T, axis=1).real
    mean = left.sum() / (len(vectors) - vectors.shape[1])
    # What so few looks cannot tell apart stays near the mean.
    ridge = 1 / looks
    noise = np.linalg.solve(np.abs(rest) ** 2 + ridge * np.eye(len(vectors)), left + ridge * mean)
    return np.asarray(np.clip(noise, max(mean / np.sqrt(looks), floor), 1.0))
