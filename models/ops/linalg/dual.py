"""Forward-mode differentiation by dual numbers, in up to eleven parameters, as a Numba type.

A formula that is written for a ``library`` such as NumPy also gives its gradient when compiled
with this module in that place. For a long formula that is several times quicker than PyTensor's
gradient, and takes a tenth as long to compile.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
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
_PAIR = ir.ArrayType(_DOUBLES, 2)
_FUSED = {"flags": ("contract",)}
formula = register_jitable(error_model="numpy", forceinline=True)


class Dual(types.Type):
    """A dual number, with arithmetic, ``abs``, ``<`` and this module's functions.

    A plain number converts to a constant.
    """

    def can_convert_from(self, _: Context, other: types.Type) -> Conversion | None:
        return Conversion.safe if isinstance(other, types.Float | types.Integer) else None


class ComplexDual(types.Type):
    """A complex dual number from `complex_of`, with +, −, × and ÷, also with real operands."""

    def can_convert_from(self, context: Context, other: types.Type) -> Conversion | None:
        return Conversion.safe if other == _dual else _dual.can_convert_from(context, other)


_dual, _complex = Dual("Dual"), ComplexDual("ComplexDual")


@register_model(Dual)
@register_model(ComplexDual)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: types.Type) -> None:
        super().__init__(manager, kind, _DOUBLES if kind == _dual else _PAIR)


@lower_cast(types.Float, Dual)
@lower_cast(types.Integer, Dual)
def _constant(
    context: BaseContext, builder: ir.IRBuilder, given: types.Number, _: Dual, value: ir.Value
) -> ir.Value:
    number = context.cast(builder, value, given, types.float64)
    return builder.insert_element(_DOUBLES(0.0), number, _INDEX(0))


@lower_cast(types.Float, ComplexDual)
@lower_cast(types.Integer, ComplexDual)
@lower_cast(Dual, ComplexDual)
def _real(
    context: BaseContext, builder: ir.IRBuilder, given: types.Type, _: ComplexDual, value: ir.Value
) -> ir.Value:
    return _pair(builder, context.cast(builder, value, given, _dual), _DOUBLES(0.0))


def _pair(builder: ir.IRBuilder, real: ir.Value, imaginary: ir.Value) -> ir.Value:
    return builder.insert_value(builder.insert_value(_PAIR(None), real, 0), imaginary, 1)


@intrinsic
def complex_of(_: Context, real: Dual, imaginary: Dual) -> tuple[Signature, Emit]:
    return _complex(_dual, _dual), lambda _, builder, __, x: _pair(builder, *x)


@intrinsic
def parts(_: Context, z: ComplexDual) -> tuple[Signature, Emit]:
    """Return the real and imaginary parts."""
    return types.UniTuple(_dual, 2)(_complex), lambda _, __, ___, x: x[0]


@intrinsic
def lane(_: Context, x: Dual, index: types.Integer) -> tuple[Signature, Emit]:
    """Return the value for index 0, or else the derivative in parameter ``index`` − 1."""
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
    y_term = _times(builder, _derivatives(builder, y), _value(builder, x))
    return builder.fadd(_times(builder, x, _value(builder, y)), y_term, **_FUSED)


def _quotient(builder: ir.IRBuilder, x: ir.Value, y: ir.Value) -> ir.Value:
    inverse = builder.fdiv(ir.DoubleType()(1), _value(builder, y))
    y_term = _times(builder, _derivatives(builder, y), builder.fmul(_value(builder, x), inverse))
    return _times(builder, builder.fsub(x, y_term, **_FUSED), inverse)


def _binary(function: Callable[..., Any], emit: Emit, result: types.Type = _dual) -> None:
    """Lower a binary operator on dual numbers. Numba casts a plain operand to a dual one."""

    @type_callable(function)
    def typed(_: Context) -> Callable[..., Signature | None]:
        return lambda x, y: (
            result(_dual, _dual) if _dual in (x, y) and _complex not in (x, y) else None
        )

    lower_builtin(function, Dual, Dual)(lambda _, builder, __, x: emit(builder, *x))


_binary(operator.add, lambda builder, x, y: builder.fadd(x, y, **_FUSED))
_binary(operator.sub, lambda builder, x, y: builder.fsub(x, y, **_FUSED))
_binary(operator.mul, _product)
_binary(operator.truediv, _quotient)
_binary(operator.lt, lambda b, x, y: b.fcmp_ordered("<", _value(b, x), _value(b, y)), types.boolean)


def _complex_binary(function: Callable[..., Any], emit: Callable[..., Sequence[ir.Value]]) -> None:
    """Lower a complex operator. ``emit`` maps the parts of a + ib and c + id to the result's."""

    @type_callable(function)
    def typed(_: Context) -> Callable[..., Signature | None]:
        return lambda x, y: _complex(_complex, _complex) if _complex in (x, y) else None

    @lower_builtin(function, ComplexDual, ComplexDual)
    def lowered(
        _: BaseContext, builder: ir.IRBuilder, __: Signature, x: list[ir.Value]
    ) -> ir.Value:
        components = (builder.extract_value(z, i) for z in x for i in range(2))
        return _pair(builder, *emit(builder, *components))


