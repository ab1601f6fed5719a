"""EM-ESPRIT for one source and one snapshot, as the paper runs it for comparison.

A sparse line is taken as a uniform linear array with missing elements. Expectation-maximisation alternates between
filling those in from the present angle, and estimating the angle by ESPRIT on the filled snapshot y:
u = sin θ = arg Σ y[k+1] y*[k] / (π d), with the step d in half wavelengths.

It is given the waveform and a start near the truth, so the estimator does not offer it as a `method`.
"""

from typing import NamedTuple

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats
from pdpdoa.estimation.arrays.line import LineArray

#: The number of EM iterations, which is fixed.
ITERATIONS = 20
#: The paper starts the iteration within this of the true angle.
START_ERROR_DEG = 2.0
#: A line that needs a longer uniform array than this is not run.
MAX_VIRTUAL_ELEMENTS = 400
#: An element lies on the uniform array if it is within this many half wavelengths of a point of it.
GRID_TOLERANCE = 1e-3


class VirtualGrid(NamedTuple):
    """A uniform linear array among whose elements are all the real ones."""

    #: In half wavelengths.
    step: float
    elements: int


def virtual_grid(geometry: LineArray) -> VirtualGrid | None:
    """The coarsest one whose step is at most half a wavelength, if there is one."""
    offsets = geometry.r - geometry.r.min()
    min_steps = max(int(np.ceil(geometry.aperture - 1e-6)), 1)
    for steps in range(min_steps, MAX_VIRTUAL_ELEMENTS):
        step = geometry.aperture / steps
        if np.abs(offsets - step * np.rint(offsets / step)).max() < GRID_TOLERANCE:
            return VirtualGrid(step, steps + 1)
    return None


def em_esprit_deg(
    geometry: LineArray, grid: VirtualGrid, snapshots: Complexes, signal: Complexes, true_deg: Floats, start_deg: Floats
) -> Floats:
    """The angle of each of `snapshots`, [elements, trials]. `true_deg` serves only to refer the waveform's phase."""
    real_rows = np.rint((geometry.r - geometry.r.min()) / grid.step).astype(int)
    # The authors count phase from one step before the first element, and give the waveform there.
    signal = signal * np.exp(1j * np.pi * (geometry.r.min() - grid.step) * np.sin(np.radians(true_deg)))
    weight = _real_element_weight(snapshots, grid.elements)
    u = np.sin(np.radians(start_deg))
    for _ in range(ITERATIONS):
        # Expectation: the missing elements get what a source at u would give them.
        filled = signal * np.cumprod([np.exp(1j * np.pi * grid.step * u)] * grid.elements, axis=0)
        filled[real_rows] = weight * snapshots
        # Maximisation: for one source, ESPRIT gives the phase step from each element to the next.
        u = np.angle(np.sum(filled[1:] * filled[:-1].conj(), axis=0)) / (np.pi * grid.step)
    return np.degrees(np.arcsin(np.clip(u, -1, 1)))


def _real_element_weight(snapshots: Complexes, virtual_elements: int) -> Floats | float:
    """The principal eigenvector of EM's covariance is the filled snapshot, with its real elements scaled by this.

    EM adds the noise variance to the covariance of the missing elements, and from one snapshot that variance is
    estimated as its whole energy. So the weight is under 1, which slows the iteration.
    """
    real_elements = len(snapshots)
    if virtual_elements == real_elements:
        return 1
    energy = np.sum(np.abs(snapshots) ** 2, axis=0)
    trace = energy + (energy + virtual_elements - real_elements) / virtual_elements
    discriminant = np.maximum(trace**2 - 4 * energy**2 / virtual_elements, 0)
    return 1 - 2 * energy / (trace + np.sqrt(discriminant))
