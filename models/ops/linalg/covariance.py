"""Covariance matrices of stationary kernels, and a normal density's gradient through them.

With uₜ the difference along axis t times its inverse range, a correlation is a product of factors
(1 + c₁d + c₂d²)·exp(−d): one per axis with d = |uₜ|^power, or one in all with d = ‖u‖^power.
As `ops.correlation` makes them, a ``shape`` is the array (c₁, c₂, whether there is a power, whether
there is one factor in all, whether Cauchy's (1 + 4d)^−¼ replaces exp(−d), 0), and a ``falloff``
holds the p inverse ranges and then the power. A last entry other than 0 counts the scales of a
`multiscale` kernel. Points are (p, n), so that every loop is over contiguous memory.

A point may be the mean over a box. Then p more rows hold the variance of position within each
box, and a difference is the root mean square one between places in two boxes. That
keeps the matrix positive definite, since each kernel is a mixture of Gaussian ones.

One large matrix is written as an upper triangle, for `lapack`, and a SIMD batch of small ones as a
lower triangle, for `simd`. Both are built a row at a time, by the first four functions: those are
compiled for floats and for vectors, the last three each time with their caller's ``fastmath``.
"""

import math

import numpy as np
from numba import njit
from numba.extending import register_jitable

from . import multiscale
from .multiscale import WORK_ROWS
from .simd import FAR, Vectors, decay, inlined, kernel, logarithm, splat

# Reordering sums lets the loops vectorise. NaN and infinity keep their meaning.
_fast = njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"})
_exact = njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"}, _nrt=False)


@_exact
def _raise_to_power(count: int, power: float, work: np.ndarray) -> None:
    """Set d = ‖u‖^power, in two loops, since one would be too long to pipeline."""
    d, squares, logs = work[0], work[2], work[3]
    for j in range(count):
        logs[j] = 0.5 * logarithm(squares[j])
    for j in range(count):
        d[j] = decay(-power * logs[j])


@inlined
def _distances(
    origin: np.ndarray, points: np.ndarray, first: int, count: int, falloff: np.ndarray,
    shape: np.ndarray, factor: int, work: np.ndarray,
) -> None:  # fmt: skip
    """Put one factor's d in ``work[0]``, from ``origin`` to ``count`` points from ``first`` on."""
    d, squares, p = work[0], work[2], len(falloff) - 1
    if not (shape[2] or shape[3] or len(points) > p):
        row, start, scale = points[factor, first:], origin[factor], falloff[factor]
        for j in range(count):
            d[j] = abs(row[j] - start) * scale
        return
    for j in range(count):
        squares[j] = 0.0
    for t in range(factor, p if shape[3] else factor + 1):
        row, start, scale = points[t, first:], origin[t], falloff[t]
        for j in range(count):
            step = (row[j] - start) * scale
            squares[j] += step * step
        if len(points) > p:
            row, start = points[p + t, first:], origin[p + t]
            for j in range(count):
                squares[j] += (row[j] + start) * (scale * scale)
    if shape[2]:
        _raise_to_power(count, falloff[-1], work)
    else:
        for j in range(count):
            d[j] = math.sqrt(squares[j])


@inlined
def _multiply_by_polynomials(
    origin: np.ndarray, points: np.ndarray, first: int, count: int, falloff: np.ndarray,
    shape: np.ndarray, out: np.ndarray, work: np.ndarray,
) -> None:  # fmt: skip
    """Add each factor's d to ``work[1]``, so that one exponential serves them all."""
    linear, quadratic, d, total = shape[0], shape[1], work[0], work[1]
    for factor in range(1 if shape[3] else len(falloff) - 1):
        _distances(origin, points, first, count, falloff, shape, factor, work)
        for j in range(count):
            out[j] *= 1.0 + d[j] * (linear + quadratic * d[j])
            total[j] += d[j]


@inlined
def _cauchy(d: float) -> float:
    return 1.0 / math.sqrt(math.sqrt(1.0 + 4.0 * d))


@_exact
def scale_by_decay(values: np.ndarray, distance: np.ndarray) -> None:
    """Multiply ``values`` by exp(−distance). Far away, even an infinite one becomes zero."""
    for j in range(len(values)):
        scaled = values[j] * decay(distance[j])
        values[j] = scaled if distance[j] < FAR else 0.0


