"""Solves the regions that the scan finds, and sorts the sources of shared ones into signals."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pdpdoa.common.array_types import Complexes
from pdpdoa.dsp.scan.extent import GAP_BINS, Extent
from pdpdoa.dsp.scan.filterbank import BIN_MEMORY
from pdpdoa.dsp.scan.finder import Wavefronts
from pdpdoa.dsp.scan.region import Region
from pdpdoa.dsp.scan.unmixing import source_extents
from pdpdoa.dsp.wavefront import Wavefront

from .solution import Arrival, Solution

#: Sources that have this much of their time and frequency in common are one signal's, like a late echo.
SAME_PLACE = 0.5
#: Another source with this share of the first's power distorts the extent of their region.
DISTORTING_SHARE = 0.01
#: An array's errors move a wave further when others are fitted beside it: by about this variance of phase, in rad².
SHARED_VARIANCE = 0.004
#: A piece widens its signal if it has this share of its energy.
WIDENING_SHARE = 0.1

Solve = Callable[[Region, Wavefront], Solution]


@dataclass(eq=False)
class Signal:
    region: Region
    wave: Wavefront
    #: Its arrivals are the signal's own.
    solution: Solution
    extent: Extent
    #: Whether its region holds other sources too.
    is_shared: bool = False

    @property
    def response(self) -> Complexes:
        response = np.zeros(self.wave.live.size, complex)
        response[self.wave.live] = self.solution.arrivals[0].response
        return response

    @property
    def phase_variance(self) -> float:
        snr = 10 ** (self.solution.arrivals[0].snr_db / 10) * self.wave.channels
        return self.wave.phase_variance(snr, 1.0) + SHARED_VARIANCE


def find_signals(regions: list[Region], others: list[Region], solve: Solve) -> list[Signal]:
    """Each signal of the `regions` once. The `others` are not solved, but may explain what spills from them."""
    sources = [source for region in regions for source in _sources(region, solve)]
    if not any(source.is_shared for source in sources):
        return sources
    signals: dict[Region, list[Signal]] = {}
    for source in sorted(_distinct(sources, others), key=lambda source: -source.solution.arrivals[0].power):
        own = signals.setdefault(source.region, [])
        if together := next((signal for signal in own if signal.extent.likeness(source.extent) > SAME_PLACE), None):
            together.solution.arrivals += source.solution.arrivals
            together.solution.arrivals.sort(key=lambda arrival: -arrival.power)
        else:
            own.append(source)
    return [
        signal
        for first, *hidden in signals.values()
        for signal in (first, *(_close_up(source, solve) for source in hidden))
        if signal
    ]


def _sources(region: Region, solve: Solve) -> list[Signal]:
    """One for each independent source. Echoes go with the strongest."""
    window = region.window()
    wave = window and Wavefront.of(window, BIN_MEMORY if region.box[3] - region.box[2] > 1 else 1.0)
    if not wave:
        return []
    solution = solve(region, wave)
    independent = [arrival for arrival in solution.arrivals if not arrival.is_echo][: wave.channels - 1]
    if len(independent) == 1:
        return [Signal(region, wave, solution, region.extent)]
    responses = np.array([arrival.response for arrival in independent])
    extents = source_extents(region, wave, responses, [arrival.power * wave.window.samples for arrival in independent])
    if independent[1].power < DISTORTING_SHARE * independent[0].power:
        extents[0] = region.extent
    groups: list[list[Arrival]] = [[arrival] for arrival in independent]
    groups[0] += [arrival for arrival in solution.arrivals if arrival.is_echo]
    return [
        Signal(region, wave, dataclasses.replace(solution, arrivals=group), extent, is_shared=True)
        for group, extent in zip(groups, extents, strict=True)
    ]


def _distinct(sources: list[Signal], others: list[Region]) -> list[Signal]:
    """Without those that are part of a stronger signal of their direction, which reaches into their region."""
    patches, kept = sources[0].region.patches, []
    wavefronts = Wavefronts(patches.channels)
    known: list[tuple[Extent, Signal | None]] = [(region.extent, None) for region in others]
    for region in others:
        wavefronts.append(region.wavefront, SHARED_VARIANCE)
    for source in sorted(sources, key=lambda source: -source.extent.energy):
        extent, response, variance = source.extent, source.response, source.phase_variance
        for whole, signal in (known[index] for index in wavefronts.like(response, variance)):
            # The finder has compared the regions of single sources, and a fit has parted those of one region.
            is_open = source.is_shared or bool(signal and signal.is_shared)
            if not is_open or (signal and signal.region is source.region):
                continue
            slices, bins = whole.shared(extent)
            if whole.splatter(extent, patches.bins) > extent.energy or (slices > 1 and bins > -GAP_BINS):
                if extent.energy > WIDENING_SHARE * whole.energy:
                    whole.join(extent)
                break
        else:
            wavefronts.append(response, variance)
            known.append((extent, source))
            kept.append(source)
    return kept


def _close_up(hidden: Signal, solve: Solve) -> Signal | None:
    """A source that lies under a stronger one, solved again on just its own patches. None if it is not there."""
    region, wavefronts = (
        Region.of(hidden.region.patches, hidden.region.owner, hidden.extent.box),
        Wavefronts(hidden.wave.live.size),
    )
    sources = _sources(region, solve)
    for source in sources:
        wavefronts.append(source.response, source.phase_variance)
    alike = [sources[index] for index in wavefronts.like(hidden.response, hidden.phase_variance)]
    best = max(alike, key=lambda source: abs(np.vdot(source.response, hidden.response)), default=None)
    return best and dataclasses.replace(best, extent=hidden.extent)


def own_snr_db(signal: Signal, arrival: Arrival) -> float:
    """Against the noise in the signal's width, and not in all its region's bins."""
    return arrival.snr_db + 10 * math.log10((signal.region.box[3] - signal.region.box[2]) / max(signal.extent.width, 1))
