"""Files of GNU Radio's File Meta Sink, in which a header stands before each segment of samples.

A header is a serialised dictionary of 149 bytes, and then one of further tags.
"""

import bisect
import contextlib
import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from pdpdoa.common.errors import InputError

HEADER_BYTES = 149
#: By the header's `type`.
DATATYPES = {0: "ci8", 1: "ci16_le", 2: "ci32_le", 5: "cf32_le", 6: "cf64_le"}
#: Bounds the list of them. The sink starts one every million samples, and at each tag.
MOST_SEGMENTS = 1_000_000
#: How a value is packed, by the byte before it.
_PACKINGS = {b"\x03": ">i", b"\x04": ">d", b"\x0b": ">Q"}


class Header(NamedTuple):
    #: With the further tags.
    header_bytes: int
    segment_bytes: int
    #: An item is one sample, or a vector of them.
    item_bytes: int
    datatype: str | None
    sample_rate_hz: float


def first_header(path: Path) -> Header | None:
    with path.open("rb") as file:
        return _parse(file.read(HEADER_BYTES))


def _parse(data: bytes) -> Header | None:
    values = [_value(data, key) for key in (b"strt", b"bytes", b"size", b"type", b"rx_rate")]
    if data[1:3] != b"\x07\x02" or None in values or values[0] < HEADER_BYTES:
        return None
    header_bytes, segment_bytes, item_bytes, kind, rate_hz = values
    return Header(int(header_bytes), max(int(segment_bytes), 0), int(item_bytes), DATATYPES.get(kind), rate_hz)


def _value(data: bytes, key: bytes) -> Any:
    _, found, rest = data.partition(b"\x02" + len(key).to_bytes(2, "big") + key)
    packing = _PACKINGS.get(rest[:1])
    if not (found and packing) or len(rest) <= struct.calcsize(packing):
        return None
    value = struct.unpack_from(packing, rest, 1)[0]
    return value if abs(value) < 2**63 else None


class Segments:
    """Where the samples lie, so that they can be read as if no header stood between them."""

    def __init__(self, path: Path, first: Header) -> None:
        self._path = path
        #: Each segment's offset in the file.
        self.offsets: list[int] = []
        #: The bytes of samples before each segment, and last of all their total.
        self.starts = [0]
        file_bytes, at = path.stat().st_size, 0
        with path.open("rb") as file:
            while at + HEADER_BYTES <= file_bytes:
                header = self._header_at(file, at, first)
                at = min(at + header.header_bytes, file_bytes)
                size = min(header.segment_bytes, file_bytes - at)
                file.seek(at)
                # The sink writes a segment's size when it ends, which the last one of a killed program never did.
                if not size and not _parse(file.read(HEADER_BYTES)):
                    size = file_bytes - at
                self.offsets.append(at)
                self.starts.append(self.starts[-1] + size)
                at += size

    def _header_at(self, file: IO[bytes], at: int, first: Header) -> Header:
        file.seek(at)
        header = _parse(file.read(HEADER_BYTES))
        if header is None:
            raise InputError(f"has GNU Radio's inline headers, and the one at byte {at} is damaged")
        if len(self.offsets) >= MOST_SEGMENTS:
            raise InputError(f"has more of GNU Radio's inline headers than the limit of {MOST_SEGMENTS:,}")
        if header._replace(header_bytes=0, segment_bytes=0) != first._replace(header_bytes=0, segment_bytes=0):
            raise InputError(f"changes its sample rate or datatype in GNU Radio's inline header at byte {at}")
        return header

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with self._path.open("rb") as file:
            yield io.BufferedReader(_Joined(file, self))


class _Joined(io.RawIOBase):
    def __init__(self, file: IO[bytes], segments: Segments) -> None:
        self._file, self._segments, self._position = file, segments, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._segments.starts[-1])[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        """Up to the end of one segment."""
        starts = self._segments.starts
        if self._position >= starts[-1]:
            return 0
        index = bisect.bisect_right(starts, self._position) - 1
        self._file.seek(self._segments.offsets[index] + self._position - starts[index])
        data = self._file.read(min(len(buffer), starts[index + 1] - self._position))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
