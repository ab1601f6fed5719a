"""What the live page shows of a scan: the waterfall's rows, and the list of signals."""

import math
from collections import deque
from typing import Any

from pdpdoa.processing.messages import BearingReport

from ..heard import HeardSignals
from ..monitor import HeardBearing

#: The waterfall covers so long, or so many windows if that is longer.
WATERFALL_S, WATERFALL_WINDOWS = 20.0, 10
#: The latest bearings that are kept for the waterfall, and that one frame adds to the list.
MOST_MARKS, MOST_NEW = 10_000, 500
#: Each frame repeats the marks of so long, so that a viewer which skips a frame misses none.
REPEAT_S = 0.6
LISTED_SIGNALS = 60


class ScanFeed:
    def __init__(self, window_s: float) -> None:
        self._window_s, self._waterfall_s = window_s, max(WATERFALL_S, WATERFALL_WINDOWS * window_s)
        self._heard: deque[tuple[int, HeardBearing]] = deque(maxlen=MOST_MARKS)
        self._signals, self._count, self._listed = HeardSignals(), 0, 0

    def note(self, heard: HeardBearing) -> None:
        """Called by the pipeline, which leaves all the work to the viewers' threads."""
        self._count += 1
        self._heard.append((self._count, heard))

    def frame(self, now_s: float, with_history: bool) -> dict[str, Any]:
        heard = list(self._heard.copy())
        for number, own in heard[-MOST_NEW:]:
            if number > self._listed:
                self._signals.note(own.report, own.heard_s)
                self._listed = number
        signals, more = self._signals.recent(max(now_s, heard[-1][1].heard_s) if heard else now_s, LISTED_SIGNALS)
        since_s = now_s - (self._waterfall_s if with_history else REPEAT_S)
        return {
            "window_s": self._window_s,
            "waterfall_s": self._waterfall_s,
            # The receiver's clock need not be this host's.
            "lag_s": min((own.heard_s - _end_s(own.report) for _, own in heard[-MOST_NEW:]), default=0.0),
            "marks": [_mark(number, own) for number, own in heard if own.heard_s > since_s],
            "signals": [vars(own.latest) | {"id": own.number, "heard_s": own.heard_s} for own in signals],
            "more": more,
        }


def _end_s(report: BearingReport) -> float:
    return report.time_ns / 1e9 + report.samples / report.sample_rate_hz


def _mark(number: int, heard: HeardBearing) -> list[Any]:
    """Its number, start, length, centre, width, angle and sigma, and whether it is doubtful."""
    report = heard.report
    return [
        number,
        round(report.time_ns / 1e9, 4),
        round(report.samples / report.sample_rate_hz, 4),
        round(report.frequency_hz),
        math.ceil(report.bandwidth_hz or 1),
        round(report.angle_deg, 1),
        round(report.sigma_deg, 1),
        int(bool({"image", "ambiguous", "uncalibrated"}.intersection(report.flags))),
    ]
