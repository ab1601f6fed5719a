"""The covariance function of the Gaussian processes that model smooth functions of angle."""

import math

import numpy as np

from pdpdoa.common.array_types import Floats


def matern_covariance(row_deg: Floats, column_deg: Floats, correlation_length_deg: float) -> Floats:
    """The Matérn 5/2 kernel, (1 + r + r²/3)·exp(−r) with r = √5·distance / correlation length.

    The distance is the chord between two angles, which makes the kernel periodic.
    """
    half_chord = np.abs(np.sin(np.radians(row_deg[:, None] - column_deg) / 2))
    r = math.sqrt(5) * 2 * half_chord / math.radians(correlation_length_deg)
    return np.asarray((1 + r + r**2 / 3) * np.exp(-r))
