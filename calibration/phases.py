"""Separates the channels' phase errors from the references' plane waves.

Reference r gives element n the response g[n]·a[n](θ[r])·s[r], where g is the channel's complex gain, a the ideal
steering vector and s an unknown common factor. Dividing by a leaves a matrix of rank one, whose principal singular
vector estimates g.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats
from pdpdoa.estimation.arrays.layout import SPEED_OF_LIGHT_M_S, as_xyz

from .reference import Reference


class RankOneFit(NamedTuple):
    #: Each channel's phase error, as a unit phasor.
    phasors: Complexes
    #: What the fit leaves, [elements, references]. Each reference's residuals have a mean of 0.
    residuals_rad: Floats


def channel_responses(references: Sequence[Reference], positions_m: Floats) -> Complexes:
    """Each reference's response divided by its ideal steering vector, [elements, references]."""
    xyz_m = as_xyz(positions_m)
    cycles_per_m = np.array([each.toward * each.frequency_hz / SPEED_OF_LIGHT_M_S for each in references])
    path_cycles = cycles_per_m @ (xyz_m - xyz_m.mean(axis=0)).T
    responses = np.array([reference.response for reference in references])
    return np.asarray(responses * np.exp(-2j * np.pi * path_cycles)).T


def channel_phasors(references: Sequence[Reference], positions_m: Floats) -> Complexes:
    """`channel_responses` with every magnitude set to 1."""
    return np.exp(1j * np.angle(channel_responses(references, positions_m)))


def design_matrix(references: Sequence[Reference], positions_m: Floats, fit_positions: bool) -> Floats:
    """The regressors of a channel's phase, [references, terms].

    The first is a constant. If positions are fitted, the x of the unit vector toward the reference follows, and for a
    plane its y, since a misplaced element adds a phase in proportion to them.
    """
    axes = 0
    if fit_positions:
        axes = 1 if positions_m.ndim == 1 else 2
    return np.array([(1, *reference.toward[:axes]) for reference in references], float)


def fit_rank_one(phasors: Complexes) -> RankOneFit:
    """Fit a phase for each channel and one for each reference to `phasors`, [elements, references]."""
    left_vectors = np.linalg.svd(phasors, full_matrices=False)[0]
    fitted = np.exp(1j * np.angle(left_vectors[:, 0]))
    corrected = phasors * fitted.conj()[:, None]
    residuals_rad = np.angle(corrected * corrected.sum(axis=0).conj())
    return RankOneFit(fitted, residuals_rad - residuals_rad.mean(axis=0))


def phase_residuals_rad(references: Sequence[Reference], positions_m: Floats) -> Floats:
    """The phases that no constant error of the channels explains, [elements, references]."""
    return fit_rank_one(channel_phasors(references, positions_m)).residuals_rad
