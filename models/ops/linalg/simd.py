"""A Numba number that holds several, so that one pass of plain loops solves as many problems.

LAPACK spends most of its time on overhead for matrices of a few dozen rows. With the same entry of
several matrices in one vector register, every instruction does useful work.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic, lower_cast, models, overload, register_model

from ..correlation import LN2_HEAD, LN2_TAIL, TAYLOR

_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
WIDTH = 8 if "+avx512f" in _FEATURES else 4
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_FUSED = ("contract",)


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = LanesType()


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


@lower_cast(types.Float, LanesType)
@lower_cast(types.Integer, LanesType)
def _broadcast(context: Any, builder: Any, given: Any, _: Any, value: Any) -> Any:
    number, vector = context.cast(builder, value, given, types.float64), _VECTOR(ir.Undefined)
    for lane in range(WIDTH):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


@intrinsic
def view(typing_context: Any, array: Any) -> Any:
    """A contiguous float array (..., WIDTH) as an array (...) of lanes, in the same memory."""
    result = types.Array(_lanes, array.ndim - 1, "C", aligned=False)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        old = context.make_array(array)(context, builder, arguments[0])
        new = context.make_array(result)(context, builder)
        context.populate_array(
            new,
            data=builder.bitcast(old.data, new.data.type),
            shape=cgutils.unpack_tuple(builder, old.shape)[:-1],
            strides=cgutils.unpack_tuple(builder, old.strides)[:-1],
            itemsize=8 * WIDTH,
            meminfo=old.meminfo,
        )
        context.nrt.incref(builder, array, arguments[0])
        return new._getvalue()

    return result(array), generate


@intrinsic
def lane(typing_context: Any, vector: Any, index: Any) -> Any:
    """One of the numbers."""
    return types.float64(vector, index), lambda _, builder, __, x: builder.extract_element(*x)


def _unary(emit: Callable[..., Any]) -> Any:
    def typed(typing_context: Any, x: Any) -> Any:
        return _lanes(x), lambda *call: emit(call[1], *_as_vectors(*call))

    return intrinsic(typed)


def _binary(emit: Callable[..., Any]) -> Any:
    def typed(typing_context: Any, x: Any, y: Any) -> Any:
        return _lanes(x, y), lambda *call: emit(call[1], *_as_vectors(*call))

    return intrinsic(typed)


def _as_vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    pairs = zip(arguments, signature.args, strict=True)
    return [context.cast(builder, value, given, _lanes) for value, given in pairs]


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(values))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, values)

    return emit


def _decay(builder: Any, distance: Any) -> Any:
    """exp(−distance), by the steps of `correlation.scale_by_decay`."""

    def constant(value: float) -> Any:
        return _VECTOR([value] * WIDTH)

    fused = _llvm("fmuladd")
    near = builder.fcmp_ordered("<", distance, constant(100.0))
    d = builder.select(near, distance, constant(100.0))
    # Adding 1.5·2⁵² rounds to a whole number, and leaves that in the lowest bits.
    shifted = fused(builder, d, constant(-1 / math.log(2)), constant(1.5 * 2**52 + 1023))
    halvings = builder.fsub(constant(1.5 * 2**52 + 1023), shifted)
    rest = fused(builder, halvings, constant(LN2_HEAD), builder.fneg(d))
    rest = fused(builder, halvings, constant(LN2_TAIL), rest)
    series = constant(TAYLOR[0])
    for term in TAYLOR[1:]:
        series = fused(builder, series, rest, constant(term))
    bits = builder.shl(builder.bitcast(shifted, _INTEGERS), _INTEGERS([52] * WIDTH))
    return builder.select(near, builder.fmul(series, builder.bitcast(bits, _VECTOR)), constant(0.0))


splat = _unary(lambda builder, x: x)  # a number, in every lane
decay = _unary(_decay)
sqrt, log, absolute = (_unary(_llvm(name)) for name in ("sqrt", "log", "fabs"))
power = _binary(_llvm("pow"))


def _define(instruction: str, *operators: Any) -> None:
    compute = _binary(lambda builder, x, y: getattr(builder, instruction)(x, y, flags=_FUSED))

    def resolve(x, y):  # type: ignore[no-untyped-def]  # Numba compares it with the lambda
        return (lambda x, y: compute(x, y)) if _lanes in (x, y) else None

    for each in operators:
        overload(each)(resolve)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)
