"""Detects IQ images by correlating a band with its image band.

A mixer with IQ imbalance adds a weak, conjugated copy of each signal at the opposite side of the centre frequency. The
image band m is the same band of the conjugated stream, so an image makes the band's samples x ≈ k · m. The
least-squares fit of k in each channel explains the energy |Σ m* x|² / Σ |m|².
"""

import numpy as np

from pdpdoa.common.array_types import Complexes, Samples

#: An image has at most this share of its parent's power (15 dB down). With an imbalance of 1 dB and 10°, a mixer still
#: rejects 19 dB.
MAX_IMAGE_POWER_RATIO = 0.03
#: The fit must explain this many times the share of the band's energy, 1 / looks, that it explains by chance.
MIN_CHANCE_RATIO = 4.0
#: However few the looks, it need not explain more than this share.
MAX_REQUIRED_SHARE = 0.5


class ImageCorrelator:
    """Correlates a band with its image band, channel by channel, since each channel has a separate mixer."""

    def __init__(self) -> None:
        self._sums: Complexes | None = None

    def add(self, iq: Samples, image_iq: Samples) -> None:
        pairs = (image_iq, iq), (image_iq, image_iq), (iq, iq), (image_iq[0], image_iq)
        self.add_sums(np.array([np.vecdot(*pair) for pair in pairs], complex))

    def add_sums(self, sums: Complexes) -> None:
        """The rows are Σ mₙ*xₙ, Σ |mₙ|², Σ |xₙ|² and Σ m₀*mₙ, for the band x and its image band m in each channel n."""
        self._sums = sums if self._sums is None else self._sums + sums

    def image(self, samples: int, looks: float) -> Complexes | None:
        """The image's spatial signature, as a complex RMS amplitude in each channel, or None if there is no image."""
        if self._sums is None or not samples:
            return None
        cross = self._sums[0]
        parent_energy = self._sums[1].real + 1e-300
        band_energy = self._sums[2].real
        amplitude = cross / np.sqrt(parent_energy)
        image_energy = float(np.vdot(amplitude, amplitude).real)
        min_energy = min(MIN_CHANCE_RATIO / looks, MAX_REQUIRED_SHARE) * band_energy.sum()
        max_energy = MAX_IMAGE_POWER_RATIO * parent_energy.sum()
        if not min_energy < image_energy < max_energy:
            return None
        # Each channel was correlated with the parent as that channel has it, which removed the parent's phases.
        parent_phase_rad = np.angle(self._sums[3])
        return np.asarray(amplitude * np.exp(1j * parent_phase_rad) / np.sqrt(samples))
