"""A KrakenSDR as a source, through the IQ stream of its V2 software suite.

Packets are framed by a magic word, on which the reader resynchronises after corrupt data. The stream has no
timestamps or sequence numbers, so the host's clock measures every gap.
"""

import logging
import math
import time
from collections.abc import Iterator

from pdpdoa.common.addresses import split_address
from pdpdoa.common.errors import InputError

from ..lag_monitor import LagMonitor
from ..repeats import REPEATING, RepeatDetector
from ..settings import KrakenSuiteSettings
from ..source import Block, Idle, Source, SourceError, Tuning, too_few_channels
from ..timeline import HostTimeline, duration_ns
from .suite_packets import HEADER, MAGIC, MAX_CHANNELS, MAX_SAMPLES, AlignmentTracker, Packet, packet_bytes
from .tcp import Connection

log = logging.getLogger(__name__)

#: The port of the suite's IQ stream.
DEFAULT_PORT = 8091
#: A packet waits for the next one, which may show that the noise source was on already, but no longer than this.
HOLD_S = 0.09
#: The connection has failed after this long of silence, or of bytes that make no packet.
STALL_TIMEOUT_S = 2.0
#: The bytes searched at a time for the next packet.
SEARCH_BYTES = 4096
#: The relative tolerance between the configured frequency and the stream's, which has single precision.
FREQUENCY_TOLERANCE = 1e-6


class KrakenSuiteSource(Source):
    def __init__(self, settings: KrakenSuiteSettings, channels: int) -> None:
        self._settings = settings
        self._channels = channels
        self._timeline = HostTimeline()
        self._alignment = AlignmentTracker(settings.sample_rate_hz)
        self._repeats = RepeatDetector()
        self._connection: Connection | None = None
        self._buffer = memoryview(bytearray(packet_bytes(MAX_CHANNELS, MAX_SAMPLES)))

    def open(self) -> None:
        host, port = split_address(self._settings.address, DEFAULT_PORT)
        self._connection = Connection(host, port, "; is the Kraken suite running?")
        self._blocks: Iterator[Block] = iter(())
        #: How much of the buffer must be filled before it is examined again.
        self._wanted_bytes = HEADER.size
        #: Why samples are missing before the next packet that is released, if any are.
        self._loss_cause: str | None = "outage"
        #: The latest usable packet. See `HOLD_S`.
        self._held: Packet | None = None
        self._alignment.note_connection()
        self._lag_monitor = LagMonitor()
        self._last_packet_s = time.monotonic()
        self._frequency_checked = False
        self._timeline.mark_reopened()

    def close(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None

    def read(self) -> Block | Idle:
        if block := next(self._blocks, None):
            return block
        assert self._connection
        if not self._connection.fill(self._buffer[: self._wanted_bytes], STALL_TIMEOUT_S):
            if self._connection.silent_s > HOLD_S:
                self._release_held()
            return Idle()
        magic, channels, samples, *_ = HEADER.unpack_from(self._buffer)
        if magic != MAGIC:
            return self._resynchronise("the bytes are not the Kraken suite's packets")
        if not (1 <= channels <= MAX_CHANNELS and 1 <= samples <= MAX_SAMPLES):
            return self._resynchronise(f"a header claims an absurd size, {channels} channels of {samples} samples")
        size = packet_bytes(channels, samples)
        if self._wanted_bytes < size:
            self._connection.filled = self._wanted_bytes
            self._wanted_bytes = size
            return Idle()
        reason = self._accept_packet(Packet.parse(self._buffer))
        self._discard_before(size)
        return Idle(reason)

    def _discard_before(self, start: int, wanted_bytes: int = HEADER.size) -> None:
        """Drop the bytes before `start`, and move the rest to the front of the buffer."""
        assert self._connection
        rest = bytes(self._buffer[start : self._wanted_bytes])
        self._buffer[: len(rest)] = rest
        self._connection.filled = len(rest)
        self._wanted_bytes = max(len(rest), wanted_bytes)

    def _resynchronise(self, problem: str) -> Idle:
        """Skip to the next magic word."""
        assert self._connection
        if time.monotonic() - self._last_packet_s > STALL_TIMEOUT_S:
            raise SourceError(f"{self._connection.name}: {problem}")
        if self._loss_cause != "corruption":
            log.warning("%s: %s; looking for the next packet", self._connection.name, problem)
        self._loss_cause = "corruption"
        self._held = None
        found = bytes(self._buffer[: self._wanted_bytes]).find(MAGIC, 1)
        if found > 0:
            self._discard_before(found)
        else:
            # The last bytes are kept, since they may be the start of a magic word.
            self._discard_before(self._wanted_bytes - len(MAGIC) + 1, SEARCH_BYTES)
        return Idle()

    def _accept_packet(self, packet: Packet) -> str | None:
        """Release the held packet and hold this one. If this one is unusable, drop both and return the reason."""
        reason = self._alignment.why_unusable(packet)
        cause = "not_ready"
        if reason is None and self._repeats.is_repeat(packet.iq):
            reason = REPEATING
            cause = "repeated"
        if reason:
            self._loss_cause = self._loss_cause or cause
            self._held = None
        elif len(packet.iq) < self._channels:
            raise InputError(too_few_channels(len(packet.iq), self._channels))
        else:
            self._check_frequency(packet.frequencies_hz[0])
            self._release_held()
            self._held = packet
        self._last_packet_s = time.monotonic()
        return reason

    def _release_held(self) -> None:
        """Timestamp the held packet by its arrival, and cut it into blocks for `read` to return."""
        packet, self._held = self._held, None
        if packet is None:
            return
        gain_db = packet.gains_db if math.isfinite(sum(packet.gains_db)) else None
        tuning = Tuning(packet.frequencies_hz[0], self._settings.sample_rate_hz, gain_db, aligned=True, full_scale=1.0)
        end_ns = self._timeline.now_ns() - round((time.monotonic() - self._last_packet_s) * 1e9)
        start_ns = end_ns - duration_ns(packet.iq.shape[1], tuning.sample_rate_hz)
        if not self._loss_cause and self._lag_monitor.shows_loss(start_ns - self._timeline.next_ns):
            self._loss_cause = "time_jump"
        if self._loss_cause:
            self._timeline.resume_at(start_ns, self._loss_cause, tuning)
            self._loss_cause = None
            self._lag_monitor = LagMonitor()
        self._blocks = self._timeline.split(packet.iq, tuning, self._settings.block_samples)

    def _check_frequency(self, frequency_hz: float) -> None:
        if self._frequency_checked:
            return
        self._frequency_checked = True
        wanted_hz = self._settings.frequency_hz
        if wanted_hz and not math.isclose(wanted_hz, frequency_hz, rel_tol=FREQUENCY_TOLERANCE):
            log.warning("source.frequency_hz: is ignored; the suite is tuned to %.6f MHz", frequency_hz / 1e6)
