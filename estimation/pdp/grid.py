"""The constants of the search's grid.

A beam aᴴx swings half as fast as its power. So the kernel forms beams only at every second point, the knots, and a
spline gives all the points. The steering vectors at the knots are filtered to make up for the spline's smoothing.
"""

import math
from dataclasses import dataclass

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats, Integers

from ..arrays.layout import unit_vectors
from ..arrays.line import LineArray
from ..arrays.model import ArrayModel

POINTS_PER_RIPPLE = 4
#: A point on a knot adds this much of both neighbouring knots, and one between two knots is this much of both.
#: Up to a quarter turn from knot to knot, the two smooth alike within 0.75 %.
NEIGHBOUR_WEIGHT, BETWEEN_WEIGHT = 0.2071, 0.7019
#: A row of the grid needs one knot before its first point and two after its last, and has room for one more.
SPARE_KNOTS = 4
#: A plane's grid is made finer if the spline misses a steering vector by more than this, rms.
SPLINE_ERROR = 0.01
#: Half a grid step from its peak, the narrowest lobe keeps cos²(π/8) of its power.
HALF_STEP_CEILING = 1.18


@dataclass(frozen=True, eq=False)
class Grid:
    #: [rows, 1 + vectors, elements]. A row's snapshots are turned by its first vector. Each other vector then gives
    #: two knots with the same products: its own, and its conjugate's.
    steering: Complexes
    #: [vectors, 2]: those two knots.
    knots: Integers
    #: Of the points in a row, in the model's first coordinate.
    points: Floats
    #: A lobe cannot win if its ceiling is under this share of the best power.
    contending_share: float

    @property
    def step(self) -> float:
        return float(self.points[1] - self.points[0])


def line_grid(model: LineArray) -> Grid:
    """Knots that lie equally far on both sides of a middle have conjugate vectors."""
    (points,) = model.grid(POINTS_PER_RIPPLE)
    step, half = points[1] - points[0], (points.size // 2 + SPARE_KNOTS) // 2
    radians = np.pi * (np.sort(model.r) - (model.r.min() + model.r.max()) / 2)
    on_knot, between = _smoothing(2 * step * radians)
    outward = np.arange(half)
    u = np.append(points[0] + step * (2 * half - 3), step * (2 * outward + 1))
    steering = np.exp(1j * np.outer(u, radians))
    steering[1:] /= np.sqrt(on_knot * between)
    error = float(np.abs(np.sqrt(on_knot / between) - 1).max())
    return Grid(steering[None], np.column_stack([half + outward, half - 1 - outward]), points, _share(error))


def plane_grid(model: ArrayModel, elevations: Floats) -> Grid:
    """All round, ideal elements have conjugate vectors in opposite directions, but for their heights."""
    for finer in (1, 1.25, 1.5, 2):
        points = model.grid(POINTS_PER_RIPPLE * finer)[0]
        if model.is_all_round:
            points = np.linspace(-np.pi, np.pi, 4 * math.ceil(points.size / 4), endpoint=False)
        rows, errors = zip(*(_plane_row(model, points, elevation) for elevation in elevations), strict=True)
        if max(errors) < SPLINE_ERROR:
            break
    count = points.size // 2 + (0 if model.is_all_round else SPARE_KNOTS - 1)
    if model.is_all_round and not model.is_measured:
        knots = np.arange(count).reshape(2, -1).T
    else:
        knots = np.column_stack([np.arange(count), np.full(count, points.size // 2 + SPARE_KNOTS - 1)])
    share = _share(max(errors)) / (HALF_STEP_CEILING if elevations.size > 1 else 1)
    return Grid(np.array(rows)[:, : 1 + len(knots)], knots, points, share)


def _plane_row(model: ArrayModel, points: Floats, elevation: float) -> tuple[Complexes, float]:
    """A row of `Grid.steering` with all its knots, and the spline's worst error."""
    angles_deg = np.degrees(points[0] + (points[1] - points[0]) * np.arange(-4, points.size + 5))
    elevation_deg = math.degrees(elevation)
    rise = np.exp(2j * np.pi * model.xyz[:, 2] * math.sin(elevation))
    # Beams swing slowest when their phase is taken from the middle of the smallest circle round the elements.
    middle = np.exp(2j * np.pi * _middle(model.xyz[:, :2]) @ unit_vectors(angles_deg, elevation_deg)[:2])
    exact = model.response(angles_deg, elevation_deg).T / np.outer(middle, rise)
    knots = sum(tap * exact[at : at + points.size + 5 : 2] for at, tap in enumerate(_SHARPENING))
    assert isinstance(knots, np.ndarray)
    on_knot = knots[1:-1] + NEIGHBOUR_WEIGHT * (knots[:-2] + knots[2:]) - exact[4:-4:2]
    between = BETWEEN_WEIGHT * (knots[:-1] + knots[1:]) - exact[3:-3:2]
    error = np.sqrt(np.mean(np.abs(np.concatenate([on_knot, between])) ** 2, axis=1)).max()
    return np.vstack([rise, knots]), float(error)


def _middle(xy: Floats) -> Floats:
    """Of the smallest circle round the points, nearly: ever shorter steps toward the furthest."""
    middle = np.zeros(2)
    for steps in range(10, 40):
        middle += (xy[np.argmax(np.sum((xy - middle) ** 2, axis=1))] - middle) / steps
    return middle


def _smoothing(radians: Floats) -> tuple[Floats, Floats]:
    """The spline's gains on a knot and between two, for a wave that turns so far from knot to knot."""
    return 1 + 2 * NEIGHBOUR_WEIGHT * np.cos(radians), 2 * BETWEEN_WEIGHT * np.cos(radians / 2)


def _sharpening() -> Floats:
    """Five taps, a point apart, that undo the smoothing."""
    radians = np.linspace(0, np.pi / 2, 16)
    waves = np.cos(np.outer(radians / 2, np.arange(-2, 3)))
    return np.linalg.lstsq(waves, np.prod(_smoothing(radians), axis=0) ** -0.5)[0]


def _share(error: float) -> float:
    """A ceiling may itself fall a little short, and a beam's error counts twice in its power."""
    return 0.995 - 2 * error


_SHARPENING = _sharpening()
