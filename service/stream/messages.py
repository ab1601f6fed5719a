"""The one definition of each message, from the pipeline to the client. docs/messages.md explains each field.

A report is what the daemon has to say. A message is a report with the envelope that the publisher adds.
The order of a report's fields is that of the columns in CSV, so new ones go last.
"""

import dataclasses
import uuid
from collections import Counter
from dataclasses import dataclass
from typing import Any, NotRequired, TypedDict

import msgpack
import numpy as np
from numpy.typing import NDArray

from pdpdoa.location.fixes.position import PositionReport

MESSAGE_VERSION = 1
#: The fields of `SnapshotsReport` that hold one value for each snapshot.
COLUMNS = ("angle_deg", "coherence", "power_dbfs", "elevation_deg")
#: Sent only by an array that has a range of elevations.
ELEVATION_KEYS = ("elevation_deg", "elevation_sigma_deg")
#: A message's lists and maps lie within each other three deep. This leaves room for later releases.
MOST_DEPTH = 16
_SCALARS = frozenset({type(None), bool, int, float, str})


@dataclass(frozen=True, kw_only=True, eq=False)
class BandReport:
    band: str
    frequency_hz: float
    sample_rate_hz: float
    time_ns: int
    samples: int


class Source(TypedDict):
    """One of a bearing's sources. It is a dictionary at run time, as it is in the message."""

    angle_deg: float
    sigma_deg: float
    alt_angle_deg: float | None
    ambiguity: float
    snr_db: float
    echo: bool
    elevation_deg: NotRequired[float]
    elevation_sigma_deg: NotRequired[float]
    #: These are absent from the messages of earlier releases.
    compass_deg: NotRequired[float | None]
    compass_sigma_deg: NotRequired[float | None]
    mirror_compass_deg: NotRequired[float | None]


@dataclass(frozen=True, kw_only=True, eq=False)
class BearingReport(BandReport):
    """Only `estimate --whole` reports a window that has no answer. Its numbers are then NaN."""

    angle_deg: float
    sigma_deg: float
    alt_angle_deg: float | None
    ambiguity: float
    snr_db: float
    coherence: float
    power_dbfs: float
    flags: list[str]
    elevation_deg: float | None = None
    elevation_sigma_deg: float | None = None
    #: The rest are absent from the messages of earlier releases.
    sources: list[Source] = dataclasses.field(default_factory=list)
    bandwidth_hz: float | None = None
    compass_deg: float | None = None
    compass_sigma_deg: float | None = None
    mirror_compass_deg: float | None = None
    latitude_deg: float | None = None
    longitude_deg: float | None = None
    heading_deg: float | None = None
    heading_error_deg: float | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class SnapshotsReport(BandReport):
    flags: list[str]
    angle_deg: NDArray[np.float32]
    coherence: NDArray[np.float32]
    power_dbfs: NDArray[np.float32]
    elevation_deg: NDArray[np.float32] | None = None


# The parts of a status are dictionaries at run time, since clients index them.
class SourceStatus(TypedDict):
    kind: str
    state: str
    reason: str
    frequency_hz: float | None
    sample_rate_hz: float | None


class CalibrationStatus(TypedDict):
    state: str
    reason: str


class BandStatus(TypedDict):
    state: str
    reason: str | None


class LocationStatus(TypedDict):
    state: str
    reason: str
    latitude_deg: float | None
    longitude_deg: float | None
    heading_deg: float | None
    heading_sigma_deg: float | None


class Counters(TypedDict):
    samples: int
    dropped_samples: dict[str, int]
    snapshots: dict[str, int]
    bearings: dict[str, int]
    reopens: int
    clock_steps: int
    #: Only with a scan.
    signals_left_out: NotRequired[int]
    #: Only with gpsd.
    unreadable_gpsd_lines: NotRequired[int]


@dataclass(frozen=True, kw_only=True, eq=False)
class StatusReport:
    time_ns: int
    source: SourceStatus
    calibration: CalibrationStatus
    flags: list[str]
    bands: dict[str, BandStatus]
    queue_s: float = 0.0
    load: float = 0.0
    counters: Counters
    #: Absent from the messages of earlier releases.
    location: LocationStatus | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Message:
    topic: str
    version: int
    station: str
    run_id: str
    seq: int
    time_ns: int
    #: How many messages of this topic and run were lost just before this one.
    missed: int = 0
    #: True on the first message received from a station's new run.
    restarted: bool = False


@dataclass(frozen=True, kw_only=True, eq=False)
class Bearing(BearingReport, Message):
    latency_s: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Snapshots(SnapshotsReport, Message):
    latency_s: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Status(StatusReport, Message):
    pass


@dataclass(frozen=True, kw_only=True, eq=False)
class Position(Message, PositionReport):
    pass


Report = BandReport | StatusReport | PositionReport


def keys_of(report: Report | Message, before: dict[str, Any] | None = None) -> dict[str, Any]:
    """Its fields, without those that the array does not measure."""
    keys = (before or {}) | vars(report)
    for key in ELEVATION_KEYS:
        if keys.get(key, 0) is None:
            del keys[key]
    return keys


class Envelope:
    """Adds the keys that every message has, and numbers the messages of each topic."""

    def __init__(self, station: str) -> None:
        self._shared: dict[str, Any] = {"version": MESSAGE_VERSION, "station": station, "run_id": uuid.uuid4().hex}
        self._sent: Counter[str] = Counter()

    def wrap(self, topic: str, report: Report) -> dict[str, Any]:
        self._shared["seq"] = seq = self._sent[topic]
        self._sent[topic] = seq + 1
        return keys_of(report, self._shared)


_TYPES: dict[str, type[Message]] = {"bearing": Bearing, "snapshots": Snapshots, "status": Status, "position": Position}
_KEYS = {
    kind: {field.name for field in dataclasses.fields(cls)} - {"topic", "missed", "restarted"}
    for kind, cls in _TYPES.items()
}


def decode(frames: list[bytes]) -> Message | None:
    """None for a topic that a later release added; its new keys are ignored likewise.

    Raises `ValueError` for anything that is not a message of version 1.
    """
    try:
        topic, payload = frames[0].decode(), msgpack.unpackb(frames[1])
        kind = topic.partition("/")[0]
        if kind not in _TYPES:
            return None
        if payload["version"] != MESSAGE_VERSION:
            raise ValueError(f"it has version {payload['version']!r}; upgrade pdpdoa")
        values = {key: payload[key] for key in _KEYS[kind] if key in payload}
        if not (isinstance(values["seq"], int) and isinstance(values["station"], str)):
            raise ValueError("its seq or station has the wrong type")
        columns = {key: values.pop(key) for key in COLUMNS if key in values} if kind == "snapshots" else {}
        if not _is_plain(values, MOST_DEPTH):
            key = next(key for key, value in values.items() if not _is_plain([value], MOST_DEPTH))
            raise ValueError(f"its {key} holds binary data, or is nested too deeply")
        values |= {key: np.frombuffer(column, "<f4") for key, column in columns.items()}
        return _TYPES[kind](topic=topic, **values)
    except (ValueError, KeyError, IndexError, TypeError, RecursionError, msgpack.UnpackException) as error:
        raise ValueError(f"not a pdpdoa message: {error!r:.200}") from None


def _is_plain(node: object, depth: int) -> bool:
    """Whether it is a list or a map that JSON can hold, at most `depth` deep."""
    if isinstance(node, dict) and bytes not in map(type, node):
        node = list(node.values())
    if not isinstance(node, list) or depth == 0:
        return False
    return all(_is_plain(item, depth - 1) for item in node if type(item) not in _SCALARS)
