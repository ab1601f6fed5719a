"""A coherent receiver behind SoapySDR as a source, with one stream for all channels.

Reads fill a batch, which is then cut into blocks. Lost samples are counted from the device's timestamps where those
are reliable, and are otherwise estimated from the host's clock.
"""

import ctypes
import math
import time
from collections import deque
from typing import NamedTuple

import numpy as np

from pdpdoa.common.errors import InputError

from ..lag_monitor import LagMonitor
from ..repeats import REPEATING, RepeatDetector
from ..settings import SoapySettings
from ..source import Block, Idle, Source, SourceError
from ..timeline import HostTimeline, duration_ns
from . import api
from .reads import COLUMNS, COUNT, read_into
from .tuning import activate, configure

#: Samples are read in batches at least this long, so that waiting for the GIL between them costs little.
BATCH_S = 0.02
#: At very high sample rates a batch is cut to about this many samples, which bounds its memory.
MAX_BATCH_SAMPLES = 1 << 21
#: The most that one call of `read_into` asks for, so that it returns in time to be stopped.
MAX_CALL_S = 0.2
#: One call of `read_into` also ends after this many reads.
MAX_READS_PER_CALL = 4096
#: A timed start is set this far ahead. The delay doubles whenever the stream fails to start.
FIRST_START_DELAY_S = 0.15
#: The doubling stops here.
MAX_START_DELAY_S = 2.4
#: The stream has stalled after this long without new samples.
STALL_TIMEOUT_S = 1.5
#: Stream errors in a row that mean the device is gone.
MAX_ERRORS = 3
#: Timestamps are rounded, so they may differ from the sample count by this much without a loss.
STAMP_TOLERANCE_SAMPLES = 1
#: If timestamps show a gap that is longer than the host's clock does by this much, the device's clock was set.
MAX_EXCESS_GAP_S = 60
#: Some modules return at once instead of waiting. This sleep keeps the thread from spinning.
MIN_POLL_S = 0.001
#: A call that took this long and then timed out shows a pause in the stream, so a partial batch is flushed.
PAUSE_S = 0.09


class _Stamp(NamedTuple):
    """The device's latest timestamp."""

    time_ns: int
    #: How many samples have been read from that time on.
    samples: int


