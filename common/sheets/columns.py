"""Finds a sheet's columns by the names that people give them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ..errors import InputError

#: Words that say nothing new of a column, as in "Bearing (deg true)" or "GPS lat".
_FILLERS = frozenset({"deg", "degs", "degree", "degrees", "dd", "dms", "ddm", "decimal", "in", "gps", "wgs", "wgs84"})


@dataclass(frozen=True)
class Column:
    name: str
    #: Other names, as `normalised` gives them and without fillers, the best first. The column's own name beats them.
    aliases: tuple[str, ...] = ()
    is_text: bool = False

    def find(self, header: Sequence[str]) -> int | None:
        """Its place in a header of `normalised` names."""
        if self.name in header:
            return header.index(self.name)
        short = ["_".join(words_of(name)) for name in header]
        return next((short.index(alias) for alias in self.aliases if alias in short), None)


def normalised(cell: str) -> str:
    """In lower case, with underscores between its words: bearing_t for "Bearing (°T)"."""
    return re.sub(r"[\W_º]+", "_", cell.replace("±", " plusminus ").lower()).strip("_")


def words_of(name: str) -> list[str]:
    """Those of a `normalised` name that say something."""
    return [word for word in name.split("_") if word not in _FILLERS]


class Header:
    """One line of a sheet, taken for its header."""

    def __init__(self, cells: list[str], required: Sequence[Sequence[Column]], optional: Sequence[Column]) -> None:
        """One column of each group in `required` is needed."""
        self.cells = cells
        self.names = list(map(normalised, cells))
        #: Where each column is that was found.
        self.places: dict[Column, int] = {}
        self.required: list[Column] = []
        self.missing: list[str] = []
        for group in required:
            # A column under its own name beats one under an alias.
            choices = sorted(group, key=lambda column: column.name not in self.names)
            if found := next((column for column in choices if self._place(column)), None):
                self.required.append(found)
            else:
                self.missing.append(" or ".join(column.name for column in group))
        if not self.missing:
            for column in optional:
                self._place(column)

    def _place(self, column: Column) -> bool:
        if (place := column.find(self.names)) is not None:
            self.places[column] = place
        return place is not None

    def check_unique(self) -> None:
        for column, place in self.places.items():
            if self.names.count(self.names[place]) > 1 and (column in self.required or column.name in self.names):
                raise InputError(f"has two columns named {self.names[place]}")

    def title(self, column: Column) -> str:
        """As the file spells it."""
        return self.cells[self.places[column]]

    @property
    def unused(self) -> dict[int, str]:
        """The titles of the other columns, by their place."""
        used = set(self.places.values())
        return {place: cell for place, cell in enumerate(self.cells) if place not in used}


class MissingColumnsError(InputError):
    def __init__(self, message: str, nearest: Header | None) -> None:
        super().__init__(message)
        #: The line that has most of the columns.
        self.nearest = nearest
