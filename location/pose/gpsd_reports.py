"""Turns gpsd's reports into a track of the vehicle, on this host's monotonic clock."""

import datetime
import json
import math
from typing import Any

from .clock import ForeignClock
from .compass_check import CompassCheck
from .course import REVERSING_M_S, SHORTEST_RUN_M, SLOWEST_M_S, CourseFollower, Velocity
from .track import Heading, Track

#: Ten minutes at 10 Hz, which is the longest window.
MOST_MEASUREMENTS = 6000
COMPASS_ERROR_DEG = 0.5
NOT_READY = "the attitude sensor gives only zeros, as it does until it is ready"
MAGNETIC = "the compass gives a magnetic heading, which needs location.declination_deg"


class GpsdReports:
    def __init__(self, declination_deg: float | None) -> None:
        self._declination_deg = declination_deg
        self.track, self.clock = Track(MOST_MEASUREMENTS), ForeignClock()
        self._course, self._check = CourseFollower(), CompassCheck()
        self._reading_fault: str | None = None
        self._device: object = None
        #: The stamps of the latest place and course. One epoch may come in several reports.
        self._place_s = self._course_s = math.nan

    @property
    def compass_fault(self) -> str | None:
        """Why a compass that gpsd reads is not used, if there is one."""
        return self._reading_fault or self._check.fault

    @property
    def why_no_heading(self) -> str:
        if self._course.why_none:
            return f"there is no usable compass, and {self._course.why_none}"
        if self.track.course:
            return "gpsd has stopped giving a course"
        return "gpsd gives neither a compass's heading nor a course"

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
        if true_deg is None:
            self._reading_fault = None if magnetic_deg is None else MAGNETIC
            return
        given_deg = report.get("heading", magnetic_deg), report.get("pitch"), report.get("roll")
        self._reading_fault = NOT_READY if given_deg == (0, 0, 0) else None
        reading = Heading(true_deg, COMPASS_ERROR_DEG)
        if not self._reading_fault:
            self._check.note_reading(arrived_s, reading)
        self.track.compass.add(arrived_s, None if self.compass_fault else reading)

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
            self._take_velocity(Velocity(time_s, place, course_deg or 0.0, speed_m_s))

    def _take_velocity(self, velocity: Velocity) -> None:
        time_s, follower = velocity.time_s, self._course
        self.track.course.add(time_s, heading := follower.take(velocity))
        has_moved = follower.run_m >= SHORTEST_RUN_M or velocity.speed_m_s >= REVERSING_M_S
        self._check.note_course(time_s, heading if has_moved else None, follower.is_forward)
        if self._check.fault:
            self.track.compass.add(time_s, None)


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
