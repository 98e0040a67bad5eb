"""The low-rank normal likelihood of an emulated simulator, as an op and in NumPy.

The columns are the emulator's patterns, and then others for the errors that are correlated. Of
those the first ``scaled`` are the discrepancy's, which each observation's ``amplitude`` multiplies.
Here the patterns are fixed; `warped_normal` reads them through a warp.

The rest are the square root R of a known covariance, with one standard normal term each. If they
are many, the caller passes RᵀR as ``known`` too, and one dense Cholesky factorisation replaces
Woodbury's identity. The mean and variance of R's terms are then constants, without a gradient.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import njit

from .density import DensityOp, jitable
from .linalg import lapack
from .woodbury import Basis, group_covariances, random_columns, woodbury

_kernel = njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")

# Forming a covariance C multiplies the rounding error by about its variance inflation, Cᵢᵢ·(C⁻¹)ᵢᵢ.
_MOST_INFLATION = 1e6


class Gradients(NamedTuple):
    """The log-density and its gradients, as in `woodbury.Posterior`."""

    log_density: float
    score: np.ndarray
    d_mean: np.ndarray
    d_variance: np.ndarray
    d_noise: np.ndarray
    d_columns: np.ndarray
    d_courses: np.ndarray


@_kernel
def all_columns(
    patterns: np.ndarray, others: np.ndarray, amplitude: np.ndarray, scaled: int
) -> np.ndarray:
    """Stack the patterns and the other columns, with the first ``scaled`` times the amplitude."""
    columns = np.zeros((len(patterns) + len(others), len(amplitude)))
    for e in range(len(patterns)):
        lapack.copy(columns[e], patterns[e])
    for e in range(len(others)):
        column, other = columns[len(patterns) + e], others[e]
        for i in range(len(column)):
            column[i] = other[i] * amplitude[i] if e < scaled else other[i]
    return columns


@_kernel
def amplitude_gradient(d_columns: np.ndarray, others: np.ndarray, scaled: int) -> np.ndarray:
    """Return the gradient in the amplitude, from the gradient in the columns ``others``."""
    d_amplitude = np.zeros(others.shape[1])
    for e in range(scaled):
        d_column, other = d_columns[e], others[e]
        for i in range(len(other)):
            d_amplitude[i] += d_column[i] * other[i]
    return d_amplitude


@_kernel
def design_matrix(basis: Basis) -> np.ndarray:
    """Return the value (term, n) at each observation of the terms of the basis's columns."""
    columns, courses, shares, starts, edges = basis
    design = np.zeros((edges[len(columns)], columns.shape[1]))
    for e in range(len(columns)):
        for p in range(edges[e], edges[e + 1]):
            for g in range(len(courses)):
                for h in range(len(shares)):
                    course = courses[g, h, p]
                    for i in range(starts[g], starts[g + 1]):
                        design[p, i] += columns[e, i] * shares[h, i] * course
    return design


