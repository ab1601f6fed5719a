"""What the live page shows, as server-sent events. One frame is built for all viewers, and none for no one."""

import json
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from pdpdoa.config.schema import SCAN, Config

from ..monitor import HeardBearing
from .page_frame import HISTORY_S
from .scan_feed import ScanFeed

FRAME_S = 0.2


def _event(content: dict[str, Any]) -> bytes:
    return b"data: " + json.dumps(content, allow_nan=False, separators=(",", ":")).encode() + b"\n\n"


class LiveFeed:
    def __init__(self, config: Config, frame: Callable[[], dict[str, Any]]) -> None:
        self._frame = frame
        self._history: dict[str, deque[list[Any]]] = {
            name: deque(maxlen=round(HISTORY_S / FRAME_S)) for name in config.band_names
        }
        self._scan = ScanFeed(config.estimator.window_s) if config.scan else None
        self._building = threading.Lock()
        self._cache: dict[bool, tuple[float, bytes]] = {False: (-math.inf, b""), True: (-math.inf, b"")}

    def note(self, heard: HeardBearing, is_latest: bool) -> None:
        """Called by the pipeline, which this never makes wait. A band's history takes only its latest bearings."""
        if self._scan and heard.report.band == SCAN:
            self._scan.note(heard)
        if not is_latest:
            return
        history, time_s = self._history[heard.report.band], round(heard.heard_s, 3)
        if history and time_s < history[-1][0]:  # The clock was set back.
            history.clear()
        if not history or time_s // FRAME_S != history[-1][0] // FRAME_S:
            history.append([time_s, *(round(source["angle_deg"], 2) for source in heard.report.sources)])

    def events(self) -> Iterator[bytes]:
        """For one viewer."""
        yield self._current(history=True)
        while True:
            yield self._current(history=False)
            time.sleep(FRAME_S)

    def _current(self, history: bool) -> bytes:
        with self._building:
            built_s, event = self._cache[history]
            if time.monotonic() - built_s >= (1.0 if history else FRAME_S * 0.9):
                content = (
                    {"history": [list(own.copy()) for own in self._history.values()]} if history else self._frame()
                )
                event = _event(content | {"scan": self._scan and self._scan.frame(time.time(), history)})
                self._cache[history] = time.monotonic(), event
            return event
