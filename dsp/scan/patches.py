"""The covariance of every bin in every slice of a window.

A cell is a bin's value in one frame, and a patch holds the sums over its cells in one slice. Those are the channels'
powers, then xᵢxⱼ* for each i > j as two numbers, then the `EXTRAS`, and zeros up to a multiple of `SLICE`.
"""

import math
from typing import Any

import numpy as np
from numba import types

from pdpdoa.common.array_types import Samples
from pdpdoa.common.simd.jit import inline, kernel, reads, writes
from pdpdoa.common.simd.lanes import (
    LANES,
    SLICE,
    Array,
    load,
    load_complex,
    load_slice,
    maximum,
    new_tile,
    splat,
    sqrt,
    store,
)

from .layout import Layout

#: After the covariance: Σ x[t]ᴴx[t + 1] as two numbers, and the root of Σ |xᵢ|²|xⱼ|² over all i > j.
LAGGED, CROSS, EXTRAS = 0, 2, 3
#: In `owners`: a patch that no signal has yet, and one that none may have.
FREE, NOBODY = 0, -1
#: What kernels take of a `Patches`: its sums, the frames of each slice, and its owners.
GRID_TYPES = reads("float32", 3), reads("int64"), writes("int32", 2)
#: Slices from the first to before the second, and bins from the third to before the fourth.
Box = tuple[int, int, int, int]
#: An owner and a box.
OWNED_TYPES = "int64", types.UniTuple(types.int64, 4)


@inline
def clear(total: Array) -> None:
    for at in range(total.size):
        total[at] = 0


@inline
def add_patch(sums: Array, index: int, k: int, total: Array) -> None:
    for at in range(0, total.size, SLICE):
        store(total, at, load_slice(total, at) + load_slice(sums, (index, k, at)))


@inline
def add_box(grid: Any, box: Any, owner: int, total: Array) -> int:
    """Add the owner's patches in a box. Returns how many cells they have."""
    sums, frames, owners = grid
    cells = 0
    for index in range(box[0], box[1]):
        for k in range(box[2], box[3]):
            if owners[np.uint64(index), np.uint64(k)] == owner:
                add_patch(sums, index, k, total)
                cells += frames[np.uint64(index)]
    return cells


@inline
def unpack(total: Array, matrix: Array) -> None:
    """Add a patch's covariance to a Hermitian matrix."""
    at = len(matrix)
    for i in range(len(matrix)):
        matrix[i, i] += total[i]
        for j in range(i):
            matrix[i, j] += complex(total[at], total[at + 1])
            matrix[j, i] = matrix[i, j].conjugate()
            at += 2


@inline
def _correlate(x: Array, frames: int, channels: int, rows: Array) -> None:
    """x[2 · (f · channels + n)] and the next row hold channel n in frame f. Frame 0 is the one before these."""
    height, at = 2 * channels, channels
    trace = lag_real = lag_imag = cross = splat(0.0)
    for i in range(channels):
        own = splat(0.0)
        for row in range(height + 2 * i, (frames + 1) * height, height):
            a, b, c, d = load(x, row), load(x, row + 1), load(x, row - height), load(x, row - height + 1)
            own, lag_real, lag_imag = own + a * a + b * b, lag_real + a * c + b * d, lag_imag + b * c - a * d
        store(rows, i, own)
        trace += own
        for j in range(i):
            real = imag = splat(0.0)
            for row in range(height, (frames + 1) * height, height):
                a, b = load(x, row + 2 * i), load(x, row + 2 * i + 1)
                c, d = load(x, row + 2 * j), load(x, row + 2 * j + 1)
                real, imag = real + a * c + b * d, imag + b * c - a * d
            store(rows, at, real)
            store(rows, at + 1, imag)
            at += 2
    scale = 1.0 / maximum(trace, 1e-36)  # Fourth powers would leave single precision's range.
    for frame in range(1, frames + 1):
        earlier = splat(0.0)
        for row in range(frame * height, (frame + 1) * height, 2):
            share = (load(x, row) * load(x, row) + load(x, row + 1) * load(x, row + 1)) * scale
            cross, earlier = cross + share * earlier, earlier + share
    store(rows, at + LAGGED, lag_real)
    store(rows, at + LAGGED + 1, lag_imag)
    store(rows, at + CROSS, sqrt(cross) * trace)


