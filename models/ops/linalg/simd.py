"""A SIMD vector as a Numba number, so that one pass of plain loops solves a batch of problems.

LAPACK spends most of its time on overhead for matrices of a few dozen rows. With the same entry of
several matrices in one vector register, every instruction does useful work.

The matrices' sides are multiples of ``TILE``. Each is the leading n × n corner of a larger array,
so that all arguments have one Numba type.
"""

import math
import operator
from collections.abc import Callable

import numpy as np
from llvmlite import ir
from numba import config, njit, types
from numba.core import cgutils, codegen
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager, models
from numba.core.typeconv import Conversion
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, lower_builtin, lower_cast, register_model, type_callable

_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
WIDTH = 8 if "+avx512f" in _FEATURES else 4
TILE = 4
# Exponentials are zero from here on, which keeps slow denormals out of the factorisations.
FAR = 100.0

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_TAYLOR = tuple(1 / math.factorial(order) for order in range(13, -1, -1))
_ATANH = tuple(2 / order for order in range(21, 0, -2))
_LN2_HEAD, _LN2_TAIL = 0.693147180369123816490, 1.90821492927058770002e-10

# Without reference counts, which would cost more than a tile's arithmetic.
kernel = njit(cache=True, nogil=True, error_model="numpy", _nrt=False)
inlined = njit(error_model="numpy", _nrt=False, forceinline=True)

type Vectors = np.ndarray  # an array of `Vector`s, made by `view`
type Emit = Callable[..., ir.Value]  # writes LLVM's instructions, and returns their result


class Vector(types.Type):
    """``WIDTH`` floats, with arithmetic, ``abs``, ``math.sqrt`` and ``math.log``."""

    def can_convert_from(self, _: Context, other: types.Type) -> Conversion | None:
        return Conversion.safe if isinstance(other, types.Float | types.Integer) else None


_vector = Vector("Vector")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: Vector) -> None:
        super().__init__(manager, kind, _DOUBLES)


@lower_cast(types.Float, Vector)
@lower_cast(types.Integer, Vector)
def _broadcast(
    context: BaseContext, builder: ir.IRBuilder, given: types.Number, _: Vector, value: ir.Value
) -> ir.Value:
    number, vector = context.cast(builder, value, given, types.float64), _DOUBLES(ir.Undefined)
    for index in range(WIDTH):
        vector = builder.insert_element(vector, number, ir.IntType(32)(index))
    return vector


@intrinsic
def splat(_: Context, number: types.Number) -> tuple[Signature, Emit]:
    """Broadcast a number to every lane. Numba casts it to suit the signature."""
    return _vector(_vector), lambda context, builder, signature, values: values[0]


@intrinsic
def element(_: Context, vector: Vector, index: types.Integer) -> tuple[Signature, Emit]:
    return types.float64(vector, index), lambda _, builder, __, x: builder.extract_element(*x)


@intrinsic
def view(_: Context, array: types.Array) -> tuple[Signature, Emit]:
    """View a contiguous float array (..., WIDTH) as an array (...) of vectors."""
    result = types.Array(_vector, array.ndim - 1, "C", aligned=False)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        old = context.make_array(array)(context, builder, values[0])
        new = context.make_array(result)(context, builder)
        context.populate_array(
            new,
            data=builder.bitcast(old.data, new.data.type),
            shape=cgutils.unpack_tuple(builder, old.shape)[:-1],
            strides=cgutils.unpack_tuple(builder, old.strides)[:-1],
            itemsize=8 * WIDTH,
            meminfo=old.meminfo,
        )
        context.nrt.incref(builder, array, values[0])
        return cgutils.make_anonymous_struct(builder, [new[field] for field in range(len(new))])

    return result(array), generate


def _emit(builder: ir.IRBuilder, name: str, *values: ir.Value) -> ir.Value:
    """Emit one of LLVM's instructions or intrinsics, on floats or on vectors."""
    if name in ("fadd", "fsub", "fmul", "fdiv"):
        return getattr(builder, name)(*values, flags=("contract",))
    kind = values[0].type
    symbol = f"llvm.{name}.v{WIDTH}f64" if kind == _DOUBLES else f"llvm.{name}.f64"
    prototype = ir.FunctionType(kind, [kind] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), values)


def _unary(name: str, function: Callable[..., float]) -> None:
    """Lower Python's ``function`` of a vector to LLVM's ``name``."""

    @type_callable(function)
    def typed(_: Context) -> Callable[..., Vector | None]:
        return lambda x: _vector if x == _vector else None

    lower_builtin(function, Vector)(lambda _, builder, __, x: _emit(builder, name, *x))


