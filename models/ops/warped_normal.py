"""The likelihood of an emulated field seen through a warp, and its gradients, in one kernel.

Observation i, at place sᵢ and time t, is

    yᵢ = β₀ + β₁·(mean_t(W_t(sᵢ)) + Σₖ patternₖ(W_t(sᵢ))·vₖₜ) + white error.

The loadings vₖ are normal, with independent modes in time, and are integrated out by `woodbury`.
The white error is the noise plus β₁ times what the patterns miss.

Shapes: n observations sorted by time, T times, K patterns, m terms of the warp.

    starts (T + 1,)              where each time's observations begin
    points (2, n), basis (m, n)  W_t(s) = s + basisᵀ·coefficients[t]
    maps (1 or T, y, x, K + 1)   the patterns, then the variance that they miss
    mean (T, y, x)
    modes (K, G, G)              (time, mode); G is T, or 1 if the loadings do not vary in time
    centre, variance (K, G)      of each mode
"""

import numpy as np
from numba import njit

from .density import DensityOp
from .linalg.bilinear import locate
from .linalg.lapack import add, dot
from .reduced_normal import woodbury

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
def time_groups(starts: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """`woodbury`'s groups for the rows of `read_maps`: one for each time."""
    groups = np.empty((len(starts) - 1, 4), np.int64)
    for t in range(len(groups)):
        groups[t, 0], groups[t, 1] = min(t, modes.shape[1] - 1), len(modes)
        groups[t, 2], groups[t, 3] = starts[t], starts[t + 1]
    return groups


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
    n, count = len(values), len(centre)
    rows, sources = read_maps(coefficients, starts, points, basis, x, y, maps, mean)
    missed, level = rows[count], rows[count + 1]
    residual, white = np.empty(n), np.empty(n)
    for i in range(n):
        residual[i] = values[i] - beta0 - beta1 * level[i]
        white[i] = noise_parts[0, i] + noise_sd**2 * noise_parts[1, i] + beta1**2 * missed[i]
    # β₁ scales the few loadings, rather than the many rows.
    moments = beta1 * centre, beta1**2 * variance
    by_rows = rows  # Each is replaced by its gradient, once it has been used.
    given = woodbury(residual, *moments, white, modes, rows, time_groups(starts, modes), by_rows)
    if given.log_density == -np.inf:
        nothing = np.zeros(centre.shape)
        return -np.inf, nothing, nothing.copy(), np.zeros(coefficients.shape), 0.0, 0.0, 0.0

    score, by_noise = given.score, given.by_noise
    through_mean = dot(score, level) + dot(given.by_mean.ravel(), centre.ravel())
    through_variance = dot(by_noise, missed) + dot(given.by_variance.ravel(), variance.ravel())
    for i in range(n):
        by_rows[count, i], by_rows[count + 1, i] = beta1**2 * by_noise[i], beta1 * score[i]
    return (
        given.log_density,
        beta1 * given.by_mean,
        beta1**2 * given.by_variance,
        _pull_to_warp(by_rows, sources, starts, basis, x, y, maps, mean),
        score.sum(),
        through_mean + 2 * beta1 * through_variance,
        2 * noise_sd * dot(by_noise, noise_parts[1]),
    )


class WarpedNormal(DensityOp):
    """`log_density_and_gradients` in a graph."""

    kernel = staticmethod(log_density_and_gradients)
    differentiable = 6
