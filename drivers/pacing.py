"""Paces a source that could run faster, such as the simulator or a recording, to real time."""

import time
from abc import abstractmethod

from .source import Block, Idle, Source
from .timeline import HostTimeline

#: The longest single wait, so that a source stays quick to stop.
MAX_SLEEP_S = 0.1


class PacedSource(Source):
    """Hands a block over when the time of its last sample has come."""

    def __init__(self) -> None:
        self._timeline = HostTimeline()
        self._ready: Block | None = None

    @abstractmethod
    def _next_block(self) -> Block | None:
        """The next block, stamped by `_timeline`, or None if there is none yet."""

    def read(self) -> Block | Idle:
        self._ready = self._ready or self._next_block()
        if self._ready is None:
            return Idle()
        remaining_s = -self._timeline.late_s()
        if remaining_s > 0:
            time.sleep(min(remaining_s, MAX_SLEEP_S))
        if remaining_s > MAX_SLEEP_S:
            return Idle()
        block, self._ready = self._ready, None
        return block

    def close(self) -> None:
        self._ready = None
