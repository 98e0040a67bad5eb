"""A number with its derivatives in up to eleven parameters, as a Numba type.

A formula that is written for a ``library`` such as NumPy gives its own gradient when it is compiled
with this module in that place. For a long formula that is several times quicker than PyTensor's
gradient, and takes a tenth as long to compile.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager, models
from numba.core.typeconv import Conversion
from numba.core.typing import Context, Signature
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    register_jitable,
    register_model,
    type_callable,
)

from .simd import Emit

_LANES = 12  # the value, and then its derivatives: a whole number of vector registers
_DOUBLES, _INDEX = ir.VectorType(ir.DoubleType(), _LANES), ir.IntType(32)
_FUSED = {"flags": ("contract",)}
formula = register_jitable(error_model="numpy", forceinline=True)


class Dual(types.Type):
    """It has arithmetic, ``abs``, ``<`` and this module's functions. A number is a constant one."""

    def can_convert_from(self, _: Context, other: types.Type) -> Conversion | None:
        return Conversion.safe if isinstance(other, types.Float | types.Integer) else None


_dual = Dual("Dual")


@register_model(Dual)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: Dual) -> None:
        super().__init__(manager, kind, _DOUBLES)


@lower_cast(types.Float, Dual)
@lower_cast(types.Integer, Dual)
def _constant(
    context: BaseContext, builder: ir.IRBuilder, given: types.Number, _: Dual, value: ir.Value
) -> ir.Value:
    number = context.cast(builder, value, given, types.float64)
    return builder.insert_element(_DOUBLES(0.0), number, _INDEX(0))


@intrinsic
def lane(_: Context, x: Dual, index: types.Integer) -> tuple[Signature, Emit]:
    """The value, for index 0, or else the derivative in parameter ``index`` − 1."""
    return types.float64(_dual, index), lambda _, builder, __, x: builder.extract_element(*x)


@intrinsic
def _with_lane(_: Context, x: Dual, number: float, index: types.Integer) -> tuple[Signature, Emit]:
    return _dual(_dual, types.float64, index), lambda _, builder, __, x: builder.insert_element(*x)


@intrinsic
def _scaled(_: Context, x: Dual, factor: float) -> tuple[Signature, Emit]:
    return _dual(_dual, types.float64), lambda _, builder, __, x: _times(builder, *x)


def _times(builder: ir.IRBuilder, x: ir.Value, factor: ir.Value) -> ir.Value:
    first = builder.insert_element(_DOUBLES(0.0), factor, _INDEX(0))
    everywhere = builder.shuffle_vector(first, first, ir.VectorType(_INDEX, _LANES)(0))
    return builder.fmul(x, everywhere, **_FUSED)


def _value(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    return builder.extract_element(x, _INDEX(0))


def _derivatives(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    return builder.insert_element(x, ir.DoubleType()(0), _INDEX(0))


def _product(builder: ir.IRBuilder, x: ir.Value, y: ir.Value) -> ir.Value:
    by_y = _times(builder, _derivatives(builder, y), _value(builder, x))
    return builder.fadd(_times(builder, x, _value(builder, y)), by_y, **_FUSED)


def _quotient(builder: ir.IRBuilder, x: ir.Value, y: ir.Value) -> ir.Value:
    inverse = builder.fdiv(ir.DoubleType()(1), _value(builder, y))
    by_y = _times(builder, _derivatives(builder, y), builder.fmul(_value(builder, x), inverse))
    return _times(builder, builder.fsub(x, by_y, **_FUSED), inverse)


def _binary(function: Callable[..., Any], emit: Emit, result: types.Type = _dual) -> None:
    """If one operand is a number, Numba casts it to suit the signature."""

    @type_callable(function)
    def typed(_: Context) -> Callable[..., Signature | None]:
        return lambda x, y: result(_dual, _dual) if _dual in (x, y) else None

    lower_builtin(function, Dual, Dual)(lambda _, builder, __, x: emit(builder, *x))


_binary(operator.add, lambda builder, x, y: builder.fadd(x, y, **_FUSED))
_binary(operator.sub, lambda builder, x, y: builder.fsub(x, y, **_FUSED))
_binary(operator.mul, _product)
_binary(operator.truediv, _quotient)
_binary(operator.lt, lambda b, x, y: b.fcmp_ordered("<", _value(b, x), _value(b, y)), types.boolean)


def _unary(function: Callable[..., Any], emit: Emit) -> None:
    @type_callable(function)
    def typed(_: Context) -> Callable[..., Dual | None]:
        return lambda x: _dual if x == _dual else None

    lower_builtin(function, Dual)(lambda _, builder, __, x: emit(builder, *x))


def _absolute(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """At zero its slope is zero, as in PyTensor: the mean of those on either side."""
    negative, zero = (
        builder.fcmp_ordered(sign, _value(builder, x), ir.DoubleType()(0)) for sign in ("<", "==")
    )
    return builder.select(zero, _DOUBLES(0.0), builder.select(negative, builder.fneg(x), x))


_unary(operator.neg, ir.IRBuilder.fneg)
_unary(abs, _absolute)


@formula
def parameter(values: np.ndarray, index: int) -> Any:
    """One of the values in which derivatives are taken."""
    return _with_lane(values[index], 1.0, index + 1)


@formula
def _chained(x: Any, value: float, slope: float) -> Any:
    return _with_lane(_scaled(x, slope), value, 0)


@formula
def where(condition: bool, yes: Any, no: Any) -> Any:
    return _scaled(yes, 1.0) if condition else _scaled(no, 1.0)


@formula
def sqrt(x: Any) -> Any:
    root = math.sqrt(lane(x, 0))
    return _chained(x, root, 0.5 / root)


@formula
def log(x: Any) -> Any:
    return _chained(x, math.log(lane(x, 0)), 1 / lane(x, 0))


@formula
def log1p(x: Any) -> Any:
    return _chained(x, math.log1p(lane(x, 0)), 1 / (1 + lane(x, 0)))


@formula
def sin(x: Any) -> Any:
    return _chained(x, math.sin(lane(x, 0)), math.cos(lane(x, 0)))


@formula
def cos(x: Any) -> Any:
    return _chained(x, math.cos(lane(x, 0)), -math.sin(lane(x, 0)))


@formula
def arctan(x: Any) -> Any:
    return _chained(x, math.atan(lane(x, 0)), 1 / (1 + lane(x, 0) * lane(x, 0)))


@formula
def arctan2(y: Any, x: Any) -> Any:
    rise, run = lane(y, 0), lane(x, 0)
    turn = _scaled(y, run) - _scaled(x, rise)
    return _chained(turn, math.atan2(rise, run), 1 / (rise * rise + run * run))
