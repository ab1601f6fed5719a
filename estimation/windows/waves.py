"""Fits several plane waves at once, by weighted subspace fitting.

The cost is the energy of some target vectors that the waves' span leaves. With each eigenvector of a window divided
by its own error, the least cost is maximum likelihood for long windows, whether the waves are independent or echoes.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdpdoa.common.array_types import Booleans, Complexes, Floats
from pdpdoa.common.simd.jit import inline, kernel, reads, writes
from pdpdoa.common.simd.lanes import Array
from pdpdoa.common.simd.linear import eliminate, power

from .lobes import FIELD_TYPES, LobeFinder, bring_forward, find_peaks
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
        energy += power(vector[n])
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
    coordinates, slopes = size // max(count, 1), count + len(targets)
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
def _descend(
    steering: Any, gains: Array, targets: Array, limits: Array, steps: Array, waves: Array, space: Any
) -> float:
    """Levenberg-Marquardt on `waves`, which stay within the limits. Returns the cost."""
    (xyz, table, is_sine), (rows, normal, system, best, trial) = steering, space
    size, coordinates, damping, cost = len(normal), len(limits), 1e-3, np.inf
    for k in range(len(waves)):
        for column in range(3):
            trial[k, column] = waves[k, column]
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
        eliminate(system)
        for i in range(size):
            k, axis = i // coordinates, i % coordinates
            step = min(max(system[i, size] / system[i, i], -2 * steps[axis]), 2 * steps[axis])
            trial[k, axis] = min(max(waves[k, axis] + step, limits[axis, 0]), limits[axis, 1])
    return cost


@kernel(*STEERING_TYPES, *FIELD_TYPES, reads("float64"), reads("complex128", 2), reads("float64", 2), "float64")
def _search(
    xyz: Array,
    table: Array,
    is_sine: bool,
    grid: Array,
    angles: int,
    wraps: bool,
    points: Array,
    limits: Array,
    steps: Array,
    gains: Array,
    targets: Array,
    waves: Array,
    ratio: float,
) -> tuple[Array, Array]:
    """The nearest least costs, and their waves, from `waves` alone if `ratio` is 0.

    Otherwise from them and one more of that ratio: in each of the most promising places, and beside the first.
    """
    known, coordinates, tries = len(waves), len(limits), 1
    count = known + (ratio > 0)
    rows = np.empty((count * (1 + coordinates) + len(targets), gains.size), np.complex128)
    normals = np.empty((3, count * coordinates, count * coordinates + 1))
    scan, peaks, found = np.zeros(grid.shape[1]), np.empty(grid.shape[1], np.int64), 0
    if ratio > 0:
        size = known * coordinates
        _evaluate(
            xyz, table, is_sine, gains, targets, waves, rows[: known + len(targets) + size], np.empty((size, size + 1))
        )
        for point in range(scan.size):
            # The small margin keeps out the places of the waves themselves, where only the grid's own error is left.
            apart = 0.0
            for n in range(gains.size):
                apart += 1.003 * power(grid[n, point] * gains[n])
            for row in range(known + len(targets)):
                overlap = 0j
                for n in range(gains.size):
                    overlap += rows[row, n].conjugate() * grid[n, point] * gains[n]
                apart -= power(overlap) * (row < known)
                scan[point] += power(overlap) * (row >= known)
            scan[point] /= apart
        found = find_peaks(scan, angles, wraps, peaks)
        tries = min(found, TRIED_PEAKS) + (known > 0)
    fits, costs = np.zeros((tries + 1, count, 3)), np.empty(tries)
    for index in range(tries):
        fit, is_peak = fits[index], index < min(found, TRIED_PEAKS)
        for k in range(count):
            for column in range(3 if known else 0):
                fit[k, column] = waves[k if k < known else 0, column]
        if is_peak:
            bring_forward(scan, peaks, index, found)
            for axis in range(coordinates):
                fit[known, axis] = points[axis, peaks[index]]
        elif ratio > 0:
            fit[0, FIRST] = max(fit[0, FIRST] - steps[0], limits[0, 0])
            fit[known, FIRST] = min(fit[known, FIRST] + steps[0], limits[0, 1])
        if ratio > 0:
            fit[known, RATIO] = ratio
        space = rows, normals[0], normals[1], normals[2], fits[tries]
        costs[index] = _descend((xyz, table, is_sine), gains, targets, limits, steps, fit, space)
    return costs, fits


@dataclass(eq=False, slots=True)
class WaveFit:
    cost: float
    #: [waves, 3]
    waves: Floats


@dataclass(eq=False, slots=True)
class Remainder:
    """What some waves leave, in rows: of each target, and of each of their own derivatives."""

    cost: float
    targets: Complexes
    slopes: Complexes


def unmixing(responses: Complexes) -> Complexes:
    """The pseudo-inverse, whose rows give each wave's signal."""
    gram = responses.conj().T @ responses
    return np.asarray(np.linalg.solve(gram + 1e-9 * np.eye(len(gram)), responses.conj().T), complex)


