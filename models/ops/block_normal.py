"""The normal log-density of k sources that share a Gaussian process, by block elimination.

Source l has an independent covariance Σₗ (a Gaussian process plus noise), and all share K.
With Sₗ = Σₗ⁻¹, P = Σ Sₗ and ȳ = P⁻¹ Σ Sₗrₗ, only the Σₗ, P and M = K + P⁻¹ are factorised. K, often
numerically singular, is never inverted. The shared process has the posterior mean δ = K·M⁻¹ȳ and
covariance Z = P⁻¹ − P⁻¹M⁻¹P⁻¹, and source l's block of the joint precision is Sₗ − SₗZSₗ.

S-GaSP conditions the shared process on a pseudo-observation of zero at every point, whose variance
v is ``pseudo_noise``. They enter as one more source, and their density N(0; K + vI) is divided out.
A point's pseudo-observation may have a weight, which divides its v.

A source may skip or repeat points: ``where`` gives each observation's point. Sources that have no
point in common fall into separate *groups* of points, and P has a block for each. A source may also
not see the shared process at all. Any term of low rank is added as in `low_rank`.

The work is in three stages: `factorise` the covariance; `solve` for a residual, which costs a
hundredth as much; and differentiate, in `block_normal`.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from . import low_rank
from .density import DensityOp, FactorOp, Results, jitable
from .linalg import lapack
from .linalg.covariance import covariance_gradient, fill_covariance

_kernel = njit(cache=True, nogil=True, error_model="numpy")
# The factors begin with −2·log-density of a zero residual, and v.
_HEADER = 2


class Plan(NamedTuple):
    """The trailing arguments of each stage, which depend on no parameter.

    A process whose ``shape`` is empty is absent. The noise of two observations i and j of one
    source has the covariance ``known[known_at[0, i] + known_at[1, j]]``, beyond its variance; or
    none, if ``known`` is empty or ``known_at[0, i]`` is negative.
    """

    places: np.ndarray  # (p, N) of the observations
    points: np.ndarray  # (p, n) of the shared process
    where: np.ndarray  # (N,) each observation's point, or −1 if it does not see that process
    starts: np.ndarray  # (k + 1,) where each source begins
    edges: np.ndarray  # (G + 1,) where each group of points begins
    offsets: np.ndarray  # where the factors hold each Sₗ, each block of P⁻¹, M and K + vI
    pseudo_weight: np.ndarray  # (n,)
    basis: np.ndarray  # (r, N) of the low-rank term
    source_shape: np.ndarray
    shared_shape: np.ndarray
    known: np.ndarray
    known_at: np.ndarray  # (2, N)


def make_plan(
    places: np.ndarray,
    points: np.ndarray,
    where: np.ndarray,
    starts: np.ndarray,
    *constants: np.ndarray,
) -> Plan:
    """Return the plan for places (N, p), points (n, p), and its last six fields."""
    *_, source_shape, _, known, _ = constants
    n = len(points)
    is_edge = np.ones(n + 1, bool)
    for source_points in np.split(where, starts[1:-1]):
        is_edge[source_points.min() + 1 : source_points.max() + 1] = False
    edges = np.flatnonzero(is_edge)
    source_sizes = np.diff(starts) ** (2 if len(source_shape) or len(known) else 1)
    offsets = np.cumsum(np.r_[_HEADER, source_sizes, np.r_[np.diff(edges), n, n] ** 2])
    return Plan(places.T.copy(), points.T.copy(), where, starts, edges, offsets, *constants)


@_kernel
def _gather(rows: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Return each row's values at the observations, and zero for those that have no point."""
    out = np.zeros((len(rows), len(where)))
    for t in range(len(rows)):
        for i in range(len(where)):
            if where[i] >= 0:
                out[t, i] = rows[t, where[i]]
    return out


@_kernel
def _scatter(rows: np.ndarray, where: np.ndarray, n: int) -> np.ndarray:
    """Return each row's sums over the observations of each of the n points."""
    out = np.zeros((len(rows), n))
    for t in range(len(rows)):
        for i in range(len(where)):
            if where[i] >= 0:
                out[t, where[i]] += rows[t, i]
    return out


@_kernel
def _pool(pooled: np.ndarray, precision: np.ndarray, index: np.ndarray) -> None:
    """Add a source's precision to its group's block of P."""
    aligned = True
    for i in range(len(index)):
        aligned &= index[i] == i
    for i in range(len(index)):
        if aligned:
            lapack.add(pooled[i, i : len(index)], precision[i, i:], 1.0)
        else:
            for j in range(len(index)):
                pooled[index[i], index[j]] += precision[i, j]


