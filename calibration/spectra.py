"""What a reference's spectrum tells: where its signal lies, and each channel's delay."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pdpdoa.common.array_types import Complexes, Floats, Samples
from pdpdoa.dsp.squelch import holds_signal
from pdpdoa.dsp.window import Window

MIN_BINS, MAX_BINS = 16, 1024
#: A weak bin needs this many averages before it can be told from noise.
MIN_SEGMENTS = 32
#: Bins this far below the strongest (40 dB) may hold only its leakage.
LEAKAGE = 1e-4
#: A delay needs a signal spread over this many bins; a few tones would fit many delays.
MIN_OCCUPIED_BINS = 10
#: And it must come out at least this well.
WORST_DELAY_SAMPLES = 0.05


@dataclass(frozen=True, eq=False)
class Spectrum:
    #: The signal's mean frequency, in turns a sample.
    centre_cycles: float
    #: How late each channel is against their mean, or None if the signal is too narrow to tell.
    delay_samples: Floats | None = None
    delay_variance: float = 0.0


def analyse(iq: Samples) -> Spectrum:
    if iq.shape[1] < 2 * MIN_BINS:
        return Spectrum(0.0)
    spectra = _short_spectra(iq)
    _, segments, bins = spectra.shape
    windows = [Window.of(spectra[:, :, index]) for index in range(bins)]
    covariances = np.array([window.covariance for window in windows])

    values, vectors = np.linalg.eigh(covariances)
    noise = np.maximum(values[:, :-1].mean(axis=1), 1e-7 * values[:, -1]) + 1e-30
    signal = values[:, -1] - noise
    heard = np.array([holds_signal(window, segments, 1e-5) for window in windows]) & (signal > LEAKAGE * signal.max())
    if not heard.any():
        return Spectrum(0.0)
    turns, signal, noise = np.fft.fftfreq(bins)[heard], signal[heard], noise[heard]
    centre = float(turns @ signal / signal.sum())
    if signal.sum() ** 2 / (signal @ signal) < MIN_OCCUPIED_BINS:
        return Spectrum(centre)

    # Near half the sample rate a bin mixes the two ends of the spectrum, whose phases differ.
    weights = 2 * segments * signal**2 / (len(iq) * (signal + noise) * noise) * (np.abs(turns) < 0.46)
    if not weights.any():
        return Spectrum(centre)
    weights = np.minimum(weights, 10 * np.median(weights[weights > 0]))  # So that no one spur decides.
    spread = turns - turns @ weights / weights.sum()
    information = (2 * np.pi) ** 2 * float(weights @ spread**2)
    if information < WORST_DELAY_SAMPLES**-2:
        return Spectrum(centre)
    wave = vectors[heard, :, -1]
    cross = np.exp(1j * np.angle(wave * wave[:, :1].conj()))
    delays = np.array([_delay(channel, spread, weights, bins) for channel in cross.T])
    return Spectrum(centre, delays - delays.mean(), 1 / information)


def _short_spectra(iq: Samples) -> Samples:
    """[channels, segments, bins], of channels scaled to one power."""
    bins = int(np.clip(2 ** np.floor(np.log2(iq.shape[1] / MIN_SEGMENTS)), MIN_BINS, MAX_BINS))
    # A short reference cannot spare the samples that the taper hides. Half a segment on, they are nearly independent.
    hop = bins if iq.shape[1] >= MIN_SEGMENTS * bins else bins // 2
    scale = np.sqrt(Window.of(iq).covariance.diagonal().real)[:, None] + 1e-38
    segments = sliding_window_view((iq / scale).astype(np.complex64), bins, axis=1)[:, ::hop]
    return np.asarray(np.fft.fft(segments * np.kaiser(bins + 1, 9)[:-1].astype(np.float32)), np.complex64)


def _delay(cross: Complexes, turns: Floats, weights: Floats, bins: int) -> float:
    """The slope of a phase across frequency: first among all whole and quarter samples, then exactly."""
    trials = np.arange(-bins, bins + 1) / 4
    delay = float(trials[np.abs(np.exp(2j * np.pi * np.outer(trials, turns)) @ (weights * cross)).argmax()])
    for _ in range(3):
        level = cross * np.exp(2j * np.pi * delay * turns)
        left_rad = np.angle(level * np.conj(weights @ level))
        delay -= float(weights @ (left_rad * turns) / (2 * np.pi * weights @ turns**2))
    return delay
