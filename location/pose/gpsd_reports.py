"""Turns gpsd's reports into a track of the vehicle, on this host's monotonic clock."""

import datetime
import json
import math
from typing import Any

from ..compass import turn_deg
from ..geodesy import Point, course
from .clock import ForeignClock
from .track import Heading, Track

#: Ten minutes at 10 Hz, which is the longest window.
MOST_MEASUREMENTS = 6000
#: The course says nothing of the heading up to a brisk walk. Above that, its error is that of the velocity.
SLOWEST_M_S, VELOCITY_ERROR_M_S = 2.0, 0.25
COMPASS_ERROR_DEG = 0.5
#: A course this far from the last one is that of reversing, until the vehicle is this fast or has gone this far.
REVERSED_DEG, REVERSING_M_S, REVERSING_M = 120.0, 6.0, 100.0


def course_heading(course_deg: float, speed_m_s: float) -> Heading | None:
    return Heading(course_deg, math.degrees(VELOCITY_ERROR_M_S / speed_m_s)) if speed_m_s >= SLOWEST_M_S else None


class GpsdReports:
    def __init__(self, declination_deg: float | None) -> None:
        self._declination_deg = declination_deg
        self.track, self.clock = Track(MOST_MEASUREMENTS), ForeignClock()
        self.why_no_heading = "gpsd gives neither a compass's heading nor a course"
        self.has_unused_compass = False
        self._device: object = None
        #: The stamps of the latest place and course. One epoch may come in several reports.
        self._place_s = self._course_s = math.nan
        self._forward: tuple[float, Point] | None = None

    def take(self, line: bytes, arrived_s: float) -> str:
        """Returns the report's class. Raises `ValueError` for rubbish, which then changes nothing."""
        try:
            report = json.loads(line)
        except RecursionError:
            raise ValueError("it is nested too deeply") from None
        if not (isinstance(report, dict) and isinstance(kind := report.get("class"), str)):
            raise ValueError("it has no class")
        if kind == "TPV":
            self._take_fix(report, arrived_s)
        elif kind == "ATT":
            self._take_attitude(report, arrived_s)
        return kind

    def _take_attitude(self, report: dict[str, Any], arrived_s: float) -> None:
        true_deg, magnetic_deg = _number(report, "heading", -180, 360), _number(report, "mheading", -180, 360)
        if true_deg is None and magnetic_deg is not None and self._declination_deg is not None:
            true_deg = magnetic_deg + self._declination_deg
        if true_deg is not None:
            self.track.compass.add(arrived_s, Heading(true_deg, COMPASS_ERROR_DEG))
        self.has_unused_compass = true_deg is None and magnetic_deg is not None

    def _take_fix(self, report: dict[str, Any], arrived_s: float) -> None:
        latitude_deg, longitude_deg = _number(report, "lat", -90, 90), _number(report, "lon", -180, 180)
        course_deg, speed_m_s = _number(report, "track", -180, 360), _number(report, "speed", 0, 1e4)
        if (_number(report, "mode", 0, 3) or 0) < 2:
            if report.get("device") == self._device:  # A compass or a second receiver may never have a fix.
                self.track.places.add(arrived_s, None)
                self.track.course.add(arrived_s, None)
            return
        if latitude_deg is None or longitude_deg is None:
            return
        place, stamp_s, time_s = (latitude_deg, longitude_deg), arrived_s, arrived_s
        if "time" in report:
            stamp_s = _seconds(report["time"])
            if stamp_s != self._place_s:
                self.clock.note(stamp_s, arrived_s)
            time_s = stamp_s + self.clock.offset_s
        if stamp_s != self._place_s:
            self._place_s, self._device = stamp_s, report.get("device")
            self.track.places.add(time_s, place)
        if stamp_s != self._course_s and speed_m_s is not None and (course_deg is not None or speed_m_s < SLOWEST_M_S):
            self._course_s = stamp_s
            self.track.course.add(time_s, self._heading(course_deg or 0.0, speed_m_s, place))

    def _heading(self, course_deg: float, speed_m_s: float, place: Point) -> Heading | None:
        heading = course_heading(course_deg, speed_m_s)
        if not heading:
            self.why_no_heading = f"there is no compass, and the course is no heading below {SLOWEST_M_S:g} m/s"
            return None
        if self._forward and speed_m_s < REVERSING_M_S:
            last_deg, last_place = self._forward
            if abs(turn_deg(last_deg, course_deg)) > REVERSED_DEG and course(last_place, place)[1] < REVERSING_M:
                self.why_no_heading = "there is no compass, and the vehicle may be reversing"
                return None
        self._forward, self.why_no_heading = (course_deg, place), "gpsd has stopped giving a course"
        return heading


def _number(report: dict[str, Any], key: str, least: float, most: float) -> float | None:
    value = report.get(key)
    if value is not None and not (type(value) in (int, float) and least <= value <= most):
        raise ValueError(f"its {key} is {value!r:.30}")
    return value


def _seconds(stamp: Any) -> float:
    try:
        when = datetime.datetime.fromisoformat(stamp)
        return when.replace(tzinfo=when.tzinfo or datetime.UTC).timestamp()
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"its time is {stamp!r:.30}") from None
