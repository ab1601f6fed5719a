"""How many errors in a row count as one."""

from collections.abc import Sequence

import numpy as np

from pdpdoa.common.array_types import Floats

#: Fewer values show no correlation.
FEWEST = 12
#: Neighbours are alike if their correlation is this many of its own standard errors.
SIGNIFICANT = 2.0


def correlation_length(errors: Sequence[float] | Floats) -> float:
    """The factor by which the variance of their mean exceeds that of independent errors."""
    count = len(errors)
    if count < FEWEST or not np.any(errors):
        return 1.0
    products = np.fft.irfft(np.abs(np.fft.rfft(errors, 2 * count)) ** 2)[:count]
    correlations = np.append(products[1:] / products[0], 0)
    if (first := correlations[0]) < SIGNIFICANT / np.sqrt(count):
        return 1.0
    # Errors about a fitted value lack their longest waves, so the sum falls short of what a steady decay would give.
    summed = 1 + 2 * correlations[: np.argmax(correlations <= 0)].sum()
    return float(min(max(summed, (1 + first) / (1 - first)), count))
