"""Grows a seed into a signal's patches: in time and in frequency by turns, for as far as its wavefront is there.

A line is a slice across the signal's bins, or a bin along its slices. From the strongest line outward, each adds its
evidence to a score, and the signal ends at the score's peak.
"""

from typing import Any

import numpy as np

from pdpdoa.common.simd.jit import inline, kernel, writes
from pdpdoa.common.simd.lanes import Array
from pdpdoa.common.simd.linear import power

from .matching import SAME_VARIANCE, beam_power, compare, fit_wavefront, normalise
from .patches import FREE, GRID_TYPES, add_patch, clear

TIME, FREQUENCY = 0, 1
#: A line costs half the sigmas that the signal should give it, or at most the first. The walk ends when the score has
#: fallen by the second: at the third empty line, if the signal is strong.
LINE_SIGMAS, END_SIGMAS = 4.0, 11.0
#: A wide signal may have gaps of this share of its width so far.
GAP_SHARE = 0.1
#: For each axis, the share of the strongest line under which another is only ringing or a skirt. The signal does
#: not end on such a line, but may cross some, which cost this share of what an empty one does.
CORE_SHARES, VALLEY_COST = (0.05, 0.01), 0.3
#: Echoes turn a wavefront little by little. Lines that hold one clear wave may follow that: their coherence is over the
#: first of these, and a second wave leaves less than the second in each pair.
CLEAR_COHERENCE, MIXED_SQUARE = 0.5, 5e-5
#: From one such line to the next, the phases may change by this variance, in rad².
STEP_VARIANCE = 0.001
#: A sweep gains a slice or so each turn.
MOST_TURNS = 32


@inline
def _add_line(grid: Any, axis: int, line: int, across: Array, span: Array, total: Array) -> int:
    """Add its free patches, where `across` marks the other axis within `span`. Returns how many cells they have."""
    sums, frames, owners = grid
    cells = 0
    for other in range(span[0], span[1]):
        index, k = (np.uint64(line), np.uint64(other)) if axis == TIME else (np.uint64(other), np.uint64(line))
        if across[np.uint64(other)] and owners[index, k] == FREE:
            add_patch(sums, index, k, total)
            cells += frames[index]
    return cells


@inline
def _is_next_hop(sums: Array, k: int, slices: Array, u: Array, energy: float) -> bool:
    """Whether a bin touches the signal only at its first or last slice, and goes on from there."""
    start, stop, before, after = slices[0], slices[1], 0.0, 0.0
    for step in (1, 2):
        before += beam_power(sums[max(start - 1 - step, 0), k], u)
        after += beam_power(sums[min(stop + step, len(sums) - 1), k], u)
    if max(before, after) < energy / 4 or stop - start < 3:
        return False
    between = energy - beam_power(sums[start, k], u) - beam_power(sums[stop - 1, k], u)
    return bool(max(before, after) > energy / 4 + 3 * between)


@inline
def _is_one_clear_wave(coherence: Array, looks: float, u: Array) -> bool:
    """Also fits `u` to it. Under four channels, two waves can look like one."""
    left, level = fit_wavefront(coherence, u), 0.0
    for n in range(len(u)):
        level += power(u[n]) / len(u)
    return len(u) > 3 and level > CLEAR_COHERENCE and left < MIXED_SQUARE + 2 * (1 - level) ** 2 / looks


