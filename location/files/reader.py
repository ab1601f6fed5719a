"""Tells the kinds of files of bearings apart, and streams each."""

import logging
import math
import time
from collections.abc import Iterator
from pathlib import Path

from pdpdoa.common.errors import InputError
from pdpdoa.common.files import read_lines
from pdpdoa.common.sheets.records import Lines
from pdpdoa.common.sheets.times import NS_PER_UNIT

from ..fixes.sighting import Sighting
from . import bearing_sheet, json_lines, kraken_log
from .damage import Damage

log = logging.getLogger(__name__)

#: Times from the year 2020 to a day from now, if they are read in a larger unit, were probably meant in it.
EARLIEST_LIKELY_S = 1.58e9
DAY_S = 86_400


def read_sightings(path: Path) -> Iterator[Sighting]:
    """From JSON Lines, a sheet or a KrakenSDR's log, of any length."""
    lines, damage = Lines(read_lines(path)), Damage(path)
    earliest, latest = math.inf, -math.inf
    for sighting in _by_kind(lines, path, damage):
        if sighting.time_ns is not None:
            earliest, latest = min(earliest, sighting.time_ns), max(latest, sighting.time_ns)
        yield sighting
    damage.report()
    for unit, factor in NS_PER_UNIT.items():
        if factor > 1 and EARLIEST_LIKELY_S <= earliest * factor / 1e9 <= latest * factor / 1e9 <= time.time() + DAY_S:
            log.warning(
                "%s: time_ns is in nanoseconds, and its values look like Unix times in %s; if they are, multiply "
                "them by %.0e, or in a sheet, name the column time",
                path,
                unit,
                factor,
            )


def _by_kind(lines: Lines, path: Path, damage: Damage) -> Iterator[Sighting]:
    while (first := lines.peek()) is not None and not (start := first.strip("\0 \t\n")):
        lines.skip(1)
    if first is None:
        return iter(())
    if start.startswith("{"):
        return json_lines.read(lines, path, damage)
    if "".join((start[:100] + (lines.peek(1) or "")[:100]).split()).startswith("[{"):
        raise InputError(f"{path}: is one JSON list; give a bearing to a line, as `jq -c '.[]'` does")
    if kraken_log.is_one(lines):
        return kraken_log.read(lines, path, damage)
    return bearing_sheet.read(lines, path, damage)
