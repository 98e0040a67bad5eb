"""The exact solver: the likelihood by `ops.block_normal`, and what follows from the data.

The notation is that module's: Σₗ and Sₗ = Σₗ⁻¹ for a source, and K, P, M and Z for the shared
process.
"""

from functools import cached_property

import numpy as np
from scipy import linalg

from ...ops.block_normal import (
    BlockFactors,
    BlockNormal,
    BlockSolve,
    Plan,
    make_plan,
    precision_diagonal,
)
from ...ops.linalg import lapack
from ..covariance import Covariance
from .base import SINGULAR, Means, Solver, Targets, draw_normal, op_constants, op_parameters

_CHUNK = 2048  # points whose correlations with the data are held at once


class ExactSolver(Solver):
    pools_draws, ops = False, (BlockNormal, BlockFactors, BlockSolve)
    plan: Plan

    def __init__(self, covariance: Covariance) -> None:
        super().__init__(covariance)
        layout, shared = covariance.layout, covariance.shared_points()
        places = layout.supports[layout.index]
        self.plan = make_plan(places, *shared, layout.starts, *op_constants(covariance))

    def scores(
        self, residuals: np.ndarray, covariance: Covariance
    ) -> tuple[np.ndarray, np.ndarray]:
        """Use the op's factors, which with a shared process take half the time."""
        factors, reduction = BlockFactors.evaluate(*op_parameters(covariance), *self.plan)
        if np.isnan(factors[0]):
            raise ValueError(SINGULAR)
        scores = np.array(
            [BlockSolve.evaluate(r, factors, reduction, *self.plan)[1] for r in residuals]
        )
        return -scores, precision_diagonal(factors, reduction, self.plan)

    def _invert(self, covariance: Covariance) -> "ExactInverse":
        return ExactInverse(covariance)

    def _draw(self, rng: np.random.Generator, covariance: Covariance) -> np.ndarray:
        values = np.concatenate([draw_normal(rng, each) for each in _own_covariances(covariance)])
        if covariance.shared:
            where = covariance.shared_points()[1]
            values += (where >= 0) * draw_normal(rng, _shared_covariance(covariance))[where]
        return values