@_fast
def _row(
    origin: np.ndarray, points: np.ndarray, first: int, variance: float, falloff: np.ndarray,
    shape: np.ndarray, out: np.ndarray, work: np.ndarray,
) -> None:  # fmt: skip
    """Write the covariances from ``origin`` to the points from ``first`` on."""
    total = work[1]
    for j in range(len(out)):
        out[j], total[j] = variance, 0.0
    if shape[5]:
        p = len(falloff) - int(shape[5])
        multiscale.multiply_row(origin, points, first, len(out), falloff, p, out, work)
        return
    _multiply_by_polynomials(origin, points, first, len(out), falloff, shape, out, work)
    if shape[4]:
        for j in range(len(out)):
            out[j] *= _cauchy(total[j])
    else:
        scale_by_decay(out, total)


@_fast
def fill_covariance(
    points: np.ndarray, variance: float, falloff: np.ndarray, shape: np.ndarray, out: np.ndarray
) -> None:
    """Write the upper triangle of the points' covariance."""
    work = np.empty((WORK_ROWS, len(out)))
    for i in range(len(out)):
        _row(points[:, i], points, i, variance, falloff, shape, out[i, i:], work)


@_fast
def cross_correlation(
    rows: np.ndarray, columns: np.ndarray, falloff: np.ndarray, shape: np.ndarray
) -> np.ndarray:
    """Return the correlations (m, n) between points (p, m) and points (p, n)."""
    out = np.empty((rows.shape[1], columns.shape[1]))
    work = np.empty((WORK_ROWS, columns.shape[1]))
    for i in range(len(out)):
        _row(rows[:, i], columns, np.int64(0), np.float64(1), falloff, shape, out[i], work)
    return out


@register_jitable  # a fit then compiles only the branch that it takes
def covariance_gradient(
    points: np.ndarray, variance: float, falloff: np.ndarray, shape: np.ndarray,
    score: np.ndarray, precision: np.ndarray, falloff_gradient: np.ndarray,
) -> float:  # fmt: skip
    """Differentiate a normal log-density through one covariance term K.

    Each derivative is ½·tr((score·scoreᵀ − precision)·dK). Those for the ``falloff`` are added to
    ``falloff_gradient``, and the one for the variance is returned.
    """
    arguments = points, variance, falloff, shape, score, precision, falloff_gradient
    return _multiscale_gradient(*arguments) if shape[5] else _one_scale_gradient(*arguments)


@_fast
def _multiscale_gradient(
    points: np.ndarray, variance: float, falloff: np.ndarray, shape: np.ndarray,
    score: np.ndarray, precision: np.ndarray, falloff_gradient: np.ndarray,
) -> float:  # fmt: skip
    n, p, variance_gradient = len(score), len(falloff) - int(shape[5]), 0.0
    work, gradient = np.empty((WORK_ROWS, n)), np.zeros(len(falloff))
    for i in range(n):
        weights, later, entries, score_i = work[7], score[i:], precision[i, i:], score[i]
        for j in range(n - i):
            weights[j] = score_i * later[j] - entries[j]
        weights[0] /= 2
        multiscale.add_row_gradient(points[:, i], points, i, n - i, falloff, p, gradient, work)
    for entry in range(len(falloff)):
        falloff_gradient[entry] += variance * gradient[entry]
        variance_gradient += (entry >= p) * falloff[entry] * gradient[entry]
    return variance_gradient


@_fast
def _one_scale_gradient(
    points: np.ndarray, variance: float, falloff: np.ndarray, shape: np.ndarray,
    score: np.ndarray, precision: np.ndarray, falloff_gradient: np.ndarray,
) -> float:  # fmt: skip
    n, p = len(score), len(falloff) - 1
    linear, quadratic, tail = shape[0], shape[1], 4 * shape[4]
    power = falloff[-1] if shape[2] else 1.0
    work, products = np.empty((WORK_ROWS, n)), np.empty(n)
    d, d_log_d, squares, logs = work[0], work[1], work[2], work[3]
    variance_gradient = 0.0
    for i in range(n):
        weighted = products[i:]
        _row(points[:, i], points, i, np.float64(1), falloff, shape, weighted, work)
        weighted[0] /= 2  # the upper triangle stands for both, so the diagonal counts half
        later, entries, score_i = score[i:], precision[i, i:], score[i]
        for j in range(n - i):
            weighted[j] *= score_i * later[j] - entries[j]
            variance_gradient += weighted[j]
        for t in range(p):
            if not shape[3]:
                _distances(points[:, i], points, i, n - i, falloff, shape, t, work)
            if t == 0 or not shape[3]:
                for j in range(n - i):
                    polynomial = 1.0 + d[j] * (linear + quadratic * d[j])
                    change = weighted[j] * d[j] * (linear + 2 * quadratic * d[j] - polynomial)
                    d_log_d[j] = change / (polynomial + tail * d[j])
                total = 0.0
                for j in range(n - i if shape[2] else 0):
                    total += d_log_d[j] * logs[j]
                falloff_gradient[-1] += total * variance
            row, start, scale, total = points[t, i:], points[t, i], falloff[t], 0.0
            if shape[3]:
                for j in range(n - i):
                    total += d_log_d[j] * ((row[j] - start) * scale) ** 2 / (squares[j] + 1e-300)
                if len(points) > p:
                    row, start = points[p + t, i:], points[p + t, i]
                    for j in range(n - i):
                        total += d_log_d[j] * (row[j] + start) * scale**2 / (squares[j] + 1e-300)
            else:
                for j in range(n - i):
                    total += d_log_d[j]
            falloff_gradient[t] += total * power * variance / scale
    return variance_gradient


