"""A KrakenSDR as a source, through the IQ server of its Heimdall DAQ firmware.

Frames that are stale, repeated or taken during a calibration are dropped. The rest are timestamped and cut into blocks.
"""

import dataclasses
import logging
import math
import time
from collections.abc import Iterator

from pdpdoa.common.addresses import split_address
from pdpdoa.common.errors import InputError

from ..repeats import REPEATING, RepeatDetector
from ..settings import HeimdallSettings
from ..source import Block, Idle, Source, Tuning, too_few_channels
from .heimdall_client import MIN_FRAME_TIMEOUT_S, Frame, HeimdallClient
from .heimdall_clock import FrameClock
from .heimdall_control import DEFAULT_DATA_PORT, HeimdallControl
from .heimdall_frames import UNCORRECTED_WARNING, is_uncorrected
from .tcp import Stalled

log = logging.getLogger(__name__)

#: The wait for a frame of unknown length. It doubles while none comes: a heavily decimated one takes long.
FIRST_FRAME_TIMEOUT_S = 10.0
#: The doubling stops here. Closing may wait as long, for the last frame.
MAX_FRAME_TIMEOUT_S = 100.0
#: Heimdall keeps this many frames for the next client, however old they grow, so they are dropped.
STALE_FRAMES = 2
#: `en_iq_cal` cannot change during a connection, so only the first frames are searched for its traces.
INSPECTED_FRAMES = 8
#: A larger offset between the receiver's clock and this host's gets a warning.
MAX_CLOCK_OFFSET_NS = 5e9
#: The likely reason why a connection brings no frames.
ONE_CLIENT = "Heimdall serves one client at a time"


class HeimdallSource(Source):
    closing_s = MAX_FRAME_TIMEOUT_S

    def __init__(self, settings: HeimdallSettings, channels: int) -> None:
        self._settings = settings
        self._channels = channels
        self._clock = FrameClock()
        self._control = HeimdallControl(settings)
        self._repeats = RepeatDetector()
        self._client: HeimdallClient | None = None
        self._first_timeout_s = FIRST_FRAME_TIMEOUT_S

    def open(self) -> None:
        host, port = split_address(self._settings.address, DEFAULT_DATA_PORT)
        self._client = HeimdallClient(host, port, self._first_timeout_s)
        self._blocks: Iterator[Block] = iter(())
        self._tuning_checked = False
        self._usable_frames = 0
        self._aligned = True
        self._clock.interrupt("outage")
        self._clock.timeline.mark_reopened()

    def close(self) -> None:
        client, self._client = self._client, None
        if client:
            client.close()

    def read(self) -> Block | Idle:
        if block := next(self._blocks, None):
            return block
        client = self._client
        assert client
        try:
            frame = client.receive()
        except Stalled as error:
            if not client.knows_frame_length:
                self._first_timeout_s = min(2 * self._first_timeout_s, MAX_FRAME_TIMEOUT_S)
            raise Stalled(f"{error}" if client.frames else f"{error}; {ONE_CLIENT}") from None
        if frame is None:
            is_unserved = not client.frames and client.silent_s > MIN_FRAME_TIMEOUT_S
            return Idle(f"no frame has come yet; {ONE_CLIENT}" if is_unserved else None)
        if client.frames <= STALE_FRAMES:
            return Idle()
        reason = self._accept_frame(frame)
        return Idle(reason)

    def _accept_frame(self, frame: Frame) -> str | None:
        """Cut a frame into blocks for `read` to return, or else return the reason why it is unusable."""
        header = frame.header
        if header.tuning and header.is_tracking and not (self._tuning_checked or self._control.is_busy):
            self._check_tuning(header.tuning)
        if header.synchronising and not self._aligned:
            self._clock.timeline.mark_reopened()
        if header.unusable or header.tuning is None:
            self._clock.interrupt("not_ready")
            return header.unusable
        if header.channels < self._channels:
            raise InputError(too_few_channels(header.channels, self._channels))
        if self._repeats.is_repeat(frame.iq):
            self._clock.interrupt("repeated")
            return REPEATING
        end_ns = header.end_ns if header.has_time else time.time_ns()
        self._check_first_frames(frame, end_ns)
        tuning = dataclasses.replace(header.tuning, aligned=self._aligned)
        self._clock.advance(header, tuning, end_ns, frame.arrived_ns)
        self._blocks = self._clock.timeline.split(frame.iq, tuning, self._settings.block_samples, header.overdriven)
        return None

    def _check_first_frames(self, frame: Frame, end_ns: int) -> None:
        """Warn of a receiver whose clock is wrong, or that leaves its channels' phases uncorrected."""
        self._usable_frames += 1
        if self._usable_frames == 1 and abs(end_ns - time.time_ns()) > MAX_CLOCK_OFFSET_NS:
            log.warning("the receiver's clock is %.0f s off this host's", (end_ns - time.time_ns()) / 1e9)
        if self._aligned and self._usable_frames <= INSPECTED_FRAMES and is_uncorrected(frame.iq):
            self._aligned = False
            log.warning(UNCORRECTED_WARNING)

    def _check_tuning(self, tuning: Tuning) -> None:
        """Once a connection, ask for what the configuration wants. After that the stream decides."""
        self._tuning_checked = True
        settings = self._settings
        if settings.sample_rate_hz and not math.isclose(settings.sample_rate_hz, tuning.sample_rate_hz):
            log.warning("source.sample_rate_hz: is ignored; Heimdall sends %g", tuning.sample_rate_hz)
        self._control.request(tuning)
