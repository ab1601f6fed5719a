"""The poses that a recording's metadata gives: ours, the Kraken suite's, or SigMF's own."""

import logging
import math
from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple, TypeVar

from pydantic import Field, TypeAdapter, ValidationError

from pdpdoa.common.validation import cause
from pdpdoa.drivers.recordings.recording import Recording
from pdpdoa.drivers.settings import Angle
from pdpdoa.drivers.source import Block

from ..compass import turn_deg
from ..geodesy import Point, course
from ..settings import Latitude, LocationSettings, Longitude
from .course import SLOWEST_M_S, course_heading
from .poses import Pose, TrackedPoses
from .track import STALE_S, Heading, Series, Steps, Track

log = logging.getLogger(__name__)

LOCATION_KEY, TRACK_KEY = "pdpdoa:location", "pdpdoa:track"
#: A standstill is repeated this often, so that it never grows stale.
LOOK_AGAIN_S = 1.0
#: Once a second, the suite adds a row if the station has moved or turned, and otherwise after this long.
KRAKEN_QUIET_S = 31.0
#: No further from its last row, it has stood still in between. Otherwise it had lost its fix.
KRAKEN_STOOD_M = 10.0
#: The suite does not say whether a heading is a compass's or the course, which is chance at a standstill.
KRAKEN_SLOW_ERROR_DEG = 30.0
#: The configuration's pose differs from the recording's if it is further off than this.
SAME_M, SAME_DEG = 50.0, 0.5

Value = TypeVar("Value")
Seconds = Annotated[float, Field(ge=0, le=1e9)]


class _Row(NamedTuple):
    seconds: Seconds
    latitude_deg: Latitude | None
    longitude_deg: Longitude | None
    heading_deg: Angle | None = None
    sigma_deg: Annotated[float, Field(ge=0, le=1e4)] | None = None

    @property
    def place(self) -> Point | None:
        if self.latitude_deg is None or self.longitude_deg is None:
            return None
        return self.latitude_deg, self.longitude_deg


_ROWS, _SETTINGS = TypeAdapter(list[_Row]), TypeAdapter(LocationSettings)


class RecordedPoses(TrackedPoses):
    """The track counts seconds of the samples in the file. The configuration gives what the recording does not."""

    def __init__(self, recording: Recording, configured: LocationSettings) -> None:
        try:
            stored, track = _read(recording, configured)
        except ValidationError as error:
            log.warning("%s: its pose is not used, since a value %s", recording.label, cause(error.errors()[0]))
            stored, track = {}, Track()
        self.is_stored = bool(stored or track.places or track.compass)
        _warn_of_difference(recording.label, stored, configured)
        dropped = {"gpsd", "mount_deg"} | ({"latitude_deg", "longitude_deg"} if track.places else set())
        kept = configured.model_dump(exclude=dropped | ({"heading_deg"} if track.compass else set()))
        super().__init__(LocationSettings.model_construct(**kept | stored), track)
        self._latest_s = 0.0

    @property
    def moves(self) -> bool:
        return bool(self._track.places or self._track.compass)

    def begin(self, block: Block) -> None:
        self._offset_s = block.file_s - block.time_ns / 1e9

    def follow(self, block: Block) -> None:
        self._latest_s = block.file_s

    def over(self, start_s: float, seconds: float) -> Pose:
        return super().over(max(start_s, 0.0), seconds)

    def now(self) -> Pose:
        return self.over(self._latest_s, 0.0)

    def state(self) -> tuple[str, str]:
        return ("recorded", "the pose is the recording's") if self.is_stored else super().state()


