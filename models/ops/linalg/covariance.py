"""Covariance matrices of stationary kernels, and a normal density's gradient through them.

With uₜ the difference along axis t times its inverse range, a correlation is a product of factors
(1 + c₁d + c₂d²)·exp(−d): one per axis with d = |uₜ|^power, or one in all with d = ‖u‖^power.
A ``shape`` is the array (c₁, c₂, power, isotropic), as `ops.correlation` makes it. Points are
(p, n), so that every loop is over contiguous memory.

One large matrix is written as an upper triangle, for `lapack`, and a SIMD batch of small ones as a
lower triangle, for `simd`. Both are built a row at a time, by the first two functions: those are
compiled for floats and for vectors, each time with their caller's ``fastmath``.
"""

import math

import numpy as np
from numba import njit

from .simd import FAR, Vector, Vectors, decay, inlined, kernel, splat

# Reordering sums lets the loops vectorise. NaN and infinity keep their meaning.
_fast = njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"})
_exact = njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})


@inlined
def _distances(
    origin: np.ndarray, points: np.ndarray, first: int, count: int, inverse_range: np.ndarray,
    shape: np.ndarray, factor: int, least: float | Vector, work: np.ndarray,
) -> None:  # fmt: skip
    """Put one factor's d in ``work[0]``, from ``origin`` to ``count`` points from ``first`` on.

    If isotropic, also put ``least`` + ‖u‖² in ``work[2]``.
    """
    d, squares = work[0], work[2]
    if shape[3]:
        for j in range(count):
            squares[j] = least
        for t in range(len(points)):
            row, start, scale = points[t, first:], origin[t], inverse_range[t]
            for j in range(count):
                step = (row[j] - start) * scale
                squares[j] += step * step
        for j in range(count):
            d[j] = math.sqrt(squares[j])
    else:
        row, start, scale = points[factor, first:], origin[factor], inverse_range[factor]
        for j in range(count):
            d[j] = abs(row[j] - start) * scale
    if shape[2] != 1.0:
        for j in range(count):
            d[j] = d[j] ** shape[2]


@inlined
def _multiply_by_polynomials(
    origin: np.ndarray, points: np.ndarray, first: int, count: int, inverse_range: np.ndarray,
    shape: np.ndarray, least: float | Vector, out: np.ndarray, work: np.ndarray,
) -> None:  # fmt: skip
    """Add each factor's d to ``work[1]``, so that one exponential serves them all."""
    linear, quadratic, d, total = shape[0], shape[1], work[0], work[1]
    for factor in range(1 if shape[3] else len(points)):
        _distances(origin, points, first, count, inverse_range, shape, factor, least, work)
        for j in range(count):
            out[j] *= 1.0 + d[j] * (linear + quadratic * d[j])
            total[j] += d[j]


@_exact
def scale_by_decay(values: np.ndarray, distance: np.ndarray) -> None:
    """Multiply ``values`` by exp(−distance). Far away, even an infinite one becomes zero."""
    for j in range(len(values)):
        scaled = values[j] * decay(distance[j])
        values[j] = scaled if distance[j] < FAR else 0.0


@_fast
def _row(
    origin: np.ndarray, points: np.ndarray, first: int, variance: float,
    inverse_range: np.ndarray, shape: np.ndarray, out: np.ndarray, work: np.ndarray,
) -> None:  # fmt: skip
    """Covariances from ``origin`` to the points from ``first`` on. ``work`` is (3, n)."""
    total = work[1]
    for j in range(len(out)):
        out[j], total[j] = variance, 0.0
    _multiply_by_polynomials(origin, points, first, len(out), inverse_range, shape, 0.0, out, work)
    scale_by_decay(out, total)


@_fast
def fill_covariance(
    points: np.ndarray, variance: float, inverse_range: np.ndarray, shape: np.ndarray,
    out: np.ndarray,
) -> None:  # fmt: skip
    """Write the upper triangle of the points' covariance."""
    work = np.empty((3, len(out)))
    for i in range(len(out)):
        _row(points[:, i], points, i, variance, inverse_range, shape, out[i, i:], work)


