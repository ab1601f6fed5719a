"""What every array model gives: the response to a direction, its derivatives, and the field.

An element at p receives exp(+j·2π·p·k / λ) from the unit vector k. A `Direction` is in the coordinates that
suit the model: u = sin θ for a line, and radians of angle and of elevation otherwise. Only the model converts them.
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
    _same_at_any_frequency: ClassVar[tuple[str, ...]] = ("limits",)

    @property
    def elements(self) -> int:
        return len(self.positions_m)

    @property
    def coordinates(self) -> int:
        return 2 if self.elevation_deg else 1

    @property
    def is_line(self) -> bool:
        return is_line(self.positions_m)

    @property
    def is_all_round(self) -> bool:
        return self.fov_deg == ALL_ROUND_DEG

    @property
    def middle_elevation_deg(self) -> float:
        return sum(self.elevation_deg or ()) / 2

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
        """Between the two elements that are furthest apart."""
        return float(np.ptp(self.xyz[:, 0]) if self.is_line else distances(self.xyz).max())

    def at(self, frequency_hz: float) -> Self:
        model = dataclasses.replace(self, frequency_hz=frequency_hz)
        # The scan does this for every signal, so what is known already is handed on.
        known = {name: getattr(self, name) for name in self._same_at_any_frequency}
        vars(model).update(known, xyz=self.xyz * (frequency_hz / self.frequency_hz))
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
        turns = turns_of(self.steering(*direction), self.slopes(direction))
        return self.sigmas_deg(direction, sensitivity(turns) * phase_variance)

    @property
    def deviation_table(self) -> Complexes:
        """For kernels: what multiplies the ideal response, with two derivatives, [angles all round, 3, elements]."""
        return NO_DEVIATION

    def response_variances(self, direction: Direction) -> tuple[float, float]:
        """How far a true response may be from the model's, in rad² for each element.

        The first is of errors that show as a misfit, and the second of those that turn the bearing.
        """
        return 0.0, 0.0

    def bound_deg(self, angle_deg: ArrayLike, snr_db: float) -> Floats:
        """The Cramér-Rao bound on the angle of one snapshot from the field's middle elevation, for ideal elements.

        It is a standard deviation, and SNR is per element.
        """
        angle, elevation = np.radians(angle_deg, dtype=float), math.radians(self.middle_elevation_deg)
        sine, cosine, up, level = np.sin(angle), np.cos(angle), math.sin(elevation), math.cos(elevation)
        slopes = np.tensordot(self.xyz[:, :2], np.array([cosine, -sine]), 1) * level
        information = np.sum(slopes**2, axis=0)
        if self.elevation_deg:  # What an error of elevation could make up for tells nothing.
            rising = np.tensordot(self.xyz, np.array([-sine * up, -cosine * up, level + 0 * angle]), 1)
            information -= np.sum(slopes * rising, axis=0) ** 2 / (np.sum(rising**2, axis=0) + 1e-30)
        return np.degrees(np.maximum(8 * np.pi**2 * 10 ** (snr_db / 10) * information, 1e-30) ** -0.5)

    @abstractmethod
    def direction(self, angle_deg: ArrayLike, elevation_deg: ArrayLike = 0.0) -> Direction:
        """Takes arrays too."""

    @abstractmethod
    def angles_deg(self, direction: Direction) -> tuple[float, ...]:
        """The angle, and the elevation if the field has a range of them."""

    @abstractmethod
    def horizontal(self, direction: Direction) -> tuple[float, float]:
        """The x and y of the unit vector, as far as the array feels them."""

    @abstractmethod
    def steering(self, *direction: ArrayLike) -> Complexes:
        """As `response`, but for coordinates or arrays of them."""

    @abstractmethod
    def slopes(self, direction: Direction) -> NDArray[Any]:
        """[elements, coordinates]: the derivative of the response over j times the response.

        For ideal elements that is real: the slope of the phase in radians.
        """

    @abstractmethod
    def sigmas_deg(self, direction: Direction, variances: Sequence[float] | Floats) -> tuple[float, ...]:
        """Converts each coordinate's variance by the slopes, and stays true where those vanish."""

    @property
    @abstractmethod
    def limits(self) -> Floats:
        """The lowest and highest value of each coordinate, [coordinates, 2]. All round, they are infinite."""

    @abstractmethod
    def is_on_edge(self, direction: Direction) -> bool:
        """Whether the source may lie outside the field."""

    @abstractmethod
    def grid(self, points_per_ripple: float) -> tuple[Floats, ...]:
        """The values of each coordinate that sample the field's fastest ripple so often. All round, none repeats."""

    @property
    @abstractmethod
    def highest_sidelobe(self) -> float:
        """ρ: the most alike that two directions of the field look, outside each other's main lobe."""

    def highest_rivals(self) -> Floats:
        """At least the highest sidelobe of a source at each whole degree from −180 to 180."""
        return np.full(361, self.highest_sidelobe)

    @abstractmethod
    def ambiguity_warning(self) -> str | None:
        """What to tell the user if the array is ambiguous over its field."""


def turns_of(response: Complexes, slopes: NDArray[Any]) -> Complexes:
    """How a response moves along each coordinate, apart from a change of level and phase that all elements share."""
    moves = response[:, None] * slopes
    return np.asarray(moves - np.outer(response, response.conj() @ moves) / np.vdot(response, response).real)


def sensitivity(slopes: NDArray[Any]) -> Floats:
    """Each coordinate's variance for 1 rad² on every element. The slopes must be free of what all elements share."""
    information = (slopes.conj().T @ slopes).real
    return np.array(inverse_information(*information[np.triu_indices(len(information))].tolist()))


def inverse_information(angle: float, both: float = 0.0, elevation: float | None = None) -> list[float]:
    """The variance of one coordinate or of two, from the entries of their information matrix."""
    if elevation is None:
        return [1 / max(angle, 1e-30)]
    apart = max(1 - both**2 / max(angle * elevation, 1e-60), 1e-12)
    return [1 / (max(own, 1e-30) * apart) for own in (angle, elevation)]


def point_count(span: float, ripples_per_unit: float, points_per_ripple: float) -> int:
    """An even number of points, at least 8, from one end of the span to the other."""
    return 2 * max(math.ceil((span * ripples_per_unit * points_per_ripple + 1) / 2), 4)
