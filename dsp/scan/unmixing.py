"""Where each of several sources lies within a region that they share."""

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats

from ..eigenstructure import Eigenstructure
from .extent import Extent
from .region import Region

#: A source reaches as far as it has this share of its peak: the strongest one, and any other, which is noisier.
STRONGEST_EDGE, OTHER_EDGE = 0.03, 0.2


def source_extents(region: Region, wave: Eigenstructure, responses: Complexes) -> list[Extent]:
    """`responses` are those of the independent sources in the region's `wave`, in rows, strongest first.

    The extents have no energy.
    """
    rank, patches, (start, stop, low, high) = len(responses), region.patches, region.inner_box
    signal, rest = wave.eigenvectors[:, -rank:], wave.eigenvectors[:, :-rank]
    noise = sum(wave.eigenvalues[:-rank]) / rest.shape[1]
    # A weak source's beam must null the strong wavefronts as they are, and not as the array should have made them.
    powers = np.maximum(np.array(wave.eigenvalues[-rank:]) - noise, 1e-12)
    beams = (responses @ signal.conj() / powers) @ signal.T
    beams[0] = np.linalg.pinv(responses.T)[0].conj()
    beams /= np.linalg.norm(beams, axis=1, keepdims=True)
    # What the sources leave shows the noise in every patch, which is taken off.
    forms = np.zeros((rank, patches.channels, patches.channels), complex)
    forms[np.ix_(np.arange(rank), wave.live, wave.live)] = (
        beams[:, :, None] * beams[:, None].conj() - rest @ rest.conj().T / rest.shape[1]
    ) / np.outer(wave.amplitude, wave.amplitude)
    pairs = np.ascontiguousarray(2 * forms[:, np.tri(patches.channels, k=-1, dtype=bool)]).view(float)
    weights = np.hstack([forms.diagonal(axis1=1, axis2=2).real, pairs])
    maps = patches.sums[start:stop, low:high, : weights.shape[1]] @ weights.T
    maps[patches.owners[start:stop, low:high] != region.owner] = 0
    extents = []
    for index in range(rank):
        own, edge = maps[:, :, index], OTHER_EDGE if index else STRONGEST_EDGE
        slices = _interval(own[:, _interval(own.sum(axis=0), edge)].sum(axis=1), edge)
        bins = _interval(own[slices].sum(axis=0), edge)
        first, last = low + bins.start - 0.5, low + bins.stop - 0.5
        extents.append(Extent(start + slices.start, start + slices.stop, first, last, (first + last) / 2, 0.0))
    return extents


def _interval(profile: Floats, edge: float) -> slice:
    """The stretch that lies furthest above this share of the peak, all told."""
    running = np.append(0, np.cumsum(profile - edge * profile.max()))
    stop = int(np.argmax(running[1:] - np.minimum.accumulate(running[:-1]))) + 1
    return slice(int(np.argmin(running[:stop])), stop)
