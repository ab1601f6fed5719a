"""Decides how many waves a window holds: independent sources by its eigenvalues, and echoes by their fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, gammaincc

from pdpdoa.common.array_types import Complexes, Floats
from pdpdoa.dsp.signal_space import SignalSpace
from pdpdoa.dsp.wavefront import centre_turns

from .lobes import POINTS_PER_RIPPLE, LobeFinder
from .plane_wave import MISFIT_CHANCE
from .solution import POOR_MISFIT
from .waves import RATIO, WaveFit, WaveFitter

MOST_WAVES = 8
#: The search allows each element this error of level and phase, in rad², so that a weak source is not lost in the
#: errors of a strong one.
SEARCH_VARIANCE = math.radians(2) ** 2
#: Plane waves must explain a wavefront, but for a share of this times the square root of its power over the first's,
#: within these bounds. What a receiver's own faults add is weak, and resembles no wave.
UNEXPLAINED, UNEXPLAINED_BOUNDS = 1.5, (0.02, 0.35)
#: An array's random errors may pass for an echo this often: if it leaves no misfit, and if it leaves some.
PHANTOM_CHANCE, ROUGH_PHANTOM_CHANCE = 0.02, 0.001
#: Waves that would cancel to less than this share of their power are only mimicking a slope.
LEAST_UNCANCELLED = 0.03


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


def freedom(elements: int, wavefronts: int, waves: int, coordinates: int) -> int:
    """The real numbers that a fit leaves to check it by."""
    return 2 * wavefronts * (elements - waves) - waves * coordinates


def unmixing(responses: Complexes) -> Complexes:
    """The pseudo-inverse, whose rows give each wave's signal."""
    gram = responses.conj().T @ responses
    return np.asarray(np.linalg.solve(gram + 1e-9 * np.eye(len(gram)), responses.conj().T), complex)


