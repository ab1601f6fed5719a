"""A signal's patches: their extent and wavefront, and the window that they make for the solver."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from pdpdoa.common.array_types import Complexes

from ..images import ImageCorrelator
from ..window import PARTS, Window
from .extent import Extent
from .measures import Measures, add_mirrors, add_moments, flank_power, measure, stands_out
from .patches import Box, Patches

#: A signal that is this coherent from one frame to the next is a carrier, whose phase then gives its frequency.
CARRIER_STEP = 0.6
#: One whose every bin is this coherent consists of spectral lines, unless noise could make it so.
LINES_STEP, LINES_COHERENCE = 0.8, 0.25
#: A peak has this many times the power of its flanks.
PROMINENCE = 4.0
#: A region is mixed if a pair's coherence has this mean square beyond its wavefront and chance.
MIXED_SQUARE = 0.002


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
    #: True if one wavefront is far from explaining it.
    is_mixed: bool
    #: True if more of it lies in the guards than in the window, so that it is another window's to report.
    is_spill: bool

    @classmethod
    def of(cls, patches: Patches, owner: int, box: Box) -> "Region":
        work = np.empty((patches.channels + 1, patches.channels), complex)
        own = Measures(*measure(*patches.grid, owner, box, patches.window.start, work))
        low, high, mean, variance, energy = own.low, own.high, own.mean, own.variance, own.energy
        if variance < 1 and abs(own.lagged) > CARRIER_STEP * energy:
            mean += math.remainder(cmath.phase(own.lagged) / math.tau - mean, 1)
            variance = 2 * max(math.log(energy / abs(own.lagged)), 0) / math.tau**2
            low, high = (mean - 0.5, mean + 0.5) if high - low < 2.1 else (low, high)
        is_lines = own.steady > LINES_STEP * energy and own.coherence > LINES_COHERENCE
        extent = Extent(math.floor(own.start), math.ceil(own.stop), low, high, mean, energy, is_lines)
        is_mixed = own.left > MIXED_SQUARE + 3 * (1 - own.coherence) ** 2 / max(own.cells, 1)
        is_spill = 2 * own.guarded > energy
        return cls(patches, owner, box, extent, work[-1], own.coherence, own.cells, variance, is_mixed, is_spill)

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
        """Whether its wavefront is much weaker on both sides of it. A mixture must stand out by its power too."""
        box = self.extent.start, self.extent.stop, *self.box[2:]
        if self.is_mixed and not stands_out(*self.patches.grid, self.owner, box, self.patches.channels):
            return False
        flanks = (flank_power(*self.patches.grid, side, box, self.wavefront, self.cells) for side in (-1, 1))
        return all(self.extent.energy > PROMINENCE * flank * self.cells for flank in flanks)

    @property
    def inner_box(self) -> Box:
        """Its part of the window, without the guards."""
        (start, stop, low, high), window = self.box, self.patches.window
        return max(start, window.start), min(stop, window.stop), low, high

    def window(self) -> Window | None:
        """Each of its cells in the window is a snapshot. They have no order, so it has no lagged sums or excerpt."""
        box, window = self.inner_box, Window(self.patches.channels)
        cells, window.power = add_moments(*self.patches.grid, self.owner, box, window.moments)
        if not cells:
            return None
        window.samples = window.span = cells
        window.part_samples = -(-cells // min(box[1] - box[0], PARTS))
        return window

    def images(self) -> ImageCorrelator:
        """What it shares with the bins as far from DC on the other side."""
        images, shared = ImageCorrelator(), np.zeros((4, self.patches.channels), complex)
        add_mirrors(*self.patches.grid, self.owner, self.inner_box, self.patches.mirrors, shared)
        images.add_sums(shared)
        return images
