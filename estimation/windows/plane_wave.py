"""Fits one plane wave to a wavefront, and splits the rest into noise, which averages out, and misfit."""

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from pdpdoa.common.array_types import Complexes, Floats
from pdpdoa.common.simd.jit import kernel, reads, writes
from pdpdoa.common.simd.lanes import Array
from pdpdoa.dsp.wavefront import NOISE_FLOOR, Wavefront

from ..arrays.model import ArrayModel, sensitivity, turns_of
from ..uncertainty import Uncertainty
from .lobes import LobeFinder, Lobes

#: Phase residuals that noise would give less often than this are taken for errors of the array.
MISFIT_CHANCE = 1e-3
#: With this many looks, the noise that turns the wavefront can be measured apart from the rest.
MANY_LOOKS = 200
#: A measured response's errors have heavier tails than noise: about those of this many degrees of freedom.
RESPONSE_FREEDOM = 30.0


@dataclass
class Budget:
    """A window's signal and noise, and the variance of an element's phase from every cause."""

    signal: float
    noise: float
    phase_variance: float
    #: The degrees of freedom on which that variance rests.
    freedom: float
    #: The share of the wavefront that no plane wave explains, beyond chance.
    misfit: float = 0.0
    #: The share beyond noise that is no misfit only because a measured response is known no better there.
    excused: float = 0.0


@dataclass(eq=False)
class PlaneWaveFit:
    find_lobes: LobeFinder
    lobes: Lobes
    budget: Budget
    #: What the plane wave is compared with: a unit vector.
    snapshot: Complexes
    #: The variance of each coordinate for each rad² of phase variance.
    sensitivity: Floats

    @property
    def model(self) -> ArrayModel:
        return self.find_lobes.model


def fit_plane_wave(find_lobes: LobeFinder, wave: Wavefront, uncertainty: Uncertainty) -> PlaneWaveFit:
    if find_lobes.model.is_measured:
        return _fit_response(find_lobes, wave, uncertainty)
    return (_fit_phases if wave.unequal_noise else _fit_beam)(find_lobes, wave, uncertainty)


@kernel(reads("complex128", 2), reads("complex128", 1, "A"), reads("complex128", 2), writes("float64", 2))
def _compare(a: Array, vector: Array, correlation: Array, slopes: Array) -> tuple[float, float]:
    """For an ideal response and its derivatives: the wavefront's share that it leaves, and the noise that turns it.

    `slopes` become those of the phases, about their mean.
    """
    n, match, shared = vector.size, 0j, 0.0
    for axis in range(slopes.shape[1]):
        mean = 0.0
        for i in range(n):
            slopes[i, axis] = (a[1 + axis, i] * a[0, i].conjugate()).imag
            mean += slopes[i, axis] / n
        for i in range(n):
            slopes[i, axis] -= mean
    for i in range(n):
        match += a[0, i].conjugate() * vector[i]
        shared += slopes[i, 0] * abs(vector[i]) ** 2
    turning = size = 0.0
    for i in range(n):
        turn = (slopes[i, 0] - shared) * vector[i]
        size += abs(turn) ** 2
        for j in range(n):
            turning += (turn.conjugate() * correlation[i, j] * vector[j]).real * (slopes[j, 0] - shared)
    return max(1 - abs(match) ** 2 / n, 0.0), turning / size if size > 0 else 0.0


def _fit_beam(find_lobes: LobeFinder, wave: Wavefront, uncertainty: Uncertainty) -> PlaneWaveFit:
    """With equal noise, the likeliest direction has the most beam power."""
    lobes = find_lobes(wave.correlation, wave.live)
    model, best, n = find_lobes.model, lobes.best, wave.channels
    slopes = np.empty((n, model.coordinates))
    unexplained, turning = _compare(find_lobes.steering(wave.live).at(best), wave.vector, wave.correlation, slopes)
    known, spare = uncertainty.phase_variance_at(*model.horizontal(best)), n - 1 - model.coordinates
    # At low SNR the amplitudes scatter as the phases do; scaling the channels hides that at high.
    freedom = spare + (n - 1) * wave.noise**2
    budget = _misfit_budget(wave, unexplained, spare, freedom, wave.own_phase_variance, known)
    budget = budget or _noise_budget(wave, model.coordinates, float(lobes.power[lobes.highest]), turning, known)
    return PlaneWaveFit(find_lobes, lobes, budget, wave.vector, sensitivity(slopes))


def _fit_phases(find_lobes: LobeFinder, wave: Wavefront, uncertainty: Uncertainty) -> PlaneWaveFit:
    """With unequal noise, amplitudes say nothing of the fit, and each phase counts as well as it is known."""
    fit = _fit_weighted(find_lobes, wave, uncertainty, uncertainty.phase_variance[0])
    # A misfit is the same for every element, and so evens the weights out.
    return _fit_weighted(find_lobes, wave, uncertainty, fit.budget.phase_variance) if fit.budget.misfit else fit


