"""A compiled loop around readStream.

From Python, each short read would have to win the GIL back, which a busy thread can delay by
milliseconds. This loop fills a whole batch without it.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pdpdoa.common.array_types import SAMPLE_BYTES
from pdpdoa.common.simd.jit import kernel, writes
from pdpdoa.common.simd.lanes import Array

# The columns of `reads`, which has a row for each call of readStream.
#: What it returned: the number of samples, or a negative error code.
COUNT = 0
#: The stream flags that it set.
FLAGS = 1
#: The device's timestamp of the first sample, if the flags have HAS_TIME.
TIME_NS = 2
#: The number of columns.
COLUMNS = 3

#: How long one call waits for samples.
TIMEOUT_US = 100_000


def _call(context: Any, function: Any, arguments: Any) -> Any:
    """Call a C function that takes 64-bit integers or pointers and returns an int."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function_type = ir.FunctionType(ir.IntType(32), [ir.IntType(64)] * len(arguments))
        unpacked = [builder.extract_value(values[1], index) for index in range(len(arguments))]
        return builder.call(builder.inttoptr(values[0], function_type.as_pointer()), unpacked)

    return types.int32(types.int64, types.UniTuple(types.int64, len(arguments))), generate


_call_address = intrinsic(_call)


@kernel("int64", "int64", "int64", writes("complex64", 2), "int64", "int64", writes("int64", 2))
def read_into(read_stream: int, device: int, stream: int, iq: Array, start: int, stop: int, reads: Array) -> int:
    """Fill columns `start` to `stop`, with a row of `reads` for each read. Stops after one that brings no samples.

    `read_stream`, `device` and `stream` are addresses. Returns how many rows of `reads` were used.
    """
    pointers = np.empty(len(iq), np.int64)
    flags = np.zeros(1, np.int32)
    time_ns = np.zeros(1, np.int64)
    for index in range(len(reads)):
        for channel in range(len(iq)):
            pointers[channel] = np.int64(iq.ctypes.data) + SAMPLE_BYTES * (channel * iq.shape[1] + start)
        flags[0] = 0  # readStream takes flags as well as returning them.
        pointers_address = np.int64(pointers.ctypes.data)
        flags_address = np.int64(flags.ctypes.data)
        time_address = np.int64(time_ns.ctypes.data)
        arguments = (device, stream, pointers_address, stop - start, flags_address, time_address, TIMEOUT_US)
        count = _call_address(read_stream, arguments)
        reads[index, COUNT] = count
        reads[index, FLAGS] = flags[0]
        reads[index, TIME_NS] = time_ns[0]
        start += count
        if count <= 0 or start >= stop:
            return index + 1
    return len(reads)