@kernel(
    *GRID_TYPES,
    "int64",
    writes("int64", 2),
    writes("boolean", 2),
    writes("float32", 2),
    writes("int64"),
    writes("complex128", 2),
)
def _walk(
    sums: Array,
    frames: Array,
    owners: Array,
    axis: int,
    spans: Array,
    marks: Array,
    lines: Array,
    cells: Array,
    work: Array,
) -> None:
    """Find the span of one axis anew, and mark its lines that belong. The last three are scratch space."""
    grid, size, n = (sums, frames, owners), sums.shape[axis], work.shape[1]
    coherence, u, near, total = work[:n], work[n], work[n + 1], lines[-1]
    first, last = spans[axis, 0], spans[axis, 1]
    anchor, peak, looks = -1, -np.inf, 0
    clear(total)
    for line in range(first, last):
        clear(lines[line])
        cells[line] = _add_line(grid, axis, line, marks[1 - axis], spans[1 - axis], lines[line])
        if marks[axis, line]:
            looks += cells[line]
            for at in range(total.size):
                total[at] += lines[line, at]
    for is_anchor in (False, True):
        # The whole knows the wavefront best, unless it is a blend that its own strongest line does not fit.
        normalise(lines[anchor] if is_anchor else total, coherence)
        if not is_anchor or compare(coherence, cells[anchor], u, looks, SAME_VARIANCE)[2]:
            fit_wavefront(coherence, u)
            looks = cells[anchor] if is_anchor else looks
        for line in range(first, last if not is_anchor else first):
            energy = beam_power(lines[line], u) if cells[line] and marks[axis, line] else -np.inf
            anchor, peak = (line, energy) if energy > peak or anchor < 0 else (anchor, peak)
    peak /= cells[anchor]
    for side in (-1, 1):
        line, end, score, is_chained, near_looks = anchor, anchor, 0.0, False, 0
        while 0 <= line < size and score > -END_SIGMAS - LINE_SIGMAS * GAP_SHARE * abs(end - anchor) * axis:
            if not first <= line < last:
                clear(lines[line])
                cells[line] = _add_line(grid, axis, line, marks[1 - axis], spans[1 - axis], lines[line])
            own, count = lines[line], cells[line]
            marks[axis, line] = True
            if count:  # What a stronger signal hides counts neither way.
                normalise(own, coherence)
                sigmas, expected, is_foreign = compare(coherence, count, u, looks, SAME_VARIANCE)
                energy, follows = beam_power(own, u), not is_foreign
                if is_foreign and is_chained:
                    sigmas, _, is_foreign = compare(coherence, count, near, near_looks, STEP_VARIANCE)
                    energy = beam_power(own, near)
                is_chained, near_looks = not is_foreign and _is_one_clear_wave(coherence, count, near), count
                belongs = follows or is_chained
                belongs = belongs and not (axis == FREQUENCY and _is_next_hop(sums, line, spans[TIME], u, energy))
                marks[axis, line] = belongs or line == anchor
                cost = min(expected / 2, LINE_SIGMAS)
                gain = (sigmas if belongs else 0.0) - cost
                is_core = energy > CORE_SHARES[axis] * peak * count or expected < 2 * LINE_SIGMAS
                score += gain if is_core else min(gain, -cost * (VALLEY_COST if axis == FREQUENCY else 1.0))
                if score > 0 or line == anchor:
                    end, score = line, 0.0
            line += side
        spans[axis, (side + 1) // 2] = end + (side > 0)


class Grower:
    def __init__(self, grid: Any, channels: int) -> None:
        self._grid, (slices, bins, size) = grid, grid[0].shape
        self._marks, self._spans = np.zeros((2, max(slices, bins)), bool), np.zeros((2, 2), np.int64)
        lines = max(slices, bins) + 1
        self._scratch = np.empty((lines, size), np.float32), np.empty(lines, np.int64)
        self._work = np.empty((channels + 2, channels), complex)

    def __call__(self, seed: tuple[int, int, int, int], owner: int) -> tuple[int, int, int, int]:
        """Give the signal's patches to an owner. Returns the box around them."""
        spans, marks, before = self._spans, self._marks, None
        spans[:], marks[:] = (seed[:2], seed[2:]), True
        for turn in range(MOST_TURNS):
            _walk(*self._grid, turn % 2, spans, marks, *self._scratch, self._work)
            now = spans.tolist()
            if turn > 1 and now == before:
                break
            before = now
        (start, stop), (low, high) = now
        owners = self._grid[2][start:stop, low:high]
        owners[(owners == FREE) & marks[TIME, start:stop, None] & marks[FREQUENCY, low:high]] = owner
        return start, stop, low, high
