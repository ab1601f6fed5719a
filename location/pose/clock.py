"""Puts another device's time stamps on this host's monotonic clock."""

import math
import time
from collections import deque

#: Stamps that arrive this little before or after the host's clock reads the same are taken to be by that clock.
EARLIEST_S, LATEST_S = -0.1, 1.5
#: How well a stamp is placed when the clocks agree, and when only its arrival can tell.
AGREEING_ERROR_S, ARRIVAL_ERROR_S = 0.05, 0.4
#: The quickest arrival of this long stands for one without delay.
MEMORY_S = 20.0


class ForeignClock:
    """A computer in a car often has the wrong time, and a GPS or a receiver on another host then disagrees with it."""

    def __init__(self) -> None:
        self._lags_s: deque[tuple[float, float]] = deque()
        self._latest_s = -math.inf
        #: Add it to a stamp.
        self.offset_s = time.monotonic() - time.time()
        self.error_s = ARRIVAL_ERROR_S

    def note(self, stamp_s: float, arrived_s: float) -> None:
        lags_s, lag_s = self._lags_s, arrived_s - stamp_s
        if stamp_s < self._latest_s:  # That clock was set back.
            lags_s.clear()
        self._latest_s = stamp_s
        while lags_s and lags_s[-1][0] >= lag_s:
            lags_s.pop()
        lags_s.append((lag_s, arrived_s))
        while lags_s[0][1] < arrived_s - MEMORY_S:
            lags_s.popleft()
        least_s, own_s = lags_s[0][0], time.monotonic() - time.time()
        agrees = EARLIEST_S <= least_s - own_s <= LATEST_S
        self.offset_s, self.error_s = (own_s, AGREEING_ERROR_S) if agrees else (least_s, ARRIVAL_ERROR_S)
