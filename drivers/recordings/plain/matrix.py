"""Presents a file's samples as a matrix [channels, samples] that is read a block at a time, in either storage order."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from pdpdoa.common.array_types import Samples
from pdpdoa.common.errors import InputError

from ...sample_format import SampleFormat
from ..hints import Hints, how_to_set

#: No receiver has more channels, so a longer side of a matrix is time.
MAX_CHANNELS = 256

#: Takes the first sample's index and a count, and gives samples as [channels, count].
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


class Orientation(NamedTuple):
    channels: int
    samples: int
    #: True if each channel is stored whole, one after another. False if they are interleaved.
    is_planar: bool


@dataclass(frozen=True)
class FileLayout:
    """Where a matrix's values lie in a file."""

    offset: int
    value_bytes: int
    channels: int
    samples: int
    #: As in `Orientation`.
    is_planar: bool

    def read(self, file: IO[bytes], start: int, count: int, decode: Callable[[bytes], Any]) -> Any:
        if not self.is_planar:
            return decode(self._bytes(file, start * self.channels, count * self.channels)).reshape(count, -1).T
        rows = (self._bytes(file, channel * self.samples + start, count) for channel in range(self.channels))
        return decode(b"".join(rows)).reshape(-1, count)

    def _bytes(self, file: IO[bytes], first: int, values: int) -> bytes:
        file.seek(self.offset + first * self.value_bytes)
        data = file.read(values * self.value_bytes)
        if len(data) < values * self.value_bytes:
            raise EOFError("it is shorter than its header says")
        return data


def matrix_in_file(
    path: Path,
    layout: FileLayout,
    sample_format: SampleFormat,
    sample_rate_hz: float | None = None,
    widen: Callable[[bytes], bytes] = bytes,
    open_file: OpenFile | None = None,
) -> Matrix:
    """The matrix of samples whose I and Q lie side by side. `widen` pads their bytes to the size of `sample_format`.

    `open_file` gives the bytes that `layout` counts in, if they are not simply the file's.
    """

    def decode(data: bytes) -> Samples:
        return sample_format.decode(widen(data))

    @contextlib.contextmanager
    def opened() -> Iterator[Read]:
        with open_file() if open_file else path.open("rb") as file:
            yield lambda start, count: layout.read(file, start, count, decode)

    return Matrix(
        label=str(path),
        channels=layout.channels,
        samples=layout.samples,
        open=opened,
        full_scale=sample_format.full_scale,
        sample_rate_hz=sample_rate_hz,
    )


def orient(shape: tuple[int, ...], hints: Hints, needed: int) -> Orientation:
    """Decide which axis of a stored array is the channels and which is time. `shape` has its slowest axis first."""
    if min(shape, default=0) < 1:
        raise InputError("holds no samples")
    sides = [side for side in shape if side != 1]
    if len(sides) > 2:
        raise InputError(f"has {len(sides)} dimensions, and samples need two: channels and time")
    rows, columns = [1, 1, *sides][-2:]
    channels = hints.file_channels
    if channels is None:
        if max(rows, columns) > MAX_CHANNELS or rows == 1:
            channels = min(rows, columns)
        elif (rows == needed) != (columns == needed):
            channels = needed
        else:
            raise InputError(f"is {rows} × {columns}, and either may be the channels; {how_to_set('file_channels=N')}")
    if channels not in (rows, columns) or channels > MAX_CHANNELS:
        raise InputError(f"is {rows} × {columns}, so it does not hold the samples of {channels} channels")
    is_planar = rows == channels
    return Orientation(channels, columns if is_planar else rows, is_planar)


def samples_from_parts(real: Any, imaginary: Any, dtype: np.dtype[Any]) -> Samples:
    """Join I and Q that are stored apart, and scale them as samples of this type."""
    pairs = np.stack([real, imaginary], axis=-1, dtype=dtype, casting="unsafe")
    return format_of(dtype).decode(pairs.tobytes()).reshape(real.shape)


def format_of(dtype: np.dtype[Any]) -> SampleFormat:
    """The format of complex samples whose I and Q each have this type."""
    max_bytes = 8 if dtype.kind == "f" else 4
    if dtype.kind not in "fiu" or dtype.itemsize > max_bytes:
        raise InputError(f"holds values of the type {dtype}, which are no samples; save them as complex64")
    byte_order = "be" if dtype.str[0] == ">" else "le"
    return SampleFormat.named(f"c{dtype.kind}{8 * dtype.itemsize}_{byte_order}", "")
