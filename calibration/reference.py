"""Measures one reference, and refuses it if it cannot be trusted."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats, Samples
from pdpdoa.common.errors import InputError, blaming
from pdpdoa.drivers.source import Tuning
from pdpdoa.dsp import DEFAULT_FALSE_ALARM
from pdpdoa.dsp.bands.channelizer import fitted_to, select_band
from pdpdoa.dsp.bands.passband import Passband
from pdpdoa.dsp.eigenstructure import POOR_SECOND_POWER_RATIO, Eigenstructure
from pdpdoa.dsp.signatures import phase_change
from pdpdoa.dsp.squelch import holds_signal
from pdpdoa.dsp.window import Window
from pdpdoa.estimation.arrays.layout import SPEED_OF_LIGHT_M_S, Positions, as_xyz, unit_vectors

from . import LIVE
from .spectra import analyse

MIN_SAMPLES = 64
#: Below this SNR, whatever else the channels share, such as a spur or crosstalk, would rival the reference.
WEAKEST_SNR_DB = -6.0
WORST_PHASE_DEG = 5.0
#: Parts of a reference whose phases differ by more than this, beyond noise, do not show one state.
WORST_DRIFT_DEG = 10.0
PARTS = 4
#: Fewer samples cannot spare those that the filter takes which aligns the channels.
ALIGNED_SAMPLES = 512
#: The share of the spectrum that is kept then, since a delay has no meaning where its two ends meet.
ALIGNED_WIDTH = 0.8
#: The spectrum of fewer samples is too coarse to give a frequency as well as their wavefront does.
FINE_SPECTRUM_SAMPLES = 8192


@dataclass(frozen=True, eq=False)
class Reference:
    label: str
    #: None for one signal split to every channel.
    angle_deg: float | None
    tuning: Tuning
    #: Each channel's complex amplitude, at `frequency_hz`.
    response: Complexes
    frequency_hz: float
    phase_variance: float
    snr_db: float
    #: The channels' own delays, without the wave's travel across the array.
    delay_samples: Floats | None
    delay_variance: float

    @property
    def name(self) -> str:
        return _name(self.label, self.angle_deg)

    @property
    def toward(self) -> Floats:
        return _toward(self.angle_deg)

    def in_phase(self) -> "Reference":
        """As if every channel had heard the same."""
        return replace(self, response=np.ones_like(self.response))


def _name(label: str, angle_deg: float | None) -> str:
    """As on the command line."""
    return f"{label}@{'injected' if angle_deg is None else f'{angle_deg:g}'}"


def _toward(angle_deg: float | None) -> Floats:
    """The unit vector toward a reference, which is on the horizon. An injected one has the same phase everywhere."""
    return np.zeros(3) if angle_deg is None else unit_vectors(angle_deg)


def measure(
    label: str,
    angle_deg: float | None,
    iq: Samples,
    tuning: Tuning,
    positions_m: Positions,
    band_hz: tuple[float, float] | None = None,
) -> Reference:
    """`band_hz`, a centre and a width, confines the reference to one band."""
    rate_hz = tuning.sample_rate_hz
    spectrum = None if band_hz else analyse(iq)
    lags = spectrum.delay_samples if spectrum else None
    aligned = lags if lags is not None and iq.shape[1] >= ALIGNED_SAMPLES else np.zeros(len(iq))
    if band_hz:
        selector = Passband(rate_hz, band_hz[0] - tuning.frequency_hz, band_hz[1])
        selector = fitted_to(selector, aligned, iq.shape[1], MIN_SAMPLES)
    else:
        selector = Passband(rate_hz, 0.0, rate_hz * (ALIGNED_WIDTH if aligned is lags else 1))
    with blaming(_name(label, angle_deg) if label == LIVE else label):
        wave = _trusted_wavefront(select_band(iq, selector, aligned), selector.correlation_length)

    offset_hz = spectrum.centre_cycles * rate_hz if spectrum else selector.offset_hz
    is_rough = band_hz or (lags is None and iq.shape[1] < FINE_SPECTRUM_SAMPLES)
    if is_rough and (turns := wave.centre_cycles) is not None:
        offset_hz = selector.offset_hz + selector.from_centre_hz(turns)
    response, delays = wave.levels * np.exp(1j * np.angle(wave.vector)), None
    if lags is not None:
        # Aligned, the channels show the phases of the centre; this carries them back to the signal.
        response = response * np.exp(-2j * np.pi * offset_hz / rate_hz * aligned)
        along_m = as_xyz(positions_m) @ _toward(angle_deg)
        delays = lags + (along_m - along_m.mean()) / SPEED_OF_LIGHT_M_S * rate_hz
    return Reference(
        label=label,
        angle_deg=angle_deg,
        tuning=tuning,
        response=response,
        frequency_hz=tuning.frequency_hz + offset_hz,
        phase_variance=float(wave.channel_phase_variance.mean()),
        snr_db=wave.snr_db,
        delay_samples=delays,
        delay_variance=spectrum.delay_variance if spectrum else 0.0,
    )


def _trusted_wavefront(iq: Samples, correlation_length: float) -> Eigenstructure:
    if iq.shape[1] < MIN_SAMPLES:
        raise InputError(f"the reference is too short: it gives {iq.shape[1]} samples, and {MIN_SAMPLES} are needed")
    window = Window.of(iq)
    wave = Eigenstructure.of(window, correlation_length)
    advice = "make it stronger, or pass --band if it is narrow"
    if wave is None or not holds_signal(window, wave.looks, DEFAULT_FALSE_ALARM):
        raise InputError(f"the reference is too weak: the channels share no signal; {advice}")
    if not wave.live.all():
        dead = ", ".join(map(str, np.flatnonzero(~wave.live)))
        raise InputError(
            f"the reference is too weak on element {dead} (counting from 0), which is dead; check its cable"
        )
    if wave.snr_db < WEAKEST_SNR_DB:
        raise InputError(f"the reference is too weak: {wave.snr_db:.1f} dB SNR, under {WEAKEST_SNR_DB:g} dB; {advice}")
    if (error_deg := math.degrees(math.sqrt(wave.noise_phase_variance))) > WORST_PHASE_DEG:
        raise InputError(f"the reference is too weak for its length: it gives the phases only to {error_deg:.0f}°")
    if wave.second_power_ratio > POOR_SECOND_POWER_RATIO:
        raise InputError(
            "the reference is inconsistent: it holds a second signal, or its phases change while it lasts "
            f"(a second wavefront is only {-10 * math.log10(wave.second_power_ratio):.0f} dB down)"
        )
    _check_steady(iq, wave, correlation_length)
    return wave


def _check_steady(iq: Samples, whole: Eigenstructure, correlation_length: float) -> None:
    for samples in np.array_split(iq, PARTS, axis=1):
        part = Eigenstructure.of(Window.of(samples), correlation_length)
        if part and part.live.all() and part.snr_db > WEAKEST_SNR_DB:
            drift_deg = np.degrees(np.abs(phase_change(part.vector, whole.vector)))
            if (drift_deg > WORST_DRIFT_DEG + 4 * np.degrees(np.sqrt(part.channel_phase_variance))).any():
                raise InputError(
                    f"the reference is inconsistent: its phases move by {drift_deg.max():.0f}° while it lasts; keep "
                    "the source still, and check that all channels share one clock"
                )
