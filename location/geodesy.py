"""Geodesics on the WGS 84 ellipsoid, and a local stereographic projection, both by PROJ.

PROJ is slow to load, so it is imported on first use.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats

if TYPE_CHECKING:
    from pyproj import Geod

#: The mean radius, for where a sphere is accurate enough.
EARTH_RADIUS_M = 6_371_000.0
#: Latitude and longitude in degrees.
Point = tuple[float, float]


@functools.cache
def _ellipsoid() -> "Geod":
    from pyproj import Geod

    return Geod(ellps="WGS84")


def azimuth_and_distance(start: Point, end: Point) -> tuple[float, float]:
    """The inverse geodesic problem: the initial azimuth in degrees, and the distance in metres."""
    direction_deg, _, length_m = _ellipsoid().inv(start[1], start[0], end[1], end[0])
    return direction_deg % 360, length_m


def distance_m(start: Point, end: Point) -> float:
    """The length of the geodesic."""
    return azimuth_and_distance(start, end)[1]


def destination(start: Point, direction_deg: float, length_m: float) -> Point:
    """The direct geodesic problem: the point at this azimuth and distance."""
    longitude_deg, latitude_deg, _ = _ellipsoid().fwd(start[1], start[0], direction_deg, length_m)
    return latitude_deg, longitude_deg


def destinations(start: Point, directions_deg: Any, distances_m: Any) -> Floats:
    """`destination` for arrays, as [points, 2] of latitude and longitude.

    Longitudes run on past ±180, so that a line through the points does not go round the world.
    """
    start_latitude_deg, start_longitude_deg = start
    arguments = np.array(
        np.broadcast_arrays(start_longitude_deg, start_latitude_deg, directions_deg, distances_m), float
    )
    longitudes_deg, latitudes_deg, _ = _ellipsoid().fwd(*arguments)
    unwrapped_deg = start_longitude_deg + (longitudes_deg - start_longitude_deg + 180) % 360 - 180
    return np.column_stack([latitudes_deg, unwrapped_deg])


def geocentric_m(point: Point) -> tuple[float, float, float]:
    """Earth-centred x, y and z on a sphere. That is enough for proximity and for means, and holds at the poles."""
    latitude_rad, longitude_rad = map(math.radians, point)
    from_axis_m = EARTH_RADIUS_M * math.cos(latitude_rad)
    return (
        from_axis_m * math.cos(longitude_rad),
        from_axis_m * math.sin(longitude_rad),
        EARTH_RADIUS_M * math.sin(latitude_rad),
    )


def centroid(points: Iterable[Point]) -> Point:
    """The spherical centroid: the direction of the sum of the points' geocentric vectors."""
    x, y, z = map(sum, zip(*map(geocentric_m, points), strict=True))
    return math.degrees(math.atan2(z, math.hypot(x, y))), math.degrees(math.atan2(y, x))


class Chart:
    """A stereographic projection, which is conformal. A place is north + j·east in metres, so phase is azimuth."""

    def __init__(self, centre: Point) -> None:
        from pyproj import Transformer

        # Unlike `Proj`, a pipeline does not query PROJ's database, which would cost more than a fix.
        self._projection = Transformer.from_pipeline(
            f"+proj=stere +lat_0={centre[0]!r} +lon_0={centre[1]!r} +ellps=WGS84"
        )

    def place(self, points: Sequence[Point]) -> tuple[Complexes, Floats]:
        """The projected points, and the grid azimuth of true north at each, in radians."""
        latitudes_deg, longitudes_deg = np.array(points).T
        # True north is found by also projecting a point one metre north of each.
        ahead = _ellipsoid().fwd(longitudes_deg, latitudes_deg, np.zeros(len(points)), np.ones(len(points)))
        east_m, north_m = self._projection.transform(
            np.array([longitudes_deg, ahead[0]]), np.array([latitudes_deg, ahead[1]])
        )
        places, places_ahead = north_m + 1j * east_m
        return places, np.angle(places_ahead - places)

    def point(self, place: complex) -> Point:
        """The inverse projection."""
        longitude_deg, latitude_deg = self._projection.transform(place.imag, place.real, direction="INVERSE")
        return latitude_deg, longitude_deg


def line_of_sight_coefficients(sites: Complexes) -> Complexes:
    """[sites, 4]. Their matrix product with `place_monomials` is the line of sight from each site to each place.

    That is (p − s)(1 + s·p̄ / 4R²), whose phase is the grid azimuth at s of the great circle from s to p.
    """
    curvature = sites / (2 * EARTH_RADIUS_M) ** 2
    return np.column_stack([1 - curvature * sites, 1j * (1 + curvature * sites), -sites, curvature])


def place_monomials(places: Complexes) -> Floats:
    """[4, places]: north, east, 1 and north² + east²."""
    return np.array([places.real, places.imag, np.ones(len(places)), places.real**2 + places.imag**2])
