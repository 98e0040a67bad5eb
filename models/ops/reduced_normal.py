"""The low-rank normal likelihood of an emulated simulator, as an op and in NumPy.

The columns are the emulator's patterns, and then others for the errors that are correlated. Of
those the first ``scaled`` are the discrepancy's, which each observation's ``amplitude`` multiplies.
Here the patterns are fixed; `warped_normal` reads them through a warp.
"""

from functools import cached_property

import numpy as np
from numba import njit

from .density import DensityOp, jitable
from .linalg import lapack
from .woodbury import Basis, group_covariances, woodbury

_kernel = njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")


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
    """Return the gradient in the amplitude, from the gradient in `all_columns`' result."""
    d_amplitude = np.zeros(others.shape[1])
    for e in range(scaled):
        d_column, other = d_columns[len(d_columns) - len(others) + e], others[e]
        for i in range(len(other)):
            d_amplitude[i] += d_column[i] * other[i]
    return d_amplitude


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
    courses: np.ndarray,
    shares: np.ndarray,
    starts: np.ndarray,
    edges: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the log-density, and its gradients in the first five arguments."""
    basis = Basis(all_columns(patterns, others, amplitude, scaled), courses, shares, starts, edges)
    posterior = woodbury(values, mean, variance, noise, basis, 0)
    if posterior.log_density == -np.inf:
        n, r = len(values), len(mean)
        return -np.inf, np.zeros(n), np.zeros(r), np.zeros(r), np.zeros(n), np.zeros(n)
    gradients = -posterior.score, posterior.d_mean, posterior.d_variance, posterior.d_noise
    d_amplitude = amplitude_gradient(posterior.d_columns, others, scaled)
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
