"""The squelch gate of a band's snapshots. It holds them back until their window or burst has been judged."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from pdpdoa.common.array_types import Samples
from pdpdoa.dsp.images import ImageCorrelator


@dataclass(eq=False, slots=True)
class BandBlock:
    """One step's worth of a band, after the calibration."""

    iq: Samples
    #: As in `BandSamples`.
    image_iq: Samples | None
    #: Its first sample and the one after its last, in the detector's count.
    start: int
    stop: int
    flags: frozenset[str]
    handed_at_s: float

    def correlate_with_image_band(self, images: ImageCorrelator, start: int, stop: int) -> None:
        """Add as much of the block as lies between these samples."""
        if self.image_iq is not None and start < self.stop and stop > self.start:
            part = slice(max(start - self.start, 0), stop - self.start)
            images.add(self.iq[:, part], self.image_iq[:, part])


class SquelchGate:
    """Open, it passes blocks at once. Closed, it keeps the latest, in case they turn out to hold a signal."""

    def __init__(self, deliver: Callable[[BandBlock], None], max_held_samples: int) -> None:
        self._deliver = deliver
        self._max_held_samples = max_held_samples
        self._held: deque[BandBlock] = deque()
        self.is_open = False
        self._is_image = self._has_dead_channel = False

    def note_bearing(self, is_image: bool, has_dead_channel: bool) -> None:
        """Single snapshots cannot show these two faults, so they are flagged as the band's latest bearing was."""
        self._is_image, self._has_dead_channel = is_image, has_dead_channel

    def push(self, block: BandBlock) -> None:
        if self.is_open:
            self._release(block)
        else:
            self.forget_before(block.start - self._max_held_samples)
            self._held.append(block)

    def open(self) -> None:
        self.release_before(math.inf)
        self.is_open = True

    def close(self) -> None:
        self.is_open = False
        self._is_image = False  # The next signal may be a real one.

    def forget_before(self, sample: float) -> None:
        while self._held and self._held[0].stop <= sample:
            self._held.popleft()

    def release_before(self, sample: float) -> None:
        while self._held and self._held[0].start < sample:
            self._release(self._held.popleft())

    def _release(self, block: BandBlock) -> None:
        if self._is_image:
            block.flags |= {"image"}
        if self._has_dead_channel:
            block.flags |= {"dead_channel"}
        self._deliver(block)
