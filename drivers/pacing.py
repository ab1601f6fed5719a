"""Real time for sources that could run faster."""

import time

#: The longest single wait, so that a source stays quick to stop.
LONGEST_WAIT_S = 0.1


class Pacer:
    """Ties a source's time to the monotonic clock, which steps of the wall clock do not disturb."""

    def __init__(self, now_ns: int) -> None:
        self._offset_ns = now_ns - time.monotonic_ns()

    def late_s(self, time_ns: int) -> float:
        """How long ago that time was."""
        return (time.monotonic_ns() + self._offset_ns - time_ns) / 1e9

    def wait_until(self, time_ns: int) -> bool:
        """Wait for that time. False if it is still some way off."""
        remaining_s = -self.late_s(time_ns)
        if remaining_s > 0:
            time.sleep(min(remaining_s, LONGEST_WAIT_S))
        return remaining_s <= LONGEST_WAIT_S
