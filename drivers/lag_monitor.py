"""Detects large losses in a stream that reports none, by how far its sample count lags the host's clock.

The baseline is a running minimum of the lag, which may rise at the rate of clock drift. A lag that stays above the
baseline by `MAX_EXCESS_LAG_S` for `MAX_BACKLOG_S` means that samples were lost.
"""

import time

#: Buffers and scheduling add less than this to the lag.
MAX_EXCESS_LAG_S = 0.25
#: A backlog is worked off within this time, so only a lag that lasts longer is a loss.
MAX_BACKLOG_S = 1.0
#: The baseline may rise by this many seconds a second, which is more than any crystal's frequency error.
MAX_CLOCK_DRIFT = 500e-6


class LagMonitor:
    def __init__(self) -> None:
        self._baseline_lag_s = float("inf")
        self._last_on_time_s = time.monotonic()
        self._late_since_s: float | None = None

    def shows_loss(self, lag_ns: int) -> bool:
        """`lag_ns` is a sample's time by the host's clock minus its time by the sample count."""
        now_s = time.monotonic()
        lag_s = lag_ns / 1e9
        if lag_s < self._baseline_lag_s + MAX_EXCESS_LAG_S:
            drift_s = MAX_CLOCK_DRIFT * (now_s - self._last_on_time_s)
            self._baseline_lag_s = min(lag_s, self._baseline_lag_s + drift_s)
            self._last_on_time_s = now_s
            self._late_since_s = None
            return False
        self._late_since_s = self._late_since_s or now_s
        return now_s - self._late_since_s > MAX_BACKLOG_S
