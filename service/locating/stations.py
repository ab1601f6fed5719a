"""Keeps each live station's place, heading and health for the map, in a least-recently-used (LRU) table."""

import threading
import time
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from pdpdoa.location.fixes.line_of_bearing import LineOfBearing
from pdpdoa.location.geodesy import Point
from pdpdoa.location.settings import Latitude, Longitude

from ..stream.messages import Status

#: Bounds the memory. Past it, the station that has been silent longest is forgotten.
MAX_STATIONS = 1000
#: A station is shown as silent after this long. A daemon sends its status once a second.
SILENT_S = 5.0
#: The name in a status message is cut to this length.
MAX_NAME_CHARACTERS = 200


class _Location(BaseModel):
    """Validates the location in a status message, which comes from the network."""

    model_config = ConfigDict(allow_inf_nan=False)

    reason: Annotated[str, Field(max_length=1000)] = "its release sends no location"
    latitude_deg: Latitude | None = None
    longitude_deg: Longitude | None = None
    heading_deg: float | None = None


@dataclass(slots=True)
class _Station:
    #: By the monotonic clock.
    last_message_s: float = 0.0
    place: Point | None = None
    heading_deg: float | None = None
    #: What its status says is wrong.
    status_problem: str | None = None
    #: Why its latest bearing was left out.
    flaw: str | None = None
    flaws_seen: set[str] = field(default_factory=set)


class Stations:
    """One thread calls the `note_` methods, and any may call `listed`."""

    def __init__(self) -> None:
        self._by_name: dict[str, _Station] = {}
        self._lock = threading.Lock()
        #: The endpoints that have sent nothing yet.
        self.silent_endpoints: list[str] = []

    def note_bearing(self, line_of_bearing: LineOfBearing, heading_deg: float | None, flaw: str | None) -> bool:
        """Returns whether the flaw is the station's first of its kind."""
        station = self._touch(line_of_bearing.station)
        station.flaw = flaw
        if not line_of_bearing.flaw:
            station.place = line_of_bearing.place
            station.heading_deg = heading_deg
        if flaw is None or flaw in station.flaws_seen:
            return False
        station.flaws_seen.add(flaw)
        return True

    def note_status(self, status: Status) -> None:
        try:
            location = _Location.model_validate(status.location or {})
            source_state = status.source["state"]
        except (ValidationError, KeyError, TypeError):
            return
        station = self._touch(status.station[:MAX_NAME_CHARACTERS])
        if location.latitude_deg is not None and location.longitude_deg is not None:
            station.place = location.latitude_deg, location.longitude_deg
        station.heading_deg = location.heading_deg
        if source_state != "up":
            station.status_problem = f"its source is {source_state!s:.20}"
        elif location.latitude_deg is None or location.heading_deg is None:
            station.status_problem = location.reason
        else:
            station.status_problem = None

    def listed(self) -> list[dict[str, Any]]:
        """The map's list: the stations by name, and then the endpoints that have sent nothing."""
        with self._lock:
            stations = sorted(self._by_name.items())
            now_s = time.monotonic()
        rows = [_row(name, station.place, station.heading_deg, _problem(station, now_s)) for name, station in stations]
        return rows + [_row(endpoint, None, None, "nothing heard yet") for endpoint in self.silent_endpoints]

    def _touch(self, name: str) -> _Station:
        """The station's entry, which is created if need be, and becomes the most recently used."""
        with self._lock:
            station = self._by_name.pop(name, _Station())
            self._by_name[name] = station
            if len(self._by_name) > MAX_STATIONS:
                del self._by_name[next(iter(self._by_name))]
        station.last_message_s = time.monotonic()
        return station


def _row(name: str, place: Point | None, heading_deg: float | None, problem: str | None) -> dict[str, Any]:
    return {"name": name, "place": place, "heading_deg": heading_deg, "trouble": problem}


def _problem(station: _Station, now_s: float) -> str | None:
    if now_s - station.last_message_s > SILENT_S:
        return f"silent for {now_s - station.last_message_s:.0f} s"
    if station.status_problem:
        return station.status_problem
    if station.flaw:
        return f"its bearings {station.flaw}"
    return None