@_kernel
def _scatter_rows(out: np.ndarray, rows: np.ndarray, places: np.ndarray) -> None:
    """Write each row to its place in ``out``, summing rows that share a place."""
    out.fill(0.0)
    for i in range(len(rows)):
        lapack.add(out[places[i]], rows[i], 1.0)


@_kernel
def _add_upper(target: np.ndarray, source: np.ndarray, first: int, scale: float) -> None:
    """Add an upper triangle to the block on ``target``'s diagonal that begins at ``first``."""
    for i in range(len(source)):
        lapack.add(target[first + i, first + i : first + len(source)], source[i, i:], scale)


@_kernel
def _subtract_gram_diagonal(target: np.ndarray, rows: np.ndarray) -> None:
    """Subtract the diagonal of rowsᵀ·rows from ``target``'s."""
    sums = np.zeros(len(target))
    for i in range(len(rows)):
        for j in range(len(sums)):
            sums[j] += rows[i, j] ** 2
    for j in range(len(sums)):
        target[j, j] -= sums[j]


@_kernel
def _add_known(covariance: np.ndarray, known: np.ndarray, known_at: np.ndarray, first: int) -> None:
    """Add the known error covariances to the upper triangle of one source's covariance."""
    for i in range(len(covariance)):
        for j in range(i + 1, len(covariance)):
            covariance[i, j] += known[known_at[0, first + i] + known_at[1, first + j]]


@jitable
def _is_dense(plan: Plan) -> bool:
    """Return whether the Sₗ are dense. If not, only their diagonals are stored."""
    return len(plan.source_shape) + len(plan.known) > 0


@jitable
def _stored_matrix(factors: np.ndarray, offsets: np.ndarray, number: int) -> np.ndarray:
    """Return a view of the square matrix with this number in the flat ``factors``."""
    flat = factors[offsets[number] : offsets[number + 1]]
    side = int(len(flat) ** 0.5 + 0.5)
    return flat.reshape(side, side)


@jitable
def _diagonal(matrix: np.ndarray) -> np.ndarray:
    return matrix.ravel()[:: len(matrix) + 1]


@jitable
def _add_to_diagonal(matrix: np.ndarray, values: np.ndarray | float) -> None:
    diagonal = _diagonal(matrix)
    diagonal += values


@jitable
def _source_product(factors: np.ndarray, plan: Plan, rows: np.ndarray) -> np.ndarray:
    """Multiply each source's part of some rows (d, N) by its Sₗ."""
    if not _is_dense(plan):
        return factors[_HEADER : _HEADER + rows.shape[1]] * rows
    out = rows.copy()
    for source in range(len(plan.starts) - 1):
        stored = _stored_matrix(factors, plan.offsets, source)
        span = slice(plan.starts[source], plan.starts[source + 1])
        if len(plan.shared_shape):
            lapack.multiply_symmetric(stored, rows[:, span], out[:, span])
        else:
            lapack.solve_factorised(stored, out[:, span])
    return out


@jitable
def _pooled_product(factors: np.ndarray, plan: Plan, rows: np.ndarray) -> np.ndarray:
    """Multiply some rows (d, n) by P⁻¹."""
    out = np.empty(rows.shape)
    for group in range(len(plan.edges) - 1):
        span = slice(plan.edges[group], plan.edges[group + 1])
        block = _stored_matrix(factors, plan.offsets, len(plan.starts) - 1 + group)
        lapack.multiply_symmetric(block, rows[:, span], out[:, span])
    return out


@jitable
def _sources_in(plan: Plan, group: int) -> np.ndarray:
    """Return the indices of the sources that observe a group of points."""
    first = plan.where[plan.starts[:-1]]
    return np.nonzero((first >= plan.edges[group]) & (first < plan.edges[group + 1]))[0]


