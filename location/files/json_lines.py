"""Reads bearings in JSON Lines, as `listen` and `estimate` print them.

A truncated line is skipped, and a whole object that a restarted writer appended to it is recovered.
"""

import contextlib
import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pdpdoa.common.errors import InputError
from pdpdoa.common.sheets.records import Lines

from ..fixes.line_of_bearing import LineOfBearing, read_line_of_bearing
from .damage import DamagedLines

#: Messages on these topics are not bearings, and are skipped.
OTHER_TOPICS = ("status/", "snapshots/", "position/")
#: How a line starts whose writer was stopped. A file system may also leave zeros in place of what was not yet written.
_TRUNCATED_START = re.compile(r'\s*(\{\s*(["{\0]|$)|\0)')
#: A truncated line is searched for a whole object at this many places. A bearing has at most 64 sources.
MAX_RECOVERY_ATTEMPTS = 200
#: Some tools rewrite `time_ns` as a float. Under this it is rounded, and otherwise validation refuses it.
MAX_FLOAT_TIME_NS = 1e19


def read(lines: Lines, path: Path, damage: DamagedLines) -> Iterator[LineOfBearing]:
    for number, line in lines:
        if not line.strip():
            continue
        label = f"{path} line {number}"
        try:
            keys = parse_json(line)
        except ValueError as error:
            is_unfinished = number > 1 and not line.endswith("\n")
            if not (is_unfinished or _TRUNCATED_START.match(line)):
                raise InputError(f"{label}: is not one whole JSON object: {error}") from None
            damage.note(number, f"is cut short or damaged ({getattr(error, 'msg', error)})")
            keys = _appended_object(line)
            if keys is None:
                continue
        if not isinstance(keys, dict):
            raise InputError(f"{label}: should be a JSON object")
        if str(keys.get("topic", "bearing/")).startswith(OTHER_TOPICS):
            continue
        time_ns = keys.get("time_ns")
        if isinstance(time_ns, float) and abs(time_ns) < MAX_FLOAT_TIME_NS:
            keys["time_ns"] = round(time_ns)
        yield read_line_of_bearing(keys, label)


def parse_json(text: str) -> Any:
    """NaN and Infinity are read as None. Raises `ValueError` for anything that is not JSON."""
    try:
        return json.loads(text, parse_constant=lambda _: None)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def _appended_object(line: str) -> dict[str, Any] | None:
    """The whole bearing that follows a truncated one on the same line, if there is one."""
    for match in itertools.islice(re.finditer('{"', line), MAX_RECOVERY_ATTEMPTS):
        with contextlib.suppress(ValueError):
            keys = parse_json(line[match.start() :])
            if "band" in keys:
                return keys
    return None
