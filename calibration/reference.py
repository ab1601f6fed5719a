"""Measures one reference: a signal from a known angle, or one injected into every channel.

The channels are aligned in time, and the principal eigenvector of their covariance gives the reference's spatial
signature. A reference is refused if it is weak, holds a second signal, or changes its phases while it lasts.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats, Samples
from pdpdoa.common.errors import InputError, prefix_errors
from pdpdoa.drivers.source import Tuning
from pdpdoa.dsp import DEFAULT_FALSE_ALARM
from pdpdoa.dsp.bands.channelizer import select_band, shorten_filter_to_fit
from pdpdoa.dsp.bands.passband import Passband
from pdpdoa.dsp.eigenstructure import POOR_SECOND_POWER_RATIO, Eigenstructure
from pdpdoa.dsp.signatures import phase_change
from pdpdoa.dsp.squelch import holds_signal
from pdpdoa.dsp.window import Window
from pdpdoa.estimation.arrays.layout import SPEED_OF_LIGHT_M_S, Positions, as_xyz, unit_vectors

from . import LIVE
from .spectra import analyse

#: A reference is refused if it gives fewer samples after its filter.
MIN_SAMPLES = 64
#: Below this SNR, whatever else the channels share, such as a spur or crosstalk, would rival the reference.
MIN_SNR_DB = -6.0
#: A reference is refused if noise gives its phases a larger standard deviation.
MAX_PHASE_SIGMA_DEG = 5.0
#: To test that its phases are steady, a reference is cut into this many segments.
DRIFT_SEGMENTS = 4
#: A reference is refused if a segment's phases differ from those of the whole by more than this, beyond noise.
MAX_DRIFT_DEG = 10.0
#: That test allows this many standard deviations for noise.
DRIFT_NOISE_SIGMAS = 4
#: A shorter reference is not aligned in time, since it cannot spare the samples that the delay filter takes.
MIN_ALIGNED_SAMPLES = 512
#: The share of the spectrum that the delay filter keeps, since a delay has no meaning where the two ends meet.
ALIGNED_BANDWIDTH_SHARE = 0.8
#: With fewer samples, the lag-1 autocorrelation gives a narrow signal's frequency better than the spectrum does.
MIN_FINE_SPECTRUM_SAMPLES = 8192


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
    #: The delays of the channels alone, without the wave's travel across the array. None if the signal is too narrow.
    delay_samples: Floats | None
    delay_variance: float

    @property
    def name(self) -> str:
        return _name(self.label, self.angle_deg)

    @property
    def toward(self) -> Floats:
        return _toward(self.angle_deg)

    def in_phase(self) -> "Reference":
        """A copy with the same response in every channel."""
        return replace(self, response=np.ones_like(self.response))


def _name(label: str, angle_deg: float | None) -> str:
    """The reference as it is written on the command line."""
    return f"{label}@injected" if angle_deg is None else f"{label}@{angle_deg:g}"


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
    samples = iq.shape[1]
    spectrum = None if band_hz else analyse(iq)
    lag_samples = spectrum.delay_samples if spectrum else None
    if lag_samples is not None and samples >= MIN_ALIGNED_SAMPLES:
        removed_lag_samples = lag_samples
        bandwidth_hz = rate_hz * ALIGNED_BANDWIDTH_SHARE
    else:
        removed_lag_samples = np.zeros(len(iq))
        bandwidth_hz = rate_hz
    if band_hz:
        centre_hz, bandwidth_hz = band_hz
        passband = Passband(rate_hz, centre_hz - tuning.frequency_hz, bandwidth_hz)
        passband = shorten_filter_to_fit(passband, removed_lag_samples, samples, MIN_SAMPLES)
    else:
        passband = Passband(rate_hz, 0.0, bandwidth_hz)
    with prefix_errors(_name(label, angle_deg) if label == LIVE else label):
        eigen = _checked_eigenstructure(select_band(iq, passband, removed_lag_samples), passband.correlation_length)

    offset_hz = spectrum.centre_cycles * rate_hz if spectrum else passband.offset_hz
    has_fine_spectrum = spectrum is not None and (lag_samples is not None or samples >= MIN_FINE_SPECTRUM_SAMPLES)
    if not has_fine_spectrum and eigen.centre_cycles is not None:
        offset_hz = passband.offset_hz + passband.from_centre_hz(eigen.centre_cycles)

    response = eigen.levels * np.exp(1j * np.angle(eigen.vector))
    delay_samples = None
    if lag_samples is not None:
        # Aligned channels show their phases at the tuner's frequency. This carries them back to the signal's.
        response = response * np.exp(-2j * np.pi * offset_hz / rate_hz * removed_lag_samples)
        toward_source_m = as_xyz(positions_m) @ _toward(angle_deg)
        delay_samples = lag_samples + (toward_source_m - toward_source_m.mean()) / SPEED_OF_LIGHT_M_S * rate_hz
    return Reference(
        label=label,
        angle_deg=angle_deg,
        tuning=tuning,
        response=response,
        frequency_hz=tuning.frequency_hz + offset_hz,
        phase_variance=float(eigen.channel_phase_variance.mean()),
        snr_db=eigen.snr_db,
        delay_samples=delay_samples,
        delay_variance=spectrum.delay_variance if spectrum else 0.0,
    )


def _checked_eigenstructure(iq: Samples, correlation_length: float) -> Eigenstructure:
    if iq.shape[1] < MIN_SAMPLES:
        raise InputError(f"the reference is too short: it gives {iq.shape[1]} samples, and {MIN_SAMPLES} are needed")
    window = Window.of(iq)
    eigen = Eigenstructure.of(window, correlation_length)
    advice = "make it stronger, or pass --band if it is narrow"
    if eigen is None or not holds_signal(window, eigen.looks, DEFAULT_FALSE_ALARM):
        raise InputError(f"the reference is too weak: the channels share no signal; {advice}")
    if not eigen.live.all():
        dead = ", ".join(map(str, np.flatnonzero(~eigen.live)))
        raise InputError(
            f"the reference is too weak on element {dead} (counting from 0), which is dead; check its cable"
        )
    if eigen.snr_db < MIN_SNR_DB:
        raise InputError(f"the reference is too weak: {eigen.snr_db:.1f} dB SNR, under {MIN_SNR_DB:g} dB; {advice}")
    error_deg = math.degrees(math.sqrt(eigen.noise_phase_variance))
    if error_deg > MAX_PHASE_SIGMA_DEG:
        raise InputError(f"the reference is too weak for its length: it gives the phases only to {error_deg:.0f}°")
    if eigen.second_power_ratio > POOR_SECOND_POWER_RATIO:
        raise InputError(
            "the reference is inconsistent: it holds a second signal, or its phases change while it lasts "
            f"(a second wavefront is only {-10 * math.log10(eigen.second_power_ratio):.0f} dB down)"
        )
    _check_steady(iq, eigen, correlation_length)
    return eigen


def _check_steady(iq: Samples, whole: Eigenstructure, correlation_length: float) -> None:
    for segment in np.array_split(iq, DRIFT_SEGMENTS, axis=1):
        eigen = Eigenstructure.of(Window.of(segment), correlation_length)
        if eigen and eigen.live.all() and eigen.snr_db > MIN_SNR_DB:
            drift_deg = np.degrees(np.abs(phase_change(eigen.vector, whole.vector)))
            noise_deg = DRIFT_NOISE_SIGMAS * np.degrees(np.sqrt(eigen.channel_phase_variance))
            if (drift_deg > MAX_DRIFT_DEG + noise_deg).any():
                raise InputError(
                    f"the reference is inconsistent: its phases move by {drift_deg.max():.0f}° while it lasts; keep "
                    "the source still, and check that all channels share one clock"
                )
