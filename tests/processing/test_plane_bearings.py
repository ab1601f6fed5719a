"""Bearings of planes: honest errors all round, and in elevation."""

import csv
import json

import numpy as np
import pytest

from support.offline import Bench, estimate, make_config, windows
from support.signals import PANEL_M, PLANES, apart_deg, circle, scene, steering, tone

KRAKEN_M = PLANES["5 at 0.35"]


def from_directions(rng, positions_m, angles_deg, elevations_deg, snr_db, samples, **array):
    angles_deg, elevations_deg = (np.repeat(own, samples) for own in np.broadcast_arrays(angles_deg, elevations_deg))
    iq = scene(rng, positions_m, angles_deg, angles_deg.size, snr_db, elevation_deg=elevations_deg)
    return windows(iq, samples, positions_m, array=array)


def flagged(bench, flag):
    return np.array([flag in bearing["flags"] for bearing in bench.bearings])


@pytest.mark.parametrize("name", PLANES)
@pytest.mark.parametrize(("snr_db", "samples"), [(0, 100), (30, 16)])
def test_two_sigma_covers_95_percent_all_round_and_at_the_seam(rng, name, snr_db, samples):
    angles_deg = np.append(rng.uniform(-180, 180, 400), np.full(400, 180))
    bench = from_directions(rng, PLANES[name], angles_deg, 0, snr_db, samples)
    within = np.abs(apart_deg(bench.column("angle_deg"), angles_deg)) < 2 * bench.column("sigma_deg")
    assert all(0.92 <= part.mean() <= 0.98 for part in np.split(within, 2))
    assert flagged(bench, "poor_fit").mean() < 0.01
    assert not flagged(bench, "edge").any()


@pytest.mark.parametrize(
    ("positions_m", "fov_deg", "elevation_deg"),
    [(KRAKEN_M, [-180, 180], [0, 80]), (PLANES["7 at 1.5"], [-180, 180], [0, 60]), (PANEL_M, [-70, 70], [-50, 50])],
    ids=["small circle", "large circle", "panel"],
)
def test_two_sigma_covers_95_percent_of_elevations(rng, positions_m, fov_deg, elevation_deg):
    truth = rng.uniform(*fov_deg, 500), rng.uniform(*elevation_deg, 500)
    bench = from_directions(rng, positions_m, *truth, 10, 64, fov_deg=fov_deg, elevation_deg=elevation_deg)
    for true_deg, key, sigma in zip(
        truth, ("angle_deg", "elevation_deg"), ("sigma_deg", "elevation_sigma_deg"), strict=True
    ):
        assert 0.92 <= np.mean(np.abs(apart_deg(bench.column(key), true_deg)) < 2 * bench.column(sigma)) <= 0.98


@pytest.mark.parametrize("elevation_deg", [15, 30, 45, 60, 75])
@pytest.mark.parametrize("positions_m", [KRAKEN_M, circle(5, 0.45), circle(8, 0.5)], ids=["5", "5 wider", "8"])
def test_a_source_above_a_small_circle_keeps_its_bearing(rng, positions_m, elevation_deg):
    angles_deg = np.arange(-180, 180, 7.0)
    bench = from_directions(rng, positions_m, angles_deg, elevation_deg, 20, 200)
    errors_deg = np.abs(apart_deg(bench.column("angle_deg"), angles_deg))
    assert errors_deg.max() < 1.5
    assert np.mean(errors_deg < 2 * bench.column("sigma_deg")) > 0.85
    assert not flagged(bench, "poor_fit").any()


def test_an_echo_is_no_raised_source(rng):
    angles_deg = np.repeat(rng.uniform(-180, 180, 200), 200)
    echo = steering(KRAKEN_M, angles_deg + np.repeat(rng.uniform(60, 300, 200), 200)) * tone(angles_deg.size, 0.01)
    iq = scene(rng, KRAKEN_M, angles_deg, angles_deg.size) + 0.05 * echo * np.repeat(tone(200, 0.37), 200)
    assert flagged(windows(iq, 200, KRAKEN_M, estimator={"max_sources": 1}), "poor_fit").mean() > 0.8
    assert np.abs(apart_deg(windows(iq, 200, KRAKEN_M).column("angle_deg"), angles_deg[::200])).max() < 1.5


def test_ambiguity_is_the_share_of_wrong_lobes(rng):
    angles_deg = rng.uniform(-180, 180, 1500)
    bench = from_directions(rng, PLANES["5 at 1.25"], angles_deg, 0, -3, 12)
    wrong = np.abs(apart_deg(bench.column("angle_deg"), angles_deg)) > 15
    assert 1 / 1.5 < bench.column("ambiguity").mean() / wrong.mean() < 1.5
    assert np.mean(wrong & ~flagged(bench, "ambiguous")) < 0.005


def test_a_sector_across_the_seam_has_its_edges_elsewhere(rng):
    bench = from_directions(rng, KRAKEN_M, [175, 180, -175, 145, -145], 0, 20, 500, fov_deg=[150, 210])
    np.testing.assert_allclose(apart_deg(bench.column("angle_deg"), [175, 180, 185, 150, 210]), 0, atol=0.3)
    assert flagged(bench, "edge").tolist() == [False, False, False, True, True]


def measured(shared, name, recording, **array):
    folder = shared / "recordings" / name
    positions_m = json.loads((folder / "geometry.json").read_text())["positions_m"]
    bearings = estimate(folder / recording, make_config(positions_m, array=array, estimator={"window_s": 1}))
    truth = list(csv.DictReader((folder / "truth.csv").read_text().splitlines()))
    return lambda key: apart_deg([bearing[key] for bearing in bearings], [float(row[key]) for row in truth])


def test_a_measured_circle(shared):
    assert np.median(np.abs(measured(shared, "ble_circle8", "field")("angle_deg"))) <= 5.6


def test_a_measured_panel(shared):
    errors_deg = measured(shared, "powder_panel", "clients", fov_deg=[-30, 80], elevation_deg=[-65, -30])
    assert np.sqrt(np.mean(errors_deg("angle_deg") ** 2)) <= 3.6
    assert np.sqrt(np.mean(errors_deg("elevation_deg") ** 2)) <= 4


def test_snapshots_that_a_steep_source_turns_round_are_flagged(rng):
    bench = Bench(make_config(circle(5, 0.5))).feed(scene(rng, circle(5, 0.5), 0, 5000, elevation_deg=70)).finish()
    assert np.median(np.abs(bench.blocks[0]["angle_deg"])) > 90
    assert all("ambiguous" in block["flags"] for block in bench.blocks)
    assert bench.bearings[0]["angle_deg"] == pytest.approx(0, abs=0.2)
