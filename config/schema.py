"""The configuration's keys, defaults and limits, as a Pydantic model for each section. See docs/configuration.md."""

import math
import socket
import unicodedata
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, TypeAdapter, ValidationInfo, field_validator, model_validator

from pdpdoa.calibration.settings import CalibrationSettings
from pdpdoa.common.addresses import DEFAULT_ENDPOINT, check_endpoint, split_address
from pdpdoa.common.errors import InputError
from pdpdoa.common.settings import RelativePath, Section, Text
from pdpdoa.common.units import format_hertz
from pdpdoa.drivers.settings import (
    Frequency,
    SigmfSettings,
    SimSettings,
    SoapySettings,
    SourceSettings,
    numbers_or_points,
)
from pdpdoa.dsp import DEFAULT_FALSE_ALARM
from pdpdoa.dsp.scan.layout import Layout
from pdpdoa.estimation import METHODS
from pdpdoa.estimation.arrays.ideal import ideal_array
from pdpdoa.estimation.arrays.layout import (
    MAX_ELEMENTS,
    Positions,
    Range,
    check_elevation,
    check_fov,
    check_positions,
    circle_positions,
    is_line,
    wrapped_deg,
)
from pdpdoa.estimation.arrays.model import ArrayModel
from pdpdoa.location.fixes.position import SCAN as SCAN
from pdpdoa.location.settings import LocationSettings

from .unit_errors import bandwidth_unit_error, frequency_unit_error, length_unit_error, offset_error, rate_unit_error

#: The limit on the number of [[band]] sections.
MAX_BANDS = 128
#: The limit on `estimator.max_sources`.
MAX_SOURCES = 8
#: The limit on `estimator.window_s`.
MAX_WINDOW_S = 600
#: The limit with bursts is lower, since a burst's samples are held in memory until it ends or is cut.
MAX_BURST_WINDOW_S = 2
#: Fewer samples than this in a window give no estimate of the noise, and so none of a bearing's error.
MIN_WINDOW_SAMPLES = 2
#: The limit on `scan.max_signals`.
MAX_SIGNALS = 1024
#: A band may pass the stream's edge by this share, so that rounding does not refuse one that just fits.
EDGE_TOLERANCE = 1e-9
#: The name of the band that is the whole stream, when neither a band nor a scan is configured.
WIDEBAND = "wideband"
#: The error for an array without a geometry.
NO_POSITIONS = "is missing; give it, or for a circle, circle = { elements = 5, radius_m = 0.2 }"
_FLOAT_LIST = TypeAdapter(list[float])


def _plain_name(name: str) -> str:
    if not name or any(unicodedata.category(character) in ("Cc", "Cs") for character in name):
        raise ValueError("must be some text without control characters")
    return name


Name = Annotated[str, Field(max_length=200), AfterValidator(_plain_name)]
FalseAlarm = Annotated[float, Field(ge=1e-30, le=0.25)]
#: No bearing reports a higher `snr_db`, so a higher threshold would pass nothing.
SnrDb = Annotated[float, Field(ge=-100, le=70)]


class CircleSettings(Section):
    elements: int = Field(ge=3, le=MAX_ELEMENTS)
    radius_m: float = Field(ge=1e-6, le=1e6)


