"""A window's bearing: one plane wave with its error and its rival lobe, or several where one will not do."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats
from pdpdoa.dsp.eigenstructure import POOR_SECOND_POWER_RATIO, Eigenstructure
from pdpdoa.dsp.signal_space import SignalSpace, count_sources
from pdpdoa.dsp.signatures import signature_distance

from ..arrays.model import ArrayModel, Direction
from ..uncertainty import Uncertainty
from .ambiguity import rival_of
from .arrivals import describe
from .lobes import LobeFinder, Lobes
from .plane_wave import PlaneWaveFit, fit_plane_wave
from .solution import STUDENT_WIDENING, Arrival, Solution, nearest_way, poor_misfit
from .sources import MOST_WAVES, Resolved, Resolver
from .spread import spread_variance
from .wavelength import Wavelengths

#: A source is sought above the horizon if the misfit there is larger than the first. It is taken if it leaves under
#: the second as a share of that, where the amplitudes' ripple counts with the third.
RAISED_MISFIT, RAISED_SHARE, RAISED_RIPPLE = 0.01, 0.1, 0.4
#: That is tried only on arrays up to this size, whose sidelobes over the whole sky stay under this height.
SMALL_WAVELENGTHS, SKY_SIDELOBE = 4.5, 0.9
#: An echo is sought where the phases misfit, or the levels ripple this many times more than is known to be possible.
ECHO_RIPPLE = 5.0
#: It starts from each lobe that has this share of the highest one's power.
ECHO_LOBES = 0.8
#: Where one wave fits as well as the first of these, the strongest source's response is at least the second like it.
PLAIN_COHERENCE, LOST_LIKENESS = 0.97, 0.5
#: Nor may weak sources make its sigma both larger than the first of these, and the second times what it is alone.
LOST_SIGMA_DEG, LOST_TIMES = 1.0, 2.0


class BearingSolver:
    """Finds the most likely directions of a window, and how likely each other lobe is."""

    def __init__(
        self, model: ArrayModel, pick_deg: Callable[[Complexes], float] | None = None, several: bool = True
    ) -> None:
        """`pick_deg` gives a snapshot's angle by a method that knows one source, and may choose another lobe."""
        self._model = model
        self._pick_deg, self._several = pick_deg, several and not pick_deg
        self._find_lobes = LobeFinder(model)

    def solve(self, wave: Eigenstructure, uncertainty: Uncertainty, wavelengths: Wavelengths) -> Solution:
        self._wavelengths = wavelengths
        ratio = wavelengths.ratio(wave.centre_cycles)
        level = fit_plane_wave(self._find_lobes.tuned(ratio), wave, uncertainty)
        fit = (self._fit_raised(wave, uncertainty, ratio, level) if level.budget.misfit else None) or level
        # Above the horizon a response was never measured, and so would excuse an echo or any change of the array.
        is_level = fit is level or fit.budget.excused > RAISED_SHARE * level.budget.misfit
        found = self._resolve(wave, level, is_level) if self._several else None
        poor_fit = _is_poor_fit(wave, level if is_level else fit)
        if not found or len(found.fits[0].waves) == 1:
            return self._one_source(wave, uncertainty, fit, poor_fit, found.doubt if found else None)
        left_out = wave.next_source_power(len(found.space.powers)) / wave.signal
        several = describe(
            found, uncertainty, _coherence(wave, fit, fit.response[0]), left_out > POOR_SECOND_POWER_RATIO
        )
        if len(found.space.powers) > 1 and several.coherence > PLAIN_COHERENCE:
            alone = self._one_source(wave, uncertainty, fit, poor_fit, None)
            if _is_lost(several.arrivals[0], alone.arrivals[0], is_crowded=len(found.space.powers) > 2):
                return alone
        if several.is_poor_fit:
            _steady(several.arrivals[0], self._one_source(wave, uncertainty, level, poor_fit, None).arrivals[0])
        return several

    def _width_power(self, wave: Eigenstructure, fit: PlaneWaveFit) -> float:
        return wave.signal * self._wavelengths.width_variance(wave, fit.lobes.best)

    def _resolve(self, wave: Eigenstructure, level: PlaneWaveFit, is_level: bool) -> Resolved | None:
        """As many independent sources as are plane waves, or else the echoes of one."""
        least, most = count_sources(wave)
        for rank in range(min(most, MOST_WAVES), 1, -1):
            is_more = wave.eigenvalues[-rank] - wave.eigenvalues[0] > self._width_power(wave, level)
            if is_more and (found := self._resolver(wave, level, rank).independent(rank > least)):
                return found
        ripples = (
            wave.level_variance > ECHO_RIPPLE * (wave.noise_phase_variance + level.known)
            and not level.model.is_measured
        )
        if not (level.budget.misfit or ripples) or wave.channels < 4 or wave.looks < 2 or not is_level:
            return None
        power = level.lobes.power.tolist()
        high = [lobe for lobe, own in enumerate(power[:3]) if own > ECHO_LOBES * power[level.lobes.highest]]
        directions = [level.lobes.direction(lobe) for lobe in {*high, level.lobes.highest}]
        return self._resolver(wave, level, 1).echoes(directions, may_be_gains=not level.budget.misfit)

    def _resolver(self, wave: Eigenstructure, fit: PlaneWaveFit, rank: int) -> Resolver:
        own = fit.model.frequency_hz / self._model.frequency_hz
        # A wide signal fades toward the array's ends, as one with an echo beside it would.
        known = fit.known + self._wavelengths.width_variance(wave, fit.lobes.best) ** 2
        return Resolver(
            fit.find_lobes, SignalSpace.of(wave, rank), known, lambda turns: self._wavelengths.ratio(turns) / own
        )

    def _one_source(
        self, wave: Eigenstructure, uncertainty: Uncertainty, fit: PlaneWaveFit, poor_fit: bool, doubt: Floats | None
    ) -> Solution:
        """`doubt` is where the source would be if a doubtful echo were real."""
        model = fit.model
        lobes = _lobes_by_loudness(wave, fit) if poor_fit and not model.is_measured else fit.lobes
        direction, chosen = self._choose(lobes, wave)
        rival, ambiguity = rival_of(lobes, chosen, fit)
        a = fit.response if direction is fit.lobes.best else fit.find_lobes.steering(wave.live).at(direction)
        variances, response = _variances(fit, uncertainty, direction), a[0]
        if self._pick_deg:
            variances[0] += (direction[0] - lobes.direction(chosen)[0]) ** 2
        if doubt is not None:
            variances[0] += float(nearest_way(doubt[0] - direction[0], model)) ** 2 / 2
        for axis in range(self._model.coordinates):
            variances[axis] += spread_variance(wave, a, axis, lambda: self._width_power(wave, fit))
        arrival = Arrival(
            angles_deg=model.angles_deg(direction),
            sigmas_deg=model.sigmas_deg(direction, variances),
            alt_angle_deg=None if rival is None else model.angles_deg(rival)[0],
            ambiguity=ambiguity,
            snr_db=10 * math.log10(fit.budget.signal / (wave.channels * fit.budget.noise)),
            power=wave.window.power * wave.signal / wave.channels,
            response=response,
            is_on_edge=self._model.is_on_edge(direction[: self._model.coordinates]),
        )
        return Solution([arrival], _coherence(wave, fit, response), poor_fit, wave.live, fit.snapshot, response)

    @cached_property
    def _sky(self) -> LobeFinder | None:
        """The same array looking upward too, if it is small enough not to be fooled there."""
        model = self._model
        if self._pick_deg or model.is_line or model.elevation_deg or model.aperture_wavelengths > SMALL_WAVELENGTHS:
            return None
        sky = dataclasses.replace(model, elevation_deg=(0.0, 90.0))
        return LobeFinder(sky) if sky.highest_sidelobe < SKY_SIDELOBE and _is_spread_out(model) else None

    def _fit_raised(
        self, wave: Eigenstructure, uncertainty: Uncertainty, frequency_ratio: float, level: PlaneWaveFit
    ) -> PlaneWaveFit | None:
        """A source above the horizon, if that explains nearly all of the misfit, with a phase left as a check."""
        if (
            level.budget.misfit < min(RAISED_MISFIT, poor_misfit(level.model, level.lobes.best))
            or wave.channels < 4
            or not self._sky
        ):
            return None
        raised = fit_plane_wave(self._sky.tuned(frequency_ratio), wave, uncertainty)
        # An echo can tilt the wavefront likewise, but then ripples the amplitudes about as much.
        ripple = 0.0 if level.model.is_measured else max(wave.level_variance - wave.noise_phase_variance, 0.0)
        return raised if raised.budget.misfit + RAISED_RIPPLE * ripple < RAISED_SHARE * level.budget.misfit else None

    def _choose(self, lobes: Lobes, wave: Eigenstructure) -> tuple[Direction, int]:
        """The direction, and the lobe that it lies in."""
        if self._pick_deg is None:
            return lobes.best, lobes.highest
        snapshot = np.zeros(wave.live.size, complex)
        snapshot[wave.live] = wave.vector * (wave.levels / np.abs(wave.vector) if self._model.is_measured else 1)
        picked = float(self._model.direction(self._pick_deg(snapshot))[0])
        away = nearest_way(lobes.directions[0] - picked, self._model)
        chosen = int(np.abs(away).argmin())
        return (float(lobes.directions[0, chosen] - away[chosen]) if self._model.is_all_round else picked,), chosen


