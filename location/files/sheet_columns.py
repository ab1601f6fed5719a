"""The columns of a spreadsheet of bearings, their aliases, and warnings about columns that are not used."""

import re
from collections.abc import Collection

from pdpdoa.common.errors import InputError
from pdpdoa.common.sheets.columns import Column, Header, normalised
from pdpdoa.common.sheets.sheet import Sheet

from ..fixes.line_of_bearing import BearingKeys


def _with_endings(names: str, endings: str) -> tuple[str, ...]:
    """Each name alone, and with each ending. Both arguments are words separated by spaces."""
    aliases = []
    for name in names.split():
        aliases.append(name)
        aliases += [f"{name}_{ending}" for ending in endings.split()]
    return tuple(aliases)


LATITUDE = Column("latitude_deg", _with_endings("latitude lat", "n north s south n_s"))
LONGITUDE = Column("longitude_deg", _with_endings("longitude lon long lng", "e east w west e_w"))
TRUE_BEARING = Column(
    "compass_deg",
    _with_endings("true_bearing true_azimuth bearing azimuth azimut az brg lob compass_bearing compass", "t true"),
)
#: Any column that tells the transmitters apart serves as the band's name.
BAND = Column(
    "band",
    _with_endings("transmitter tx fox target emitter", "no id name") + _with_endings("frequency freq", "mhz khz hz"),
    is_text=True,
)
SIGMA = Column("sigma_deg", ("sigma", "bearing_sigma", "bearing_error", "plusminus"))
TIME = Column("time_ns", _with_endings("timestamp datetime date_time time utc date", "utc z local s ms"), is_text=True)
#: The date, for a sheet whose times are only times of day.
DATE = Column("date_of_time", ("date",), is_text=True)

REQUIRED = (LATITUDE, LONGITUDE, TRUE_BEARING)
_ALIASED = (BAND, SIGMA, TIME, DATE)
#: Every other key of a bearing is a column under its exact name, except `echo`, which only a further source has.
OPTIONAL = _ALIASED + tuple(
    Column(name, is_text=name in ("station", "flags", "sources"))
    for name in BearingKeys.model_fields
    if name not in ("echo", *(column.name for column in REQUIRED + _ALIASED))
)

#: For each coordinate, the words for its positive hemisphere and those for its negative one.
HEMISPHERES = {LATITUDE: (("n", "north"), ("s", "south")), LONGITUDE: (("e", "east"), ("w", "west"))}

_ADD_DECLINATION = "bearings must be from true north, so add the declination to a magnetic one"
#: What to say of a column that is not used, by a pattern for the words in its name. The first match counts.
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


def find_hemisphere_columns(sheet: Sheet) -> dict[Column, int]:
    """For each coordinate, the index of an adjacent column that holds only its hemispheres, whatever the title."""
    found = {}
    for column, (positive, negative) in HEMISPHERES.items():
        index = sheet.header.places[column]
        for neighbour in (index - 1, index + 1):
            if neighbour not in sheet.header.unused:
                continue
            words = {cell.strip(".") for cell in sheet.sample_cells(neighbour)}
            if words and words <= {*positive, *negative}:
                found[column] = neighbour
    return found


def check_no_minutes(sheet: Sheet) -> None:
    """Refuse coordinates in whole degrees that are both followed by a further column of numbers."""
    indices = [sheet.header.places[column] for column in (LATITUDE, LONGITUDE)]

    def is_split(index: int) -> bool:
        is_whole = all(re.fullmatch(r"\D*[0-9]+\D*", cell) for cell in sheet.sample_cells(index))
        after = sheet.sample_cells(index + 1) if index + 1 in sheet.header.unused else set()
        return is_whole and any(re.match("[0-9]", cell) for cell in after)

    if all(map(is_split, indices)):
        raise InputError(
            f"column {indices[0] + 2} seems to hold the latitude's minutes; put them into the degrees' cell: 50°07.5'"
        )


def advice_on_unused(header: Header, exempt_indices: Collection[int] = ()) -> list[str]:
    """A warning for each unused column whose name suggests that it matters."""
    warnings = []
    for index, title in header.unused.items():
        name = normalised(title)
        if name in _KNOWN_UNUSED or index in exempt_indices:
            continue
        for pattern, advice in _ADVICE.items():
            if re.search(f"(^|_)({pattern})(_|$)", name):
                warnings.append(f"the column {title!r:.60} is not used; {advice}")
                break
    return warnings


def advice_on_magnetic_cells(sheet: Sheet) -> list[str]:
    """A warning for each unused column that marks some bearings as magnetic."""
    return [
        f"the column {title!r:.60} calls some rows magnetic, and is not used; {_ADD_DECLINATION}"
        for index, title in sheet.header.unused.items()
        if sheet.sample_cells(index) & {"mag", "magnetic"}
    ]
