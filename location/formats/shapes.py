"""What a fix looks like on a map. Each shape is [points, 2] of latitude and longitude, which may run past ±180."""

import math

import numpy as np

from pdpdoa.common.array_types import Floats

from ..fixes.fix import Fix
from ..fixes.position import PositionReport
from ..fixes.site import Lobe, SiteBearing
from ..geodesy import Point, course, destinations

RING_POINTS, LINE_POINTS = 72, 9
#: A line of bearing is so many times as long as the way to the position. Without one, it is at least this long.
PAST_POSITION, LEAST_LINE_M = 1.35, 6000.0
#: Nothing is drawn further than a quarter of the way round the world.
FURTHEST_M = 1e7


def point_of(position: PositionReport) -> Point | None:
    if position.latitude_deg is None or position.longitude_deg is None:
        return None
    return position.latitude_deg, position.longitude_deg


def ellipse(position: PositionReport) -> Floats | None:
    """Closed, and counter-clockwise seen from above."""
    centre, major_m, minor_m = point_of(position), position.semi_major_m, position.semi_minor_m
    if centre is None or major_m is None or minor_m is None:
        return None
    turns = -2 * np.pi * (np.arange(RING_POINTS + 1) % RING_POINTS) / RING_POINTS
    offsets_m = major_m * np.cos(turns) + 1j * minor_m * np.sin(turns)
    directions_deg = np.angle(offsets_m, deg=True) + (position.orientation_deg or 0.0)
    return destinations(centre, directions_deg, np.minimum(np.abs(offsets_m), FURTHEST_M))


def line_length_m(fix: Fix, bearing: SiteBearing) -> float:
    if point := point_of(fix.position):
        return min(PAST_POSITION * course(bearing.place, point)[1], FURTHEST_M)
    apart_m = (course(bearing.place, other.place)[1] for other in (fix.bearings[0], fix.bearings[-1]))
    return min(max(LEAST_LINE_M, *(2 * own_m for own_m in apart_m)), FURTHEST_M)


def line(bearing: SiteBearing, direction_deg: float, length_m: float) -> Floats:
    return destinations(bearing.place, direction_deg, np.linspace(0, length_m, LINE_POINTS))


def wedge(bearing: SiteBearing, lobe: Lobe, length_m: float) -> Floats:
    """Two sigmas to each side."""
    half_deg = min(2 * lobe.sigma_deg, 179)
    arc_deg = lobe.deg + np.linspace(-half_deg, half_deg, 3 + math.ceil(half_deg / 3))
    left, right = (line(bearing, side_deg, length_m) for side_deg in arc_deg[[0, -1]])
    return np.concatenate([left[:-1], destinations(bearing.place, arc_deg, length_m), right[-2::-1]])


def shown_sites(fix: Fix, most: int) -> list[int]:
    """Indices of its bearings: each station's latest first, and then others from all along the way."""
    newest_first = sorted(range(len(fix.bearings)), key=lambda index: (-(fix.bearings[index].last_ns or 0), -index))
    latest = list({fix.bearings[index].station: index for index in reversed(newest_first)}.values())[-most:]
    others = [index for index in newest_first if index not in latest]
    room = min(most - len(latest), len(others))
    return latest + [others[(step + 1) * len(others) // room - 1] for step in range(room)]
