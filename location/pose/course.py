"""A vehicle's heading from its GPS course over ground, with a zero-order hold while it is too slow to have one.

The error of a course is σ = velocity error / speed, in radians. That of a held heading grows with the distance rolled,
since a car yaws only as it rolls. A course opposite to the last one is taken for reversing, and gives no heading.
"""

import math
from typing import NamedTuple

from ..compass import angle_difference_deg
from ..geodesy import Point, distance_m
from .track import STALE_S, YAW_RATE_SIGMA_DEG_S, Heading

#: The course says nothing of the heading up to a brisk walk.
MIN_COURSE_SPEED_M_S = 2.0
#: The error of a GPS receiver's velocity, which gives that of the course.
VELOCITY_ERROR_M_S = 0.25
#: A receiver that stands reports speeds up to this.
MAX_STANDSTILL_SPEED_M_S = 2 * VELOCITY_ERROR_M_S
#: The place of a receiver that stands wanders this far.
POSITION_WANDER_M = 8.0
#: The standard deviation of a car's yaw for each metre that it rolls. Full lock is about three times as much.
YAW_SIGMA_DEG_M = 4.0
#: A held heading whose error has grown past this is given up.
MAX_HELD_SIGMA_DEG = 30.0
#: A vehicle that sets off within this many standard deviations of its held heading goes forward.
FORWARD_GATE_SIGMAS = 4.0
#: Multipath can give a speed at a standstill, but hardly one that adds up to this distance.
MIN_RUN_M = 8.0
#: The curvature of the path is measured over at least this long.
CURVATURE_SPAN_S = 1.0
#: A course this far from the last one is that of reversing.
REVERSING_ANGLE_DEG = 120.0
#: No vehicle reverses this fast.
MAX_REVERSING_SPEED_M_S = 6.0
#: No vehicle reverses this far.
MAX_REVERSING_DISTANCE_M = 100.0

#: Why there is no heading: the vehicle is slow, and no course is held.
TOO_SLOW = f"the course is no heading below {MIN_COURSE_SPEED_M_S:g} m/s"
#: Why there is no heading: the last run was too slow and short to show that it went forward.
DIRECTION_UNKNOWN = f"{TOO_SLOW}, and the last one may have been that of reversing"
#: Why there is no heading: the held one has exceeded `MAX_HELD_SIGMA_DEG`.
HELD_TOO_FAR = f"the vehicle has gone too far below {MIN_COURSE_SPEED_M_S:g} m/s to keep its last course"
#: Why there is no heading: the course is opposite to the last one.
REVERSING = "the vehicle may be reversing"


class Velocity(NamedTuple):
    """One report of a GPS receiver."""

    time_s: float
    place: Point
    course_deg: float
    speed_m_s: float


def course_heading(course_deg: float, speed_m_s: float) -> Heading | None:
    """The course as a heading with its error, or None if the speed is too low."""
    if speed_m_s >= MIN_COURSE_SPEED_M_S:
        return Heading(course_deg, math.degrees(VELOCITY_ERROR_M_S / speed_m_s))
    return None


