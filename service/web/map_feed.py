"""What the map shows. The locator's thread notes each fix, and shapes are worked out only when a viewer asks."""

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

MOST_SITES, TRAIL_POINTS = 40, 120
#: A lobe that is less likely is not drawn, unless the position rests on it.
LEAST_CHANCE = 0.05


@dataclass(frozen=True)
class Tiles:
    url: str
    credit: str

    @property
    def origin(self) -> str:
        """As a Content-Security-Policy names it."""
        match = re.fullmatch(r"(https?://)(\{s\}\.)?([\w.-]+(?::[0-9]+)?)/\S*", self.url, re.ASCII)
        names = set(re.findall(r"\{([^}]*)\}", self.url.replace("{-y}", "{y}")))
        if not match or not {"z", "x", "y"} <= names <= {"z", "x", "y", "s", "r"}:
            raise InputError(f"--tiles: should look like https://HOST/{{z}}/{{x}}/{{y}}.png, not {self.url!r:.100}")
        return match[1] + "*." * bool(match[2]) + match[3]


@dataclass
class _Shown:
    fix: Fix
    trail: deque[Point] = field(default_factory=lambda: deque(maxlen=TRAIL_POINTS))
    #: When its latest bearing came, by the steady clock.
    heard_s: float = 0.0
    summary: dict[str, Any] | None = None


class MapFeed:
    def __init__(self, tiles: Tiles | None, extras: Callable[[], dict[str, Any]]) -> None:
        """`extras` gives the keys of a frame that do not come from fixes."""
        self._tiles, self._extras = tiles, extras
        self._shown: dict[int, _Shown] = {}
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
                self._shown.pop(fix.number, None)
                return
            known = self._shown.get(fix.number)
            is_heard = not known or known.fix.position.time_ns != fix.position.time_ns
            shown = self._shown[fix.number] = known or _Shown(fix)
            shown.fix, shown.summary, shown.heard_s = fix, None, time.monotonic() if is_heard else shown.heard_s
            if is_heard and not fix.position.flags and (point := shapes.point_of(fix.position)):
                shown.trail.append(point)

    def _geojson(self, _: Mapping[str, str]) -> Reply:
        with self._lock:
            fixes = [own.fix for own in self._shown.values()]
        return Reply(json.dumps(feature_collection(fixes)).encode(), "application/geo+json")

    def _frame(self, query: Mapping[str, str]) -> Reply:
        """Lines of bearing are drawn for one fix: the one asked for, or else the first that has a place."""
        with self._lock:
            shown = sorted(self._shown.values(), key=lambda own: own.fix.number)
            fixes = [_summary(own) | {"age_s": time.monotonic() - own.heard_s} for own in shown]
            placed = (own for own in shown if shapes.point_of(own.fix.position))
            asked = (own for own in shown if str(own.fix.number) == query.get("fix"))
            chosen = next(asked, None) or next(placed, None) or next(iter(shown), None)
            fix, trail = (chosen.fix, list(chosen.trail)) if chosen else (None, [])
        detail = fix and {"number": fix.number, "trail": trail, "sites": _sites(fix)}
        frame = {"tiles": self._tiles and vars(self._tiles), "fixes": fixes, "chosen": detail} | self._extras()
        return Reply(json.dumps(frame, separators=(",", ":")).encode(), "application/json")


def _summary(shown: _Shown) -> dict[str, Any]:
    if shown.summary is None:
        position = shown.fix.position
        ring = shapes.ellipse(position)
        own = {"number": shown.fix.number, "name": name_of(position), "ellipse": None if ring is None else _path(ring)}
        shown.summary = vars(position) | own
    return shown.summary


def _sites(fix: Fix) -> list[dict[str, Any]]:
    sites, is_placed = [], bool(shapes.point_of(fix.position))
    for index in shapes.shown_sites(fix, MOST_SITES):
        bearing, used = fix.bearings[index], fix.lobes[index]
        length_m, main = shapes.line_length_m(fix, bearing), bearing.lobes[used or 0]
        others = [lobe for lobe in bearing.lobes if lobe is not main and lobe.chance >= LEAST_CHANCE]
        sites.append(
            {
                "station": bearing.station,
                "place": bearing.place,
                "compass_deg": main.deg,
                "sigma_deg": main.sigma_deg,
                "wild": is_placed and used is None,
                "line": _path(shapes.line(bearing, main.deg, length_m)),
                "wedge": _path(shapes.wedge(bearing, main, length_m)),
                "others": [_path(shapes.line(bearing, lobe.deg, length_m / (1 + is_placed))) for lobe in others],
            }
        )
    return sites


def _path(shape: Floats) -> list[list[float]]:
    path: list[list[float]] = np.round(shape, 6).tolist()
    return path
