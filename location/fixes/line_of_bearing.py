"""A line of bearing: one measurement from a known place, validated and turned into a mixture of directions.

The mixture has a component for every direction in which the transmitter may lie: the bearing itself, the runner-up
lobe, a line array's mirror of each, and the same for every further source.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

from pdpdoa.common.validation import validated

from ..geodesy import Point
from ..settings import Latitude

#: The bearings that carry one of these do not point at a transmitter.
FALSE_FLAGS = ("uncalibrated", "image", "weak")
#: The probability of a runner-up whose `ambiguity` is not given.
UNSTATED_AMBIGUITY = 0.3
#: With many lobes the stated ambiguity may exceed this, but the runner-up is never likelier than the chosen lobe.
MAX_RUNNER_UP_PROBABILITY = 0.5
#: The prior odds, against the first source, that a further source is the one which the other stations receive.
FURTHER_SOURCE_ODDS = 0.25
#: The same odds for a source that is marked as an echo.
ECHO_ODDS = 0.1
#: A larger error says nothing of the direction, and its square may overflow.
MAX_SIGMA_DEG = 360.0

Degrees = Annotated[float, Field(ge=-360, le=360)] | None
Sigma = Annotated[float, Field(ge=0)] | None
Hertz = Annotated[float, Field(ge=0, le=1e13)] | None


class SourceKeys(BaseModel):
    """The keys that describe one source, in a bearing message or a row of a file."""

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
    """The keys of a whole bearing. The inherited ones describe its first source."""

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
    """One component of the mixture. Its azimuth is from true north."""

    deg: float
    sigma_deg: float | None
    #: The mixture weight. Those of one bearing add up to 1.
    chance: float


@dataclass(slots=True, eq=False)
class LineOfBearing:
    band: str
    #: Empty if it has no name.
    station: str
    time_ns: int | None
    frequency_hz: float | None
    bandwidth_hz: float | None
    #: Why it cannot be used, in words that follow "bearings". `place` and `directions` then mean nothing.
    flaw: str | None
    place: Point
    #: The bearing itself comes first.
    directions: tuple[Direction, ...]
    #: The standard deviation of the heading bias, which all of the station's bearings share.
    heading_error_deg: float
    #: How many bearings it stands for, once others have been thinned out.
    bearings: int = 1
    #: Whether it expires. A bearing from a file that is mixed with live ones does not.
    ages: bool = True


def read_line_of_bearing(keys: Mapping[str, Any], label: object) -> LineOfBearing:
    """Validate the keys of a bearing. An `InputError` names it by `label`."""
    bearing = validated(BearingKeys, keys, label)
    flaw = _flaw(bearing)
    return LineOfBearing(
        band=bearing.band,
        station=bearing.station or "",
        time_ns=bearing.time_ns,
        frequency_hz=bearing.frequency_hz or None,
        bandwidth_hz=bearing.bandwidth_hz or None,
        flaw=flaw,
        place=(bearing.latitude_deg or 0.0, bearing.longitude_deg or 0.0),
        directions=() if flaw else _directions(bearing),
        heading_error_deg=bearing.heading_error_deg or 0.0,
    )


def _flaw(bearing: BearingKeys) -> str | None:
    if bearing.latitude_deg is None or bearing.longitude_deg is None:
        return "have no latitude_deg or longitude_deg"
    if bearing.compass_deg is None:
        return "have no compass_deg"
    if not _has_direction(bearing):
        return f"state an error of over {MAX_SIGMA_DEG:g}°"
    for flag in bearing.flags or ():
        if flag in FALSE_FLAGS:
            return f"are flagged {flag}"
    return None


def _sigma_deg(source: SourceKeys) -> float | None:
    return source.sigma_deg if source.compass_sigma_deg is None else source.compass_sigma_deg


def _has_direction(source: SourceKeys) -> bool:
    return (_sigma_deg(source) or 0.0) <= MAX_SIGMA_DEG


def _directions(bearing: BearingKeys) -> tuple[Direction, ...]:
    directions = _source_directions(bearing, bearing.heading_deg, 1.0)
    further_sources = (bearing.sources or [])[1:]
    for source in filter(_has_direction, further_sources):
        odds = ECHO_ODDS if source.echo else FURTHER_SOURCE_ODDS
        directions += _source_directions(source, bearing.heading_deg, odds)
    total = sum(direction.chance for direction in directions)
    if total == 1:
        return tuple(directions)
    return tuple(direction._replace(chance=direction.chance / total) for direction in directions)


def _source_directions(source: SourceKeys, heading_deg: float | None, odds: float) -> list[Direction]:
    """A source's main lobe and its runner-up, each with its mirror. Their weights add up to `odds`."""
    if source.compass_deg is None:
        return []
    angle_deg = source.angle_deg
    if angle_deg is None and heading_deg is not None:
        angle_deg = source.compass_deg - heading_deg
    # Each lobe is an offset from the main lobe, and a probability.
    lobes = [(0.0, 1.0)]
    if source.alt_angle_deg is not None and angle_deg is not None and source.ambiguity != 0:
        ambiguity = min(source.ambiguity or UNSTATED_AMBIGUITY, MAX_RUNNER_UP_PROBABILITY)
        lobes = [(0.0, 1 - ambiguity), (source.alt_angle_deg - angle_deg, ambiguity)]
    # Each side is the main lobe's azimuth, and the sign of an offset, which the mirror reverses.
    sides = [(source.compass_deg, 1)]
    if source.mirror_compass_deg is not None:
        sides.append((source.mirror_compass_deg, -1))
    sigma_deg = _sigma_deg(source)
    directions = []
    for offset_deg, probability in lobes:
        for side_deg, sign in sides:
            azimuth_deg = (side_deg + sign * offset_deg) % 360
            directions.append(Direction(azimuth_deg, sigma_deg, odds * probability / len(sides)))
    return directions
