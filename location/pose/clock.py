"""Maps another device's time stamps onto this host's monotonic clock, with a sliding-window minimum filter.

The lag of a stamp is its arrival time minus its value: the clocks' offset plus a transport delay. The smallest recent
lag estimates the offset. If that shows that the device agrees with the host's wall clock, the wall clock's offset is
used instead, since it includes no delay.
"""

import math
import time
from collections import deque
from typing import NamedTuple

#: The clocks agree if stamps arrive with at least this delay by the wall clock. It allows for a device that is ahead.
MIN_AGREEING_DELAY_S = -0.1
#: They agree only if that delay is also at most this.
MAX_AGREEING_DELAY_S = 1.5
#: The error of a mapped stamp when the clocks agree.
AGREEING_ERROR_S = 0.05
#: Its error when only the arrival times give the offset.
ARRIVAL_ERROR_S = 0.4
#: The length of the minimum filter. The quickest arrival within it is taken to have had no delay.
WINDOW_S = 20.0


class _Arrival(NamedTuple):
    lag_s: float
    time_s: float


class ForeignClock:
    """A computer in a car often has the wrong time, and a GPS or a receiver on another host then disagrees with it."""

    def __init__(self) -> None:
        #: A monotonic queue: the lags rise from left to right, so the first is the window's minimum.
        self._arrivals: deque[_Arrival] = deque()
        self._latest_stamp_s = -math.inf
        #: A stamp plus this is a time on the monotonic clock.
        self.offset_s = time.monotonic() - time.time()
        self.error_s = ARRIVAL_ERROR_S

    def note(self, stamp_s: float, arrived_s: float) -> None:
        """Update the offset with a stamp, and with its arrival by the monotonic clock."""
        if stamp_s < self._latest_stamp_s:  # The device's clock was set back.
            self._arrivals.clear()
        self._latest_stamp_s = stamp_s
        min_lag_s = self._filter(arrived_s - stamp_s, arrived_s)
        wall_offset_s = time.monotonic() - time.time()
        if MIN_AGREEING_DELAY_S <= min_lag_s - wall_offset_s <= MAX_AGREEING_DELAY_S:
            self.offset_s = wall_offset_s
            self.error_s = AGREEING_ERROR_S
        else:
            self.offset_s = min_lag_s
            self.error_s = ARRIVAL_ERROR_S

    def _filter(self, lag_s: float, arrived_s: float) -> float:
        """Add a lag to the window, and return the window's minimum."""
        arrivals = self._arrivals
        while arrivals and arrivals[-1].lag_s >= lag_s:
            arrivals.pop()
        arrivals.append(_Arrival(lag_s, arrived_s))
        while arrivals[0].time_s < arrived_s - WINDOW_S:
            arrivals.popleft()
        return arrivals[0].lag_s
