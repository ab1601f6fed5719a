"""Removes other transmitters from the pilot's band, by frequency-domain excision.

It learns which bins of a Hann-windowed FFT the pilot occupies, and zeroes any others that stand above the noise.
"""

from dataclasses import dataclass

import numpy as np

from pdpdoa.common.array_types import Booleans, Floats, Samples
from pdpdoa.dsp.bands.passband import Passband

#: Bins within 15 dB of the strongest are the pilot's.
PILOT_BIN_POWER_RATIO = 0.03
#: So are this many on each side, for the taper's main lobe and for drift. As many again are its surroundings.
MARGIN_BINS = 3
#: A bin with this many times the power of the band's lower quartile holds a signal.
SIGNAL_OVER_QUARTILE = 12.0
#: The pilot shows if its strongest bin has this many times the power of any in its surroundings.
PILOT_OVER_SURROUNDINGS = 4.0
#: How many samples under a Hann taper w are worth one without it: mean(w⁴) / mean(w²)².
HANN_CORRELATION_FACTOR = 35 / 18


@dataclass(frozen=True, eq=False)
class FilteredPilot:
    """A segment of the pilot's band, without the other transmitters that can be told from the pilot."""

    iq: Samples
    #: What the filtering multiplies the noise's correlation length by.
    correlation_factor: float
    #: Whether a signal stands out where the pilot was.
    shows_pilot: bool
    #: The power of each bin, which is 0 in those that were removed.
    power: Floats


class PilotSpectrum:
    def __init__(self, band: Passband) -> None:
        self._band = band
        self._pilot_bins: Booleans | None = None

    def learn(self, filtered: FilteredPilot) -> None:
        """Take the pilot's bins from a segment that is known to hold it."""
        bins = filtered.power > PILOT_BIN_POWER_RATIO * filtered.power.max()
        # Many more bins than before mean that the pilot has faded into the noise.
        if self._pilot_bins is None or np.count_nonzero(bins) <= np.count_nonzero(_dilated(self._pilot_bins)):
            self._pilot_bins = bins

    def filter(self, iq: Samples) -> FilteredPilot:
        samples = iq.shape[1]
        spectra = np.fft.fft(iq * np.hanning(samples + 2)[1:-1])
        # Each channel is scaled to unit power, so that all count alike.
        channel_power = np.abs(spectra) ** 2
        power = np.sum(channel_power / (channel_power.sum(axis=1, keepdims=True) + 1e-300), axis=0)
        if self._pilot_bins is None:
            return FilteredPilot(iq, correlation_factor=1.0, shows_pilot=True, power=power)

        is_pilot = _dilated(_resized(self._pilot_bins, samples))
        is_surrounding = _dilated(is_pilot) & ~is_pilot
        shows_pilot = bool(power[is_pilot].max() > PILOT_OVER_SURROUNDINGS * power[is_surrounding].max(initial=0))
        is_signal = power > SIGNAL_OVER_QUARTILE * self._lower_quartile(power)
        is_interferer = _dilated(is_signal & ~is_pilot) & ~is_pilot
        if not (shows_pilot and is_interferer.any()):
            return FilteredPilot(iq, correlation_factor=1.0, shows_pilot=shows_pilot, power=power)
        excised = np.fft.ifft(np.where(is_interferer, 0, spectra)).astype(np.complex64)
        return FilteredPilot(
            excised, HANN_CORRELATION_FACTOR, shows_pilot=True, power=np.where(is_interferer, 0, power)
        )

    def _lower_quartile(self, power: Floats) -> float:
        """A robust measure of the noise floor within the passband."""
        band = self._band
        from_centre_cycles = np.abs((np.fft.fftfreq(power.size) - band.centre_cycles + 0.5) % 1 - 0.5)
        in_band = np.sort(power[from_centre_cycles <= band.bandwidth_hz / band.output_rate_hz / 2])
        return float(in_band[in_band.size // 4])


def _resized(bins: Booleans, size: int) -> Booleans:
    """The bins at the same frequencies in an FFT of another size."""
    resized = np.zeros(size, bool)
    resized[np.rint(np.fft.fftfreq(bins.size)[bins] * size).astype(int)] = True
    return resized


def _dilated(bins: Booleans) -> Booleans:
    """The bins with `MARGIN_BINS` more on each side, wrapping at the ends."""
    wrapped = np.concatenate([bins[-MARGIN_BINS:], bins, bins[:MARGIN_BINS]])
    return np.asarray(np.convolve(wrapped, np.ones(2 * MARGIN_BINS + 1), "valid") > 0)
