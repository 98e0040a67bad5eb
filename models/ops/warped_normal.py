"""`reduced_normal` for an emulated field that is seen through a warp in space and in time.

Observation i, at place sᵢ in group g, reads the simulator at the place W(sᵢ) and the time when[g]:

    yᵢ = β₁·(mean(W(sᵢ)) + Σₖ patternₖ(W(sᵢ))·vₖ) + correlated errors + white error.

The white error is the noise plus β₁ times the truncation error: what the patterns miss.

Shapes: n observations in G groups, T times of the runs, K patterns, m terms of the warp.

    starts (G + 1,)              where each group's observations begin
    points (2, n), basis (m, n)  W(s) = s + basisᵀ·coefficients[g]
    knots, pieces (·, 4, T)      between two knots, the cubic that weighs each of the runs' times
    maps (1 or T, y, x, K + 1)   the patterns, then the variance that they miss
    field (T, y, x)              the mean
    modes (T, ·)                 the courses of the emulator's terms at the runs' times
    courses (G, ·)               those of the other terms, which the warp leaves alone
"""

import numpy as np
from numba import njit

from .density import DensityOp, jitable
from .linalg.bilinear import locate
from .linalg.lapack import add, copy, dot
from .reduced_normal import amplitude_gradient, marginal_normal

_kernel = njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")


