"""The density of observations of uncertain EOF loadings (Higdon et al. 2008, Result 1).

Observation i is rowsᵢ·x(tᵢ) plus white noise. The k loadings x are known at T times, and tᵢ lies
``fraction``ᵢ of the way from time ``step``ᵢ to the next. Over time, loading e is modes[e]·z, where
z has independent normal entries with a given mean and variance (k, T).

So the covariance is D + U·B·Bᵀ·Uᵀ, with D diagonal and B = modes·√variance. The only matrix
factorised is A = I + BᵀUᵀD⁻¹UB, of side kT, and the cost is linear in the observations. Loadings
without variance stay out of it.
"""

import numpy as np
from numba import njit

from .density import DensityOp
from .linalg import lapack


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


@njit(cache=True, nogil=True, error_model="numpy")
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


@njit(cache=True, nogil=True)
def _group(step: np.ndarray, fraction: np.ndarray, times: int) -> tuple[np.ndarray, np.ndarray]:
    """Observations order[starts[g]:starts[g + 1]] are at time g/2: on it, or for odd g, between."""
    starts = np.zeros(2 * times + 2, np.int64)
    for i in range(len(step)):
        starts[2 * step[i] + (fraction[i] > 0) + 2] += 1
    for g in range(1, len(starts)):
        starts[g] += starts[g - 1]
    order = np.empty(len(step), np.int64)
    for i in range(len(step)):
        g = 2 * step[i] + (fraction[i] > 0) + 1
        order[starts[g]] = i
        starts[g] += 1
    return order, starts


@njit(cache=True, nogil=True, error_model="numpy")
def _block(
    members: np.ndarray, spanned: int, noise: np.ndarray, rows: np.ndarray, fraction: np.ndarray
) -> np.ndarray:
    """A group's rows of U/√D, over the one or two times that it spans."""
    k = rows.shape[1]
    block = np.empty((len(members), spanned * k))
    for m in range(len(members)):
        i = members[m]
        for side in range(spanned):
            weight = (fraction[i] if side else 1 - fraction[i]) / np.sqrt(noise[i])
            source, target = rows[i], block[m, side * k :]
            for e in range(k):
                target[e] = weight * source[e]
    return block


