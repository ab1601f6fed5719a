"""A window's bearing: one plane wave with its error and its rival lobe, or several where one will not do."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats
from pdpdoa.dsp.bands.passband import Passband
from pdpdoa.dsp.signal_space import SignalSpace, count_wavefronts
from pdpdoa.dsp.wavefront import POOR_SECOND_SHARE, Wavefront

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


class BearingSolver:
    """Finds the most likely directions of a window, and how likely each other lobe is."""

    def __init__(
        self,
        model: ArrayModel,
        band: Passband | None = None,
        pick_deg: Callable[[Complexes], float] | None = None,
        several: bool = True,
    ) -> None:
        """The model is at the band's centre; without a band, every signal is.

        `pick_deg` gives the angle of a snapshot, for a method that need not choose the likeliest lobe, and that
        knows only one source.
        """
        self._model, self._wavelengths = model, Wavelengths(model, band)
        self._pick_deg, self._several = pick_deg, several and not pick_deg
        self._find_lobes = LobeFinder(model)

    def solve(self, wave: Wavefront, uncertainty: Uncertainty) -> Solution:
        ratio = self._wavelengths.ratio(wave.centre_turns)
        level = fit_plane_wave(self._find_lobes.tuned(ratio), wave, uncertainty)
        fit = self._fit_raised(wave, uncertainty, ratio, level) or level
        width_power = wave.signal * self._wavelengths.width_variance(wave, level.lobes.best)
        one = self._one_source(wave, uncertainty, level, fit, width_power)
        found = self._several and self._resolve(wave, uncertainty, level, fit is level, width_power)
        if not found:
            return one
        left_out = wave.power_after(len(found.space.powers)) / wave.signal
        return describe(found, uncertainty, one.coherence, left_out > POOR_SECOND_SHARE)

    def _resolve(
        self, wave: Wavefront, uncertainty: Uncertainty, level: PlaneWaveFit, is_level: bool, width_power: float
    ) -> Resolved | None:
        """As many independent sources as are plane waves, or else the echoes of one."""
        finder, lobes = level.find_lobes, level.lobes
        known = uncertainty.phase_variance_at(*finder.model.horizontal(lobes.best))
        known += finder.model.response_variances(lobes.best)[0]

        def resolver(rank: int) -> Resolver:
            own = finder.model.frequency_hz / self._model.frequency_hz
            return Resolver(
                finder, SignalSpace.of(wave, rank), known, lambda turns: self._wavelengths.ratio(turns) / own
            )

        for rank in range(min(count_wavefronts(wave), MOST_WAVES), 1, -1):
            if wave.power_after(rank - 1) > width_power and (found := resolver(rank).independent()):
                return found
        ripples = not finder.model.is_measured and wave.ripple > ECHO_RIPPLE * (wave.own_phase_variance + known)
        if wave.channels < 4 or wave.looks < 2 or not is_level or not (level.budget.misfit or ripples):
            return None
        return resolver(1).echoes(lobes.directions.T[lobes.power > ECHO_LOBES * lobes.power[lobes.highest]][:3])

    def _one_source(
        self, wave: Wavefront, uncertainty: Uncertainty, level: PlaneWaveFit, fit: PlaneWaveFit, width_power: float
    ) -> Solution:
        # Above the horizon a response was never measured, and so would excuse any change of the array.
        model, is_excused = fit.model, fit is not level and fit.budget.excused > RAISED_SHARE * level.budget.misfit
        poor_fit = _is_poor_fit(wave, level if is_excused else fit)
        lobes = _lobes_by_loudness(wave, fit) if poor_fit and not model.is_measured else fit.lobes
        direction, chosen = self._choose(lobes, wave)
        rival, ambiguity = rival_of(lobes, chosen, fit)
        a = fit.find_lobes.steering(wave.live).at(direction)
        variances = _variances(fit, uncertainty, direction, lobes.direction(chosen))
        for axis in range(self._model.coordinates):
            variances[axis] += spread_variance(wave, a[0], a[1 + axis], width_power)
        coherence = abs(complex(np.vdot(a[0], fit.snapshot))) ** 2 / wave.channels / (1 + wave.second_share)
        arrival = Arrival(
            angles_deg=model.angles_deg(direction),
            sigmas_deg=model.sigmas_deg(direction, variances),
            alt_angle_deg=None if rival is None else model.angles_deg(rival)[0],
            ambiguity=ambiguity,
            snr_db=10 * math.log10(fit.budget.signal / (wave.channels * fit.budget.noise)),
            power=wave.power * wave.signal / wave.channels,
            response=a[0],
            is_on_edge=self._model.is_on_edge(direction[: self._model.coordinates]),
        )
        return Solution([arrival], min(coherence, 1.0), poor_fit, wave.live, fit.snapshot * a[0].conj())

    @cached_property
    def _sky(self) -> LobeFinder | None:
        """The same array looking upward too, if it is small enough not to be fooled there."""
        model = self._model
        if self._pick_deg or model.is_line or model.elevation_deg or model.aperture_wavelengths > SMALL_WAVELENGTHS:
            return None
        sky = dataclasses.replace(model, elevation_deg=(0.0, 90.0))
        return LobeFinder(sky) if sky.highest_sidelobe < SKY_SIDELOBE and _is_spread_out(model) else None

    def _fit_raised(
        self, wave: Wavefront, uncertainty: Uncertainty, frequency_ratio: float, level: PlaneWaveFit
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
        ripple = 0.0 if level.model.is_measured else max(wave.ripple - wave.own_phase_variance, 0.0)
        return raised if raised.budget.misfit + RAISED_RIPPLE * ripple < RAISED_SHARE * level.budget.misfit else None

    def _choose(self, lobes: Lobes, wave: Wavefront) -> tuple[Direction, int]:
        """The direction, and the lobe that it lies in."""
        if self._pick_deg is None:
            return lobes.best, lobes.highest
        snapshot = np.zeros(wave.live.size, complex)
        snapshot[wave.live] = wave.vector * (wave.levels / np.abs(wave.vector) if self._model.is_measured else 1)
        picked = float(self._model.direction(self._pick_deg(snapshot))[0])
        away = nearest_way(lobes.directions[0] - picked, self._model)
        chosen = int(np.abs(away).argmin())
        return (float(lobes.directions[0, chosen] - away[chosen]) if self._model.is_all_round else picked,), chosen


def _lobes_by_loudness(wave: Wavefront, fit: PlaneWaveFit) -> Lobes:
    """An echo bends the phase most where it fades the signal, so the louder channels count more."""
    weights = np.outer(wave.amplitude, wave.amplitude) / np.mean(wave.amplitude**2)
    return fit.find_lobes(wave.correlation * weights, wave.live)


def _is_spread_out(model: ArrayModel) -> bool:
    """To elements that are nearly in line, an elevation looks like another angle."""
    spreads = np.linalg.svd(model.xyz[:, :2], compute_uv=False)
    return bool(spreads[1] > 0.2 * spreads[0])


def _is_poor_fit(wave: Wavefront, fit: PlaneWaveFit) -> bool:
    misfit = fit.budget.misfit
    if misfit and not fit.model.is_measured:
        # An echo ripples the amplitudes too. So do unequal gains, so they count only as far as the phases agree.
        misfit += min(wave.ripple, 2 * misfit)
    return (misfit > 0 and misfit > poor_misfit(fit.model, fit.lobes.best)) or wave.second_share > POOR_SECOND_SHARE


def _variances(fit: PlaneWaveFit, uncertainty: Uncertainty, direction: Direction, peak: Direction) -> Floats:
    """Of each coordinate."""
    measured = fit.budget.phase_variance * (1 + STUDENT_WIDENING / fit.budget.freedom)
    shows, turns = fit.model.response_variances(direction)
    variances = (measured + uncertainty.possible_phase_variance + max(turns - shows, 0.0)) * fit.sensitivity
    variances[0] += uncertainty.common_variance_at(fit.model.horizontal(direction)[0]) + (direction[0] - peak[0]) ** 2
    return variances
