"""Fixes as GeoJSON (RFC 7946): longitude first, rings counter-clockwise, and everything cut at the antimeridian.

The cut is Sutherland-Hodgman clipping against the meridians at ±180°.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from pdpdoa.common.array_types import Floats

from ..fixes.fix import Fix
from . import shapes

#: At most this many lines of bearing are written for a fix.
MAX_LINES = 100
#: Decimal places of a coordinate, which resolve about a centimetre.
DIGITS = 7

#: Pairs of longitude and latitude, in degrees.
Path = list[list[float]]


def feature_collection(fixes: Iterable[Fix]) -> dict[str, Any]:
    return {"type": "FeatureCollection", "features": [feature for fix in fixes for feature in _features(fix)]}


def _features(fix: Fix) -> Iterator[dict[str, Any]]:
    position = fix.position
    point = shapes.point_of(position)
    marker = {"type": "Point", "coordinates": [point[1], point[0]]} if point else None
    yield _feature(marker, "position", **vars(position))
    ring = shapes.ellipse(position)
    if ring is not None:
        polygons = [[part] for part in _cut_ring(ring)]
        yield _feature(_geometry("Polygon", polygons), "ellipse", **vars(position))
    for index in shapes.shown_sites(fix, MAX_LINES):
        bearing = fix.bearings[index]
        lobe = shapes.shown_lobe(fix, index)
        line = shapes.line(bearing, lobe.deg, shapes.line_length_m(fix, bearing))
        yield _feature(
            _geometry("LineString", _cut_line(line)),
            "bearing",
            band=position.band,
            station=bearing.station or None,
            compass_deg=lobe.deg,
            compass_sigma_deg=lobe.sigma_deg,
            wild=shapes.is_outlier(fix, index),
        )


def _feature(geometry: dict[str, Any] | None, kind: str, **properties: Any) -> dict[str, Any]:
    return {"type": "Feature", "geometry": geometry, "properties": {"kind": kind} | properties}


def _geometry(kind: str, parts: list[Any]) -> dict[str, Any]:
    if len(parts) == 1:
        return {"type": kind, "coordinates": parts[0]}
    return {"type": f"Multi{kind}", "coordinates": parts}


def _unwrapped(shape: Floats) -> Path:
    """With the longitude first, and without its jumps of 360°."""
    path: Path = np.column_stack([np.unwrap(shape[:, 1], period=360), shape[:, 0]]).tolist()
    return path


def _cut_line(shape: Floats) -> list[Path]:
    return _split_at_antimeridian(_unwrapped(shape))


def _cut_ring(shape: Floats) -> list[Path]:
    ring = _unwrapped(shape)
    eastward_deg = ring[-1][0] - ring[0][0]
    if abs(eastward_deg) > 180:  # The ring encloses a pole, and is closed along the map's edge there.
        pole_deg = 90.0 if eastward_deg > 0 else -90.0
        ring += [[ring[-1][0], pole_deg], [ring[0][0], pole_deg], ring[0]]
    return [_closed(part) for part in _split_at_antimeridian(ring) if len(part) > 2]


def _closed(path: Path) -> Path:
    return path if path[0] == path[-1] else [*path, path[0]]


def _split_at_antimeridian(path: Path) -> list[Path]:
    """The parts of an unwrapped path, each shifted to lie within ±180°."""
    parts = []
    for shift_deg in (0, -360, 360):
        shifted = [[longitude_deg + shift_deg, latitude_deg] for longitude_deg, latitude_deg in path]
        part = _clip(_clip(shifted, side=1), side=-1)
        if any(abs(longitude_deg) < 180 for longitude_deg, _ in part):
            parts.append(np.round(part, DIGITS).tolist())
    return parts or [np.round(path, DIGITS).tolist()]  # It runs along the antimeridian itself.


def _clip(path: Path, side: int) -> Path:
    """The path without what lies beyond 180° east, if `side` is 1, or beyond 180° west, if it is −1."""
    kept = [point for point in path[:1] if side * point[0] <= 180]
    for start, end in itertools.pairwise(path):
        crosses = (side * start[0] - 180) * (side * end[0] - 180) < 0
        if crosses:
            share = (side * 180 - start[0]) / (end[0] - start[0])
            kept.append([side * 180.0, start[1] + share * (end[1] - start[1])])
        if side * end[0] <= 180:
            kept.append(end)
    return kept
