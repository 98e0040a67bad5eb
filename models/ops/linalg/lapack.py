"""SciPy's BLAS and LAPACK for cached Numba code, and in-place dense algebra on them.

Arrays are row-major with contiguous rows, and may be blocks of larger arrays. Symmetric and
triangular matrices live in their **upper** triangle, and A = UᵀU. Fortran sees each transposed.
"""

from collections.abc import Callable

import numpy as np
from llvmlite import binding, ir
from numba import njit, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import get_cython_function_address, intrinsic

LEFT, RIGHT, LOWER, UPPER, PLAIN, TRANSPOSED = (ord(flag) for flag in "LRLUNT")
_SMALL_TRIANGLE = 32
_kernel = njit(cache=True, nogil=True)


def _routine(library: str, name: str) -> Callable[[tuple[np.ndarray | float, ...]], int]:
    """Bind a routine, which then takes one tuple of the Fortran arguments in their order.

    An array stands for the address of its first element, so a slice of a flat buffer is a matrix
    with any leading dimension. The result is the last argument after the call: LAPACK's ``info``.
    """
    # A symbol is resolved again in each process, whereas an address would make the cache stale.
    symbol = f"terracal_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        addresses = []
        arguments = cgutils.unpack_tuple(builder, values[0])
        for kind, value in zip(signature.args[0], arguments, strict=True):
            if isinstance(kind, types.Array):
                address = context.make_array(kind)(context, builder, value).data
            else:
                # On little-endian machines an int64 also reads as an int32 or as a character.
                address = cgutils.alloca_once_value(builder, value)
            addresses.append(builder.bitcast(address, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(addresses))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), addresses)
        return builder.load(builder.bitcast(addresses[-1], cgutils.int32_t.as_pointer()))

    def call(_: Context, arguments: types.BaseTuple) -> tuple[Signature, Callable[..., ir.Value]]:
        return types.int32(arguments), generate

    return intrinsic(call)


gemm = _routine("blas", "dgemm")
symm = _routine("blas", "dsymm")
symv = _routine("blas", "dsymv")
syrk = _routine("blas", "dsyrk")
trsv = _routine("blas", "dtrsv")
trsm = _routine("blas", "dtrsm")
trmm = _routine("blas", "dtrmm")
potrf = _routine("lapack", "dpotrf")
trtri = _routine("lapack", "dtrtri")
lauum = _routine("lapack", "dlauum")
pstrf = _routine("lapack", "dpstrf")


@_kernel
def _stride(a: np.ndarray) -> int:
    """Return Fortran's leading dimension."""
    return a.strides[0] // 8


@_kernel
def cholesky(a: np.ndarray) -> float:
    """Replace A by U. Return log |A|, or NaN if A is not positive definite."""
    if potrf((LOWER, len(a), a, _stride(a), 0)) != 0:
        return np.nan
    log_determinant = 0.0
    for i in range(len(a)):
        log_determinant += 2.0 * np.log(a[i, i])
    return log_determinant


@_kernel
def pivoted_cholesky(a: np.ndarray) -> tuple[np.ndarray, int]:
    """Factorise a semidefinite A, so that A = VᵀV for V = triu(a[:rank])[:, position].

    Returns ``position`` and ``rank``. The rows from ``rank`` on are left undefined.
    """
    n = len(a)
    pivots, rank, position = np.empty(n, np.int32), np.empty(1, np.int32), np.empty(n, np.int64)
    pstrf((LOWER, n, a, _stride(a), pivots, rank, -1.0, np.empty(2 * n), 0))
    for i in range(n):
        position[pivots[i] - 1] = i
    return position, int(rank[0])


@_kernel
def semidefinite_factor(a: np.ndarray) -> np.ndarray:
    """Return a square V with VᵀV = A, whose rows beyond the rank of A are zero."""
    triangle, factor = a.copy(), np.zeros(a.shape)
    position, rank = pivoted_cholesky(triangle)
    for i in range(rank):
        for j in range(len(a)):
            if position[j] >= i:
                factor[i, j] = triangle[i, position[j]]
    return factor


