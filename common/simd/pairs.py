"""Complex arithmetic for FFTs on SIMD slices in split format: the complex product and the radix-4 butterfly."""

from typing import Any

from .jit import inline

#: For annotations: a tuple of the real parts and the imaginary parts.
Pair = Any


@inline
def multiply(x: Pair, y: Pair) -> Pair:
    """The complex product."""
    return x[0] * y[0] - x[1] * y[1], x[0] * y[1] + x[1] * y[0]


@inline
def butterfly(x0: Pair, x1: Pair, x2: Pair, x3: Pair) -> tuple[Pair, Pair, Pair, Pair]:
    """The radix-4 butterfly: the DFT of four points, X[k] = Σ xₙ (−i)ⁿᵏ."""
    even_sum = x0[0] + x2[0], x0[1] + x2[1]
    odd_sum = x1[0] + x3[0], x1[1] + x3[1]
    even_difference = x0[0] - x2[0], x0[1] - x2[1]
    odd_difference = x1[0] - x3[0], x1[1] - x3[1]
    return (
        (even_sum[0] + odd_sum[0], even_sum[1] + odd_sum[1]),
        (even_difference[0] + odd_difference[1], even_difference[1] - odd_difference[0]),
        (even_sum[0] - odd_sum[0], even_sum[1] - odd_sum[1]),
        (even_difference[0] - odd_difference[1], even_difference[1] + odd_difference[0]),
    )
