"""Reads files of bearings: JSON Lines as `listen` and `estimate` print them, or CSV."""

import codecs
import io
import itertools
import json
import logging
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from pdpdoa.common.errors import InputError, blaming
from pdpdoa.common.files import decode_text
from pdpdoa.common.spreadsheet import Sheet, from_text_cell

from .sighting import BearingKeys, Sighting, read_sighting

log = logging.getLogger(__name__)

REQUIRED = ("band", "latitude_deg", "longitude_deg", "compass_deg")
OPTIONAL = tuple(name for name in BearingKeys.model_fields if name not in (*REQUIRED, "echo"))
TEXTS = ("band", "station", "flags", "sources")
#: A CSV is read whole. JSON Lines are not, and may be of any length.
MAX_CSV_BYTES, MAX_LINE_BYTES = 128 << 20, 1 << 20
#: What programs write into a cell that has no number.
NO_NUMBER = frozenset({"", "nan", "na", "n/a", "null", "none", "nil"})


def read_sightings(path: Path) -> Iterator[Sighting]:
    try:
        with path.open("rb") as file:
            first = file.readline(MAX_LINE_BYTES)
            if first.removeprefix(codecs.BOM_UTF8).lstrip().startswith(b'{"'):
                lines = itertools.chain([first], iter(lambda: file.readline(MAX_LINE_BYTES), b""))
                yield from _from_json((decode_text(line, path) for line in lines), path)
                return
            data = first + file.read(MAX_CSV_BYTES)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(data) > MAX_CSV_BYTES:
        raise InputError(f"{path}: is larger than the limit of {MAX_CSV_BYTES >> 20} MiB for a CSV; use JSON Lines")
    text = decode_text(data, path)
    if "".join(text[:100].split()).startswith("[{"):
        raise InputError(f"{path}: is one JSON list; give a bearing to a line, as `jq -c '.[]'` does")
    if text.strip():
        yield from _from_json(io.StringIO(text), path) if text.lstrip().startswith("{") else _from_csv(text, path)


def _from_json(lines: Iterable[str], path: Path) -> Iterator[Sighting]:
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        label = f"{path} line {number}"
        try:
            keys = _parse(line)
        except ValueError as error:
            if number > 1 and not line.endswith("\n"):  # Its writer was stopped, or is still at work.
                log.warning("%s: is cut short, and is left out", label)
                continue
            raise InputError(f"{label}: is not one whole JSON object: {error}") from None
        if not isinstance(keys, dict):
            raise InputError(f"{label}: should be a JSON object")
        if not str(keys.get("topic", "bearing/")).startswith(("status/", "snapshots/", "position/")):
            if isinstance(keys.get("time_ns"), float) and abs(keys["time_ns"]) < 1e19:
                keys["time_ns"] = round(keys["time_ns"])
            yield read_sighting(keys, label)


def _parse(text: str) -> Any:
    try:
        return json.loads(text, parse_constant=lambda _: None)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def _from_csv(text: str, path: Path) -> Iterator[Sighting]:
    with blaming(path):
        sheet = Sheet(text, REQUIRED, OPTIONAL, TEXTS)
    for line, cells in sheet.rows.items():
        label = f"{path} line {line}"
        with blaming(label):
            keys = {name: value for name, cell in cells.items() if (value := _value(sheet, name, cell)) is not None}
        yield read_sighting(keys, label)


def _value(sheet: Sheet, name: str, cell: str) -> Any:
    if name not in TEXTS:
        return None if cell.lower() in NO_NUMBER else (int if name == "time_ns" else float)(sheet.number(name, cell))
    if name == "flags":
        return "".join(letter if letter.isalpha() or letter == "_" else " " for letter in cell).split()
    if name == "sources" and cell:
        try:
            return _parse(cell)
        except ValueError:
            raise InputError(f"sources should be a list in JSON, not {cell!r:.40}") from None
    return from_text_cell(cell) or None