class CourseFollower:
    """Gives a heading for each report. A run is a sequence of reports that are all fast enough to have a course."""

    def __init__(self) -> None:
        #: Why the latest report gave no heading, if it gave none.
        self.why_no_heading: str | None = None
        #: True if the vehicle is known not to have reversed in its latest run. Only then is that run's course held.
        self.is_forward = False
        #: The length of the run under way.
        self.run_m = 0.0
        self._latest: Velocity | None = None
        self._heading: Heading | None = None
        #: The heading that was held when the latest run began.
        self._held_before_run: Heading | None = None
        #: The last report whose course was taken for the heading.
        self._last_accepted: Velocity | None = None
        #: How far the vehicle may have yawed since that report, as one standard deviation.
        self._yaw_sigma_deg = 0.0
        #: Where the hold began.
        self._slowed_at: Point | None = None
        self._curvature_deg_m = 0.0
        self._curvature_start: Velocity | None = None

    def take(self, report: Velocity) -> Heading | None:
        previous = self._latest
        self._latest = report
        if previous is None or not 0 <= report.time_s - previous.time_s <= STALE_S:
            # After a gap in the reports, it starts again as from a standstill.
            previous = report._replace(speed_m_s=0.0)
            self._heading = None
            self.run_m = 0.0
        measured = course_heading(report.course_deg, report.speed_m_s)
        if measured is None:
            self._heading = self._held_heading(report, previous)
            self.run_m = 0.0
        elif self._is_reversing(report):
            self._heading = None
            self.why_no_heading = REVERSING
            self.is_forward = False
            self.run_m = 0.0
        else:
            self._follow_run(report, previous, measured)
            self._heading = measured
            self.why_no_heading = None
        return self._heading

    def _follow_run(self, report: Velocity, previous: Velocity, measured: Heading) -> None:
        starts_run = previous.speed_m_s < MIN_COURSE_SPEED_M_S or self._heading is None
        if starts_run:
            held = self._heading
            self._held_before_run = held
            self.is_forward = held is not None and _sigmas_apart(held, measured) < FORWARD_GATE_SIGMAS
        self.run_m += _rolled_m(previous, report)
        if report.speed_m_s >= MAX_REVERSING_SPEED_M_S or self.run_m >= MAX_REVERSING_DISTANCE_M:
            self.is_forward = True
        self._measure_curvature(report)
        self._last_accepted = report
        self._slowed_at = None
        self._yaw_sigma_deg = 0.0
        if self._held_before_run and self.run_m < MIN_RUN_M:  # The vehicle may never have moved.
            self._yaw_sigma_deg = abs(angle_difference_deg(self._held_before_run.deg, measured.deg))

    def _is_reversing(self, report: Velocity) -> bool:
        last = self._last_accepted
        if last is None or report.speed_m_s >= MAX_REVERSING_SPEED_M_S:
            return False
        is_opposite = abs(angle_difference_deg(last.course_deg, report.course_deg)) > REVERSING_ANGLE_DEG
        return is_opposite and distance_m(last.place, report.place) < MAX_REVERSING_DISTANCE_M

    def _measure_curvature(self, report: Velocity) -> None:
        """Measure the yaw for each metre, less what noise explains. A vehicle that slows in a curve goes on yawing."""
        start = self._curvature_start
        if start is None or not 0 <= report.time_s - start.time_s <= STALE_S:
            self._curvature_deg_m = 0.0
            self._curvature_start = report
        elif report.time_s - start.time_s >= CURVATURE_SPAN_S:
            noise_deg = math.degrees(VELOCITY_ERROR_M_S * math.hypot(1 / start.speed_m_s, 1 / report.speed_m_s))
            yaw_deg = max(abs(angle_difference_deg(start.course_deg, report.course_deg)) - noise_deg, 0.0)
            self._curvature_deg_m = yaw_deg / _rolled_m(start, report)
            self._curvature_start = report

    def _held_heading(self, report: Velocity, previous: Velocity) -> Heading | None:
        """The last course, with an error that grows with the distance rolled since."""
        accepted = self._last_accepted
        last = course_heading(accepted.course_deg, accepted.speed_m_s) if accepted else None
        if not (last and self._heading and self.is_forward):
            if self._heading:
                self.why_no_heading = DIRECTION_UNKNOWN
            elif self.why_no_heading is None:
                self.why_no_heading = TOO_SLOW
            return None
        rolled_m = _rolled_m(previous, report)
        steered_deg = min(YAW_SIGMA_DEG_M * rolled_m, YAW_RATE_SIGMA_DEG_S * (report.time_s - previous.time_s))
        self._yaw_sigma_deg += math.hypot(steered_deg, self._curvature_deg_m * rolled_m)
        # Creeping too slowly for the speed to show it still changes the place.
        self._slowed_at = self._slowed_at or report.place
        crept_m = distance_m(self._slowed_at, report.place) - POSITION_WANDER_M
        sigma_deg = math.hypot(last.sigma_deg, max(self._yaw_sigma_deg, YAW_SIGMA_DEG_M * crept_m))
        if sigma_deg > MAX_HELD_SIGMA_DEG:
            self.why_no_heading = HELD_TOO_FAR
            return None
        return Heading(last.deg, sigma_deg)


def _sigmas_apart(first: Heading, second: Heading) -> float:
    return abs(angle_difference_deg(first.deg, second.deg)) / math.hypot(first.sigma_deg, second.sigma_deg)


def _rolled_m(start: Velocity, end: Velocity) -> float:
    """The distance by the trapezoidal rule. A speed that a standstill could give counts as 0."""
    speeds_m_s = (report.speed_m_s for report in (start, end) if report.speed_m_s > MAX_STANDSTILL_SPEED_M_S)
    return sum(speeds_m_s) / 2 * (end.time_s - start.time_s)
