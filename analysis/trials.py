"""Monte Carlo trials on single snapshots, and the paper's six arrays.

A snapshot is x = a(θ) s + n, with the steering vector a, a unit signal s of random phase, and white Gaussian noise n.
An error is gross, which means that the estimate is in a wrong lobe, if it is far beyond the Cramér-Rao bound.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdpdoa.common.array_types import Complexes, Floats
from pdpdoa.estimation.arrays.layout import SPEED_OF_LIGHT_M_S, wrapped_deg
from pdpdoa.estimation.arrays.line import LineArray
from pdpdoa.estimation.arrays.model import ArrayModel
from pdpdoa.estimation.estimator import ModelEstimator

#: An error is gross beyond this many standard deviations of the Cramér-Rao bound.
GROSS_SIGMAS = 6
#: Added to that limit on a line, in sin θ, so that rounding is no gross error at a very high SNR.
ROUNDING_U = 1e-5
#: The same on a plane.
ROUNDING_DEG = 1e-3
#: On a plane, a larger error is gross however wide the bound is.
MAX_GROSS_LIMIT_DEG = 90
#: No source is drawn in the outermost of this many equal parts of a sector, which leaves ±65° of ±70°.
SECTOR_PARTS = 28
#: An array gets all the trials that are asked for if one costs at most this, in elements times grid points.
FULL_TRIALS_COST = 3000
#: The part of a trial's cost that does not depend on the grid, in grid points.
TRIAL_OVERHEAD_POINTS = 100
#: Even the largest array gets this many trials.
MIN_TRIALS = 2000

#: The paper's two lines, in half wavelengths. Its arrays are their first 3, 5 and 8 elements.
_PAPER_LAYOUTS = {"r1": (0, 5, 10.5, 16.5, 23, 30, 37.5, 45.5), "r2": (0, 0.4, 2.4, 4, 9.2, 10.4, 13.6, 16.4)}
#: The paper gives positions in half wavelengths, so any frequency will do.
_PAPER_FREQUENCY_HZ = 1e9


def _paper_array(half_wavelengths: tuple[float, ...]) -> LineArray:
    positions_m = tuple(r * SPEED_OF_LIGHT_M_S / _PAPER_FREQUENCY_HZ / 2 for r in half_wavelengths)
    return LineArray(positions_m, _PAPER_FREQUENCY_HZ)


#: By layout and number of elements, from "r1-3" to "r2-8".
PAPER_ARRAYS = {
    f"{name}-{count}": _paper_array(layout[:count]) for name, layout in _PAPER_LAYOUTS.items() for count in (3, 5, 8)
}


def draw_snapshots(
    rng: np.random.Generator, geometry: ArrayModel, angle_deg: Floats, snr_db: float
) -> tuple[Complexes, Complexes]:
    """One snapshot from each angle, [elements, angles], and the unit-power signal in each."""
    signal = np.exp(2j * np.pi * rng.random(angle_deg.size))
    noise = rng.standard_normal((geometry.elements, 2 * angle_deg.size)).view(complex) / np.sqrt(2)
    return geometry.response(angle_deg, geometry.middle_elevation_deg) * signal + noise * 10 ** (-snr_db / 20), signal


def estimator_for(geometry: ArrayModel, method: str = "pdp", threads: int | None = None) -> ModelEstimator:
    return ModelEstimator(geometry, method, threads=threads)


def draw_angles_deg(rng: np.random.Generator, geometry: ArrayModel, count: int) -> Floats:
    """Uniform over the field, except near a sector's edges, which would clip the errors."""
    low, high = geometry.fov_deg
    margin = 0 if geometry.is_all_round else (high - low) / SECTOR_PARTS
    return rng.uniform(low + margin, high - margin, count)


def gross_share(geometry: ArrayModel, found_deg: NDArray[Any], true_deg: Floats, snr_db: float) -> float:
    """The share of the estimates that are in a wrong lobe. A line is judged in u = sin θ, where its bound is flat."""
    if geometry.is_line:
        error_u = geometry.direction(found_deg)[0] - geometry.direction(true_deg)[0]
        limit_u = GROSS_SIGMAS * np.radians(geometry.bound_deg(0, snr_db)) + ROUNDING_U
        return float(np.mean(np.abs(error_u) > limit_u))
    limit_deg = np.minimum(GROSS_SIGMAS * geometry.bound_deg(true_deg, snr_db) + ROUNDING_DEG, MAX_GROSS_LIMIT_DEG)
    return float(np.mean(np.abs(wrapped_deg(found_deg - true_deg)) > limit_deg))


def simulate_gross_share(geometry: ArrayModel, snr_db: float, count: int, seed: int = 0) -> float:
    """The share of gross errors of `pdp`, on `count` single snapshots from across the field."""
    rng = np.random.default_rng(seed)
    true_deg = draw_angles_deg(rng, geometry, count)
    snapshots, _ = draw_snapshots(rng, geometry, true_deg, snr_db)
    found = estimator_for(geometry).estimate(snapshots)
    return gross_share(geometry, found.angle_deg, true_deg, snr_db)


def affordable_trials(geometry: ArrayModel, max_trials: int) -> int:
    """`max_trials`, or fewer for a very large array, whose search is slow."""
    grid_points = math.prod(map(len, geometry.grid(1)))
    trial_cost = geometry.elements * (grid_points + TRIAL_OVERHEAD_POINTS)
    return int(np.clip(max_trials * FULL_TRIALS_COST / trial_cost, MIN_TRIALS, max_trials))
