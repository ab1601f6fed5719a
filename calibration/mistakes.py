"""Lists the mistakes that people make in cabling and mounting an array, each with the layout that it implies.

A rotation or a scale is found by grid search, and an arbitrary order of cables by linear assignment.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from pdpdoa.common.array_types import Floats
from pdpdoa.estimation.arrays.layout import SPEED_OF_LIGHT_M_S, as_xyz, distances, wrapped_deg

from .phases import channel_phasors, channel_responses
from .reference import Reference

#: A smaller rotation may as well be the error of the references' angles.
SLIGHT_ROTATION_DEG = 10.0
#: A rotation this near one that puts the elements in each other's places is a mistake of numbering.
ROTATION_TOLERANCE_DEG = 3.0
#: A line counts as symmetric if it is so to this share of its length.
SYMMETRY_TOLERANCE = 0.01
#: A smaller error of scale is not named, since coupling alone can make an array seem this many times its size.
MIN_SCALE = 1.4
#: The search for an error of scale covers feet that were given as metres.
MAX_SCALE = 4.0
#: Strong coupling can make a small array seem any size up to this aperture.
COUPLED_APERTURE_WAVELENGTHS = 0.8
#: A search's first grid has this many points on each side of 0, and as many again for each wavelength of aperture.
COARSE_GRID_POINTS = 30
#: Each later grid has this many points, between the neighbours of the best so far.
FINE_GRID_POINTS = 11
#: The number of grids, with the first.
GRID_PASSES = 4


@dataclass(frozen=True, eq=False)
class Mistake:
    #: The mistake and its remedy, worded to follow "if".
    description: str
    #: Where each channel's antenna would really be.
    positions_m: Floats
    #: True for a rotation under `SLIGHT_ROTATION_DEG`.
    is_slight: bool = False


def simple_mistakes(positions_m: Floats, channels: Sequence[int], references: Sequence[Reference]) -> Iterator[Mistake]:
    """The simplest come first. Of a plane's rotations, only those that fit the references best are listed."""
    if positions_m.ndim == 1:
        yield from _reversals(positions_m, channels)
    else:
        rotations = (_best_rotation(positions_m, channels, references, reflected) for reflected in (False, True))
        # One that renumbering the channels mends is the simpler.
        yield from sorted(rotations, key=lambda mistake: "array.channels" not in mistake.description)
    for a, b in itertools.combinations(range(len(positions_m)), 2):
        swapped_m = positions_m.copy()
        swapped_m[[a, b]] = positions_m[[b, a]]
        remedy = f"swap them back, or set array.channels = {_renumbered(channels, [a, b], [b, a])}"
        yield Mistake(f"the cables of channels {channels[a]} and {channels[b]} are swapped ({remedy})", swapped_m)


def gross_mistakes(positions_m: Floats, channels: Sequence[int], references: Sequence[Reference]) -> Iterator[Mistake]:
    """Those with so many degrees of freedom that a few references would fit one by chance."""
    yield _best_permutation(positions_m, channels, references)
    log_scale = _grid_search(lambda trial: positions_m * math.exp(trial), math.log(MAX_SCALE), references)
    scale = math.exp(log_scale)
    larger_wavelengths = max(scale, 1) * aperture_wavelengths(positions_m, references)
    if max(scale, 1 / scale) > MIN_SCALE and larger_wavelengths > COUPLED_APERTURE_WAVELENGTHS:
        remedy = "measure it again, and check the frequency, the units, and that no radius is a diameter"
        yield Mistake(f"the array is about {scale:.1f} times its stated size (then {remedy})", scale * positions_m)


def aperture_wavelengths(positions_m: Floats, references: Sequence[Reference]) -> float:
    return float(distances(as_xyz(positions_m)).max() * references[0].frequency_hz / SPEED_OF_LIGHT_M_S)


def _best_permutation(positions_m: Floats, channels: Sequence[int], references: Sequence[Reference]) -> Mistake:
    """Try each position as the first channel's, and assign the others by how their relative phases correlate."""
    measured = np.exp(1j * np.angle([reference.response for reference in references])).T
    against_first = measured * measured[0].conj()
    conjugate_steering = channel_responses([reference.in_phase() for reference in references], positions_m)
    orders = []
    for first in conjugate_steering:
        correlation = np.abs(against_first @ (conjugate_steering * first.conj()).T)  # [channels, positions]
        orders.append(linear_sum_assignment(correlation, maximize=True)[1])
    places = max(orders, key=lambda order: _coherence(references, positions_m[order]))
    remedy = f"set array.channels = {_renumbered(channels, places, range(places.size))}"
    return Mistake(f"the cables are in another order (then {remedy})", positions_m[places])


def _renumbered(channels: Sequence[int], to_indices: ArrayLike, from_indices: ArrayLike) -> list[int]:
    renumbered = np.array(channels)
    renumbered[np.asarray(to_indices)] = renumbered[np.asarray(from_indices)]
    return [int(channel) for channel in renumbered]


