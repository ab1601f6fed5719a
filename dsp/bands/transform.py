"""The Fourier transform of a long frame, at only the bins that bands need.

A frame is read as rows of `LANES` samples. One fast transform runs down all the columns at once, and each wanted
bin is then a weighted sum across one row. That is several times quicker than a library's whole transform.
"""

import numpy as np

from pdpdoa.common.array_types import Integers, Samples
from pdpdoa.common.simd.functions import sincos_turns
from pdpdoa.common.simd.jit import inline, kernel, reads, writes
from pdpdoa.common.simd.lanes import LANES, Array, load, load_complex, new_tile, ramp, splat, store, total

#: The weights are carried from bin to bin by a rotation, and made anew this often so that rounding cannot add up.
FRESH_BINS = 32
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
def _read_bins(work: Array, order: Array, first: int, side: int, gains: Array, out: Array) -> float:
    """Bins from `first` on, times their gains, each at its alias in `out`. Returns their power.

    With `side` -1 they are those of the conjugate samples.
    """
    rows, power = work.size // ROW, 0.0
    size = rows * LANES
    turn_sine, turn_cosine = sincos_turns(ramp(0.0) * (-1 / size))
    sine = cosine = splat(0.0)
    for index in range(gains.size):
        k = first + index
        if index % FRESH_BINS == 0:
            sine, cosine = sincos_turns(ramp(0.0) * (-(k & (size - 1)) / size))
        row = order[(side * k) & (rows - 1)]
        a, b = load(work, row * ROW), load(work, row * ROW + LANES) * side
        value = np.complex64(complex(total(a * cosine - b * sine), total(a * sine + b * cosine))) * gains[index]
        out[k & (out.size - 1)] = value
        power += np.float64(value.real) ** 2 + np.float64(value.imag) ** 2
        sine, cosine = sine * turn_cosine + cosine * turn_sine, cosine * turn_cosine - sine * turn_sine
    return power


@kernel(
    reads("complex64", 2),
    reads("float32"),
    reads("int64"),
    writes("float32"),
    reads("int64", 2),
    reads("complex64", 2),
    "float64",
    writes("complex64"),
    writes("boolean"),
)
def _select(
    frame: Array,
    roots: Array,
    order: Array,
    work: Array,
    layout: Array,
    gains: Array,
    mirror_ratio: float,
    spectra: Array,
    mirrored: Array,
) -> None:
    channels, half = len(frame), spectra.size // 2
    for n in range(channels):
        _transform_columns(frame[n], roots, work)
        for band in range(len(layout)):
            first, count, column, size, place = layout[band]
            own, at, power = gains[n, column : column + count], place + n * size, 0.0
            for side in (1, -1):
                if side > 0 or (mirrored[band] if n else mirror_ratio > 0):
                    before, power = power, _read_bins(work, order, first, side, own, spectra[at : at + size])
                    if n == 0:
                        mirrored[band] = side < 0 and power > mirror_ratio * before
                at += half


class BinSelector:
    """Gives each band its own small spectrum, whose inverse transform is the band, filtered and decimated."""

    def __init__(self, size: int, firsts: list[int], gains: list[Samples], sizes: list[int]) -> None:
        """Each band has a first bin, the gains [channels, bins] from there on, and the size of its spectrum.

        All sizes are powers of two, and the frame's at least 4 · `LANES`.
        """
        rows, self._channels = size // LANES, len(gains[0])
        # Those of the pass whose pairs lie `half` rows apart start at `half`.
        turns = np.concatenate([[0], *(np.arange(1 << bit) / (2 << bit) for bit in range(rows.bit_length() - 1))])
        self._roots = np.exp(-2j * np.pi * turns).astype(np.complex64).view(np.float32)
        self._order: Integers = np.arange(rows).reshape((2,) * (rows.bit_length() - 1)).T.ravel()
        self._work = new_tile(2 * rows).reshape(-1)
        counts = [own.shape[1] for own in gains]
        #: Where each band's spectrum [channels, size] starts among all, and then their end.
        self.places: list[int] = (self._channels * np.cumsum([0, *sizes])).tolist()
        columns = np.cumsum([0, *counts[:-1]])
        self._layout = np.column_stack([firsts, counts, columns, sizes, self.places[:-1]]).astype(np.int64)
        self._gains = np.concatenate(gains, axis=1)
        self._spectra = np.zeros((2, self.places[-1]), np.complex64)
        self._mirrored = np.zeros(len(sizes), bool)

    def __call__(self, frame: Samples, mirror_ratio: float) -> tuple[Samples, Samples, list[bool]]:
        """The spectra of the samples and of their conjugates, which hold until the next call.

        The latter are made only for the bands marked in the list: those where the first channel's has over
        `mirror_ratio` times the power, unless that is 0.
        """
        constants = self._roots, self._order, self._work, self._layout, self._gains
        _select(frame, *constants, mirror_ratio, self._spectra.reshape(-1), self._mirrored)
        return self._spectra[0], self._spectra[1], self._mirrored.tolist()
