"""Prometheus metrics. Labels come from the configuration or from fixed lists, so all exist from the start."""

import math
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any

from prometheus_client import CollectorRegistry, Histogram, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from pdpdoa.calibration.active import STATES
from pdpdoa.location.pose.poses import STATES as LOCATION_STATES

from ..monitor import Monitor

BUCKETS_S = (1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5)
STAGES = ("queue", "estimate", "publish")
TOPICS = ("snapshots", "bearing")


class Metrics:
    """The hot path touches only the histograms. Everything else is read from the status when scraped."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._version = version("pdpdoa")
        self._registry = registry = CollectorRegistry()
        latency = Histogram(
            "pdpdoa_latency_seconds",
            "From the driver's hand-over of the newest sample used until the send.",
            ["topic"],
            buckets=BUCKETS_S,
            registry=registry,
        )
        stage = Histogram(
            "pdpdoa_stage_seconds",
            "A block's time in each stage.",
            ["stage"],
            buckets=BUCKETS_S,
            registry=registry,
        )
        self.latency = {topic: latency.labels(topic) for topic in TOPICS}
        self.stage = {name: stage.labels(name) for name in STAGES}
        ProcessCollector(registry=registry)
        registry.register(self)

    def render(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        status, bearings = self._monitor.status(), self._monitor.latest_bearings
        counters, bands, location = status.counters, status.bands, status.location
        assert location

        def latest(key: str) -> dict[str, float | None]:
            """None, and so NaN, while the squelch is closed, so that a graph shows no bearing where there is none."""
            heard = (name for name, band in bands.items() if band["state"] == "open" and name in bearings)
            return dict.fromkeys(bands) | {name: getattr(bearings[name].report, key) for name in heard}

        counter, gauge = CounterMetricFamily, GaugeMetricFamily
        calibration = {state: state == status.calibration["state"] for state in STATES}
        faults = {flag: flag in status.flags for flag in ("clipped", "dead_channel", "invalid_samples")}
        families: list[tuple[Any, str, str, str | None, Any]] = [
            (counter, "samples", "Sample instants received.", None, counters["samples"]),
            (counter, "dropped_samples", "Sample instants lost.", "cause", counters["dropped_samples"]),
            (counter, "snapshots", "Snapshots estimated and published.", "band", counters["snapshots"]),
            (counter, "bearings", "Bearings published.", "band", counters["bearings"]),
            (counter, "source_reopens", "Attempts to reopen the source.", None, counters["reopens"]),
            (counter, "clock_steps", "Steps of the clock that time_ns has followed.", None, counters["clock_steps"]),
            (gauge, "source_up", "1 while samples flow.", None, status.source["state"] == "up"),
            (gauge, "queue_depth_seconds", "Samples waiting for the estimator.", None, status.queue_s),
            (gauge, "realtime_load_ratio", "The share of time that the pipeline is busy.", None, status.load),
            (gauge, "calibration_state", "1 for the calibration's present state.", "state", calibration),
            (gauge, "input_fault", "1 while the input has this fault.", "fault", faults),
            (gauge, "squelch_open", "1 while the band holds a signal.", "band",
             {name: band["state"] == "open" for name, band in bands.items()}),
            (gauge, "bearing_degrees", "The latest bearing.", "band", latest("angle_deg")),
            (gauge, "bearing_sigma_degrees", "The latest bearing's error.", "band", latest("sigma_deg")),
            (gauge, "snr_decibels", "The latest bearing's SNR per element.", "band", latest("snr_db")),
            (gauge, "compass_degrees", "The latest bearing from true north.", "band", latest("compass_deg")),
            (gauge, "compass_sigma_degrees", "That bearing's error.", "band", latest("compass_sigma_deg")),
            (gauge, "location_state", "1 for the location's present state.", "state",
             {state: state == location["state"] for state in LOCATION_STATES}),
            (gauge, "heading_degrees", "Where the array points, from true north.", None, location["heading_deg"]),
            (gauge, "build_info", "The release.", "version", {self._version: 1}),
        ]  # fmt: skip
        if self._monitor.config.array.elevation_deg:
            families += [
                (gauge, "elevation_degrees", "The latest bearing's elevation.", "band", latest("elevation_deg")),
                (gauge, "elevation_sigma_degrees", "That elevation's error.", "band", latest("elevation_sigma_deg")),
            ]
        if "unreadable_gpsd_lines" in counters:
            families += [
                (gauge, "gpsd_up", "1 while gpsd answers.", None, location["state"] != "down"),
                (counter, "gpsd_unreadable_lines", "Lines that were skipped.", None, counters["unreadable_gpsd_lines"]),
            ]
        if "signals_left_out" in counters:
            scan = self._monitor.pipeline and self._monitor.pipeline.scan
            families += [
                (gauge, "scan_signals", "The signals in the scan's latest window.", None,
                 scan.signals if scan else 0),
                (counter, "scan_signals_left_out", "Signals past max_signals.", None, counters["signals_left_out"]),
            ]  # fmt: skip
        for kind, name, meaning, label, values in families:
            family = kind(f"pdpdoa_{name}", meaning, labels=[label] if label else [])
            for key, value in values.items() if label else [(None, values)]:
                family.add_metric([key] if label else [], math.nan if value is None else float(value))
            yield family
