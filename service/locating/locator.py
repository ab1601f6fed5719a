"""The event loop of `pdpdoa locate`: reads live bearings into the track manager, and sends out the fixes that are due.

Reading and solving share one thread in time slices, so that neither starves the other.
"""

import logging
import threading
import time
from collections.abc import Callable, Mapping, Sequence

from pdpdoa.common.errors import InputError
from pdpdoa.location.fixes.fix import Fix
from pdpdoa.location.fixes.line_of_bearing import read_line_of_bearing
from pdpdoa.location.fixes.track_manager import TOO_OLD, TrackManager
from pdpdoa.processing.messages import Bearing, Message

from ..stream.messages import Status
from ..stream.subscription import Subscription, silence_hint, wait_for_any
from .stations import Stations

log = logging.getLogger(__name__)

#: The topics to subscribe to at each station.
TOPICS = ("bearing/", "status/")
#: The longest time slice for reading messages.
READ_SLICE_S = 0.2
#: The longest time slice for solving fixes. Meanwhile, bearings wait in ZeroMQ's bounded queue.
SOLVE_SLICE_S = 0.1
#: With nothing left to solve, the loop waits up to this long for a message.
IDLE_WAIT_S = 0.05
#: How often old bearings are expired, and silent endpoints looked for.
HOUSEKEEPING_INTERVAL_S = 1.0
#: The reason under which malformed messages are counted.
UNREADABLE = "cannot be read"
#: Advice for the log, by the reason for which a station's bearings are left out.
HINTS = {
    "have no latitude_deg or longitude_deg": "; see its [location]",
    "have no compass_deg": "; its heading is not known",
    TOO_OLD: "; is its clock right?",
}


class Locator:
    def __init__(self, tracks: TrackManager, stations: Stations, outputs: Sequence[Callable[[Fix], None]]) -> None:
        self._tracks = tracks
        self._stations = stations
        self._outputs = outputs

    def run(self, subscriptions: Mapping[str, Subscription], stop: threading.Event, silence_warning_s: float) -> None:
        """Runs until `stop`. It warns of endpoints that have sent nothing after `silence_warning_s`."""
        began_s = time.monotonic()
        housekeeping_s = began_s
        while not stop.is_set():
            self._read(list(subscriptions.values()))
            now_s = time.monotonic()
            if now_s - housekeeping_s >= HOUSEKEEPING_INTERVAL_S:
                housekeeping_s = now_s
                self._tracks.age(now_s)
                if now_s - began_s > silence_warning_s:
                    self._note_silent_endpoints(subscriptions)
            self._solve(now_s)
            if time.monotonic() < now_s + SOLVE_SLICE_S:
                wait_for_any(subscriptions.values(), IDLE_WAIT_S)

    def _read(self, subscriptions: list[Subscription]) -> None:
        """Reads them round-robin, so that a busy station cannot crowd out the others."""
        deadline_s = time.monotonic() + READ_SLICE_S
        while subscriptions and time.monotonic() < deadline_s:
            still_busy = []
            for subscription in subscriptions:
                if message := subscription.take():
                    self._handle(message)
                    still_busy.append(subscription)
            subscriptions = still_busy

    def _solve(self, now_s: float) -> None:
        while time.monotonic() < now_s + SOLVE_SLICE_S:
            fix = self._tracks.next_fix(now_s)
            if not fix:
                return
            for output in self._outputs:
                output(fix)

    def _note_silent_endpoints(self, subscriptions: Mapping[str, Subscription]) -> None:
        silent = [endpoint for endpoint, subscription in subscriptions.items() if not subscription.has_received]
        if silent and not self._stations.silent_endpoints:
            log.warning("%s", silence_hint(silent))
        self._stations.silent_endpoints = silent

    def _handle(self, message: Message) -> None:
        if isinstance(message, Status):
            self._stations.note_status(message)
        elif isinstance(message, Bearing):
            self._add_bearing(message)

    def _add_bearing(self, message: Bearing) -> None:
        if message.missed:
            self._tracks.emitters.left_out["were lost on the way"] += message.missed
            log.warning("%d bearings of %r were lost on the way", message.missed, message.station)
        try:
            line_of_bearing = read_line_of_bearing(vars(message), f"a bearing of {message.station!r:.60}")
        except InputError as error:
            self._tracks.emitters.left_out[UNREADABLE] += 1
            log.warning("%s", error)
            return
        flaw = self._tracks.add(line_of_bearing, time.monotonic(), time.time_ns())
        is_new_flaw = self._stations.note_bearing(line_of_bearing, message.heading_deg, flaw)
        if is_new_flaw:
            log.warning("bearings of %r %s, and are left out%s", message.station, flaw, HINTS.get(flaw or "", ""))