def _complex_product(builder: ir.IRBuilder, *components: ir.Value) -> Sequence[ir.Value]:
    a, b, c, d = components
    return (
        builder.fsub(_product(builder, a, c), _product(builder, b, d), **_FUSED),
        builder.fadd(_product(builder, a, d), _product(builder, b, c), **_FUSED),
    )


def _complex_quotient(builder: ir.IRBuilder, *components: ir.Value) -> Sequence[ir.Value]:
    a, b, c, d = components
    norm = builder.fadd(_product(builder, c, c), _product(builder, d, d), **_FUSED)
    numerator = _complex_product(builder, a, b, c, builder.fneg(d))
    return [_quotient(builder, part, norm) for part in numerator]


_complex_binary(operator.add, lambda builder, a, b, c, d: (builder.fadd(a, c), builder.fadd(b, d)))
_complex_binary(operator.sub, lambda builder, a, b, c, d: (builder.fsub(a, c), builder.fsub(b, d)))
_complex_binary(operator.mul, _complex_product)
_complex_binary(operator.truediv, _complex_quotient)


def _unary(function: Callable[..., Any], emit: Emit) -> None:
    @type_callable(function)
    def typed(_: Context) -> Callable[..., Dual | None]:
        return lambda x: _dual if x == _dual else None

    lower_builtin(function, Dual)(lambda _, builder, __, x: emit(builder, *x))


def _absolute(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """Emit the absolute value. Its slope at zero is zero, as in PyTensor."""
    negative, zero = (
        builder.fcmp_ordered(sign, _value(builder, x), ir.DoubleType()(0)) for sign in ("<", "==")
    )
    return builder.select(zero, _DOUBLES(0.0), builder.select(negative, builder.fneg(x), x))


_unary(operator.neg, ir.IRBuilder.fneg)
_unary(abs, _absolute)


@formula
def parameter(values: np.ndarray, index: int) -> Any:
    """Return ``values[index]`` as an independent variable, seeded with a unit derivative."""
    return _with_lane(values[index], 1.0, index + 1)


@formula
def _chain_rule(x: Any, value: float, slope: float) -> Any:
    return _with_lane(_scaled(x, slope), value, 0)


@formula
def of_two(x: Any, y: Any, value: float, slope_x: float, slope_y: float) -> Any:
    """Apply the chain rule to a function of x and y, given its value and partial derivatives."""
    return _with_lane(_scaled(x, slope_x) + _scaled(y, slope_y), value, 0)


@formula
def where(condition: bool, yes: Any, no: Any) -> Any:
    return _scaled(yes, 1.0) if condition else _scaled(no, 1.0)


@formula
def sqrt(x: Any) -> Any:
    root = math.sqrt(lane(x, 0))
    return _chain_rule(x, root, 0.5 / root)


@formula
def log(x: Any) -> Any:
    return _chain_rule(x, math.log(lane(x, 0)), 1 / lane(x, 0))


@formula
def log1p(x: Any) -> Any:
    return _chain_rule(x, math.log1p(lane(x, 0)), 1 / (1 + lane(x, 0)))


@formula
def sin(x: Any) -> Any:
    return _chain_rule(x, math.sin(lane(x, 0)), math.cos(lane(x, 0)))


@formula
def cos(x: Any) -> Any:
    return _chain_rule(x, math.cos(lane(x, 0)), -math.sin(lane(x, 0)))


@formula
def arctan(x: Any) -> Any:
    return _chain_rule(x, math.atan(lane(x, 0)), 1 / (1 + lane(x, 0) * lane(x, 0)))


@formula
def arctan2(y: Any, x: Any) -> Any:
    rise, run = lane(y, 0), lane(x, 0)
    numerator = _scaled(y, run) - _scaled(x, rise)
    return _chain_rule(numerator, math.atan2(rise, run), 1 / (rise * rise + run * run))


@njit(cache=True, nogil=True)
def zeros(count: int) -> np.ndarray:
    """Allocate ``count`` vectors of three dual numbers, for `add_to` and then `split`."""
    return np.zeros((count, 3, _LANES))


@formula
def add_to(totals: np.ndarray, row: int, vector: tuple[Any, Any, Any]) -> None:
    for axis, x in enumerate(vector):
        for j in range(_LANES):
            totals[row, axis, j] += lane(x, j)


@njit(cache=True, nogil=True)
def split(totals: np.ndarray, parameters: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the values (count, 3), and their derivatives (count, 3, parameters)."""
    return totals[:, :, 0].copy(), totals[:, :, 1 : parameters + 1].copy()


@njit(cache=True, nogil=True)
def undefined(count: int, parameters: int) -> tuple[np.ndarray, np.ndarray]:
    """Return NaN values and zero derivatives, in the shapes that `split` gives."""
    return np.full((count, 3), np.nan), np.zeros((count, 3, parameters))
