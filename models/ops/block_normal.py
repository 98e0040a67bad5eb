"""The density of k sources that share one Gaussian process, without their joint covariance.

Source l has the covariance Σₗ of its own (a Gaussian process plus noise), and all share K.
With Sₗ = Σₗ⁻¹, P = Σ Sₗ and ȳ = P⁻¹ Σ Sₗrₗ, only the Σₗ, P and M = K + P⁻¹ are factorised. K, often
numerically singular, is never inverted. The shared process has the posterior mean δ = K·M⁻¹ȳ and
covariance Z = P⁻¹ − P⁻¹M⁻¹P⁻¹, and source l's block of the joint precision is Sₗ − SₗZSₗ.

S-GaSP conditions the shared process on a pseudo-observation of zero at every point, whose variance
v is ``pseudo_noise``. They enter as one more source, and their density N(0; K + vI) is divided out.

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
from .density import DensityOp, FactorOp, Results, glue
from .linalg import lapack
from .linalg.covariance import covariance_gradient, fill_covariance

_kernel = njit(cache=True, nogil=True, error_model="numpy")
# The factors begin with −2·log-density of a zero residual, and v.
_HEAD = 2


class Plan(NamedTuple):
    """The stages' last arguments, which depend on no parameter.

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
    basis: np.ndarray  # (r, N) of the low-rank term
    own_shape: np.ndarray
    shared_shape: np.ndarray
    known: np.ndarray
    known_at: np.ndarray  # (2, N)


def make_plan(
    places: np.ndarray, points: np.ndarray, where: np.ndarray, starts: np.ndarray, *last: np.ndarray
) -> Plan:
    """Return the plan for places (N, p), points (n, p), and its last five fields."""
    n, (_, own, _, known, _) = len(points), last
    is_edge = np.ones(n + 1, bool)
    for each in np.split(where, starts[1:-1]):
        is_edge[each.min() + 1 : each.max() + 1] = False
    edges = np.flatnonzero(is_edge)
    of_sources = np.diff(starts) ** (2 if len(own) or len(known) else 1)
    offsets = np.cumsum(np.r_[_HEAD, of_sources, np.r_[np.diff(edges), n, n] ** 2])
    return Plan(places.T.copy(), points.T.copy(), where, starts, edges, offsets, *last)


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
def _pool(precision: np.ndarray, own: np.ndarray, index: np.ndarray) -> None:
    """Add a source's precision to its group's block of P."""
    aligned = True
    for i in range(len(index)):
        aligned &= index[i] == i
    for i in range(len(index)):
        if aligned:
            lapack.add(precision[i, i : len(index)], own[i, i:], 1.0)
        else:
            for j in range(len(index)):
                precision[index[i], index[j]] += own[i, j]


@_kernel
def _spread_rows(out: np.ndarray, rows: np.ndarray, places: np.ndarray) -> None:
    """Put each row at its place in ``out``. Those of one place add up."""
    out.fill(0.0)
    for i in range(len(rows)):
        lapack.add(out[places[i]], rows[i], 1.0)


@_kernel
def _add_upper(target: np.ndarray, source: np.ndarray, first: int, scale: float) -> None:
    """Add an upper triangle to the block on ``target``'s diagonal that begins at ``first``."""
    for i in range(len(source)):
        lapack.add(target[first + i, first + i : first + len(source)], source[i, i:], scale)


@_kernel
def _subtract_squares(target: np.ndarray, rows: np.ndarray) -> None:
    """Subtract the diagonal of rowsᵀ·rows from ``target``'s."""
    sums = np.zeros(len(target))
    for i in range(len(rows)):
        for j in range(len(sums)):
            sums[j] += rows[i, j] ** 2
    for j in range(len(sums)):
        target[j, j] -= sums[j]


@_kernel
def _add_known(own: np.ndarray, known: np.ndarray, known_at: np.ndarray, first: int) -> None:
    for i in range(len(own)):
        for j in range(i + 1, len(own)):
            own[i, j] += known[known_at[0, first + i] + known_at[1, first + j]]


@glue
def _is_dense(plan: Plan) -> bool:
    """Otherwise each Sₗ is diagonal, and only that is kept."""
    return len(plan.own_shape) + len(plan.known) > 0


@glue
def _square(factors: np.ndarray, offsets: np.ndarray, number: int) -> np.ndarray:
    flat = factors[offsets[number] : offsets[number + 1]]
    side = int(len(flat) ** 0.5 + 0.5)
    return flat.reshape(side, side)


