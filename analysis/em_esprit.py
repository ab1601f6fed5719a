"""EM-ESPRIT as the paper runs it: told the waveform, and started near the truth. So it is no `method`."""

import numpy as np

from ..estimation.geometry import Complexes, Floats, Geometry

ITERATIONS = 20
START_ERROR_DEG = 2.0
MAX_VIRTUAL_ELEMENTS = 400


def virtual_grid(geometry: Geometry) -> tuple[float, int] | None:
    """The step and length of the coarsest uniform array, at most half a wavelength apart, that holds all elements."""
    along = geometry.r - geometry.r.min()
    for steps in range(max(int(np.ceil(geometry.aperture - 1e-6)), 1), MAX_VIRTUAL_ELEMENTS):
        step = geometry.aperture / steps
        if np.abs(along - step * np.rint(along / step)).max() < 1e-3:
            return step, steps + 1
    return None


def em_esprit_deg(
    geometry: Geometry, grid: tuple[float, int], x: Complexes, signal: Complexes, start_deg: Floats
) -> Floats:
    step, count = grid
    virtual_r = geometry.r.min() + step * np.arange(count)
    real = np.rint((geometry.r - geometry.r.min()) / step).astype(int)
    u = np.sin(np.radians(start_deg))
    for _ in range(ITERATIONS):
        turn = np.exp(1j * np.pi * step * u)
        filled = np.cumprod([signal * np.exp(1j * np.pi * virtual_r[0] * u), *[turn] * (count - 1)], axis=0)
        filled[real] = x
        # One snapshot is its own signal subspace, so ESPRIT is the turn from each element to the next.
        u = np.angle(np.sum(filled[1:] * filled[:-1].conj(), axis=0)) / (np.pi * step)
    return np.asarray(np.degrees(np.arcsin(np.clip(u, -1, 1))))
