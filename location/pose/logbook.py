"""Samples the array's pose at regular times during a recording, for the recording's SigMF metadata."""

import math
from collections import deque
from typing import Any, NamedTuple

from pdpdoa.drivers.source import Block

from .poses import Pose, Poses
from .recorded import LOCATION_KEY, TRACK_KEY
from .track import STALE_S

#: The time between rows of the track, until they are decimated.
ROW_INTERVAL_S = 0.1
#: Past this many rows, they are decimated by two, so that the metadata stays small enough to read.
MAX_ROWS = 100_000
#: The row that ends a segment is this long before the gap, so that the two sides have different times in the file.
BEFORE_GAP_S = 1e-6
#: The settings that are stored, since they hold for the whole recording.
STORED_SETTINGS = {"latitude_deg", "longitude_deg", "heading_deg", "heading_error_deg"}

#: Seconds in the file, latitude, longitude, heading and the heading's sigma, as `recorded.py` reads them.
Row = list[float | None]
#: The decimal places of each of those columns.
ROW_DIGITS = (6, 7, 7, 2, 2)


class _RowTime(NamedTuple):
    """One instant, in seconds of the file and on the track's clock."""

    file_s: float
    track_s: float


class Logbook:
    def __init__(self, poses: Poses) -> None:
        self._poses = poses
        self._rows: list[Row] = []
        #: A row waits until the measurement after it has come, so that its pose is interpolated.
        self._pending: deque[_RowTime] = deque()
        self._interval_s = ROW_INTERVAL_S
        self._last_row_file_s = -math.inf
        #: The end of the samples so far.
        self._end = _RowTime(0.0, 0.0)

    def note(self, block: Block) -> None:
        """Take note of the next block that is written to the file."""
        if not self._poses.moves:
            return
        self._poses.begin(block)
        self._poses.follow(block)
        self._schedule_rows(block)
        while self._pending and self._pending[0].file_s < self._end.file_s - STALE_S:
            self._rows.append(self._row(self._pending.popleft()))
        if len(self._rows) > MAX_ROWS:
            self._rows = self._rows[::2]
            self._interval_s *= 2

    def _schedule_rows(self, block: Block) -> None:
        start = _RowTime(self._end.file_s, self._poses.track_s(block.time_ns))
        if block.gap and start.file_s > 0:  # The vehicle has moved during the gap, so each side gets a row.
            self._pending.append(_RowTime(start.file_s - BEFORE_GAP_S, self._end.track_s))
        block_s = block.samples / block.tuning.sample_rate_hz
        self._end = _RowTime(start.file_s + block_s, start.track_s + block_s)
        file_s = start.file_s if block.gap else max(self._last_row_file_s + self._interval_s, start.file_s)
        while file_s < self._end.file_s:
            self._pending.append(_RowTime(file_s, start.track_s + file_s - start.file_s))
            self._last_row_file_s = file_s
            file_s += self._interval_s

    def keys(self) -> dict[str, Any]:
        """The metadata for all samples so far."""
        rows = self._rows + [self._row(row_time) for row_time in self._pending]
        if not rows and self._poses.static_pose == Pose():
            return {}
        settings = self._poses.settings.model_dump(include=STORED_SETTINGS, exclude_none=True)
        keys: dict[str, Any] = {LOCATION_KEY: settings}
        if rows:
            keys[TRACK_KEY] = rows
        if coordinates := self._first_coordinates(rows):
            keys["core:geolocation"] = {"type": "Point", "coordinates": coordinates}
        return keys

    def _first_coordinates(self, rows: list[Row]) -> list[float | None] | None:
        """The first known place, with the longitude first as in GeoJSON."""
        if not rows:
            pose = self._poses.static_pose
            return None if pose.latitude_deg is None else [pose.longitude_deg, pose.latitude_deg]
        for _, latitude_deg, longitude_deg, *_ in rows:
            if latitude_deg is not None:
                return [longitude_deg, latitude_deg]
        return None

    def _row(self, row_time: _RowTime) -> Row:
        pose = self._poses.over(row_time.track_s, 0.0)
        values = (row_time.file_s, pose.latitude_deg, pose.longitude_deg, pose.heading_deg, pose.varying_sigma_deg)
        return [
            None if value is None else round(value, digits) for value, digits in zip(values, ROW_DIGITS, strict=True)
        ]
