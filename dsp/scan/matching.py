"""Compares sums of patches with a wavefront.

Only the products of different channels count. Noise adds nothing to their mean, so no noise floor is needed.
A wavefront is a vector u whose uᵢuⱼ* is the coherence of channels i and j.
"""

import math

from pdpdoa.common.simd.jit import inline
from pdpdoa.common.simd.lanes import Array
from pdpdoa.common.simd.linear import power

#: Two wavefronts are one while each element's phase differs by less than this variance, in rad², beyond chance.
SAME_VARIANCE = 0.008
#: Chance explains this many times the mean of what noise does to the phases.
CHANCE_TIMES = 5.0


@inline
def normalise(total: Array, coherence: Array) -> None:
    """A sum of patches as a matrix of coherences. Its diagonal, which they do not need, is 1 / amplitude."""
    at = len(coherence)
    for i in range(len(coherence)):
        coherence[i, i] = 1 / math.sqrt(total[i]) if total[i] > 0 else 0.0
        for j in range(i):
            coherence[i, j] = complex(total[at], total[at + 1]) * (coherence[i, i].real * coherence[j, j].real)
            coherence[j, i] = coherence[i, j].conjugate()
            at += 2


@inline
def fit_wavefront(coherence: Array, u: Array) -> float:
    """Factor analysis, from the channel that shares most. Returns the mean square that it leaves of a pair."""
    n, best, most, left = len(u), 0, 0.0, 0.0
    for i in range(n):
        shared = 0.0
        for j in range(n):
            shared += power(coherence[i, j]) * (i != j)
        best, most = (i, shared) if shared > most else (best, most)
    own = (most / (n - 1)) ** 0.25
    for i in range(n):
        u[i] = own if i == best else coherence[i, best] * (1 / (own + 1e-30))
    for step in range(3 * n):
        i, pull, weight = step % n, 0j, 1e-30
        for j in range(n):
            if j != i:
                pull, weight = pull + coherence[i, j] * u[j], weight + power(u[j])
        u[i] = pull * (1 / max(weight, math.sqrt(power(pull))))
    for i in range(n):
        for j in range(i):
            left += power(coherence[i, j] - u[i] * u[j].conjugate())
    return left / (n * (n - 1) / 2)


@inline
def beam_power(total: Array, u: Array) -> float:
    """The wavefront's energy in one channel of a sum of patches."""
    at, along, weight = len(u), 0.0, 1e-30
    for i in range(len(u)):
        for j in range(i):
            pair = u[i] * u[j].conjugate()
            along, weight = along + pair.real * total[at] + pair.imag * total[at + 1], weight + math.sqrt(power(pair))
            at += 2
    return along / weight


@inline
def compare(coherence: Array, looks: float, u: Array, own_looks: float, variance: float) -> tuple[float, float, bool]:
    """`u` was fitted to `own_looks`, and its phases may differ by this `variance` beyond chance.

    Returns how many sigmas of it there are, how many there would be at its own level, and whether another is there.
    """
    along = squares = 1e-30
    shared = turned = by_chance = 0.0
    for i in range(len(u)):
        for j in range(i):
            pair, own = u[i] * u[j].conjugate(), power(coherence[i, j])
            weight, match = math.sqrt(power(pair)), (coherence[i, j] * pair.conjugate()).real
            along, squares, shared = along + match, squares + weight**2, shared + weight * own
            turned += weight * own - max(match, 0.0) ** 2 / (weight + 1e-30)
            by_chance += weight * (1 - own) / max(looks - 1, 0.5) + own * (1 - weight**2) / (own_looks * weight + 1e-30)
    is_foreign = turned > CHANCE_TIMES * by_chance / 2 + 2 * variance * shared
    return along * math.sqrt(2 * looks / squares), math.sqrt(2 * looks * squares), is_foreign
