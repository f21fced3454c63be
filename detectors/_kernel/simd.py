"""Sixteen channels as one value inside a kernel, and a sum and a median that need no allocation.

A recursive filter cannot be vectorised along time, and vectorising a loop across channels sends every state
variable through memory on each sample. With this type the loop over time is innermost and the state stays in
registers. LLVM splits the sixteen float32 into whatever the processor has.

Lanes take `+ - * /`, `abs` and comparisons, also with a number. Comparisons give a mask, which takes `& | ~`.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import do_boundscheck, get_or_insert_function
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from synchroscope._jit import inline

LANES = 16
MOST_SORTED = 16
"""The work of `sort_lanes` grows with the square of the rows, so beyond this `median` is faster."""

Lanes = Any
Mask = Any

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_FLAGS = ir.VectorType(ir.IntType(1), LANES)
_NO_OFFSET = ir.IntType(64)(0)


class LanesType(types.Type):  # type: ignore[misc]
    pass


class MaskType(types.Type):  # type: ignore[misc]
    pass


_lanes, _mask = LanesType("Lanes"), MaskType("Mask")
register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))
register_model(MaskType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLAGS))


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Numbers are spread over all lanes, and booleans over a mask."""
    vectors = []
    for kind, value in zip(signature.args, values, strict=True):
        if kind not in (_lanes, _mask):
            scalar, vector = (
                (types.boolean, _FLAGS) if isinstance(kind, types.Boolean) else (types.float32, _FLOATS)
            )
            first = builder.insert_element(
                vector(None), context.cast(builder, value, kind, scalar), ir.IntType(32)(0)
            )
            value = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))
        vectors.append(value)
    return vectors


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, values: emit(
        builder, *_operands(context, builder, signature, values)
    )


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        kind = ir.FunctionType(values[0].type, [value.type for value in values])
        return builder.call(get_or_insert_function(builder.module, kind, f"llvm.{name}"), values)

    return emit


def _unary(function: object, operand: Any, emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda _: lambda a: operand if a == operand else None)
    lower_builtin(function, type(operand))(_lowering(emit))


def _binary(function: object, operand: Any, result: Any, emit: Callable[..., Any]) -> None:
    vector, scalar = type(operand), types.Number if operand == _lanes else types.Boolean

    def typer(a: Any, b: Any) -> Any:
        return result if operand in (a, b) and all(isinstance(x, (vector, scalar)) for x in (a, b)) else None

    type_callable(function)(lambda _: typer)
    for pair in (vector, vector), (vector, scalar), (scalar, vector):
        lower_builtin(function, *pair)(_lowering(emit))


