"""A sum of Matérn 3/2 kernels, each with a variance of its own and a quarter of the last's range.

A ``falloff`` holds √3 over the longest range along each of the p axes, and then the variances. With
d the distance in those units, scale s has the correlation (1 + 4ˢd)·exp(−4ˢd), so one exponential
serves them all.

Averaging over boxes lengthens a range and lowers its variance, by one factor. That is Paciorek and
Schervish's (2006) kernel, so it stays positive definite, and it keeps the power of long waves.

These are rows for `covariance`, whose conventions they follow, for floats or for SIMD vectors.
"""

import math

import numpy as np
from numba import njit

from .simd import decay, inlined

RATIO = 4.0  # between one range and the next
WORK_ROWS = 8
# A box adds this multiple of its variance of position to a squared range. It gives the variance of
# the mean over a square within a quarter, whatever the square's size.
_WIDENING = 1.25
_FLOOR = 1e-60  # whose fourth power is still no denormal


@inlined
def _separations(
    origin: np.ndarray, points: np.ndarray, first: int, count: int, falloff: np.ndarray, p: int,
    work: np.ndarray,
) -> None:  # fmt: skip
    """Put d in ``work[0]``, and what the boxes add to the longest squared range in ``work[1]``."""
    d, widening, zero = work[0], work[1], 0.0 * origin[0]
    for j in range(count):
        d[j] = widening[j] = zero
    for t in range(p):
        row, start, scale = points[t, first:], origin[t], falloff[t]
        for j in range(count):
            step = (row[j] - start) * scale
            d[j] += step * step
        if len(points) > p:
            row, start = points[p + t, first:], origin[p + t]
            for j in range(count):
                widening[j] += (row[j] + start) * (scale * scale * _WIDENING / (3 * p))
    for j in range(count):
        d[j] = math.sqrt(d[j])


@njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"}, _nrt=False)
def _next_scale(level: int, has_boxes: bool, count: int, work: np.ndarray) -> None:
    """Put a scale's distance, its exponential and the boxes' factor in ``work[2:5]``."""
    d, widening, own, decays, factor = work[0], work[1], work[2], work[3], work[4]
    if level and not has_boxes:
        for j in range(count):
            square = decays[j] * decays[j]
            own[j], decays[j] = RATIO * own[j], square * square + _FLOOR
        return
    finer = RATIO**level
    for j in range(count):
        factor[j] = 1.0 / (1.0 + finer * finer * widening[j])
        own[j] = finer * d[j] * math.sqrt(factor[j]) if has_boxes else d[j]
    for j in range(count):
        decays[j] = decay(own[j])


@inlined
def multiply_row(
    origin: np.ndarray, points: np.ndarray, first: int, count: int, falloff: np.ndarray, p: int,
    out: np.ndarray, work: np.ndarray,
) -> None:  # fmt: skip
    """Multiply ``out`` by the covariances from ``origin`` to ``count`` points from ``first`` on."""
    _separations(origin, points, first, count, falloff, p, work)
    own, decays, factor, total = work[2], work[3], work[4], work[5]
    for j in range(count):
        total[j] = 0.0 * origin[0]
    for level in range(len(falloff) - p):
        _next_scale(level, len(points) > p, count, work)
        variance = falloff[p + level]
        for j in range(count):
            total[j] += variance * factor[j] * (1.0 + own[j]) * decays[j]
    for j in range(count):
        out[j] *= total[j]


@inlined
def add_row_gradient(
    origin: np.ndarray, points: np.ndarray, first: int, count: int, falloff: np.ndarray, p: int,
    gradient: np.ndarray, work: np.ndarray,
) -> None:  # fmt: skip
    """Add the gradient in the ``falloff`` of a row's covariances, weighted by ``work[7]``."""
    _separations(origin, points, first, count, falloff, p, work)
    own, decays, factor, weights = work[2], work[3], work[4], work[7]
    by_square, by_widening, zero = work[5], work[6], 0.0 * origin[0]
    for j in range(count):
        by_square[j] = by_widening[j] = zero
    for level in range(len(falloff) - p):
        _next_scale(level, len(points) > p, count, work)
        steepness, total = falloff[p + level] * RATIO ** (2 * level), zero
        for j in range(count):
            weighted = weights[j] * factor[j] * decays[j]
            total += weighted * (1.0 + own[j])
            by_square[j] -= steepness * factor[j] * weighted
        gradient[p + level] += total
        for j in range(count if len(points) > p else 0):
            weighted = steepness * factor[j] * weights[j] * factor[j] * decays[j]
            by_widening[j] -= weighted * (2.0 + own[j] * (2.0 - own[j]))
    for t in range(p):
        row, start, total = points[t, first:], origin[t], zero
        for j in range(count):
            total += by_square[j] * (row[j] - start) * (row[j] - start)
        if len(points) > p:
            row, start = points[p + t, first:], origin[p + t]
            for j in range(count):
                total += by_widening[j] * (row[j] + start) * (_WIDENING / (3 * p))
        gradient[t] += total * falloff[t]
