"""The density of observations of uncertain EOF loadings (Higdon et al. 2008, Result 1).

Observation i is rowsᵢ·x(tᵢ) plus white noise. The k loadings x are known at T times, and tᵢ lies
``fraction``ᵢ of the way from time ``step``ᵢ to the next. Over time, loading e is modes[e]·z, where
z has independent normal entries with a given mean and variance (k, T).

So the covariance is D + U·B·Bᵀ·Uᵀ, with D diagonal and B = modes·√variance. The only matrix
factorised is A = I + BᵀUᵀD⁻¹UB, of side kT, and the cost is linear in the observations.
"""

import numpy as np
from numba import njit

from . import lapack
from .density import DensityOp


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _subtract(
    values: np.ndarray, x: np.ndarray, rows: np.ndarray, step: np.ndarray, fraction: np.ndarray
) -> np.ndarray:
    """values − U·x, for loadings x (T + 1, k) whose last row is padding."""
    out = np.empty(len(values))
    for i in range(len(values)):
        t, w, total = step[i], fraction[i], 0.0
        for e in range(rows.shape[1]):
            total += rows[i, e] * ((1 - w) * x[t, e] + w * x[t + 1, e])
        out[i] = values[i] - total
    return out


@njit(cache=True, nogil=True)
def _gather(
    values: np.ndarray,
    noise: np.ndarray,
    modes: np.ndarray,
    rows: np.ndarray,
    step: np.ndarray,
    fraction: np.ndarray,
) -> np.ndarray:
    """modesᵀ·UᵀD⁻¹·values, (k, T)."""
    k, times, _ = modes.shape
    sums, out = np.zeros((times + 1, k)), np.zeros((k, times))
    for i in range(len(values)):
        t, w, weighted = step[i], fraction[i], values[i] / noise[i]
        for e in range(k):
            sums[t, e] += (1 - w) * weighted * rows[i, e]
            sums[t + 1, e] += w * weighted * rows[i, e]
    for e in range(k):
        for t in range(times):
            for j in range(times):
                out[e, j] += modes[e, t, j] * sums[t, e]
    return out


@njit(cache=True, nogil=True)
def _in_time(z: np.ndarray, modes: np.ndarray) -> np.ndarray:
    k, times = z.shape
    x = np.zeros((times + 1, k))
    for e in range(k):
        for t in range(times):
            for j in range(times):
                x[t, e] += modes[e, t, j] * z[e, j]
    return x


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _inner_matrix(
    root: np.ndarray, noise: np.ndarray, rows: np.ndarray, step: np.ndarray, fraction: np.ndarray
) -> np.ndarray:
    """A's upper triangle. ``root`` (T + 1, kT) holds B's blocks side by side, over zeros."""
    times, k = len(root) - 1, rows.shape[1]
    # UᵀD⁻¹U links each time only with itself and the next.
    own, onward = np.zeros((times + 1, k, k)), np.zeros((times + 1, k, k))
    for i in range(len(noise)):
        t, w = step[i], fraction[i]
        for e in range(k):
            weighted = rows[i, e] / noise[i]
            for f in range(k):
                own[t, e, f] += (1 - w) ** 2 * weighted * rows[i, f]
            if w > 0:
                for f in range(k):
                    own[t + 1, e, f] += w * w * weighted * rows[i, f]
                    onward[t, e, f] += w * (1 - w) * weighted * rows[i, f]
    inner, line = np.zeros((k * times, k * times)), np.empty(k * times)
    for e in range(k):
        first = e * times
        for t in range(times):
            for f in range(e, k):
                # At t = 0, the index −1 reads the padding.
                back, here, ahead = onward[t - 1, e, f], own[t, e, f], onward[t, e, f]
                for q in range(f * times, (f + 1) * times):
                    line[q] = back * root[t - 1, q] + here * root[t, q] + ahead * root[t + 1, q]
            source = line[first:]
            for p in range(first, first + times):
                target, weight = inner[p, first:], root[t, p]
                for q in range(len(source)):
                    target[q] += weight * source[q]
    for p in range(k * times):
        inner[p, p] += 1.0
    return inner


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _leverage(
    root: np.ndarray, inverse: np.ndarray, rows: np.ndarray, step: np.ndarray, fraction: np.ndarray
) -> np.ndarray:
    """The diagonal of U·B·A⁻¹·Bᵀ·Uᵀ."""
    times, k = len(root) - 1, rows.shape[1]
    own, onward = np.zeros((times + 1, k, k)), np.zeros((times + 1, k, k))
    line = np.empty(k * times)
    for e in range(k):
        for t in range(times):
            line[:] = 0.0
            for p in range(e * times, (e + 1) * times):
                weight = root[t, p]
                for q in range(k * times):
                    line[q] += weight * inverse[p, q]
            for f in range(k):
                here, ahead = 0.0, 0.0
                for q in range(f * times, (f + 1) * times):
                    here += line[q] * root[t, q]
                    ahead += line[q] * root[t + 1, q]
                own[t, e, f], onward[t, e, f] = here, ahead
    out = np.empty(len(rows))
    for i in range(len(rows)):
        t, w, total = step[i], fraction[i], 0.0
        for e in range(k):
            for f in range(k):
                total += (1 - w) ** 2 * own[t, e, f] * rows[i, e] * rows[i, f]
            if w > 0:
                for f in range(k):
                    mixed = w * w * own[t + 1, e, f] + 2 * w * (1 - w) * onward[t, e, f]
                    total += mixed * rows[i, e] * rows[i, f]
        out[i] = total
    return out


