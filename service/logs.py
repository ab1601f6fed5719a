"""Logging to standard error, with a sliding-window rate limit so that a flapping source cannot flood the log."""

import logging
import time
from collections import deque

#: Each logging call may write this many lines in one window.
MAX_LINES = 6
#: The length of the sliding window.
WINDOW_S = 60.0


class RateLimit(logging.Filter):
    """Limits each call site separately. The next line that passes says how many were suppressed."""

    def __init__(self) -> None:
        super().__init__()
        #: When each call site's latest lines passed.
        self._passed_s: dict[object, deque[float]] = {}
        self._suppressed: dict[object, int] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        call_site = record.pathname, record.lineno, record.levelno
        passed_s = self._passed_s.setdefault(call_site, deque(maxlen=MAX_LINES))
        if len(passed_s) == MAX_LINES and time.monotonic() - passed_s[0] < WINDOW_S:
            self._suppressed[call_site] = self._suppressed.get(call_site, 0) + 1
            return False
        passed_s.append(time.monotonic())
        if suppressed := self._suppressed.pop(call_site, 0):
            record.msg = f"{record.msg} ({suppressed} such lines were left out)"
        return True


def log_to_stderr(with_time: bool) -> None:
    """`with_time` is for long-running commands. It adds timestamps, and lets pdpdoa's INFO lines through."""
    line_format = "%(asctime)s %(levelname)s %(message)s" if with_time else "%(levelname)s %(message)s"
    handler = logging.StreamHandler()
    handler.addFilter(RateLimit())
    handler.setFormatter(logging.Formatter(line_format))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("pdpdoa").setLevel(logging.INFO if with_time else logging.WARNING)
