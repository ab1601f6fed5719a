"""Serves the web map's data: the latest fixes, their error ellipses and trails, and one fix's lines of bearing.

The locator's thread only stores each fix. Shapes are computed lazily, on the thread of a viewer's request.
"""

import json
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pdpdoa.common.array_types import Floats
from pdpdoa.common.errors import InputError
from pdpdoa.location.fixes.fix import Fix
from pdpdoa.location.fixes.position import name_of
from pdpdoa.location.formats import shapes
from pdpdoa.location.formats.geojson import feature_collection
from pdpdoa.location.geodesy import Point

from .server import HttpServer, Reply

#: Lines of bearing are drawn from at most this many sites.
MAX_SITES = 40
#: A transmitter's trail holds this many of its latest places.
TRAIL_POINTS = 120
#: A lobe that is less likely is not drawn, unless the position rests on it.
MIN_LOBE_PROBABILITY = 0.05
#: Coordinates are rounded to this many decimals of a degree, which is about 0.1 m.
COORDINATE_DECIMALS = 6


@dataclass(frozen=True)
class Tiles:
    """A server of XYZ map tiles: Leaflet's URL template, and the attribution to show."""

    url: str
    credit: str

    @property
    def origin(self) -> str:
        """The server's origin for a Content-Security-Policy, with a wildcard for the subdomain `{s}`."""
        match = re.fullmatch(r"(https?://)(\{s\}\.)?([\w.-]+(?::[0-9]+)?)/\S*", self.url, re.ASCII)
        names = set(re.findall(r"\{([^}]*)\}", self.url.replace("{-y}", "{y}")))
        if not match or not {"z", "x", "y"} <= names <= {"z", "x", "y", "s", "r"}:
            raise InputError(f"--tiles: should look like https://HOST/{{z}}/{{x}}/{{y}}.png, not {self.url!r:.100}")
        scheme, subdomain, host = match.groups()
        return f"{scheme}*.{host}" if subdomain else f"{scheme}{host}"


@dataclass
class _Track:
    """A transmitter on the map."""

    fix: Fix
    trail: deque[Point] = field(default_factory=lambda: deque(maxlen=TRAIL_POINTS))
    #: When its latest bearing came, by the monotonic clock.
    last_bearing_s: float = 0.0
    #: Caches `_summary` until the next fix.
    summary: dict[str, Any] | None = None


class MapFeed:
    def __init__(self, tiles: Tiles | None, extras: Callable[[], dict[str, Any]]) -> None:
        """`extras` gives the keys of a frame that do not come from fixes."""
        self._tiles = tiles
        self._extras = extras
        self._tracks: dict[int, _Track] = {}
        self._lock = threading.Lock()

    def serve(self, listen: str) -> HttpServer:
        # Leaflet cancels a tile by pointing it at a data: address.
        images = ["data:", self._tiles.origin] if self._tiles else []
        return HttpServer(
            listen, {"/map.json": self._frame, "/positions.geojson": self._geojson}, ["page", "map"], images
        )

    def note(self, fix: Fix) -> None:
        with self._lock:
            if "expired" in fix.position.flags:
                self._tracks.pop(fix.number, None)
                return
            track = self._tracks.get(fix.number)
            if track is None:
                track = self._tracks[fix.number] = _Track(fix)
                has_new_bearing = True
            else:
                has_new_bearing = track.fix.position.time_ns != fix.position.time_ns
            track.fix = fix
            track.summary = None
            if has_new_bearing:
                track.last_bearing_s = time.monotonic()
                point = shapes.point_of(fix.position)
                if point and not fix.position.flags:
                    track.trail.append(point)

    def _geojson(self, _: Mapping[str, str]) -> Reply:
        with self._lock:
            fixes = [track.fix for track in self._tracks.values()]
        return Reply(json.dumps(feature_collection(fixes)).encode(), "application/geo+json")

    def _frame(self, query: Mapping[str, str]) -> Reply:
        """A summary of every fix, and the trail and lines of bearing of one."""
        with self._lock:
            tracks = sorted(self._tracks.values(), key=lambda track: track.fix.number)
            fixes = [_summary(track) | {"age_s": time.monotonic() - track.last_bearing_s} for track in tracks]
            chosen = _choose(tracks, query.get("fix"))
            fix = chosen.fix if chosen else None
            trail = list(chosen.trail) if chosen else []
        detail = {"number": fix.number, "trail": trail, "sites": _sites(fix)} if fix else None
        tiles = vars(self._tiles) if self._tiles else None
        frame = {"tiles": tiles, "fixes": fixes, "chosen": detail} | self._extras()
        return Reply(json.dumps(frame, separators=(",", ":")).encode(), "application/json")


def _choose(tracks: list[_Track], requested_number: str | None) -> _Track | None:
    """The requested track, or else the first that has a place, or else the first."""
    for track in tracks:
        if str(track.fix.number) == requested_number:
            return track
    for track in tracks:
        if shapes.point_of(track.fix.position):
            return track
    return tracks[0] if tracks else None


def _summary(track: _Track) -> dict[str, Any]:
    if track.summary is None:
        position = track.fix.position
        ellipse = shapes.ellipse(position)
        track.summary = vars(position) | {
            "number": track.fix.number,
            "name": name_of(position),
            "ellipse": None if ellipse is None else _path(ellipse),
        }
    return track.summary


def _sites(fix: Fix) -> list[dict[str, Any]]:
    """Each site's line of bearing, its error wedge, and the lines of its other lobes."""
    sites = []
    has_place = bool(shapes.point_of(fix.position))
    for index in shapes.shown_sites(fix, MAX_SITES):
        bearing = fix.bearings[index]
        main = shapes.shown_lobe(fix, index)
        others = [lobe for lobe in bearing.lobes if lobe is not main and lobe.chance >= MIN_LOBE_PROBABILITY]
        length_m = shapes.line_length_m(fix, bearing)
        other_length_m = length_m / 2 if has_place else length_m
        sites.append(
            {
                "station": bearing.station,
                "place": bearing.place,
                "compass_deg": main.deg,
                "sigma_deg": main.sigma_deg,
                "wild": shapes.is_outlier(fix, index),
                "line": _path(shapes.line(bearing, main.deg, length_m)),
                "wedge": _path(shapes.wedge(bearing, main, length_m)),
                "others": [_path(shapes.line(bearing, lobe.deg, other_length_m)) for lobe in others],
            }
        )
    return sites


def _path(shape: Floats) -> list[list[float]]:
    path: list[list[float]] = np.round(shape, COORDINATE_DECIMALS).tolist()
    return path
