"""The `Source` protocol that simulators, recordings and radios implement, and the blocks that it delivers."""

from dataclasses import dataclass, field
from typing import Protocol

from pdpdoa.common.array_types import Samples

#: Why samples were lost. The metrics have a series for each from the start.
LOSS_CAUSES = (
    "queue_full",  # the estimator fell behind
    "overflow",  # the source said that it lost samples
    "time_jump",  # the source's time stamps, or the clock, showed a loss that it did not report
    "corruption",  # the source's data was unreadable
    "repeated",  # the source sent old samples again in their place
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
    """The settings that the receiver reports, which may differ from those asked for."""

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
    #: The UNIX time of the first sample.
    time_ns: int
    tuning: Tuning
    #: True if it is not contiguous with the block before. False for the first block.
    gap: bool = False
    #: Sample instants lost just before it, by cause.
    lost: dict[str, int] = field(default_factory=dict)
    #: True if the receiver was started again before it, which may have changed its phases.
    reopened: bool = False
    #: How far the clock was set forward just before it. No samples were lost by that.
    clock_step_ns: int = 0
    clipped: bool = False
    #: How many samples the source hands over in one go, if more than a block.
    batch_samples: int = 0
    #: From a recording: the seconds of samples that the file holds before it.
    file_s: float = 0.0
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

    #: How long `close` may take without being stuck.
    closing_s: float = 0.0

    def open(self) -> None: ...

    def read(self) -> Block | Idle:
        """Wait for the next block, but for no longer than a few tenths of a second."""

    def close(self) -> None: ...


def too_few_channels(available: int, needed: int) -> str:
    noun = "channel" if available == 1 else "channels"
    return (
        f"the receiver has {available} {noun}, and the array needs {needed}; "
        "give it fewer elements, count array.channels from 0, or use a receiver with more coherent channels"
    )
