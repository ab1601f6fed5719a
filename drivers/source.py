"""The one protocol behind which simulators, recordings and radios look alike."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Protocol

from ..estimation.geometry import Samples

#: Why samples were lost. The metrics have a series for each from the start.
LOSS_CAUSES = (
    "queue_full",  # the estimator fell behind
    "overflow",  # the source said that it lost samples
    "time_jump",  # the source's time stamps, or the clock, showed a loss that it did not report
    "corruption",  # the source's data was unreadable
    "not_ready",  # the receiver was calibrating, retuning or out of step
    "outage",  # the source was down
    "recording_gap",  # they are missing from the recording
)


class SourceError(Exception):
    """The source failed, and reopening it may help."""


class EndOfStream(Exception):
    """A recording is over."""


@dataclass(frozen=True)
class Tuning:
    """The receiver's real settings."""

    frequency_hz: float
    sample_rate_hz: float
    gain_db: tuple[float, ...] | None = None
    #: True if the receiver aligns its own channels, False if it is known not to, None if unknown.
    aligned: bool | None = None
    #: The largest |I| or |Q| that it can deliver, if known.
    full_scale: float | None = None


@dataclass(eq=False)
class Block:
    """Samples that all channels took at the same instants."""

    #: [channels, samples], C-ordered.
    iq: Samples
    time_ns: int
    tuning: Tuning
    #: True unless it follows straight on from the block before, or is the first.
    gap: bool = False
    #: Sample instants lost just before it, by cause.
    lost: dict[str, int] = field(default_factory=dict)
    #: True if the receiver was started again before it, which may have changed its phases.
    reopened: bool = False
    clipped: bool = False
    #: How many samples the source hands over in one go, if more than a block.
    batch_samples: int = 0
    #: When it left the driver, by `time.monotonic`.
    handed_at_s: float = 0.0

    @property
    def samples(self) -> int:
        return int(self.iq.shape[1])


@dataclass(frozen=True)
class Idle:
    """No samples yet. A reason means that none are coming for now, though nothing has failed."""

    reason: str | None = None


class Source(Protocol):
    """All methods are called from one thread.

    `open` and `read` raise `SourceError` for a fault that may pass, and `InputError` for one that
    the user must mend. After either, `close` and `open` start afresh, and time goes on.
    """

    def open(self) -> None: ...

    def read(self) -> Block | Idle:
        """Wait for the next block, but for no longer than a few tenths of a second."""

    def close(self) -> None: ...


class Timeline:
    """Stamps blocks by the sample count, accounts for what is missing, and never runs backward."""

    def __init__(self) -> None:
        self._anchor_ns = 0
        self._count = 0
        self._tuning: Tuning | None = None
        self._lost: dict[str, int] = {}
        self._gap = False
        self._reopened = False
        self._stamped = False

    @property
    def started(self) -> bool:
        return self._tuning is not None

    @property
    def next_ns(self) -> int:
        """The time of the next sample."""
        if self._tuning is None:
            return self._anchor_ns
        return self._anchor_ns + duration_ns(self._count, self._tuning.sample_rate_hz)

    def skip(self, samples: int, cause: str) -> None:
        """Step over samples that will never come. Even none at all make a gap, once a block has gone."""
        self._count += samples
        if self._stamped:
            self._lost[cause] = self._lost.get(cause, 0) + samples
            self._gap = True

    def resume_at(self, time_ns: int, cause: str, tuning: Tuning) -> None:
        """Start at this time, or go on from it and count the time between as lost."""
        if self._tuning is None:
            self._anchor_ns, self._tuning = time_ns, tuning
        else:
            self.skip(max(round((time_ns - self.next_ns) * self._tuning.sample_rate_hz / 1e9), 0), cause)

    def start_afresh(self) -> None:
        """Let `resume_at` set the time anew, with a gap but no loss. It must be a later time."""
        self._tuning, self._count, self._gap = None, 0, self._stamped

    def mark_reopened(self) -> None:
        self._reopened = self._stamped

    def stamp(self, iq: Samples, tuning: Tuning) -> Block:
        """The block that these samples make."""
        if tuning is not self._tuning and tuning != self._tuning:
            self._anchor_ns, self._count, self._tuning = self.next_ns, 0, tuning
            self._gap = self._stamped
        block = Block(iq, self.next_ns, tuning, self._gap, self._lost, self._reopened)
        self._count += iq.shape[1]
        self._lost, self._gap, self._reopened, self._stamped = {}, False, False, True
        return block

    def split(self, iq: Samples, tuning: Tuning, block_samples: int, clipped: bool = False) -> Iterator[Block]:
        """A batch of samples as blocks, each a copy."""
        for start in range(0, iq.shape[1], block_samples):
            block = self.stamp(iq[:, start : start + block_samples].copy(), tuning)
            block.batch_samples, block.clipped = iq.shape[1], clipped
            yield block


def duration_ns(samples: float, sample_rate_hz: float) -> int:
    """Exact for any count, where floats would lose nanoseconds after some weeks."""
    (a, b), (c, d) = samples.as_integer_ratio(), sample_rate_hz.as_integer_ratio()
    return (2 * 10**9 * a * d + b * c) // (2 * b * c)


def too_few_channels(available: int, needed: int) -> str:
    return (
        f"the receiver has {available} channel{'s' * (available != 1)}, and the array needs {needed}; "
        "shorten array.positions_m and array.channels, or use a receiver with more coherent channels"
    )
