"""Where each live station is and how it fares, for the map."""

import threading
import time
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from pdpdoa.location.fixes.sighting import Sighting
from pdpdoa.location.geodesy import Point
from pdpdoa.location.settings import Latitude, Longitude

from ..stream.messages import Status

MOST_STATIONS = 1000
#: A daemon sends its status once a second.
SILENT_S = 5.0


class _Location(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    reason: Annotated[str, Field(max_length=1000)] = "its release sends no location"
    latitude_deg: Latitude | None = None
    longitude_deg: Longitude | None = None
    heading_deg: float | None = None


@dataclass(slots=True)
class _Station:
    heard_s: float = 0.0
    place: Point | None = None
    heading_deg: float | None = None
    #: What its status says is wrong, and what was wrong with its latest bearing.
    trouble: str | None = None
    flaw: str | None = None
    flaws_seen: set[str] = field(default_factory=set)


class Stations:
    """One thread notes, and any may list."""

    def __init__(self) -> None:
        self._by_name: dict[str, _Station] = {}
        self._lock = threading.Lock()
        #: The endpoints that have sent nothing yet.
        self.unheard: list[str] = []

    def note_bearing(self, sighting: Sighting, heading_deg: float | None, flaw: str | None) -> bool:
        """Returns whether the flaw is the station's first of its kind."""
        station = self._heard(sighting.station)
        station.flaw = flaw
        if not sighting.flaw:
            station.place, station.heading_deg = sighting.place, heading_deg
        if flaw is None or flaw in station.flaws_seen:
            return False
        station.flaws_seen.add(flaw)
        return True

    def note_status(self, status: Status) -> None:
        try:
            location, state = _Location.model_validate(status.location or {}), status.source["state"]
        except (ValidationError, KeyError, TypeError):
            return
        station = self._heard(status.station[:200])
        if location.latitude_deg is not None and location.longitude_deg is not None:
            station.place = location.latitude_deg, location.longitude_deg
        station.heading_deg = location.heading_deg
        is_lost = location.latitude_deg is None or location.heading_deg is None
        station.trouble = f"its source is {state!s:.20}" if state != "up" else location.reason if is_lost else None

    def listed(self) -> list[dict[str, Any]]:
        with self._lock:
            stations, now_s = sorted(self._by_name.items()), time.monotonic()
        return [
            {"name": name, "place": own.place, "heading_deg": own.heading_deg, "trouble": _trouble(own, now_s)}
            for name, own in stations
        ] + [
            {"name": name, "place": None, "heading_deg": None, "trouble": "nothing heard yet"} for name in self.unheard
        ]

    def _heard(self, name: str) -> _Station:
        with self._lock:
            station = self._by_name[name] = self._by_name.pop(name, _Station())
            if len(self._by_name) > MOST_STATIONS:
                del self._by_name[next(iter(self._by_name))]
        station.heard_s = time.monotonic()
        return station


def _trouble(station: _Station, now_s: float) -> str | None:
    if now_s - station.heard_s > SILENT_S:
        return f"silent for {now_s - station.heard_s:.0f} s"
    return station.trouble or (station.flaw and f"its bearings {station.flaw}")
