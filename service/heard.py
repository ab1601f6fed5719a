"""Keeps a list of the signals that a scan has heard, for the page and for `pdpdoa listen`."""

import math
from dataclasses import dataclass

from .stream.messages import BearingReport

#: Past this many, the one that was heard longest ago is forgotten. Any is forgotten after this long.
MOST_SIGNALS, FORGET_S = 256, 60.0
#: A bearing is an entry's if it is this near, or within three of their sigmas.
SAME_DEG = 5.0


@dataclass(slots=True)
class HeardSignal:
    latest: BearingReport
    #: By the listener's clock.
    heard_s: float
    bearings: int = 1


class HeardSignals:
    """Bearings of one frequency and direction make one entry. A signal that hops has one for each channel."""

    def __init__(self) -> None:
        self._signals: list[HeardSignal] = []

    def note(self, report: BearingReport, now_s: float) -> None:
        own = min(self._signals, key=lambda signal: _distance(signal.latest, report), default=None)
        if own and _distance(own.latest, report) < 1:
            own.latest, own.heard_s, own.bearings = report, now_s, own.bearings + 1
            return
        if len(self._signals) == MOST_SIGNALS:
            self._signals.remove(min(self._signals, key=lambda signal: signal.heard_s))
        self._signals.append(HeardSignal(report, now_s))

    def recent(self, now_s: float, most: int) -> tuple[list[HeardSignal], int]:
        """Up to `most` by frequency, and how many more there are. Those heard most often and lately are kept."""
        self._signals = [signal for signal in self._signals if 0 <= now_s - signal.heard_s < FORGET_S]
        ranked = sorted(self._signals, key=lambda signal: (now_s - signal.heard_s + 1) / min(signal.bearings, 20))
        return sorted(ranked[:most], key=lambda signal: signal.latest.frequency_hz), len(ranked[most:])


def _distance(one: BearingReport, other: BearingReport) -> float:
    """Under 1 for bearings of one signal."""
    apart = 2 * abs(one.frequency_hz - other.frequency_hz) / max(one.bandwidth_hz or 1, other.bandwidth_hz or 1)
    if apart >= 1:
        return apart
    allowed_deg = max(SAME_DEG, 3 * math.hypot(one.sigma_deg, other.sigma_deg))
    return max(apart, abs(math.remainder(one.angle_deg - other.angle_deg, 360)) / allowed_deg)
