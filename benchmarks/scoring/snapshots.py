"""Single snapshots. The truth is the maximum-likelihood angle, by brute force.

A snapshot is found if `pdp` is within half a standard deviation of the Cramér-Rao bound from that angle.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import harness

import numpy as np

from pdpdoa.estimation import AmbiguousArrayWarning, Estimator

from .product import FREQUENCY_HZ, Product
from .tally import Scene, Tally, angle_error_deg

signals = harness.test_support("signals")

#: Every array is scored at each of these.
SNRS_DB = (0, 5, 10, 20, 30)
#: For each array and SNR.
SNAPSHOTS = 2000

Layouts = Callable[[np.random.Generator], list[Any]]


def random_lines(rng: np.random.Generator) -> list[Any]:
    return [rng.uniform(0, rng.uniform(1, 10), elements) for elements in range(4, 17)]


def planes(rng: np.random.Generator) -> list[Any]:
    """The manual's five, and five random ones."""
    return [*signals.PLANES.values(), *(rng.uniform(0, 0.08 * count, (count, 2)) for count in (5, 6, 8, 12, 16))]


def agreement(layouts: Layouts, rng: np.random.Generator, product: Product) -> Tally:
    tally = Tally()
    shares = []
    for positions_m in layouts(rng):
        with warnings.catch_warnings(action="ignore", category=AmbiguousArrayWarning):
            estimator = Estimator(positions_m, FREQUENCY_HZ, threads=1)
        limit_deg = 70 if positions_m.ndim == 1 else 180
        for snr_db in SNRS_DB:
            iq = signals.snapshots(rng, positions_m, rng.uniform(-limit_deg, limit_deg, SNAPSHOTS), snr_db)
            likeliest_deg, bound_deg = _maximum_likelihood_deg(positions_m, iq, snr_db)
            found_deg = product.timed(functools.partial(estimator.estimate, iq)).angle_deg
            agrees = angle_error_deg(found_deg, likeliest_deg) < bound_deg / 2
            tally.found_sources += int(agrees.sum())
            shares.append(agrees.mean())
    tally.windows = tally.true_sources = SNAPSHOTS * len(shares)
    tally.false_sources = tally.true_sources - tally.found_sources
    tally.remark = f"the worst array and SNR: {min(shares):.2%} found"
    return tally


def _maximum_likelihood_deg(positions_m: Any, iq: Any, snr_db: float) -> tuple[Any, Any]:
    """Each snapshot's angle, and the bound there."""
    if positions_m.ndim == 1:
        angle_rad = np.arcsin(signals.brute_force_u(positions_m, iq))
        return np.degrees(angle_rad), np.degrees(signals.bound_u(positions_m, snr_db) / np.cos(angle_rad))

    def respond(angles_deg: Any, elevations_deg: Any) -> Any:
        return signals.steering(positions_m, angles_deg, elevation_deg=elevations_deg)

    angle_deg = signals.brute_force_deg(respond, iq)[0]
    return angle_deg, signals.bound_deg(positions_m, angle_deg, snr_db)


SCENES: dict[str, Scene] = {
    "the paper's six lines": functools.partial(agreement, lambda _: list(signals.ARRAYS.values())),
    "13 random lines": functools.partial(agreement, random_lines),
    "10 planes": functools.partial(agreement, planes),
}
