"""What `locate` says about a transmitter. docs/locating.md explains each field."""

from dataclasses import dataclass

#: The band of all that a scan finds. Only their frequencies tell its transmitters apart.
SCAN = "scan"


@dataclass(frozen=True, kw_only=True, eq=False)
class PositionReport:
    """The order of the fields is that of the columns in CSV, so new ones go last."""

    band: str
    frequency_hz: float | None
    time_ns: int | None
    #: These five are None if the bearings fix no place.
    latitude_deg: float | None = None
    longitude_deg: float | None = None
    semi_major_m: float | None = None
    semi_minor_m: float | None = None
    orientation_deg: float | None = None
    bearings: int
    stations: int
    flags: list[str]
    alt_latitude_deg: float | None = None
    alt_longitude_deg: float | None = None
    ambiguity: float | None = None
    sites: int = 0
    wild_sites: int = 0


def name_of(position: PositionReport) -> str:
    """For a label."""
    return (
        f"{position.frequency_hz / 1e6:.4f} MHz" if position.band == SCAN and position.frequency_hz else position.band
    )