@_kernel
def _basis_gradient(d_design: np.ndarray, basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradients in the columns and the courses, from that in the `design_matrix`."""
    columns, courses, shares, starts, edges = basis
    d_columns, d_courses = np.zeros(columns.shape), np.zeros(courses.shape)
    for e in range(len(columns)):
        for p in range(edges[e], edges[e + 1]):
            for g in range(len(courses)):
                for h in range(len(shares)):
                    course, total = courses[g, h, p], 0.0
                    for i in range(starts[g], starts[g + 1]):
                        cotangent = d_design[p, i] * shares[h, i]
                        d_columns[e, i] += cotangent * course
                        total += cotangent * columns[e, i]
                    d_courses[g, h, p] = total
    return d_columns, d_courses


@_kernel
def dense_normal(
    values: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    noise: np.ndarray,
    basis: Basis,
    known: np.ndarray,
) -> Gradients:
    """Evaluate `woodbury`'s normal, with ``known`` added to its covariance, by a dense Cholesky.

    The log-density is NaN if the covariance is too ill-conditioned for that to be accurate.
    """
    n, design = len(values), design_matrix(basis)
    random = random_columns(variance, basis.edges[: len(basis.columns) + 1]).terms
    size = len(random)
    residual, factor, sd = values.copy(), np.zeros((size, n)), np.empty(size)
    for p in range(len(design)):
        lapack.add(residual, design[p], -mean[p])
    for q in range(size):
        sd[q] = np.sqrt(variance[random[q]] + 1e-100)  # so that a variance of 0 has a gradient
        lapack.add(factor[q], design[random[q]], sd[q])

    precision, diagonal = known.copy(), np.empty(n)  # The covariance is inverted in place.
    lapack.add_gram(precision, factor, 1.0)
    for i in range(n):
        precision[i, i] += noise[i]
        diagonal[i] = precision[i, i]
    deviance = n * np.log(2 * np.pi) + lapack.cholesky(precision)
    score = residual.copy()
    lapack.solve_factorised(precision, score.reshape(1, -1))
    deviance += lapack.dot(residual, score)
    lapack.invert_factorised(precision)
    d_noise = np.empty(n)
    for i in range(n):
        d_noise[i] = (score[i] ** 2 - precision[i, i]) / 2
        if diagonal[i] * precision[i, i] > _MOST_INFLATION:
            deviance = np.nan

    d_mean, d_variance, d_design = np.zeros(len(mean)), np.zeros(len(mean)), np.zeros(design.shape)
    for p in range(len(design)):
        d_mean[p] = lapack.dot(design[p], score)
        lapack.add(d_design[p], score, mean[p] + variance[p] * d_mean[p])
    solved = np.zeros(factor.shape)
    lapack.multiply_symmetric(precision, factor, solved)
    for q in range(size):
        p = random[q]
        d_variance[p] = (d_mean[p] ** 2 - lapack.dot(design[p], solved[q]) / sd[q]) / 2
        lapack.add(d_design[p], solved[q], -sd[q])
    d_columns, d_courses = _basis_gradient(d_design, basis)
    return Gradients(-deviance / 2, score, d_mean, d_variance, d_noise, d_columns, d_courses)


@jitable
def marginal_normal(
    values: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    noise: np.ndarray,
    amplitude: np.ndarray,
    patterns: np.ndarray,
    others: np.ndarray,
    scaled: int,
    known: np.ndarray,
    layout: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    moving: int,
) -> Gradients:
    """Integrate out the terms: by `dense_normal` if it applies and is accurate, or by `woodbury`.

    ``known`` is empty for `woodbury` alone. ``layout`` has the fields of `Basis` after the columns.
    """
    if len(known):
        basis = Basis(all_columns(patterns, others[:scaled], amplitude, scaled), *layout)
        gradients = dense_normal(values, mean, variance, noise, basis, known)
        if np.isfinite(gradients.log_density):
            return gradients
    basis = Basis(all_columns(patterns, others, amplitude, scaled), *layout)
    return Gradients(*woodbury(values, mean, variance, noise, basis, moving)[:7])


@jitable
def reduced_normal(
    values: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    noise: np.ndarray,
    amplitude: np.ndarray,
    patterns: np.ndarray,
    others: np.ndarray,
    scaled: int,
    known: np.ndarray,
    courses: np.ndarray,
    shares: np.ndarray,
    starts: np.ndarray,
    edges: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the log-density, and its gradients in the first five arguments."""
    columns, layout = (patterns, others, scaled, known), (courses, shares, starts, edges)
    posterior = marginal_normal(values, mean, variance, noise, amplitude, *columns, layout, 0)
    if posterior.log_density == -np.inf:
        n, r = len(values), len(mean)
        return -np.inf, np.zeros(n), np.zeros(r), np.zeros(r), np.zeros(n), np.zeros(n)
    gradients = -posterior.score, posterior.d_mean, posterior.d_variance, posterior.d_noise
    d_amplitude = amplitude_gradient(posterior.d_columns[len(patterns) :], others, scaled)
    return (posterior.log_density, *gradients, d_amplitude)


class ReducedNormal(DensityOp):
    """The op for `reduced_normal`."""

    kernel = staticmethod(reduced_normal)
    differentiable = 5


def evaluate_basis(basis: Basis, terms: np.ndarray) -> np.ndarray:
    """Return the field (n,) that is the basis times the terms (r,)."""
    loadings = np.add.reduceat(basis.courses * terms, basis.edges[:-1], axis=-1)
    field = np.empty(basis.columns.shape[1])
    for group_loadings, lo, hi in zip(loadings, basis.starts, basis.starts[1:], strict=False):
        by_share = group_loadings @ basis.columns[:, lo:hi]
        field[lo:hi] = np.sum(by_share * basis.shares[:, lo:hi], axis=0)
    return field


class LowRankNormal:
    """A low-rank `ObservationNormal` with the posterior of its terms, in O(n) memory."""

    def __init__(
        self,
        values: np.ndarray,
        mean: np.ndarray,
        variance: np.ndarray,
        noise: np.ndarray,
        basis: Basis,
    ) -> None:
        self._given = woodbury(values, mean, variance, noise, basis, 0)
        self._noise, self._basis, self.terms = noise, basis, self._given.terms
        self._sd = np.sqrt(variance)[self._given.random.terms]

    def score(self) -> np.ndarray:
        return self._given.score

    def precision_diagonal(self) -> np.ndarray:
        return self._given.score**2 - 2 * self._given.d_noise

    def precision_block(self, index: np.ndarray) -> np.ndarray:
        columns, courses, shares, starts, _ = self._basis
        random = self._given.random
        groups = np.searchsorted(starts, index, side="right") - 1
        rows = np.einsum("hi,ihp->ip", shares[:, index], courses[groups][..., random.terms])
        rows *= columns[:, index][np.repeat(random.columns, np.diff(random.edges))].T
        singular_values, eigenvectors = self._eigendecomposition
        part = rows * self._sd @ (eigenvectors / singular_values) / self._noise[index, None]
        return np.diag(1 / self._noise[index]) - part @ part.T

    def whitened(self) -> np.ndarray:
        """Whiten by the symmetric square root, so each residual stays with its observation."""
        singular_values, eigenvectors = self._eigendecomposition
        random = self._given.random.terms
        white = self._sd * self._given.d_mean[random]
        terms = np.zeros(len(self.terms))
        terms[random] = self._sd * (eigenvectors @ (white @ eigenvectors / (1 + singular_values)))
        return (self._noise * self.score() + evaluate_basis(self._basis, terms)) / np.sqrt(
            self._noise
        )

    def variance(self, basis: Basis, weights: np.ndarray, extra: np.ndarray) -> np.ndarray:
        """Return the variance of ``evaluate_basis(basis, weights·terms)``, plus ``extra`` per term.

        ``basis`` may lack the last columns, whose weights must be zero.
        """
        columns, terms, edges = self._given.random
        wanted = np.logical_or.reduceat((weights + extra)[terms] != 0, edges[:-1])
        variance = np.zeros(basis.columns.shape[1])
        if not wanted.any():
            return variance
        selected = np.repeat(wanted, np.diff(edges))
        columns, terms = columns[wanted], terms[selected]
        edges = np.cumsum([0, *np.diff(edges)[wanted]])
        sd = self._sd[selected] * weights[terms]
        inverse = self._given.inverse[np.ix_(selected, selected)]
        term_covariance = inverse * np.outer(sd, sd) + np.diag(extra[terms])
        courses = basis.courses[..., terms].reshape(-1, len(sd)).copy()
        covariances = group_covariances(courses, term_covariance, edges, len(basis.shares))
        for covariance, lo, hi in zip(covariances, basis.starts, basis.starts[1:], strict=False):
            block = basis.shares[:, None, lo:hi] * basis.columns[columns, lo:hi]
            block = block.reshape(len(covariance), hi - lo)
            variance[lo:hi] = np.einsum("ci,ci->i", covariance @ block, block)
        return variance

    @cached_property
    def _eigendecomposition(self) -> tuple[np.ndarray, np.ndarray]:
        """The factors s and V of the capacitance matrix A = V·s²·Vᵀ."""
        eigenvalues, eigenvectors = np.linalg.eigh(self._given.information)
        return np.sqrt(1 + eigenvalues.clip(0)), eigenvectors
