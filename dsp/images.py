"""Finds IQ images: a mixer whose I and Q do not match copies each signal, conjugated, to the mirror frequency."""

import numpy as np

from pdpdoa.common.array_types import Complexes, Samples

#: An image is at least 15 dB weaker than its signal. Unmatched by 1 dB and 10°, a mixer still rejects 19 dB.
STRONGEST_IMAGE = 0.03
#: Chance explains this many times the mean of what it puts into a correlation.
CHANCE_TIMES = 4.0


class ImageCorrelator:
    """Correlates a band's samples with those of its mirror, channel by channel, since each has its own mixer."""

    def __init__(self) -> None:
        self._sums: Complexes | None = None

    def add(self, iq: Samples, mirror: Samples) -> None:
        pairs = (mirror, iq), (mirror, mirror), (iq, iq), (mirror[0], mirror)
        self.add_sums(np.array([np.vecdot(*pair) for pair in pairs], complex))

    def add_sums(self, sums: Complexes) -> None:
        """In rows: Σ mₙ*xₙ, Σ |mₙ|², Σ |xₙ|² and Σ m₀*mₙ, for the samples x and their mirror m."""
        self._sums = sums if self._sums is None else self._sums + sums

    def image(self, samples: int, looks: float) -> Complexes | None:
        """The wavefront of the mirror's copy, as an amplitude in each channel, if so many samples hold one."""
        if self._sums is None or not samples:
            return None
        shared, mirror_energy, energy = self._sums[0], self._sums[1].real + 1e-300, self._sums[2].real
        amplitude = shared / np.sqrt(mirror_energy)
        copied = float(np.vdot(amplitude, amplitude).real)
        if not min(CHANCE_TIMES / looks, 0.5) * energy.sum() < copied < STRONGEST_IMAGE * mirror_energy.sum():
            return None
        return np.asarray(amplitude * np.exp(1j * np.angle(self._sums[3])) / np.sqrt(samples))
