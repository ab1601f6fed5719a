"""CSV as people and spreadsheets save it: with any delimiter, decimal commas, a title, blank rows and comments."""

import csv
import io
import math
import re
from collections.abc import Collection, Sequence
from decimal import Decimal

from .errors import InputError

#: 1,234 or 1.234, whose mark may be a decimal one or part thousands; and 1,234,567, which has no decimal one.
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}(\1[0-9]{3})+")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?")
#: What a spreadsheet saves for a cell that it cannot work out or show, in any language: #REF!, #N/A, #WERT!, ####.
_FAILED_CELL = re.compile(r"#{3,}|#[¡¿]?[^\W\da-z_][^\sa-z]*")
_NUMBER_SIGNS = str.maketrans("−–", "--", "'’°")
_FORMULA_STARTS = ("=", "+", "-", "@")


def as_text_cell(text: str) -> str:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text


def from_text_cell(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].lstrip().startswith(_FORMULA_STARTS) else cell


class Sheet:
    """The named columns of a CSV. All others are ignored."""

    def __init__(
        self, text: str, required: Sequence[str], optional: Sequence[str] = (), texts: Collection[str] = ()
    ) -> None:
        """A required column may be "one or other". All but the `texts` hold numbers."""
        if text.startswith("PK\x03\x04"):
            raise InputError("is a spreadsheet's own file; save it as CSV")
        delimiter, header, lines = _split(text, required)
        needed = [next(name for name in names.split(" or ") if name in header) for names in required]
        self.columns = needed + [name for name in optional if name in header]
        if twice := [name for name in self.columns if header.count(name) > 1]:
            raise InputError(f"has two columns named {twice[0]}")
        indices = {name: header.index(name) for name in self.columns}
        #: Each row's cells, by the number of its line.
        self.rows: dict[int, dict[str, str]] = {}
        for line, cells in lines:
            own = {name: cells[index] if index < len(cells) else "" for name, index in indices.items()}
            if not any(own.values()) or _is_comment(
                line, cells[0], [own[name] for name in needed if name not in texts]
            ):
                continue
            if any(cells[len(header) :]):
                raise InputError(
                    f"line {line} has more cells than the header; with decimal commas, part cells with semicolons"
                )
            if [_column_name(cell) for cell in cells[:1]] == header[:1] and list(map(_column_name, cells)) == header:
                continue  # Files that were joined repeat it.
            self.rows[line] = {
                name: cell if name in texts else "".join(cell.translate(_NUMBER_SIGNS).split())
                for name, cell in own.items()
            }
        numbers = {cell for row in self.rows.values() for name, cell in row.items() if name not in texts}
        self._mark = _decimal_mark(sorted(numbers), delimiter)
        self._thousands = re.compile(rf"(?<=[0-9])[{',.'[self._mark == ',']}](?=[0-9]{{3}}(?![0-9]))")

    def number(self, name: str, cell: str) -> Decimal:
        """With all its digits, which a time in nanoseconds needs."""
        plain = self._thousands.sub("", cell).replace(self._mark, ".")
        if not (_NUMBER.fullmatch(plain) and math.isfinite(float(plain))):
            raise InputError(f"{name} should be a number, not {cell!r:.40}")
        return Decimal(plain)


def _column_name(cell: str) -> str:
    return re.sub(r"\W+", "_", cell.lower()).strip("_")


def _split(text: str, required: Sequence[str]) -> tuple[str, list[str], list[tuple[int, list[str]]]]:
    """The delimiter, the header, and the cells of each line below it."""
    fewest_missing = list(required)
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                header = list(map(_column_name, cells))
                missing = [names for names in required if set(header).isdisjoint(names.split(" or "))]
                if not missing:
                    return delimiter, header, [(reader.line_num, [cell.strip() for cell in own]) for own in reader]
                fewest_missing = min(fewest_missing, missing, key=len)
        except csv.Error:
            continue
    lacks = f"; it lacks {', '.join(fewest_missing)}" * (len(fewest_missing) < len(required))
    raise InputError(f"needs a header row with the columns {', '.join(required)}{lacks}")


def _is_comment(line: int, first: str, numbers: list[str]) -> bool:
    """A leading # also starts labels and failed cells, whose rows must not vanish."""
    if not first.startswith("#") or (_FAILED_CELL.fullmatch(first) and sum(map(bool, numbers)) > 1):
        return False
    if first not in numbers and all(re.search("[0-9]", cell) for cell in numbers):
        raise InputError(f"line {line} starts with #, which may be a label or strike it out; remove the # or the line")
    return True


def _decimal_mark(cells: list[str], delimiter: str) -> str:
    """By the numbers that can be read only one way. A file that has none follows its delimiter."""
    cells = [cell for cell in cells if not _GROUPED.fullmatch(cell)]
    marks = {found[-1] for cell in cells if (found := re.findall("[.,]", cell)) and not _EITHER.fullmatch(cell)}
    if len(marks) > 1:
        raise InputError("has both decimal points and decimal commas; use one kind")
    unclear = {mark for mark in ".," if any(mark in cell for cell in cells)}
    if not marks and "," in unclear and (delimiter == "," or "." in unclear):
        example = next(cell for cell in cells if "," in cell)
        raise InputError(f"the comma in {example} may be a decimal one or part thousands; use decimal points")
    return (marks or unclear or {"."}).pop()