@glue
def _diagonal(matrix: np.ndarray) -> np.ndarray:
    return matrix.ravel()[:: len(matrix) + 1]


@glue
def _add_to_diagonal(matrix: np.ndarray, values: np.ndarray | float) -> None:
    diagonal = _diagonal(matrix)
    diagonal += values


@glue
def _own_product(factors: np.ndarray, plan: Plan, rows: np.ndarray) -> np.ndarray:
    """Multiply each source's part of some rows (d, N) by its Sₗ."""
    if not _is_dense(plan):
        return factors[_HEAD : _HEAD + rows.shape[1]] * rows
    out = rows.copy()
    for source in range(len(plan.starts) - 1):
        own = _square(factors, plan.offsets, source)
        span = slice(plan.starts[source], plan.starts[source + 1])
        if len(plan.shared_shape):
            lapack.multiply_symmetric(own, rows[:, span], out[:, span])
        else:
            lapack.solve_factorised(own, out[:, span])
    return out


@glue
def _pooled_product(factors: np.ndarray, plan: Plan, rows: np.ndarray) -> np.ndarray:
    """Multiply some rows (d, n) by P⁻¹."""
    out = np.empty(rows.shape)
    for group in range(len(plan.edges) - 1):
        span = slice(plan.edges[group], plan.edges[group + 1])
        block = _square(factors, plan.offsets, len(plan.starts) - 1 + group)
        lapack.multiply_symmetric(block, rows[:, span], out[:, span])
    return out


@glue
def _sources_in(plan: Plan, group: int) -> np.ndarray:
    first = plan.where[plan.starts[:-1]]
    return np.nonzero((first >= plan.edges[group]) & (first < plan.edges[group + 1]))[0]


@glue
def _factorise(
    noise: np.ndarray, own_variance: np.ndarray, own_falloff: np.ndarray,
    shared_variance: float, shared_falloff: np.ndarray, pseudo_noise: float, plan: Plan,
) -> np.ndarray:  # fmt: skip
    """Return the Sₗ, P⁻¹, and Cholesky's factors of M and K + vI, in one array.

    With no shared process, the factor of Σₗ stands for Sₗ, at a third of its cost.
    """
    k, n, count = len(plan.starts) - 1, plan.points.shape[1], len(plan.edges) - 1
    factors, deviance = np.empty(plan.offsets[-1]), len(noise) * np.log(2 * np.pi)
    dense, diagonal = _is_dense(plan), np.zeros(n)
    if not dense:
        lapack.copy(factors[_HEAD : _HEAD + len(noise)], 1 / noise)
        diagonal += _scatter((1 / noise).reshape(1, -1), plan.where, n)[0]
        deviance += np.log(noise).sum()
    for source in range(k * dense):
        span = slice(plan.starts[source], plan.starts[source + 1])
        own, x = _square(factors, plan.offsets, source), plan.places[:, span].copy()
        if len(plan.own_shape):
            fill_covariance(x, own_variance[source], own_falloff[source], plan.own_shape, own)
        else:
            own.fill(0.0)
        if len(plan.known) and plan.known_at[0, plan.starts[source]] >= 0:
            _add_known(own, plan.known, plan.known_at, plan.starts[source])
        _add_to_diagonal(own, noise[span])
        deviance += lapack.invert(own) if len(plan.shared_shape) else lapack.cholesky(own)

    if len(plan.shared_shape) and np.isfinite(deviance):
        marginal = _square(factors, plan.offsets, k + count)
        prior = _square(factors, plan.offsets, k + count + 1)
        fill_covariance(plan.points, shared_variance, shared_falloff, plan.shared_shape, prior)
        lapack.copy(marginal.ravel(), prior.ravel())
        if pseudo_noise:
            diagonal += 1 / pseudo_noise
            _add_to_diagonal(prior, pseudo_noise)
            deviance += n * np.log(pseudo_noise) - lapack.cholesky(prior)
        for group in range(count):
            pooled, first = _square(factors, plan.offsets, k + group), plan.edges[group]
            pooled.fill(0.0)
            _add_to_diagonal(pooled, diagonal[first : first + len(pooled)])
            for source in _sources_in(plan, group)[: k * dense]:
                own = _square(factors, plan.offsets, source)
                lapack.mirror(own)
                _pool(
                    pooled, own, plan.where[plan.starts[source] : plan.starts[source + 1]] - first
                )
            deviance += lapack.invert(pooled)
            _add_upper(marginal, pooled, first, 1.0)
        deviance += lapack.cholesky(marginal)
    factors[0], factors[1] = deviance if np.isfinite(deviance) else np.nan, pseudo_noise
    return factors


