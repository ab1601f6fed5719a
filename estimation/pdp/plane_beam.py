"""A plane's power |aᴴx|² in one direction, with its first and second derivatives.

Sums of the turned snapshot, weighted by the elements' coordinates and their products, give all of them. They are
then rotated from x and y to the axes toward the source and across. A complex value is a pair of lanes.
"""

import math
from typing import Any

import numpy as np

from pdpdoa.common.simd.functions import sincos_cycles
from pdpdoa.common.simd.jit import Function, inline
from pdpdoa.common.simd.lanes import Array, Lanes, load, look_up, maximum, minimum, rint, splat, store

from .tiles import times_conjugate

#: Columns of `elements`, in threes: x, y and z in wavelengths; and then in radians 1, x, y; xx, xy, yy; z, xz, yz; zz.
POSITION, FIRST, SECOND, UPWARD, UPWARD_SQUARED = range(0, 15, 3)
TAU = 2 * math.pi

Pair = Any


@inline
def _mix(a: Pair, p: Lanes, b: Pair, q: Lanes) -> Pair:
    return a[0] * p + b[0] * q, a[1] * p + b[1] * q


@inline
def _dot(a: Pair, b: Pair) -> Lanes:
    """The real part of a* b."""
    return a[0] * b[0] + a[1] * b[1]


@inline
def _cross(a: Pair, b: Pair) -> Lanes:
    """Its imaginary part."""
    return a[0] * b[1] - a[1] * b[0]


@inline
def _sums(turned: Array, first: int, elements: Array, column: int) -> tuple[Pair, Pair, Pair]:
    """Of the rows from `first` on, weighted by three columns. More at once would not fit the registers."""
    a = b = c = d = e = f = splat(0.0)
    for n in range(len(elements)):
        real, imag = load(turned, first + 2 * n), load(turned, first + 2 * n + 1)
        p, q, r = elements[n, column], elements[n, column + 1], elements[n, column + 2]
        a, b, c, d, e, f = a + real * p, b + imag * p, c + real * q, d + imag * q, e + real * r, f + imag * r
    return (a, b), (c, d), (e, f)


@inline
def _deviate(table: Array, angle: Lanes, height: int, scratch: Array) -> Pair:
    """Turn the snapshot by a measured deviation too, and put it after itself as turned by the deviation's slope.

    Returns its sum as turned by the deviation's bend.
    """
    place = (angle - rint(angle) + 0.5) * (len(table) - 1)
    knot = minimum(maximum(rint(place), 0.0), len(table) - 1)  # This also makes a number of NaN.
    beyond = (place - knot) * (TAU / (len(table) - 1))
    for column in range(0, table.shape[1], 4):
        values = look_up(table, knot, column)
        store(scratch, 2 * height + column, values[0])
        store(scratch, 2 * height + column + 1, values[1])
        store(scratch, 2 * height + column + 2, values[2])
        store(scratch, 2 * height + column + 3, values[3])
    real_bend = imag_bend = splat(0.0)
    for row in range(0, height, 2):
        at, real, imag = 2 * height + 3 * row, load(scratch, row), load(scratch, row + 1)
        c2, s2 = load(scratch, at + 4), load(scratch, at + 5)
        c1, s1 = load(scratch, at + 2) + beyond * c2, load(scratch, at + 3) + beyond * s2
        c0 = load(scratch, at) + beyond * (c1 - 0.5 * beyond * c2)
        s0 = load(scratch, at + 1) + beyond * (s1 - 0.5 * beyond * s2)
        (a, b), (c, d) = times_conjugate(real, imag, c0, s0), times_conjugate(real, imag, c1, s1)
        store(scratch, row, a)
        store(scratch, row + 1, b)
        store(scratch, height + row, c)
        store(scratch, height + row + 1, d)
        real_bend, imag_bend = real_bend + real * c2 + imag * s2, imag_bend + imag * c2 - real * s2
    return real_bend, imag_bend


