"""The compiled part of finding a window's wavefront."""

import math

import numpy as np

from pdpdoa.common.simd.jit import inline, kernel, reads, writes
from pdpdoa.common.simd.lanes import LANES, Array, load, load_complex, new_tile, store
from pdpdoa.common.simd.linear import eigh, power

from .window import COVARIANCE, LAGGED, correlate

#: A channel this far below the median one (30 dB) is dead; gains differ by far less.
DEAD_POWER = 1e-3
#: Fewer samples say nothing of the noise's colour.
COLOUR_SAMPLES = 128


@inline
def _median(values: Array, among: Array) -> float:
    """The upper of two middle ones."""
    count = 0
    for i in range(values.size):
        count += among[i]
    found = -np.inf
    for i in range(values.size):
        below = 0
        for j in range(values.size):
            below += among[j] and values[j] < values[i]
        if among[i] and below <= count // 2:
            found = max(found, values[i])
    return found


@inline
def _find_live(covariance: Array, looks: float, live: Array, amplitude: Array, shared: Array) -> int:
    """Marks the channels that have power and, while the others share a clear signal, hear it too. Returns how many."""
    n = len(covariance)
    for i in range(n):
        amplitude[i], live[i] = math.sqrt(covariance[i, i].real), True
    dead = math.sqrt(DEAD_POWER) * _median(amplitude, live)
    for i in range(n):
        live[i] = dead < amplitude[i] < np.inf
    for i in range(n):
        for j in range(n):
            if i != j and live[j]:
                shared[i] = max(shared[i], power(covariance[i, j] * (1 / amplitude[i] / amplitude[j])))
    deaf, count = max(12 / looks, 0.005), 0
    is_clear = _median(shared, live) >= 10 * deaf
    for i in range(n):
        live[i] = live[i] and (shared[i] > deaf or not is_clear)
        count += live[i]
    return count


@inline
def _noise_memory(excerpt: Array, rows: Array, vector: Array, amplitude: Array, x: Array) -> float:
    """Σ|ρ(k)|² over all lags: how many samples of the noise along this eigenvector make one independent one."""
    count = COLOUR_SAMPLES
    if excerpt.shape[1] < count:
        return 1.0
    while 2 * count <= excerpt.shape[1]:
        count *= 2
    for i in range(rows.size):
        weight = np.complex64(vector[i].conjugate() * (1 / amplitude[i]))
        for t in range(0, count, LANES):
            real, imag = load_complex(excerpt, (rows[i], t))
            store(x, (0, 0, t), load(x, (0, 0, t)) + real * weight.real - imag * weight.imag)
            store(x, (0, 1, t), load(x, (0, 1, t)) + real * weight.imag + imag * weight.real)
    lags, own, lagged = count // 16, 0.0, 0.0
    for lag in range(lags + 1):
        value = power(correlate(x, 0, 0, lag, count))
        own, lagged = own if lag else value, lagged + value
    # Each estimated lag also holds memory / count of pure chance.
    return (2 * lagged / own - 1) / (1 + 2 * lags / count) if own > 0 else 1.0


@inline
def _step(lagged: Array, rows: Array, vector: Array, amplitude: Array) -> complex:
    """The beam's correlation from one sample to the next, less that of the noise beside it."""
    beam = everything = 0j
    for i in range(rows.size):
        everything += lagged[rows[i], rows[i]] * (1 / amplitude[i] ** 2)
        for j in range(rows.size):
            beam += vector[i].conjugate() * lagged[rows[i], rows[j]] * vector[j] * (1 / (amplitude[i] * amplitude[j]))
    return beam - (everything - beam) * (1 / (rows.size - 1))


@inline
def _ripple(vector: Array, amplitude: Array, exponent: int) -> float:
    """The variance of the vector's sizes, times a power of the amplitudes, as a share of their mean square."""
    mean = variance = 0.0
    for i in range(vector.size):
        mean += abs(vector[i]) * amplitude[i] ** exponent / vector.size
    for i in range(vector.size):
        variance += (abs(vector[i]) * amplitude[i] ** exponent / mean - 1) ** 2 / vector.size
    return variance / (1 + variance)


@kernel(reads("complex128", 3), reads("complex64", 2, "A"), "float64", writes("boolean"))
def decompose(
    moments: Array, excerpt: Array, looks: float, live: Array
) -> tuple[Array, Array, Array, Array, float, complex, float, float]:
    """Marks the `live` channels, and describes them each scaled to unit power, unless they are fewer than two.

    Returns their amplitudes and correlation, its eigenvalues and eigenvectors, the noise's memory, the beam's lagged
    sum, and the ripple of the principal eigenvector as it is and with the amplitudes.
    """
    covariance, amplitude = moments[COVARIANCE], np.empty(live.size)
    n = _find_live(covariance, looks, live, amplitude, np.zeros(live.size))
    rows, correlation, count = np.empty(n, np.int64), np.zeros((max(n, 1), max(n, 1)), np.complex128), 0
    for channel in range(live.size):
        if live[channel]:
            rows[count], amplitude[count] = channel, amplitude[channel]
            count += 1
    for i in range(n):
        for j in range(n):
            correlation[i, j] = covariance[rows[i], rows[j]] * (1 / amplitude[i] / amplitude[j])
    values, vectors = eigh(correlation)
    memory, step, scaled, raw = 1.0, 0j, 0.0, 0.0
    if n > 1:
        tiles = excerpt.shape[1] * 17 // 16 // LANES + 1
        memory = _noise_memory(excerpt, rows, vectors[:, 0], amplitude, new_tile(2 * tiles).reshape(1, 2, -1))
        step = _step(moments[LAGGED], rows, vectors[:, -1], amplitude)
        scaled, raw = _ripple(vectors[:, -1], amplitude, 0), _ripple(vectors[:, -1], amplitude, 1)
    return amplitude[:n], correlation, values, vectors, memory, step, scaled, raw
