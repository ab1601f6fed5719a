"""An array whose elements are not on one line: a circle, an L or a panel. Its coordinates are radians."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pdpdoa.common.array_types import Complexes, Floats

from .layout import unit_vectors, wrapped_deg
from .model import ArrayModel, Direction, point_count

if TYPE_CHECKING:
    from .sidelobes import Sidelobe

#: A direction in a flat array's own plane is a saddle that no slope leads away from, so the field ends just short.
EDGE_MARGIN_RAD = 5e-5
#: A plane has so many lobes that one is soon this near the main lobe: within 11° rms of phase, as antennas err.
AMBIGUOUS_LOBE = 0.98
#: The highest sidelobe of the smaller array that is offered in place of an ambiguous one.
SAFE_LOBE = 0.9
#: An array of less aperture than this is too inexact to offer.
LEAST_WAVELENGTHS = 0.25
#: The response is nearly linear over errors smaller than this, and on the horizon of a round array than this more.
LINEAR_RAD, ROUND_LINEAR_RAD = 1e-3, 0.05
#: Trial errors, as shares of the way to the field's edge.
_SHARES = np.geomspace(2e-4, 1, 48)


@dataclass(frozen=True)
class PlaneArray(ArrayModel):
    _same_at_any_frequency = "limits", "_linear_rad"

    def direction(self, angle_deg: ArrayLike, elevation_deg: ArrayLike = 0.0) -> Direction:
        middle_deg = sum(self.fov_deg) / 2
        angle = np.radians(middle_deg + wrapped_deg(np.asarray(angle_deg, dtype=float) - middle_deg))
        return (angle, np.radians(elevation_deg, dtype=float))[: self.coordinates]

    def angles_deg(self, direction: Direction) -> tuple[float, ...]:
        angle_deg, *elevation_deg = map(math.degrees, direction)
        return math.remainder(angle_deg, 360), *elevation_deg

    def horizontal(self, direction: Direction) -> tuple[float, float]:
        level = math.cos(direction[1]) if self.elevation_deg else 1.0
        return level * math.sin(direction[0]), level * math.cos(direction[0])

    def steering(self, *direction: ArrayLike) -> Complexes:
        return self.response(*map(np.degrees, direction))

    def slopes(self, direction: Direction) -> NDArray[Any]:
        return self._phase_slopes(direction)

    def _phase_slopes(self, direction: Direction) -> Floats:
        sine, cosine = math.sin(direction[0]), math.cos(direction[0])
        up, level = (math.sin(direction[1]), math.cos(direction[1])) if self.elevation_deg else (0.0, 1.0)
        turning = np.array([[cosine * level, -sine * up], [-sine * level, -cosine * up], [0, level]])
        return 2 * np.pi * self.xyz @ turning[:, : self.coordinates]

    def sigmas_deg(self, direction: Direction, variances: Sequence[float] | Floats) -> tuple[float, ...]:
        sigmas, linear = enumerate(map(math.sqrt, variances)), self._linear_rad
        return tuple(math.degrees(s if s < linear else self._reach(direction, axis, 2 * s) / 2) for axis, s in sigmas)

    @cached_property
    def _linear_rad(self) -> float:
        """An array that is as wide as it is deep has much the same slopes at every angle of the horizon."""
        if self.elevation_deg:
            return LINEAR_RAD
        (xx, xy), (_, yy) = (self.xyz[:, :2].T @ self.xyz[:, :2]).tolist()
        return LINEAR_RAD + ROUND_LINEAR_RAD * 4 * (xx * yy - xy**2) / max((xx + yy) ** 2, 1e-60)

    def _reach(self, direction: Direction, axis: int, linear_rad: float) -> float:
        """How far one coordinate must go, on the slower side, to change the phases as its slope says for `linear_rad`.

        A flat array feels cos ε, whose slope is 0 on the horizon, and an upright one sin θ likewise.
        """
        slopes = self._phase_slopes(direction).T
        # What the other coordinate can make up for tells nothing.
        other = slopes[1 - axis] if self.elevation_deg else np.zeros(self.elements)
        other = other / max(float(np.linalg.norm(other)), 1e-30)
        wanted = linear_rad * np.linalg.norm(slopes[axis] - other * (other @ slopes[axis]))
        steps = np.outer(np.clip(self.limits[axis] - direction[axis], -np.pi, np.pi), _SHARES)
        moved = [value + steps * (index == axis) for index, value in enumerate(direction)]
        change = (unit_vectors(*np.degrees(moved)).T - unit_vectors(*np.degrees(direction))) @ (2 * np.pi * self.xyz.T)
        reached = np.linalg.norm(change - (change @ other)[..., None] * other, axis=2).T
        sides = zip(np.maximum.accumulate(reached, axis=1), np.abs(steps), strict=True)
        return max(float(np.interp(wanted, np.append(0, phase), np.append(0, step))) for phase, step in sides)

    @cached_property
    def limits(self) -> Floats:
        ranges_deg = [(-np.inf, np.inf) if self.is_all_round else self.fov_deg, self.elevation_deg]
        return np.radians(np.array(ranges_deg[: self.coordinates])) + np.array([EDGE_MARGIN_RAD, -EDGE_MARGIN_RAD])

    def is_on_edge(self, direction: Direction) -> bool:
        on_edge = [not low < value < high for value, (low, high) in zip(direction, self.limits.tolist(), strict=True)]
        if self.elevation_deg and on_edge[1]:
            # Nothing lies beyond the zenith, and below a flat array's horizon only mirror images do.
            is_pole, is_horizon = (abs(f(direction[1])) < 2 * EDGE_MARGIN_RAD for f in (math.cos, math.sin))
            on_edge[1] = not (is_pole or (is_horizon and self.is_flat))
        return any(on_edge)

    @cached_property
    def is_flat(self) -> bool:
        return bool(np.ptp(self.xyz[:, 2]) < 1e-6)

    @property
    def ripples_per_rad(self) -> float:
        """Of the beam pattern against angle, at most. Even the smallest array has a few all round."""
        return self.aperture_wavelengths + 1 / np.pi

    def grid(self, points_per_ripple: float) -> tuple[Floats, ...]:
        low, high = (-np.pi, np.pi) if self.is_all_round else self.limits[0]
        count = point_count(high - low, self.ripples_per_rad, points_per_ripple)
        angles = np.linspace(low, high, count, endpoint=not self.is_all_round)
        return (angles, self._elevation_grid(points_per_ripple)) if self.elevation_deg else (angles,)

    def _elevation_grid(self, points_per_ripple: float) -> Floats:
        """Even steps of phase, which near a flat array's horizon are long steps of elevation."""
        fine = np.linspace(self.limits[1, 0], self.limits[1, 1], 181)
        across, upward = self.ripples_per_rad * np.sin(fine), np.ptp(self.xyz[:, 2]) * np.cos(fine)
        rate = np.minimum(np.abs(across) + upward, self.ripples_per_rad) + 0.2
        ripples = np.append(0, np.cumsum(rate[1:] + rate[:-1])) * (fine[1] - fine[0]) / 2
        rows = max(math.ceil(ripples[-1] * points_per_ripple) + 1, 3)
        return np.interp(np.linspace(0, ripples[-1], rows), ripples, fine)

    @cached_property
    def sidelobe(self) -> "Sidelobe":
        return _sidelobe_of(self)

    @property
    def highest_sidelobe(self) -> float:
        return self.sidelobe.height

    def ambiguity_warning(self) -> str | None:
        if self.highest_sidelobe < AMBIGUOUS_LOBE or not self.sidelobe.is_peak:
            return None
        one, other = (_in_words(angles_deg) for angles_deg in (self.sidelobe.source_deg, self.sidelobe.rival_deg))
        return (
            f"the array is ambiguous over its field at {self.frequency_hz / 1e6:g} MHz: sources at {one} and at "
            f"{other} give it {'nearly ' * (self.highest_sidelobe < 0.999)}the same phases. {self._remedy()}"
        )

    def _remedy(self) -> str:
        seen = self.xyz if self.elevation_deg else self.xyz[:, :2]
        _, spreads, axes = np.linalg.svd(seen)
        source, rival = (unit_vectors(*angles) for angles in (self.sidelobe.source_deg, self.sidelobe.rival_deg))
        is_mirrored = (
            spreads[-1] < 0.02 * spreads[0] and (source[: len(axes)] @ axes[-1]) * (rival[: len(axes)] @ axes[-1]) < 0
        )
        if is_mirrored and self.is_flat and self.elevation_deg:
            return "A flat array cannot tell up from down, so keep elevation_deg on one side of 0"
        if is_mirrored:
            front_deg = round(math.degrees(math.atan(axes[-1, 0] / (axes[-1, 1] or 1e-30))))
            return (
                "It cannot tell front from back, so keep fov_deg on one side of it, such as "
                f"[{front_deg - 70}, {front_deg + 70}]"
            )
        scale, radii_m = self.safe_scale(), np.linalg.norm(self.xyz, axis=1) * self.wavelength_m
        if scale is None or scale == 1:
            return "Narrow fov_deg, or try `pdpdoa array design`"
        is_circle = np.ptp(radii_m) < 0.01 * radii_m.max()
        smaller = (
            f"a radius of {_down(scale * radii_m.max()):g} m" if is_circle else f"{_down(100 * scale):g} % of its size"
        )
        return f"It is safe with {smaller} or less, or as it is up to {_down(scale * self.frequency_hz / 1e6):g} MHz"

    def safe_scale(self) -> float | None:
        """The largest share of its size, or of its frequency, at which every sidelobe is low, if that is of use."""
        ideal = PlaneArray(self.positions_m, self.frequency_hz, self.fov_deg, self.elevation_deg)
        if not (ideal.sidelobe.is_peak and ideal.highest_sidelobe > SAFE_LOBE):
            return 1.0
        safe, unsafe = 0.0, 1.0
        for _ in range(8):
            # The first try is small, since a large array's sidelobes are slow to find.
            scale = math.sqrt(safe * unsafe) if safe else min(unsafe / 2, 0.5 / self.aperture_wavelengths)
            sidelobe = ideal.at(scale * self.frequency_hz).sidelobe
            safe, unsafe = (safe, scale) if sidelobe.is_peak and sidelobe.height > SAFE_LOBE else (scale, unsafe)
        return safe if safe * self.aperture_wavelengths > LEAST_WAVELENGTHS else None


@lru_cache(maxsize=256)
def _sidelobe_of(model: PlaneArray) -> "Sidelobe":
    """Kept, since every restart of a source makes its bands' models anew."""
    from .sidelobes import find_highest_sidelobe  # Loads SciPy, which importing the package must not.

    return find_highest_sidelobe(model)


def _in_words(angles_deg: tuple[float, ...]) -> str:
    return f"{round(angles_deg[0])}°" + "".join(f" (elevation {round(elevation)}°)" for elevation in angles_deg[1:])


def _down(value: float) -> float:
    """Rounded down to three digits."""
    digits = 2 - math.floor(math.log10(value))
    return round(math.floor(value * 10**digits) / 10**digits, digits)