def beam_function(general: bool) -> Function:
    def beam(x: Array, elements: Array, table: Array, scratch: Array, angle: Lanes, tilt: Any, is_flat: bool) -> Any:
        """|aᴴx|², its slopes by angle and by elevation, and its bends by angle, both and elevation, in radians.

        `tilt` is the elevation's sine and cosine. If `is_flat`, 1 − cos ε takes the elevation's place.
        """
        (sine, cosine), (up, level), zero = sincos_cycles(angle), tilt, splat(0.0)
        kx, ky, back = sine * level, cosine * level, zero - sine
        store(scratch, 0, load(x, 0))  # Positions are from the first element.
        store(scratch, 1, load(x, 1))
        for n in range(1, len(elements)):
            turns = kx * elements[n, POSITION] + ky * elements[n, POSITION + 1]
            wave_sine, wave_cosine = sincos_cycles(turns + up * elements[n, POSITION + 2] if general else turns)
            real, imag = times_conjugate(load(x, 2 * n), load(x, 2 * n + 1), wave_cosine, wave_sine)
            store(scratch, 2 * n, real)
            store(scratch, 2 * n + 1, imag)
        is_measured, deviation_bend = len(table) > 0, (zero, zero)
        if general and is_measured:
            deviation_bend = _deviate(table, angle, len(x), scratch)

        # The beam's slopes are −j times `by1` and `by2`.
        first = np.int64(0)
        total, by_x, by_y = _sums(scratch, first, elements, np.uint8(FIRST))
        by_xx, by_xy, by_yy = _sums(scratch, first, elements, np.uint8(SECOND))
        toward, across = _mix(by_x, sine, by_y, cosine), _mix(by_x, cosine, by_y, back)
        xx, xy, yy = _dot(total, by_xx), _dot(total, by_xy), _dot(total, by_yy)
        across_x, across_y = xx * cosine - xy * sine, xy * cosine - yy * sine
        across_across, outward = across_x * cosine - across_y * sine, _cross(total, toward)
        by1 = across[0] * level, across[1] * level
        bend1 = zero - level * (across_across * level + outward)
        if not general:
            return _dot(total, total), 2.0 * _cross(total, by1), zero, 2.0 * (_dot(by1, by1) + bend1), zero, zero

        inward, upward = (splat(1.0), zero) if is_flat else (up, level)  # How k moves with the elevation.
        by2 = zero - toward[0], zero - toward[1]
        both = inward * (level * (across_x * sine + across_y * cosine) - _cross(total, across))
        bend2 = inward * inward * (across_across - xx - yy)
        if not is_flat:
            by_z, by_xz, by_yz = _sums(scratch, first, elements, np.uint8(UPWARD))
            xz, yz = _dot(total, by_xz), _dot(total, by_yz)
            zz = _dot(total, _sums(scratch, first, elements, np.uint8(UPWARD_SQUARED))[0])
            by2 = _mix(toward, zero - inward, by_z, upward)
            both -= level * upward * (xz * cosine - yz * sine)
            bend2 += upward * (2.0 * inward * (xz * sine + yz * cosine) - upward * zz)
            bend2 -= level * outward + up * _cross(total, by_z)
        if is_measured:
            slope, by_x, by_y = _sums(scratch, len(x), elements, np.uint8(FIRST))
            x_part, y_part = _cross(total, by_x), _cross(total, by_y)
            by1 = by1[0] - slope[1], by1[1] + slope[0]
            bend1 += _dot(total, deviation_bend) + 2.0 * (x_part * ky - y_part * kx)
            both -= inward * (x_part * sine + y_part * cosine)
            if not is_flat:
                both += upward * _cross(total, _sums(scratch, len(x), elements, np.uint8(UPWARD))[0])
        return (
            _dot(total, total),
            2.0 * _cross(total, by1),
            2.0 * _cross(total, by2),
            2.0 * (_dot(by1, by1) + bend1),
            2.0 * (_dot(by1, by2) + both),
            2.0 * (_dot(by2, by2) + bend2),
        )

    return inline(beam)