def _is_lost(first: Arrival, alone: Arrival, is_crowded: bool) -> bool:
    """More weak sources than the array can fit may lead it to waves that cancel, in place of the one that is plain."""
    alike = 1 - signature_distance(first.response, alone.response)
    is_vague = first.sigmas_deg[0] > max(LOST_SIGMA_DEG, LOST_TIMES * alone.sigmas_deg[0])
    return bool(alike < LOST_LIKENESS) or (is_crowded and is_vague)


def _steady(first: Arrival, alone: Arrival) -> None:
    """An array's errors move a wave further when others are fitted beside it.

    So the first keeps the direction that it has alone, unless the others show a pull of over one sigma.
    """
    pulls_deg = (math.remainder(a - b, 360) for a, b in zip(first.angles_deg, alone.angles_deg, strict=True))
    if all(abs(pull_deg) < sigma_deg for pull_deg, sigma_deg in zip(pulls_deg, first.sigmas_deg, strict=True)):
        first.angles_deg, first.is_on_edge = alone.angles_deg, alone.is_on_edge


def _lobes_by_loudness(wave: Eigenstructure, fit: PlaneWaveFit) -> Lobes:
    """An echo bends the phase most where it fades the signal, so the louder channels count more."""
    weights = np.outer(wave.amplitude, wave.amplitude) / np.mean(wave.amplitude**2)
    return fit.find_lobes(wave.correlation * weights, wave.live)


