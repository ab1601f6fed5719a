"""What the compiled estimators share. They work on a tile of `LANES` snapshots at a time.

Rows 2n and 2n + 1 of a tile hold the real and imaginary parts of the nth element.
"""

import numpy as np

from pdpdoa.common.simd.jit import inline, kernel, reads, writes
from pdpdoa.common.simd.lanes import (
    LANES,
    Array,
    Lanes,
    bits,
    fabs,
    invert,
    load,
    load_complex,
    maximum,
    select,
    splat,
    store,
)

#: Snapshots in a run, and the first of them, which show whether projecting pays for the rest.
RUN, PROBE = 1024, 32
#: With N‖x‖² in this range, a snapshot's fourth powers fit single precision as it is.
LEAST_ENERGY, MOST_ENERGY = 1e-10, 1e12


@inline
def times_conjugate(real: Lanes, imag: Lanes, cosine: Lanes, sine: Lanes) -> tuple[Lanes, Lanes]:
    return real * cosine + imag * sine, imag * cosine - real * sine


@inline
def energy_of(x: Array) -> Lanes:
    """N‖x‖²."""
    real = imag = splat(0.0)
    for n in range(len(x) // 2):
        real += load(x, 2 * n) * load(x, 2 * n)
        imag += load(x, 2 * n + 1) * load(x, 2 * n + 1)
    return (real + imag) * (len(x) // 2)


@inline
def read_tile(iq: Array, rows: Array, start: int, x: Array) -> Lanes:
    """Copy snapshots into a tile, and scale any that are extreme to a peak of 1. Returns N‖x‖², NaN if unusable.

    Lanes beyond the end repeat the last snapshot.
    """
    energy = splat(0.0)
    for n in range(rows.size):
        if start + LANES <= iq.shape[1]:
            real, imag = load_complex(iq, (rows[n], start))
        else:
            for lane in range(LANES):
                value = iq[rows[n], min(start + lane, iq.shape[1] - 1)]
                x[2 * n, lane], x[2 * n + 1, lane] = value.real, value.imag
            real, imag = load(x, 2 * n), load(x, 2 * n + 1)
        store(x, 2 * n, real)
        store(x, 2 * n + 1, imag)
        energy += real * real + imag * imag
    energy *= rows.size
    extreme = invert((energy > LEAST_ENERGY) & (energy < MOST_ENERGY))
    if not bits(extreme):
        return energy
    peak = splat(0.0)
    for row in range(len(x)):
        peak = maximum(fabs(load(x, row)), peak)
    # Two factors, because the reciprocal of a subnormal peak overflows.
    lift = select(peak < 1e-20, 1e25, 1.0)
    scale = select(extreme, 1.0 / (peak * lift), 1.0)
    for row in range(len(x)):
        store(x, row, load(x, row) * lift * scale)
    return select(extreme, energy_of(x), energy)


@kernel(reads("complex128", 2, "A"), writes("complex64", 2))
def narrow(iq: Array, out: Array) -> None:
    """Convert to single precision, first scaling any snapshot that would overflow or vanish."""
    peak = np.zeros(iq.shape[1], np.float32)
    for n in range(iq.shape[0]):
        for column in range(iq.shape[1]):
            value = np.complex64(iq[n, column])
            out[n, column] = value
            peak[column] = max(peak[column], max(abs(value.real), abs(value.imag)))
    for column in range(iq.shape[1]):
        if not 1e-30 < peak[column] < 1e30:
            size = 0.0
            for n in range(iq.shape[0]):
                size = max(size, max(abs(iq[n, column].real), abs(iq[n, column].imag)))
            for n in range(iq.shape[0]):
                out[n, column] = complex(iq[n, column].real / size, iq[n, column].imag / size)
