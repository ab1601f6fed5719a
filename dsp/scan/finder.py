"""Divides a window's patches among its signals."""

from collections.abc import Iterable

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats

from .growth import Grower
from .layout import Layout
from .matching import CHANCE_TIMES, SAME_VARIANCE
from .patches import FREE, NOBODY, Box, Patches
from .region import Region
from .seeds import Seeds

#: Under this coherence, the skirts of several signals blend into a wavefront that is none of theirs.
FAINT_COHERENCE = 0.3


class Wavefronts:
    """A growing list of them, each with the variance that noise gives its elements' phases."""

    def __init__(self, channels: int) -> None:
        self._rows, self._variances, self._count = np.empty((16, channels), complex), np.empty(16), 0

    def append(self, wavefront: Complexes, variance: float) -> None:
        if self._count == len(self._rows):
            self._rows, self._variances = np.tile(self._rows, (2, 1)), np.tile(self._variances, 2)
        self._rows[self._count], self._variances[self._count] = wavefront, variance
        self._count += 1

    def like(self, wavefront: Complexes, variance: float) -> list[int]:
        """Those that have the same phases."""
        rows = self._rows[: self._count]
        alike: Floats = np.abs(rows @ wavefront.conj()) / (np.abs(rows) @ np.abs(wavefront) + 1e-30)
        allowed = SAME_VARIANCE + CHANCE_TIMES * (self._variances[: self._count] + variance)
        return (1 - alike**2 < allowed).nonzero()[0].tolist()  # type: ignore[no-any-return]


class SignalFinder:
    def __init__(self, layout: Layout, false_alarm: float) -> None:
        self.patches = patches = Patches(layout)
        self._seeds, self._grow = Seeds(layout, false_alarm), Grower(patches.grid, layout.channels)

    def __call__(self) -> list[Region]:
        """The signals that the patches hold now, also those of the guards."""
        patches, wavefronts = self.patches, Wavefronts(self.patches.channels)
        regions: dict[int, Region] = {}
        patches.release()
        owner = 1
        for seed in self._seeds(patches):
            region = self._claim(seed, owner)
            variance = (1 - region.coherence**2) / (4 * region.cells * region.coherence**2 + 1e-30)
            kin = [regions[index + 1] for index in wavefronts.like(region.wavefront, variance) if index + 1 in regions]
            if _is_skirt(region, kin, regions.values()):
                patches.hand_over(region.box, owner, NOBODY)
                continue
            wavefronts.append(region.wavefront, variance)
            while piece := next((other for other in kin if other.extent.continues(region.extent)), None):
                kin.remove(regions.pop(piece.owner))
                region = _joined(piece, region)
            regions[region.owner], owner = region, owner + 1
        return list(regions.values())

    def _claim(self, seed: Box, owner: int) -> Region:
        box = self._grow(seed, owner)
        if not self._seeds.holds_signal(self.patches, owner, box):  # Noise has led the walk astray.
            self.patches.hand_over(box, owner, FREE)
            self.patches.hand_over(box := seed, FREE, owner)
        return Region.of(self.patches, owner, box)


def _is_skirt(region: Region, kin: list[Region], earlier: Iterable[Region]) -> bool:
    """Whether stronger signals could spread so much this far, and it is no peak. `kin` share its direction."""
    extent, bins = region.extent, region.patches.bins
    parents = earlier if region.coherence < FAINT_COHERENCE else kin
    if sum(parent.extent.splatter(extent, bins) for parent in parents) <= extent.energy:
        return False
    return any(min(parent.extent.shared(extent)) >= 0 for parent in kin) or not region.is_peak()


def _joined(first: Region, second: Region) -> Region:
    first.patches.hand_over(second.box, second.owner, first.owner)
    starts, stops, lows, highs = zip(first.box, second.box, strict=True)
    return Region.of(first.patches, first.owner, (min(starts), max(stops), min(lows), max(highs)))
