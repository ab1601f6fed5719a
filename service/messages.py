"""The daemon's messages as typed objects. docs/messages.md explains each field."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray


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
class _OfBand(Message):
    band: str
    frequency_hz: float
    sample_rate_hz: float
    samples: int
    flags: list[str]
    latency_s: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Bearing(_OfBand):
    angle_deg: float
    sigma_deg: float
    alt_angle_deg: float | None
    ambiguity: float
    snr_db: float
    power_dbfs: float
    coherence: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Snapshots(_OfBand):
    angle_deg: NDArray[np.float32]
    coherence: NDArray[np.float32]
    power_dbfs: NDArray[np.float32]


@dataclass(frozen=True, kw_only=True, eq=False)
class Status(Message):
    source: dict[str, Any]
    calibration: dict[str, Any]
    bands: dict[str, dict[str, Any]]
    flags: list[str]
    counters: dict[str, Any]


_TYPES: dict[str, type[Message]] = {"bearing": Bearing, "snapshots": Snapshots, "status": Status}
_KEYS = {
    kind: [field.name for field in dataclasses.fields(cls) if field.name not in ("topic", "missed", "restarted")]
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
        if payload["version"] != 1:
            raise ValueError(f"it has version {payload['version']!r}; upgrade pdpdoa")
        values = {key: payload[key] for key in _KEYS[kind]}
        if not (isinstance(values["seq"], int) and isinstance(values["station"], str)):
            raise ValueError("its seq or station has the wrong type")
        if kind == "snapshots":
            values |= {key: np.frombuffer(values[key], "<f4") for key in ("angle_deg", "coherence", "power_dbfs")}
        return _TYPES[kind](topic=topic, **values)
    except (ValueError, KeyError, IndexError, TypeError, msgpack.UnpackException) as error:
        raise ValueError(f"not a pdpdoa message: {error!r}") from None
