"""Estimates a reference's centre frequency and each channel's delay from its cross-spectral matrices.

Welch's method gives a matrix for each bin, whose principal eigenvector holds the channels' phases there. A delay is
the slope of that phase against frequency. The peak of a generalised cross-correlation finds it roughly, and weighted
least squares refines it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pdpdoa.common.array_types import Complexes, Floats, Samples
from pdpdoa.dsp.squelch import holds_signal
from pdpdoa.dsp.window import Window

#: The shortest FFT. A reference of under twice this many samples is not analysed.
MIN_BINS = 16
#: The longest FFT. Delays are sought up to a quarter of the FFT's length.
MAX_BINS = 1024
#: A weak bin needs this many averages before it can be told from noise.
MIN_SEGMENTS = 32
#: The shape of each segment's Kaiser taper.
KAISER_BETA = 9
#: The chance that a bin of noise alone counts as occupied.
BIN_FALSE_ALARM = 1e-5
#: Single precision cannot show noise more than 70 dB below the signal.
MIN_NOISE_RATIO = 1e-7
#: Bins this far below the strongest (40 dB) may hold only its leakage.
LEAKAGE_POWER_RATIO = 1e-4
#: A delay needs a signal spread over this many bins; a few tones would fit many delays.
MIN_OCCUPIED_BINS = 10
#: Nearer to half the sample rate than this, a bin mixes the two ends of the spectrum, whose phases differ.
MAX_FREQUENCY_CYCLES = 0.46
#: No bin weighs more than this many times the median, so that no one spur decides.
MAX_WEIGHT_RATIO = 10
#: Delays with a larger standard deviation are not reported.
MAX_DELAY_SIGMA_SAMPLES = 0.05
#: The cross-correlation is evaluated at this many lags in each sample.
LAGS_PER_SAMPLE = 4
#: The least-squares fit is repeated this many times, each from the last one's delay.
REFINEMENTS = 3


@dataclass(frozen=True, eq=False)
class Spectrum:
    #: The signal's mean frequency, in cycles a sample.
    centre_cycles: float
    #: How late each channel is against their mean, or None if the signal is too narrow to tell.
    delay_samples: Floats | None = None
    delay_variance: float = 0.0


@dataclass(frozen=True, eq=False)
class _OccupiedBins:
    """The bins that hold a signal."""

    frequency_cycles: Floats
    #: The signal's power in all channels together, and the noise's in one.
    signal: Floats
    noise: Floats
    #: The principal eigenvectors, [bins, channels].
    signatures: Complexes


def analyse(iq: Samples) -> Spectrum:
    if iq.shape[1] < 2 * MIN_BINS:
        return Spectrum(0.0)
    spectra = _short_time_spectra(iq)
    _, segments, fft_size = spectra.shape
    bins = _occupied_bins(spectra)
    if not bins.signal.size:
        return Spectrum(0.0)
    centre_cycles = float(bins.frequency_cycles @ bins.signal / bins.signal.sum())
    effective_bins = bins.signal.sum() ** 2 / (bins.signal @ bins.signal)
    if effective_bins < MIN_OCCUPIED_BINS:
        return Spectrum(centre_cycles)

    weights = _phase_weights(bins, segments)
    if not weights.any():
        return Spectrum(centre_cycles)
    offsets_cycles = bins.frequency_cycles - bins.frequency_cycles @ weights / weights.sum()
    fisher_information = (2 * np.pi) ** 2 * float(weights @ offsets_cycles**2)
    if fisher_information < MAX_DELAY_SIGMA_SAMPLES**-2:
        return Spectrum(centre_cycles)
    against_first = np.exp(1j * np.angle(bins.signatures * bins.signatures[:, :1].conj()))
    delays = np.array([_fit_delay(phasors, offsets_cycles, weights, fft_size) for phasors in against_first.T])
    return Spectrum(centre_cycles, delays - delays.mean(), 1 / fisher_information)


def _short_time_spectra(iq: Samples) -> Samples:
    """The STFT of the channels, each scaled to unit power, [channels, segments, bins]."""
    fft_size = int(np.clip(2 ** np.floor(np.log2(iq.shape[1] / MIN_SEGMENTS)), MIN_BINS, MAX_BINS))
    # A short reference cannot spare the samples that the taper hides. Half a segment on, they are nearly independent.
    hop = fft_size if iq.shape[1] >= MIN_SEGMENTS * fft_size else fft_size // 2
    rms = np.sqrt(Window.of(iq).covariance.diagonal().real)[:, None] + 1e-38
    segments = sliding_window_view((iq / rms).astype(np.complex64), fft_size, axis=1)[:, ::hop]
    taper = np.kaiser(fft_size + 1, KAISER_BETA)[:-1].astype(np.float32)
    return np.asarray(np.fft.fft(segments * taper), np.complex64)


def _occupied_bins(spectra: Samples) -> _OccupiedBins:
    _, segments, fft_size = spectra.shape
    windows = [Window.of(spectra[:, :, index]) for index in range(fft_size)]
    eigenvalues, eigenvectors = np.linalg.eigh(np.array([window.covariance for window in windows]))
    noise = np.maximum(eigenvalues[:, :-1].mean(axis=1), MIN_NOISE_RATIO * eigenvalues[:, -1]) + 1e-30
    signal = eigenvalues[:, -1] - noise
    detected = np.array([holds_signal(window, segments, BIN_FALSE_ALARM) for window in windows])
    occupied = detected & (signal > LEAKAGE_POWER_RATIO * signal.max())
    return _OccupiedBins(
        frequency_cycles=np.fft.fftfreq(fft_size)[occupied],
        signal=signal[occupied],
        noise=noise[occupied],
        signatures=eigenvectors[occupied, :, -1],
    )


def _phase_weights(bins: _OccupiedBins, segments: int) -> Floats:
    """The inverse of the variance of a channel's phase in each bin, or 0 for a bin that must not count."""
    channels = bins.signatures.shape[1]
    weights = 2 * segments * bins.signal**2 / (channels * (bins.signal + bins.noise) * bins.noise)
    weights[np.abs(bins.frequency_cycles) >= MAX_FREQUENCY_CYCLES] = 0
    if weights.any():
        weights = np.minimum(weights, MAX_WEIGHT_RATIO * np.median(weights[weights > 0]))
    return weights


def _fit_delay(phasors: Complexes, offsets_cycles: Floats, weights: Floats, fft_size: int) -> float:
    """The delay in samples that gives these phases, at frequencies whose weighted mean is 0."""
    lags = np.arange(-fft_size, fft_size + 1) / LAGS_PER_SAMPLE
    correlation = np.abs(np.exp(2j * np.pi * np.outer(lags, offsets_cycles)) @ (weights * phasors))
    delay = float(lags[correlation.argmax()])
    for _ in range(REFINEMENTS):
        aligned = phasors * np.exp(2j * np.pi * delay * offsets_cycles)
        residuals_rad = np.angle(aligned * np.conj(weights @ aligned))
        delay -= float(weights @ (residuals_rad * offsets_cycles) / (2 * np.pi * weights @ offsets_cycles**2))
    return delay
