"""The wrapped phase-difference pattern (WPDP) of a linear array: the K lines on which its wrapped phases lie.

A pair of elements d metres apart sees the phase difference d·v cycles, where v = sin θ / λ is the spatial frequency.
As v sweeps the field, the pair wraps wherever d·v is a whole number plus a half, and each wrap starts a new line.
The wraps do not depend on frequency, which only decides how much of the v axis is in view.
"""

from dataclasses import dataclass

import numpy as np

from pdpdoa.common.array_types import Floats, Integers

from ..arrays.line import LineArray


def neighbour_pairs(model: LineArray) -> Integers:
    """[N - 1, 2] element indices, the lower position first."""
    order = np.argsort(model.positions_m)
    return np.column_stack([order[:-1], order[1:]])


def all_pairs(model: LineArray) -> Integers:
    """[N (N - 1) / 2, 2] element indices, the lower position first; the first are neighbours."""
    return np.argsort(model.positions_m)[np.column_stack(np.triu_indices(model.elements, 1))]


def span_per_m(model: LineArray) -> tuple[float, float]:
    """The field of view on the v axis."""
    return model.field[0] / model.wavelength_m, model.field[1] / model.wavelength_m


def _distances_m(model: LineArray, pairs: Integers) -> Floats:
    positions_m = np.array(model.positions_m)
    return np.asarray(positions_m[pairs[:, 1]] - positions_m[pairs[:, 0]])


def _whole_cycles(distances_m: Floats, span: tuple[float, float]) -> tuple[Integers, Integers]:
    """How often each pair has wrapped just inside the two ends of the span."""
    # A wrap at the very edge starts no line, whichever way rounding falls.
    first = np.floor(distances_m * span[0] + 0.5 + 1e-9).astype(np.int64)
    last = np.floor(distances_m * span[1] + 0.5 - 1e-9).astype(np.int64)
    return first, np.maximum(first, last)


def count_lines(model: LineArray, pairs: Integers) -> int:
    """K as the paper counts it, with the lines of zero length between pairs that wrap together."""
    first, last = _whole_cycles(_distances_m(model, pairs), span_per_m(model))
    return int((last - first).sum()) + 1


@dataclass(frozen=True, eq=False)
class Lines:
    """The K lines of M pairs over a span of v, as the first line and the K - 1 wraps after it."""

    #: [M, 2] element indices.
    pairs: Integers
    #: Each pair's length.
    distances_m: Floats
    #: The lowest and highest v, in cycles a metre.
    span_per_m: tuple[float, float]
    #: The v of each wrap, in rising order.
    wrap_per_m: Floats
    #: The index of the pair that wraps there.
    wrap_pair: Integers

    @classmethod
    def build(cls, model: LineArray, pairs: Integers, span: tuple[float, float] | None = None) -> "Lines":
        """Sort the wrap points: the paper's Algorithm 1, without its accumulated rounding."""
        span = span or span_per_m(model)
        distances_m = _distances_m(model, pairs)
        first, last = _whole_cycles(distances_m, span)
        wrap_pair = np.repeat(np.arange(len(pairs)), last - first)
        cycles = np.concatenate([np.arange(*ends) for ends in zip(first, last, strict=True)])
        wrap_per_m = (cycles + 0.5) / distances_m[wrap_pair]
        order = np.argsort(wrap_per_m, kind="stable")
        return cls(pairs, distances_m, span, wrap_per_m[order], wrap_pair[order])

    def __len__(self) -> int:
        return self.wrap_pair.size + 1

    def covers(self, span: tuple[float, float]) -> bool:
        return self.span_per_m[0] <= span[0] and span[1] <= self.span_per_m[1]

    def within(self, span: tuple[float, float]) -> "Lines":
        """The lines that a narrower span sees."""
        first, last = _whole_cycles(self.distances_m, span)
        cycles = self.wrap_per_m * self.distances_m[self.wrap_pair]
        keep = (cycles > first[self.wrap_pair]) & (cycles < last[self.wrap_pair])
        return Lines(self.pairs, self.distances_m, span, self.wrap_per_m[keep], self.wrap_pair[keep])

    def unwrapping_cycles(self) -> Floats:
        """q, [K, M]: the whole cycles to add to each pair's wrapped phase on each line."""
        steps = np.zeros((len(self), len(self.pairs)))
        steps[0] = _whole_cycles(self.distances_m, self.span_per_m)[0]
        steps[np.arange(1, len(self)), self.wrap_pair] = 1
        return np.cumsum(steps, axis=0, out=steps)

    def projection_points_cycles(self) -> Floats:
        """p, [K, M]: where each line meets the hyperplane through the origin that is normal to it."""
        q, d = self.unwrapping_cycles(), self.distances_m
        return np.asarray(np.outer(q @ d / (d @ d), d) - q)