class ExactInverse:
    """The `Inverse` of a covariance with no low-rank term. Kriging is the paper's Theorem 1.

    The theorem is conditional on the discrepancy at the data. Here that is integrated out.
    """

    def __init__(self, covariance: Covariance) -> None:
        self._covariance, self._spans = covariance, covariance.layout.spans
        self._own = [_inverse(each) for each in _own_covariances(covariance)]
        self._points, where = covariance.shared_points()
        # For each source that sees the shared process: Sₗ, its observations, and their points.
        each = zip(self._own, self._spans, covariance.sharing, strict=True)
        self._sharing = [(own, span, where[span]) for own, span, sees in each if sees and own.size]
        self._where, n = where, len(self._points)
        pooled = np.zeros((n, n))
        for own, _, at in self._sharing:
            if np.array_equal(at, np.arange(n)):
                pooled += own
            elif len(np.unique(at)) == len(at):
                pooled[np.ix_(at, at)] += own
            else:
                np.add.at(pooled, np.ix_(at, at), own)
        if (shared := covariance.shared) and (pseudo := shared.pseudo_variance * shared.variance):
            pooled[np.diag_indices(n)] += shared.pseudo_weight / pseudo
        self._pooled_noise = _inverse(pooled)
        self._marginal = _inverse(_gasp(covariance) + self._pooled_noise)

    def times(self, residuals: np.ndarray) -> np.ndarray:
        return self._solved(residuals)[0].T

    def _solved(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the scores (N, d), and M⁻¹ȳ (n, d)."""
        left, information = residuals.T.copy(), np.zeros((len(self._points), len(residuals)))
        for own, span, at in self._sharing:
            np.add.at(information, at, own @ left[span])
        average = self._pooled_noise @ information
        weights = self._marginal @ average
        mean = average - self._pooled_noise @ weights
        for _, span, at in self._sharing:
            left[span] -= mean[at]
        scores = [own @ left[span] for own, span in zip(self._own, self._spans, strict=True)]
        return np.concatenate(scores), weights

    def means(self, residuals: np.ndarray) -> Means:
        """They hold on to vectors only, not to this object, so that many fit in memory."""
        (scores, weights), points, count = self._solved(residuals), self._points, len(residuals)
        layout, own, shared = self._covariance.layout, self._covariance.own, self._covariance.shared

        def at(source: int, targets: Targets) -> np.ndarray:
            means, span = np.zeros((count, 2, len(targets.x))), layout.spans[source]
            if shared and shared.seen_by[source]:
                scaled = shared.variance * weights
                means[:, 0] = targets.weighted_sum(shared.correlation, points, scaled)
            if own:
                x, scaled = layout.supports[layout.index[span]], own.variance[source] * scores[span]
                means[:, 1] = targets.weighted_sum(own.correlation(source), x, scaled)
            return means

        return at

    def variances(self, source: int, targets: Targets) -> np.ndarray:
        layout, bias, shared = (
            self._covariance.layout,
            self._covariance.own,
            self._covariance.shared,
        )
        own, span, x = self._own[source], self._spans[source], targets.x
        shared = shared if shared and shared.seen_by[source] else None
        # What the data explain is a sum of squares: ‖Uk‖² of δ, ‖Fb‖² + ‖Hb‖² of the bias, and
        # ‖Uk + Fb‖² + ‖Hb‖² of their sum, for the covariances k and b with the data.
        if shared:
            shared_root, where = _root(self._marginal), self._where[span]
            if bias:
                gain = self._pooled_noise[:, where] @ own
                coupling, own = shared_root @ gain, own - own @ gain[where]
        own_root, variances = _root(own), np.zeros((3, len(x)))
        for start in range(0, len(x), _CHUNK):
            chunk, out = x[start : start + _CHUNK], variances[:, start : start + _CHUNK]
            if shared:
                k = shared.correlation(chunk, self._points) @ (shared.variance * shared_root.T)
                prior = shared.variance * shared.correlation.diagonal(chunk)
                out[[0, 2]] += prior - _squared_norms(k)
            if bias:
                correlation, variance = bias.correlation(source), bias.variance[source]
                b = correlation(chunk, layout.supports[layout.index[span]])
                out[1:] += variance * correlation.diagonal(chunk)
                out[1:] -= _squared_norms(b @ (variance * own_root.T))
                if shared:
                    b = b @ (variance * coupling.T)
                    out[1:] -= _squared_norms(b)
                    out[2] -= 2 * np.einsum("ij,ij->i", k, b)
        return np.maximum(variances, 0)

    def diagonal(self) -> np.ndarray:
        diagonal = np.concatenate([np.diag(own) for own in self._own])
        for own, span, at in self._sharing:
            diagonal[span] -= np.einsum("ij,ij->i", own @ self._shared_posterior[at][:, at], own)
        return diagonal

    def block(self, index: np.ndarray) -> np.ndarray:
        block, reach = np.zeros((len(index), len(index))), np.zeros((len(self._points), len(index)))
        for own, span, sees in zip(self._own, self._spans, self._covariance.sharing, strict=True):
            members = np.flatnonzero((index >= span.start) & (index < span.stop))
            rows, where = index[members] - span.start, self._where[span]
            block[np.ix_(members, members)] = own[np.ix_(rows, rows)]
            if sees and len(np.unique(where)) == len(where):
                reach[np.ix_(where, members)] = own[rows].T
            elif sees:
                np.add.at(reach, np.ix_(where, members), own[rows].T)
        return block - reach.T @ self._shared_posterior @ reach

    def whiten(self, residual: np.ndarray) -> np.ndarray:
        """Find the joint Cholesky factor's innovations, by updating δ source after source."""
        covariance, spread = self._covariance, _shared_covariance(self._covariance)
        mean, white = np.zeros(len(spread)), residual.copy()
        each = zip(_own_covariances(covariance), self._spans, covariance.sharing, strict=True)
        for own, span, sees in each:
            if sees:
                where = self._where[span]
                own += spread[np.ix_(where, where)]
                white[span] -= mean[where]
            root = linalg.cholesky(own, lower=True)
            white[span] = linalg.solve_triangular(root, white[span], lower=True)
            if sees:
                gain = linalg.solve_triangular(root, spread[where], lower=True)
                mean, spread = mean + gain.T @ white[span], spread - gain.T @ gain
        return white

    @cached_property
    def _shared_posterior(self) -> np.ndarray:
        return self._pooled_noise - self._pooled_noise @ self._marginal @ self._pooled_noise


def _gasp(covariance: Covariance) -> np.ndarray:
    points, shared = covariance.shared_points()[0], covariance.shared
    return shared.variance * shared.correlation(points, points) if shared else np.empty((0, 0))


def _shared_covariance(covariance: Covariance) -> np.ndarray:
    """Return τ²R, or τ²R_z."""
    gasp, shared = _gasp(covariance), covariance.shared
    if shared and (pseudo := shared.pseudo_variance * shared.variance):
        scaled = pseudo * _inverse(gasp + pseudo * np.eye(len(gasp))) @ gasp
        return (scaled + scaled.T) / 2
    return gasp


def _own_covariances(covariance: Covariance) -> list[np.ndarray]:
    layout, own, known, matrices = covariance.layout, covariance.own, covariance.known, []
    supports, noise = layout.supports, covariance.noise
    for source, span in enumerate(layout.spans):
        points = supports[layout.index[span]]
        if own:
            matrix = own.correlation(source)(points, points)
            matrix *= own.variance[source]
        else:
            matrix = np.zeros((len(points), len(points)))
        if known and (given := known.matrix(span)) is not None:
            matrix += given
        matrix[np.diag_indices(len(points))] += noise[span]
        matrices.append(matrix)
    return matrices


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert in place, and without the GIL."""
    if matrix.size and not np.isfinite(lapack.invert(matrix)):
        raise ValueError(SINGULAR)
    lapack.mirror(matrix)
    return matrix


def _root(matrix: np.ndarray) -> np.ndarray:
    return lapack.semidefinite_root(matrix) if matrix.size else matrix


def _squared_norms(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)
