"""A recording as a live source: in real time, stamped with the present, and over and over."""

from collections.abc import Generator

from ..pacing import PacedSource
from ..source import Block, EndOfStream
from .recording import Recording

#: A pass over a very short recording is padded to this, so that it does not flood the subscribers.
SHORTEST_PASS_NS = 50_000_000
#: Longer pauses in a recording are cut to this.
LONGEST_PAUSE_NS = 2_000_000_000


class ReplaySource(PacedSource):
    def __init__(self, recording: Recording, block_samples: int, loop: bool, raw_phases: bool = False) -> None:
        super().__init__()
        self.recording = recording
        self._block_samples = block_samples
        self._loop, self._raw_phases = loop, raw_phases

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
        # Without the clock's steps, so that one during a pass does not move the next.
        start_ns = timeline.now_ns() - timeline.stepped_ns
        while True:
            stored = None
            for index, stored in enumerate(self.recording.blocks(self._block_samples, raw_phases=self._raw_phases)):
                if index == 0:
                    timeline.resume_at(start_ns + timeline.stepped_ns, "recording_gap", stored.tuning)
                    start_ns = timeline.next_ns - timeline.stepped_ns
                yield self._restamped(stored)
            if stored is None or not self._loop:
                return
            start_ns += SHORTEST_PASS_NS

    def _restamped(self, stored: Block) -> Block:
        longest_pause = int(LONGEST_PAUSE_NS * stored.tuning.sample_rate_hz / 1e9)
        for cause, samples in stored.lost.items():
            self._timeline.skip(min(samples, longest_pause), cause)
        if stored.reopened:
            self._timeline.mark_reopened()
        block = self._timeline.stamp(stored.iq, stored.tuning)
        block.clipped, block.file_s = stored.clipped, stored.file_s
        return block