@glue
def _condition(
    rows: np.ndarray, factors: np.ndarray, plan: Plan
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """Return the log-density, and for each residual (d, N) its score, δ, and M⁻¹ȳ.

    The log-density has each residual's quadratic form, and the determinant once.
    """
    n, deviance, pseudo_noise = plan.points.shape[1], factors[0], factors[1]
    mean, weights, left = np.zeros((len(rows), n)), np.zeros((len(rows), n)), rows
    if len(plan.shared_shape):
        information = _scatter(_own_product(factors, plan, rows), plan.where, n)
        average = _pooled_product(factors, plan, information)
        weights, marginal = average.copy(), _square(factors, plan.offsets, len(plan.offsets) - 3)
        lapack.solve_factorised(marginal, weights)
        mean = average - _pooled_product(factors, plan, weights)
        left = rows - _gather(mean, plan.where)
        deviance += lapack.dot(weights.ravel(), mean.ravel())
        if pseudo_noise:
            deviance += lapack.dot(mean.ravel(), mean.ravel()) / pseudo_noise
    scores = _own_product(factors, plan, left)
    return -(deviance + lapack.dot(scores.ravel(), left.ravel())) / 2, scores, mean, weights


@glue
def factorise(
    prior: np.ndarray, noise: np.ndarray, own_variance: np.ndarray, own_falloff: np.ndarray,
    shared_variance: float, shared_falloff: np.ndarray, pseudo_noise: float, *fixed: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """Return the factors in one vector, and the V of `low_rank`, for a `Plan`.

    ``prior`` is that term's W, and ``noise`` (N,) holds variances. There are no pseudo-observations
    if ``pseudo_noise`` is zero. The first factor is NaN if the covariance is not positive definite.
    """
    plan, shared = Plan(*fixed), (shared_variance, shared_falloff, pseudo_noise)
    factors = _factorise(noise, own_variance, own_falloff, *shared, plan)
    if np.isnan(factors[0]) or not len(plan.basis):
        return factors, np.zeros(plan.basis.shape)
    known = low_rank.update(plan.basis, _condition(plan.basis, factors, plan)[1], prior)
    factors[0] += known.log_determinant
    return factors, known.reduction


@glue
def solve(
    residual: np.ndarray, factors: np.ndarray, reduction: np.ndarray, *fixed: np.ndarray
) -> Results:
    """Return the log-density and its gradient in the residual (N,), from `factorise`'s results."""
    if np.isnan(factors[0]):
        return -np.inf, np.zeros(len(residual))
    logp, scores, _, _ = _condition(residual.reshape(1, -1), factors, Plan(*fixed))
    return low_rank.reduced(logp, -scores[0], residual, reduction)


@glue
def _subtract_shared(factors: np.ndarray, plan: Plan, whole: bool) -> tuple[np.ndarray, np.ndarray]:
    """Replace each Sₗ by Sₗ − SₗZSₗ, ``whole`` or on its diagonal, and M's factor by its inverse.

    Returns the diagonals of the joint precision (N,) and of Z (n,).
    """
    k, n = len(plan.starts) - 1, plan.points.shape[1]
    dense, spread = _is_dense(plan), np.zeros(n)
    marginal = _square(factors, plan.offsets, len(plan.offsets) - 3)
    if len(marginal):
        lapack.invert_triangle(marginal)
    for source in range(0 if len(marginal) else k * dense):
        lapack.invert_factorised(_square(factors, plan.offsets, source))
    for group in range(len(plan.edges) - 1 if len(marginal) else 0):
        first, last = plan.edges[group], plan.edges[group + 1]
        pooled = _square(factors, plan.offsets, k + group)
        lapack.mirror(pooled)
        work, beyond = pooled.copy(), marginal[first:last, last:].T.copy() @ pooled
        lapack.multiply_by_triangle(marginal[first:last, first:last], work, 1.0, True, True)
        lapack.add_gram(pooled, work, -1.0)
        if len(beyond):
            lapack.add_gram(pooled, beyond, -1.0)
        lapack.copy(spread[first:last], _diagonal(pooled).copy())
        if dense:
            position, rank = lapack.pivoted_cholesky(pooled)
            for source in _sources_in(plan, group):
                own = _square(factors, plan.offsets, source)
                where = plan.where[plan.starts[source] : plan.starts[source + 1]] - first
                rows = work if len(own) == len(work) else np.empty((len(work), len(own)))
                _spread_rows(rows, own, position[where])
                lapack.multiply_by_triangle(pooled, rows, 1.0, True, False)
                if whole:
                    lapack.add_gram(own, rows[:rank], -1.0)
                else:
                    _subtract_squares(own, rows[:rank])
    if not dense:
        white = factors[_HEAD : _HEAD + len(plan.where)]
        return white - white * _gather(spread.reshape(1, -1), plan.where)[0] * white, spread
    diagonal = np.empty(len(plan.where))
    for source in range(k):
        own = _diagonal(_square(factors, plan.offsets, source)).copy()
        lapack.copy(diagonal[plan.starts[source] : plan.starts[source + 1]], own)
    return diagonal, spread


def precision_diagonal(factors: np.ndarray, reduction: np.ndarray, plan: Plan) -> np.ndarray:
    """Return the diagonal of the joint precision. This uses up the ``factors``."""
    return _subtract_shared(factors, plan, False)[0] - np.square(reduction).sum(0)


@glue
def block_normal(
    residual: np.ndarray, prior: np.ndarray, noise: np.ndarray, own_variance: np.ndarray,
    own_falloff: np.ndarray, shared_variance: float, shared_falloff: np.ndarray,
    pseudo_noise: float, *fixed: np.ndarray,
) -> Results:  # fmt: skip
    """Return the log-density, and its gradient in the residual and `factorise`'s parameters."""
    plan, v, shared = Plan(*fixed), pseudo_noise, (shared_variance, shared_falloff)
    factors = _factorise(noise, own_variance, own_falloff, *shared, v, plan)
    k, rows, known = len(plan.starts) - 1, residual.reshape(1, -1), low_rank.absent()
    if len(plan.basis) and not np.isnan(factors[0]):
        known = low_rank.update(plan.basis, _condition(plan.basis, factors, plan)[1], prior)
        rows = low_rank.posterior_rows(residual, plan.basis, known)
    d_prior, d_own_variance = np.zeros(prior.shape), np.zeros(k)
    d_own_falloff, d_shared_falloff = np.zeros(own_falloff.shape), np.zeros(len(shared_falloff))
    d_shared_variance = d_pseudo_noise = 0.0
    if np.isnan(factors[0] + known.log_determinant):
        return (
            -np.inf, np.zeros(len(noise)), d_prior, np.zeros(len(noise)), d_own_variance,
            d_own_falloff, d_shared_variance, d_shared_falloff, d_pseudo_noise,
        )  # fmt: skip

    logp, scores, mean, weights = _condition(rows, factors, plan)
    if len(plan.basis):
        logp, d_prior = low_rank.completed(logp, scores[0], residual, plan.basis, known)
    diagonal, spread = _subtract_shared(factors, plan, True)
    for source in range(k if len(plan.own_shape) else 0):
        own = _square(factors, plan.offsets, source)
        span = slice(plan.starts[source], plan.starts[source + 1])
        lapack.add_gram(own, scores[1:, span], -1.0)
        d_own_variance[source] = covariance_gradient(
            plan.places[:, span].copy(), own_variance[source], own_falloff[source],
            plan.own_shape, scores[0][span], own, d_own_falloff[source],
        )  # fmt: skip
    if len(plan.shared_shape):
        marginal = _square(factors, plan.offsets, len(plan.offsets) - 3)
        lapack.triangle_times_transpose(marginal)
        lapack.add_gram(marginal, weights[1:], -1.0)
        if v:
            pseudo = _square(factors, plan.offsets, len(plan.offsets) - 2)
            lapack.invert_factorised(pseudo)
            _add_upper(marginal, pseudo, 0, -1.0)
            squares = (mean * mean).sum(0) + spread
            d_pseudo_noise = ((squares / v - 1) / v + _diagonal(pseudo)).sum() / 2
        d_shared_variance = covariance_gradient(
            plan.points, *shared, plan.shared_shape, weights[0], marginal, d_shared_falloff
        )
    return (
        logp, -scores[0], d_prior, ((scores * scores).sum(0) - diagonal) / 2, d_own_variance,
        d_own_falloff, d_shared_variance, d_shared_falloff, d_pseudo_noise,
    )  # fmt: skip


class BlockNormal(DensityOp):
    """See `block_normal`."""

    kernel = staticmethod(block_normal)
    differentiable = 8


class BlockFactors(FactorOp):
    """See `factorise`."""

    kernel = staticmethod(factorise)


class BlockSolve(DensityOp):
    """See `solve`."""

    kernel = staticmethod(solve)
    differentiable = 1
