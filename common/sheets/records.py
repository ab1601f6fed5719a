"""Splits lines into cells as RFC 4180 does, except that a stray quote never swallows other rows."""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..errors import InputError

#: A quote that is still open after this many lines is a stray one.
MAX_RECORD_LINES = 200
#: A line with this many numbers looks like a row. Every kind of sheet needs as many.
MIN_NUMBERS_PER_ROW = 3
#: Quotes, a sign and a hemisphere's letter may come before the first digit.
_STARTS_WITH_A_NUMBER = re.compile(r"""[\s"'+−–-]*[NSEW]?\s*[.,]?[0-9]""")


class Record(NamedTuple):
    cells: list[str]
    #: How many lines it takes. A quoted cell may hold line ends.
    lines: int = 1
    has_stray_quote: bool = False
    #: True if a properly quoted cell holds lines that look like rows.
    may_hide_rows: bool = False


class Lines:
    """Lines of text, numbered from 1, with lookahead."""

    def __init__(self, lines: Iterable[str]) -> None:
        self._source = iter(lines)
        self._ahead: deque[str] = deque()
        #: The number of the next line.
        self.number = 1

    def peek(self, index: int = 0) -> str | None:
        """The line `index` lines after the next one, or None past the end."""
        while len(self._ahead) <= index:
            if (line := next(self._source, None)) is None:
                return None
            self._ahead.append(line)
        return self._ahead[index]

    def skip(self, count: int) -> None:
        for _ in range(count):
            self._ahead.popleft()
        self.number += count

    def __iter__(self) -> Iterator[tuple[int, str]]:
        while (line := self.peek()) is not None:
            self.skip(1)
            yield self.number - 1, line


def next_record(lines: Lines, delimiter: str, width: int | None) -> Record:
    """The record that starts on the next line, which is not yet skipped.

    `width` is the header's count of cells, or None for a record that may be the header.
    """
    line = lines.peek() or ""
    unquoted = [cell.strip() for cell in line.split(delimiter)]
    if '"' not in line:
        return Record(unquoted)
    try:
        record = _quoted_record(lines, delimiter, width)
        if record is None:
            return _with_stray_quote(line, delimiter, width)
    except csv.Error as error:
        raise InputError(f"line {lines.number} cannot be split into cells: {error}") from None
    # Two ditto marks on a line look like the quotes around one cell.
    has_ditto_mark = '"' in unquoted
    fits_only_unquoted = len(unquoted) == width and len(record.cells) < len(unquoted)
    if has_ditto_mark and record.lines == 1 and fits_only_unquoted:
        return Record(unquoted)
    return record


def _quoted_record(lines: Lines, delimiter: str, width: int | None) -> Record | None:
    """Read a record by RFC 4180. None if its quote is a stray one: never closed, or closed by another stray quote."""
    taken: list[str] = []
    is_left_open = False

    def take_lines() -> Iterator[str]:
        nonlocal is_left_open
        while len(taken) < MAX_RECORD_LINES:
            line = lines.peek(len(taken))
            if line is None:
                break
            taken.append(line)
            yield line
        is_left_open = True

    reader = csv.reader(take_lines(), delimiter=delimiter, skipinitialspace=True)
    cells = [cell.strip() for cell in next(reader)]
    if is_left_open:
        return None
    if len(taken) == 1:
        return Record(cells)
    # Of a row's lines one may look like a row, and of a header's none.
    max_row_like_lines = 0 if width is None else 1
    if sum(looks_like_row(line, delimiter) for line in taken) <= max_row_like_lines:
        return Record(cells, len(taken))
    # A closing quote follows text and ends its cell. A ditto mark, or another stray quote, starts one.
    mark = re.escape(delimiter)
    is_closed_properly = re.match(rf'([^"]|"")*[^"\s{mark}]("")*\s*"\s*({mark}|$)', taken[-1])
    if is_closed_properly and width is not None and len(cells) <= width:
        return Record(cells, len(taken), may_hide_rows=True)
    return None


def _with_stray_quote(line: str, delimiter: str, width: int | None) -> Record:
    """The quote is taken for an ordinary character. In the last column, delimiters after it are too."""
    *cells, rest = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    rest = f'"{rest}'
    is_last_column = len(cells) + 1 == width
    cells += [rest] if is_last_column else rest.split(delimiter)
    return Record([cell.strip() for cell in cells], has_stray_quote=True)


def looks_like_row(line: str, delimiter: str) -> bool:
    numbers = [cell for cell in line.split(delimiter) if _STARTS_WITH_A_NUMBER.match(cell)]
    return len(numbers) >= MIN_NUMBERS_PER_ROW