class Resolver:
    """For one window and one count of its independent wavefronts."""

    def __init__(
        self, finder: LobeFinder, space: SignalSpace, known: float, ratio_of: Callable[[float | None], float]
    ) -> None:
        """`known` is the calibration's variance. `ratio_of` gives a frequency in turns over the finder's."""
        self._finder, self._space, self._known, self._ratio_of = finder, space, known, ratio_of
        self._elements, self._rank = space.vectors.shape
        self._gains = space.scale

    def independent(self) -> Resolved | None:
        """A wave for each wavefront, and any echoes. None if some wavefront is no plane wave."""
        found = self._search()
        if found.is_misfit and not self._finder.model.is_measured:
            # Unequal gains that nothing has calibrated show in the channels' levels, unless there are echoes.
            levels = np.sqrt(np.abs(self._space.vectors) ** 2 @ self._space.powers)
            gains, self._gains = self._gains, levels
            other = self._weighed(self._fitter(SEARCH_VARIANCE).best(found.fits))
            if other.variance > found.variance / 2 and np.std(np.log(levels / gains)) > 0.1:
                other = self._search()
            found, self._gains = (other, levels) if other.variance < found.variance / 2 else (found, gains)
        found = self._with_echoes(found) or found
        return found if self._are_plane_waves(found) else None

    def echoes(self, directions: Floats) -> Resolved | None:
        """Of a window's one wavefront, whose highest lobes lie in these directions, [lobes, coordinates]."""
        fitter, waves = self._fitter(self._known), np.tile([0.0, 0.0, 1.0], (len(directions), 1))
        waves[:, : directions.shape[1]] = directions
        fits = fitter.best([fitter.refine(wave[None]) for wave in waves])
        return self._with_echoes(Resolved(self._space, fitter, fits, self._known, self._is_misfit(fits[0])))

    def _fitter(self, variance: float) -> WaveFitter:
        errors = np.sqrt(self._space.noise_variances + 2 * variance / self._elements)
        return WaveFitter(self._finder, self._space.wave.live, self._gains, (self._space.vectors / errors).T)

    def _freedom(self, waves: int) -> int:
        return freedom(self._elements, self._rank, waves, self._finder.model.coordinates)

    def _is_misfit(self, fit: WaveFit) -> bool:
        spare = self._freedom(len(fit.waves))
        return spare > 0 and gammaincc(spare / 2, fit.cost) < MISFIT_CHANCE

    def _search(self) -> Resolved:
        fitter, fits = self._fitter(self._known + SEARCH_VARIANCE), []  # type: WaveFitter, list[WaveFit]
        for _ in range(self._rank):
            fits = fitter.grown(fits)
        return self._weighed(fitter.with_rivals(self._at_own_frequencies(fitter, fits)))

    def _at_own_frequencies(self, fitter: WaveFitter, fits: list[WaveFit]) -> list[WaveFit]:
        if self._rank == 1:
            return fits
        space, lagged, tuned = self._space, self._space.scaled(self._space.wave.window.lagged), []
        noise_step = (lagged.trace() - np.sum(space.vectors.conj() * (lagged @ space.vectors))) / (
            self._elements - self._rank
        )
        for fit in fits:
            beams, waves = unmixing(fitter.responses(fit.waves)), fit.waves.copy()
            noise = np.vecdot(beams, beams).real
            signal = np.maximum(np.vecdot(beams, beams @ space.covariance).real - noise, 1e-9 * noise)
            steps = (np.vecdot(beams, beams @ lagged) - noise * noise_step) / signal
            for wave, step, snr in zip(waves, steps.tolist(), (signal / noise).tolist(), strict=True):
                wave[RATIO] = self._ratio_of(centre_turns(step, snr, space.wave.looks))
            tuned.append(fit if np.array_equal(waves, fit.waves) else fitter.refine(waves))
        return fitter.best(tuned)

    def _weighed(self, fits: list[WaveFit]) -> Resolved:
        """The fits with each wavefront weighted by its real error: the known one, or else what the misfit shows."""
        variance, fitter = self._known, self._fitter(self._known)
        best = fitter.refine(fits[0].waves)
        is_misfit = self._is_misfit(best)
        for _ in range(2 * is_misfit):
            # The wavefronts that are known best show the array's errors best.
            errors = self._space.noise_variances + 2 * variance / self._elements
            seen = (
                np.vecdot(best.residuals, best.residuals).real
                * errors
                * self._rank
                / (self._freedom(len(best.waves)) / 2)
            )
            excess = np.average(seen - self._space.noise_variances, weights=(errors + seen.min()) ** -2)
            variance = max(float(excess) * self._elements / 2, self._known)
            fitter = self._fitter(variance)
            best = fitter.refine(fits[0].waves)
        rivals = [fitter.refine(fit.waves) for fit in fits[1 : 2 + 2 * len(best.waves)]]
        return Resolved(self._space, fitter, fitter.best([best, *rivals]), variance, is_misfit)

    def _with_echoes(self, found: Resolved) -> Resolved | None:
        """More waves than wavefronts, if they explain a misfit far better than they would an array's random errors."""
        fitter, fits, accepted = found.fitter, found.fits, None
        for waves in range(self._rank + 1, min(self._rank + 2, MOST_WAVES) + 1):
            fewer, is_rough = (accepted or found).fits[0], self._unexplained(fitter, fits[0]).max() > POOR_MISFIT / 3
            if not (accepted or found).is_misfit or self._freedom(waves) < 2:
                break
            if waves > self._rank + 1 and not (accepted or (is_rough and self._freedom(waves) >= 4)):
                break
            fewer = fitter.refine(fewer.waves, moves=False)
            fits = fitter.grown(fits)
            if is_rough or self._phantom_chance(fewer, fits[0]) < 1 or self._rank > 1:
                fits = fitter.with_rivals(self._at_own_frequencies(fitter, fits))
            chance = self._phantom_chance(fewer, fits[0])
            if chance < PHANTOM_CHANCE and not self._cancel(fitter, fits[0]):
                more = self._weighed(fits)
                accepted = more if not more.is_misfit or (is_rough and chance < ROUGH_PHANTOM_CHANCE) else accepted
        return accepted

    def _phantom_chance(self, fewer: WaveFit, more: WaveFit) -> float:
        before, after = self._freedom(len(fewer.waves)), self._freedom(len(more.waves))
        places = max(self._finder.points / POINTS_PER_RIPPLE**self._finder.model.coordinates, 2)
        tries = places ** (len(more.waves) - len(fewer.waves))
        return tries * float(betainc(after / 2, (before - after) / 2, min(more.cost / fewer.cost, 1.0)))

    def _cancel(self, fitter: WaveFitter, fit: WaveFit) -> bool:
        weights = unmixing(fitter.responses(fit.waves)) @ self._space.vectors[:, 0]
        return bool(LEAST_UNCANCELLED * self._elements * np.vdot(weights, weights).real > 1)

    @staticmethod
    def _unexplained(fitter: WaveFitter, fit: WaveFit) -> Floats:
        """The share of each wavefront."""
        return np.asarray(np.vecdot(fit.residuals, fit.residuals).real / np.vecdot(fitter.targets, fitter.targets).real)

    def _are_plane_waves(self, found: Resolved) -> bool:
        space, best = self._space, found.fits[0]
        allowed = np.clip(UNEXPLAINED * np.sqrt(space.powers / space.powers[0]), *UNEXPLAINED_BOUNDS)
        by_noise = 2 * (self._elements - len(best.waves) + 1) * space.noise_variances
        is_explained = (self._unexplained(found.fitter, best) < allowed + by_noise).all()
        return bool(is_explained) and not self._cancel(found.fitter, best)
