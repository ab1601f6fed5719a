"""The calibration file: what was measured, how well, and what it is valid for."""

import json
import math
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from pdpdoa.common.array_types import Complexes, Floats
from pdpdoa.common.files import check_format, parse_json_object, read_bytes, write_atomically
from pdpdoa.common.validation import validated
from pdpdoa.drivers.settings import Decibels, Frequency, SampleRate
from pdpdoa.drivers.source import Tuning
from pdpdoa.estimation.arrays.layout import Positions, as_positions, check_positions, is_line, same_positions
from pdpdoa.estimation.arrays.measured import Deviation

#: Version 2 adds keys, whose defaults say that a file of version 1 does not know.
FORMAT_VERSION = 2
#: A larger file is refused before it is parsed.
MAX_FILE_BYTES = 32 << 20
#: A file's delays are refused beyond this, and clipped to it when they are scaled to another sample rate.
MAX_DELAY_SAMPLES = 1000
#: Two arrays are the same if their positions agree to this.
SAME_POSITION_M = 1e-7
#: The relative tolerance of a frequency or a rate. The Kraken suite's stream rounds the frequency to single precision.
SAME_FREQUENCY_TOLERANCE = 1e-6
#: Two gains of the receiver are the same if they agree to this.
SAME_GAIN_DB = 0.05
#: At each angle of a measured response, some element must have at least this magnitude.
MIN_RESPONSE = 0.1

Bounded = Annotated[float, Field(ge=-1e3, le=1e3)]
Variance = Annotated[float, Field(ge=0, le=1e3)]
Layout = Annotated[Positions, AfterValidator(check_positions)]


