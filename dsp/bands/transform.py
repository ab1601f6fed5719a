"""The Fourier transform of a long frame, at only the bins that bands need.

A frame is read as rows of samples, each of four slices. One fast transform runs down all the columns at once.
A last butterfly folds each row's slices, and each wanted bin is then a weighted sum across one of them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdpdoa.common.array_types import Floats, Integers, Samples
from pdpdoa.common.simd.jit import inline, kernel, reads, writes
from pdpdoa.common.simd.lanes import LANES, SLICE, Array, complex_total, load_complex_slice, load_slice, new_tile, store
from pdpdoa.common.simd.pairs import Pair, butterfly, times

#: The samples of a row, on any processor.
COLUMNS = 4 * SLICE
#: The floats of a row of work: its real parts, and then its imaginary ones.
ROW = 2 * COLUMNS


@inline
def _get(work: Array, at: int, apart: int = COLUMNS) -> Pair:
    return load_slice(work, at), load_slice(work, at + apart)


@inline
def _put(work: Array, at: int, x: Pair) -> None:
    store(work, at, x[0])
    store(work, at + COLUMNS, x[1])


@inline
def _root(roots: Array, at: int) -> tuple[float, float]:
    return roots[np.uint64(at)].real, roots[np.uint64(at)].imag


@inline
def _put_turned(work: Array, at: int, apart: int, outputs: Any, roots: Array, triple: int) -> None:
    _put(work, at, outputs[0])
    _put(work, at + apart, times(outputs[2], _root(roots, 3 * triple + 1)))
    _put(work, at + 2 * apart, times(outputs[1], _root(roots, 3 * triple)))
    _put(work, at + 3 * apart, times(outputs[3], _root(roots, 3 * triple + 2)))


@inline
def _first_pass(samples: Array, roots: Array, work: Array) -> None:
    apart = samples.size // 4
    for at in range(0, apart, SLICE):
        w, x = load_complex_slice(samples, at), load_complex_slice(samples, at + apart)
        y, z = load_complex_slice(samples, at + 2 * apart), load_complex_slice(samples, at + 3 * apart)
        _put_turned(work, at + (at & -COLUMNS), 2 * apart, butterfly(w, x, y, z), roots, (apart + at) // COLUMNS)


@inline
def _later_pass(work: Array, start: int, size: int, roots: Array) -> None:
    """On `size` rows from `start` on."""
    apart = size // 4 * ROW
    for row in range(size // 4):
        for lane in range(0, COLUMNS, SLICE):
            at = (start + row) * ROW + lane
            w, x, y, z = _get(work, at), _get(work, at + apart), _get(work, at + 2 * apart), _get(work, at + 3 * apart)
            _put_turned(work, at, apart, butterfly(w, x, y, z), roots, size // 4 + row)
    for lane in range(0, COLUMNS if size == 2 else 0, SLICE):
        at = start * ROW + lane
        w, x = _get(work, at), _get(work, at + ROW)
        _put(work, at, (w[0] + x[0], w[1] + x[1]))
        _put(work, at + ROW, (w[0] - x[0], w[1] - x[1]))


@inline
def _read_row(work: Array, row: int, reading: Any, bins: Array) -> None:
    """Each of its entries, from `starts[row]` on, names a row of `weights` and a place in `bins`."""
    slice_roots, lane_roots, weights, starts, entries = reading
    if starts[row] == starts[row + 1]:
        return
    at, turn = row * ROW, _get(lane_roots, 2 * SLICE * row, SLICE)
    folded = butterfly(
        _get(work, at),
        times(_get(work, at + SLICE), _root(slice_roots, 3 * row)),
        times(_get(work, at + 2 * SLICE), _root(slice_roots, 3 * row + 1)),
        times(_get(work, at + 3 * SLICE), _root(slice_roots, 3 * row + 2)),
    )
    for index in range(4):
        _put(work, at + index * SLICE, times(folded[index], turn))
    for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
        own = entries[entry, 0]
        real, imag = times(_get(work, at + (own & 3) * SLICE), _get(weights, 2 * SLICE * own, SLICE))
        bins[np.uint64(entries[entry, 1])] = complex_total(real, imag)


@inline
def _transform(samples: Array, roots: Array, work: Array, reading: Any, bins: Array) -> None:
    """Decimation in frequency, which leaves the rows in bit-reversed order."""
    rows = work.size // ROW
    _first_pass(samples, roots, work)
    # Depth first, so that the later passes and the reading stay in the cache.
    for row in range(rows):
        size = rows // 4 if row % 2 == 0 else 0
        while size > 1:
            if row & (size - 1) == 0:
                _later_pass(work, row, size, roots)
            size >>= 2
        _read_row(work, row, reading, bins)


@inline
def _filter(bins: Array, gains: Array, first: int, side: int, out: Array) -> None:
    """Put bins from `first` on, times their gains, at their aliases. `side` -1 conjugates them."""
    start = first & (out.size - 1)
    unwrapped = min(gains.size, out.size - start)
    for at in range(out.size):
        out[at] = 0
    for low, high, shift in ((0, unwrapped, start), (unwrapped, gains.size, start - out.size)):
        given, own, to = bins[low:high], gains[low:high], out[low + shift : high + shift]
        for at in range(high - low):
            to[at] = np.complex64(complex(given[at].real, np.float32(side) * given[at].imag)) * own[at]


@inline
def _energy(bins: Array) -> float:
    energy = 0.0
    for at in range(bins.size):
        energy += np.float64(bins[at].real) ** 2 + np.float64(bins[at].imag) ** 2
    return energy


@kernel(
    reads("complex64", 2),
    reads("complex64"),
    reads("complex64"),
    reads("float32"),
    reads("float32"),
    reads("int32", 2),
    reads("int32", 2),
    reads("int64", 2),
    reads("complex64", 2),
    "float64",
    writes("float32"),
    writes("complex64", 2),
    writes("boolean"),
    reorder_sums=True,
)
def _select(
    frame: Array,
    roots: Array,
    slice_roots: Array,
    lane_roots: Array,
    weights: Array,
    starts: Array,
    entries: Array,
    layout: Array,
    gains: Array,
    mirror_ratio: float,
    work: Array,
    spectra: Array,
    mirrored: Array,
) -> None:
    bins, with_mirrors = np.empty(2 * gains.shape[1], np.complex64), mirror_ratio > 0
    for n in range(len(frame)):
        reading = slice_roots, lane_roots, weights, starts[int(with_mirrors)], entries
        _transform(frame[n], roots, work, reading, bins)
        for band in range(len(layout)):
            first, count, column, size, place = layout[band]
            own, at = gains[n, column : column + count], place + n * size
            for half in range(1 + (mirrored[band] if n else with_mirrors)):
                _filter(bins[half * gains.shape[1] + column :], own, first, 1 - 2 * half, spectra[half, at : at + size])
            if n == 0 and with_mirrors:
                mirrored[band] = _energy(spectra[1, at : at + size]) > mirror_ratio * _energy(
                    spectra[0, at : at + size]
                )
        with_mirrors = False
        for band in range(len(layout)):
            with_mirrors |= mirrored[band]


class BinSelector:
    """Gives each band its own small spectrum, whose inverse transform is the band, filtered and decimated."""

    def __init__(self, size: int, firsts: list[int], gains: list[Samples], sizes: list[int]) -> None:
        """Each band has a first bin, the gains [channels, bins] from there on, and the size of its spectrum.

        All sizes are powers of two, and the frame's at least 4 · `COLUMNS`.
        """
        rows, counts = size // COLUMNS, [own.shape[1] for own in gains]
        # The triples of roots for rows that lie `apart` start at the triple of that number.
        turns = np.concatenate([[0], *(np.arange(1 << bit) / (4 << bit) for bit in range(rows.bit_length() - 2))])
        roots = _roots(turns, [1, 2, 3]).ravel()
        order = np.arange(rows).reshape((2,) * (rows.bit_length() - 1)).T.ravel()
        slice_roots, lane_roots = _roots(order / size * SLICE, [1, 2, 3]).ravel(), _for_slices(order / size)
        weights = _for_slices(np.arange(COLUMNS) / COLUMNS)
        bins = np.concatenate([first + np.arange(count) for first, count in zip(firsts, counts, strict=True)])
        (own_starts, own), (both_starts, both) = _by_row(bins, order), _by_row(np.append(bins, -bins), order)
        starts, entries = np.array([own_starts, both_starts + len(own)], np.int32), np.concatenate([own, both])
        #: Where each band's spectrum [channels, size] starts among all, and then their end.
        self.places: list[int] = (len(gains[0]) * np.cumsum([0, *sizes])).tolist()
        layout = np.column_stack([firsts, counts, np.cumsum([0, *counts[:-1]]), sizes, self.places[:-1]])
        self._constants = (
            roots,
            slice_roots,
            lane_roots,
            weights,
            starts,
            entries,
            layout,
            np.concatenate(gains, axis=1),
        )
        self._work = new_tile(rows * ROW // LANES).reshape(-1)
        self._spectra = np.zeros((2, self.places[-1]), np.complex64)
        self._mirrored = np.zeros(len(sizes), bool)

    def __call__(self, frame: Samples, mirror_ratio: float) -> tuple[Samples, Samples, list[bool]]:
        """The spectra of the samples and of their conjugates, which are the caller's until the next call.

        The latter are made only for the bands marked in the list: those where the first channel's has over
        `mirror_ratio` times the power, unless that is 0.
        """
        _select(frame, *self._constants, mirror_ratio, self._work, self._spectra, self._mirrored)
        return self._spectra[0], self._spectra[1], self._mirrored.tolist()


def _roots(turns: Floats, multiples: Sequence[int]) -> Samples:
    return np.exp(-2j * np.pi * np.outer(turns, multiples)).astype(np.complex64)


def _for_slices(turns: Floats) -> NDArray[np.float32]:
    """For each, the real and then the imaginary parts of its multiples across a slice."""
    roots = _roots(turns, range(SLICE))
    return np.hstack([roots.real, roots.imag]).ravel()


def _by_row(bins: Integers, order: Integers) -> tuple[Integers, NDArray[np.int32]]:
    """The `starts` and `entries` of `_read_row`."""
    rows = order[bins % order.size]
    places = np.argsort(rows, kind="stable")
    entries = np.column_stack([bins[places] // order.size % COLUMNS, places]).astype(np.int32)
    return np.searchsorted(rows[places], np.arange(order.size + 1)), entries