def _fit_weighted(
    find_lobes: LobeFinder, wave: Wavefront, uncertainty: Uncertainty, common_variance: float
) -> PlaneWaveFit:
    n, variances = wave.channels, wave.channel_phase_variance
    weights = 1 / (variances + common_variance)
    weights /= weights.mean()
    snapshot = np.exp(1j * np.angle(wave.vector)) / np.sqrt(n)
    weighted = weights * snapshot
    lobes = find_lobes(np.outer(weighted, weighted.conj()) * wave.signal, wave.live)
    model, best = find_lobes.model, lobes.best
    spare = n - 1 - model.coordinates
    known, by_noise = uncertainty.phase_variance_at(*model.horizontal(best)), float(weights @ variances) / n
    unexplained = max(1 - abs(np.vdot(model.steering(*best)[wave.live], weighted)) ** 2 / n, 0.0)
    budget = _misfit_budget(wave, unexplained, spare, spare, by_noise, known)
    # The weights are measured too, which leaves far fewer degrees of freedom than one common noise does.
    budget = budget or Budget(wave.signal, wave.noise, by_noise + known, wave.looks / 2)
    slopes = model.slopes(best)[wave.live]
    slopes -= weights @ slopes / n
    return PlaneWaveFit(find_lobes, lobes, budget, snapshot, sensitivity(np.sqrt(weights)[:, None] * slopes))


def _fit_response(find_lobes: LobeFinder, wave: Wavefront, uncertainty: Uncertainty) -> PlaneWaveFit:
    """Real antennas' levels change with direction too, so they count as much as the phases."""
    n, snapshot = wave.channels, wave.levels * np.exp(1j * np.angle(wave.vector)) / np.linalg.norm(wave.levels)
    lobes = find_lobes(np.outer(snapshot, snapshot.conj()) * wave.signal, wave.live)
    model, best = find_lobes.model, lobes.best
    spare = 2 * (n - 1) - model.coordinates
    response = model.steering(*best)[wave.live]
    response *= np.sqrt(n) / np.linalg.norm(response)
    slopes = turns_of(response, model.slopes(best)[wave.live])
    known = uncertainty.phase_variance_at(*model.horizontal(best)) + model.response_variances(best)[0]
    by_noise = float(np.abs(snapshot) ** 2 @ wave.channel_phase_variance)
    unexplained = max(1 - abs(np.vdot(response, snapshot)) ** 2 / n, 0.0)
    budget = _misfit_budget(wave, unexplained, spare, spare, by_noise, known)
    if not budget:
        freedom, excused = min(wave.looks / 2 + 1, RESPONSE_FREEDOM), max(unexplained - by_noise * spare / n, 0.0)
        budget = Budget(wave.signal, wave.noise, by_noise + known, freedom, excused=excused)
    return PlaneWaveFit(find_lobes, lobes, budget, snapshot, sensitivity(slopes))


def _noise_freedom(wave: Wavefront) -> float:
    return 2 * (wave.looks - 1) * (wave.channels - 1)


def _misfit_budget(
    wave: Wavefront, unexplained: float, spare: int, freedom: float, by_noise: float, known: float
) -> Budget | None:
    """None if noise and the calibration's own variance explain what the plane wave leaves.

    An error of the array has `spare` degrees of freedom in which to show, and noise has `freedom`.
    """
    n = wave.channels
    if spare < 1 or wave.looks <= 1:
        return None
    seen = unexplained * n / freedom
    if fdtrc(freedom, _noise_freedom(wave), seen / (by_noise + known)) >= MISFIT_CHANCE:
        return None
    return Budget(wave.signal, wave.noise, unexplained * n / spare, spare, unexplained * (1 - by_noise / seen))


def _noise_budget(wave: Wavefront, coordinates: int, power: float, turning: float, known: float) -> Budget:
    """For a wavefront that fits: all that its beam leaves is noise."""
    # Scaling to unit power has used up the amplitudes' freedom, and each coordinate one more.
    freedom = _noise_freedom(wave) + wave.channels - 1 - coordinates
    noise = min(max((wave.channels - power) * 2 * wave.looks / freedom, NOISE_FLOOR), 1.0) if freedom >= 1 else 1.0
    signal = max(power - noise, 1e-6)
    turning = max(turning, NOISE_FLOOR) if wave.looks >= MANY_LOOKS else noise
    return Budget(signal, noise, wave.phase_variance(signal, turning) + known, max(freedom, 1))
