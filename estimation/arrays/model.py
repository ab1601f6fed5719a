"""The interface of an array manifold: steering vectors, their derivatives, the field of view and error bounds.

An element at p receives exp(+j·2π·p·k / λ) from the unit vector k. A `Direction` is in the coordinates that
suit the model: u = sin θ for a line, and radians of angle and of elevation otherwise. Only the model converts them.

Variances of direction are the diagonal of the inverse Fisher information (the Cramér-Rao bound). Grids are sized in
fringes: a fringe is one period of the beam pattern's fastest component, which the longest baseline sets.
"""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pdpdoa.common.array_types import Complexes, Floats

from .layout import ALL_ROUND_DEG, SPEED_OF_LIGHT_M_S, Positions, Range, as_xyz, distances, is_line, unit_vectors

#: One value for each coordinate. Methods that say so also take arrays of values.
Direction = tuple[Any, ...]
#: A lobe this high cannot be told from the main lobe by any real array, whatever the SNR.
GRATING_LOBE = 0.999
#: The `deviation_table` of ideal elements.
NO_DEVIATION = np.empty((0, 3, 0), np.complex128)


class AmbiguousArrayWarning(UserWarning):
    """Two directions in the field of view give the array the same phases."""


@dataclass(frozen=True)
class ArrayModel(ABC):
    """An array at one frequency, looking over one field of view. Elements keep the caller's order."""

    positions_m: Positions
    frequency_hz: float
    fov_deg: Range
    #: None for the horizon only.
    elevation_deg: Range | None = None

    #: Whether the first coordinate is sin θ.
    measures_sine: ClassVar[bool] = False
    #: Whether the elements' levels and phases were measured against direction.
    is_measured: ClassVar[bool] = False
    #: The cached properties that `at` carries over to another frequency.
    _frequency_independent: ClassVar[tuple[str, ...]] = ("limits",)

    @property
    def elements(self) -> int:
        return len(self.positions_m)

    @property
    def coordinates(self) -> int:
        """The length of a `Direction`."""
        return 2 if self.elevation_deg else 1

    @property
    def is_line(self) -> bool:
        return is_line(self.positions_m)

    @property
    def is_all_round(self) -> bool:
        return self.fov_deg == ALL_ROUND_DEG

    @property
    def middle_elevation_deg(self) -> float:
        return sum(self.elevation_deg) / 2 if self.elevation_deg else 0.0

    @property
    def wavelength_m(self) -> float:
        return SPEED_OF_LIGHT_M_S / self.frequency_hz

    @cached_property
    def xyz(self) -> Floats:
        """The positions in wavelengths from their mean, [elements, 3]."""
        xyz_m = as_xyz(self.positions_m)
        xyz_m -= xyz_m[0]  # So that a coordinate which all share becomes exactly 0.
        return np.asarray((xyz_m - xyz_m.mean(axis=0)) / self.wavelength_m)

    @cached_property
    def aperture_wavelengths(self) -> float:
        """The longest baseline."""
        return float(np.ptp(self.xyz[:, 0]) if self.is_line else distances(self.xyz).max())

    def at(self, frequency_hz: float) -> Self:
        """The same array at another frequency."""
        model = dataclasses.replace(self, frequency_hz=frequency_hz)
        # The scan does this for every signal, so cached properties are copied instead of computed again.
        cached = {name: getattr(self, name) for name in self._frequency_independent}
        vars(model).update(cached, xyz=self.xyz * (frequency_hz / self.frequency_hz))
        return model

    def widest(self) -> Self:
        """The same array, looking at every angle that it can."""
        return dataclasses.replace(self, fov_deg=(-90.0, 90.0) if self.is_line else ALL_ROUND_DEG)

    def response(self, angle_deg: ArrayLike, elevation_deg: ArrayLike = 0.0) -> Complexes:
        """Steering vectors, [elements, *shape]. Each has a mean power of 1."""
        return np.exp(2j * np.pi * np.tensordot(self.xyz, unit_vectors(angle_deg, elevation_deg), 1))

    def errors_deg(self, phase_variance: float, angle_deg: float, elevation_deg: float = 0.0) -> tuple[float, ...]:
        """The standard deviation of each angle, when every element's phase has this variance in rad²."""
        direction = self.direction(angle_deg, elevation_deg)
        derivatives = _projected_derivatives(self.steering(*direction), self.phase_jacobian(direction))
        return self.sigmas_deg(direction, _variance_factors(derivatives) * phase_variance)

    @property
    def deviation_table(self) -> Complexes:
        """For kernels: the factor on the ideal response and its two derivatives, [angles all round, 3, elements]."""
        return NO_DEVIATION

    def response_variances(self, direction: Direction) -> tuple[float, float]:
        """The variances of the model's error, in rad² for each element.

        The first is of the part that shows in a fit's residual, and the second of the part that biases the bearing.
        """
        return 0.0, 0.0

    def bound_deg(self, angle_deg: ArrayLike, snr_db: float) -> Floats:
        """The Cramér-Rao bound on the angle of one snapshot from the field's middle elevation, for ideal elements.

        It is a standard deviation, and SNR is per element.
        """
        angle = np.radians(angle_deg, dtype=float)
        elevation = math.radians(self.middle_elevation_deg)
        sin_az, cos_az = np.sin(angle), np.cos(angle)
        sin_el, cos_el = math.sin(elevation), math.cos(elevation)
        # The derivatives of each element's phase, in cycles a radian.
        d_angle = np.tensordot(self.xyz[:, :2], np.array([cos_az, -sin_az]), 1) * cos_el
        information = np.sum(d_angle**2, axis=0)
        if self.elevation_deg:  # The elevation is a nuisance parameter, which the Schur complement removes.
            d_elevation = np.tensordot(self.xyz, np.array([-sin_az * sin_el, -cos_az * sin_el, cos_el + 0 * angle]), 1)
            information -= np.sum(d_angle * d_elevation, axis=0) ** 2 / (np.sum(d_elevation**2, axis=0) + 1e-30)
        return np.degrees(np.maximum(8 * np.pi**2 * 10 ** (snr_db / 10) * information, 1e-30) ** -0.5)

    @abstractmethod
    def direction(self, angle_deg: ArrayLike, elevation_deg: ArrayLike = 0.0) -> Direction:
        """Converts degrees to the model's coordinates. It takes arrays too."""

    @abstractmethod
    def angles_deg(self, direction: Direction) -> tuple[float, ...]:
        """The angle, and the elevation if the field has a range of them."""

    @abstractmethod
    def horizontal(self, direction: Direction) -> tuple[float, float]:
        """The x and y of the unit vector toward the source. A line cannot observe y, and gives 0."""

    @abstractmethod
    def steering(self, *direction: ArrayLike) -> Complexes:
        """As `response`, but for coordinates or arrays of them."""

    @abstractmethod
    def phase_jacobian(self, direction: Direction) -> NDArray[Any]:
        """The Jacobian of the complex phase, (∂a/∂coordinate) / (j·a), [elements, coordinates].

        For ideal elements it is real: the derivative of the phase in radians.
        """

    @abstractmethod
    def sigmas_deg(self, direction: Direction, variances: Sequence[float] | Floats) -> tuple[float, ...]:
        """Converts each coordinate's linearised variance to a standard deviation, also where the Jacobian is 0."""

    @property
    @abstractmethod
    def limits(self) -> Floats:
        """The lowest and highest value of each coordinate, [coordinates, 2]. All round, they are infinite."""

    @abstractmethod
    def is_on_edge(self, direction: Direction) -> bool:
        """Whether the source may lie outside the field."""

    @abstractmethod
    def grid(self, points_per_fringe: float) -> tuple[Floats, ...]:
        """An axis for each coordinate, with this many points to a fringe. All round, the end point is left out."""

    @property
    @abstractmethod
    def highest_sidelobe(self) -> float:
        """ρ: the highest |a₁ᴴa₂| / N of two directions in the field, outside each other's main lobe."""

    def highest_sidelobe_by_angle(self) -> Floats:
        """An upper bound on the highest sidelobe of a source at each whole degree from −180 to 180."""
        return np.full(361, self.highest_sidelobe)

    @abstractmethod
    def ambiguity_warning(self) -> str | None:
        """What to tell the user if the array is ambiguous over its field."""


