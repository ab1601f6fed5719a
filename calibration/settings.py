"""The `[calibration]` section of the configuration. See docs/configuration.md."""

from typing import Self

from pydantic import Field, model_validator

from pdpdoa.common.settings import RelativePaths, Seconds, Section, Text
from pdpdoa.drivers.settings import Angle

#: The longest list of calibration files that a configuration may give.
MAX_FILES = 64


class CalibrationSettings(Section):
    file: RelativePaths = Field(default=[], max_length=MAX_FILES)
    survives_reopen: bool | None = None
    pilot_band: Text | None = None
    pilot_angle_deg: Angle | None = None
    pilot_injected: bool = False
    pilot_averaging_s: Seconds = 0.5
    pilot_timeout_s: Seconds = 10.0

    @model_validator(mode="after")
    def _check_pilot_keys(self) -> Self:
        if self.pilot_injected and self.pilot_angle_deg is not None:
            raise ValueError("a pilot has either a pilot_angle_deg or pilot_injected = true")
        if (self.pilot_band is not None) != (self.pilot_angle_deg is not None or self.pilot_injected):
            raise ValueError("pilot_band and pilot_angle_deg go together, or pilot_band and pilot_injected")
        return self
