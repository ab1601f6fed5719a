"""Simulated position fixes beside plain nonlinear least squares on the same bearings.

For each scene it prints the median miss, the coverage of the 95 % error ellipse, and the time for a fix.
"""

import time
from collections.abc import Callable
from typing import Any

import harness

import numpy as np
from scipy.optimize import least_squares

from pdpdoa.location.fixes.posterior import CHI2_95
from pdpdoa.location.geodesy import Chart, centroid

fields = harness.test_support("fields")
#: Seeded, so that every run draws the same scenes.
RNG = np.random.default_rng(1)
#: The number of fixes for each scene.
TRIALS = 500
#: The bearings' error that both solvers are told.
SIGMA_DEG = 2.0

#: The bearings of one fix.
Rows = list[dict[str, Any]]
Position = dict[str, Any]

#: Each draws the bearings of one trial.
SCENES: dict[str, Callable[[], Rows]] = {
    "five stations": lambda: fields.ring(RNG),
    "five stations, one outlier in 30 %": lambda: fields.ring(RNG, outlier_probability=0.3),
    "three lines, turned at random": lambda: [fields.mirrored(RNG, row) for row in fields.ring(RNG, 3)],
    "five stations with 8° of error": lambda: fields.ring(RNG, sigma_deg=8),
    "a drive, 25 bearings": lambda: fields.drive(RNG, 25),
    "a drive, 100 bearings": lambda: fields.drive(RNG),
    "a drive, 500 bearings": lambda: fields.drive(RNG, 500),
    "a drive, 100 bearings, errors alike over 300 m": lambda: fields.drive(RNG, shared_m=300),
}


def least_squares_fix(rows: Rows) -> Position:
    """Minimises the squared angular residuals, with the ellipse from (JᵀJ)⁻¹. Starting at the truth flatters it."""
    points = [(row["latitude_deg"], row["longitude_deg"]) for row in rows]
    chart = Chart(centroid(points))
    (*sites, start), north_rad = chart.place([*points, fields.HOME])
    rotations = np.exp(-1j * (np.radians([row["compass_deg"] for row in rows]) + north_rad[:-1]))

    def residuals(place: Any) -> Any:
        return np.angle((complex(*place) - np.array(sites)) * rotations) / np.radians(SIGMA_DEG)

    fit = least_squares(residuals, [start.real, start.imag])
    (minor_m2, major_m2), axes = np.linalg.eigh(CHI2_95 * np.linalg.pinv(fit.jac.T @ fit.jac))
    latitude_deg, longitude_deg = chart.point(complex(*fit.x))
    return {
        "latitude_deg": latitude_deg,
        "longitude_deg": longitude_deg,
        "semi_major_m": major_m2**0.5,
        "semi_minor_m": max(minor_m2, 1e-9) ** 0.5,
        "orientation_deg": np.angle(complex(*axes[:, 1]), deg=True),
    }


def solve_all(solve: Callable[[Rows], Position], trials: list[Rows]) -> tuple[list[Position], float]:
    """The positions, and the mean time for one in seconds."""
    began_s = time.perf_counter()
    positions = [solve(rows) for rows in trials]
    return positions, (time.perf_counter() - began_s) / len(trials)


def accuracy(positions: list[Position]) -> str:
    miss_m = np.median([fields.miss_m(position, fields.HOME) for position in positions])
    coverage = np.mean([fields.holds(position, fields.HOME) for position in positions])
    return f"{miss_m:.0f} m, {coverage:.1%} hold"


def main() -> None:
    for name, scene in SCENES.items():
        trials = [scene() for _ in range(TRIALS)]
        positions, time_s = solve_all(lambda rows: fields.position(rows, SIGMA_DEG), trials)
        baseline, baseline_s = solve_all(least_squares_fix, trials)
        flagged = np.mean([bool(position["flags"]) for position in positions])
        print(
            f"{name}: ours {accuracy(positions)}; {flagged:.0%} flagged; least squares {accuracy(baseline)}; "
            f"{1000 * time_s:.0f} ms, {time_s / baseline_s:.1f} times as long"
        )


if __name__ == "__main__":
    main()
