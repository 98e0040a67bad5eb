"""The Woodbury identity for a covariance D + F·Fᵀ: random loadings of patterns, in white noise.

The n observations fall into G groups by time. In group g, observation i is

    yᵢ = Σₑ columns[e, i]·xₑ + noise,    xₑ = Σₕ shares[h, i]·Σₚ courses[g, h, p]·zₚ,

where p runs over column e's terms, ``edges[e]`` to ``edges[e + 1]``, and the r terms z are
independent normals. A term's course is its temporal basis function. The shares are
interpolation weights: there is one h if a group is at one time, and two if it lies between two.
By Woodbury's identity the only matrix factorised is the capacitance matrix A = I + FᵀD⁻¹F, of side
r at most (Higdon et al. 2008, Result 1), and the cost is linear in n.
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


class RandomColumns(NamedTuple):
    """The columns with nonzero variance. The others only shift the mean, and stay out of A."""

    columns: np.ndarray
    terms: np.ndarray
    edges: np.ndarray  # among those terms


class Posterior(NamedTuple):
    """The log-density, its gradients, and the posterior of the terms."""

    log_density: float
    score: np.ndarray  # C⁻¹(y − m), which is minus the gradient in the values
    d_mean: np.ndarray
    d_variance: np.ndarray
    d_noise: np.ndarray
    d_columns: np.ndarray
    d_courses: np.ndarray  # zero beyond the ``moving`` columns
    random: RandomColumns
    information: np.ndarray  # FᵀD⁻¹F
    inverse: np.ndarray  # A⁻¹: the random terms' covariance, in units of their prior sd
    terms: np.ndarray  # the posterior mean of all the terms


@_kernel
def woodbury(
    values: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    noise: np.ndarray,
    basis: Basis,
    moving: int,
) -> Posterior:
    """Condition the terms on ``values``. ``noise`` is D. At −∞, the gradients mean nothing.

    The gradient in the courses is found only for the first ``moving`` columns.
    """
    n = len(values)
    groups, n_shares, _ = basis.courses.shape
    random = random_columns(variance, basis.edges)
    size, count = len(random.terms), len(random.columns)
    sd, scaled_courses = np.empty(size), np.empty((groups * n_shares, size))
    for q, p in enumerate(random.terms):
        sd[q] = np.sqrt(variance[p] + 1e-100)  # so that a variance of 0 has a gradient
        for row in range(len(scaled_courses)):
            scaled_courses[row, q] = basis.courses[row // n_shares, row % n_shares, p] * sd[q]
    deviance = n * np.log(2 * np.pi)
    scale = np.empty(n)  # 1/√D
    for i in range(n):
        scale[i] = 1 / np.sqrt(noise[i])
    # Logarithms are slow, so take one per four factors. That is safe for variances within 1e±150.
    for i in range(0, n, 4):
        product = 1.0
        for j in range(i, min(i + 4, n)):
            product *= scale[j]
        deviance -= 2 * np.log(product)
    blocks = [_whitened(basis, g, random.columns, scale) for g in range(groups)]
    grams = [np.dot(block, block.T) for block in blocks]
    information, capacitance = np.empty((size, size)), np.empty((size, size))
    for e in range(count):
        lo, hi = random.edges[e], random.edges[e + 1]
        products = np.dot(
            scaled_courses[:, lo:hi].T.copy(),
            _gram_times_courses(grams, scaled_courses, random.edges, e, e),
        )
        for q in range(lo, hi):
            lapack.copy(information[q, lo:], products[q - lo])
    lapack.mirror(information)
    for q in range(size):
        lapack.copy(capacitance[q], information[q])
        capacitance[q, q] += 1.0
    deviance += lapack.cholesky(capacitance)

    # Subtract the terms' prior mean from the values, and then their posterior update.
    residual, score = values.copy(), np.empty(n)
    loadings = np.zeros((groups, n_shares, len(basis.columns)))
    term_scores = _subtract_terms(loadings, residual, score, mean, scale, basis)[0]
    white, change, terms = np.empty(size), np.zeros(len(mean)), mean.copy()
    for q, p in enumerate(random.terms):
        white[q] = term_scores[p] * sd[q]
    lapack.solve_factorised(capacitance, white.reshape(1, -1))
    for q, p in enumerate(random.terms):
        change[p] = white[q] * sd[q]
        terms[p] += change[p]
    d_mean, sums = _subtract_terms(loadings, residual, score, change, scale, basis)
    # The quadratic form is taken as two sums of squares, since Woodbury's difference cancels.
    deviance += dot(white, white) + dot(residual, score)

    inverse = capacitance  # inverted in place
    lapack.invert_triangle(inverse)
    lapack.triangle_times_transpose(inverse)
    lapack.mirror(inverse)
    d_variance = np.zeros(len(mean))
    for q, p in enumerate(random.terms):
        # The two forms are equal, but the first avoids cancellation where the data dominate.
        if inverse[q, q] < 0.5:
            d_mean[p], explained = white[q] / sd[q], 1 - inverse[q, q]
        else:
            explained = dot(inverse[q], information[q])
        d_variance[p] = (d_mean[p] ** 2 - explained / sd[q] ** 2) / 2

    # The other gradients need only the loadings' covariance within each group.
    covariance = group_covariances(scaled_courses, inverse, random.edges, n_shares)
    d_noise, d_columns = np.zeros(n), np.zeros(basis.columns.shape)
    for g, block in enumerate(blocks):
        lo, hi = basis.starts[g], basis.starts[g + 1]
        weighted_block = np.dot(covariance[g], block)
        for h in range(n_shares):
            scored, scaled = basis.shares[h, lo:hi].copy(), basis.shares[h, lo:hi].copy()
            for i in range(hi - lo):
                scored[i] *= score[lo + i]
                scaled[i] *= -scale[lo + i]
            for e in range(len(d_columns)):
                add(d_columns[e, lo:hi], scored, loadings[g, h, e])
            for f, e in enumerate(random.columns):
                _add_product(d_noise[lo:hi], weighted_block[h * count + f], block[h * count + f])
                _add_product(d_columns[e, lo:hi], weighted_block[h * count + f], scaled)
    for i in range(n):  # So far it holds the leverages, the diagonal of D⁻¹·F·A⁻¹·Fᵀ.
        d_noise[i] = (score[i] ** 2 - (1 - d_noise[i]) * scale[i] ** 2) / 2

    d_courses = np.zeros(basis.courses.shape)
    for e in range(moving):
        for p in range(basis.edges[e], basis.edges[e + 1]):
            for row in range(len(scaled_courses)):
                g, h = row // n_shares, row % n_shares
                d_courses[g, h, p] = sums[g, h, e] * terms[p]
    for f, e in enumerate(random.columns):
        if e < moving:
            lo, hi = random.edges[f], random.edges[f + 1]
            products = np.dot(
                _gram_times_courses(grams, scaled_courses, random.edges, f, 0), inverse[lo:hi].T
            )
            for row in range(len(scaled_courses)):
                for q in range(lo, hi):
                    p = random.terms[q]
                    d_courses[row // n_shares, row % n_shares, p] -= products[row, q - lo] * sd[q]
    gradients = score, d_mean, d_variance, d_noise, d_columns, d_courses
    log_density = -deviance / 2 if np.isfinite(deviance) else -np.inf
    return Posterior(log_density, *gradients, random, information, inverse, terms)


@_kernel
def group_covariances(
    scaled_courses: np.ndarray, inverse: np.ndarray, edges: np.ndarray, n_shares: int
) -> np.ndarray:
    """Return the loadings' covariance in each group (G, H·c, H·c).

    ``scaled_courses`` are the courses times the terms' sd.
    """
    count = len(edges) - 1
    result = np.empty((len(scaled_courses) // n_shares, n_shares * count, n_shares * count))
    for e in range(count):
        lo, hi = edges[e], edges[e + 1]
        products = np.dot(scaled_courses[:, lo:hi].copy(), inverse[lo:hi])
        for row in range(len(scaled_courses)):
            g = row // n_shares
            index = row % n_shares * count + e
            line = products[row]
            for h in range(n_shares):
                course = scaled_courses[g * n_shares + h]
                for f in range(e, count):
                    total = 0.0
                    for q in range(edges[f], edges[f + 1]):
                        total += line[q] * course[q]
                    result[g, index, h * count + f] = result[g, h * count + f, index] = total
    return result


@_kernel
def random_columns(variance: np.ndarray, edges: np.ndarray) -> RandomColumns:
    """Find the columns with nonzero variance. If none has, take the last, so A is not empty."""
    columns, random_edges = np.empty(len(edges), np.int64), np.zeros(len(edges), np.int64)
    terms, count, size = np.empty(len(variance), np.int64), 0, 0
    for e in range(len(edges) - 1):
        if variance[edges[e] : edges[e + 1]].any() or (e == len(edges) - 2 and not count):
            for p in range(edges[e], edges[e + 1]):
                terms[size] = p
                size += 1
            columns[count], random_edges[count + 1] = e, size
            count += 1
    return RandomColumns(columns[:count], terms[:size], random_edges[: count + 1])


@_kernel
def _whitened(basis: Basis, g: int, columns: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return a group's block of these columns divided by √D, once for each of the shares."""
    lo, hi = basis.starts[g], basis.starts[g + 1]
    block, group_scale = np.empty((len(basis.shares) * len(columns), hi - lo)), scale[lo:hi]
    for row in range(len(block)):
        column = basis.columns[columns[row % len(columns)], lo:hi]
        share = basis.shares[row // len(columns), lo:hi]
        for i in range(hi - lo):
            block[row, i] = column[i] * share[i] * group_scale[i]
    return block


@_kernel
def _gram_times_courses(
    grams: list[np.ndarray], scaled_courses: np.ndarray, edges: np.ndarray, e: int, first: int
) -> np.ndarray:
    """Multiply column e's rows of each Gram matrix by the courses from column ``first`` on."""
    count, n_shares, start = len(edges) - 1, len(scaled_courses) // len(grams), edges[first]
    product = np.zeros((len(scaled_courses), edges[count] - start))
    for row in range(len(scaled_courses)):
        gram, line = grams[row // n_shares][row % n_shares * count + e], product[row]
        for h in range(n_shares):
            course = scaled_courses[row // n_shares * n_shares + h]
            for f in range(first, count):
                factor = gram[h * count + f]
                for q in range(edges[f], edges[f + 1]):
                    line[q - start] += factor * course[q]
    return product


@_kernel
def _subtract_terms(
    loadings: np.ndarray,
    residual: np.ndarray,
    score: np.ndarray,
    z: np.ndarray,
    scale: np.ndarray,
    basis: Basis,
) -> tuple[np.ndarray, np.ndarray]:
    """Subtract the terms z from the residual r, add them to the loadings, and set score to D⁻¹r.

    Returns the score's products with the terms (r,), and with the loadings (G, H, c).
    """
    columns, courses, shares, starts, edges = basis
    term_scores, sums = np.zeros(len(z)), np.empty(loadings.shape)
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
            weighted_score = np.zeros(hi - lo)
            _add_product(weighted_score, score[lo:hi], shares[h, lo:hi])
            for e in range(len(columns)):
                sums[g, h, e] = dot(weighted_score, columns[e, lo:hi])
                for p in range(edges[e], edges[e + 1]):
                    term_scores[p] += courses[g, h, p] * sums[g, h, e]
    return term_scores, sums


@_kernel
def _add_product(target: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] += a[i] * b[i]