class _Record(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class ValidFor(_Record):
    """The array and the receiver's settings that a calibration was made with."""

    positions_m: Layout
    channels: tuple[int, ...]
    frequency_hz: Frequency
    sample_rate_hz: SampleRate
    gain_db: tuple[float, ...] | None
    #: Whether the receiver aligned its own channels.
    aligned: bool | None = None

    def other_array(self, positions_m: Positions, channels: list[int]) -> str | None:
        """How the array that this was made for differs from the given one, if it does."""
        if not same_positions(self.positions_m, positions_m, SAME_POSITION_M):
            stored, given = _printable(self.positions_m), _printable(positions_m)
            return f"was made for another array: its positions_m is {stored}, not {given}"
        if list(self.channels) != channels:
            return f"was made for another array: its channels is {list(self.channels)}, not {channels}"
        return None

    def other_tuning(self, tuning: Tuning) -> str | None:
        """How the receiver's settings differ from those that this was made at, if they do."""
        if not math.isclose(self.frequency_hz, tuning.frequency_hz, rel_tol=SAME_FREQUENCY_TOLERANCE):
            return f"made at {self.frequency_hz / 1e6:.4f} MHz, not {tuning.frequency_hz / 1e6:.4f} MHz"
        if not math.isclose(self.sample_rate_hz, tuning.sample_rate_hz, rel_tol=SAME_FREQUENCY_TOLERANCE):
            return f"made at {self.sample_rate_hz / 1e6:g} MS/s, not {tuning.sample_rate_hz / 1e6:g} MS/s"
        if None not in (self.aligned, tuning.aligned) and self.aligned != tuning.aligned:
            return f"made with the receiver's own alignment {'on, not off' if self.aligned else 'off, not on'}"
        gains = zip(self.gain_db or (), tuning.gain_db or (), strict=False)
        for then_db, now_db in gains:
            if abs(then_db - now_db) > SAME_GAIN_DB:
                return f"made at a gain of {then_db:g} dB, not {now_db:g} dB"
        return None


def _printable(positions_m: Positions) -> object:
    return (np.round(positions_m, 7) + 0.0).tolist()  # Adding 0 avoids printing -0.0.


class ReferenceRecord(_Record):
    source: str
    #: None for an injected signal.
    angle_deg: float | None
    #: The angle that fits best, if the stated one may be off.
    fitted_angle_deg: float | None = None
    snr_db: float
    #: None if it gave only delays.
    residual_deg: float | None
    #: With a measured response: the error of its bearing when it was left out, and with constant gains alone.
    left_out_error_deg: float | None = None
    plain_error_deg: float | None = None


class ResponseRecord(_Record):
    """What multiplies each element's gain at each angle. See `Deviation`."""

    frequency_hz: Frequency
    expected_error_deg: float
    #: A row for each element, at even steps from −180° to 180°.
    real: tuple[tuple[Bounded, ...], ...]
    imag: tuple[tuple[Bounded, ...], ...]
    #: The response's error at each angle: the part that leaves a residual, and the part that moves the bearing.
    misfit_variance_rad2: tuple[Variance, ...]
    turning_variance_rad2: tuple[Variance, ...]

    @model_validator(mode="after")
    def _one_value_for_each_angle(self) -> Self:
        sizes = {len(row) for row in (*self.real, *self.imag, self.misfit_variance_rad2, self.turning_variance_rad2)}
        if len(sizes) > 1 or min(sizes) < 4 or not 0 < len(self.real) == len(self.imag):
            raise ValueError("needs one value of each kind at each of four or more angles")
        if np.hypot(self.real, self.imag).max(axis=0).min() < MIN_RESPONSE:
            raise ValueError("has an angle at which no element responds")
        return self

    @classmethod
    def of(cls, deviation: Deviation, expected_error_deg: float) -> "ResponseRecord":
        misfit_variance, tangent_variance = deviation.variances
        return cls(
            frequency_hz=deviation.frequency_hz,
            expected_error_deg=expected_error_deg,
            real=as_positions(deviation.values.real.round(6)),
            imag=as_positions(deviation.values.imag.round(6)),
            misfit_variance_rad2=_to_four_digits(misfit_variance),
            turning_variance_rad2=_to_four_digits(tangent_variance),
        )

    def deviation(self) -> Deviation:
        variances = np.array([self.misfit_variance_rad2, self.turning_variance_rad2])
        angle_deg = np.linspace(-180, 180, variances.shape[1])
        return Deviation(angle_deg, np.array(self.real) + 1j * np.array(self.imag), variances, self.frequency_hz)


def _to_four_digits(values: Floats) -> tuple[float, ...]:
    return tuple(float(f"{value:.4g}") for value in values)


class Calibration(_Record):
    """Each element's error, in the order of `positions_m`, which the daemon undoes."""

    version: int = FORMAT_VERSION
    created: str
    valid_for: ValidFor
    gain_db: tuple[Decibels, ...]
    #: At the tuner's frequency.
    phase_deg: tuple[Bounded, ...]
    #: How late each channel is; None if no reference was wide enough to tell.
    delay_samples: tuple[Annotated[float, Field(ge=-MAX_DELAY_SAMPLES, le=MAX_DELAY_SAMPLES)], ...] | None
    positions_m: Layout
    #: The variance of each element's phase, as c0 + c1·u + c2·u² with u = sin θ.
    phase_variance_rad2: tuple[Variance, Bounded, Variance]
    delay_variance_samples2: Variance
    #: Where the references lay, from the tuner's frequency. An error of delay grows from there.
    reference_offset_hz: float = Field(ge=-1e11, le=1e11)
    #: What rough reference angles leave unknown; see `Uncertainty`.
    u_variance: Variance
    stretch_variance: Variance = 0.0
    stretch_pivot_u: Bounded = 0.0
    #: For a plane or a measured response, in place of `u_variance`.
    angle_variance_rad2: Variance = 0.0
    #: What a plane's fitted positions add to `phase_variance_rad2`; see `Uncertainty`.
    forward_variance_rad2: tuple[Bounded, Bounded, Variance] = (0.0, 0.0, 0.0)
    #: Whether the phases were the same after the receiver was reopened; None if that was not tried.
    survives_reopen: bool | None = None
    residual_deg: float
    references: tuple[ReferenceRecord, ...]
    response: ResponseRecord | None = None

    @model_validator(mode="after")
    def _one_value_for_each_element(self) -> Self:
        count = len(self.valid_for.positions_m)
        if is_line(self.positions_m) != is_line(self.valid_for.positions_m):
            raise ValueError("positions_m: is a line in one place and a plane in the other")
        if self.response and len(self.response.real) != count:
            raise ValueError(f"response: has {len(self.response.real)} rows for {count} elements")
        for key in ("gain_db", "phase_deg", "delay_samples", "positions_m"):
            values = getattr(self, key)
            if values is not None and len(values) != count:
                raise ValueError(f"{key}: has {len(values)} values for {count} elements")
        return self

    @property
    def gains(self) -> Complexes:
        return np.asarray(10 ** (np.array(self.gain_db) / 20) * np.exp(1j * np.radians(self.phase_deg)))

    def delays_at(self, sample_rate_hz: float) -> Floats:
        """How late each channel is, in samples at this rate. Delays that were not measured are 0."""
        if not self.delay_samples:
            return np.zeros(len(self.positions_m))
        delay_samples = np.array(self.delay_samples) * (sample_rate_hz / self.valid_for.sample_rate_hz)
        return np.asarray(np.clip(delay_samples, -MAX_DELAY_SAMPLES, MAX_DELAY_SAMPLES))

    def save(self, path: Path) -> None:
        content = {"format": "pdpdoa-calibration"} | self.model_dump()
        write_atomically(path, (json.dumps(content, indent=2) + "\n").encode())

    @classmethod
    def load(cls, path: Path) -> "Calibration":
        content = parse_json_object(read_bytes(path, MAX_FILE_BYTES), path)
        check_format(content, path, "calibration", FORMAT_VERSION)
        return validated(cls, {k: v for k, v in content.items() if k != "format"}, path)
