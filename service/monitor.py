"""What the daemon knows about itself, for `status/`, the metrics and the live page.

The pipeline's thread writes plain attributes, and any thread may read them.
"""

import time
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pdpdoa.common.array_types import Floats
from pdpdoa.config.schema import SCAN, Config
from pdpdoa.drivers.source import LOSS_CAUSES
from pdpdoa.location.pose.poses import make_live_poses
from pdpdoa.processing.messages import BearingReport

from .acquisition.block_queue import BlockQueue
from .acquisition.thread import Acquisition, SourceState
from .stream.messages import BandStatus, CalibrationStatus, Counters, LocationStatus, SourceStatus, StatusReport

if TYPE_CHECKING:
    from pdpdoa.processing.pipeline import Pipeline

#: A fault stays in the status this long, so that a single clipped block is seen.
FAULT_HOLD_S = 2.0
#: The process is unhealthy once its main loop, or a call into the driver, has been stuck this long.
#: Opening a USRP can take most of a minute.
STUCK_LOOP_S, STUCK_READ_S, STUCK_OPEN_S = 10.0, 30.0, 90.0


@dataclass(slots=True)
class HeardBearing:
    report: BearingReport
    #: By this host's clock, which a receiver's stamps need not agree with.
    heard_s: float
    latency_s: float


class Monitor:
    def __init__(self, config: Config, queue: BlockQueue) -> None:
        self._config, self._queue = config, queue
        self.pipeline: Pipeline | None = None
        self.acquisition: Acquisition | None = None
        self.poses = make_live_poses(config.location)
        self.samples = 0
        self.snapshots = dict.fromkeys(config.band_names, 0)
        self.bearings = dict.fromkeys(config.band_names, 0)
        self.latest_bearings: dict[str, HeardBearing] = {}
        self.fault_seen_s: dict[str, float] = {}
        self.load = 0.0
        self.loop_ran_s: float | None = None

    def note(self, heard: HeardBearing) -> bool:
        """Returns whether it is now its band's latest. Of a scan's window, only the strongest is."""
        report, scan = heard.report, self.pipeline and self.pipeline.scan
        self.bearings[report.band] += 1
        if scan and report.band == SCAN and report is not scan.reporter.strongest:
            return False
        self.latest_bearings[report.band] = heard
        return True

    @property
    def source(self) -> SourceState:
        return self.acquisition.state if self.acquisition else SourceState("starting", "compiling the kernels")

    def unhealthy(self) -> str | None:
        if self.loop_ran_s is not None and time.monotonic() - self.loop_ran_s > STUCK_LOOP_S:
            return "the pipeline is stuck"
        acquisition = self.acquisition
        if acquisition and acquisition.in_driver_s > (STUCK_READ_S if acquisition.reading else STUCK_OPEN_S):
            return "the driver is stuck"
        return None

    def unready(self) -> str | None:
        source = self.source
        if source.state != "up":
            return f"source {source.state}: {source.reason}"
        if not self.samples:
            return "the first samples are on their way"
        if self.pipeline and not self.pipeline.running:
            return "; ".join(self.pipeline.idle_bands.values())
        return self.unhealthy()

    def channel_power(self) -> Floats | None:
        latest = self.pipeline and self.pipeline.latest
        return np.mean(np.abs(latest.iq[:, :1024].astype(complex)) ** 2, axis=1) if latest else None

    def status(self) -> StatusReport:
        pipeline, source, now_s = self.pipeline, self.source, time.monotonic()
        tuning = pipeline.tuning if pipeline else None
        return StatusReport(
            time_ns=time.time_ns(),
            source=SourceStatus(
                kind=self._config.source.kind,
                state=source.state,
                reason=source.reason,
                frequency_hz=tuning.frequency_hz if tuning else None,
                sample_rate_hz=tuning.sample_rate_hz if tuning else None,
            ),
            calibration=CalibrationStatus(
                state=pipeline.calibration.state if pipeline else "none",
                reason=pipeline.calibration.reason if pipeline else "no samples yet",
            ),
            flags=sorted(flag for flag, at_s in self.fault_seen_s.copy().items() if now_s - at_s < FAULT_HOLD_S),
            bands={name: self._band_status(name, source) for name in self._config.band_names},
            queue_s=self._queue.samples / tuning.sample_rate_hz if tuning else 0.0,
            load=self.load,
            counters=self._counters(),
            location=self._location(),
        )

    def _location(self) -> LocationStatus:
        (state, reason), pose = self.poses.state(), self.poses.now()
        return LocationStatus(
            state=state,
            reason=reason,
            latitude_deg=pose.latitude_deg,
            longitude_deg=pose.longitude_deg,
            heading_deg=pose.heading_deg,
            heading_sigma_deg=pose.heading_sigma_deg,
        )

    def _counters(self) -> Counters:
        acquisition = self.acquisition
        counters = Counters(
            samples=self.samples,
            dropped_samples=dict(acquisition.dropped) if acquisition else dict.fromkeys(LOSS_CAUSES, 0),
            snapshots=dict(self.snapshots),
            bearings=dict(self.bearings),
            reopens=acquisition.reopens if acquisition else 0,
            clock_steps=acquisition.clock_steps if acquisition else 0,
        )
        if self._config.scan:
            counters["signals_left_out"] = self.pipeline.signals_left_out if self.pipeline else 0
        if self._config.location.gpsd:
            counters["unreadable_gpsd_lines"] = self.poses.unreadable_lines
        return counters

    def _band_status(self, name: str, source: SourceState) -> BandStatus:
        band = self.pipeline and self.pipeline.running.get(name)
        if band:
            return BandStatus(state="open" if band.hears_signal and source.state == "up" else "closed", reason=None)
        return BandStatus(state="idle", reason=self.pipeline.idle_bands.get(name) if self.pipeline else None)
