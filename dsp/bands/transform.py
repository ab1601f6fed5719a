"""A pruned FFT: the Fourier transform of a long frame, at only the bins that the bands need.

It is a Cooley-Tukey decomposition. The frame of N samples is read as R rows of `COLUMNS`, and one radix-4
decimation-in-frequency FFT runs down all the columns at once, giving Y[row, column]. A wanted bin k is then

    X[k] = Σ over the columns c of Y[k mod R, c] · exp(−2πi k c / N).

A row is four SIMD slices wide, so that sum is one more radix-4 butterfly across the slices, which all bins of the row
share, and a weighted sum across the lanes of one slice.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdpdoa.common.array_types import Floats, Integers, Samples
from pdpdoa.common.simd.jit import inline, kernel, reads, writes
from pdpdoa.common.simd.lanes import LANES, SLICE, Array, complex_total, load_complex_slice, load_slice, new_tile, store
from pdpdoa.common.simd.pairs import Pair, butterfly, multiply

#: The samples of a row, on any processor.
COLUMNS = 4 * SLICE
#: The floats of a row of the work array: its real parts, and then its imaginary ones.
ROW_FLOATS = 2 * COLUMNS
#: The first radix-4 pass needs four rows.
MIN_FRAME_SAMPLES = 4 * COLUMNS


@inline
def _load_pair(array: Array, at: int, imag_offset: int = COLUMNS) -> Pair:
    return load_slice(array, at), load_slice(array, at + imag_offset)


@inline
def _store_pair(work: Array, at: int, x: Pair) -> None:
    store(work, at, x[0])
    store(work, at + COLUMNS, x[1])


@inline
def _twiddle(twiddles: Array, at: int) -> tuple[float, float]:
    # An unsigned index needs no check for wrapping.
    return twiddles[np.uint64(at)].real, twiddles[np.uint64(at)].imag


@inline
def _store_twiddled(work: Array, at: int, stride: int, outputs: Any, twiddles: Array, triple: int) -> None:
    """Stores a butterfly's outputs times one triple of twiddle factors, in bit-reversed order."""
    _store_pair(work, at, outputs[0])
    _store_pair(work, at + stride, multiply(outputs[2], _twiddle(twiddles, 3 * triple + 1)))
    _store_pair(work, at + 2 * stride, multiply(outputs[1], _twiddle(twiddles, 3 * triple)))
    _store_pair(work, at + 3 * stride, multiply(outputs[3], _twiddle(twiddles, 3 * triple + 2)))