@_kernel
def time_weights(
    when: np.ndarray, knots: np.ndarray, pieces: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cubic interpolation weights (G, T) of the runs' times, and their derivatives.

    A time beyond the first or the last is clamped to it.
    """
    weights, slopes = np.zeros((len(when), pieces.shape[2])), np.zeros((len(when), pieces.shape[2]))
    for g in range(len(when)):
        cell, u, rate = locate(knots, when[g])
        for power in range(4):
            add(weights[g], pieces[cell, power], u**power)
            if power:
                add(slopes[g], pieces[cell, power], rate * power * u ** (power - 1))
    return weights, slopes


@_kernel
def read_maps(
    coefficients: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    points: np.ndarray,
    basis: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    maps: np.ndarray,
    field: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Interpolate the maps and then the mean at the warped points.

    Returns the values (K + 2, n), and the warped points (2, n).
    """
    count, warped_points = maps.shape[3], points.copy()
    rows = np.zeros((count + 1, points.shape[1]))
    for g in range(len(weights)):
        lo, hi, times = starts[g], starts[g + 1], _nonzero(weights[g], weights[g])
        for term in range(len(basis)):
            for axis in range(2):
                add(warped_points[axis, lo:hi], basis[term, lo:hi], coefficients[g, term, axis])
        for n in range(lo, hi):
            i, u, _ = locate(x, warped_points[0, n])
            j, v, _ = locate(y, warped_points[1, n])
            w00, w01, w10, w11 = (1 - v) * (1 - u), (1 - v) * u, v * (1 - u), v * u
            for t in times:
                below = w00 * field[t, j, i] + w01 * field[t, j, i + 1]
                above = w10 * field[t, j + 1, i] + w11 * field[t, j + 1, i + 1]
                rows[count, n] += weights[g, t] * (below + above)
                if len(maps) > 1 or t == times[0]:
                    layer, weight = (t, weights[g, t]) if len(maps) > 1 else (0, 1.0)
                    for c in range(count):
                        below = w00 * maps[layer, j, i, c] + w01 * maps[layer, j, i + 1, c]
                        above = w10 * maps[layer, j + 1, i, c] + w11 * maps[layer, j + 1, i + 1, c]
                        rows[c, n] += weight * (below + above)
    return rows, warped_points


@_kernel
def all_courses(weights: np.ndarray, modes: np.ndarray, courses: np.ndarray) -> np.ndarray:
    """Return the courses for `woodbury`: the emulator's at the warped times, then the others."""
    warped = np.dot(weights, modes)
    result = np.empty((len(weights), 1, modes.shape[1] + courses.shape[1]))
    for g in range(len(weights)):
        copy(result[g, 0, : modes.shape[1]], warped[g])
        copy(result[g, 0, modes.shape[1] :], courses[g])
    return result


@_kernel
def _nonzero(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the indices at which a or b is nonzero."""
    indices, count = np.empty(len(a), np.int64), 0
    for t in range(len(a)):
        if a[t] or b[t]:
            indices[count] = t
            count += 1
    return indices[:count]


@_kernel
def _warp_gradient(
    d_rows: np.ndarray,
    warped_points: np.ndarray,
    weights: np.ndarray,
    slopes: np.ndarray,
    starts: np.ndarray,
    basis: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    maps: np.ndarray,
    field: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradients in the coefficients and times, from that in `read_maps`' values."""
    count = maps.shape[3]
    d_points, d_when = np.zeros(warped_points.shape), np.zeros(len(weights))
    d_coefficients = np.empty((len(weights), len(basis), 2))
    for g in range(len(weights)):
        lo, hi, times = starts[g], starts[g + 1], _nonzero(weights[g], slopes[g])
        for n in range(lo, hi):
            i, u, rate_x = locate(x, warped_points[0, n])
            j, v, rate_y = locate(y, warped_points[1, n])
            m00 = m01 = m10 = m11 = 0.0
            for t in times:
                if len(maps) > 1 or t == times[0]:
                    layer = min(t, len(maps) - 1)
                    m00 = m01 = m10 = m11 = 0.0
                    for c in range(count):
                        cotangent = d_rows[c, n]
                        m00 += cotangent * maps[layer, j, i, c]
                        m01 += cotangent * maps[layer, j, i + 1, c]
                        m10 += cotangent * maps[layer, j + 1, i, c]
                        m11 += cotangent * maps[layer, j + 1, i + 1, c]
                cotangent = d_rows[count, n]
                f00 = m00 + cotangent * field[t, j, i]
                f01 = m01 + cotangent * field[t, j, i + 1]
                f10 = m10 + cotangent * field[t, j + 1, i]
                f11 = m11 + cotangent * field[t, j + 1, i + 1]
                below, above = f00 + u * (f01 - f00), f10 + u * (f11 - f10)
                along = (1 - v) * (f01 - f00) + v * (f11 - f10)
                d_points[0, n] += weights[g, t] * along * rate_x
                d_points[1, n] += weights[g, t] * (above - below) * rate_y
                d_when[g] += slopes[g, t] * (below + v * (above - below))
        for term in range(len(basis)):
            for axis in range(2):
                d_coefficients[g, term, axis] = dot(d_points[axis, lo:hi], basis[term, lo:hi])
    return d_coefficients, d_when


@jitable
def warped_normal(
    values: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    noise: np.ndarray,
    amplitude: np.ndarray,
    beta1: float,
    coefficients: np.ndarray,
    when: np.ndarray,
    others: np.ndarray,
    scaled: int,
    known: np.ndarray,
    courses: np.ndarray,
    starts: np.ndarray,
    edges: np.ndarray,
    points: np.ndarray,
    basis: np.ndarray,
    knots: np.ndarray,
    pieces: np.ndarray,
    modes: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    maps: np.ndarray,
    field: np.ndarray,
) -> tuple:
    """Return the log-density, and its gradients in the first eight arguments.

    The terms' ``mean`` and ``variance`` include β₁, which here scales only the rest.
    """
    n, count = len(values), maps.shape[3] - 1
    weights, slopes = time_weights(when, knots, pieces)
    rows, warped_points = read_maps(coefficients, weights, starts, points, basis, x, y, maps, field)
    truncation, mean_field = rows[count], rows[count + 1]
    columns = rows[:count], others, scaled, known
    layout = all_courses(weights, modes, courses), np.ones((1, n)), starts, edges
    moving = count if slopes.any() else 0
    residual = values - beta1 * mean_field
    white_variance = noise + beta1**2 * truncation
    posterior = marginal_normal(
        residual, mean, variance, white_variance, amplitude, *columns, layout, moving
    )
    if posterior.log_density == -np.inf:
        r = len(mean)
        d_warp = 0.0, np.zeros(coefficients.shape), np.zeros(len(when))
        return (-np.inf, np.zeros(n), np.zeros(r), np.zeros(r), np.zeros(n), np.zeros(n), *d_warp)

    score, d_noise = posterior.score, posterior.d_noise
    d_beta1 = dot(score, mean_field) + 2 * beta1 * dot(d_noise, truncation)
    d_rows = np.vstack((posterior.d_columns[:count], beta1**2 * d_noise[None], beta1 * score[None]))
    d_coefficients, d_when = _warp_gradient(
        d_rows, warped_points, weights, slopes, starts, basis, x, y, maps, field
    )
    if moving:
        d_when += (posterior.d_courses[:, 0, : modes.shape[1]] * np.dot(slopes, modes)).sum(axis=1)
    d_amplitude = amplitude_gradient(posterior.d_columns[count:], others, scaled)
    gradients = -score, posterior.d_mean, posterior.d_variance, d_noise, d_amplitude
    return (posterior.log_density, *gradients, d_beta1, d_coefficients, d_when)


class WarpedNormal(DensityOp):
    """The op for `warped_normal`."""

    kernel = staticmethod(warped_normal)
    differentiable = 8
