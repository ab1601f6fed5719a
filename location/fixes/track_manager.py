"""Track management for live bearings: starts a track for each transmitter, schedules its fixes, and ages it out.

A track's position is solved afresh from a sliding window of bearings, with no motion model. Memory is bounded by
deleting the least recently heard track, and by thinning the bearings.
"""

import logging
import math
from dataclasses import dataclass, replace

from .emitters import Emitter, Emitters
from .fix import Fix, locate
from .line_of_bearing import LineOfBearing

log = logging.getLogger(__name__)

#: A position is solved this long after a new bearing, so that one solution serves all that arrive meanwhile.
UPDATE_INTERVAL_S = 1.0
#: Past this many live tracks, the one that has been silent longest is deleted.
MAX_TRACKS = 512
#: Past this many bearings in all tracks together, they are thinned.
MAX_TOTAL_BEARINGS = 100_000
#: Later than the time of any bearing.
END_OF_TIME_NS = 1 << 63
#: Why a bearing is left out, worded like `LineOfBearing.flaw`.
TOO_OLD = "are older than --max-age-s"


@dataclass(slots=True)
class _Track:
    emitter: Emitter
    #: When the latest live bearing arrived, by this host's monotonic clock.
    arrival_s: float
    #: That bearing's time, by its station's clock.
    station_time_ns: int | None = None
    #: When the position should next be reported.
    due_s: float = math.inf
    #: Only a position that was reported needs to be withdrawn.
    was_reported: bool = False


class TrackManager:
    """Every `now_s` is a reading of one monotonic clock, and `now_ns` is Unix time."""

    def __init__(self, site_error_deg: float | None, max_age_s: float) -> None:
        self.emitters = Emitters(site_error_deg)
        self.max_age_s = max_age_s
        #: By the emitter's number. The one that has been silent longest comes first.
        self._tracks: dict[int, _Track] = {}
        #: The last fixes of deleted tracks, which withdraw their positions.
        self._expired: list[Fix] = []
        #: The numbers of the tracks that have bearings which never age, and so are never deleted.
        self._lasting: set[int] = set()

    def add_lasting(self, line: LineOfBearing, now_s: float) -> None:
        """Add a bearing that never ages, and whose time does not age the others."""
        line.ages = False
        emitter = self.emitters.add(line)
        track = self._tracks.setdefault(emitter.number, _Track(emitter, now_s))
        track.due_s = now_s
        self._lasting.add(emitter.number)

    def add(self, line: LineOfBearing, now_s: float, now_ns: int) -> str | None:
        """Add a live bearing. Returns why it cannot be used, or None if it can."""
        # A station whose clock is ahead must not age the other stations' bearings.
        line.time_ns = now_ns if line.time_ns is None else min(line.time_ns, now_ns)
        known = self.emitters.find(line)
        if known and line.time_ns < self._cutoff_ns(self._tracks[known.number], now_s):
            self.emitters.left_out[TOO_OLD] += 1
            return TOO_OLD
        emitter = self.emitters.add(line, known)
        # Taking the track out and putting it back keeps the dictionary in order of silence.
        track = self._tracks.pop(emitter.number, None) or _Track(emitter, now_s)
        self._tracks[emitter.number] = track
        if line.time_ns >= (track.station_time_ns or 0):
            track.arrival_s = now_s
            track.station_time_ns = line.time_ns
        track.due_s = min(track.due_s, now_s + UPDATE_INTERVAL_S)
        if len(self._tracks) - len(self._lasting) > MAX_TRACKS:
            self._delete_longest_silent()
        return line.flaw

    def age(self, now_s: float) -> None:
        """Drop the bearings and tracks that are older than `max_age_s`. Call it about once a second."""
        for number, track in list(self._tracks.items()):
            if now_s - track.arrival_s > self.max_age_s and number not in self._lasting:
                self._delete(track)
                continue
            has_lost_a_site = track.emitter.forget_before(self._cutoff_ns(track, now_s))
            if has_lost_a_site:
                track.due_s = min(track.due_s, now_s)
        self.emitters.thin_to(MAX_TOTAL_BEARINGS)

    def next_fix(self, now_s: float) -> Fix | None:
        """A withdrawal, or else the fix of the track that has been due longest. None if nothing is due."""
        if self._expired:
            return self._expired.pop()
        track = min(self._tracks.values(), key=lambda track: track.due_s, default=None)
        if track is None or track.due_s > now_s:
            return None
        # Clients drop a position after `max_age_s`, so one that never ages is sent again before then.
        track.due_s = now_s + self.max_age_s / 2 if track.emitter.number in self._lasting else math.inf
        track.was_reported = True
        return locate(track.emitter)

    def _cutoff_ns(self, track: _Track, now_s: float) -> int:
        """The time of the oldest bearing to keep, by the stations' clocks, which need not agree with this host's."""
        if track.station_time_ns is None:
            return 0
        return track.station_time_ns + round((now_s - track.arrival_s - self.max_age_s) * 1e9)

    def _delete_longest_silent(self) -> None:
        log.warning("more than %d transmitters are heard; forgetting the one that is silent longest", MAX_TRACKS)
        self._delete(next(track for number, track in self._tracks.items() if number not in self._lasting))

    def _delete(self, track: _Track) -> None:
        emitter = track.emitter
        del self._tracks[emitter.number]
        self.emitters.remove(emitter)
        if track.was_reported:
            emitter.forget_before(END_OF_TIME_NS)
            fix = locate(emitter)
            self._expired.append(fix._replace(position=replace(fix.position, flags=["expired"])))
