"""Turns a stretch of samples into bursts: watch, check what stood out, follow it to its end, and watch again."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from pdpdoa.common.array_types import Samples

from ..eigenstructure import Eigenstructure
from ..impulses import RING_DB, RING_LOOKS
from ..squelch import holds_signal
from ..window import Window
from .beam import LEAKAGE, BurstBeam
from .watch import CELL, Trigger, Watch

#: With fewer independent samples, a pulse cannot show that the channels share it: any one look is some wavefront.
LEAST_PULSE_LOOKS = 1.7
#: Such a pulse must then be equally strong in all channels: the variance of its levels, beyond noise.
PULSE_RIPPLE = 0.04
#: A start is sought twice as far back as the span that stood out, and at least so many samples: a weak burst may be
#: well under way before a short span happens to show it.
LEAST_LOOK_BACK = 16 * CELL


@dataclass(frozen=True, eq=False)
class Burst:
    #: Its first sample, counted from the finder's first.
    start: int
    iq: Samples
    #: False for what follows a cut, which has yet to pass the squelch.
    has_passed_test: bool
    #: True if only its fit to a plane wave can tell it from an impulse that each channel had of its own.
    is_single_look: bool


@dataclass(eq=False)
class _Underway:
    beam: BurstBeam
    start: int
    stop: int
    #: Where its start may yet be moved back to, or None once it has been cut.
    earliest: int | None
    is_single_look: bool


class BurstFinder:
    """Feed it one unbroken stretch of samples. What it finds does not depend on how they are split."""

    def __init__(
        self, channels: int, sample_rate_hz: float, correlation_length: float, longest: int, false_alarm: float
    ) -> None:
        self._rate_hz, self._memory, self._longest = sample_rate_hz, correlation_length, longest
        self._watch = Watch(channels, correlation_length, longest, false_alarm)
        #: Its columns are the samples from `_base` to `_end`. All places are counted from the stretch's start.
        self._iq: Samples = np.empty((channels, 0), np.complex64)
        self._base = self._end = self._position = 0
        #: Where the last burst stopped.
        self._floor = 0
        self._trigger: Trigger | None = None
        self._burst: _Underway | None = None

    @property
    def kept_from(self) -> int:
        """The first sample that may yet belong to a burst."""
        if burst := self._burst:
            return burst.start if burst.earliest is None else burst.earliest
        return max(self._floor, self._position - 2 * self._watch.triggers[-1].samples)

    def push(self, iq: Samples) -> list[Burst]:
        if self._end - self._base + iq.shape[1] > self._iq.shape[1]:
            kept, self._base = self._cut(self.kept_from, self._end), self.kept_from
            if 2 * (kept.shape[1] + iq.shape[1]) > self._iq.shape[1]:
                self._iq = np.empty((len(iq), 3 * (kept.shape[1] + iq.shape[1])), np.complex64)
            self._iq[:, : kept.shape[1]] = kept
        self._cut(self._end, self._end + iq.shape[1])[:] = iq
        self._end += iq.shape[1]
        return list(self._advance(is_last=False))

    def finish(self) -> list[Burst]:
        """What is under way when the stretch ends."""
        bursts = list(self._advance(is_last=True))
        # The watch has not seen the last part of a cell.
        self._position, self._trigger = self._end, self._watch.triggers[0]
        return bursts + list(self._advance(is_last=True))

    def _cut(self, start: int, stop: int) -> Samples:
        return self._iq[:, start - self._base : stop - self._base]

    def _advance(self, is_last: bool) -> Iterator[Burst]:
        while True:
            base = self._base
            if burst := self._burst:
                cut = burst.start + self._longest + CELL
                places = (place - base for place in (burst.start, burst.stop, self._position, self._end, cut))
                position, stop, has_ended = burst.beam.follow(self._iq, *places)
                self._position, burst.stop = position + base, stop + base
                if burst.stop >= cut:
                    yield self._cut_off(burst)
                elif has_ended or is_last:
                    yield from self._close(burst)
                else:
                    return
            elif self._trigger:
                if self._end < self._position + CELL and not is_last:
                    return
                self._burst, self._trigger = self._examine(self._trigger), None
            else:
                taken, self._trigger = self._watch(self._iq, self._position - base, self._end - base)
                self._position += taken
                if not self._trigger:
                    return

    def _edges(self, beam: BurstBeam, first: int, last: int) -> tuple[int, int, float, float]:
        start, stop, snr, samples = beam.edges(self._iq, first - self._base, last - self._base)
        return start + self._base, stop + self._base, snr, samples

    def _examine(self, trigger: Trigger) -> _Underway | None:
        """A burst, unless the span holds only noise that swells or comes in impulses."""
        first, last = max(self._position - trigger.samples, self._floor), min(self._position + CELL, self._end)
        wave = Eigenstructure.of(Window.of(self._cut(first, last)), self._memory) if last - first > 2 else None
        if wave is None:
            return None
        beam = BurstBeam(wave, self._rate_hz, self._memory, self._longest)
        earliest = max(self._position - max(2 * trigger.samples, LEAST_LOOK_BACK), self.kept_from)
        start, stop, snr, samples = self._edges(beam, earliest, last)
        is_single_look = samples / self._memory < LEAST_PULSE_LOOKS
        if not self._is_pulse(wave, beam, self._cut(start, stop), snr, is_single_look, trigger.false_alarm):
            # The test is the watch's own, so that false alarms are as set, with its allowances for real noise.
            span = Window.of(self._cut(first, self._position))
            looks, is_single_look = span.samples * wave.looks / wave.window.samples, False
            if not any(holds_signal(*test, trigger.false_alarm) for test in ((span, looks), (wave.window, wave.looks))):
                return None
        beam.begin(stop - start, snr)
        self._position = stop
        return _Underway(beam, start, stop, earliest, is_single_look)

    def _is_pulse(
        self, wave: Eigenstructure, beam: BurstBeam, iq: Samples, snr: float, is_single_look: bool, false_alarm: float
    ) -> bool:
        """Whether these few samples rise out of the noise in one beam, and in no other."""
        if iq.shape[1] > CELL:
            return False
        n, looks = wave.channels, max(iq.shape[1] / self._memory, 1.0)
        # Choosing the beam gave noise the chances of n - 1 more looks, and choosing the edges some more again.
        chances = looks + n - 1
        by_noise = fdtrc(2 * chances, 2 * (n - 1) * wave.looks, (1 + snr) * looks / chances) * 8 * CELL
        if by_noise > false_alarm or beam.outside(iq) > 1 + 4 / math.sqrt(looks * (n - 1)) + LEAKAGE * snr:
            return False
        levels = np.abs(iq).max(axis=1) / np.sqrt(self._watch.noise + 1e-300)
        ripple = float(levels.var() / np.mean(levels**2))
        return ripple < (PULSE_RIPPLE + n / snr if is_single_look else 1 - 1.5 / n)

    def _cut_off(self, burst: _Underway) -> Burst:
        """The first window of a burst that goes on."""
        if burst.earliest is not None:
            start = self._edges(burst.beam, burst.earliest, burst.stop)[0]
            burst.start = min(start, burst.start + CELL)
        piece = self._piece(burst, burst.start + self._longest)
        burst.beam.age()
        return piece

    def _close(self, burst: _Underway) -> Iterator[Burst]:
        stop, snr = burst.start, 0.0
        if burst.stop > burst.start:
            first = burst.start if burst.earliest is None else burst.earliest
            start, stop, snr, _ = self._edges(burst.beam, first, burst.stop)
            burst.start = burst.start if burst.earliest is None else start
        # What was followed beyond the edge is ringing, unless it lasts: then it is a weaker burst.
        ring = RING_LOOKS * self._memory * min(10 * math.log10(1 + snr) / RING_DB, 1) * (snr > 100)
        is_tail = burst.stop - stop < ring + burst.beam.longest_pause / 4
        resume = min(max(burst.stop if is_tail else 0, stop + int(ring)), self._position)
        while burst.start < stop:
            yield self._piece(burst, min(burst.start + self._longest, stop))
        self._floor = self._position = resume
        self._burst = None
        self._watch.restart()

    def _piece(self, burst: _Underway, stop: int) -> Burst:
        is_single_look = burst.is_single_look and stop - burst.start < CELL
        piece = Burst(burst.start, self._cut(burst.start, stop).copy(), burst.earliest is not None, is_single_look)
        burst.start, burst.earliest = stop, None
        return piece
