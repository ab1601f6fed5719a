"""The bounded queue between acquisition and estimation."""

import threading
from collections import deque

from pdpdoa.drivers.source import Block

#: Rides out a stall of a quarter second twice over; more would only make bearings older.
CAPACITY_S = 0.5
#: Setting up many bands takes longer, so what arrives meanwhile may wait this long.
SET_UP_S = 5.0
#: The same bound in memory, for very fast sources.
CAPACITY_BYTES = 1 << 30


class BlockQueue:
    """When full it drops its older half, so that what remains is fresh and has one gap, not many."""

    def __init__(self, capacity_s: float = CAPACITY_S) -> None:
        self._capacity_s = capacity_s
        self._blocks: deque[Block] = deque()
        self._changed = threading.Condition(threading.Lock())
        self._woken = self._is_patient = False
        self.samples = self._wanted = 0

    def put(self, block: Block) -> int:
        """Never waits. Returns the sample instants dropped to make room."""
        capacity_s = max(self._capacity_s, SET_UP_S * self._is_patient)
        capacity = min(capacity_s * block.tuning.sample_rate_hz, CAPACITY_BYTES / (8 * len(block.iq)))
        capacity += max(block.batch_samples, 2 * block.samples)
        with self._changed:
            self._blocks.append(block)
            self.samples += block.samples
            before = self.samples
            if before > capacity:
                self._is_patient = False
                while self.samples > capacity / 2 and len(self._blocks) > 1:
                    dropped = self._blocks.popleft()
                    self.samples -= dropped.samples
                    self._blocks[0].gap = True
                    self._blocks[0].reopened |= dropped.reopened
                    self._blocks[0].clock_step_ns += dropped.clock_step_ns
            if self.samples >= self._wanted or block.gap:
                self._changed.notify()
            return before - self.samples

    def get(self, timeout_s: float, wanted_samples: int = 0) -> Block | None:
        """If it must wait, it does so for `wanted_samples`: waking for each block costs more than its work."""
        with self._changed:
            if not self._blocks and not self._woken:
                self._wanted, self._is_patient = wanted_samples, False
                self._changed.wait(timeout_s)
            self._woken = False
            if not self._blocks:
                return None
            self.samples -= self._blocks[0].samples
            return self._blocks.popleft()

    def expect_set_up(self) -> None:
        """Hold more, until the reader has caught up or even that is full."""
        self._is_patient = True

    def wake(self) -> None:
        """End the wait of `get` early."""
        with self._changed:
            self._woken = True
            self._changed.notify()
