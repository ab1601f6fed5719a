"""The posterior density of a transmitter's position, integrated by adaptive quadrature on a quadtree of square cells.

The cells that hold the most probability are split until none holds much. The sum over all cells is the evidence, or
marginal likelihood. Each mode is then refined by Gauss-Newton steps with iteratively reweighted least squares (IRLS).

At the range r from the sites' centroid, with s the range of the furthest site, the prior density is
s / 2π · (r² + s²)^−3/2. Far from the sites that is uniform in 1 / r, which is what their parallax measures.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats, Integers

from .likelihood import Likelihood

#: The initial grid has twice this many cells each way.
GRID_HALF_CELLS = 4
#: This many rings surround that grid, each with cells twice as large as the last. Each ring doubles the search radius.
GRID_RINGS = 9
#: Rings that reach this far are left out, since the stereographic projection distorts them too much.
MAX_SEARCH_RADIUS_M = 8e6
#: The sites are taken to spread at least this far, so that the cells have a size.
MIN_SPREAD_M = 1.0

#: Refinement ends once every cell holds less than this probability.
MAX_CELL_MASS = 0.005
#: It also ends after this many iterations.
MAX_REFINEMENTS = 30
#: An iteration splits the cells that hold more than this probability, within the two limits below.
SPLIT_CELL_MASS = 1e-4
#: At least this many of the heaviest cells are split in an iteration.
MIN_SPLIT_CELLS = 32
#: At most this many are split, which bounds the work of an iteration.
MAX_SPLIT_CELLS = 128

#: To find the modes, the posterior is represented by this many samples of equal probability.
MODE_SAMPLES = 100
#: No more modes than this are sought.
MAX_MODES = 4
#: Two places belong to different modes if the log likelihood between them dips this far below that of both.
MIN_VALLEY_DEPTH = 2.0
#: The shares of the way from one place to the other at which that is tested. The last is the other place itself.
VALLEY_PROBES = np.array([0.15, 0.5, 0.85, 1.0])

#: Gauss-Newton takes at most this many steps.
MAX_GAUSS_NEWTON_STEPS = 20
#: The line search tries these shares of a step. The 0 keeps the likelihood from falling.
STEP_SHARES = np.append(0.5 ** np.arange(6), 0)
#: Gauss-Newton has converged when a step is shorter than this share of the sites' spread.
CONVERGED_STEP_SHARE = 1e-6
#: This is subtracted from the log likelihood beyond the search radius, so that no step goes there.
OUT_OF_RANGE_PENALTY = 1e9

#: The probability that the error ellipse holds.
ELLIPSE_PROBABILITY = 0.95
#: The squared radius of a normal distribution's 95 % ellipse: the quantile of χ² with two degrees of freedom.
CHI2_95 = -2 * math.log(0.05)
#: How often the ellipse's shape is fitted again to the cells inside it.
ELLIPSE_ITERATIONS = 3

#: The centres of a cell's four children, in units of its size.
_CHILD_OFFSETS = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / 4
#: The centres of the initial cells along one axis, in the same units.
_AXIS = np.arange(-GRID_HALF_CELLS, GRID_HALF_CELLS) + 0.5
#: The centres of all cells of the initial grid.
_GRID = (_AXIS[:, None] + 1j * _AXIS).ravel()
#: A ring is that grid without its middle, which the finer cells cover.
_RING = _GRID[np.maximum(np.abs(_GRID.real), np.abs(_GRID.imag)) > GRID_HALF_CELLS / 2]


class Mode(NamedTuple):
    place: complex
    probability: float


class Cells(NamedTuple):
    places: Complexes
    sizes_m: Floats
    #: The probability that each holds.
    masses: Floats

    def densest_first(self) -> Integers:
        return np.argsort(-self.masses / self.sizes_m**2)


class Posterior:
    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.spread_m = max(float(np.abs(likelihood.sites).max()), MIN_SPREAD_M)
        sizes_m = self.spread_m / GRID_HALF_CELLS * 2.0 ** np.arange(GRID_RINGS + 1)
        levels = max(int(np.searchsorted(sizes_m, MAX_SEARCH_RADIUS_M / GRID_HALF_CELLS)), 1)
        self.search_radius_m = float(sizes_m[levels - 1] * GRID_HALF_CELLS)
        grid_size_m = sizes_m[0]
        ring_sizes_m = sizes_m[1:levels]
        self._places = np.concatenate([grid_size_m * _GRID, *(size_m * _RING for size_m in ring_sizes_m)])
        self._sizes_m = np.concatenate([np.full(len(_GRID), grid_size_m), np.repeat(ring_sizes_m, len(_RING))])
        self._log_masses = self._log_masses_of(self._places, self._sizes_m)
        self._refine()

    def _log_masses_of(self, places: Complexes, sizes_m: Floats) -> Floats:
        """The logarithm of likelihood × prior × area, for each cell."""
        prior = self.spread_m / (2 * math.pi) * (np.abs(places) ** 2 + self.spread_m**2) ** -1.5
        blur_m = sizes_m / math.sqrt(12)  # The standard deviation of a uniform distribution across the cell.
        return self.likelihood.log_ratio(places, blur_m) + np.log(prior * sizes_m**2)

    def _refine(self) -> None:
        for _ in range(MAX_REFINEMENTS):
            self.log_evidence = float(np.logaddexp.reduce(self._log_masses))
            self._masses = np.exp(self._log_masses - self.log_evidence)
            if self._masses.max() < MAX_CELL_MASS:
                return
            heavy_cells = int(np.sum(self._masses > SPLIT_CELL_MASS))
            self._split_heaviest(min(max(heavy_cells, MIN_SPLIT_CELLS), MAX_SPLIT_CELLS))
        self._masses = np.exp(self._log_masses - np.logaddexp.reduce(self._log_masses))

    def _split_heaviest(self, count: int) -> None:
        kept, parents = np.split(np.argpartition(self._log_masses, -count), [-count])
        places = (self._places[parents, None] + self._sizes_m[parents, None] * _CHILD_OFFSETS).ravel()
        sizes_m = np.repeat(self._sizes_m[parents] / 2, len(_CHILD_OFFSETS))
        self._places = np.concatenate([self._places[kept], places])
        self._sizes_m = np.concatenate([self._sizes_m[kept], sizes_m])
        self._log_masses = np.concatenate([self._log_masses[kept], self._log_masses_of(places, sizes_m)])

    @property
    def cells(self) -> Cells:
        return Cells(self._places, self._sizes_m, self._masses)

    @functools.cached_property
    def modes(self) -> list[Mode]:
        """The likeliest first. Each is the densest sample left, with all samples that no valley separates from it."""
        samples = self._systematic_samples()
        modes: list[Mode] = []
        while samples.size and len(modes) < MAX_MODES:
            densest = samples[0]
            probes = densest + (samples - densest) * VALLEY_PROBES[:, None]
            log_ratios = self.likelihood.log_ratio(probes.ravel()).reshape(probes.shape)
            lowest_between = log_ratios[:-1].min(axis=0)
            at_samples = log_ratios[-1]
            is_in_mode = lowest_between > np.minimum(at_samples, at_samples[0]) - MIN_VALLEY_DEPTH
            modes.append(Mode(self._gauss_newton(complex(densest)), float(is_in_mode.sum()) / MODE_SAMPLES))
            samples = samples[~is_in_mode]
        return sorted(modes, key=lambda mode: -mode.probability)

    def _systematic_samples(self) -> Complexes:
        """The places at evenly spaced quantiles of the posterior, the densest first."""
        order = self.cells.densest_first()
        quantiles = (np.arange(MODE_SAMPLES) + 0.5) / MODE_SAMPLES
        return self._places[order[np.searchsorted(np.cumsum(self._masses[order]), quantiles)]]

    def _gauss_newton(self, place: complex) -> complex:
        """The nearest maximum of the likelihood. Each step solves JᵀWJ·step = −JᵀW·error."""
        for _ in range(MAX_GAUSS_NEWTON_STEPS):
            error_rad, _, weight, jacobian = self.likelihood.residuals(place)
            weighted = jacobian.T * weight
            north_m, east_m = np.linalg.lstsq(weighted @ jacobian, -weighted @ error_rad, rcond=1e-12)[0]
            trials = place + complex(north_m, east_m) * STEP_SHARES
            penalties = np.where(np.abs(trials) > self.search_radius_m, OUT_OF_RANGE_PENALTY, 0.0)
            best = complex(trials[np.argmax(self.likelihood.log_ratio(trials) - penalties)])
            if abs(best - place) < CONVERGED_STEP_SHARE * self.spread_m:
                break
            place = best
        return place


class WeightedPosterior(NamedTuple):
    """The posterior under one model of the errors, and the probability of that model."""

    posterior: Posterior
    probability: float


def credible_ellipse(posteriors: list[WeightedPosterior], centre: complex) -> Floats:
    """The ellipse about `centre` that holds 95 % of the weighted sum of the posteriors.

    It is returned as the 2 × 2 matrix, in north and east, whose eigenvalues are its squared semi-axes in m².
    """
    cells = Cells(
        places=np.concatenate([posterior.cells.places for posterior, _ in posteriors]),
        sizes_m=np.concatenate([posterior.cells.sizes_m for posterior, _ in posteriors]),
        masses=np.concatenate([probability * posterior.cells.masses for posterior, probability in posteriors]),
    )
    places, sizes_m, masses = cells
    offsets_m = np.array([(places - centre).real, (places - centre).imag])
    inside = _credible_set(masses, cells.densest_first())
    # The shape is the scatter matrix of the cells inside, so the far tails do not count.
    for _ in range(ELLIPSE_ITERATIONS):
        scatter = offsets_m[:, inside] * masses[inside] @ offsets_m[:, inside].T
        # Diagonal loading keeps it invertible when the cells lie on a line.
        scatter += np.eye(2) * 1e-6 * (masses[inside] @ sizes_m[inside] ** 2 + 1e-3 * np.trace(scatter))
        mahalanobis_squared = np.sum(offsets_m * (np.linalg.inv(scatter) @ offsets_m), axis=0)
        inside = _credible_set(masses, np.argsort(mahalanobis_squared))
    return scatter * mahalanobis_squared[inside[-1]]


def _credible_set(masses: Floats, order: Integers) -> Integers:
    """The first cells in this order that together hold the ellipse's probability."""
    return order[: np.searchsorted(np.cumsum(masses[order]), ELLIPSE_PROBABILITY) + 1]
