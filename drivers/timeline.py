"""Timestamps blocks by counting samples, and accounts for the samples that are missing between them.

A sample's time is anchor + count / sample rate, so it has none of the jitter of the time at which it arrived.
"""

import time
from collections.abc import Iterator

from pdpdoa.common.array_types import Samples

from .source import Block, Tuning

#: Time services such as NTP slew the clock for errors under this, and step it for larger ones.
MIN_CLOCK_STEP_NS = 50_000_000


class Timeline:
    """Stamps blocks by the sample count, and accounts for what is missing. Only `step` takes it backward."""

    def __init__(self) -> None:
        self._anchor_ns = 0
        self._samples_since_anchor = 0
        self._tuning: Tuning | None = None
        self._has_stamped = False
        # These four say what has happened since the last block. The next block reports them.
        self._lost: dict[str, int] = {}
        self._gap = False
        self._reopened = False
        self._step_ns = 0
        #: The sum of all clock steps.
        self.stepped_ns = 0

    @property
    def started(self) -> bool:
        return self._tuning is not None

    @property
    def next_ns(self) -> int:
        """The time of the next sample."""
        if self._tuning is None:
            return self._anchor_ns
        return self._anchor_ns + duration_ns(self._samples_since_anchor, self._tuning.sample_rate_hz)

    def skip(self, samples: int, cause: str) -> None:
        """Count samples that will never come. After the first block this marks a gap, even for zero samples."""
        self._samples_since_anchor += samples
        if self._has_stamped:
            self._lost[cause] = self._lost.get(cause, 0) + samples
            self._gap = True

    def resume_at(self, time_ns: int, cause: str, tuning: Tuning) -> None:
        """Start at this time, or go on from it and count the time between as lost."""
        if self._tuning is None:
            self._anchor_ns = time_ns
            self._tuning = tuning
        else:
            missing = round((time_ns - self.next_ns) * self._tuning.sample_rate_hz / 1e9)
            self.skip(max(missing, 0), cause)

    def step(self, step_ns: int) -> None:
        """Follow a clock that was set, with a gap but no loss."""
        self._anchor_ns += step_ns
        self.stepped_ns += step_ns
        if self._has_stamped:
            self._step_ns += step_ns
            self._gap = True

    def mark_reopened(self) -> None:
        self._reopened = self._has_stamped

    def stamp(self, iq: Samples, tuning: Tuning) -> Block:
        """Make the next block of these samples. A change of tuning marks a gap and restarts the count."""
        if tuning is not self._tuning and tuning != self._tuning:
            self._anchor_ns = self.next_ns
            self._samples_since_anchor = 0
            self._tuning = tuning
            self._gap = self._has_stamped
        block = Block(iq, self.next_ns, tuning, self._gap, self._lost, self._reopened, self._step_ns)
        self._samples_since_anchor += iq.shape[1]
        self._has_stamped = True
        self._lost = {}
        self._gap = False
        self._reopened = False
        self._step_ns = 0
        return block

    def split(self, iq: Samples, tuning: Tuning, block_samples: int, clipped: bool = False) -> Iterator[Block]:
        """A batch of samples as blocks, each a copy."""
        for start in range(0, iq.shape[1], block_samples):
            block = self.stamp(iq[:, start : start + block_samples].copy(), tuning)
            block.batch_samples = iq.shape[1]
            block.clipped = clipped
            yield block


class HostTimeline(Timeline):
    """A timeline on this host's clock, which steps whenever that clock is set."""

    def __init__(self) -> None:
        super().__init__()
        #: The wall clock minus the monotonic clock, which changes only when the wall clock is stepped.
        self._wall_offset_ns = time.time_ns() - time.monotonic_ns()

    def now_ns(self) -> int:
        """The UNIX time. It applies any clock step to the timeline, so call it before reading `next_ns`."""
        # Two monotonic readings bracket the wall clock's, so that a pause of this thread does not look like a step.
        before_ns = time.monotonic_ns()
        wall_ns = time.time_ns()
        after_ns = time.monotonic_ns()
        if not before_ns - MIN_CLOCK_STEP_NS < wall_ns - self._wall_offset_ns < after_ns + MIN_CLOCK_STEP_NS:
            self.step(wall_ns - after_ns - self._wall_offset_ns)
            self._wall_offset_ns = wall_ns - after_ns
        return after_ns + self._wall_offset_ns

    def late_s(self) -> float:
        """How long ago the next sample was due."""
        return (self.now_ns() - self.next_ns) / 1e9


def duration_ns(samples: float, sample_rate_hz: float) -> int:
    """samples / rate, rounded to a nanosecond in rational arithmetic. Floats would be inexact after some weeks."""
    samples_numerator, samples_denominator = samples.as_integer_ratio()
    rate_numerator, rate_denominator = sample_rate_hz.as_integer_ratio()
    numerator = 10**9 * samples_numerator * rate_denominator
    denominator = samples_denominator * rate_numerator
    return (2 * numerator + denominator) // (2 * denominator)
