"""The report of a transmitter's position, as `locate` prints and publishes it. docs/locating.md has each field."""

from dataclasses import dataclass

#: The band name of every signal that a scan finds. Only their frequencies tell those transmitters apart.
SCAN = "scan"


@dataclass(frozen=True, kw_only=True, eq=False)
class PositionReport:
    """The order of the fields is that of the columns in CSV, so new ones go last."""

    band: str
    frequency_hz: float | None
    time_ns: int | None
    #: The position and its 95 % error ellipse. All five are None if the bearings fix no position.
    latitude_deg: float | None = None
    longitude_deg: float | None = None
    semi_major_m: float | None = None
    semi_minor_m: float | None = None
    orientation_deg: float | None = None
    bearings: int
    stations: int
    flags: list[str]
    #: The second most probable mode of the posterior, if it has one.
    alt_latitude_deg: float | None = None
    alt_longitude_deg: float | None = None
    #: The probability that lies outside the main mode.
    ambiguity: float | None = None
    sites: int = 0
    #: How many of the sites are outliers.
    wild_sites: int = 0


def name_of(position: PositionReport) -> str:
    """A label for a map: the band's name, or the frequency of a signal that a scan found."""
    if position.band == SCAN and position.frequency_hz:
        return f"{position.frequency_hz / 1e6:.4f} MHz"
    return position.band
