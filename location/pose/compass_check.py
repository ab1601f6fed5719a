"""Checks a compass against the course over ground, since one that is stuck or disturbed still gives a heading.

It is a gate on their difference, with hysteresis: one reading outside the gate fails the compass, which is trusted
again only after it has stayed inside a narrower gate for some time.
"""

import logging
import math

from ..compass import angle_difference_deg
from .track import Heading, Series, heading_at

log = logging.getLogger(__name__)

#: Wind or a current can set a boat's or an aircraft's course this far from its heading.
MAX_DRIFT_DEG = 25.0
#: Beyond that, the two may differ by this many of their standard deviations.
GATE_SIGMAS = 3.0
#: How far apart in time a reading and a course may be that seem to be of one instant.
TIME_SKEW_S = 0.3
#: A compass that has failed is believed again once it has agreed for this long.
AGREEMENT_S = 5.0
#: This many readings and courses are kept, which is enough for the yaw rate.
MAX_MEASUREMENTS = 200


class CompassCheck:
    def __init__(self) -> None:
        #: Why the compass is not believed, if it is not. Standing still does not change that.
        self.fault: str | None = None
        self._readings: Series[Heading] = Series(MAX_MEASUREMENTS)
        self._courses: Series[Heading] = Series(MAX_MEASUREMENTS)
        self._is_forward = False
        self._reading_deg = math.nan
        #: What the compass read when it last failed. One that still reads exactly this is stuck.
        self._failed_reading_deg = math.nan
        self._agrees_since_s = math.inf

    def note_reading(self, time_s: float, reading: Heading) -> None:
        self._readings.add(time_s, reading)
        self._reading_deg = reading.deg
        self._compare(time_s)

    def note_course(self, time_s: float, course: Heading | None, is_forward: bool) -> None:
        """`course` is None if there is none to trust. Unless `is_forward`, the vehicle may be reversing."""
        self._courses.add(time_s, course)
        self._is_forward = is_forward
        self._compare(time_s)

    def _compare(self, time_s: float) -> None:
        reading = heading_at(self._readings, time_s, TIME_SKEW_S)
        course = heading_at(self._courses, time_s, TIME_SKEW_S)
        if not (reading and course):
            self._agrees_since_s = math.inf
            return
        difference_deg = abs(angle_difference_deg(course.deg, reading.deg))
        # A vehicle that may be reversing may point either way along its course.
        residual_deg = difference_deg if self._is_forward else min(difference_deg, 180 - difference_deg)
        gate_deg = MAX_DRIFT_DEG + GATE_SIGMAS * math.hypot(reading.sigma_deg, course.sigma_deg)
        is_stuck = self._reading_deg == self._failed_reading_deg
        if residual_deg > gate_deg:
            self._fail(difference_deg)
        elif not self._is_forward or difference_deg > MAX_DRIFT_DEG or is_stuck:
            # Recovery has the stricter test, since even a stuck compass agrees with some courses.
            self._agrees_since_s = math.inf
        elif self.fault:
            self._agrees_since_s = min(self._agrees_since_s, time_s)
            if time_s - self._agrees_since_s >= AGREEMENT_S:
                log.info("the compass agrees with the course again")
                self.fault = None

    def _fail(self, difference_deg: float) -> None:
        fault = f"the compass is not believed, since it read {difference_deg:.0f}° off the course"
        if not self.fault:
            log.warning("%s", fault)
        self.fault = fault
        self._failed_reading_deg = self._reading_deg
        self._agrees_since_s = math.inf
