"""Solves the regions that the scan finds, and sorts their sources into signals.

A region may hold more than its own signal: a neighbour's edge, echoes, or a weaker signal beneath it. And a late echo
turns a wavefront with frequency, so that one signal may have several regions.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pdpdoa.common.array_types import Complexes
from pdpdoa.dsp.eigenstructure import Eigenstructure
from pdpdoa.dsp.scan.extent import GAP_BINS, Extent
from pdpdoa.dsp.scan.filterbank import BIN_CORRELATION_LENGTH
from pdpdoa.dsp.scan.kinship import Kinship
from pdpdoa.dsp.scan.region import Region
from pdpdoa.dsp.scan.unmixing import source_extents

from .solution import Arrival, Solution

#: Sources that have this much of their time and frequency in common are listed together, as in a band.
SAME_PLACE = 0.3
#: One with under this share of the first's power is not, since it is mostly a blend of the neighbours' skirts.
LISTED_SHARE = 0.03
#: Unless others have this share of its region, a source is a signal of its own all the same: it may be taking turns.
OWN_REGION = 0.25
#: Another source with this share of the first's power distorts the extent of their region.
DISTORTING_SHARE = 0.01
#: An array's errors move a wave further when stronger ones are fitted beside it: by this variance of phase, in rad².
SHARED_VARIANCE = 0.002
#: A source's extent in a shared region is rough, so it joins a piece that is up to this share of its width away.
SHARED_GAP = 0.25

Solved = tuple[Region, Eigenstructure, Solution]
Solve = Callable[[Region, Eigenstructure], Solution]


@dataclass(eq=False)
class Signal:
    region: Region
    wave: Eigenstructure
    #: Its arrivals are the signal's own.
    solution: Solution
    extent: Extent
    #: The share of its region's power that other sources have.
    others: float = 0.0
    is_image: bool = False

    @property
    def arrival(self) -> Arrival:
        return self.solution.arrivals[0]

    def wavefront(self) -> tuple[Complexes, float]:
        """That of a plane wave from its direction, and the variance of its phases."""
        response = np.zeros(self.wave.live.size, complex)
        response[self.wave.live] = self.arrival.response
        by_noise = self.wave.phase_variance(10 ** (self.arrival.snr_db / 10) * self.wave.channels, 1.0)
        return response, by_noise + SHARED_VARIANCE * self.others

    def snr_db(self, arrival: Arrival) -> float:
        """Against the noise in the signal's own width, where its region is wider."""
        return arrival.snr_db + 10 * math.log10(max(self.region.bins / max(self.extent.width, 1), 1))


def find_signals(solved: list[Solved], unsolved: list[Region], solve: Solve) -> list[Signal]:
    """Each signal of the `solved` regions once. What reaches into them from the `unsolved` ones is left out."""
    sources = [source for region in solved for source in _parted(*region)]
    signals, hidden = _gathered(_joined(sources, unsolved))
    if closer := [source for own in hidden for source in _close_up(own, solve)]:
        return _joined(signals + closer, unsolved)
    return signals


def worth_solving(ranked: list[Region], most_signals: int) -> list[Region]:
    """The first so many. One that touches an earlier one may be a piece of it, so as many again of those are taken."""
    if len(ranked) <= most_signals:
        return ranked
    signals = 0
    for count, region in enumerate(ranked[: 2 * most_signals], 1):
        signals += not any(other.extent.touches(region.extent) for other in ranked[: count - 1])
        if signals == most_signals:
            break
    return ranked[:count]


def _gathered(sources: list[Signal]) -> tuple[list[Signal], list[Signal]]:
    """The signals with all their sources, and the sources that lie elsewhere under one of them."""
    signals, hidden = list[Signal](), list[Signal]()
    for source in sorted(sources, key=lambda source: (source.arrival.is_echo, -source.arrival.power)):
        if source.others and (own := next((signal for signal in signals if _lists(signal, source)), None)):
            if source.arrival.is_echo or source.arrival.power > LISTED_SHARE * own.arrival.power:
                own.solution.arrivals.append(source.arrival)
        elif not source.arrival.is_echo:
            is_hidden = source.others and any(signal.region is source.region for signal in signals)
            (hidden if is_hidden else signals).append(source)
    for signal in signals:
        first = signal.arrival
        signal.solution.arrivals.sort(key=lambda arrival: -arrival.power)
        first.is_echo, signal.arrival.is_echo = signal.arrival.is_echo, False  # Of two paths, the weaker is the echo.
    return signals, hidden


