"""Checks a compass against the course over ground, since one that is stuck or disturbed still gives a heading."""

import logging
import math

from ..compass import turn_deg
from .track import Heading, Series, heading_at

log = logging.getLogger(__name__)

#: Wind or a current can set a boat's or an aircraft's course this far from its heading.
MOST_DRIFT_DEG = 25.0
#: Beyond that, the two may differ by so many of their standard deviations.
GATE_SIGMAS = 3.0
#: How far apart in time a reading and a course may be that seem to be of one instant.
SKEW_S = 0.3
#: A compass that has failed is believed again once it has agreed for this long.
AGREEMENT_S = 5.0
#: Enough measurements for the rate of turn.
KEPT = 200


class CompassCheck:
    def __init__(self) -> None:
        #: Why the compass is not believed, if it is not. Standing still does not change that.
        self.fault: str | None = None
        self._readings: Series[Heading] = Series(KEPT)
        self._courses: Series[Heading] = Series(KEPT)
        self._is_forward = False
        self._reading_deg = self._failed_reading_deg = math.nan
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
        reading, course = (heading_at(series, time_s, SKEW_S) for series in (self._readings, self._courses))
        if not (reading and course):
            self._agrees_since_s = math.inf
            return
        apart_deg = abs(turn_deg(course.deg, reading.deg))
        misfit_deg = apart_deg if self._is_forward else min(apart_deg, 180 - apart_deg)
        if misfit_deg > MOST_DRIFT_DEG + GATE_SIGMAS * math.hypot(reading.sigma_deg, course.sigma_deg):
            fault = f"the compass is not believed, since it read {apart_deg:.0f}° off the course"
            if not self.fault:
                log.warning("%s", fault)
            self.fault, self._failed_reading_deg, self._agrees_since_s = fault, self._reading_deg, math.inf
        # Agreement gets no benefit of the doubt. A stuck compass agrees with some courses.
        elif not self._is_forward or apart_deg > MOST_DRIFT_DEG or self._reading_deg == self._failed_reading_deg:
            self._agrees_since_s = math.inf
        elif self.fault:
            self._agrees_since_s = min(self._agrees_since_s, time_s)
            if time_s - self._agrees_since_s >= AGREEMENT_S:
                log.info("the compass agrees with the course again")
                self.fault = None
