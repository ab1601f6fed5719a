"""From a source's blocks to every band's messages. The daemon and `estimate` both run it."""

import logging
import math

from pdpdoa.common.array_types import Floats
from pdpdoa.common.errors import InputError
from pdpdoa.config.schema import MIN_WINDOW_SAMPLES, SCAN, BandSettings, Config
from pdpdoa.config.stored import Stored, cached_table
from pdpdoa.drivers.source import Block, Tuning
from pdpdoa.dsp.bands.channelizer import Channelizer, Step, fitted_to
from pdpdoa.dsp.bands.passband import Passband
from pdpdoa.dsp.eigenstructure import powered_channels
from pdpdoa.estimation.arrays.model import ArrayModel
from pdpdoa.estimation.estimator import ModelEstimator
from pdpdoa.location.pose.poses import Poses

from .band import Band, Windowing, in_turns
from .front_end import ConditionedBlock, FrontEnd
from .reporter import Reporter, Subband
from .reports import Sink
from .scan import Scan
from .scan_reporter import Limits, ScanReporter
from .stretch import Stretch

log = logging.getLogger(__name__)


class Pipeline:
    def __init__(
        self,
        config: Config,
        sink: Sink,
        stored: Stored,
        whole_samples: int | None = None,
        poses: Poses | None = None,
        longest_segment_s: float = math.inf,
    ) -> None:
        """With `whole_samples`, a recording's length, all that shares a tuning is one window.

        Without `poses`, the station stands where the configuration says. `longest_segment_s` is a recording's longest
        run of samples without a gap, which every band's filter must fit into.
        """
        self._longest_segment_s = longest_segment_s
        self._config, self._sink, self._whole_samples = config, sink, whole_samples
        self._whole, self._poses = whole_samples is not None, poses or Poses(config.location)
        self._table, self.calibration = stored.table, stored.calibration
        self._front_end = FrontEnd(config.array.rows, config.source.remove_dc)
        self.tuning: Tuning | None = None
        self.bands: dict[str, Band] = {}
        self.scan: Scan | None = None
        self._left_out_before = 0
        #: By name, the bands and the scan that can work at this tuning.
        self.running: dict[str, Band | Scan] = {}
        #: Why each other band, or the scan, is not running.
        self.idle_bands: dict[str, str] = {}
        self.latest: ConditionedBlock | None = None
        self._stale = True
        self._running = False
        self._was_uncalibrated = False

    @property
    def wanted_samples(self) -> int:
        """How many more it takes before anything can come out."""
        if not self._running:
            return 0
        return self._channelizer.room or (self.scan.wanted_samples if self.scan else 0)

    @property
    def signals_left_out(self) -> int:
        return self._left_out_before + (self.scan.reporter.left_out if self.scan else 0)

    def must_retune(self, block: Block) -> bool:
        return self._stale or block.reopened or (block.tuning is not self.tuning and block.tuning != self.tuning)

    def process(self, block: Block) -> None:
        self.latest = conditioned = self._front_end(block)
        self._follow_stream(block)
        self._poses.follow(block)
        self._stretch.extend(block.samples, conditioned.flags, block.handed_at_s)
        for step in self._channelizer.push(conditioned.iq):
            self._take(step)

    def _take(self, step: Step) -> None:
        # The pilot goes first, so that a jump in this step flags this step.
        calibration, before = self.calibration, self.calibration.uncalibrated
        if self._pilot_index is not None:
            calibration.hear_pilot(step[self._pilot_index].iq)
        is_uncalibrated, correction = before or calibration.uncalibrated, calibration.correction
        self._was_uncalibrated |= is_uncalibrated
        in_turns(
            [
                band.push(iq if correction is None else iq * correction, mirror, is_uncalibrated)
                for band, (iq, mirror) in zip(self.bands.values(), step, strict=not self.scan)
                if iq.size
            ]
        )
        if self.scan:
            self.scan.push(step[-1].iq, correction, is_uncalibrated)

    def _follow_stream(self, block: Block) -> None:
        """Start the bands anew wherever the block does not follow on from the last."""
        if self.must_retune(block):
            self.flush()
            self._retune(block)
        elif self._whole and self._was_uncalibrated and not self.calibration.uncalibrated:
            self._channelizer.flush()
            self._begin(block, after_gap=False)  # What came before the pilot would spoil the one answer.
        elif block.gap and self._whole:
            self._take(self._channelizer.flush())
            self._stretch = Stretch(block.time_ns, block.tuning.sample_rate_hz)
            for listener in self.running.values():
                listener.bridge(self._stretch)
        elif block.gap or not self._running:
            self.flush()
            self._begin(block, after_gap=True)

    def flush(self) -> None:
        """End the windows under way, since no samples follow on from them."""
        if self._running:
            self._running = False
            self._take(self._channelizer.flush())
            for listener in self.running.values():
                listener.end()

    def has_dead_channel(self, power: Floats | None) -> bool:
        """By the channels' power, which shows with no signal too, or by a band's latest bearing."""
        heard = (listener.reporter.solution for listener in self.running.values() if listener.hears_signal)
        silent = power is not None and not powered_channels(power).all()
        return silent or any(solution and solution.has_dead_channel for solution in heard)

    def reload_calibration(self) -> None:
        self._stale |= self.calibration.reload()

    def _begin(self, block: Block, after_gap: bool) -> None:
        self._stretch = Stretch(block.time_ns, block.tuning.sample_rate_hz)
        self._poses.begin(block)
        for listener in self.running.values():
            listener.begin(self._stretch, after_gap)
        if self.calibration.pilot:
            self.calibration.pilot.restart_window()
        self._running, self._was_uncalibrated = True, False

    def _retune(self, block: Block) -> None:
        after_gap, tuning, config = self.tuning is not None, block.tuning, self._config
        self.calibration.follow(tuning, block.reopened)
        delay_samples = self.calibration.delay_samples(tuning.sample_rate_hz)
        tuned, idle_bands = {}, {}
        for name, settings in config.bands.items():
            try:
                tuned[name] = self._tune(settings, tuning, delay_samples)
            except InputError as error:
                idle_bands[name] = str(error)
                log.warning("no bearings in band %r: %s", name, error)
        scan = None
        try:
            scan = self._make_scan(tuning, delay_samples)
        except InputError as error:
            idle_bands[SCAN] = str(error)
            log.warning("no bearings from the scan: %s", error)
        self.scan, self._left_out_before = scan, self.signals_left_out
        passbands = [passband for _, passband, _ in tuned.values()]
        self._channelizer = cuts = Channelizer(passbands, delay_samples, image_bands=True, raw=bool(scan))
        bands = {}
        for (name, own), first_sample, span in zip(tuned.items(), cuts.first_samples, cuts.spans, strict=True):
            subband = Subband(name, *own, first_sample, span)
            reporter = Reporter(subband, config.estimator, self.calibration, self._poses, self._sink)
            bands[name] = Band(subband, self._windowing(config.bands[name], subband.passband), reporter)
        self.tuning, self.bands, self.idle_bands, self._stale = tuning, bands, idle_bands, False
        self.running = {**bands, **({SCAN: scan} if scan else {})}
        pilot = bands.get(config.calibration.pilot_band or "")
        self._pilot_index = list(bands.values()).index(pilot) if pilot else None
        if pilot:
            self.calibration.expect_pilot(pilot.subband.geometry, pilot.subband.passband, config.estimator.window_s)
        self._begin(block, after_gap)

    def _tune(
        self, settings: BandSettings | None, tuning: Tuning, delay_samples: Floats
    ) -> tuple[ArrayModel, Passband, ModelEstimator]:
        if settings and (problem := settings.outside(tuning.frequency_hz, tuning.sample_rate_hz)):
            raise InputError(problem)
        frequency_hz = settings.frequency_hz if settings else tuning.frequency_hz
        geometry = self._geometry(frequency_hz)
        bandwidth_hz = settings.bandwidth_hz if settings else tuning.sample_rate_hz
        passband = Passband(tuning.sample_rate_hz, frequency_hz - tuning.frequency_hz, bandwidth_hz)
        segment_samples = self._longest_segment_s * tuning.sample_rate_hz
        passband = fitted_to(passband, delay_samples, segment_samples, MIN_WINDOW_SAMPLES)
        return geometry, passband, self._make_estimator(geometry)

    def _geometry(self, frequency_hz: float) -> ArrayModel:
        geometry = self.calibration.with_response(self._config.array.at(frequency_hz, self.calibration.positions_m))
        if message := geometry.ambiguity_warning():
            log.warning("%s", message)
        return geometry

    def _make_scan(self, tuning: Tuning, delay_samples: Floats) -> Scan | None:
        config = self._config
        if not config.scan:
            return None
        layout = config.scan_layout(tuning.sample_rate_hz, self._whole_samples)
        false_alarm, min_snr_db = config.squelch.of(config.scan)
        limits = Limits(config.scan.max_signals, config.estimator.max_sources, min_snr_db)
        geometry = self._geometry(tuning.frequency_hz)
        reporter = ScanReporter(geometry, tuning, layout, limits, self.calibration, self._poses, self._sink)
        return Scan(layout, delay_samples, false_alarm, reporter)

    def _windowing(self, settings: BandSettings | None, passband: Passband) -> Windowing:
        config = self._config
        false_alarm, min_snr_db = config.squelch.of(settings)
        return Windowing(
            window_s=math.inf if self._whole else config.estimator.window_s,
            false_alarm=false_alarm,
            min_snr_db=min_snr_db,
            squelch=config.squelch.enabled and not self._whole,
            bursts=config.estimator.bursts and not self._whole,
            snapshots=config.publish.snapshots,
            ignore_dc=config.source.remove_dc and abs(passband.offset_hz) < passband.bandwidth_hz,
        )

    def _make_estimator(self, geometry: ArrayModel) -> ModelEstimator:
        # Fitted positions need a table of their own. One table serves every band and retune.
        if self._table is None or self._table.mismatch(geometry.positions_m, geometry.fov_deg, geometry.elevation_deg):
            highest_hz = max([geometry.frequency_hz] + [band.frequency_hz for band in self._config.band])
            self._table = cached_table(self._config.array.at(highest_hz, geometry.positions_m))
        return ModelEstimator(geometry, self._config.estimator.method, self._table, threads=1)
