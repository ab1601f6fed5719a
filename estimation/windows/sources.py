"""Decides how many waves a window holds: independent sources by its eigenvalues, and echoes by their fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, gammaincc

from pdpdoa.common.array_types import Complexes, Floats
from pdpdoa.dsp.eigenstructure import centre_cycles
from pdpdoa.dsp.signal_space import SignalSpace

from ..arrays.model import Direction
from .coupling import coupled_cost
from .lobes import POINTS_PER_FRINGE, LobeFinder
from .plane_wave import MISFIT_CHANCE
from .waves import RATIO, WaveFit, WaveFitter, unmixing

MOST_WAVES, MOST_ECHOES = 8, 2
#: A fit with this many times the best one's cost is not followed further.
HOPELESS_COST = 4.0
#: Levels that differ by more than this from the stated gains may have misled the search.
ROUGH_GAINS = 0.15
#: A misfit of this share of the wavefronts is worth a wider search, and an echo that leaves some of it.
ROUGH_MISFIT = 0.01
#: The search allows each element this error of level and phase, in rad², so that a weak source is not lost in the
#: errors of a strong one.
SEARCH_VARIANCE = math.radians(2) ** 2
#: Plane waves must explain a wavefront, but for a share of this times the square root of its power over the first's,
#: within these bounds. What a receiver's own faults add is weak, and resembles no wave.
UNEXPLAINED, UNEXPLAINED_BOUNDS = 1.5, (0.02, 0.35)
#: An array's random errors may pass for an echo this often: if it leaves no misfit, and if it leaves some.
PHANTOM_CHANCE, ROUGH_PHANTOM_CHANCE = 0.02, 0.001
#: An echo that is less sure than that, but surer than this, is not reported and only widens the error.
DOUBT_CHANCE = 0.5
#: Waves that would cancel to less than this share of their power are only mimicking a slope.
LEAST_UNCANCELLED = 0.03
#: Waves that only mimic unequal noise share about as much power as the weakest has. Real ones share under this of it,
#: or under the second if they are about equally strong and leave no misfit.
MOST_SHARED, MOST_SHARED_BY_EQUALS = 0.2, 0.45


@dataclass(eq=False)
class Resolved:
    space: SignalSpace
    fitter: WaveFitter
    #: The best fit, and then its rivals.
    fits: list[WaveFit]
    #: The variance in rad² of each element's level and phase that the targets' weights allow for.
    variance: float
    #: Whether that is measured from the misfit, being more than was known.
    is_misfit: bool
    #: Whether the gains are the window's own, which uses up part of what could show a misfit.
    has_own_gains: bool = False
    #: Where the strongest wave would be if a doubtful echo were real.
    doubt: Floats | None = None


def freedom(elements: int, wavefronts: int, waves: int, coordinates: int) -> int:
    """The real numbers that a fit leaves to check it by."""
    return 2 * wavefronts * (elements - waves) - waves * coordinates


class Resolver:
    """For one window and one count of its independent wavefronts."""

    def __init__(
        self, finder: LobeFinder, space: SignalSpace, known: float, ratio_of: Callable[[float | None], float]
    ) -> None:
        """`known` is the calibration's variance. `ratio_of` gives a frequency in turns over the finder's."""
        self._finder, self._space, self._known, self._ratio_of = finder, space, known, ratio_of
        self._elements, self._rank = space.vectors.shape
        self._gains, self._has_own_gains = _normalised(space.scale), False

    def independent(self, may_be_noise: bool) -> Resolved | None:
        """A wave for each wavefront, and any echoes. None if some wavefront is no plane wave.

        `may_be_noise` says that unequal noise explains the weakest too, so that the waves must prove independent.
        """
        found = self._search()
        if found.is_misfit and not self._finder.model.is_measured:
            found = self._with_own_gains(found)
        if may_be_noise and not self._are_independent(found):
            return None
        found = self._with_echoes(found)
        return found if self._are_plane_waves(found) else None

    def echoes(self, directions: list[Direction], may_be_gains: bool) -> Resolved:
        """Of a window's one wavefront, whose highest lobes lie in these directions. It may be left with one wave.

        `may_be_gains` says that only the levels misfit.
        """
        fitter = self._fitter(self._known)
        fits = fitter.best([fitter.refine(np.array([[*(*own, 0.0)[:2], 1.0]])) for own in directions])
        found = Resolved(self._space, fitter, fits, self._known, self._is_misfit(fits[0]))
        # An echo has a direction, a level and a phase, and so can mimic that many gains.
        return self._with_echoes(found, can_be_sure=not may_be_gains or self._elements - 1 > 3)

    def _with_own_gains(self, found: Resolved) -> Resolved:
        """Gains that nothing has calibrated show in the channels' levels. They are taken if they halve the misfit."""
        space, stated, other = self._space, self._gains, found
        heard = np.abs(space.vectors) ** 2 @ space.powers
        self._gains, self._has_own_gains = _normalised(np.sqrt(heard)), True
        if np.abs(self._gains / stated - 1).max() > ROUGH_GAINS:
            other = self._search()
        # Part of the levels' ripple is the sources' own, from their chance correlation.
        responses = self._fitter(0).responses(other.fits[0].waves)
        own = np.vecdot(responses, responses @ space.beam_covariance(unmixing(responses))).real
        self._gains = _normalised(self._gains * np.sqrt(heard / np.maximum(own, 0.1 * heard)))
        other = self._weighed(other.fits)
        if other.variance < found.variance / 2:
            return other
        self._gains, self._has_own_gains = stated, False
        return found

    def _fitter(self, variance: float) -> WaveFitter:
        weights = (self._space.noise_variances + 2 * variance / self._elements) ** -0.5
        return WaveFitter(self._finder, self._space.eigen.live, self._gains, (self._space.vectors * weights).T)

    def _freedom(self, waves: int) -> int:
        return freedom(self._elements, self._rank, waves, self._finder.model.coordinates)

    def _is_misfit(self, fit: WaveFit) -> bool:
        spare = self._freedom(len(fit.waves))
        return spare > 0 and gammaincc(spare / 2, fit.cost) < MISFIT_CHANCE

    def _search(self) -> Resolved:
        fitter = self._fitter(self._known + SEARCH_VARIANCE)
        fits = fitter.grown([])
        for _ in range(1, self._rank):
            fits = fitter.grown([fit for fit in fits if fit.cost < HOPELESS_COST * fits[0].cost])
        return self._weighed(fitter.with_rivals(self._at_own_frequencies(fitter, fits)))

    def _at_own_frequencies(self, fitter: WaveFitter, fits: list[WaveFit]) -> list[WaveFit]:
        """An echo has its source's frequency, so one wavefront leaves nothing to find."""
        if self._rank == 1:
            return fits
        space, lagged = self._space, self._space.whitened(self._space.eigen.window.lagged)
        noise_step = (lagged.trace() - np.vdot(space.vectors, lagged @ space.vectors)) / (self._elements - self._rank)
        tuned = [fit for fit in fits if fit.cost > HOPELESS_COST * fits[0].cost + self._elements]
        for fit in fits[: len(fits) - len(tuned)]:
            beams, waves = unmixing(fitter.responses(fit.waves)), fit.waves.copy()
            moments = (np.vecdot(beams, own).tolist() for own in (beams, beams @ space.covariance, beams @ lagged))
            for wave, noise, total, step in zip(waves, *moments, strict=True):
                snr = max(total.real / noise.real - 1, 1e-9)
                turns = centre_cycles((step / noise.real - noise_step) / snr, snr, space.eigen.looks)
                wave[RATIO] = self._ratio_of(turns)
            tuned.append(fitter.refine(waves))
        return fitter.best(tuned)

    def _weighed(self, fits: list[WaveFit]) -> Resolved:
        """The fits with each wavefront weighted by its real error: the known one, or else what the misfit shows."""
        variance, fitter, by_noise = self._known, self._fitter(self._known), self._space.noise_variances
        best = fitter.refine(fits[0].waves)
        is_misfit = self._is_misfit(best)
        for _ in range(is_misfit * min(self._rank, 2)):
            errors, left = by_noise + 2 * variance / self._elements, fitter.remainder(best.waves).targets
            seen = np.vecdot(left, left).real * errors * (2 * self._rank / self._freedom(len(best.waves)))
            # The wavefronts that are known best show the array's errors best.
            weights = (by_noise + seen.min()) ** -2
            variance = max(float((seen - by_noise) @ weights / weights.sum()) * self._elements / 2, self._known)
            fitter = self._fitter(variance)
            best = fitter.refine(fits[0].waves)
        rivals = [fitter.refine(fit.waves) for fit in fits[1 : 2 + 2 * len(best.waves)]]
        return Resolved(self._space, fitter, fitter.best([best, *rivals]), variance, is_misfit, self._has_own_gains)

    def _with_echoes(self, found: Resolved, can_be_sure: bool = True) -> Resolved:
        """More waves than wavefronts, if they explain a misfit far better than they would an array's random errors."""
        fitter, fits, fewer = found.fitter, found.fits, found.fits[0]
        for waves in range(self._rank + 1, min(self._rank + MOST_ECHOES, MOST_WAVES) + 1):
            # What one echo leaves wholly unexplained, two may explain, given more to check them by.
            if not found.is_misfit or self._freedom(waves) < 2 * (waves - len(fewer.waves)):
                break
            is_rough = fewer.cost > ROUGH_MISFIT * float(np.vdot(fitter.targets, fitter.targets).real)
            if waves > len(fewer.waves) + 1 and not is_rough:
                break
            fits = fitter.grown([fit for fit in fits if fit.cost < HOPELESS_COST * fits[0].cost])
            if is_rough or self._phantom_chance(fewer, fits[0]) < DOUBT_CHANCE:
                fits = fitter.with_rivals(self._at_own_frequencies(fitter, fits))
            chance = self._phantom_chance(fewer, fits[0])
            if chance > DOUBT_CHANCE or (self._is_misfit(fits[0]) and chance > PHANTOM_CHANCE):
                continue
            more = self._weighed(fits)
            if chance < PHANTOM_CHANCE and not self._finder.model.is_measured:
                chance = self._phantom_chance(WaveFit(coupled_cost(fitter, fewer), fewer.waves), fits[0])
            is_sure = chance < (ROUGH_PHANTOM_CHANCE * is_rough if more.is_misfit else PHANTOM_CHANCE)
            if is_sure and can_be_sure and not self._cancel(more):
                found, fewer = more, fits[0]
            elif not more.is_misfit:
                found.doubt = more.fits[0].waves[np.abs(self._weights(more)).argmax()]
        return found

    def _phantom_chance(self, fewer: WaveFit, more: WaveFit) -> float:
        # The wavefronts share the array's errors, so several show them little better than one.
        before, after = (self._freedom(len(fit.waves)) / self._rank for fit in (fewer, more))
        places = max(self._finder.points / POINTS_PER_FRINGE**self._finder.model.coordinates, 2)
        tries = places ** (len(more.waves) - len(fewer.waves))
        return tries * float(betainc(after / 2, (before - after) / 2, min(more.cost / (fewer.cost + 1e-300), 1.0)))

    def _weights(self, found: Resolved) -> Complexes:
        """Of each wave in the first wavefront."""
        return unmixing(found.fitter.responses(found.fits[0].waves)) @ self._space.vectors[:, 0]

    def _cancel(self, found: Resolved) -> bool:
        weights = self._weights(found)
        return bool(LEAST_UNCANCELLED * self._elements * np.vdot(weights, weights).real > 1)

    def _are_independent(self, found: Resolved) -> bool:
        among = self._space.beam_covariance(unmixing(found.fitter.responses(found.fits[0].waves)))
        powers = among.diagonal().real
        weakest, are_equals = int(powers.argmin()), 4 * powers.min() > powers.max() and not found.is_misfit
        most = MOST_SHARED_BY_EQUALS if are_equals else MOST_SHARED
        return bool(np.abs(np.delete(among[weakest], weakest)).max() < most * powers[weakest])

    def _are_plane_waves(self, found: Resolved) -> bool:
        space, targets, waves = self._space, found.fitter.targets, found.fits[0].waves
        left = found.fitter.remainder(waves).targets
        unexplained = np.vecdot(left, left).real / np.vecdot(targets, targets).real
        allowed = np.clip(UNEXPLAINED * np.sqrt(space.powers / space.powers[0]), *UNEXPLAINED_BOUNDS)
        by_noise = 2 * (self._elements - len(waves) + 1) * space.noise_variances
        return bool((unexplained < allowed + by_noise).all()) and not self._cancel(found)


def _normalised(gains: Floats) -> Floats:
    return gains * (math.sqrt(gains.size) / math.hypot(*gains.tolist()))
