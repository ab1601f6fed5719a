"""What the live page shows of a scan: the waterfall's marks, and the list of signals."""

import math
from collections import deque
from typing import Any

from pdpdoa.processing.messages import BearingReport

from ..monitor import SentBearing
from ..signal_list import SignalList

#: The waterfall covers this long, in which a conversation's overs can be told apart.
WATERFALL_S = 20.0
#: With long windows it covers this many of them instead.
WATERFALL_WINDOWS = 10
#: Bounds the memory of the waterfall's bearings.
MAX_MARKS = 10_000
#: Bounds the work of one frame: only this many of the latest bearings are added to the list.
MAX_NEW_BEARINGS = 500
#: Each frame repeats the marks of this last span, so that a viewer which skips a frame misses none.
REPEAT_S = 0.6
#: More rows than this are of no use on a page.
MAX_LISTED_SIGNALS = 60
#: The page draws a bearing with any of these as doubtful.
DOUBTFUL_FLAGS = frozenset({"image", "ambiguous", "uncalibrated"})


class ScanFeed:
    def __init__(self) -> None:
        #: The latest bearings, each with a serial number.
        self._bearings: deque[tuple[int, SentBearing]] = deque(maxlen=MAX_MARKS)
        self._count = 0
        self._signals = SignalList()
        self._listed_until = 0

    def note(self, sent: SentBearing) -> None:
        """The real-time thread calls it, and leaves all the work to the viewers' threads."""
        self._count += 1
        self._bearings.append((self._count, sent))

    def frame(self, now_s: float, window_s: float, with_history: bool) -> dict[str, Any]:
        bearings = list(self._bearings.copy())
        newest = bearings[-MAX_NEW_BEARINGS:]
        for number, sent in newest:
            if number > self._listed_until:
                self._signals.note(sent.report, sent.sent_s)
                self._listed_until = number
        latest_s = max(now_s, bearings[-1][1].sent_s) if bearings else now_s
        signals, more = self._signals.recent(latest_s, MAX_LISTED_SIGNALS)

        waterfall_s = max(WATERFALL_S, WATERFALL_WINDOWS * window_s)
        since_s = now_s - (waterfall_s if with_history else REPEAT_S)
        return {
            "window_s": window_s,
            "waterfall_s": waterfall_s,
            # The receiver's clock need not be this host's.
            "lag_s": min((sent.sent_s - _end_s(sent.report) for _, sent in newest), default=0.0),
            "marks": [_mark(number, sent.report) for number, sent in bearings if sent.sent_s > since_s],
            "signals": [vars(signal.latest) | {"id": signal.number, "heard_s": signal.heard_s} for signal in signals],
            "more": more,
        }


def _end_s(report: BearingReport) -> float:
    return report.time_ns / 1e9 + report.samples / report.sample_rate_hz


def _mark(number: int, report: BearingReport) -> list[Any]:
    """Its number, start, length, centre, width, angle and sigma, and whether it is doubtful."""
    return [
        number,
        round(report.time_ns / 1e9, 4),
        round(report.samples / report.sample_rate_hz, 4),
        round(report.frequency_hz),
        math.ceil(report.bandwidth_hz or 1),
        round(report.angle_deg, 1),
        round(report.sigma_deg, 1),
        int(not DOUBTFUL_FLAGS.isdisjoint(report.flags)),
    ]
