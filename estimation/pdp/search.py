"""The search's pass over its grid: it scores every point, and puts a ceiling on every lobe.

`scores` has two rows for each knot: first its beam, and then the powers before it and on it. `ceilings` has one row
for each knot, which stands for the point on it and the next.
"""

from typing import Any

import numpy as np

from pdpdoa.common.simd.jit import inline
from pdpdoa.common.simd.lanes import LANES, Array, Lanes, fabs, load, maximum, minimum, select, splat, sqrt, store

from .grid import BETWEEN_GAIN, NEIGHBOUR_WEIGHT, OUTER_WEIGHT, SPARE_KNOTS
from .tiles import times_conjugate

#: Rows of a tile of lobes: four scores, and then the second one's two coordinates.
PLACE, ELEVATION, LOBE_ROWS = 4, 5, 6
#: The narrowest lobe rises above its top point by tan(π/8) / 2 of the difference between that point's neighbours.
RISE_SHARE = 0.21


@inline
def _form_beams(x: Array, steering: Array, row: int, knots: Array, turned: Array, scores: Array, first: int) -> None:
    for n in range(steering.shape[2] // 2):
        cosine, sine = steering[row, 0, 2 * n], steering[row, 0, 2 * n + 1]
        real, imag = times_conjugate(load(x, 2 * n), load(x, 2 * n + 1), cosine, sine)
        store(turned, 2 * n, real)
        store(turned, 2 * n + 1, imag)
    for vector in range(len(knots)):
        real_cos = imag_cos = real_sin = imag_sin = splat(0.0)
        for n in range(steering.shape[2] // 2):
            real, imag = load(turned, 2 * n), load(turned, 2 * n + 1)
            cosine, sine = steering[row, vector + 1, 2 * n], steering[row, vector + 1, 2 * n + 1]
            real_cos += real * cosine
            imag_cos += imag * cosine
            real_sin += real * sine
            imag_sin += imag * sine
        own, mirrored = first + 2 * knots[vector, 0], first + 2 * knots[vector, 1]
        store(scores, own, real_cos + imag_sin)
        store(scores, own + 1, imag_cos - real_sin)
        store(scores, mirrored, real_cos - imag_sin)
        store(scores, mirrored + 1, imag_cos + real_sin)


@inline
def _interpolate(scores: Array, first: int, points: int, is_all_round: bool) -> None:
    """Turn a row's beams into powers. Beyond the field's edges they are 0, so that an edge can be a peak."""
    for at in range(first, first + (2 * SPARE_KNOTS - 2 if is_all_round else 0)):
        store(scores, at + points, load(scores, at))
    for at in range(first, first + points + 2, 2):
        real, imag = load(scores, at + 4), load(scores, at + 5)
        real_before, imag_before = load(scores, at + 2), load(scores, at + 3)
        real_after, imag_after = load(scores, at + 6), load(scores, at + 7)
        real_sum = real + real_before + (load(scores, at) + real_after) * OUTER_WEIGHT
        imag_sum = imag + imag_before + (load(scores, at + 1) + imag_after) * OUTER_WEIGHT
        real += (real_before + real_after) * NEIGHBOUR_WEIGHT
        imag += (imag_before + imag_after) * NEIGHBOUR_WEIGHT
        store(scores, at, (real_sum * real_sum + imag_sum * imag_sum) * BETWEEN_GAIN**2)
        store(scores, at + 1, real * real + imag * imag)
    if not is_all_round:
        store(scores, first, splat(0.0))
        store(scores, first + points + 1, splat(0.0))


@inline
def _find_peaks(scores: Array, first: int, points: int, ceilings: Array) -> None:
    """Only the higher of two adjacent points can be a peak. Where neither is, the ceiling is 0."""
    a, b = load(scores, first), load(scores, first + 1)
    for knot in range(first // 2, (first + points) // 2):
        c, d = load(scores, 2 * knot + 2), load(scores, 2 * knot + 3)
        top, inner, outer = maximum(b, c), minimum(b, c), select(c > b, d, a)
        store(ceilings, knot, select(top >= outer, top + fabs(inner - outer) * RISE_SHARE, 0.0))
        a, b = c, d


@inline
def _join_rows(ceilings: Array, width: int) -> None:
    """Of a lobe's peaks in neighbouring rows keep the highest."""
    for column in range(width - SPARE_KNOTS):
        below = splat(0.0)
        for knot in range(column, len(ceilings), width):
            height = load(ceilings, knot)
            above = load(ceilings, knot + width) if knot + width < len(ceilings) else splat(0.0)
            store(ceilings, knot, select(height >= maximum(below, above), height, 0.0))
            below = height


@inline
def note_lobe(scores: Array, places: Array, knot: int, lane: int, lobes: Array, row: int, column: int) -> None:
    """Copy what `lobe_start` needs of one snapshot's lobe to a column of `lobes`, from `row` on."""
    at, to, own, given = np.uint64(knot), np.uint64(row), np.uint64(column), np.uint64(lane)
    for point in range(np.uint64(PLACE)):
        lobes[to + point, own] = scores[at + at + point, given]
    lobes[to + np.uint64(PLACE), own], lobes[to + np.uint64(ELEVATION), own] = places[at, 0], places[at, 1]


@inline
def lobe_start(lobes: Array, step: float) -> tuple[Lanes, Lanes]:
    """Where to polish from: the top of a parabola through three amplitudes, which fits better than through powers."""
    a, b, c, d = load(lobes, 0), load(lobes, 1), load(lobes, 2), load(lobes, 3)
    later = c > b
    left, top, right = sqrt(select(later, b, a)), sqrt(maximum(b, c)), sqrt(select(later, d, c))
    shift = 0.5 * (right - left) / maximum(top + top - left - right, 1e-20)
    shift = select(minimum(left, right) > 0.0, shift, 0.0)  # A peak on the field's edge starts there.
    return load(lobes, PLACE) + (shift + select(later, 1.0, 0.0)) * step, load(lobes, ELEVATION)


@inline
def scan(x: Array, grid: Any, is_all_round: bool, turned: Array, scores: Array, ceilings: Array, lobes: Array) -> None:
    """Fill `scores` and `ceilings`, and move each snapshot's highest lobe from there to `lobes`."""
    steering, knots, places = grid
    width = len(places) // len(steering)
    for row in range(len(steering)):
        first, points = 2 * row * width, 2 * (width - SPARE_KNOTS)
        _form_beams(x, steering, row, knots, turned, scores, first)
        _interpolate(scores, first, points, is_all_round)
        _find_peaks(scores, first, points, ceilings)
    if len(steering) > 1:
        _join_rows(ceilings, width)
    highest = where = index = splat(0.0)
    for knot in range(len(ceilings) - SPARE_KNOTS):
        height = load(ceilings, knot)
        where, highest, index = select(height > highest, index, where), maximum(height, highest), index + 1.0
    store(lobes, 0, where)
    for lane in range(LANES):
        top = np.int64(lobes[0, lane])
        ceilings[np.uint64(top), lane] = 0
        note_lobe(scores, places, top, lane, lobes, np.int64(0), lane)
