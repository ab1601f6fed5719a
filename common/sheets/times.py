"""Parses the time in a cell: ISO 8601, a few other unambiguous date formats, or a Unix time in any common unit."""

import contextlib
import datetime
import itertools
import re
from decimal import Decimal

#: A bare number is a Unix time only from the year 2001 on. The range also tells its unit.
MIN_UNIX_TIME_S = 1e9
#: That range ends at about the year 2100.
MAX_UNIX_TIME_S = 4.1e9
#: The units that a Unix time may have.
NS_PER_UNIT = {"seconds": 10**9, "milliseconds": 10**6, "microseconds": 10**3, "nanoseconds": 1}
#: A date in an earlier year is not accepted.
MIN_YEAR = 1971
#: A date in a later year is not accepted.
MAX_YEAR = 2200
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
#: Python would read the minutes of 10.15 as a fraction, and the end of 10:15-10:20 as a zone.
_ISO_BY_ACCIDENT = re.compile(r" [0-9]{2}([.,]|:[0-9]{2}-[0-9]{2}:[0-9]{2}$)")
#: The dates besides ISO 8601. Slashes with the year last are left out, since nothing tells the day from the month.
_DATE_FORMATS = ("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y")
#: The times of day that may follow them.
_CLOCK_FORMATS = ("%H:%M", "%H:%M:%S", "%I:%M %p", "%I:%M:%S %p")
_FORMATS = [f"{date} {clock}" for date, clock in itertools.product(_DATE_FORMATS, _CLOCK_FORMATS)]


def parse_time_ns(cell: str, is_utc: bool) -> int | None:
    """A date with its time, or a Unix time. Without a zone it is this computer's local time, unless `is_utc`."""
    if re.fullmatch(r"[0-9]{10,19}([.,][0-9]{1,30})?", cell):
        return _unix_time_ns(Decimal(cell.replace(",", ".")))
    text = re.sub(r"(UTC|GMT|Z)$", "", cell, flags=re.IGNORECASE).strip()
    has_utc_suffix = text != cell
    when = _date_and_time(text)
    if when is None or not MIN_YEAR <= when.year <= MAX_YEAR:
        return None
    if when.tzinfo is None and (is_utc or has_utc_suffix):
        when = when.replace(tzinfo=datetime.UTC)
    return (when.astimezone() - _EPOCH) // datetime.timedelta(microseconds=1) * 1000


def _unix_time_ns(value: Decimal) -> int | None:
    for ns_per_unit in NS_PER_UNIT.values():
        time_ns = int(value * ns_per_unit)
        if MIN_UNIX_TIME_S <= time_ns / 1e9 <= MAX_UNIX_TIME_S:
            return time_ns
    return None


def _date_and_time(text: str) -> datetime.datetime | None:
    if _ISO_BY_ACCIDENT.search(text):
        return None
    with contextlib.suppress(ValueError):
        return datetime.datetime.fromisoformat(text)
    if re.match(r"[0-9]{4}[-/]|[0-9]{1,2}\.", text):  # Trying the formats is slow.
        for time_format in _FORMATS:
            with contextlib.suppress(ValueError):
                return datetime.datetime.strptime(text, time_format)
    return None
