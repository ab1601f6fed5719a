"""Distances and directions on WGS 84, by PROJ. Loading it takes a while, so each function does that when called."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats

if TYPE_CHECKING:
    from pyproj import Geod

EARTH_RADIUS_M = 6_371_000.0
#: Latitude and longitude in degrees.
Point = tuple[float, float]


@functools.cache
def _ellipsoid() -> "Geod":
    from pyproj import Geod

    return Geod(ellps="WGS84")


def course(start: Point, end: Point) -> tuple[float, float]:
    """The compass direction in which to set out, and the distance in metres."""
    direction_deg, _, distance_m = _ellipsoid().inv(start[1], start[0], end[1], end[0])
    return direction_deg % 360, distance_m


def destination(start: Point, direction_deg: float, distance_m: float) -> Point:
    longitude_deg, latitude_deg, _ = _ellipsoid().fwd(start[1], start[0], direction_deg, distance_m)
    return latitude_deg, longitude_deg


def destinations(start: Point, directions_deg: Any, distances_m: Any) -> Floats:
    """[points, 2]. Longitudes run on past ±180, so that a line through the points does not go round the world."""
    east, north, toward, far = np.array(np.broadcast_arrays(start[1], start[0], directions_deg, distances_m), float)
    longitudes_deg, latitudes_deg, _ = _ellipsoid().fwd(east, north, toward, far)
    return np.column_stack([latitudes_deg, start[1] + (longitudes_deg - start[1] + 180) % 360 - 180])


def geocentric_m(point: Point) -> tuple[float, float, float]:
    """On a sphere. That is enough to tell what is near, and to take a mean, at the poles too."""
    latitude, longitude = map(math.radians, point)
    level_m = EARTH_RADIUS_M * math.cos(latitude)
    return level_m * math.cos(longitude), level_m * math.sin(longitude), EARTH_RADIUS_M * math.sin(latitude)


def middle(points: Iterable[Point]) -> Point:
    x, y, z = map(sum, zip(*map(geocentric_m, points), strict=True))
    return math.degrees(math.atan2(z, math.hypot(x, y))), math.degrees(math.atan2(y, x))


class Chart:
    """A stereographic map, which keeps angles. A place on it is north + j·east in metres: its phase is a bearing."""

    def __init__(self, centre: Point) -> None:
        from pyproj import Transformer

        # Unlike `Proj`, a pipeline takes no look into PROJ's database, which costs more than a fix.
        self._projection = Transformer.from_pipeline(
            f"+proj=stere +lat_0={centre[0]!r} +lon_0={centre[1]!r} +ellps=WGS84"
        )

    def place(self, points: Sequence[Point]) -> tuple[Complexes, Floats]:
        """Where the points lie, and the phase of true north at each."""
        latitudes_deg, longitudes_deg = np.array(points).T
        ahead = _ellipsoid().fwd(longitudes_deg, latitudes_deg, np.zeros(len(points)), np.ones(len(points)))
        east_m, north_m = self._projection.transform(
            np.array([longitudes_deg, ahead[0]]), np.array([latitudes_deg, ahead[1]])
        )
        here, further = north_m + 1j * east_m
        return here, np.angle(further - here)

    def point(self, place: complex) -> Point:
        longitude_deg, latitude_deg = self._projection.transform(place.imag, place.real, direction="INVERSE")
        return latitude_deg, longitude_deg


def sight_terms(sites: Complexes) -> Complexes:
    """[sites, 4]. Times `place_terms`, they give the line of sight from each site to each place of a chart.

    That is (p − s)(1 + s·p̄ / 4R²), whose phase is that in which the great circle from s to p starts.
    """
    curve = sites / (2 * EARTH_RADIUS_M) ** 2
    return np.column_stack([1 - curve * sites, 1j * (1 + curve * sites), -sites, curve])


def place_terms(places: Complexes) -> Floats:
    return np.array([places.real, places.imag, np.ones(len(places)), places.real**2 + places.imag**2])
