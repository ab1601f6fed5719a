"""Expands file patterns, and recognises numbered files (rec_ch0, rec_ch1 ...) as the channels of one recording."""

import glob
import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path

from pdpdoa.common.errors import InputError

from .storage import natural_order

log = logging.getLogger(__name__)

_NUMBER = re.compile("[0-9]+")


def expand_patterns(paths: Sequence[Path]) -> list[Path]:
    """The paths, with each glob pattern such as rec_ch*.cf32 replaced by its files in natural order."""
    if len(set(paths)) < len(paths):
        raise InputError(f"{next(path for path in paths if paths.count(path) > 1)}: is named twice")
    names = [str(path) for path in paths]
    # A shell expands an unquoted pattern in alphabetical order.
    if names == sorted(names) and names != sorted(names, key=natural_order):
        log.warning("the files are taken as channels in the order given, where 10 comes before 2; quote the pattern")
    found: list[Path] = []
    for name in names:
        # The name of an existing file is no pattern, even if it holds brackets.
        matches = [] if os.path.lexists(name) else sorted(glob.glob(name), key=natural_order)
        found += map(Path, matches or [name])
    return found


def are_numbered(names: Sequence[str]) -> bool:
    """Whether the names differ in one number alone, as those of one recording's channels do."""
    templates = {_NUMBER.sub("0", name) for name in names}
    if len(templates) != 1 or len(set(names)) < len(names):
        return False
    numbers_by_position = zip(*map(_NUMBER.findall, names), strict=True)
    varying_positions = sum(len(set(numbers)) > 1 for numbers in numbers_by_position)
    return varying_positions == 1


def pattern_of_siblings(path: Path, min_files: int) -> str | None:
    """A glob pattern for the numbered series that the file belongs to, if `min_files` of it exist from 0 or 1 on."""
    for number in reversed(list(_NUMBER.finditer(path.stem))):
        before, after = path.name[: number.start()], path.name[number.end() :]
        digits = len(number[0])
        for first in (0, 1):
            names = (f"{before}{index:0{digits}}{after}" for index in range(first, first + min_files))
            if all(path.with_name(name).is_file() for name in names):
                return str(path.with_name(f"{before}*{after}"))
    return None
