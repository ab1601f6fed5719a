"""Matches a sheet's header cells to known columns, by normalised name and then by alias."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ..errors import InputError

#: Words that do not help to identify a column, as in "Bearing (deg true)" or "GPS lat".
_FILLER_WORDS = frozenset(
    {"deg", "degs", "degree", "degrees", "dd", "dms", "ddm", "decimal", "in", "gps", "wgs", "wgs84"}
)


@dataclass(frozen=True)
class Column:
    name: str
    #: Other names, as `normalised` gives them and without fillers, the best first. A match of `name` beats them.
    aliases: tuple[str, ...] = ()
    #: A text column has no say in the sheet's decimal mark.
    is_text: bool = False

    def find(self, header: Sequence[str]) -> int | None:
        """The column's index in a header of `normalised` names, or None if it is not there."""
        if self.name in header:
            return header.index(self.name)
        without_fillers = ["_".join(words_of(name)) for name in header]
        for alias in self.aliases:
            if alias in without_fillers:
                return without_fillers.index(alias)
        return None


def normalised(cell: str) -> str:
    """A title in lower case, with underscores between its words: bearing_t for "Bearing (°T)"."""
    return re.sub(r"[\W_º]+", "_", cell.replace("±", " plusminus ").lower()).strip("_")


def words_of(name: str) -> list[str]:
    """The words of a `normalised` name, without filler words."""
    return [word for word in name.split("_") if word not in _FILLER_WORDS]


class Header:
    """A line of a sheet that may be its header, and the columns found in it."""

    def __init__(self, cells: list[str], required: Sequence[Sequence[Column]], optional: Sequence[Column]) -> None:
        """One column of each group in `required` is needed."""
        self.cells = cells
        self.names = list(map(normalised, cells))
        #: The index of each column that was found.
        self.places: dict[Column, int] = {}
        #: The column that was found for each required group.
        self.required: list[Column] = []
        #: The required groups that were not found, worded for a message.
        self.missing: list[str] = []
        for group in required:
            # A column that matches by name beats one that matches by an alias.
            for column in sorted(group, key=lambda column: column.name not in self.names):
                if self._locate(column):
                    self.required.append(column)
                    break
            else:
                self.missing.append(" or ".join(column.name for column in group))
        if not self.missing:
            for column in optional:
                self._locate(column)

    def _locate(self, column: Column) -> bool:
        """Record the column's index, and return whether it has one."""
        place = column.find(self.names)
        if place is not None:
            self.places[column] = place
        return place is not None

    def check_unique(self) -> None:
        """Refuse a repeated title, unless it is only the alias of an optional column."""
        for column, place in self.places.items():
            is_repeated = self.names.count(self.names[place]) > 1
            if is_repeated and (column in self.required or column.name in self.names):
                raise InputError(f"has two columns named {self.names[place]}")

    def title(self, column: Column) -> str:
        """The column's title as the file spells it."""
        return self.cells[self.places[column]]

    @property
    def unused(self) -> dict[int, str]:
        """The titles of the other columns, by their index."""
        used = set(self.places.values())
        return {place: cell for place, cell in enumerate(self.cells) if place not in used}


class MissingColumnsError(InputError):
    def __init__(self, message: str, nearest: Header | None) -> None:
        super().__init__(message)
        #: The line that has the most of the required columns.
        self.nearest = nearest
