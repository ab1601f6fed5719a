"""An unbroken stretch of the stream: when each sample was taken, and what was wrong with it."""

from collections import deque

from pdpdoa.drivers.timeline import duration_ns

NO_FLAGS = frozenset[str]()
#: Past this many runs of flagged samples, the oldest two become one.
MOST_RUNS = 4096


class Stretch:
    """All bands share it. Samples are the stream's, counted from the last gap."""

    def __init__(self, time_ns: int, sample_rate_hz: float) -> None:
        self._time_ns, self._sample_rate_hz = time_ns, sample_rate_hz
        self._samples = 0
        self._runs: deque[tuple[int, int, frozenset[str]]] = deque()
        #: When the newest sample left the driver.
        self.handed_at_s = 0.0

    def extend(self, samples: int, flags: frozenset[str], handed_at_s: float) -> None:
        start, self._samples, self.handed_at_s, runs = self._samples, self._samples + samples, handed_at_s, self._runs
        if flags and runs and runs[-1][1:] == (start, flags):
            start = runs.pop()[0]
        if flags:
            runs.append((start, self._samples, flags))
        if len(runs) > MOST_RUNS:
            (first, _, older), (_, last, newer) = runs.popleft(), runs.popleft()
            runs.appendleft((first, last, older | newer))

    def flags_between(self, start: int, stop: int) -> frozenset[str]:
        found = NO_FLAGS
        for first, last, flags in reversed(self._runs):
            if last <= start:
                break
            if first < stop:
                found |= flags
        return found

    def time_ns(self, sample: int) -> int:
        return self._time_ns + duration_ns(sample, self._sample_rate_hz)
