"""Positions in simulation, beside plain least squares on the same bearings: misses, ellipses and time."""

import time
from collections.abc import Callable
from typing import Any

import harness

import numpy as np
from scipy.optimize import least_squares

from pdpdoa.location.fixes.posterior import CHI2_95
from pdpdoa.location.geodesy import Chart, middle

fields = harness.test_support("fields")
RNG = np.random.default_rng(1)
TRIALS = 500
Rows = list[dict[str, Any]]

SCENES: dict[str, Callable[[], Rows]] = {
    "five stations": lambda: fields.ring(RNG),
    "five stations, one wild in 30 %": lambda: fields.ring(RNG, wild=0.3),
    "three lines, turned at random": lambda: [fields.mirrored(RNG, row) for row in fields.ring(RNG, 3)],
    "five stations with 8° of error": lambda: fields.ring(RNG, sigma_deg=8),
    "a drive, 25 bearings": lambda: fields.drive(RNG, 25),
    "a drive, 100 bearings": lambda: fields.drive(RNG),
    "a drive, 500 bearings": lambda: fields.drive(RNG, 500),
    "a drive, 100 bearings, errors alike over 300 m": lambda: fields.drive(RNG, shared_m=300),
}


def plain(rows: Rows) -> dict[str, Any]:
    """It is started at the truth, which flatters it."""
    points = [(row["latitude_deg"], row["longitude_deg"]) for row in rows]
    chart = Chart(middle(points))
    (*sites, start), north_rad = chart.place([*points, fields.HOME])
    turns = np.exp(-1j * (np.radians([row["compass_deg"] for row in rows]) + north_rad[:-1]))
    found = least_squares(
        lambda at: np.angle((complex(*at) - np.array(sites)) * turns) / np.radians(2), [start.real, start.imag]
    )
    (minor_m2, major_m2), axes = np.linalg.eigh(CHI2_95 * np.linalg.pinv(found.jac.T @ found.jac))
    values = (
        *chart.point(complex(*found.x)),
        major_m2**0.5,
        max(minor_m2, 1e-9) ** 0.5,
        np.angle(complex(*axes[:, 1]), deg=True),
    )
    keys = "latitude_deg", "longitude_deg", "semi_major_m", "semi_minor_m", "orientation_deg"
    return dict(zip(keys, values, strict=True))


for name, scene in SCENES.items():
    trials, line, times_s = [scene() for _ in range(TRIALS)], f"{name}:", []
    for label, solve in (("ours", lambda rows: fields.position(rows, 2.0)), ("least squares", plain)):
        began_s = time.perf_counter()
        positions = [solve(rows) for rows in trials]
        times_s.append((time.perf_counter() - began_s) / TRIALS)
        miss_m = np.median([fields.miss_m(own, fields.HOME) for own in positions])
        line += f" {label} {miss_m:.0f} m, {np.mean([fields.holds(own, fields.HOME) for own in positions]):.1%} hold;"
        if label == "ours":
            line += f" {np.mean([bool(own['flags']) for own in positions]):.0%} flagged;"
    print(f"{line} {1000 * times_s[0]:.0f} ms, {times_s[0] / times_s[1]:.1f} times as long")
