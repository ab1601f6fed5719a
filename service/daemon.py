"""The daemon's main loop: blocks from the queue, through the pipeline, out to the subscribers."""

import contextlib
import dataclasses
import gc
import logging
import sys
import time
from typing import TYPE_CHECKING

from pdpdoa.config.review import warnings_of
from pdpdoa.config.schema import Config
from pdpdoa.drivers.source import Block
from pdpdoa.processing.messages import BearingReport, SnapshotsReport

from . import systemd
from .acquisition.block_queue import BlockQueue
from .acquisition.sources import make_poses
from .acquisition.thread import Acquisition
from .monitor import HeardBearing, Monitor
from .preflight import exposure_warnings, preflight, warm_up
from .stream.messages import StatusReport
from .stream.publisher import Publisher
from .web.app_feeds import AppFeeds
from .web.live_feed import LiveFeed
from .web.metrics import Metrics
from .web.page_frame import page_frame
from .web.server import Events, HttpServer, Reply, Route, probe

if TYPE_CHECKING:
    from pdpdoa.processing.pipeline import Pipeline

log = logging.getLogger(__name__)

STATUS_S = 1.0
#: How often the state is looked at between the changes that announce themselves.
TICK_S = 0.05
#: Python's default of 5 ms would let one busy thread hold up the reader for several blocks.
SWITCH_INTERVAL_S = 0.0005
#: The messages of several bands go out together, up to this many: each alone would wake ZeroMQ's thread anew.
HELD_MESSAGES = 32


def _states(status: StatusReport) -> object:
    return status.source, status.calibration, status.flags, status.location and status.location["state"]


def _source_text(status: StatusReport) -> str:
    return "source {state}: {reason}".format(**status.source).replace("\n", " ")