def _read(recording: Recording, configured: LocationSettings) -> tuple[dict[str, Any], Track]:
    """The settings that hold throughout, and the track."""
    keys, track = recording.keys, Track()
    if LOCATION_KEY in keys:
        for row in sorted(_ROWS.validate_python(keys.get(TRACK_KEY, [])), key=lambda row: row.seconds):
            heading = None if row.heading_deg is None else Heading(row.heading_deg, row.sigma_deg or 0.0)
            track.places.add(row.seconds, row.place)
            track.compass.add(row.seconds, heading)
        return _SETTINGS.validate_python(keys[LOCATION_KEY]).model_dump(exclude_unset=True), track
    station = keys["krakensdr:station"] if isinstance(keys.get("krakensdr:station"), dict) else {}
    (start,) = _kraken_rows([[0, station.get("lat"), station.get("lon"), station.get("heading")]])
    if rows := _kraken_rows(keys.get("krakensdr:track") or []):
        _follow_kraken(track, [start, *rows] if start.place and rows[0].seconds > 0 else rows)
        return {"mount_deg": configured.mount_deg} if track.compass else {}, track
    captures = _ROWS.validate_python([_capture_row(keys | own, start_s) for start_s, own in recording.capture_keys])
    track.places, track.compass = Steps(), Steps()
    place = start.place or _held(track.places, [(row.seconds, row.place) for row in captures])
    headings = [(row.seconds, None if row.heading_deg is None else Heading(row.heading_deg, 0.0)) for row in captures]
    heading = _held(track.compass, headings)
    heading_deg = heading.deg if heading else None if track.compass else start.heading_deg
    stored = dict(zip(("latitude_deg", "longitude_deg"), place or (), strict=False))
    return stored | ({} if heading_deg is None else {"heading_deg": heading_deg}), track


def _capture_row(keys: dict[str, Any], start_s: float) -> list[Any]:
    point = keys.get("core:geolocation")
    coordinates = point.get("coordinates") if isinstance(point, dict) else None
    longitude_deg, latitude_deg, *_ = [*coordinates, None, None] if isinstance(coordinates, list) else (None, None)
    return [start_s, latitude_deg, longitude_deg, keys.get("spatial:aperture_azimuth")]


def _held(series: Series[Value], values: list[tuple[float, Value | None]]) -> Value | None:
    """Returns the one value that all captures have. If they differ, they go into the series."""
    if len({value for _, value in values}) <= 1:
        return values[0][1] if values else None
    for start_s, value in values:
        series.add(start_s, value)
    return None


def _kraken_rows(rows: Any) -> list[_Row]:
    """The suite writes 0, 0 for no place, and −1 for no heading."""
    cleaned = []
    for row in _ROWS.validate_python(rows):
        row = row if row.place != (0, 0) else row._replace(latitude_deg=None)
        cleaned.append(row._replace(heading_deg=None) if (row.heading_deg or 0) < 0 else row)
    return sorted(cleaned, key=lambda row: row.seconds)


def _follow_kraken(track: Track, rows: list[_Row]) -> None:
    filled = list(_with_standstills(rows))
    for index, row in enumerate(filled):
        speed_m_s = _speed_m_s(filled[max(index - 1, 0)], filled[max(index, 1)])
        heading = None
        if row.heading_deg is not None:
            heading = course_heading(row.heading_deg, speed_m_s) or Heading(row.heading_deg, KRAKEN_SLOW_ERROR_DEG)
        track.places.add(row.seconds, row.place)
        track.compass.add(row.seconds, heading)


def _with_standstills(rows: list[_Row]) -> Iterator[_Row]:
    for index, row in enumerate(rows):
        yield row
        if index + 1 < len(rows):
            quiet_s = rows[index + 1].seconds - row.seconds
            has_stood = quiet_s > STALE_S and _speed_m_s(row, rows[index + 1]) * quiet_s < KRAKEN_STOOD_M
        else:
            quiet_s, has_stood = math.inf, _speed_m_s(rows[index - 1], row) < SLOWEST_M_S
        for step in range(1, round(min(quiet_s, KRAKEN_QUIET_S) / LOOK_AGAIN_S) if has_stood else 0):
            yield row._replace(seconds=row.seconds + step * LOOK_AGAIN_S)


def _speed_m_s(first: _Row, second: _Row) -> float:
    if not (first.place and second.place and second.seconds > first.seconds):
        return 0.0
    return course(first.place, second.place)[1] / (second.seconds - first.seconds)


def _warn_of_difference(label: str, stored: dict[str, Any], configured: LocationSettings) -> None:
    places = (
        (stored.get("latitude_deg"), stored.get("longitude_deg")),
        (configured.latitude_deg, configured.longitude_deg),
    )
    headings_deg = stored.get("heading_deg"), configured.heading_deg
    is_elsewhere = None not in places[0] + places[1] and course(*places)[1] > SAME_M  # type: ignore[arg-type]
    is_turned = None not in headings_deg and abs(turn_deg(*headings_deg)) > SAME_DEG  # type: ignore[arg-type]
    if is_elsewhere or is_turned:
        what = "place" if is_elsewhere else "heading"
        log.warning(
            "%s: its %s differs from that in [location], and is used; to correct it, edit the metadata", label, what
        )