@njit(cache=True, nogil=True, error_model="numpy")
def reduced_normal(
    values: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    noise: np.ndarray,
    modes: np.ndarray,
    rows: np.ndarray,
    step: np.ndarray,
    fraction: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The log-density, and its gradients in the first four arguments.

    Shapes: ``values``, ``noise`` (a variance), ``step`` and ``fraction`` (n,); ``mean`` and
    ``variance`` (k, T); ``modes`` (k, T, T); ``rows`` (n, k).
    """
    n, (k, times) = len(values), mean.shape
    by_values, by_noise, by_variance = np.zeros(n), np.zeros(n), np.zeros((k, times))
    root = np.zeros((times + 1, k * times))
    for e in range(k):
        for j in range(times):
            for t in range(times):
                root[t, e * times + j] = modes[e, t, j] * np.sqrt(variance[e, j])
    inner = _inner_matrix(root, noise, rows, step, fraction)
    total = lapack.cholesky(inner)
    for i in range(n):
        total += np.log(2 * np.pi * noise[i])
    if not np.isfinite(total):
        return -np.inf, by_values, np.zeros((k, times)), by_variance, by_noise

    residual = _subtract(values, _in_time(mean, modes), rows, step, fraction)
    shift = _gather(residual, noise, modes, rows, step, fraction)
    white = np.empty(k * times)
    for p in range(k * times):
        white[p] = shift[p // times, p % times] * np.sqrt(variance[p // times, p % times])
    _solve(inner, white)
    for p in range(k * times):
        shift[p // times, p % times] = white[p] * np.sqrt(variance[p // times, p % times])
        total += white[p] ** 2
    # The quadratic form is taken as two sums of squares, since Woodbury's difference cancels.
    residual = _subtract(residual, _in_time(shift, modes), rows, step, fraction)

    lapack.invert_triangle(inner)
    lapack.triangle_times_transpose(inner)
    lapack.mirror(inner)
    leverage = _leverage(root, inner, rows, step, fraction)
    for i in range(n):
        total += residual[i] ** 2 / noise[i]
        by_values[i] = -residual[i] / noise[i]
        by_noise[i] = (by_values[i] ** 2 - (1 - leverage[i] / noise[i]) / noise[i]) / 2
    by_mean = _gather(residual, noise, modes, rows, step, fraction)
    for p in range(k * times):
        e, j = p // times, p % times
        if variance[e, j] > 0:
            if (
                inner[p, p] < 0.5
            ):  # Where the data dominate, this form of the same keeps its digits.
                by_mean[e, j] = white[p] / np.sqrt(variance[e, j])
            by_variance[e, j] = (by_mean[e, j] ** 2 - (1 - inner[p, p]) / variance[e, j]) / 2
    return -total / 2, by_values, by_mean, by_variance, by_noise


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _solve(upper: np.ndarray, x: np.ndarray) -> None:
    """Replace x by (UᵀU)⁻¹x."""
    for p in range(len(x)):
        x[p] /= upper[p, p]
        row, rest, value = upper[p, p + 1 :], x[p + 1 :], x[p]
        for q in range(len(row)):
            rest[q] -= row[q] * value
    for p in range(len(x) - 1, -1, -1):
        row, rest, value = upper[p, p + 1 :], x[p + 1 :], x[p]
        for q in range(len(row)):
            value -= row[q] * rest[q]
        x[p] = value / upper[p, p]


class ReducedNormal(DensityOp):
    """`reduced_normal` in a graph."""

    kernel = staticmethod(reduced_normal)
    differentiable = 4
