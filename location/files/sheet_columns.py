"""The columns of a sheet of bearings, under the names that hunters give them."""

import re

from pdpdoa.common.errors import InputError
from pdpdoa.common.sheets.columns import Column, Header, normalised

from ..fixes.sighting import BearingKeys


def _with_endings(names: str, endings: str) -> tuple[str, ...]:
    """Each name alone, and with each ending. Both are lists of words."""
    return tuple(f"{name}_{ending}".strip("_") for name in names.split() for ending in ["", *endings.split()])


LATITUDE = Column("latitude_deg", _with_endings("latitude lat", "n north s south n_s"))
LONGITUDE = Column("longitude_deg", _with_endings("longitude lon long lng", "e east w west e_w"))
TRUE_BEARING = Column(
    "compass_deg",
    _with_endings("true_bearing true_azimuth bearing azimuth azimut az brg lob compass_bearing compass", "t true"),
)
#: Without a band, whatever else tells the transmitters apart names it.
BAND = Column(
    "band",
    _with_endings("transmitter tx fox target emitter", "no id name") + _with_endings("frequency freq", "mhz khz hz"),
    is_text=True,
)
SIGMA = Column("sigma_deg", ("sigma", "bearing_sigma", "bearing_error", "uncertainty", "sd", "std", "plusminus"))
TIME = Column("time_ns", _with_endings("timestamp datetime date_time time utc date", "utc z local s ms"), is_text=True)
DATE = Column("date_of_time", ("date",), is_text=True)
NORTH_SOUTH = Column("latitude_hemisphere", ("n_s", "ns", "lat_dir", "lat_ref", "lat_hemisphere"), is_text=True)
EAST_WEST = Column("longitude_hemisphere", ("e_w", "ew", "lon_dir", "lon_ref", "lon_hemisphere"), is_text=True)

REQUIRED = (LATITUDE, LONGITUDE, TRUE_BEARING)
_ALIASED = (BAND, SIGMA, TIME, DATE, NORTH_SOUTH, EAST_WEST)
OPTIONAL = _ALIASED + tuple(
    Column(name, is_text=name in ("station", "flags", "sources"))
    for name in BearingKeys.model_fields
    if name not in ("echo", *(column.name for column in REQUIRED + _ALIASED))
)

#: What to say of a column that is not used, by the words in its name.
_ADVICE = {
    r"(bearing|azimuth|az|brg|compass)_(deg_)?m|mag|magnetic|declination|variation": (
        "bearings must be from true north, so add the declination to a magnetic one"
    ),
    r"utm|mgrs|easting|northing|grid|locator|osgb": "places must be latitude and longitude, so convert UTM or a grid",
    r"sigma|error|uncertainty|accuracy": "a bearing's error is read from one column, compass_sigma_deg or sigma",
    r"time|timestamp|datetime": "the time is read from one column, time_ns or time",
    r"heading|relative|rel": "no heading is added to a bearing, which must be from true north",
    r"bearing|azimuth|mils?": "the bearing is read from one column, in degrees from true north",
}
#: A place would be wrong without such a column.
_MINUTES = re.compile(r"(lat|latitude|lon|long|longitude)_(min|mins|minutes|sec|secs|seconds)")
#: `estimate` prints these for an array that measures elevation, which a position has no use for.
_KNOWN_UNUSED = ("elevation_sigma_deg",)


def check_no_minutes(header: Header) -> None:
    for title in header.unused:
        if _MINUTES.fullmatch(normalised(title)):
            raise InputError(f"the column {title!r} holds minutes or seconds; put them in the degrees' cell: 8°07.5'")


def advice_on_unused(header: Header) -> list[str]:
    """For each unused column whose name suggests that it matters."""
    advice = []
    for title in header.unused:
        name = normalised(title)
        words = next((text for pattern, text in _ADVICE.items() if re.search(f"(^|_)({pattern})(_|$)", name)), None)
        if words and name not in _KNOWN_UNUSED:
            advice.append(f"the column {title!r:.60} is not used; {words}")
    return advice
