"""Detects a signal by the Hadamard-ratio GLRT, which tests whether the channels are independent.

The statistic is −ln det C, with C the channels' correlation matrix. It ignores gains, phases and the noise level, so
its false-alarm rate is constant (CFAR). On noise it is a sum of independent exponential variables, and the threshold
for any false-alarm probability follows from the Lugannani-Rice saddle-point approximation of that sum's tail.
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
#: The lower end of the search for the saddle point. It is negative, so that thresholds under the mean are found too.
MIN_SADDLE_POINT = -2.0
#: The search halves its interval this many times, to a billionth of its width.
BISECTIONS = 30
#: The kurtosis is taken for that of steady noise, 1, unless it exceeds that by this many times 1 / √looks.
KURTOSIS_SIGMAS = 3


@inline
def _cholesky(products: Array, first: int, last: int, lower: Array) -> None:
    """Factors the block from channel `first` to `last`.

    lower[i, i]² is then the power of channel i that is left after regressing it on channels `first` to i − 1.
    """
    for i in range(first, last + 1):
        for j in range(first, i + 1):
            residual = products[i, j]
            for k in range(first, j):
                residual -= lower[i, k] * lower[j, k].conjugate()
            if j < i:
                lower[i, j] = residual * (1 / lower[j, j].real)
            else:
                lower[i, i] = math.sqrt(max(residual.real, NOISE_FLOOR * products[i, i].real, 1e-300))


@inline
def hadamard_glrt(products: Array, order: int, lower: Array) -> float:
    """−Σ ln(the share of a channel's power that the `order` channels before it do not explain).

    At full order this is −ln det C. Only the lower triangle of `products`, a covariance at any scale, is read.
    `lower` is scratch space.
    """
    statistic = 0.0
    _cholesky(products, 0, order, lower)
    for i in range(1, len(products)):
        if i > order:
            _cholesky(products, i - order, i, lower)
        if products[i, i].real > 0:
            statistic += math.log(products[i, i].real / lower[i, i].real ** 2)
    return statistic


@kernel(reads("complex128", 2), "int64")
def _glrt_statistic(products: Array, order: int) -> float:
    return float(hadamard_glrt(products, order, np.empty_like(products)))


def regression_order(channels: int, looks: float) -> int:
    """On how many other channels each is regressed. With few looks, many would explain it by chance alone."""
    return max(1, min(channels - 1, int(looks / 2)))


@functools.lru_cache(maxsize=1024)
def threshold(channels: int, looks: float, false_alarm: float) -> float:
    """The value of `looks` times the statistic that noise exceeds with this probability."""
    # Each pair of channels that are `lag` apart adds one exponential variable. These are their count and their rate.
    terms = [(channels - lag, 1 - lag / looks) for lag in range(1, regression_order(channels, looks) + 1)]
    low = MIN_SADDLE_POINT
    high = min(rate for _, rate in terms)  # The cumulant generating function has its first pole here.
    for _ in range(BISECTIONS):
        saddle_point = (low + high) / 2
        level, tail_probability = _lugannani_rice(terms, saddle_point)
        if tail_probability > false_alarm:
            low = saddle_point
        else:
            high = saddle_point
    return level


def _lugannani_rice(terms: list[tuple[int, float]], s: float) -> tuple[float, float]:
    """The level whose saddle point is `s`, and the probability that the sum of the exponential variables exceeds it.

    With K the sum's cumulant generating function, the level is K′(s) and the probability is Q(w) + φ(w) (1/v − 1/w),
    where w = ±√(2 (s K′ − K)) and v = s √K″.
    """
    cumulant = -sum(count * math.log1p(-s / rate) for count, rate in terms)
    level = sum(count / (rate - s) for count, rate in terms)
    second_derivative = sum(count / (rate - s) ** 2 for count, rate in terms)
    w = math.copysign(math.sqrt(max(2 * (s * level - cumulant), 1e-12)), s)
    v = s * math.sqrt(second_derivative)
    if v == 0:  # At the mean the correction is singular, and is left out.
        v = w
    normal_tail = 0.5 * math.erfc(w / math.sqrt(2))
    normal_density = math.exp(-w * w / 2) / math.sqrt(2 * math.pi)
    return level, normal_tail + normal_density * (1 / v - 1 / w)


@functools.lru_cache(maxsize=1024)
def _order_and_threshold(channels: int, looks: float, false_alarm: float) -> tuple[int, float]:
    rounded_looks = float(f"{looks:.3g}")  # Rounding keeps the thresholds few enough to cache.
    return regression_order(channels, rounded_looks), threshold(channels, rounded_looks, false_alarm)


def effective_looks(looks: float, kurtosis: float) -> float:
    """Noise whose power varies, in swells, ramps or impulses, puts its weight into fewer looks."""
    return looks / kurtosis if kurtosis > 1 + KURTOSIS_SIGMAS / math.sqrt(looks) else looks


def holds_signal(window: Window, looks: float, false_alarm: float) -> bool:
    """Whether a window of `looks` independent samples holds more than independent noise."""
    if looks < MIN_LOOKS:
        return False
    looks = effective_looks(looks, window.kurtosis)
    if looks < MIN_LOOKS:
        return False
    covariance = window.covariance
    order, level = _order_and_threshold(len(covariance), looks, false_alarm)
    return bool(_glrt_statistic(covariance, order) * looks > level)
