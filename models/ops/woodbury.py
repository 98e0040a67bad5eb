"""A normal vector with covariance D + F·Fᵀ: uncertain loadings of some patterns, in white noise.

The n observations fall into G groups by time. In group g, observation i is

    yᵢ = Σₑ columns[e, i]·xₑ + noise,    xₑ = Σₕ shares[h, i]·Σₚ courses[g, h, p]·zₚ,

where p runs over column e's own terms, ``edges[e]`` to ``edges[e + 1]``, and the r terms z are
independent normals. A term's course is its shape in time. There is one h if a group is at one time,
and two if it lies between two. By Woodbury's identity the only matrix factorised is
A = I + FᵀD⁻¹F, of side r at most (Higdon et al. 2008, Result 1), and the cost is linear in n.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from .linalg import lapack
from .linalg.lapack import add, dot

_kernel = njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")


class Basis(NamedTuple):
    """The map from the terms to the observations. With n last, the inner loops vectorise."""

    columns: np.ndarray  # (c, n)
    courses: np.ndarray  # (G, H, r)
    shares: np.ndarray  # (H, n)
    starts: np.ndarray  # (G + 1,): where each group begins
    edges: np.ndarray  # (c + 1,)


class Uncertain(NamedTuple):
    """The columns that have any variance. The others only shift the mean, and stay out of A."""

    columns: np.ndarray
    terms: np.ndarray
    edges: np.ndarray  # among those terms


class Conditioned(NamedTuple):
    """The log-density, its gradients, and the terms given the observations."""

    log_density: float
    score: np.ndarray  # C⁻¹(y − m), which is minus the gradient in the values
    by_mean: np.ndarray
    by_variance: np.ndarray
    by_noise: np.ndarray
    by_columns: np.ndarray
    by_courses: np.ndarray  # zero beyond the ``moving`` columns
    uncertain: Uncertain
    information: np.ndarray  # FᵀD⁻¹F
    inverse: np.ndarray  # A⁻¹: the uncertain terms' covariance, in units of their prior sd
    terms: np.ndarray  # the mean of them all


@_kernel
def woodbury(
    values: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    noise: np.ndarray,
    basis: Basis,
    moving: int,
) -> Conditioned:
    """Condition the terms on ``values``. ``noise`` is D. At −∞, the gradients mean nothing.

    The gradient in the courses is found only for the first ``moving`` columns.
    """
    n, (groups, halves, _) = len(values), basis.courses.shape
    uncertain = _uncertain(variance, basis.edges)
    size, count = len(uncertain.terms), len(uncertain.columns)
    sd, root = np.empty(size), np.empty((groups * halves, size))
    for q, p in enumerate(uncertain.terms):
        sd[q] = np.sqrt(variance[p] + 1e-100)  # so that a variance of 0 has a gradient
        for row in range(len(root)):
            root[row, q] = basis.courses[row // halves, row % halves, p] * sd[q]
    total, scale = n * np.log(2 * np.pi), np.empty(n)  # −2·log-density, and 1/√D
    for i in range(n):
        scale[i] = 1 / np.sqrt(noise[i])
    for i in range(0, n, 4):  # A logarithm is slow. Four fit in one, for variances within 1e±150.
        product = 1.0
        for j in range(i, min(i + 4, n)):
            product *= scale[j]
        total -= 2 * np.log(product)
    blocks = [_whitened(basis, g, uncertain.columns, scale) for g in range(groups)]
    grams = [np.dot(block, block.T) for block in blocks]
    information, inner = np.empty((size, size)), np.empty((size, size))
    for e in range(count):
        lo, hi = uncertain.edges[e], uncertain.edges[e + 1]
        lines = np.dot(root[:, lo:hi].T.copy(), _linked(grams, root, uncertain.edges, e, e))
        for q in range(lo, hi):
            lapack.copy(information[q, lo:], lines[q - lo])
    lapack.mirror(information)
    for q in range(size):
        lapack.copy(inner[q], information[q])
        inner[q, q] += 1.0
    total += lapack.cholesky(inner)

    # Take the terms' prior mean from the values, and then the change that the values ask for.
    residual, score = values.copy(), np.empty(n)
    loadings = np.zeros((groups, halves, len(basis.columns)))
    pull = _shift(loadings, residual, score, mean, scale, basis)[0]
    white, change, terms = np.empty(size), np.zeros(len(mean)), mean.copy()
    for q, p in enumerate(uncertain.terms):
        white[q] = pull[p] * sd[q]
    lapack.solve_factorised(inner, white.reshape(1, -1))
    for q, p in enumerate(uncertain.terms):
        change[p] = white[q] * sd[q]
        terms[p] += change[p]
    by_mean, sums = _shift(loadings, residual, score, change, scale, basis)
    # The quadratic form is taken as two sums of squares, since Woodbury's difference cancels.
    total += dot(white, white) + dot(residual, score)

    lapack.invert_triangle(inner)
    lapack.triangle_times_transpose(inner)
    lapack.mirror(inner)
    by_variance = np.zeros(len(mean))
    for q, p in enumerate(uncertain.terms):
        # Two forms of the same. The first keeps its digits where the data dominate.
        if inner[q, q] < 0.5:
            by_mean[p], explained = white[q] / sd[q], 1 - inner[q, q]
        else:
            explained = dot(inner[q], information[q])
        by_variance[p] = (by_mean[p] ** 2 - explained / sd[q] ** 2) / 2

    # The other gradients need only the loadings' covariance within each group.
    covariance = group_covariances(root, inner, uncertain.edges, halves)
    by_noise, by_columns = np.zeros(n), np.zeros(basis.columns.shape)
    for g, block in enumerate(blocks):
        lo, hi = basis.starts[g], basis.starts[g + 1]
        spread = np.dot(covariance[g], block)
        for h in range(halves):
            scored, scaled = basis.shares[h, lo:hi].copy(), basis.shares[h, lo:hi].copy()
            for i in range(hi - lo):
                scored[i] *= score[lo + i]
                scaled[i] *= -scale[lo + i]
            for e in range(len(by_columns)):
                add(by_columns[e, lo:hi], scored, loadings[g, h, e])
            for f, e in enumerate(uncertain.columns):
                _add_product(by_noise[lo:hi], spread[h * count + f], block[h * count + f])
                _add_product(by_columns[e, lo:hi], spread[h * count + f], scaled)
    for i in range(n):  # So far it holds the leverages, the diagonal of D⁻¹·F·A⁻¹·Fᵀ.
        by_noise[i] = (score[i] ** 2 - (1 - by_noise[i]) * scale[i] ** 2) / 2

    by_courses = np.zeros(basis.courses.shape)
    for e in range(moving):
        for p in range(basis.edges[e], basis.edges[e + 1]):
            for row in range(len(root)):
                g, h = row // halves, row % halves
                by_courses[g, h, p] = sums[g, h, e] * terms[p]
    for f, e in enumerate(uncertain.columns):
        if e < moving:
            lo, hi = uncertain.edges[f], uncertain.edges[f + 1]
            lines = np.dot(_linked(grams, root, uncertain.edges, f, 0), inner[lo:hi].T)
            for row in range(len(root)):
                for q in range(lo, hi):
                    p = uncertain.terms[q]
                    by_courses[row // halves, row % halves, p] -= lines[row, q - lo] * sd[q]
    gradients = score, by_mean, by_variance, by_noise, by_columns, by_courses
    log_density = -total / 2 if np.isfinite(total) else -np.inf
    return Conditioned(log_density, *gradients, uncertain, information, inner, terms)


@_kernel
def group_covariances(
    root: np.ndarray, inverse: np.ndarray, edges: np.ndarray, halves: int
) -> np.ndarray:
    """That of the loadings in each group (G, H·c, H·c), from the courses times the terms' sd."""
    count = len(edges) - 1
    result = np.empty((len(root) // halves, halves * count, halves * count))
    for e in range(count):
        lo, hi = edges[e], edges[e + 1]
        lines = np.dot(root[:, lo:hi].copy(), inverse[lo:hi])
        for row in range(len(root)):
            g, own, line = row // halves, row % halves * count + e, lines[row]
            for h in range(halves):
                course = root[g * halves + h]
                for f in range(e, count):
                    total = 0.0
                    for q in range(edges[f], edges[f + 1]):
                        total += line[q] * course[q]
                    result[g, own, h * count + f] = result[g, h * count + f, own] = total
    return result


@_kernel
def _uncertain(variance: np.ndarray, edges: np.ndarray) -> Uncertain:
    """If no column has any variance, the last counts, so that A is not empty."""
    columns, own_edges = np.empty(len(edges), np.int64), np.zeros(len(edges), np.int64)
    terms, count, size = np.empty(len(variance), np.int64), 0, 0
    for e in range(len(edges) - 1):
        if variance[edges[e] : edges[e + 1]].any() or (e == len(edges) - 2 and not count):
            for p in range(edges[e], edges[e + 1]):
                terms[size] = p
                size += 1
            columns[count], own_edges[count + 1] = e, size
            count += 1
    return Uncertain(columns[:count], terms[:size], own_edges[: count + 1])


@_kernel
def _whitened(basis: Basis, g: int, columns: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """A group's block of these columns over √D, once for each of the shares."""
    lo, hi = basis.starts[g], basis.starts[g + 1]
    block, own_scale = np.empty((len(basis.shares) * len(columns), hi - lo)), scale[lo:hi]
    for row in range(len(block)):
        column = basis.columns[columns[row % len(columns)], lo:hi]
        share = basis.shares[row // len(columns), lo:hi]
        for i in range(hi - lo):
            block[row, i] = column[i] * share[i] * own_scale[i]
    return block


@_kernel
def _linked(
    grams: list[np.ndarray], root: np.ndarray, edges: np.ndarray, e: int, first: int
) -> np.ndarray:
    """Column e's rows of each group's Gram matrix, times the terms' courses from column first."""
    count, halves, start = len(edges) - 1, len(root) // len(grams), edges[first]
    linked = np.zeros((len(root), edges[count] - start))
    for row in range(len(root)):
        gram, line = grams[row // halves][row % halves * count + e], linked[row]
        for h in range(halves):
            course = root[row // halves * halves + h]
            for f in range(first, count):
                factor = gram[h * count + f]
                for q in range(edges[f], edges[f + 1]):
                    line[q - start] += factor * course[q]
    return linked


@_kernel
def _shift(
    loadings: np.ndarray,
    residual: np.ndarray,
    score: np.ndarray,
    z: np.ndarray,
    scale: np.ndarray,
    basis: Basis,
) -> tuple[np.ndarray, np.ndarray]:
    """Move the terms z from the residual r to the loadings, and set score = D⁻¹r.

    Returns the score's products with the terms (r,), and with the loadings (G, H, c).
    """
    columns, courses, shares, starts, edges = basis
    pull, sums = np.zeros(len(z)), np.empty(loadings.shape)
    for g in range(len(courses)):
        lo, hi = starts[g], starts[g + 1]
        for h in range(len(shares)):
            field = np.zeros(hi - lo)
            for e in range(len(columns)):
                loading = dot(courses[g, h, edges[e] : edges[e + 1]], z[edges[e] : edges[e + 1]])
                loadings[g, h, e] += loading
                add(field, columns[e, lo:hi], -loading)
            _add_product(residual[lo:hi], field, shares[h, lo:hi])
        for i in range(lo, hi):
            score[i] = residual[i] * scale[i] ** 2
        for h in range(len(shares)):
            shared = np.zeros(hi - lo)
            _add_product(shared, score[lo:hi], shares[h, lo:hi])
            for e in range(len(columns)):
                sums[g, h, e] = dot(shared, columns[e, lo:hi])
                for p in range(edges[e], edges[e + 1]):
                    pull[p] += courses[g, h, p] * sums[g, h, e]
    return pull, sums


@_kernel
def _add_product(target: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] += a[i] * b[i]
