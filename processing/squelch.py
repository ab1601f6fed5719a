"""Decides whether a window of a band holds a signal, and which of its samples are the signal's."""

from dataclasses import dataclass

import numpy as np

from pdpdoa.dsp import DEFAULT_FALSE_ALARM
from pdpdoa.dsp.eigenstructure import Eigenstructure
from pdpdoa.dsp.impulses import NoiseBlanker
from pdpdoa.dsp.squelch import holds_signal
from pdpdoa.dsp.window import Window

#: Two wavefronts are one if they differ by under this many times what noise would make them.
SAME_WAVEFRONT = 4.0


@dataclass(frozen=True)
class Squelch:
    correlation_length: float
    #: In a window of at least so many samples, a signal that is mostly DC does not count. Infinite to let it.
    dc_samples: float
    min_snr_db: float

    def listen(self, sifted: NoiseBlanker, false_alarm: float | None) -> Eigenstructure | None:
        """The wavefront of a steady signal, or else that of the pulses. Without `false_alarm` there surely is one."""
        whole, steady = sifted.windows()
        wave = self._hear(whole, false_alarm)
        beneath = self._hear(steady, false_alarm or DEFAULT_FALSE_ALARM) if steady else None
        # The flanks of pulses are no steady signal, and the peaks of a signal are no impulses.
        if beneath is None or (wave and (beneath.snr_db < self.min_snr_db or _is_same(wave, beneath))):
            return wave
        return beneath

    def _hear(self, window: Window, false_alarm: float | None) -> Eigenstructure | None:
        looks = window.samples / self.correlation_length
        if false_alarm and not holds_signal(window, looks, false_alarm):
            return None
        wave = Eigenstructure.of(window, self.correlation_length)
        # The estimate of DC lags for a while after DC steps, or after a strong carrier beside it stops.
        if wave is None or (window.samples >= self.dc_samples and wave.dc_share > 0.5):
            return None
        # Noise may be more coloured than the band's filter alone would make it.
        return wave if not false_alarm or wave.looks >= looks or holds_signal(window, wave.looks, false_alarm) else None


def _is_same(whole: Eigenstructure, steady: Eigenstructure) -> bool:
    if whole.channels != steady.channels or bool(whole.second_power_ratio) > bool(steady.second_power_ratio):
        return False
    apart = 1 - abs(np.vdot(whole.vector, steady.vector)) ** 2
    return bool(apart < SAME_WAVEFRONT * 2 * steady.noise_phase_variance and whole.snr_db > steady.snr_db)
