"""Circular arithmetic on azimuths, which are in degrees clockwise from north."""

import math


def compass_deg(angle_deg: float) -> float:
    """Wrapped into [0, 360). The first modulo rounds a tiny negative angle up to 360, hence the second."""
    return angle_deg % 360 % 360


def angle_difference_deg(from_deg: float, to_deg: float) -> float:
    """The signed difference `to_deg − from_deg`, wrapped into ±180°. Positive is clockwise."""
    return math.remainder(to_deg - from_deg, 360)
