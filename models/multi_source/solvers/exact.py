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
    pools_draws = False
    ops = (BlockNormal, BlockFactors, BlockSolve)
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
        factors, downdate = BlockFactors.evaluate(*op_parameters(covariance), *self.plan)
        if np.isnan(factors[0]):
            raise ValueError(SINGULAR)
        scores = np.array(
            [BlockSolve.evaluate(r, factors, downdate, *self.plan)[1] for r in residuals]
        )
        return -scores, precision_diagonal(factors, downdate, self.plan)

    def _invert(self, covariance: Covariance) -> "ExactInverse":
        return ExactInverse(covariance)

    def _draw(self, rng: np.random.Generator, covariance: Covariance) -> np.ndarray:
        values = np.concatenate(
            [draw_normal(rng, matrix) for matrix in _source_covariances(covariance)]
        )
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
        self._precisions = [_inverse(each) for each in _source_covariances(covariance)]
        self._points, where = covariance.shared_points()
        # For each source that sees the shared process: Sₗ, its observations, and their points.
        each = zip(self._precisions, self._spans, covariance.sharing, strict=True)
        self._sharing = [
            (precision, span, where[span])
            for precision, span, sees in each
            if sees and precision.size
        ]
        self._where, n = where, len(self._points)
        pooled = np.zeros((n, n))
        for precision, _, at in self._sharing:
            if np.array_equal(at, np.arange(n)):
                pooled += precision
            elif len(np.unique(at)) == len(at):
                pooled[np.ix_(at, at)] += precision
            else:
                np.add.at(pooled, np.ix_(at, at), precision)
        if (shared := covariance.shared) and (pseudo := shared.pseudo_variance * shared.variance):
            pooled[np.diag_indices(n)] += shared.pseudo_weight / pseudo
        self._pooled_noise = _inverse(pooled)
        self._marginal = _inverse(_gasp_covariance(covariance) + self._pooled_noise)

    def times(self, residuals: np.ndarray) -> np.ndarray:
        return self._solved(residuals)[0].T

    def _solved(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the scores (N, d), and M⁻¹ȳ (n, d)."""
        left, information = residuals.T.copy(), np.zeros((len(self._points), len(residuals)))
        for precision, span, at in self._sharing:
            np.add.at(information, at, precision @ left[span])
        average = self._pooled_noise @ information
        weights = self._marginal @ average
        mean = average - self._pooled_noise @ weights
        for _, span, at in self._sharing:
            left[span] -= mean[at]
        scores = [
            precision @ left[span]
            for precision, span in zip(self._precisions, self._spans, strict=True)
        ]
        return np.concatenate(scores), weights

    def means(self, residuals: np.ndarray) -> Means:
        """Return the kriging means, which keep only vectors alive so that many fit in memory."""
        scores, weights = self._solved(residuals)
        points, count = self._points, len(residuals)
        layout = self._covariance.layout
        bias, shared = self._covariance.own, self._covariance.shared

        def at(source: int, targets: Targets) -> np.ndarray:
            means, span = np.zeros((count, 2, len(targets.x))), layout.spans[source]
            if shared and shared.seen_by[source]:
                scaled = shared.variance * weights
                means[:, 0] = targets.weighted_sum(shared.correlation, points, scaled)
            if bias:
                x = layout.supports[layout.index[span]]
                scaled = bias.variance[source] * scores[span]
                means[:, 1] = targets.weighted_sum(bias.correlation(source), x, scaled)
            return means

        return at

    def variances(self, source: int, targets: Targets) -> np.ndarray:
        layout = self._covariance.layout
        bias, shared = self._covariance.own, self._covariance.shared
        precision, span, x = self._precisions[source], self._spans[source], targets.x
        shared = shared if shared and shared.seen_by[source] else None
        # What the data explain is a sum of squares: ‖Uk‖² of δ, ‖Fb‖² + ‖Hb‖² of the bias, and
        # ‖Uk + Fb‖² + ‖Hb‖² of their sum, for the covariances k and b with the data.
        if shared:
            shared_factor, where = _factor(self._marginal), self._where[span]
            if bias:
                gain = self._pooled_noise[:, where] @ precision
                coupling = shared_factor @ gain
                precision = precision - precision @ gain[where]
        precision_factor, variances = _factor(precision), np.zeros((3, len(x)))
        for start in range(0, len(x), _CHUNK):
            chunk, out = x[start : start + _CHUNK], variances[:, start : start + _CHUNK]
            if shared:
                k = shared.correlation(chunk, self._points) @ (shared.variance * shared_factor.T)
                prior = shared.variance * shared.correlation.diagonal(chunk)
                out[[0, 2]] += prior - _squared_norms(k)
            if bias:
                correlation, variance = bias.correlation(source), bias.variance[source]
                b = correlation(chunk, layout.supports[layout.index[span]])
                out[1:] += variance * correlation.diagonal(chunk)
                out[1:] -= _squared_norms(b @ (variance * precision_factor.T))
                if shared:
                    b = b @ (variance * coupling.T)
                    out[1:] -= _squared_norms(b)
                    out[2] -= 2 * np.einsum("ij,ij->i", k, b)
        return np.maximum(variances, 0)

    def diagonal(self) -> np.ndarray:
        diagonal = np.concatenate([np.diag(precision) for precision in self._precisions])
        for precision, span, at in self._sharing:
            diagonal[span] -= np.einsum(
                "ij,ij->i", precision @ self._shared_posterior[at][:, at], precision
            )
        return diagonal

    def block(self, index: np.ndarray) -> np.ndarray:
        block, coupling = (
            np.zeros((len(index), len(index))),
            np.zeros((len(self._points), len(index))),
        )
        for precision, span, sees in zip(
            self._precisions, self._spans, self._covariance.sharing, strict=True
        ):
            members = np.flatnonzero((index >= span.start) & (index < span.stop))
            rows, where = index[members] - span.start, self._where[span]
            block[np.ix_(members, members)] = precision[np.ix_(rows, rows)]
            if sees and len(np.unique(where)) == len(where):
                coupling[np.ix_(where, members)] = precision[rows].T
            elif sees:
                np.add.at(coupling, np.ix_(where, members), precision[rows].T)
        return block - coupling.T @ self._shared_posterior @ coupling

    def whiten(self, residual: np.ndarray) -> np.ndarray:
        """Return the joint Cholesky factor's innovations, by a Kalman update of δ per source."""
        covariance, shared_covariance = self._covariance, _shared_covariance(self._covariance)
        mean, white = np.zeros(len(shared_covariance)), residual.copy()
        sources = zip(_source_covariances(covariance), self._spans, covariance.sharing, strict=True)
        for innovation_covariance, span, sees in sources:
            if sees:
                where = self._where[span]
                innovation_covariance += shared_covariance[np.ix_(where, where)]
                white[span] -= mean[where]
            cholesky = linalg.cholesky(innovation_covariance, lower=True)
            white[span] = linalg.solve_triangular(cholesky, white[span], lower=True)
            if sees:
                gain = linalg.solve_triangular(cholesky, shared_covariance[where], lower=True)
                mean, shared_covariance = (
                    mean + gain.T @ white[span],
                    shared_covariance - gain.T @ gain,
                )
        return white

    @cached_property
    def _shared_posterior(self) -> np.ndarray:
        return self._pooled_noise - self._pooled_noise @ self._marginal @ self._pooled_noise


def _gasp_covariance(covariance: Covariance) -> np.ndarray:
    points, shared = covariance.shared_points()[0], covariance.shared
    return shared.variance * shared.correlation(points, points) if shared else np.empty((0, 0))


def _shared_covariance(covariance: Covariance) -> np.ndarray:
    """Return the shared process's covariance: τ²R for a GaSP, or τ²R_z for an S-GaSP."""
    gasp, shared = _gasp_covariance(covariance), covariance.shared
    if shared and (pseudo := shared.pseudo_variance * shared.variance):
        scaled = pseudo * _inverse(gasp + pseudo * np.eye(len(gasp))) @ gasp
        return (scaled + scaled.T) / 2
    return gasp


def _source_covariances(covariance: Covariance) -> list[np.ndarray]:
    """Return each source's Σₗ."""
    layout, bias, known = covariance.layout, covariance.own, covariance.known
    supports, noise = layout.supports, covariance.noise
    matrices = []
    for source, span in enumerate(layout.spans):
        points = supports[layout.index[span]]
        if bias:
            matrix = bias.correlation(source)(points, points)
            matrix *= bias.variance[source]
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


def _factor(matrix: np.ndarray) -> np.ndarray:
    return lapack.semidefinite_factor(matrix) if matrix.size else matrix


def _squared_norms(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)
