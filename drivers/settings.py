"""The `[source]` section of the configuration, one model for each kind. See docs/configuration.md."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, model_validator

from pdpdoa.common.addresses import split_address
from pdpdoa.common.settings import RelativePaths, Seconds, Section, Text
from pdpdoa.estimation.arrays.layout import MAX_ELEMENTS

#: Bounds the memory of one block, to 8 MiB a channel.
MAX_BLOCK_SAMPLES = 1 << 20
#: A higher sample rate, in a setting or in a stream's header, is taken for an error.
MAX_SAMPLE_RATE_HZ = 1e11
#: A higher frequency, in a setting or in a stream's header, is taken for an error.
MAX_FREQUENCY_HZ = 1e13


def _checked_address(text: str) -> str:
    split_address(text, default_port=1)
    return text


Frequency = Annotated[float, Field(ge=1, le=MAX_FREQUENCY_HZ)]
SampleRate = Annotated[float, Field(ge=1, le=MAX_SAMPLE_RATE_HZ)]
Angle = Annotated[float, Field(ge=-360, le=360)]
Elevation = Annotated[float, Field(ge=-90, le=90)]
Decibels = Annotated[float, Field(ge=-200, le=200)]
Address = Annotated[str, AfterValidator(_checked_address)]
PerChannel = Annotated[list[Annotated[float, Field(ge=-1000, le=1000)]], Field(max_length=MAX_ELEMENTS)]


def numbers_or_points(values: Any) -> list[Any]:
    """A list of numbers, or of lists of them. Unlike a union's, its errors name the one value that is wrong."""
    number = Annotated[float, Field(ge=-1e9, le=1e9)]
    is_nested = isinstance(values, list) and any(isinstance(value, list) for value in values)
    adapter: TypeAdapter[list[Any]] = TypeAdapter(list[list[number]] if is_nested else list[number])
    checked = adapter.validate_python(values, strict=True)
    if is_nested and {len(point) for point in checked} not in ({2}, {3}):
        raise ValueError("must give [x, y] for every element, or [x, y, z] for every element")
    return checked


class _CommonSettings(Section):
    block_samples: int = Field(default=4096, ge=16, le=MAX_BLOCK_SAMPLES)
    remove_dc: bool = True


class Echo(Section):
    """A multipath component: the emitter's signal, arriving by another path."""

    angle_deg: Angle
    elevation_deg: Elevation = 0.0
    gain_db: Decibels = -6.0
    phase_deg: Angle = 0.0


class Emitter(Section):
    angle_deg: Angle = 0.0
    elevation_deg: Elevation = 0.0
    snr_db: Decibels = 20.0
    offset_hz: float = 0.0
    waveform: Literal["tone", "noise", "fm"] = "tone"
    bandwidth_hz: SampleRate | None = None
    sweep_to_deg: Angle | None = None
    sweep_period_s: Seconds = 20.0
    start_s: float = Field(default=0.0, ge=0, le=1e6)
    burst_s: Seconds | None = None
    period_s: Seconds | None = None
    #: Fed to all channels alike behind the antennas, as a calibration signal is.
    injected: bool = False
    echo: list[Echo] = Field(default_factory=list, max_length=8)

    @model_validator(mode="after")
    def _bursts_fit(self) -> Self:
        if self.period_s is not None and not (self.burst_s and self.burst_s <= self.period_s):
            raise ValueError("period_s needs a burst_s that is no longer than it")
        if (self.waveform == "fm") != (self.bandwidth_hz is not None):
            raise ValueError('waveform = "fm" and bandwidth_hz go together')
        return self


class SimSettings(_CommonSettings):
    kind: Literal["sim"] = "sim"
    remove_dc: bool = False
    frequency_hz: Frequency = 1e9
    sample_rate_hz: SampleRate = 2.4e6
    angle_deg: Angle | None = None
    elevation_deg: Elevation | None = None
    snr_db: Decibels = 20.0
    emitter: list[Emitter] | None = Field(default=None, max_length=64)
    noise_dbfs: float = Field(default=-40.0, ge=-200, le=20)
    seed: int | None = Field(default=None, ge=0, lt=1 << 63)
    gain_error_db: Annotated[list[Decibels], Field(max_length=MAX_ELEMENTS)] | None = None
    phase_error_deg: PerChannel | None = None
    delay_error_samples: PerChannel | None = None
    position_error_m: Annotated[list[Any], BeforeValidator(numbers_or_points)] | None = None
    coupling_db: Annotated[float, Field(ge=-200, le=0)] | None = None

    @model_validator(mode="after")
    def _emitters_are_consistent(self) -> Self:
        if self.emitter is not None and {"angle_deg", "elevation_deg", "snr_db"} & self.model_fields_set:
            raise ValueError("with [[source.emitter]], angle_deg, elevation_deg and snr_db belong in each emitter")
        for emitter in self.emitter or []:
            if 2 * abs(emitter.offset_hz) + (emitter.bandwidth_hz or 0) > self.sample_rate_hz:
                raise ValueError(
                    "an emitter's offset_hz must be within half of sample_rate_hz, with all of any bandwidth_hz; "
                    "all three are in hertz, so 2.4 MS/s is 2.4e6"
                )
        return self


class SigmfSettings(_CommonSettings):
    kind: Literal["sigmf"] = "sigmf"
    remove_dc: bool = False
    #: Several files are one channel each.
    path: RelativePaths = Field(default=[], max_length=1024)
    loop: bool = True
    #: This and the keys below are for recordings whose metadata lacks them.
    frequency_hz: Frequency | None = None
    sample_rate_hz: SampleRate | None = None
    datatype: Text | None = None
    file_channels: int | None = Field(default=None, ge=1, le=256)
    variable: Text | None = None


class SoapySettings(_CommonSettings):
    kind: Literal["soapy"] = "soapy"
    args: Text = ""
    stream_args: Text = ""
    frequency_hz: Frequency
    sample_rate_hz: SampleRate = 2.4e6
    gain_db: Decibels | None = None
    bandwidth_hz: SampleRate | None = None
    antenna: Text | None = None
    clock_source: Text | None = None
    time_source: Text | None = None


class HeimdallSettings(_CommonSettings):
    kind: Literal["heimdall"] = "heimdall"
    address: Address = "127.0.0.1:5000"
    #: By default the port after the data port.
    control_port: int | None = Field(default=None, ge=1, le=65535)
    frequency_hz: Frequency | None = None
    gain_db: float | None = Field(default=None, ge=0, le=50)
    #: Only checked against the stream: Heimdall's own configuration sets it.
    sample_rate_hz: SampleRate | None = None


class KrakenSuiteSettings(_CommonSettings):
    kind: Literal["kraken-suite"] = "kraken-suite"
    address: Address = "127.0.0.1:8091"
    #: Only checked against the stream: the suite does the tuning.
    frequency_hz: Frequency | None = None
    #: The stream does not carry its rate, which is fixed when the suite is built.
    sample_rate_hz: SampleRate = 2.4e6


SourceSettings = SimSettings | SigmfSettings | SoapySettings | HeimdallSettings | KrakenSuiteSettings
