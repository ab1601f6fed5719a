"""Which wavefronts come from one direction."""

from typing import Generic, TypeVar

import numpy as np

from pdpdoa.common.array_types import Complexes

from .matching import SAME_VARIANCE

#: Chance explains this many times the mean of what noise does to the phases. That is more than a signal's growth
#: allows, so that what it has wrongly refused is joined to it later.
CHANCE_TIMES = 15.0
Item = TypeVar("Item")


class Kinship(Generic[Item]):
    """Items by their wavefronts, each with the variance in rad² that noise gives its elements' phases."""

    def __init__(self, channels: int) -> None:
        self._rows, self._sizes, self._allowed = (
            np.empty((32, channels), complex),
            np.empty((32, channels)),
            np.empty(32),
        )
        self._items: list[Item] = []

    def add(self, item: Item, wavefront: Complexes, variance: float) -> None:
        at = len(self._items)
        if at == len(self._rows):
            self._rows, self._sizes, self._allowed = (
                np.concatenate([a, a]) for a in (self._rows, self._sizes, self._allowed)
            )
        self._rows[at], self._sizes[at], self._allowed[at] = wavefront, np.abs(wavefront), CHANCE_TIMES * variance
        self._items.append(item)

    def kin(self, wavefront: Complexes, variance: float) -> list[Item]:
        """Those that have the same phases."""
        count = len(self._items)
        alike = np.abs(self._rows[:count] @ wavefront.conj()) / (self._sizes[:count] @ np.abs(wavefront) + 1e-30)
        is_kin = alike * alike + self._allowed[:count] > 1 - SAME_VARIANCE - CHANCE_TIMES * variance
        return [self._items[index] for index in is_kin.nonzero()[0].tolist()]


def is_blend(wavefront: Complexes, variance: float, first: Complexes, second: Complexes) -> bool:
    """Whether it is a mixture of the other two. Two channels make any wavefront one."""
    parts = np.column_stack([first, second])
    left = wavefront - parts @ np.linalg.lstsq(parts, wavefront)[0]
    allowed = (SAME_VARIANCE + CHANCE_TIMES * variance) * np.vdot(wavefront, wavefront).real
    return wavefront.size > 2 and bool(np.vdot(left, left).real < allowed)
