"""Keeps a list of the signals that a scan has heard, for the page and for `pdpdoa listen`."""

import itertools
import math
from dataclasses import dataclass

from pdpdoa.processing.messages import BearingReport

#: Past this many, the one that was heard longest ago is forgotten. Any is forgotten after this long.
MOST_SIGNALS, FORGET_S = 256, 60.0
#: A bearing is an entry's if it is this near, or within three of their sigmas. A source that has not been heard
#: for a while may have moved at this rate, and by this much at most.
SAME_DEG, MOVING_DEG_S, MOVED_DEG = 5.0, 20.0, 25.0


@dataclass(slots=True)
class HeardSignal:
    number: int
    #: The first bearing's, which keeps its place in the list steady.
    frequency_hz: float
    latest: BearingReport
    #: By the listener's clock.
    heard_s: float
    bearings: int = 1


class HeardSignals:
    """Bearings of one frequency and direction make one entry. A signal that hops has one for each channel."""

    def __init__(self) -> None:
        self._signals: list[HeardSignal] = []
        self._numbers = itertools.count(1)

    def note(self, report: BearingReport, now_s: float) -> None:
        centre_hz, half_hz = report.frequency_hz, (report.bandwidth_hz or 1) / 2
        near = (own for own in self._signals if abs(own.latest.frequency_hz - centre_hz) < half_hz)
        own = min(near, key=lambda signal: _distance(signal, report, now_s), default=None)
        if own and _distance(own, report, now_s) < 1:
            own.latest, own.heard_s, own.bearings = report, now_s, own.bearings + 1
            return
        if len(self._signals) == MOST_SIGNALS:
            self._signals.remove(min(self._signals, key=lambda signal: signal.heard_s))
        self._signals.append(HeardSignal(next(self._numbers), centre_hz, report, now_s))

    def recent(self, now_s: float, most: int) -> tuple[list[HeardSignal], int]:
        """Up to `most` by frequency, and how many more there are. Those heard most often and lately are kept."""
        self._signals = [signal for signal in self._signals if 0 <= now_s - signal.heard_s < FORGET_S]
        ranked = sorted(self._signals, key=lambda signal: (now_s - signal.heard_s + 1) / min(signal.bearings, 20))
        return sorted(ranked[:most], key=lambda signal: signal.frequency_hz), len(ranked[most:])


def _distance(signal: HeardSignal, report: BearingReport, now_s: float) -> float:
    """Under 1 if the directions may be one source's."""
    allowed_deg = max(SAME_DEG, 3 * math.hypot(signal.latest.sigma_deg, report.sigma_deg))
    allowed_deg += min(MOVING_DEG_S * abs(now_s - signal.heard_s), MOVED_DEG)
    return abs(math.remainder(signal.latest.angle_deg - report.angle_deg, 360)) / allowed_deg
