"""MATLAB's .mat files: versions 5 to 7, which SciPy would load whole, and 7.3, which is HDF5."""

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
from pdpdoa.common.errors import InputError

from ..hints import Hints, ways_to_say
from ..storage import natural_order
from .matrix import Matrix, Read, Strip, format_of, orient

HEADER_BYTES = 128
PIECE_BYTES = 1 << 16
MATRIX = 14
COMPRESSED = 15
COMPLEX_FLAG = 0x800
#: By their numbers in the file: how values are stored, and what they stand for.
STORED = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
CLASSES = {6: "f8", 7: "f4", 8: "i1", 9: "u1", 10: "i2", 11: "u2", 12: "i4", 13: "u4"}
MOST_VARIABLES = 10_000
#: Deflate never compresses more. HDF5 can claim any size beyond that, and gives zeros for what was never written.
MOST_COMPRESSION = 1032
#: HDF5 unpacks whole chunks, so one of each channel is held. MATLAB's own are under a megabyte.
MOST_CACHE_BYTES = 1 << 30
LEAST_CACHE_BYTES = 64 << 20
#: What h5py raises for a damaged file, besides `OSError`.
HDF5_ERRORS = (KeyError, RuntimeError, TypeError, ValueError)

#: By name, each makes the matrix of one complex variable.
Variables = dict[str, Callable[[], Matrix]]


def open_matlab(path: Path, hints: Hints, needed: int) -> list[Matrix]:
    with path.open("rb") as file:
        header = file.read(HEADER_BYTES)
    order = {b"IM": "<", b"MI": ">"}.get(header[126:])
    if not order:
        raise InputError("is not a MATLAB file of version 5 or later; in Octave, save it with -v7")
    names = [name.strip() for name in hints.variable.split(",")] if hints.variable else []
    each = 1 if len(names) > 1 else needed
    is_hdf5 = struct.unpack_from(f"{order}H", header, 124)[0] == 0x200
    try:
        variables = _hdf5_variables(path, hints, each) if is_hdf5 else dict(_variables(path, order, hints, each))
    except (struct.error, zlib.error, *HDF5_ERRORS):
        raise InputError("is damaged or cut short") from None
    listed = ", ".join(list(variables)[:12])
    if not variables:
        raise InputError("holds no complex matrix outside a struct or a cell; save the samples as one")
    if unknown := [name for name in names if name not in variables]:
        raise InputError(f"has no complex variable {unknown[0]!r:.40}; it has {listed}")
    if not names and len(variables) > 1:
        example = ",".join(sorted(variables, key=natural_order)) if len(variables) == needed else next(iter(variables))
        raise InputError(
            f"holds several complex variables ({listed}); to choose one, or one for each channel with commas between "
            f"them, {ways_to_say(f'variable={example}')}"
        )
    return [variables[name]() for name in names or variables]


def _samples(real: Any, imaginary: Any, dtype: np.dtype[Any]) -> Samples:
    pairs = np.stack([real, imaginary], axis=-1, dtype=dtype, casting="unsafe")
    return format_of(dtype).decode(pairs.tobytes()).reshape(real.shape)


class _Tag(NamedTuple):
    kind: int
    size: int
    start: int
    end: int


def _tag(data: bytes, at: int, order: str) -> _Tag:
    kind, size = struct.unpack_from(f"{order}II", data, at)
    if kind >> 16:  # Up to four bytes share their tag's eight.
        return _Tag(kind & 0xFFFF, kind >> 16, at + 4, at + 8)
    return _Tag(kind, size, at + 8, at + 8 + size + (0 if kind == COMPRESSED else -size % 8))


def _variables(path: Path, order: str, hints: Hints, needed: int) -> Iterator[tuple[str, Callable[[], Matrix]]]:
    with path.open("rb") as file:
        at = HEADER_BYTES
        for _ in range(MOST_VARIABLES):
            file.seek(at)
            if not (head := file.read(4096)):
                return
            outer = _tag(head, 0, order)
            if outer.kind == COMPRESSED:
                head = zlib.decompressobj().decompress(head[8:], 4096)
            if _tag(head, 0, order).kind == MATRIX and _tag(head, 0, order).size:
                flags = struct.unpack_from(f"{order}I", head, 16)[0]
                if flags & COMPLEX_FLAG and flags & 0xFF in CLASSES:
                    sides = _tag(head, 24, order)
                    name = _tag(head, sides.end, order)
                    shape = struct.unpack_from(f"{order}{sides.size // 4}I", head, sides.start)[::-1]
                    variable = _Variable(path, order, at, outer, name.end, np.dtype(CLASSES[flags & 0xFF]), shape)
                    if math.prod(shape) > 1:
                        label = head[name.start : name.start + name.size].decode("latin-1")
                        yield label, functools.partial(variable.matrix, hints, needed)
            at += outer.end


