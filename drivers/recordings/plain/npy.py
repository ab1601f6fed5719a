"""Reads NumPy's .npy files. NumPy parses only the header, so nothing is ever unpickled."""

import io
import tokenize
from pathlib import Path

import numpy as np
from numpy.lib import format as npy_format

from pdpdoa.common.errors import InputError

from ..hints import Hints
from .matrix import FileLayout, Matrix, format_of, matrix_in_file, orient

#: NumPy refuses a header of over 10,000 characters, but only after it has read as much as the header claims.
MAX_HEADER_BYTES = 1 << 16


def open_npy(path: Path, hints: Hints, needed: int) -> Matrix:
    with path.open("rb") as file:
        header = io.BytesIO(file.read(MAX_HEADER_BYTES))
    try:
        is_version_1 = npy_format.read_magic(header)[0] == 1
        read_header = npy_format.read_array_header_1_0 if is_version_1 else npy_format.read_array_header_2_0
        shape, is_fortran, dtype = read_header(header)
    # Python's parser raises the last two for an expression that is nested too deeply.
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError, MemoryError, RecursionError) as error:
        raise InputError(f"is damaged, or is not a file from numpy.save: {error!s:.100}") from None
    offset = header.tell()
    if dtype.hasobject:
        raise InputError("holds pickled objects, which could run code and are never read; save one complex array")
    shape = shape[::-1] if is_fortran else shape
    # From here on, `dtype` is that of I or Q alone, and `shape` counts complex samples.
    if dtype.kind == "c":
        dtype = np.dtype(f"{dtype.str[0]}f{dtype.itemsize // 2}")
    elif shape[-1:] == (2,):
        shape = shape[:-1]
    else:
        raise InputError("holds no complex numbers, nor I and Q side by side in its last dimension")
    sample_format = format_of(dtype)
    channels, samples, is_planar = orient(shape, hints, needed)
    sample_bytes = 2 * dtype.itemsize
    if offset + sample_bytes * channels * samples > path.stat().st_size:
        raise InputError("is shorter than its header says")
    return matrix_in_file(path, FileLayout(offset, sample_bytes, channels, samples, is_planar), sample_format)
