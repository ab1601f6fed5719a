"""The constants of the search's grid.

A beam aᴴx swings half as fast as its power. So the kernel forms beams only at every second point, the knots, and a
spline gives all the points. The steering vectors at the knots are filtered to make up for the spline's smoothing.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pdpdoa.common.array_types import Complexes, Floats, Integers

from ..arrays.layout import unit_vectors
from ..arrays.line import LineArray
from ..arrays.model import ArrayModel

POINTS_PER_RIPPLE = 4
#: A point on a knot adds this much of both neighbours, and one between two knots this much of the next ones out.
#: With the latter's gain, the two smooth alike within 0.03 % up to a quarter turn from knot to knot.
NEIGHBOUR_WEIGHT, OUTER_WEIGHT, BETWEEN_GAIN = 0.34062, 0.08659, 0.77389
#: A row of the grid needs two knots before its first point and two after its last, and has room for one more.
SPARE_KNOTS = 5
#: A plane's grid is made finer if the spline misses a steering vector by more than this, rms. A measured response is
#: rougher than an ideal one, and known less well.
IDEAL_ERROR, MEASURED_ERROR = 0.002, 0.01
#: Of a plane's filter, on each side of the middle one.
HALF_TAPS = 8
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
    # The first knot lies four points before the first point, and the middle is halfway along the knots.
    u = np.append(points[0] + step * (2 * half - 5), step * (2 * outward + 1))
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
        if max(errors) < (MEASURED_ERROR if model.is_measured else IDEAL_ERROR):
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
    steps = np.arange(-4 - HALF_TAPS, points.size + 3 + HALF_TAPS)  # From the first knot to the last, and the taps.
    angles_deg, elevation_deg = np.degrees(points[0] + (points[1] - points[0]) * steps), math.degrees(elevation)
    rise = np.exp(2j * np.pi * model.xyz[:, 2] * math.sin(elevation))
    # Beams swing slowest when their phase is taken from the middle of the smallest circle round the elements.
    middle = np.exp(2j * np.pi * _middle(model.xyz[:, :2]) @ unit_vectors(angles_deg, elevation_deg)[:2])
    exact = model.response(angles_deg, elevation_deg).T / np.outer(middle, rise)
    knots = sliding_window_view(exact, _SHARPENING.size, axis=0)[::2] @ _SHARPENING
    exact = exact[HALF_TAPS:-HALF_TAPS]
    on_knot = knots[1:-1] + NEIGHBOUR_WEIGHT * (knots[:-2] + knots[2:]) - exact[2:-2:2]
    between = BETWEEN_GAIN * (knots[1:-2] + knots[2:-1] + OUTER_WEIGHT * (knots[:-3] + knots[3:])) - exact[3:-3:2]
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
    between = 2 * BETWEEN_GAIN * (np.cos(0.5 * radians) + OUTER_WEIGHT * np.cos(1.5 * radians))
    return 1 + 2 * NEIGHBOUR_WEIGHT * np.cos(radians), between


def _sharpening() -> Floats:
    """Taps, a point apart, that undo the smoothing. Faster waves than the array's own count for little."""
    radians = np.linspace(0, 2 * np.pi, 65)
    on_knot, between = _smoothing(radians)
    weights = np.where(radians <= np.pi / 2, 1, 0.002)
    waves = np.cos(np.outer(radians / 2, np.arange(-HALF_TAPS, HALF_TAPS + 1)))
    return np.linalg.lstsq(waves * weights[:, None], (on_knot + between) / (on_knot**2 + between**2) * weights)[0]


def _share(error: float) -> float:
    """A ceiling may itself fall a little short, and a beam's error counts twice in its power."""
    return max(0.995 - 2 * error, 0.0)


_SHARPENING = _sharpening()
