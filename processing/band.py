"""Cuts a band's samples into windows or bursts, and lets the squelch decide which are reported."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from pdpdoa.common.array_types import Samples
from pdpdoa.dsp.bursts.finder import Burst, BurstFinder
from pdpdoa.dsp.eigenstructure import Eigenstructure
from pdpdoa.dsp.images import ImageCorrelator
from pdpdoa.dsp.impulses import NoiseBlanker
from pdpdoa.estimation.windows.solution import NO_SOLUTION, Solution

from .gate import BandBlock, SquelchGate
from .reporter import Heard, Reporter, Subband
from .squelch import Squelch
from .stretch import NO_FLAGS, Stretch

#: When the squelch opens, this share of the window before is sent too: a signal may have begun there.
LEAD_IN = 0.25
#: A long window is tested this often while it fills, so that snapshots need not wait for its end.
PROBE_S = 0.1
#: The most that a closed squelch holds back, except between bursts.
HOLD_S = 0.5
#: In less time than this, a signal near the centre looks like DC.
SHORTEST_DC_S = 0.01
#: A pulse of one look must fit a plane wave this well.
PULSE_COHERENCE = 0.95


#: Work that pauses between its stages.
Stages = Iterator[None]


def in_turns(works: list[Stages]) -> None:
    """Do one stage for every band before the next, so that its code stays in the processor's caches."""
    while works:
        works = [work for work in works if next(work, True) is None]


@dataclass(frozen=True)
class Windowing:
    #: Infinite for one window over everything, which is always answered.
    window_s: float
    false_alarm: float
    min_snr_db: float
    squelch: bool
    bursts: bool
    snapshots: bool
    #: True if DC is removed and the band covers it, so that what is left of it must not count as a signal.
    ignore_dc: bool


