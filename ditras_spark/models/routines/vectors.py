"""Vectors of single floats that kernels keep in the processor's registers.

They take Python's operators and the NumPy functions of `_ELEMENTWISE`, so one line works out an
input for `LANES` slots or places at once. A number among the operands stands for itself in every
lane, and a comparison gives 1 or 0. Each step is rounded as IEEE 754 says, and sums have a fixed
order, so any processor gives the same result.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

LANES = 16
Lanes = Annotated[Any, ("f4", LANES)]

_WORD = ir.IntType(32)
_MANTISSA_BITS = 23
_BITS_OF_ROOT_OF_HALF = int(np.float32(0.5**0.5).view(np.int32))
_LEAST_EXPONENT = -80.0
# Highest power first. Taylor's series of exp(x), and of log((1 + x) / (1 - x)) / x in x².
_EXP_SERIES = [1 / math.factorial(power) for power in range(6, -1, -1)]
_LOG_SERIES = [2 / 7, 2 / 5, 2 / 3, 2]

Emit = Callable[..., Any]


class VectorType(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Vector{width}")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.FloatType(), kind.width))


def vector_among(kinds: Sequence[Any]) -> VectorType | None:
    """What operands of these types are turned into, if any has a `width` as a vector has."""
    widths = {kind.width for kind in kinds if getattr(kind, "width", None)}
    return VectorType(*widths) if len(widths) == 1 else None


@lower_cast(types.Number, VectorType)
@lower_cast(types.Boolean, VectorType)
def _in_every_lane(context: Any, builder: Any, source: Any, vector: Any, number: Any) -> Any:
    empty = context.get_value_type(vector)(None)
    single = context.cast(builder, number, source, types.float32)
    return _picked(builder, builder.insert_element(empty, single, _WORD(0)), [0] * vector.width)


def _picked(builder: Any, vector: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_WORD, len(lanes))(list(lanes)))


def _like(vector: Any, number: float) -> Any:
    return vector.type([number] * vector.type.count)


def _of_llvm(name: str) -> Emit:
    def emit(builder: Any, *vectors: Any) -> Any:
        kind = vectors[0].type
        signature = ir.FunctionType(kind, [kind] * len(vectors))
        full_name = f"llvm.{name}.v{kind.count}f32"
        function = cgutils.get_or_insert_function(builder.module, signature, full_name)
        return builder.call(function, vectors)

    return emit


_fused = _of_llvm("fma")
_floor = _of_llvm("floor")


def _comparison(relation: str) -> Emit:
    def emit(builder: Any, first: Any, second: Any) -> Any:
        holds = builder.fcmp_ordered(relation, first, second)
        return builder.select(holds, _like(first, 1.0), _like(first, 0.0))

    return emit


def _maximum(builder: Any, value: Any, bound: Any) -> Any:
    """Unlike NumPy's, it gives the bound for NaN."""
    return builder.select(builder.fcmp_ordered(">", value, bound), value, bound)