def eigenstructures(regions: list[Region]) -> list[tuple[Region, Eigenstructure]]:
    """Each stage is done for all regions before the next, so that its code stays in the processor's caches."""
    windows = [(region, window) for region in regions if (window := region.window())]
    return [
        (region, wave)
        for region, window in windows
        if (wave := Eigenstructure.of(window, BIN_CORRELATION_LENGTH if region.bins > 1 else 1))
    ]


def _parted(region: Region, wave: Eigenstructure, solution: Solution) -> list[Signal]:
    """One for each arrival. An echo has the extent of the strongest."""
    if len(solution.arrivals) == 1:
        return [Signal(region, wave, solution, region.extent.copy())]
    independent = [arrival for arrival in solution.arrivals if not arrival.is_echo][: wave.channels - 1]
    extents = {independent[0]: region.extent}
    if independent[1:]:
        found = source_extents(region, wave, np.array([arrival.response for arrival in independent]))
        is_distorted = independent[1].power > DISTORTING_SHARE * independent[0].power
        extents = dict(zip(independent, found, strict=True)) | ({} if is_distorted else extents)
    total = sum(arrival.power for arrival in solution.arrivals)
    # Several weak waves are how the array sees any blend of skirts, and their directions mean little.
    least = LISTED_SHARE * total if len(independent) > 2 else 0.0
    return [
        Signal(
            region,
            wave,
            dataclasses.replace(solution, arrivals=[arrival]),
            extents.get(arrival, extents[independent[0]]).copy(arrival.power * region.cells),
            max(1 - arrival.power / total, 1e-9),
        )
        for arrival in solution.arrivals
        if arrival.power > least
    ]


def _joined(sources: list[Signal], unsolved: list[Region]) -> list[Signal]:
    """Of the pieces from each direction, the one with the most energy stays, and its extent covers all."""
    if not sources:
        return []
    patches, kept = sources[0].region.patches, list[Signal]()
    known, elsewhere = Kinship[Signal](patches.channels), Kinship[Extent](patches.channels)
    for region in unsolved:
        elsewhere.add(region.extent, region.wavefront, SHARED_VARIANCE)
    for source in sorted(sources, key=lambda source: -source.extent.energy):
        whole, wavefront, extent = source, source.wavefront(), source.extent
        kin = [other for other in known.kin(*wavefront) if other in kept and other.region is not source.region]
        if source.others > DISTORTING_SHARE and (
            extent.is_splatter((other.extent for other in kin), patches.bins)
            or any(other.touches(extent) for other in elsewhere.kin(*wavefront))
        ):
            continue
        kept.append(source)
        while other := next((other for other in kin if _are_pieces(other, whole)), None):
            whole, piece = sorted((whole, other), key=kept.index)
            whole.extent.join(piece.extent)
            kept.remove(piece)
            kin = [other for other in known.kin(*whole.wavefront()) if other in kept and other is not whole]
        if whole is source:
            known.add(source, *wavefront)
    return kept


def _are_pieces(one: Signal, other: Signal) -> bool:
    if one.region is other.region:  # The fit has parted them.
        return False
    slices, bins = one.extent.shared(other.extent)
    gap = max(GAP_BINS, SHARED_GAP * max(one.extent.width, other.extent.width))
    return one.extent.continues(other.extent) or bool((one.others or other.others) and slices > 1 and bins > -gap)


def _lists(signal: Signal, source: Signal) -> bool:
    """Whether a source belongs among a signal's own."""
    if source.others < OWN_REGION and not source.arrival.is_echo:
        return False
    least = 0.0 if source.arrival.is_echo else SAME_PLACE
    is_comparable = signal.others and np.array_equal(signal.wave.live, source.wave.live)
    return bool(is_comparable and signal.extent.likeness(source.extent) > least)


def _close_up(hidden: Signal, solve: Solve) -> list[Signal]:
    """A source that lies under a stronger one, solved again on just its own patches, unless it is not there."""
    region, known = hidden.region, Kinship[Signal](hidden.wave.live.size)
    for part, wave in eigenstructures([region.part(hidden.extent.box)]):
        for source in _parted(part, wave, solve(part, wave)):
            known.add(source, *source.wavefront())
    response, variance = hidden.wavefront()
    found = sorted(
        (own for own in known.kin(response, variance) if not own.arrival.is_echo),
        key=lambda own: -abs(np.vdot(own.wavefront()[0], response)),
    )
    return [dataclasses.replace(own, extent=hidden.extent) for own in found[:1]]
