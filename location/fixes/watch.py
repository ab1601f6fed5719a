"""Keeps positions up to date as bearings arrive, and forgets what is old."""

import logging
import math
from dataclasses import dataclass, replace

from .emitters import Emitter, Emitters
from .fix import Fix, locate
from .sighting import Sighting

log = logging.getLogger(__name__)

#: A position is worked out at most this often.
UPDATE_S = 1.0
#: Past this many live transmitters, the one that has been silent longest is forgotten.
MOST_EMITTERS = 512
#: Past this many bearings in all, they are thinned.
MOST_SIGHTINGS = 100_000
TOO_OLD = "are older than --max-age-s"


@dataclass(slots=True)
class _Watched:
    emitter: Emitter
    heard_s: float
    #: The latest live bearing's time, by its station's clock.
    heard_ns: int | None = None
    #: When its position should next be given.
    due_s: float = math.inf
    #: Only a position that was given needs to be withdrawn.
    was_given: bool = False


class Watch:
    """Its seconds are those of any steady clock."""

    def __init__(self, site_error_deg: float | None, max_age_s: float) -> None:
        self.emitters, self.max_age_s = Emitters(site_error_deg), max_age_s
        #: From the one that has been silent longest.
        self._watched: dict[int, _Watched] = {}
        self._expired: list[Fix] = []
        #: The numbers of those that have bearings which never age, and so are never forgotten.
        self._lasting: set[int] = set()

    def add_lasting(self, sighting: Sighting, now_s: float) -> None:
        """Add a bearing that never ages, and whose time does not age the others."""
        sighting.ages = False
        emitter = self.emitters.add(sighting)
        self._watched.setdefault(emitter.number, _Watched(emitter, now_s)).due_s = now_s
        self._lasting.add(emitter.number)

    def add(self, sighting: Sighting, now_s: float, now_ns: int) -> str | None:
        """Returns why it is of no use, if it is not. A station whose clock is ahead must not age the others."""
        sighting.time_ns = now_ns if sighting.time_ns is None else min(sighting.time_ns, now_ns)
        known = self.emitters.find(sighting)
        if known and sighting.time_ns < self._oldest_ns(self._watched[known.number], now_s):
            self.emitters.left_out[TOO_OLD] += 1
            return TOO_OLD
        emitter = self.emitters.add(sighting, known)
        watched = self._watched.pop(emitter.number, None) or _Watched(emitter, now_s)
        if sighting.time_ns >= (watched.heard_ns or 0):
            watched.heard_s, watched.heard_ns = now_s, sighting.time_ns
        watched.due_s = min(watched.due_s, now_s + UPDATE_S)
        self._watched[emitter.number] = watched
        if len(self._watched) - len(self._lasting) > MOST_EMITTERS:
            log.warning("more than %d transmitters are heard; forgetting the one that is silent longest", MOST_EMITTERS)
            self._forget(next(each for number, each in self._watched.items() if number not in self._lasting))
        return sighting.flaw

    def age(self, now_s: float) -> None:
        """Call it about once a second."""
        for number, watched in list(self._watched.items()):
            if now_s - watched.heard_s > self.max_age_s and number not in self._lasting:
                self._forget(watched)
            elif watched.emitter.forget_before(self._oldest_ns(watched, now_s)):
                watched.due_s = min(watched.due_s, now_s)
        self.emitters.thin_to(MOST_SIGHTINGS)

    def next_fix(self, now_s: float) -> Fix | None:
        """The one that has been due longest, if any is."""
        if self._expired:
            return self._expired.pop()
        watched = min(self._watched.values(), key=lambda own: own.due_s, default=None)
        if watched is None or watched.due_s > now_s:
            return None
        # Those who receive a position keep it for `max_age_s`, so a lasting one is given again in time.
        watched.due_s = now_s + self.max_age_s / 2 if watched.emitter.number in self._lasting else math.inf
        watched.was_given = True
        return locate(watched.emitter)

    def _oldest_ns(self, watched: _Watched, now_s: float) -> int:
        """By the stations' clocks, which need not agree with this host's."""
        if watched.heard_ns is None:
            return 0
        return watched.heard_ns + round((now_s - watched.heard_s - self.max_age_s) * 1e9)

    def _forget(self, watched: _Watched) -> None:
        emitter = watched.emitter
        del self._watched[emitter.number]
        self.emitters.remove(emitter)
        if watched.was_given:
            emitter.forget_before(1 << 63)
            fix = locate(emitter)
            self._expired.append(fix._replace(position=replace(fix.position, flags=["expired"])))
