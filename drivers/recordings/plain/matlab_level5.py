"""Reads MATLAB's Level 5 MAT-file format (versions 5 to 7) a block at a time, where SciPy would load a variable whole.

After its header, a file is a sequence of data elements: a tag with a type and a size, and then the data. A variable is
an miMATRIX element, perhaps inside a zlib-compressed one. It holds five elements in this order: the array flags, the
dimensions, the name, the real parts and the imaginary parts.
"""

import contextlib
import functools
import math
import struct
import tempfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from pdpdoa.common.array_types import Samples

from ..hints import Hints
from ..storage import MAX_SAMPLE_BYTES
from .matrix import FileLayout, Matrix, Orientation, Read, format_of, orient, samples_from_parts

#: The size of the file's header.
HEADER_BYTES = 128
#: The size of a tag. Elements are padded to a multiple of it.
TAG_BYTES = 8
#: The type of an element that holds a variable.
MI_MATRIX = 14
#: The type of an element that holds another one, compressed.
MI_COMPRESSED = 15
#: NumPy's types for the numeric element types. MATLAB may store values in a narrower type than their class.
STORAGE_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
#: NumPy's types for the array classes that can be samples.
CLASS_TYPES = {6: "f8", 7: "f4", 8: "i1", 9: "u1", 10: "i2", 11: "u2", 12: "i4", 13: "u4"}
#: Where the array flags are, from the start of a variable.
FLAGS_OFFSET = 16
#: The bits of the array flags that hold the class.
CLASS_MASK = 0xFF
#: The bit of the array flags that marks a complex array.
COMPLEX_FLAG = 0x800
#: Where the tag of the dimensions is, from the start of a variable.
DIMENSIONS_OFFSET = 24
#: This much of each variable is read to find its flags, dimensions and name.
HEAD_BYTES = 4096
#: Compressed data is read in pieces of this size.
PIECE_BYTES = 1 << 16
#: Variables after this many are ignored.
MAX_VARIABLES = 10_000


def level5_variables(path: Path, byte_order: str, hints: Hints, needed: int) -> dict[str, Callable[[], Matrix]]:
    """For each complex variable by name, a function that makes its matrix."""
    variables: dict[str, Callable[[], Matrix]] = {}
    with path.open("rb") as file:
        offset = HEADER_BYTES
        for _ in range(MAX_VARIABLES):
            file.seek(offset)
            head = file.read(HEAD_BYTES)
            if not head:
                break
            outer = _tag(head, 0, byte_order)
            if outer.element_type == MI_COMPRESSED:
                head = zlib.decompressobj().decompress(head[TAG_BYTES:], HEAD_BYTES)
            if array := _complex_array(head, byte_order):
                variable = _Variable(path, byte_order, offset, outer, array)
                variables[array.name] = functools.partial(variable.matrix, hints, needed)
            offset += outer.end
    return variables


class _Tag(NamedTuple):
    element_type: int
    size: int
    #: Where the element's data starts.
    start: int
    #: Where the next element starts.
    end: int


def _tag(data: bytes, offset: int, byte_order: str) -> _Tag:
    element_type, size = struct.unpack_from(f"{byte_order}II", data, offset)
    tag_end = offset + TAG_BYTES
    # In the small data element format, the first word holds both size and type, and the second holds the data.
    if small_size := element_type >> 16:
        return _Tag(element_type & 0xFFFF, small_size, start=offset + 4, end=tag_end)
    padding = 0 if element_type == MI_COMPRESSED else -size % TAG_BYTES
    return _Tag(element_type, size, start=tag_end, end=tag_end + size + padding)


class _Array(NamedTuple):
    name: str
    #: Of the real or the imaginary part.
    dtype: np.dtype[Any]
    #: With the slowest axis first, which reverses MATLAB's order.
    shape: tuple[int, ...]
    #: Where the tag of the real parts is, from the start of the variable.
    values_offset: int


