"""A band's squelch: applies the Hadamard-ratio GLRT to a window, both with and without the impulses in it."""

from dataclasses import dataclass

from pdpdoa.dsp import DEFAULT_FALSE_ALARM
from pdpdoa.dsp.eigenstructure import Eigenstructure
from pdpdoa.dsp.impulses import NoiseBlanker
from pdpdoa.dsp.signatures import signature_distance
from pdpdoa.dsp.squelch import holds_signal
from pdpdoa.dsp.window import Window

#: Two signatures are one signal's if their distance is under this many times its mean by noise alone.
SAME_SIGNATURE_NOISE_RATIO = 4.0
#: A signal is the residue of DC if the window's mean has most of its power.
MAX_DC_SHARE = 0.5


@dataclass(frozen=True)
class Squelch:
    correlation_length: float
    #: In a window of at least so many samples, a signal that is mostly DC does not count. Infinite to let it count.
    dc_samples: float
    min_snr_db: float

    def detect(self, blanker: NoiseBlanker, false_alarm: float | None) -> Eigenstructure | None:
        """The eigenstructure of a steady signal, or else that of the pulses, or None if the window holds neither.

        Without `false_alarm`, the window is already known to hold a signal.
        """
        whole_window, blanked_window = blanker.windows()
        whole = self._test(whole_window, false_alarm)
        steady = self._test(blanked_window, false_alarm or DEFAULT_FALSE_ALARM) if blanked_window else None
        if steady is None or whole is None:
            return steady or whole
        # The flanks of pulses are no steady signal, and the peaks of a signal are no impulses.
        if steady.snr_db < self.min_snr_db or _impulses_are_the_signal(whole, steady):
            return whole
        return steady

    def _test(self, window: Window, false_alarm: float | None) -> Eigenstructure | None:
        looks = window.samples / self.correlation_length
        if false_alarm and not holds_signal(window, looks, false_alarm):
            return None
        eigen = Eigenstructure.of(window, self.correlation_length)
        if eigen is None:
            return None
        # The estimate of DC lags for a while after DC steps, or after a strong carrier beside it stops.
        if window.samples >= self.dc_samples and eigen.dc_share > MAX_DC_SHARE:
            return None
        # Noise that is more coloured than the band's filter alone would make it has fewer looks, so it is tested again.
        if false_alarm and eigen.looks < looks and not holds_signal(window, eigen.looks, false_alarm):
            return None
        return eigen


def _impulses_are_the_signal(whole: Eigenstructure, steady: Eigenstructure) -> bool:
    """Whether what was blanked has the steady signal's signature, and so only adds to its SNR."""
    adds_a_source = whole.second_power_ratio > 0 and steady.second_power_ratio == 0
    if whole.channels != steady.channels or adds_a_source:
        return False
    distance_by_noise = 2 * steady.noise_phase_variance  # As much in level as in phase.
    is_same = signature_distance(whole.vector, steady.vector) < SAME_SIGNATURE_NOISE_RATIO * distance_by_noise
    return is_same and whole.snr_db > steady.snr_db
