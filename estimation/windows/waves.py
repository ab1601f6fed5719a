"""Fits several plane waves at once, by weighted subspace fitting.

The cost is the energy of some target vectors that the waves' span leaves. With each eigenvector of a window divided
by its own error, the least cost is maximum likelihood for long windows, whether the waves are independent or echoes.
"""

import math
from dataclasses import dataclass

import numpy as np

from pdpdoa.common.array_types import Booleans, Complexes, Floats
from pdpdoa.common.simd.jit import inline, kernel, reads, writes
from pdpdoa.common.simd.lanes import Array

from .lobes import LobeFinder
from .solution import nearest_way
from .steering import STEERING_TYPES, respond

#: The columns of a wave: two coordinates, and its frequency over the model's.
FIRST, SECOND, RATIO = range(3)
MOST_STEPS = 40
#: A search follows this many fits, and tries this many places for each further wave.
KEPT_FITS, TRIED_PEAKS = 3, 3


@inline
def _project_out(basis: Array, count: int, vector: Array, weights: Array) -> float:
    """Take from a vector its parts along the first rows of `basis`, noting their weights. Returns the energy left."""
    for row in range(count):
        weight = 0j
        for n in range(vector.size):
            weight += basis[row, n].conjugate() * vector[n]
        for n in range(vector.size):
            vector[n] -= weight * basis[row, n]
        weights[row] = weight
    energy = 0.0
    for n in range(vector.size):
        energy += vector[n].real ** 2 + vector[n].imag ** 2
    return energy


