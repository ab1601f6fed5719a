"""Reads MATLAB files of version 7.3, which are HDF5. A complex variable is a dataset with the fields real and imag."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pdpdoa.common.array_types import Samples
from pdpdoa.common.errors import InputError

from ..hints import Hints
from ..storage import MAX_SAMPLE_BYTES
from .matrix import Matrix, Read, format_of, orient, samples_from_parts

#: Deflate never compresses more. HDF5 can claim any size beyond that, and gives zeros for what was never written.
MAX_COMPRESSION_RATIO = 1032
#: HDF5 decompresses whole chunks, so one of each channel is cached. MATLAB's chunks are under a megabyte.
MAX_CACHE_BYTES = 1 << 30
#: The chunk cache is never smaller than this.
MIN_CACHE_BYTES = 64 << 20
#: What h5py raises for a damaged file, besides `OSError`.
HDF5_ERRORS = (KeyError, RuntimeError, TypeError, ValueError)


class _Variable(NamedTuple):
    name: str
    shape: tuple[int, ...]
    #: The compound type of a real and an imaginary part.
    pair_type: np.dtype[Any]
    #: The shape of a chunk, if the chunks are compressed or otherwise filtered.
    chunk_shape: tuple[int, ...] | None


def hdf5_variables(path: Path, hints: Hints, needed: int) -> dict[str, Callable[[], Matrix]]:
    """For each complex variable by name, a function that makes its matrix."""
    import h5py

    variables: dict[str, Callable[[], Matrix]] = {}
    with h5py.File(path, "r") as file:
        for name in file:
            # Links, external storage and virtual datasets could lead to other files.
            if not isinstance(file.get(name, getlink=True), h5py.HardLink):
                continue
            item = file[name]
            is_complex = isinstance(item, h5py.Dataset) and item.dtype.names == ("real", "imag")
            if not is_complex or (item.size or 0) <= 1 or item.external or item.is_virtual:
                continue
            is_filtered = item.id.get_create_plist().get_nfilters() > 0
            variable = _Variable(name, item.shape, item.dtype, item.chunks if is_filtered else None)
            variables[name] = functools.partial(_matrix, path, variable, hints, needed)
    return variables


def _matrix(path: Path, variable: _Variable, hints: Hints, needed: int) -> Matrix:
    import h5py

    name, shape, pair_type, chunk_shape = variable
    channels, samples, is_planar = orient(shape, hints, needed)
    axes_of_that_length = [axis for axis, length in enumerate(shape) if length == samples]
    time_axis = axes_of_that_length[-1] if is_planar else axes_of_that_length[0]
    dtype = pair_type["real"]
    if pair_type["imag"] != dtype or pair_type.itemsize > MAX_SAMPLE_BYTES:
        raise InputError(f"holds values of the type {pair_type!s:.80}, which are no samples")
    claimed_bytes = math.prod(shape) * pair_type.itemsize
    if claimed_bytes > MAX_COMPRESSION_RATIO * path.stat().st_size:
        raise InputError(
            f"is damaged, or was never filled: it claims {claimed_bytes:,} bytes of samples, which it lacks"
        )
    cache_bytes = _cached_values(shape, chunk_shape, time_axis) * pair_type.itemsize if chunk_shape else 0
    if cache_bytes > MAX_CACHE_BYTES:
        raise InputError(f"is compressed in chunks of {cache_bytes:,} bytes, over the limit of 1 GiB")

    @contextlib.contextmanager
    def opened() -> Iterator[Read]:
        with h5py.File(path, "r", rdcc_nbytes=max(cache_bytes, MIN_CACHE_BYTES)) as file:
            dataset = file[name]
            axes_before_time = (slice(None),) * time_axis

            def read(start: int, count: int) -> Samples:
                values = dataset[(*axes_before_time, slice(start, start + count))]
                values = np.moveaxis(values, time_axis, -1).reshape(channels, count)
                return samples_from_parts(values["real"], values["imag"], dtype)

            yield read

    full_scale = format_of(dtype).full_scale
    return Matrix(label=str(path), channels=channels, samples=samples, open=opened, full_scale=full_scale)


def _cached_values(shape: tuple[int, ...], chunk_shape: tuple[int, ...], time_axis: int) -> int:
    """The number of values in the chunks that one instant of all channels touches."""
    chunks_per_axis = [(length + chunk - 1) // chunk for length, chunk in zip(shape, chunk_shape, strict=True)]
    return math.prod(chunk_shape) * math.prod(chunks_per_axis) // chunks_per_axis[time_axis]
