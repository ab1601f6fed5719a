"""The methods with which the paper compares PDP: grid-search maximum likelihood, MUSIC, two-step and 2Q-order.

They are plain NumPy. Each takes snapshots x, [elements, snapshots], and returns an angle in degrees for each.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdpdoa.common.array_types import Complexes, Floats
from pdpdoa.common.errors import InputError

from .arrays.line import LineArray
from .arrays.model import ArrayModel

#: 2Q-order's virtual baseline must be longer than this, in half wavelengths. On a uniform line it is 0.
MIN_VIRTUAL_BASELINE = 1e-3
#: 2Q-order accepts gaps whose increments differ by up to this share of their mean.
GAP_INCREMENT_TOLERANCE = 0.02


def _wrapped(phase_rad: Floats) -> Floats:
    """The same phase, from −π to π."""
    return np.asarray(phase_rad - 2 * np.pi * np.rint(phase_rad / (2 * np.pi)))


class Mle:
    """Maximum likelihood for one source: maximises |aᴴx| on a coarse grid, and then on a fine one around the best."""

    def __init__(self, model: ArrayModel, step_deg: float = 0.2, fine_step_deg: float | None = 0.01) -> None:
        self._model = model
        low_deg, high_deg = model.fov_deg
        self._grid_deg = low_deg + step_deg * np.arange(math.floor((high_deg - low_deg) / step_deg + 1e-9) + 1)
        self._steering = model.response(self._grid_deg)
        self._fine_offsets_deg: NDArray[Any] = np.zeros(1)
        if fine_step_deg:
            steps_each_side = round(step_deg / 2 / fine_step_deg)
            self._fine_offsets_deg = np.arange(-steps_each_side, steps_each_side + 1) * fine_step_deg
        self.values_per_snapshot = self._grid_deg.size + model.elements * self._fine_offsets_deg.size

    def __call__(self, x: Complexes) -> Floats:
        return self._search(x.T.conj()[:, None, :], sign=1)

    def _search(self, basis: Complexes, sign: int) -> Floats:
        """The angle that maximises sign · ‖B·a‖², for each matrix B of `basis`, [snapshots, vectors, elements]."""

        def best_index(projections: Complexes) -> Any:
            return (sign * np.sum(projections.real**2 + projections.imag**2, axis=1)).argmax(axis=1)

        snapshots, vectors, elements = basis.shape
        coarse = (basis.reshape(-1, elements) @ self._steering).reshape(snapshots, vectors, self._grid_deg.size)
        trial_deg = self._grid_deg[best_index(coarse)][:, None] + self._fine_offsets_deg
        if not self._model.is_all_round:
            trial_deg = np.clip(trial_deg, *self._model.fov_deg)
        fine = basis @ self._model.response(trial_deg).transpose(1, 0, 2)
        return np.asarray(trial_deg[np.arange(snapshots), best_index(fine)])


class Music(Mle):
    """MUSIC on the same grids: minimises ‖Eₙᴴa‖², where Eₙ spans the noise subspace of x·xᴴ."""

    def __init__(self, model: ArrayModel) -> None:
        super().__init__(model)
        self.values_per_snapshot *= model.elements

    def __call__(self, x: Complexes) -> Floats:
        covariances = x.T[:, :, None] * x.T.conj()[:, None, :]
        _, eigenvectors = np.linalg.eigh(covariances)
        noise_subspace = eigenvectors[:, :, :-1]
        return self._search(noise_subspace.conj().transpose(0, 2, 1), sign=-1)


class TwoStep:
    """A phase-only beam scan over all of u = sin θ, and then a correction from the residual phases."""

    #: The size of the scan's grid.
    POINTS = 90

    def __init__(self, model: LineArray) -> None:
        self._reference = int(model.r.argmin())
        self._r = model.r - model.r[self._reference]
        self._grid_u = np.linspace(-1, 1, self.POINTS, endpoint=False)
        self._steering = model.steering(self._grid_u)
        self.values_per_snapshot = self.POINTS

    def __call__(self, x: Complexes) -> Floats:
        phase_rad = np.angle(x)
        u = self._grid_u[np.abs(np.exp(-1j * phase_rad).T @ self._steering).argmax(axis=1)]
        residual_rad = _wrapped(phase_rad - phase_rad[self._reference] - np.pi * np.outer(self._r, u))
        return LineArray.to_angles_deg(u + residual_rad.sum(axis=0) / (np.pi * self._r.sum()))


class TwoQOrder:
    """Phase unwrapping from short baselines to long ones.

    Second differences of phase form a virtual baseline short enough to be unambiguous. It unwraps the shortest gap,
    which then unwraps the whole aperture. Lengths are in half wavelengths.
    """

    def __init__(self, model: LineArray) -> None:
        self._order = np.argsort(model.r)
        self._gaps = np.diff(model.r[self._order])
        self._aperture = model.aperture
        increments = np.diff(self._gaps)
        self._virtual_baseline = float(increments.mean()) if increments.size else 0.0
        length = abs(self._virtual_baseline)
        max_length = 1 / max(map(abs, model.field))
        if not MIN_VIRTUAL_BASELINE < length <= max_length or np.ptp(increments) > GAP_INCREMENT_TOLERANCE * length:
            raise InputError(
                'method "2q-order" needs three or more elements whose neighbouring gaps grow by one constant '
                f"step of at most {max_length / 2:.2f} wavelengths"
            )
        self.values_per_snapshot = model.elements

    def __call__(self, x: Complexes) -> Floats:
        phase_rad = np.angle(x[self._order])
        u = _wrapped(np.diff(phase_rad, 2, axis=0)).mean(axis=0) / (np.pi * self._virtual_baseline)
        shortest = int(self._gaps.argmin())
        for length, difference_rad in (
            (self._gaps[shortest], phase_rad[shortest + 1] - phase_rad[shortest]),
            (self._aperture, phase_rad[-1] - phase_rad[0]),
        ):
            u += _wrapped(difference_rad - np.pi * length * u) / (np.pi * length)
        return LineArray.to_angles_deg(u)
