"""Logging to standard error that a flapping source cannot flood."""

import logging
import time
from collections import deque

#: Each kind of line may appear this often in this long.
LINES, PERIOD_S = 6, 60.0


class RateLimit(logging.Filter):
    """Lines are of a kind if they come from one place in the code. The next one let through counts those left out."""

    def __init__(self) -> None:
        super().__init__()
        self._shown: dict[object, deque[float]] = {}
        self._hidden: dict[object, int] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        kind = record.pathname, record.lineno, record.levelno
        shown = self._shown.setdefault(kind, deque(maxlen=LINES))
        if len(shown) == LINES and time.monotonic() - shown[0] < PERIOD_S:
            self._hidden[kind] = self._hidden.get(kind, 0) + 1
            return False
        shown.append(time.monotonic())
        if hidden := self._hidden.pop(kind, 0):
            record.msg = f"{record.msg} ({hidden} such lines were left out)"
        return True


def log_to_stderr(with_time: bool) -> None:
    handler = logging.StreamHandler()
    handler.addFilter(RateLimit())
    handler.setFormatter(logging.Formatter("%(asctime)s " * with_time + "%(levelname)s %(message)s"))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("pdpdoa").setLevel(logging.INFO if with_time else logging.WARNING)
