"""Writes down the poses of a recording under way, as keys of its metadata."""

import math
from collections import deque
from typing import Any

from pdpdoa.drivers.source import Block

from .poses import Pose, Poses
from .recorded import LOCATION_KEY, TRACK_KEY
from .track import STALE_S

ROW_S = 0.1
#: The metadata stays readable: past this many rows, they are thinned.
MOST_ROWS = 100_000
STANDING_KEYS = {"latitude_deg", "longitude_deg", "heading_deg"}


class Logbook:
    def __init__(self, poses: Poses) -> None:
        self._poses = poses
        self._rows: list[list[float | None]] = []
        #: A row's second in the file and on the track. It is filled in once the measurement after it has come.
        self._waiting: deque[tuple[float, float]] = deque()
        self._row_s, self._file_s, self._noted_s, self._end_s = ROW_S, 0.0, -math.inf, 0.0

    def note(self, block: Block) -> None:
        poses, seconds = self._poses, block.samples / block.tuning.sample_rate_hz
        if not poses.moves:
            return
        poses.begin(block)
        poses.follow(block)
        start_s = poses.track_s(block.time_ns)
        if block.gap and self._file_s:  # The vehicle has gone on meanwhile, so each side has its own row.
            self._waiting.append((self._file_s - 1e-6, self._end_s))
        at_s = self._file_s if block.gap else max(self._noted_s + self._row_s, self._file_s)
        while at_s < self._file_s + seconds:
            self._waiting.append((at_s, start_s + at_s - self._file_s))
            self._noted_s, at_s = at_s, at_s + self._row_s
        self._file_s, self._end_s = self._file_s + seconds, start_s + seconds
        while self._waiting and self._waiting[0][0] < self._file_s - STALE_S:
            self._rows.append(self._row(*self._waiting.popleft()))
        if len(self._rows) > MOST_ROWS:
            self._rows, self._row_s = self._rows[::2], 2 * self._row_s

    def keys(self) -> dict[str, Any]:
        """For all samples so far."""
        settings = self._poses.settings
        rows = self._rows + [self._row(*waiting) for waiting in self._waiting]
        if not rows and self._poses.standing == Pose():
            return {}
        standing = settings.model_dump(include=STANDING_KEYS | {"heading_error_deg"}, exclude_none=True)
        keys: dict[str, Any] = {LOCATION_KEY: standing} | ({TRACK_KEY: rows} if rows else {})
        places = ([row[2], row[1]] for row in rows or [[0.0, *self._poses.standing]] if row[1] is not None)
        if coordinates := next(places, None):
            keys["core:geolocation"] = {"type": "Point", "coordinates": coordinates}
        return keys

    def _row(self, file_s: float, track_s: float) -> list[float | None]:
        pose = self._poses.over(track_s, 0.0)
        values = (file_s, pose.latitude_deg, pose.longitude_deg, pose.heading_deg, pose.varying_sigma_deg)
        return [value and round(value, digits) for value, digits in zip(values, (6, 7, 7, 2, 2), strict=True)]
