"""Finds the highest sidelobe of an array whose beam pattern changes as it is steered.

It maximises the ambiguity function |a₁ᴴa₂| / N over pairs of directions, a source and its alias, that lie in different
lobes. A grid search gives the candidates, and a pattern search with a halving step refines them.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

from pdpdoa.common.array_types import Booleans, Floats, Integers

from .layout import unit_vectors
from .model import ArrayModel

#: The density of the grid on the horizon.
HORIZON_POINTS_PER_FRINGE = 8
#: The density on each axis if the field has elevations.
SKY_POINTS_PER_FRINGE = 5
#: The pairs of directions that are compared at a time.
BATCH_PAIRS = 500_000
#: The pairs that are compared in all if the field has elevations. Most pairs of such a field repeat another's
#: difference, so a random sample of the sources finds every lobe.
SKY_PAIRS = 1_500_000
#: The smallest size of that sample.
MIN_SKY_SOURCES = 100
#: How many of the grid's highest peaks are refined.
REFINED_PEAKS = 24
#: How often the refinement halves its step.
STEP_HALVINGS = 7
#: Two directions are in different lobes if their unwrapped phases differ by more than this, rms.
MAIN_LOBE_RAD = 1.0
#: So they are if the direction halfway between them differs from the first by this much more than the second does.
DIP_RAD = 0.15


@dataclass(frozen=True)
class Sidelobe:
    height: float
    #: The angle, and perhaps the elevation, of the two directions that look most alike.
    source_deg: tuple[float, ...]
    alias_deg: tuple[float, ...]
    #: False if the field is all one lobe. The pair is then the one that looks least alike.
    is_peak: bool


class _Peaks(NamedTuple):
    """Peaks of the ambiguity function, each with the indices of its two grid points."""

    heights: Floats
    sources: Integers
    aliases: Integers


def find_highest_sidelobe(model: ArrayModel) -> Sidelobe:
    axes = model.grid(HORIZON_POINTS_PER_FRINGE if model.coordinates == 1 else SKY_POINTS_PER_FRINGE)
    points = np.array([mesh.ravel() for mesh in np.meshgrid(*axes, indexing="ij")])
    peaks = _grid_peaks(model, points, tuple(axis.size for axis in axes))
    top = np.argsort(-peaks.heights)[:REFINED_PEAKS]
    pairs = np.concatenate([points[:, peaks.sources[top]], points[:, peaks.aliases[top]]])
    steps = np.array([np.diff(axis).max() for axis in axes])
    heights, pairs = _refine(model, pairs, np.tile(steps, 2))
    source, alias = np.split(pairs[:, heights.argmax()], 2)
    return Sidelobe(
        height=min(float(heights.max()), 1.0),
        source_deg=model.angles_deg(tuple(source)),
        alias_deg=model.angles_deg(tuple(alias)),
        is_peak=bool(_in_different_lobes(model, source[:, None], alias[:, None])[0]),
    )


def _grid_peaks(model: ArrayModel, points: Floats, shape: tuple[int, ...]) -> _Peaks:
    """The highest sidelobes among the points, [coordinates, count], or the least alike pair if there are none."""
    count = points.shape[1]
    steering = (model.steering(*points) / np.sqrt(model.elements)).astype(np.complex64)
    sources = np.arange(count)
    if model.coordinates == 2:
        sources = np.random.default_rng(0).permutation(count)[: max(SKY_PAIRS // count, MIN_SKY_SOURCES)]
    # The filter's axes are the source, the alias's angle and perhaps the alias's elevation.
    neighbourhood = (1, *[3] * len(shape))
    edge_modes = ["nearest", "wrap" if model.is_all_round else "nearest", "nearest"][: len(shape) + 1]
    found = []
    least_alike = (np.inf, 0, 0)
    for batch in np.array_split(sources, math.ceil(sources.size * count / BATCH_PAIRS)):
        pattern = np.abs(steering[:, batch].conj().T @ steering)
        local_maximum = maximum_filter(pattern.reshape(-1, *shape), neighbourhood, mode=edge_modes)
        rows, aliases = np.nonzero(pattern >= local_maximum.reshape(pattern.shape))
        is_sidelobe = _in_different_lobes(model, points[:, batch[rows]], points[:, aliases])
        rows, aliases = rows[is_sidelobe], aliases[is_sidelobe]
        top = np.argsort(-pattern[rows, aliases])[:REFINED_PEAKS]
        found.append(_Peaks(pattern[rows[top], aliases[top]], batch[rows[top]], aliases[top]))
        row, alias = np.unravel_index(pattern.argmin(), pattern.shape)
        least_alike = min(least_alike, (float(pattern[row, alias]), int(batch[row]), int(alias)))
    peaks = _Peaks(*(np.concatenate(column) for column in zip(*found, strict=True)))
    if peaks.heights.size:
        return peaks
    return _Peaks(*(np.array([value]) for value in least_alike))


def _in_different_lobes(model: ArrayModel, one: Floats, other: Floats) -> Booleans:
    """False for two directions in one main lobe, whose ridge a grid may cut into several peaks."""
    start = unit_vectors(*np.degrees(one))
    end = unit_vectors(*np.degrees(other))
    middle = start + end
    middle /= np.maximum(np.linalg.norm(middle, axis=0), 1e-9)
    position_covariance = (2 * np.pi) ** 2 * model.xyz.T @ model.xyz / model.elements

    def rms_phase_change_rad(k: Floats) -> Floats:
        return np.sqrt(np.abs(np.sum((k - start) * (position_covariance @ (k - start)), axis=0)))

    to_end_rad = rms_phase_change_rad(end)
    return (to_end_rad > MAIN_LOBE_RAD) | (rms_phase_change_rad(middle) > to_end_rad + DIP_RAD)


def _refine(model: ArrayModel, pairs: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """Pattern search from each pair of directions, no further than the grid's next point. Returns heights and pairs.

    A column of `pairs` holds the source's coordinates and then the alias's, and `steps` is the grid's for each.
    """
    moves = np.array(list(itertools.product((0, -1, 1), repeat=len(steps)))).T * steps[:, None]
    low, high = np.tile(model.limits.T, 2)[:, :, None, None]
    for halvings in range(1, STEP_HALVINGS + 1):
        trials = np.clip(pairs[:, :, None] + moves[:, None, :] / 2**halvings, low, high)
        sources, aliases = np.split(trials, 2)
        heights = np.abs(np.mean(model.steering(*sources).conj() * model.steering(*aliases), axis=0))
        is_sidelobe = _in_different_lobes(model, sources.reshape(len(sources), -1), aliases.reshape(len(aliases), -1))
        best = np.where(is_sidelobe.reshape(heights.shape), heights, -1).argmax(axis=1)
        pairs = trials[:, np.arange(best.size), best]
    return heights[np.arange(best.size), best], pairs
