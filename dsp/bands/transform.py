"""The Fourier transform of a long frame, at only the bins that bands need.

A frame is read as rows of `LANES` samples. One fast transform runs down all the columns at once, and each wanted
bin is then a weighted sum across one row. That is several times quicker than a library's whole transform.
"""

import numpy as np
from numpy.typing import NDArray

from pdpdoa.common.array_types import Integers, Samples
from pdpdoa.common.simd.functions import sincos_turns
from pdpdoa.common.simd.jit import inline, kernel, reads, writes
from pdpdoa.common.simd.lanes import (
    LANES,
    Array,
    complex_total,
    load,
    load_complex,
    new_tile,
    ramp,
    store,
)

ROW = 2 * LANES


@inline
def _transform_columns(samples: Array, roots: Array, work: Array) -> None:
    """Decimation in frequency. Each row of `work` is its real and then its imaginary lanes, in bit-reversed order."""
    rows = work.size // ROW
    for row in range(rows):
        real, imag = load_complex(samples, row * LANES)
        store(work, row * ROW, real)
        store(work, row * ROW + LANES, imag)
    # Depth first, so that all but the first few passes stay in the cache.
    for start in range(0, rows, 2):
        half = (start & -start if start else rows) // 2
        while half:
            for step in range(half):
                upper, lower = (start + step) * ROW, (start + step + half) * ROW
                a, c = load(work, upper), load(work, lower)
                store(work, upper, a + c)
                real = a - c
                b, d = load(work, upper + LANES), load(work, lower + LANES)
                store(work, upper + LANES, b + d)
                imag = b - d
                cosine, sine = roots[np.uint64(2 * (half + step))], roots[np.uint64(2 * (half + step) + 1)]
                store(work, lower, real * cosine - imag * sine)
                store(work, lower + LANES, real * sine + imag * cosine)
            half >>= 1


@inline
def _read_bins(work: Array, order: Array, weights: Array, starts: Array, entries: Array, bins: Array) -> None:
    """Each of a row's entries, from `starts[row]` on, names a row of `weights` and a place in `bins`."""
    for row in range(order.size):
        if starts[row] < starts[row + 1]:
            sine, cosine = sincos_turns(ramp(0.0) * (-order[row] / (order.size * LANES)))
            a, b = load(work, row * ROW), load(work, row * ROW + LANES)
            real, imag = a * cosine - b * sine, a * sine + b * cosine
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                c, d = load(weights, entries[entry, 0] * ROW), load(weights, entries[entry, 0] * ROW + LANES)
                bins[np.uint64(entries[entry, 1])] = complex_total(real * c - imag * d, real * d + imag * c)


@inline
def _filter(bins: Array, gains: Array, first: int, side: int, out: Array) -> float:
    """Put bins from `first` on, times their gains, at their aliases. `side` -1 conjugates them. Returns the energy."""
    energy = 0.0
    for index in range(gains.size):
        value = np.complex64(complex(bins[index].real, side * bins[index].imag)) * gains[index]
        out[np.uint64((first + index) & (out.size - 1))] = value
        energy += np.float64(value.real) ** 2 + np.float64(value.imag) ** 2
    return energy


@kernel(
    reads("complex64", 2),
    reads("float32"),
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
        _transform_columns(frame[n], roots, work)
        _read_bins(work, order, weights, starts[int(with_mirrors)], entries, bins)
        for band in range(len(layout)):
            first, count, column, size, place = layout[band]
            own, at, energy = gains[n, column : column + count], place + n * size, 0.0
            for half in range(1 + (mirrored[band] if n else with_mirrors)):
                out, before = spectra[half, at : at + size], energy
                energy = _filter(bins[half * gains.shape[1] + column :], own, first, 1 - 2 * half, out)
                if n == 0:
                    mirrored[band] = half and energy > mirror_ratio * before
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
        # The roots of the pass whose pairs lie `half` rows apart start at `half`.
        turns = np.concatenate([[0], *(np.arange(1 << bit) / (2 << bit) for bit in range(rows.bit_length() - 1))])
        roots = np.exp(-2j * np.pi * turns).astype(np.complex64).view(np.float32)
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
        """The spectra of the samples and of their conjugates, which hold until the next call.

        The latter are made only for the bands marked in the list: those where the first channel's has over
        `mirror_ratio` times the power, unless that is 0.
        """
        _select(frame, *self._constants, mirror_ratio, self._work, self._spectra, self._mirrored)
        return self._spectra[0], self._spectra[1], self._mirrored.tolist()


def _by_row(bins: Integers, order: Integers) -> tuple[Integers, NDArray[np.int32]]:
    """The `starts` and `entries` of `_read_bins`."""
    rows = order[bins % order.size]
    places = np.argsort(rows, kind="stable")
    entries = np.column_stack([bins[places] // order.size % LANES, places]).astype(np.int32)
    return np.searchsorted(rows[places], np.arange(order.size + 1)), entries
