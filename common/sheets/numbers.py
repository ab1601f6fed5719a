"""Parses the numbers and angles in cells: with a decimal point or comma, thousands separators, or sexagesimal notation.

A number such as 1,234 is ambiguous. It is read by the decimal mark that the sheet's other numbers show.
"""

import math
import re
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

from ..errors import InputError

#: A plain number, with a decimal point and an exponent if it has any.
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?")
#: In 1,234 or 1.234 the mark may be a decimal mark or a thousands separator.
_AMBIGUOUS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
#: A number with thousands separators, such as 1,234,567 and 1.234,5.
_GROUPED = re.compile(r"[+-]?[0-9]+(?P<thousands>[.,])[0-9]{3}((?P=thousands)[0-9]{3})*((?!(?P=thousands))[.,][0-9]*)?")
#: Word processors and keyboards have several signs for minus, degrees, minutes and seconds. The last three are what
#: a degree sign becomes when it is wrongly decoded from Mac Roman or from DOS's code page, or cannot be decoded.
_SIGN_VARIANTS = str.maketrans("−–′’‘´″”“º˚¡ø\ufffd", "--''''\"\"\"°°°°°")
#: The wide forms of ASCII, which East Asian keyboards type.
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
#: A longer cell is no angle, and the regular expression could backtrack on it for very long.
MAX_ANGLE_CHARACTERS = 100
#: An unsigned number with either decimal mark.
_DECIMAL = r"(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)"
#: An optional letter and sign; then whole degrees with minutes and perhaps seconds, or else decimal degrees; then an
#: optional word.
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
    if _NUMBER.fullmatch(cell):
        deg = float(cell)
        if math.isfinite(deg):
            return Angle(deg)
    text = _normalised_angle(cell)
    match = _ANGLE.fullmatch(text) if len(text) <= MAX_ANGLE_CHARACTERS else None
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


def _normalised_angle(cell: str) -> str:
    """The cell in lower case, with single spaces, and with ° ' " as the marks of its units."""
    text = cell.replace("Â°", "°")  # A UTF-8 degree sign that was decoded as Latin-1.
    text = " ".join(_with_ascii_signs(text).split())[: 2 * MAX_ANGLE_CHARACTERS]
    if text.startswith("'"):  # A spreadsheet's mark for text, or a pair of quotes.
        text = text[1:] if "°" in text else text.strip("'")
    # In 8d06m30s the small letters are units, and no hemisphere.
    text = re.sub(r"(m ?[0-9.,]+)s", r'\1"', text)
    text = re.sub(r"(d ?[0-9.,]+)m", r"\1'", text)
    text = re.sub(r"°([.,][0-9]+)", r"\1°", text)  # 8°.5 means 8.5°.
    return text.strip().lower()


def _sexagesimal_deg(name: str, cell: str, match: re.Match[str]) -> float:
    minutes = _float(match["minutes"] or match["whole_minutes"])
    seconds = _float(match["seconds"] or "0")
    if minutes >= 60 or seconds > 60:
        raise InputError(f"{name} is {cell!r:.40}, whose minutes and seconds should be under 60")
    if match["mark"] == "°" and len(match["minutes"] or "") == 1 and not match["minute_mark"]:
        raise InputError(f"{name} is {cell!r:.40}, which may end in minutes or in tenths; add a ' or use a point")
    return int(match["whole"]) + minutes / 60 + seconds / 3600


def _with_ascii_signs(cell: str) -> str:
    return cell if cell.isascii() else cell.translate(_SIGN_VARIANTS).translate(_FULL_WIDTH)


def _float(text: str) -> float:
    return float("".join(text.split()).replace(",", "."))


def _normalised_number(cell: str) -> str:
    """The cell without a degree sign, and without the spaces and apostrophes that separate thousands."""
    text = " ".join(_with_ascii_signs(cell).replace("°", "").split()).strip("'")
    return re.sub(r"(?<=[0-9])[' ](?=[0-9]{3}(?![0-9]))|(?<![0-9]) | (?![0-9])", "", text)


def decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """Infer a sheet's decimal mark from the numbers that can be read in only one way.

    If there are none, it is the ambiguous numbers' mark, or else a point. None if the numbers disagree, or if the only
    evidence is ambiguous commas in a comma-separated file.
    """
    unambiguous_marks = set()
    ambiguous_marks = set()
    for text in map(_normalised_number, cells):
        marks = re.findall("[.,]", text)
        if _AMBIGUOUS.fullmatch(text):
            ambiguous_marks.add(marks[0])
        elif marks and marks.count(marks[-1]) == 1:
            unambiguous_marks.add(marks[-1])
    if not unambiguous_marks and ambiguous_marks == {","} and delimiter == ",":
        return None
    marks_in_use = unambiguous_marks or ambiguous_marks or {"."}
    return marks_in_use.pop() if len(marks_in_use) == 1 else None


def parse_number(name: str, cell: str, mark: str | None) -> Decimal:
    """Parse a number exactly, as a time in nanoseconds needs. `mark` is the file's `decimal_mark`.

    The unit that ends the column's name may follow the number.
    """
    unit = name.rpartition("_")[2]
    text = _normalised_number(cell).lower().removesuffix(unit)
    if _AMBIGUOUS.fullmatch(text):
        if mark is None:
            raise InputError(
                f"in {name}, the mark in {cell} may be a decimal one or part thousands; use decimal points throughout"
            )
        thousands_separator = "." if mark == "," else ","
        text = text.replace(thousands_separator, "")
    elif len(re.findall("[.,]", text)) > 1:
        grouped = _GROUPED.fullmatch(text)
        if grouped:
            text = text.replace(grouped["thousands"], "")
    text = text.replace(",", ".")
    if not (_NUMBER.fullmatch(text) and math.isfinite(float(text))):
        raise InputError(f"{name} should be a number, not {cell!r:.40}")
    return Decimal(text)
