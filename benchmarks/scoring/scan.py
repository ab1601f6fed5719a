"""The scan, on a circle of five at 2.4 MS/s.

A signal is found if its frequency is right to a quarter of its width, or 1.5 kHz, and its bearing to 3°. A second
bearing for one signal and window is a false one.
"""

import functools
from collections.abc import Callable
from typing import Any

import harness

import numpy as np
import scipy.fft

from .product import RATE_HZ, Product
from .tally import Scene, Tally, angle_error_deg

crowds = harness.test_support("crowds")
signals = harness.test_support("signals")
spectra = harness.test_support("spectra")

#: The length of each simulated stream.
SECONDS = 0.5
WINDOWS = round(SECONDS / spectra.WINDOW_S)
#: The channels that a hopping signal chooses from.
HOP_CHANNELS_HZ = np.arange(-1012e3, 1e6, 25e3)
#: The setting for the scenes of noise. It is high, so that a short run has false alarms to count.
FALSE_ALARM = 0.25
#: The default at 2.4 MS/s, which the narrower streams keep.
RESOLUTION_HZ = 2344


def _score(tally: Tally, product: Product, iq: Any, sought: list[Any], others: list[Any]) -> None:
    """The `others` are on the air too. Their bearings are neither found nor false."""
    bearings = product.bearings(iq, spectra.CIRCLE_M, scan={})
    sent = sought + others
    shares, false_bearings = spectra.score(bearings, sent, SECONDS)
    tally.windows += WINDOWS
    tally.false_sources += len(false_bearings)
    for signal, share in zip(sought, shares, strict=False):
        opportunities = WINDOWS if np.isinf(signal.stop_s) else 1
        tally.true_sources += opportunities
        tally.found_sources += round(share * opportunities)
        for bearing in bearings:
            if spectra.is_of(bearing, signal):
                tally.add_error(angle_error_deg(bearing["angle_deg"], signal.angle_deg), bearing["sigma_deg"])
    for bearing in bearings:
        tally.count_misleading(bearing, [signal.angle_deg for signal in sent])


def steady(streams: int, phase_error_deg: float, rng: np.random.Generator, product: Product) -> Tally:
    tally = Tally()
    for _ in range(streams):
        sent = spectra.mixed(rng)
        gains = crowds.channel_errors(rng, len(spectra.CIRCLE_M), phase_error_deg, phase_error_deg / 10)
        _score(tally, product, spectra.stream(rng, sent, SECONDS) * gains[:, None], sent, [])
    return tally


def hopping(
    snr_db: float, crowd: Callable[[np.random.Generator], list[Any]], rng: np.random.Generator, product: Product
) -> Tally:
    tally = Tally()
    for _ in range(4):
        hops = spectra.hops(rng, SECONDS, HOP_CHANNELS_HZ, snr_db, rng.uniform(0, 0.01))
        others = crowd(rng)
        _score(tally, product, spectra.stream(rng, hops + others, SECONDS), hops, others)
    return tally


def noise(elements: int, rate_hz: float, slope_db: float, rng: np.random.Generator, product: Product) -> Tally:
    """The noise floor slopes by `slope_db` from one edge of the stream to the other."""
    positions_m = signals.circle(elements, 0.35)
    tally = Tally(remark=f"false_alarm is {FALSE_ALARM}")
    seconds = RATE_HZ / rate_hz
    for _ in range(max(round(5 / seconds), 1)):
        iq = spectra.stream(rng, [], seconds, positions_m, rate_hz=rate_hz)
        iq = scipy.fft.ifft(scipy.fft.fft(iq) * 10 ** (slope_db * np.fft.fftfreq(iq.shape[1]).astype("f4") / 20))
        scan = {"false_alarm": FALSE_ALARM, "resolution_hz": RESOLUTION_HZ}
        tally.false_sources += len(product.bearings(iq, positions_m, rate_hz, scan=scan))
        tally.windows += round(seconds / spectra.WINDOW_S)
    return tally


SCENES: dict[str, Scene] = {
    "12 steady signals": functools.partial(steady, 16, 0),
    "12 steady signals, channel errors": functools.partial(steady, 4, 3),
}
for _snr_db in (5, 20, 35):
    SCENES[f"hops at {_snr_db} dB"] = functools.partial(hopping, _snr_db, lambda _: [])
    SCENES[f"hops at {_snr_db} dB, among 12 signals"] = functools.partial(hopping, _snr_db, spectra.mixed)
SCENES["noise"] = functools.partial(noise, 5, RATE_HZ, 0)
SCENES["noise that slopes by 30 dB"] = functools.partial(noise, 5, RATE_HZ, 30)
for _elements in (3, 5, 8):
    SCENES[f"noise in 64 bins, {_elements} elements"] = functools.partial(noise, _elements, RATE_HZ / 16, 10)
