"""Holds a band's blocks back while its squelch is undecided."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from pdpdoa.common.array_types import Samples
from pdpdoa.dsp.images import ImageCorrelator


@dataclass(eq=False, slots=True)
class BandBlock:
    """One step's worth of a band."""

    iq: Samples
    mirror: Samples | None
    #: Its first sample, counted from the last gap.
    start: int
    flags: frozenset[str]
    handed_at_s: float

    @property
    def stop(self) -> int:
        return self.start + int(self.iq.shape[1])

    def add_mirror(self, images: ImageCorrelator, start: int, stop: int) -> None:
        """As far as it lies between these samples."""
        if self.mirror is not None and start < self.stop and stop > self.start:
            part = slice(max(start - self.start, 0), stop - self.start)
            images.add(self.iq[:, part], self.mirror[:, part])


class SquelchGate:
    """Open, it passes blocks at once. Closed, it keeps the latest, in case they turn out to hold a signal."""

    def __init__(self, deliver: Callable[[BandBlock], None], most_samples: int) -> None:
        self._deliver = deliver
        self._most_samples = most_samples
        self._held: deque[BandBlock] = deque()
        self.is_open = False

    def push(self, block: BandBlock) -> None:
        if self.is_open:
            self._deliver(block)
        else:
            self.forget_before(block.start - self._most_samples)
            self._held.append(block)

    def open(self) -> None:
        self.release_before(math.inf)
        self.is_open = True

    def forget_before(self, sample: float) -> None:
        while self._held and self._held[0].stop <= sample:
            self._held.popleft()

    def release_before(self, sample: float) -> None:
        while self._held and self._held[0].start < sample:
            self._deliver(self._held.popleft())
