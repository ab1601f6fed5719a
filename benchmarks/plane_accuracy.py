"""On planes: how often `pdp` gives the maximum-likelihood angle, and how honest a window's error bars are."""

import functools
from collections.abc import Sequence

import harness

import numpy as np

from pdpdoa.common.array_types import Floats
from pdpdoa.dsp.wavefront import Wavefront
from pdpdoa.dsp.window import Window
from pdpdoa.estimation.arrays.ideal import ideal_array
from pdpdoa.estimation.arrays.model import ArrayModel
from pdpdoa.estimation.estimator import ModelEstimator
from pdpdoa.estimation.uncertainty import Uncertainty
from pdpdoa.estimation.windows.bearing import BearingSolver

RNG = np.random.default_rng(1)
SNRS_DB, WINDOWS, SAMPLES = (0, 10, 20, 30), 2000, 100
signals = harness.test_support("signals")


def agreement(model: ArrayModel, snr_db: float) -> float:
    """The share of snapshots within half a standard deviation of the bound from a brute-force search."""
    iq = signals.snapshots(RNG, model.positions_m, RNG.uniform(-180, 180, 5000), snr_db)
    best_deg = signals.brute_force_deg(model.response, iq)[0]
    apart_deg = signals.apart_deg(ModelEstimator(model).estimate(iq).angle_deg, best_deg)
    return float(np.mean(np.abs(apart_deg) < 0.5 * model.bound_deg(best_deg, snr_db)))


def coverage(model: ArrayModel, angles_deg: tuple[float, float], snr_db: float) -> Floats:
    """The shares of angles and of elevations within two sigmas."""
    solver, within = BearingSolver(model), []
    for _ in range(WINDOWS):
        angle_deg, elevation_deg = RNG.uniform(*angles_deg), RNG.uniform(*model.elevation_deg or (0, 0))
        iq = signals.scene(RNG, model.positions_m, angle_deg, SAMPLES, snr_db, elevation_deg=elevation_deg)
        wave = Wavefront.of(Window.of(iq))
        assert wave
        found = solver.solve(wave, Uncertainty()).arrivals[0]
        # Without a range of elevations, the second of each is NaN.
        (found_deg, up_deg, *_), sigmas_deg = (*found.angles_deg, np.nan), (*found.sigmas_deg, np.nan)[:2]
        errors_deg = np.abs([signals.apart_deg(found_deg, angle_deg), up_deg - elevation_deg])
        within.append(errors_deg < 2 * np.array(sigmas_deg))
    return np.mean(within, axis=0)


def spread(shares: Sequence[float] | Floats) -> str:
    return f"{np.min(shares):.1%} to {np.max(shares):.1%}"


def main() -> None:
    model_of = functools.partial(ideal_array, frequency_hz=signals.FREQUENCY_HZ)
    random_m = [RNG.uniform(0, 0.08 * count, (count, 2)) for count in (5, 6, 8, 12, 16)]
    layouts_m = [*signals.PLANES.values(), *random_m]
    level = [(model_of(positions_m), snr_db) for positions_m in layouts_m for snr_db in SNRS_DB]
    print("agreement with maximum likelihood:", spread([agreement(*case) for case in level]))
    for place, angles_deg in (("all round", (-180, 180)), ("at the seam", (180, 180))):
        print(f"within two sigmas, {place}:", spread([coverage(model, angles_deg, db)[0] for model, db in level]))
    raised = [model_of(positions_m, elevation_deg=(0, 60)) for positions_m in layouts_m]
    shares = np.array([coverage(model, (-180, 180), snr_db) for model in raised for snr_db in SNRS_DB])
    print(f"from 0° to 60° up, angles: {spread(shares[:, 0])}, elevations: {spread(shares[:, 1])}")


if __name__ == "__main__":
    main()
