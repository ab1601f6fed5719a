"""Serves the latest bearings to the Kraken app as CSV, and to DF-Aggregator as XML. See docs/apps.md.

Every answer is well formed. A bearing that is stale or unusable is served with a spectrum that has no peak.
"""

import math
import time
from collections.abc import Iterator, Mapping

from pdpdoa.config.schema import SCAN
from pdpdoa.estimation.arrays.layout import is_line
from pdpdoa.location.fixes.line_of_bearing import FALSE_FLAGS
from pdpdoa.location.formats.kraken import Peak, Reading, aggregator_xml, app_line
from pdpdoa.location.pose.poses import Pose
from pdpdoa.processing.messages import BearingReport

from ..monitor import Monitor
from .server import Reply

#: A bearing is fresh for at least this long. The apps ask about once a second, and should see each short burst.
MIN_FRESH_S = 2.0
#: It is also fresh for this many window lengths, so that a long window's bearing lasts until the next is due.
FRESH_WINDOWS = 1.5
#: The scan's frequencies are rounded to this, of which all channel rasters are multiples. The aggregator crosses only
#: bearings of equal frequency, and each station measures a slightly different one.
SCAN_RASTER_HZ = 1250
#: The apps take the spectrum's highest point for the bearing, so every other peak is at most this share of it.
MAX_SECONDARY_HEIGHT = 0.8


class AppFeeds:
    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        config = monitor.config
        self._is_line = is_line(config.array.positions_m)
        if config.array.circle:
            self._array = "UCA"
        elif self._is_line:
            self._array = "ULA"
        else:
            self._array = "Custom"
        self._started_ns = time.time_ns()

    def csv(self, query: Mapping[str, str]) -> Reply:
        """The readings of all bands, or of the one that the query names."""
        readings = self._readings(query)
        if not readings:
            return self._no_such_band()
        return Reply("".join(map(app_line, readings)).encode(), "text/html")

    def xml(self, query: Mapping[str, str]) -> Reply:
        """The format holds one reading, so this is the first that has a usable bearing, or else the first of all."""
        readings = self._readings(query)
        if not readings:
            return self._no_such_band()
        chosen = next((reading for reading in readings if reading.peaks), readings[0])
        return Reply(aggregator_xml(chosen), "application/xml")

    def _no_such_band(self) -> Reply:
        return Reply(f"no such band; there are: {', '.join(self._monitor.config.band_names)}\n".encode(), code=404)

    def _readings(self, query: Mapping[str, str]) -> list[Reading]:
        return [self._reading(name) for name in self._monitor.config.band_names if query.get("band", name) == name]

    def _reading(self, name: str) -> Reading:
        config = self._monitor.config
        sent = self._monitor.latest_bearings.get(name)
        if sent is None:
            return self._empty_reading(name)
        report = sent.report
        raster_hz = SCAN_RASTER_HZ if config.scan and name == SCAN else 1
        window_s = report.samples / report.sample_rate_hz
        is_fresh = abs(time.time() - sent.sent_s) < max(MIN_FRESH_S, FRESH_WINDOWS * window_s)
        # The formats cannot say that a heading is unknown. An app would take a vehicle's for north.
        lacks_pose = self._monitor.poses.moves and None in (report.heading_deg, report.latitude_deg)
        is_usable = is_fresh and not lacks_pose and set(report.flags).isdisjoint(FALSE_FLAGS)
        # The compass bearing's variance is the sum of the angle's and the heading's.
        heading_sigma_deg = math.sqrt(max((report.compass_sigma_deg or 0.0) ** 2 - report.sigma_deg**2, 0.0))
        return Reading(
            station=config.station,
            array=self._array,
            frequency_hz=round(report.frequency_hz / raster_hz) * raster_hz,
            time_ns=report.time_ns,
            pose=Pose(report.latitude_deg, report.longitude_deg, report.heading_deg, heading_sigma_deg),
            angle_deg=report.angle_deg,
            power_dbfs=report.power_dbfs,
            window_s=window_s,
            ambiguity=report.ambiguity,
            peaks=list(self._peaks(report)) if is_usable else (),
        )

    def _empty_reading(self, name: str) -> Reading:
        """For a band that has had no bearing yet."""
        config = self._monitor.config
        tuned = config.bands.get(name) or self._monitor.tuning or config.source
        return Reading(
            station=config.station,
            array=self._array,
            frequency_hz=tuned.frequency_hz or 0.0,
            time_ns=self._started_ns,
            pose=self._monitor.poses.now(),
        )

    def _peaks(self, report: BearingReport) -> Iterator[Peak]:
        """The peaks of the apps' spectrum: each source, its runner-up lobe and, for a line array, their mirrors."""
        for index, source in enumerate(report.sources):
            power_ratio = 10 ** ((source["snr_db"] - report.snr_db) / 10)
            height = 1.0 if index == 0 else min(power_ratio, MAX_SECONDARY_HEIGHT)
            peaks = [Peak(source["angle_deg"], source["sigma_deg"], height)]
            if source["alt_angle_deg"] is not None:
                odds = source["ambiguity"] / max(1 - source["ambiguity"], 1e-9)
                runner_up_height = height * min(odds, MAX_SECONDARY_HEIGHT)
                peaks.append(Peak(source["alt_angle_deg"], source["sigma_deg"], runner_up_height))
            yield from peaks
            if self._is_line:
                for peak in peaks:
                    yield Peak(180 - peak.angle_deg, peak.sigma_deg, MAX_SECONDARY_HEIGHT * peak.height)
