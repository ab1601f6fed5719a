"""Turns the regions of a scan's window into bearings."""

import dataclasses
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

from pdpdoa.calibration.active import ActiveCalibration
from pdpdoa.common.array_types import Complexes
from pdpdoa.config.schema import SCAN
from pdpdoa.drivers.source import Tuning
from pdpdoa.dsp.eigenstructure import Eigenstructure
from pdpdoa.dsp.images import STRONGEST_IMAGE
from pdpdoa.dsp.scan.layout import Layout
from pdpdoa.dsp.scan.region import Region
from pdpdoa.estimation.arrays.model import ArrayModel
from pdpdoa.estimation.windows.bearing import BearingSolver
from pdpdoa.estimation.windows.signals import Signal, find_signals, worth_solving
from pdpdoa.estimation.windows.solution import Solution
from pdpdoa.estimation.windows.wavelength import KnownWavelength
from pdpdoa.location.pose.poses import Poses

from .ghosts import IMAGE_SHARE, is_image, real_others
from .messages import BearingReport
from .reports import Place, Sink, bearing_report


@dataclass(slots=True)
class Slice:
    time_ns: int
    samples: int
    flags: frozenset[str]


class Limits(NamedTuple):
    max_signals: int
    max_sources: int
    min_snr_db: float


class ScanReporter:
    def __init__(
        self,
        geometry: ArrayModel,
        tuning: Tuning,
        layout: Layout,
        limits: Limits,
        calibration: ActiveCalibration,
        poses: Poses,
        sink: Sink,
    ) -> None:
        self._geometry, self._tuning, self._layout = geometry, tuning, layout
        self._calibration, self._poses, self._sink = calibration, poses, sink
        self._max_signals, self._max_sources, self._min_snr_db = limits
        self._bin_hz = tuning.sample_rate_hz / layout.bins
        self._wavelength = KnownWavelength(geometry, tuning.sample_rate_hz)
        self._solver = BearingSolver(geometry, self._wavelength, several=limits.max_sources > 1)
        self._gap_owed = False
        #: The latest window's bearings, and the bearing and the solution of its strongest signal.
        self.bearings: list[BearingReport] = []
        self.strongest: BearingReport | None = None
        self.solution: Solution | None = None
        #: All signals so far that were past `max_signals`.
        self.left_out = 0

    def note_gap(self) -> None:
        self._gap_owed = True

    def note_end(self) -> None:
        self.bearings = []

    def report(self, regions: list[Region], slices: list[Slice], handed_at_s: float) -> None:
        """Send the window's bearings, from the lowest frequency up."""
        self._slices, self._regions = slices, regions
        self._starts = list(itertools.accumulate((own.samples for own in slices), initial=0))
        self._flagged = [(index, own.flags) for index, own in enumerate(slices) if own.flags]
        ranked = sorted((region for region in regions if not region.is_spill), key=lambda region: -region.extent.power)
        chosen = worth_solving(ranked, self._max_signals)
        signals = find_signals(chosen, [region for region in regions if region not in chosen], self._solve)
        signals = [own for signal in signals for own in self._without_ghosts(signal)]
        signals = [signal for signal in signals if signal.snr_db(signal.arrival) >= self._min_snr_db]
        signals.sort(key=lambda signal: -signal.extent.power)
        self.left_out += len(ranked) - len(chosen) + len(signals[self._max_signals :])
        by_frequency = sorted(signals[: self._max_signals], key=lambda signal: signal.extent.centre)
        self.bearings = [self._bearing(signal) for signal in by_frequency]
        if signals:
            self.strongest, self.solution = self.bearings[by_frequency.index(signals[0])], signals[0].solution
        for bearing in self.bearings:
            self._sink.bearing(bearing, handed_at_s)

    def _offset_hz(self, place: float) -> float:
        return (place - self._layout.bins // 2) * self._bin_hz

    def _seconds_since(self, index: int) -> float:
        return (self._starts[-1] - self._starts[min(index, len(self._slices))]) / self._tuning.sample_rate_hz

    def _solve(self, region: Region, wave: Eigenstructure) -> Solution:
        offset_hz = self._offset_hz(region.extent.centre)
        self._wavelength.tune(offset_hz, math.sqrt(max(region.bin_variance, 0)) * self._bin_hz)
        seconds = self._seconds_since(region.inner_box[0])
        return self._solver.solve(wave, self._calibration.uncertainty(offset_hz, 0.0, seconds))

    def _without_ghosts(self, signal: Signal) -> list[Signal]:
        """Marks an image, and drops those among the further sources. A real source under an image becomes a signal."""
        image, solution, extent = self._image(signal), signal.solution, signal.extent
        covers_mirror = extent.low < self._layout.bins / 2 < extent.high
        others = real_others(solution, image, covers_mirror) if solution.arrivals[1:] else []
        signal.is_image = is_image(signal.arrival, image)
        solution.arrivals[1:] = [] if signal.is_image else others
        if signal.is_image and (real := [arrival for arrival in others if not arrival.is_echo]):
            own = extent.copy(extent.energy * real[0].power / signal.arrival.power)
            return [signal, Signal(signal.region, signal.wave, dataclasses.replace(solution, arrivals=real), own)]
        return [signal]

    def _image(self, signal: Signal) -> Complexes | None:
        """It is sought only where a far stronger signal lies at the mirror frequency."""
        (_, _, low, high), bins, wave = signal.region.box, self._layout.bins, signal.wave
        least = signal.solution.arrivals[-1].power * wave.window.samples * IMAGE_SHARE / STRONGEST_IMAGE / 2
        for other in self._regions:
            if other.box[2] <= bins - low and other.box[3] > bins - high and other.extent.energy > least:
                return signal.region.images().image(wave.window.samples, wave.looks)
        return None

    def _bearing(self, signal: Signal) -> BearingReport:
        region, extent, solution, window = signal.region, signal.extent, signal.solution, signal.region.patches.window
        start = min(max(extent.start, window.start), len(self._slices) - 1)
        stop, used = max(min(extent.stop, window.stop, len(self._slices)), start + 1), range(*region.inner_box[:2])
        flags = set(solution.flags).union(*(own for index, own in self._flagged if index in used))
        if self._calibration.check_pilot(self._seconds_since(start)).has_jumped:
            flags.add("uncalibrated")
        if self._gap_owed:
            self._gap_owed = False
            flags.add("gap")
        if signal.is_image:
            flags.add("image")
        others = [arrival for arrival in solution.arrivals[1:] if signal.snr_db(arrival) >= self._min_snr_db]
        arrivals = [signal.arrival, *others[: self._max_sources - 1]]
        place = Place(
            band=SCAN,
            frequency_hz=self._tuning.frequency_hz + self._offset_hz(extent.centre),
            bandwidth_hz=max(extent.width, 1) * self._bin_hz,
            sample_rate_hz=self._tuning.sample_rate_hz,
            geometry=self._geometry,
            poses=self._poses,
        )
        power = sum(arrival.power for arrival in arrivals) * region.bins
        for arrival in arrivals:
            arrival.snr_db = signal.snr_db(arrival)
        time_ns, samples = self._slices[start].time_ns, self._starts[stop] - self._starts[start]
        return bearing_report(place, time_ns, samples, arrivals, solution.coherence, power, sorted(flags))
