"""Estimates what a band's squelch lets through, and turns it into messages."""

from dataclasses import dataclass

import numpy as np

from pdpdoa.calibration.active import ActiveCalibration
from pdpdoa.common.array_types import Complexes
from pdpdoa.config.schema import EstimatorSettings
from pdpdoa.dsp.bands.passband import Passband
from pdpdoa.dsp.conditioning import snapshot_power_dbfs
from pdpdoa.dsp.eigenstructure import Eigenstructure
from pdpdoa.dsp.images import ImageCorrelator
from pdpdoa.dsp.window import Window
from pdpdoa.estimation.arrays.model import ArrayModel
from pdpdoa.estimation.estimator import ModelEstimator
from pdpdoa.estimation.snapshot_ambiguity import SnapshotAmbiguity
from pdpdoa.estimation.windows.bearing import BearingSolver
from pdpdoa.estimation.windows.solution import NO_SOLUTION, Solution
from pdpdoa.estimation.windows.wavelength import Wavelengths
from pdpdoa.location.pose.poses import Poses

from .gate import BandBlock
from .ghosts import is_image, real_others
from .messages import SnapshotsReport
from .reports import Place, Sink, bearing_report

#: Snapshots cannot show these, and take them from the band's latest bearing.
LASTING_FLAGS = frozenset({"dead_channel", "image"})


@dataclass(frozen=True)
class Subband:
    """What a band listens to, and with what."""

    name: str
    geometry: ArrayModel
    passband: Passband
    estimator: ModelEstimator
    #: The stream's sample to which the band's first belongs, and how many of the stream's each one rests on.
    first_sample: int
    span: int


@dataclass(eq=False, slots=True)
class Heard:
    """A window or a burst that is to be reported."""

    solution: Solution
    window: Window
    images: ImageCorrelator
    time_ns: int
    flags: frozenset[str]


class Reporter:
    def __init__(
        self, subband: Subband, settings: EstimatorSettings, calibration: ActiveCalibration, poses: Poses, sink: Sink
    ) -> None:
        self._subband, self._calibration, self._sink = subband, calibration, sink
        self._rate_hz, self._max_sources = subband.passband.output_rate_hz, settings.max_sources
        pick_deg = None if settings.method == "pdp" else self._pick_deg
        geometry, band = subband.geometry, subband.passband
        self._solver = BearingSolver(geometry, Wavelengths(geometry, band), pick_deg, settings.max_sources > 1)
        self._place = Place(subband.name, geometry.frequency_hz, band.bandwidth_hz, self._rate_hz, geometry, poses)
        self._is_ambiguous = SnapshotAmbiguity(subband.geometry)
        self._gap_owed: set[str] = set()
        self._bearing_flags = frozenset[str]()
        #: That of the latest bearing.
        self.solution: Solution | None = None

    def note_gap(self) -> None:
        """It is flagged on the next message of each topic, however long the squelch delays that."""
        self._gap_owed = {"snapshots", "bearing"}

    def note_silence(self) -> None:
        """The next signal may be a real one."""
        self._bearing_flags -= {"image"}

    def snapshots(self, block: BandBlock, time_ns: int) -> None:
        estimates = self._subband.estimator.estimate(block.iq)
        flags = block.flags | self._bearing_flags if self._bearing_flags else block.flags
        if self._is_ambiguous(estimates):
            flags |= {"ambiguous"}
        report = SnapshotsReport(
            band=self._subband.name,
            frequency_hz=self._subband.geometry.frequency_hz,
            sample_rate_hz=self._rate_hz,
            time_ns=time_ns,
            samples=block.iq.shape[1],
            flags=self._flags("snapshots", flags),
            angle_deg=estimates.angle_deg,
            coherence=estimates.coherence,
            power_dbfs=snapshot_power_dbfs(block.iq),
            elevation_deg=estimates.elevation_deg,
        )
        self._sink.snapshots(report, block.handed_at_s)

    def solve(self, wave: Eigenstructure) -> Solution:
        band, turns = self._subband.passband, wave.centre_cycles
        # A signal that has no frequency of its own may be anywhere in the band.
        from_centre_hz, spread_hz = (
            (0.0, band.bandwidth_hz / 12**0.5) if turns is None else (band.from_centre_hz(turns), 0.0)
        )
        offset_hz, seconds = band.offset_hz + from_centre_hz, wave.window.span / self._rate_hz
        return self._solver.solve(wave, self._calibration.uncertainty(offset_hz, spread_hz, seconds))

    def bearing(self, heard: Heard, min_snr_db: float, handed_at_s: float) -> None:
        band, window, solution = self._subband.passband, heard.window, heard.solution
        flags, (first, *others) = heard.flags.union(solution.flags), solution.arrivals
        if solution is not NO_SOLUTION:
            self.solution = solution
            if self._calibration.check_pilot(window.span / self._rate_hz).has_jumped:
                flags |= {"uncalibrated"}
            image = heard.images.image(window.span, window.span / band.correlation_length)
            if is_image(first, image):
                flags |= {"image"}
            self._bearing_flags = flags & LASTING_FLAGS
            if others:
                covers_mirror = abs(band.offset_hz) < band.bandwidth_hz / 2
                others = real_others(solution, image, covers_mirror)
        others = [arrival for arrival in others if arrival.snr_db >= min_snr_db][: self._max_sources - 1]
        arrivals, named = [first, *others], self._flags("bearing", flags)
        report = bearing_report(
            self._place, heard.time_ns, window.span, arrivals, solution.coherence, window.power, named
        )
        self._sink.bearing(report, handed_at_s)

    def _flags(self, topic: str, flags: frozenset[str]) -> list[str]:
        if topic in self._gap_owed:
            self._gap_owed.remove(topic)
            flags |= {"gap"}
        return sorted(flags)

    def _pick_deg(self, snapshot: Complexes) -> float:
        return float(self._subband.estimator.estimate(np.ascontiguousarray(snapshot[:, None])).angle_deg[0])
