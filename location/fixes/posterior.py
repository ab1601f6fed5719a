"""Where the transmitter may be: the whole chart in squares, which are divided where the probability gathers."""

import functools
import math
from typing import NamedTuple

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats, Integers

from .likelihood import Likelihood

#: The search reaches 2 to this power times the sites' own spread, but not over the horizon of the chart.
OCTAVES, FURTHEST_M = 9, 8e6
#: The innermost grid has twice this many squares each way. Each ring around it has squares of twice the size.
HALF_GRID = 4
#: Each round divides the heaviest squares in four, until none holds more than this share of the probability.
FINE_SHARE, MOST_ROUNDS = 0.005, 30
#: It takes those that hold more than this share, but no fewer and no more than so many.
LIGHT_SHARE, FEWEST_DIVIDED, MOST_DIVIDED = 1e-4, 32, 128
#: Two places are different answers if the way between them dips this far below both, as a logarithm.
VALLEY = 2.0
#: The probability is sorted into answers in this many equal parts.
PARTS, MOST_ANSWERS = 100, 4
#: The squared radius of a normal distribution's 95 % ellipse.
CHI2_95 = -2 * math.log(0.05)

_QUARTERS = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / 4
_STEPS = np.arange(-HALF_GRID, HALF_GRID) + 0.5
_GRID = (_STEPS[:, None] + 1j * _STEPS).ravel()
_RING = _GRID[np.maximum(np.abs(_GRID.real), np.abs(_GRID.imag)) > HALF_GRID / 2]


class Answer(NamedTuple):
    place: complex
    chance: float


class Squares(NamedTuple):
    places: Complexes
    sizes_m: Floats
    #: The probability that each holds.
    masses: Floats

    def densest_first(self) -> Integers:
        return np.argsort(-self.masses / self.sizes_m**2)


class Posterior:
    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.spread_m = max(float(np.abs(likelihood.sites).max()), 1.0)
        sizes_m = self.spread_m / HALF_GRID * 2.0 ** np.arange(OCTAVES + 1)
        sizes_m = sizes_m[: max(int(np.searchsorted(sizes_m, FURTHEST_M / HALF_GRID)), 1)]
        self.reach_m = float(sizes_m[-1] * HALF_GRID)
        self._places = np.concatenate([sizes_m[0] * _GRID, *(size_m * _RING for size_m in sizes_m[1:])])
        self._sizes_m = np.concatenate([np.full(len(_GRID), sizes_m[0]), np.repeat(sizes_m[1:], len(_RING))])
        self._log_masses = self._weigh(self._places, self._sizes_m)
        self._refine()

    def _weigh(self, places: Complexes, sizes_m: Floats) -> Floats:
        """Far from the sites, the prior is even in 1 / range. That is what their parallax measures."""
        prior = self.spread_m / (2 * math.pi) * (np.abs(places) ** 2 + self.spread_m**2) ** -1.5
        return self.likelihood.log(places, sizes_m / math.sqrt(12)) + np.log(prior * sizes_m**2)

    def _refine(self) -> None:
        for _ in range(MOST_ROUNDS):
            self.log_evidence = float(np.logaddexp.reduce(self._log_masses))
            self._masses = np.exp(self._log_masses - self.log_evidence)
            if self._masses.max() < FINE_SHARE:
                return
            count = min(max(int(np.sum(self._masses > LIGHT_SHARE)), FEWEST_DIVIDED), MOST_DIVIDED)
            kept, chosen = np.split(np.argpartition(self._log_masses, -count), [-count])
            places = (self._places[chosen, None] + self._sizes_m[chosen, None] * _QUARTERS).ravel()
            sizes_m = np.repeat(self._sizes_m[chosen] / 2, len(_QUARTERS))
            self._places = np.concatenate([self._places[kept], places])
            self._sizes_m = np.concatenate([self._sizes_m[kept], sizes_m])
            self._log_masses = np.concatenate([self._log_masses[kept], self._weigh(places, sizes_m)])
        self._masses = np.exp(self._log_masses - np.logaddexp.reduce(self._log_masses))

    @property
    def squares(self) -> Squares:
        return Squares(self._places, self._sizes_m, self._masses)

    @functools.cached_property
    def answers(self) -> list[Answer]:
        """The peaks that valleys part, the likeliest first."""
        order = self.squares.densest_first()
        parts = self._places[order[np.searchsorted(np.cumsum(self._masses[order]), (np.arange(PARTS) + 0.5) / PARTS)]]
        answers: list[Answer] = []
        while parts.size and len(answers) < MOST_ANSWERS:
            way = parts[0] + (parts - parts[0]) * np.array([0.15, 0.5, 0.85, 1.0])[:, None]
            heights = self.likelihood.log(way.ravel()).reshape(way.shape)
            is_own = heights[:-1].min(axis=0) > np.minimum(heights[-1], heights[-1, 0]) - VALLEY
            answers.append(Answer(self._climb(complex(parts[0])), float(is_own.sum()) / PARTS))
            parts = parts[~is_own]
        return sorted(answers, key=lambda answer: -answer.chance)

    def _climb(self, place: complex) -> complex:
        """To the nearest peak of the likelihood, by reweighted least squares."""
        shares = 0.5 ** np.arange(6)
        for _ in range(20):
            error_rad, _, weight, slopes = self.likelihood.residuals(place)
            weighted = slopes.T * weight
            step = complex(*np.linalg.lstsq(weighted @ slopes, -weighted @ error_rad, rcond=1e-12)[0])
            trials = place + step * np.append(shares, 0)
            best = complex(trials[np.argmax(self.likelihood.log(trials) - 1e9 * (np.abs(trials) > self.reach_m))])
            if abs(best - place) < 1e-6 * self.spread_m:
                break
            place = best
        return place


def ellipse_of(posteriors: list[tuple[Posterior, float]], centre: complex) -> Floats:
    """That which holds 95 % of their weighted sum, as the matrix whose eigenvalues are its squared half axes."""
    parts = [own.squares._replace(masses=chance * own.squares.masses) for own, chance in posteriors]
    places, sizes_m, masses = squares = Squares(*map(np.concatenate, zip(*parts, strict=True)))
    offsets_m, order = np.array([(places - centre).real, (places - centre).imag]), squares.densest_first()
    inside = order[: np.searchsorted(np.cumsum(masses[order]), 0.95) + 1]
    for _ in range(3):  # Its shape is that of what it holds, so the far tails do not count.
        shape = offsets_m[:, inside] * masses[inside] @ offsets_m[:, inside].T
        shape += np.eye(2) * 1e-6 * (masses[inside] @ sizes_m[inside] ** 2 + 1e-3 * np.trace(shape))
        radii = np.sum(offsets_m * (np.linalg.inv(shape) @ offsets_m), axis=0)
        order = np.argsort(radii)
        inside = order[: np.searchsorted(np.cumsum(masses[order]), 0.95) + 1]
    return shape * radii[inside[-1]]
