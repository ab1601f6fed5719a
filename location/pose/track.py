"""Time series of places and headings, linearly interpolated between measurements and extrapolated after them.

A heading comes with a standard deviation, which grows with the time to the nearest measurement.
"""

import bisect
import math
import threading
from typing import Generic, NamedTuple, TypeVar

from ..compass import angle_difference_deg
from ..geodesy import Point

#: A measurement says nothing about a moment this much later.
STALE_S = 3.0
#: The standard deviation of the yaw rate that a vehicle may have taken on since its latest heading.
YAW_RATE_SIGMA_DEG_S = 6.0
#: Over a shorter time, a rate would be mostly noise.
MIN_RATE_SPAN_S = 0.3

Value = TypeVar("Value")


class Heading(NamedTuple):
    deg: float
    sigma_deg: float


class _Neighbour(NamedTuple, Generic[Value]):
    value: Value
    #: The time between it and the measurement whose neighbour it is. It is positive on both sides.
    interval_s: float


class _Neighbourhood(NamedTuple, Generic[Value]):
    """The last measurement up to a moment, and its neighbours if they are within `STALE_S` of it."""

    value: Value
    #: The time from that measurement to the moment.
    age_s: float
    before: _Neighbour[Value] | None
    after: _Neighbour[Value] | None


class Series(Generic[Value]):
    """A time series, in which None marks the start of a gap. One thread may add while others read."""

    def __init__(self, max_length: float = math.inf) -> None:
        self._max_length = max_length
        self._times_s: list[float] = []
        self._values: list[Value | None] = []
        self._lock = threading.Lock()
        self._was_known = False

    def __bool__(self) -> bool:
        """Whether it has ever had a value."""
        return self._was_known

    def add(self, time_s: float, value: Value | None) -> None:
        """Append a measurement. It replaces any whose time is the same or later."""
        with self._lock:
            index = bisect.bisect_left(self._times_s, time_s)
            self._times_s[index:] = [time_s]
            self._values[index:] = [value]
            if value is not None:
                self._was_known = True
            if len(self._times_s) > self._max_length:
                del self._times_s[0], self._values[0]

    def around(self, time_s: float) -> _Neighbourhood[Value] | None:
        """The measurements around a moment, or None if the last one before it is missing or stale."""
        with self._lock:
            index = bisect.bisect_right(self._times_s, time_s) - 1
            if index < 0:
                return None
            value = self._values[index]
            age_s = time_s - self._times_s[index]
            if value is None or age_s > STALE_S:
                return None
            earlier = bisect.bisect_right(self._times_s, self._times_s[index] - MIN_RATE_SPAN_S) - 1
            return _Neighbourhood(value, age_s, self._neighbour(index, earlier), self._neighbour(index, index + 1))

    def _neighbour(self, index: int, other: int) -> _Neighbour[Value] | None:
        if other == index or not 0 <= other < len(self._values):
            return None
        value = self._values[other]
        interval_s = abs(self._times_s[other] - self._times_s[index])
        if value is None or interval_s > STALE_S:
            return None
        return _Neighbour(value, interval_s)


class StepSeries(Series[Value]):
    """A zero-order hold: each value lasts until the next, however long that is."""

    def around(self, time_s: float) -> _Neighbourhood[Value] | None:
        index = bisect.bisect_right(self._times_s, time_s) - 1
        value = self._values[index] if index >= 0 else None
        if value is None:
            return None
        return _Neighbourhood(value, age_s=0.0, before=None, after=None)


