"""The columns of a sheet of bearings, under the names that hunters give them."""

import re
from collections.abc import Collection

from pdpdoa.common.errors import InputError
from pdpdoa.common.sheets.columns import Column, Header, normalised
from pdpdoa.common.sheets.sheet import Sheet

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
SIGMA = Column("sigma_deg", ("sigma", "bearing_sigma", "bearing_error", "plusminus"))
TIME = Column("time_ns", _with_endings("timestamp datetime date_time time utc date", "utc z local s ms"), is_text=True)
DATE = Column("date_of_time", ("date",), is_text=True)

REQUIRED = (LATITUDE, LONGITUDE, TRUE_BEARING)
_ALIASED = (BAND, SIGMA, TIME, DATE)
OPTIONAL = _ALIASED + tuple(
    Column(name, is_text=name in ("station", "flags", "sources"))
    for name in BearingKeys.model_fields
    if name not in ("echo", *(column.name for column in REQUIRED + _ALIASED))
)

#: The words of each hemisphere, the positive one first.
HEMISPHERES = {LATITUDE: (("n", "north"), ("s", "south")), LONGITUDE: (("e", "east"), ("w", "west"))}

_ADD_DECLINATION = "bearings must be from true north, so add the declination to a magnetic one"
#: What to say of a column that is not used, by the words in its name.
_ADVICE = {
    r"(bearing|azimuth|az|brg|compass)_(deg_)?m|mag|magnetic|declination|variation": _ADD_DECLINATION,
    r"utm|mgrs|easting|northing|grid|locator|osgb": "places must be latitude and longitude, so convert UTM or a grid",
    r"sigma|error|uncertainty|accuracy|sd|std": "a bearing's error is read from one column, compass_sigma_deg or sigma",
    r"n_s|e_w|w_e|hem|hemisphere": "a column of hemispheres must stand beside its coordinate, and hold N, S, E or W",
    r"time|timestamp|datetime": "the time is read from one column, time_ns or time",
    r"heading|relative|rel|doa": "no heading is added to a bearing, which must be from true north",
    r"bearing|azimuth|mils?": "the bearing is read from one column, in degrees from true north",
}
#: `estimate` prints these for an array that measures elevation, which a position has no use for.
_KNOWN_UNUSED = ("elevation_sigma_deg",)


def hemisphere_places(sheet: Sheet) -> dict[Column, int]:
    """Where a column beside a coordinate holds nothing but that coordinate's hemispheres, whatever its title."""
    found = {}
    for column, (positive, negative) in HEMISPHERES.items():
        place = sheet.header.places[column]
        for beside in filter(sheet.header.unused.__contains__, (place - 1, place + 1)):
            if (words := {cell.strip(".") for cell in sheet.sample_of(beside)}) and words <= {*positive, *negative}:
                found[column] = beside
    return found


def check_no_minutes(sheet: Sheet) -> None:
    """Refuse coordinates in whole degrees that are both followed by a further column of numbers."""
    places = [sheet.header.places[column] for column in (LATITUDE, LONGITUDE)]

    def is_split(place: int) -> bool:
        is_whole = all(re.fullmatch(r"\D*[0-9]+\D*", cell) for cell in sheet.sample_of(place))
        after = sheet.sample_of(place + 1) if place + 1 in sheet.header.unused else set()
        return is_whole and any(re.match("[0-9]", cell) for cell in after)

    if all(map(is_split, places)):
        raise InputError(
            f"column {places[0] + 2} seems to hold the latitude's minutes; put them into the degrees' cell: 50°07.5'"
        )


def advice_on_unused(header: Header, besides: Collection[int] = ()) -> list[str]:
    """For each unused column whose name suggests that it matters, but for those at the places `besides`."""
    advice = []
    for place, title in header.unused.items():
        name = normalised(title)
        words = next((text for pattern, text in _ADVICE.items() if re.search(f"(^|_)({pattern})(_|$)", name)), None)
        if words and name not in _KNOWN_UNUSED and place not in besides:
            advice.append(f"the column {title!r:.60} is not used; {words}")
    return advice


def advice_on_magnetic_cells(sheet: Sheet) -> list[str]:
    return [
        f"the column {title!r:.60} calls some rows magnetic, and is not used; {_ADD_DECLINATION}"
        for place, title in sheet.header.unused.items()
        if sheet.sample_of(place) & {"mag", "magnetic"}
    ]