class Band:
    """Lives for as long as the receiver's tuning does. Samples are the band's, counted from the last gap."""

    def __init__(self, subband: Subband, windowing: Windowing, reporter: Reporter) -> None:
        self.subband, self._windowing, self.reporter = subband, windowing, reporter
        self._rate_hz, self._memory = subband.passband.output_rate_hz, subband.passband.correlation_length
        self._window_samples = max(round(min(windowing.window_s * self._rate_hz, 2**62)), 1)
        self._probe_samples = max(round(PROBE_S * self._rate_hz), 16)
        # Together the early looks add a tenth to the false alarms of snapshots, and none to bearings.
        self._probe_false_alarm = 0.1 * windowing.false_alarm * self._probe_samples / self._window_samples
        dc_samples = SHORTEST_DC_S * self._rate_hz if windowing.ignore_dc else math.inf
        self._squelch = Squelch(self._memory, dc_samples, windowing.min_snr_db)
        # The burst finder looks up to two windows back, and some way past a burst's end.
        hold = 4 * self._window_samples + 20_000 if windowing.bursts else round(HOLD_S * self._rate_hz)
        self._gate = SquelchGate(lambda block: reporter.snapshots(block, self._time_ns(block.start)), hold)
        self._window_ns = self._heard_at = 0
        self._window: NoiseBlanker
        self._images: ImageCorrelator
        self._window_flags: frozenset[str]
        self.hears_signal = False

    def begin(self, stretch: Stretch, after_gap: bool) -> None:
        self._stretch, self._count, self._uncalibrated_until = stretch, 0, 0
        self._new_window()
        #: With bursts: the blocks that have a mirror, for as long as a burst may cover them.
        self._mirrored: deque[BandBlock] = deque()
        self._gate.forget_before(math.inf)
        self._gate.is_open = not self._windowing.squelch
        self._finder = None
        if self._windowing.bursts:
            elements, false_alarm = self.subband.geometry.elements, self._windowing.false_alarm
            self._finder = BurstFinder(elements, self._rate_hz, self._memory, self._window_samples, false_alarm)
        if after_gap:
            self.reporter.note_gap()

    def bridge(self, stretch: Stretch) -> None:
        """Carry the window on across a gap, as one window over a whole recording must."""
        window = self._window, self._images, self._window_flags
        self.begin(stretch, after_gap=True)
        self._window, self._images, self._window_flags = window

    def push(self, iq: Samples, mirror: Samples | None, is_uncalibrated: bool) -> Stages:
        """Take samples that have been through the channelizer and the calibration."""
        if is_uncalibrated:
            self._uncalibrated_until = self._count + iq.shape[1]
        flags = self._flags_between(self._count, self._count + iq.shape[1])
        block = BandBlock(iq, mirror, self._count, flags, self._stretch.handed_at_s)
        if self._windowing.snapshots:
            self._gate.push(block)
            yield
        if self._finder:
            self._count = block.stop
            if block.mirror is not None:
                self._mirrored.append(block)
            self._take_bursts(self._finder.push(block.iq))
            self._gate.forget_before(self._finder.kept_from)
            while self._mirrored and self._mirrored[0].stop <= self._finder.kept_from:
                self._mirrored.popleft()
        else:
            yield from self._fill_windows(block)

    def end(self) -> None:
        """The stretch is over: what has been gathered makes a last, shorter window."""
        if self._finder:
            self._take_bursts(self._finder.finish())
        elif self._window.samples:
            in_turns([self._close_window()])
        self.hears_signal = False

    def _new_window(self) -> None:
        self._window = self._sifted(0 if math.isinf(self._windowing.window_s) else self._window_samples)
        self._images, self._window_flags = ImageCorrelator(), NO_FLAGS

    def _sifted(self, expected_samples: int) -> NoiseBlanker:
        return NoiseBlanker(self.subband.geometry.elements, expected_samples, self._rate_hz, self._memory)

    def _fill_windows(self, block: BandBlock) -> Stages:
        at, size = 0, block.iq.shape[1]
        while at < size:
            window = self._window
            if not window.samples:
                self._window_ns = self._time_ns(self._count)
            to_probe = self._probe_samples - window.samples % self._probe_samples
            take = min(size - at, self._window_samples - window.samples, to_probe)
            window.add(block.iq[:, at : at + take])
            block.add_mirror(self._images, self._count, self._count + take)
            if block.flags:
                self._window_flags |= self._flags_between(self._count, self._count + take)
            at, self._count = at + take, self._count + take
            if window.samples == self._window_samples:
                yield from self._close_window()
            elif take == to_probe and self._windowing.snapshots and not self._gate.is_open:
                wave = self._squelch.listen(window, self._probe_false_alarm)
                if wave and self._is_strong(self.reporter.solve(wave)):
                    self._gate.open()

    def _is_strong(self, solution: Solution) -> bool:
        return solution.arrivals[0].snr_db >= self._windowing.min_snr_db

    def _close_window(self) -> Stages:
        yield
        flags, wave = self._window_flags, self._squelch.listen(self._window, self._windowing.false_alarm)
        yield
        solution = self.reporter.solve(wave) if wave else NO_SOLUTION
        yield
        self.hears_signal = self._is_strong(solution)
        if not self.hears_signal and not self._windowing.squelch:
            flags |= {"weak"}
            if wave is None and (wave := Eigenstructure.of(self._window.windows()[0], self._memory)):
                solution = self.reporter.solve(wave)
        if self.hears_signal or (not self._windowing.squelch and wave) or math.isinf(self._windowing.window_s):
            window = wave.window if wave else self._window.windows()[0]
            self._report(Heard(solution, window, self._images, self._window_ns, flags))
        if self.hears_signal:
            self._gate.open()  # After the bearing, some of whose flags the snapshots take.
        elif self._windowing.squelch:
            self._gate.is_open = False
            self.reporter.note_silence()
        self._new_window()
        self._gate.forget_before(self._count - LEAD_IN * self._window_samples)

    def _take_bursts(self, bursts: list[Burst]) -> None:
        for burst in bursts:
            start, stop = burst.start, burst.start + burst.iq.shape[1]
            window, images = self._sifted(stop - start), ImageCorrelator()
            window.add(burst.iq)
            wave = self._squelch.listen(window, None if burst.is_heard else self._windowing.false_alarm)
            if wave is None or not self._is_strong(solution := self.reporter.solve(wave)):
                continue
            if burst.must_fit and solution.coherence < PULSE_COHERENCE:
                continue
            for block in self._mirrored:
                block.add_mirror(images, start, stop)
            self._report(Heard(solution, wave.window, images, self._time_ns(start), self._flags_between(start, stop)))
            self._gate.forget_before(start)
            self._gate.release_before(stop)
            self.hears_signal, self._heard_at = True, stop
        # Long enough for the next cut of a long burst, and for a scrape of the metrics to see a short one.
        self.hears_signal &= self._count - self._heard_at < 2 * self._window_samples + self._rate_hz

    def _report(self, heard: Heard) -> None:
        self.reporter.bearing(heard, self._windowing.min_snr_db, self._stretch.handed_at_s)

    def _flags_between(self, start: int, stop: int) -> frozenset[str]:
        """Those of all the stream's samples that these rest on."""
        step = self.subband.passband.decimation
        flags = self._stretch.flags_between(start * step, (stop - 1) * step + self.subband.span)
        return flags | {"uncalibrated"} if start < self._uncalibrated_until else flags

    def _time_ns(self, sample: int) -> int:
        return self._stretch.time_ns(self.subband.first_sample + sample * self.subband.passband.decimation)
