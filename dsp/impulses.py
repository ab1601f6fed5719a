"""Keeps impulses out of a window: samples that stand far above those around them, and their ringing."""

import math

import numpy as np

from pdpdoa.common.array_types import Samples
from pdpdoa.common.simd.jit import inline, kernel, reads, writes
from pdpdoa.common.simd.lanes import LANES, Array, load_complex, splat, store

from .window import Window

#: An impulse has this many times the power around it. A noise-like signal gets there once in 22,000 samples.
IMPULSE_RATIO = 10.0
#: It is shorter than this, or in a narrow band than this many cells. Anything longer is a transmission.
LONGEST_S, LONGEST_CELLS = 1e-3, 8
#: The power around a sample is judged in cells of this length, or of the second in a short window.
CELL, SHORT_CELL = 32, 8
#: A filter rings for this many independent samples each way, and has fallen by so many decibels there.
RING_LOOKS, RING_DB = 16, 50.0
#: Samples are sifted in segments of at most this length, on a grid from the window's start.
SEGMENT_SAMPLES = 16_384


@inline
def _level_around(means: Array, peak: float) -> float:
    """The power of the quieter cells, or infinity unless the peak stands out from most."""
    level, count = peak / IMPULSE_RATIO, 0
    for cell in range(means.size):
        count += means[cell] < level
    if 2 * count <= means.size:
        return np.inf
    for _ in range(4):  # Other impulses drop out of the mean step by step.
        quiet, count = 0.0, 0
        for cell in range(means.size):
            if means[cell] <= level:
                quiet, count = quiet + means[cell], count + 1
        level = min(2 * quiet / count, level)
    return quiet / count


@kernel(reads("complex64", 2), "int64", "int64", "float64", writes("boolean"), reorder_sums=True)
def _mark(iq: Array, cell: int, reach: int, ring: float, marks: Array) -> bool:
    """Judges each cell by the `reach` cells on either side. Returns whether anything was marked."""
    size, cells = iq.shape[1], iq.shape[1] // cell
    power, means, lowest, found = np.zeros(size, np.float32), np.empty(cells), np.inf, False
    for t in range(0, size - LANES + 1, LANES):
        summed = splat(0.0)
        for n in range(len(iq)):
            real, imag = load_complex(iq, (n, t))
            summed += real * real + imag * imag
        store(power, t, summed)
    for t in range(size - size % LANES, size):
        for n in range(len(iq)):
            power[t] += iq[n, t].real ** 2 + iq[n, t].imag ** 2
    for index in range(cells):
        own = np.float32(0)
        for t in range(cell):
            own += power[np.uint64(index * cell + t)]
        means[index] = own / cell
        lowest = min(lowest, means[index])
    for index in range(cells):
        start, stop = index * cell, size if index == cells - 1 else (index + 1) * cell
        words, largest = power[start:stop].view(np.uint32), np.uint32(0)  # These sort as the floats do, and vectorise.
        for t in range(words.size):
            largest = max(largest, words[t])
        peak = np.uint32(largest).view(np.float32)
        if not IMPULSE_RATIO * lowest < peak < np.inf:
            continue
        first = max(min(index - reach, cells - 2 * reach - 1), 0)
        level = _level_around(means[first : first + 2 * reach + 1], peak) + 1e-300
        for t in range(start, stop):
            if power[t] > IMPULSE_RATIO * level:
                rings, found = int(ring * min(10 * math.log10(power[t] / level) / RING_DB, 1)), True
                marks[max(t - rings, 0) : t + rings + 1] = True
    return found


class NoiseBlanker:
    """A window, both whole and without its impulses."""

    def __init__(self, channels: int, expected_samples: int, sample_rate_hz: float, correlation_length: float) -> None:
        self._whole = Window(channels, expected_samples)
        self._steady: Window | None = None
        self._longest, self._ring = LONGEST_S * sample_rate_hz, RING_LOOKS * correlation_length
        # Equal segments, since a sliver at the end would have nothing to be judged by.
        segments = -(-expected_samples // SEGMENT_SAMPLES)
        self._segment = -(-expected_samples // segments) if segments else SEGMENT_SAMPLES
        self._pieces: list[Samples] = []
        self._waiting = self.samples = 0

    def add(self, iq: Samples) -> None:
        self.samples += iq.shape[1]
        while self._waiting + iq.shape[1] >= self._segment:
            room = self._segment - self._waiting
            self._pieces.append(iq[:, :room])
            iq = iq[:, room:]
            self._sift()
        if iq.shape[1]:
            self._pieces.append(iq)
            self._waiting += iq.shape[1]

    def windows(self) -> tuple[Window, Window | None]:
        """So far: the whole, and if that holds impulses and more, the rest of it."""
        if self._pieces:
            self._sift()
        return self._whole, self._steady if self._steady and self._steady.samples else None

    def _sift(self) -> None:
        iq = np.ascontiguousarray(np.concatenate(self._pieces, axis=1))
        self._pieces, self._waiting = [], 0
        cell, marks = CELL if iq.shape[1] >= 2 * LONGEST_CELLS * CELL else SHORT_CELL, np.zeros(iq.shape[1], bool)
        if _mark(iq, cell, max(round(self._longest / cell), LONGEST_CELLS), self._ring, marks):
            self._steady = self._steady or self._whole.copy()
            self._steady.add(iq * ~marks, int(np.count_nonzero(marks)))
        elif self._steady:
            self._steady.add(iq)
        self._whole.add(iq)
