"""Elementary functions on lanes. Phases are in turns, so that wrapping is one rounding.

The coefficients are minimax fits, lowest power first.
"""

from .jit import inline
from .lanes import Lanes, copysign, exponent, fabs, mantissa, rint, select, sqrt


@inline
def sincos_cycles(turns: Lanes) -> tuple[Lanes, Lanes]:
    """sin and cos of 2π·turns, within 1e-6."""
    t = turns - rint(turns)
    s = t * t
    sine = 6.28318282 + s * (-41.3414214 + s * (81.5961841 + s * (-76.5801028 + s * (41.2054035 - s * 12.2712743))))
    high = -85.4501678 + s * (60.1678471 + s * (-25.9683627 + s * 6.52967138))
    return t * sine, 1.0 + s * (-19.7392045 + s * (64.9391192 + s * high))


@inline
def atan2_cycles(y: Lanes, x: Lanes) -> Lanes:
    """The phase of x + jy within 2e-5 turns: enough to pick a line, which polishing then refines."""
    across, along = fabs(y), fabs(x) + 1e-30
    t = (across - along) / (across + along)  # The tangent of the angle from the quadrant's middle.
    s = t * t
    from_y_axis = 0.125 - t * (0.159029819 + s * (-0.051116585 + s * (0.0232787058 - s * 0.00620488979)))
    return copysign(0.25 - copysign(from_y_axis, x), y)


@inline
def asin_deg(u: Lanes) -> Lanes:
    """The arcsine in degrees, within 2e-5."""
    # Past 0.5, asin(u) = 90° - 2 asin(sqrt((1 - u) / 2)) keeps the polynomial's argument small.
    size = fabs(u)
    outer = size > 0.5
    t = select(outer, sqrt(0.5 - 0.5 * size), size)
    s = t * t
    angle = t * (57.2958061 + s * (9.54725379 + s * (4.34083089 + s * (2.1850961 + s * 3.05509319))))
    return copysign(select(outer, 90.0 - 2.0 * angle, angle), u)


@inline
def log(x: Lanes) -> Lanes:
    """The natural logarithm of positive, normal numbers."""
    m = mantissa(x)
    high = m > 1.41421356
    m = select(high, 0.5 * m, m)
    t = (m - 1.0) / (m + 1.0)
    s = t * t
    series = t * (2.0 + s * (2 / 3 + s * (2 / 5 + s * (2 / 7))))
    return series + 0.693147181 * (exponent(x) + select(high, 1.0, 0.0))
