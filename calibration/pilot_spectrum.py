"""Tells the pilot from other transmitters in its band by where its power lies."""

from dataclasses import dataclass

import numpy as np

from pdpdoa.common.array_types import Booleans, Floats, Samples
from pdpdoa.dsp.bands.passband import Passband

#: Bins within 15 dB of its strongest are the pilot's own.
OWN_SHARE = 0.03
#: So are this many on each side, for the taper's main lobe and for drift. As many again are its surroundings.
MARGIN_BINS = 3
#: A bin this far above the band's lower quartile holds a signal.
SIGNAL_OVER_QUARTILE = 12.0
#: The pilot shows if its strongest bin is this far above its surroundings.
CONTRAST = 4.0
#: How many samples under a Hann taper are worth one without it.
TAPER_MEMORY = 35 / 18


@dataclass(frozen=True, eq=False)
class Screened:
    """A stretch of the pilot's band, without the other transmitters that can be told from the pilot."""

    iq: Samples
    #: What the screening multiplies the noise's memory by.
    memory: float
    #: Whether a signal stands out where the pilot was.
    shows_pilot: bool
    #: Of each bin that was kept.
    power: Floats


class PilotSpectrum:
    def __init__(self, band: Passband) -> None:
        self._band = band
        self._own: Booleans | None = None

    def learn(self, screened: Screened) -> None:
        """From a stretch that was the pilot. One in which it has faded into the noise teaches nothing."""
        power = screened.power
        own = power > OWN_SHARE * power.max()
        if self._own is None or np.count_nonzero(own) <= np.count_nonzero(_widened(self._own)):
            self._own = own

    def screen(self, iq: Samples) -> Screened:
        count = iq.shape[1]
        spectra = np.fft.fft(iq * np.hanning(count + 2)[1:-1])
        power = np.abs(spectra) ** 2
        power = np.sum(power / (power.sum(axis=1, keepdims=True) + 1e-300), axis=0)
        if self._own is None:
            return Screened(iq, 1.0, True, power)
        own = np.zeros(count, bool)
        own[np.rint(np.fft.fftfreq(self._own.size)[self._own] * count).astype(int)] = True
        own = _widened(own)
        shows_pilot = bool(power[own].max() > CONTRAST * power[_widened(own) & ~own].max(initial=0))
        strangers = _widened(~own & (power > SIGNAL_OVER_QUARTILE * self._lower_quartile(power))) & ~own
        if not (shows_pilot and strangers.any()):
            return Screened(iq, 1.0, shows_pilot, power)
        kept = np.fft.ifft(spectra * ~strangers).astype(np.complex64)
        return Screened(kept, TAPER_MEMORY, True, power * ~strangers)

    def _lower_quartile(self, power: Floats) -> float:
        band = self._band
        from_centre = np.abs((np.fft.fftfreq(power.size) - band.centre_cycles + 0.5) % 1 - 0.5)
        inside = np.sort(power[from_centre <= band.bandwidth_hz / band.output_rate_hz / 2])
        return float(inside[inside.size // 4])


def _widened(bins: Booleans) -> Booleans:
    wrapped = np.concatenate([bins[-MARGIN_BINS:], bins, bins[:MARGIN_BINS]])
    return np.asarray(np.convolve(wrapped, np.ones(2 * MARGIN_BINS + 1), "valid") > 0)
