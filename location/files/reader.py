"""Detects the format of a file of bearings from its first lines, and streams its lines of bearing."""

import logging
import math
import time
from collections.abc import Iterator
from pathlib import Path

from pdpdoa.common.errors import InputError
from pdpdoa.common.files import read_lines
from pdpdoa.common.sheets.records import Lines
from pdpdoa.common.sheets.times import NS_PER_UNIT

from ..fixes.line_of_bearing import LineOfBearing
from . import bearing_sheet, json_lines, kraken_log
from .damage import DamagedLines

log = logging.getLogger(__name__)

#: The start of 2020 in Unix time. Values of `time_ns` that fall after it in a larger unit were probably meant in that.
EARLIEST_LIKELY_S = 1.58e9
#: They must also be no further in the future than this, in that unit.
MAX_FUTURE_S = 86_400
#: This many characters of each of the first two lines are examined for the start of a JSON list.
PROBED_CHARACTERS = 100


def read_lines_of_bearing(path: Path) -> Iterator[LineOfBearing]:
    """From JSON Lines, a sheet or a KrakenSDR's log, of any length."""
    damage = DamagedLines(path)
    earliest = math.inf
    latest = -math.inf
    for line_of_bearing in _read_by_format(Lines(read_lines(path)), path, damage):
        if line_of_bearing.time_ns is not None:
            earliest = min(earliest, line_of_bearing.time_ns)
            latest = max(latest, line_of_bearing.time_ns)
        yield line_of_bearing
    damage.report()
    _warn_of_time_unit(path, earliest, latest)


def _warn_of_time_unit(path: Path, earliest: float, latest: float) -> None:
    """Warn if the range of `time_ns` would be plausible in a unit larger than nanoseconds."""
    for unit, factor in NS_PER_UNIT.items():
        earliest_s = earliest * factor / 1e9
        latest_s = latest * factor / 1e9
        if factor > 1 and EARLIEST_LIKELY_S <= earliest_s <= latest_s <= time.time() + MAX_FUTURE_S:
            log.warning(
                "%s: time_ns is in nanoseconds, and its values look like Unix times in %s; if they are, multiply "
                "them by %.0e, or in a sheet, name the column time",
                path,
                unit,
                factor,
            )


def _read_by_format(lines: Lines, path: Path, damage: DamagedLines) -> Iterator[LineOfBearing]:
    first = _skip_to_content(lines)
    if first is None:
        return iter(())
    if first.startswith("{"):
        return json_lines.read(lines, path, damage)
    second = lines.peek(1) or ""
    opening = first[:PROBED_CHARACTERS] + second[:PROBED_CHARACTERS]
    if "".join(opening.split()).startswith("[{"):
        raise InputError(f"{path}: is one JSON list; give a bearing to a line, as `jq -c '.[]'` does")
    if kraken_log.is_kraken_log(lines):
        return kraken_log.read(lines, path, damage)
    return bearing_sheet.read(lines, path, damage)


def _skip_to_content(lines: Lines) -> str | None:
    """Skip the blank lines at the start. Returns the next line, stripped and not consumed, or None at the end."""
    while (line := lines.peek()) is not None:
        if content := line.strip("\0 \t\n"):
            return content
        lines.skip(1)
    return None
