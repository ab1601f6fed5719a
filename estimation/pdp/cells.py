"""The wrapped phase-difference pattern of a plane: the integer ambiguities that its field of view can produce.

The pairs of a minimum spanning tree have the baselines D, in wavelengths, and see the phase differences D·k cycles from
the unit vector k. The whole cycles q = round(D·k) cut the field into K cells: arcs of the horizon, or patches of the
sky. Each cell but the first is stored as an earlier one with one pair's q changed by one, so that scoring it takes one
addition.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pdpdoa.common.array_types import Floats, Integers

from ..arrays.layout import distances, unit_vectors
from ..arrays.model import ArrayModel

#: How finely the horizon is sampled for cells. A cell that is missed costs its few snapshots only a search.
HORIZON_POINTS_PER_FRINGE = 256
#: The same for each axis of a field with elevations.
SKY_POINTS_PER_FRINGE = 12


def tree_pairs(model: ArrayModel) -> Integers:
    """[N - 1, 2] element indices: the minimum spanning tree of the elements, by Prim's algorithm."""
    lengths = distances(model.xyz).round(9)
    in_tree = np.arange(model.elements) == 0
    pairs = []
    while not in_tree.all():
        candidates = np.where(in_tree[:, None] & ~in_tree, lengths, np.inf)
        old, new = divmod(int(candidates.argmin()), model.elements)
        pairs.append((old, new))
        in_tree[new] = True
    return np.array(pairs)


def _cycles_by_row(model: ArrayModel, pairs: Integers) -> Iterator[Integers]:
    """q along each row of a grid over the field, [angles, pairs]."""
    baselines = model.xyz[pairs[:, 1]] - model.xyz[pairs[:, 0]]
    axes = model.grid(SKY_POINTS_PER_FRINGE if model.elevation_deg else HORIZON_POINTS_PER_FRINGE)
    elevations = axes[1] if model.elevation_deg else np.zeros(1)
    for row, elevation in enumerate(elevations):
        # Every other row runs backward, so that each begins where the last has ended.
        angles = axes[0][::-1] if row % 2 else axes[0]
        k = unit_vectors(np.degrees(angles), np.degrees(elevation))
        yield np.rint(k.T @ baselines.T).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Cells:
    """The K cells of M pairs, as the first cell and the K - 1 wraps that lead to the others."""

    #: [M, 2] element indices.
    pairs: Integers
    #: q in the first cell, [M].
    first_cycles: Integers
    #: [K - 1, 3]: for each later cell, the earlier one, the pair that wraps between them, and +1 or -1.
    wraps: Integers

    @classmethod
    def build(cls, model: ArrayModel) -> "Cells":
        """Follows a serpentine path over the field, one wrap at a time, and records each q that is new."""
        pairs = tree_pairs(model)
        cell_of_cycles: dict[bytes, int] = {}
        wraps = []
        cell = 0
        for path in _cycles_by_row(model, pairs):
            if not cell_of_cycles:
                first_cycles = path[0]
                cycles = first_cycles.copy()
                cell_of_cycles[cycles.tobytes()] = cell
            changes = np.diff(path, axis=0, prepend=cycles[None])
            for point, pair in np.argwhere(changes).tolist():
                sign = int(np.sign(changes[point, pair]))
                for _ in range(abs(changes[point, pair])):
                    cycles[pair] += sign
                    key = cycles.tobytes()
                    if key not in cell_of_cycles:
                        cell_of_cycles[key] = len(cell_of_cycles)
                        wraps.append((cell, pair, sign))
                    cell = cell_of_cycles[key]
        return cls(pairs, first_cycles, np.array(wraps, np.int64).reshape(-1, 3))

    def __len__(self) -> int:
        return len(self.wraps) + 1

    def unwrapping_cycles(self) -> Floats:
        """q, [K, M]: the whole cycles to add to each pair's wrapped phase in each cell."""
        cycles = np.tile(self.first_cycles.astype(float), (len(self), 1))
        for cell, (earlier, pair, sign) in enumerate(self.wraps.tolist(), 1):
            cycles[cell] = cycles[earlier]
            cycles[cell, pair] += sign
        return cycles
