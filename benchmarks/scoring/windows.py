"""Windows of the whole stream, each with sources from new directions."""

import functools
from typing import Any

import harness

import numpy as np

from .product import RATE_HZ, Bearing, Product
from .snapshots import planes
from .tally import Scene, Tally, by_window

crowds = harness.test_support("crowds")
signals = harness.test_support("signals")

#: The length of a scene, in windows. Some take a multiple or a share of it.
WINDOWS = 1000
#: A single source is found within this, which on a sparse line means in the right lobe.
ONE_SOURCE_WITHIN_DEG = 5.0
#: Each of two sources is found within this.
TWO_SOURCES_WITHIN_DEG = 1.5
#: The grid spacing of the MUSIC baseline.
MUSIC_STEP_DEG = 0.01

LAYOUTS_M = signals.ARRAYS | signals.PLANES


def _bearings(product: Product, windows: Any, positions_m: Any, **sections: Any) -> list[list[Bearing]]:
    """Those of each window, for samples [windows, channels, samples]."""
    window_s = windows[0].shape[1] / RATE_HZ
    sections |= {"estimator": {"window_s": window_s}, "squelch": {"enabled": False}}
    return by_window(product.bearings(np.hstack(windows), positions_m, **sections), window_s, len(windows))


def _tally(bearings: list[list[Bearing]], truths_deg: Any, within_deg: float) -> Tally:
    tally = Tally()
    for window, window_truths_deg in zip(bearings, truths_deg, strict=True):
        tally.add_window(window, np.atleast_1d(window_truths_deg).tolist(), within_deg)
    return tally


def on_a_line(name: str, samples: int, snr_db: float, rng: np.random.Generator, product: Product) -> Tally:
    """Half of the signals are steady, and half like noise."""
    truths_deg = rng.uniform(-65, 65, 2 * WINDOWS)
    windows = []
    for index, angle_deg in enumerate(truths_deg):
        waveform = signals.noise(rng, samples) if index % 2 else np.exp(2j * np.pi * rng.random(samples))
        windows.append(signals.scene(rng, LAYOUTS_M[name], angle_deg, samples, snr_db, waveform=waveform))
    bearings = _bearings(product, windows, LAYOUTS_M[name])
    tally = _tally(bearings, truths_deg, ONE_SOURCE_WITHIN_DEG)
    found_deg, ambiguity = np.array([(bearing["angle_deg"], bearing["ambiguity"]) for (bearing,) in bearings]).T
    # On r1-3, half the distance between two lobes is 0.09 in sin θ.
    wrong_lobes = np.mean(np.abs(np.sin(np.radians(found_deg)) - np.sin(np.radians(truths_deg))) > 0.09)
    if wrong_lobes > 0.01:
        tally.remark = f"wrong lobes {wrong_lobes:.1%}, mean ambiguity {ambiguity.mean():.1%}"
    return tally


