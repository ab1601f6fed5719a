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
#: A course is held only if it lies within so many standard deviations of the heading before it.
CONFIRMING_SIGMAS = 4.0
#: The curvature of the path is measured over at least this long.
CURVATURE_SPAN_S = 1.0
#: A course this far from the last one is that of reversing.
REVERSED_DEG = 120.0
#: No vehicle reverses this fast.
REVERSING_M_S = 6.0
#: No vehicle reverses this far.
REVERSING_M = 100.0

TOO_SLOW = f"the course is no heading below {SLOWEST_M_S:g} m/s"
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
    def __init__(self) -> None:
        #: Why the latest report gave no heading, if it gave none.
        self.why_none: str | None = None
        self._latest: Velocity | None = None
        self._heading: Heading | None = None
        #: The last report whose course was a heading.
        self._forward: Velocity | None = None
        #: False if no heading before that report agreed with it. A reflection can give a speed at a standstill.
        self._is_confirmed = False
        #: How far the vehicle may have turned since that report, as one standard deviation.
        self._unseen_turn_deg = 0.0
        self._slowed_at: Point | None = None
        self._curvature_deg_m = 0.0
        self._curvature_from: Velocity | None = None

    def take(self, report: Velocity) -> Heading | None:
        before, self._latest = self._latest, report
        if before is None or not 0 <= report.time_s - before.time_s <= STALE_S:
            before, self._heading = report, None
        if measured := course_heading(report.course_deg, report.speed_m_s):
            self._heading = self._moving(report, measured, report.time_s - before.time_s)
        else:
            self._heading = self._held(report, before)
        return self._heading

    def _moving(self, report: Velocity, measured: Heading, elapsed_s: float) -> Heading | None:
        if self._is_reversing(report):
            self.why_none = REVERSING
            return None
        self._is_confirmed = False
        if earlier := self._heading:
            sigma_deg = math.hypot(earlier.sigma_deg, measured.sigma_deg, UNSEEN_TURN_DEG_S * elapsed_s)
            self._is_confirmed = abs(turn_deg(earlier.deg, measured.deg)) < CONFIRMING_SIGMAS * sigma_deg
        self._measure_curvature(report)
        self._forward, self.why_none = report, None
        self._unseen_turn_deg, self._slowed_at = 0.0, None
        return measured

    def _is_reversing(self, report: Velocity) -> bool:
        if self._forward is None or report.speed_m_s >= REVERSING_M_S:
            return False
        is_opposite = abs(turn_deg(self._forward.course_deg, report.course_deg)) > REVERSED_DEG
        return is_opposite and course(self._forward.place, report.place)[1] < REVERSING_M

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
        last = self._forward and course_heading(self._forward.course_deg, self._forward.speed_m_s)
        if not (self._forward and last and self._heading and self._is_confirmed):
            self.why_none = self.why_none or TOO_SLOW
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


def _rolled_m(before: Velocity, after: Velocity) -> float:
    speeds_m_s = (report.speed_m_s for report in (before, after) if report.speed_m_s > STANDING_M_S)
    return sum(speeds_m_s) / 2 * (after.time_s - before.time_s)
