"""Arithmetic on directions that run clockwise from north."""

import math


def compass_deg(angle_deg: float) -> float:
    """From 0 up to 360, which a tiny negative angle would otherwise round to."""
    return angle_deg % 360 % 360


def turn_deg(from_deg: float, to_deg: float) -> float:
    """The short way round, clockwise."""
    return math.remainder(to_deg - from_deg, 360)
