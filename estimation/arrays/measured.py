"""A measured array manifold: the ideal steering vector times a complex deviation for each element and angle.

The deviation is interpolated in angle by a periodic cubic spline. Its error grows with the distance from the frequency
at which it was measured, and from the horizon.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import CubicSpline

from pdpdoa.common.array_types import Complexes, Floats

from .layout import wrapped_deg
from .model import ArrayModel, Direction
from .plane import PlaneArray

#: Kernels expand the deviation about the nearest of these angles, which lie a quarter of a degree apart.
TABLE_STEPS = 1440
#: A deviation adds at most the aperture in wavelengths plus this many fringes a radian, which bounds the grid's size.
MAX_EXTRA_FRINGES_PER_RAD = 10
#: A resonant antenna's deviation is taken to decorrelate over this relative change of frequency.
CORRELATION_BANDWIDTH = 0.05
#: The change of direction over which the deviation is taken to decorrelate.
CORRELATION_ANGLE_DEG = 30.0
#: Antennas that look ideal where they were measured may still be this far off elsewhere: 2° rms.
MIN_DEVIATION_VARIANCE = math.radians(2) ** 2


def deviation_variance(deviations: Complexes, weights: Floats | None = None) -> float:
    """The variance of deviations, [elements, angles], about 1, in rad² for each element. `weights` go by angle."""
    mean_square = float(np.average(np.mean(np.abs(deviations - 1) ** 2, axis=0), weights=weights))
    return max(mean_square / 2, MIN_DEVIATION_VARIANCE)  # Half is in the phase, and half in the level.


@dataclass(frozen=True, eq=False)
class Deviation:
    """The ratio of each element's true response to its ideal one, sampled at angles from −180 to 180."""

    angle_deg: Floats
    #: [elements, angles]
    values: Complexes
    #: As `ArrayModel.response_variances`, [2, angles].
    variances: Floats
    frequency_hz: float

    @cached_property
    def spline(self) -> Any:
        """The deviation as a function of radians, normalised to a mean power of 1 at every angle."""
        fine = np.linspace(-np.pi, np.pi, TABLE_STEPS + 1)
        values = self._periodic(np.radians(self.angle_deg), self.values)(fine)
        return self._periodic(fine, values / np.maximum(np.sqrt(np.mean(np.abs(values) ** 2, axis=0)), 1e-9))

    @staticmethod
    def _periodic(angles: Floats, values: Complexes) -> Any:
        return CubicSpline(angles, np.column_stack([values[:, :-1], values[:, 0]]), axis=1, bc_type="periodic")

    @cached_property
    def table(self) -> Complexes:
        """As `ArrayModel.deviation_table`."""
        derivatives = [self.spline(self.spline.x, order) for order in range(3)]
        return np.ascontiguousarray(np.transpose(derivatives, (2, 0, 1)))

    @cached_property
    def deviation_variance(self) -> float:
        """The variance of the deviation about 1, weighted toward the angles at which it is known best."""
        return deviation_variance(self.values, 1 / (self.variances[0] + MIN_DEVIATION_VARIANCE))


@dataclass(frozen=True)
class MeasuredArray(PlaneArray):
    """An array with a measured response.

    Even a linear one is modelled as planar, in θ, since its deviation does not depend on sin θ alone.
    """

    deviation: Deviation = field(kw_only=True)

    is_measured: ClassVar[bool] = True

    @classmethod
    def of(cls, ideal: ArrayModel, deviation: Deviation) -> "MeasuredArray":
        return cls(ideal.positions_m, ideal.frequency_hz, ideal.fov_deg, ideal.elevation_deg, deviation=deviation)

    def response(self, angle_deg: ArrayLike, elevation_deg: ArrayLike = 0.0) -> Complexes:
        angle_deg, elevation_deg = np.broadcast_arrays(angle_deg, elevation_deg)
        return super().response(angle_deg, elevation_deg) * self.deviation.spline(np.radians(angle_deg))

    def phase_jacobian(self, direction: Direction) -> NDArray[Any]:
        jacobian = super().phase_jacobian(direction).astype(complex)
        spline = self.deviation.spline
        jacobian[:, 0] -= 1j * spline(direction[0], 1) / (spline(direction[0]) + 1e-12)
        return jacobian

    @property
    def deviation_table(self) -> Complexes:
        return self.deviation.table

    @cached_property
    def fringes_per_rad(self) -> float:
        """The deviation varies with angle too, which makes the beam pattern vary faster."""
        max_derivative = np.sqrt(np.mean(np.abs(self.deviation.table[:, 1]) ** 2, axis=1)).max()
        return super().fringes_per_rad + min(
            float(max_derivative) / np.pi, self.aperture_wavelengths + MAX_EXTRA_FRINGES_PER_RAD
        )

    def response_variances(self, direction: Direction) -> tuple[float, float]:
        deviation = self.deviation
        angle_deg = wrapped_deg(math.degrees(direction[0]))
        # The phase of mutual coupling follows the distance between elements, which in wavelengths grows with frequency.
        decorrelation_rate = max(1 / CORRELATION_BANDWIDTH, 2 * np.pi * self.aperture_wavelengths)
        # The squared distance from the conditions of the measurement, in correlation lengths.
        distance_squared = (decorrelation_rate * (self.frequency_hz / deviation.frequency_hz - 1)) ** 2
        if self.elevation_deg:
            distance_squared += (math.degrees(direction[1]) / CORRELATION_ANGLE_DEG) ** 2
        # Two unrelated deviations differ by twice the variance.
        extrapolation = deviation.deviation_variance * min(distance_squared, 2.0)
        residual, bias = (float(np.interp(angle_deg, deviation.angle_deg, row)) for row in deviation.variances)
        return residual + extrapolation, bias + extrapolation
