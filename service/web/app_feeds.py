"""What the daemon serves to the Kraken app and to DF-Aggregator: always a whole answer, and never an old one as new."""

import math
import time
from collections.abc import Iterator, Mapping

from pdpdoa.config.schema import SCAN
from pdpdoa.estimation.arrays.layout import is_line
from pdpdoa.location.fixes.sighting import FALSE_FLAGS
from pdpdoa.location.formats.kraken import Peak, Reading, aggregator_xml, app_line
from pdpdoa.location.pose.poses import Pose
from pdpdoa.processing.messages import BearingReport

from ..monitor import Monitor
from .server import Reply

#: The apps ask about once a second, and should see each short burst. A long window stays new until the next is due.
NEW_S, NEW_WINDOWS = 2.0, 1.5
#: The aggregator crosses only equal frequencies, and each station's scan measures its own. All channel rasters are
#: multiples of this.
SCAN_RASTER_HZ = 1250
#: The apps take the spectrum's highest point for the bearing, so every other stays below it.
MOST_HEIGHT = 0.8


class AppFeeds:
    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        config = monitor.config
        self._is_line = is_line(config.array.positions_m)
        self._array = "UCA" if config.array.circle else "ULA" if self._is_line else "Custom"
        self._started_ns = time.time_ns()

    def csv(self, query: Mapping[str, str]) -> Reply:
        readings = self._readings(query)
        return Reply("".join(map(app_line, readings)).encode(), "text/html") if readings else self._no_such_band()

    def xml(self, query: Mapping[str, str]) -> Reply:
        readings = self._readings(query)
        if not readings:
            return self._no_such_band()
        return Reply(aggregator_xml(next((own for own in readings if own.peaks), readings[0])), "application/xml")

    def _no_such_band(self) -> Reply:
        return Reply(f"no such band; there are: {', '.join(self._monitor.config.band_names)}\n".encode(), code=404)

    def _readings(self, query: Mapping[str, str]) -> list[Reading]:
        return [self._reading(name) for name in self._monitor.config.band_names if query.get("band", name) == name]

    def _reading(self, name: str) -> Reading:
        config, monitor, poses = self._monitor.config, self._monitor, self._monitor.poses
        sent = monitor.latest_bearings.get(name)
        if sent is None:
            tuned = config.bands.get(name) or monitor.tuning or config.source
            return Reading(
                station=config.station,
                array=self._array,
                frequency_hz=tuned.frequency_hz or 0.0,
                time_ns=self._started_ns,
                pose=poses.now(),
            )
        report, raster_hz = sent.report, SCAN_RASTER_HZ if config.scan and name == SCAN else 1
        window_s = report.samples / report.sample_rate_hz
        is_new = abs(time.time() - sent.sent_s) < max(NEW_S, NEW_WINDOWS * window_s)
        # The formats cannot say that a heading is unknown. An app would take a vehicle's for north.
        is_lost = poses.moves and None in (report.heading_deg, report.latitude_deg)
        is_usable = is_new and not is_lost and set(report.flags).isdisjoint(FALSE_FLAGS)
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

    def _peaks(self, report: BearingReport) -> Iterator[Peak]:
        for index, source in enumerate(report.sources):
            height = min(10 ** ((source["snr_db"] - report.snr_db) / 10), MOST_HEIGHT) if index else 1.0
            peaks = [Peak(source["angle_deg"], source["sigma_deg"], height)]
            if source["alt_angle_deg"] is not None:
                odds = source["ambiguity"] / max(1 - source["ambiguity"], 1e-9)
                peaks.append(Peak(source["alt_angle_deg"], source["sigma_deg"], height * min(odds, MOST_HEIGHT)))
            yield from peaks
            for peak in peaks if self._is_line else ():
                yield Peak(180 - peak.angle_deg, peak.sigma_deg, MOST_HEIGHT * peak.height)
