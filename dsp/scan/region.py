"""A signal's patches: their extent and wavefront, and the window that they make for the solver."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from pdpdoa.common.array_types import Complexes
from pdpdoa.common.simd.jit import inline, kernel, reads, writes
from pdpdoa.common.simd.lanes import Array
from pdpdoa.common.simd.linear import power

from ..images import ImageSums
from ..window import COVARIANCE, PARTS, Window
from .extent import Extent
from .matching import BEAM_COLUMNS, SAME_VARIANCE, aim, beam_energy, compare, fit_wavefront
from .patches import GRID_TYPES, LAGGED, OWNED_TYPES, Box, Patches, add_box, add_patch, clear, unpack

#: The share of a signal's energy that lies beyond each of its edges: in frequency, and in time.
BEYOND_BINS, BEYOND_SLICES = 0.005, 0.01
#: A signal that is this coherent from one frame to the next is a carrier, whose phase then gives its frequency.
CARRIER_STEP = 0.6
#: A peak has this many times the power of its flanks, which are at least so many bins wide.
PROMINENCE, FLANK_BINS = 4.0, 4


@inline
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


@kernel(*GRID_TYPES, *OWNED_TYPES, "int64", writes("complex128", 2))
def _measure(
    sums: Array, frames: Array, owners: Array, owner: int, box: Box, guards: int, work: Array
) -> tuple[float, float, float, float, float, float, float, float, complex, int, float]:
    """The last row of `work` becomes the wavefront of the owner's patches in a box.

    Returns their edges in slices and bins, their mean bin and its variance, their energy, its part in the guards, their
    lagged sum, their cells, and the coherence.
    """
    start, stop, low, high = box
    slices, bins, n = stop - start, high - low, work.shape[1]
    lines, energies, u = np.zeros((slices + bins + 1, sums.shape[2]), np.float32), np.empty(slices + bins), work[n]
    cells, energy, guarded, mean, square = 0, 1e-300, 0.0, 0.0, 0.0
    for index in range(start, stop):
        for k in range(low, high):
            if owners[index, k] == owner:
                add_patch(sums, index, k, lines[index - start])
                add_patch(sums, index, k, lines[slices + k - low])
                cells += frames[index]
        for at in range(sums.shape[2]):
            lines[-1, at] += lines[index - start, at]
    beam, coherence = np.empty((n * (n - 1) // 2, BEAM_COLUMNS)), 0.0
    fit_wavefront(lines[-1], work, u)
    aim(u, cells, beam)
    for i in range(n):
        coherence += power(u[i]) / n
    for line in range(slices + bins):
        energies[line] = beam_energy(lines[line], n, beam)
        own, k = max(energies[line], 0.0), line - slices
        if k >= 0:
            energy, mean, square = energy + own, mean + own * k, square + own * k * k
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
        complex(lines[-1, n * n + LAGGED], lines[-1, n * n + LAGGED + 1]) * (1 / n),
        cells,
        coherence,
    )


@kernel(*GRID_TYPES, *OWNED_TYPES, reads("complex128"), "float64")
def _flank(sums: Array, frames: Array, owners: Array, side: int, box: Box, u: Array, looks: float) -> float:
    """A wavefront's power in a cell on one side of a box, in as many bins that hold no other."""
    total, beam = np.empty(sums.shape[2], np.float32), np.empty((u.size * (u.size - 1) // 2, BEAM_COLUMNS))
    energy, cells, bins = 0.0, 0, 0
    aim(u, looks, beam)
    for step in range(sums.shape[1] - box[3] + box[2]):
        k, own = (box[3] + step if side > 0 else box[2] - 1 - step) % sums.shape[1], 0
        clear(total)
        for index in range(box[0], box[1] if k % (sums.shape[1] // 2) else 0):
            add_patch(sums, index, k, total)
            own += frames[index]
        if own and not compare(total, u.size, own, beam, SAME_VARIANCE)[2]:
            energy, cells, bins = energy + beam_energy(total, u.size, beam), cells + own, bins + 1
        if bins == max(box[3] - box[2], FLANK_BINS):
            break
    return energy / max(cells, 1)


@kernel(*GRID_TYPES, *OWNED_TYPES, writes("complex128", 3))
def _add_moments(sums: Array, frames: Array, owners: Array, owner: int, box: Box, moments: Array) -> tuple[int, float]:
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
def _add_mirrors(sums: Array, frames: Array, owners: Array, owner: int, box: Box, mirrors: Array, out: Array) -> None:
    """Add what `ImageSums` takes."""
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


@dataclass(eq=False)
class Region:
    """The patches of one owner in a box."""

    patches: Patches
    owner: int
    box: Box
    extent: Extent
    wavefront: Complexes
    #: Between two channels: the signal's share of the power.
    coherence: float
    cells: int
    #: Of its energy about the extent's centre.
    bin_variance: float
    is_carrier: bool
    #: True if more of it lies in the guards than in the window, so that it is another window's to report.
    is_spill: bool

    @classmethod
    def of(cls, patches: Patches, owner: int, box: Box) -> "Region":
        work = np.empty((patches.channels + 1, patches.channels), complex)
        start, stop, low, high, mean, variance, energy, guarded, lagged, cells, coherence = _measure(
            *patches.grid, owner, box, patches.window.start, work
        )
        if is_carrier := variance < 1 and abs(lagged) > CARRIER_STEP * energy:
            mean += math.remainder(cmath.phase(lagged) / math.tau - mean, 1)
            variance = 2 * max(math.log(energy / abs(lagged)), 0) / math.tau**2
            low, high = (mean - 0.5, mean + 0.5) if high - low < 2.1 else (low, high)
        extent = Extent(math.floor(start), math.ceil(stop), low, high, mean, energy)
        return cls(patches, owner, box, extent, work[-1], coherence, cells, variance, is_carrier, 2 * guarded > energy)

    def part(self, box: Box) -> "Region":
        (start, stop, low, high), own = box, self.box
        return self.of(
            self.patches, self.owner, (max(start, own[0]), min(stop, own[1]), max(low, own[2]), min(high, own[3]))
        )

    @property
    def bins(self) -> int:
        return self.box[3] - self.box[2]

    @property
    def phase_variance(self) -> float:
        """What noise gives each element of its wavefront, in rad²."""
        return (1 - self.coherence**2) / (4 * self.cells * self.coherence**2 + 1e-30)

    def is_peak(self) -> bool:
        """Whether its wavefront is much weaker on both sides of it."""
        box = self.extent.start, self.extent.stop, *self.box[2:]
        flanks = (_flank(*self.patches.grid, side, box, self.wavefront, self.cells) for side in (-1, 1))
        return all(self.extent.energy > PROMINENCE * flank * self.cells for flank in flanks)

    @property
    def inner_box(self) -> Box:
        """Its part of the window, without the guards."""
        (start, stop, low, high), window = self.box, self.patches.window
        return max(start, window.start), min(stop, window.stop), low, high

    def window(self) -> Window | None:
        """Each of its cells in the window is a snapshot. They have no order, so it has no lagged sums or excerpt."""
        box, window = self.inner_box, Window(self.patches.channels)
        cells, window.power = _add_moments(*self.patches.grid, self.owner, box, window.moments)
        if not cells:
            return None
        window.samples = window.span = cells
        window.part_samples = -(-cells // min(box[1] - box[0], PARTS))
        return window

    def images(self) -> ImageSums:
        """What it shares with the bins as far from DC on the other side."""
        images, shared = ImageSums(), np.zeros((4, self.patches.channels), complex)
        _add_mirrors(*self.patches.grid, self.owner, self.inner_box, self.patches.mirrors, shared)
        images.add_sums(shared)
        return images
