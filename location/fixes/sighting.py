"""One bearing from a known place, as all the directions in which its transmitter may lie."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

from pdpdoa.common.validation import validated

from ..geodesy import Point
from ..settings import Latitude

#: The bearings that carry one of these do not point at a transmitter.
FALSE_FLAGS = ("uncalibrated", "image", "weak")
#: The chance of a runner-up whose `ambiguity` is not given.
UNSTATED_AMBIGUITY = 0.3
#: Against the first source, the odds that a further one is what the other stations hear.
FURTHER_ODDS = 0.25
#: The same for an echo.
ECHO_ODDS = 0.1
#: A larger error says nothing of the direction, and its square may overflow.
LARGEST_SIGMA_DEG = 360.0

Degrees = Annotated[float, Field(ge=-360, le=360)] | None
Sigma = Annotated[float, Field(ge=0)] | None
Hertz = Annotated[float, Field(ge=0, le=1e13)] | None


class SourceKeys(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, coerce_numbers_to_str=True)

    compass_deg: Degrees = None
    compass_sigma_deg: Sigma = None
    mirror_compass_deg: Degrees = None
    angle_deg: Degrees = None
    sigma_deg: Sigma = None
    alt_angle_deg: Degrees = None
    ambiguity: Annotated[float, Field(ge=0, le=1)] | None = None
    echo: bool = False


class BearingKeys(SourceKeys):
    band: str = Field(min_length=1, max_length=200)
    station: Annotated[str, Field(max_length=200)] | None = None
    latitude_deg: Latitude | None = None
    longitude_deg: Annotated[float, Field(ge=-180, le=360)] | None = None
    heading_deg: Degrees = None
    heading_error_deg: Annotated[float, Field(ge=0, le=180)] | None = None
    time_ns: Annotated[int, Field(ge=0, lt=1 << 63)] | None = None
    frequency_hz: Hertz = None
    bandwidth_hz: Hertz = None
    flags: list[str] | None = None
    sources: Annotated[list[SourceKeys], Field(max_length=64)] | None = None


class Direction(NamedTuple):
    deg: float
    sigma_deg: float | None
    #: Those of one bearing add up to 1.
    chance: float


@dataclass(slots=True, eq=False)
class Sighting:
    band: str
    #: Empty if it has no name.
    station: str
    time_ns: int | None
    frequency_hz: float | None
    bandwidth_hz: float | None
    #: Why it cannot be used, in words that follow "bearings". The rest then means nothing.
    flaw: str | None
    place: Point
    #: The bearing itself comes first.
    directions: tuple[Direction, ...]
    #: The error that all of the station's bearings share.
    heading_error_deg: float
    #: How many bearings it stands for, once others have been thinned out.
    bearings: int = 1
    #: False for a file's bearing among live ones.
    ages: bool = True


def read_sighting(keys: Mapping[str, Any], label: object) -> Sighting:
    """From the keys of a bearing. `label` is what an error calls it."""
    bearing = validated(BearingKeys, keys, label)
    flaw = _flaw(bearing)
    return Sighting(
        band=bearing.band,
        station=bearing.station or "",
        time_ns=bearing.time_ns,
        frequency_hz=bearing.frequency_hz or None,
        bandwidth_hz=bearing.bandwidth_hz or None,
        flaw=flaw,
        place=(bearing.latitude_deg or 0.0, bearing.longitude_deg or 0.0),
        directions=() if flaw else directions_of(bearing),
        heading_error_deg=bearing.heading_error_deg or 0.0,
    )


def _flaw(bearing: BearingKeys) -> str | None:
    if bearing.latitude_deg is None or bearing.longitude_deg is None:
        return "have no latitude_deg or longitude_deg"
    if bearing.compass_deg is None:
        return "have no compass_deg"
    if not _has_direction(bearing):
        return f"state an error of over {LARGEST_SIGMA_DEG:g}°"
    return next((f"are flagged {flag}" for flag in bearing.flags or () if flag in FALSE_FLAGS), None)


def _sigma_deg(source: SourceKeys) -> float | None:
    return source.sigma_deg if source.compass_sigma_deg is None else source.compass_sigma_deg


def _has_direction(source: SourceKeys) -> bool:
    return (_sigma_deg(source) or 0.0) <= LARGEST_SIGMA_DEG


def directions_of(bearing: BearingKeys) -> tuple[Direction, ...]:
    directions = _lobes(bearing, bearing.heading_deg, 1.0)
    for source in filter(_has_direction, (bearing.sources or [])[1:]):
        directions += _lobes(source, bearing.heading_deg, ECHO_ODDS if source.echo else FURTHER_ODDS)
    total = sum(direction.chance for direction in directions)
    if total == 1:
        return tuple(directions)
    return tuple(direction._replace(chance=direction.chance / total) for direction in directions)


def _lobes(source: SourceKeys, heading_deg: float | None, odds: float) -> list[Direction]:
    """A source's own direction and its runner-up, each with its mirror."""
    if source.compass_deg is None:
        return []
    sigma_deg, angle_deg = _sigma_deg(source), source.angle_deg
    if angle_deg is None and heading_deg is not None:
        angle_deg = source.compass_deg - heading_deg
    lobes = [(0.0, 1.0)]
    if source.alt_angle_deg is not None and angle_deg is not None and source.ambiguity != 0:
        # With many lobes, the chosen one may be less likely than not, and still the likeliest.
        ambiguity = min(source.ambiguity or UNSTATED_AMBIGUITY, 0.5)
        lobes = [(0.0, 1 - ambiguity), (source.alt_angle_deg - angle_deg, ambiguity)]
    sides = [(source.compass_deg, 1)]
    if source.mirror_compass_deg is not None:
        sides.append((source.mirror_compass_deg, -1))
    return [
        Direction((side_deg + sign * aside_deg) % 360, sigma_deg, odds * chance / len(sides))
        for aside_deg, chance in lobes
        for side_deg, sign in sides
    ]
