"""A schedule: the CSV that says at which angle the source was during each stretch of a recording."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from pdpdoa.common.errors import InputError, blaming
from pdpdoa.common.files import decode_text, read_bytes
from pdpdoa.common.spreadsheet import Sheet
from pdpdoa.drivers.source import Block

COLUMNS = ("start_s", "end_s", "angle_deg or compass_deg")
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
        sheet = Sheet(text, COLUMNS)
        if not 1 <= len(sheet.rows) <= MAX_ROWS:
            raise InputError(f"has {len(sheet.rows)} rows below its header, and needs 1 to {MAX_ROWS}")
    stretches = [_stretch(f"{path} line {line}", cells, sheet) for line, cells in sheet.rows.items()]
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


def _stretch(label: str, cells: dict[str, str], sheet: Sheet) -> Stretch:
    with blaming(label):
        start_s, end_s, angle_deg = (float(sheet.number(name, cell)) for name, cell in cells.items())
    if not 0 <= start_s < end_s:
        raise InputError(f"{label}: start_s and end_s count from the recording's start, and end_s must be the later")
    return Stretch(label, start_s, end_s, angle_deg, is_compass="compass_deg" in cells)
