"""What the live page shows, as server-sent events. One frame is built for all viewers, and none while there is none."""

import json
import math
import threading
import time
from collections import defaultdict, deque
from collections.abc import Iterator
from typing import Any

from pdpdoa.config.schema import SCAN

from ..monitor import Monitor, SentBearing
from .page_frame import HISTORY_S, page_frame
from .scan_feed import ScanFeed

#: Five frames a second make the needle look live.
FRAME_S = 0.2
#: A frame is reused for a little less than that, so that a single viewer never gets the same one twice.
FRAME_REUSE_S = 0.9 * FRAME_S
#: The history is large and only new viewers need it, so it is reused for longer.
HISTORY_REUSE_S = 1.0


def _event(content: dict[str, Any]) -> bytes:
    return b"data: " + json.dumps(content, allow_nan=False, separators=(",", ":")).encode() + b"\n\n"


class LiveFeed:
    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        #: By band, rows of a time and each source's angle.
        self._history: dict[str, deque[list[float]]] = defaultdict(lambda: deque(maxlen=round(HISTORY_S / FRAME_S)))
        self._scan = ScanFeed()
        self._building = threading.Lock()
        #: By whether it is the history: when the latest event was built, and the event.
        self._cache: dict[bool, tuple[float, bytes]] = {False: (-math.inf, b""), True: (-math.inf, b"")}

    def note(self, sent: SentBearing, is_latest: bool) -> None:
        """The real-time thread calls it, and never waits. A band's history takes only its latest bearings."""
        if sent.report.band == SCAN:
            self._scan.note(sent)
        if not is_latest:
            return
        history, time_s = self._history[sent.report.band], round(sent.sent_s, 3)
        if history and time_s < history[-1][0]:  # The clock was set back.
            history.clear()
        if not history or time_s // FRAME_S != history[-1][0] // FRAME_S:
            history.append([time_s, *(round(source["angle_deg"], 2) for source in sent.report.sources)])

    def events(self) -> Iterator[bytes]:
        """For one viewer."""
        yield self._current(is_history=True)
        while True:
            yield self._current(is_history=False)
            time.sleep(FRAME_S)

    def _current(self, is_history: bool) -> bytes:
        with self._building:
            built_s, event = self._cache[is_history]
            if time.monotonic() - built_s >= (HISTORY_REUSE_S if is_history else FRAME_REUSE_S):
                event = _event(self._content(is_history))
                self._cache[is_history] = time.monotonic(), event
            return event

    def _content(self, is_history: bool) -> dict[str, Any]:
        config = self._monitor.config
        scan = self._scan.frame(time.time(), config.estimator.window_s, is_history) if config.scan else None
        if not is_history:
            return page_frame(self._monitor) | {"scan": scan}
        histories = [list(self._history.get(name, deque()).copy()) for name in config.band_names]
        return {"history": histories, "scan": scan}
