"""A TCP client with resumable reads: each returns within the poll interval, and the next goes on from there."""

import contextlib
import socket
import struct
import threading
import time

from ..source import SourceError

#: How long an attempt to connect may take.
CONNECT_TIMEOUT_S = 1.5
#: The longest that one send or receive blocks, so that a source stays quick to stop.
POLL_INTERVAL_US = 100_000
#: How long an abandoned connection is kept open for its peer to finish with.
DRAIN_S = 100.0


class Stalled(SourceError):
    """The peer is connected, and has sent nothing for too long."""


class Connection:
    def __init__(self, host: str, port: int, advice: str = "") -> None:
        """`advice` is appended to the error if the connection fails."""
        self.name = f"{host}:{port}"
        try:
            self._socket = socket.create_connection((host, port), CONNECT_TIMEOUT_S)
        except (OSError, UnicodeError) as error:
            raise SourceError(f"cannot connect to {self.name}: {_reason(error)}{advice}") from None
        # Blocking, with the kernel's own timeout: one call can then wait for megabytes without the GIL.
        self._socket.settimeout(None)
        for option in (socket.SO_RCVTIMEO, socket.SO_SNDTIMEO):
            self._socket.setsockopt(socket.SOL_SOCKET, option, struct.pack("ll", 0, POLL_INTERVAL_US))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        #: How much of the buffer given to `fill` is there already.
        self.filled = 0
        self._last_received_s = time.monotonic()

    @property
    def silent_s(self) -> float:
        return time.monotonic() - self._last_received_s

    def send(self, data: bytes) -> None:
        try:
            self._socket.sendall(data, getattr(socket, "MSG_NOSIGNAL", 0))
        except OSError as error:
            raise SourceError(f"{self.name} hung up: {_reason(error)}") from None

    def fill(self, buffer: memoryview, timeout_s: float) -> bool:
        """Go on filling a buffer of bytes. True once it is full; until then, pass the same one again.

        Raises `Stalled` if the peer has been silent for `timeout_s`.
        """
        if self.filled < len(buffer):
            try:
                count = self._socket.recv_into(buffer[self.filled :], 0, socket.MSG_WAITALL)
            except BlockingIOError:
                if self.silent_s > timeout_s:
                    raise Stalled(f"stalled: {self.name} has sent nothing for {timeout_s:.0f} s") from None
                return False
            except OSError as error:
                raise SourceError(f"{self.name} hung up: {_reason(error)}") from None
            if count == 0:
                raise SourceError(f"{self.name} hung up")
            self.filled += count
            self._last_received_s = time.monotonic()
        if self.filled < len(buffer):
            return False
        self.filled = 0
        return True

    def abandon(self, final_message: bytes) -> None:
        """Return at once, and discard what still comes until the peer hangs up, so that none of its sends fails."""

        def drain() -> None:
            deadline_s = time.monotonic() + DRAIN_S
            with contextlib.suppress(OSError, SourceError), contextlib.closing(self):
                self.send(final_message)
                while time.monotonic() < deadline_s:
                    with contextlib.suppress(BlockingIOError):
                        if not self._socket.recv(1 << 20):
                            return

        threading.Thread(target=drain, name="drain", daemon=True).start()

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._socket.close()


def _reason(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error)