@kernel(
    reads("complex64", 3),
    reads("complex64", 2),
    "boolean",
    writes("float32", 3),
    writes("float32", 2),
    writes("complex64", 2),
)
def _accumulate(cells: Array, gains: Array, is_first: bool, latest: Array, sums: Array, mirrors: Array) -> None:
    """Add cells [frames, channels, bins], times their gains, to one slice. `latest` keeps the last frame."""
    frames, channels, bins = cells.shape
    x, rows, last = new_tile(2 * channels * (frames + 1)), new_tile(sums.shape[1]), channels**2 + CROSS
    for k in range(0, bins, LANES):
        for n in range(channels):
            c, d = load_complex(gains, (n, k))
            real, imag = load(latest, (n, 0, k)), load(latest, (n, 1, k))
            for frame in range(frames + 1):
                if frame:
                    a, b = load_complex(cells, (frame - 1, n, k))
                    real, imag = a * c - b * d, a * d + b * c
                store(x, 2 * (frame * channels + n), real)
                store(x, 2 * (frame * channels + n) + 1, imag)
            store(latest, (n, 0, k), real)
            store(latest, (n, 1, k), imag)
        _correlate(x, frames, channels, rows)
        for lane in range(LANES):
            patch = sums[k + lane]
            if is_first:
                for row in range(last + 1):
                    patch[row] = rows[row, lane]
            else:
                for row in range(last):
                    patch[row] += rows[row, lane]
                patch[last] = math.sqrt(np.float64(patch[last]) ** 2 + np.float64(rows[last, lane]) ** 2)
    for n in range(channels):
        shared = mirrors[n]
        if is_first:
            clear(shared)
        for frame in range(frames):
            own = cells[frame, n]
            for k in range(shared.size):
                shared[k] += own[np.uint64(bins // 2 + k)] * own[np.uint64(bins // 2 - k)]


class Patches:
    """A window's slices, between its guards."""

    def __init__(self, layout: Layout) -> None:
        self.channels, self.bins = channels, bins = layout.channels, layout.bins
        #: The window's own slices.
        self.window = range(layout.guards, layout.guards + layout.slices)
        slices, size = layout.slices + 2 * layout.guards, -(-(channels**2 + EXTRAS) // SLICE) * SLICE
        self.sums = new_tile(slices * bins * size // LANES).reshape(slices, bins, size)
        self.frames = np.zeros(slices, np.int64)
        self.owners = np.zeros((slices, bins), np.int32)
        #: As `GRID_TYPES`.
        self.grid = self.sums, self.frames, self.owners
        #: For each channel, Σ x[k] x[-k] with k counted from DC, before the gains. An IQ image shows in it.
        self.mirrors = np.zeros((slices, channels, bins // 2), np.complex64)
        self._latest = np.zeros((channels, 2, bins), np.float32)

    def add(self, index: int, cells: Samples, gains: Samples) -> None:
        _accumulate(cells, gains, not self.frames[index], self._latest, self.sums[index], self.mirrors[index])
        self.frames[index] += len(cells)

    def advance(self) -> None:
        """Go on to the next window, whose first slices are here already."""
        kept = len(self.frames) - len(self.window)
        for values in (self.sums, self.mirrors, self.frames):
            values[:kept] = values[len(self.window) :]
        self.frames[kept:] = 0

    def hand_over(self, box: Box, owner: int, to: int) -> None:
        owners = self.owners[box[0] : box[1], box[2] : box[3]]
        owners[owners == owner] = to

    def release(self) -> None:
        """Make every patch free, apart from those of DC and of empty slices."""
        is_empty = self.frames == 0
        self.sums[is_empty], self.mirrors[is_empty] = 0, 0
        self.owners[:] = FREE
        self.owners[is_empty] = self.owners[:, self.bins // 2] = NOBODY