def _reversals(positions_m: Floats, channels: Sequence[int]) -> Iterator[Mistake]:
    """A line's reversed cables and its wrong sign of angle, which on a symmetric line give the same phases."""
    order = np.argsort(positions_m)
    reversed_m = np.empty_like(positions_m)
    reversed_m[order] = positions_m[order[::-1]]
    renumbered = _renumbered(channels, order, order[::-1])
    reversed_cables = f"the cables are in reversed order (then set array.channels = {renumbered})"
    wrong_sign = (
        "the sign is mirrored: angles must be positive toward larger positions, and a receiver that swaps I and Q "
        "mirrors them too (then negate positions_m, or the angles if they were counted the other way)"
    )
    if np.ptp(reversed_m + positions_m) < SYMMETRY_TOLERANCE * np.ptp(positions_m):
        yield Mistake(f"{reversed_cables}, or {wrong_sign}", reversed_m)
    else:
        yield Mistake(reversed_cables, reversed_m)
        yield Mistake(wrong_sign, -positions_m)


def _best_rotation(
    positions_m: Floats, channels: Sequence[int], references: Sequence[Reference], reflected: bool
) -> Mistake:
    best_deg = _grid_search(lambda trial_deg: _rotated(positions_m, trial_deg, reflected), 180, references)
    rotation_deg = float(wrapped_deg(best_deg))
    real_m = _rotated(positions_m, rotation_deg, reflected)
    is_slight = not reflected and abs(rotation_deg) < SLIGHT_ROTATION_DEG

    apart_m = np.linalg.norm(real_m[:, None] - positions_m, axis=2)
    radius_m = np.linalg.norm(positions_m - positions_m.mean(axis=0), axis=1).max()
    if not is_slight and apart_m.min(axis=1).max() < np.radians(ROTATION_TOLERANCE_DEG) * radius_m:
        places = apart_m.argmin(axis=1)
        remedy = f"set array.channels = {_renumbered(channels, places, range(places.size))}"
    else:
        remedy = f"set positions_m = {(real_m.round(4) + 0.0).tolist()}"  # Adding 0 avoids printing -0.0.
        if not reflected:
            remedy = f"turn it back, or {remedy}"
    return Mistake(_describe_rotation(rotation_deg, reflected, remedy), real_m, is_slight)


def _describe_rotation(rotation_deg: float, reflected: bool, array_remedy: str) -> str:
    """Blame both the array and the stated angles.

    The phases cannot tell the two apart, and the wrong remedy would rotate or reflect every bearing.
    """
    rotated = f"turned by {abs(rotation_deg):.0f}° {'anticlockwise' if rotation_deg < 0 else 'clockwise'}"
    if reflected:
        array_fault = "the elements are numbered the wrong way round, so that left and right are mirrored"
        angles_fault = "the stated angles count anticlockwise"
        angles_remedy = "negate them"
        if abs(rotation_deg) > ROTATION_TOLERANCE_DEG:
            array_fault += f", and the array is {rotated}"
            angles_remedy += f" and add {rotation_deg:.0f}°"
    else:
        array_fault = f"the array is {rotated}"
        angles_fault = "the stated angles are all off"
        angles_remedy = f"add {-rotation_deg:.0f}° to them"
        if abs(rotation_deg) > 180 - ROTATION_TOLERANCE_DEG:
            array_fault += ", or the receiver swaps I and Q"
    return (
        f"{array_fault} (then {array_remedy}), or {angles_fault} (then {angles_remedy}, and leave the array as it is)"
    )


def _rotated(positions_m: Floats, rotation_deg: float, reflected: bool) -> Floats:
    """The layout, with left and right exchanged if `reflected`, and then rotated clockwise about its centroid."""
    centroid_m = positions_m.mean(axis=0)
    x, y = (positions_m - centroid_m).T[:2]
    xy = ((-x if reflected else x) + 1j * y) * np.exp(-1j * np.radians(rotation_deg))
    rotated_m = positions_m.copy()
    rotated_m[:, :2] = np.column_stack([xy.real, xy.imag]) + centroid_m[:2]
    return rotated_m


def _coherence(references: Sequence[Reference], positions_m: Floats) -> float:
    """The largest singular value of the channels' phasors, which peaks when all references show the same ones."""
    return float(np.linalg.norm(channel_phasors(references, positions_m), 2))


def _grid_search(layout_m: Callable[[float], Floats], reach: float, references: Sequence[Reference]) -> float:
    """The parameter within `reach` of 0 whose layout fits the references best, searched from coarse to fine."""
    best = 0.0
    points = 2 * int(COARSE_GRID_POINTS * aperture_wavelengths(layout_m(0), references) + COARSE_GRID_POINTS) + 1
    for _ in range(GRID_PASSES):
        trials, step = np.linspace(best - reach, best + reach, points, retstep=True)
        best = max(trials.tolist(), key=lambda trial: _coherence(references, layout_m(trial)))
        reach = float(step)
        points = FINE_GRID_POINTS
    return best
