"""Fits one plane wave to a wavefront, and splits the rest into noise, which averages out, and misfit."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from pdpdoa.common.array_types import Complexes, Floats
from pdpdoa.common.simd.jit import kernel, reads
from pdpdoa.common.simd.lanes import Array
from pdpdoa.common.simd.linear import power
from pdpdoa.dsp.eigenstructure import NOISE_FLOOR, Eigenstructure

from ..arrays.model import ArrayModel, inverse_information
from ..uncertainty import Uncertainty
from .lobes import POWER, LobeFinder, Lobes

#: Phase residuals that noise would give less often than this are taken for errors of the array.
MISFIT_CHANCE = 1e-3
#: With this many looks, the noise that turns the wavefront can be measured apart from the rest.
MANY_LOOKS = 200
#: A measured response's errors have heavier tails than noise: about those of this many degrees of freedom.
RESPONSE_FREEDOM = 30.0
_EQUAL = np.empty(0)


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
    model: ArrayModel
    lobes: Lobes
    budget: Budget
    #: What the plane wave is compared with: a unit vector.
    snapshot: Complexes
    #: The response at the highest lobe, and its derivatives, in rows.
    response: Complexes
    #: The variance of each coordinate for each rad² of phase variance.
    sensitivity: list[float]
    #: The variance of each element's phase that the calibration and the response leave unknown.
    known: float


def fit_plane_wave(find_lobes: LobeFinder, wave: Eigenstructure, uncertainty: Uncertainty) -> PlaneWaveFit:
    if find_lobes.model.is_measured:
        return _fit_response(find_lobes, wave, uncertainty)
    return (_fit_phases if wave.unequal_noise else _fit_beam)(find_lobes, wave, uncertainty)


@kernel(reads("complex128", 2), reads("complex128", 1, "A"), reads("float64"), reads("complex128", 2))
def _compare(a: Array, snapshot: Array, weights: Array, correlation: Array) -> tuple[float, float, float, float, float]:
    """Compares a response, in the first row of `a`, with a snapshot. Each element counts by its weight, if given.

    Returns the share of the snapshot that it leaves, the power in `correlation` that turns it, and the information
    that the derivatives give: on the first coordinate, on both, and on the last.
    """
    n, last = snapshot.size, len(a) - 1
    match, size, shared, moved = 0j, 0.0, np.zeros(3, np.complex128), np.zeros((3, n), np.complex128)
    for i in range(n):
        weight = weights[i] if weights.size else 1.0
        match, size = match + a[0, i].conjugate() * snapshot[i] * weight, size + power(a[0, i]) * weight
        for row in range(1, last + 1):
            shared[row] += a[0, i].conjugate() * a[row, i] * weight
    first = both = second = turning = length = 0.0
    along = 0j
    for i in range(n):
        # A change of level and phase that all elements share tells nothing.
        for row in range(1, last + 1):
            moved[row, i] = a[row, i] - a[0, i] * shared[row] * (1 / size)
        weight = (weights[i] if weights.size else 1.0) * n / size
        first, second = first + power(moved[1, i]) * weight, second + power(moved[last, i]) * weight
        both += (moved[1, i].conjugate() * moved[last, i]).real * weight
        moved[0, i] = moved[1, i] * a[0, i].conjugate() * snapshot[i]
        along += snapshot[i].conjugate() * moved[0, i]
    for i in range(n):
        moved[0, i] -= along * snapshot[i]
        length += power(moved[0, i])
    for i in range(n):
        for j in range(n):
            turning += (moved[0, i].conjugate() * correlation[i, j] * moved[0, j]).real
    return max(1 - power(match) / size, 0.0), turning / length if length > 0 else 0.0, first, both, second


class _Trial:
    """The best plane wave for some matrix, before its errors are judged."""

    def __init__(
        self,
        find_lobes: LobeFinder,
        wave: Eigenstructure,
        uncertainty: Uncertainty,
        matrix: Complexes,
        snapshot: Complexes,
        weights: Floats = _EQUAL,
    ) -> None:
        self._find_lobes, self._snapshot, model = find_lobes, snapshot, find_lobes.model
        self.lobes = lobes = find_lobes(matrix, wave.live)
        self._response = a = find_lobes.steering(wave.live).at(lobes.best)
        self.unexplained, self.turning, *information = _compare(a, snapshot, weights, wave.correlation)
        self.coordinates = len(a) - 1
        self._sensitivity = inverse_information(*information[: 2 * self.coordinates - 1])
        self.known = (
            uncertainty.phase_variance_at(*model.horizontal(lobes.best)) + model.response_variances(lobes.best)[0]
        )

    def fit(self, budget: Budget) -> PlaneWaveFit:
        finder = self._find_lobes
        return PlaneWaveFit(
            finder, finder.model, self.lobes, budget, self._snapshot, self._response, self._sensitivity, self.known
        )


def _fit_beam(find_lobes: LobeFinder, wave: Eigenstructure, uncertainty: Uncertainty) -> PlaneWaveFit:
    """With equal noise, the likeliest direction has the most beam power."""
    trial = _Trial(find_lobes, wave, uncertainty, wave.correlation, wave.vector)
    spare = wave.channels - 1 - trial.coordinates
    # At low SNR the amplitudes scatter as the phases do; scaling the channels hides that at high.
    freedom = spare + (wave.channels - 1) * wave.noise**2
    return trial.fit(
        _misfit_budget(wave, trial, spare, freedom, wave.noise_phase_variance) or _noise_budget(wave, trial)
    )


def _fit_phases(find_lobes: LobeFinder, wave: Eigenstructure, uncertainty: Uncertainty) -> PlaneWaveFit:
    """With unequal noise, amplitudes say nothing of the fit, and each phase counts as well as it is known."""
    snapshot = np.exp(1j * np.angle(wave.vector)) * wave.channels**-0.5
    fit = _fit_weighted(find_lobes, wave, uncertainty, snapshot, uncertainty.phase_variance[0])
    # A misfit is the same for every element, and so evens the weights out.
    return (
        _fit_weighted(find_lobes, wave, uncertainty, snapshot, fit.budget.phase_variance) if fit.budget.misfit else fit
    )


def _fit_weighted(
    find_lobes: LobeFinder, wave: Eigenstructure, uncertainty: Uncertainty, snapshot: Complexes, common_variance: float
) -> PlaneWaveFit:
    n, variances = wave.channels, wave.channel_phase_variance
    weights = 1 / (variances + common_variance)
    weights *= n / sum(weights.tolist())
    trial = _Trial(find_lobes, wave, uncertainty, _outer(weights * snapshot, wave.signal), snapshot, weights)
    spare, by_noise = n - 1 - trial.coordinates, float(weights @ variances) / n
    budget = _misfit_budget(wave, trial, spare, spare, by_noise)
    # The weights are measured too, which leaves far fewer degrees of freedom than one common noise does.
    return trial.fit(budget or Budget(wave.signal, wave.noise, by_noise + trial.known, wave.looks / 2))


def _fit_response(find_lobes: LobeFinder, wave: Eigenstructure, uncertainty: Uncertainty) -> PlaneWaveFit:
    """Real antennas' levels change with direction too, so they count as much as the phases."""
    n, levels = wave.channels, wave.levels / math.hypot(*wave.levels.tolist())
    snapshot = levels * np.exp(1j * np.angle(wave.vector))
    trial = _Trial(find_lobes, wave, uncertainty, _outer(snapshot, wave.signal), snapshot)
    spare, by_noise = 2 * (n - 1) - trial.coordinates, float(levels**2 @ wave.channel_phase_variance)
    budget = _misfit_budget(wave, trial, spare, spare, by_noise)
    if not budget:
        freedom, excused = min(wave.looks / 2 + 1, RESPONSE_FREEDOM), max(trial.unexplained - by_noise * spare / n, 0.0)
        budget = Budget(wave.signal, wave.noise, by_noise + trial.known, freedom, excused=excused)
    return trial.fit(budget)


