"""A plane's beam power P = |B|² in one direction, with its analytic gradient and Hessian. The beam is B = aᴴx.

∂P/∂i = 2·Re(B*·∂B/∂i), and ∂²P/∂i∂j = 2·Re(∂B*/∂i · ∂B/∂j + B*·∂²B/∂i∂j). All derivatives of B are combinations of
the moments of the rotated snapshot conj(aₙ)·xₙ: its sums weighted by the elements' coordinates and their products.
The moments are taken in x and y, and then resolved along the radial axis, toward the source, and the tangential one.
In names, `az` is the angle (azimuth) and `el` the elevation.
"""

import math
from typing import Any

import numpy as np

from pdpdoa.common.simd.functions import sincos_cycles
from pdpdoa.common.simd.jit import Function, inline
from pdpdoa.common.simd.lanes import Array, Lanes, load, look_up, maximum, minimum, rint, splat, store

from .tiles import times_conjugate

#: The first of three columns of `elements`: x, y and z in wavelengths.
POSITION = 0
#: The next three: 1, x and y, which weight the moments of order 0 and 1. From here on, a wavelength is 2π.
FIRST_MOMENTS = 3
#: The next three: xx, xy and yy.
SECOND_MOMENTS = 6
#: The next three: z, xz and yz.
HEIGHT_MOMENTS = 9
#: The last three: zz and padding.
HEIGHT_SQUARED_MOMENT = 12
#: Radians in a cycle.
TAU = 2 * math.pi

#: A complex value in each lane, as a tuple of its real and imaginary parts.
ComplexLanes = Any


@inline
def _combine(a: ComplexLanes, p: Lanes, b: ComplexLanes, q: Lanes) -> ComplexLanes:
    """a·p + b·q."""
    return a[0] * p + b[0] * q, a[1] * p + b[1] * q


@inline
def _dot(a: ComplexLanes, b: ComplexLanes) -> Lanes:
    """Re(a*·b)."""
    return a[0] * b[0] + a[1] * b[1]


@inline
def _cross(a: ComplexLanes, b: ComplexLanes) -> Lanes:
    """Im(a*·b)."""
    return a[0] * b[1] - a[1] * b[0]


@inline
def _moments(
    rotated: Array, first_row: int, elements: Array, column: int
) -> tuple[ComplexLanes, ComplexLanes, ComplexLanes]:
    """The sums of the snapshot at `first_row`, weighted by three columns. More at once would not fit the registers."""
    re0 = im0 = re1 = im1 = re2 = im2 = splat(0.0)
    for n in range(len(elements)):
        real, imag = load(rotated, first_row + 2 * n), load(rotated, first_row + 2 * n + 1)
        weight0, weight1, weight2 = elements[n, column], elements[n, column + 1], elements[n, column + 2]
        re0, im0 = re0 + real * weight0, im0 + imag * weight0
        re1, im1 = re1 + real * weight1, im1 + imag * weight1
        re2, im2 = re2 + real * weight2, im2 + imag * weight2
    return (re0, im0), (re1, im1), (re2, im2)


@inline
def _apply_deviation(table: Array, angle_cycles: Lanes, x_rows: int, scratch: Array) -> ComplexLanes:
    """Apply a measured deviation d, from a second-order Taylor series about the table's nearest angle.

    The rotated snapshot y is in the first `x_rows` of `scratch`. It is replaced by y·conj(d), and y·conj(d′) is put
    after it. Returns the sum of y·conj(d″).
    """
    index = (angle_cycles - rint(angle_cycles) + 0.5) * (len(table) - 1)
    nearest = minimum(maximum(rint(index), 0.0), len(table) - 1)  # This also makes a valid index of NaN.
    offset_rad = (index - nearest) * (TAU / (len(table) - 1))
    for column in range(0, table.shape[1], 4):
        values = look_up(table, nearest, column)
        store(scratch, 2 * x_rows + column, values[0])
        store(scratch, 2 * x_rows + column + 1, values[1])
        store(scratch, 2 * x_rows + column + 2, values[2])
        store(scratch, 2 * x_rows + column + 3, values[3])
    real_sum = imag_sum = splat(0.0)
    for row in range(0, x_rows, 2):
        at = 2 * x_rows + 3 * row
        real, imag = load(scratch, row), load(scratch, row + 1)
        d2_real, d2_imag = load(scratch, at + 4), load(scratch, at + 5)
        d1_real = load(scratch, at + 2) + offset_rad * d2_real
        d1_imag = load(scratch, at + 3) + offset_rad * d2_imag
        d0_real = load(scratch, at) + offset_rad * (d1_real - 0.5 * offset_rad * d2_real)
        d0_imag = load(scratch, at + 1) + offset_rad * (d1_imag - 0.5 * offset_rad * d2_imag)
        times_d0 = times_conjugate(real, imag, d0_real, d0_imag)
        times_d1 = times_conjugate(real, imag, d1_real, d1_imag)
        store(scratch, row, times_d0[0])
        store(scratch, row + 1, times_d0[1])
        store(scratch, x_rows + row, times_d1[0])
        store(scratch, x_rows + row + 1, times_d1[1])
        real_sum = real_sum + real * d2_real + imag * d2_imag
        imag_sum = imag_sum + imag * d2_real - real * d2_imag
    return real_sum, imag_sum