class Daemon:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._queue = BlockQueue()
        self._monitor = monitor = Monitor(config, self._queue)
        self._metrics = Metrics(monitor, bool(config.array.elevation_deg))
        self._feed = LiveFeed(config, lambda: page_frame(config, monitor))
        self.is_stopping = False
        self._publish_s = self._busy_s = 0.0
        self._held: list[tuple[SnapshotsReport | BearingReport, float]] = []
        self._most_held = HELD_MESSAGES if config.scan else min(len(config.bands), HELD_MESSAGES)
        self._sent: StatusReport | None = None
        self._ticked_s = self._status_s = self._petted_s = time.monotonic()
        self._watchdog_s = systemd.watchdog_interval_s()
        #: True from when the source may be open until it is known to be closed.
        self.source_is_open = False

    def stop(self) -> None:
        """Takes no lock, so a signal handler may call it."""
        self.is_stopping = True

    def run(self) -> None:
        """Serve until `stop`."""
        config, monitor = self._config, self._monitor
        with contextlib.ExitStack() as stack:
            # The ports come first: a clash shows at once, and probes get answers while kernels compile.
            self._publisher = stack.enter_context(contextlib.closing(Publisher(config)))
            server = stack.enter_context(contextlib.closing(HttpServer(config.http.listen, self._routes(), ["page"])))
            source, stored = preflight(config)
            log.info("publishing on %s; live page and metrics at %s", self._publisher.endpoint, server.url)
            for warning in exposure_warnings(config) + warnings_of(config):
                log.warning("%s", warning)
            monitor.poses = poses = stack.enter_context(contextlib.closing(make_poses(config, source)))
            poses.start()
            warm_up(config, stored)
            from pdpdoa.processing.pipeline import Pipeline  # Loading Numba takes a while.

            monitor.pipeline = pipeline = Pipeline(config, self, stored, poses=poses)
            monitor.acquisition = acquisition = Acquisition(source, self._queue)
            sys.setswitchinterval(SWITCH_INTERVAL_S)
            gc.collect()
            gc.freeze()  # Numba leaves so many objects that a full collection would take several blocks.
            self.source_is_open = True
            acquisition.start()
            try:
                systemd.notify("READY=1")
                self._loop(pipeline, acquisition)
            finally:
                systemd.notify("STOPPING=1")
                self.source_is_open = not acquisition.stop()

    def _routes(self) -> dict[str, Route]:
        apps = AppFeeds(self._config, self._monitor)
        return {
            "/metrics": lambda _: Reply(self._metrics.render(), "text/plain; version=0.0.4"),
            "/healthz": probe(self._monitor.unhealthy),
            "/readyz": probe(self._monitor.unready),
            "/events": lambda _: Events(self._feed.events()),
            "/DOA_value.html": apps.csv,
            "/doa.xml": apps.xml,
        }

    def _loop(self, pipeline: "Pipeline", acquisition: Acquisition) -> None:
        while not self.is_stopping:
            if acquisition.fatal:
                raise acquisition.fatal
            source = acquisition.state
            if block := self._queue.get(TICK_S, pipeline.wanted_samples):
                self._process(pipeline, block)
            elif source.state != "up":
                pipeline.flush()
                self._send_held()
            now_s = self._monitor.loop_ran_s = time.monotonic()
            if now_s - self._ticked_s >= TICK_S or not self._sent or source.state != self._sent.source["state"]:
                self._tick(pipeline, now_s)
        pipeline.flush()
        self._send_held()
        status = self._monitor.status()
        stopped = status.source | {"state": "down", "reason": "the daemon was stopped"}
        self._publisher.send("status/", dataclasses.replace(status, source=stopped))

    def _process(self, pipeline: "Pipeline", block: Block) -> None:
        began_s, self._publish_s = time.monotonic(), 0.0
        if pipeline.must_retune(block):
            self._queue.expect_set_up()
        pipeline.process(block)
        self._send_held()
        took_s = time.monotonic() - began_s
        self._busy_s += took_s
        self._monitor.samples += block.samples
        if block.clock_step_ns:
            self._monitor.fault_seen_s["clock_step"] = began_s
        for flag in pipeline.latest.flags if pipeline.latest else ():
            self._monitor.fault_seen_s[flag] = began_s
        stage = self._metrics.stage
        stage["queue"].observe(began_s - block.handed_at_s)
        stage["estimate"].observe(took_s - self._publish_s)
        stage["publish"].observe(self._publish_s)

    def _tick(self, pipeline: "Pipeline", now_s: float) -> None:
        monitor, self._ticked_s = self._monitor, now_s
        due = now_s - self._status_s >= STATUS_S
        if due:
            monitor.load, self._busy_s = min(self._busy_s / (now_s - self._status_s), 1.0), 0.0
            self._status_s = now_s
            pipeline.reload_calibration()
            if monitor.source.state == "up" and pipeline.has_dead_channel(monitor.channel_power()):
                monitor.fault_seen_s["dead_channel"] = now_s
        self._send_status(monitor.status(), due)
        if self._watchdog_s and now_s - self._petted_s >= self._watchdog_s and not monitor.unhealthy():
            self._petted_s = now_s
            systemd.notify("WATCHDOG=1")

    def _send_status(self, status: StatusReport, due: bool) -> None:
        """A change of the source, the calibration, the location's state or the flags is sent at once."""
        sent = self._sent
        if sent and not due and _states(status) == _states(sent):
            return
        if not sent or _source_text(status) != _source_text(sent):
            systemd.notify(f"STATUS={_source_text(status)}")
        self._sent = status
        self._publisher.send("status/", status)

    def _hold(self, report: SnapshotsReport | BearingReport, handed_at_s: float) -> None:
        self._held.append((report, handed_at_s))
        if len(self._held) >= self._most_held:
            self._send_held()

    snapshots = bearing = _hold

    def _send_held(self) -> None:
        if not self._held:
            return
        began_s, monitor = time.monotonic(), self._monitor
        for report, handed_at_s in self._held:
            kind = "bearing" if isinstance(report, BearingReport) else "snapshots"
            latency_s = time.monotonic() - handed_at_s
            self._publisher.send(f"{kind}/{report.band}/", report, latency_s)
            self._metrics.latency[kind].observe(latency_s)
            if isinstance(report, BearingReport):
                heard = HeardBearing(report, time.time(), latency_s)
                self._feed.note(heard, is_latest=monitor.note(heard))
            else:
                monitor.snapshots[report.band] += report.samples
        self._held.clear()
        self._publish_s += time.monotonic() - began_s