def _outer(vector: Complexes, scale: float) -> Complexes:
    return vector[:, None] * (vector.conj() * scale)


def _noise_freedom(wave: Eigenstructure) -> float:
    return 2 * (wave.looks - 1) * (wave.channels - 1)


def _misfit_budget(wave: Eigenstructure, trial: _Trial, spare: int, freedom: float, by_noise: float) -> Budget | None:
    """None if noise and the calibration's own variance explain what the plane wave leaves.

    An error of the array has `spare` degrees of freedom in which to show, and noise has `freedom`.
    """
    n, unexplained = wave.channels, trial.unexplained
    if spare < 1 or wave.looks <= 1:
        return None
    seen = unexplained * n / freedom
    ratio = seen / (by_noise + trial.known)
    if ratio < 1 or fdtrc(freedom, _noise_freedom(wave), ratio) >= MISFIT_CHANCE:
        return None
    return Budget(wave.signal, wave.noise, unexplained * n / spare, spare, unexplained * (1 - by_noise / seen))


def _noise_budget(wave: Eigenstructure, trial: _Trial) -> Budget:
    """For a wavefront that fits: all that its beam leaves is noise."""
    # Scaling to unit power has used up the amplitudes' freedom, and each coordinate one more.
    freedom = _noise_freedom(wave) + wave.channels - 1 - trial.coordinates
    beam = float(trial.lobes.columns[POWER, trial.lobes.highest])
    noise = min(max((wave.channels - beam) * 2 * wave.looks / freedom, NOISE_FLOOR), 1.0) if freedom >= 1 else 1.0
    signal = max(beam - noise, 1e-6)
    turning = max(trial.turning, NOISE_FLOOR) if wave.looks >= MANY_LOOKS else noise
    return Budget(signal, noise, wave.phase_variance(signal, turning) + trial.known, max(freedom, 1))
