"""Finds large losses in a stream that reports none, by its lag behind the host's clock."""

import time

#: Buffers and scheduling explain less lag than this.
SLIP_S = 0.25
#: A backlog is soon worked off; only lag that lasts this long is loss.
LASTING_S = 1.0
#: The lag may grow this fast by itself, which is more than any crystal is off.
DRIFT = 500e-6


class ClockWatch:
    def __init__(self) -> None:
        self._usual_lag_s = float("inf")
        self._on_time_s = time.monotonic()
        self._late_from_s: float | None = None

    def has_slipped(self, lag_ns: int) -> bool:
        now_s, lag_s = time.monotonic(), lag_ns / 1e9
        if lag_s < self._usual_lag_s + SLIP_S:
            self._usual_lag_s = min(lag_s, self._usual_lag_s + DRIFT * (now_s - self._on_time_s))
            self._on_time_s, self._late_from_s = now_s, None
            return False
        self._late_from_s = self._late_from_s or now_s
        return now_s - self._late_from_s > LASTING_S
