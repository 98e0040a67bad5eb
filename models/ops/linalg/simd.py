"""A Numba number that holds several, so that one pass of plain loops solves as many problems.

LAPACK spends most of its time on overhead for matrices of a few dozen rows. With the same entry of
several matrices in one vector register, every instruction does useful work.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, njit, types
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


# Dense algebra on `lanes`: several small matrices at once, whose sides are multiples of ``TILE``.
#
# A matrix is the leading n × n corner of a larger array, so that all arguments have one Numba type.


TILE = 4
# Without reference counts, which would cost more than a tile's arithmetic.
kernel = njit(cache=True, nogil=True, error_model="numpy", _nrt=False)
_inlined = njit(error_model="numpy", _nrt=False, forceinline=True)


@_inlined
def _tile(c: Any, a: Any, b: Any, i: int, j: int, start: int, stop: int, scale: float) -> None:
    """Add scale·A·Bᵀ over some columns to C's tile at (i, j)."""
    i, j, start = max(i, 0), max(j, 0), max(start, 0)  # spares the tests for negative indices
    a0, a1, a2, a3 = a[i][start:], a[i + 1][start:], a[i + 2][start:], a[i + 3][start:]
    # In halves: sixteen sums would leave AVX2 no register for their terms.
    for half in range(j, j + TILE, 2):
        s00 = s01 = s10 = s11 = s20 = s21 = s30 = s31 = splat(0.0)
        b0, b1 = b[half][start:], b[half + 1][start:]
        for t in range(stop - start):
            w, x = b0[t], b1[t]
            s00, s01, s10, s11 = s00 + a0[t] * w, s01 + a0[t] * x, s10 + a1[t] * w, s11 + a1[t] * x
            s20, s21, s30, s31 = s20 + a2[t] * w, s21 + a2[t] * x, s30 + a3[t] * w, s31 + a3[t] * x
        _add_pair(c[i], half, scale, s00, s01)
        _add_pair(c[i + 1], half, scale, s10, s11)
        _add_pair(c[i + 2], half, scale, s20, s21)
        _add_pair(c[i + 3], half, scale, s30, s31)


@_inlined
def _add_pair(row: Any, j: int, scale: float, first: Any, second: Any) -> None:
    row[j] += scale * first
    row[j + 1] += scale * second


@kernel
def clear(a: Any, n: int) -> None:
    for i in range(n):
        for j in range(n):
            a[i, j] = splat(0.0)


@kernel
def mirror(a: Any, n: int) -> None:
    """Copy the lower triangle onto the upper."""
    for i in range(n):
        for j in range(i):
            a[j, i] = a[i, j]


@_inlined
def _substitute(x: Any, i: int, factor: Any, j: int) -> None:
    """Divide X's tile at (i, j) by the transpose of the factor's tile at (j, j)."""
    p, q, r, s = factor[j][j:], factor[j + 1][j:], factor[j + 2][j:], factor[j + 3][j:]
    for offset in range(TILE):
        row = x[i + offset][j:]
        first = row[0] * p[0]
        second = (row[1] - first * q[0]) * q[1]
        third = (row[2] - first * r[0] - second * r[1]) * r[2]
        row[3] = (row[3] - first * s[0] - second * s[1] - third * s[2]) * s[3]
        row[0], row[1], row[2] = first, second, third


@kernel
def invert(a: Any, n: int, work: Any) -> Any:
    """Replace a lower triangle by all of its matrix's inverse. Return log |A|, or NaN."""
    log_determinant = splat(0.0)
    # Cholesky's L, with the reciprocals on its diagonal. Beside it, L⁻ᵀ grows in `work`.
    for j in range(0, n, TILE):
        _tile(a, a, a, j, j, 0, j, -1.0)
        pivots = splat(1.0)
        for column in range(j, j + TILE):
            for row in range(column, j + TILE):
                for t in range(j, column):
                    a[row, column] -= a[row, t] * a[column, t]
                if row == column:
                    a[row, row] = 1.0 / sqrt(a[row, row])
                    pivots *= a[row, row]
                else:
                    a[row, column] *= a[column, column]
        log_determinant -= 2.0 * log(pivots)
        for i in range(j + TILE, n, TILE):
            _tile(a, a, a, i, j, 0, j, -1.0)
            _substitute(a, i, a, j)
        for i in range(j + TILE):
            for t in range(TILE):
                work[i, j + t] = splat(1.0 if i == j + t else 0.0)
        for i in range(0, j + TILE, TILE):
            _tile(work, work, a, i, j, i, j, -1.0)
            _substitute(work, i, a, j)
    for i in range(n):
        for j in range(i + 1):
            a[i, j] = splat(0.0)
    for i in range(0, n, TILE):
        for j in range(0, i + TILE, TILE):
            _tile(a, work, work, i, j, i, n, 1.0)
    mirror(a, n)
    return log_determinant


