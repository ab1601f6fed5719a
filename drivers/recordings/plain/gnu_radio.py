"""Reads files of GNU Radio's File Meta Sink, in which a header stands before each segment of samples.

A header is a serialised PMT (polymorphic type) dictionary of fixed size, followed by a dictionary of further tags.
"""

import bisect
import contextlib
import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from pdpdoa.common.errors import InputError

#: The size of the fixed dictionary.
HEADER_BYTES = 149
#: SigMF's datatypes, by the header's `type`.
DATATYPES = {0: "ci8", 1: "ci16_le", 2: "ci32_le", 5: "cf32_le", 6: "cf64_le"}
#: Bounds the list of segments. The sink starts one every million samples, and at each tag.
MAX_SEGMENTS = 1_000_000
#: The PMT type bytes that follow a header's first byte: a pair, and in it a symbol.
_PAIR_WITH_SYMBOL = b"\x07\x02"
#: The PMT type byte before each key.
_SYMBOL = b"\x02"
#: How to unpack a value, by the PMT type byte before it: int32, double and uint64.
_STRUCT_FORMATS = {b"\x03": ">i", b"\x04": ">d", b"\x0b": ">Q"}


class Header(NamedTuple):
    #: Including the further tags.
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
    """None if the data is no header."""
    values = [_value(data, key) for key in (b"strt", b"bytes", b"size", b"type", b"rx_rate")]
    if data[1:3] != _PAIR_WITH_SYMBOL or None in values:
        return None
    header_bytes, segment_bytes, item_bytes, type_code, rate_hz = values
    if header_bytes < HEADER_BYTES:
        return None
    return Header(int(header_bytes), max(int(segment_bytes), 0), int(item_bytes), DATATYPES.get(type_code), rate_hz)


def _value(data: bytes, key: bytes) -> Any:
    """The number that follows a key in the dictionary, or None if there is no usable one."""
    _, found, rest = data.partition(_SYMBOL + len(key).to_bytes(2, "big") + key)
    struct_format = _STRUCT_FORMATS.get(rest[:1])
    if not (found and struct_format) or len(rest) <= struct.calcsize(struct_format):
        return None
    value = struct.unpack_from(struct_format, rest, 1)[0]
    return value if abs(value) < 2**63 else None


class Segments:
    """Where the samples lie, so that they can be read as if no header stood between them."""

    def __init__(self, path: Path, first: Header) -> None:
        self._path = path
        #: Each segment's offset in the file.
        self.offsets: list[int] = []
        #: The bytes of samples before each segment, and last of all their total.
        self.starts = [0]
        file_bytes = path.stat().st_size
        offset = 0
        with path.open("rb") as file:
            while offset + HEADER_BYTES <= file_bytes:
                header = self._header_at(file, offset, first)
                offset = min(offset + header.header_bytes, file_bytes)
                size = min(header.segment_bytes, file_bytes - offset)
                file.seek(offset)
                # The sink writes a segment's size when the segment ends, so a killed program leaves the last at 0.
                if not size and not _parse(file.read(HEADER_BYTES)):
                    size = file_bytes - offset
                self.offsets.append(offset)
                self.starts.append(self.starts[-1] + size)
                offset += size

    def _header_at(self, file: IO[bytes], offset: int, first: Header) -> Header:
        file.seek(offset)
        header = _parse(file.read(HEADER_BYTES))
        if header is None:
            raise InputError(f"has GNU Radio's inline headers, and the one at byte {offset} is damaged")
        if len(self.offsets) >= MAX_SEGMENTS:
            raise InputError(f"has more of GNU Radio's inline headers than the limit of {MAX_SEGMENTS:,}")
        if header._replace(header_bytes=0, segment_bytes=0) != first._replace(header_bytes=0, segment_bytes=0):
            raise InputError(f"changes its sample rate or datatype in GNU Radio's inline header at byte {offset}")
        return header

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with self._path.open("rb") as file:
            yield io.BufferedReader(_JoinedSegments(file, self))


class _JoinedSegments(io.RawIOBase):
    """A read-only file of the segments' samples, end to end."""

    def __init__(self, file: IO[bytes], segments: Segments) -> None:
        self._file = file
        self._segments = segments
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_CUR:
            offset += self._position
        elif whence == io.SEEK_END:
            offset += self._segments.starts[-1]
        self._position = offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        """Read no further than the end of the current segment."""
        starts = self._segments.starts
        if self._position >= starts[-1]:
            return 0
        index = bisect.bisect_right(starts, self._position) - 1
        self._file.seek(self._segments.offsets[index] + self._position - starts[index])
        data = self._file.read(min(len(buffer), starts[index + 1] - self._position))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
