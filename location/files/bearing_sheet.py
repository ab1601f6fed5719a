"""Reads a spreadsheet of bearings, as `estimate --format csv` prints it or a person types it. See docs/locating.md."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pdpdoa.common.errors import InputError, prefix_errors
from pdpdoa.common.sheets.columns import Column, Header, MissingColumnsError, normalised, words_of
from pdpdoa.common.sheets.numbers import parse_angle
from pdpdoa.common.sheets.records import Lines
from pdpdoa.common.sheets.sheet import Row, Sheet
from pdpdoa.common.sheets.text_cells import from_text_cell
from pdpdoa.common.sheets.times import parse_time_ns

from ..fixes.line_of_bearing import LineOfBearing, read_line_of_bearing
from .damage import DamagedLines
from .json_lines import parse_json
from .sheet_columns import (
    BAND,
    DATE,
    HEMISPHERES,
    LATITUDE,
    LONGITUDE,
    OPTIONAL,
    REQUIRED,
    SIGMA,
    TIME,
    TRUE_BEARING,
    advice_on_magnetic_cells,
    advice_on_unused,
    check_no_minutes,
    find_hemisphere_columns,
)

log = logging.getLogger(__name__)

#: The band of a sheet that names none. It is the one that `pdpdoa init` writes.
DEFAULT_BAND = "signal"
#: What programs and people write into a cell that has no number.
NO_NUMBER = frozenset({"", "nan", "na", "n/a", "null", "none", "nil", "-", "–", "—", "?"})
#: A few damaged rows are left out, as a power cut makes them. Above this share, the sheet itself is wrong.
MAX_DAMAGED_SHARE = 0.2
#: A coordinate larger than this is taken for metres of a grid, such as UTM.
MAX_COORDINATE_DEG = 1000


class _TruncatedListError(InputError):
    """Only programs write a list into a cell, so one that cannot be read was truncated."""


def read(lines: Lines, path: Path, damage: DamagedLines) -> Iterator[LineOfBearing]:
    with prefix_errors(path):
        sheet = _open(lines, path)
        check_no_minutes(sheet)
    parser = _RowParser(sheet, path)
    for advice in advice_on_unused(sheet.header, parser.hemisphere_indices.values()) + advice_on_magnetic_cells(sheet):
        log.warning("%s: %s", path, advice)
    count = 0
    for row in _rows(sheet, path):
        if not any(row.cells.get(column.name) for column in (BAND, *REQUIRED)):
            continue  # Such as a time and a note that nothing was heard.
        count += 1
        try:
            line_of_bearing = read_line_of_bearing(parser.keys(row), "")
        except InputError as error:
            if row.is_regular and not isinstance(error, _TruncatedListError):
                raise InputError(f"{path} line {row.line}: {error}") from None
            damage.note(row.line, str(error))
            continue
        yield line_of_bearing
    if damage.count > MAX_DAMAGED_SHARE * count:
        raise InputError(damage.first_fault)


def _rows(sheet: Sheet, path: Path) -> Iterator[Row]:
    """The sheet's rows. An error in reading one names the file."""
    with prefix_errors(path):
        yield from sheet.rows()


def _open(lines: Lines, path: Path) -> Sheet:
    try:
        return Sheet(path, lines, [[column] for column in REQUIRED], OPTIONAL)
    except MissingColumnsError as error:
        advice = advice_on_unused(error.nearest) if error.nearest else []
        raise InputError("; ".join([str(error), *advice])) from None


