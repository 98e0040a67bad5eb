"""The density of k sources that share one Gaussian process, without their joint covariance.

Source l has the covariance Σₗ of its own (a Gaussian process plus white noise), and all share K.
With Sₗ = Σₗ⁻¹, P = Σ Sₗ and ȳ = P⁻¹ Σ Sₗrₗ, only the Σₗ, P and M = K + P⁻¹ are factorised. K, often
numerically singular, is never inverted. The shared process has the posterior mean δ = K·M⁻¹ȳ and
covariance Z = P⁻¹ − P⁻¹M⁻¹P⁻¹, and source l's block of the joint precision is Sₗ − SₗZSₗ.

S-GaSP conditions the shared process on a pseudo-observation of zero at every point, whose variance
v is ``pseudo_noise``. They enter as one more source, and their density N(0; K + vI) is divided out.

A source may skip or repeat points: ``index`` gives each observation's point.
"""

import numpy as np
from numba import njit

from .density import DensityOp, Results
from .linalg import lapack
from .linalg.covariance import covariance_gradient, fill_covariance

_kernel = njit(cache=True, nogil=True, error_model="numpy")


@_kernel
def _gather(points: np.ndarray, index: np.ndarray) -> np.ndarray:
    out = np.empty((len(points), len(index)))
    for t in range(len(points)):
        for i in range(len(index)):
            out[t, i] = points[t, index[i]]
    return out


@_kernel
def _pool(precision: np.ndarray, own: np.ndarray, index: np.ndarray) -> None:
    """Add a source's precision to the points' P."""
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
def _remove_shared(
    own: np.ndarray, index: np.ndarray, root: np.ndarray, position: np.ndarray, rank: int,
    work: np.ndarray,
) -> None:  # fmt: skip
    """Replace Sₗ by Sₗ − SₗZSₗ, given Z's pivoted root and each point's ``position`` in it."""
    rows = work[: len(root) * len(own)].reshape(len(root), len(own))
    rows.fill(0.0)
    for i in range(len(own)):
        lapack.add(rows[position[index[i]]], own[i], 1.0)
    lapack.multiply_by_triangle(root, rows, 1.0, True, False)
    lapack.add_gram(own, rows[:rank], -1.0)


@_kernel
def _condition_shared(
    pooled: np.ndarray, information: np.ndarray, variance: float, inverse_range: np.ndarray,
    pseudo_noise: float, points: np.ndarray, shape: np.ndarray, matrices: np.ndarray,
    range_gradient: np.ndarray,
) -> tuple[float, np.ndarray, float, float]:  # fmt: skip
    """Replace P, in ``pooled``, by Z.

    Returns the shared process's part of −2·log-density, its mean δ, and the derivatives for its
    variance and for v.
    """
    n, v = len(pooled), pseudo_noise
    marginal, prior, work = matrices[0], matrices[1], matrices[2]
    fill_covariance(points, variance, inverse_range, shape, prior)
    if v:
        for i in range(n):
            pooled[i, i] += 1 / v
    deviance = lapack.invert(pooled)
    lapack.mirror(pooled)
    for i in range(n):
        lapack.copy(marginal[i, i:], prior[i, i:])
        lapack.add(marginal[i, i:], pooled[i, i:], 1.0)
    deviance += lapack.cholesky(marginal)
    mean = lapack.symmetric_product(pooled, information)
    if not np.isfinite(deviance):
        return deviance, mean, 0.0, 0.0

    lapack.invert_triangle(marginal)
    lapack.copy(work.ravel(), pooled.ravel())
    lapack.multiply_by_triangle(marginal, work, 1.0, True, True)
    lapack.triangle_times_transpose(marginal)
    score = lapack.symmetric_product(marginal, mean)
    lapack.add(mean, lapack.symmetric_product(pooled, score), -1.0)
    lapack.add_gram(pooled, work, -1.0)
    deviance += lapack.dot(score, mean)

    d_pseudo_noise = 0.0
    if v:
        for i in range(n):
            prior[i, i] += v
        deviance += n * np.log(v) - lapack.invert(prior) + lapack.dot(mean, mean) / v
        for i in range(n):
            lapack.add(marginal[i, i:], prior[i, i:], -1.0)
            d_pseudo_noise += ((mean[i] ** 2 + pooled[i, i]) / v - 1) / v + prior[i, i]
    variance_gradient = covariance_gradient(
        points, variance, inverse_range, shape, score, marginal, range_gradient
    )
    return deviance, mean, variance_gradient, d_pseudo_noise / 2


