"""Counts the lines of a log that were cut short, as by a power cut, so that the rest can be used."""

import logging
from pathlib import Path

log = logging.getLogger(__name__)

#: The warning lists the numbers of at most this many lines, so that it stays short.
MAX_LISTED_LINES = 5


class DamagedLines:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._line_numbers: list[int] = []
        self._first_cause = ""
        self.count = 0

    def note(self, line: int, cause: str = "is cut short") -> None:
        self.count += 1
        self._first_cause = self._first_cause or cause
        if len(self._line_numbers) < MAX_LISTED_LINES:
            self._line_numbers.append(line)

    @property
    def first_fault(self) -> str:
        return f"{self._path} line {self._line_numbers[0]}: {self._first_cause}"

    def report(self) -> None:
        """Log one warning for the whole file, if any line was damaged."""
        if self.count == 1:
            log.warning("%s; it is left out", self.first_fault)
        elif self.count:
            more = " and others" if self.count > MAX_LISTED_LINES else ""
            listed = ", ".join(map(str, self._line_numbers))
            log.warning("%s; %d damaged lines are left out: %s%s", self.first_fault, self.count, listed, more)