def _projected_derivatives(response: Complexes, jacobian: NDArray[Any]) -> Complexes:
    """The steering vector's derivatives over j, less their projection on it, which the unknown complex gain absorbs."""
    derivatives = response[:, None] * jacobian
    along_response = np.outer(response, response.conj() @ derivatives) / np.vdot(response, response).real
    return np.asarray(derivatives - along_response)


def _variance_factors(derivatives: Complexes) -> Floats:
    """Each coordinate's variance for 1 rad² on every element, from the result of `_projected_derivatives`."""
    information = (derivatives.conj().T @ derivatives).real
    return np.array(inverse_information(*information[np.triu_indices(len(information))].tolist()))


def inverse_information(angle: float, cross: float = 0.0, elevation: float | None = None) -> list[float]:
    """The diagonal of the inverse of the Fisher information [[angle, cross], [cross, elevation]], or of [[angle]]."""
    if elevation is None:
        return [1 / max(angle, 1e-30)]
    uncorrelated_share = max(1 - cross**2 / max(angle * elevation, 1e-60), 1e-12)
    return [1 / (max(diagonal, 1e-30) * uncorrelated_share) for diagonal in (angle, elevation)]


def point_count(span: float, fringes_per_unit: float, points_per_fringe: float) -> int:
    """An even number of points, at least 8, from one end of the span to the other."""
    return 2 * max(math.ceil((span * fringes_per_unit * points_per_fringe + 1) / 2), 4)
