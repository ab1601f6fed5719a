"""A file's samples as a matrix of channels, read a piece at a time."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from pdpdoa.common.array_types import Samples
from pdpdoa.common.errors import InputError

from ...sample_format import SampleFormat
from ..hints import Hints, ways_to_say

#: No receiver has more channels, so a longer side of a matrix is time.
MOST_CHANNELS = 256

#: From the first sample and their count, [channels, count].
Read = Callable[[int, int], Samples]
OpenFile = Callable[[], contextlib.AbstractContextManager[IO[bytes]]]


@dataclass(frozen=True, kw_only=True)
class Matrix:
    label: str
    channels: int
    samples: int
    open: Callable[[], contextlib.AbstractContextManager[Read]]
    full_scale: float | None = None
    sample_rate_hz: float | None = None


@dataclass(frozen=True)
class Strip:
    """Where a matrix's values lie in a file: channel after channel, or else instant after instant."""

    offset: int
    value_bytes: int
    channels: int
    samples: int
    by_channel: bool

    def read(self, file: IO[bytes], start: int, count: int, decode: Callable[[bytes], Any]) -> Any:
        if not self.by_channel:
            return decode(self._bytes(file, start * self.channels, count * self.channels)).reshape(count, -1).T
        rows = (self._bytes(file, channel * self.samples + start, count) for channel in range(self.channels))
        return decode(b"".join(rows)).reshape(-1, count)

    def _bytes(self, file: IO[bytes], first: int, values: int) -> bytes:
        file.seek(self.offset + first * self.value_bytes)
        if len(data := file.read(values * self.value_bytes)) < values * self.value_bytes:
            raise EOFError("it is shorter than its header says")
        return data


def stored(
    path: Path,
    strip: Strip,
    sample_format: SampleFormat,
    sample_rate_hz: float | None = None,
    widen: Callable[[bytes], bytes] = bytes,
    open_file: OpenFile | None = None,
) -> Matrix:
    """Of samples whose I and Q lie side by side. `widen` brings them into the format.

    `open_file` gives the bytes that `strip` counts in, if they are not simply the file's.
    """

    @contextlib.contextmanager
    def opened() -> Iterator[Read]:
        with open_file() if open_file else path.open("rb") as file:
            yield lambda start, count: strip.read(file, start, count, lambda data: sample_format.decode(widen(data)))

    return Matrix(
        label=str(path),
        channels=strip.channels,
        samples=strip.samples,
        open=opened,
        full_scale=sample_format.full_scale,
        sample_rate_hz=sample_rate_hz,
    )


def orient(shape: tuple[int, ...], hints: Hints, needed: int) -> tuple[int, int, bool]:
    """The channels, the samples, and whether each row is a channel. `shape` has its slowest side first."""
    if min(shape, default=0) < 1:
        raise InputError("holds no samples")
    sides = [side for side in shape if side != 1]
    if len(sides) > 2:
        raise InputError(f"has {len(sides)} dimensions, and samples need two: channels and time")
    rows, columns = [1, 1, *sides][-2:]
    channels = hints.file_channels
    if channels is None:
        is_long = max(rows, columns) > MOST_CHANNELS or rows == 1
        channels = min(rows, columns) if is_long else needed
        if not is_long and (rows == channels) == (columns == channels):
            raise InputError(f"is {rows} × {columns}, and either may be the channels; {ways_to_say('file_channels=N')}")
    if channels not in (rows, columns) or channels > MOST_CHANNELS:
        raise InputError(f"is {rows} × {columns}, so it does not hold the samples of {channels} channels")
    return channels, columns if rows == channels else rows, rows == channels


def format_of(dtype: np.dtype[Any]) -> SampleFormat:
    """For values of this type that are I or Q."""
    if dtype.kind not in "fiu" or dtype.itemsize > (8 if dtype.kind == "f" else 4):
        raise InputError(f"holds values of the type {dtype}, which are no samples; save them as complex64")
    return SampleFormat.named(f"c{dtype.kind}{8 * dtype.itemsize}_{'be' if dtype.str[0] == '>' else 'le'}", "")