@jitable
def _factorise(
    noise: np.ndarray, source_variance: np.ndarray, source_falloff: np.ndarray,
    shared_variance: float, shared_falloff: np.ndarray, pseudo_noise: float, plan: Plan,
) -> np.ndarray:  # fmt: skip
    """Return the Sₗ, P⁻¹, and the Cholesky factors of M and K + vI, in one array.

    With no shared process, the factor of Σₗ stands for Sₗ, at a third of its cost.
    """
    k, n, groups = len(plan.starts) - 1, plan.points.shape[1], len(plan.edges) - 1
    dense = _is_dense(plan)
    factors = np.empty(plan.offsets[-1])
    deviance = len(noise) * np.log(2 * np.pi)
    diagonal = np.zeros(n)  # the terms of P that are diagonal
    if not dense:
        lapack.copy(factors[_HEADER : _HEADER + len(noise)], 1 / noise)
        diagonal += _scatter((1 / noise).reshape(1, -1), plan.where, n)[0]
        deviance += np.log(noise).sum()
    else:
        for source in range(k):
            span = slice(plan.starts[source], plan.starts[source + 1])
            matrix = _stored_matrix(factors, plan.offsets, source)
            if len(plan.source_shape):
                x = plan.places[:, span].copy()
                variance, falloff = source_variance[source], source_falloff[source]
                fill_covariance(x, variance, falloff, plan.source_shape, matrix)
            else:
                matrix.fill(0.0)
            if len(plan.known) and plan.known_at[0, plan.starts[source]] >= 0:
                _add_known(matrix, plan.known, plan.known_at, plan.starts[source])
            _add_to_diagonal(matrix, noise[span])
            deviance += lapack.invert(matrix) if len(plan.shared_shape) else lapack.cholesky(matrix)

    if len(plan.shared_shape) and np.isfinite(deviance):
        marginal = _stored_matrix(factors, plan.offsets, k + groups)
        prior = _stored_matrix(factors, plan.offsets, k + groups + 1)
        fill_covariance(plan.points, shared_variance, shared_falloff, plan.shared_shape, prior)
        lapack.copy(marginal.ravel(), prior.ravel())
        if pseudo_noise:
            diagonal += plan.pseudo_weight / pseudo_noise
            _add_to_diagonal(prior, pseudo_noise / plan.pseudo_weight)
            log_variances = n * np.log(pseudo_noise) - np.log(plan.pseudo_weight).sum()
            deviance += log_variances - lapack.cholesky(prior)
        for group in range(groups):
            pooled, first = _stored_matrix(factors, plan.offsets, k + group), plan.edges[group]
            pooled.fill(0.0)
            _add_to_diagonal(pooled, diagonal[first : first + len(pooled)])
            if dense:
                for source in _sources_in(plan, group):
                    precision = _stored_matrix(factors, plan.offsets, source)
                    where = plan.where[plan.starts[source] : plan.starts[source + 1]] - first
                    lapack.mirror(precision)
                    _pool(pooled, precision, where)
            deviance += lapack.invert(pooled)
            _add_upper(marginal, pooled, first, 1.0)
        deviance += lapack.cholesky(marginal)
    factors[0] = deviance if np.isfinite(deviance) else np.nan
    factors[1] = pseudo_noise
    return factors