def _complex_array(head: bytes, byte_order: str) -> _Array | None:
    """Parse the start of an element. None unless it is a complex numeric array of more than one value."""
    tag = _tag(head, 0, byte_order)
    if tag.element_type != MI_MATRIX or not tag.size:
        return None
    flags = struct.unpack_from(f"{byte_order}I", head, FLAGS_OFFSET)[0]
    class_type = CLASS_TYPES.get(flags & CLASS_MASK)
    if not flags & COMPLEX_FLAG or class_type is None:
        return None
    dimensions_tag = _tag(head, DIMENSIONS_OFFSET, byte_order)
    name_tag = _tag(head, dimensions_tag.end, byte_order)
    shape = struct.unpack_from(f"{byte_order}{dimensions_tag.size // 4}I", head, dimensions_tag.start)[::-1]
    if math.prod(shape) <= 1:
        return None
    name = head[name_tag.start : name_tag.start + name_tag.size].decode("latin-1")
    return _Array(name, np.dtype(class_type), shape, values_offset=name_tag.end)


class _Part(NamedTuple):
    """A variable's real parts, or its imaginary parts."""

    layout: FileLayout
    storage_type: np.dtype[Any]

    def read(self, file: IO[bytes], start: int, count: int) -> Any:
        return self.layout.read(file, start, count, functools.partial(np.frombuffer, dtype=self.storage_type))


class _Variable(NamedTuple):
    path: Path
    byte_order: str
    #: Where its outermost element starts in the file.
    offset: int
    outer: _Tag
    array: _Array

    def matrix(self, hints: Hints, needed: int) -> Matrix:
        orientation = orient(self.array.shape, hints, needed)

        @contextlib.contextmanager
        def opened() -> Iterator[Read]:
            with self._uncompressed() as (file, real_offset):
                real, imaginary_offset = self._part_at(file, real_offset, orientation)
                imaginary, _ = self._part_at(file, imaginary_offset, orientation)

                def read(start: int, count: int) -> Samples:
                    i, q = real.read(file, start, count), imaginary.read(file, start, count)
                    return samples_from_parts(i, q, self.array.dtype)

                yield read

        return Matrix(
            label=str(self.path),
            channels=orientation.channels,
            samples=orientation.samples,
            open=opened,
            full_scale=format_of(self.array.dtype).full_scale,
        )

    def _part_at(self, file: IO[bytes], offset: int, orientation: Orientation) -> tuple[_Part, int]:
        """The part whose tag is at this offset, and the offset of the next element."""
        file.seek(offset)
        tag = _tag(file.read(TAG_BYTES).ljust(TAG_BYTES, b"\0"), 0, self.byte_order)
        if tag.element_type in STORAGE_TYPES:
            storage_type = np.dtype(self.byte_order + STORAGE_TYPES[tag.element_type])
            if tag.size == storage_type.itemsize * math.prod(self.array.shape):
                layout = FileLayout(offset + tag.start, storage_type.itemsize, *orientation)
                return _Part(layout, storage_type), offset + tag.end
        raise EOFError("it is damaged or cut short")

    @contextlib.contextmanager
    def _uncompressed(self) -> Iterator[tuple[IO[bytes], int]]:
        """A file that holds the variable, and the offset of its real parts' tag there.

        A zlib stream has no random access, so a compressed variable is inflated into a temporary file.
        """
        with self.path.open("rb") as file:
            if self.outer.element_type != MI_COMPRESSED:
                yield file, self.offset + self.array.values_offset
                return
            file.seek(self.offset + self.outer.start)
            inflater = zlib.decompressobj()
            # Each of the two parts adds a tag, and at most as much padding.
            max_bytes = self.array.values_offset + MAX_SAMPLE_BYTES * math.prod(self.array.shape) + 4 * TAG_BYTES
            with tempfile.TemporaryFile() as inflated:
                while not inflater.eof and inflated.tell() < max_bytes:
                    piece = file.read(PIECE_BYTES)
                    if not piece:
                        break
                    inflated.write(inflater.decompress(piece))
                yield inflated, self.array.values_offset
