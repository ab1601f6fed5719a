"""Grows a seed into a signal's patches: in time and in frequency by turns, for as far as its wavefront is there.

A line is a slice across the signal's bins, or a bin along its slices. From the strongest line outward, each adds its
evidence to a score, and the signal ends at the score's peak.
"""

from typing import Any

import numpy as np

from pdpdoa.common.simd.jit import inline, kernel, subroutine, writes
from pdpdoa.common.simd.lanes import Array
from pdpdoa.common.simd.linear import power

from .matching import BEAM_COLUMNS, SAME_VARIANCE, aim, beam_energy, compare, fit_wavefront
from .patches import FREE, GRID_TYPES, OWNED_TYPES, Box, Patches, add_patch, clear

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
def _sum_line(grid: Any, axis: int, line: int, spans: Array, marks: Array, lines: Array, cells: Array) -> None:
    """Sum its free patches that the other axis has marked."""
    (sums, frames, owners), total, count = grid, lines[line], 0
    clear(total)
    for other in range(spans[1 - axis, 0], spans[1 - axis, 1]):
        index, k = (np.uint64(line), np.uint64(other)) if axis == TIME else (np.uint64(other), np.uint64(line))
        if marks[np.uint64(1 - axis), np.uint64(other)] and owners[index, k] == FREE:
            add_patch(sums, index, k, total)
            count += frames[index]
    cells[line] = count


@subroutine
def _is_next_hop(sums: Array, k: int, slices: Array, channels: int, beam: Array, energy: float) -> bool:
    """Whether a bin touches the signal only at its first or last slice, and goes on from there."""
    start, stop, before, after = slices[0], slices[1], 0.0, 0.0
    between = energy - beam_energy(sums[start, k], channels, beam) - beam_energy(sums[stop - 1, k], channels, beam)
    if stop - start < 3 or between > energy / 2:
        return False
    for step in range(1, 3):  # The very next slice still has the signal's ringing.
        before += beam_energy(sums[max(start - 1 - step, 0), k], channels, beam)
        after += beam_energy(sums[min(stop + step, len(sums) - 1), k], channels, beam)
    return bool(max(before, after) > energy / 4 + 3 * between)


@subroutine
def _aim_if_clear(total: Array, looks: float, work: Array, beam: Array) -> bool:
    """Whether a sum holds one clear wave. Under four channels, two waves can look like one."""
    u, level = work[-1], 0.0
    left = fit_wavefront(total, work, u)
    aim(u, looks, beam)
    for n in range(len(u)):
        level += power(u[n]) / len(u)
    return len(u) > 3 and level > CLEAR_COHERENCE and left < MIXED_SQUARE + 2 * (1 - level) ** 2 / looks


@subroutine
def _walk(
    grid: Any, axis: int, spans: Array, marks: Array, lines: Array, cells: Array, work: Array, beams: Array
) -> None:
    """Find the span of one axis anew, and mark its lines that belong."""
    sums, n, beam, near, total = grid[0], work.shape[1], beams[0], beams[1], lines[-1]
    first, last, anchor, peak, looks = spans[axis, 0], spans[axis, 1], -1, -np.inf, 0
    clear(total)
    for line in range(first, last):
        _sum_line(grid, axis, line, spans, marks, lines, cells)
        if marks[axis, line]:
            looks += cells[line]
            for at in range(total.size):
                total[at] += lines[line, at]
    _aim_if_clear(total, looks, work, beam)
    for line in range(first, last):
        energy = beam_energy(lines[line], n, beam) if cells[line] and marks[axis, line] else -np.inf
        anchor, peak = (line, energy) if energy > peak or anchor < 0 else (anchor, peak)
    # The whole knows the wavefront best, unless it is a blend that its own strongest line does not fit.
    if compare(lines[anchor], n, cells[anchor], beam, SAME_VARIANCE)[2]:
        _aim_if_clear(lines[anchor], cells[anchor], work, beam)
    for side in (-1, 1):
        line, end, score, before = anchor, anchor, 0.0, -1
        while 0 <= line < sums.shape[axis] and score > -END_SIGMAS - LINE_SIGMAS * GAP_SHARE * abs(end - anchor) * axis:
            if not first <= line < last:
                _sum_line(grid, axis, line, spans, marks, lines, cells)
            own, count, belongs = lines[line], cells[line], True
            if count:  # What a stronger signal hides counts neither way.
                sigmas, expected, is_foreign = compare(own, n, count, beam, SAME_VARIANCE)
                energy, cost = beam_energy(own, n, beam), min(expected / 2, LINE_SIGMAS)
                if is_foreign and before >= 0 and _aim_if_clear(lines[before], cells[before], work, near):
                    sigmas, _, is_foreign = compare(own, n, count, near, STEP_VARIANCE)
                    energy = beam_energy(own, n, near)
                    is_foreign = is_foreign or not _aim_if_clear(own, count, work, near)
                is_next_hop = axis == FREQUENCY and _is_next_hop(sums, line, spans[TIME], n, beam, energy)
                belongs = not (is_foreign or is_next_hop)
                gain, before = (sigmas - cost, line) if belongs else (-cost, -1)
                is_core = energy * cells[anchor] > CORE_SHARES[axis] * peak * count or cost < LINE_SIGMAS
                score += gain if is_core else min(gain, -cost * (VALLEY_COST if axis == FREQUENCY else 1.0))
                if score > 0 or line == anchor:
                    end, score = line, 0.0
            marks[axis, line] = belongs or line == anchor
            line += side
        spans[axis, (side + 1) // 2] = end + (side > 0)


@kernel(*GRID_TYPES, *OWNED_TYPES, "int64", writes("float32", 2))
def _grow(sums: Array, frames: Array, owners: Array, owner: int, seed: Box, channels: int, lines: Array) -> Box:
    spans, marks, cells = np.empty((2, 2), np.int64), np.ones((2, len(lines)), np.bool_), np.empty(len(lines), np.int64)
    work = np.empty((channels + 1, channels), np.complex128)
    beams, box = np.empty((2, channels * (channels - 1) // 2, BEAM_COLUMNS)), seed
    spans[0, 0], spans[0, 1], spans[1, 0], spans[1, 1] = seed
    for turn in range(MOST_TURNS):
        _walk((sums, frames, owners), turn % 2, spans, marks, lines, cells, work, beams)
        before, box = box, (spans[0, 0], spans[0, 1], spans[1, 0], spans[1, 1])
        marked = 0
        for index in range(box[0], box[1]):
            marked += marks[TIME, index]
        if (turn > 1 and box == before) or (turn == 1 and marked == len(sums)):  # A steady signal is done sooner.
            break
    for index in range(box[0], box[1]):
        for k in range(box[2], box[3]):
            if owners[index, k] == FREE and marks[TIME, index] and marks[FREQUENCY, k]:
                owners[index, k] = owner
    return box


class Grower:
    def __init__(self, patches: Patches) -> None:
        slices, bins, size = patches.sums.shape
        self._patches, self._lines = patches, np.empty((max(slices, bins) + 1, size), np.float32)

    def __call__(self, seed: Box, owner: int) -> Box:
        """Give the signal's free patches to an owner. Returns the box around them."""
        box: Box = _grow(*self._patches.grid, owner, seed, self._patches.channels, self._lines)
        return box
