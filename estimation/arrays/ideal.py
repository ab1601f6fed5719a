"""Validates a user's geometry, and builds the model of ideal (isotropic, uncoupled) elements from it."""

import math
from collections.abc import Sequence

from numpy.typing import ArrayLike

from pdpdoa.common.errors import InputError

from .layout import check_elevation, check_fov, check_positions, is_line
from .line import LineArray
from .model import ArrayModel
from .plane import PlaneArray

#: A smaller aperture is taken for a unit error.
MIN_WAVELENGTHS = 1e-4
#: Single-precision phases are still good to a twentieth of a degree across this aperture.
MAX_LINE_WAVELENGTHS = 4000
#: The time to find a plane's sidelobes grows with the square of its aperture.
MAX_PLANE_WAVELENGTHS = 100
#: The most points in the search over angle and elevation. More would not fit a small computer's memory.
MAX_GRID_POINTS = 60_000


def ideal_array(
    positions_m: ArrayLike,
    frequency_hz: float,
    fov_deg: Sequence[float] | None = None,
    elevation_deg: Sequence[float] | None = None,
) -> ArrayModel:
    """A `LineArray` or a `PlaneArray`. Raises `InputError` if an argument is unusable."""
    if not 1 <= frequency_hz <= 1e15:
        raise InputError(f"frequency_hz must be a positive number of hertz, not {frequency_hz:g}")
    positions = check_positions(positions_m)
    model_class = LineArray if is_line(positions) else PlaneArray
    max_wavelengths = MAX_LINE_WAVELENGTHS if is_line(positions) else MAX_PLANE_WAVELENGTHS
    model = model_class(
        positions, float(frequency_hz), check_fov(fov_deg, positions), check_elevation(elevation_deg, positions)
    )
    if not MIN_WAVELENGTHS <= model.aperture_wavelengths <= max_wavelengths:
        raise InputError(
            f"positions_m span {model.aperture_wavelengths:.4g} wavelengths at {frequency_hz / 1e6:g} MHz, "
            f"outside the limits of {MIN_WAVELENGTHS:g} to {max_wavelengths}; "
            "positions are in metres and frequencies in hertz"
        )
    if elevation_deg is not None:
        _check_grid_size(model)
    return model


def _check_grid_size(model: ArrayModel) -> None:
    points = math.prod(len(axis) for axis in model.grid(points_per_fringe=4))
    if points > MAX_GRID_POINTS:
        raise InputError(
            f"across {model.aperture_wavelengths:.3g} wavelengths, the field has {points:,} directions to search, over "
            f"the limit of {MAX_GRID_POINTS:,}; narrow fov_deg or elevation_deg"
        )
