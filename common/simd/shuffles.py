"""Moves values between the lanes of slices."""

from typing import Any

from numba.core import cgutils
from numba.extending import intrinsic

from .lanes import SLICE, shuffle


def _backward(context: Any, values: Any) -> Any:
    """A slice with its lanes in the opposite order."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return shuffle(builder, arguments[0], arguments[0], list(reversed(range(SLICE))))

    return values(values), generate


def _transposed(context: Any, square: Any) -> Any:
    """A tuple of `SLICE` slices, with rows and lanes swapped."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = cgutils.unpack_tuple(builder, arguments[0])
        for bit in (1, 2, 4):  # Each round swaps one bit of the row's number with that of the lane's.
            orders = [[lane & ~bit | side | SLICE * bool(lane & bit) for lane in range(SLICE)] for side in (0, bit)]
            rows = [shuffle(builder, rows[at & ~bit], rows[at | bit], orders[bool(at & bit)]) for at in range(SLICE)]
        return context.make_tuple(builder, signature.return_type, rows)

    return square(square), generate


backward, transposed = intrinsic(_backward), intrinsic(_transposed)
