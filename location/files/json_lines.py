"""Bearings as `listen` and `estimate` print them: a JSON object to a line."""

import contextlib
import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pdpdoa.common.errors import InputError
from pdpdoa.common.sheets.records import Lines

from ..fixes.sighting import Sighting, read_sighting
from .damage import Damage

OTHER_TOPICS = ("status/", "snapshots/", "position/")
#: How a line starts whose writer was stopped. A file system may also leave zeros in place of what was not yet written.
_CUT_START = re.compile(r'\s*(\{\s*(["{\0]|$)|\0)')
#: A cut line is searched for a whole object at this many places. A bearing has at most 64 sources.
MOST_OBJECTS_IN_A_LINE = 200


def read(lines: Lines, path: Path, damage: Damage) -> Iterator[Sighting]:
    for number, line in lines:
        if not line.strip():
            continue
        label = f"{path} line {number}"
        try:
            keys = parse_json(line)
        except ValueError as error:
            is_unfinished = number > 1 and not line.endswith("\n")
            if not (is_unfinished or _CUT_START.match(line)):
                raise InputError(f"{label}: is not one whole JSON object: {error}") from None
            damage.note(number, f"is cut short or damaged ({getattr(error, 'msg', error)})")
            if (keys := _appended_object(line)) is None:
                continue
        if not isinstance(keys, dict):
            raise InputError(f"{label}: should be a JSON object")
        if not str(keys.get("topic", "bearing/")).startswith(OTHER_TOPICS):
            if isinstance(keys.get("time_ns"), float) and abs(keys["time_ns"]) < 1e19:
                keys["time_ns"] = round(keys["time_ns"])
            yield read_sighting(keys, label)


def parse_json(text: str) -> Any:
    try:
        return json.loads(text, parse_constant=lambda _: None)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def _appended_object(line: str) -> dict[str, Any] | None:
    """The bearing that was written after the cut, on the same line."""
    for match in itertools.islice(re.finditer('{"', line), MOST_OBJECTS_IN_A_LINE):
        with contextlib.suppress(ValueError):
            if "band" in (keys := parse_json(line[match.start() :])):
                return keys
    return None
