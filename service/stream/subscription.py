"""A ZeroMQ SUB socket that decodes messages, and detects losses by gaps in their sequence numbers."""

import asyncio
import dataclasses
import logging
import time
from collections.abc import AsyncGenerator, Generator, Iterable, Sequence

import zmq
import zmq.asyncio

from pdpdoa.processing.messages import Message

from .curve import KeyFile, connect_all, pair_with_keys
from .messages import decode

log = logging.getLogger(__name__)

#: The number of daemon runs whose sequence numbers are kept, so that memory stays bounded as stations restart.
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
        #: The sequence number that is expected next, by station and run, and then by topic.
        self._next_seq: dict[tuple[str, str], dict[str, int]] = {}
        #: In newest-only mode, the latest unread message, by station and topic.
        self._newest: dict[tuple[str, str], Message] = {}
        #: How many messages were skipped because they could not be read.
        self.unreadable = 0
        self._socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
        self._socket.setsockopt(zmq.LINGER, 0)
        if isinstance(topics, str):
            topics = [topics]
        for topic in topics:
            self._socket.subscribe(topic)
        endpoints = [endpoint] if isinstance(endpoint, str) else endpoint
        connect_all(self._socket, endpoints, secret_key_file, _as_sequence(server_key_file))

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
        with zmq.asyncio.Socket(self._socket) as async_socket:
            while True:
                await asyncio.sleep(0)  # A busy stream must not starve the loop's other tasks.
                if message := self.take():
                    yield message
                elif not await async_socket.poll(self._timeout_ms):
                    raise TimeoutError(f"no message for {self._timeout_s:g} s")

    @property
    def _timeout_ms(self) -> int | None:
        return None if self._timeout_s is None else round(self._timeout_s * 1000)

    @property
    def has_received(self) -> bool:
        return bool(self._next_seq)

    def take(self) -> Message | None:
        """The next message that has already arrived, or None. It never waits."""
        if not self._newest_only:
            return self._receive()
        self._catch_up()
        if not self._newest:
            return None
        return self._newest.pop(next(iter(self._newest)))

    def _catch_up(self) -> None:
        """Reads the backlog, and keeps the latest message of each station and topic."""
        deadline_s = time.monotonic() + _CATCH_UP_S
        while time.monotonic() < deadline_s:
            message = self._receive()
            if not message:
                return
            key = message.station, message.topic
            if skipped := self._newest.get(key):
                message = dataclasses.replace(
                    message, missed=skipped.missed + message.missed, restarted=skipped.restarted or message.restarted
                )
            self._newest[key] = message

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
                return self._check_sequence(message)

    def note_unreadable(self, cause: object) -> None:
        """Count a message that is skipped. It is logged whenever the count is a power of two."""
        self.unreadable += 1
        if self.unreadable.bit_count() == 1:
            log.warning("skipping what cannot be read (%d so far): %s", self.unreadable, cause)

    def _check_sequence(self, message: Message) -> Message:
        """The message, marked with the number missed before it and with whether its station has restarted."""
        run = message.station, str(message.run_id)
        restarted = False
        if run not in self._next_seq:
            restarted = any(station == message.station for station, _ in self._next_seq)
            if len(self._next_seq) >= _MAX_RUNS:
                del self._next_seq[next(iter(self._next_seq))]
            self._next_seq[run] = {}
        expected_seq = self._next_seq[run].get(message.topic, message.seq)
        missed = max(message.seq - expected_seq, 0)
        self._next_seq[run][message.topic] = message.seq + 1
        if missed or restarted:
            return dataclasses.replace(message, missed=missed, restarted=restarted)
        return message


def _as_sequence(key_files: KeyFile | Sequence[KeyFile] | None) -> Sequence[KeyFile]:
    if not key_files:
        return []
    if isinstance(key_files, Sequence) and not isinstance(key_files, str):
        return key_files
    return [key_files]


def subscribe_to_each(
    endpoints: Sequence[str],
    topics: Sequence[str],
    secret_key_file: KeyFile | None,
    server_key_files: Sequence[KeyFile],
) -> dict[str, Subscription]:
    """A subscription for each endpoint. Unlike one socket for all, these can tell which endpoint is silent."""
    return {
        endpoint: Subscription(endpoint, topics, secret_key_file=secret_key_file, server_key_file=key)
        for endpoint, key in pair_with_keys(endpoints, secret_key_file, server_key_files)
    }


def wait_for_any(subscriptions: Iterable[Subscription], timeout_s: float) -> None:
    zmq.select([subscription._socket for subscription in subscriptions], [], [], timeout_s)


def silence_hint(endpoints: Sequence[str]) -> str:
    """The possible causes of silence, since ZeroMQ reports neither an absent daemon nor a refused key."""
    return (
        f"nothing from {', '.join(endpoints)} yet: the daemon may be down, starting or hear no signal, its "
        "publish.endpoint may be on loopback, or if it encrypts, --secret-key and --server-key may be missing or wrong"
    )
