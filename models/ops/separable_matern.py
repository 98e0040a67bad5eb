"""Separable Matérn correlations of any smoothness, from a table.

M(x) = 2^(1−ν)/Γ(ν) · x^ν K_ν(x) needs a Bessel function at ν = 2, which would cost more than
the factorisations that follow. M is smooth in u = √x for every ν used here, so piecewise
quintics in u give it to rounding error in a few nanoseconds.
"""

from functools import cache

import numpy as np
from numba import njit
from scipy import special

SMOOTHNESSES = (0.5, 1.5, 2.0, 2.5, 3.5)

_PIECES = 1024
_PIECES_PER_ROOT = 128.0  # So the table ends at x = 64, where every M is below 1e-23.


@cache
def matern_table(smoothness: float) -> np.ndarray:
    """Coefficients (piece, power) of the quintics; each meets M at both ends of its piece."""
    nodes = (1 - np.cos(np.pi * np.arange(6) / 5)) / 2
    x = ((np.arange(_PIECES)[:, None] + nodes) / _PIECES_PER_ROOT) ** 2
    values = np.ones_like(x)
    apart = x > 0
    values[apart] = x[apart] ** smoothness * special.kv(smoothness, x[apart])
    values[apart] *= 2 ** (1 - smoothness) / special.gamma(smoothness)
    return np.ascontiguousarray(np.linalg.solve(np.vander(nodes, increasing=True), values.T).T)


@njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy", inline="always")
def matern(root: float, table: np.ndarray) -> tuple[float, float]:
    """M(x) and d log M / d log x, at x = root²."""
    position = root * _PIECES_PER_ROOT
    if not position < _PIECES:
        return 0.0, 0.0
    i = np.uint64(position)
    t = position - i
    high = table[i, 3] + t * (table[i, 4] + t * table[i, 5])
    value = table[i, 0] + t * (table[i, 1] + t * (table[i, 2] + t * high))
    high = 3 * table[i, 3] + t * (4 * table[i, 4] + t * 5 * table[i, 5])
    return value, 0.5 * position * (table[i, 1] + t * (2 * table[i, 2] + t * high)) / value


@njit(cache=True, nogil=True)
def cross_correlation(a: np.ndarray, b: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Correlations (m, n) of points (m, d) with points (n, d), both divided by the ranges."""
    out = np.empty((a.shape[0], b.shape[0]))
    for i in range(a.shape[0]):
        for j in range(b.shape[0]):
            product = 1.0
            for axis in range(a.shape[1]):
                product *= matern(np.sqrt(abs(a[i, axis] - b[j, axis])), table)[0]
            out[i, j] = product
    return out


@njit(cache=True, nogil=True)
def correlation(points: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Correlations (n, n) among points (n, d) that are divided by the ranges."""
    out = np.empty((points.shape[0], points.shape[0]))
    for i in range(points.shape[0]):
        out[i, i] = 1.0
        for j in range(i):
            product = 1.0
            for axis in range(points.shape[1]):
                product *= matern(np.sqrt(abs(points[i, axis] - points[j, axis])), table)[0]
            out[i, j] = out[j, i] = product
    return out


@njit(cache=True, nogil=True)
def log_range_gradient(points: np.ndarray, weights: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Gradient (d,) of Σ S∘R in the log ranges, given the lower triangle of ``weights`` = S∘R."""
    out = np.zeros(points.shape[1])
    for i in range(points.shape[0]):
        for j in range(i):
            for axis in range(points.shape[1]):
                distance = abs(points[i, axis] - points[j, axis])
                out[axis] -= 2 * weights[i, j] * matern(np.sqrt(distance), table)[1]
    return out
