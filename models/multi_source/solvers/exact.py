"""The exact solver: the likelihood by `ops.block_normal`, and what follows from the data.

The notation is that module's: Σₗ and Sₗ = Σₗ⁻¹ for a source, and K, P, M and Z for the discrepancy.
"""

from functools import cached_property

import numpy as np
from pytensor.tensor import TensorVariable
from scipy import linalg

from ...core.likelihood import Factorised
from ...core.types import Tensor
from ...ops.block_normal import BlockFactors, BlockNormal, BlockSolve, make_plan, precision_diagonal
from ...ops.linalg import lapack
from .base import Covariance, Means, Scores, Structure, Targets, Variances, in_graph

SINGULAR = "The covariance is singular at this draw. Allow more noise (noise_sd)."
_CHUNK = 2048  # points whose correlations with the data are held at once


class ExactSolver:
    pools_draws = False

    def __init__(self, structure: Structure) -> None:
        self.structure, layout = structure, structure.layout
        self.plan = make_plan(
            structure.supports, layout.index, layout.starts, *structure.op_constants
        )

    def log_density(self, residual: Tensor, covariance: Covariance) -> TensorVariable:
        parameters = self.structure.op_parameters(covariance)
        return BlockNormal()(residual, *parameters, *in_graph(self.plan))

    def factorised(self, residual: Tensor, covariance: Covariance) -> Factorised:
        plan = in_graph(self.plan)
        factors = BlockFactors()(*self.structure.op_parameters(covariance), *plan)
        return Factorised(BlockSolve()(residual, factors, *plan), [factors])

    def scores(self, residuals: np.ndarray, covariance: Covariance) -> Scores:
        (factors,) = BlockFactors.evaluate(*self.structure.op_parameters(covariance), *self.plan)
        if np.isnan(factors[0]):
            raise ValueError(SINGULAR)
        scores = np.array([BlockSolve.evaluate(r, factors, *self.plan)[1] for r in residuals])
        return -scores, precision_diagonal(factors, self.plan)

    def draw(self, rng: np.random.Generator, covariance: Covariance) -> np.ndarray:
        layout = self.structure.layout
        shared = _draw(rng, _discrepancy_covariance(self.structure, covariance))
        own = [_draw(rng, each) for each in _own_covariances(self.structure, covariance)]
        return shared[layout.index] + np.concatenate(own)

    def condition(self, residual: np.ndarray, covariance: Covariance) -> "Conditioned":
        return Conditioned(self.structure, residual, covariance)

    def means(self, residuals: np.ndarray, covariance: Covariance) -> Means:
        return self.condition(residuals.T, covariance).means()

    def variances(self, covariance: Covariance) -> Variances:
        return self.condition(np.zeros(len(covariance.noise)), covariance).variances


