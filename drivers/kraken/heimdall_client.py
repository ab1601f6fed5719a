"""One connection to Heimdall's IQ server: a stop-and-wait protocol, with one request for each frame.

The server crashes if a client hangs up with a request outstanding, so closing first waits for that frame.
"""

import contextlib
import time
from dataclasses import dataclass

import numpy as np

from pdpdoa.common.array_types import SAMPLE_BYTES, Samples

from ..source import SourceError
from .heimdall_frames import HEADER, BadFrame, Header
from .tcp import Connection

#: Ends the message of a failure to connect.
CONNECT_ADVICE = "; is Heimdall running, with out_data_iface_type = eth in daq_chain_config.ini?"
#: Once the duration of an antenna frame is known, the stream has stalled after this many durations of silence.
TIMEOUT_FRAMES = 3
#: The floor of that timeout, for short frames.
MIN_FRAME_TIMEOUT_S = 3.0
#: Closing waits this many durations for the outstanding frame.
CLOSE_TIMEOUT_FRAMES = 1.5
#: Closing waits this much longer, whatever the duration.
CLOSE_MARGIN_S = 1.0

#: Starts the stream, and asks for its first frame.
START_REQUEST = b"streaming"
#: Asks for one more frame.
NEXT_FRAME_REQUEST = b"IQDownload"
#: Ends the stream.
QUIT_REQUEST = b"q"


@dataclass(frozen=True, eq=False)
class Frame:
    header: Header
    #: Valid until the next frame is received.
    iq: Samples
    #: When it began to arrive, by `time.monotonic_ns`.
    arrived_ns: int


class HeimdallClient:
    """Keeps exactly one request outstanding."""

    def __init__(self, host: str, port: int, first_timeout_s: float) -> None:
        """`first_timeout_s` applies until an antenna frame shows its duration. Calibration frames are shorter."""
        self._connection = Connection(host, port, CONNECT_ADVICE)
        self._timeout_s = self._close_timeout_s = first_timeout_s
        self._header_bytes = bytearray(HEADER.size)
        self._header: Header | None = None
        self._payload: Samples = np.empty(0, np.complex64)
        self._first_request: bytes | None = START_REQUEST
        #: False before the first call of `receive`, and after one that raised.
        self._is_healthy = False
        #: How many whole frames have been received.
        self.frames = 0
        self.knows_frame_length = False

    @property
    def silent_s(self) -> float:
        return self._connection.silent_s

    def receive(self) -> Frame | None:
        """Go on reading, for a tenth of a second or so. Returns a frame once it is whole."""
        self._is_healthy = False
        if self._first_request:
            self._connection.send(self._first_request)
            self._first_request = None
        if frame := self._read(self._timeout_s):
            self._connection.send(NEXT_FRAME_REQUEST)  # Only after a whole frame: requests must never pile up.
            self.frames += 1
            if duration_s := frame.header.antenna_frame_s:
                self._timeout_s = max(MIN_FRAME_TIMEOUT_S, TIMEOUT_FRAMES * duration_s)
                self._close_timeout_s = CLOSE_MARGIN_S + CLOSE_TIMEOUT_FRAMES * duration_s
                self.knows_frame_length = True
        self._is_healthy = True
        return frame

    def close(self) -> None:
        """Waits for the outstanding frame, unless it is overdue or the stream has failed."""
        with contextlib.suppress(SourceError):
            while self._is_healthy:
                if self._read(self._close_timeout_s):
                    self._connection.send(QUIT_REQUEST)
                    self._connection.close()
                    return
        self._connection.abandon(QUIT_REQUEST)

    def _read(self, timeout_s: float) -> Frame | None:
        """Resume reading the header, and then the payload. None until both are complete."""
        if self._header is None:
            if not self._connection.fill(memoryview(self._header_bytes), timeout_s):
                return None
            self._arrived_ns = time.monotonic_ns()
            try:
                self._header = Header.parse(self._header_bytes)
            except BadFrame as error:
                raise SourceError(f"{self._connection.name}: {error}") from None
            if self._payload.nbytes < self._header.payload_bytes:
                self._payload = np.empty(self._header.payload_bytes // SAMPLE_BYTES, np.complex64)
        header = self._header
        iq = self._payload[: header.payload_bytes // SAMPLE_BYTES]
        if not self._connection.fill(iq.view(np.uint8).data, timeout_s):
            return None
        self._header = None
        return Frame(header, iq.reshape(header.channels, header.samples), self._arrived_ns)