@inline
def _first_pass(samples: Array, twiddles: Array, work: Array) -> None:
    """The radix-4 pass over all rows, which also deinterleaves the samples into `work`."""
    stride = samples.size // 4
    for at in range(0, stride, SLICE):
        outputs = butterfly(
            load_complex_slice(samples, at),
            load_complex_slice(samples, at + stride),
            load_complex_slice(samples, at + 2 * stride),
            load_complex_slice(samples, at + 3 * stride),
        )
        earlier_rows_samples = at & -COLUMNS  # Each of them takes two floats of `work`.
        _store_twiddled(work, at + earlier_rows_samples, 2 * stride, outputs, twiddles, (stride + at) // COLUMNS)


@inline
def _later_pass(work: Array, first_row: int, rows: int, twiddles: Array) -> None:
    """A radix-4 pass over so many rows in place, or a radix-2 pass if they are only two."""
    if rows == 2:
        for column in range(0, COLUMNS, SLICE):
            at = first_row * ROW_FLOATS + column
            upper = _load_pair(work, at)
            lower = _load_pair(work, at + ROW_FLOATS)
            _store_pair(work, at, (upper[0] + lower[0], upper[1] + lower[1]))
            _store_pair(work, at + ROW_FLOATS, (upper[0] - lower[0], upper[1] - lower[1]))
        return
    stride = rows // 4 * ROW_FLOATS
    for row in range(rows // 4):
        for column in range(0, COLUMNS, SLICE):
            at = (first_row + row) * ROW_FLOATS + column
            outputs = butterfly(
                _load_pair(work, at),
                _load_pair(work, at + stride),
                _load_pair(work, at + 2 * stride),
                _load_pair(work, at + 3 * stride),
            )
            _store_twiddled(work, at, stride, outputs, twiddles, rows // 4 + row)


@inline
def _finish_row(work: Array, row: int, tables: Any, bins: Array) -> None:
    """Sums across a row for each wanted bin that lies in it. The tables are described in `_Tables`."""
    slice_twiddles, lane_twiddles, lane_weights, row_starts, entries = tables
    if row_starts[row] == row_starts[row + 1]:
        return
    at = row * ROW_FLOATS
    lane_twiddle = _load_pair(lane_twiddles, 2 * SLICE * row, SLICE)
    outputs = butterfly(
        _load_pair(work, at),
        multiply(_load_pair(work, at + SLICE), _twiddle(slice_twiddles, 3 * row)),
        multiply(_load_pair(work, at + 2 * SLICE), _twiddle(slice_twiddles, 3 * row + 1)),
        multiply(_load_pair(work, at + 3 * SLICE), _twiddle(slice_twiddles, 3 * row + 2)),
    )
    for index in range(4):
        _store_pair(work, at + index * SLICE, multiply(outputs[index], lane_twiddle))
    for entry in range(np.uint64(row_starts[row]), np.uint64(row_starts[row + 1])):
        bin_in_row = entries[entry, 0]
        output = _load_pair(work, at + (bin_in_row & 3) * SLICE)
        real, imag = multiply(output, _load_pair(lane_weights, 2 * SLICE * bin_in_row, SLICE))
        bins[np.uint64(entries[entry, 1])] = complex_total(real, imag)


@inline
def _transform(samples: Array, twiddles: Array, work: Array, tables: Any, bins: Array) -> None:
    """Fills `bins` for one channel. Decimation in frequency leaves the rows of `work` in bit-reversed order."""
    rows = work.size // ROW_FLOATS
    _first_pass(samples, twiddles, work)
    # The passes run depth first, so that the later ones and the sums across a row stay in the cache.
    for row in range(rows):
        if row % 2 == 0:  # No block of rows starts at an odd one.
            block_rows = rows // 4
            while block_rows > 1:
                if row & (block_rows - 1) == 0:
                    _later_pass(work, row, block_rows, twiddles)
                block_rows >>= 2
        _finish_row(work, row, tables, bins)


@inline
def _filter_and_alias(bins: Array, gains: Array, first_bin: int, imag_sign: int, out: Array) -> None:
    """Puts the bins times their gains at their aliases in `out`. An `imag_sign` of −1 conjugates the bins."""
    start = first_bin & (out.size - 1)
    before_wrap = min(gains.size, out.size - start)
    for at in range(out.size):
        out[at] = 0
    for low, high, shift in ((0, before_wrap, start), (before_wrap, gains.size, start - out.size)):
        source = bins[low:high]
        gain = gains[low:high]
        target = out[low + shift : high + shift]
        for at in range(high - low):
            target[at] = np.complex64(complex(source[at].real, np.float32(imag_sign) * source[at].imag)) * gain[at]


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
    twiddles: Array,
    slice_twiddles: Array,
    lane_twiddles: Array,
    lane_weights: Array,
    row_starts: Array,
    entries: Array,
    layout: Array,
    gains: Array,
    image_band_ratio: float,
    work: Array,
    spectra: Array,
    has_image_band: Array,
) -> None:
    """Fills spectra[0] with the bands, and spectra[1] with the image bands that it marks in `has_image_band`."""
    wanted_bins = gains.shape[1]
    bins = np.empty(2 * wanted_bins, np.complex64)  # The bins at the negated frequencies follow the wanted ones.
    # The first channel gets every image band, and decides which of them the other channels get.
    with_images = image_band_ratio > 0
    for n in range(len(frame)):
        tables = slice_twiddles, lane_twiddles, lane_weights, row_starts[1 if with_images else 0], entries
        _transform(frame[n], twiddles, work, tables, bins)
        for band in range(len(layout)):
            first_bin, bin_count, first_gain, size, offset = layout[band]
            band_gains = gains[n, first_gain : first_gain + bin_count]
            start = offset + n * size
            stop = start + size
            needs_image = with_images if n == 0 else has_image_band[band]
            sides = 2 if needs_image else 1
            for side in range(sides):
                band_bins = bins[side * wanted_bins + first_gain :]
                _filter_and_alias(band_bins, band_gains, first_bin, 1 - 2 * side, spectra[side, start:stop])
            if n == 0 and with_images:
                image_band_energy = _energy(spectra[1, start:stop])
                has_image_band[band] = image_band_energy > image_band_ratio * _energy(spectra[0, start:stop])
        with_images = False
        for band in range(len(layout)):
            with_images |= has_image_band[band]


class _Tables(NamedTuple):
    """The constant arguments of `_select`, in its order."""

    #: Triples of twiddle factors for the passes. Those of a pass whose rows are m apart start at triple m.
    twiddles: Samples
    #: For each row, the triple of twiddle factors for its second, third and fourth slice.
    slice_twiddles: Samples
    #: For each row, the twiddle factors across the lanes of a slice.
    lane_twiddles: NDArray[np.float32]
    #: For each of a row's `COLUMNS` bins, the weights across the lanes of a slice.
    lane_weights: NDArray[np.float32]
    #: Where each row's `entries` start: [0] for the bands' bins alone, and [1] with those of the image bands.
    row_starts: NDArray[np.int32]
    #: For each wanted bin, its number within its row and its place in the output.
    entries: NDArray[np.int32]
    #: For each band: its first bin, its number of bins, its first column of `gains`, its spectrum's size and offset.
    layout: Integers
    #: [channels, the bins of all bands].
    gains: Samples


class BinSelector:
    """Gives each band a small spectrum, whose inverse transform is the band, filtered and decimated."""

    def __init__(self, size: int, first_bins: list[int], gains: list[Samples], output_sizes: list[int]) -> None:
        """Each band has a first bin, the gains [channels, bins] from there on, and the size of its spectrum.

        All sizes are powers of two, and the frame's `size` is at least `MIN_FRAME_SAMPLES`.
        """
        rows = size // COLUMNS
        channels = len(gains[0])
        #: Where each band's spectrum [channels, output size] starts among all, and then their end.
        self.offsets: list[int] = (channels * np.cumsum([0, *output_sizes])).tolist()

        bin_counts = [band_gains.shape[1] for band_gains in gains]
        first_gains = np.cumsum([0, *bin_counts[:-1]])
        bins = np.concatenate([first + np.arange(count) for first, count in zip(first_bins, bin_counts, strict=True)])
        bit_reversed = np.arange(rows).reshape((2,) * (rows.bit_length() - 1)).T.ravel()
        band_starts, band_entries = _group_by_row(bins, bit_reversed)
        both_starts, both_entries = _group_by_row(np.append(bins, -bins), bit_reversed)
        pass_cycles = [np.arange(1 << bit) / (4 << bit) for bit in range(rows.bit_length() - 2)]
        self._tables = _Tables(
            twiddles=_twiddle_factors(np.concatenate([[0], *pass_cycles]), [1, 2, 3]).ravel(),
            slice_twiddles=_twiddle_factors(bit_reversed / size * SLICE, [1, 2, 3]).ravel(),
            lane_twiddles=_across_lanes(bit_reversed / size),
            lane_weights=_across_lanes(np.arange(COLUMNS) / COLUMNS),
            row_starts=np.array([band_starts, both_starts + len(band_entries)], np.int32),
            entries=np.concatenate([band_entries, both_entries]),
            layout=np.column_stack([first_bins, bin_counts, first_gains, output_sizes, self.offsets[:-1]]),
            gains=np.concatenate(gains, axis=1),
        )
        self._work = new_tile(rows * ROW_FLOATS // LANES).reshape(-1)
        self._spectra = np.zeros((2, self.offsets[-1]), np.complex64)
        self._has_image_band = np.zeros(len(output_sizes), bool)

    def __call__(self, frame: Samples, image_band_ratio: float) -> tuple[Samples, Samples, list[bool]]:
        """The bands' spectra, their image bands' spectra, and which bands have the latter.

        An image band is computed if, in the first channel, it has over `image_band_ratio` times its band's power. With
        a ratio of 0, none is. The next call overwrites the spectra.
        """
        _select(frame, *self._tables, image_band_ratio, self._work, self._spectra, self._has_image_band)
        return self._spectra[0], self._spectra[1], self._has_image_band.tolist()


def _twiddle_factors(cycles: Floats, multiples: Sequence[int]) -> Samples:
    """exp(−2πi · cycles · multiple), with a column for each multiple."""
    return np.exp(-2j * np.pi * np.outer(cycles, multiples)).astype(np.complex64)


def _across_lanes(cycles: Floats) -> NDArray[np.float32]:
    """For each phase step, a slice of its twiddle factors' real parts, and then one of their imaginary parts."""
    twiddles = _twiddle_factors(cycles, range(SLICE))
    return np.hstack([twiddles.real, twiddles.imag]).ravel()


def _group_by_row(bins: Integers, bit_reversed: Integers) -> tuple[Integers, NDArray[np.int32]]:
    """The `row_starts` and `entries` of `_Tables` for these bins."""
    rows = bit_reversed.size
    row_of_bin = bit_reversed[bins % rows]
    places = np.argsort(row_of_bin, kind="stable")
    entries = np.column_stack([bins[places] // rows % COLUMNS, places]).astype(np.int32)
    return np.searchsorted(row_of_bin[places], np.arange(rows + 1)), entries
