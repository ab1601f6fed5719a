"""A band of 12.5 kHz on a circle of five: its squelch, its noise blanker, bursts, IQ images and a pilot."""

import functools
from typing import Any

import harness

import numpy as np

from .product import FREQUENCY_HZ, Bearing, Product
from .tally import Scene, Tally, by_window

signals = harness.test_support("signals")
spectra = harness.test_support("spectra")

#: The stream's sample rate.
RATE_HZ = 200e3
#: The band's centre, from the tuning.
OFFSET_HZ = 40e3
#: The band's width.
BANDWIDTH_HZ = 12.5e3
#: The length of a scene, in windows.
WINDOWS = 200
SECONDS = WINDOWS * spectra.WINDOW_S
#: A source is found if its bearing is right to this.
WITHIN_DEG = 3.0
BAND = {"name": "band", "frequency_hz": FREQUENCY_HZ + OFFSET_HZ, "bandwidth_hz": BANDWIDTH_HZ}


def _stream(rng: np.random.Generator, *sent: Any) -> Any:
    return spectra.stream(rng, sent, SECONDS, rate_hz=RATE_HZ)


def _bearings(product: Product, iq: Any, **sections: Any) -> list[Bearing]:
    bearings = product.bearings(iq, spectra.CIRCLE_M, RATE_HZ, **{"band": [BAND]} | sections)
    return [bearing for bearing in bearings if bearing["band"] == BAND["name"]]


def _steady_tally(bearings: list[Bearing], truths_deg: list[float]) -> Tally:
    """A bearing that is flagged as an IQ image or as uncalibrated counts as none."""
    usable = [bearing for bearing in bearings if not {"image", "uncalibrated"} & set(bearing["flags"])]
    tally = Tally()
    for window in by_window(usable, spectra.WINDOW_S, WINDOWS):
        tally.add_window(window, truths_deg, WITHIN_DEG)
    return tally


def noise(rng: np.random.Generator, product: Product) -> Tally:
    tally = _steady_tally(_bearings(product, _stream(rng), squelch={"false_alarm": 0.1}), [])
    tally.remark = "false_alarm is 0.1"
    return tally


def speech(snr_db: float, sparks_a_second: float, rng: np.random.Generator, product: Product) -> Tally:
    """The sparks come from another direction, 50 dB over the stream's noise."""
    iq = _stream(rng, spectra.Sent("fm", OFFSET_HZ, BANDWIDTH_HZ, 40.0, snr_db))
    sparks = rng.integers(iq.shape[1], size=round(sparks_a_second * SECONDS))
    iq[:, sparks] += 0.3 * signals.steering(spectra.CIRCLE_M, -100.0) * signals.noise(rng, sparks.size)
    return _steady_tally(_bearings(product, iq), [40.0])


def image(rng: np.random.Generator, product: Product) -> Tally:
    """The band holds only the IQ image of a strong signal, which each channel's mixer rejects by about 30 dB."""
    iq = _stream(rng, spectra.Sent("fm", -OFFSET_HZ, BANDWIDTH_HZ, 40.0, 50))
    iq += 0.03 * np.exp(0.3j * rng.standard_normal((len(iq), 1))) * iq.conj()
    return _steady_tally(_bearings(product, iq), [])


def pilot(rng: np.random.Generator, product: Product) -> Tally:
    """The channels' phases are unknown, and drift by about 20° in all."""
    beacon = spectra.Sent("carrier", -25e3, 0, -15.0, 35)
    iq = _stream(rng, spectra.Sent("fm", OFFSET_HZ, BANDWIDTH_HZ, 40.0, 15), beacon)
    drift_rad = rng.normal(0, 0.35, (len(iq), 1)) * np.linspace(0, 1, iq.shape[1])
    iq = iq * np.exp(1j * (rng.uniform(-np.pi, np.pi, (len(iq), 1)) + drift_rad))
    bands = [BAND, {"name": "pilot", "frequency_hz": FREQUENCY_HZ + beacon.offset_hz, "bandwidth_hz": 5e3}]
    calibration = {"pilot_band": "pilot", "pilot_angle_deg": beacon.angle_deg}
    return _steady_tally(_bearings(product, iq, band=bands, calibration=calibration), [40.0])


def bursts(snr_db: float, rng: np.random.Generator, product: Product) -> Tally:
    """Each window holds one, of 3 to 30 ms and from a new direction."""
    starts_s = spectra.WINDOW_S * np.arange(WINDOWS) + rng.uniform(0.005, 0.015, WINDOWS)
    sent = [
        spectra.Sent("fsk", OFFSET_HZ, 8e3, rng.uniform(-180, 180), snr_db, start_s, start_s + rng.uniform(0.003, 0.03))
        for start_s in starts_s
    ]
    bearings = _bearings(product, _stream(rng, *sent), estimator={"bursts": True})
    tally = Tally()
    for window, burst in zip(by_window(bearings, spectra.WINDOW_S, WINDOWS), sent, strict=True):
        tally.add_window(window, [burst.angle_deg], WITHIN_DEG)
    return tally


SCENES: dict[str, Scene] = {
    "noise": noise,
    "speech at 0 dB": functools.partial(speech, 0, 0),
    "speech at 10 dB, 100 sparks a second": functools.partial(speech, 10, 100),
    "an IQ image": image,
    "a pilot, and drifting phases": pilot,
    "bursts at 5 dB": functools.partial(bursts, 5),
    "bursts at 30 dB": functools.partial(bursts, 30),
}
