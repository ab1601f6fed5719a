"""What the daemon knows about itself, for `status/`, the metrics and the live page.

The pipeline's thread writes plain attributes, and any thread may read them.
"""

import time
from typing import TYPE_CHECKING, Any

import numpy as np

from ..drivers.source import LOSS_CAUSES
from ..estimation.geometry import Floats
from .acquisition import Acquisition, SourceState
from .block_queue import BlockQueue
from .config import Config
from .live_feed import HISTORY_S, rounded, spectrum_dbfs

if TYPE_CHECKING:
    from .pipeline import Pipeline

#: A fault stays in the status this long, so that a single clipped block is seen.
FAULT_HOLD_S = 2.0
#: The process is unhealthy once its main loop, or a call into the driver, has been stuck this long.
#: Opening a USRP can take most of a minute.
STUCK_LOOP_S, STUCK_READ_S, STUCK_OPEN_S = 10.0, 30.0, 90.0


class Monitor:
    def __init__(self, config: Config, queue: BlockQueue) -> None:
        self._config, self._queue = config, queue
        self.pipeline: Pipeline | None = None
        self.acquisition: Acquisition | None = None
        self.samples = 0
        self.snapshots = dict.fromkeys(config.bands, 0)
        self.bearings = dict.fromkeys(config.bands, 0)
        self.latest_bearings: dict[str, dict[str, Any]] = {}
        self.fault_seen_s: dict[str, float] = {}
        self.load = 0.0
        self.loop_ran_s: float | None = None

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
        if self.pipeline and not self.pipeline.bands:
            return "; ".join(self.pipeline.idle_bands.values())
        return self.unhealthy()

    def channel_power(self) -> Floats | None:
        latest = self.pipeline and self.pipeline.latest
        return np.mean(np.abs(latest.iq[:, :1024].astype(complex)) ** 2, axis=1) if latest else None

    def state(self) -> dict[str, Any]:
        """The part of the status whose change is sent at once."""
        pipeline, source, now_s = self.pipeline, self.source, time.monotonic()
        tuning = pipeline and pipeline.tuning
        return {
            "source": {
                "kind": self._config.source.kind,
                "state": source.state,
                "reason": source.reason,
                "frequency_hz": tuning and tuning.frequency_hz,
                "sample_rate_hz": tuning and tuning.sample_rate_hz,
            },
            "calibration": {
                "state": pipeline.keeper.state if pipeline else "none",
                "reason": pipeline.keeper.reason if pipeline else "no samples yet",
            },
            "flags": sorted(flag for flag, at_s in self.fault_seen_s.copy().items() if now_s - at_s < FAULT_HOLD_S),
        }

    def status(self) -> dict[str, Any]:
        pipeline, acquisition = self.pipeline, self.acquisition
        tuning = pipeline and pipeline.tuning
        return {
            "time_ns": time.time_ns(),
            **self.state(),
            "bands": {name: self._band_state(name) for name in self._config.bands},
            "queue_s": self._queue.samples / tuning.sample_rate_hz if tuning else 0.0,
            "load": self.load,
            "counters": {
                "samples": self.samples,
                "dropped_samples": dict(acquisition.dropped) if acquisition else dict.fromkeys(LOSS_CAUSES, 0),
                "snapshots": dict(self.snapshots),
                "bearings": dict(self.bearings),
                "reopens": acquisition.reopens if acquisition else 0,
            },
        }

    def _band_state(self, name: str) -> dict[str, str | None]:
        band = self.pipeline and self.pipeline.bands.get(name)
        if band:
            return {
                "state": "open" if band.hears_signal and self.source.state == "up" else "closed",
                "reason": None,
            }
        return {"state": "idle", "reason": self.pipeline.idle_bands.get(name) if self.pipeline else None}

    def page_frame(self) -> dict[str, Any]:
        config, pipeline, status = self._config, self.pipeline, self.status()
        latest, power = pipeline and pipeline.latest, self.channel_power()
        bands = []
        for name, settings in config.bands.items():
            band = pipeline and pipeline.bands.get(name)
            solution = band.reporter.solution if band else None
            bands.append(
                {
                    "name": name,
                    **status["bands"][name],
                    "frequency_hz": settings and settings.frequency_hz,
                    "bandwidth_hz": settings and settings.bandwidth_hz,
                    "bearing": self.latest_bearings.get(name),
                    "residual_deg": rounded(solution.residual_deg, 1) if solution else None,
                }
            )
        return status | {
            "station": config.station,
            "fov_deg": config.array.fov_deg,
            "positions_m": config.array.positions_m,
            "channels": config.array.rows,
            "history_s": HISTORY_S,
            "bands": bands,
            "spectrum_dbfs": spectrum_dbfs(latest.iq) if latest else None,
            "level_dbfs": None if power is None else rounded(10 * np.log10(power + 1e-20), 1),
        }
