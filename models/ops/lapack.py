"""In-place BLAS and LAPACK for Numba code that is cached on disk.

The routines are SciPy's, linked by name: a function that holds a raw pointer cannot be cached.
Arrays are row-major with contiguous rows, and may be blocks of larger arrays. Symmetric and
triangular matrices live in their **upper** triangle, and A = UᵀU. Fortran sees each transposed.
"""

from typing import Any

import llvmlite.binding
import numpy as np
from numba import njit, types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

_LEFT, _LOWER, _NO, _RIGHT, _TRANSPOSE = (np.uint8(ord(letter)) for letter in "LLNRT")
_SMALL_TRIANGLE = 32


def routine(library: str, name: str, arguments: int) -> Any:
    """Link a routine of SciPy's ``"blas"`` or ``"lapack"``. Every argument is a pointer."""
    symbol = f"terracal_{name}"
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(symbol, address)
    return types.ExternalFunction(symbol, types.void(*[types.voidptr] * arguments))


@intrinsic
def ref(typing_context: Any, value: Any) -> Any:
    """A pointer to a copy of a number. Integers wider than a character become Fortran's."""
    wide = isinstance(value, types.Integer) and value.bitwidth > 8
    stored = types.int32 if wide else types.unliteral(value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = context.cast(builder, arguments[0], value, stored)
        return builder.bitcast(cgutils.alloca_once_value(builder, number), cgutils.voidptr_t)

    return types.voidptr(value), generate


@intrinsic
def data(typing_context: Any, array: Any) -> Any:
    """A pointer to an array's first element. The caller keeps the array alive."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = context.make_array(array)(context, builder, arguments[0]).data
        return builder.bitcast(pointer, cgutils.voidptr_t)

    return types.voidptr(array), generate


_dpotrf = routine("lapack", "dpotrf", 5)
_dpstrf = routine("lapack", "dpstrf", 9)
_dtrtri = routine("lapack", "dtrtri", 6)
_dlauum = routine("lapack", "dlauum", 5)
_dtrmm = routine("blas", "dtrmm", 11)
_dsyrk = routine("blas", "dsyrk", 10)
_dsymv = routine("blas", "dsymv", 10)

# fmt: off


@njit(cache=True, nogil=True)
def cholesky(a: np.ndarray) -> float:
    """Replace A by U. Return log |A|, or NaN if A is not positive definite."""
    info = np.zeros(1, np.int32)
    _dpotrf(ref(_LOWER), ref(len(a)), data(a), ref(a.strides[0] // 8), data(info))
    if info[0] != 0:
        return np.nan
    log_determinant = 0.0
    for i in range(len(a)):
        log_determinant += 2.0 * np.log(a[i, i])
    return log_determinant


@njit(cache=True, nogil=True)
def pivoted_cholesky(a: np.ndarray) -> tuple[np.ndarray, int]:
    """Factorise a semidefinite A, so that A[order][:, order] = UᵀU with U = a[:rank].

    Returns ``order`` and ``rank``. The rows from ``rank`` on are left undefined.
    """
    n = len(a)
    integers = np.zeros(n + 2, np.int32)  # the order, the rank, the status
    work = np.empty(2 * n)
    _dpstrf(ref(_LOWER), ref(n), data(a), ref(a.strides[0] // 8), data(integers),
            data(integers[n:]), ref(-1.0), data(work), data(integers[n + 1:]))
    order = np.empty(len(work) // 2, np.int64)  # reading `work` keeps it alive until here
    for i in range(n):
        order[i] = integers[i] - 1
    return order, int(integers[n])


@njit(cache=True, nogil=True)
def multiply_by_triangle(
    u: np.ndarray, b: np.ndarray, scale: float, from_left: bool, transposed: bool
) -> None:
    """Replace B by scale·U·B or scale·B·U, with Uᵀ for U if ``transposed``."""
    _dtrmm(ref(_RIGHT if from_left else _LEFT), ref(_LOWER),
           ref(_TRANSPOSE if transposed else _NO), ref(_NO), ref(b.shape[1]), ref(b.shape[0]),
           ref(scale), data(u), ref(u.strides[0] // 8), data(b), ref(b.strides[0] // 8))


@njit(cache=True, nogil=True)
def add_gram(c: np.ndarray, b: np.ndarray, scale: float) -> None:
    """Add scale·BᵀB to C."""
    _dsyrk(ref(_LOWER), ref(_NO), ref(len(c)), ref(len(b)), ref(scale),
           data(b), ref(b.strides[0] // 8), ref(1.0), data(c), ref(c.strides[0] // 8))


@njit(cache=True, nogil=True)
def symmetric_product(a: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return A·x, for a contiguous x."""
    y = np.empty(len(a))
    _dsymv(ref(_LOWER), ref(len(a)), ref(1.0), data(a), ref(a.strides[0] // 8),
           data(x), ref(1), ref(0.0), data(y), ref(1))
    return y


@njit(cache=True, nogil=True)
def invert_triangle(u: np.ndarray) -> None:
    """Replace U by U⁻¹, merging ever larger blocks: OpenBLAS's dtrtri takes twice as long."""
    n, size = len(u), _SMALL_TRIANGLE
    for start in range(0, n, size):
        block = u[start:start + size, start:start + size]
        _dtrtri(ref(_LOWER), ref(_NO), ref(len(block)), data(block), ref(u.strides[0] // 8),
                ref(0))
    while size < n:
        for start in range(0, n - size, 2 * size):
            first, second = slice(start, start + size), slice(start + size, start + 2 * size)
            multiply_by_triangle(u[first, first], u[first, second], -1.0, True, False)
            multiply_by_triangle(u[second, second], u[first, second], 1.0, False, False)
        size *= 2


@njit(cache=True, nogil=True)
def triangle_times_transpose(u: np.ndarray) -> None:
    """Replace U by U·Uᵀ."""
    _dlauum(ref(_LOWER), ref(len(u)), data(u), ref(u.strides[0] // 8), ref(0))


# fmt: on


@njit(cache=True, nogil=True)
def invert(a: np.ndarray) -> float:
    """Replace A by A⁻¹. Return log |A|, or NaN if A is not positive definite."""
    log_determinant = cholesky(a)
    if np.isfinite(log_determinant):
        invert_triangle(a)
        triangle_times_transpose(a)
    return log_determinant


@njit(cache=True, nogil=True)
def mirror(a: np.ndarray) -> None:
    """Copy the upper triangle onto the lower, in tiles that stay in the cache."""
    n = len(a)
    for start in range(0, n, 16):
        for j in range(start + 1, n):
            for i in range(start, min(start + 16, j)):
                a[j, i] = a[i, j]
