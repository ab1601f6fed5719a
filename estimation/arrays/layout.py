"""Array geometry as users state it: element positions and fields of view, with their validation and conversions.

Seen from above, x points right, y forward and z up. A line is a flat list of x. Any other array is a plane,
and gives [x, y] or [x, y, z] for each element.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pdpdoa.common.array_types import Floats
from pdpdoa.common.errors import InputError

#: In vacuum.
SPEED_OF_LIGHT_M_S = 299_792_458.0
#: The most elements that an array may have.
MAX_ELEMENTS = 64
#: A line's default field of view.
LINE_FOV_DEG = (-70.0, 70.0)
#: A plane's default field of view. Every field of 360° is normalised to this one.
ALL_ROUND_DEG = (-180.0, 180.0)
#: The narrowest range of angle or of elevation.
MIN_RANGE_DEG = 0.1
#: Elements nearer than this are in one place.
SAME_PLACE_M = 1e-9
#: A larger coordinate is refused as not finite.
MAX_COORDINATE_M = 1e9
#: Elements are collinear if the second singular value of their positions is under this share of the first.
COLLINEAR_RATIO = 1e-4

#: A number for each element of a line, or a tuple for each element of a plane.
Positions = tuple[Any, ...]
#: The lowest and the highest value.
Range = tuple[float, float]


def is_line(positions_m: Sequence[Any] | Floats) -> bool:
    return np.ndim(positions_m[0]) == 0


def as_positions(positions_m: ArrayLike) -> Positions:
    values = np.asarray(positions_m, dtype=float)
    return tuple(values.tolist()) if values.ndim == 1 else tuple(map(tuple, values.tolist()))


def as_xyz(positions_m: ArrayLike) -> Floats:
    """The positions as [elements, 3], with 0 for the coordinates that are not given."""
    values = np.asarray(positions_m, dtype=float)
    xyz = np.zeros((len(values), 3))
    xyz[:, : values[0].size] = values.reshape(len(values), -1)
    return xyz


def distances(points: Floats) -> Floats:
    """The Euclidean distance between every two of these points, [points, points]."""
    return np.linalg.norm(points[:, None] - points, axis=2)


def same_positions(one: Sequence[Any], other: Sequence[Any], within_m: float) -> bool:
    is_same_kind = len(one) == len(other) and is_line(one) == is_line(other)
    return is_same_kind and np.allclose(as_xyz(one), as_xyz(other), rtol=1e-9, atol=within_m)


def circle_positions(elements: int, radius_m: float) -> Positions:
    """A uniform circular array. Element 0 is forward, and the numbers run clockwise."""
    angles = 2 * np.pi * np.arange(elements) / elements
    xy_m = radius_m * np.column_stack([np.sin(angles), np.cos(angles)])
    return as_positions(xy_m.round(12) + 0.0)  # Adding 0.0 makes 0.0 of -0.0.


def unit_vectors(angle_deg: ArrayLike, elevation_deg: ArrayLike = 0.0) -> Floats:
    """The unit vectors toward the source, [3, *shape]."""
    angle, elevation = np.broadcast_arrays(np.radians(angle_deg, dtype=float), np.radians(elevation_deg, dtype=float))
    return np.array([np.sin(angle) * np.cos(elevation), np.cos(angle) * np.cos(elevation), np.sin(elevation)])


def wrapped_deg(angle_deg: Any) -> Any:
    """The same angle, from −180 to 180."""
    return angle_deg - 360 * np.rint(angle_deg / 360)


def check_positions(positions_m: ArrayLike) -> Positions:
    """The positions as a tuple, or an error that says what is wrong with them."""
    shapes = "a list of numbers for a line, or of [x, y] or of [x, y, z] for a plane"
    try:
        values = np.asarray(positions_m, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"positions_m must be {shapes}") from None
    if not (values.ndim == 1 or (values.ndim == 2 and values.shape[1] in (2, 3))):
        raise InputError(f"positions_m must be {shapes}, with one entry for each element")
    min_elements = values.ndim + 1
    if not min_elements <= len(values) <= MAX_ELEMENTS:
        hint = "; two elements are a line, so give a flat list" if len(values) == 2 else ""
        raise InputError(f"positions_m must hold {min_elements} to {MAX_ELEMENTS} positions, not {len(values)}{hint}")
    if not (np.abs(values) < MAX_COORDINATE_M).all():
        raise InputError("positions_m must be finite numbers of metres")
    distances_m = distances(as_xyz(values)) + np.eye(len(values))
    if distances_m.min() < SAME_PLACE_M:
        place = values[distances_m.min(axis=1).argmin()].tolist()
        raise InputError(f"positions_m has two elements at the same place, {place} m")
    if np.ptp(as_xyz(values)[:, :2], axis=0).max() < SAME_PLACE_M:
        raise InputError("positions_m has all elements above one another, so every angle looks the same to them")
    return as_positions(values)


def check_fov(fov_deg: Sequence[float] | None, positions_m: Sequence[Any]) -> Range:
    """The field of view as (low, high). A plane's has −180 ≤ low < 180, and its high may be over 180."""
    if fov_deg is None:
        return LINE_FOV_DEG if is_line(positions_m) else ALL_ROUND_DEG
    low, high = _two_angles(fov_deg, "fov_deg must be two angles, such as [-70, 70]")
    if is_line(positions_m):
        if not (low >= -90 and high <= 90 and high - low >= MIN_RANGE_DEG):
            raise InputError(
                f"fov_deg must run from a lower to a higher angle within ±90, not [{low:g}, {high:g}]; a line cannot "
                "tell front from back"
            )
        return low, high
    width = high - low
    if high < low:
        width += 360
    if not (abs(low) <= 360 and MIN_RANGE_DEG <= width <= 360):
        raise InputError(f"fov_deg must run clockwise over 0.1° to 360°, as [90, 270] does, not [{low:g}, {high:g}]")
    low -= 360 * math.floor((low + 180) / 360)
    return ALL_ROUND_DEG if width == 360 else (low, low + width)


def check_elevation(elevation_deg: Sequence[float] | None, positions_m: Sequence[Any]) -> Range | None:
    """The range of elevations as (low, high), or None for the horizon only."""
    if elevation_deg is None:
        return None
    low, high = _two_angles(elevation_deg, "elevation_deg must be two angles, such as [0, 60]")
    if not (low >= -90 and high <= 90 and high - low >= MIN_RANGE_DEG):
        raise InputError(f"elevation_deg must run from a lower to a higher angle within ±90, not [{low:g}, {high:g}]")
    xyz = as_xyz(positions_m)
    singular_values = np.linalg.svd(xyz - xyz.mean(axis=0), compute_uv=False)
    if singular_values[1] < COLLINEAR_RATIO * singular_values[0]:
        raise InputError("elevation_deg needs elements that are not all in one line: a line measures only one angle")
    return low, high


def _two_angles(angles_deg: Sequence[float], message: str) -> Range:
    try:
        low, high = (float(edge) for edge in angles_deg)
    except (TypeError, ValueError, OverflowError):
        raise InputError(message) from None
    return low, high
