"""Places and headings that were measured now and then, and what they say about the moments between and after."""

import bisect
import math
import threading
from typing import Generic, NamedTuple, TypeVar

from ..compass import turn_deg
from ..geodesy import Point

#: A measurement says nothing about a moment this much later.
STALE_S = 3.0
#: How fast a vehicle may have begun to turn since its latest heading, as one standard deviation.
UNSEEN_TURN_DEG_S = 6.0
#: Over a shorter time, a rate would be mostly noise.
RATE_SPAN_S = 0.3

Value = TypeVar("Value")


class Heading(NamedTuple):
    deg: float
    sigma_deg: float


class _Stretch(NamedTuple, Generic[Value]):
    """The last measurement up to a moment, and its neighbours with their distance in seconds, if they are near."""

    value: Value
    age_s: float
    before: tuple[Value, float] | None
    after: tuple[Value, float] | None


class Series(Generic[Value]):
    """None marks the time from which the value is unknown. One thread may add while others read."""

    def __init__(self, most: float = math.inf) -> None:
        self._most = most
        self._times_s: list[float] = []
        self._values: list[Value | None] = []
        self._lock = threading.Lock()
        self._was_known = False

    def __bool__(self) -> bool:
        return self._was_known

    def add(self, time_s: float, value: Value | None) -> None:
        """It replaces any that claim to be as late or later."""
        with self._lock:
            index = bisect.bisect_left(self._times_s, time_s)
            self._times_s[index:], self._values[index:] = [time_s], [value]
            self._was_known |= value is not None
            if len(self._times_s) > self._most:
                del self._times_s[0], self._values[0]

    def around(self, time_s: float) -> _Stretch[Value] | None:
        with self._lock:
            times_s, values = self._times_s, self._values
            index = bisect.bisect_right(times_s, time_s) - 1
            if index < 0 or (value := values[index]) is None or time_s - times_s[index] > STALE_S:
                return None

            def neighbour(other: int) -> tuple[Value, float] | None:
                if other == index or not 0 <= other < len(values) or (own := values[other]) is None:
                    return None
                apart_s = abs(times_s[other] - times_s[index])
                return (own, apart_s) if apart_s <= STALE_S else None

            earlier = bisect.bisect_right(times_s, times_s[index] - RATE_SPAN_S) - 1
            return _Stretch(value, time_s - times_s[index], neighbour(earlier), neighbour(index + 1))


class Steps(Series[Value]):
    """Each value holds until the next, however long that is."""

    def around(self, time_s: float) -> _Stretch[Value] | None:
        index = bisect.bisect_right(self._times_s, time_s) - 1
        return None if index < 0 or (value := self._values[index]) is None else _Stretch(value, 0.0, None, None)


class Track:
    def __init__(self, most: float = math.inf) -> None:
        """It keeps the `most` latest measurements of each kind."""
        self.places: Series[Point] = Series(most)
        #: Where the vehicle points, and where it goes, which is used only for want of the first.
        self.compass: Series[Heading] = Series(most)
        self.course: Series[Heading] = Series(most)

    def place(self, time_s: float) -> Point | None:
        stretch = self.places.around(time_s)
        if not stretch:
            return None
        place, age_s, before, after = stretch
        if not (neighbour := after or before):
            return place
        other, share = neighbour[0], (age_s if after else -age_s) / neighbour[1]
        latitude_deg = min(max(place[0] + share * (other[0] - place[0]), -90), 90)
        return latitude_deg, math.remainder(place[1] + share * turn_deg(place[1], other[1]), 360)

    def heading(self, time_s: float, time_error_s: float = 0.0) -> Heading | None:
        compass, course = self.compass.around(time_s), self.course.around(time_s)
        # A compass that has fallen silent gives way before it is stale.
        if compass and not (course and not compass.after and compass.age_s > course.age_s + STALE_S / 2):
            return _heading_in(compass, time_error_s)
        return course and _heading_in(course, time_error_s)


def heading_at(series: Series[Heading], time_s: float, time_error_s: float) -> Heading | None:
    stretch = series.around(time_s)
    return stretch and _heading_in(stretch, time_error_s)


def _heading_in(stretch: _Stretch[Heading], time_error_s: float) -> Heading:
    """It follows the turn, and its error grows with whatever the measurements leave open."""
    heading, age_s, before, after = stretch
    rate_deg_s = turn_deg(before[0].deg, heading.deg) / before[1] if before else 0.0
    if after:
        (later, apart_s), earlier_deg_s = after, rate_deg_s
        rate_deg_s, share = turn_deg(heading.deg, later.deg) / apart_s, age_s / apart_s
        # A turn may have begun or ended at any moment between the two.
        bend_deg = math.hypot(rate_deg_s - earlier_deg_s, UNSEEN_TURN_DEG_S * apart_s / 4) * apart_s
        doubts_deg = [
            (1 - share) * heading.sigma_deg + share * later.sigma_deg,
            bend_deg * math.sqrt(share * (1 - share) / 2),
        ]
    else:
        noise_deg_s = math.hypot(heading.sigma_deg, before[0].sigma_deg) / before[1] if before else 0.0
        # A rate that noise could have made is followed only in part.
        turn_deg_s = math.hypot(UNSEEN_TURN_DEG_S, rate_deg_s / 2)
        rate_deg_s *= rate_deg_s**2 / (rate_deg_s**2 + noise_deg_s**2) if rate_deg_s else 0.0
        doubts_deg = [heading.sigma_deg, turn_deg_s * age_s]
    return Heading(heading.deg + rate_deg_s * age_s, math.hypot(*doubts_deg, rate_deg_s * time_error_s))
