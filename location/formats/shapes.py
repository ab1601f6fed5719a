"""The geometry of a fix on a map: its error ellipse, its geodesic lines of bearing, and their error wedges.

Each shape is [points, 2] of latitude and longitude. Longitudes may run past ±180.
"""

import math

import numpy as np

from pdpdoa.common.array_types import Floats

from ..fixes.fix import Fix
from ..fixes.position import PositionReport
from ..fixes.site import Lobe, SiteBearing
from ..geodesy import Point, destinations, distance_m

#: The vertices of an ellipse.
ELLIPSE_POINTS = 72
#: The vertices of a line, which is a geodesic and so is curved on a map.
LINE_POINTS = 9
#: A line of bearing is this many times as long as the range to the position.
LINE_TO_RANGE = 1.35
#: Without a position, it is this many times as long as the baseline to the first or last site, whichever is longer.
LINE_TO_BASELINE = 2
#: Without a position, it is also at least this long.
MIN_LINE_M = 6000.0
#: A wedge reaches this many standard deviations to each side.
WEDGE_SIGMAS = 2
#: Its half angle is at most this, so that its sides do not meet.
MAX_WEDGE_HALF_DEG = 179
#: Nothing is drawn further than a quarter of the way round the world.
MAX_DISTANCE_M = 1e7


def point_of(position: PositionReport) -> Point | None:
    if position.latitude_deg is None or position.longitude_deg is None:
        return None
    return position.latitude_deg, position.longitude_deg


def is_outlier(fix: Fix, index: int) -> bool:
    """Whether the fix has a position that does not rest on this site."""
    return point_of(fix.position) is not None and fix.lobes[index] is None


def shown_lobe(fix: Fix, index: int) -> Lobe:
    """The site's lobe that the position rests on, or else its likeliest."""
    return fix.bearings[index].lobes[fix.lobes[index] or 0]


def ellipse(position: PositionReport) -> Floats | None:
    """The error ellipse as a closed ring, counter-clockwise seen from above."""
    centre = point_of(position)
    major_m, minor_m = position.semi_major_m, position.semi_minor_m
    if centre is None or major_m is None or minor_m is None:
        return None
    phases_rad = -2 * np.pi * (np.arange(ELLIPSE_POINTS + 1) % ELLIPSE_POINTS) / ELLIPSE_POINTS
    offsets_m = major_m * np.cos(phases_rad) + 1j * minor_m * np.sin(phases_rad)
    directions_deg = np.angle(offsets_m, deg=True) + (position.orientation_deg or 0.0)
    return destinations(centre, directions_deg, np.minimum(np.abs(offsets_m), MAX_DISTANCE_M))


def line_length_m(fix: Fix, bearing: SiteBearing) -> float:
    if point := point_of(fix.position):
        range_m = distance_m(bearing.place, point)
        return min(LINE_TO_RANGE * range_m, MAX_DISTANCE_M)
    to_first_m = distance_m(bearing.place, fix.bearings[0].place)
    to_last_m = distance_m(bearing.place, fix.bearings[-1].place)
    return min(max(MIN_LINE_M, LINE_TO_BASELINE * max(to_first_m, to_last_m)), MAX_DISTANCE_M)


def line(bearing: SiteBearing, direction_deg: float, length_m: float) -> Floats:
    return destinations(bearing.place, direction_deg, np.linspace(0, length_m, LINE_POINTS))


def wedge(bearing: SiteBearing, lobe: Lobe, length_m: float) -> Floats:
    """The outline of the sector in which the lobe's error leaves the transmitter."""
    half_deg = min(WEDGE_SIGMAS * lobe.sigma_deg, MAX_WEDGE_HALF_DEG)
    arc_points = 3 + math.ceil(half_deg / 3)
    arc_deg = lobe.deg + np.linspace(-half_deg, half_deg, arc_points)
    left = line(bearing, arc_deg[0], length_m)
    right = line(bearing, arc_deg[-1], length_m)
    return np.concatenate([left[:-1], destinations(bearing.place, arc_deg, length_m), right[-2::-1]])


def shown_sites(fix: Fix, max_sites: int) -> list[int]:
    """The indices of the bearings to draw: each station's latest, and then others evenly spaced in order of time."""
    oldest_first = sorted(range(len(fix.bearings)), key=lambda index: fix.bearings[index].last_ns or 0)
    latest_by_station = {fix.bearings[index].station: index for index in oldest_first}
    latest = list(latest_by_station.values())[-max_sites:]
    others = [index for index in reversed(oldest_first) if index not in latest]
    room = min(max_sites - len(latest), len(others))
    return latest + [others[(step + 1) * len(others) // room - 1] for step in range(room)]
