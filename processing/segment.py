"""When each sample was taken and what was wrong with it, within a contiguous segment of the stream."""

from collections import deque
from typing import NamedTuple

from pdpdoa.drivers.timeline import duration_ns

NO_FLAGS = frozenset[str]()
#: Bounds the memory of a segment that clips on and off for days. Past it, the oldest two runs become one.
MAX_FLAGGED_RUNS = 4096


class _FlaggedRun(NamedTuple):
    start: int
    stop: int
    flags: frozenset[str]


class Segment:
    """The stream from one gap to the next, which all bands share. Its samples count from 0."""

    def __init__(self, time_ns: int, sample_rate_hz: float) -> None:
        self._time_ns, self._sample_rate_hz = time_ns, sample_rate_hz
        self._samples = 0
        self._runs: deque[_FlaggedRun] = deque()
        self.has_flags = False
        #: When the newest sample left the driver.
        self.handed_at_s = 0.0

    def extend(self, samples: int, flags: frozenset[str], handed_at_s: float) -> None:
        start = self._samples
        self._samples += samples
        self.handed_at_s = handed_at_s
        if not flags:
            return
        self.has_flags = True
        runs = self._runs
        if runs and runs[-1].stop == start and runs[-1].flags == flags:
            start = runs.pop().start
        runs.append(_FlaggedRun(start, self._samples, flags))
        if len(runs) > MAX_FLAGGED_RUNS:
            older, newer = runs.popleft(), runs.popleft()
            runs.appendleft(_FlaggedRun(older.start, newer.stop, older.flags | newer.flags))

    def flags_between(self, start: int, stop: int) -> frozenset[str]:
        flags = NO_FLAGS
        for run in reversed(self._runs):
            if run.stop <= start:
                break
            if run.start < stop:
                flags |= run.flags
        return flags

    def time_ns(self, sample: int) -> int:
        return self._time_ns + duration_ns(sample, self._sample_rate_hz)


class Timebase:
    """Counts a detector's samples, and relates them to the stream's through the filter that made them."""

    segment: Segment

    def __init__(self, *, decimation: int = 1, delay: int = 0, reach_before: int = 0, reach_after: int = 0) -> None:
        """All are in the stream's samples.

        The detector's sample n stands for the stream's n · `decimation` + `delay`. The filter makes it from those
        that lie between n and n + 1 times the decimation, and from the reach on either side of them.
        """
        self._decimation, self._delay = decimation, delay
        self._reach_before, self._reach_after = reach_before, reach_after
        self.reset()

    def reset(self) -> None:
        #: How many the detector has been given.
        self.samples = 0
        self._segment_start = 0
        self._uncalibrated_until = 0

    def resume(self, segment: Segment) -> None:
        """The count goes on, in a new segment."""
        self.segment = segment
        self._segment_start = self.samples

    def advance(self, samples: int, is_uncalibrated: bool) -> None:
        self.samples += samples
        if is_uncalibrated:
            self._uncalibrated_until = self.samples

    def time_ns(self, sample: int) -> int:
        return self.segment.time_ns(self._in_segment(sample) + self._delay)

    def flags_between(self, start: int, stop: int) -> frozenset[str]:
        """Those of all the stream's samples that went into these."""
        flags = NO_FLAGS
        if self.segment.has_flags:
            first = self._in_segment(start) - self._reach_before
            flags = self.segment.flags_between(first, self._in_segment(stop) + self._reach_after)
        return flags | {"uncalibrated"} if start < self._uncalibrated_until else flags

    def _in_segment(self, sample: int) -> int:
        return (sample - self._segment_start) * self._decimation