class ArraySettings(Section):
    """The order of the fields matters: a validator sees the earlier ones, unless they are wrong and reported first."""

    circle: CircleSettings | None = None
    #: From `circle`, if that is given.
    positions_m: Positions = Field(default=None, validate_default=True)
    fov_deg: Range = Field(default=None, validate_default=True)
    elevation_deg: Range | None = None
    channels: list[Annotated[int, Field(ge=0, lt=256)]] | None = None

    @field_validator("positions_m", mode="before")
    @classmethod
    def _positions_are_usable(cls, positions_m: Any, info: ValidationInfo) -> Positions:
        circle = info.data.get("circle")
        if (positions_m is None) == (circle is None):
            raise ValueError("give either this or circle, not both" if circle else NO_POSITIONS)
        if circle:
            return circle_positions(circle.elements, circle.radius_m)
        return check_positions(numbers_or_points(positions_m))

    @field_validator("fov_deg", "elevation_deg", mode="before")
    @classmethod
    def _range_is_usable(cls, angles_deg: Any, info: ValidationInfo) -> Range | None:
        check = check_fov if info.field_name == "fov_deg" else check_elevation
        if angles_deg is not None:
            angles_deg = _FLOAT_LIST.validate_python(angles_deg, strict=True)
        # If the positions are wrong, that is reported first, and any circle can stand in for them.
        positions_m = info.data.get("positions_m") or circle_positions(3, 1)
        return check(angles_deg, positions_m)

    @model_validator(mode="after")
    def _one_channel_each(self) -> Self:
        if not len(self.rows) == len(set(self.rows)) == len(self.positions_m):
            raise ValueError(f"channels must name {len(self.positions_m)} different channels, one for each position")
        return self

    @property
    def rows(self) -> list[int]:
        """The source's channel for each position."""
        return list(range(len(self.positions_m))) if self.channels is None else self.channels

    def at(self, frequency_hz: float, positions_m: Positions | None = None) -> ArrayModel:
        """The ideal array model at a frequency. A calibration's fitted `positions_m` replace the configured ones."""
        try:
            return ideal_array(positions_m or self.positions_m, frequency_hz, self.fov_deg, self.elevation_deg)
        except InputError as error:
            unit_error = self.unit_error_at(frequency_hz)
            raise InputError(f"{unit_error}. As it is, {error}" if unit_error else str(error)) from None

    def unit_error_at(self, frequency_hz: float) -> str | None:
        """Advice on units, if the array is far too large or too small for the frequency."""
        return self.too_large_at(frequency_hz) or frequency_unit_error("frequency_hz", frequency_hz, self.positions_m)

    def too_large_at(self, frequency_hz: float) -> str | None:
        return length_unit_error(self.positions_m, self.circle.radius_m if self.circle else None, frequency_hz)


class EstimatorSettings(Section):
    method: str = "pdp"
    window_s: float = Field(default=0.05, gt=0, le=MAX_WINDOW_S)
    bursts: bool = False
    table: RelativePath | None = None
    max_sources: int = Field(default=3, ge=1, le=MAX_SOURCES)

    @field_validator("method")
    @classmethod
    def _method_exists(cls, method: str) -> str:
        if method not in METHODS:
            raise ValueError(f"should be one of {', '.join(METHODS)}, not {method!r:.60}")
        return method

    @model_validator(mode="after")
    def _bursts_fit_in_memory(self) -> Self:
        if self.bursts and self.window_s > MAX_BURST_WINDOW_S:
            raise ValueError(f"with bursts = true, window_s is limited to {MAX_BURST_WINDOW_S} s")
        return self


class SquelchSettings(Section):
    enabled: bool = True
    false_alarm: FalseAlarm = DEFAULT_FALSE_ALARM
    min_snr_db: SnrDb | None = None

    def thresholds_for(self, overrides: "BandSettings | ScanSettings | None") -> tuple[float, float]:
        """The false-alarm probability and the minimum SNR in dB, after a band's or the scan's overrides."""
        false_alarm = self.false_alarm
        min_snr_db = self.min_snr_db
        if overrides and overrides.false_alarm is not None:
            false_alarm = overrides.false_alarm
        if overrides and overrides.min_snr_db is not None:
            min_snr_db = overrides.min_snr_db
        return false_alarm, -math.inf if min_snr_db is None else min_snr_db


