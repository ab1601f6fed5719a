"""How far a source's direction is spread within its window, by motion or by a neighbour too near to resolve."""

import math

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats
from pdpdoa.common.simd.jit import kernel, reads, writes
from pdpdoa.common.simd.lanes import Array
from pdpdoa.dsp.wavefront import NOISE_FLOOR, Wavefront

#: Noise scatters the directions of a window's parts this much, as a χ² of seven degrees, once in 10,000 windows.
DRIFT_CHI2 = 30.0
#: Power beside a source counts as a neighbour's from this many sigmas, and this share of the noise, on.
NEIGHBOUR_SIGMAS, NEIGHBOUR_NOISE = 4.0, 0.1
#: A smooth track explains this share of a moving source's spread. Of two that take turns it explains at most 0.81.
SMOOTH_SHARE = 0.88


@kernel(reads("complex128", 3), reads("complex128", 2))
def _scatter(parts: Array, beams: Array) -> tuple[float, float, float]:
    """The energy in a source's beam and in its slope's, and how much of the latter a shift of each part explains."""
    own = beside = explained = shift = 0.0
    for part in range(len(parts)):
        energy = both = 0.0
        for i in range(parts.shape[1]):
            main = slope = 0j
            for j in range(parts.shape[1]):
                main += parts[part, i, j] * beams[0, j]
                slope += parts[part, i, j] * beams[1, j]
            energy += (beams[0, i].conjugate() * main).real
            both += (beams[1, i].conjugate() * main).real
            beside += (beams[1, i].conjugate() * slope).real
        if energy > 0:
            own, shift, explained = own + energy, shift + both, explained + both**2 / energy
    return own, beside, explained - shift**2 / own


@kernel(
    reads("complex128"), reads("complex128"), reads("complex128", 1, "A"), reads("float64"), writes("complex128", 2)
)
def _beams(response: Array, derivative: Array, vector: Array, amplitude: Array, beams: Array) -> float:
    """For one source: weights that give its signal, and that times its shift. Returns the slope's squared length."""
    shared, size = 0j, 1e-300
    for i in range(vector.size):
        beams[1, i] = derivative[i] * response[i].conjugate() * vector[i] * (1 / (abs(response[i]) ** 2 + 1e-12))
        shared += vector[i].conjugate() * beams[1, i]
    for i in range(vector.size):
        beams[1, i] -= shared * vector[i]
        size += abs(beams[1, i]) ** 2
    for i in range(vector.size):
        beams[0, i], beams[1, i] = vector[i] * (1 / amplitude[i]), beams[1, i] * (1 / (amplitude[i] * size))
    return size


def drift_variance(parts: Complexes, beams: Complexes, looks: float, signal_share: float) -> tuple[float, float]:
    """Of a coordinate from part to part, beyond noise; and the energy beside the source over that in its beam."""
    own, beside, explained = _scatter(parts, beams)
    by_noise = beside / (2 * looks)
    drift = (explained - (len(parts) - 1) * by_noise) / (own * signal_share**2)
    return drift if explained > DRIFT_CHI2 * by_noise else 0.0, beside / own


def spread_variance(wave: Wavefront, response: Complexes, derivative: Complexes, width_power: float) -> float:
    """Of one coordinate of a window's only source. `width_power` is what its own bandwidth may put beside it."""
    n, first, beams = wave.channels, wave.eigenvalues[-1], np.empty((2, wave.channels), complex)
    size = _beams(response, derivative, wave.vector, wave.amplitude, beams)
    drift, beside = drift_variance(wave.of_live(wave.window.parts), beams, wave.looks, wave.signal / first)
    if n < 3 or wave.looks < 2 * n:
        return drift
    beside *= first * size
    noise = max((n - first - beside) / (n - 2), NOISE_FLOOR)
    chance = noise * max(
        (1 + NEIGHBOUR_SIGMAS / 3 * math.sqrt((n - 1) / (n - 2) / wave.looks)) ** 3 - 1, NEIGHBOUR_NOISE
    )
    # A second wavefront that lies mostly elsewhere is no neighbour, and shows as a misfit where it pulls.
    least = max(chance + width_power, (wave.eigenvalues[-2] - noise) / 2, 10 * n * NOISE_FLOOR)
    if beside - noise < least or wave.unequal_noise:
        return drift
    return max(drift, (beside - noise) / (wave.signal * size))


def moving_source(part_powers: Complexes, offsets: Floats) -> tuple[Floats, Floats] | None:
    """The mean and the variance of each coordinate, if these neighbouring waves are one source on the move.

    `part_powers` is their covariance in each part of the window, and `offsets` their directions, [waves, coordinates].
    A wave from between them shows as a blend of all, whose weights add up to 1 and place it.
    """
    weights = np.maximum(part_powers.sum(axis=(1, 2)).real, 1e-300)
    track = part_powers.sum(axis=2).real @ offsets / weights[:, None]
    mean = weights @ track / weights.sum()
    variances = np.einsum("ic,pij,jc->c", offsets, part_powers.real, offsets) / weights.sum() - mean**2
    filled = weights.sum() ** 2 / (weights @ weights)
    basis = np.sqrt(weights / weights.sum())[:, None] * np.vander(np.arange(weights.size), 3 if filled > 5 else 2)
    smooth = np.sum((basis @ np.linalg.lstsq(basis, basis[:, -1:] * (track - mean))[0]) ** 2)
    # Waves that are spread evenly over a track have a variance of at least a twelfth of its length squared.
    is_track = smooth > SMOOTH_SHARE * max(variances.sum(), np.sum(np.ptp(offsets, axis=0) ** 2) / 24)
    return (mean, np.maximum(variances, 0)) if is_track else None
