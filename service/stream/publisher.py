"""Numbers messages and sends them on a ZeroMQ PUB socket. See docs/messages.md."""

import math
from collections.abc import Sequence

import msgpack
import zmq
import zmq.backend

from pdpdoa.config.schema import Config
from pdpdoa.dsp import MAX_STEP_S
from pdpdoa.processing.messages import COLUMNS, Envelope, SnapshotsReport

from .curve import CurveServer, KeyFile
from .endpoints import MAX_SUBSCRIPTION_BYTES, bind
from .messages import Report

#: What a subscriber that stops reading may cost in memory. Past that, it alone loses messages.
SUBSCRIBER_BYTES = 64 << 20
#: The size that is allowed for a message besides its snapshot columns.
ENVELOPE_BYTES = 500
#: The lower limit of a subscriber's queue (ZeroMQ's high-water mark), however large the messages are.
MIN_QUEUE_MESSAGES = 16
#: The queue's upper limit, however small they are.
MAX_QUEUE_MESSAGES = 20_000
#: How long unsent messages may delay closing.
LINGER_MS = 200
#: A band's sample rate is at most this many times its bandwidth.
MAX_OVERSAMPLING = 3
#: A band counts as the whole stream if its bandwidth times this exceeds the stream's sample rate.
FULL_RATE_MARGIN = 1.2
#: Stands in for a sample rate that the configuration leaves to the radio.
ASSUMED_SAMPLE_RATE_HZ = 2.4e6
#: The snapshot columns hold float32.
VALUE_BYTES = 4

#: A plain integer, since arithmetic on the enum would cost more than the send.
_SEND_MORE = int(zmq.SNDMORE)
#: The compiled method, since its Python wrapper would also cost more than the send.
_send = zmq.backend.Socket.send


class Sender:
    """A PUB socket, for use from one thread. Sending never waits for a subscriber."""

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
        queue_messages = SUBSCRIBER_BYTES // (message_bytes + ENVELOPE_BYTES)
        self._socket.sndhwm = min(max(queue_messages, MIN_QUEUE_MESSAGES), MAX_QUEUE_MESSAGES)
        self._socket.maxmsgsize = MAX_SUBSCRIPTION_BYTES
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
        if isinstance(report, SnapshotsReport):
            for key in COLUMNS:
                if key in message:
                    message[key] = message[key].astype("<f4", copy=False).data
        payload = self._packer.pack(message)
        _send(self._socket, topic.encode(), _SEND_MORE)
        _send(self._socket, payload)

    def close(self) -> None:
        self._socket.close(linger=LINGER_MS)
        if self._curve:
            self._curve.close()
        self._context.term()


class Publisher(Sender):
    """A station's sender, whose queue is sized for the station's largest message."""

    def __init__(self, config: Config) -> None:
        settings = config.publish
        super().__init__(
            config.station, settings.endpoint, settings.secret_key_file, settings.allowed_keys, _column_bytes(config)
        )


def _column_bytes(config: Config) -> int:
    """The size of the columns in the largest snapshots message, or 0 if the station sends none."""
    if not config.publish.snapshots or not config.bands:
        return 0
    widest_hz = max((band.bandwidth_hz for band in config.band), default=math.inf)
    samples = MAX_OVERSAMPLING * widest_hz * MAX_STEP_S if config.band else 0
    # Only a band as wide as the stream may come in whole blocks.
    if FULL_RATE_MARGIN * widest_hz > (config.source.sample_rate_hz or ASSUMED_SAMPLE_RATE_HZ):
        samples = max(samples, config.source.block_samples)
    columns = 4 if config.array.elevation_deg else 3  # Angle, coherence and power, and perhaps elevation.
    return int(VALUE_BYTES * columns * samples)
