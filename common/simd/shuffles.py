"""Numba intrinsics that reverse a SIMD slice and transpose a square of slices, with LLVM's `shufflevector`."""

from typing import Any

from numba.core import cgutils
from numba.extending import intrinsic

from .lanes import SLICE, shuffle


def _reversed_lanes(context: Any, values: Any) -> Any:
    """A slice with its lanes in the opposite order."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return shuffle(builder, arguments[0], arguments[0], list(reversed(range(SLICE))))

    return values(values), generate


def _swap_index_bit(builder: Any, rows: list[Any], bit: int) -> list[Any]:
    """One round of a transpose: each value moves to where this bit of its row's and its lane's number are swapped."""
    swapped = []
    for row in range(SLICE):
        order = []
        for lane in range(SLICE):
            source_lane = (lane & ~bit) | (row & bit)
            # A shuffle numbers the lanes of its second vector from `SLICE` on.
            order.append(SLICE + source_lane if lane & bit else source_lane)
        swapped.append(shuffle(builder, rows[row & ~bit], rows[row | bit], order))
    return swapped


def _transposed(context: Any, square: Any) -> Any:
    """A tuple of `SLICE` slices, with rows and lanes swapped."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = cgutils.unpack_tuple(builder, arguments[0])
        for bit in (1, 2, 4):
            rows = _swap_index_bit(builder, rows, bit)
        return context.make_tuple(builder, signature.return_type, rows)

    return square(square), generate


reversed_lanes = intrinsic(_reversed_lanes)
transposed = intrinsic(_transposed)
