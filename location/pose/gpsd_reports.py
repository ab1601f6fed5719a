"""Parses gpsd's reports into a track of the vehicle, on this host's monotonic clock.

A TPV (time, position, velocity) report gives the place and the course, and an ATT (attitude) report a compass heading.
"""

import datetime
import json
import math
from typing import Any

from .clock import ForeignClock
from .compass_check import CompassCheck
from .course import MAX_REVERSING_SPEED_M_S, MIN_COURSE_SPEED_M_S, MIN_RUN_M, CourseFollower, Velocity
from .track import Heading, Track

#: Ten minutes at 10 Hz, which is the longest window.
MAX_MEASUREMENTS = 6000
#: The standard deviation that is assumed for a compass's reading.
COMPASS_ERROR_DEG = 0.5
#: The `mode` of a two-dimensional fix. A lower one has no position.
MODE_2D = 2
#: The `mode` of a three-dimensional fix, which is the highest.
MODE_3D = 3
#: A report of a higher speed is malformed.
MAX_SPEED_M_S = 1e4
#: Why a compass is not used: its heading, pitch and roll are all exactly 0.
NOT_READY = "the attitude sensor gives only zeros, as it does until it is ready"
#: Why a compass is not used: its heading cannot be referred to true north.
MAGNETIC = "the compass gives a magnetic heading, which needs location.declination_deg"


class GpsdReports:
    def __init__(self, declination_deg: float | None) -> None:
        self._declination_deg = declination_deg
        self.track = Track(MAX_MEASUREMENTS)
        self.clock = ForeignClock()
        self._follower = CourseFollower()
        self._compass_check = CompassCheck()
        self._reading_fault: str | None = None
        #: The receiver that gave the latest place.
        self._device: object = None
        #: The stamps of the latest place and course. One epoch may come in several reports.
        self._place_stamp_s = math.nan
        self._course_stamp_s = math.nan

    @property
    def compass_fault(self) -> str | None:
        """Why a compass that gpsd reads is not used, if there is one."""
        return self._reading_fault or self._compass_check.fault

    @property
    def why_no_heading(self) -> str:
        if self._follower.why_no_heading:
            return f"there is no usable compass, and {self._follower.why_no_heading}"
        if self.track.course:
            return "gpsd has stopped giving a course"
        return "gpsd gives neither a compass's heading nor a course"

    def take(self, line: bytes, arrived_s: float) -> str:
        """Returns the report's class. Raises `ValueError` for a malformed line, which then changes nothing."""
        try:
            report = json.loads(line)
        except RecursionError:
            raise ValueError("it is nested too deeply") from None
        kind = report.get("class") if isinstance(report, dict) else None
        if not isinstance(kind, str):
            raise ValueError("it has no class")
        if kind == "TPV":
            self._take_fix(report, arrived_s)
        elif kind == "ATT":
            self._take_attitude(report, arrived_s)
        return kind

    def _take_attitude(self, report: dict[str, Any], arrived_s: float) -> None:
        true_deg = _number(report, "heading", -180, 360)
        magnetic_deg = _number(report, "mheading", -180, 360)
        if true_deg is None and magnetic_deg is not None and self._declination_deg is not None:
            true_deg = magnetic_deg + self._declination_deg
        if true_deg is None:
            self._reading_fault = None if magnetic_deg is None else MAGNETIC
            return
        attitude_deg = report.get("heading", magnetic_deg), report.get("pitch"), report.get("roll")
        self._reading_fault = NOT_READY if attitude_deg == (0, 0, 0) else None
        reading = Heading(true_deg, COMPASS_ERROR_DEG)
        if not self._reading_fault:
            self._compass_check.note_reading(arrived_s, reading)
        self.track.compass.add(arrived_s, None if self.compass_fault else reading)

    def _take_fix(self, report: dict[str, Any], arrived_s: float) -> None:
        latitude_deg = _number(report, "lat", -90, 90)
        longitude_deg = _number(report, "lon", -180, 180)
        course_deg = _number(report, "track", -180, 360)
        speed_m_s = _number(report, "speed", 0, MAX_SPEED_M_S)
        mode = _number(report, "mode", 0, MODE_3D) or 0
        if mode < MODE_2D:
            if report.get("device") == self._device:  # A compass or a second receiver may never have a fix.
                self.track.places.add(arrived_s, None)
                self.track.course.add(arrived_s, None)
            return
        if latitude_deg is None or longitude_deg is None:
            return
        place = (latitude_deg, longitude_deg)
        stamp_s = time_s = arrived_s
        if "time" in report:
            stamp_s = _unix_time_s(report["time"])
            if stamp_s != self._place_stamp_s:
                self.clock.note(stamp_s, arrived_s)
            time_s = stamp_s + self.clock.offset_s
        if stamp_s != self._place_stamp_s:
            self._place_stamp_s = stamp_s
            self._device = report.get("device")
            self.track.places.add(time_s, place)
        if speed_m_s is None or stamp_s == self._course_stamp_s:
            return
        if course_deg is not None or speed_m_s < MIN_COURSE_SPEED_M_S:  # A slow vehicle's course is not needed.
            self._course_stamp_s = stamp_s
            self._take_velocity(Velocity(time_s, place, course_deg or 0.0, speed_m_s))

    def _take_velocity(self, velocity: Velocity) -> None:
        time_s = velocity.time_s
        follower = self._follower
        heading = follower.take(velocity)
        self.track.course.add(time_s, heading)
        has_moved = follower.run_m >= MIN_RUN_M or velocity.speed_m_s >= MAX_REVERSING_SPEED_M_S
        self._compass_check.note_course(time_s, heading if has_moved else None, follower.is_forward)
        if self._compass_check.fault:
            self.track.compass.add(time_s, None)


def _number(report: dict[str, Any], key: str, minimum: float, maximum: float) -> float | None:
    """The value, or None if it is absent. Raises `ValueError` unless it is a number within the limits."""
    value = report.get(key)
    if value is not None and not (type(value) in (int, float) and minimum <= value <= maximum):
        raise ValueError(f"its {key} is {value!r:.30}")
    return value


def _unix_time_s(stamp: Any) -> float:
    try:
        when = datetime.datetime.fromisoformat(stamp)
        return when.replace(tzinfo=when.tzinfo or datetime.UTC).timestamp()
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"its time is {stamp!r:.30}") from None
