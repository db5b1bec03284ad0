"""Short vectors of floats that live in registers.

LLVM's own vectoriser guards each loop with checks that cost more than a 4 × 4 product. These
types map straight to vector instructions on any processor. In plain Python they are arrays.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from protocol.arrays import Array

# Matrices are padded to a multiple of QUAD; the paper's search runs WIDE models side by side.
QUAD = 4
WIDE = 16


def load(matrix: Array, row: int, column: int) -> Array:
    """matrix[row, column : column + QUAD]."""
    return matrix[row, column : column + QUAD].copy()


def load_wide(matrix: Array, row: int, column: int) -> Array:
    """matrix[row, column : column + WIDE]."""
    return matrix[row, column : column + WIDE].copy()


def store(matrix: Array, row: int, column: int, lanes: Array) -> None:
    """matrix[row, column : column + len(lanes)] = lanes."""
    matrix[row, column : column + len(lanes)] = lanes


def spread(value: float) -> Array:
    """QUAD copies of `value`."""
    return np.full(QUAD, value)


def spread_wide(value: float) -> Array:
    """WIDE copies of `value`."""
    return np.full(WIDE, value)


def at(matrix: Array, row: int, column: int) -> float:
    """matrix[row, column], without the test for negative indices."""
    return matrix[row, column]


def as_row(vector: Array) -> Array:
    """A view of `vector` with shape (1, len(vector))."""
    return vector[None]


def reshaped(array: Array, shape: tuple[int, ...]) -> Array:
    """A view of the start of `array`'s memory, with a shape that needs no more of it."""
    return array.reshape(-1)[: math.prod(shape)].reshape(shape)


def total(lanes: Array) -> float:
    """The sum of the lanes."""
    return lanes.sum()


class _Lanes(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"lanes{width}")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


def _builtin(function: Any, result: Callable[..., Any], *patterns: Any) -> Callable[[Any], Any]:
    """Teach Numba `function`: `result` gives its type, and the decorated function its code."""
    type_callable(function)(lambda _: result)
    return lower_builtin(function, *patterns)


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any, holds: Any) -> Any:
    matrix = context.make_array(signature.args[0])(context, builder, arguments[0])
    row_start = builder.mul(arguments[1], builder.extract_value(matrix.shape, 1))
    element = builder.gep(matrix.data, [builder.add(row_start, arguments[2])], inbounds=True)
    return builder.bitcast(element, holds.as_pointer())


_PLACE = (types.Array, types.Integer, types.Integer)


@_builtin(at, lambda matrix, row, column: types.float64, *_PLACE)
@_builtin(load, lambda matrix, row, column: _Lanes(QUAD), *_PLACE)
@_builtin(load_wide, lambda matrix, row, column: _Lanes(WIDE), *_PLACE)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    holds = context.get_value_type(signature.return_type)
    return builder.load(_pointer(context, builder, signature, arguments, holds), align=8)


@_builtin(store, lambda matrix, row, column, lanes: types.none, *_PLACE, _Lanes)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    pointer = _pointer(context, builder, signature, arguments, arguments[3].type)
    builder.store(arguments[3], pointer, align=8)
    return context.get_dummy_value()


@_builtin(spread, lambda value: _Lanes(QUAD), types.Float)
@_builtin(spread_wide, lambda value: _Lanes(WIDE), types.Float)
def _spread(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    empty = context.get_value_type(signature.return_type)(None)
    first = builder.insert_element(empty, arguments[0], cgutils.int32_t(0))
    zeros = ir.VectorType(cgutils.int32_t, signature.return_type.width)(None)
    return builder.shuffle_vector(first, empty, zeros)


@_builtin(as_row, lambda vector: vector.copy(ndim=2), types.Array)
def _as_row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector = context.make_array(signature.args[0])(context, builder, arguments[0])
    row = context.make_array(signature.return_type)(context, builder)
    shape = [cgutils.intp_t(1), builder.extract_value(vector.shape, 0)]
    strides = [builder.mul(shape[1], vector.itemsize), vector.itemsize]
    context.populate_array(
        row, data=vector.data, shape=shape, strides=strides, itemsize=vector.itemsize, meminfo=None
    )
    return row._getvalue()


@_builtin(reshaped, lambda array, shape: array.copy(ndim=len(shape)), types.Array, types.UniTuple)
def _reshaped(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    view = context.make_array(signature.return_type)(context, builder)
    shape, strides = cgutils.unpack_tuple(builder, arguments[1]), [array.itemsize]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    context.populate_array(
        view, data=array.data, shape=shape, strides=strides, itemsize=array.itemsize, meminfo=None
    )
    return view._getvalue()


@_builtin(total, lambda lanes: types.float64, _Lanes)
def _total(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
    lanes = arguments[0]
    terms = [builder.extract_element(lanes, cgutils.int32_t(i)) for i in range(lanes.type.count)]
    while len(terms) > 1:
        terms = [builder.fadd(a, b) for a, b in zip(terms[::2], terms[1::2], strict=True)]
    return terms[0]


def _arithmetic(operation: Any, instruction: str) -> None:
    @_builtin(operation, lambda a, b: a if isinstance(a, _Lanes) else None, _Lanes, _Lanes)
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        # "contract" allows fused multiply-add and nothing else.
        return getattr(builder, instruction)(*arguments, flags=("contract",))


_arithmetic(operator.add, "fadd")
_arithmetic(operator.iadd, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")
_arithmetic(operator.truediv, "fdiv")
