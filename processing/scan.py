"""Cuts the whole stream into the scan's slices and windows."""

from pdpdoa.common.array_types import Floats, Samples
from pdpdoa.dsp.scan.filterbank import BATCH_FRAMES, TAPS, FilterBank
from pdpdoa.dsp.scan.finder import SignalFinder
from pdpdoa.dsp.scan.layout import Layout

from .scan_reporter import ScanReporter, Slice
from .stretch import NO_FLAGS, Stretch


class Scan:
    """Lives for as long as the receiver's tuning does. Samples and slices count from the first window's start."""

    def __init__(self, layout: Layout, delay_samples: Floats, false_alarm: float, reporter: ScanReporter) -> None:
        self.layout, self.reporter = layout, reporter
        self._bank, self._finder = FilterBank(layout.bins, delay_samples), SignalFinder(layout, false_alarm)
        self._patches = self._finder.patches
        self._correction: Samples | None = None
        self._patches.correct(self._bank.turns)

    @property
    def wanted_samples(self) -> int:
        """How many more it takes to make a batch of frames."""
        return self._bank.missing(BATCH_FRAMES)

    @property
    def hears_signal(self) -> bool:
        return bool(self.reporter.bearings)

    def begin(self, stretch: Stretch, after_gap: bool) -> None:
        self._samples = self._slice = self._uncalibrated_until = 0
        #: The slices so far of the window and its guards. There is nothing before the first window.
        self._slices = [Slice(0, 0, NO_FLAGS)] * self.layout.guards
        self._patches.frames[:] = 0
        self._follow(stretch)
        self._open_slice()
        if after_gap:
            self.reporter.note_gap()

    def bridge(self, stretch: Stretch) -> None:
        """Carry the window on across a gap, as one window over a whole recording must."""
        self._take_frames(is_last=True)
        self._follow(stretch)
        self.reporter.note_gap()

    def push(self, iq: Samples, correction: Samples | None, is_uncalibrated: bool) -> None:
        """Take the stream's next samples, and what the calibration would multiply them by."""
        if correction is not self._correction:
            self._correction = correction
            self._patches.correct(self._bank.turns if correction is None else self._bank.turns * correction)
        self._samples += iq.shape[1]
        if is_uncalibrated:
            self._uncalibrated_until = self._samples
        while iq.shape[1]:
            iq = self._bank.fill(iq)
            self._take_frames(is_last=False)

    def end(self) -> None:
        """The stretch is over: what has been gathered makes a last, shorter window."""
        self._take_frames(is_last=True)
        self._slices[-1].samples = min(self._slices[-1].samples, self._samples - self.layout.slice_start(self._slice))
        while self._patches.frames[self.layout.guards :].any():
            self._close_window()
        self.reporter.note_end()

    def _follow(self, stretch: Stretch) -> None:
        self._stretch, self._stretch_start = stretch, self._samples
        self._bank.restart(self._samples)

    def _take_frames(self, is_last: bool) -> None:
        """In batches that the slices decide, so that the sums do not depend on the blocks."""
        while True:
            due = min(self._bank.frames_before(self.layout.slice_start(self._slice + 1)), BATCH_FRAMES)
            if not due:
                self._slice += 1
                if len(self._slices) == len(self._patches.frames):
                    self._close_window()
                self._open_slice()
            elif (ready := self._bank.ready) >= due or (is_last and ready):
                if not self._patches.add(len(self._slices) - 1, self._bank.take(min(due, ready))):
                    self._slices[-1].flags |= {"invalid_samples"}
                self._note_flags()
            else:
                return

    def _open_slice(self) -> None:
        start, stop = self.layout.slice_start(self._slice), self.layout.slice_start(self._slice + 1)
        self._slices.append(Slice(self._stretch.time_ns(start - self._stretch_start), stop - start, NO_FLAGS))

    def _note_flags(self) -> None:
        """Those of all the samples that the slice rests on."""
        own, start, reach = self._slices[-1], self.layout.slice_start(self._slice), TAPS // 2 * self.layout.bins
        first = start - reach - self._stretch_start
        own.flags |= self._stretch.flags_between(first, first + own.samples + 2 * reach)
        if start < self._uncalibrated_until:
            own.flags |= {"uncalibrated"}

    def _close_window(self) -> None:
        self.reporter.report(self._finder(), self._slices, self._stretch.handed_at_s)
        self._patches.advance()
        del self._slices[: self.layout.slices]
