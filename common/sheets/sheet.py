"""Streams the named columns of a CSV that may have any delimiter, a title, blank rows and comments."""

import itertools
import logging
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import NamedTuple

from ..errors import InputError
from .columns import Column, Header, MissingColumnsError, normalised
from .numbers import decimal_mark, parse_number
from .records import Lines, Record, looks_like_row, next_record

log = logging.getLogger(__name__)

DELIMITERS = ",;\t|"
#: The header is looked for in this many lines.
MOST_TITLE_LINES = 10_000
#: A header is taken for a title if another follows within this many lines, before any row.
MOST_LINES_TO_TRUE_HEADER = 50
#: The decimal mark is judged by this many rows, which are all that is ever held.
SAMPLE_ROWS = 2000
#: Each of these stands for the cell above it.
DITTO_MARKS = frozenset({'"', "''", "〃", "”", "“", "„", '-"-', "-''-"})
#: What a spreadsheet saves for a cell that it cannot work out or show, in any language: #REF!, #N/A, #WERT!, ####.
_FAILED_CELL = re.compile(r"#{3,}|#[¡¿]?[^\W\da-z_][^\sa-z]*")


class Row(NamedTuple):
    line: int
    #: By the column's own name.
    cells: dict[str, str]
    #: Why its cells cannot be told apart, if they cannot.
    fault: str | None
    #: True if it has a cell for each of the header's, and no quote is left open.
    is_regular: bool
    #: Those of unused columns too.
    all_cells: list[str]


class Sheet:
    def __init__(
        self, name: object, lines: Lines, required: Sequence[Sequence[Column]], optional: Sequence[Column] = ()
    ) -> None:
        """One column of each group in `required` is needed. Columns that neither lists are ignored.

        `name` is what warnings call the file.
        """
        if (lines.peek() or "").startswith("PK\x03\x04"):
            raise InputError("is a spreadsheet's own file; save it as CSV")
        self._name, self._lines = name, lines
        self._delimiter, self.header = _find_header(lines, required, optional)
        self.header.check_unique()
        self._rest = self._read_rows()
        self._sample = list(itertools.islice(self._rest, SAMPLE_ROWS))
        numeric = [column.name for column in self.header.places if not column.is_text]
        numbers = {row.cells[name] for row in self._sample if not row.fault for name in numeric}
        self._decimal_mark = decimal_mark(numbers, self._delimiter)

    def rows(self) -> Iterator[Row]:
        """They can be read once."""
        return itertools.chain(self._sample, self._rest)

    def number(self, name: str, cell: str) -> Decimal:
        return parse_number(name, cell, self._decimal_mark)

    def sample_of(self, place: int) -> set[str]:
        """The cells at this place in the first rows, used or not, in lower case and without blank ones."""
        return {cell.lower() for row in self._sample for cell in row.all_cells[place : place + 1] if cell}

    def _read_rows(self) -> Iterator[Row]:
        header, lines, width = self.header, self._lines, len(self.header.cells)
        places = [(column.name, place) for column, place in header.places.items()]
        numeric = [column.name for column in header.required if not column.is_text]
        above: dict[str, str] = {}
        while lines.peek() is not None:
            line, record = lines.number, next_record(lines, self._delimiter, width)
            lines.skip(record.lines)
            if record.may_hide_rows:
                text = "%s line %d: a quoted cell runs on to line %d; if those lines are rows, remove its quotes"
                log.warning(text, self._name, line, line + record.lines - 1)
            cells = {name: record.cells[place] if place < len(record.cells) else "" for name, place in places}
            if not any(cells.values()) or self._repeats_header(record):
                continue
            if record.cells[0].startswith("#") and _is_comment(line, record.cells[0], [cells[n] for n in numeric]):
                continue
            if not DITTO_MARKS.isdisjoint(cells.values()):
                cells = {name: above.get(name, cell) if cell in DITTO_MARKS else cell for name, cell in cells.items()}
            above = cells
            # After a power cut, a file may have zeros where nothing was written.
            is_regular = len(record.cells) == width and not record.has_stray_quote and "\0" not in "".join(record.cells)
            yield Row(line, cells, _fault(record, width), is_regular, record.cells)

    def _repeats_header(self, record: Record) -> bool:
        """As files that were joined do."""
        names = self.header.names
        return normalised(record.cells[0]) == names[0] and list(map(normalised, record.cells)) == names


def _find_header(lines: Lines, required: Sequence[Sequence[Column]], optional: Sequence[Column]) -> tuple[str, Header]:
    """The delimiter, and the first line that has every required column. That line and all before are skipped."""
    nearest = None
    while (line := lines.peek()) is not None and lines.number <= MOST_TITLE_LINES:
        for delimiter in filter(line.__contains__, DELIMITERS) if '"' not in line else DELIMITERS:
            record = next_record(lines, delimiter, None)
            header = Header(record.cells, required, optional)
            if not header.missing and not _header_follows(lines, record.lines, required):
                lines.skip(record.lines)
                return delimiter, header
            if 0 < len(header.missing) < (len(nearest.missing) if nearest else len(required)):
                nearest = header
        lines.skip(1)
    names = ", ".join(" or ".join(column.name for column in group) for group in required)
    lacks = f"; it lacks {', '.join(nearest.missing)}" if nearest else ""
    raise MissingColumnsError(f"needs a header row with the columns {names}{lacks}", nearest)


def _header_follows(lines: Lines, start: int, required: Sequence[Sequence[Column]]) -> bool:
    """As it does after a comment such as "# start, end, angle"."""
    for line in map(lines.peek, range(start, start + MOST_LINES_TO_TRUE_HEADER)):
        if line is None or any(looks_like_row(line, delimiter) for delimiter in DELIMITERS):
            return False
        if any(not Header(line.split(delimiter), required, ()).missing for delimiter in DELIMITERS):
            return True
    return False


def _fault(record: Record, width: int) -> str | None:
    if not any(record.cells[width:]):
        return None
    if record.has_stray_quote:
        return "has a quote that is never closed, and more cells than the header"
    return "has more cells than the header; with decimal commas, part cells with semicolons"


def _is_comment(line: int, first: str, numbers: list[str]) -> bool:
    """For a row that starts with #. That also starts labels and failed cells, whose rows must not vanish."""
    if _FAILED_CELL.fullmatch(first) and sum(map(bool, numbers)) > 1:
        return False
    if first not in numbers and all(re.search("[0-9]", cell) for cell in numbers):
        raise InputError(f"line {line} starts with #, which may be a label or strike it out; remove the # or the line")
    return True
