"""Pydantic models of the SigMF metadata that replay needs: the `global` object, captures, annotations and collections.

Besides SigMF's `core:` keys, they know the `spatial:` extension, the Kraken suite's `krakensdr:` and our `pdpdoa:`.
"""

import datetime
import re
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, field_validator

from pdpdoa.common.errors import InputError
from pdpdoa.common.files import parse_json_object
from pdpdoa.common.validation import validated

from ..kraken.suite_packets import CONVERGED, MANUAL_CALIBRATION
from ..settings import MAX_FREQUENCY_HZ, SampleRate
from .storage import StoredFile

#: Room for some hundred thousand captures or annotations.
MAX_METADATA_BYTES = 64 << 20
#: The limit on the channels of a file, and on the streams of a collection.
MAX_CHANNELS = 1024
#: The version of the `pdpdoa:` keys that `pdpdoa record` adds.
EXTENSION_VERSION = "1.2.0"
#: The label of an annotation that marks where the receiver clipped. Corrected samples no longer show it.
CLIPPED_LABEL = "pdpdoa:clipped"

Count = Annotated[int, Field(ge=0, lt=1 << 62)]


class _Keys(BaseModel):
    #: The keys that are not named here are kept as they come, for other modules to read.
    model_config = ConfigDict(allow_inf_nan=False, extra="allow")

    @property
    def extra_keys(self) -> dict[str, Any]:
        return self.model_extra or {}


class Global(_Keys):
    datatype: str = Field(alias="core:datatype")
    sample_rate_hz: SampleRate | None = Field(default=None, alias="core:sample_rate")
    channels: int = Field(default=1, alias="core:num_channels", ge=1, le=MAX_CHANNELS)
    offset: Count = Field(default=0, alias="core:offset")
    trailing_bytes: Count = Field(default=0, alias="core:trailing_bytes")
    dataset: str | None = Field(default=None, alias="core:dataset")
    metadata_only: bool = Field(default=False, alias="core:metadata_only")
    collection: str | None = Field(default=None, alias="core:collection")
    channel_index: int | None = Field(default=None, alias="spatial:channel_index")
    kraken_format: str | None = Field(default=None, alias="krakensdr:format")
    kraken_scale: float | None = Field(default=None, alias="krakensdr:iq_scale", ge=1, le=1e12)
    aligned: bool | None = Field(default=None, alias="pdpdoa:aligned")
    full_scale: float | None = Field(default=None, alias="pdpdoa:full_scale", gt=0)


class Capture(_Keys):
    sample_start: Count = Field(default=0, alias="core:sample_start")
    global_index: Count | None = Field(default=None, alias="core:global_index")
    header_bytes: Count = Field(default=0, alias="core:header_bytes")
    frequency_hz: float | None = Field(default=None, alias="core:frequency", le=MAX_FREQUENCY_HZ)
    datetime: str | None = Field(default=None, alias="core:datetime")
    spatial_calibration: Any = Field(default=None, alias="spatial:calibration")
    #: One value for the file's channels, as the extension has it, or one for each.
    phase_offset_deg: float | list[float] | None = Field(default=None, alias="spatial:phase_offset")
    noise_source: bool = Field(default=False, alias="krakensdr:noise_source")
    phase_state: int = Field(default=CONVERGED, alias="krakensdr:phase_state")
    kraken_gain_db: float | list[float] | None = Field(default=None, alias="krakensdr:gain_db")
    gain_db: list[float] | None = Field(default=None, alias="pdpdoa:gain_db")
    gap: bool = Field(default=False, alias="pdpdoa:gap")
    reopened: bool = Field(default=False, alias="pdpdoa:reopened")

    @property
    def is_injected(self) -> bool:
        """Whether it holds a calibration signal in place of the antennas'."""
        return self.noise_source or self.spatial_calibration is not None

    @property
    def is_converged(self) -> bool:
        """Whether the Kraken suite's phase calibration had converged."""
        return self.phase_state & ~MANUAL_CALIBRATION == CONVERGED


class _Annotation(_Keys):
    sample_start: Count = Field(alias="core:sample_start")
    sample_count: Count = Field(alias="core:sample_count")


class Metadata(_Keys):
    #: SigMF's `global` object, whose name is a keyword in Python.
    overall: Global = Field(alias="global")
    captures: list[Capture] = []
    annotations: list[_Annotation] = []

    @field_validator("annotations", mode="before")
    @classmethod
    def _keep_only_clipping(cls, annotations: Any) -> list[Any]:
        listed = annotations if isinstance(annotations, list) else []
        return [item for item in listed if isinstance(item, dict) and item.get("core:label") == CLIPPED_LABEL]


class _Stream(_Keys):
    name: str


class _Listing(_Keys):
    #: SigMF 1.0 wrote each as a pair of name and hash.
    streams: list[_Stream | tuple[str, str]] = Field(alias="core:streams", min_length=1, max_length=MAX_CHANNELS)


class _Collection(_Keys):
    collection: _Listing


def read_metadata(file: StoredFile) -> Metadata:
    return validated(Metadata, parse_json_object(file.read(MAX_METADATA_BYTES), file.label), file.label)


class Streams(NamedTuple):
    """The metadata file of each stream, and the other keys of the collection that lists them, if one does."""

    files: list[StoredFile]
    keys: Mapping[str, Any] = {}


def read_collection(file: StoredFile) -> Streams:
    document = validated(_Collection, parse_json_object(file.read(MAX_METADATA_BYTES), file.label), file.label)
    names = [stream.name if isinstance(stream, _Stream) else stream[0] for stream in document.collection.streams]
    files = [file.sibling(name.removesuffix(".sigmf-meta") + ".sigmf-meta") for name in names]
    return Streams(files, document.collection.extra_keys)


class Timestamp(NamedTuple):
    time_ns: int
    #: The value of the last digit that was written.
    resolution_ns: int


def parse_datetime(text: str, label: str) -> Timestamp:
    """Parse an ISO 8601 time. The fraction is read apart, since the standard library stops at microseconds."""
    fraction = re.search(r"[.,]([0-9]+)", text)
    digits = fraction[1][:9] if fraction else ""
    try:
        whole = datetime.datetime.fromisoformat(text.replace(fraction[0], "") if fraction else text)
        seconds = int(whole.replace(tzinfo=whole.tzinfo or datetime.UTC).timestamp())
    except (ValueError, OverflowError):
        raise InputError(
            f"{label}: core:datetime: should look like 2026-01-31T12:00:00.000Z, not {text!r:.60}"
        ) from None
    return Timestamp(time_ns=seconds * 10**9 + int(digits.ljust(9, "0")), resolution_ns=10 ** (9 - len(digits)))
