"""Times as they stand in a cell."""

import contextlib
import datetime
import re
from decimal import Decimal

#: A bare number is a Unix time if it lies between these, in seconds or in a smaller unit: the years 2001 to 2100.
UNIX_TIMES_S = (1e9, 4.1e9)
NS_PER_UNIT = {"seconds": 10**9, "milliseconds": 10**6, "microseconds": 10**3, "nanoseconds": 1}
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
#: Python would read the minutes of 10.15 as a fraction, and the end of 10:15-10:20 as a zone.
_ISO_BY_ACCIDENT = re.compile(r" [0-9]{2}([.,]|:[0-9]{2}-[0-9]{2}:[0-9]{2}$)")
#: Besides ISO 8601. With slashes and the year last, nothing tells the day from the month.
_FORMATS = [
    f"{date} {clock}"
    for date in ("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y")
    for clock in ("%H:%M", "%H:%M:%S", "%I:%M %p", "%I:%M:%S %p")
]


def parse_time_ns(cell: str, is_utc: bool) -> int | None:
    """A date with its time, or a Unix time. Without a zone it is this computer's local time, unless `is_utc`."""
    if re.fullmatch(r"[0-9]{10,19}([.,][0-9]{1,30})?", cell):
        value = Decimal(cell.replace(",", "."))
        times_ns = (int(value * factor) for factor in NS_PER_UNIT.values())
        return next((time_ns for time_ns in times_ns if UNIX_TIMES_S[0] <= time_ns / 1e9 <= UNIX_TIMES_S[1]), None)
    text = re.sub(r"(UTC|GMT|Z)$", "", cell, flags=re.IGNORECASE).strip()
    when = _date_and_time(text)
    if when is None or not 1971 <= when.year <= 2200:
        return None
    if when.tzinfo is None and (is_utc or text != cell):
        when = when.replace(tzinfo=datetime.UTC)
    return (when.astimezone() - _EPOCH) // datetime.timedelta(microseconds=1) * 1000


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
