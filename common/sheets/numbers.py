"""Numbers and angles as they stand in a cell."""

import math
import re
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

from ..errors import InputError

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?")
#: In 1,234 or 1.234 the mark may be a decimal one, or part thousands.
_AMBIGUOUS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
#: Such as 1,234,567 and 1.234,5.
_GROUPED = re.compile(r"[+-]?[0-9]+(?P<thousands>[.,])[0-9]{3}((?P=thousands)[0-9]{3})*((?!(?P=thousands))[.,][0-9]*)?")
#: Word processors and keyboards have several signs for minus, degrees, minutes and seconds. The last three stand for
#: a degree sign in the Mac's and in DOS's encoding, and in one that was lost.
_SIGNS = str.maketrans("−–′’‘´″”“º˚¡ø\ufffd", "--''''\"\"\"°°°°°")
#: The wide forms of ASCII, which East Asian keyboards type.
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
#: No longer cell is an angle, and matching one could take very long.
LONGEST_ANGLE = 100
_DECIMAL = r"(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)"
_ANGLE = re.compile(
    rf"""(?P<before>[a-z])?\s*(?P<sign>[+-])?\s*
    (?:
        (?P<whole>[0-9]{{1,3}})(?:\s*(?P<mark>[°:*d]|deg)\s*|\s+)
        (?:(?P<whole_minutes>[0-9]{{1,2}})(?:\s*[':]\s*|\s+)(?P<seconds>{_DECIMAL})\s*(?:"|'')?
          |(?P<minutes>{_DECIMAL})\s*(?P<minute_mark>')?)
      | (?P<degrees>(?:[0-9]+(?:[.,][0-9\s]*)?|[.,][0-9]+)(?:e[+-]?[0-9]{{1,3}})?)\s*(?:°|deg(?:rees?|\.)?)?
    )
    \s*(?P<after>[a-z]+)?""",
    re.VERBOSE,
)


class Angle(NamedTuple):
    deg: float
    #: The letter or word that stands before or after the number, such as n, t or mag, in lower case.
    word: str = ""


def parse_angle(name: str, cell: str) -> Angle:
    """Decimal degrees, or degrees, minutes and seconds. No angle has thousands, so any mark in it is a decimal one."""
    if _NUMBER.fullmatch(cell) and math.isfinite(deg := float(cell)):
        return Angle(deg)
    text = _with_plain_marks(cell)
    match = _ANGLE.fullmatch(text) if len(text) <= LONGEST_ANGLE else None
    if not match or (match["before"] and match["after"]):
        raise InputError(f"{name} should be a number, or degrees and minutes as in 8°07.5', not {cell!r:.40}")
    word = match["before"] or match["after"] or ""
    if match["degrees"]:
        if word in ("n", "s", "e", "w") and re.match("[0-9]{4}", match["degrees"]):
            raise InputError(f"{name} is {cell!r:.40}, as in NMEA; put a ° between its degrees and its minutes")
        deg = _float(match["degrees"])
    else:
        deg = _sexagesimal_deg(name, cell, match)
    if not math.isfinite(deg):
        raise InputError(f"{name} should be a number, not {cell!r:.40}")
    return Angle(-deg if match["sign"] == "-" else deg, word)


def _with_plain_marks(cell: str) -> str:
    text = " ".join(_plain_signs(cell.replace("Â°", "°")).split())[: 2 * LONGEST_ANGLE]
    if text.startswith("'"):  # A spreadsheet's mark for text, or a pair of quotes.
        text = text[1:] if "°" in text else text.strip("'")
    # In 8d06m30s the small letters are units, and no hemisphere.
    text = re.sub(r"(d ?[0-9.,]+)m", r"\1'", re.sub(r"(m ?[0-9.,]+)s", r'\1"', text))
    return re.sub(r"°([.,][0-9]+)", r"\1°", text).strip().lower()


def _sexagesimal_deg(name: str, cell: str, match: re.Match[str]) -> float:
    minutes, seconds = _float(match["minutes"] or match["whole_minutes"]), _float(match["seconds"] or "0")
    if minutes >= 60 or seconds > 60:
        raise InputError(f"{name} is {cell!r:.40}, whose minutes and seconds should be under 60")
    if match["mark"] == "°" and len(match["minutes"] or "") == 1 and not match["minute_mark"]:
        raise InputError(f"{name} is {cell!r:.40}, which may end in minutes or in tenths; add a ' or use a point")
    return int(match["whole"]) + minutes / 60 + seconds / 3600


def _plain_signs(cell: str) -> str:
    return cell if cell.isascii() else cell.translate(_SIGNS).translate(_FULL_WIDTH)


def _float(text: str) -> float:
    return float("".join(text.split()).replace(",", "."))


def _digits(cell: str) -> str:
    """Without the spaces and apostrophes that part thousands."""
    text = " ".join(_plain_signs(cell).replace("°", "").split()).strip("'")
    return re.sub(r"(?<=[0-9])[' ](?=[0-9]{3}(?![0-9]))|(?<![0-9]) | (?![0-9])", "", text)


def decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """By the numbers that can be read only one way. None if they disagree, or if nothing tells."""
    clear, unclear = set(), set()
    for text in map(_digits, cells):
        marks = re.findall("[.,]", text)
        if _AMBIGUOUS.fullmatch(text):
            unclear.add(marks[0])
        elif marks and marks.count(marks[-1]) == 1:
            clear.add(marks[-1])
    if not clear and unclear == {","} and delimiter == ",":
        return None
    marks_in_use = clear or unclear or {"."}
    return marks_in_use.pop() if len(marks_in_use) == 1 else None


def parse_number(name: str, cell: str, mark: str | None) -> Decimal:
    """With all its digits, which a time in nanoseconds needs. `mark` is the file's `decimal_mark`.

    The unit that ends the column's name may follow the number.
    """
    text = _digits(cell).lower().removesuffix(name.rpartition("_")[2])
    if _AMBIGUOUS.fullmatch(text):
        if mark is None:
            raise InputError(
                f"in {name}, the mark in {cell} may be a decimal one or part thousands; use decimal points throughout"
            )
        text = text.replace("." if mark == "," else ",", "")
    elif (grouped := _GROUPED.fullmatch(text)) and len(re.findall("[.,]", text)) > 1:
        text = text.replace(grouped["thousands"], "")
    text = text.replace(",", ".")
    if not (_NUMBER.fullmatch(text) and math.isfinite(float(text))):
        raise InputError(f"{name} should be a number, not {cell!r:.40}")
    return Decimal(text)
