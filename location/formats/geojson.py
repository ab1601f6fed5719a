"""Fixes as GeoJSON (RFC 7946): longitude first, rings counter-clockwise, and everything cut at the antimeridian."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from pdpdoa.common.array_types import Floats

from ..fixes.fix import Fix
from . import shapes

MOST_LINES = 100
#: About a centimetre.
DIGITS = 7

Path = list[list[float]]


def feature_collection(fixes: Iterable[Fix]) -> dict[str, Any]:
    return {"type": "FeatureCollection", "features": [feature for fix in fixes for feature in _features(fix)]}


def _features(fix: Fix) -> Iterator[dict[str, Any]]:
    position, point, ring = fix.position, shapes.point_of(fix.position), shapes.ellipse(fix.position)
    yield _feature(point and {"type": "Point", "coordinates": [point[1], point[0]]}, "position", **vars(position))
    if ring is not None:
        yield _feature(_geometry("Polygon", [[part] for part in _cut_ring(ring)]), "ellipse", **vars(position))
    for index in shapes.shown_sites(fix, MOST_LINES):
        bearing, used = fix.bearings[index], fix.lobes[index]
        lobe = bearing.lobes[used or 0]
        yield _feature(
            _geometry("LineString", _cut_line(shapes.line(bearing, lobe.deg, shapes.line_length_m(fix, bearing)))),
            "bearing",
            band=position.band,
            station=bearing.station or None,
            compass_deg=lobe.deg,
            compass_sigma_deg=lobe.sigma_deg,
            wild=bool(point) and used is None,
        )


def _feature(geometry: dict[str, Any] | None, kind: str, **properties: Any) -> dict[str, Any]:
    return {"type": "Feature", "geometry": geometry, "properties": {"kind": kind} | properties}


def _geometry(kind: str, parts: list[Any]) -> dict[str, Any]:
    return (
        {"type": kind, "coordinates": parts[0]} if len(parts) == 1 else {"type": f"Multi{kind}", "coordinates": parts}
    )


def _unwrapped(shape: Floats) -> Path:
    path: Path = np.column_stack([np.unwrap(shape[:, 1], period=360), shape[:, 0]]).tolist()
    return path


def _cut_line(shape: Floats) -> list[Path]:
    return _cut(_unwrapped(shape))


def _cut_ring(shape: Floats) -> list[Path]:
    ring = _unwrapped(shape)
    if abs(eastward_deg := ring[-1][0] - ring[0][0]) > 180:  # It goes round a pole.
        pole_deg = 90.0 if eastward_deg > 0 else -90.0
        ring += [[ring[-1][0], pole_deg], [ring[0][0], pole_deg], ring[0]]
    return [part if part[0] == part[-1] else [*part, part[0]] for part in _cut(ring) if len(part) > 2]


def _cut(path: Path) -> list[Path]:
    """Its part in each copy of the world that it reaches."""
    parts = []
    for shift_deg in (0, -360, 360):
        part = _clip(_clip([[east_deg + shift_deg, north_deg] for east_deg, north_deg in path], 1), -1)
        if any(abs(east_deg) < 180 for east_deg, _ in part):
            parts.append(np.round(part, DIGITS).tolist())
    return parts or [np.round(path, DIGITS).tolist()]  # It runs along the antimeridian itself.


def _clip(path: Path, side: int) -> Path:
    """Without what lies beyond `side` times 180°."""
    kept = [point for point in path[:1] if side * point[0] <= 180]
    for start, end in itertools.pairwise(path):
        if (side * start[0] - 180) * (side * end[0] - 180) < 0:
            share = (side * 180 - start[0]) / (end[0] - start[0])
            kept.append([side * 180.0, start[1] + share * (end[1] - start[1])])
        if side * end[0] <= 180:
            kept.append(end)
    return kept