def on_planes(
    snr_db: float, lowest_deg: float, highest_up_deg: float, rng: np.random.Generator, product: Product
) -> Tally:
    """The angles are from `lowest_deg` to 180°, and the elevations from the horizon to `highest_up_deg`."""
    bearings, truths_deg, elevations_deg = [], [], []
    array = {"elevation_deg": [0, highest_up_deg]} if highest_up_deg else {}
    for positions_m in planes(rng):
        directions_deg = rng.uniform([lowest_deg, 0], [180, highest_up_deg], (WINDOWS // 4, 2))
        windows = [
            signals.scene(rng, positions_m, angle, 100, snr_db, elevation_deg=up) for angle, up in directions_deg
        ]
        bearings += _bearings(product, windows, positions_m, array=array)
        truths_deg += directions_deg[:, 0].tolist()
        elevations_deg += directions_deg[:, 1].tolist()
    tally = _tally(bearings, truths_deg, ONE_SOURCE_WITHIN_DEG)
    if highest_up_deg:
        found_deg, sigmas_deg = np.array([(one["elevation_deg"], one["elevation_sigma_deg"]) for (one,) in bearings]).T
        tally.remark = (
            f"elevations within two sigmas {np.mean(np.abs(found_deg - elevations_deg) < 2 * sigmas_deg):.1%}"
        )
    return tally


def two_sources(name: str, apart_deg: float, is_echo: bool, rng: np.random.Generator, product: Product) -> Tally:
    """They are like noise, at 15 and 9 dB."""
    positions_m = LAYOUTS_M[name]
    truths_deg = crowds.spaced_deg(rng, positions_m, WINDOWS, apart_deg)
    windows = crowds.crowd(rng, positions_m, truths_deg, echo=is_echo)
    tally = _tally(_bearings(product, windows, positions_m), truths_deg, TWO_SOURCES_WITHIN_DEG)
    music = _tally(_music(windows, positions_m), truths_deg, TWO_SOURCES_WITHIN_DEG).figures()
    tally.remark = f"MUSIC: {music['found']:.1%} found, median {music['median_deg']:.3g}°"
    return tally


def _music(windows: Any, positions_m: Any) -> list[list[Bearing]]:
    """The two highest peaks of MUSIC's spectrum. It is told that there are two sources."""
    limit_deg = 70 if positions_m.ndim == 1 else 180
    grid_deg = np.arange(-limit_deg, limit_deg, MUSIC_STEP_DEG)
    steering = signals.steering(positions_m, grid_deg)
    bearings = []
    for iq in windows.astype(complex):
        noise_subspace = np.linalg.eigh(iq @ iq.conj().T)[1][:, :-2]
        null = np.sum(np.abs(noise_subspace.conj().T @ steering) ** 2, axis=0)
        peaks = np.flatnonzero((null < np.roll(null, 1)) & (null <= np.roll(null, -1)))
        angles_deg = grid_deg[peaks[np.argsort(null[peaks])[:2]]]
        sources = [{"angle_deg": angle_deg, "sigma_deg": np.nan, "ambiguity": 0.0} for angle_deg in angles_deg]
        bearings.append([{"flags": [], "sources": sources}])
    return bearings


def channel_errors(name: str, rng: np.random.Generator, product: Product) -> Tally:
    """One source at 15 dB, with errors of 5° and 0.5 dB in each channel."""
    positions_m = LAYOUTS_M[name]
    truths_deg = crowds.spaced_deg(rng, positions_m, WINDOWS)
    windows = crowds.crowd(rng, positions_m, truths_deg, errors=(5, 0.5))
    return _tally(_bearings(product, windows, positions_m), truths_deg, ONE_SOURCE_WITHIN_DEG)


def among_buildings(name: str, rng: np.random.Generator, product: Product) -> Tally:
    """Uncalibrated, coupled antennas, and four echoes of 6 to 18 dB under the direct path. Only that path is sought."""
    positions_m = LAYOUTS_M[name]
    tally = Tally()
    truths_deg = crowds.spaced_deg(rng, positions_m, WINDOWS // 2)[:, 0]
    windows = []
    for angle_deg in truths_deg:
        paths = signals.steering(positions_m, [angle_deg, *rng.uniform(-180, 180, 4)])
        amplitudes = 10 ** (np.append(0, rng.uniform(-18, -6, 4)) / 20) * np.exp(2j * np.pi * rng.random(5))
        response = crowds.channel_errors(rng, len(paths), 3, 0.3) * (
            signals.coupling(positions_m, -20, rng) @ paths @ amplitudes
        )
        windows.append(0.1 * np.outer(response, signals.noise(rng, 1000)) + 0.01 * signals.noise(rng, len(paths), 1000))
    for (bearing,), angle_deg in zip(_bearings(product, windows, positions_m), truths_deg, strict=True):
        tally.add_window([bearing | {"sources": bearing["sources"][:1]}], [angle_deg], ONE_SOURCE_WITHIN_DEG)
    return tally


SCENES: dict[str, Scene] = {}
for _samples, _snr_db in ((64, -5), (64, 0), (64, 20), (1024, -5), (1024, 20)):
    SCENES[f"r2-5, {_samples} samples, {_snr_db} dB"] = functools.partial(on_a_line, "r2-5", _samples, _snr_db)
for _samples, _snr_db in ((64, -5), (1024, -5), (64, 5)):
    SCENES[f"r1-3, {_samples} samples, {_snr_db} dB"] = functools.partial(on_a_line, "r1-3", _samples, _snr_db)
for _snr_db in (0, 30):
    SCENES[f"10 planes, {_snr_db} dB"] = functools.partial(on_planes, _snr_db, -180, 0)
    SCENES[f"10 planes, {_snr_db} dB, at 180°"] = functools.partial(on_planes, _snr_db, 180, 0)
    SCENES[f"10 planes, {_snr_db} dB, to 60° up"] = functools.partial(on_planes, _snr_db, -180, 60)
for _name, _separations_deg in (("5 at 0.35", (20, 40, 120)), ("r2-5", (6, 40))):
    for _second, _is_echo in (("a second source", False), ("an echo", True)):
        for _apart_deg in _separations_deg:
            SCENES[f"{_name}, {_second} {_apart_deg}° away"] = functools.partial(
                two_sources, _name, _apart_deg, _is_echo
            )
    SCENES[f"{_name}, channel errors"] = functools.partial(channel_errors, _name)
    SCENES[f"{_name}, among buildings"] = functools.partial(among_buildings, _name)