def _minimum(builder: Any, value: Any, bound: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", value, bound), value, bound)


def _clip(builder: Any, value: Any, lowest: Any, highest: Any) -> Any:
    return _minimum(builder, _maximum(builder, value, lowest), highest)


def _where(builder: Any, condition: Any, chosen: Any, other: Any) -> Any:
    holds = builder.fcmp_ordered("!=", condition, _like(condition, 0.0))
    return builder.select(holds, chosen, other)


def _quotient(builder: Any, value: Any, divisor: Any) -> Any:
    return _floor(builder, builder.fdiv(value, divisor))


def _remainder(builder: Any, value: Any, divisor: Any) -> Any:
    return builder.fsub(value, builder.fmul(_quotient(builder, value, divisor), divisor))


def _polynomial(builder: Any, value: Any, coefficients: Sequence[float]) -> Any:
    total = _like(value, coefficients[0])
    for coefficient in coefficients[1:]:
        total = _fused(builder, total, value, _like(value, coefficient))
    return total


def _log(builder: Any, value: Any) -> Any:
    """Of a positive number, which is split into a power of 2 and a factor near 1."""
    bits = builder.bitcast(value, ir.VectorType(_WORD, value.type.count))
    shift = _like(bits, _MANTISSA_BITS)
    power = builder.ashr(builder.sub(bits, _like(bits, _BITS_OF_ROOT_OF_HALF)), shift)
    factor = builder.bitcast(builder.sub(bits, builder.shl(power, shift)), value.type)
    one = _like(value, 1.0)
    ratio = builder.fdiv(builder.fsub(factor, one), builder.fadd(factor, one))
    of_factor = builder.fmul(ratio, _polynomial(builder, builder.fmul(ratio, ratio), _LOG_SERIES))
    return _fused(builder, builder.sitofp(power, value.type), _like(value, math.log(2)), of_factor)


def _exp(builder: Any, value: Any) -> Any:
    """Of a number below 88. Far below 0 it is 0, and never a slow, denormal number."""
    least = _like(value, _LEAST_EXPONENT)
    bounded = _maximum(builder, value, least)
    in_bits = _fused(builder, bounded, _like(value, 1 / math.log(2)), _like(value, 0.5))
    power = _floor(builder, in_bits)
    rest = _fused(builder, power, _like(value, -math.log(2)), bounded)
    words = ir.VectorType(_WORD, value.type.count)
    bits = builder.bitcast(_polynomial(builder, rest, _EXP_SERIES), words)
    exponent = builder.shl(builder.fptosi(power, words), _like(bits, _MANTISSA_BITS))
    result = builder.bitcast(builder.add(bits, exponent), value.type)
    return builder.select(builder.fcmp_ordered(">", value, least), result, _like(value, 0.0))


_ELEMENTWISE: dict[Any, Emit] = {
    operator.add: ir.IRBuilder.fadd,
    operator.iadd: ir.IRBuilder.fadd,
    operator.sub: ir.IRBuilder.fsub,
    operator.neg: ir.IRBuilder.fneg,
    operator.mul: ir.IRBuilder.fmul,
    operator.truediv: ir.IRBuilder.fdiv,
    operator.floordiv: _quotient,
    operator.mod: _remainder,
    operator.lt: _comparison("<"),
    operator.le: _comparison("<="),
    operator.eq: _comparison("=="),
    operator.ne: _comparison("!="),
    operator.ge: _comparison(">="),
    operator.gt: _comparison(">"),
    np.abs: _of_llvm("fabs"),
    np.sqrt: _of_llvm("sqrt"),
    np.square: lambda builder, value: builder.fmul(value, value),
    np.floor: _floor,
    np.log: _log,
    np.exp: _exp,
    np.maximum: _maximum,
    np.minimum: _minimum,
    np.clip: _clip,
    np.where: _where,
}


def _define(function: Any, emit: Emit) -> None:
    @infer_global(function)
    class Typing(AbstractTemplate):
        def generic(self, kinds: Any, keywords: Any) -> Any:
            vector = vector_among(kinds)
            return vector and vector(*[vector] * len(kinds))

    def lower(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        return emit(builder, *operands)

    for count in (1, 2, 3):
        lower_builtin(function, *[VectorType] * count)(lower)


for _function, _emit in _ELEMENTWISE.items():
    _define(_function, _emit)


def _add_product(typing_context: Any, total: Any, first: Any, second: Any) -> Any:
    """total + first × second, rounded once."""

    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        return _fused(builder, operands[1], operands[2], operands[0])

    vector: Any = vector_among([total, first, second])
    return vector(vector, vector, vector), emit


def _reduction(combine: Emit) -> Any:
    def typed(typing_context: Any, values: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
            terms = operands[0]
            while half := terms.type.count // 2:
                lower_half = _picked(builder, terms, range(half))
                terms = combine(builder, lower_half, _picked(builder, terms, range(half, 2 * half)))
            return builder.extract_element(terms, _WORD(0))

        return types.float32(VectorType(values.width)), emit

    return intrinsic(typed)


def _lane_numbers(typing_context: Any) -> Any:
    def emit(*_: Any) -> Any:
        return ir.VectorType(ir.FloatType(), LANES)([float(lane) for lane in range(LANES)])

    return VectorType(LANES)(), emit


def filler_of(width: int) -> Any:
    """A function for kernels that makes a vector of that width from a number, or from a field."""

    def typed(typing_context: Any, value: Any) -> Any:
        vector = VectorType(width)
        return vector(vector), lambda context, builder, signature, operands: operands[0]

    return intrinsic(typed)


def _address(context: Any, builder: Any, kind: Any, array: Any, first: Any, vector: Any) -> Any:
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, array).data
    floats = builder.bitcast(array, ir.FloatType().as_pointer())
    return builder.bitcast(builder.gep(floats, [first]), vector.as_pointer())


def loader_of(width: int) -> Any:
    """A function for kernels that reads from an element on, of a contiguous array of any shape."""

    def typed(typing_context: Any, array: Any, first: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
            vector = context.get_value_type(signature.return_type)
            address = _address(context, builder, array, operands[0], operands[1], vector)
            return builder.load(address, align=4)

        return VectorType(width)(array, numba.intp), emit

    return intrinsic(typed)


def _store_vector(typing_context: Any, array: Any, first: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> None:
        target, offset, values = operands
        address = _address(context, builder, array, target, offset, values.type)
        builder.store(values, address, align=4)

    return numba.void(array, numba.intp, vector), emit


add_product: Any = intrinsic(_add_product)
sum_of: Any = _reduction(ir.IRBuilder.fadd)
highest_of: Any = _reduction(_maximum)
lowest_of: Any = _reduction(_minimum)
lane_numbers: Any = intrinsic(_lane_numbers)
as_lanes: Any = filler_of(LANES)
load_lanes: Any = loader_of(LANES)
store_vector: Any = intrinsic(_store_vector)