@jitable
def condition(
    residuals: np.ndarray, factors: np.ndarray, plan: Plan
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """Return the log-density, and for each residual (d, N) its score, δ, and M⁻¹ȳ.

    The log-density has each residual's quadratic form, and the determinant once.
    """
    n = plan.points.shape[1]
    deviance, pseudo_noise = factors[0], factors[1]
    mean, weights = np.zeros((len(residuals), n)), np.zeros((len(residuals), n))
    remainder = residuals
    if len(plan.shared_shape):
        information = _scatter(_source_product(factors, plan, residuals), plan.where, n)
        average = _pooled_product(factors, plan, information)
        weights = average.copy()
        marginal = _stored_matrix(factors, plan.offsets, len(plan.offsets) - 3)
        lapack.solve_factorised(marginal, weights)
        mean = average - _pooled_product(factors, plan, weights)
        remainder = residuals - _gather(mean, plan.where)
        deviance += lapack.dot(weights.ravel(), mean.ravel())
        if pseudo_noise:
            deviance += lapack.dot((plan.pseudo_weight * mean).ravel(), mean.ravel()) / pseudo_noise
    scores = _source_product(factors, plan, remainder)
    return -(deviance + lapack.dot(scores.ravel(), remainder.ravel())) / 2, scores, mean, weights


@jitable
def factorise(
    prior: np.ndarray, noise: np.ndarray, source_variance: np.ndarray, source_falloff: np.ndarray,
    shared_variance: float, shared_falloff: np.ndarray, pseudo_noise: float, *fixed: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """Return the factors in one vector, and the V of `low_rank`, for a `Plan`.

    ``prior`` is that term's W, and ``noise`` (N,) holds variances. There are no pseudo-observations
    if ``pseudo_noise`` is zero. The first factor is NaN if the covariance is not positive definite.
    """
    plan = Plan(*fixed)
    shared = shared_variance, shared_falloff, pseudo_noise
    factors = _factorise(noise, source_variance, source_falloff, *shared, plan)
    if np.isnan(factors[0]) or not len(plan.basis):
        return factors, np.zeros(plan.basis.shape)
    woodbury = low_rank.update(plan.basis, condition(plan.basis, factors, plan)[1], prior)
    factors[0] += woodbury.log_determinant
    return factors, woodbury.downdate


@jitable
def solve(
    residual: np.ndarray, factors: np.ndarray, downdate: np.ndarray, *fixed: np.ndarray
) -> Results:
    """Return the log-density and its gradient in the residual (N,), from `factorise`'s results."""
    if np.isnan(factors[0]):
        return -np.inf, np.zeros(len(residual))
    logp, scores, _, _ = condition(residual.reshape(1, -1), factors, Plan(*fixed))
    return low_rank.apply_downdate(logp, -scores[0], residual, downdate)


@jitable
def _subtract_shared(factors: np.ndarray, plan: Plan, full: bool) -> tuple[np.ndarray, np.ndarray]:
    """Replace each Sₗ by Sₗ − SₗZSₗ, in ``full`` or on its diagonal, and invert M's factor.

    Returns the diagonals of the joint precision (N,) and of Z (n,).
    """
    k, n = len(plan.starts) - 1, plan.points.shape[1]
    dense = _is_dense(plan)
    posterior_variance = np.zeros(n)
    marginal = _stored_matrix(factors, plan.offsets, len(plan.offsets) - 3)
    if len(marginal):
        lapack.invert_triangle(marginal)
    elif dense:
        for source in range(k):
            lapack.invert_factorised(_stored_matrix(factors, plan.offsets, source))
    for group in range(len(plan.edges) - 1):  # none without a shared process
        first, last = plan.edges[group], plan.edges[group + 1]
        pooled = _stored_matrix(factors, plan.offsets, k + group)
        lapack.mirror(pooled)
        work = pooled.copy()
        off_diagonal = marginal[first:last, last:].T.copy() @ pooled
        lapack.multiply_by_triangle(marginal[first:last, first:last], work, 1.0, True, True)
        lapack.add_gram(pooled, work, -1.0)
        if len(off_diagonal):
            lapack.add_gram(pooled, off_diagonal, -1.0)
        lapack.copy(posterior_variance[first:last], _diagonal(pooled).copy())
        if dense:
            position, rank = lapack.pivoted_cholesky(pooled)
            for source in _sources_in(plan, group):
                precision = _stored_matrix(factors, plan.offsets, source)
                where = plan.where[plan.starts[source] : plan.starts[source + 1]] - first
                m = len(precision)
                rows = work if m == len(work) else np.empty((len(work), m))
                _scatter_rows(rows, precision, position[where])
                lapack.multiply_by_triangle(pooled, rows, 1.0, True, False)
                if full:
                    lapack.add_gram(precision, rows[:rank], -1.0)
                else:
                    _subtract_gram_diagonal(precision, rows[:rank])
    if not dense:
        inverse_noise = factors[_HEADER : _HEADER + len(plan.where)]
        at_observations = _gather(posterior_variance.reshape(1, -1), plan.where)[0]
        return inverse_noise - inverse_noise * at_observations * inverse_noise, posterior_variance
    diagonal = np.empty(len(plan.where))
    for source in range(k):
        entries = _diagonal(_stored_matrix(factors, plan.offsets, source)).copy()
        lapack.copy(diagonal[plan.starts[source] : plan.starts[source + 1]], entries)
    return diagonal, posterior_variance


def precision_diagonal(factors: np.ndarray, plan: Plan) -> np.ndarray:
    """Return the diagonal of the joint precision, leaving out any low-rank term."""
    return _subtract_shared(factors.copy(), plan, False)[0]


def source_precision(factors: np.ndarray, plan: Plan, source: int) -> np.ndarray:
    """Return Sₗ as a full matrix. It may be a view of the ``factors``, so do not change it."""
    if not _is_dense(plan):
        return np.diag(factors[plan.offsets[source] : plan.offsets[source + 1]])
    precision = _stored_matrix(factors, plan.offsets, source)
    if not len(plan.shared_shape):
        precision = precision.copy()
        lapack.invert_factorised(precision)
    lapack.mirror(precision)
    return precision


def shared_matrices(factors: np.ndarray, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """Return P⁻¹ as a full matrix, and the lower-triangular U with UᵀU = M⁻¹."""
    inverse_cholesky = _stored_matrix(factors, plan.offsets, len(plan.offsets) - 3).copy()
    lapack.invert_triangle(inverse_cholesky)
    pooled = np.zeros(inverse_cholesky.shape)
    for group, first in enumerate(plan.edges[:-1]):
        block = _stored_matrix(factors, plan.offsets, len(plan.starts) - 1 + group)
        _add_upper(pooled, block, first, 1.0)
    lapack.mirror(pooled)
    return pooled, np.triu(inverse_cholesky).T


@jitable
def block_normal(
    residual: np.ndarray, prior: np.ndarray, noise: np.ndarray, source_variance: np.ndarray,
    source_falloff: np.ndarray, shared_variance: float, shared_falloff: np.ndarray,
    pseudo_noise: float, *fixed: np.ndarray,
) -> Results:  # fmt: skip
    """Return the log-density, and its gradient in the residual and `factorise`'s parameters."""
    plan = Plan(*fixed)
    k, v = len(plan.starts) - 1, pseudo_noise
    shared = shared_variance, shared_falloff
    factors = _factorise(noise, source_variance, source_falloff, *shared, v, plan)
    woodbury = low_rank.no_update()
    basis_mean = basis_weights = np.empty((0, 0))
    if len(plan.basis) and not np.isnan(factors[0]):
        _, solved, basis_mean, basis_weights = condition(plan.basis, factors, plan)
        woodbury = low_rank.update(plan.basis, solved, prior)
    d_prior = np.zeros(prior.shape)
    d_source_variance, d_source_falloff = np.zeros(k), np.zeros(source_falloff.shape)
    d_shared_falloff = np.zeros(len(shared_falloff))
    d_shared_variance = d_pseudo_noise = 0.0
    if np.isnan(factors[0] + woodbury.log_determinant):
        return (
            -np.inf, np.zeros(len(noise)), d_prior, np.zeros(len(noise)), d_source_variance,
            d_source_falloff, d_shared_variance, d_shared_falloff, d_pseudo_noise,
        )  # fmt: skip

    rows = residual.reshape(1, -1)
    if len(plan.basis):
        rows = low_rank.posterior_residuals(residual, plan.basis, woodbury)
    logp, scores, mean, weights = condition(rows[:1], factors, plan)
    if len(plan.basis):
        # The other rows are T·B, and conditioning is linear, so B's results serve for them.
        logp -= lapack.dot(woodbury.downdate.ravel(), rows[1:].ravel()) / 2
        scores = np.vstack((scores, woodbury.downdate))
        mean = np.vstack((mean, woodbury.posterior_factor @ basis_mean))
        weights = np.vstack((weights, woodbury.posterior_factor @ basis_weights))
        logp, d_prior = low_rank.logp_and_gradient(logp, scores[0], residual, plan.basis, woodbury)
    diagonal, posterior_variance = _subtract_shared(factors, plan, True)
    if len(plan.source_shape):
        for source in range(k):
            precision = _stored_matrix(factors, plan.offsets, source)
            span = slice(plan.starts[source], plan.starts[source + 1])
            lapack.add_gram(precision, scores[1:, span], -1.0)
            d_source_variance[source] = covariance_gradient(
                plan.places[:, span].copy(), source_variance[source], source_falloff[source],
                plan.source_shape, scores[0][span], precision, d_source_falloff[source],
            )  # fmt: skip
    if len(plan.shared_shape):
        marginal = _stored_matrix(factors, plan.offsets, len(plan.offsets) - 3)
        lapack.triangle_times_transpose(marginal)
        lapack.add_gram(marginal, weights[1:], -1.0)
        if v:
            pseudo_precision = _stored_matrix(factors, plan.offsets, len(plan.offsets) - 2)
            lapack.invert_factorised(pseudo_precision)
            _add_upper(marginal, pseudo_precision, 0, -1.0)
            squares = (mean * mean).sum(0) + posterior_variance
            variances = v / plan.pseudo_weight
            d_variances = (squares / variances - 1) / variances + _diagonal(pseudo_precision)
            d_pseudo_noise = (d_variances / plan.pseudo_weight).sum() / 2
        d_shared_variance = covariance_gradient(
            plan.points, *shared, plan.shared_shape, weights[0], marginal, d_shared_falloff
        )
    return (
        logp, -scores[0], d_prior, ((scores * scores).sum(0) - diagonal) / 2, d_source_variance,
        d_source_falloff, d_shared_variance, d_shared_falloff, d_pseudo_noise,
    )  # fmt: skip


class BlockNormal(DensityOp):
    """The op for `block_normal`: the log-density and all its gradients."""

    kernel = staticmethod(block_normal)
    differentiable = 8


class BlockFactors(FactorOp):
    """The op for `factorise`: the covariance's factors."""

    kernel = staticmethod(factorise)


class BlockSolve(DensityOp):
    """The op for `solve`: the log-density of a residual, given the factors."""

    kernel = staticmethod(solve)
    differentiable = 1
