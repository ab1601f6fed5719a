"""Complex arithmetic on pairs of slices: the real parts, and the imaginary ones."""

from typing import Any

from .jit import inline

Pair = Any


@inline
def times(x: Pair, y: Pair) -> Pair:
    return x[0] * y[0] - x[1] * y[1], x[0] * y[1] + x[1] * y[0]


@inline
def butterfly(w: Pair, x: Pair, y: Pair, z: Pair) -> tuple[Pair, Pair, Pair, Pair]:
    """The Fourier transform of four points."""
    a, b, c, d = w[0] + y[0], w[1] + y[1], x[0] + z[0], x[1] + z[1]
    e, f, g, h = w[0] - y[0], w[1] - y[1], x[0] - z[0], x[1] - z[1]
    return (a + c, b + d), (e + h, f - g), (a - c, b - d), (e - h, f + g)
