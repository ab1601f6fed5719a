"""Compares spatial signatures: the complex amplitudes that one signal has in the channels, up to a common factor."""

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats


def signature_distance(a: Complexes, b: Complexes) -> float:
    """The squared chordal distance, 1 − |aᴴb|² / (‖a‖²‖b‖²): 0 for the same signature and 1 for orthogonal ones.

    While it is small, it is about the variance of the channels' differences, in rad² of phase plus Np² of level.
    """
    return float(1 - abs(np.vdot(a, b)) ** 2 / (np.vdot(a, a).real * np.vdot(b, b).real))


def phase_change(after: Complexes, before: Complexes) -> Floats:
    """The radians by which each channel's phase has changed, apart from a change that all share."""
    change = after * before.conj()
    return np.angle(change * change.sum().conj())
