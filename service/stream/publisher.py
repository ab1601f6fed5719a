"""Numbers messages and sends them on a ZeroMQ PUB socket. See docs/messages.md."""

import math
from collections.abc import Sequence

import msgpack
import zmq
import zmq.backend

from pdpdoa.config.schema import Config
from pdpdoa.dsp import LONGEST_STEP_S
from pdpdoa.processing.messages import COLUMNS, Envelope, SnapshotsReport

from .curve import CurveServer, KeyFile
from .endpoints import bind
from .messages import Report

#: What a subscriber that stops reading may cost in memory. Past that, it alone loses messages.
SUBSCRIBER_BYTES = 64 << 20
# Arithmetic on the enum, and the Python around the compiled method, would each cost more than the send.
_MORE, _send = int(zmq.SNDMORE), zmq.backend.Socket.send


class Sender:
    """Used from one thread. Sending never waits for a subscriber."""

    def __init__(
        self,
        station: str,
        endpoint: str,
        secret_key_file: KeyFile | None,
        allowed_keys: Sequence[KeyFile],
        message_bytes: int = 0,
    ) -> None:
        self._envelope = Envelope(station)
        self._packer = msgpack.Packer()
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.PUB)
        self._curve: CurveServer | None = None
        self._socket.sndhwm = min(max(SUBSCRIBER_BYTES // (message_bytes + 500), 16), 20_000)
        self._socket.maxmsgsize = 4096  # Subscribers send only their topics.
        try:
            if secret_key_file:
                self._curve = CurveServer(self._socket, secret_key_file, allowed_keys)
            self.endpoint = bind(self._socket, endpoint)
        except BaseException:
            self.close()
            raise

    def send(self, topic: str, report: Report, latency_s: float | None = None) -> None:
        message = self._envelope.wrap(topic, report)
        if latency_s is not None:
            message["latency_s"] = latency_s
        for key in COLUMNS if isinstance(report, SnapshotsReport) else ():
            if key in message:
                message[key] = message[key].astype("<f4", copy=False).data
        payload = self._packer.pack(message)
        _send(self._socket, topic.encode(), _MORE)
        _send(self._socket, payload)

    def close(self) -> None:
        self._socket.close(linger=200)
        if self._curve:
            self._curve.close()
        self._context.term()


class Publisher(Sender):
    """A station's."""

    def __init__(self, config: Config) -> None:
        settings = config.publish
        # A band has up to three samples for each hertz. Only one as wide as the stream may come in whole blocks.
        widest_hz = max((band.bandwidth_hz for band in config.band), default=math.inf)
        is_whole = 1.2 * widest_hz > (config.source.sample_rate_hz or 2.4e6)
        samples = max(3 * widest_hz * LONGEST_STEP_S if config.band else 0, config.source.block_samples * is_whole)
        message_bytes = int(
            (16 if config.array.elevation_deg else 12) * samples * settings.snapshots * bool(config.bands)
        )
        super().__init__(
            config.station, settings.endpoint, settings.secret_key_file, settings.allowed_keys, message_bytes
        )
