"""How often `pdp` gives the maximum-likelihood angle, and how honest a window's error figures are."""

import harness

import numpy as np

from pdpdoa.analysis.trials import PAPER_ARRAYS, draw_snapshots, estimator_for
from pdpdoa.common.array_types import Floats
from pdpdoa.dsp.wavefront import Wavefront
from pdpdoa.dsp.window import Window
from pdpdoa.estimation.arrays.ideal import ideal_array
from pdpdoa.estimation.arrays.model import ArrayModel
from pdpdoa.estimation.uncertainty import Uncertainty
from pdpdoa.estimation.windows.bearing import BearingSolver
from pdpdoa.estimation.windows.solution import Arrival

RNG = np.random.default_rng(1)


def agreement(geometry: ArrayModel, snr_db: float) -> float:
    """The share of snapshots within half a standard deviation of the bound from a brute-force search."""
    iq = draw_snapshots(RNG, geometry, RNG.uniform(-70, 70, 5000), snr_db)[0]
    found_u = np.sin(np.radians(estimator_for(geometry).estimate(iq).angle_deg, dtype=float))
    best_u = harness.test_support("signals").brute_force_u(np.array(geometry.positions_m), iq)
    return float(np.mean(np.abs(found_u - best_u) < 0.5 * np.radians(geometry.bound_deg(0, snr_db))))


def windows(geometry: ArrayModel, snr_db: float, samples: int) -> tuple[Floats, list[Arrival]]:
    """Half with a steady signal and half with a noise-like one."""
    solver, true_deg, solutions = BearingSolver(geometry), RNG.uniform(-65, 65, 4000), []
    for index, angle_deg in enumerate(true_deg):
        iq, signal = draw_snapshots(RNG, geometry, np.full(samples, angle_deg), snr_db)
        if index % 2:
            fading = np.sqrt(RNG.exponential(size=samples)) - 1
            iq += np.outer(geometry.steering(np.sin(np.radians(angle_deg))), signal * fading)
        wave = Wavefront.of(Window.of(iq.astype(np.complex64)))
        assert wave
        solutions.append(solver.solve(wave, Uncertainty()).arrivals[0])
    return true_deg, solutions


def main() -> None:
    random = [ideal_array(RNG.uniform(0, RNG.uniform(1, 10), count), 1e9) for count in range(4, 17)]
    for name, geometries in (("the six arrays", list(PAPER_ARRAYS.values())), ("13 random arrays", random)):
        worst = min(agreement(geometry, snr_db) for geometry in geometries for snr_db in (0, 5, 10, 20, 30))
        print(f"agreement with maximum likelihood on {name}, 0 to 30 dB: at worst {worst:.2%}")
    for samples in (64, 1024):
        shares = []
        for snr_db in (-5, 0, 10, 20):
            true_deg, solutions = windows(PAPER_ARRAYS["r2-5"], snr_db, samples)
            within = [
                abs(s.angles_deg[0] - true) < 2 * s.sigmas_deg[0] for s, true in zip(solutions, true_deg, strict=True)
            ]
            shares.append(f"{np.mean(within):.1%}")
        print(f"r2-5, {samples} samples, within two sigma at -5, 0, 10 and 20 dB:", *shares)
    for snr_db, samples in ((-5, 64), (-5, 1024), (0, 64), (5, 64), (10, 16)):
        true_deg, solutions = windows(PAPER_ARRAYS["r1-3"], snr_db, samples)
        error_u = np.sin(np.radians([s.angles_deg[0] for s in solutions])) - np.sin(np.radians(true_deg))
        wrong, claimed = np.mean(np.abs(error_u) > 0.09), np.mean([s.ambiguity for s in solutions])
        print(f"r1-3, {snr_db} dB, {samples} samples: wrong lobes {wrong:.2%}, mean ambiguity {claimed:.2%}")


if __name__ == "__main__":
    main()