@kernel(
    *STEERING_TYPES,
    reads("float64"),
    reads("complex128", 2),
    reads("float64", 2),
    writes("complex128", 2),
    writes("float64", 2),
)
def _evaluate(
    xyz: Array, table: Array, is_sine: bool, gains: Array, targets: Array, waves: Array, rows: Array, normal: Array
) -> float:
    """The cost. `normal` becomes Gauss-Newton's matrix and, in its last column, the right-hand side.

    `rows` become an orthonormal basis of the waves, then what that leaves of each target and of each derivative.
    """
    count, size, cost = len(waves), len(normal), 0.0
    coordinates, slopes = size // count, count + len(targets)
    a, weights = np.empty((6, gains.size), np.complex128), np.zeros((len(rows), count), np.complex128)
    for k in range(count):
        respond(xyz, table, is_sine, waves[k, FIRST], waves[k, SECOND], waves[k, RATIO], a)
        for n in range(gains.size):
            rows[k, n] = a[0, n] * gains[n]
            for axis in range(coordinates):
                rows[slopes + k * coordinates + axis, n] = a[1 + axis, n] * gains[n]
    for row in range(len(rows)):
        for n in range(gains.size if count <= row < slopes else 0):
            rows[row, n] = targets[row - count, n]
        energy = _project_out(rows, min(row, count), rows[row], weights[row])
        if row < count:  # Two waves in one place then count as one.
            weights[row, row] = 1 / math.sqrt(energy + 1e-12 * gains.size)
            for n in range(gains.size):
                rows[row, n] *= weights[row, row]
        elif row < slopes:
            cost += energy
            for k in range(count - 1, -1, -1):  # From the basis back to the waves.
                for later in range(k + 1, count):
                    weights[row, k] -= weights[later, k] * weights[row, later]
                weights[row, k] *= weights[k, k]
    for i in range(size):
        for j in range(size + 1):
            normal[i, j] = 0
            for target in range(count, slopes):
                other, overlap = slopes + j if j < size else target, 0j
                for n in range(gains.size):
                    overlap += rows[slopes + i, n].conjugate() * rows[other, n]
                overlap *= weights[target, j // coordinates] if j < size else 1 + 0j
                normal[i, j] += (weights[target, i // coordinates].conjugate() * overlap).real
    return cost


@inline
def _solve(system: Array) -> None:
    """Gauss-Jordan on a positive definite matrix beside a column, which becomes the solution times the diagonal."""
    for i in range(len(system)):
        for row in range(len(system)):
            factor = system[row, i] / system[i, i] if row != i else 0.0
            for column in range(len(system) + 1):
                system[row, column] -= factor * system[i, column]


@kernel(
    *STEERING_TYPES,
    reads("float64"),
    reads("complex128", 2),
    reads("float64", 2),
    reads("float64"),
    writes("float64", 2),
    writes("complex128", 2),
    writes("float64", 2),
)
def _descend(
    xyz: Array,
    table: Array,
    is_sine: bool,
    gains: Array,
    targets: Array,
    limits: Array,
    steps: Array,
    waves: Array,
    rows: Array,
    normal: Array,
) -> float:
    """Levenberg-Marquardt on `waves`, which stay within the limits. The rest is as in `_evaluate`."""
    size, coordinates, damping, cost = len(normal), len(limits), 1e-3, np.inf
    trial, system, best = waves.copy(), np.empty_like(normal), np.empty_like(normal)
    for _ in range(MOST_STEPS):
        tried = _evaluate(xyz, table, is_sine, gains, targets, trial, rows, normal)
        gain, damping = cost - tried, damping * (0.1 if tried < cost else 20)
        for i in range(size if tried < cost else 0):
            waves[i // coordinates, i % coordinates] = trial[i // coordinates, i % coordinates]
            for j in range(size + 1):
                best[i, j] = normal[i, j]
        cost = min(cost, tried)
        if 0 <= gain < 1e-3 + 1e-5 * cost or damping > 1e4 or not cost < np.inf:
            break
        for i in range(size):
            for j in range(size + 1):
                system[i, j] = best[i, j]
            value, (low, high) = waves[i // coordinates, i % coordinates], limits[i % coordinates]
            is_held = value >= high if best[i, size] > 0 else value <= low
            # The last term keeps a step within two of the grid's.
            system[i, i] *= 1e12 if is_held else 1 + damping
            system[i, i] = max(system[i, i], abs(best[i, size]) / (2 * steps[i % coordinates]), 1e-300)
        _solve(system)
        for i in range(size):
            k, axis = i // coordinates, i % coordinates
            step = min(max(system[i, size] / system[i, i], -2 * steps[axis]), 2 * steps[axis])
            trial[k, axis] = min(max(waves[k, axis] + step, limits[axis, 0]), limits[axis, 1])
    return float(_evaluate(xyz, table, is_sine, gains, targets, waves, rows, normal))


@dataclass(eq=False)
class WaveFit:
    #: [waves, 3]
    waves: Floats
    cost: float
    #: In rows: an orthonormal basis of the waves, and what it leaves of each target and of each derivative.
    basis: Complexes
    residuals: Complexes
    slopes: Complexes
    #: Half the cost's curvature in the coordinates.
    curvature: Floats


class WaveFitter:
    def __init__(self, finder: LobeFinder, live: Booleans, gains: Floats, targets: Complexes) -> None:
        """`gains` multiply the elements' responses, and `targets` are in rows."""
        self.finder, self._steering = finder, finder.steering(live)
        self.gains, self.targets = gains / np.sqrt(np.mean(gains**2)), np.ascontiguousarray(targets)
        self._grid = self._steering.grid * self.gains[:, None]
        self._grid_energy = np.vecdot(self._grid.T, self._grid.T).real

    def responses(self, waves: Floats) -> Complexes:
        """[elements, waves], with the gains."""
        columns = [self._steering.at((first, second), ratio)[0] for first, second, ratio in waves.tolist()]
        return np.array(columns).T * self.gains[:, None]

    def refine(self, waves: Floats, moves: bool = True) -> WaveFit:
        """The nearest least cost, or unless it `moves`, the fit of the waves as they are."""
        model, waves, count, slopes = self.finder.model, waves.copy(), len(waves), len(waves) + len(self.targets)
        size, given = count * model.coordinates, (*self._steering.constants, self.gains, self.targets)
        rows, normal = np.empty((slopes + size, self.gains.size), complex), np.empty((size, size + 1))
        if moves:
            cost = _descend(*given, model.limits, self.finder.steps, waves, rows, normal)
        else:
            cost = _evaluate(*given, waves, rows, normal)
        return WaveFit(waves, cost, rows[:count], rows[count:slopes], rows[slopes:], normal[:, :size])

    def with_another(self, fit: WaveFit | None, ratio: float = 1.0) -> list[WaveFit]:
        """A further wave in each of the most promising places, and all then refined together."""
        waves = fit.waves if fit else np.empty((0, 3))
        rows = np.concatenate([fit.basis, fit.residuals]) if fit else self.targets
        overlaps = np.abs(rows.conj() @ self._grid) ** 2
        # The small term keeps out the places of the waves themselves, where a stale grid leaves only its own error.
        apart = 1.003 * self._grid_energy - np.add.reduce(overlaps[: len(waves)])
        fits, more = [], np.concatenate([waves, [[0.0, 0.0, ratio]]])
        for peak in self.finder.peaks(np.add.reduce(overlaps[len(waves) :]) / apart, TRIED_PEAKS):
            more[-1, : peak.size] = peak
            fits.append(self.refine(more))
        return fits

    def grown(self, fits: list[WaveFit]) -> list[WaveFit]:
        """The best few fits with one more wave than these, or with one if there are none."""
        starts: list[WaveFit | None] = [*fits] or [None]
        return self.best([more for fit in starts for more in self.with_another(fit)])[:KEPT_FITS]

    def with_rivals(self, fits: list[WaveFit]) -> list[WaveFit]:
        """Seek each wave of the best fit anew while the others stand, for as long as that finds a better one."""
        for _ in range(3):
            best = fits[0]
            for k, wave in enumerate(best.waves):
                others = self.refine(np.delete(best.waves, k, axis=0), moves=False)
                fits = fits + self.with_another(others, wave[RATIO])
            fits = self.best(fits)
            if self.matches(best, fits[0]).all():
                break
        return fits

    def best(self, fits: list[WaveFit]) -> list[WaveFit]:
        """By cost, without those that repeat a better one."""
        kept: list[WaveFit] = []
        for fit in sorted(fits, key=lambda fit: fit.cost):
            alike = (other for other in kept if fit.cost - other.cost < 0.01 + 1e-3 * fit.cost)
            if not any(self.matches(fit, other).all() for other in alike):
                kept.append(fit)
        return kept

    def distances(self, one: WaveFit, other: WaveFit) -> Floats:
        """From each wave of one to each of the other, in steps of the grid."""
        model = self.finder.model
        apart = one.waves[:, None, : model.coordinates] - other.waves[:, : model.coordinates]
        apart[..., FIRST] = nearest_way(apart[..., FIRST], model)
        return np.asarray(np.abs(apart / self.finder.steps).max(axis=2))

    def matches(self, one: WaveFit, other: WaveFit) -> Booleans:
        """For each wave of one, whether the other has a wave within a step of the grid."""
        return np.asarray(self.distances(one, other).min(axis=1) < 1)
