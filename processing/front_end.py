"""Makes a source's block fit for estimation: picks the channels, zeroes invalid samples, flags clipping, removes DC."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pdpdoa.common.array_types import Samples
from pdpdoa.drivers.source import Block, Tuning
from pdpdoa.dsp.conditioning import DcRemover, is_clipped, peak

from .segment import NO_FLAGS


@dataclass(eq=False, slots=True)
class ConditionedBlock:
    #: Finite samples; an instant that held NaN or infinity is all zeros.
    iq: Samples
    flags: frozenset[str]


class FrontEnd:
    def __init__(self, rows: list[int] | None, remove_dc: bool) -> None:
        """`rows` picks and orders the channels; None keeps them all."""
        self._rows = rows
        self._remove_dc = remove_dc
        self._tuning: Tuning | None = None

    def __call__(self, block: Block) -> ConditionedBlock:
        iq, flags = block.iq, NO_FLAGS
        if self._rows is not None and self._rows != list(range(len(iq))):
            iq = iq[self._rows]

        largest = peak(iq)
        is_valid: NDArray[np.bool_] | None = None
        if not math.isfinite(largest):
            is_valid = np.asarray(np.isfinite(iq).all(axis=0))
            iq = np.where(is_valid, iq, 0)
            largest = peak(iq)
            flags |= {"invalid_samples"}
        if block.clipped or is_clipped(iq, largest, block.tuning.full_scale):
            flags |= {"clipped"}

        # Silence has no DC, and subtracting the old estimate from it would make a steady source.
        if self._remove_dc and largest > 0:
            if block.tuning != self._tuning or block.gap:
                self._tuning = block.tuning
                self._dc_remover = DcRemover(block.tuning.sample_rate_hz)
            iq = self._dc_remover(iq)
            if is_valid is not None:
                iq[:, ~is_valid] = 0
        return ConditionedBlock(iq, flags)
