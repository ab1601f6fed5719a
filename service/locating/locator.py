"""The loop of `pdpdoa locate`: bearings from the stations, through the watch, out as fixes."""

import logging
import threading
import time
from collections.abc import Callable, Mapping, Sequence

from pdpdoa.common.errors import InputError
from pdpdoa.location.fixes.fix import Fix
from pdpdoa.location.fixes.sighting import read_sighting
from pdpdoa.location.fixes.watch import TOO_OLD, Watch
from pdpdoa.processing.messages import Bearing, Message

from ..stream.messages import Status
from ..stream.subscription import Subscription, silence_hint, wait_for_any
from .stations import Stations

log = logging.getLogger(__name__)

TOPICS = ("bearing/", "status/")
#: Reading and solving take turns, for at most this long each. Meanwhile, bearings wait in ZeroMQ's bounded queue.
READ_S, SOLVE_S, IDLE_S, AGE_S = 0.2, 0.1, 0.05, 1.0
UNREADABLE = "cannot be read"
HINTS = {
    "have no latitude_deg or longitude_deg": "; see its [location]",
    "have no compass_deg": "; its heading is not known",
    TOO_OLD: "; is its clock right?",
}


class Locator:
    def __init__(self, watch: Watch, stations: Stations, outputs: Sequence[Callable[[Fix], None]]) -> None:
        self._watch, self._stations, self._outputs = watch, stations, outputs

    def run(self, subscriptions: Mapping[str, Subscription], stop: threading.Event, patience_s: float) -> None:
        """An endpoint that has sent nothing after `patience_s` is pointed out."""
        aged_s = began_s = time.monotonic()
        while not stop.is_set():
            until_s, busy = time.monotonic() + READ_S, list(subscriptions.values())
            while busy and time.monotonic() < until_s:
                busy = [subscription for subscription in busy if self._take_from(subscription)]
            if (now_s := time.monotonic()) - aged_s >= AGE_S:
                self._watch.age(aged_s := now_s)
                if now_s - began_s > patience_s:
                    self._tell_unheard([endpoint for endpoint, own in subscriptions.items() if not own.has_heard])
            while time.monotonic() < now_s + SOLVE_S and (fix := self._watch.next_fix(now_s)):
                for output in self._outputs:
                    output(fix)
            if time.monotonic() < now_s + SOLVE_S:
                wait_for_any(subscriptions.values(), IDLE_S)

    def _tell_unheard(self, endpoints: list[str]) -> None:
        if endpoints and not self._stations.unheard:
            log.warning("%s", silence_hint(endpoints))
        self._stations.unheard = endpoints

    def _take_from(self, subscription: Subscription) -> bool:
        if message := subscription.take():
            self._take(message)
        return bool(message)

    def _take(self, message: Message) -> None:
        if message.missed and isinstance(message, Bearing):
            self._watch.emitters.left_out["were lost on the way"] += message.missed
            log.warning("%d bearings of %r were lost on the way", message.missed, message.station)
        if isinstance(message, Status):
            self._stations.note_status(message)
        elif isinstance(message, Bearing):
            try:
                sighting = read_sighting(vars(message), f"a bearing of {message.station!r:.60}")
            except InputError as error:
                self._watch.emitters.left_out[UNREADABLE] += 1
                log.warning("%s", error)
                return
            flaw = self._watch.add(sighting, time.monotonic(), time.time_ns())
            if self._stations.note_bearing(sighting, message.heading_deg, flaw):
                log.warning("bearings of %r %s, and are left out%s", message.station, flaw, HINTS.get(flaw or "", ""))