class Conditioned:
    """The processes given the data, at one value of the parameters (the paper's Theorem 1).

    The theorem is conditional on the discrepancy at the data. Here that is integrated out.
    ``means`` needs residuals (N, d), and the rest one residual (N,).
    """

    def __init__(self, structure: Structure, residual: np.ndarray, covariance: Covariance) -> None:
        self._structure, self._residual, self._covariance = structure, residual, covariance
        layout = self._layout = structure.layout
        n = len(layout.points)
        # For each source: Sₗ, its observations, and their points.
        pairs = zip(_own_covariances(structure, covariance), layout.spans, strict=True)
        self._sources = [(_inverse(own), span, layout.index[span]) for own, span in pairs]
        self._shared_weights, mean, information = np.zeros((3, n, *residual.shape[1:]))
        if structure.discrepancy:
            pooled = np.zeros((n, n))
            for own, span, where in self._sources:
                if np.array_equal(where, np.arange(n)):
                    pooled += own
                elif len(np.unique(where)) == len(where):
                    pooled[np.ix_(where, where)] += own
                else:
                    np.add.at(pooled, np.ix_(where, where), own)
                np.add.at(information, where, own @ residual[span])
            if pseudo := structure.pseudo_variance * covariance.discrepancy_sd**2:
                pooled[np.diag_indices(n)] += structure.pseudo_weight / pseudo
            self._pooled_noise = _inverse(pooled)
            self._marginal = _inverse(_gasp(structure, covariance) + self._pooled_noise)
            average = self._pooled_noise @ information
            self._shared_weights = self._marginal @ average
            mean = average - self._pooled_noise @ self._shared_weights
        left = residual - mean[layout.index]
        self._score = np.concatenate([own @ left[span] for own, span, _ in self._sources])

    def means(self) -> Means:
        """They hold on to vectors only, not to this object, so that many fit in memory."""
        structure, covariance, score = self._structure, self._covariance, self._score
        layout, shared = self._layout, covariance.discrepancy_sd**2 * self._shared_weights

        def at(source: int, targets: Targets) -> np.ndarray:
            span = layout.spans[source]
            correlation = structure.discrepancy_at(covariance)
            discrepancy = targets.weighted_sum(correlation, structure.supports, shared)
            own = covariance.bias_sd[source] ** 2 * score[span]
            x = structure.supports[layout.index[span]]
            bias = targets.weighted_sum(structure.bias_at(covariance, source), x, own)
            return np.stack([discrepancy, bias], axis=1)

        return at

    def variances(self, source: int, x: np.ndarray) -> np.ndarray:
        """The variances (3, m) of the discrepancy, a source's bias, and their sum, at (m, p)."""
        structure, covariance, points = self._structure, self._covariance, self._structure.supports
        own, _, where = self._sources[source]
        discrepancy, bias = (
            structure.discrepancy_at(covariance),
            structure.bias_at(covariance, source),
        )
        tau2 = covariance.discrepancy_sd**2 if discrepancy else 0.0
        sigma2 = covariance.bias_sd[source] ** 2 if bias else 0.0
        # What the data explain is a sum of squares: ‖Uk‖² of δ, ‖Fb‖² + ‖Hb‖² of the bias, and
        # ‖Uk + Fb‖² + ‖Hb‖² of their sum, for the covariances k and b with the data.
        if tau2:
            shared_root = _root(self._marginal)
            if sigma2:
                gain = self._pooled_noise[:, where] @ own
                coupling, own = shared_root @ gain, own - own @ gain[where]
        own_root = _root(own)
        explained = np.zeros((3, len(x)))
        for start in range(0, len(x), _CHUNK):
            chunk, out = x[start : start + _CHUNK], explained[:, start : start + _CHUNK]
            if discrepancy and tau2:
                k = discrepancy(chunk, points) @ (tau2 * shared_root.T)
                out[[0, 2]] += _squared_norms(k)
            if bias and sigma2:
                b = bias(chunk, points[where])
                out[1:] += _squared_norms(b @ (sigma2 * own_root.T))
                if tau2:
                    b = b @ (sigma2 * coupling.T)
                    out[1:] += _squared_norms(b)
                    out[2] += 2 * np.einsum("ij,ij->i", k, b)
        prior = np.zeros((3, len(x)))
        prior[[0, 2]] += tau2 * discrepancy.diagonal(x) if discrepancy else 0.0
        prior[1:] += sigma2 * bias.diagonal(x) if bias else 0.0
        return np.maximum(prior - explained, 0)

    def score(self) -> np.ndarray:
        return self._score

    def precision_diagonal(self) -> np.ndarray:
        parts = []
        for own, _, where in self._sources:
            spread = self._discrepancy_posterior[where][:, where]
            parts.append(np.diag(own) - np.einsum("ij,ij->i", own @ spread, own))
        return np.concatenate(parts)

    def precision_block(self, index: np.ndarray) -> np.ndarray:
        block = np.zeros((len(index), len(index)))
        reach = np.zeros((len(self._layout.points), len(index)))
        for own, span, where in self._sources:
            members = np.flatnonzero((index >= span.start) & (index < span.stop))
            rows = index[members] - span.start
            block[np.ix_(members, members)] = own[np.ix_(rows, rows)]
            if len(np.unique(where)) == len(where):
                reach[np.ix_(where, members)] = own[rows].T
            else:
                np.add.at(reach, np.ix_(where, members), own[rows].T)
        return block - reach.T @ self._discrepancy_posterior @ reach

    def whitened(self) -> np.ndarray:
        """The joint Cholesky factor's innovations, found by updating δ source after source."""
        spread = _discrepancy_covariance(self._structure, self._covariance)
        mean, parts = np.zeros(len(spread)), []
        owns = _own_covariances(self._structure, self._covariance)
        for own, (_, span, where) in zip(owns, self._sources, strict=True):
            root = linalg.cholesky(own + spread[np.ix_(where, where)], lower=True)
            gain = linalg.solve_triangular(root, spread[where], lower=True)
            white = linalg.solve_triangular(root, self._residual[span] - mean[where], lower=True)
            mean, spread = mean + gain.T @ white, spread - gain.T @ gain
            parts.append(white)
        return np.concatenate(parts)

    @cached_property
    def _discrepancy_posterior(self) -> np.ndarray:
        if not self._structure.discrepancy:
            return np.zeros((len(self._layout.points),) * 2)
        return self._pooled_noise - self._pooled_noise @ self._marginal @ self._pooled_noise


def _gasp(structure: Structure, covariance: Covariance) -> np.ndarray:
    points = structure.supports
    if not (correlation := structure.discrepancy_at(covariance)):
        return np.zeros((len(points), len(points)))
    return covariance.discrepancy_sd**2 * correlation(points, points)


def _discrepancy_covariance(structure: Structure, covariance: Covariance) -> np.ndarray:
    """τ²R, or τ²R_z."""
    gasp = _gasp(structure, covariance)
    if pseudo := structure.pseudo_variance * covariance.discrepancy_sd**2:
        scaled = pseudo * _inverse(gasp + pseudo * np.eye(len(gasp))) @ gasp
        return (scaled + scaled.T) / 2
    return gasp


def _own_covariances(structure: Structure, covariance: Covariance) -> list[np.ndarray]:
    layout, matrices = structure.layout, []
    for source, span in enumerate(layout.spans):
        points = structure.supports[layout.index[span]]
        if correlation := structure.bias_at(covariance, source):
            matrix = correlation(points, points)
            matrix *= covariance.bias_sd[source] ** 2
        else:
            matrix = np.zeros((len(points), len(points)))
        if (known := structure.known.matrix(span)) is not None:
            matrix += known
        matrix[np.diag_indices(len(points))] += covariance.noise[span]
        matrices.append(matrix)
    return matrices


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """In place, and without the GIL."""
    if matrix.size and not np.isfinite(lapack.invert(matrix)):
        raise ValueError(SINGULAR)
    lapack.mirror(matrix)
    return matrix


def _root(matrix: np.ndarray) -> np.ndarray:
    """U (rank, n) with UᵀU equal to a semidefinite matrix."""
    if not matrix.size:
        return matrix
    factor = matrix.copy()
    position, rank = lapack.pivoted_cholesky(factor)
    return np.triu(factor[:rank])[:, position]


def _draw(rng: np.random.Generator, covariance: np.ndarray) -> np.ndarray:
    root = _root(covariance)
    return rng.normal(size=len(root)) @ root


def _squared_norms(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)