@njit(cache=True, nogil=True, fastmath={"contract"})
def _inner_matrix(
    root: np.ndarray, noise: np.ndarray, rows: np.ndarray, step: np.ndarray, fraction: np.ndarray
) -> np.ndarray:
    """A's upper triangle, from B's blocks ``root`` (k, T + 1, T), each ending in zeros."""
    k, _, times = root.shape
    # UᵀD⁻¹U links each time only with itself and the next.
    own, onward = np.zeros((times + 1, k, k)), np.zeros((times + 1, k, k))
    order, starts = _group(step, fraction, times)
    for g in range(2 * times):
        if starts[g + 1] > starts[g]:
            t, between = g // 2, g % 2
            block = _block(order[starts[g] : starts[g + 1]], 1 + between, noise, rows, fraction)
            gram = np.dot(block.T, block)
            for e in range(k):
                for f in range(k):
                    own[t, e, f] += gram[e, f]
                    if between:
                        own[t + 1, e, f] += gram[k + e, k + f]
                        onward[t, e, f] = gram[e, k + f]
    inner, lines = np.empty((k * times, k * times)), np.zeros((times + 1, k * times))
    for e in range(k):
        for t in range(times):
            for f in range(e, k):
                # At t = 0, the index −1 reads the padding.
                back, here, ahead = onward[t - 1, e, f], own[t, e, f], onward[t, e, f]
                line, earlier, now, later = (
                    lines[t, f * times :],
                    root[f, t - 1],
                    root[f, t],
                    root[f, t + 1],
                )
                for j in range(times):
                    line[j] = back * earlier[j] + here * now[j] + ahead * later[j]
        np.dot(root[e].T, lines, inner[e * times : (e + 1) * times])
    for p in range(k * times):
        inner[p, p] += 1.0
    return inner


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _leverage(
    root: np.ndarray,
    inverse: np.ndarray,
    noise: np.ndarray,
    rows: np.ndarray,
    step: np.ndarray,
    fraction: np.ndarray,
) -> np.ndarray:
    """The diagonal of D⁻¹·U·B·A⁻¹·Bᵀ·Uᵀ."""
    k, _, times = root.shape
    # The loadings' covariance at each time and the next, given the observations.
    pairs = np.zeros((times, 2 * k, 2 * k))
    for e in range(k):
        lines = np.dot(root[e], inverse[e * times : (e + 1) * times])
        for t in range(times):
            for f in range(k):
                line, now, later = lines[t, f * times :], root[f, t], root[f, t + 1]
                here, ahead = 0.0, 0.0
                for j in range(times):
                    here += line[j] * now[j]
                    ahead += line[j] * later[j]
                pairs[t, e, f], pairs[t, e, k + f], pairs[t, k + f, e] = here, ahead, ahead
                if t > 0:
                    pairs[t - 1, k + e, k + f] = here
    out = np.zeros(len(rows))
    order, starts = _group(step, fraction, times)
    for g in range(2 * times):
        if starts[g + 1] > starts[g]:
            members, spanned = order[starts[g] : starts[g + 1]], 1 + g % 2
            block = _block(members, spanned, noise, rows, fraction)
            weighted = np.dot(block, pairs[g // 2, : spanned * k, : spanned * k].copy())
            for m in range(len(members)):
                total = 0.0
                for e in range(spanned * k):
                    total += weighted[m, e] * block[m, e]
                out[members[m]] = total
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
    uncertain, count = np.zeros(k, np.int64), 0
    for e in range(k):
        for j in range(times):
            if variance[e, j] != 0:
                uncertain[count] = e
                count += 1
                break
    count = max(count, 1)
    root, sd = np.zeros((count, times + 1, times)), np.empty(count * times)
    columns = np.empty((n, count))
    for p in range(count * times):
        e, j = uncertain[p // times], p % times
        sd[p] = np.sqrt(variance[e, j])
        for t in range(times):
            root[p // times, t, j] = modes[e, t, j] * sd[p]
    for i in range(n):
        for c in range(count):
            columns[i, c] = rows[i, uncertain[c]]
    inner = _inner_matrix(root, noise, columns, step, fraction)
    total = lapack.cholesky(inner)
    for i in range(n):
        total += np.log(2 * np.pi * noise[i])
    if not np.isfinite(total):
        return -np.inf, by_values, np.zeros((k, times)), by_variance, by_noise

    residual = _subtract(values, _in_time(mean, modes), rows, step, fraction)
    pull = _gather(residual, noise, modes, rows, step, fraction)
    white, shift = np.empty(count * times), np.zeros((k, times))
    for p in range(count * times):
        white[p] = pull[uncertain[p // times], p % times] * sd[p]
    _solve(inner, white)
    for p in range(count * times):
        shift[uncertain[p // times], p % times] = white[p] * sd[p]
        total += white[p] ** 2
    # The quadratic form is taken as two sums of squares, since Woodbury's difference cancels.
    residual = _subtract(residual, _in_time(shift, modes), rows, step, fraction)

    lapack.invert_triangle(inner)
    lapack.triangle_times_transpose(inner)
    lapack.mirror(inner)
    leverage = _leverage(root, inner, noise, columns, step, fraction)
    for i in range(n):
        total += residual[i] ** 2 / noise[i]
        by_values[i] = -residual[i] / noise[i]
        by_noise[i] = (by_values[i] ** 2 - (1 - leverage[i]) / noise[i]) / 2
    by_mean = _gather(residual, noise, modes, rows, step, fraction)
    for p in range(count * times):
        e, j = uncertain[p // times], p % times
        if variance[e, j] > 0:
            if (
                inner[p, p] < 0.5
            ):  # Where the data dominate, this form of the same keeps its digits.
                by_mean[e, j] = white[p] / sd[p]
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
