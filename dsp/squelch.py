"""Is there a signal? A test of whether the channels are independent, at a chosen false-alarm rate.

The evidence is −ln det C, with C the channels' correlation matrix. It ignores gains, phases and
the noise level. On noise it is a sum of independent exponential variables, so the threshold for
any false-alarm probability follows from a saddle-point approximation.
"""

import functools
import math

import numpy as np

from pdpdoa.common.simd.jit import inline, kernel, reads
from pdpdoa.common.simd.lanes import Array

from .eigenstructure import NOISE_FLOOR
from .window import Window

#: Fewer independent samples than this cannot tell a signal from noise.
MIN_LOOKS = 2


@inline
def _factor(products: Array, first: int, last: int, lower: Array) -> None:
    """Cholesky. lower[i, i]² is then the power of channel i that channels `first` to i - 1 leave."""
    for i in range(first, last + 1):
        for j in range(first, i + 1):
            rest = products[i, j]
            for k in range(first, j):
                rest -= lower[i, k] * lower[j, k].conjugate()
            if j < i:
                lower[i, j] = rest * (1 / lower[j, j].real)
            else:
                lower[i, i] = math.sqrt(max(rest.real, NOISE_FLOOR * products[i, i].real, 1e-300))


@inline
def hadamard_glrt(products: Array, order: int, lower: Array) -> float:
    """−Σ ln(the share of a channel's power that the `order` channels before it do not explain)."""
    evidence = 0.0
    _factor(products, 0, order, lower)
    for i in range(1, len(products)):
        if i > order:
            _factor(products, i - order, i, lower)
        if products[i, i].real > 0:
            evidence += math.log(products[i, i].real / lower[i, i].real ** 2)
    return evidence


@kernel(reads("complex128", 2), "int64")
def _evidence(products: Array, order: int) -> float:
    return float(hadamard_glrt(products, order, np.empty_like(products)))


def order_for(channels: int, looks: float) -> int:
    # Few looks would let many channels explain one another by chance alone.
    return max(1, min(channels - 1, int(looks / 2)))


@functools.lru_cache(maxsize=1024)
def threshold(channels: int, looks: float, false_alarm: float) -> float:
    """The evidence, times `looks`, that noise exceeds with this probability (Lugannani-Rice)."""
    lags = range(1, order_for(channels, looks) + 1)
    terms = [(channels - lag, 1 - lag / looks) for lag in lags]  # How many exponentials, at what rate.
    low, high = -2.0, terms[-1][1]
    for _ in range(30):
        tilt = (low + high) / 2
        level = sum(count / (rate - tilt) for count, rate in terms)
        cumulant = -sum(count * math.log1p(-tilt / rate) for count, rate in terms)
        w = math.copysign(math.sqrt(max(2 * (tilt * level - cumulant), 1e-12)), tilt)
        v = tilt * math.sqrt(sum(count / (rate - tilt) ** 2 for count, rate in terms)) or w
        tail = 0.5 * math.erfc(w / math.sqrt(2)) + math.exp(-w * w / 2) / math.sqrt(2 * math.pi) * (1 / v - 1 / w)
        low, high = (tilt, high) if tail > false_alarm else (low, tilt)
    return level


@functools.lru_cache(maxsize=1024)
def _test(channels: int, looks: float, false_alarm: float) -> tuple[int, float]:
    rounded = float(f"{looks:.3g}")  # Keeps the thresholds few enough to cache.
    return order_for(channels, rounded), threshold(channels, rounded, false_alarm)


def effective_looks(looks: float, kurtosis: float) -> float:
    """Noise that swells, slopes or comes in impulses puts its weight into fewer looks."""
    return looks / kurtosis if kurtosis > 1 + 3 / math.sqrt(looks) else looks


def holds_signal(window: Window, looks: float, false_alarm: float) -> bool:
    """Whether a window of `looks` independent samples holds more than independent noise."""
    if looks < MIN_LOOKS:
        return False
    if (looks := effective_looks(looks, window.kurtosis)) < MIN_LOOKS:
        return False
    covariance = window.covariance
    order, level = _test(len(covariance), looks, false_alarm)
    return bool(_evidence(covariance, order) * looks > level)