class Track:
    def __init__(self, max_length: float = math.inf) -> None:
        """It keeps the `max_length` latest measurements of each kind."""
        self.places: Series[Point] = Series(max_length)
        #: Where the vehicle points.
        self.compass: Series[Heading] = Series(max_length)
        #: Where it goes, which serves as the heading only if the compass gives none.
        self.course: Series[Heading] = Series(max_length)

    def place(self, time_s: float) -> Point | None:
        nearby = self.places.around(time_s)
        if nearby is None:
            return None
        if nearby.after:
            other = nearby.after.value
            share = nearby.age_s / nearby.after.interval_s
        elif nearby.before:
            other = nearby.before.value
            share = -nearby.age_s / nearby.before.interval_s
        else:
            return nearby.value
        latitude_deg, longitude_deg = nearby.value
        latitude_deg += share * (other[0] - latitude_deg)
        longitude_deg += share * angle_difference_deg(longitude_deg, other[1])
        return min(max(latitude_deg, -90), 90), math.remainder(longitude_deg, 360)

    def heading(self, time_s: float, time_error_s: float = 0.0) -> Heading | None:
        """The compass's heading, or else the course. `time_error_s` is the standard deviation of `time_s`."""
        compass = self.compass.around(time_s)
        course = self.course.around(time_s)
        if compass is None:
            return _estimate_heading(course, time_error_s) if course else None
        # A compass that has fallen silent gives way to a newer course before it is stale.
        if course and compass.after is None and compass.age_s > course.age_s + STALE_S / 2:
            return _estimate_heading(course, time_error_s)
        return _estimate_heading(compass, time_error_s)


def heading_at(series: Series[Heading], time_s: float, time_error_s: float) -> Heading | None:
    nearby = series.around(time_s)
    return _estimate_heading(nearby, time_error_s) if nearby else None


def _estimate_heading(nearby: _Neighbourhood[Heading], time_error_s: float) -> Heading:
    if nearby.after:
        return _interpolate_heading(nearby, nearby.after, time_error_s)
    return _extrapolate_heading(nearby, time_error_s)


def _past_yaw_rate_deg_s(nearby: _Neighbourhood[Heading]) -> float:
    """The backward difference, or 0 if there is no earlier measurement."""
    if nearby.before is None:
        return 0.0
    return angle_difference_deg(nearby.before.value.deg, nearby.value.deg) / nearby.before.interval_s


def _interpolate_heading(nearby: _Neighbourhood[Heading], after: _Neighbour[Heading], time_error_s: float) -> Heading:
    heading = nearby.value
    later, interval_s = after
    rate_deg_s = angle_difference_deg(heading.deg, later.deg) / interval_s
    share = nearby.age_s / interval_s
    measurement_sigma_deg = (1 - share) * heading.sigma_deg + share * later.sigma_deg
    # The yaw rate may have changed at any moment between the two. As in a Brownian bridge, that error is 0 at each end.
    rate_change_deg_s = math.hypot(rate_deg_s - _past_yaw_rate_deg_s(nearby), YAW_RATE_SIGMA_DEG_S * interval_s / 4)
    manoeuvre_sigma_deg = rate_change_deg_s * interval_s * math.sqrt(share * (1 - share) / 2)
    sigma_deg = math.hypot(measurement_sigma_deg, manoeuvre_sigma_deg, rate_deg_s * time_error_s)
    return Heading(heading.deg + rate_deg_s * nearby.age_s, sigma_deg)


def _extrapolate_heading(nearby: _Neighbourhood[Heading], time_error_s: float) -> Heading:
    heading, age_s, before, _ = nearby
    rate_deg_s = _past_yaw_rate_deg_s(nearby)
    manoeuvre_sigma_deg = math.hypot(YAW_RATE_SIGMA_DEG_S, rate_deg_s / 2) * age_s
    if before and rate_deg_s != 0:
        # A Wiener gain shrinks a rate that noise could have made.
        noise_deg_s = math.hypot(heading.sigma_deg, before.value.sigma_deg) / before.interval_s
        rate_deg_s *= rate_deg_s**2 / (rate_deg_s**2 + noise_deg_s**2)
    sigma_deg = math.hypot(heading.sigma_deg, manoeuvre_sigma_deg, rate_deg_s * time_error_s)
    return Heading(heading.deg + rate_deg_s * age_s, sigma_deg)