@_kernel
def block_normal(
    residual: np.ndarray, noise: np.ndarray, own_variance: np.ndarray,
    own_inverse_range: np.ndarray, shared_variance: float, shared_inverse_range: np.ndarray,
    pseudo_noise: float, points: np.ndarray, index: np.ndarray, starts: np.ndarray,
    own_shape: np.ndarray, shared_shape: np.ndarray,
) -> Results:  # fmt: skip
    """The log-density, and its gradient for the first seven arguments.

    ``residual``, ``noise`` (variances) and ``index`` are (N,), source after source, and source l
    begins at ``starts[l]``. ``points`` is (p, n). A process whose ``shape`` is empty is absent,
    and so are the pseudo-observations if ``pseudo_noise`` is zero.
    """
    k, n = len(starts) - 1, points.shape[1]
    has_own, has_shared = len(own_shape) > 0, len(shared_shape) > 0
    score, d_noise = np.zeros(len(residual)), np.zeros(len(residual))
    d_own_variance, d_own_range = np.zeros(k), np.zeros(own_inverse_range.shape)
    d_shared_range, d_shared_variance, d_pseudo_noise = np.zeros(len(points)), 0.0, 0.0
    failure = (-np.inf, score, d_noise, d_own_variance, d_own_range, 0.0, d_shared_range, 0.0)

    # One allocation, which the allocator keeps between calls: fresh pages cost a tenth of the time.
    offsets, longest = np.zeros(k + 1, np.int64), n  # where each source's own matrix begins
    for source in range(k):
        m = starts[source + 1] - starts[source]
        offsets[source + 1], longest = offsets[source] + has_own * m * m, max(longest, m)
    own_size, side = offsets[k], n * has_shared
    store = np.empty(own_size + side * (3 * n + longest))
    matrices = store[own_size : own_size + 4 * side * side].reshape(4, side, side)
    pooled, information, mean = matrices[0], np.zeros(n), np.zeros(n)
    pooled.fill(0.0)

    deviance = len(residual) * np.log(2 * np.pi)
    for source in range(k):
        span, m = slice(starts[source], starts[source + 1]), starts[source + 1] - starts[source]
        where, variances = index[span], noise[span]
        if has_own:
            own = store[offsets[source] : offsets[source + 1]].reshape(m, m)
            fill_covariance(
                _gather(points, where), own_variance[source], own_inverse_range[source],
                own_shape, own,
            )  # fmt: skip
            for i in range(len(own)):
                own[i, i] += variances[i]
            deviance += lapack.invert(own)
            if has_shared:
                lapack.mirror(own)
                _pool(pooled, own, where)
                weighted = lapack.symmetric_product(own, residual[span])
                for i in range(len(own)):
                    information[where[i]] += weighted[i]
        else:
            for i in range(starts[source], starts[source + 1]):
                deviance += np.log(noise[i])
                if has_shared:
                    pooled[index[i], index[i]] += 1 / noise[i]
                    information[index[i]] += residual[i] / noise[i]
        if not np.isfinite(deviance):
            return failure

    position, rank = np.zeros(n, np.int64), n
    if has_shared:
        part, mean, d_shared_variance, d_pseudo_noise = _condition_shared(
            pooled, information, shared_variance, shared_inverse_range, pseudo_noise, points,
            shared_shape, matrices[1:], d_shared_range,
        )  # fmt: skip
        deviance += part
        if not np.isfinite(deviance):
            d_shared_range.fill(0.0)
            return failure
        if has_own:
            order, rank = lapack.pivoted_cholesky(pooled)
            for i in range(n):
                position[order[i]] = i

    left = np.empty(len(residual))
    for i in range(len(left)):
        left[i] = residual[i] - mean[index[i]]
    for source in range(k):
        span, m = slice(starts[source], starts[source + 1]), starts[source + 1] - starts[source]
        if has_own:
            own = store[offsets[source] : offsets[source + 1]].reshape(m, m)
            lapack.copy(score[span], lapack.symmetric_product(own, left[span]))
            if has_shared:
                work = store[own_size + n * n :]
                _remove_shared(own, index[span], pooled, position, rank, work)
            d_own_variance[source] = covariance_gradient(
                _gather(points, index[span]), own_variance[source], own_inverse_range[source],
                own_shape, score[span], own, d_own_range[source],
            )  # fmt: skip
            for i in range(len(own)):
                d_noise[span.start + i] = (score[span.start + i] ** 2 - own[i, i]) / 2
        else:
            for i in range(span.start, span.stop):
                score[i] = left[i] / noise[i]
                explained = pooled[index[i], index[i]] / noise[i] if has_shared else 0.0
                d_noise[i] = (score[i] ** 2 - (1 - explained) / noise[i]) / 2
    deviance += lapack.dot(score, left)
    for i in range(len(score)):
        score[i] = -score[i]
    return (
        -deviance / 2, score, d_noise, d_own_variance, d_own_range,
        d_shared_variance, d_shared_range, d_pseudo_noise,
    )  # fmt: skip


class BlockNormal(DensityOp):
    """See `block_normal`."""

    kernel = staticmethod(block_normal)
    differentiable = 7
