"""A Numba type that holds one float32 for each of `LANES` snapshots.

Kernels written with it read like scalar code, yet every operation is a vector instruction and
intermediate values stay in registers. Their number suits the processor, so no result may depend on it.
Arithmetic and comparisons work between lanes and numbers; `select` takes the place of `if`.
Bounds are checked only with `NUMBA_BOUNDSCHECK=1`.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_jitable, register_model, type_callable
from numba.np.arrayobj import populate_array

from .target import TARGET

#: Two registers, so that two independent chains of operations hide each other's latency: 8, 16 or 32.
LANES = 2 * TARGET.vector_bits // 32
#: A slice of the lanes, for arithmetic on so many values at once that whole ones would not fit the registers.
SLICE = 8

#: For annotations: a value of the lane type, a mask of lanes, and an array as a kernel sees it.
Lanes = Any
Mask = Any
Array = Any

_INT32 = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(_INT32, LANES)


class _VectorType(types.Type):  # type: ignore[misc]
    pass


_lanes, _slice, _mask = _VectorType("pdpdoa.lanes"), _VectorType("pdpdoa.slice"), _VectorType("pdpdoa.mask")
_VECTORS = {_lanes: _FLOATS, _slice: ir.VectorType(ir.FloatType(), SLICE), _mask: ir.VectorType(ir.IntType(1), LANES)}


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTORS[kind])


def shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT32, len(order)), order))


def _generator(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Code for an operation on vectors. A number stands for the same value in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors, floats = [], _VECTORS[_slice if _slice in signature.args else _lanes]
        for value, kind in zip(values, signature.args, strict=True):
            if not isinstance(kind, _VectorType):
                number = context.cast(builder, value, kind, types.float32)
                first = builder.insert_element(ir.Constant(floats, None), number, _INT32(0))
                value = shuffle(builder, first, first, [0] * floats.count)
            vectors.append(value)
        return emit(builder, *vectors)

    return generate


def _operation(result: Any, count: int, emit: Callable[..., Any]) -> Any:
    generate = _generator(emit)

    def one(context: Any, a: Any) -> Any:
        return result(a), generate

    def two(context: Any, a: Any, b: Any) -> Any:
        return result(a, b), generate

    def three(context: Any, a: Any, b: Any, c: Any) -> Any:
        return result(a, b, c), generate

    return intrinsic((one, two, three)[count - 1])


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *vectors: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS] * len(vectors))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
        return builder.call(function, vectors)

    return emit


def _define_operator(symbol: Any, result: Any, emit: Callable[..., Any]) -> None:
    def typer(a: Any, b: Any) -> Any:
        if _slice in (a, b):
            return _slice if result == _lanes else None
        return result if isinstance(a, _VectorType) or isinstance(b, _VectorType) else None

    type_callable(symbol)(lambda context: typer)
    for kinds in ((_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType)):
        lower_builtin(symbol, *kinds)(_generator(emit))


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    for _symbol in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _define_operator(
            _symbol, _lanes, lambda b, x, y, name=_instruction: getattr(b, name)(x, y, flags=("contract",))
        )
for _symbol, _sign in ((operator.lt, "<"), (operator.le, "<="), (operator.gt, ">"), (operator.ge, ">=")):
    _define_operator(_symbol, _mask, lambda b, x, y, sign=_sign: b.fcmp_ordered(sign, x, y))
_define_operator(operator.and_, _mask, lambda b, x, y: b.and_(x, y))
_define_operator(operator.or_, _mask, lambda b, x, y: b.or_(x, y))


def _emit_rint(builder: Any, x: Any) -> Any:
    """From 2²³ on, a float32 has no bits left for a fraction."""
    size, large = _llvm("fabs")(builder, x), ir.Constant(_FLOATS, [2.0**23] * LANES)
    # Having a flag keeps Numba from adding the one that would let the two cancel.
    whole = builder.fsub(builder.fadd(size, large, flags=("contract",)), large, flags=("contract",))
    return _llvm("copysign")(builder, builder.select(builder.fcmp_ordered("<", size, large), whole, size), x)


splat = _operation(_lanes, 1, lambda b, x: x)
select = _operation(_lanes, 3, lambda b, mask, x, y: b.select(mask, x, y))
invert = _operation(_mask, 1, lambda b, mask: b.not_(mask))
#: A mask as an integer, lane 0 in the lowest bit: true if any lane is set.
bits = _operation(types.int64, 1, lambda b, mask: b.zext(b.bitcast(mask, ir.IntType(LANES)), ir.IntType(64)))
#: Both give their second argument if either is NaN.
maximum = _operation(_lanes, 2, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
minimum = _operation(_lanes, 2, lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
fabs = _operation(_lanes, 1, _llvm("fabs"))
sqrt = _operation(_lanes, 1, _llvm("sqrt"))
rint = _operation(_lanes, 1, _llvm("rint") if TARGET.can_round else _emit_rint)
copysign = _operation(_lanes, 2, _llvm("copysign"))


def _each(value: int) -> Any:
    return ir.Constant(_INTEGERS, [value] * LANES)


def _emit_exponent(builder: Any, x: Any) -> Any:
    biased = builder.lshr(builder.bitcast(x, _INTEGERS), _each(23))
    return builder.sitofp(builder.sub(biased, _each(127)), _FLOATS)


def _emit_mantissa(builder: Any, x: Any) -> Any:
    fraction = builder.and_(builder.bitcast(x, _INTEGERS), _each(0x007FFFFF))
    return builder.bitcast(builder.or_(fraction, _each(0x3F800000)), _FLOATS)


def _emit_total(builder: Any, x: Any) -> Any:
    width = LANES
    while width > 1:
        width //= 2
        halves = (shuffle(builder, x, x, list(range(at, at + width))) for at in (0, width))
        x = builder.fadd(*halves)
    return builder.extract_element(x, _INT32(0))


def _emit_complex_total(builder: Any, real: Any, imag: Any) -> Any:
    """The two sums share their last steps, which are the slow ones."""
    width = real.type.count
    while width > 8:
        width //= 2
        real, imag = (
            builder.fadd(*(shuffle(builder, x, x, list(range(at, at + width))) for at in (0, width)))
            for x in (real, imag)
        )
    both = builder.fadd(
        *(shuffle(builder, real, imag, [at + lane for lane in (0, 8, 1, 9, 4, 12, 5, 13)]) for at in (0, 2))
    )
    for width in (4, 2):
        both = builder.fadd(*(shuffle(builder, both, both, list(range(at, at + width))) for at in (0, width)))
    return cgutils.make_anonymous_struct(builder, [builder.extract_element(both, _INT32(part)) for part in (0, 1)])


#: A positive, normal x equals mantissa(x) * 2**exponent(x), with the mantissa in [1, 2).
exponent = _operation(_lanes, 1, _emit_exponent)
mantissa = _operation(_lanes, 1, _emit_mantissa)
#: The sum over all lanes.
total = _operation(types.float32, 1, _emit_total)
#: The same for real and imaginary parts.
complex_total = _operation(types.complex64, 2, _emit_complex_total)
#: 0, 1, 2, ... plus the argument.
ramp = _operation(_lanes, 1, lambda b, x: b.fadd(x, ir.Constant(_FLOATS, [float(i) for i in range(LANES)])))


def _pointer(context: Any, builder: Any, signature: Any, values: Any, vector: Any = _lanes) -> Any:
    """The address of array[index], for the first two arguments of an intrinsic, as a vector's."""
    kind, index_kind = signature.args[:2]
    if isinstance(index_kind, types.BaseTuple):
        pairs = list(zip(cgutils.unpack_tuple(builder, values[1]), index_kind, strict=True))
    else:
        pairs = [(values[1], index_kind)]
    index = [context.cast(builder, value, given, types.intp) for value, given in pairs]
    index += [context.get_constant(types.intp, 0)] * (kind.ndim - len(index))
    array = context.make_array(kind)(context, builder, values[0])
    if context.enable_boundscheck:
        last = builder.add(index[-1], context.get_constant(types.intp, _VECTORS[vector].count - 1))
        for end in (index, [*index[:-1], last]):
            cgutils.get_item_pointer(context, builder, kind, array, end, boundscheck=True)
    address = cgutils.get_item_pointer(context, builder, kind, array, index)
    return builder.bitcast(address, _VECTORS[vector].as_pointer())


