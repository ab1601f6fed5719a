"""The `[location]` section of the configuration. See docs/configuration.md."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from pdpdoa.common.settings import Section
from pdpdoa.drivers.settings import Address, Angle

#: About what a hand compass, or an array lined up with a car by eye, achieves.
DEFAULT_HEADING_ERROR_DEG = 2.0

Latitude = Annotated[float, Field(ge=-90, le=90)]
Longitude = Annotated[float, Field(ge=-180, le=180)]


class LocationSettings(Section):
    latitude_deg: Latitude | None = None
    longitude_deg: Longitude | None = None
    heading_deg: Angle | None = None
    heading_error_deg: float = Field(default=DEFAULT_HEADING_ERROR_DEG, ge=0, le=90)
    gpsd: Address | None = None
    mount_deg: Angle = 0.0
    declination_deg: Annotated[float, Field(ge=-180, le=180)] | None = None

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        if (self.latitude_deg is None) != (self.longitude_deg is None) and not self.gpsd:
            raise ValueError("latitude_deg and longitude_deg go together")
        for key in ("mount_deg", "declination_deg"):
            if getattr(self, key) and self.heading_deg is not None:
                raise ValueError(
                    f"{key} corrects a heading from gpsd, and heading_deg is already the array's own from true north; "
                    "leave one of the two out"
                )
        return self
