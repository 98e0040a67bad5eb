"""Separable Matérn correlations of any smoothness, in loops that vectorise.

M(x) = 2^(1−ν)/Γ(ν) · x^ν K_ν(x) needs a Bessel function at ν = 2, which would cost more than the
factorisations that follow. With u = √x and g = 1 + u/1.25, the quotient of M by g⁶·e^(−x) is
smooth in 1/g for every ν used here. One polynomial gives it to rounding error, and a product over
the inputs needs only one exponential. Where a closed form serves, `correlation`'s is faster.
"""

from functools import cache

import numpy as np
from numba import njit
from numpy.polynomial import chebyshev
from scipy import special

SMOOTHNESSES = (0.5, 1.5, 2.0, 2.5, 3.5)

_TERMS = 24
_KNEE = 1.25
_MAX_SQRT_X = 8.0  # At x = 64, every M is below 1e-23.
# The polynomial's variable is 1 − _SPAN·(1 − 1/g), which falls from 1 to −1 at _MAX_SQRT_X.
_SPAN = 2 * (_MAX_SQRT_X + _KNEE) / _MAX_SQRT_X

# With inline="always" in its place, the loops that call these do not vectorise.
_inlined = njit(cache=True, fastmath={"contract"}, error_model="numpy", forceinline=True)
_kernel = njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")


@cache
def matern_table(smoothness: float) -> np.ndarray:
    """Fit the polynomial as a Chebyshev series. Return its coefficients, highest power first."""
    nodes = chebyshev.chebpts1(20 * _TERMS)  # More than it needs, to average out their rounding.
    g = 1 / (1 - (1 - nodes) / _SPAN)
    x = (_KNEE * (g - 1)) ** 2
    values = x**smoothness * special.kve(smoothness, x) / g**6
    values *= 2 ** (1 - smoothness) / special.gamma(smoothness)
    series = chebyshev.chebfit(nodes, values, _TERMS - 1)
    series += chebyshev.chebfit(nodes, values - chebyshev.chebval(nodes, series), _TERMS - 1)
    return chebyshev.cheb2poly(series)[::-1].copy()


@_inlined
def matern_factor(sqrt_x: float, table: np.ndarray) -> tuple[float, float]:
    """Return M(x)·eˣ and d log M / d log x, given √x."""
    u = min(sqrt_x, _MAX_SQRT_X)
    g = 1 + u * (1 / _KNEE)
    inverse = 1 / g
    shift = u * inverse * (_SPAN / _KNEE)
    value = slope = 0.0
    for term in range(_TERMS):
        value, slope = value * (1 - shift) + table[term], slope * (1 - shift) + value
    log_slope = shift * (3 / _SPAN - inverse * slope / value / 2) - u * u
    return value * (g * g * g) ** 2, log_slope


@_inlined
def apply_decay(factors: float, distance: float) -> float:
    """Return a correlation, from the product of its `matern_factor`s and the sum of their x."""
    return factors * np.exp(-distance) if distance < 300 else 0.0


@_kernel
def _fill_row(point: np.ndarray, columns: np.ndarray, table: np.ndarray, row: np.ndarray) -> None:
    """Write the correlations of a point with the first ``len(row)`` of the ``columns`` (d, n)."""
    distance = np.zeros(len(row))
    row[:] = 1.0
    for axis in range(len(point)):
        here, others = point[axis], columns[axis]
        for j in range(len(row)):
            x = abs(here - others[j])
            row[j] *= matern_factor(np.sqrt(x), table)[0]
            distance[j] += x
    for j in range(len(row)):
        row[j] = apply_decay(row[j], distance[j])


@_kernel
def cross_correlation(a: np.ndarray, b: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return the correlations (m, n) of points (m, d) and (n, d), both divided by the ranges."""
    out, columns = np.empty((len(a), len(b))), b.T.copy()
    for i in range(len(a)):
        _fill_row(a[i], columns, table, out[i])
    return out


@_kernel
def correlation(points: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return the correlations (n, n) among points (n, d) that are divided by the ranges."""
    out, columns = np.empty((len(points), len(points))), points.T.copy()
    for i in range(len(points)):
        _fill_row(points[i], columns, table, out[i, :i])
        out[i, i] = 1.0
        for j in range(i):
            out[j, i] = out[i, j]
    return out


@_kernel
def log_range_gradient(points: np.ndarray, weights: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return the gradient (d,) of Σ S∘R in the log ranges.

    ``weights`` is S∘R, of which only the lower triangle is read.
    """
    columns = points.T.copy()
    sums = np.zeros(columns.shape)
    for i in range(len(points)):
        for axis in range(len(columns)):
            here, others, row, total = points[i, axis], columns[axis], weights[i], sums[axis]
            for j in range(i):
                total[j] -= 2 * row[j] * matern_factor(np.sqrt(abs(here - others[j])), table)[1]
    return sums.sum(axis=1)