class BandSettings(Section):
    name: Name
    frequency_hz: Frequency
    bandwidth_hz: float = Field(ge=1, le=1e11)
    false_alarm: FalseAlarm | None = None
    min_snr_db: SnrDb | None = None

    def outside(self, frequency_hz: float, sample_rate_hz: float) -> str | None:
        """Why the band does not fit into this stream, if it does not."""
        far_edge_offset_hz = abs(self.frequency_hz - frequency_hz) + self.bandwidth_hz / 2
        if far_edge_offset_hz <= sample_rate_hz / 2 * (1 + EDGE_TOLERANCE):
            return None
        if self.bandwidth_hz > sample_rate_hz:
            return (
                f"band {self.name!r} has a bandwidth_hz of {format_hertz(self.bandwidth_hz)}, and so is wider than the "
                f"stream, whose sample rate is {format_hertz(sample_rate_hz, 'S/s')}"
            )
        low_mhz = (frequency_hz - sample_rate_hz / 2) / 1e6
        high_mhz = (frequency_hz + sample_rate_hz / 2) / 1e6
        return (
            f"band {self.name!r} (frequency_hz {self.frequency_hz / 1e6:.9g} MHz, bandwidth_hz {self.bandwidth_hz:g}) "
            f"is outside the stream, which covers {low_mhz:.9g} to {high_mhz:.9g} MHz"
        )


class ScanSettings(Section):
    resolution_hz: float | None = Field(default=None, gt=0, le=1e11)
    max_signals: int = Field(default=64, ge=1, le=MAX_SIGNALS)
    false_alarm: FalseAlarm | None = None
    min_snr_db: SnrDb | None = None


class PublishSettings(Section):
    endpoint: Annotated[Text, AfterValidator(check_endpoint)] = DEFAULT_ENDPOINT
    snapshots: bool = True
    secret_key_file: RelativePath | None = None
    allowed_keys: list[RelativePath] = Field(default_factory=list, max_length=1000)

    @model_validator(mode="after")
    def _keys_go_together(self) -> Self:
        if bool(self.secret_key_file) != bool(self.allowed_keys):
            raise ValueError("secret_key_file and allowed_keys go together")
        return self


class HttpSettings(Section):
    listen: str = "127.0.0.1:9556"

    @field_validator("listen")
    @classmethod
    def _is_an_address(cls, listen: str) -> str:
        split_address(listen)
        return listen


