"""A bearing as the Kraken app's CSV and as DF-Aggregator's XML. See docs/apps.md.

Both need a spatial spectrum, which is synthesised from a Gaussian for each peak. Both count some angles
counter-clockwise: the CSV its spectrum, and the XML its bearing.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from pdpdoa.common.array_types import Floats
from pdpdoa.common.sheets.text_cells import as_text_cell

from ..compass import compass_deg
from ..fixes.site import MIN_ERROR_DEG
from ..pose.poses import Pose
from .xml_text import xml_bytes

#: The apps draw and add up spectra, so no direction is ruled out: each has at least this share of the peak.
SPECTRUM_FLOOR = 1e-3
#: The lowest power that is reported. The XML gives power in dB above it.
MIN_POWER_DBFS = -100.0


class Peak(NamedTuple):
    angle_deg: float
    sigma_deg: float
    #: Relative to the main peak, which has 1.
    height: float


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What both formats say about one bearing."""

    station: str
    array: str
    frequency_hz: float
    time_ns: int
    pose: Pose
    angle_deg: float = 0.0
    power_dbfs: float = MIN_POWER_DBFS
    window_s: float = 0.0
    ambiguity: float = 0.0
    #: Empty if the angle must not be used.
    peaks: Sequence[Peak] = ()


def app_line(reading: Reading) -> str:
    """The 377 fields that `files/kraken_log.py` reads."""
    pose = reading.pose
    spectrum = _spectrum(reading.peaks)
    # The line is served as HTML, and its format has no way to quote a comma.
    name = as_text_cell(" ".join(re.sub(r'[,<>"]', " ", reading.station).split())) or "station"
    heading = f"{compass_deg(round(pose.heading_deg or 0.0, 1)):.1f}"
    fields = [
        reading.time_ns // 1_000_000,
        round(reading.angle_deg) % 360,
        f"{_confidence(spectrum, reading.ambiguity):.2f}",
        f"{max(reading.power_dbfs, MIN_POWER_DBFS):.1f}",
        round(reading.frequency_hz),
        reading.array,
        round(1000 * reading.window_s),
        name,
        f"{pose.latitude_deg or 0.0:.7f}",
        f"{pose.longitude_deg or 0.0:.7f}",
        heading,  # From GPS.
        heading,  # From a compass.
        "GPS",  # Which of the two counts.
        *["R"] * 4,  # Reserved.
        *(f"{level_db:.2f}" for level_db in 10 * np.log10(spectrum / spectrum.min())),
    ]
    return ", ".join(map(str, fields)) + " \n"


def aggregator_xml(reading: Reading) -> bytes:
    pose = reading.pose
    heading_deg = compass_deg(round(pose.heading_deg or 0.0, 2))
    angle_deg = round(reading.angle_deg, 2) % 360
    # The aggregator subtracts 360 from any bearing above 359, and then finds no crossing.
    azimuth_deg = heading_deg + angle_deg
    if 359 < azimuth_deg < 360:
        angle_deg += round(azimuth_deg) - azimuth_deg
    has_pose = pose.latitude_deg is not None and pose.heading_deg is not None
    heading_sigma_deg = pose.heading_sigma_deg or 0
    peaks = [peak._replace(sigma_deg=math.hypot(peak.sigma_deg, heading_sigma_deg)) for peak in reading.peaks]
    root = Element("DATA")
    _add_children(
        root,
        STATION_ID=reading.station,
        TIME=reading.time_ns // 1_000_000,
        FREQUENCY=round(reading.frequency_hz) / 1e6,
    )
    _add_children(
        SubElement(root, "LOCATION"),
        LATITUDE=f"{pose.latitude_deg or 0.0:.7f}",
        LONGITUDE=f"{pose.longitude_deg or 0.0:.7f}",
        HEADING=f"{heading_deg:.2f}",
    )
    _add_children(
        root,
        DOA=f"{compass_deg(round(-angle_deg, 2)):.2f}",
        PWR=f"{max(reading.power_dbfs - MIN_POWER_DBFS, 0):.1f}",
        CONF=round(100 * _confidence(_spectrum(peaks), reading.ambiguity)) if has_pose else 0,
    )
    return xml_bytes(root)


def _add_children(parent: Element, **children: object) -> None:
    for tag, value in children.items():
        SubElement(parent, tag).text = str(value)


def _spectrum(peaks: Sequence[Peak]) -> Floats:
    """The linear power at each whole degree, counter-clockwise."""
    spectrum = np.zeros(360)
    for angle_deg, sigma_deg, height in peaks:
        offsets_deg = (np.arange(360) + round(angle_deg) + 180) % 360 - 180
        offsets_sigmas = offsets_deg / max(sigma_deg, MIN_ERROR_DEG)
        spectrum = np.maximum(spectrum, height * np.exp(-0.5 * offsets_sigmas**2))
    return spectrum + SPECTRUM_FLOOR


def _confidence(spectrum: Floats, ambiguity: float) -> float:
    """The peak-to-average power ratio in dB, as a KrakenSDR gives it, times the probability that the lobe is right."""
    return max(10 * math.log10(spectrum.max() / spectrum.mean()), 0.0) * (1 - ambiguity)
