"""Fixes as Cursor-on-Target events, for TAK. See docs/apps.md."""

import datetime
import math
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement

from ..compass import turn_deg
from ..fixes.fix import Fix
from ..fixes.position import name_of
from ..fixes.posterior import CHI2_95
from ..geodesy import Point
from . import shapes
from .xml_text import xml_bytes

UNKNOWN = "9999999"
STATION = "a-f-G-U-C"
DELETE = "t-x-d-d"
MOST_STATIONS = 16
#: As signed ARGB.
YELLOW, GREY, RED, FAINT_RED = -256, -7829368, -65536, 0x30FF0000


class Event(NamedTuple):
    #: A later event with the same one replaces it.
    uid: str
    kind: str
    how: str
    point: Point
    detail: Element
    #: One standard deviation.
    error_m: float | None = None

    @property
    def is_station(self) -> bool:
        return self.kind == STATION

    def deletion(self) -> "Event":
        """The event that removes this one. ATAK heeds a stale time only in markers."""
        detail = Element("detail")
        SubElement(detail, "link", uid=self.uid, relation="none", type="none")
        SubElement(detail, "__forcedelete")
        return Event(f"{self.uid}.delete", DELETE, "m-g", self.point, detail)

    def xml(self, now: datetime.datetime, valid_s: float) -> bytes:
        start, stale = (_stamp(now + datetime.timedelta(seconds=seconds)) for seconds in (0, valid_s))
        root = Element("event", version="2.0", uid=self.uid, type=self.kind, how=self.how)
        root.attrib |= {"time": start, "start": start, "stale": stale}
        error = UNKNOWN if self.error_m is None else f"{self.error_m:.1f}"
        SubElement(
            root, "point", lat=f"{self.point[0]:.7f}", lon=f"{self.point[1]:.7f}", hae=UNKNOWN, ce=error, le=UNKNOWN
        )
        root.append(self.detail)
        return xml_bytes(root)


def events_of(fix: Fix, sender: str) -> Iterator[Event]:
    position, point = fix.position, shapes.point_of(fix.position)
    uid, name = f"pdpdoa.{sender}.{position.band}.{fix.number}", name_of(position)
    if point and position.semi_major_m and position.semi_minor_m:
        marker = _detail(f"{name} ({', '.join(position.flags)})" if position.flags else name)
        SubElement(marker, "remarks").text = f"From {position.bearings} bearings of {position.stations} stations."
        yield Event(uid, "a-u-G", "m-f", point, marker, error_m := position.semi_major_m / math.sqrt(CHI2_95))
        area = _detail(f"{name} 95 %", strokeColor=RED, fillColor=FAINT_RED)
        # ATAK takes these for the whole axes.
        axes = {"major": f"{2 * position.semi_major_m:.1f}", "minor": f"{2 * position.semi_minor_m:.1f}"}
        SubElement(SubElement(area, "shape"), "ellipse", axes, angle=f"{position.orientation_deg:.1f}")
        yield Event(f"{uid}.area", "u-d-c-e", "m-f", point, area, error_m)
    named = set()
    for number, index in enumerate(shapes.shown_sites(fix, min(position.stations, MOST_STATIONS))):
        bearing, used = fix.bearings[index], fix.lobes[index]
        line = _detail(bearing.station or name, strokeColor=GREY if point and used is None else YELLOW)
        ends = shapes.line(bearing, bearing.lobes[used or 0].deg, shapes.line_length_m(fix, bearing))[[0, -1]]
        for latitude_deg, longitude_deg in ends:
            SubElement(line, "link", point=f"{latitude_deg:.7f},{turn_deg(0, longitude_deg):.7f}")
        is_latest = bearing.station and bearing.station not in named
        named.add(bearing.station)
        yield Event(f"{uid}.line.{bearing.station if is_latest else number}", "u-d-f", "m-g", bearing.place, line)
        if is_latest:
            station_uid = f"pdpdoa.{sender}.station.{bearing.station}"
            yield Event(station_uid, STATION, "m-g", bearing.place, _detail(bearing.station))


def _detail(callsign: str, **colours: int) -> Element:
    detail = Element("detail")
    SubElement(detail, "contact", callsign=callsign)
    for tag, colour in colours.items():
        SubElement(detail, tag, value=str(colour))
    return detail


def _stamp(when: datetime.datetime) -> str:
    return when.strftime("%Y-%m-%dT%H:%M:%S.%f")[:-3] + "Z"