class _RowParser:
    """Converts a row's cells into the keys of a bearing."""

    def __init__(self, sheet: Sheet, path: Path) -> None:
        self._sheet = sheet
        self._path = path
        header = sheet.header
        self._columns = [column for column in header.places if column is not DATE]
        self.hemisphere_indices = find_hemisphere_columns(sheet)
        #: An optional column under an alias may mean something else, so a bad cell in it is only a warning.
        self._aliased = {
            column for column in (SIGMA, TIME) if column in header.places and not _has_exact_name(header, column)
        }
        self._warned_columns: set[Column] = set()
        self._has_warned_of_zone = False
        self._title_words = {column: words_of(header.names[index]) for column, index in header.places.items()}

    def keys(self, row: Row) -> dict[str, Any]:
        if row.fault:
            raise InputError(row.fault)
        if row.cells.get(BAND.name) == "":
            raise InputError(f"{self._sheet.header.title(BAND):.60} is blank, and must say which transmitter was heard")
        keys: dict[str, Any] = {BAND.name: DEFAULT_BAND}
        for column in self._columns:
            try:
                value = self._value(column, row)
            except InputError as error:
                if column not in self._aliased:
                    raise
                self._warn_once(column, row, error)
                continue
            if value is not None:
                keys[column.name] = value
        return keys

    def _warn_once(self, column: Column, row: Row, error: InputError) -> None:
        if column not in self._warned_columns:
            title = self._sheet.header.title(column)
            log.warning("%s line %d: %s; such cells of %r are not used", self._path, row.line, error, title)
            self._warned_columns.add(column)

    def _value(self, column: Column, row: Row) -> Any:
        name = column.name
        cell = row.cells[name]
        if column.is_text and column is not TIME:
            return _text_value(name, cell)
        if cell.lower() in NO_NUMBER:
            return None
        if column is TIME:
            return self._time_ns(cell, row.cells.get(DATE.name, ""))
        if column is LATITUDE or column is LONGITUDE:
            return self._coordinate_deg(column, cell, self._hemisphere(column, row))
        if name.endswith("_deg"):
            return _angle_deg(column, cell)
        return float(self._sheet.number(name, cell))

    def _hemisphere(self, column: Column, row: Row) -> str:
        """The word in the coordinate's column of hemispheres. It is empty if the row has no such cell."""
        index = self.hemisphere_indices.get(column)
        if index is None or index >= len(row.all_cells):
            return ""
        return row.all_cells[index].lower().strip(".")

    def _time_ns(self, cell: str, date: str) -> int:
        if TIME not in self._aliased and ":" not in cell:
            return int(self._sheet.number(TIME.name, cell))
        is_time_of_day = re.match("[0-9]{1,2}:", cell)
        if is_time_of_day:
            cell = f"{date} {cell}".strip()
        title_says_utc = not {"utc", "z"}.isdisjoint(self._title_words[TIME])
        time_ns = parse_time_ns(cell, is_utc=title_says_utc)
        if time_ns is None:
            raise InputError(f"a time should have its date first, as in 2026-05-02 10:15, not {cell!r:.40}")
        if not self._has_warned_of_zone and time_ns != parse_time_ns(cell, is_utc=True):
            log.warning("%s: times without a zone are read as this computer's local time, and not as UTC", self._path)
            self._has_warned_of_zone = True
        return time_ns

    def _coordinate_deg(self, column: Column, cell: str, hemisphere: str) -> float:
        """Its hemisphere may stand in the cell, in a separate column, or in the title, in that order of priority."""
        deg, word = parse_angle(column.name, cell)
        positive, negative = HEMISPHERES[column]
        word = word or hemisphere
        if word and word not in positive + negative:
            letters = f"{positive[0].upper()} or {negative[0].upper()}"
            raise InputError(f"{column.name} may be marked {letters}, not {word.upper()!r:.20}; are columns swapped?")
        if abs(deg) > MAX_COORDINATE_DEG:
            raise InputError(f"{column.name} should be in degrees, and {cell!r:.40} is not; UTM must be converted")
        title_words = self._title_words[column]
        is_negative_by_title = title_words[-1] in negative and title_words[-2] not in positive
        is_negative = word in negative if word else is_negative_by_title
        return -abs(deg) if is_negative else deg


def _has_exact_name(header: Header, column: Column) -> bool:
    return normalised(header.title(column)) == column.name


def _angle_deg(column: Column, cell: str) -> float:
    deg, word = parse_angle(column.name, cell.removeprefix("±").removeprefix("+/-").strip())
    if column is TRUE_BEARING and word in ("m", "mag", "magnetic"):
        raise InputError(f"{cell!r:.40} is a magnetic bearing; add the declination, since bearings are from true north")
    if word and not (column is TRUE_BEARING and word in ("t", "true")):
        raise InputError(f"{column.name} should be a number of degrees, not {cell!r:.40}")
    if column is SIGMA and deg < 0:
        raise InputError(f"{column.name} cannot be negative, as {cell!r:.40} is")
    return deg


def _text_value(name: str, cell: str) -> Any:
    if name == "flags":
        return "".join(letter if letter.isalpha() or letter == "_" else " " for letter in cell).split()
    if name == "sources" and cell:
        try:
            return parse_json(cell)
        except ValueError:
            raise _TruncatedListError(f"sources should be a list in JSON, not {cell!r:.40}") from None
    return from_text_cell(cell) or None
