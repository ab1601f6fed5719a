"""The simulator as a live source, which runs in real time and overflows as a radio does."""

from collections.abc import Sequence
from typing import Any

from ..pacing import PacedSource
from ..settings import SimSettings
from ..source import Block, Tuning
from .scene import Scene

#: Like a radio's buffer: a reader that falls further behind than this loses samples.
BUFFER_S = 0.5


class SimSource(PacedSource):
    def __init__(self, settings: SimSettings, positions_m: Sequence[Any]) -> None:
        super().__init__()
        self._scene = Scene(settings, positions_m)
        self._block_samples = settings.block_samples
        self._tuning = Tuning(settings.frequency_hz, settings.sample_rate_hz)

    def open(self) -> None:
        self._timeline.resume_at(self._timeline.now_ns(), "outage", self._tuning)

    def _next_block(self) -> Block | None:
        late_s = self._timeline.late_s()
        if late_s > BUFFER_S + self._block_samples / self._tuning.sample_rate_hz:
            # Whole blocks are skipped, up to the present.
            missed = int(late_s * self._tuning.sample_rate_hz) // self._block_samples * self._block_samples
            self._scene.skip(missed)
            self._timeline.skip(missed, "overflow")
        iq = self._scene.take(self._block_samples)
        return self._timeline.stamp(iq, self._tuning) if iq.size else None