def _compare(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _pick(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


_unary(abs, _lanes, _llvm(f"fabs.v{LANES}f32"))
_unary(operator.invert, _mask, lambda builder, a: builder.xor(a, _FLAGS([1] * LANES)))
_binary(operator.add, _lanes, _lanes, ir.IRBuilder.fadd)
_binary(operator.sub, _lanes, _lanes, ir.IRBuilder.fsub)
_binary(operator.mul, _lanes, _lanes, ir.IRBuilder.fmul)
_binary(operator.truediv, _lanes, _lanes, ir.IRBuilder.fdiv)
_binary(operator.lt, _lanes, _mask, _compare("<"))
_binary(operator.gt, _lanes, _mask, _compare(">"))
_binary(operator.ge, _lanes, _mask, _compare(">="))
_binary(operator.eq, _lanes, _mask, _compare("=="))
_binary(operator.and_, _mask, _mask, ir.IRBuilder.and_)
_binary(operator.or_, _mask, _mask, ir.IRBuilder.or_)


def _address(context: Any, builder: Any, kind: Any, array: Any, vector: Any, offset: Any = _NO_OFFSET) -> Any:
    """Of a vector that begins at an item of the array. It is checked if numba's own indices are."""
    whole = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        n_items = context.get_abi_sizeof(vector) * 8 // kind.dtype.bitwidth
        for index in offset, builder.add(offset, offset.type(n_items - 1)):
            do_boundscheck(context, builder, index, whole.nitems)
    return builder.bitcast(builder.gep(whole.data, [offset]), vector.as_pointer())


def _get(_: Any, array: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values[0], _FLOATS), align=4)

    return _lanes(array), emit


def _put(_: Any, array: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        value = _operands(context, builder, types.none(lanes), values[1:])[0]
        if value.type == _FLAGS:
            value = builder.uitofp(value, _FLOATS)
        builder.store(value, _address(context, builder, array, values[0], _FLOATS), align=4)

    return types.none(array, lanes), emit


def _read(_: Any, raw: Any, offset: Any, dtype: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = dtype.instance_type
        vector = ir.VectorType(context.get_value_type(kind), LANES)
        value = builder.load(_address(context, builder, raw, values[0], vector, values[1]), align=1)
        if isinstance(kind, types.Integer):
            return (builder.sitofp if kind.signed else builder.uitofp)(value, _FLOATS)
        return builder.fptrunc(value, _FLOATS)

    return _lanes(raw, types.intp, dtype), emit


def _to_bits(builder: Any, mask: Any) -> Any:
    return builder.zext(builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(64))


def _from_bits(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.bitcast(builder.trunc(values[0], ir.IntType(LANES)), _FLAGS)


def _count(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.ctpop(values[0])


get = intrinsic(_get)
"""`get(array)`: the lanes in a contiguous array of sixteen float32."""
put = intrinsic(_put)
"""`put(array, lanes)`. A mask is stored as ones and zeros."""
read = intrinsic(_read)
"""`read(raw, offset, dtype)`: sixteen numbers from a byte array. The caller answers for the bounds."""

spread = intrinsic(lambda _, a: (_lanes(a), _lowering(lambda builder, value: value)))
where = intrinsic(lambda _, mask, a, b: (_lanes(mask, a, b), _lowering(ir.IRBuilder.select)))
larger = intrinsic(lambda _, a, b: (_lanes(a, b), _lowering(_pick(">"))))
smaller = intrinsic(lambda _, a, b: (_lanes(a, b), _lowering(_pick("<"))))
root = intrinsic(lambda _, a: (_lanes(a), _lowering(_llvm(f"sqrt.v{LANES}f32"))))
multiply_add = intrinsic(lambda _, a, b, c: (_lanes(a, b, c), _lowering(_llvm(f"fmuladd.v{LANES}f32"))))
to_bits = intrinsic(lambda _, mask: (types.int64(mask), _lowering(_to_bits)))
from_bits = intrinsic(lambda _, bits: (_mask(types.int64), _from_bits))
count_bits = intrinsic(lambda _, bits: (types.int64(types.int64), _count))


@inline()
def add_up(lanes: Lanes, scratch: NDArray[np.float32]) -> float:
    put(scratch, lanes)
    total = 0.0
    for lane in range(LANES):
        total += scratch[lane]
    return total


@inline()
def sort_lanes(rows: NDArray[np.float32]) -> None:
    """Each lane of `(rows, lanes)` by itself, in an insertion sort with no branches."""
    for n_sorted in range(1, len(rows)):
        rising = get(rows[n_sorted])
        for row in range(n_sorted):
            held = get(rows[row])
            put(rows[row], smaller(held, rising))
            rising = larger(held, rising)
        put(rows[n_sorted], rising)


@inline()
def sorted_median(rows: NDArray[np.float32], lane: int, count: int) -> float:
    """Of a sorted lane's first `count` values."""
    return np.float64(rows[(count - 1) // 2, lane] + rows[count // 2, lane]) / 2


@inline()
def median(values: NDArray[np.float32]) -> float:
    """Quickselect without branches on the data, which noise would make unpredictable. Reorders `values`."""
    middle = len(values) // 2
    start, end = 0, len(values)
    while end - start > 1:
        part = values[start:end]
        pivot = part[len(part) // 2]
        n_below = _partition(part, pivot)
        if n_below == 0:  # The pivot is the least, so move those that equal it to the front.
            n_below = _partition(part, np.nextafter(pivot, np.float32(np.inf)))
            if middle < start + n_below or n_below == 0:
                break
        if middle < start + n_below:
            end = start + n_below
        else:
            start += n_below
    if len(values) % 2:
        return np.float64(values[middle])
    below = values[0]
    for i in range(middle):
        below = max(below, values[i])
    return np.float64(below + values[middle]) / 2


@inline()
def _partition(values: NDArray[np.float32], limit: np.float32) -> int:
    """Move the values below `limit` to the front, and return how many they are."""
    split = np.uint64(0)
    for i in range(len(values)):
        value = values[i]
        values[i] = values[split]
        values[split] = value
        split += np.uint64(value < limit)
    return np.int64(split)  # type: ignore[return-value]
