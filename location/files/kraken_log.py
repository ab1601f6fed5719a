"""The log of a KrakenSDR's own software: lines of 377 fields without a header. See docs/locating.md."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from pdpdoa.common.errors import InputError
from pdpdoa.common.sheets.records import Lines
from pdpdoa.common.sheets.text_cells import from_text_cell

from ..fixes.sighting import Sighting, read_sighting
from .damage import Damage

#: The station's name, which may hold commas, stands between the fields that are counted from each end.
FIELDS_BEFORE_NAME = 7
FIELDS_AFTER_NAME = 369
SPECTRUM_FIELDS = 360
#: With more commas in the name than this, the line is the start of one and the whole of another.
MOST_COMMAS_IN_NAME = 4
#: The first line may be a cut one, so this many are looked at.
PROBED_LINES = 3
#: The state is kept of this many pairs of a station and a frequency.
MOST_CHANNELS = 1000
_RESERVED_FIELDS = re.compile(r"(,\s*R\s*){4}(,[^,]*){300}")


class _Line(NamedTuple):
    time_ms: float
    angle_deg: float
    confidence: float
    frequency_hz: float
    array: str
    latency_ms: float
    station: str
    latitude_deg: float
    longitude_deg: float
    heading_deg: float
    #: In dB, for each whole degree counter-clockwise from forward.
    spectrum: list[str]


def is_one(lines: Lines) -> bool:
    return any(_RESERVED_FIELDS.search(lines.peek(index) or "") for index in range(PROBED_LINES))


def read(lines: Lines, path: Path, damage: Damage) -> Iterator[Sighting]:
    spectra: dict[tuple[str, float], tuple[float, list[str]]] = {}
    for number, text in lines:
        if not text.strip():
            continue
        try:
            line = _parse(text)
            sighting = read_sighting(_keys(line), "")
        except (ValueError, OverflowError) as error:
            damage.note(number, str(error) if isinstance(error, InputError) else "has a field that is not a number")
            continue
        channel, result = (line.station, line.frequency_hz), (line.angle_deg, line.spectrum)
        if line.confidence <= 0:
            sighting.flaw = "have a confidence of 0"
        elif line.latency_ms == 0 and spectra.get(channel) == result:
            # While its squelch is closed, the suite repeats the last result with the present time, place and heading.
            sighting.flaw = "repeat the one before"
        if len(spectra) < MOST_CHANNELS or channel in spectra:
            spectra[channel] = result
        yield sighting


def _parse(text: str) -> _Line:
    fields = [field.strip() for field in text.strip("\0 ,\n").split(",")]
    name, after = fields[FIELDS_BEFORE_NAME:-FIELDS_AFTER_NAME], fields[-FIELDS_AFTER_NAME:]
    if not 1 <= len(name) <= MOST_COMMAS_IN_NAME + 1 or after[5:9] != ["R"] * 4 or not fields[5][:1].isalpha():
        raise InputError(f"is cut short or damaged: its {len(fields)} fields are not the 377 that a KrakenSDR writes")
    time_ms, angle_deg, confidence, _, frequency_hz = map(float, fields[:5])
    latitude_deg, longitude_deg, gps_deg, compass_deg = map(float, after[:4])
    # The first software gives the heading in both fields. The suite gives it in one, and 0 in the other.
    heading_deg = (compass_deg or gps_deg) if after[4].lower() == "compass" else (gps_deg or compass_deg)
    return _Line(
        time_ms=time_ms,
        angle_deg=angle_deg,
        confidence=confidence,
        frequency_hz=frequency_hz,
        array=fields[5],
        latency_ms=float(fields[6]),
        station=from_text_cell(", ".join(name)),
        latitude_deg=latitude_deg,
        longitude_deg=longitude_deg,
        heading_deg=heading_deg,
        spectrum=after[-SPECTRUM_FIELDS:],
    )


def _keys(line: _Line) -> dict[str, Any]:
    angle_deg = _clockwise_deg(line)
    keys = {
        "band": f"{line.frequency_hz / 1e6:.9g} MHz",
        "station": line.station,
        "time_ns": round(line.time_ms) * 1_000_000,
        "frequency_hz": line.frequency_hz,
        "compass_deg": (line.heading_deg + angle_deg) % 360,
    }
    if line.latitude_deg or line.longitude_deg:  # Both are 0 while the place is unknown.
        keys |= {"latitude_deg": line.latitude_deg, "longitude_deg": line.longitude_deg}
    if line.array == "ULA":
        keys["mirror_compass_deg"] = (line.heading_deg + 180 - angle_deg) % 360
    return keys


def _clockwise_deg(line: _Line) -> float:
    """Releases from March 2023 to July 2024 wrote the angle counter-clockwise. The spectrum's peak tells."""
    levels_db = list(map(float, line.spectrum))
    index = round(line.angle_deg)
    as_counter_clockwise_db, as_clockwise_db = levels_db[index % 360], levels_db[-index % 360]
    is_counter_clockwise = as_clockwise_db < as_counter_clockwise_db == max(levels_db)
    return math.fmod(-line.angle_deg if is_counter_clockwise else line.angle_deg, 360)