class WaveFitter:
    def __init__(self, finder: LobeFinder, live: Booleans, gains: Floats, targets: Complexes) -> None:
        """`gains` multiply the elements' responses and have a mean square of 1. `targets` are in rows."""
        self.finder, self._live, self._steering = finder, live, finder.steering(live)
        self.gains, self.targets = gains, np.ascontiguousarray(targets)
        self.xyz_rad = self._steering.constants[0]
        self._given = *self._steering.constants, self._steering.grid, *finder.field, gains, self.targets
        self._steps, self._wraps = finder.steps.tolist(), finder.model.is_all_round

    def with_targets(self, targets: Complexes) -> "WaveFitter":
        return WaveFitter(self.finder, self._live, self.gains, targets)

    def responses(self, waves: Floats) -> Complexes:
        """[elements, waves], with the gains."""
        rows = [self._steering.at((first, second), ratio)[0] for first, second, ratio in waves.tolist()]
        return (np.array(rows) * self.gains).T

    def remainder(self, waves: Floats) -> Remainder:
        count, slopes, size = len(waves), len(waves) + len(self.targets), len(waves) * len(self._steps)
        rows, normal = np.empty((slopes + size, self.gains.size), complex), np.empty((size, size + 1))
        cost = _evaluate(*self._steering.constants, self.gains, self.targets, waves, rows, normal)
        return Remainder(cost, rows[count:slopes], rows[slopes:])

    def refine(self, waves: Floats) -> WaveFit:
        """The nearest least cost."""
        return self._fits(waves, 0.0)[0]

    def _fits(self, waves: Floats, ratio: float) -> list[WaveFit]:
        costs, fits = _search(*self._given, waves, ratio)
        return [WaveFit(cost, fits[index]) for index, cost in enumerate(costs.tolist())]

    def grown(self, fits: list[WaveFit]) -> list[WaveFit]:
        """The best few fits with one more wave than these, or with one if there are none."""
        starts = [fit.waves for fit in fits] or [np.empty((0, 3))]
        return self.best([more for waves in starts for more in self._fits(waves, 1.0)])[:KEPT_FITS]

    def with_rivals(self, fits: list[WaveFit]) -> list[WaveFit]:
        """Seek each wave of the best fit anew while the others stand, for as long as that finds a better one."""
        for _ in range(3):
            best, waves = fits[0], fits[0].waves.tolist()
            for k, wave in enumerate(waves):
                fits = fits + self._fits(np.array(waves[:k] + waves[k + 1 :]), wave[RATIO])
            fits = self.best(fits)
            if self._is_same(best, fits[0]):
                break
        return fits

    def best(self, fits: list[WaveFit]) -> list[WaveFit]:
        """By cost, without those that repeat a better one."""
        kept: list[WaveFit] = []
        for fit in sorted(fits, key=lambda fit: fit.cost):
            if not (kept and fit.cost - kept[-1].cost < 0.01 + 1e-3 * fit.cost and self._is_same(fit, kept[-1])):
                kept.append(fit)
        return kept

    def distances(self, one: WaveFit, other: WaveFit) -> list[list[float]]:
        """From each wave of one to each of the other, in steps of the grid."""
        turn, others, across, up = (
            math.tau if self._wraps else math.inf,
            other.waves.tolist(),
            self._steps[0],
            self._steps[-1],
        )
        return [
            [
                max(abs(math.remainder(first - own[FIRST], turn)) / across, abs(second - own[SECOND]) / up)
                for own in others
            ]
            for first, second, _ in one.waves.tolist()
        ]

    def _is_same(self, one: WaveFit, other: WaveFit) -> bool:
        return max(map(min, self.distances(one, other))) < 1