@_fast
def cross_correlation(
    rows: np.ndarray, columns: np.ndarray, inverse_range: np.ndarray, shape: np.ndarray
) -> np.ndarray:
    """The correlations (m, n) between points (p, m) and points (p, n)."""
    out, work = np.empty((rows.shape[1], columns.shape[1])), np.empty((3, columns.shape[1]))
    for i in range(len(out)):
        _row(rows[:, i], columns, np.int64(0), np.float64(1), inverse_range, shape, out[i], work)
    return out


@_fast
def covariance_gradient(
    points: np.ndarray, variance: float, inverse_range: np.ndarray, shape: np.ndarray,
    score: np.ndarray, precision: np.ndarray, range_gradient: np.ndarray,
) -> float:  # fmt: skip
    """Differentiate a normal log-density through one covariance term K.

    Each derivative is ½·tr((score·scoreᵀ − precision)·dK). Those for the inverse ranges are
    written to ``range_gradient``, and the one for the variance is returned.
    """
    n, linear, quadratic, power = len(score), shape[0], shape[1], shape[2]
    work, products = np.empty((3, n)), np.empty(n)
    d, share, squares, variance_gradient = work[0], work[1], work[2], 0.0
    for i in range(n):
        weighted = products[i:]
        _row(points[:, i], points, i, np.float64(1), inverse_range, shape, weighted, work)
        weighted[0] /= 2  # the upper triangle stands for both, so the diagonal counts half
        later, entries, own = score[i:], precision[i, i:], score[i]
        for j in range(n - i):
            weighted[j] *= own * later[j] - entries[j]
            variance_gradient += weighted[j]
        for t in range(len(points)):
            if shape[3]:
                row, start, scale = points[t, i:], points[t, i], inverse_range[t]
                for j in range(n - i):
                    share[j] = ((row[j] - start) * scale) ** 2 / (squares[j] + 1e-300)
            else:
                _distances(points[:, i], points, i, n - i, inverse_range, shape, t, 0.0, work)
                for j in range(n - i):
                    share[j] = 1.0
            total = 0.0
            for j in range(n - i):
                slope = (linear + 2 * quadratic * d[j]) / (1 + d[j] * (linear + quadratic * d[j]))
                total += weighted[j] * share[j] * d[j] * (slope - 1)
            range_gradient[t] += total * power * variance / inverse_range[t]
    return variance_gradient


@kernel
def fill_batch(
    x: Vectors, present: Vectors, n: int, inverse_range: np.ndarray, shape: np.ndarray,
    out: Vectors, work: Vectors,
) -> None:  # fmt: skip
    """Write the lower triangle of the correlations at x (p, n), zero where not present."""
    total, least = work[1], splat(1e-200)
    for i in range(n):
        row = out[i]
        for j in range(i + 1):
            row[j], total[j] = present[i] * present[j], splat(0.0)
        _multiply_by_polynomials(x[:, i], x, 0, i + 1, inverse_range, shape, least, row, work)
        for j in range(i + 1):
            row[j] *= decay(total[j])


@kernel
def batch_gradient(
    x: Vectors, n: int, variance: float, inverse_range: np.ndarray, shape: np.ndarray,
    correlation: Vectors, score: Vectors, precision: Vectors, gradient: Vectors, work: Vectors,
) -> None:  # fmt: skip
    """As `covariance_gradient`: for each inverse range, and last for the variance.

    Small matrices are worth keeping, so this reads the ``correlation`` where that recomputes it.
    """
    linear, quadratic, p, least = shape[0], shape[1], len(x), splat(1e-200)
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
                _distances(x[:, i], x, 0, i, inverse_range, shape, axis, least, work)
                for j in range(i):
                    polynomial = 1.0 + d[j] * (linear + quadratic * d[j])
                    change = weighted[j] * d[j] * (linear + 2 * quadratic * d[j] - polynomial)
                    pull[j] = change / (polynomial * pull[j] if shape[3] else polynomial)
            line, scale, total = x[axis], inverse_range[axis], splat(0.0)
            for j in range(i):
                step = (line[j] - line[i]) * scale
                total += pull[j] * step * step if shape[3] else pull[j]
            gradient[axis] += total * (shape[2] * variance / scale)
