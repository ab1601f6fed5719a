"""How much of a misfit could be coupling between the antennas, which on a regular array looks much like echoes."""

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats

from ..arrays.layout import distances
from .waves import WaveFit, WaveFitter, unmixing

#: Antennas within this many times the least distance are neighbours.
NEIGHBOURS = 1.1
#: The most that they pick up from each other: -10 dB.
STRONGEST = 0.32
#: A pattern that leaves under this share of the misfit is refined, in so many steps.
PROMISING, STEPS = 0.3, 2


def _patterns(xyz_rad: Floats) -> Complexes:
    """What each antenna may pick up from each other: from its neighbours, or falling and lagging with distance."""
    apart = distances(xyz_rad)
    np.fill_diagonal(apart, np.inf)
    strength = apart.min() / apart
    return np.array([strength > 1 / NEIGHBOURS, strength * np.exp(-1j * np.where(strength > 0, apart, 0))])


def coupled_cost(fitter: WaveFitter, fit: WaveFit) -> float:
    """The fit's least cost if the strength and the phase of either pattern are fitted too."""
    costs = []
    for pattern in _patterns(fitter.xyz_rad) * (fitter.gains[:, None] / fitter.gains):
        strength, cost = _first_order(fitter, fit.waves, pattern)
        for _ in range(STEPS):
            if cost > PROMISING * fit.cost or abs(strength) > STRONGEST:
                break
            targets = np.linalg.solve(np.eye(len(pattern)) + strength * pattern, fitter.targets.T)
            undone = fitter.with_targets(np.asarray(targets.T, complex))
            step, cost = _first_order(undone, undone.refine(fit.waves).waves, pattern)
            strength += step
        costs.append(cost if abs(strength) <= STRONGEST else fit.cost)
    return min(costs)


def _first_order(fitter: WaveFitter, waves: Floats, pattern: Complexes) -> tuple[complex, float]:
    """The pattern's best factor while the waves may move too, and the cost then."""
    responses, left = fitter.responses(waves), fitter.remainder(waves)
    beams = unmixing(responses)
    weights = beams @ fitter.targets.T
    turns = left.slopes[:, :, None] * np.repeat(weights, len(left.slopes) // len(weights), axis=0)[:, None]
    picked_up = pattern @ responses @ weights
    picked_up -= responses @ (beams @ picked_up)
    rows = np.array([picked_up, 1j * picked_up, *turns, left.targets.T]).reshape(len(turns) + 3, -1).view(float)
    factors = np.linalg.lstsq(rows[:-1].T, rows[-1], rcond=1e-6)[0]
    rest = rows[-1] - factors @ rows[:-1]
    return complex(*factors[:2]), float(rest @ rest)
