"""A sum of Matérn 3/2 kernels, each with a separate variance and a quarter of the last's range.

A ``falloff`` holds √3 over the longest range along each of the p axes, and then the variances. With
d the distance in those units, scale s has the correlation (1 + 4ˢd)·exp(−4ˢd), so one exponential
serves them all.

For means over boxes, each Matérn function is written as a mixture of four Gaussian kernels, which
is within 0.013 of it. Averaging adds the boxes' variance of position v to such a kernel's squared
range g, and in the plane it gives g/(g + v)·exp(−d²/2(g + v)).

The functions fill rows for `covariance`, by its conventions, for floats or for SIMD vectors.
"""

import math

import numpy as np
from numba import njit

from .simd import decay, inlined

RATIO = 4.0  # between one range and the next
WORK_ROWS = 8
_FLOOR = 1e-60  # whose fourth power is still no denormal
# The mixture is the trapezoid rule in log g, for g ~ χ² with 3 degrees of freedom. Its nodes fall
# by `RATIO`, so each scale shares two with the next.
_NODES = 9.0 / RATIO ** np.arange(4)
_WEIGHTS = _NODES**1.5 * np.exp(-_NODES / 2) / (_NODES**1.5 * np.exp(-_NODES / 2)).sum()

# `decay` may not be compiled with the callers' ``fastmath``.
_exact = njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"}, _nrt=False)


@inlined
def _separations(
    origin: np.ndarray, points: np.ndarray, first: int, count: int, falloff: np.ndarray, p: int,
    work: np.ndarray,
) -> None:  # fmt: skip
    """Put d² in ``work[0]``, and v in ``work[1]``."""
    squares, box_variance, zero = work[0], work[1], 0.0 * origin[0]
    for j in range(count):
        squares[j] = box_variance[j] = zero
    for t in range(p):
        row, start, scale = points[t, first:], origin[t], falloff[t]
        for j in range(count):
            step = (row[j] - start) * scale
            squares[j] += step * step
        if len(points) > p:
            row, start = points[p + t, first:], origin[p + t]
            for j in range(count):
                box_variance[j] += (row[j] + start) * (scale * scale / p)


@_exact
def _next_matern(level: int, count: int, work: np.ndarray) -> None:
    """Put a scale's distance in ``work[2]``, and its exponential in ``work[3]``."""
    squares, d, decays = work[0], work[2], work[3]
    if level:
        for j in range(count):
            square = decays[j] * decays[j]
            d[j], decays[j] = RATIO * d[j], square * square + _FLOOR
        return
    for j in range(count):
        d[j] = math.sqrt(squares[j])
    for j in range(count):
        decays[j] = decay(d[j])


@_exact
def _gaussian(node: int, count: int, work: np.ndarray) -> None:
    """Put 1/(g + v) in ``work[2]``, and that kernel's mean over the boxes in ``work[3]``."""
    squares, box_variance, inverse, means = work[0], work[1], work[2], work[3]
    g = _NODES[0] / RATIO**node
    for j in range(count):
        inverse[j] = 1.0 / (g + box_variance[j])
    for j in range(count):
        means[j] = g * inverse[j] * decay(0.5 * squares[j] * inverse[j])


@inlined
def _weight(node: int, level: int) -> float:
    """Return a Gaussian kernel's weight in a scale's mixture."""
    return _WEIGHTS[node - 2 * level] if 0 <= node - 2 * level < len(_WEIGHTS) else 0.0


@inlined
def _variance(node: int, falloff: np.ndarray, p: int) -> float:
    """Return a Gaussian kernel's variance, from all the scales."""
    total = 0.0
    for level in range(len(falloff) - p):
        total += _weight(node, level) * falloff[p + level]
    return total


@inlined
def multiply_row(
    origin: np.ndarray, points: np.ndarray, first: int, count: int, falloff: np.ndarray, p: int,
    out: np.ndarray, work: np.ndarray,
) -> None:  # fmt: skip
    """Multiply ``out`` by the covariances from ``origin`` to ``count`` points from ``first`` on."""
    _separations(origin, points, first, count, falloff, p, work)
    d, values, total, levels = work[2], work[3], work[5], len(falloff) - p
    for j in range(count):
        total[j] = 0.0 * origin[0]
    if len(points) > p:
        for node in range(2 * levels + 2):
            _gaussian(node, count, work)
            variance = _variance(node, falloff, p)
            for j in range(count):
                total[j] += variance * values[j]
    else:
        for level in range(levels):
            _next_matern(level, count, work)
            variance = falloff[p + level]
            for j in range(count):
                total[j] += variance * (1.0 + d[j]) * values[j]
    for j in range(count):
        out[j] *= total[j]


@inlined
def _differentiate_points(
    count: int, falloff: np.ndarray, p: int, gradient: np.ndarray, work: np.ndarray
) -> None:
    """Add the gradient in the variances, and twice that in d² to ``work[5]``."""
    d, decays, d_square, weights = work[2], work[3], work[5], work[7]
    for level in range(len(falloff) - p):
        _next_matern(level, count, work)
        steepness, total = falloff[p + level] * RATIO ** (2 * level), 0.0 * d[0]
        for j in range(count):
            weighted = weights[j] * decays[j]
            total += weighted * (1.0 + d[j])
            d_square[j] -= steepness * weighted
        gradient[p + level] += total


@inlined
def _differentiate_boxes(
    count: int, falloff: np.ndarray, p: int, gradient: np.ndarray, work: np.ndarray
) -> None:
    """Add the gradient in the variances, and twice those in d² and v to ``work[5:7]``."""
    squares, inverse, means = work[0], work[2], work[3]
    d_square, d_box_variance, weights = work[5], work[6], work[7]
    for node in range(2 * (len(falloff) - p) + 2):
        _gaussian(node, count, work)
        variance, total = _variance(node, falloff, p), 0.0 * squares[0]
        for j in range(count):
            weighted = weights[j] * means[j]
            total += weighted
            d_square[j] -= variance * weighted * inverse[j]
            d_box_variance[j] += variance * weighted * inverse[j] * (squares[j] * inverse[j] - 2.0)
        for level in range(len(falloff) - p):
            gradient[p + level] += _weight(node, level) * total


@inlined
def add_row_gradient(
    origin: np.ndarray, points: np.ndarray, first: int, count: int, falloff: np.ndarray, p: int,
    gradient: np.ndarray, work: np.ndarray,
) -> None:  # fmt: skip
    """Add the gradient in the ``falloff`` of a row's covariances, weighted by ``work[7]``."""
    _separations(origin, points, first, count, falloff, p, work)
    d_square, d_box_variance, zero = work[5], work[6], 0.0 * origin[0]
    for j in range(count):
        d_square[j] = d_box_variance[j] = zero
    if len(points) > p:
        _differentiate_boxes(count, falloff, p, gradient, work)
    else:
        _differentiate_points(count, falloff, p, gradient, work)
    for t in range(p):
        row, start, total = points[t, first:], origin[t], zero
        for j in range(count):
            total += d_square[j] * (row[j] - start) * (row[j] - start)
        if len(points) > p:
            row, start = points[p + t, first:], origin[p + t]
            for j in range(count):
                total += d_box_variance[j] * (row[j] + start) / p
        gradient[t] += total * falloff[t]
