"""Splits lines into cells as RFC 4180 does, except that a stray quote never swallows other rows."""

import csv
import itertools
import re
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..errors import InputError

#: A quote that is still open after this many lines is a stray one.
MOST_LINES_IN_A_RECORD = 200
#: A line with this many numbers is a row of its own, and no part of a note. Every kind of sheet needs as many.
NUMBERS_IN_A_ROW = 3
_STARTS_WITH_A_NUMBER = re.compile(r"""[\s"'+−–-]*[NSEW]?\s*[.,]?[0-9]""")


class Record(NamedTuple):
    cells: list[str]
    #: How many lines it takes. A quoted cell may hold line ends.
    lines: int = 1
    has_stray_quote: bool = False


class Lines:
    """Lines of text, numbered from 1, that can be read ahead."""

    def __init__(self, lines: Iterable[str]) -> None:
        self._source = iter(lines)
        self._ahead: deque[str] = deque()
        #: That of the next line.
        self.number = 1

    def peek(self, index: int = 0) -> str | None:
        """The line so many after the next, or None past the end."""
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
        record = _quoted_record(lines, delimiter, most_rows=0 if width is None else 1)
        if record is None:
            return _with_stray_quote(line, delimiter, width)
    except csv.Error as error:
        raise InputError(f"line {lines.number} cannot be split into cells: {error}") from None
    # Two ditto marks on a line look like the quotes around one cell.
    if '"' in unquoted and record.lines == 1 and len(record.cells) < len(unquoted) == width:
        return Record(unquoted)
    return record


def _quoted_record(lines: Lines, delimiter: str, most_rows: int) -> Record | None:
    """None if a quote is still open when the record would take in more than `most_rows` rows."""
    is_left_open = False

    def continued() -> Iterator[str]:
        nonlocal is_left_open
        yield (first := lines.peek() or "")
        rows = int(_is_row(first, delimiter))
        for line in itertools.takewhile(bool, map(lines.peek, range(1, MOST_LINES_IN_A_RECORD))):
            rows += _is_row(line or "", delimiter)
            if rows > most_rows:
                break
            yield line or ""
        is_left_open = True

    reader = csv.reader(continued(), delimiter=delimiter, skipinitialspace=True)
    cells = next(reader)
    return None if is_left_open else Record([cell.strip() for cell in cells], reader.line_num)


def _with_stray_quote(line: str, delimiter: str, width: int | None) -> Record:
    """The quote is taken for an ordinary character. In the last column, delimiters after it are too."""
    *cells, rest = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells += [f'"{rest}'] if len(cells) + 1 == width else f'"{rest}'.split(delimiter)
    return Record([cell.strip() for cell in cells], has_stray_quote=True)


def _is_row(line: str, delimiter: str) -> bool:
    return sum(bool(_STARTS_WITH_A_NUMBER.match(cell)) for cell in line.split(delimiter)) >= NUMBERS_IN_A_ROW