@kernel
def fill_batch(
    x: Vectors, present: Vectors, n: int, falloff: np.ndarray, shape: np.ndarray, out: Vectors,
    work: Vectors,
) -> None:  # fmt: skip
    """Write the lower triangle of the correlations at x (p, n), zero where not present."""
    total = work[1]
    for i in range(n):
        row = out[i]
        for j in range(i + 1):
            row[j], total[j] = present[i] * present[j], splat(0.0)
        if shape[5]:
            p = len(falloff) - int(shape[5])
            multiscale.multiply_row(x[:, i], x, 0, i + 1, falloff, p, row, work)
            continue
        _multiply_by_polynomials(x[:, i], x, 0, i + 1, falloff, shape, row, work)
        if shape[4]:
            for j in range(i + 1):
                row[j] *= _cauchy(total[j])
        else:
            for j in range(i + 1):
                row[j] *= decay(total[j])


@kernel
def batch_gradient(
    x: Vectors, n: int, variance: float, falloff: np.ndarray, shape: np.ndarray,
    correlation: Vectors, score: Vectors, precision: Vectors, gradient: Vectors, work: Vectors,
) -> None:  # fmt: skip
    """Write a batch's `covariance_gradient`: for each ``falloff`` entry, then the variance.

    Small matrices are worth keeping, so this reads the ``correlation`` and does not recompute it.
    """
    last, p = len(falloff), len(falloff) - max(int(shape[5]), 1)
    linear, quadratic, power = shape[0], shape[1], falloff[-1] if shape[2] else 1.0
    d, d_log_d, logs, weighted = work[0], work[2], work[3], work[7]
    for entry in range(last + 1):
        gradient[entry] = splat(0.0)
    for i in range(n):
        row, entries, count = correlation[i], precision[i], i + 1
        for j in range(count):
            weighted[j] = score[i] * score[j] - entries[j]
        weighted[i] *= 0.5
        if shape[5]:
            multiscale.add_row_gradient(x[:, i], x, 0, count, falloff, p, gradient, work)
        total = splat(0.0)
        for j in range(count):
            weighted[j] *= row[j]
            total += weighted[j]
        gradient[last] += total
        for axis in range(0 if shape[5] else p):
            if axis == 0 or not shape[3]:
                _distances(x[:, i], x, 0, count, falloff, shape, axis, work)
                if shape[2]:  # such a kernel has no polynomial
                    total = splat(0.0)
                    for j in range(count if shape[4] else 0):
                        weighted[j] = weighted[j] / (1.0 + 4.0 * d[j])
                    for j in range(count):
                        total += weighted[j] * d[j] * logs[j]
                    gradient[p] -= total
                for j in range(count):
                    polynomial = 1.0 + d[j] * (linear + quadratic * d[j])
                    change = weighted[j] * d[j] * (linear + 2 * quadratic * d[j] - polynomial)
                    d_log_d[j] = change / (
                        polynomial * (d_log_d[j] + 1e-200) if shape[3] else polynomial
                    )
            line, scale, total = x[axis], falloff[axis], splat(0.0)
            for j in range(count):
                step = (line[j] - line[i]) * scale
                total += d_log_d[j] * step * step if shape[3] else d_log_d[j]
            for j in range(count if shape[3] and len(x) > p else 0):
                total += d_log_d[j] * (x[p + axis, j] + x[p + axis, i]) * (scale * scale)
            gradient[axis] += total * (power / scale)
    for entry in range(last):
        gradient[entry] *= variance
