"""Finds the files that a user means, and their order as channels."""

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


def expanded(paths: Sequence[Path]) -> list[Path]:
    """With each pattern, such as rec_ch*.cf32, replaced by its files."""
    if len(set(paths)) < len(paths):
        raise InputError(f"{next(path for path in paths if paths.count(path) > 1)}: is named twice")
    names = [str(path) for path in paths]
    if names == sorted(names) != sorted(names, key=natural_order):
        log.warning("the files are taken as channels in the order given, where 10 comes before 2; quote the pattern")
    found: list[Path] = []
    for name in names:
        matches = [] if os.path.lexists(name) else sorted(glob.glob(name), key=natural_order)
        found += map(Path, matches or [name])  # A stem may hold brackets of its own.
    return found


def are_numbered(names: Sequence[str]) -> bool:
    """If they differ in one number alone, as one recording's channels do."""
    if len({_NUMBER.sub("0", name) for name in names}) != 1 or len(set(names)) < len(names):
        return False
    return sum(len(set(column)) > 1 for column in zip(*map(_NUMBER.findall, names), strict=True)) == 1


def pattern_of_siblings(path: Path, least: int) -> str | None:
    """One that matches the file and the others that count up with it, if there are enough of them."""
    for number in reversed(list(_NUMBER.finditer(path.stem))):
        before, after = path.name[: number.start()], path.name[number.end() :]
        for first in (0, 1):
            names = (f"{before}{index:0{len(number[0])}}{after}" for index in range(first, first + least))
            if all(path.with_name(name).is_file() for name in names):
                return str(path.with_name(f"{before}*{after}"))
    return None
