"""Which wavefronts come from one direction."""

import math
from typing import Generic, TypeVar

import numpy as np

from pdpdoa.common.array_types import Complexes
from pdpdoa.common.simd.jit import kernel, reads, writes
from pdpdoa.common.simd.lanes import Array
from pdpdoa.common.simd.linear import power

from .matching import SAME_VARIANCE

#: Chance explains this many times the mean of what noise does to the phases. That is more than a signal's growth
#: allows, so that what it has wrongly refused is joined to it later.
CHANCE_TIMES = 15.0
Item = TypeVar("Item")


@kernel(reads("complex128", 2), reads("float64"), "int64", reads("complex128", 1, "A"), "float64", writes("int64"))
def _find_kin(rows: Array, variances: Array, count: int, wavefront: Array, variance: float, found: Array) -> int:
    """List the first `count` rows that are like the wavefront. Returns how many."""
    kin = 0
    for row in range(count):
        along, size = 0j, 1e-30
        for n in range(wavefront.size):
            product = rows[row, n] * wavefront[n].conjugate()
            along, size = along + product, size + math.sqrt(power(product))
        if 1 - power(along) / size**2 < SAME_VARIANCE + CHANCE_TIMES * (variances[row] + variance):
            found[kin], kin = row, kin + 1
    return kin


class Kinship(Generic[Item]):
    """Items by their wavefronts, each with the variance in rad² that noise gives its elements' phases."""

    def __init__(self, channels: int) -> None:
        self._rows, self._variances, self._found = np.empty((32, channels), complex), np.empty(32), np.empty(32, int)
        self._items: list[Item] = []

    def add(self, item: Item, wavefront: Complexes, variance: float) -> None:
        at = len(self._items)
        if at == len(self._rows):
            arrays = self._rows, self._variances, self._found
            self._rows, self._variances, self._found = (np.concatenate([own, own]) for own in arrays)
        self._rows[at], self._variances[at] = wavefront, variance
        self._items.append(item)

    def kin(self, wavefront: Complexes, variance: float) -> list[Item]:
        """Those that have the same phases."""
        count = _find_kin(self._rows, self._variances, len(self._items), wavefront, variance, self._found)
        return [self._items[index] for index in self._found[:count].tolist()] if count else []


def is_blend(wavefront: Complexes, variance: float, first: Complexes, second: Complexes) -> bool:
    """Whether it is a mixture of the other two. Two channels make any wavefront one."""
    parts = np.column_stack([first, second])
    left = wavefront - parts @ np.linalg.lstsq(parts, wavefront)[0]
    allowed = (SAME_VARIANCE + CHANCE_TIMES * variance) * np.vdot(wavefront, wavefront).real
    return wavefront.size > 2 and bool(np.vdot(left, left).real < allowed)
