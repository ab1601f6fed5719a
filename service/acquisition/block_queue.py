"""The bounded queue between acquisition and estimation."""

import threading
from collections import deque

from pdpdoa.common.array_types import SAMPLE_BYTES
from pdpdoa.drivers.source import Block

#: Rides out a stall of a quarter second twice over; more would only make bearings older.
CAPACITY_S = 0.5
#: Setting up many bands takes longer, so what arrives meanwhile may wait this long.
SET_UP_CAPACITY_S = 5.0
#: The same bound in memory, for very fast sources.
CAPACITY_BYTES = 1 << 30


class BlockQueue:
    """When full it drops its older half, so that what remains is fresh and has one gap, not many."""

    def __init__(self, capacity_s: float = CAPACITY_S) -> None:
        self._capacity_s = capacity_s
        self._blocks: deque[Block] = deque()
        self._changed = threading.Condition(threading.Lock())
        self._woken = False
        self._is_setting_up = False
        #: The reader is woken once this many samples are queued.
        self._wanted_samples = 0
        #: How many samples of each channel are queued.
        self.samples = 0

    def put(self, block: Block) -> int:
        """Never waits. Returns the sample instants dropped to make room."""
        capacity_s = max(self._capacity_s, SET_UP_CAPACITY_S) if self._is_setting_up else self._capacity_s
        instant_bytes = SAMPLE_BYTES * len(block.iq)
        capacity = min(capacity_s * block.tuning.sample_rate_hz, CAPACITY_BYTES / instant_bytes)
        # A source's whole batch arrives at once, and must fit as well.
        capacity += max(block.batch_samples, 2 * block.samples)
        with self._changed:
            self._blocks.append(block)
            self.samples += block.samples
            before = self.samples
            if before > capacity:
                self._is_setting_up = False
                self._drop_oldest(keep_samples=capacity / 2)
            if self.samples >= self._wanted_samples or block.gap:
                self._changed.notify()
            return before - self.samples

    def _drop_oldest(self, keep_samples: float) -> None:
        """The oldest block that remains inherits the reopenings and clock steps of those that are dropped."""
        while self.samples > keep_samples and len(self._blocks) > 1:
            dropped = self._blocks.popleft()
            self.samples -= dropped.samples
            oldest = self._blocks[0]
            oldest.gap = True
            oldest.reopened |= dropped.reopened
            oldest.clock_step_ns += dropped.clock_step_ns

    def get(self, timeout_s: float, wanted_samples: int = 0) -> Block | None:
        """If it must wait, it does so for `wanted_samples`: waking for each block costs more than its work."""
        with self._changed:
            if not self._blocks and not self._woken:
                self._wanted_samples = wanted_samples
                self._is_setting_up = False
                self._changed.wait(timeout_s)
            self._woken = False
            if not self._blocks:
                return None
            self.samples -= self._blocks[0].samples
            return self._blocks.popleft()

    def expect_set_up(self) -> None:
        """Raise the capacity to `SET_UP_CAPACITY_S`, until the reader has caught up or the queue overflows."""
        self._is_setting_up = True

    def wake(self) -> None:
        """End the wait of `get` early."""
        with self._changed:
            self._woken = True
            self._changed.notify()
