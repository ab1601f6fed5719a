"""The Fourier transform of a long frame, at only the bins that bands need.

A frame is read as rows of `LANES` samples. One fast transform runs down all the columns at once, and each wanted
bin is then a weighted sum across one row. That is several times quicker than a library's whole transform.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdpdoa.common.array_types import Integers, Samples
from pdpdoa.common.simd.functions import sincos_turns
from pdpdoa.common.simd.jit import inline, kernel, reads, writes
from pdpdoa.common.simd.lanes import (
    LANES,
    SLICE,
    Array,
    Lanes,
    complex_total,
    load,
    load_complex_slice,
    load_slice,
    new_tile,
    ramp,
    store,
)

ROW = 2 * LANES


@inline
def _store_turned(work: Array, at: int, real: Lanes, imag: Lanes, root: complex) -> None:
    store(work, at, real * root.real - imag * root.imag)
    store(work, at + LANES, real * root.imag + imag * root.real)


@inline
def _two_passes(work: Array, at: int, apart: int, roots: Any, w: Any, x: Any, y: Any, z: Any) -> None:
    """A radix-4 butterfly on slices of four rows, which lie so far apart in `work`."""
    a, b, c, d = w[0] + y[0], w[1] + y[1], x[0] + z[0], x[1] + z[1]
    e, f, g, h = w[0] - y[0], w[1] - y[1], x[0] - z[0], x[1] - z[1]
    store(work, at, a + c)
    store(work, at + LANES, b + d)
    _store_turned(work, at + apart, a - c, b - d, roots[1])
    _store_turned(work, at + 2 * apart, e + h, f - g, roots[0])
    _store_turned(work, at + 3 * apart, e - h, f + g, roots[2])


@inline
def _triple(roots: Array, number: int) -> tuple[complex, complex, complex]:
    return roots[np.uint64(3 * number)], roots[np.uint64(3 * number + 1)], roots[np.uint64(3 * number + 2)]


@inline
def _first_passes(samples: Array, roots: Array, work: Array) -> None:
    rows, apart = samples.size // LANES // 4, samples.size // 4
    for row in range(rows):
        own = _triple(roots, rows + row)
        for at in range(row * LANES, (row + 1) * LANES, SLICE):
            w, x = load_complex_slice(samples, at), load_complex_slice(samples, at + apart)
            y, z = load_complex_slice(samples, at + 2 * apart), load_complex_slice(samples, at + 3 * apart)
            _two_passes(work, at + row * LANES, 2 * apart, own, w, x, y, z)


@inline
def _slice_at(work: Array, at: int) -> tuple[Lanes, Lanes]:
    return load_slice(work, at), load_slice(work, at + LANES)


@inline
def _later_passes(work: Array, start: int, rows: int, roots: Array) -> None:
    """On four times so many rows."""
    apart = rows * ROW
    for row in range(rows):
        own, first = _triple(roots, rows + row), (start + row) * ROW
        for lane in range(0, LANES, SLICE):
            at = first + lane
            w, x = _slice_at(work, at), _slice_at(work, at + apart)
            y, z = _slice_at(work, at + 2 * apart), _slice_at(work, at + 3 * apart)
            _two_passes(work, at, apart, own, w, x, y, z)


@inline
def _load_row(work: Array, row: int) -> tuple[Lanes, Lanes]:
    return load(work, row * ROW), load(work, row * ROW + LANES)


@inline
def _read_row(real: Lanes, imag: Lanes, row: int, reading: Any, bins: Array) -> None:
    """Each of its entries, from `starts[row]` on, names a row of `weights` and a place in `bins`."""
    order, weights, starts, entries = reading
    if starts[row] < starts[row + 1]:
        sine, cosine = sincos_turns(ramp(0.0) * (-order[row] / (order.size * LANES)))
        real, imag = real * cosine - imag * sine, real * sine + imag * cosine
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            c, d = _load_row(weights, entries[entry, 0])
            bins[np.uint64(entries[entry, 1])] = complex_total(real * c - imag * d, real * d + imag * c)


@inline
def _transform(samples: Array, roots: Array, work: Array, reading: Any, bins: Array) -> None:
    """Decimation in frequency. Each row of `work` is its real and then its imaginary lanes, in bit-reversed order."""
    rows = work.size // ROW
    _first_passes(samples, roots, work)
    leaf = rows // 4
    while leaf > 2:
        leaf //= 4
    # Depth first, so that the later passes and the reading stay in the cache.
    for start in range(0, rows, leaf):
        size = rows // 4
        while size > leaf:
            if start & (size - 1) == 0:
                _later_passes(work, start, size // 4, roots)
            size //= 4
        for row in range(start, start + leaf):
            real, imag = _load_row(work, start)
            if leaf == 2:
                other, sign = _load_row(work, start + 1), 1 - 2 * (row - start)
                real, imag = real + other[0] * sign, imag + other[1] * sign
            _read_row(real, imag, row, reading, bins)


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
    reads("int64"),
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
    order: Array,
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
        _transform(frame[n], roots, work, (order, weights, starts[int(with_mirrors)], entries), bins)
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

        All sizes are powers of two, and the frame's at least 4 · `LANES`.
        """
        rows, counts = size // LANES, [own.shape[1] for own in gains]
        # The triples of roots for rows that lie `apart` start at the triple of that number.
        turns = np.concatenate([[0], *(np.arange(1 << bit) / (4 << bit) for bit in range(rows.bit_length() - 2))])
        roots = np.exp(-2j * np.pi * np.outer(turns, [1, 2, 3])).astype(np.complex64).ravel()
        order = np.arange(rows).reshape((2,) * (rows.bit_length() - 1)).T.ravel()
        across = np.exp(-2j * np.pi / LANES * np.outer(np.arange(LANES), np.arange(LANES)))
        weights = new_tile(2 * LANES).reshape(-1)
        weights[:] = np.hstack([across.real, across.imag]).ravel()
        bins = np.concatenate([first + np.arange(count) for first, count in zip(firsts, counts, strict=True)])
        (own_starts, own), (both_starts, both) = _by_row(bins, order), _by_row(np.append(bins, -bins), order)
        starts, entries = np.array([own_starts, both_starts + len(own)], np.int32), np.concatenate([own, both])
        #: Where each band's spectrum [channels, size] starts among all, and then their end.
        self.places: list[int] = (len(gains[0]) * np.cumsum([0, *sizes])).tolist()
        layout = np.column_stack([firsts, counts, np.cumsum([0, *counts[:-1]]), sizes, self.places[:-1]])
        self._constants = roots, order, weights, starts, entries, layout, np.concatenate(gains, axis=1)
        self._work = new_tile(2 * rows).reshape(-1)
        self._spectra = np.zeros((2, self.places[-1]), np.complex64)
        self._mirrored = np.zeros(len(sizes), bool)

    def __call__(self, frame: Samples, mirror_ratio: float) -> tuple[Samples, Samples, list[bool]]:
        """The spectra of the samples and of their conjugates, which are the caller's until the next call.

        The latter are made only for the bands marked in the list: those where the first channel's has over
        `mirror_ratio` times the power, unless that is 0.
        """
        _select(frame, *self._constants, mirror_ratio, self._work, self._spectra, self._mirrored)
        return self._spectra[0], self._spectra[1], self._mirrored.tolist()


def _by_row(bins: Integers, order: Integers) -> tuple[Integers, NDArray[np.int32]]:
    """The `starts` and `entries` of `_read_row`."""
    rows = order[bins % order.size]
    places = np.argsort(rows, kind="stable")
    entries = np.column_stack([bins[places] // order.size % LANES, places]).astype(np.int32)
    return np.searchsorted(rows[places], np.arange(order.size + 1)), entries
