"""A subscriber's socket, and its account of what was missed."""

import asyncio
import dataclasses
import logging
import time
from collections.abc import AsyncGenerator, Generator, Iterable, Sequence

import zmq
import zmq.asyncio

from pdpdoa.processing.messages import Message

from .curve import KeyFile, connect_all, key_of_each
from .messages import decode

log = logging.getLogger(__name__)

#: Runs remembered, so that memory stays bounded however often stations restart.
_MAX_RUNS = 10_000
#: Newest-only mode stops catching up after this, in case the stream is faster than decoding.
_CATCH_UP_S = 0.5


class Subscription:
    """Connects at once, so that nothing is missed between the call and the first read."""

    def __init__(
        self,
        endpoint: str | Sequence[str],
        topics: str | Sequence[str],
        newest_only: bool = False,
        timeout_s: float | None = None,
        secret_key_file: KeyFile | None = None,
        server_key_file: KeyFile | Sequence[KeyFile] | None = None,
    ) -> None:
        self._newest_only = newest_only
        self._timeout_s = timeout_s
        self._next_seq: dict[tuple[str, str], dict[str, int]] = {}
        self._newest: dict[tuple[str, str], Message] = {}
        #: How many messages were skipped because they could not be read.
        self.unreadable = 0
        self._socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
        self._socket.setsockopt(zmq.LINGER, 0)
        for topic in [topics] if isinstance(topics, str) else topics:
            self._socket.subscribe(topic)
        keys = server_key_file or []
        connect_all(
            self._socket,
            [endpoint] if isinstance(endpoint, str) else endpoint,
            secret_key_file,
            keys if isinstance(keys, Sequence) and not isinstance(keys, str) else [keys],
        )

    def __del__(self) -> None:
        self._socket.close()

    def messages(self) -> Generator[Message, None, None]:
        with self._socket:
            while True:
                if message := self.take():
                    yield message
                elif not self._socket.poll(self._timeout_ms):
                    raise TimeoutError(f"no message for {self._timeout_s:g} s")

    async def messages_async(self) -> AsyncGenerator[Message, None]:
        with zmq.asyncio.Socket(self._socket) as waiting:
            while True:
                await asyncio.sleep(0)  # A busy stream must not starve the loop's other tasks.
                if message := self.take():
                    yield message
                elif not await waiting.poll(self._timeout_ms):
                    raise TimeoutError(f"no message for {self._timeout_s:g} s")

    @property
    def _timeout_ms(self) -> int | None:
        return None if self._timeout_s is None else round(self._timeout_s * 1000)

    @property
    def has_heard(self) -> bool:
        return bool(self._next_seq)

    def take(self) -> Message | None:
        """The next message that has already arrived."""
        if not self._newest_only:
            return self._receive()
        deadline_s = time.monotonic() + _CATCH_UP_S
        while time.monotonic() < deadline_s and (message := self._receive()):
            key = message.station, message.topic
            if skipped := self._newest.get(key):
                missed, restarted = skipped.missed + message.missed, skipped.restarted or message.restarted
                message = dataclasses.replace(message, missed=missed, restarted=restarted)
            self._newest[key] = message
        return self._newest.pop(next(iter(self._newest))) if self._newest else None

    def _receive(self) -> Message | None:
        while True:
            try:
                message = decode(self._socket.recv_multipart(zmq.NOBLOCK))
            except zmq.Again:
                return None
            except ValueError as error:
                self.note_unreadable(error)
                continue
            if message:
                return self._account(message)

    def note_unreadable(self, cause: object) -> None:
        """Count a message that is skipped. The log gets ever fewer of them."""
        self.unreadable += 1
        if self.unreadable.bit_count() == 1:
            log.warning("skipping what cannot be read (%d so far): %s", self.unreadable, cause)

    def _account(self, message: Message) -> Message:
        run, restarted = (message.station, str(message.run_id)), False
        if run not in self._next_seq:
            restarted = any(station == message.station for station, _ in self._next_seq)
            if len(self._next_seq) >= _MAX_RUNS:
                del self._next_seq[next(iter(self._next_seq))]
            self._next_seq[run] = {}
        missed = max(message.seq - self._next_seq[run].get(message.topic, message.seq), 0)
        self._next_seq[run][message.topic] = message.seq + 1
        return dataclasses.replace(message, missed=missed, restarted=restarted) if missed or restarted else message


def subscribe_to_each(
    endpoints: Sequence[str],
    topics: Sequence[str],
    secret_key_file: KeyFile | None,
    server_key_files: Sequence[KeyFile],
) -> dict[str, Subscription]:
    """Unlike one socket for all, these can tell which endpoint is silent."""
    return {
        endpoint: Subscription(endpoint, topics, secret_key_file=secret_key_file, server_key_file=key)
        for endpoint, key in key_of_each(endpoints, secret_key_file, server_key_files)
    }


def wait_for_any(subscriptions: Iterable[Subscription], most_s: float) -> None:
    zmq.select([subscription._socket for subscription in subscriptions], [], [], most_s)


def silence_hint(endpoints: Sequence[str]) -> str:
    """ZeroMQ reports neither an absent daemon nor a refused key."""
    return (
        f"nothing from {', '.join(endpoints)} yet: the daemon may be down, starting or hear no signal, its "
        "publish.endpoint may be on loopback, or if it encrypts, --secret-key and --server-key may be missing or wrong"
    )
