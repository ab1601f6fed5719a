"""The compiled sums over a region's patches."""

import math
from typing import Any, NamedTuple

import numpy as np

from pdpdoa.common.simd.jit import inline, kernel, reads, subroutine, writes
from pdpdoa.common.simd.lanes import Array
from pdpdoa.common.simd.linear import power

from ..window import COVARIANCE, PARTS
from .layout import blind_bins
from .matching import BEAM_COLUMNS, SAME_VARIANCE, aim, beam_energy, compare, fit_wavefront
from .patches import FREE, GRID_TYPES, LAGGED, NOBODY, OWNED_TYPES, Box, add_box, add_patch, clear, unpack

_blind_bins = inline(blind_bins)

#: The share of a signal's energy that lies beyond each of its edges: in frequency, and in time.
BEYOND_BINS, BEYOND_SLICES = 0.005, 0.01
#: The fewest bins of a flank.
FLANK_BINS = 12
#: A region stands out if it has so many times the power of the floor, which so many bins on each side show.
OVER_FLOOR, FLOOR_BINS = 3.0, 12


@inline
def _trace(total: Array, channels: int) -> float:
    trace = 0.0
    for n in range(channels):
        trace += total[n]
    return trace


@subroutine
def _quantile(energies: Array, share: float) -> float:
    """Where their running sum first passes this share of the whole."""
    wanted = 0.0
    for at in range(energies.size):
        wanted += share * max(energies[at], 0.0)
    for at in range(energies.size):
        if energies[at] >= wanted > 0:
            return float(at + wanted / energies[at])
        wanted -= max(energies[at], 0.0)
    return float(energies.size * (share > 0.5))


class Measures(NamedTuple):
    """Of a region. Places are in slices and bins."""

    start: float
    stop: float
    low: float
    high: float
    mean: float
    variance: float
    energy: float
    #: The part of that energy in the guards, and the part that is steady from frame to frame within its own bin.
    guarded: float
    steady: float
    lagged: complex
    cells: int
    coherence: float
    #: The mean square of what its wavefront leaves of a pair's coherence.
    left: float