def beam_function(general: bool) -> Function:
    """Unless `general`, the function serves only ideal elements on the horizon, and the compiler drops the rest."""

    def beam_power(
        x: Array, elements: Array, deviations: Array, scratch: Array, angle_cycles: Lanes, sincos_el: Any, is_flat: bool
    ) -> Any:
        """P, its gradient (az, el), and its Hessian (az az, az el, el el), with respect to radians.

        If `is_flat`, the second coordinate is 1 − cos ε in place of the elevation ε.
        """
        sin_az, cos_az = sincos_cycles(angle_cycles)
        sin_el, cos_el = sincos_el
        zero = splat(0.0)
        kx, ky = sin_az * cos_el, cos_az * cos_el
        minus_sin_az = zero - sin_az
        store(scratch, 0, load(x, 0))  # Positions are from the first element, so it needs no rotation.
        store(scratch, 1, load(x, 1))
        for n in range(1, len(elements)):
            cycles = kx * elements[n, POSITION] + ky * elements[n, POSITION + 1]
            sine, cosine = sincos_cycles(cycles + sin_el * elements[n, POSITION + 2] if general else cycles)
            real, imag = times_conjugate(load(x, 2 * n), load(x, 2 * n + 1), cosine, sine)
            store(scratch, 2 * n, real)
            store(scratch, 2 * n + 1, imag)
        is_measured = len(deviations) > 0
        d2_sum = zero, zero
        if general and is_measured:
            d2_sum = _apply_deviation(deviations, angle_cycles, len(x), scratch)

        # `first_az` is j·∂B/∂az and `second_az` is Re(B*·∂²B/∂az²), and likewise for the elevation. The casts keep
        # Numba from compiling `_moments` once for each literal.
        row_0 = np.int64(0)
        beam, moment_x, moment_y = _moments(scratch, row_0, elements, np.uint8(FIRST_MOMENTS))
        moment_xx, moment_xy, moment_yy = _moments(scratch, row_0, elements, np.uint8(SECOND_MOMENTS))
        radial = _combine(moment_x, sin_az, moment_y, cos_az)
        tangential = _combine(moment_x, cos_az, moment_y, minus_sin_az)
        xx, xy, yy = _dot(beam, moment_xx), _dot(beam, moment_xy), _dot(beam, moment_yy)
        tangential_x = xx * cos_az - xy * sin_az
        tangential_y = xy * cos_az - yy * sin_az
        tangential_squared = tangential_x * cos_az - tangential_y * sin_az
        radial_cross = _cross(beam, radial)
        first_az = tangential[0] * cos_el, tangential[1] * cos_el
        second_az = zero - cos_el * (tangential_squared * cos_el + radial_cross)
        if not general:
            power = _dot(beam, beam)
            return power, 2.0 * _cross(beam, first_az), zero, 2.0 * (_dot(first_az, first_az) + second_az), zero, zero

        # The derivative of the unit vector k by the second coordinate: toward the vertical axis, and along it.
        k_inward, k_upward = (splat(1.0), zero) if is_flat else (sin_el, cos_el)
        first_el = zero - radial[0], zero - radial[1]
        second_mixed = k_inward * (cos_el * (tangential_x * sin_az + tangential_y * cos_az) - _cross(beam, tangential))
        second_el = k_inward * k_inward * (tangential_squared - xx - yy)
        if not is_flat:
            moment_z, moment_xz, moment_yz = _moments(scratch, row_0, elements, np.uint8(HEIGHT_MOMENTS))
            xz, yz = _dot(beam, moment_xz), _dot(beam, moment_yz)
            zz = _dot(beam, _moments(scratch, row_0, elements, np.uint8(HEIGHT_SQUARED_MOMENT))[0])
            first_el = _combine(radial, zero - k_inward, moment_z, k_upward)
            second_mixed -= cos_el * k_upward * (xz * cos_az - yz * sin_az)
            second_el += k_upward * (2.0 * k_inward * (xz * sin_az + yz * cos_az) - k_upward * zz)
            second_el -= cos_el * radial_cross + sin_el * _cross(beam, moment_z)
        if is_measured:  # The product rule adds the terms in the deviation's derivatives d′ and d″.
            d1_sum, d1_moment_x, d1_moment_y = _moments(scratch, len(x), elements, np.uint8(FIRST_MOMENTS))
            d1_x, d1_y = _cross(beam, d1_moment_x), _cross(beam, d1_moment_y)
            first_az = first_az[0] - d1_sum[1], first_az[1] + d1_sum[0]
            second_az += _dot(beam, d2_sum) + 2.0 * (d1_x * ky - d1_y * kx)
            second_mixed -= k_inward * (d1_x * sin_az + d1_y * cos_az)
            if not is_flat:
                d1_moment_z = _moments(scratch, len(x), elements, np.uint8(HEIGHT_MOMENTS))[0]
                second_mixed += k_upward * _cross(beam, d1_moment_z)
        return (
            _dot(beam, beam),
            2.0 * _cross(beam, first_az),
            2.0 * _cross(beam, first_el),
            2.0 * (_dot(first_az, first_az) + second_az),
            2.0 * (_dot(first_az, first_el) + second_mixed),
            2.0 * (_dot(first_el, first_el) + second_el),
        )

    return inline(beam_power)
