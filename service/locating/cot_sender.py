"""Sends Cursor-on-Target to the one address that the user gives, without ever making the locator wait."""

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

KINDS = {"udp": socket.SOCK_DGRAM, "udp+wo": socket.SOCK_DGRAM, "tcp": socket.SOCK_STREAM}
#: Past this many, the oldest waiting event is dropped.
MOST_WAITING = 10_000
#: For a connection, or for sending one event.
TIMEOUT_S = 5.0
#: The pause before connecting again.
RETRY_S = 1.0
#: How long waiting events may delay the end.
FLUSH_S = 3.0
#: Datagrams sent back to back would overflow a receiver's buffer.
PAUSE_S = 0.0005


class CotSender:
    def __init__(self, url: str, valid_s: float) -> None:
        scheme, _, address = url.partition("://")
        try:
            self._kind, self._address = KINDS[scheme], split_address(address.removesuffix("/"))
        except (KeyError, ValueError):
            tls = "; for TLS, put a tunnel such as stunnel in between" * (scheme in ("tls", "ssl"))
            raise InputError(f"--cot: should be udp://HOST:PORT or tcp://HOST:PORT, not {url!r:.100}{tls}") from None
        self._url, self._valid_s, self._name = url, valid_s, socket.gethostname()
        #: The events that stand for each transmitter, so that those which no longer hold can be withdrawn.
        self._shown: dict[int, dict[str, Event]] = {}
        self._waiting: deque[bytes] = deque()
        self._changed, self._is_closing = threading.Condition(), False
        self.lost = 0
        self.fault: str | None = None
        self._thread = threading.Thread(target=self._run, name="cot", daemon=True)
        self._thread.start()

    def send(self, fix: Fix) -> None:
        events = {event.uid: event for event in events_of(fix, self._name)}
        gone = [event for uid, event in self._shown.pop(fix.number, {}).items() if uid not in events]
        if shown := {uid: event for uid, event in events.items() if not event.is_station}:
            self._shown[fix.number] = shown
        self._queue(events.values(), gone)

    def withdraw_all(self) -> None:
        """Stations' markers are left to go stale."""
        gone = [event for events in self._shown.values() for event in events.values()]
        self._shown.clear()
        self._queue([], gone)

    def _queue(self, events: Iterable[Event], gone: Iterable[Event]) -> None:
        now = datetime.datetime.now(datetime.UTC)
        documents = [event.xml(now, self._valid_s) for event in events]
        for event in gone:  # Some clients heed only the stale time, and ATAK only the deletion.
            documents += [event.xml(now, 0), event.deletion().xml(now, self._valid_s)]
        with self._changed:
            self._waiting += documents
            while len(self._waiting) > MOST_WAITING:
                self._waiting.popleft()
                self.lost += 1
            self._changed.notify()

    def close(self) -> None:
        """Gives what is waiting a moment to go, and counts the rest as lost."""
        with self._changed:
            self._is_closing = True
            self._changed.notify()
        self._thread.join(FLUSH_S + PAUSE_S * 4 * len(self._waiting))
        self.lost += len(self._waiting)

    def _run(self) -> None:
        while self._wait():
            try:
                family, kind, _, _, address = socket.getaddrinfo(*self._address, type=self._kind)[0]
                with socket.socket(family, kind) as link:
                    link.settimeout(TIMEOUT_S)
                    if kind == socket.SOCK_STREAM:
                        link.connect(address)
                    else:
                        link.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, True)
                    while self._wait():
                        self._send_one(link, address)
            except (OSError, UnicodeError) as error:
                self.fault = f"cannot send to {self._url}: {getattr(error, 'strerror', None) or error}"
                if self._is_closing:
                    return
                log.warning("%s", self.fault)
                time.sleep(RETRY_S)

    def _wait(self) -> bool:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._is_closing)
            return bool(self._waiting)

    def _send_one(self, link: socket.socket, address: tuple[object, ...]) -> None:
        event = self._waiting[0]
        if link.type == socket.SOCK_STREAM:
            _drain(link)
            link.sendall(event)
        else:
            link.sendto(event, address)
            time.sleep(PAUSE_S)
        self.fault = None
        with self._changed:
            if self._waiting and self._waiting[0] is event:
                self._waiting.popleft()


def _drain(link: socket.socket) -> None:
    """A TAK server sends everyone's events to each client, and drops one that does not read them."""
    link.setblocking(False)
    try:
        with contextlib.suppress(BlockingIOError):
            for _ in range(100):
                if not link.recv(1 << 16):
                    raise OSError("it has closed the connection")
    finally:
        link.settimeout(TIMEOUT_S)