def _loader(vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, values, vector), align=4)

    def load(context: Any, array: Any, index: Any) -> Any:
        """Adjacent float32 values from array[index] on. Missing trailing indices are 0."""
        return vector(array, index), generate

    return intrinsic(load)


def _store(context: Any, array: Any, index: Any, value: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _pointer(context, builder, signature, values, value), align=4)

    return types.void(array, index, value), generate


def _complex_loader(vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _pointer(context, builder, signature, values, vector)
        low, high = (builder.load(builder.gep(pointer, [_INT32(half)]), align=4) for half in (0, 1))
        parts = [shuffle(builder, low, high, list(range(part, 2 * low.type.count, 2))) for part in (0, 1)]
        return context.make_tuple(builder, signature.return_type, parts)

    def load_complex(context: Any, array: Any, index: Any) -> Any:
        """The real and imaginary parts of adjacent complex64 values."""
        return types.UniTuple(vector, 2)(array, index), generate

    return intrinsic(load_complex)


def _store_complex(context: Any, array: Any, index: Any, real: Any, imag: Any) -> Any:
    """The reverse of `load_complex`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = _pointer(context, builder, signature, values)
        order = [lane + part * LANES for lane in range(LANES) for part in (0, 1)]
        for half in (0, 1):
            mixed = shuffle(builder, values[2], values[3], order[half * LANES : (half + 1) * LANES])
            builder.store(mixed, builder.gep(pointer, [_INT32(half)]), align=4)

    return types.void(array, index, _lanes, _lanes), generate


load, load_slice, store = _loader(_lanes), _loader(_slice), intrinsic(_store)
load_complex, load_complex_slice = _complex_loader(_lanes), _complex_loader(_slice)
store_complex = intrinsic(_store_complex)


def _look_up(context: Any, table: Any, rows: Any, column: Any) -> Any:
    """table[row, column : column + 4] for each lane's own row, as four values of lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, indices = context.make_array(table)(context, builder, values[0]), builder.fptosi(values[1], _INTEGERS)
        first, fours = context.cast(builder, values[2], column, types.intp), []
        for lane in range(LANES):
            row = builder.zext(builder.extract_element(indices, _INT32(lane)), first.type)
            if context.enable_boundscheck:
                last = builder.add(first, first.type(3))
                cgutils.get_item_pointer(context, builder, table, array, [row, last], boundscheck=True)
            address = cgutils.get_item_pointer(context, builder, table, array, [row, first])
            fours.append(builder.load(builder.bitcast(address, ir.VectorType(ir.FloatType(), 4).as_pointer()), align=4))
        # Each 128 bits of four vectors are then transposed by themselves, which every processor does quickly.
        vectors = [fours[lane::4] for lane in range(4)]
        while len(vectors[0]) > 1:
            order = list(range(2 * vectors[0][0].type.count))
            vectors = [
                [shuffle(builder, own[at], own[at + 1], order) for at in range(0, len(own), 2)] for own in vectors
            ]

        def weave(a: Any, b: Any, order: tuple[int, ...]) -> list[Any]:
            orders = ([group + half + at for group in range(0, LANES, 4) for at in order] for half in (0, 2))
            return [shuffle(builder, a, b, own) for own in orders]

        low, high = (weave(vectors[at][0], vectors[at + 1][0], (0, LANES, 1, LANES + 1)) for at in (0, 2))
        parts = [part for a, b in zip(low, high, strict=True) for part in weave(a, b, (0, 1, LANES, LANES + 1))]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(_lanes, 4)(table, rows, column), generate


def _rows_of(context: Any, tile: Any, first: Any, count: Any) -> Any:
    """tile[first : first + count], but quicker to compile and to index, since the rows' length is a constant.

    It does not keep the tile alive: Numba frees that after its own last use.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole, part = (context.make_array(tile)(context, builder, value) for value in (values[0], None))
        start, rows = (context.cast(builder, values[at], signature.args[at], types.intp) for at in (1, 2))
        lanes, four, row_bytes = (context.get_constant(types.intp, value) for value in (LANES, 4, 4 * LANES))
        if context.enable_boundscheck:
            for row in (start, builder.add(start, builder.sub(rows, rows.type(1)))):
                cgutils.get_item_pointer(context, builder, tile, whole, [row, row.type(0)], boundscheck=True)
        data = builder.gep(whole.data, [builder.mul(start, lanes)])
        populate_array(part, data, [rows, lanes], [row_bytes, four], four, None)
        return part._getvalue()

    return tile(tile, first, count), generate


look_up, rows_of = intrinsic(_look_up), intrinsic(_rows_of)


@register_jitable  # type: ignore[untyped-decorator]
def new_tile(rows: int) -> Array:
    """Zeroed scratch space of [rows, LANES], aligned so that no load straddles a cache line."""
    memory = np.zeros(rows * LANES + 16, np.float32)
    start = np.int64(-np.int64(memory.ctypes.data) % 64 // 4)
    return memory[start : start + rows * LANES].reshape(rows, LANES)
