"""Writes a bearing's report, for bands and the scan alike."""

import math
from typing import NamedTuple, Protocol

from pdpdoa.estimation.arrays.model import ArrayModel
from pdpdoa.estimation.windows.solution import NO_SOLUTION, Arrival
from pdpdoa.location.compass import compass_deg
from pdpdoa.location.pose.poses import Pose, Poses

from .messages import BearingReport, SnapshotsReport, Source


class Sink(Protocol):
    """Takes the reports. `handed_at_s` is when their newest sample left the driver."""

    def snapshots(self, report: SnapshotsReport, handed_at_s: float) -> None: ...

    def bearing(self, report: BearingReport, handed_at_s: float) -> None: ...


class Place(NamedTuple):
    """Where in the spectrum a bearing was taken, and by what."""

    band: str
    frequency_hz: float
    bandwidth_hz: float
    sample_rate_hz: float
    geometry: ArrayModel
    poses: Poses


def bearing_report(
    place: Place, time_ns: int, samples: int, arrivals: list[Arrival], coherence: float, power: float, flags: list[str]
) -> BearingReport:
    pose = place.poses.during(time_ns, samples / place.sample_rate_hz)
    first, sources = arrivals[0], [_source(arrival, place.geometry, pose) for arrival in arrivals]
    return BearingReport(
        band=place.band,
        frequency_hz=place.frequency_hz,
        sample_rate_hz=place.sample_rate_hz,
        time_ns=time_ns,
        samples=samples,
        angle_deg=first.angles_deg[0],
        sigma_deg=first.sigmas_deg[0],
        alt_angle_deg=first.alt_angle_deg,
        ambiguity=first.ambiguity,
        snr_db=first.snr_db,
        coherence=coherence,
        power_dbfs=10 * math.log10(power) if power > 0 else math.nan,
        flags=flags,
        elevation_deg=sources[0].get("elevation_deg"),
        elevation_sigma_deg=sources[0].get("elevation_sigma_deg"),
        sources=[] if first is NO_SOLUTION.arrivals[0] else sources,
        bandwidth_hz=place.bandwidth_hz,
        compass_deg=sources[0]["compass_deg"],
        compass_sigma_deg=sources[0]["compass_sigma_deg"],
        mirror_compass_deg=sources[0]["mirror_compass_deg"],
        latitude_deg=pose.latitude_deg,
        longitude_deg=pose.longitude_deg,
        heading_deg=pose.heading_deg,
        heading_error_deg=pose.heading_error_deg,
    )


def _source(arrival: Arrival, geometry: ArrayModel, pose: Pose) -> Source:
    source = Source(
        angle_deg=arrival.angles_deg[0],
        sigma_deg=arrival.sigmas_deg[0],
        alt_angle_deg=arrival.alt_angle_deg,
        ambiguity=arrival.ambiguity,
        snr_db=arrival.snr_db,
        echo=arrival.is_echo,
    )
    if geometry.elevation_deg:
        source["elevation_deg"], source["elevation_sigma_deg"] = arrival.angles_deg[1], arrival.sigmas_deg[1]
    source["compass_deg"] = source["compass_sigma_deg"] = source["mirror_compass_deg"] = None
    if pose.heading_deg is not None and math.isfinite(angle_deg := source["angle_deg"]):
        source["compass_deg"] = compass_deg(pose.heading_deg + angle_deg)
        source["compass_sigma_deg"] = math.hypot(source["sigma_deg"], pose.heading_sigma_deg or 0.0)
        if geometry.is_line:
            source["mirror_compass_deg"] = compass_deg(pose.heading_deg + 180 - angle_deg)
    return source
