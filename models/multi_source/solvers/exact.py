"""The exact solver: the likelihood by `ops.block_normal`, and what follows from the data.

The notation is that module's: Σₗ and Sₗ = Σₗ⁻¹ for a source, and K, P, M and Z for the shared
process.
"""

from functools import cached_property

import numpy as np
from scipy import linalg

from ...ops import block_normal
from ...ops.block_normal import BlockFactors, BlockNormal, BlockSolve, Plan
from ...ops.linalg import lapack
from ..covariance import Covariance, SharedProcess
from .base import SINGULAR, Means, Solver, Targets, draw_normal, op_constants, op_parameters

_CHUNK = 2048  # points whose correlations with the data are held at once


class ExactSolver(Solver):
    pools_draws = False
    ops = (BlockNormal, BlockFactors, BlockSolve)
    plan: Plan

    def __init__(self, covariance: Covariance) -> None:
        super().__init__(covariance)
        self.plan = _make_plan(covariance)

    def _invert(self, covariance: Covariance) -> "ExactInverse":
        return ExactInverse(covariance)

    def _draw(self, rng: np.random.Generator, covariance: Covariance) -> np.ndarray:
        matrices = _source_covariances(covariance)
        values = np.concatenate([draw_normal(rng, matrix) for matrix in matrices])
        if covariance.shared:
            where = covariance.shared_points()[1]
            values += (where >= 0) * draw_normal(rng, _shared_covariance(covariance))[where]
        return values


class ExactInverse:
    """The `Inverse` of a covariance with no low-rank term, from `block_normal`'s factors.

    Kriging is the paper's Theorem 1, which is conditional on the discrepancy at the data. Here that
    is integrated out.
    """

    def __init__(self, covariance: Covariance) -> None:
        self._covariance, self._spans = covariance, covariance.layout.spans
        self._points, self._where = covariance.shared_points()
        # The op takes no empty source or process, which a patch of Vecchia's solver may have.
        self._observed = np.flatnonzero(covariance.layout.sizes)
        if not len(self._points):
            covariance = covariance.without(SharedProcess)
        self._plan = _make_plan(covariance)
        prior, noise, variance, falloff, *shared = op_parameters(covariance)
        bias = variance[self._observed], falloff[self._observed]
        self._factors, _ = BlockFactors.evaluate(prior, noise, *bias, *shared, *self._plan)
        if np.isnan(self._factors[0]):
            raise ValueError(SINGULAR)

    def times(self, residuals: np.ndarray) -> np.ndarray:
        return self._solve(residuals)[0]

    def _solve(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the scores (d, N), and M⁻¹ȳ (d, n)."""
        residuals = np.require(residuals, float, ["C", "W"])
        _, scores, _, weights = block_normal.condition(residuals, self._factors, self._plan)
        return scores, weights

    def means(self, residuals: np.ndarray) -> Means:
        """Return the kriging means, which keep only vectors alive so that many fit in memory."""
        scores, weights = self._solve(residuals)
        points, count = self._points, len(residuals)
        layout = self._covariance.layout
        bias, shared = self._covariance.source_processes, self._covariance.shared

        def at(source: int, targets: Targets) -> np.ndarray:
            means, span = np.zeros((count, 2, len(targets.x))), layout.spans[source]
            if shared and shared.seen_by[source]:
                scaled = shared.variance * weights.T
                means[:, 0] = targets.weighted_sum(shared.correlation, points, scaled)
            if bias:
                x = layout.supports[layout.index[span]]
                scaled = bias.variance[source] * scores[:, span].T
                means[:, 1] = targets.weighted_sum(bias.correlation(source), x, scaled)
            return means

        return at

    def variances(self, source: int, targets: Targets) -> np.ndarray:
        layout = self._covariance.layout
        bias, shared = self._covariance.source_processes, self._covariance.shared
        span, x = self._spans[source], targets.x
        shared = shared if shared and shared.seen_by[source] else None
        # What the data explain is a sum of squares: ‖Uk‖² of δ, ‖Fb‖² + ‖Hb‖² of the bias, and
        # ‖Uk + Fb‖² + ‖Hb‖² of their sum, for the covariances k and b with the data.
        if shared:
            pooled_noise, shared_factor = self._shared_matrices
        if bias:
            precision = self._source_precision(source)
            if shared:
                where = self._where[span]
                gain = pooled_noise[:, where] @ precision
                coupling = shared_factor @ gain
                precision = precision - precision @ gain[where]
            bias_factor = lapack.semidefinite_factor(precision) if precision.size else precision
        variances = np.zeros((3, len(x)))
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
                out[1:] -= _squared_norms(b @ (variance * bias_factor.T))
                if shared:
                    b = b @ (variance * coupling.T)
                    out[1:] -= _squared_norms(b)
                    out[2] -= 2 * np.einsum("ij,ij->i", k, b)
        return np.maximum(variances, 0)

    def diagonal(self) -> np.ndarray:
        return block_normal.precision_diagonal(self._factors, self._plan)

    def block(self, index: np.ndarray) -> np.ndarray:
        block = np.zeros((len(index), len(index)))
        coupling = np.zeros((len(self._points), len(index)))
        sources = zip(self._source_precisions, self._spans, self._covariance.sharing, strict=True)
        for precision, span, sees in sources:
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

    def _source_precision(self, source: int) -> np.ndarray:
        """Return Sₗ."""
        if source not in self._observed:
            return np.empty((0, 0))
        number = int(np.searchsorted(self._observed, source))
        return block_normal.source_precision(self._factors, self._plan, number)

    @cached_property
    def _source_precisions(self) -> list[np.ndarray]:
        return [self._source_precision(source) for source in range(len(self._spans))]

    @cached_property
    def _shared_matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrices P⁻¹ and U, where UᵀU = M⁻¹."""
        return block_normal.shared_matrices(self._factors, self._plan)

    @cached_property
    def _shared_posterior(self) -> np.ndarray:
        """The shared process's posterior covariance Z."""
        pooled_noise, shared_factor = self._shared_matrices
        whitened = shared_factor @ pooled_noise
        return pooled_noise - whitened.T @ whitened


def _make_plan(covariance: Covariance) -> Plan:
    """Return the op's plan, leaving out any source that has no observations."""
    layout, shared = covariance.layout, covariance.shared
    points, where = covariance.shared_points()
    places, starts = layout.supports[layout.index], np.unique(layout.starts)
    weight = np.full(len(points), shared.pseudo_weight if shared else 1.0, float)
    return block_normal.make_plan(places, points, where, starts, weight, *op_constants(covariance))


def _shared_covariance(covariance: Covariance) -> np.ndarray:
    """Return the shared process's covariance: τ²R for a GaSP, or τ²R_z for an S-GaSP."""
    shared = covariance.shared
    if not shared:
        return np.empty((0, 0))
    points = covariance.shared_points()[0]
    gasp = shared.variance * shared.correlation(points, points)
    if pseudo := shared.pseudo_variance * shared.variance:
        scaled = pseudo * _inverse(gasp + pseudo * np.eye(len(gasp))) @ gasp
        return (scaled + scaled.T) / 2
    return gasp


def _source_covariances(covariance: Covariance) -> list[np.ndarray]:
    """Return each source's Σₗ."""
    layout, bias, known = covariance.layout, covariance.source_processes, covariance.known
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


def _squared_norms(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)