class _Variable(NamedTuple):
    path: Path
    order: str
    at: int
    outer: _Tag
    #: Where its real parts' tag lies, from its own start. The imaginary parts follow them all.
    values_at: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]

    def matrix(self, hints: Hints, needed: int) -> Matrix:
        layout = orient(self.shape, hints, needed)

        @contextlib.contextmanager
        def opened() -> Iterator[Read]:
            with self._unpacked() as (file, at):
                parts = []
                for _ in range(2):
                    file.seek(at)
                    tag = _tag(file.read(8).ljust(8, b"\0"), 0, self.order)
                    stored = np.dtype(self.order + STORED.get(tag.kind, "u8"))
                    if tag.kind not in STORED or tag.size != stored.itemsize * math.prod(self.shape):
                        raise EOFError("it is damaged or cut short")
                    parts.append((Strip(at + tag.start, stored.itemsize, *layout), stored))
                    at += tag.end

                def read(start: int, count: int) -> Samples:
                    real, imaginary = (
                        strip.read(file, start, count, functools.partial(np.frombuffer, dtype=stored))
                        for strip, stored in parts
                    )
                    return _samples(real, imaginary, self.dtype)

                yield read

        full_scale = format_of(self.dtype).full_scale
        return Matrix(label=str(self.path), channels=layout[0], samples=layout[1], open=opened, full_scale=full_scale)

    @contextlib.contextmanager
    def _unpacked(self) -> Iterator[tuple[IO[bytes], int]]:
        """A file and the place of the values in it. A compressed variable cannot be read in several places at once."""
        with self.path.open("rb") as file:
            if self.outer.kind != COMPRESSED:
                yield file, self.at + self.values_at
                return
            file.seek(self.at + self.outer.start)
            inflater, most_bytes = zlib.decompressobj(), self.values_at + 16 * math.prod(self.shape) + 32
            with tempfile.TemporaryFile() as unpacked:
                while not inflater.eof and unpacked.tell() < most_bytes and (piece := file.read(PIECE_BYTES)):
                    unpacked.write(inflater.decompress(piece))
                yield unpacked, self.values_at


def _hdf5_variables(path: Path, hints: Hints, needed: int) -> Variables:
    import h5py

    def matrix(name: str, shape: tuple[int, ...], pair: np.dtype[Any], chunks: tuple[int, ...] | None) -> Matrix:
        channels, samples, by_channel = orient(shape, hints, needed)
        time_axis = len(shape) - 1 - shape[::-1].index(samples) if by_channel else shape.index(samples)
        dtype = pair["real"]
        if pair["imag"] != dtype or pair.itemsize > 16:
            raise InputError(f"holds values of the type {pair!s:.80}, which are no samples")
        if (size := math.prod(shape) * pair.itemsize) > MOST_COMPRESSION * path.stat().st_size:
            raise InputError(f"is damaged, or was never filled: it claims {size:,} bytes of samples, which it lacks")
        cache_bytes = _values_held(shape, chunks, time_axis) * pair.itemsize if chunks else 0
        if cache_bytes > MOST_CACHE_BYTES:
            raise InputError(f"is compressed in chunks of {cache_bytes:,} bytes, over the limit of 1 GiB")

        @contextlib.contextmanager
        def opened() -> Iterator[Read]:
            with h5py.File(path, "r", rdcc_nbytes=max(cache_bytes, LEAST_CACHE_BYTES)) as file:
                dataset = file[name]

                def read(start: int, count: int) -> Samples:
                    values = dataset[(slice(None),) * time_axis + (slice(start, start + count),)]
                    values = np.moveaxis(values, time_axis, -1).reshape(channels, count)
                    return _samples(values["real"], values["imag"], dtype)

                yield read

        full_scale = format_of(dtype).full_scale
        return Matrix(label=str(path), channels=channels, samples=samples, open=opened, full_scale=full_scale)

    with h5py.File(path, "r") as file:
        # Links and external storage would lead to other files.
        items = {name: file[name] for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)}
        return {
            name: functools.partial(matrix, name, item.shape, item.dtype, item.chunks if _is_filtered(item) else None)
            for name, item in items.items()
            if isinstance(item, h5py.Dataset) and item.dtype.names == ("real", "imag") and (item.size or 0) > 1
            if not (item.external or item.is_virtual)
        }


def _is_filtered(dataset: Any) -> bool:
    return bool(dataset.id.get_create_plist().get_nfilters())


def _values_held(shape: tuple[int, ...], chunks: tuple[int, ...], time_axis: int) -> int:
    """In the chunks that one instant of all channels touches."""
    counts = [-(-side // chunk) for side, chunk in zip(shape, chunks, strict=True)]
    return math.prod(chunks) * math.prod(counts) // counts[time_axis]
