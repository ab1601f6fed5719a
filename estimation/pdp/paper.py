"""Phase-difference projection as printed: Algorithm 2 of Chen, Ballal and Al-Naffouri (doi:10.1109/LWC.2021.3102402).

The wrapped phase differences ψ of all M pairs, whose lengths are d, are projected on the hyperplane normal to d:
p̂ = ψ − d·(dᵀψ) / (dᵀd). Without noise, ψ lies on one of K parallel lines, each of which projects to one point p.
The p nearest to p̂ identifies the line, whose multiples of 2π, h, unwrap ψ.
"""

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats
from pdpdoa.common.errors import InputError

from ..arrays.line import LineArray
from .pattern import Lines, all_pairs, count_lines

#: The method keeps two K × M tables of doubles; this holds them to 320 MB.
MAX_TABLE_ENTRIES = 20_000_000


class PaperPdp:
    """Project the wrapped phase differences of all pairs, and unwrap by the nearest line."""

    def __init__(self, model: LineArray) -> None:
        pairs = all_pairs(model)
        count = count_lines(model, pairs)
        if count * len(pairs) > MAX_TABLE_ENTRIES:
            raise InputError(
                f'method "pdp-paper" needs {count:,} lines of {len(pairs):,} pairs for this array, over its '
                f'limit of {MAX_TABLE_ENTRIES:,} entries; use "pdp"'
            )
        lines = Lines.build(model, pairs)
        self.values_per_snapshot = count
        self._pairs = pairs
        self._d = model.r[pairs[:, 1]] - model.r[pairs[:, 0]]
        self._p = 2 * np.pi * lines.projection_points_cycles()
        self._h = 2 * np.pi * lines.unwrapping_cycles()
        self._p_squared = np.sum(self._p**2, axis=1)

    def __call__(self, x: Complexes) -> Floats:
        """The angle of each column of x, in degrees."""
        d, p, h = self._d, self._p, self._h
        psi = np.angle(x[self._pairs[:, 1]] * x[self._pairs[:, 0]].conj()).T
        along = np.outer(psi @ d / (d @ d), d)
        p_hat = psi - along
        z = np.argmin(self._p_squared - 2 * p_hat @ p.T, axis=1)  # ‖p - p̂‖², less the constant ‖p̂‖²
        phi = p[z] + along + h[z]
        return LineArray.to_angles_deg(phi[:, 0] / (np.pi * d[0]))
