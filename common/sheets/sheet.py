"""Streams the named columns of a CSV file that may have any delimiter, a title, blank rows and comments.

The delimiter and the header are found together, as the first split of a line that gives every required column.
"""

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

#: They are tried in this order.
DELIMITERS = ",;\t|"
#: The header is looked for in this many lines.
MAX_TITLE_LINES = 10_000
#: A header is taken for a title if another follows within this many lines, before any row.
HEADER_LOOKAHEAD_LINES = 50
#: The decimal mark is judged by this many rows, which are all that is ever held.
SAMPLE_ROWS = 2000
#: Each of these stands for the cell above it.
DITTO_MARKS = frozenset({'"', "''", "〃", "”", "“", "„", '-"-', "-''-"})
#: An .xlsx or .ods file is a zip archive, and starts with this.
ZIP_SIGNATURE = "PK\x03\x04"
#: What a spreadsheet saves for a cell that it cannot work out or show, in any language: #REF!, #N/A, #WERT!, ####.
_ERROR_VALUE = re.compile(r"#{3,}|#[¡¿]?[^\W\da-z_][^\sa-z]*")


class Row(NamedTuple):
    line: int
    #: By `Column.name`, whatever the header calls the column.
    cells: dict[str, str]
    #: Why its cells cannot be told apart, if they cannot.
    fault: str | None
    #: True if it has a cell for each of the header's, and no quote is left open.
    is_regular: bool
    #: Every cell in the file's order, including those of unused columns.
    all_cells: list[str]


class Sheet:
    def __init__(
        self, name: object, lines: Lines, required: Sequence[Sequence[Column]], optional: Sequence[Column] = ()
    ) -> None:
        """One column of each group in `required` is needed. Columns that neither lists are ignored.

        `name` is what warnings call the file.
        """
        if (lines.peek() or "").startswith(ZIP_SIGNATURE):
            raise InputError("is a spreadsheet's own file; save it as CSV")
        self._name = name
        self._lines = lines
        self._delimiter, self.header = _find_header(lines, required, optional)
        self.header.check_unique()
        self._rest = self._read_rows()
        self._sample = list(itertools.islice(self._rest, SAMPLE_ROWS))
        numeric = [column.name for column in self.header.places if not column.is_text]
        numbers: set[str] = set()
        for row in self._sample:
            if not row.fault:
                numbers.update(row.cells[column] for column in numeric)
        self._decimal_mark = decimal_mark(numbers, self._delimiter)

    def rows(self) -> Iterator[Row]:
        """The data rows, which can be iterated only once."""
        return itertools.chain(self._sample, self._rest)

    def number(self, name: str, cell: str) -> Decimal:
        return parse_number(name, cell, self._decimal_mark)

    def sample_cells(self, place: int) -> set[str]:
        """The cells at this index in the first rows, in lower case and without blanks. The column may be unused."""
        cells = (row.all_cells[place] for row in self._sample if 0 <= place < len(row.all_cells))
        return {cell.lower() for cell in cells if cell}

    def _read_rows(self) -> Iterator[Row]:
        header = self.header
        lines = self._lines
        width = len(header.cells)
        places = [(column.name, place) for column, place in header.places.items()]
        numeric = [column.name for column in header.required if not column.is_text]
        above: dict[str, str] = {}
        while lines.peek() is not None:
            line = lines.number
            record = next_record(lines, self._delimiter, width)
            lines.skip(record.lines)
            if record.may_hide_rows:
                text = "%s line %d: a quoted cell runs on to line %d; if those lines are rows, remove its quotes"
                log.warning(text, self._name, line, line + record.lines - 1)
            cells = {name: record.cells[place] if place < len(record.cells) else "" for name, place in places}
            if not any(cells.values()) or self._repeats_header(record):
                continue
            first_cell = record.cells[0]
            if first_cell.startswith("#") and _is_comment(line, first_cell, [cells[name] for name in numeric]):
                continue
            if not DITTO_MARKS.isdisjoint(cells.values()):
                cells = {name: above.get(name, cell) if cell in DITTO_MARKS else cell for name, cell in cells.items()}
            above = cells
            # After a power cut, a file may have zeros where nothing was written.
            is_regular = len(record.cells) == width and not record.has_stray_quote and "\0" not in "".join(record.cells)
            yield Row(line, cells, _fault(record, width), is_regular, record.cells)

    def _repeats_header(self, record: Record) -> bool:
        """Whether the record is the header again, as in files that were concatenated."""
        names = self.header.names
        return normalised(record.cells[0]) == names[0] and list(map(normalised, record.cells)) == names


def _find_header(lines: Lines, required: Sequence[Sequence[Column]], optional: Sequence[Column]) -> tuple[str, Header]:
    """The delimiter, and the first line that has every required column. That line and all before are skipped."""
    nearest = None
    while (line := lines.peek()) is not None and lines.number <= MAX_TITLE_LINES:
        for delimiter in DELIMITERS:
            # After a quote, the record may go on to lines that do have the delimiter.
            if delimiter not in line and '"' not in line:
                continue
            record = next_record(lines, delimiter, None)
            header = Header(record.cells, required, optional)
            if not header.missing and not _header_follows(lines, record.lines, required):
                lines.skip(record.lines)
                return delimiter, header
            min_missing = len(nearest.missing) if nearest else len(required)
            if 0 < len(header.missing) < min_missing:
                nearest = header
        lines.skip(1)
    names = ", ".join(" or ".join(column.name for column in group) for group in required)
    lacks = f"; it lacks {', '.join(nearest.missing)}" if nearest else ""
    raise MissingColumnsError(f"needs a header row with the columns {names}{lacks}", nearest)


def _header_follows(lines: Lines, start: int, required: Sequence[Sequence[Column]]) -> bool:
    """Whether another header comes before any row, as it does after a comment such as "# start, end, angle"."""
    for line in map(lines.peek, range(start, start + HEADER_LOOKAHEAD_LINES)):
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
    """Whether a row that starts with # is a comment. Labels and error values start so too, and their rows must stay.

    `first` is the row's first cell, and `numbers` are its cells in the required numeric columns.
    """
    filled_numbers = [cell for cell in numbers if cell]
    if _ERROR_VALUE.fullmatch(first) and len(filled_numbers) > 1:
        return False
    if first not in numbers and all(re.search("[0-9]", cell) for cell in numbers):
        raise InputError(f"line {line} starts with #, which may be a label or strike it out; remove the # or the line")
    return True
