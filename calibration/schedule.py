"""A schedule: the CSV that says at which angle the source was during each stretch of a recording."""

import dataclasses
import io
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from pdpdoa.common.errors import InputError, blaming
from pdpdoa.common.files import decode_text, read_bytes
from pdpdoa.common.sheets.columns import Column
from pdpdoa.common.sheets.numbers import parse_angle
from pdpdoa.common.sheets.records import Lines
from pdpdoa.common.sheets.sheet import Row, Sheet
from pdpdoa.drivers.source import Block

START = Column("start_s", ("start", "start_sec", "start_seconds", "start_time_s"))
END = Column("end_s", ("end", "end_sec", "end_seconds", "end_time_s", "stop_s", "stop"))
ANGLE = Column("angle_deg", ("angle",))
COMPASS = Column("compass_deg", ("compass",))
MAX_FILE_BYTES = 4 << 20
MAX_ROWS = 2000
#: Two stretches may share this much of the shorter, as rounded times do. The source cannot be in two places.
OVERLAP = 0.02


@dataclass(frozen=True)
class Stretch:
    #: Where the file says so, for messages.
    label: str
    start_s: float
    end_s: float
    angle_deg: float
    #: True if the angle is from true north, and not from the array's forward.
    is_compass: bool = False


def read_schedule(path: Path) -> list[Stretch]:
    """As spreadsheets save it too: with semicolons or tabs, decimal commas, and any other columns."""
    text = decode_text(read_bytes(path, MAX_FILE_BYTES), path)
    with blaming(path):
        sheet = Sheet(path, Lines(io.StringIO(text)), [[START], [END], [ANGLE, COMPASS]])
        rows = list(itertools.islice(sheet.rows(), MAX_ROWS + 1))
        if not 1 <= len(rows) <= MAX_ROWS:
            raise InputError(f"has {'too many' if rows else 0} rows below its header, and needs 1 to {MAX_ROWS}")
    stretches = [_stretch(f"{path} line {row.line}", row, sheet) for row in rows]
    for before, after in itertools.pairwise(sorted(stretches, key=lambda stretch: stretch.start_s)):
        if before.end_s - after.start_s > OVERLAP * min(own.end_s - own.start_s for own in (before, after)):
            raise InputError(
                f"{after.label}: starts at {after.start_s:g} s, while {before.label} lasts until {before.end_s:g} s"
            )
    return stretches


def cut_stretches(
    blocks: Iterator[Block], start_ns: int | None, stretches: Sequence[Stretch], most_values: int
) -> Iterator[tuple[Stretch, list[Block]]]:
    """Each stretch's part of a recording's blocks, in the order of time. Gaps in the recording count as time."""
    block, end_s = next(blocks, None), 0.0
    first_ns = block.time_ns if block and start_ns is None else start_ns or 0
    for stretch in sorted(stretches, key=lambda stretch: stretch.start_s):
        own: list[Block] = []
        values = 0
        while block:
            first_ns += block.clock_step_ns
            block, rate_hz = dataclasses.replace(block, clock_step_ns=0), block.tuning.sample_rate_hz
            start_s = (block.time_ns - first_ns) / 1e9
            start, stop = (
                round(min(max((s - start_s) * rate_hz, 0), block.samples)) for s in (stretch.start_s, stretch.end_s)
            )
            if start < stop and values <= most_values:
                time_ns, file_s = block.time_ns + round(start / rate_hz * 1e9), block.file_s + start / rate_hz
                own.append(
                    dataclasses.replace(block, iq=block.iq[:, start:stop].copy(), time_ns=time_ns, file_s=file_s)
                )
                values += own[-1].iq.size
            end_s = start_s + block.samples / rate_hz
            if stop < block.samples:
                break
            block = next(blocks, None)
        if not block and not own:
            raise InputError(f"{stretch.label}: starts at {stretch.start_s:g} s, and the recording ends at {end_s:g} s")
        yield stretch, own


def _stretch(label: str, row: Row, sheet: Sheet) -> Stretch:
    column = ANGLE if ANGLE.name in row.cells else COMPASS
    with blaming(label):
        if row.fault:
            raise InputError(row.fault)
        start_s, end_s = (float(sheet.number(name, row.cells[name])) for name in (START.name, END.name))
        angle_deg, word = parse_angle(column.name, cell := row.cells[column.name])
        if word not in ("", "t", "true"):
            raise InputError(f"{column.name} is {cell!r:.40}; only a T, for true north and not magnetic, may follow it")
        if not 0 <= start_s < end_s:
            raise InputError("start_s and end_s count from the recording's start, and end_s must be the later")
    return Stretch(label, start_s, end_s, angle_deg, is_compass=column is COMPASS or bool(word))
