"""The grid search of the beam power |aᴴx|²: conventional beamforming, spline interpolation and peak picking.

Each peak gets a ceiling, which is an upper bound on its lobe's power, so that only lobes that could win are polished.
`grid.py` explains the knots. `scores` has two rows for each knot: first the real and imaginary parts of its beam, and
then, in their place, the powers at the point before it and on it. `ceilings` has one row for each knot, which stands
for the point on it and the next.
"""

from typing import Any

import numpy as np

from pdpdoa.common.simd.jit import inline
from pdpdoa.common.simd.lanes import LANES, Array, Lanes, fabs, load, maximum, minimum, select, splat, sqrt, store

from .grid import BETWEEN_GAIN, NEIGHBOUR_WEIGHT, OUTER_WEIGHT, PAD_KNOTS
from .tiles import times_conjugate

#: A tile of lobes begins with the powers at this many consecutive points, of which the second or third is the peak.
LOBE_POINTS = 4
#: Its row with the first coordinate of the second point.
LOBE_ANGLE = 4
#: Its row with that point's elevation.
LOBE_ELEVATION = 5
#: The number of its rows.
LOBE_ROWS = 6
#: The narrowest lobe rises above its top point by tan(π/8) / 2 of the difference between that point's neighbours.
CEILING_SHARE = 0.21