@kernel
def subtract_sandwich(a: Any, b: Any, n: int, work: Any, out: Any) -> None:
    """Write the lower triangle of A − A·B·A to ``out``, for symmetric A and B. It may be B."""
    clear(work, n)
    for i in range(0, n, TILE):
        for j in range(0, n, TILE):
            _tile(work, a, b, i, j, 0, n, 1.0)
    for i in range(n):
        for j in range(i + 1):
            out[i, j] = a[i, j]
    for i in range(0, n, TILE):
        for j in range(0, i + TILE, TILE):
            _tile(out, work, a, i, j, 0, n, -1.0)


@kernel
def multiply(a: Any, x: Any, n: int, out: Any) -> None:
    for i in range(0, n, 2):
        first, second, upper, lower = splat(0.0), splat(0.0), a[i], a[i + 1]
        for j in range(n):
            first, second = first + upper[j] * x[j], second + lower[j] * x[j]
        out[i], out[i + 1] = first, second


@kernel
def fill_correlation(
    x: Any, present: Any, n: int, inverse_range: Any, shape: Any, out: Any, work: Any
) -> None:
    """Write the lower triangle of `correlation`'s function at x (p, n), zero where not present."""
    linear, quadratic, d, total = shape[0], shape[1], work[0], work[1]
    for i in range(n):
        row = out[i]
        for j in range(i + 1):
            row[j], total[j] = present[i] * present[j], splat(0.0)
        for factor in range(1 if shape[3] else len(x)):
            _distances(x, i, inverse_range, shape, factor, d, work[2])
            for j in range(i + 1):
                row[j] *= 1.0 + d[j] * (linear + quadratic * d[j])
                total[j] += d[j]
        for j in range(i + 1):
            row[j] *= decay(total[j])


@kernel
def _distances(
    x: Any, i: int, inverse_range: Any, shape: Any, factor: int, out: Any, squares: Any
) -> None:
    """The d of one factor, from point i to itself and the earlier ones; and ‖u‖² if isotropic."""
    if shape[3]:
        for j in range(i + 1):
            squares[j] = splat(1e-200)
        for axis in range(len(x)):
            line, scale = x[axis], inverse_range[axis]
            for j in range(i + 1):
                step = (line[j] - line[i]) * scale
                squares[j] += step * step
        for j in range(i + 1):
            out[j] = sqrt(squares[j])
    else:
        line, scale = x[factor], inverse_range[factor]
        for j in range(i + 1):
            out[j] = absolute(line[j] - line[i]) * scale
    if shape[2] != 1.0:
        for j in range(i + 1):
            out[j] = power(out[j], shape[2])


@kernel
def differentiate(
    x: Any, n: int, variance: float, inverse_range: Any, shape: Any, correlation: Any,
    score: Any, precision: Any, gradient: Any, work: Any,
) -> None:  # fmt: skip
    """As `correlation.covariance_gradient`: for each inverse range, and last for the variance."""
    linear, quadratic, p = shape[0], shape[1], len(x)
    d, weighted, pull = work[0], work[1], work[2]
    for axis in range(p + 1):
        gradient[axis] = splat(0.0)
    for i in range(n):
        row, entries, total = correlation[i], precision[i], splat(0.0)
        for j in range(i + 1):
            weighted[j] = row[j] * (score[i] * score[j] - entries[j])
            total += weighted[j]
        gradient[p] += total - 0.5 * weighted[i]
        for axis in range(p):
            if axis == 0 or not shape[3]:
                _distances(x, i, inverse_range, shape, axis, d, pull)
                for j in range(i):
                    polynomial = 1.0 + d[j] * (linear + quadratic * d[j])
                    change = weighted[j] * d[j] * (linear + 2 * quadratic * d[j] - polynomial)
                    pull[j] = change / (polynomial * pull[j] if shape[3] else polynomial)
            line, scale, total = x[axis], inverse_range[axis], splat(0.0)
            for j in range(i):
                step = (line[j] - line[i]) * scale
                total += pull[j] * step * step if shape[3] else pull[j]
            gradient[axis] += total * (shape[2] * variance / scale)
