"""Observations of an emulated simulator, by `woodbury`: in a graph, and at one draw.

The columns are the emulator's patterns, and then others for the errors that are correlated. Of
those the first ``scaled`` are the discrepancy's, which each observation's ``amplitude`` multiplies.
Here the patterns are fixed; `warped_normal` reads them through a warp.
"""

from functools import cached_property

import numpy as np
from numba import njit

from .density import DensityOp, glue
from .linalg import lapack
from .woodbury import Basis, group_covariances, woodbury

_kernel = njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")


@_kernel
def all_columns(
    patterns: np.ndarray, others: np.ndarray, amplitude: np.ndarray, scaled: int
) -> np.ndarray:
    columns = np.zeros((len(patterns) + len(others), len(amplitude)))
    for e in range(len(patterns)):
        lapack.copy(columns[e], patterns[e])
    for e in range(len(others)):
        column, other = columns[len(patterns) + e], others[e]
        for i in range(len(column)):
            column[i] = other[i] * amplitude[i] if e < scaled else other[i]
    return columns


@_kernel
def pull_to_amplitude(by_columns: np.ndarray, others: np.ndarray, scaled: int) -> np.ndarray:
    by_amplitude = np.zeros(others.shape[1])
    for e in range(scaled):
        by_column, other = by_columns[len(by_columns) - len(others) + e], others[e]
        for i in range(len(other)):
            by_amplitude[i] += by_column[i] * other[i]
    return by_amplitude


@glue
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
    """The log-density, and its gradients in the first five arguments."""
    basis = Basis(all_columns(patterns, others, amplitude, scaled), courses, shares, starts, edges)
    given = woodbury(values, mean, variance, noise, basis, 0)
    if given.log_density == -np.inf:
        n, r = len(values), len(mean)
        return -np.inf, np.zeros(n), np.zeros(r), np.zeros(r), np.zeros(n), np.zeros(n)
    gradients = -given.score, given.by_mean, given.by_variance, given.by_noise
    return (given.log_density, *gradients, pull_to_amplitude(given.by_columns, others, scaled))


class ReducedNormal(DensityOp):
    """`reduced_normal` in a graph."""

    kernel = staticmethod(reduced_normal)
    differentiable = 5


def combined(basis: Basis, terms: np.ndarray) -> np.ndarray:
    """The field (n,) that these terms (r,) make."""
    loadings = np.add.reduceat(basis.courses * terms, basis.edges[:-1], axis=-1)
    field = np.empty(basis.columns.shape[1])
    for own, lo, hi in zip(loadings, basis.starts, basis.starts[1:], strict=False):
        field[lo:hi] = np.sum(own @ basis.columns[:, lo:hi] * basis.shares[:, lo:hi], axis=0)
    return field


class LowRankNormal:
    """An `ObservationNormal`, and the terms given the values, in O(n) memory."""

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
        self._sd = np.sqrt(variance)[self._given.uncertain.terms]

    def score(self) -> np.ndarray:
        return self._given.score

    def precision_diagonal(self) -> np.ndarray:
        return self._given.score**2 - 2 * self._given.by_noise

    def precision_block(self, index: np.ndarray) -> np.ndarray:
        (columns, courses, shares, starts, _), uncertain = self._basis, self._given.uncertain
        groups = np.searchsorted(starts, index, side="right") - 1
        rows = np.einsum("hi,ihp->ip", shares[:, index], courses[groups][..., uncertain.terms])
        rows *= columns[:, index][np.repeat(uncertain.columns, np.diff(uncertain.edges))].T
        roots, axes = self._spectrum
        part = rows * self._sd @ (axes / roots) / self._noise[index, None]
        return np.diag(1 / self._noise[index]) - part @ part.T

    def whitened(self) -> np.ndarray:
        """By the symmetric root, so that each residual stays with its own observation."""
        (roots, axes), uncertain = self._spectrum, self._given.uncertain.terms
        white, terms = self._sd * self._given.by_mean[uncertain], np.zeros(len(self.terms))
        terms[uncertain] = self._sd * (axes @ (white @ axes / (1 + roots)))
        return (self._noise * self.score() + combined(self._basis, terms)) / np.sqrt(self._noise)

    def variance(self, basis: Basis, weights: np.ndarray, extra: np.ndarray) -> np.ndarray:
        """That of ``combined(basis, weights·terms)``, if each term has ``extra`` variance more.

        ``basis`` may lack the last columns, whose weights must be zero.
        """
        columns, terms, edges = self._given.uncertain
        wanted = np.logical_or.reduceat((weights + extra)[terms] != 0, edges[:-1])
        variance = np.zeros(basis.columns.shape[1])
        if not wanted.any():
            return variance
        own = np.repeat(wanted, np.diff(edges))
        columns, terms, edges = columns[wanted], terms[own], np.cumsum([0, *np.diff(edges)[wanted]])
        sd = self._sd[own] * weights[terms]
        among = self._given.inverse[np.ix_(own, own)] * np.outer(sd, sd) + np.diag(extra[terms])
        courses = basis.courses[..., terms].reshape(-1, len(sd)).copy()
        covariances = group_covariances(courses, among, edges, len(basis.shares))
        for covariance, lo, hi in zip(covariances, basis.starts, basis.starts[1:], strict=False):
            block = basis.shares[:, None, lo:hi] * basis.columns[columns, lo:hi]
            block = block.reshape(len(covariance), hi - lo)
            variance[lo:hi] = np.einsum("ci,ci->i", covariance @ block, block)
        return variance

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """s and V, with A = V·s²·Vᵀ."""
        strength, axes = np.linalg.eigh(self._given.information)
        return np.sqrt(1 + strength.clip(0)), axes
