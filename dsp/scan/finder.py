"""Divides a window's patches among its signals."""

from collections.abc import Iterable

from .extent import GAP_BINS
from .growth import Grower
from .kinship import Kinship, is_blend
from .layout import Layout
from .patches import FREE, NOBODY, Box, Patches
from .region import Region
from .seeds import Seeds

#: Under this coherence, the skirts of many signals add up to a wavefront that is none of theirs.
FAINT_COHERENCE = 0.3
#: A pair of channels that has so much evidence needs no second test.
SURE_EVIDENCE = 100
#: Where two signals meet, this many bins or slices hold both.
SEAM_LINES = 2.5


class SignalFinder:
    def __init__(self, layout: Layout, false_alarm: float) -> None:
        self.patches = patches = Patches(layout)
        self._seeds, self._grow = Seeds(layout, false_alarm), Grower(patches)

    def __call__(self) -> list[Region]:
        """The signals that the patches hold now, also those of the guards."""
        self.patches.release()
        self._regions: dict[int, Region] = {}
        self._owners = Kinship[int](self.patches.channels)
        for owner, seed in enumerate(self._seeds(self.patches), 1):
            self._add(self._claim(seed, owner))
        for region in sorted(self._regions.values(), key=lambda region: -region.extent.start):
            is_pulse = not region.is_spill and region.extent.stop < self.patches.window.stop
            if is_pulse and (later := _next_pulse(region, self._kin(region))):
                self._regions[region.owner] = _joined(region, self._regions.pop(later.owner))
        return _without_seams(sorted(self._regions.values(), key=lambda region: region.extent.low))

    def _kin(self, region: Region) -> list[Region]:
        """Those that share its direction."""
        owners = self._owners.kin(region.wavefront, region.phase_variance)
        return [self._regions[owner] for owner in owners if owner in self._regions]

    def _add(self, region: Region) -> None:
        """As a signal, as a piece of one, or not at all."""
        kin, is_leakage = self._kin(region), region.extent.energy < self._seeds.leakage * region.cells
        if is_leakage or _is_skirt(region, kin, self._regions.values()):
            self.patches.hand_over(region.box, region.owner, NOBODY)
            return
        self._owners.add(region.owner, region.wavefront, region.phase_variance)
        while piece := next((other for other in kin if other.extent.continues(region.extent)), None):
            kin.remove(self._regions.pop(piece.owner))
            region = _joined(piece, region)
        self._regions[region.owner] = region

    def _claim(self, seed: Box, owner: int) -> Region:
        region = Region.of(self.patches, owner, self._grow(seed, owner))
        is_sure = region.coherence**2 * region.cells > SURE_EVIDENCE
        if is_sure or self._seeds.holds_signal(self.patches, owner, region.box):
            return region
        self.patches.hand_over(region.box, owner, FREE)  # Noise has led the walk astray.
        self.patches.hand_over(seed, FREE, owner)
        return Region.of(self.patches, owner, seed)


def _is_skirt(region: Region, kin: list[Region], earlier: Iterable[Region]) -> bool:
    """Whether stronger signals could spread so much this far, and it is no peak. `kin` share its direction."""
    extent, parents = region.extent, earlier if region.is_mixed or region.coherence < FAINT_COHERENCE else kin
    if not extent.is_splatter((parent.extent for parent in parents), region.patches.bins):
        return False
    return any(min(parent.extent.shared(extent)) >= 0 for parent in kin) or not region.is_peak()


def _next_pulse(region: Region, kin: list[Region]) -> Region | None:
    """Its channel's next transmission, if that is the next from its direction. If not, it has hopped meanwhile."""
    later = (other for other in kin if other.extent.start >= region.extent.stop - 1 and other is not region)
    first = min(later, key=lambda other: other.extent.start, default=None)
    return first if first and not first.is_spill and first.extent.is_on_channel(region.extent) else None


def _joined(first: Region, second: Region) -> Region:
    first.patches.hand_over(second.box, second.owner, first.owner)
    starts, stops, lows, highs = zip(first.box, second.box, strict=True)
    return Region.of(first.patches, first.owner, (min(starts), max(stops), min(lows), max(highs)))


def _without_seams(regions: list[Region]) -> list[Region]:
    """They must ascend by their lower edges."""
    touching: dict[Region, list[Region]] = {region: [] for region in regions}
    near: list[Region] = []
    for region in regions:
        near = [other for other in near if other.extent.high > region.extent.low - GAP_BINS]
        for other in near:
            if other.extent.touches(region.extent):
                weaker, stronger = sorted((region, other), key=lambda own: own.extent.energy)
                touching[weaker].append(stronger)
        near.append(region)
    return [region for region in regions if not _is_seam(region, touching[region])]


def _is_seam(region: Region, stronger: list[Region]) -> bool:
    """Whether it is only a mixture of the edges of two signals that it touches."""
    if len(stronger) < 2 or (region.extent.is_lines and not region.is_mixed):
        return False
    extent, (first, second) = region.extent, sorted(stronger, key=lambda other: -other.extent.energy)[:2]
    if not is_blend(region.wavefront, region.phase_variance, first.wavefront, second.wavefront):
        return False
    is_thin = min(extent.width, extent.stop - extent.start) < SEAM_LINES
    return is_thin or any(other.extent.shared(extent)[1] > other.extent.width / 2 for other in stronger)
