"""Streams that hold many signals, and how well a scan's bearings match them."""

from dataclasses import dataclass, field

import numpy as np
import scipy.fft

from .signals import FREQUENCY_HZ, PLANES, RATE_HZ, apart_deg, noise, steering, tone

CIRCLE_M = PLANES["5 at 0.35"]
WINDOW_S = 0.05
#: A carrier's SNR is against the noise in this much.
CARRIER_HZ = 2500


@dataclass
class Sent:
    """One transmission. Its SNR is per element, in its own bandwidth."""

    kind: str
    offset_hz: float
    bandwidth_hz: float
    angle_deg: float
    snr_db: float
    start_s: float = 0.0
    stop_s: float = np.inf
    #: Each with an angle, a gain in decibels and a delay in seconds.
    echoes: list = field(default_factory=list)


def limited_noise(rng, count, low, high):
    """Of unit power, from `low` to `high` turns a sample."""
    turns = np.fft.fftfreq(count)
    made = scipy.fft.ifft(noise(rng, count) * ((turns >= low) & (turns <= high)))
    return made / np.sqrt(np.mean(np.abs(made) ** 2))


def waveform(rng, kind, count, width, rate_hz=RATE_HZ):
    """Of unit power, around 0 Hz. `width` is in turns a sample."""
    audio = min(3000 / rate_hz if width * rate_hz < 50e3 else 15e3 / rate_hz, width / 4)
    if kind == "carrier":
        return np.full(count, np.exp(2j * np.pi * rng.random()))
    if kind == "noise":
        return limited_noise(rng, count, -width / 2, width / 2)
    if kind in ("fm", "am"):
        speech = np.clip(limited_noise(rng, count, audio / 10, audio).real * 2**0.5 / 3, -1, 1)
        return np.exp(2j * np.pi * np.cumsum(speech * (width / 2 - audio))) if kind == "fm" else 1 + 0.9 * speech
    if kind == "tone fm":
        return np.exp(1j * (width / 2 - audio) / (audio / 3) * np.sin(2 * np.pi * audio / 3 * np.arange(count)))
    symbols = rng.integers(0, 4, count)[(np.arange(count) * width / {"psk": 2, "fsk": 4}[kind]).astype(int)]
    return 1j**symbols if kind == "psk" else np.exp(2j * np.pi * np.cumsum((symbols % 2 - 0.5) * width / 2))


def stream(rng, sent, seconds, positions_m=CIRCLE_M, frequency_hz=FREQUENCY_HZ, rate_hz=RATE_HZ, floor=True):
    """In noise at -60 dBFS. Each transmission is keyed hard, as badly as a real one could be."""
    count = round(seconds * rate_hz)
    iq = noise(rng, len(positions_m), count).astype(np.complex64) * floor
    for own in sent:
        start, stop = (round(min(max(time_s, 0), seconds) * rate_hz) for time_s in (own.start_s, own.stop_s))
        level = 10 ** (own.snr_db / 20) * np.sqrt((own.bandwidth_hz or CARRIER_HZ) / rate_hz)
        made = waveform(rng, own.kind, stop - start, own.bandwidth_hz / rate_hz, rate_hz)
        made = (made * tone(stop - start, own.offset_hz / rate_hz) * level).astype(np.complex64)
        for angle_deg, gain_db, delay_s in [(own.angle_deg, 0, 0), *own.echoes]:
            response = steering(positions_m, angle_deg, frequency_hz + own.offset_hz) * 10 ** (gain_db / 20)
            iq[:, start:stop] += response.astype(np.complex64) * np.roll(made, round(delay_s * rate_hz))
    return 1e-3 * iq


KINDS = [("carrier", 0), ("fm", 12.5e3), ("noise", 200e3), ("fm", 25e3), ("carrier", 0), ("psk", 20e3), ("am", 12e3)]
KINDS += [("noise", 50e3), ("fm", 180e3), ("fsk", 16e3), ("noise", 8e3), ("tone fm", 16e3)]


def mixed(rng, count=12, span_hz=(-1.1e6, 1.1e6)):
    """Steady signals of many kinds at 5 to 35 dB, from anywhere, with at least 10 kHz between them."""
    kinds = [KINDS[index % len(KINDS)] for index in rng.permutation(count)]
    widths_hz = np.array([width_hz for _, width_hz in kinds]) + 10e3
    while True:
        gaps_hz = rng.dirichlet(np.ones(count + 1))[:-1] * (np.ptp(span_hz) - widths_hz.sum())
        offsets_hz = span_hz[0] + np.cumsum(gaps_hz + widths_hz) - widths_hz / 2
        if np.abs(offsets_hz).min() > 5e3:
            break
    snrs_db = rng.permutation(np.linspace(5, 35, count))
    return [
        Sent(kind, offset_hz, width_hz, rng.uniform(-180, 180), snr_db)
        for (kind, width_hz), offset_hz, snr_db in zip(kinds, offsets_hz, snrs_db, strict=True)
    ]


def hops(rng, seconds, channels_hz, snr_db, first_s=0.0, angle_deg=70.0):
    """A 20 kHz signal that dwells 10 ms, and does not return to a channel within a window."""
    sent = []
    for start_s in np.arange(first_s, seconds - 0.009, 0.01):
        offset_hz = rng.choice(np.setdiff1d(channels_hz, [own.offset_hz for own in sent[-6:]]))
        sent.append(Sent("noise", offset_hz, 20e3, angle_deg, snr_db, start_s, start_s + 0.01))
    return sent


def is_of(bearing, own, within_deg=3):
    return (
        abs(bearing["offset_hz"] - own.offset_hz) < max(own.bandwidth_hz / 4, 1500)
        and abs(apart_deg(bearing["angle_deg"], own.angle_deg)) < within_deg
        and min(bearing["stop_s"], own.stop_s) > max(bearing["start_s"], own.start_s)
    )


def score(bearings, sent, seconds, within_deg=3):
    """For each transmission, the share of windows in which it was found, or for a short one, whether it was at all.

    Also returns the bearings that are spurious, or a second one for a transmission and window.
    """
    windows, extra = [set() for _ in sent], []
    for bearing in bearings:
        window = int((bearing["start_s"] + bearing["stop_s"]) / 2 / WINDOW_S)
        found = [seen for own, seen in zip(sent, windows, strict=True) if is_of(bearing, own, within_deg)]
        if found := [seen for seen in found if window not in seen]:
            found[0].add(window)
        else:
            extra.append(bearing)
    wanted = [round(seconds / WINDOW_S) if np.isinf(own.stop_s) else 1 for own in sent]
    return np.minimum([len(seen) / count for seen, count in zip(windows, wanted, strict=True)], 1), extra
