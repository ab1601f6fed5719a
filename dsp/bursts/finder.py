"""Cuts a contiguous segment of samples into bursts, by a state machine of three states.

1. Idle: the multi-scale onset detector takes the samples until it triggers.
2. Triggered: an F-test confirms a short pulse. Failing that, the squelch's GLRT must confirm a longer signal.
3. In a burst: the CUSUM runs in the burst's beam until it ends. A long burst is given out in pieces of one window.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from pdpdoa.common.array_types import Samples

from ..eigenstructure import Eigenstructure
from ..impulses import RINGING_DECAY_DB, RINGING_LOOKS
from ..squelch import holds_signal
from ..window import Window
from .beam import BEAM_LEAKAGE, BurstBeam, Edges
from .onset import CELL_SAMPLES, OnsetDetector, Trigger

#: With fewer independent samples, a pulse cannot show that the channels share it: any single look has rank one.
MIN_PULSE_LOOKS = 1.7
#: Such a pulse must then be equally strong in all channels. This bounds its levels' relative variance, beyond noise.
MAX_PULSE_LEVEL_VARIANCE = 0.04
#: A pulse of several looks must be spread over more than this many channels, counted as (Σ level)² / Σ level².
MIN_PULSE_CHANNELS = 1.5
#: A pulse's p-value is multiplied by this, as a Bonferroni correction for the choice of its edges.
EDGE_CHOICES = 8 * CELL_SAMPLES
#: Outside its beam, a pulse may raise the power by the leakage and by this many standard errors of the noise.
MAX_OFF_BEAM_SIGMAS = 4
#: A start is sought this many times as far back as the span that triggered.
LOOK_BACK_SPANS = 2
#: It is sought at least this far back, since a weak burst may be well under way before a short span happens to show it.
MIN_LOOK_BACK_SAMPLES = 16 * CELL_SAMPLES
#: A trigger is dropped if fewer samples than this lie between the last burst and the end of the data.
MIN_TRIGGER_SAMPLES = 3
#: The filter's ringing is skipped only after a burst whose SNR is over this (20 dB).
MIN_RINGING_SNR = 100
#: If the CUSUM's peak lies past a burst's ringing by less than this share of the longest pause, the samples up to it
#: are skipped as the burst's tail.
MAX_TAIL_PAUSE_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Burst:
    """A burst, or a piece of a long one."""

    #: Its first sample, counted from the finder's first.
    start: int
    iq: Samples
    #: False for a long burst's later pieces, which have yet to pass the squelch.
    has_passed_test: bool
    #: True if only its fit to a plane wave can tell it from impulses that arose in each channel separately.
    is_single_look: bool


@dataclass(eq=False)
class _OpenBurst:
    """The part of a burst that has not been given out yet."""

    beam: BurstBeam
    start: int
    #: The CUSUM's peak so far.
    stop: int
    #: How far its start may yet be moved back, or None once a piece of it has been given out.
    earliest_start: int | None
    is_single_look: bool

    @property
    def search_start(self) -> int:
        """The first sample that may belong to it."""
        return self.start if self.earliest_start is None else self.earliest_start


class BurstFinder:
    """Takes one contiguous segment of samples. What it finds does not depend on how they are split into blocks.

    All positions are counted from the segment's start.
    """

    def __init__(
        self, channels: int, sample_rate_hz: float, correlation_length: float, window_samples: int, false_alarm: float
    ) -> None:
        """No piece is longer than `window_samples`, in which noise triggers with the probability `false_alarm`."""
        self._rate_hz = sample_rate_hz
        self._correlation_length = correlation_length
        self._window_samples = window_samples
        self._onset_detector = OnsetDetector(channels, correlation_length, window_samples, false_alarm)
        #: Its first columns are the samples from `_buffer_start` to `_buffer_end`.
        self._buffer: Samples = np.empty((channels, 0), np.complex64)
        self._buffer_start = self._buffer_end = 0
        #: The next sample for the onset detector or the CUSUM.
        self._position = 0
        #: Where the last burst and its ringing ended. No other may start before that.
        self._last_burst_end = 0
        self._trigger: Trigger | None = None
        self._burst: _OpenBurst | None = None

    @property
    def first_needed_sample(self) -> int:
        """The first sample that may yet belong to a burst."""
        if self._burst:
            return self._burst.search_start
        longest_span = self._onset_detector.triggers[-1].samples
        return max(self._last_burst_end, self._position - LOOK_BACK_SPANS * longest_span)

    def push(self, iq: Samples) -> list[Burst]:
        """Returns the bursts, and pieces of bursts, that this block completes."""
        count = iq.shape[1]
        if self._buffer_end - self._buffer_start + count > self._buffer.shape[1]:
            self._make_room(count)
        self._samples(self._buffer_end, self._buffer_end + count)[:] = iq
        self._buffer_end += count
        return list(self._advance(is_last=False))

    def finish(self) -> list[Burst]:
        """Returns what is under way when the segment ends."""
        bursts = list(self._advance(is_last=True))
        # The onset detector has not seen the last, partial cell, so that is examined as if it had triggered.
        self._position = self._buffer_end
        self._trigger = self._onset_detector.triggers[0]
        return bursts + list(self._advance(is_last=True))

    def _make_room(self, count: int) -> None:
        """Drops the samples that are no longer needed, and grows the buffer if `count` more would fill over half."""
        kept = self._samples(self.first_needed_sample, self._buffer_end)
        self._buffer_start = self.first_needed_sample
        needed = kept.shape[1] + count
        if 2 * needed > self._buffer.shape[1]:
            self._buffer = np.empty((len(kept), 3 * needed), np.complex64)
        self._buffer[:, : kept.shape[1]] = kept

    def _samples(self, start: int, stop: int) -> Samples:
        return self._buffer[:, start - self._buffer_start : stop - self._buffer_start]

    def _advance(self, is_last: bool) -> Iterator[Burst]:
        """Runs the state machine until it needs more samples."""
        while True:
            base = self._buffer_start
            if burst := self._burst:
                max_stop = burst.start + self._window_samples + CELL_SAMPLES
                positions = burst.start, burst.stop, self._position, self._buffer_end, max_stop
                position, stop, has_ended = burst.beam.run_cusum(self._buffer, *(at - base for at in positions))
                self._position = position + base
                burst.stop = stop + base
                if burst.stop >= max_stop:
                    yield self._split_off_window(burst)
                elif has_ended or is_last:
                    yield from self._close(burst)
                else:
                    return
            elif self._trigger:
                if self._buffer_end < self._position + CELL_SAMPLES and not is_last:
                    return  # The confirmation looks one cell ahead.
                self._burst = self._confirm(self._trigger)
                self._trigger = None
            else:
                taken, self._trigger = self._onset_detector(
                    self._buffer, self._position - base, self._buffer_end - base
                )
                self._position += taken
                if not self._trigger:
                    return

    def _edges(self, beam: BurstBeam, first: int, last: int) -> Edges:
        base = self._buffer_start
        edges = beam.edges(self._buffer, first - base, last - base)
        return Edges(edges.start + base, edges.stop + base, edges.snr, edges.effective_samples)

    def _confirm(self, trigger: Trigger) -> _OpenBurst | None:
        """Opens a burst, unless the trigger's span holds only noise that swells or comes in impulses."""
        first = max(self._position - trigger.samples, self._last_burst_end)
        last = min(self._position + CELL_SAMPLES, self._buffer_end)
        if last - first < MIN_TRIGGER_SAMPLES:
            return None
        eigen = Eigenstructure.of(Window.of(self._samples(first, last)), self._correlation_length)
        if eigen is None:
            return None

        beam = BurstBeam(eigen, self._rate_hz, self._correlation_length, self._window_samples)
        look_back_samples = max(LOOK_BACK_SPANS * trigger.samples, MIN_LOOK_BACK_SAMPLES)
        earliest_start = max(self._position - look_back_samples, self.first_needed_sample)
        edges = self._edges(beam, earliest_start, last)
        is_single_look = edges.effective_samples / self._correlation_length < MIN_PULSE_LOOKS
        if not self._is_pulse(eigen, beam, edges, is_single_look, trigger.false_alarm):
            if not self._passes_squelch(eigen, first, trigger.false_alarm):
                return None
            is_single_look = False
        beam.begin(edges.stop - edges.start, edges.snr)
        self._position = edges.stop
        return _OpenBurst(beam, edges.start, edges.stop, earliest_start, is_single_look)

    def _passes_squelch(self, eigen: Eigenstructure, first: int, false_alarm: float) -> bool:
        """Tests the trigger's span from `first` on, and then `eigen`'s window, which is one cell longer.

        This repeats the onset detector's test, so false alarms are as set, but allows for coloured and unsteady noise.
        """
        span = Window.of(self._samples(first, self._position))
        span_looks = span.samples * eigen.looks / eigen.window.samples
        return holds_signal(span, span_looks, false_alarm) or holds_signal(eigen.window, eigen.looks, false_alarm)

    def _is_pulse(
        self, eigen: Eigenstructure, beam: BurstBeam, edges: Edges, is_single_look: bool, false_alarm: float
    ) -> bool:
        """Whether the edges enclose a few samples that rise out of the noise in one beam, and in no other."""
        iq = self._samples(edges.start, edges.stop)
        if iq.shape[1] > CELL_SAMPLES:
            return False
        n = eigen.channels
        looks = max(iq.shape[1] / self._correlation_length, 1.0)

        # An F-test of the beam's power against the noise. Choosing the beam gave noise as much as n − 1 more looks.
        beam_looks = looks + n - 1
        f_statistic = (1 + edges.snr) * looks / beam_looks
        p_value = fdtrc(2 * beam_looks, 2 * (n - 1) * eigen.looks, f_statistic) * EDGE_CHOICES
        if p_value > false_alarm:
            return False

        max_off_beam_ratio = 1 + MAX_OFF_BEAM_SIGMAS / math.sqrt(looks * (n - 1)) + BEAM_LEAKAGE * edges.snr
        if beam.off_beam_noise_ratio(iq) > max_off_beam_ratio:
            return False

        levels = np.abs(iq).max(axis=1) / np.sqrt(self._onset_detector.noise + 1e-300)
        level_variance = float(levels.var() / np.mean(levels**2))
        if is_single_look:
            return level_variance < MAX_PULSE_LEVEL_VARIANCE + n / edges.snr
        return level_variance < 1 - MIN_PULSE_CHANNELS / n

    def _split_off_window(self, burst: _OpenBurst) -> Burst:
        """The next whole window of a burst that goes on."""
        if burst.earliest_start is not None:
            refined_start = self._edges(burst.beam, burst.earliest_start, burst.stop).start
            burst.start = min(refined_start, burst.start + CELL_SAMPLES)
        piece = self._take_piece(burst, burst.start + self._window_samples)
        burst.beam.discount_past()
        return piece

    def _close(self, burst: _OpenBurst) -> Iterator[Burst]:
        """Gives out the rest of a burst between its final edges, and goes back to idle."""
        stop = burst.start
        snr = 0.0
        if burst.stop > burst.start:
            edges = self._edges(burst.beam, burst.search_start, burst.stop)
            stop = edges.stop
            snr = edges.snr
            if burst.earliest_start is not None:
                burst.start = edges.start

        # What the CUSUM followed beyond the edge is the burst's tail. If it lasts, it is a weaker burst, to be found.
        ringing_samples = self._ringing_samples(snr)
        resume_at = stop + int(ringing_samples)
        if burst.stop - stop < ringing_samples + MAX_TAIL_PAUSE_SHARE * burst.beam.max_pause_samples:
            resume_at = max(burst.stop, resume_at)
        resume_at = min(resume_at, self._position)

        while burst.start < stop:
            yield self._take_piece(burst, min(burst.start + self._window_samples, stop))
        self._last_burst_end = self._position = resume_at
        self._burst = None
        self._onset_detector.restart()

    def _ringing_samples(self, snr: float) -> float:
        """For how long the band's filter rings after a burst of this SNR."""
        if snr > MIN_RINGING_SNR:
            return RINGING_LOOKS * self._correlation_length * min(10 * math.log10(1 + snr) / RINGING_DECAY_DB, 1)
        return 0.0

    def _take_piece(self, burst: _OpenBurst, stop: int) -> Burst:
        """Removes the samples before `stop` from the open burst."""
        piece = Burst(
            start=burst.start,
            iq=self._samples(burst.start, stop).copy(),
            has_passed_test=burst.earliest_start is not None,
            is_single_look=burst.is_single_look and stop - burst.start < CELL_SAMPLES,
        )
        burst.start = stop
        burst.earliest_start = None
        return piece
