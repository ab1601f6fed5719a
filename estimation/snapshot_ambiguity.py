"""Whether a block's snapshots may lie in a wrong lobe. Each has only its own SNR to tell the lobes apart."""

import math

import numpy as np
from scipy.special import ndtri

from pdpdoa.common.simd.jit import kernel, reads
from pdpdoa.common.simd.lanes import Array

from .arrays.model import GRATING_LOBE, ArrayModel
from .estimator import Estimates
from .windows.solution import AMBIGUOUS


@kernel(reads("float32"), reads("float32"), reads("float64"), reorder_sums=True)
def _falls_short(angle_deg: Array, coherence: Array, least_coherence: Array) -> bool:
    """Whether the mean coherence is less than the lowest or the highest angle needs, in whole degrees from -180."""
    # The least and greatest of integers vectorise, and those of floats do not.
    lowest, highest, count, total = np.int32(360), np.int32(0), np.int32(0), np.float32(0)
    for i in range(angle_deg.size):
        answered = coherence[i] >= 0
        step = np.int32(angle_deg[i] + np.float32(180) if answered else np.float32(0))
        lowest, highest = min(lowest, step if answered else np.int32(360)), max(highest, step)
        count = np.int32(count + answered)
        total += coherence[i] if answered else np.float32(0)
    return bool(total < count * max(least_coherence[lowest], least_coherence[min(highest + 1, 360)]))


class SnapshotAmbiguity:
    def __init__(self, model: ArrayModel) -> None:
        rivals = model.highest_rivals()
        # A rival of height ρ wins with about the probability Q(sqrt(N · SNR · (1 − ρ))).
        n = model.elements
        needed_snr = ndtri(AMBIGUOUS) ** 2 / (n * np.maximum(1 - rivals, 1e-9))
        # The fit takes three of a snapshot's 2N real values, and the noise in the others lowers its coherence.
        needed = 1 - (n - 1.5) / (n * (1 + needed_snr))
        self._least_coherence = np.select([rivals >= GRATING_LOBE, rivals > 0], [math.inf, needed], 0.0)

    def is_ambiguous(self, estimates: Estimates) -> bool:
        return bool(_falls_short(estimates.angle_deg, estimates.coherence, self._least_coherence))