def _is_spread_out(model: ArrayModel) -> bool:
    """To elements that are nearly in line, an elevation looks like another angle."""
    spreads = np.linalg.svd(model.xyz[:, :2], compute_uv=False)
    return bool(spreads[1] > 0.2 * spreads[0])


def _is_poor_fit(wave: Eigenstructure, fit: PlaneWaveFit) -> bool:
    misfit = fit.budget.misfit
    if misfit and not fit.model.is_measured:
        # An echo ripples the amplitudes too. So do unequal gains, so they count only as far as the phases agree.
        misfit += min(wave.level_variance, 2 * misfit)
    return (
        misfit > 0 and misfit > poor_misfit(fit.model, fit.lobes.best)
    ) or wave.second_power_ratio > POOR_SECOND_POWER_RATIO


def _coherence(wave: Eigenstructure, fit: PlaneWaveFit, response: Complexes) -> float:
    return min(abs(complex(np.vdot(response, fit.snapshot))) ** 2 / wave.channels / (1 + wave.second_power_ratio), 1.0)


def _variances(fit: PlaneWaveFit, uncertainty: Uncertainty, direction: Direction) -> list[float]:
    """Of each coordinate."""
    measured = fit.budget.phase_variance * (1 + STUDENT_WIDENING / fit.budget.freedom)
    shows, turns = fit.model.response_variances(direction)
    phase_variance = measured + uncertainty.possible_phase_variance + max(turns - shows, 0.0)
    variances = [phase_variance * sensitivity for sensitivity in fit.sensitivity]
    variances[0] += uncertainty.common_variance_at(fit.model.horizontal(direction)[0])
    return variances