@inline
def _form_beams(x: Array, steering: Array, row: int, knots: Array, rotated: Array, scores: Array, first: int) -> None:
    """The beam aᴴx at every knot of a row. A vector and its conjugate share their four real dot products."""
    for n in range(steering.shape[2] // 2):
        cosine, sine = steering[row, 0, 2 * n], steering[row, 0, 2 * n + 1]
        real, imag = times_conjugate(load(x, 2 * n), load(x, 2 * n + 1), cosine, sine)
        store(rotated, 2 * n, real)
        store(rotated, 2 * n + 1, imag)
    for vector in range(len(knots)):
        real_cos = imag_cos = real_sin = imag_sin = splat(0.0)
        for n in range(steering.shape[2] // 2):
            real, imag = load(rotated, 2 * n), load(rotated, 2 * n + 1)
            cosine, sine = steering[row, vector + 1, 2 * n], steering[row, vector + 1, 2 * n + 1]
            real_cos += real * cosine
            imag_cos += imag * cosine
            real_sin += real * sine
            imag_sin += imag * sine
        direct = first + 2 * knots[vector, 0]
        conjugate = first + 2 * knots[vector, 1]
        store(scores, direct, real_cos + imag_sin)
        store(scores, direct + 1, imag_cos - real_sin)
        store(scores, conjugate, real_cos - imag_sin)
        store(scores, conjugate + 1, imag_cos + real_sin)


@inline
def _interpolate(scores: Array, first: int, points: int, is_all_round: bool) -> None:
    """Replace a row's beams by the spline's powers. Beyond the field's edges those are 0, so an edge can be a peak."""
    if is_all_round:  # The row is periodic, so its first knots are repeated after its last.
        for at in range(first, first + 2 * PAD_KNOTS - 2):
            store(scores, at + points, load(scores, at))
    for at in range(first, first + points + 2, 2):
        real, imag = load(scores, at + 4), load(scores, at + 5)
        real_before, imag_before = load(scores, at + 2), load(scores, at + 3)
        real_after, imag_after = load(scores, at + 6), load(scores, at + 7)
        real_between = real + real_before + (load(scores, at) + real_after) * OUTER_WEIGHT
        imag_between = imag + imag_before + (load(scores, at + 1) + imag_after) * OUTER_WEIGHT
        real += (real_before + real_after) * NEIGHBOUR_WEIGHT
        imag += (imag_before + imag_after) * NEIGHBOUR_WEIGHT
        store(scores, at, (real_between * real_between + imag_between * imag_between) * BETWEEN_GAIN**2)
        store(scores, at + 1, real * real + imag * imag)
    if not is_all_round:
        store(scores, first, splat(0.0))
        store(scores, first + points + 1, splat(0.0))


@inline
def _find_peaks(scores: Array, first: int, points: int, ceilings: Array) -> None:
    """Each knot's ceiling, from the powers a, b, c and d at four consecutive points.

    Only the higher of b and c can be a peak. Where neither is, the ceiling is 0.
    """
    a, b = load(scores, first), load(scores, first + 1)
    for knot in range(first // 2, (first + points) // 2):
        c, d = load(scores, 2 * knot + 2), load(scores, 2 * knot + 3)
        top = maximum(b, c)
        inner, outer = minimum(b, c), select(c > b, d, a)  # The two neighbours of the top point.
        store(ceilings, knot, select(top >= outer, top + fabs(inner - outer) * CEILING_SHARE, 0.0))
        a, b = c, d


@inline
def _suppress_non_maxima(ceilings: Array, width: int) -> None:
    """Non-maximum suppression in elevation: of a lobe's peaks in neighbouring rows, keep the highest."""
    for column in range(width - PAD_KNOTS):
        below = splat(0.0)
        for knot in range(column, len(ceilings), width):
            height = load(ceilings, knot)
            above = load(ceilings, knot + width) if knot + width < len(ceilings) else splat(0.0)
            store(ceilings, knot, select(height >= maximum(below, above), height, 0.0))
            below = height


@inline
def copy_lobe(scores: Array, knot_directions: Array, knot: int, lane: int, lobes: Array, row: int, column: int) -> None:
    """Copy what `lobe_start` needs of one snapshot's lobe to a column of `lobes`, from `row` on."""
    # Unsigned indices spare Numba its check for negative ones.
    at, from_lane = np.uint64(knot), np.uint64(lane)
    to_row, to_lane = np.uint64(row), np.uint64(column)
    for point in range(np.uint64(LOBE_POINTS)):
        lobes[to_row + point, to_lane] = scores[at + at + point, from_lane]
    lobes[to_row + np.uint64(LOBE_ANGLE), to_lane] = knot_directions[at, 0]
    lobes[to_row + np.uint64(LOBE_ELEVATION), to_lane] = knot_directions[at, 1]


@inline
def lobe_start(lobes: Array, step: float) -> tuple[Lanes, Lanes]:
    """Where to polish from, by parabolic interpolation of three amplitudes, which fit a parabola better than powers."""
    a, b, c, d = load(lobes, 0), load(lobes, 1), load(lobes, 2), load(lobes, 3)
    peak_is_c = c > b
    left, top, right = sqrt(select(peak_is_c, b, a)), sqrt(maximum(b, c)), sqrt(select(peak_is_c, d, c))
    shift = 0.5 * (right - left) / maximum(top + top - left - right, 1e-20)
    shift = select(minimum(left, right) > 0.0, shift, 0.0)  # A peak on the field's edge starts there.
    return load(lobes, LOBE_ANGLE) + (shift + select(peak_is_c, 1.0, 0.0)) * step, load(lobes, LOBE_ELEVATION)


@inline
def scan(x: Array, grid: Any, is_all_round: bool, rotated: Array, scores: Array, ceilings: Array, lobes: Array) -> None:
    """Fill `scores` and `ceilings`, and move each snapshot's highest lobe from there to `lobes`."""
    steering, knots, knot_directions = grid
    width = len(knot_directions) // len(steering)
    for row in range(len(steering)):
        first = 2 * row * width
        points = 2 * (width - PAD_KNOTS)
        _form_beams(x, steering, row, knots, rotated, scores, first)
        _interpolate(scores, first, points, is_all_round)
        _find_peaks(scores, first, points, ceilings)
    if len(steering) > 1:
        _suppress_non_maxima(ceilings, width)
    highest = best_knot = index = splat(0.0)
    for knot in range(len(ceilings) - PAD_KNOTS):
        height = load(ceilings, knot)
        best_knot = select(height > highest, index, best_knot)
        highest = maximum(height, highest)
        index = index + 1.0
    store(lobes, 0, best_knot)  # Stored only so that its lanes can be read one by one.
    for lane in range(LANES):
        top = np.int64(lobes[0, lane])
        ceilings[np.uint64(top), lane] = 0
        copy_lobe(scores, knot_directions, top, lane, lobes, np.int64(0), lane)
