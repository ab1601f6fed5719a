"""The acquisition thread: reads the source into the queue, and reopens it after any fault with exponential backoff."""

import contextlib
import logging
import threading
import time
from dataclasses import dataclass

from pdpdoa.common.errors import InputError
from pdpdoa.drivers.source import LOSS_CAUSES, Block, EndOfStream, Idle, Source, SourceError

from .block_queue import BlockQueue

log = logging.getLogger(__name__)

#: The wait before a failed source is reopened. It doubles with each further failure.
FIRST_RETRY_S = 0.1
#: The doubling stops here, so that a receiver that comes back is soon found.
MAX_RETRY_S = 5.0
#: A source that has run this long has recovered, and its next fault is retried quickly again.
RECOVERED_S = 5.0
#: Reads return within a few tenths of a second, so one that takes this long is stuck in the driver.
BLOCKED_READ_S = 2.0
#: When it is stopped, a driver gets this long to come back from a call.
STOP_S = 1.5


@dataclass(frozen=True)
class SourceState:
    #: starting, up, waiting (connected, with nothing usable), down, or ended.
    state: str
    reason: str


UP = SourceState("up", "samples are flowing")


class Acquisition:
    def __init__(self, source: Source, queue: BlockQueue) -> None:
        self._source = source
        self._queue = queue
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="acquisition", daemon=True)
        self._state = SourceState("starting", "opening the source")
        self._call_began_s: float | None = None
        #: True once the source is open, until it fails or is stopped.
        self.reading = False
        self._ever_up = False
        #: The sample instants lost so far, by cause.
        self.dropped = dict.fromkeys(LOSS_CAUSES, 0)
        #: How often the source has been opened again after a fault.
        self.reopens = 0
        #: How often the receiver has started again, which may have changed its phases.
        self.restarts = 0
        self.clock_steps = 0
        #: While False, the source is still read, so that it stays fresh, but its blocks are thrown away.
        self.keeps_blocks = True
        self._is_closing = False
        #: Set if the very first attempt failed in a way that only the user can mend.
        self.fatal: InputError | None = None

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> bool:
        """False if the thread is still inside the driver."""
        self._stop.set()
        self._thread.join(STOP_S)
        if self._is_closing and self._source.closing_s:
            log.warning("waiting for the receiver's last frame, since hanging up before it would crash its server")
            self._thread.join(self._source.closing_s)
        return not self._thread.is_alive()

    @property
    def in_driver_s(self) -> float:
        """How long the present call into the driver has lasted."""
        began_s = self._call_began_s
        return 0.0 if began_s is None else time.monotonic() - began_s

    @property
    def state(self) -> SourceState:
        if self.reading and self.in_driver_s > BLOCKED_READ_S:
            return SourceState("down", "stalled: a read is blocked inside the driver")
        return self._state

    def _set_state(self, state: SourceState) -> None:
        if state is not self._state and state != self._state:
            self._state = state
            level = logging.INFO if state.state in ("up", "waiting", "ended") else logging.WARNING
            log.log(level, "source %s: %s", state.state, state.reason)
            self._queue.wake()

    def _run(self) -> None:
        retry_s = FIRST_RETRY_S
        while not self._stop.is_set():
            self._call_began_s = opened_s = time.monotonic()
            try:
                self._source.open()
                self._read_until_stopped()
            except EndOfStream as error:
                self._set_state(SourceState("ended", str(error)))
                return
            except (SourceError, InputError) as error:
                if isinstance(error, InputError) and not self._ever_up and not self.reopens:
                    self.fatal = error
                    return
                had_recovered = self._state is UP and time.monotonic() - opened_s > RECOVERED_S
                if had_recovered:
                    retry_s = FIRST_RETRY_S
                self._set_state(SourceState("down", str(error)))
            except Exception as error:  # A bug in one driver call must not end a daemon on a mast.
                log.exception("the driver failed unexpectedly")
                self._set_state(SourceState("down", f"the driver failed: {error!r}"))
            finally:
                self._close_source()
            if not self._stop.wait(retry_s):
                retry_s = min(2 * retry_s, MAX_RETRY_S)
                self.reopens += 1

    def _close_source(self) -> None:
        self.reading = False
        self._is_closing = True
        with contextlib.suppress(Exception):
            self._source.close()
        self._call_began_s = None
        self._is_closing = False

    def _read_until_stopped(self) -> None:
        while not self._stop.is_set():
            self._call_began_s = time.monotonic()
            self.reading = True
            result = self._source.read()
            if not isinstance(result, Idle):
                self._accept(result)
            elif result.reason:
                self._set_state(SourceState("waiting", result.reason))

    def _accept(self, block: Block) -> None:
        block.handed_at_s = time.monotonic()
        self._ever_up = True
        self._set_state(UP)
        if block.reopened:
            self.restarts += 1
        if block.clock_step_ns:
            self.clock_steps += 1
            log.warning("the clock was set by %+.3f s; time_ns follows it, after a gap", block.clock_step_ns / 1e9)
        if self.keeps_blocks:
            self._enqueue(block)

    def _enqueue(self, block: Block) -> None:
        losses = dict(block.lost)
        if dropped := self._queue.put(block):
            losses["queue_full"] = dropped
        for cause, samples in losses.items():
            self.dropped[cause] += samples
            if cause not in ("recording_gap", "not_ready"):
                log.warning("lost %d samples: %s", samples, cause)
