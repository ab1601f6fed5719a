"""Reads the complex matrices of MATLAB's .mat files: the Level 5 format (versions 5 to 7), or HDF5 (version 7.3)."""

import struct
import zlib
from pathlib import Path

from pdpdoa.common.errors import InputError

from ..hints import Hints, how_to_set
from ..storage import natural_order
from .matlab_hdf5 import HDF5_ERRORS, hdf5_variables
from .matlab_level5 import HEADER_BYTES, level5_variables
from .matrix import Matrix

#: Where the header has its version number.
VERSION_OFFSET = 124
#: The version number of a file of version 7.3.
HDF5_VERSION = 0x200
#: Where the header has its endian indicator.
ENDIAN_OFFSET = 126
#: The byte order as `struct` writes it, by the endian indicator.
BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
#: An error message lists no more variables than this.
MAX_LISTED_VARIABLES = 12


def open_matlab(path: Path, hints: Hints, needed: int) -> list[Matrix]:
    """The matrix of each variable that the hints name, or else of the file's only complex variable."""
    with path.open("rb") as file:
        header = file.read(HEADER_BYTES)
    byte_order = BYTE_ORDERS.get(header[ENDIAN_OFFSET:])
    if not byte_order:
        raise InputError("is not a MATLAB file of version 5 or later; in Octave, save it with -v7")
    names = [name.strip() for name in hints.variable.split(",")] if hints.variable else []
    needed_per_variable = 1 if len(names) > 1 else needed
    version = struct.unpack_from(f"{byte_order}H", header, VERSION_OFFSET)[0]
    try:
        if version == HDF5_VERSION:
            variables = hdf5_variables(path, hints, needed_per_variable)
        else:
            variables = level5_variables(path, byte_order, hints, needed_per_variable)
    except (struct.error, zlib.error, *HDF5_ERRORS):
        raise InputError("is damaged or cut short") from None
    _check_choice(names, list(variables), needed)
    return [variables[name]() for name in names or variables]


def _check_choice(chosen: list[str], present: list[str], needed: int) -> None:
    if not present:
        raise InputError("holds no complex matrix outside a struct or a cell; save the samples as one")
    listed = ", ".join(present[:MAX_LISTED_VARIABLES])
    for name in chosen:
        if name not in present:
            raise InputError(f"has no complex variable {name!r:.40}; it has {listed}")
    if not chosen and len(present) > 1:
        example = ",".join(sorted(present, key=natural_order)) if len(present) == needed else present[0]
        raise InputError(
            f"holds several complex variables ({listed}); to choose one, or one for each channel with commas between "
            f"them, {how_to_set(f'variable={example}')}"
        )