class Config(Section):
    station: Name = Field(default_factory=socket.gethostname)
    array: ArraySettings
    source: SourceSettings = Field(default_factory=SimSettings, discriminator="kind")
    estimator: EstimatorSettings = Field(default_factory=EstimatorSettings)
    squelch: SquelchSettings = Field(default_factory=SquelchSettings)
    calibration: CalibrationSettings = Field(default_factory=CalibrationSettings)
    band: list[BandSettings] = Field(default_factory=list, max_length=MAX_BANDS)
    scan: ScanSettings | None = None
    location: LocationSettings = Field(default_factory=LocationSettings)
    publish: PublishSettings = Field(default_factory=PublishSettings)
    http: HttpSettings = Field(default_factory=HttpSettings)

    @field_validator("source", mode="before")
    @classmethod
    def _kind_has_a_default(cls, source: Any) -> Any:
        if isinstance(source, dict) and "kind" not in source:
            return {"kind": "sigmf" if "path" in source else "sim"} | source
        return source

    def window_fits(self, sample_rate_hz: float) -> bool:
        """Whether a window holds enough samples at this rate, once its length is rounded."""
        return self.estimator.window_s * sample_rate_hz >= MIN_WINDOW_SAMPLES - 0.5

    @model_validator(mode="after")
    def _bands_are_usable(self) -> Self:
        names = [band.name for band in self.band]
        for index, band in enumerate(self.band):
            if self.scan and band.name == SCAN:
                raise ValueError(f"band[{index}].name: {SCAN!r} is the name of [scan]'s bearings; choose another")
            if band.name in names[:index]:
                raise ValueError(f"band[{index}].name: {band.name!r} is used twice")
            if band.bandwidth_hz * self.estimator.window_s < MIN_WINDOW_SAMPLES:
                needs = f"at least {MIN_WINDOW_SAMPLES / band.bandwidth_hz:g}"
                if hint := bandwidth_unit_error(f"band[{index}].bandwidth_hz", band.bandwidth_hz):
                    raise ValueError(f"{hint}. A band that is truly so narrow needs an estimator.window_s of {needs}")
                raise ValueError(
                    f"estimator.window_s: is too short for band {band.name!r}; at a bandwidth_hz of "
                    f"{band.bandwidth_hz:g} it must be {needs}"
                )
        return self

    @model_validator(mode="after")
    def _pilot_is_usable(self) -> Self:
        pilot = self.calibration.pilot_band
        if pilot is not None and pilot not in [band.name for band in self.band]:
            raise ValueError(f"calibration.pilot_band: no [[band]] is named {pilot!r}")
        if is_line(self.array.positions_m) and abs(wrapped_deg(self.calibration.pilot_angle_deg or 0.0)) > 90:
            raise ValueError(
                "calibration.pilot_angle_deg: must be from -90 to 90, since a line cannot tell front from back"
            )
        return self

    @model_validator(mode="after")
    def _bursts_have_a_squelch(self) -> Self:
        if self.estimator.bursts and not self.squelch.enabled:
            raise ValueError("estimator.bursts: needs the squelch, which finds the bursts")
        return self

    @property
    def bands(self) -> dict[str, BandSettings | None]:
        """The bands by name. None stands for the whole stream."""
        if not self.band and not self.scan:
            return {WIDEBAND: None}
        return {band.name: band for band in self.band}

    @property
    def band_names(self) -> list[str]:
        """Every `band` that a message can have."""
        names = list(self.bands)
        if self.scan:
            names.append(SCAN)
        return names

    def scan_layout(self, sample_rate_hz: float, window_samples: int | None = None) -> Layout:
        assert self.scan
        window_samples = window_samples or round(self.estimator.window_s * sample_rate_hz)
        return Layout.of(len(self.array.rows), sample_rate_hz, window_samples, self.scan.resolution_hz)

    def check_stream(self, *tunings: tuple[float, float]) -> None:
        """Refuse what cannot work on a stream that has only these frequencies and rates."""
        for _, rate_hz in tunings:
            if not self.window_fits(rate_hz):
                raise InputError(
                    rate_unit_error(rate_hz) or f"estimator.window_s: must hold at least {MIN_WINDOW_SAMPLES} samples"
                )
        # The array model and the scan's layout are built only for the errors that they raise.
        for frequency_hz, sample_rate_hz in tunings:
            self.array.at(frequency_hz)
            if self.scan:
                self.scan_layout(sample_rate_hz)
        for index, band in enumerate(self.band):
            problems = [band.outside(*tuning) for tuning in tunings]
            if all(problems):
                raise InputError(f"{problems[0]}; {self.band_advice(index, tunings[0])}")

    def band_unit_error(self, index: int, tuning: tuple[float, float] | None) -> str | None:
        key = f"band[{index}].frequency_hz"
        frequency_hz = self.band[index].frequency_hz
        as_offset = offset_error(key, frequency_hz, tuning) if tuning else None
        return as_offset or frequency_unit_error(key, frequency_hz, self.array.positions_m)

    def band_advice(self, index: int, tuning: tuple[float, float]) -> str:
        """What to change when a band does not fit into a stream of this frequency and rate."""
        _, rate_hz = tuning
        unit_error = self.band_unit_error(index, tuning) or rate_unit_error(rate_hz)
        if unit_error:
            return unit_error
        if self.band[index].bandwidth_hz > rate_hz:
            return "make the band narrower"
        return "correct the band or the tuning"

    @property
    def highest_frequency_hz(self) -> float | None:
        """The highest band's frequency, or else the source's. The array is most ambiguous there."""
        return max((band.frequency_hz for band in self.band), default=self.source.frequency_hz)

    @property
    def fixed_tuning(self) -> tuple[float, float] | None:
        """The frequency and rate, if the configuration decides them."""
        if isinstance(self.source, SimSettings | SoapySettings):
            return self.source.frequency_hz, self.source.sample_rate_hz
        return None

    def for_recordings(self) -> SigmfSettings:
        """The settings by which to read a recording, whatever source the daemon uses."""
        if isinstance(self.source, SigmfSettings):
            return self.source
        return SigmfSettings(**self.source.model_dump(include={"block_samples", "remove_dc"}, exclude_unset=True))


def default_config() -> Config:
    """Five elements over 4.6 wavelengths at the simulator's default frequency."""
    return Config.model_validate({"array": {"positions_m": [0.0, 0.06, 0.36, 0.6, 1.38]}})
