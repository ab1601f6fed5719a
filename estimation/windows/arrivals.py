"""Gives each of several fitted waves its error, its power and its rival."""

import itertools
import math

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats, Integers

from ..arrays.model import ArrayModel, Direction
from ..uncertainty import Uncertainty
from .lobes import POINTS_PER_FRINGE
from .solution import STUDENT_WIDENING, Arrival, Solution, nearest_way, poor_misfit
from .sources import Resolved, freedom
from .spread import moving_source, scatter
from .waves import FIRST, unmixing

#: A wave whose signal is this much a stronger one's is its echo.
ECHO_COHERENCE = 0.8
#: Stands for the power of a wave whose beam holds no more than noise. Such a wave is not listed.
NO_POWER = 1e-9


def describe(found: Resolved, uncertainty: Uncertainty, coherence: float, has_more: bool) -> Solution:
    """`has_more` says that the window holds a strong wavefront beside these."""
    waves, model = _Waves(found, uncertainty), found.fitter.finder.model
    arrivals = [arrival for group in waves.neighbours() for arrival in waves.arrivals(group)]
    arrivals.sort(key=lambda arrival: -arrival.power)
    arrivals[1:] = [arrival for arrival in arrivals[1:] if arrival.snr_db > 10 * math.log10(NO_POWER)]
    is_poor = found.is_misfit and 2 * found.variance > poor_misfit(model, waves.direction(int(waves.powers.argmax())))
    target = found.fitter.targets[0]
    return Solution(
        arrivals, coherence, is_poor or has_more, found.space.eigen.live, target, target - waves.left.targets[0]
    )