def _binary(name: str, *operators: Callable[..., float]) -> None:
    """Lower binary operators to LLVM's ``name``. Numba casts a scalar operand to a vector."""

    def typed(_: Context) -> Callable[..., Signature | None]:
        return lambda x, y: _vector(_vector, _vector) if _vector in (x, y) else None

    for function in operators:
        type_callable(function)(typed)
        lower_builtin(function, Vector, Vector)(lambda _, builder, __, x: _emit(builder, name, *x))


_unary("fabs", abs)
_unary("sqrt", math.sqrt)
_unary("log", math.log)
_binary("fadd", operator.add, operator.iadd)
_binary("fsub", operator.sub, operator.isub)
_binary("fmul", operator.mul, operator.imul)
_binary("fdiv", operator.truediv)


@intrinsic
def decay(_: Context, distance: types.Float | Vector) -> tuple[Signature, Emit]:
    """Return exp(−distance), to rounding. Unlike libm's exp, it lets a loop vectorise.

    The caller must not be compiled with ``reassoc``, which would undo the rounding step.
    """
    return distance(distance), lambda _, builder, __, x: _emit_decay(builder, *x)


def _emit_decay(builder: ir.IRBuilder, distance: ir.Value) -> ir.Value:
    """Emit exp(−distance) by range reduction: 2^(−halvings) times a Taylor series.

    An LLVM constant fills every lane of a vector.
    """
    real = distance.type
    integer = ir.VectorType(ir.IntType(64), WIDTH) if real == _DOUBLES else ir.IntType(64)
    near = builder.fcmp_ordered("<", distance, real(FAR))
    d = builder.select(near, distance, real(FAR))
    # Adding 1.5·2⁵² rounds to an integer, and leaves that in the lowest bits.
    shift = real(1.5 * 2**52 + 1023)
    shifted = _emit(builder, "fmuladd", d, real(-1 / math.log(2)), shift)
    halvings = builder.fsub(shift, shifted)
    rest = _emit(builder, "fmuladd", halvings, real(_LN2_HEAD), builder.fneg(d))
    rest = _emit(builder, "fmuladd", halvings, real(_LN2_TAIL), rest)
    series = _emit_polynomial(builder, _TAYLOR, rest)
    power = builder.bitcast(builder.shl(builder.bitcast(shifted, integer), integer(52)), real)
    return builder.select(near, builder.fmul(series, power), real(0.0))


@intrinsic
def logarithm(_: Context, x: types.Float | Vector) -> tuple[Signature, Emit]:
    """Return log x, vectorisably. It is −1e100 at zero, so that zero times it is still zero."""
    return x(x), lambda _, builder, __, values: _emit_logarithm(builder, *values)