@_kernel
def multiply_by_triangle(
    u: np.ndarray, b: np.ndarray, scale: float, from_left: bool, transposed: bool
) -> None:
    """Replace B by scale·U·B or scale·B·U, with Uᵀ for U if ``transposed``."""
    flags = (RIGHT if from_left else LEFT, LOWER, TRANSPOSED if transposed else PLAIN, PLAIN)
    trmm((*flags, b.shape[1], b.shape[0], scale, u, _stride(u), b, _stride(b)))


@_kernel
def add_gram(c: np.ndarray, b: np.ndarray, scale: float) -> None:
    """Add scale·BᵀB to C."""
    if len(b):
        syrk((LOWER, PLAIN, len(c), len(b), scale, b, _stride(b), 1.0, c, _stride(c)))


@_kernel
def multiply_symmetric(a: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """Write ``rows``·A to ``out``."""
    n, width = len(a), _stride(rows)
    if len(rows) == 1:
        symv((LOWER, n, 1.0, a, _stride(a), rows, 1, 0.0, out, 1))
    else:
        symm((LEFT, LOWER, n, len(rows), 1.0, a, _stride(a), rows, width, 0.0, out, _stride(out)))


@_kernel
def solve_factorised(u: np.ndarray, rows: np.ndarray) -> None:
    """Multiply some ``rows`` by (UᵀU)⁻¹, in place."""
    n, width = len(u), _stride(rows)
    for transpose in (PLAIN, TRANSPOSED):
        if len(rows) == 1:
            trsv((LOWER, transpose, PLAIN, n, u, _stride(u), rows, 1))
        else:
            trsm((LEFT, LOWER, transpose, PLAIN, n, len(rows), 1.0, u, _stride(u), rows, width))


@_kernel
def invert_triangle(u: np.ndarray) -> None:
    """Replace U by U⁻¹, merging ever larger blocks: OpenBLAS's dtrtri takes twice as long."""
    n, size = len(u), _SMALL_TRIANGLE
    for start in range(0, n, size):
        block = u[start : start + size, start : start + size]
        trtri((LOWER, PLAIN, len(block), block, _stride(u), 0))
    while size < n:
        for start in range(0, n - size, 2 * size):
            first, second = slice(start, start + size), slice(start + size, start + 2 * size)
            multiply_by_triangle(u[first, first], u[first, second], -1.0, True, False)
            multiply_by_triangle(u[second, second], u[first, second], 1.0, False, False)
        size *= 2


@_kernel
def triangle_times_transpose(u: np.ndarray) -> None:
    """Replace U by U·Uᵀ."""
    lauum((LOWER, len(u), u, _stride(u), 0))


@_kernel
def invert_factorised(u: np.ndarray) -> None:
    """Replace U by (UᵀU)⁻¹."""
    invert_triangle(u)
    triangle_times_transpose(u)


@_kernel
def invert(a: np.ndarray) -> float:
    """Replace A by A⁻¹. Return log |A|, or NaN if A is not positive definite."""
    log_determinant = cholesky(a)
    if np.isfinite(log_determinant):
        invert_factorised(a)
    return log_determinant


@_kernel
def mirror(a: np.ndarray) -> None:
    """Copy the upper triangle onto the lower, in tiles that stay in the cache."""
    n = len(a)
    for start in range(0, n, 16):
        for j in range(start + 1, n):
            for i in range(start, min(start + 16, j)):
                a[j, i] = a[i, j]


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@njit(cache=True, nogil=True, fastmath={"contract"})
def add(target: np.ndarray, source: np.ndarray, scale: float) -> None:
    """Add scale·``source`` to ``target``."""
    for j in range(len(target)):
        target[j] += scale * source[j]


@_kernel
def copy(target: np.ndarray, source: np.ndarray) -> None:
    """Copy by a loop, which compiles and runs faster than assigning to a slice."""
    for j in range(len(target)):
        target[j] = source[j]
