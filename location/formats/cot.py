"""Fixes as Cursor-on-Target (CoT) events, for TAK. See docs/apps.md.

A fix becomes a marker, its error ellipse, some of its lines of bearing, and a marker for each named station.
"""

import datetime
import math
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement

from ..compass import angle_difference_deg
from ..fixes.fix import Fix
from ..fixes.position import PositionReport, name_of
from ..fixes.posterior import CHI2_95
from ..geodesy import Point
from . import shapes
from .xml_text import xml_bytes

#: CoT's value for a height or an error that is not known.
UNKNOWN = "9999999"
#: The event type of a transmitter: an unknown object on the ground.
TRANSMITTER_TYPE = "a-u-G"
#: The event type of a station: a friendly ground unit.
STATION_TYPE = "a-f-G-U-C"
#: The event type of a drawn ellipse.
ELLIPSE_TYPE = "u-d-c-e"
#: The event type of a drawn line.
LINE_TYPE = "u-d-f"
#: The event type that removes another event.
DELETE_TYPE = "t-x-d-d"
#: The `how` of a position that a machine has fused from several sources.
HOW_FUSED = "m-f"
#: The `how` of a position that comes from GPS.
HOW_GPS = "m-g"
#: A fix has as many lines of bearing as it has stations, up to this many.
MAX_LINES = 16
#: Yellow. Colours are ARGB, as signed 32-bit integers.
LINE_COLOUR = -256
#: Grey.
OUTLIER_LINE_COLOUR = -7829368
#: Red.
ELLIPSE_COLOUR = -65536
#: Translucent red.
ELLIPSE_FILL_COLOUR = 0x30FF0000


class Event(NamedTuple):
    #: A later event with the same identifier replaces this one.
    uid: str
    kind: str
    how: str
    point: Point
    detail: Element
    #: One standard deviation.
    error_m: float | None = None

    @property
    def is_station(self) -> bool:
        return self.kind == STATION_TYPE

    def deletion(self) -> "Event":
        """The event that removes this one. ATAK heeds a stale time only in markers."""
        detail = Element("detail")
        SubElement(detail, "link", uid=self.uid, relation="none", type="none")
        SubElement(detail, "__forcedelete")
        return Event(f"{self.uid}.delete", DELETE_TYPE, HOW_GPS, self.point, detail)

    def xml(self, now: datetime.datetime, valid_s: float) -> bytes:
        start = _timestamp(now)
        stale = _timestamp(now + datetime.timedelta(seconds=valid_s))
        root = Element("event", version="2.0", uid=self.uid, type=self.kind, how=self.how)
        root.attrib |= {"time": start, "start": start, "stale": stale}
        error = UNKNOWN if self.error_m is None else f"{self.error_m:.1f}"
        SubElement(
            root, "point", lat=f"{self.point[0]:.7f}", lon=f"{self.point[1]:.7f}", hae=UNKNOWN, ce=error, le=UNKNOWN
        )
        root.append(self.detail)
        return xml_bytes(root)


def events_of(fix: Fix, sender: str) -> Iterator[Event]:
    uid = f"pdpdoa.{sender}.{fix.position.band}.{fix.number}"
    yield from _position_events(fix.position, uid)
    yield from _bearing_events(fix, uid, sender)


def _position_events(position: PositionReport, uid: str) -> Iterator[Event]:
    """The transmitter's marker and its error ellipse, if it has a position."""
    point = shapes.point_of(position)
    if not (point and position.semi_major_m and position.semi_minor_m):
        return
    name = name_of(position)
    error_m = position.semi_major_m / math.sqrt(CHI2_95)
    marker = _detail(f"{name} ({', '.join(position.flags)})" if position.flags else name)
    SubElement(marker, "remarks").text = f"From {position.bearings} bearings of {position.stations} stations."
    yield Event(uid, TRANSMITTER_TYPE, HOW_FUSED, point, marker, error_m)

    area = _detail(f"{name} 95 %", strokeColor=ELLIPSE_COLOUR, fillColor=ELLIPSE_FILL_COLOUR)
    # ATAK takes these for the whole axes.
    axes = {"major": f"{2 * position.semi_major_m:.1f}", "minor": f"{2 * position.semi_minor_m:.1f}"}
    SubElement(SubElement(area, "shape"), "ellipse", axes, angle=f"{position.orientation_deg:.1f}")
    yield Event(f"{uid}.area", ELLIPSE_TYPE, HOW_FUSED, point, area, error_m)


def _bearing_events(fix: Fix, uid: str, sender: str) -> Iterator[Event]:
    """The lines of bearing, and a marker at the latest site of each named station."""
    marked_stations = set()
    for number, index in enumerate(shapes.shown_sites(fix, min(fix.position.stations, MAX_LINES))):
        bearing = fix.bearings[index]
        station = bearing.station
        line = _line_detail(fix, index)
        if station and station not in marked_stations:
            marked_stations.add(station)
            yield Event(f"{uid}.line.{station}", LINE_TYPE, HOW_GPS, bearing.place, line)
            yield Event(f"pdpdoa.{sender}.station.{station}", STATION_TYPE, HOW_GPS, bearing.place, _detail(station))
        else:
            yield Event(f"{uid}.line.{number}", LINE_TYPE, HOW_GPS, bearing.place, line)


def _line_detail(fix: Fix, index: int) -> Element:
    bearing = fix.bearings[index]
    colour = OUTLIER_LINE_COLOUR if shapes.is_outlier(fix, index) else LINE_COLOUR
    detail = _detail(bearing.station or name_of(fix.position), strokeColor=colour)
    path = shapes.line(bearing, shapes.shown_lobe(fix, index).deg, shapes.line_length_m(fix, bearing))
    for latitude_deg, longitude_deg in (path[0], path[-1]):
        wrapped_longitude_deg = angle_difference_deg(0, longitude_deg)
        SubElement(detail, "link", point=f"{latitude_deg:.7f},{wrapped_longitude_deg:.7f}")
    return detail


def _detail(callsign: str, **colours: int) -> Element:
    detail = Element("detail")
    SubElement(detail, "contact", callsign=callsign)
    for tag, colour in colours.items():
        SubElement(detail, tag, value=str(colour))
    return detail


def _timestamp(when: datetime.datetime) -> str:
    """ISO 8601 with milliseconds, of a time in UTC."""
    return when.strftime("%Y-%m-%dT%H:%M:%S.%f")[:-3] + "Z"