def _emit_logarithm(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """Emit log x. For x = 2^doublings·m with √½ ≤ m < √2, log m is 2·atanh((m − 1)/(m + 1))."""
    real = x.type
    integer = ir.VectorType(ir.IntType(64), WIDTH) if real == _DOUBLES else ir.IntType(64)
    one, sqrt_half, large = (int(np.float64(v).view(np.int64)) for v in (1, 0.5**0.5, 2**52))
    bits = builder.bitcast(x, integer)
    exponent = builder.lshr(builder.add(bits, integer(one - sqrt_half)), integer(52))
    scaled = builder.sub(builder.add(bits, integer(one)), builder.shl(exponent, integer(52)))
    m = builder.bitcast(scaled, real)
    # AVX2 cannot convert 64-bit integers to floats, so they go into the low bits of 2⁵².
    shifted = builder.bitcast(builder.or_(exponent, integer(large)), real)
    doublings = builder.fsub(shifted, real(2.0**52 + 1023))
    s = builder.fdiv(builder.fsub(m, real(1.0)), builder.fadd(m, real(1.0)))
    rest = builder.fmul(s, _emit_polynomial(builder, _ATANH, builder.fmul(s, s)))
    result = _emit(builder, "fmuladd", doublings, real(math.log(2)), rest)
    return builder.select(builder.fcmp_ordered("==", x, real(0.0)), real(-1e100), result)


def _emit_polynomial(builder: ir.IRBuilder, terms: tuple[float, ...], x: ir.Value) -> ir.Value:
    """Emit a polynomial by Horner's rule. The ``terms`` run from the highest power down."""
    series = x.type(terms[0])
    for term in terms[1:]:
        series = _emit(builder, "fmuladd", series, x, x.type(term))
    return series


@inlined
def _tile(
    c: Vectors, a: Vectors, b: Vectors, i: int, j: int, start: int, stop: int, scale: float
) -> None:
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


@inlined
def _add_pair(row: Vectors, j: int, scale: float, first: Vector, second: Vector) -> None:
    row[j] += scale * first
    row[j + 1] += scale * second


@kernel
def mirror(a: Vectors, n: int) -> None:
    """Copy the lower triangle onto the upper."""
    for i in range(n):
        for j in range(i):
            a[j, i] = a[i, j]


@inlined
def _substitute(x: Vectors, i: int, factor: Vectors, j: int) -> None:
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
def cholesky(a: Vectors, n: int) -> Vector:
    """Replace a lower triangle by L, with reciprocals on its diagonal. Return log |A|, or NaN."""
    log_determinant = splat(0.0)
    for j in range(0, n, TILE):
        for i in range(j, n, TILE):
            _tile(a, a, a, i, j, 0, j, -1.0)
        pivots = splat(1.0)
        for column in range(j, j + TILE):
            for row in range(column, j + TILE):
                for t in range(j, column):
                    a[row, column] -= a[row, t] * a[column, t]
                if row == column:
                    a[row, row] = 1.0 / math.sqrt(a[row, row])
                    pivots *= a[row, row]
                else:
                    a[row, column] *= a[column, column]
        log_determinant -= 2.0 * math.log(pivots)
        for i in range(j + TILE, n, TILE):
            _substitute(a, i, a, j)
    return log_determinant


@kernel
def invert_factorised(a: Vectors, n: int, work: Vectors) -> None:
    """Replace `cholesky`'s result by all of A⁻¹. L⁻ᵀ is built in ``work``."""
    for j in range(0, n, TILE):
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


@kernel
def subtract_sandwich(a: Vectors, b: Vectors, n: int, work: Vectors, out: Vectors) -> None:
    """Write the lower triangle of A − A·B·A to ``out``, for symmetric A and B. It may be B."""
    for i in range(n):
        for j in range(n):
            work[i, j] = splat(0.0)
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
def multiply(a: Vectors, x: Vectors, n: int, out: Vectors) -> None:
    for i in range(0, n, 2):
        first, second, upper, lower = splat(0.0), splat(0.0), a[i], a[i + 1]
        for j in range(n):
            first, second = first + upper[j] * x[j], second + lower[j] * x[j]
        out[i], out[i + 1] = first, second


@kernel
def multiply_rows(a: Vectors, rows: Vectors, count: int, n: int, out: Vectors) -> None:
    """Multiply each of the first ``count`` rows by a symmetric A."""
    tiled = count - count % TILE
    for i in range(0, tiled, TILE):
        for t in range(TILE):
            for j in range(n):
                out[i + t, j] = splat(0.0)
        for j in range(0, n, TILE):
            _tile(out, rows, a, i, j, 0, n, 1.0)
    for i in range(tiled, count):
        multiply(a, rows[i], n, out[i])


@kernel
def subtract_gram(a: Vectors, rows: Vectors, n: int, work: Vectors) -> None:
    """Subtract rowsᵀ·rows from A's lower triangle. ``work`` takes their transpose."""
    for t in range(len(rows)):
        for i in range(n):
            work[i, t] = rows[t, i]
    for i in range(0, n if len(rows) else 0, TILE):
        for j in range(0, i + TILE, TILE):
            _tile(a, work, work, i, j, 0, len(rows), -1.0)


@kernel
def pack(a: Vectors, n: int, out: Vectors, at: int) -> int:
    """Write a lower triangle row after row from ``out[at]`` on. Return where it ends."""
    for i in range(n):
        row, packed = a[i], out[at:]
        for j in range(i + 1):
            packed[j] = row[j]
        at += i + 1
    return at


@kernel
def multiply_packed(packed: Vectors, x: Vectors, n: int, out: Vectors) -> None:
    """Multiply x by a symmetric matrix in the packed storage of `pack`."""
    for i in range(n):
        row, x_i, total = packed[i * (i + 1) // 2 :], x[i], splat(0.0)
        for j in range(i):
            total += row[j] * x[j]
            out[j] += row[j] * x_i
        out[i] = total + row[i] * x_i


@kernel
def solve_packed(packed: Vectors, x: Vectors, n: int) -> None:
    """Replace x by A⁻¹x, given `cholesky`'s result from `pack`."""
    for i in range(n):
        row, total = packed[i * (i + 1) // 2 :], x[i]
        for j in range(i):
            total -= row[j] * x[j]
        x[i] = total * row[i]
    for i in range(n - 1, -1, -1):
        row = packed[i * (i + 1) // 2 :]
        x_i = x[i] = x[i] * row[i]
        for j in range(i):
            x[j] -= row[j] * x_i
