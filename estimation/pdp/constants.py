"""Turns a table into the constants of its kernel, in the order of the kernel's arguments."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pdpdoa.common.array_types import Floats

from ..arrays.layout import unit_vectors
from ..arrays.line import LineArray
from ..arrays.model import ArrayModel
from .cells import Cells
from .grid import POINTS_PER_RIPPLE, SPARE_KNOTS, Grid, line_grid, plane_grid
from .pattern import Lines

Constants = tuple[Any, ...]
#: Baselines that reach less far than this share in some direction are taken not to span it.
THIN = 0.02
#: The longest step of the polish, which must not leap over a peak.
REACH_RIPPLES = 0.75 / POINTS_PER_RIPPLE
TAU = 2 * np.pi


def _single(values: ArrayLike) -> NDArray[np.float32]:
    return np.array(values, np.float32, order="C")


def _search_constants(
    model: ArrayModel, grid: Grid, unit: float, elevations: ArrayLike, limits: ArrayLike
) -> Constants:
    """The last arguments of both kernels. `unit` is the kernel's, in the model's first coordinate."""
    places = np.pad(grid.points[::2] / unit, (0, SPARE_KNOTS))
    certain_share = (1 + model.highest_sidelobe) / 2
    shared = [grid.step / unit, grid.contending_share, certain_share, model.is_all_round]
    return (
        np.ascontiguousarray(grid.steering, np.complex64).view(np.float32),
        np.ascontiguousarray(grid.knots),
        _single(np.stack(np.meshgrid(places, elevations), axis=-1).reshape(-1, 2)),
        _single(np.append(shared, limits)),
    )


def line_constants(model: LineArray, lines: Lines) -> Constants:
    rows = np.argsort(model.positions_m)
    turns = model.r[rows] / 2
    pair_turns = np.diff(turns, prepend=turns[0])
    weights = pair_turns / (pair_turns @ pair_turns)
    # A pair's phase is part of that of every later element, and the elements' errors are independent.
    fit_weights = np.cumsum(turns[::-1])[::-1] / (turns @ turns)
    turns = turns - turns[np.abs(turns).argmin()]  # One element then needs no turning.
    radians = TAU * turns
    elements = np.column_stack([turns, radians, radians**2, pair_turns, weights, fit_weights])

    half_norms = 0.5 * np.sum(lines.projection_points_turns() ** 2, axis=1)
    line_table = np.column_stack([np.diff(half_norms, prepend=0), lines.unwrapping_turns() @ fit_weights[1:]])

    reach_u = REACH_RIPPLES * 2 / model.aperture
    # After a Newton step of 0.03 rad at the array's ends, the error left is about its cube.
    tolerance_u = min(0.06 / (np.pi * model.aperture), 0.01)
    search = _search_constants(model, line_grid(model), 1, [0], [*model.field, reach_u, tolerance_u])
    return rows, (_single(elements), _single(line_table), lines.wrap_pair), 2 * model.elements, *search


def plane_constants(model: ArrayModel, cells: Cells) -> Constants:
    xyz = (model.xyz - model.xyz[0]) * [1, 1, model.coordinates == 2]  # On the horizon, heights do not matter.
    differences = np.diff(np.eye(model.elements)[cells.pairs], axis=1)[:, 0]
    baselines = differences @ xyz
    weights, turns = np.linalg.pinv(baselines, rtol=THIN), cells.unwrapping_turns()
    # The best fit is to the elements' phases, whose errors are independent, and not to the pairs'.
    to_elements = np.linalg.pinv(differences)
    fit_weights = np.linalg.pinv(to_elements @ baselines @ weights @ baselines, rtol=1e-9) @ to_elements
    half_norms = 0.5 * np.sum((turns - turns @ weights.T @ baselines.T) ** 2, axis=1)
    (earlier, _, signs), offsets = cells.wraps.T, turns @ fit_weights.T
    score_steps = np.append(0, half_norms[1:] - half_norms[earlier])
    cell_table = np.column_stack([np.append(0, signs), score_steps, offsets, 0.5 * np.sum(offsets**2, axis=1)])
    normal = _normal(model, weights @ baselines)
    # Near 1, (k² − 1) / 2 is the error in the length of k.
    length_weight = 0.0 if normal.any() else np.linalg.svd(baselines, compute_uv=False)[model.coordinates] ** 2 / 2

    elevations = model.grid(POINTS_PER_RIPPLE)[1] if model.elevation_deg else np.zeros(1)
    is_one_sided = elevations[0] * elevations[-1] > 0 and np.ptp(xyz[:, 2]) < 1e-6
    side, rows = (np.sign(elevations[0]), 2 * np.sin(elevations / 2) ** 2) if is_one_sided else (0, elevations)
    low, high = (-4 * np.pi, 4 * np.pi) if model.is_all_round else model.limits[0]
    # On the horizon, the error left after a Newton step is far less than the step. Off it, or with a measured
    # response, the lobes are less even.
    is_plain = not (model.elevation_deg or model.is_measured)
    tolerance = min(0.06 / (TAU * model.aperture_wavelengths), 0.01) / (1 if is_plain else 5)
    in_radians = np.array([low, high, rows.min(), rows.max(), np.abs(np.diff(rows)).max(initial=0), tolerance])
    limits = [*in_radians / TAU, side, length_weight, *normal]

    x, y, z = TAU * xyz.T
    elements = np.column_stack([xyz, 1 + 0 * x, x, y, x * x, x * y, y * y, z, x * z, y * z, z * z, 0 * z, 0 * z])
    deviations = np.ascontiguousarray(model.deviation_table.transpose(0, 2, 1), np.complex64).view(np.float32)
    deviations = deviations.reshape(-1, 6 * model.elements)
    own = (
        _single(elements),
        cells.pairs,
        _single(np.column_stack([baselines, weights.T, fit_weights.T])),
        cells.wraps,
        _single(cell_table),
        np.pad(deviations, ((0, 0), (0, -deviations.shape[1] % 4))),  # The kernel looks them up in fours.
    )
    # The pick keeps a row for each pair and cell, and the polish two tiles and the deviations.
    scratch_rows = max(len(baselines) + len(cells), 4 * model.elements + own[-1].shape[1])
    search = _search_constants(model, plane_grid(model, elevations), TAU, rows / TAU, limits)
    return np.arange(model.elements), own, scratch_rows, *search


def _normal(model: ArrayModel, spanned: Floats) -> Floats:
    """The unit vector that the baselines do not feel, on the field's side of them, or 0 if they feel all."""
    dimensions = model.coordinates + 1
    values, vectors = np.linalg.eigh(spanned[:dimensions, :dimensions])
    normal = np.pad(vectors[:, 0], (0, 3 - dimensions)) * (values[0] < 0.5)
    middle = unit_vectors(sum(model.fov_deg) / 2, model.middle_elevation_deg)
    return np.asarray(normal if normal @ middle >= 0 else -normal)