@kernel(*GRID_TYPES, *OWNED_TYPES, "int64", writes("complex128", 2))
def measure(sums: Array, frames: Array, owners: Array, owner: int, box: Box, guards: int, work: Array) -> Any:
    """Returns the `Measures` of the owner's patches in a box. The last row of `work` becomes their wavefront."""
    start, stop, low, high = box
    slices, bins, n = stop - start, high - low, work.shape[1]
    lines, energies, u = np.zeros((slices + bins + 1, sums.shape[2]), np.float32), np.empty(slices + bins), work[n]
    cells, energy, guarded, steady, mean, square = 0, 1e-300, 0.0, 0.0, 0.0, 0.0
    for index in range(start, stop):
        for k in range(low, high):
            if owners[index, k] == owner:
                add_patch(sums, index, k, lines[index - start])
                add_patch(sums, index, k, lines[slices + k - low])
                cells += frames[index]
        for at in range(sums.shape[2]):
            lines[-1, at] += lines[index - start, at]
    beam, coherence = np.empty((n * (n - 1) // 2, BEAM_COLUMNS)), 0.0
    left = fit_wavefront(lines[-1], work, u)
    aim(u, cells, beam)
    for i in range(n):
        coherence += power(u[i]) / n
    for line in range(slices + bins):
        energies[line] = beam_energy(lines[line], n, beam)
        own, k = max(energies[line], 0.0), line - slices
        if k >= 0:
            energy, mean, square = energy + own, mean + own * k, square + own * k * k
            steady += (
                math.sqrt(
                    np.float64(lines[line, n * n + LAGGED]) ** 2 + np.float64(lines[line, n * n + LAGGED + 1]) ** 2
                )
                / n
            )
        elif not guards <= start + line < len(sums) - guards:
            guarded += own
    return (
        start + _quantile(energies[:slices], BEYOND_SLICES),
        start + _quantile(energies[:slices], 1 - BEYOND_SLICES),
        low - 0.5 + _quantile(energies[slices:], BEYOND_BINS),
        low - 0.5 + _quantile(energies[slices:], 1 - BEYOND_BINS),
        low + mean / energy,
        square / energy - (mean / energy) ** 2,
        energy,
        guarded,
        steady,
        complex(lines[-1, n * n + LAGGED], lines[-1, n * n + LAGGED + 1]) * (1 / n),
        cells,
        coherence,
        left,
    )


@kernel(*GRID_TYPES, *OWNED_TYPES, reads("complex128"), "float64")
def flank_power(sums: Array, frames: Array, owners: Array, side: int, box: Box, u: Array, looks: float) -> float:
    """A wavefront's power in a cell on one side of a box, in as many bins that hold no other."""
    total, beam = np.empty(sums.shape[2], np.float32), np.empty((u.size * (u.size - 1) // 2, BEAM_COLUMNS))
    energy, cells, bins = 0.0, 0, 0
    aim(u, looks, beam)
    for step in range(sums.shape[1] - box[3] + box[2]):
        k, own = (box[3] + step if side > 0 else box[2] - 1 - step) % sums.shape[1], 0
        clear(total)
        for index in range(box[0], 0 if k in _blind_bins(sums.shape[1]) else box[1]):
            add_patch(sums, index, k, total)
            own += frames[index]
        if own and not compare(total, u.size, own, beam, SAME_VARIANCE)[2]:
            energy, cells, bins = energy + beam_energy(total, u.size, beam), cells + own, bins + 1
        if bins == max(box[3] - box[2], FLANK_BINS):
            break
    return energy / max(cells, 1)


@kernel(*GRID_TYPES, *OWNED_TYPES, "int64")
def stands_out(sums: Array, frames: Array, owners: Array, owner: int, box: Box, channels: int) -> bool:
    """Whether a quarter of the nearest bins that no signal has are far weaker than the owner's patches."""
    total, weaker, bins = np.zeros(sums.shape[2], np.float32), 0, 0
    cells = add_box((sums, frames, owners), box, owner, total)
    level = _trace(total, channels) / (max(cells, 1) * OVER_FLOOR)
    for side in (-1, 1):
        k, wanted = box[2] if side < 0 else box[3] - 1, bins + FLOOR_BINS
        while 0 < k < sums.shape[1] - 1 and bins < wanted:
            k += side
            clear(total)
            column, cells = (box[0], box[1], k, k + 1), 0
            for nobody in (FREE, NOBODY):
                cells += add_box((sums, frames, owners), column, nobody, total)
            weaker, bins = weaker + (_trace(total, channels) < level * cells), bins + (cells > 0)
    return 4 * weaker >= bins


@kernel(*GRID_TYPES, *OWNED_TYPES, writes("complex128", 3))
def add_moments(sums: Array, frames: Array, owners: Array, owner: int, box: Box, moments: Array) -> tuple[int, float]:
    """Share the slices out among a window's parts, and fill in its covariance. Returns the cells and their power."""
    (start, stop, low, high), total, cells = box, np.empty(sums.shape[2], np.float32), 0
    channels, trace = moments.shape[1], 0.0
    for index in range(start, stop):
        clear(total)
        cells += add_box((sums, frames, owners), (index, index + 1, low, high), owner, total)
        unpack(total, moments[(index - start) * min(stop - start, PARTS) // (stop - start)])
    for i in range(channels):
        for j in range(channels):
            for part in range(PARTS):
                moments[COVARIANCE, i, j] += moments[part, i, j] * (1 / max(cells, 1))
        trace += moments[COVARIANCE, i, i].real
    return cells, trace / channels


@kernel(*GRID_TYPES, *OWNED_TYPES, reads("float32", 4), writes("complex128", 2))
def add_mirrors(sums: Array, frames: Array, owners: Array, owner: int, box: Box, mirrors: Array, out: Array) -> None:
    """Add what `ImageCorrelator` takes."""
    channels, dc = out.shape[1], sums.shape[1] // 2
    for index in range(box[0], box[1]):
        for k in range(max(box[2], 1), box[3]):
            for n in range(channels if owners[index, k] == owner else 0):
                mirror, pair = 2 * dc - k, channels + n * (n - 1)
                out[0, n] += complex(mirrors[index, n, 0, abs(k - dc)], mirrors[index, n, 1, abs(k - dc)])
                out[1, n] += sums[index, mirror, n]
                out[2, n] += sums[index, k, n]
                out[3, n] += (
                    complex(sums[index, mirror, pair], -sums[index, mirror, pair + 1]) if n else sums[index, mirror, 0]
                )
