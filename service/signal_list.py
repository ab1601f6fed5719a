"""Groups a scan's bearings into a list of signals by nearest-neighbour gating, for the page and for `pdpdoa listen`."""

import itertools
import math
from dataclasses import dataclass

from pdpdoa.processing.messages import BearingReport

#: Bounds the memory and the search. Past it, the signal that was heard longest ago is forgotten.
MAX_SIGNALS = 256
#: A signal is forgotten after this long, which outlasts the pauses of a conversation.
FORGET_S = 60.0
#: A bearing belongs to a signal if their angles differ by fewer standard deviations than this.
GATE_SIGMAS = 3.0
#: The gate is never narrower than this, since reflections move a bearing by more than a small sigma says.
MIN_GATE_DEG = 5.0
#: While a signal is unheard its gate widens at this rate, as the source or the station may be moving.
GATE_GROWTH_DEG_S = 20.0
#: It widens by no more than this, or another transmitter on the channel would pass for it.
MAX_GATE_GROWTH_DEG = 25.0
#: A signal ranks higher the more bearings it has had, up to this many, so that false alarms are listed last.
ESTABLISHED_BEARINGS = 20


@dataclass(slots=True)
class ListedSignal:
    number: int
    #: The first bearing's, which keeps its place in the list steady.
    frequency_hz: float
    latest: BearingReport
    #: By the listener's clock.
    heard_s: float
    bearings: int = 1


class SignalList:
    """Bearings of one frequency and direction make one entry. A signal that hops has one for each channel."""

    def __init__(self) -> None:
        self._signals: list[ListedSignal] = []
        self._numbers = itertools.count(1)

    def note(self, report: BearingReport, now_s: float) -> None:
        centre_hz, half_width_hz = report.frequency_hz, (report.bandwidth_hz or 1) / 2
        on_channel = (signal for signal in self._signals if abs(signal.latest.frequency_hz - centre_hz) < half_width_hz)
        nearest = min(on_channel, key=lambda signal: _gate_distance(signal, report, now_s), default=None)
        if nearest and _gate_distance(nearest, report, now_s) < 1:
            nearest.latest = report
            nearest.heard_s = now_s
            nearest.bearings += 1
            return
        if len(self._signals) == MAX_SIGNALS:
            self._signals.remove(min(self._signals, key=lambda signal: signal.heard_s))
        self._signals.append(ListedSignal(next(self._numbers), centre_hz, report, now_s))

    def recent(self, now_s: float, count: int) -> tuple[list[ListedSignal], int]:
        """Up to `count` by frequency, and how many more there are. Those heard most often and lately are kept."""

        def staleness(signal: ListedSignal) -> float:
            return (now_s - signal.heard_s + 1) / min(signal.bearings, ESTABLISHED_BEARINGS)

        self._signals = [signal for signal in self._signals if 0 <= now_s - signal.heard_s < FORGET_S]
        ranked = sorted(self._signals, key=staleness)
        return sorted(ranked[:count], key=lambda signal: signal.frequency_hz), len(ranked[count:])


def _gate_distance(signal: ListedSignal, report: BearingReport, now_s: float) -> float:
    """The difference of their angles over the gate's width: under 1 if they may be one source's."""
    gate_deg = max(MIN_GATE_DEG, GATE_SIGMAS * math.hypot(signal.latest.sigma_deg, report.sigma_deg))
    gate_deg += min(GATE_GROWTH_DEG_S * abs(now_s - signal.heard_s), MAX_GATE_GROWTH_DEG)
    return abs(math.remainder(signal.latest.angle_deg - report.angle_deg, 360)) / gate_deg
