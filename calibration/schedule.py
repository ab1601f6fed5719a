"""Reads a schedule, the CSV that gives the source's angle in each segment of a recording, and cuts those out."""

import dataclasses
import io
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from pdpdoa.common.errors import InputError, prefix_errors
from pdpdoa.common.files import decode_text, read_bytes
from pdpdoa.common.sheets.columns import Column
from pdpdoa.common.sheets.numbers import parse_angle
from pdpdoa.common.sheets.records import Lines
from pdpdoa.common.sheets.sheet import Row, Sheet
from pdpdoa.drivers.source import Block

#: A schedule's columns, each with the other headers that it may have. It needs one of the two angles.
START = Column("start_s", ("start", "start_sec", "start_seconds", "start_time_s"))
END = Column("end_s", ("end", "end_sec", "end_seconds", "end_time_s", "stop_s", "stop"))
ANGLE = Column("angle_deg", ("angle",))
COMPASS = Column("compass_deg", ("compass",))
#: A larger file is refused before it is parsed.
MAX_FILE_BYTES = 4 << 20
#: A schedule of more rows is refused.
MAX_ROWS = 2000
#: Two segments may share this much of the shorter, as rounded times do. The source cannot be in two places.
MAX_OVERLAP_SHARE = 0.02


@dataclass(frozen=True)
class Segment:
    #: Its file and line, for messages.
    label: str
    start_s: float
    end_s: float
    angle_deg: float
    #: True if the angle is from true north, and not from the array's forward.
    is_compass: bool = False

    @property
    def duration_s(self) -> float:
        return self.end_s - self.start_s


def read_schedule(path: Path) -> list[Segment]:
    """Read a schedule as spreadsheets save it: with semicolons or tabs, decimal commas, and any other columns."""
    text = decode_text(read_bytes(path, MAX_FILE_BYTES), path)
    with prefix_errors(path):
        sheet = Sheet(path, Lines(io.StringIO(text)), [[START], [END], [ANGLE, COMPASS]])
        rows = list(itertools.islice(sheet.rows(), MAX_ROWS + 1))
        if not 1 <= len(rows) <= MAX_ROWS:
            raise InputError(f"has {'too many' if rows else 0} rows below its header, and needs 1 to {MAX_ROWS}")
    segments = [_parse_row(f"{path} line {row.line}", row, sheet) for row in rows]
    for before, after in itertools.pairwise(sorted(segments, key=lambda segment: segment.start_s)):
        if before.end_s - after.start_s > MAX_OVERLAP_SHARE * min(before.duration_s, after.duration_s):
            raise InputError(
                f"{after.label}: starts at {after.start_s:g} s, while {before.label} lasts until {before.end_s:g} s"
            )
    return segments


def cut_segments(
    blocks: Iterator[Block], start_ns: int | None, segments: Sequence[Segment], max_values: int
) -> Iterator[tuple[Segment, list[Block]]]:
    """Each segment's part of a recording's blocks, in the order of time. Gaps in the recording count as time.

    A segment takes no more blocks once it has over `max_values` samples, counted over all channels.
    """
    block = next(blocks, None)
    origin_ns = start_ns
    if origin_ns is None:
        origin_ns = block.time_ns if block else 0
    end_s = 0.0
    for segment in sorted(segments, key=lambda segment: segment.start_s):
        parts: list[Block] = []
        values = 0
        while block:
            # A step of the clock is no time in the recording. It is cleared, as the next segment may use this block.
            origin_ns += block.clock_step_ns
            block = dataclasses.replace(block, clock_step_ns=0)
            block_start_s = (block.time_ns - origin_ns) / 1e9
            start = _sample_index(block, segment.start_s - block_start_s)
            stop = _sample_index(block, segment.end_s - block_start_s)
            if start < stop and values <= max_values:
                parts.append(_sliced(block, start, stop))
                values += parts[-1].iq.size
            end_s = block_start_s + block.samples / block.tuning.sample_rate_hz
            if stop < block.samples:
                break
            block = next(blocks, None)
        if not block and not parts:
            raise InputError(f"{segment.label}: starts at {segment.start_s:g} s, and the recording ends at {end_s:g} s")
        yield segment, parts


def _sample_index(block: Block, offset_s: float) -> int:
    """The index that lies `offset_s` after the block's start, clipped to the block."""
    return round(min(max(offset_s * block.tuning.sample_rate_hz, 0), block.samples))


def _sliced(block: Block, start: int, stop: int) -> Block:
    offset_s = start / block.tuning.sample_rate_hz
    return dataclasses.replace(
        block,
        iq=block.iq[:, start:stop].copy(),
        time_ns=block.time_ns + round(offset_s * 1e9),
        file_s=block.file_s + offset_s,
    )


def _parse_row(label: str, row: Row, sheet: Sheet) -> Segment:
    column = ANGLE if ANGLE.name in row.cells else COMPASS
    with prefix_errors(label):
        if row.fault:
            raise InputError(row.fault)
        start_s, end_s = (float(sheet.number(name, row.cells[name])) for name in (START.name, END.name))
        cell = row.cells[column.name]
        angle_deg, suffix = parse_angle(column.name, cell)
        if suffix not in ("", "t", "true"):
            raise InputError(f"{column.name} is {cell!r:.40}; only a T, for true north and not magnetic, may follow it")
        if not 0 <= start_s < end_s:
            raise InputError("start_s and end_s count from the recording's start, and end_s must be the later")
    return Segment(label, start_s, end_s, angle_deg, is_compass=column is COMPASS or bool(suffix))
