"""Puts Heimdall's frames on a timeline, by their sequence numbers where those suffice and otherwise by timestamps.

The sequence number counts lost frames exactly. The timestamp jitters, but it also measures a pause of unknown length.
"""

from ..source import Tuning
from ..timeline import Timeline
from .heimdall_frames import Header

#: A timestamp is the receiver's wall clock at the end of a frame, and jitters by up to about this much.
STAMP_JITTER_NS = 1_000_000_000
#: Timestamps overrule the count of missed frames only if they show a gap shorter by half a frame plus this.
SHORT_GAP_MARGIN_NS = STAMP_JITTER_NS / 10
#: The header's sequence number has 32 bits, and wraps around.
INDEX_MODULUS = 2**32
#: A jump of the sequence number by this much is taken for a restart, not for a count of missed frames.
MAX_MISSED_FRAMES = 2**20


class FrameClock:
    def __init__(self) -> None:
        self.timeline = Timeline()
        self._last_index: int | None = None
        self._pause_cause: str | None = None
        #: The last frame's start by its timestamp, minus its start on the timeline.
        self._drift_ns = 0
        #: Whether the timestamps of the latest two consecutive frames agreed with the sample count.
        self._stamps_are_reliable = False
        #: The most that a timestamp has been ahead of its frame's arrival, which only a clock step changes.
        self._max_lead_ns: int | None = None

    def interrupt(self, cause: str) -> None:
        """The next usable frame comes after a pause of unknown length."""
        self._pause_cause = self._pause_cause or cause

    def advance(self, header: Header, tuning: Tuning, end_ns: int | None, arrived_ns: int | None = None) -> None:
        """Move to the start of a usable frame that ended at `end_ns`, if that is known.

        `arrived_ns` is when a live frame came, by the monotonic clock.
        """
        timeline = self.timeline
        frame_ns = round(header.samples * 1e9 / tuning.sample_rate_hz)
        start_ns = timeline.next_ns if end_ns is None else end_ns - frame_ns
        missed = 0 if self._last_index is None else (header.index - self._last_index - 1) % INDEX_MODULUS
        if end_ns is not None and arrived_ns is not None:
            self._follow_clock_step(end_ns - arrived_ns, start_ns, is_contiguous=not (missed or self._pause_cause))

        if self._pause_cause or not timeline.started or missed >= MAX_MISSED_FRAMES:
            timeline.resume_at(start_ns, self._pause_cause or "outage", tuning)
        else:
            gap_ns = self._gap_by_stamps_ns(start_ns)
            if not missed:
                self._stamps_are_reliable = end_ns is not None and abs(gap_ns) < frame_ns / 2
            elif self._stamps_are_reliable and gap_ns < (missed - 0.5) * frame_ns - SHORT_GAP_MARGIN_NS:
                # Some of the missed frames were short ones of a calibration, which only the timestamps show.
                timeline.resume_at(start_ns - self._drift_ns, "overflow", tuning)
            else:
                timeline.skip(missed * header.samples, "overflow")
            if self._gap_by_stamps_ns(start_ns) > STAMP_JITTER_NS:
                timeline.resume_at(start_ns, "time_jump", tuning)

        self._drift_ns = start_ns - timeline.next_ns
        self._last_index = header.index
        self._pause_cause = None

    def _gap_by_stamps_ns(self, start_ns: int) -> int:
        """The time before a frame that the timeline has not yet accounted for."""
        return start_ns - self.timeline.next_ns - self._drift_ns

    def _follow_clock_step(self, lead_ns: int, start_ns: int, is_contiguous: bool) -> None:
        """Step the timeline if the receiver's clock was set. `lead_ns` is a frame's timestamp minus its arrival.

        After a loss the timestamps jump, but frames arrive that much later too. Only a clock step also moves the lead.
        """
        usual_lead_ns = lead_ns if self._max_lead_ns is None else self._max_lead_ns
        self._max_lead_ns = max(usual_lead_ns, lead_ns)
        lead_jump_ns = lead_ns - usual_lead_ns
        stamp_jump_ns = self._gap_by_stamps_ns(start_ns)
        stepped_forward = min(lead_jump_ns, stamp_jump_ns) > STAMP_JITTER_NS
        stepped_back = max(lead_jump_ns, stamp_jump_ns) < -STAMP_JITTER_NS
        if stepped_forward or stepped_back:
            self.timeline.step(stamp_jump_ns if is_contiguous else min(lead_jump_ns, stamp_jump_ns))
            self._max_lead_ns = lead_ns
