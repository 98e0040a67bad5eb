"""`reduced_normal` for an emulated field that is seen through a warp in space and in time.

Observation i, at place sᵢ in group g, reads the simulator at the place W(sᵢ) and the time when[g]:

    yᵢ = β₁·(mean(W(sᵢ)) + Σₖ patternₖ(W(sᵢ))·vₖ) + correlated errors + white error.

The white error is the noise plus β₁ times what the patterns miss.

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

from .density import DensityOp, glue
from .linalg.bilinear import locate
from .linalg.lapack import add, copy, dot
from .reduced_normal import all_columns, pull_to_amplitude
from .woodbury import Basis, woodbury

_kernel = njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")


@_kernel
def time_weights(
    when: np.ndarray, knots: np.ndarray, pieces: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those (G, T) of the runs' times, and their derivatives. The first and last times hold."""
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
    """The maps and then the mean at the warped points, (K + 2, n), and those points, (2, n)."""
    count, sources = maps.shape[3], points.copy()
    rows = np.zeros((count + 1, points.shape[1]))
    for g in range(len(weights)):
        lo, hi, times = starts[g], starts[g + 1], _nonzero(weights[g], weights[g])
        for term in range(len(basis)):
            for axis in range(2):
                add(sources[axis, lo:hi], basis[term, lo:hi], coefficients[g, term, axis])
        for n in range(lo, hi):
            i, u, _ = locate(x, sources[0, n])
            j, v, _ = locate(y, sources[1, n])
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
    return rows, sources


@_kernel
def all_courses(weights: np.ndarray, modes: np.ndarray, courses: np.ndarray) -> np.ndarray:
    """`woodbury`'s: the emulator's at the warped times, and then the others."""
    warped = np.dot(weights, modes)
    result = np.empty((len(weights), 1, modes.shape[1] + courses.shape[1]))
    for g in range(len(weights)):
        copy(result[g, 0, : modes.shape[1]], warped[g])
        copy(result[g, 0, modes.shape[1] :], courses[g])
    return result


@_kernel
def _nonzero(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    found, count = np.empty(len(a), np.int64), 0
    for t in range(len(a)):
        if a[t] or b[t]:
            found[count] = t
            count += 1
    return found[:count]


@_kernel
def _pull_to_warp(
    by_rows: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
    slopes: np.ndarray,
    starts: np.ndarray,
    basis: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    maps: np.ndarray,
    field: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The gradients in the coefficients and the times, given that in the rows of `read_maps`."""
    count, by_sources, by_when = maps.shape[3], np.zeros(sources.shape), np.zeros(len(weights))
    by_coefficients = np.empty((len(weights), len(basis), 2))
    for g in range(len(weights)):
        lo, hi, times = starts[g], starts[g + 1], _nonzero(weights[g], slopes[g])
        for n in range(lo, hi):
            i, u, rate_x = locate(x, sources[0, n])
            j, v, rate_y = locate(y, sources[1, n])
            m00 = m01 = m10 = m11 = 0.0
            for t in times:
                if len(maps) > 1 or t == times[0]:
                    layer, m00, m01, m10, m11 = min(t, len(maps) - 1), 0.0, 0.0, 0.0, 0.0
                    for c in range(count):
                        by = by_rows[c, n]
                        m00 += by * maps[layer, j, i, c]
                        m01 += by * maps[layer, j, i + 1, c]
                        m10 += by * maps[layer, j + 1, i, c]
                        m11 += by * maps[layer, j + 1, i + 1, c]
                by = by_rows[count, n]
                f00, f01 = m00 + by * field[t, j, i], m01 + by * field[t, j, i + 1]
                f10, f11 = m10 + by * field[t, j + 1, i], m11 + by * field[t, j + 1, i + 1]
                below, above = f00 + u * (f01 - f00), f10 + u * (f11 - f10)
                along = (1 - v) * (f01 - f00) + v * (f11 - f10)
                by_sources[0, n] += weights[g, t] * along * rate_x
                by_sources[1, n] += weights[g, t] * (above - below) * rate_y
                by_when[g] += slopes[g, t] * (below + v * (above - below))
        for term in range(len(basis)):
            for axis in range(2):
                by_coefficients[g, term, axis] = dot(by_sources[axis, lo:hi], basis[term, lo:hi])
    return by_coefficients, by_when


@glue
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
    """The log-density, and its gradients in the first eight arguments.

    The terms' ``mean`` and ``variance`` include β₁, which here scales only the rest.
    """
    n, count = len(values), maps.shape[3] - 1
    weights, slopes = time_weights(when, knots, pieces)
    rows, sources = read_maps(coefficients, weights, starts, points, basis, x, y, maps, field)
    missed, level = rows[count], rows[count + 1]
    columns = all_columns(rows[:count], others, amplitude, scaled)
    seen = Basis(columns, all_courses(weights, modes, courses), np.ones((1, n)), starts, edges)
    moving = count if slopes.any() else 0
    given = woodbury(
        values - beta1 * level, mean, variance, noise + beta1**2 * missed, seen, moving
    )
    if given.log_density == -np.inf:
        r, still = len(mean), (0.0, np.zeros(coefficients.shape), np.zeros(len(when)))
        return (-np.inf, np.zeros(n), np.zeros(r), np.zeros(r), np.zeros(n), np.zeros(n), *still)

    score, by_noise = given.score, given.by_noise
    by_beta1 = dot(score, level) + 2 * beta1 * dot(by_noise, missed)
    by_rows = np.vstack((given.by_columns[:count], beta1**2 * by_noise[None], beta1 * score[None]))
    by_coefficients, by_when = _pull_to_warp(
        by_rows, sources, weights, slopes, starts, basis, x, y, maps, field
    )
    if moving:
        by_when += (given.by_courses[:, 0, : modes.shape[1]] * np.dot(slopes, modes)).sum(axis=1)
    by_amplitude = pull_to_amplitude(given.by_columns, others, scaled)
    gradients = -score, given.by_mean, given.by_variance, by_noise, by_amplitude
    return (given.log_density, *gradients, by_beta1, by_coefficients, by_when)


class WarpedNormal(DensityOp):
    """`warped_normal` in a graph."""

    kernel = staticmethod(warped_normal)
    differentiable = 8
