"""Reads the log of a KrakenSDR's stock software: CSV lines of 377 fields without a header. See docs/locating.md."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from pdpdoa.common.errors import InputError
from pdpdoa.common.sheets.records import Lines
from pdpdoa.common.sheets.text_cells import from_text_cell

from ..fixes.line_of_bearing import LineOfBearing, read_line_of_bearing
from .damage import DamagedLines

#: The station's name may hold commas, so fields are counted from each end of the line. This many precede the name.
FIELDS_BEFORE_NAME = 7
#: The place, two headings, the heading's source, four reserved fields and the spectrum follow the name.
FIELDS_AFTER_NAME = 369
#: The spectrum has a level for each whole degree.
SPECTRUM_FIELDS = 360
#: With more commas in the name than this, the line is a truncated record followed by a whole one.
MAX_COMMAS_IN_NAME = 4
#: The first line may be truncated, so this many are examined to recognise the format.
PROBED_LINES = 3
#: Repeats are detected for at most this many pairs of a station and a frequency, which bounds the memory.
MAX_CHANNELS = 1000
#: The mark of the format: four reserved fields that hold "R", and then most of a spectrum.
_RESERVED_FIELDS = re.compile(r"(,\s*R\s*){4}(,[^,]*){300}")


class _Record(NamedTuple):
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


def is_kraken_log(lines: Lines) -> bool:
    return any(_RESERVED_FIELDS.search(lines.peek(index) or "") for index in range(PROBED_LINES))


def read(lines: Lines, path: Path, damage: DamagedLines) -> Iterator[LineOfBearing]:
    last_results: dict[tuple[str, float], tuple[float, list[str]]] = {}
    for number, text in lines:
        if not text.strip():
            continue
        try:
            record = _parse(text)
            line_of_bearing = read_line_of_bearing(_keys(record), "")
        except (ValueError, OverflowError) as error:
            damage.note(number, str(error) if isinstance(error, InputError) else "has a field that is not a number")
            continue
        channel = (record.station, record.frequency_hz)
        result = (record.angle_deg, record.spectrum)
        if record.confidence <= 0:
            line_of_bearing.flaw = "have a confidence of 0"
        elif record.latency_ms == 0 and last_results.get(channel) == result:
            # While its squelch is closed, the suite repeats the last result with the present time, place and heading.
            line_of_bearing.flaw = "repeat the one before"
        if len(last_results) < MAX_CHANNELS or channel in last_results:
            last_results[channel] = result
        yield line_of_bearing


def _parse(text: str) -> _Record:
    fields = [field.strip() for field in text.strip("\0 ,\n").split(",")]
    before = fields[:FIELDS_BEFORE_NAME]
    name = fields[FIELDS_BEFORE_NAME:-FIELDS_AFTER_NAME]
    after = fields[-FIELDS_AFTER_NAME:]
    if not _has_layout(before, name, after):
        raise InputError(f"is cut short or damaged: its {len(fields)} fields are not the 377 that a KrakenSDR writes")
    *numbers, array, latency_ms = before
    time_ms, angle_deg, confidence, _power_db, frequency_hz = map(float, numbers)
    latitude_deg, longitude_deg, gps_deg, compass_deg = map(float, after[:4])
    heading_source = after[4].lower()
    # The original software gives the heading in both fields. The Kraken suite gives it in one, and 0 in the other.
    heading_deg = (compass_deg or gps_deg) if heading_source == "compass" else (gps_deg or compass_deg)
    return _Record(
        time_ms=time_ms,
        angle_deg=angle_deg,
        confidence=confidence,
        frequency_hz=frequency_hz,
        array=array,
        latency_ms=float(latency_ms),
        station=from_text_cell(", ".join(name)),
        latitude_deg=latitude_deg,
        longitude_deg=longitude_deg,
        heading_deg=heading_deg,
        spectrum=after[-SPECTRUM_FIELDS:],
    )


def _has_layout(before: list[str], name: list[str], after: list[str]) -> bool:
    """Whether the fields that are not numbers stand where they should."""
    if not 1 <= len(name) <= MAX_COMMAS_IN_NAME + 1:
        return False
    array = before[5]
    reserved = after[5:9]
    return array[:1].isalpha() and reserved == ["R"] * 4


def _keys(record: _Record) -> dict[str, Any]:
    angle_deg = _clockwise_deg(record)
    keys = {
        "band": f"{record.frequency_hz / 1e6:.9g} MHz",
        "station": record.station,
        "time_ns": round(record.time_ms) * 1_000_000,
        "frequency_hz": record.frequency_hz,
        "compass_deg": (record.heading_deg + angle_deg) % 360,
    }
    if record.latitude_deg or record.longitude_deg:  # Both are 0 while the place is unknown.
        keys |= {"latitude_deg": record.latitude_deg, "longitude_deg": record.longitude_deg}
    if record.array == "ULA":
        keys["mirror_compass_deg"] = (record.heading_deg + 180 - angle_deg) % 360
    return keys


def _clockwise_deg(record: _Record) -> float:
    """Releases from March 2023 to July 2024 wrote the angle counter-clockwise. The spectrum's peak shows which."""
    levels_db = list(map(float, record.spectrum))
    index = round(record.angle_deg)
    as_counter_clockwise_db = levels_db[index % 360]
    as_clockwise_db = levels_db[-index % 360]
    is_counter_clockwise = as_clockwise_db < as_counter_clockwise_db == max(levels_db)
    return math.fmod(-record.angle_deg if is_counter_clockwise else record.angle_deg, 360)
