"""The precomputed table of an array's wrapped phase-difference pattern (WPDP), and its file.

The file is JSON with a SHA-256 checksum. Its indices are validated on loading, since the kernels use them unchecked.
"""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pdpdoa.common.errors import InputError
from pdpdoa.common.files import check_format, parse_json_object, read_bytes, write_atomically

from ..arrays.ideal import ideal_array
from ..arrays.layout import Positions, Range, same_positions
from ..arrays.line import LineArray
from ..arrays.model import ArrayModel
from .cells import Cells, tree_pairs
from .pattern import Lines, neighbour_pairs, span_per_m

#: A line's table is still written as version 1, which every release reads. Version 2 is a plane's.
FORMAT_VERSION = 2
#: A larger file is refused.
MAX_FILE_BYTES = 64 << 20
#: A plane's cells serve another frequency if that moves the longest baseline's phase by less than this.
MAX_CELL_SHIFT_CYCLES = 0.01


@dataclass(frozen=True, eq=False)
class Table:
    """A linear array's lines, for its frequency and all below, or a plane's cells at its frequency."""

    geometry: ArrayModel
    lines: Lines | Cells

    @classmethod
    def build(cls, geometry: ArrayModel) -> "Table":
        if not isinstance(geometry, LineArray):
            return cls(geometry, Cells.build(geometry))
        # At lower frequencies the field shrinks toward v = 0, which an off-centre field leaves out.
        low, high = span_per_m(geometry)
        return cls(geometry, Lines.build(geometry, neighbour_pairs(geometry), (min(low, 0), max(high, 0))))

    @property
    def version(self) -> int:
        return 1 if isinstance(self.lines, Lines) else 2

    def mismatch(self, positions_m: Positions, fov_deg: Range, elevation_deg: Range | None = None) -> str | None:
        """How this table's array differs from the given one, if it does."""
        stored = self.geometry
        if not same_positions(stored.positions_m, positions_m, within_m=1e-12):
            return _describe_mismatch("positions_m", stored.positions_m, positions_m)
        if not _same_range(stored.fov_deg, fov_deg):
            return _describe_mismatch("fov_deg", stored.fov_deg, fov_deg)
        if not _same_range(stored.elevation_deg, elevation_deg):
            return _describe_mismatch("elevation_deg", stored.elevation_deg, elevation_deg)
        return None

    def check(self, geometry: ArrayModel) -> None:
        """Raises `InputError` if the table was made for another array."""
        if problem := self.mismatch(geometry.positions_m, geometry.fov_deg, geometry.elevation_deg):
            raise InputError(f"the table {problem}")

    def lines_for(self, geometry: LineArray) -> Lines:
        """The lines in view at the geometry's frequency. Above the table's frequency, they are built afresh."""
        self.check(geometry)
        lines = self.lines
        span = span_per_m(geometry)
        assert isinstance(lines, Lines)
        return lines.within(span) if lines.covers(span) else Lines.build(geometry, lines.pairs)

    def cells_for(self, geometry: ArrayModel) -> Cells:
        """The cells move with the frequency, so they are built afresh unless that is nearly the table's."""
        self.check(geometry)
        shift_cycles = abs(geometry.frequency_hz / self.geometry.frequency_hz - 1) * geometry.aperture_wavelengths
        if isinstance(self.lines, Cells) and shift_cycles < MAX_CELL_SHIFT_CYCLES:
            return self.lines
        return Cells.build(geometry)

    def save(self, path: Path) -> None:
        content = {
            "format": "pdpdoa-table",
            "version": self.version,
            "positions_m": self.geometry.positions_m,
            "fov_deg": self.geometry.fov_deg,
            "frequency_hz": self.geometry.frequency_hz,
            "pairs": self.lines.pairs.tolist(),
        }
        if isinstance(self.lines, Lines):
            content |= {"wrap_pair": self.lines.wrap_pair.tolist(), "wrap_per_m": self.lines.wrap_per_m.tolist()}
        else:
            content |= {
                "elevation_deg": self.geometry.elevation_deg,
                "first_turns": self.lines.first_cycles.tolist(),
                "wraps": self.lines.wraps.tolist(),
            }
        write_atomically(path, json.dumps(content | {"sha256": _checksum(content)}).encode())

    @classmethod
    def load(cls, path: Path) -> "Table":
        content = parse_json_object(read_bytes(path, MAX_FILE_BYTES), path)
        check_format(content, path, "table", FORMAT_VERSION)
        if content.pop("sha256", None) != _checksum(content):
            raise InputError(f"{path}: the table is damaged: its checksum is wrong; build it again")
        try:
            geometry = ideal_array(
                content["positions_m"], content["frequency_hz"], content["fov_deg"], content.get("elevation_deg")
            )
            # A checksum alone does not prove that the indices are in range.
            read_pattern = _read_lines if geometry.is_line else _read_cells
            return cls(geometry, read_pattern(content, geometry))
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise InputError(f"{path}: the table is damaged: {error}; build it again") from None


def _read_lines(content: dict[str, Any], geometry: ArrayModel) -> Lines:
    """The file's lines, which must equal those that its geometry gives."""
    expected = Table.build(geometry).lines
    wrap_per_m = np.array(content["wrap_per_m"], dtype=float)
    assert isinstance(expected, Lines)
    if not (
        content["pairs"] == expected.pairs.tolist()
        and content["wrap_pair"] == expected.wrap_pair.tolist()
        and wrap_per_m.shape == expected.wrap_per_m.shape
        and np.allclose(wrap_per_m, expected.wrap_per_m)
    ):
        raise ValueError("its lines do not belong to its positions")
    return Lines(expected.pairs, expected.distances_m, expected.span_per_m, wrap_per_m, expected.wrap_pair)


def _read_cells(content: dict[str, Any], geometry: ArrayModel) -> Cells:
    """The file's cells, with their indices in range. Wrong cells cost only speed, since each answer is certified."""
    pairs = tree_pairs(geometry)
    first_cycles = np.array(content["first_turns"], np.int64)
    wraps = np.array(content["wraps"], np.int64).reshape(len(content["wraps"]), 3)
    earlier, pair, sign = wraps.T
    is_in_range = (earlier >= 0) & (earlier <= np.arange(len(wraps))) & (pair >= 0) & (pair < len(pairs))
    if not (
        content["pairs"] == pairs.tolist()
        and first_cycles.shape == (len(pairs),)
        and np.all(is_in_range & (abs(sign) == 1))
    ):
        raise ValueError("its cells do not belong to its positions")
    return Cells(pairs, first_cycles, wraps)


def _same_range(stored: Range | None, given: Range | None) -> bool:
    if not (stored and given):
        return stored == given
    return np.allclose(stored, given, rtol=1e-9, atol=1e-12)


def _describe_mismatch(key: str, stored: Any, given: Any) -> str:
    stored, given = ("not set" if values is None else np.asarray(values).tolist() for values in (stored, given))
    return f"was made for another geometry: its {key} is {stored}, and here it is {given}"


def _checksum(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
