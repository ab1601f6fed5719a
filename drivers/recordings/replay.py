"""Replays a recording as a live source: paced in real time, stamped with the present time, and looped if asked."""

from collections.abc import Generator

from ..pacing import PacedSource
from ..source import Block, EndOfStream
from .recording import Recording

#: A pass over a very short recording is padded to this, so that it does not flood the subscribers.
MIN_PASS_NS = 50_000_000
#: Longer pauses in a recording are cut to this.
MAX_PAUSE_NS = 2_000_000_000


class ReplaySource(PacedSource):
    def __init__(self, recording: Recording, block_samples: int, loop: bool, raw_phases: bool = False) -> None:
        super().__init__()
        self.recording = recording
        self._block_samples = block_samples
        self._loop = loop
        self._raw_phases = raw_phases

    def open(self) -> None:
        self._blocks = self._passes()

    def close(self) -> None:
        super().close()
        self._blocks.close()

    def _next_block(self) -> Block:
        if block := next(self._blocks, None):
            return block
        raise EndOfStream("the recording has ended")

    def _passes(self) -> Generator[Block, None, None]:
        timeline = self._timeline
        # The start is kept without the wall clock's steps, so that a step during one pass does not move the next.
        start_ns = timeline.now_ns() - timeline.stepped_ns
        while True:
            recorded = None
            blocks = self.recording.blocks(self._block_samples, raw_phases=self._raw_phases)
            for index, recorded in enumerate(blocks):
                if index == 0:
                    timeline.resume_at(start_ns + timeline.stepped_ns, "recording_gap", recorded.tuning)
                    start_ns = timeline.next_ns - timeline.stepped_ns
                yield self._restamped(recorded)
            if recorded is None or not self._loop:
                return
            start_ns += MIN_PASS_NS

    def _restamped(self, recorded: Block) -> Block:
        max_pause_samples = int(MAX_PAUSE_NS * recorded.tuning.sample_rate_hz / 1e9)
        for cause, samples in recorded.lost.items():
            self._timeline.skip(min(samples, max_pause_samples), cause)
        if recorded.reopened:
            self._timeline.mark_reopened()
        block = self._timeline.stamp(recorded.iq, recorded.tuning)
        block.clipped = recorded.clipped
        block.file_s = recorded.file_s
        return block
