"""How likely it is that a window's source lies in each lobe."""

import math

from pdpdoa.common.simd.jit import kernel, reads
from pdpdoa.common.simd.lanes import Array

from ..arrays.model import Direction
from .lobes import FIRST_SLOPE, POWER, Lobes
from .plane_wave import PlaneWaveFit

#: (1 + tanh(this · x)) / 2 is within 0.02 of the normal distribution function.
NORMAL_SLOPE = 0.8


@kernel(reads("float64", 2), "int64", "int64", reads("float64", 2), "float64", "float64", "float64")
def weigh_lobes(
    lobes: Array, highest: int, chosen: int, limits: Array, power_per_nat: float, freedom: float, sigma: float
) -> tuple[int, float]:
    """Integrates Student's likelihood over each lobe. Returns the highest but `chosen`, and all others' share."""
    rival, own, others = -1, 0.0, 0.0
    for lobe in range(lobes.shape[1]):
        fall = lobes[POWER, highest] - lobes[POWER, lobe]
        weight = math.exp(-(freedom + len(limits)) / 2 * math.log1p(2 * fall / (power_per_nat * freedom)))
        for axis in range(len(limits)):
            # The field's edge cuts off part of a lobe: half if the peak is on it, more if beyond.
            room = min(lobes[axis, lobe] - limits[axis, 0], limits[axis, 1] - lobes[axis, lobe])
            weight *= 0.5 + 0.5 * math.tanh(NORMAL_SLOPE * room / sigma)
            weight /= 1 + NORMAL_SLOPE * abs(lobes[FIRST_SLOPE + axis, lobe]) * sigma / power_per_nat
        if lobe == chosen:
            own = weight
        else:
            others += weight
            rival = lobe if rival < 0 or lobes[POWER, lobe] > lobes[POWER, rival] else rival
    return rival, others / (others + own) if others else 0.0


def rival_of(lobes: Lobes, chosen: int, fit: PlaneWaveFit) -> tuple[Direction | None, float]:
    """The highest other lobe, and the probability of all others, with the source equally likely anywhere."""
    budget, limits = fit.budget, fit.model.limits
    power_per_nat = 2 * budget.phase_variance * budget.signal / fit.snapshot.size
    sigma = math.sqrt(budget.phase_variance * min(fit.sensitivity))
    rival, ambiguity = weigh_lobes(lobes.columns, lobes.highest, chosen, limits, power_per_nat, budget.freedom, sigma)
    return None if rival < 0 else lobes.direction(rival), ambiguity
