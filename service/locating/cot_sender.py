"""Sends fixes as Cursor-on-Target events to a TAK client or server, over UDP or TCP.

A background thread empties a bounded, drop-oldest queue, so that the locator never waits for the network.
"""

import contextlib
import datetime
import logging
import socket
import threading
import time
from collections import deque
from collections.abc import Iterable

from pdpdoa.common.addresses import split_address
from pdpdoa.common.errors import InputError
from pdpdoa.location.fixes.fix import Fix
from pdpdoa.location.formats.cot import Event, events_of

log = logging.getLogger(__name__)

#: By the URL's scheme.
SOCKET_TYPES = {"udp": socket.SOCK_DGRAM, "udp+wo": socket.SOCK_DGRAM, "tcp": socket.SOCK_STREAM}
#: Past this many, the oldest waiting event is dropped.
MAX_WAITING_EVENTS = 10_000
#: The time limit for connecting, or for sending one event.
TIMEOUT_S = 5.0
#: The pause before connecting again.
RETRY_S = 1.0
#: How long waiting events may delay the end.
FLUSH_S = 3.0
#: The pause after each datagram. Sent back to back, they would overflow a receiver's buffer.
DATAGRAM_PAUSE_S = 0.0005
#: The further delay that each waiting event may add to `FLUSH_S`.
FLUSH_PER_EVENT_S = 4 * DATAGRAM_PAUSE_S
#: Bounds the reads before each send, so that a busy server cannot hold up sending.
MAX_DRAIN_READS = 100
#: The size of each of those reads.
DRAIN_BYTES = 1 << 16


class CotSender:
    """Sends to the one address in `url`. An event goes stale `valid_s` after it is queued."""

    def __init__(self, url: str, valid_s: float) -> None:
        scheme, _, address = url.partition("://")
        try:
            self._socket_type = SOCKET_TYPES[scheme]
            self._address = split_address(address.removesuffix("/"))
        except (KeyError, ValueError):
            hint = "; for TLS, put a tunnel such as stunnel in between" if scheme in ("tls", "ssl") else ""
            raise InputError(f"--cot: should be udp://HOST:PORT or tcp://HOST:PORT, not {url!r:.100}{hint}") from None
        self._url = url
        self._valid_s = valid_s
        self._hostname = socket.gethostname()
        #: The events that stand for each transmitter, so that those which no longer hold can be withdrawn.
        self._shown: dict[int, dict[str, Event]] = {}
        self._waiting: deque[bytes] = deque()
        self._changed = threading.Condition()
        self._is_closing = False
        #: The number of events that were never sent.
        self.lost = 0
        #: Why the latest attempt to send failed, or None if it succeeded.
        self.fault: str | None = None
        self._thread = threading.Thread(target=self._run, name="cot", daemon=True)
        self._thread.start()

    def send(self, fix: Fix) -> None:
        events = {event.uid: event for event in events_of(fix, self._hostname)}
        withdrawn = [event for uid, event in self._shown.pop(fix.number, {}).items() if uid not in events]
        if shown := {uid: event for uid, event in events.items() if not event.is_station}:
            self._shown[fix.number] = shown
        self._queue(events.values(), withdrawn)

    def withdraw_all(self) -> None:
        """Withdraws every transmitter's events. Stations' markers are left to go stale."""
        withdrawn = [event for events in self._shown.values() for event in events.values()]
        self._shown.clear()
        self._queue([], withdrawn)

    def _queue(self, events: Iterable[Event], withdrawn: Iterable[Event]) -> None:
        now = datetime.datetime.now(datetime.UTC)
        documents = [event.xml(now, self._valid_s) for event in events]
        for event in withdrawn:  # Some clients heed only the stale time, and ATAK only the deletion.
            documents += [event.xml(now, 0), event.deletion().xml(now, self._valid_s)]
        with self._changed:
            self._waiting += documents
            while len(self._waiting) > MAX_WAITING_EVENTS:
                self._waiting.popleft()
                self.lost += 1
            self._changed.notify()

    def close(self) -> None:
        """Gives what is waiting a moment to go, and counts the rest as lost."""
        with self._changed:
            self._is_closing = True
            self._changed.notify()
        self._thread.join(FLUSH_S + FLUSH_PER_EVENT_S * len(self._waiting))
        self.lost += len(self._waiting)

    def _run(self) -> None:
        while self._wait_for_event():
            try:
                family, socket_type, _, _, address = socket.getaddrinfo(*self._address, type=self._socket_type)[0]
                with socket.socket(family, socket_type) as connection:
                    connection.settimeout(TIMEOUT_S)
                    if socket_type == socket.SOCK_STREAM:
                        connection.connect(address)
                    else:
                        connection.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, True)
                    while self._wait_for_event():
                        self._send_one(connection, address)
            except (OSError, UnicodeError) as error:
                self.fault = f"cannot send to {self._url}: {getattr(error, 'strerror', None) or error}"
                if self._is_closing:
                    return
                log.warning("%s", self.fault)
                time.sleep(RETRY_S)

    def _wait_for_event(self) -> bool:
        """Blocks until an event is waiting. Returns False if the sender is closing and none is left."""
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._is_closing)
            return bool(self._waiting)

    def _send_one(self, connection: socket.socket, address: tuple[object, ...]) -> None:
        event = self._waiting[0]
        if connection.type == socket.SOCK_STREAM:
            _drain(connection)
            connection.sendall(event)
        else:
            connection.sendto(event, address)
            time.sleep(DATAGRAM_PAUSE_S)
        self.fault = None
        with self._changed:
            # If the queue overflowed during the send, the event is already gone from it.
            if self._waiting and self._waiting[0] is event:
                self._waiting.popleft()


def _drain(connection: socket.socket) -> None:
    """Discards incoming data. A TAK server sends all events to each client, and drops one that does not read them."""
    connection.setblocking(False)
    try:
        with contextlib.suppress(BlockingIOError):
            for _ in range(MAX_DRAIN_READS):
                if not connection.recv(DRAIN_BYTES):
                    raise OSError("it has closed the connection")
    finally:
        connection.settimeout(TIMEOUT_S)
