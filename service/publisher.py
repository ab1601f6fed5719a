"""Numbers messages and sends them on a ZeroMQ PUB socket. See docs/messages.md."""

import uuid
from collections import Counter
from typing import Any

import msgpack
import numpy as np
import zmq

from .config import Config
from .curve import Guard
from .endpoints import bind

MESSAGE_VERSION = 1
#: What a subscriber that stops reading may cost in memory. Past that, it alone loses messages.
SUBSCRIBER_BYTES = 64 << 20
_MORE = int(zmq.SNDMORE)  # Arithmetic on the enum would cost more than the send.


class Envelope:
    """The keys that every message has."""

    def __init__(self, station: str) -> None:
        self._shared = {"version": MESSAGE_VERSION, "station": station, "run_id": uuid.uuid4().hex}
        self._sent: Counter[str] = Counter()

    def wrap(self, topic: str, body: dict[str, Any]) -> dict[str, Any]:
        self._sent[topic] += 1
        return {**self._shared, "seq": self._sent[topic] - 1, **body}


def _column(values: object) -> memoryview:
    if not isinstance(values, np.ndarray):
        raise TypeError(f"cannot send {type(values)}")
    return values.astype("<f4", copy=False).data


class Publisher:
    """Used from one thread. Sending never waits for a subscriber."""

    def __init__(self, config: Config) -> None:
        settings = config.publish
        self._envelope = Envelope(config.station)
        self._packer = msgpack.Packer(default=_column)
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.PUB)
        self._guard: Guard | None = None
        message_bytes = 12 * config.source.block_samples * settings.snapshots
        if config.band:
            rate_hz = config.source.sample_rate_hz or 2.4e6
            message_bytes = int(message_bytes * min(3 * max(band.bandwidth_hz for band in config.band) / rate_hz, 1))
        self._socket.sndhwm = min(max(SUBSCRIBER_BYTES // (message_bytes + 500), 16), 20_000)
        self._socket.maxmsgsize = 4096  # Subscribers send only their topics.
        try:
            if settings.secret_key_file:
                self._guard = Guard(self._socket, settings.secret_key_file, settings.allowed_keys)
            self.endpoint = bind(self._socket, settings.endpoint)
        except BaseException:
            self.close()
            raise

    def send(self, topic: str, body: dict[str, Any]) -> None:
        payload = self._packer.pack(self._envelope.wrap(topic, body))
        self._socket.send(topic.encode(), _MORE)
        self._socket.send(payload)

    def close(self) -> None:
        self._socket.close(linger=200)
        if self._guard:
            self._guard.close()
        self._context.term()