class _Waves:
    def __init__(self, found: Resolved, uncertainty: Uncertainty) -> None:
        self._found, self._uncertainty, self._best = found, uncertainty, found.fits[0]
        self._model: ArrayModel = found.fitter.finder.model
        space, self._count = found.space, len(self._best.waves)
        self._responses = found.fitter.responses(self._best.waves)
        self.left = found.fitter.remainder(self._best.waves)
        self._beams = beams = unmixing(self._responses)
        self._parts, self._noise = space.whitened(space.eigen.window.parts), beams @ beams.conj().T
        self._covariance = space.beam_covariance(beams)
        self.powers: Floats = np.maximum(self._covariance.diagonal().real, NO_POWER)
        spare = freedom(len(space.scale), len(space.powers), self._count, self._model.coordinates)
        spare = max(spare - found.has_own_gains * (len(space.scale) - 1), 1)
        #: How much more the fit leaves than its weights allow for.
        self._excess = max(2 * self._best.cost / spare, 1.0)
        is_imperfect = found.is_misfit or found.has_own_gains
        #: Of the errors, which the wavefronts share if they are the array's.
        self._freedom = max(spare / len(space.powers), 1) if is_imperfect else space.eigen.looks
        self._variances = self._fit_variances()

    def direction(self, wave: int) -> Direction:
        return tuple(self._best.waves[wave, : self._model.coordinates].tolist())

    def _fit_variances(self) -> Floats:
        """[waves, coordinates]"""
        found, space = self._found, self._found.space
        shows, turns = self._model.response_variances(self.direction(int(self.powers.argmax())))
        # Phases turn a bearing more than levels do, and the misfit may be all theirs.
        variance = found.variance * (1 + found.is_misfit) + self._uncertainty.possible_phase_variance
        errors = space.noise_variances + 2 * (variance + max(turns - shows, 0.0)) / len(space.scale)
        weights = np.repeat(self._beams @ space.vectors / np.sqrt(errors), self._model.coordinates, axis=0)
        curvature = 2 * ((self.left.slopes.conj() @ self.left.slopes.T) * (weights.conj() @ weights.T)).real
        curvature += np.diag(1e-12 * curvature.diagonal() + 0.1)  # No coordinate is less known than a whole turn.
        variances = np.linalg.inv(curvature).diagonal() * self._excess * (1 + STUDENT_WIDENING / self._freedom)
        return np.asarray(variances.reshape(self._count, -1))

    def neighbours(self) -> list[Integers]:
        """The waves, in chains whose links are under a beam wide."""
        chains: list[list[int]] = []
        for wave, distances in enumerate(self._found.fitter.distances(self._best, self._best)):
            near = [chain for chain in chains if min(distances[k] for k in chain) < 0.8 * POINTS_PER_FRINGE]
            chains = [chain for chain in chains if chain not in near] + [[wave, *itertools.chain(*near)]]
        return [np.array(chain) for chain in chains]

    def arrivals(self, group: Integers) -> list[Arrival]:
        """One for each wave of a chain, or one for all if they are a moving source."""
        first = int(group[self.powers[group].argmax()])
        if group.size > 1 and len(self._parts) > 2:
            offsets = (self._best.waves[group] - self._best.waves[first])[:, : self._model.coordinates]
            offsets[:, FIRST] = nearest_way(offsets[:, FIRST], self._model)
            if track := moving_source(self._part_powers(group), offsets):
                power = max(float(self._covariance[np.ix_(group, group)].sum().real), NO_POWER)
                direction = tuple((self.direction(first) + track[0]).tolist())
                return [self._arrival(first, direction, self._variances[first] + track[1], power)]
        return [
            self._arrival(wave, self.direction(wave), self._variances[wave] + self._drift(wave), self.powers[wave])
            for wave in group.tolist()
        ]

    def _part_powers(self, group: Integers) -> Complexes:
        window, beams = self._found.space.eigen.window, self._beams[group]
        samples = np.minimum(window.span - window.part_samples * np.arange(len(self._parts)), window.part_samples)
        noise = self._noise[np.ix_(group, group)] * (samples * window.samples / window.span)[:, None, None]
        return np.asarray(beams @ self._parts @ beams.conj().T - noise)

    def _drift(self, wave: int) -> Floats:
        coordinates, looks = self._model.coordinates, self._found.space.eigen.looks
        share = self.powers[wave] / (self.powers[wave] + self._noise[wave, wave].real)
        slopes = self.left.slopes[wave * coordinates : (wave + 1) * coordinates]
        beams = (np.array([self._beams[wave].conj(), slope / (np.vdot(slope, slope).real + 1e-30)]) for slope in slopes)
        return np.array([scatter(self._parts, own, looks)[0] / share**2 for own in beams])

    def _arrival(self, wave: int, direction: Direction, variances: Floats, power: float) -> Arrival:
        model, fitter, stronger = self._model, self._found.fitter, self.powers > self.powers[wave]
        variances[FIRST] += self._uncertainty.common_variance_at(model.horizontal(direction)[0])
        rival, ambiguity = self._rival(wave)
        shared = np.abs(self._covariance[wave]) ** 2 / (self.powers * self.powers[wave])
        return Arrival(
            angles_deg=model.angles_deg(direction),
            sigmas_deg=model.sigmas_deg(direction, variances),
            alt_angle_deg=None if rival is None else model.angles_deg(rival)[0],
            ambiguity=ambiguity,
            snr_db=10 * math.log10(power),
            power=float(power * np.mean((fitter.gains / self._found.space.scale) ** 2)),
            response=self._responses[:, wave] / fitter.gains,
            is_on_edge=model.is_on_edge(direction),
            is_echo=bool((shared[stronger] > ECHO_COHERENCE).any()),
        )

    def _rival(self, wave: int) -> tuple[Direction | None, float]:
        """Where the best fit without this wave has one instead, and the probability of all such fits."""
        rival, own, others, best = None, 0.0, 0.0, self._best
        for fit in self._found.fits:
            distances = self._found.fitter.distances(best, fit)
            weight = (1 + 2 * (fit.cost - best.cost) / self._freedom) ** (-(self._freedom + 1) / 2)
            if min(distances[wave]) < 1:
                own += weight
                continue
            others += weight
            if rival is None:
                # The wave that the others account for least has taken its place.
                instead = int(np.min(distances[:wave] + distances[wave + 1 :], axis=0).argmax())
                rival = tuple(fit.waves[instead, : self._model.coordinates].tolist())
        return rival, others / (own + others)