class SoapySource(Source):
    def __init__(self, settings: SoapySettings, channels: int) -> None:
        if ctypes.sizeof(ctypes.c_void_p) != 8:
            raise InputError("the SoapySDR source needs a 64-bit system")
        self._read_stream = ctypes.cast(api.library().SoapySDRDevice_readStream, ctypes.c_void_p).value
        self._settings = settings
        self._channels = channels
        self._timeline = HostTimeline()
        self._repeats = RepeatDetector()
        self._device: api.Device | None = None
        self._stream: int | None = None
        self._reads = np.zeros((MAX_READS_PER_CALL, COLUMNS), np.int64)
        self._start_delay_s = FIRST_START_DELAY_S

    def open(self) -> None:
        self._device = device = api.Device(self._settings.args)
        self._tuning = configure(device, self._settings, self._channels)
        self._stream = device.setup_stream(self._channels, self._settings.stream_args)
        activate(device, self._stream, self._start_delay_s)
        block_samples = self._settings.block_samples
        wanted_samples = min(BATCH_S * self._tuning.sample_rate_hz, MAX_BATCH_SAMPLES)
        self._batch_samples = block_samples * math.ceil(wanted_samples / block_samples)
        self._new_batch()
        self._ready: deque[Block] = deque()
        self._deadline_s = time.monotonic() + self._start_delay_s + STALL_TIMEOUT_S
        self._has_streamed = False
        self._errors = 0
        #: Why samples are missing before the next read, if the device has said so.
        self._loss_cause: str | None = "outage"
        self._last_stamp: _Stamp | None = None
        #: True once the timestamps have been seen to advance with the sample count.
        self._stamps_are_reliable = False
        self._lag_monitor = LagMonitor()
        self._timeline.mark_reopened()

    def close(self) -> None:
        device, self._device = self._device, None
        stream, self._stream = self._stream, None
        if device:
            if stream:
                device.attempt("deactivateStream", stream, 0, 0)
                device.attempt("closeStream", stream)
            device.attempt("unmake")

    def read(self) -> Block | Idle:
        if not self._ready:
            self._fill()
        if self._ready:
            return self._ready.popleft()
        return Idle(REPEATING if self._repeats.is_repeating else None)

    def _new_batch(self) -> None:
        self._batch = np.empty((self._channels, self._batch_samples), np.complex64)
        #: The columns before this one have been read.
        self._filled = 0
        #: The columns before this one have been made into blocks, or dropped.
        self._flushed = 0

    def _fill(self) -> None:
        """Read more of the batch, and make blocks of it once it is full."""
        assert self._device
        began_s = time.monotonic()
        stop = min(self._batch_samples, self._filled + math.ceil(MAX_CALL_S * self._tuning.sample_rate_hz))
        read_count = read_into(
            self._read_stream, self._device.handle, self._stream, self._batch, self._filled, stop, self._reads
        )
        reads = self._reads[:read_count].tolist()
        # Only the last read can have brought no samples.
        code = reads[-1][COUNT]
        reason = api.describe_code(code) if code < 0 else ""
        self._accept_reads(reads if code > 0 else reads[:-1])
        if self._filled == self._batch_samples:
            self._flush()
            self._new_batch()
        if code <= 0:
            self._handle_empty_read(code, reason, began_s)
        if time.monotonic() > self._deadline_s:
            message = f"stalled: no new samples for {STALL_TIMEOUT_S:g} s"
            if self._repeats.is_repeating:
                message += f" ({REPEATING})"
            elif code < 0 and code != api.TIMEOUT:
                message += f" ({reason})"
            raise SourceError(message)

    def _accept_reads(self, reads: list[list[int]]) -> None:
        """Drop the reads that repeat old samples, and put the others on the timeline."""
        rate_hz = self._tuning.sample_rate_hz
        # The host's time of the first sample, supposing that the last has only just been taken.
        host_ns = self._timeline.now_ns() - duration_ns(sum(read[COUNT] for read in reads), rate_hz)
        needs_host_clock = not self._stamps_are_reliable and not self._loss_cause
        if reads and needs_host_clock and self._lag_monitor.shows_loss(host_ns - self._next_ns):
            self._loss_cause = "time_jump"
        for count, flags, stamp_ns in reads:
            if self._repeats.is_repeat(self._batch[:, self._filled : self._filled + count]):
                self._flush()
                self._filled += count
                self._flushed = self._filled
                self._loss_cause = self._loss_cause or "repeated"
            else:
                missing = self._missing_by_stamps(count, stamp_ns if flags & api.HAS_TIME else None)
                self._account_for_gap(missing, host_ns)
                self._filled += count
                self._has_streamed = True
                self._errors = 0
                self._deadline_s = time.monotonic() + STALL_TIMEOUT_S
            host_ns += round(count * 1e9 / rate_hz)

    @property
    def _next_ns(self) -> int:
        """The time of the next sample to be read, by the sample count."""
        return self._timeline.next_ns + duration_ns(self._filled - self._flushed, self._tuning.sample_rate_hz)

    def _missing_by_stamps(self, count: int, stamp_ns: int | None) -> int | None:
        """How many samples are missing before a read of `count`, or None if the timestamps cannot tell."""
        last = self._last_stamp
        if last is None:
            if stamp_ns is not None:
                self._last_stamp = _Stamp(stamp_ns, count)
            return None
        if stamp_ns is not None:
            missing = round((stamp_ns - last.time_ns) * self._tuning.sample_rate_hz / 1e9) - last.samples
            self._stamps_are_reliable |= abs(missing) <= STAMP_TOLERANCE_SAMPLES
            # Some modules flag a timestamp that never moves, or repeat one for the rest of a buffer.
            if stamp_ns != last.time_ns:
                self._last_stamp = _Stamp(stamp_ns, count)
                return missing if self._stamps_are_reliable else None
        self._last_stamp = _Stamp(last.time_ns, last.samples + count)
        return None

    def _account_for_gap(self, missing: int | None, host_ns: int) -> None:
        """Move the timeline over the gap before a read, if there is one. `host_ns` is the host's time of the read."""
        stamps_show_gap = missing is not None and abs(missing) > STAMP_TOLERANCE_SAMPLES
        if not (self._loss_cause or stamps_show_gap):
            return
        self._flush()
        cause = self._loss_cause or "time_jump"
        # A timestamp that goes back, or leaps far past the host's clock, was set and has not counted samples.
        max_gap_s = (host_ns - self._next_ns) / 1e9 + MAX_EXCESS_GAP_S
        if missing is not None and 0 <= missing / self._tuning.sample_rate_hz < max_gap_s:
            self._timeline.skip(missing, cause)
        else:
            self._timeline.resume_at(host_ns, cause, self._tuning)
        self._loss_cause = None
        self._lag_monitor = LagMonitor()

    def _flush(self) -> None:
        """Make blocks of the samples that have been read since the last flush."""
        pending = self._batch[:, self._flushed : self._filled]
        self._ready.extend(self._timeline.split(pending, self._tuning, self._settings.block_samples))
        self._flushed = self._filled

    def _handle_empty_read(self, code: int, reason: str, began_s: float) -> None:
        if code == api.OVERFLOW:
            self._loss_cause = self._loss_cause or "overflow"
        elif code in (0, api.TIMEOUT):
            if time.monotonic() - began_s < MIN_POLL_S:
                time.sleep(MIN_POLL_S)
            if time.monotonic() - began_s > PAUSE_S:
                self._flush()
        else:
            if code != api.CORRUPTION:
                self._count_error(code, reason)
            self._loss_cause = self._loss_cause or "corruption"
            self._flush()

    def _count_error(self, code: int, reason: str) -> None:
        """Raises `SourceError` if the stream did not start, or if the device seems to be gone."""
        self._errors += 1
        if not self._has_streamed and code in (api.TIME_ERROR, api.STREAM_ERROR):
            self._start_delay_s = min(2 * self._start_delay_s, MAX_START_DELAY_S)  # The start time may have passed.
            raise SourceError(f"the stream did not start: {reason}")
        if self._errors >= MAX_ERRORS and not self._ready:
            raise SourceError(f"the device failed: {reason}")
