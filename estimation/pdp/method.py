"""The `pdp` method: feeds samples to the kernel that suits the array."""

from collections import deque
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdpdoa.common.simd.jit import Function
from pdpdoa.common.simd.lanes import LANES

from ..arrays.line import LineArray
from ..arrays.model import ArrayModel
from .constants import line_constants, plane_constants
from .table import Table
from .tiles import RUN, narrow

#: The angles and coherences of some snapshots, and perhaps their elevations.
Columns = tuple[NDArray[np.float32], ...]
#: What a kernel gets in place of elevations that nobody wants.
NO_COLUMN = np.empty(0, np.float32)

#: Snapshots converted at a time, so that the copy is still in cache when the kernel reads it.
CONVERT_SNAPSHOTS = 4 * RUN
#: Snapshots in a thread's piece of work: a millisecond or so, far more than handing it over costs.
THREAD_SNAPSHOTS = 64 * RUN


def kernel_for(is_line: bool, has_elevation: bool, is_measured: bool) -> Function:
    """Only its own module is imported."""
    if is_line and not is_measured:
        from .line_kernel import estimate

        return estimate
    from .plane_kernel import estimate_general, estimate_plain

    return estimate_general if has_elevation or is_measured else estimate_plain


class Pdp:
    """Project, polish, certify, and otherwise search."""

    def __init__(self, model: ArrayModel, table: Table, threads: int = 1) -> None:
        self._threads = threads
        self._has_elevation = model.coordinates == 2
        self._kernel = kernel_for(model.is_line, self._has_elevation, model.is_measured)
        if isinstance(model, LineArray):
            self._constants = line_constants(model, table.lines_for(model))
        else:
            self._constants = plane_constants(model, table.cells_for(model))

    def __call__(self, iq: NDArray[Any]) -> Columns:
        count = iq.shape[1]
        room = -(-count // LANES) * LANES
        elevation_deg = np.empty(room, np.float32) if self._has_elevation else NO_COLUMN
        out = np.empty(room, np.float32), np.empty(room, np.float32), elevation_deg
        threads = min(self._threads, count // THREAD_SNAPSHOTS)
        if threads < 2:
            self._run(iq, out)
        else:
            self._share_out(iq, out, threads)
        columns = out[0][:count], out[1][:count]
        return (*columns, elevation_deg[:count]) if self._has_elevation else columns

    def _share_out(self, iq: NDArray[Any], out: Columns, threads: int) -> None:
        """Each thread has a stretch of its own, so that two never fault in one page, and then helps the others."""
        starts = np.arange(0, iq.shape[1], THREAD_SNAPSHOTS)
        stretches = [deque(part.tolist()) for part in np.array_split(starts, threads)]

        def work(own: int) -> None:
            for take in [stretches[own].popleft, *(stretch.pop for stretch in stretches)]:
                while True:
                    try:
                        start = take()
                    except IndexError:
                        break
                    piece = slice(start, start + THREAD_SNAPSHOTS)
                    self._run(iq[:, piece], tuple(column[piece] for column in out))

        with ThreadPoolExecutor(threads - 1) as pool:
            helpers = pool.map(work, range(1, threads))
            work(0)
            list(helpers)

    def _run(self, iq: NDArray[Any], out: Columns) -> None:
        if iq.dtype == np.complex64 and iq.strides[1] == iq.itemsize and iq.flags.aligned:
            self._kernel(iq, *self._constants, *out)
            return
        for start in range(0, iq.shape[1], CONVERT_SNAPSHOTS):
            piece = iq[:, start : start + CONVERT_SNAPSHOTS]
            single = np.empty(piece.shape, np.complex64)
            if piece.itemsize == single.itemsize:
                single[:] = piece
            else:
                narrow(np.require(piece, np.complex128, "A"), single)
            self._kernel(single, *self._constants, *(column[start:] for column in out))
