"""Flags a block whose single-snapshot estimates risk falling in a sidelobe (the threshold effect).

With N elements, a sidelobe of height ρ beats the main lobe with about the pairwise error probability
Q(sqrt(N · SNR · (1 − ρ))). Setting that to `AMBIGUOUS` gives a minimum SNR for each angle, and so a minimum coherence,
which the block's mean coherence is compared with.
"""

import math

import numpy as np
from scipy.special import ndtri

from pdpdoa.common.simd.jit import kernel, reads
from pdpdoa.common.simd.lanes import Array

from .arrays.model import GRATING_LOBE, ArrayModel
from .estimator import Estimates
from .windows.solution import AMBIGUOUS


@kernel(reads("float32"), reads("float32"), reads("float64"), reorder_sums=True)
def _falls_short(angle_deg: Array, coherence: Array, min_coherence: Array) -> bool:
    """Whether the mean coherence is under the minimum for the block's lowest or highest angle.

    `min_coherence` has an entry for each whole degree from −180 to 180. Snapshots with NaN are skipped.
    """
    # The loop has no branches and takes the extremes of integers, since those of floats do not vectorise.
    lowest = np.int32(360)
    highest = np.int32(0)
    count = np.int32(0)
    total = np.float32(0)
    for i in range(angle_deg.size):
        is_valid = coherence[i] >= 0
        index = np.int32(angle_deg[i] + np.float32(180) if is_valid else np.float32(0))
        lowest = min(lowest, index if is_valid else np.int32(360))
        highest = max(highest, index)
        count = np.int32(count + is_valid)
        total += coherence[i] if is_valid else np.float32(0)
    return bool(total < count * max(min_coherence[lowest], min_coherence[min(highest + 1, 360)]))


class SnapshotAmbiguity:
    """The test for one array model."""

    def __init__(self, model: ArrayModel) -> None:
        sidelobes = model.highest_sidelobe_by_angle()
        n = model.elements
        min_snr = ndtri(AMBIGUOUS) ** 2 / (n * np.maximum(1 - sidelobes, 1e-9))
        # The fit takes 3 of a snapshot's 2N real degrees of freedom, and the noise in the others lowers its coherence.
        min_coherence = 1 - (n - 1.5) / (n * (1 + min_snr))
        # No SNR is enough against a grating lobe, and any is enough where there is no sidelobe.
        self._min_coherence = np.select([sidelobes >= GRATING_LOBE, sidelobes > 0], [math.inf, min_coherence], 0.0)

    def is_ambiguous(self, estimates: Estimates) -> bool:
        return bool(_falls_short(estimates.angle_deg, estimates.coherence, self._min_coherence))
