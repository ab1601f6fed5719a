"""Counts the lines of a log that were cut short, as by a power cut, so that the rest can be used."""

import logging
from pathlib import Path

log = logging.getLogger(__name__)

#: The warning names this many lines.
NAMED_LINES = 5


class Damage:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._lines: list[int] = []
        self._cause = ""
        self.count = 0

    def note(self, line: int, cause: str = "is cut short") -> None:
        self.count += 1
        self._cause = self._cause or cause
        if len(self._lines) < NAMED_LINES:
            self._lines.append(line)

    @property
    def first(self) -> str:
        return f"{self._path} line {self._lines[0]}: {self._cause}"

    def report(self) -> None:
        if self.count == 1:
            log.warning("%s; it is left out", self.first)
        elif self.count:
            more = " and others" if self.count > NAMED_LINES else ""
            named = ", ".join(map(str, self._lines))
            log.warning("%s; %d damaged lines are left out: %s%s", self.first, self.count, named, more)
