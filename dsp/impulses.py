"""A noise blanker: zeroes impulses, and the band filter's ringing around them, before they enter a window.

Impulses are found as in a censored cell-averaging CFAR detector. The background is the mean power of the cells around
a sample, without the loud cells, and a sample is an impulse if it has `IMPULSE_RATIO` times that power.
"""

import math

import numpy as np

from pdpdoa.common.array_types import Samples
from pdpdoa.common.simd.jit import inline, kernel, reads, writes
from pdpdoa.common.simd.lanes import LANES, Array, load_complex, splat, store

from .window import Window

#: An impulse has this many times the background's power. A noise-like signal gets there once in 22,000 samples.
IMPULSE_RATIO = 10.0
#: An impulse is shorter than this. Anything longer is a transmission.
MAX_IMPULSE_S = 1e-3
#: The background is taken from at least this many cells on each side, so an impulse in a narrow band may be that long.
MIN_REFERENCE_CELLS = 8
#: The length of the cells in which power is averaged.
CELL_SAMPLES = 32
#: The same in a segment that is too short to hold the reference cells of both sides.
SHORT_CELL_SAMPLES = 8
#: A cell is left out of the background if it has over this many times the mean of the cells that are still in.
CENSORING_RATIO = 2
#: The mean is taken this many times, so that other impulses drop out of it step by step.
CENSORING_ITERATIONS = 4
#: A band's filter rings for this many independent samples on each side of an impulse.
RINGING_LOOKS = 16
#: The ringing has fallen by this much at its end. A weaker impulse is blanked for a time in proportion to its decibels.
RINGING_DECAY_DB = 50.0
#: Samples are blanked in segments of at most this length, on a grid from the window's start.
MAX_SEGMENT_SAMPLES = 16_384


@inline
def _background_power(cell_means: Array, peak: float) -> float:
    """The censored mean of these cells' powers, or infinity unless the peak stands out from most of them."""
    limit = peak / IMPULSE_RATIO
    count = 0
    for cell in range(cell_means.size):
        if cell_means[cell] < limit:
            count += 1
    if 2 * count <= cell_means.size:
        return np.inf
    for _ in range(CENSORING_ITERATIONS):
        quiet_sum = 0.0
        count = 0
        for cell in range(cell_means.size):
            if cell_means[cell] <= limit:
                quiet_sum += cell_means[cell]
                count += 1
        limit = min(CENSORING_RATIO * quiet_sum / count, limit)
    return quiet_sum / count


@kernel(reads("complex64", 2), "int64", "int64", "float64", writes("boolean"), reorder_sums=True)
def _mark_impulses(iq: Array, cell_samples: int, reference_cells: int, ringing_samples: float, marks: Array) -> bool:
    """Marks the samples to blank, judging each cell by `reference_cells` on either side. Returns whether any are."""
    size = iq.shape[1]
    cells = size // cell_samples

    # Each sample's power, summed over the channels.
    power = np.zeros(size, np.float32)
    for t in range(0, size - LANES + 1, LANES):
        summed = splat(0.0)
        for n in range(len(iq)):
            real, imag = load_complex(iq, (n, t))
            summed += real * real + imag * imag
        store(power, t, summed)
    for t in range(size - size % LANES, size):
        for n in range(len(iq)):
            power[t] += iq[n, t].real ** 2 + iq[n, t].imag ** 2

    cell_means = np.empty(cells)
    min_cell_mean = np.inf
    for cell in range(cells):
        cell_sum = np.float32(0)
        for t in range(cell_samples):
            cell_sum += power[np.uint64(cell * cell_samples + t)]  # An unsigned index needs no check for wrapping.
        cell_means[cell] = cell_sum / cell_samples
        min_cell_mean = min(min_cell_mean, cell_means[cell])

    has_impulse = False
    for cell in range(cells):
        start = cell * cell_samples
        stop = size if cell == cells - 1 else (cell + 1) * cell_samples
        # The bits of positive floats sort as the floats do, and a maximum of integers vectorises.
        words = power[start:stop].view(np.uint32)
        largest = np.uint32(0)
        for t in range(words.size):
            largest = max(largest, words[t])
        peak = np.uint32(largest).view(np.float32)
        if not IMPULSE_RATIO * min_cell_mean < peak < np.inf:
            continue
        first = max(min(cell - reference_cells, cells - 2 * reference_cells - 1), 0)
        background = _background_power(cell_means[first : first + 2 * reference_cells + 1], peak) + 1e-300
        for t in range(start, stop):
            if power[t] > IMPULSE_RATIO * background:
                excess_db = 10 * math.log10(power[t] / background)
                guard_samples = int(ringing_samples * min(excess_db / RINGING_DECAY_DB, 1))
                marks[max(t - guard_samples, 0) : t + guard_samples + 1] = True
                has_impulse = True
    return has_impulse


class NoiseBlanker:
    """Accumulates a window twice: whole, and with its impulses blanked."""

    def __init__(self, channels: int, expected_samples: int, sample_rate_hz: float, correlation_length: float) -> None:
        #: How many samples have been added.
        self.samples = 0
        self._whole = Window(channels, expected_samples)
        #: None until the first impulse, since up to there it would equal the whole window.
        self._blanked: Window | None = None
        self._max_impulse_samples = MAX_IMPULSE_S * sample_rate_hz
        self._ringing_samples = RINGING_LOOKS * correlation_length
        # The segments are of equal length, since a very short last one would have no background to be judged by.
        segments = math.ceil(expected_samples / MAX_SEGMENT_SAMPLES)
        self._segment_samples = math.ceil(expected_samples / segments) if segments else MAX_SEGMENT_SAMPLES
        #: The pieces of the segment that is not yet complete.
        self._pending: list[Samples] = []
        self._pending_samples = 0

    def add(self, iq: Samples) -> None:
        self.samples += iq.shape[1]
        while self._pending_samples + iq.shape[1] >= self._segment_samples:
            missing = self._segment_samples - self._pending_samples
            self._pending.append(iq[:, :missing])
            iq = iq[:, missing:]
            self._blank_pending()
        if iq.shape[1]:
            self._pending.append(iq)
            self._pending_samples += iq.shape[1]

    def windows(self) -> tuple[Window, Window | None]:
        """The whole window so far, and the blanked one. That is None if nothing was blanked, or everything."""
        if self._pending:
            self._blank_pending()
        if self._blanked and self._blanked.samples:
            return self._whole, self._blanked
        return self._whole, None

    def _blank_pending(self) -> None:
        pieces = self._pending
        iq = np.ascontiguousarray(pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1))
        self._pending = []
        self._pending_samples = 0
        is_long = iq.shape[1] >= 2 * MIN_REFERENCE_CELLS * CELL_SAMPLES
        cell_samples = CELL_SAMPLES if is_long else SHORT_CELL_SAMPLES
        reference_cells = max(round(self._max_impulse_samples / cell_samples), MIN_REFERENCE_CELLS)
        marks = np.zeros(iq.shape[1], bool)
        if _mark_impulses(iq, cell_samples, reference_cells, self._ringing_samples, marks):
            if self._blanked is None:
                self._blanked = self._whole.copy()
            self._blanked.add(iq * ~marks, int(np.count_nonzero(marks)))
        elif self._blanked:
            self._blanked.add(iq)
        self._whole.add(iq)
