"""The likelihood of an emulated field seen through a warp, and its gradients, in one kernel.

Observation i, at place sᵢ and time t, is

    yᵢ = β₀ + β₁·(mean_t(W_t(sᵢ)) + Σₖ patternₖ(W_t(sᵢ))·vₖₜ) + white error.

The loadings vₖ are normal, with independent modes in time, and are integrated out by Woodbury's
identity. The white error is the noise plus β₁ times what the patterns miss.

Shapes: n observations sorted by time, T times, K patterns, m terms of the warp.

    starts (T + 1,)              where each time's observations begin
    points (2, n), basis (m, n)  W_t(s) = s + basisᵀ·coefficients[t]
    maps (1 or T, y, x, K + 1)   the patterns, then the variance that they miss
    mean (T, y, x)
    modes (K, G, G)              (time, mode); G is T, or 1 if the loadings do not vary in time
    centre, variance (K, G)      of each mode

Arrays over observations have n last, so that the inner loops are long and vectorise.
"""

import numpy as np
from numba import njit

from .bilinear import locate
from .density import DensityOp
from .linalg.lapack import add, dot, invert, mirror

_kernel = njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")


@_kernel
def read_maps(
    coefficients: np.ndarray,
    starts: np.ndarray,
    points: np.ndarray,
    basis: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    maps: np.ndarray,
    mean: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The maps and then the mean at the warped points, (K + 2, n), and those points, (2, n)."""
    count = maps.shape[3]
    sources = points.copy()
    rows = np.empty((count + 1, points.shape[1]))
    for t in range(len(mean)):
        lo, hi, layer = starts[t], starts[t + 1], min(t, len(maps) - 1)
        for term in range(len(basis)):
            for axis in range(2):
                add(sources[axis, lo:hi], basis[term, lo:hi], coefficients[t, term, axis])
        for n in range(lo, hi):
            i, u, _ = locate(x, sources[0, n])
            j, v, _ = locate(y, sources[1, n])
            w00, w01, w10, w11 = (1 - v) * (1 - u), (1 - v) * u, v * (1 - u), v * u
            for c in range(count):
                below = w00 * maps[layer, j, i, c] + w01 * maps[layer, j, i + 1, c]
                above = w10 * maps[layer, j + 1, i, c] + w11 * maps[layer, j + 1, i + 1, c]
                rows[c, n] = below + above
            below = w00 * mean[t, j, i] + w01 * mean[t, j, i + 1]
            rows[count, n] = below + w10 * mean[t, j + 1, i] + w11 * mean[t, j + 1, i + 1]
    return rows, sources


@_kernel
def _update_loadings(
    gram: np.ndarray, pull: np.ndarray, modes: np.ndarray, variance: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """What data with information `gram` (G, K, K) and score `pull` (G, K) say of the loadings.

    Returns the term that this adds to the log-density, the change in their mean (G, K), their
    covariance at each time (G, K, K), and each mode's share of the log-determinant's gradient.
    """
    count, groups = variance.shape
    size = count * groups
    roots, score = np.empty(modes.shape), np.zeros(size)
    for k in range(count):
        for t in range(groups):
            for a in range(groups):
                roots[k, t, a] = modes[k, t, a] * np.sqrt(variance[k, a] + 1e-100)
                score[k * groups + a] += roots[k, t, a] * pull[t, k]
    information = np.zeros((size, size))
    for k in range(count):
        for other in range(k, count):
            for a in range(groups):
                row = information[k * groups + a, other * groups : (other + 1) * groups]
                for t in range(groups):
                    factor = roots[k, t, a] * gram[t, k, other]
                    for b in range(groups):
                        row[b] += factor * roots[other, t, b]
    mirror(information)
    inverse = information.copy()
    for i in range(size):
        inverse[i, i] += 1.0
    log_determinant = invert(inverse)
    mirror(inverse)

    explained = 0.0
    change, covariance = np.zeros((groups, count)), np.zeros((groups, count, count))
    traces = np.empty((count, groups))
    for k in range(count):
        for a in range(groups):
            i = k * groups + a
            solved = dot(inverse[i], score)
            explained += solved * score[i]
            # Equal to (1 − inverse[i, i]) / variance, which cancels badly for a small variance.
            traces[k, a] = dot(inverse[i], information[i]) / (variance[k, a] + 1e-100)
            for t in range(groups):
                change[t, k] += roots[k, t, a] * solved
            for other in range(k, count):
                row = inverse[i, other * groups : (other + 1) * groups]
                for t in range(groups):
                    total = 0.0
                    for b in range(groups):
                        total += row[b] * roots[other, t, b]
                    covariance[t, k, other] += roots[k, t, a] * total
    for t in range(groups):
        mirror(covariance[t])
    return (explained - log_determinant) / 2, change, covariance, traces


@_kernel
def condition(
    centre: np.ndarray,
    variance: np.ndarray,
    beta0: float,
    beta1: float,
    noise: np.ndarray,
    values: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    modes: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Condition the loadings on the observed `values`, whose noise has the variances `noise`.

    Returns the log-density; the loadings' mean (G, K) and covariance (G, K, K); the gradient of
    log |C| in `variance`; for each observation (4, n), its residual, its white precision, C⁻¹r and
    the diagonal of C⁻¹; and the covariance times its patterns (K, n).
    """
    count, groups = variance.shape
    n = len(values)
    each = np.empty((4, n))
    residual, precision, score, diagonal = each[0], each[1], each[2], each[3]
    loadings = np.zeros((groups, count))
    for k in range(count):
        for t in range(groups):
            loadings[t, k] = dot(modes[k, t], centre[k])
    log_density = -n * np.log(2 * np.pi) / 2
    for i in range(n):
        residual[i] = values[i] - beta0 - beta1 * rows[count + 1, i]
        precision[i] = 1 / (noise[i] + beta1**2 * rows[count, i])
        log_density += np.log(precision[i]) / 2

    gram, pull, weighted = np.zeros((groups, count, count)), np.zeros((groups, count)), np.empty(n)
    for t in range(len(starts) - 1):
        lo, hi, g = starts[t], starts[t + 1], min(t, groups - 1)
        for k in range(count):
            add(residual[lo:hi], rows[k, lo:hi], -beta1 * loadings[g, k])
        for k in range(count):
            own, white, product = rows[k, lo:hi], precision[lo:hi], weighted[lo:hi]
            for i in range(len(own)):
                product[i] = beta1 * own[i] * white[i]
            pull[g, k] += dot(product, residual[lo:hi])
            for other in range(k, count):
                gram[g, k, other] += beta1 * dot(product, rows[other, lo:hi])
    term, change, covariance, traces = _update_loadings(gram, pull, modes, variance)

    spread = np.zeros((count, n))
    for i in range(n):
        log_density -= precision[i] * residual[i] ** 2 / 2
        score[i], diagonal[i] = residual[i], 0.0
    for t in range(len(starts) - 1):
        lo, hi, g = starts[t], starts[t + 1], min(t, groups - 1)
        for k in range(count):
            add(score[lo:hi], rows[k, lo:hi], -beta1 * change[g, k])
            for other in range(count):
                add(spread[k, lo:hi], rows[other, lo:hi], covariance[g, k, other])
    for k in range(count):
        for i in range(n):
            diagonal[i] += spread[k, i] * rows[k, i]
        for t in range(groups):
            loadings[t, k] += change[t, k]
    for i in range(n):
        score[i] *= precision[i]
        diagonal[i] = precision[i] - (beta1 * precision[i]) ** 2 * diagonal[i]
    return log_density + term, loadings, covariance, traces, each, spread


@_kernel
def _pull_to_warp(
    by_rows: np.ndarray,
    sources: np.ndarray,
    starts: np.ndarray,
    basis: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    maps: np.ndarray,
    mean: np.ndarray,
) -> np.ndarray:
    """The gradient in the coefficients, given that in the rows of `read_maps`."""
    count = maps.shape[3]
    by_sources, by_coefficients = np.empty(sources.shape), np.empty((len(mean), len(basis), 2))
    for t in range(len(mean)):
        lo, hi, layer = starts[t], starts[t + 1], min(t, len(maps) - 1)
        for n in range(lo, hi):
            i, u, rate_x = locate(x, sources[0, n])
            j, v, rate_y = locate(y, sources[1, n])
            by = by_rows[count, n]
            f00, f01 = by * mean[t, j, i], by * mean[t, j, i + 1]
            f10, f11 = by * mean[t, j + 1, i], by * mean[t, j + 1, i + 1]
            for c in range(count):
                by = by_rows[c, n]
                f00 += by * maps[layer, j, i, c]
                f01 += by * maps[layer, j, i + 1, c]
                f10 += by * maps[layer, j + 1, i, c]
                f11 += by * maps[layer, j + 1, i + 1, c]
            by_sources[0, n] = ((1 - v) * (f01 - f00) + v * (f11 - f10)) * rate_x
            by_sources[1, n] = ((1 - u) * (f10 - f00) + u * (f11 - f01)) * rate_y
        for term in range(len(basis)):
            for axis in range(2):
                by_coefficients[t, term, axis] = dot(by_sources[axis, lo:hi], basis[term, lo:hi])
    return by_coefficients


@_kernel
def log_density_and_gradients(
    centre: np.ndarray,
    variance: np.ndarray,
    coefficients: np.ndarray,
    beta0: float,
    beta1: float,
    noise_sd: float,
    values: np.ndarray,
    noise_parts: np.ndarray,
    starts: np.ndarray,
    points: np.ndarray,
    basis: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    maps: np.ndarray,
    mean: np.ndarray,
    modes: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, float, float, float]:
    """The noise's variance is ``noise_parts[0] + noise_sd² · noise_parts[1]``."""
    count, groups = variance.shape
    n = len(values)
    noise = noise_parts[0].copy()
    add(noise, noise_parts[1], noise_sd**2)
    rows, sources = read_maps(coefficients, starts, points, basis, x, y, maps, mean)
    log_density, loadings, _, traces, each, spread = condition(
        centre, variance, beta0, beta1, noise, values, starts, rows, modes
    )
    by_centre, by_variance = np.zeros(centre.shape), np.zeros(centre.shape)
    if not np.isfinite(log_density):
        return -np.inf, by_centre, by_variance, np.zeros(coefficients.shape), 0.0, 0.0, 0.0

    precision, score, diagonal = each[1], each[2], each[3]
    by_rows, by_noise = np.empty(rows.shape), np.empty(n)
    for i in range(n):
        by_noise[i] = (score[i] ** 2 - diagonal[i]) / 2
        by_rows[count, i] = beta1**2 * by_noise[i]
        by_rows[count + 1, i] = beta1 * score[i]
    by_beta1 = dot(score, rows[count + 1]) + 2 * beta1 * dot(by_noise, rows[count])
    for t in range(len(mean)):
        lo, hi, g = starts[t], starts[t + 1], min(t, groups - 1)
        own_score, own_precision = score[lo:hi], precision[lo:hi]
        for k in range(count):
            by, own_spread = by_rows[k, lo:hi], spread[k, lo:hi]
            for i in range(len(by)):
                by[i] = own_score[i] * loadings[g, k] - beta1 * own_precision[i] * own_spread[i]
            by_beta1 += dot(by, rows[k, lo:hi])
            for i in range(len(by)):
                by[i] *= beta1
            add(by_centre[k], modes[k, g], beta1 * dot(own_score, rows[k, lo:hi]))
    for k in range(count):
        for a in range(groups):
            by_variance[k, a] = (by_centre[k, a] ** 2 - traces[k, a]) / 2
    by_coefficients = _pull_to_warp(by_rows, sources, starts, basis, x, y, maps, mean)
    by_noise_sd = 2 * noise_sd * dot(by_noise, noise_parts[1])
    return log_density, by_centre, by_variance, by_coefficients, score.sum(), by_beta1, by_noise_sd


class WarpedNormal(DensityOp):
    """`log_density_and_gradients` in a graph."""

    kernel = staticmethod(log_density_and_gradients)
    differentiable = 6
