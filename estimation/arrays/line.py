"""The manifold and the beam pattern (array factor) of a non-uniform linear array on the x axis.

An element at r half wavelengths receives the phase exp(+jπ·r·u). The one coordinate is u = sin θ, in which steering
only shifts the beam pattern, so the sidelobes depend only on the offset in u.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pdpdoa.common.array_types import Complexes, Floats

from .layout import LINE_FOV_DEG, Range
from .model import GRATING_LOBE, ArrayModel, Direction, point_count

#: The beam pattern is sampled this often in 1 / aperture of u, which is half a fringe.
PATTERN_OVERSAMPLING = 8
#: A grating lobe within this share of the field's width from its end raises no warning. Otherwise a half-wavelength
#: array over ±90° would get one, though only the two endfire directions look alike to it.
EDGE_LOBE_TOLERANCE = 5e-4
#: The field that a warning offers is this share of the offset to the first grating lobe.
SAFE_WIDTH_SHARE = 0.9995


@dataclass(frozen=True)
class LineArray(ArrayModel):
    fov_deg: Range = LINE_FOV_DEG

    measures_sine: ClassVar[bool] = True

    @cached_property
    def r(self) -> Floats:
        """The positions in half wavelengths from their mean."""
        return 2 * self.xyz[:, 0]

    @cached_property
    def aperture(self) -> float:
        """From the first element to the last, in half wavelengths."""
        return float(np.ptp(self.r))

    @cached_property
    def field(self) -> tuple[float, float]:
        """The field of view in u."""
        return self.to_u(self.fov_deg[0]), self.to_u(self.fov_deg[1])

    def direction(self, angle_deg: ArrayLike, elevation_deg: ArrayLike = 0.0) -> Direction:
        return (np.sin(np.radians(angle_deg, dtype=float)),)

    def angles_deg(self, direction: Direction) -> tuple[float, ...]:
        return (self.to_angle_deg(direction[0]),)

    def horizontal(self, direction: Direction) -> tuple[float, float]:
        return direction[0], 0.0

    def steering(self, *direction: ArrayLike) -> Complexes:
        return np.asarray(np.exp(1j * np.pi * np.multiply.outer(self.r, np.asarray(direction[0]))))

    def phase_jacobian(self, direction: Direction) -> NDArray[Any]:
        return np.pi * self.r[:, None]

    def sigmas_deg(self, direction: Direction, variances: Sequence[float] | Floats) -> tuple[float, ...]:
        """σ / cos θ, as a finite difference over ±2σ, which stays finite at endfire."""
        u = abs(direction[0])
        two_sigma_u = 2 * math.sqrt(variances[0])
        inward_deg = self.to_angle_deg(u) - self.to_angle_deg(u - two_sigma_u)
        outward_deg = self.to_angle_deg(u + two_sigma_u) - self.to_angle_deg(u)
        return (max(inward_deg / 2, (inward_deg + outward_deg) / 4),)

    @cached_property
    def limits(self) -> Floats:
        return np.array([self.field])

    def is_on_edge(self, direction: Direction) -> bool:
        return not self.field[0] < direction[0] < self.field[1]

    def grid(self, points_per_fringe: float) -> tuple[Floats, ...]:
        low, high = self.field
        return (np.linspace(low, high, point_count(high - low, self.aperture / 2, points_per_fringe)),)

    @staticmethod
    def to_u(angle_deg: float) -> float:
        return math.sin(math.radians(angle_deg))

    @staticmethod
    def to_angle_deg(u: float) -> float:
        return math.degrees(math.asin(min(max(u, -1.0), 1.0)))

    @staticmethod
    def to_angles_deg(u: Floats) -> Floats:
        return np.asarray(np.degrees(np.arcsin(np.clip(u, -1, 1))))

    def pattern(self, offset_u: ArrayLike) -> Floats:
        """The beam pattern |a(u)ᴴ a(u + offset)| / N, from 0 to 1."""
        return np.asarray(np.abs(sum(np.exp(1j * np.pi * r * np.asarray(offset_u)) for r in self.r)) / self.elements)

    def sidelobes(self, max_offset_u: float) -> tuple[Floats, Floats]:
        """The offsets in u and the heights of the pattern's peaks beside the main lobe, up to `max_offset_u`."""
        step = 1 / (PATTERN_OVERSAMPLING * self.aperture)
        heights = self.pattern(step * np.arange(math.ceil(max_offset_u / step) + 2))
        peaks = np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:])) + 1
        # Parabolic interpolation places each peak between the samples.
        left, middle, right = heights[peaks - 1], heights[peaks], heights[peaks + 1]
        offsets = step * (peaks + 0.5 * (right - left) / (2 * middle - left - right))
        offsets = offsets[offsets <= max_offset_u]
        return offsets, self.pattern(offsets)

    @cached_property
    def _sidelobes_in_field(self) -> tuple[Floats, Floats]:
        return self.sidelobes(self.field[1] - self.field[0])

    @cached_property
    def highest_sidelobe(self) -> float:
        # The field may end on the flank of a lobe.
        at_edge = float(self.pattern(self.field[1] - self.field[0]))
        return float(self._sidelobes_in_field[1].max(initial=at_edge))

    def highest_sidelobe_by_angle(self) -> Floats:
        """Only the sidelobes between a source and the field's far edge count."""
        width_u = self.field[1] - self.field[0]
        peak_offsets, _ = self._sidelobes_in_field
        # The field may end on the flank of a lobe, so the pattern is sampled between its peaks too.
        samples = math.ceil(PATTERN_OVERSAMPLING * width_u * self.aperture) + 2
        offsets = np.union1d(np.linspace(0, width_u, samples), peak_offsets)
        heights = self.pattern(offsets)
        # The main lobe ends where the pattern first rises.
        is_sidelobe = np.cumsum(np.diff(heights, prepend=2) > 0) > 0
        highest_so_far = np.append(0.0, np.maximum.accumulate(heights[is_sidelobe]))
        u = np.sin(np.radians(np.clip(np.arange(-180, 181), -90, 90)))
        to_far_edge_u = np.maximum(self.field[1] - u, u - self.field[0])
        return highest_so_far[np.searchsorted(offsets[is_sidelobe], to_far_edge_u, "right")]

    def _field_of_width_deg(self, width_u: float) -> tuple[float, float]:
        """The field `width_u` wide about the middle of this one, rounded inward to 0.1°."""
        middle = np.clip(sum(self.field) / 2, width_u / 2 - 1, 1 - width_u / 2)
        low, high = np.degrees(np.arcsin(np.clip([middle - width_u / 2, middle + width_u / 2], -1, 1)))
        return math.floor(low * 10 + 1) / 10, math.ceil(high * 10 - 1) / 10

    def unambiguous_fov_deg(self) -> tuple[float, float]:
        """The widest field, centred like this one, that holds no grating lobe."""
        offsets, heights = self.sidelobes(2 - 1e-3)
        grating_lobes_u = offsets[heights >= GRATING_LOBE]
        return (
            self._field_of_width_deg(SAFE_WIDTH_SHARE * grating_lobes_u[0]) if grating_lobes_u.size else (-90.0, 90.0)
        )

    def ambiguity_warning(self) -> str | None:
        offsets, heights = self._sidelobes_in_field
        is_inside = offsets < (self.field[1] - self.field[0]) * (1 - EDGE_LOBE_TOLERANCE)
        if not ((heights >= GRATING_LOBE) & is_inside).any():
            return None
        low, high = self.unambiguous_fov_deg()
        return (
            f"the array is ambiguous over fov_deg = [{self.fov_deg[0]:g}, {self.fov_deg[1]:g}] at "
            f"{self.frequency_hz / 1e6:g} MHz: different directions give it the same phases. "
            f"The widest safe field is [{low:g}, {high:g}]"
        )
