"""A vehicle's heading from its course over ground, which is held while it stands."""

import math
from typing import NamedTuple

from ..compass import turn_deg
from ..geodesy import Point, course
from .track import STALE_S, UNSEEN_TURN_DEG_S, Heading

#: The course says nothing of the heading up to a brisk walk.
SLOWEST_M_S = 2.0
#: The error of a GPS receiver's velocity, which gives that of the course.
VELOCITY_ERROR_M_S = 0.25
#: A receiver that stands reports speeds up to this.
STANDING_M_S = 2 * VELOCITY_ERROR_M_S
#: The place of a receiver that stands wanders this far.
WANDER_M = 8.0
#: A car turns only as it rolls. This is one standard deviation; at full lock it is about three times as much.
UNSEEN_TURN_DEG_M = 4.0
#: A held heading whose error has grown past this is given up.
WORST_HELD_DEG = 30.0
#: A vehicle that sets off within so many standard deviations of its held heading goes forward.
AGREEING_SIGMAS = 4.0
#: Reflections can give a speed at a standstill, but hardly one that adds up to this distance.
SHORTEST_RUN_M = 8.0
#: The curvature of the path is measured over at least this long.
CURVATURE_SPAN_S = 1.0
#: A course this far from the last one is that of reversing.
REVERSED_DEG = 120.0
#: No vehicle reverses this fast.
REVERSING_M_S = 6.0
#: No vehicle reverses this far.
REVERSING_M = 100.0

TOO_SLOW = f"the course is no heading below {SLOWEST_M_S:g} m/s"
UNSURE = f"{TOO_SLOW}, and the last one may have been that of reversing"
CREPT = f"the vehicle has gone too far below {SLOWEST_M_S:g} m/s to keep its last course"
REVERSING = "the vehicle may be reversing"


class Velocity(NamedTuple):
    """One report of a GPS receiver."""

    time_s: float
    place: Point
    course_deg: float
    speed_m_s: float


def course_heading(course_deg: float, speed_m_s: float) -> Heading | None:
    return Heading(course_deg, math.degrees(VELOCITY_ERROR_M_S / speed_m_s)) if speed_m_s >= SLOWEST_M_S else None


class CourseFollower:
    """A run is a stretch of reports that are all fast enough to have a course."""

    def __init__(self) -> None:
        #: Why the latest report gave no heading, if it gave none.
        self.why_none: str | None = None
        #: True if the vehicle is known not to have reversed in its latest run. Only then is that run's course held.
        self.is_forward = False
        #: The length of the run under way.
        self.run_m = 0.0
        self._latest: Velocity | None = None
        self._heading: Heading | None = None
        #: The heading that was held when the latest run began.
        self._before_run: Heading | None = None
        #: The last report whose course was taken for the heading.
        self._last_course: Velocity | None = None
        #: How far the vehicle may have turned since that report, as one standard deviation.
        self._unseen_turn_deg = 0.0
        self._slowed_at: Point | None = None
        self._curvature_deg_m = 0.0
        self._curvature_from: Velocity | None = None

    def take(self, report: Velocity) -> Heading | None:
        before, self._latest = self._latest, report
        if before is None or not 0 <= report.time_s - before.time_s <= STALE_S:
            before, self._heading, self.run_m = report._replace(speed_m_s=0.0), None, 0.0
        measured = course_heading(report.course_deg, report.speed_m_s)
        if measured and not self._is_reversing(report):
            self._follow_run(report, before, measured)
            self._heading, self.why_none = measured, None
        elif measured:
            self._heading, self.why_none, self.is_forward, self.run_m = None, REVERSING, False, 0.0
        else:
            self._heading, self.run_m = self._held(report, before), 0.0
        return self._heading

    def _follow_run(self, report: Velocity, before: Velocity, measured: Heading) -> None:
        if before.speed_m_s < SLOWEST_M_S or self._heading is None:
            self._before_run = held = self._heading
            self.is_forward = held is not None and _sigmas_apart(held, measured) < AGREEING_SIGMAS
        self.run_m += _rolled_m(before, report)
        self.is_forward |= report.speed_m_s >= REVERSING_M_S or self.run_m >= REVERSING_M
        self._measure_curvature(report)
        self._last_course, self._slowed_at, self._unseen_turn_deg = report, None, 0.0
        if self._before_run and self.run_m < SHORTEST_RUN_M:  # The vehicle may never have moved.
            self._unseen_turn_deg = abs(turn_deg(self._before_run.deg, measured.deg))

    def _is_reversing(self, report: Velocity) -> bool:
        if self._last_course is None or report.speed_m_s >= REVERSING_M_S:
            return False
        is_opposite = abs(turn_deg(self._last_course.course_deg, report.course_deg)) > REVERSED_DEG
        return is_opposite and course(self._last_course.place, report.place)[1] < REVERSING_M

    def _measure_curvature(self, report: Velocity) -> None:
        """The turn for each metre, beyond what noise explains. A vehicle that stops in a bend goes on turning."""
        start = self._curvature_from
        if start is None or not 0 <= report.time_s - start.time_s <= STALE_S:
            self._curvature_from, self._curvature_deg_m = report, 0.0
        elif report.time_s - start.time_s >= CURVATURE_SPAN_S:
            noise_deg = math.degrees(VELOCITY_ERROR_M_S * math.hypot(1 / start.speed_m_s, 1 / report.speed_m_s))
            turned_deg = max(abs(turn_deg(start.course_deg, report.course_deg)) - noise_deg, 0.0)
            self._curvature_from, self._curvature_deg_m = report, turned_deg / _rolled_m(start, report)

    def _held(self, report: Velocity, before: Velocity) -> Heading | None:
        """The last course, with an error that grows with the distance rolled since."""
        last = self._last_course and course_heading(self._last_course.course_deg, self._last_course.speed_m_s)
        if not (last and self._heading and self.is_forward):
            self.why_none = UNSURE if self._heading else self.why_none or TOO_SLOW
            return None
        rolled_m = _rolled_m(before, report)
        steered_deg = min(UNSEEN_TURN_DEG_M * rolled_m, UNSEEN_TURN_DEG_S * (report.time_s - before.time_s))
        self._unseen_turn_deg += math.hypot(steered_deg, self._curvature_deg_m * rolled_m)
        # Creeping too slowly for the speed to show it still changes the place.
        self._slowed_at = self._slowed_at or report.place
        crept_m = course(self._slowed_at, report.place)[1] - WANDER_M
        sigma_deg = math.hypot(last.sigma_deg, max(self._unseen_turn_deg, UNSEEN_TURN_DEG_M * crept_m))
        if sigma_deg > WORST_HELD_DEG:
            self.why_none = CREPT
            return None
        return Heading(last.deg, sigma_deg)


def _sigmas_apart(first: Heading, second: Heading) -> float:
    return abs(turn_deg(first.deg, second.deg)) / math.hypot(first.sigma_deg, second.sigma_deg)


def _rolled_m(before: Velocity, after: Velocity) -> float:
    speeds_m_s = (report.speed_m_s for report in (before, after) if report.speed_m_s > STANDING_M_S)
    return sum(speeds_m_s) / 2 * (after.time_s - before.time_s)
