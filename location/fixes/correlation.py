"""The correlation length of a series of errors, also known as its integrated autocorrelation time.

It is τ = 1 + 2·Σ ρ(k), summed up to the first lag k at which the autocorrelation ρ is not positive. The mean of n
such errors has the variance of the mean of n / τ independent ones.
"""

from collections.abc import Sequence

import numpy as np

from pdpdoa.common.array_types import Floats

#: A shorter series cannot show a correlation, and is taken to be independent.
MIN_VALUES = 12
#: The lag-1 autocorrelation is significant from this many of its standard errors, each 1 / √n.
SIGNIFICANCE_SIGMAS = 2.0


def correlation_length(errors: Sequence[float] | Floats) -> float:
    """The factor by which the variance of their mean exceeds that of independent errors."""
    count = len(errors)
    if count < MIN_VALUES or not np.any(errors):
        return 1.0
    # Zero padding to twice the length makes the FFT's circular correlation a linear one.
    autocovariance = np.fft.irfft(np.abs(np.fft.rfft(errors, 2 * count)) ** 2)[:count]
    # It starts at lag 1. The appended zero ends the sum if every lag is positive.
    autocorrelation = np.append(autocovariance[1:] / autocovariance[0], 0)
    lag_1 = autocorrelation[0]
    if lag_1 < SIGNIFICANCE_SIGMAS / np.sqrt(count):
        return 1.0
    summed_length = 1 + 2 * autocorrelation[: np.argmax(autocorrelation <= 0)].sum()
    # The residuals of a fit lack their lowest frequencies, which shortens the sum. An AR(1) model gives a floor.
    ar1_length = (1 + lag_1) / (1 - lag_1)
    return float(min(max(summed_length, ar1_length), count))
