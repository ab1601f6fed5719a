"""How likely it is that a window's source lies in each lobe."""

import math

import numpy as np

from pdpdoa.common.array_types import Floats
from pdpdoa.common.simd.jit import kernel, reads, writes
from pdpdoa.common.simd.lanes import Array

from ..arrays.model import Direction
from .lobes import Lobes
from .plane_wave import PlaneWaveFit

#: (1 + tanh(this · x)) / 2 is within 0.02 of the normal distribution function.
NORMAL_SLOPE = 0.8


@kernel(reads("float64"), *[reads("float64", 2, "A")] * 3, "float64", "float64", "float64", writes("float64"))
def weigh_lobes(
    fall: Array,
    directions: Array,
    slopes: Array,
    limits: Array,
    power_per_nat: float,
    freedom: float,
    sigma: float,
    weights: Array,
) -> None:
    """The integral of Student's likelihood over each lobe, whose peak lies `fall` below the highest."""
    for lobe in range(fall.size):
        weight = math.exp(-(freedom + len(limits)) / 2 * math.log1p(2 * fall[lobe] / (power_per_nat * freedom)))
        for axis in range(len(limits)):
            # The field's edge cuts off part of a lobe: half if the peak is on it, more if beyond.
            room = min(directions[axis, lobe] - limits[axis, 0], limits[axis, 1] - directions[axis, lobe])
            weight *= 0.5 + 0.5 * math.tanh(NORMAL_SLOPE * room / sigma)
            weight /= 1 + NORMAL_SLOPE * abs(slopes[axis, lobe]) * sigma / power_per_nat
        weights[lobe] = weight


def rival_of(lobes: Lobes, chosen: int, fit: PlaneWaveFit) -> tuple[Direction | None, float]:
    """The highest other lobe, and the probability of all others, with the source equally likely anywhere."""
    if lobes.power.size == 1:
        return None, 0.0
    budget, fall = fit.budget, lobes.power[lobes.highest] - lobes.power
    power_per_nat = 2 * budget.phase_variance * budget.signal / fit.snapshot.size
    sigma = math.sqrt(budget.phase_variance * min(fit.sensitivity.tolist()))
    weights: Floats = np.empty(fall.size)
    weigh_lobes(fall, lobes.directions, lobes.slopes, fit.model.limits, power_per_nat, budget.freedom, sigma, weights)
    own, weights[chosen], fall[chosen] = float(weights[chosen]), 0.0, math.inf
    others = sum(weights.tolist())
    return lobes.direction(int(fall.argmin())), others / (others + own) if others else 0.0
