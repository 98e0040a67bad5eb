"""Vecchia's approximation to `block_normal`, as a signed sum of small exact densities.

A *patch* is a set of sites. The density of a block of sites given its neighbours is that of the
patch of both, less that of the neighbours alone. Each patch is solved as in `block_normal`, whose
notation this follows, and a SIMD batch of them at a time (`linalg.simd`).

Each site, and each source, belongs to one *family*. A source observes only its family's sites, at
most once each, so P has a block for each family, and only M and K + vI are as large as the patch.
The families that see the shared process come first.

`factorise` stores each patch's Sₗ, P⁻¹ and factor of M, from which `solve` takes any residual.
A term of low rank is not approximated: it is added as in `low_rank`, for which the patches are
solved for d residuals at once.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from . import low_rank
from .density import DensityOp, FactorOp, Results, jitable
from .linalg import simd
from .linalg.covariance import WORK_ROWS, batch_gradient, fill_batch
from .linalg.simd import WIDTH, Vector, Vectors, kernel, splat, view

# Patches are packed alike for every processor, since a model may be sent to another machine.
BATCH = 8
_HEADER = 8  # the factors begin with −2·log-density of a zero residual, and v
_allocating = njit(cache=True, nogil=True, error_model="numpy")


class Plan(NamedTuple):
    """The trailing arguments of each stage. The last five are as in `block_normal.Plan`.

    Batch b is eight patches with ``signs[b]``, whose sites of family f are
    ``members[edges[b, f]:edges[b, f + 1]]`` (·, 8), padded with −1 to a multiple of four rows.
    """

    sites: np.ndarray  # (s, p)
    weight: np.ndarray  # (s,) a site's pseudo-observation has the variance v over this
    observation: np.ndarray  # (s, k) each source's observation there, or −1
    family: np.ndarray  # (k,) each source's
    sharing: np.ndarray  # (1,) how many families see the shared process
    members: np.ndarray
    edges: np.ndarray
    signs: np.ndarray
    basis: np.ndarray
    source_shape: np.ndarray
    shared_shape: np.ndarray
    known: np.ndarray
    known_at: np.ndarray


class _Sources(NamedTuple):
    """A batch's arrays by source, on its family's slots. An absent observation has unit noise."""

    present: Vectors  # (k, m)
    noise: Vectors  # (k, m)
    residual: Vectors  # (k, d, m)
    score: Vectors  # (k, d, m)
    correlation: Vectors  # (k, m, m)
    precision: Vectors  # (k, m, m)


class _Families(NamedTuple):
    """A batch's arrays by family. Family f has the slots ``edges[f]:edges[f + 1]``."""

    edges: np.ndarray  # (F + 1,)
    x: Vectors  # (F, p, m)
    sharing: int
    mean: Vectors  # (F, d, m): Σ Sₗrₗ, then δ
    pooled: Vectors  # (F, m, m): P, then P⁻¹, then Z


class _Slots(NamedTuple):
    """A batch's arrays over all its slots. A padding slot is not present, and has unit weight."""

    x: Vectors  # (p, n)
    present: Vectors  # (n,)
    weight: Vectors  # (n,)
    vectors: Vectors  # (2, n)
    score: Vectors  # (d, n)
    matrices: Vectors  # (3, n, n)


class _Work(NamedTuple):
    """Scratch arrays for one batch."""

    gradient: Vectors  # for each entry of a falloff, and then a variance
    rows: Vectors  # (WORK_ROWS, n)
    square: Vectors  # (n, n or d)
    small: Vectors  # (2, m, m)


@kernel
def _gather_known(
    rows: np.ndarray, m: int, known: np.ndarray, known_at: np.ndarray, out: np.ndarray
) -> None:
    """Write the lower triangle of the known covariances between observations (m, WIDTH)."""
    for a in range(m):
        for b in range(a + 1):
            for j in range(WIDTH):
                one, other = rows[a, j], rows[b, j]
                is_known = one >= 0 and other >= 0 and known_at[0, one] >= 0
                out[a, b, j] = known[known_at[0, one] + known_at[1, other]] if is_known else 0.0


@kernel
def _pool_source(
    source: int, f: int, variance: float, falloff: np.ndarray, shape: np.ndarray, known: bool,
    sources: _Sources, families: _Families, work: _Work,
) -> Vector:  # fmt: skip
    """Find Sₗ, and add it to P and Sₗrₗ to the information. Return log |Σₗ|.

    Any ``known`` covariances are in ``work.small[1]``.
    """
    m = families.edges[f + 1] - families.edges[f]
    present, correlation = sources.present[source], sources.correlation[source]
    precision, pooled = sources.precision[source], families.pooled[f]
    if len(shape):
        fill_batch(families.x[f], present, m, falloff, shape, correlation, work.rows)
    for i in range(m):
        for j in range(i + 1):
            precision[i, j] = variance * correlation[i, j]
        if known:
            for j in range(i):
                precision[i, j] += work.small[1, i, j]
        precision[i, i] += sources.noise[source, i]
    log_determinant = simd.cholesky(precision, m)
    simd.invert_factorised(precision, m, work.small[0])
    for i in range(m):
        precision[i, i] *= present[i]
    if f < families.sharing:
        scores = sources.score[source]
        simd.multiply_rows(precision, sources.residual[source], len(scores), m, scores)
        for i in range(m):
            for row in range(len(scores)):
                families.mean[f, row, i] += scores[row, i]
            for j in range(i + 1):
                pooled[i, j] += precision[i, j]
    return log_determinant


@kernel
def _factorise_shared(
    variance: float, falloff: np.ndarray, pseudo_noise: float, shape: np.ndarray,
    families: _Families, slots: _Slots, work: _Work,
) -> Vector:  # fmt: skip
    """Find P⁻¹, and the factors of M and K + vI. Return their part of the log-determinant."""
    edges, present = families.edges[: families.sharing + 1], slots.present
    n = edges[-1]
    pseudo_variance = slots.vectors[1]
    deviance = splat(0.0)
    correlation, marginal, prior = slots.matrices[0], slots.matrices[1], slots.matrices[2]
    fill_batch(slots.x, present, n, falloff, shape, correlation, work.rows)
    for i in range(n):
        pseudo_variance[i] = pseudo_noise * present[i] / slots.weight[i] + (1.0 - present[i])
        for j in range(i + 1):
            marginal[i, j] = prior[i, j] = variance * correlation[i, j]
    for f in range(len(edges) - 1):
        first, m, pooled = edges[f], edges[f + 1] - edges[f], families.pooled[f]
        for i in range(m):
            v = pseudo_variance[first + i]
            pooled[i, i] += 1.0 / v if pseudo_noise else v
        deviance += simd.cholesky(pooled, m)
        simd.invert_factorised(pooled, m, work.small[0])
        for i in range(m):
            row = marginal[first + i][first:]
            for j in range(i + 1):
                row[j] += pooled[i, j]
    if pseudo_noise:
        for i in range(n):
            prior[i, i] += pseudo_variance[i]
            deviance += math.log(pseudo_variance[i])
        deviance -= simd.cholesky(prior, n)
    return deviance + simd.cholesky(marginal, n)


@kernel
def _condition_shared(
    pseudo_noise: float, families: _Families, slots: _Slots, work: _Work
) -> Vector:
    """Invert M, and find δ and M⁻¹ȳ for each residual. Return the shared process's deviance."""
    edges, marginal = families.edges[: families.sharing + 1], slots.matrices[1]
    n = edges[-1]
    average, pseudo_variance = slots.vectors[0], slots.vectors[1]
    deviance = splat(0.0)
    simd.invert_factorised(marginal, n, work.square)
    for row in range(len(slots.score)):
        score = slots.score[row]
        for f in range(len(edges) - 1):
            first, m = edges[f], edges[f + 1] - edges[f]
            simd.multiply(families.pooled[f], families.mean[f, row], m, average[first:])
        simd.multiply(marginal, average, n, score)
        for f in range(len(edges) - 1):
            first, m, mean = edges[f], edges[f + 1] - edges[f], families.mean[f, row]
            simd.multiply(families.pooled[f], score[first:], m, mean)
            for i in range(m):
                mean[i] = average[first + i] - mean[i]
                deviance += score[first + i] * mean[i]
                if pseudo_noise:
                    deviance += mean[i] * mean[i] / pseudo_variance[first + i]
    return deviance


@kernel
def _differentiate_shared(
    variance: float, falloff: np.ndarray, pseudo_noise: float, shape: np.ndarray,
    families: _Families, slots: _Slots, work: _Work,
) -> Vector:  # fmt: skip
    """Find Z, and the shared process's gradient. Return the derivative in v."""
    edges, present = families.edges[: families.sharing + 1], slots.present
    n = edges[-1]
    pseudo_variance = slots.vectors[1]
    d_pseudo_noise = splat(0.0)
    correlation, marginal, prior = slots.matrices[0], slots.matrices[1], slots.matrices[2]
    for f in range(len(edges) - 1):
        first, m = edges[f], edges[f + 1] - edges[f]
        pooled, means, block = families.pooled[f], families.mean[f], work.small[1]
        for i in range(m):
            row = marginal[first + i][first:]
            for j in range(m):
                block[i, j] = row[j]
        simd.subtract_sandwich(pooled, block, m, work.small[0], block)
        for i in range(m):
            for j in range(i + 1):
                pooled[i, j] = block[i, j]
        simd.mirror(pooled, m)
        if pseudo_noise:
            for i in range(m):
                slot = first + i
                v, square = pseudo_variance[slot], pooled[i, i]
                for t in range(len(means)):
                    square += means[t, i] * means[t, i]
                d_pseudo_noise += present[slot] / slots.weight[slot] * (square / v - 1.0) / v
    if pseudo_noise:
        simd.invert_factorised(prior, n, work.square)
        for i in range(n):
            d_pseudo_noise += present[i] / slots.weight[i] * prior[i, i]
            for j in range(i + 1):
                marginal[i, j] -= prior[i, j]
    simd.subtract_gram(marginal, slots.score[1:], n, work.square)
    batch_gradient(
        slots.x, n, variance, falloff, shape, correlation, slots.score[0], marginal, work.gradient,
        work.rows,
    )  # fmt: skip
    return 0.5 * d_pseudo_noise


@kernel
def _condition_source(source: int, f: int, sources: _Sources, families: _Families) -> Vector:
    """Find a source's score for each residual. Return its deviance."""
    m, deviance = families.edges[f + 1] - families.edges[f], splat(0.0)
    remainder, scores = sources.residual[source], sources.score[source]
    if f < families.sharing:
        for row in range(len(remainder)):
            for i in range(m):
                remainder[row, i] -= families.mean[f, row, i]
    simd.multiply_rows(sources.precision[source], remainder, len(remainder), m, scores)
    for row in range(len(remainder)):
        for i in range(m):
            deviance += scores[row, i] * remainder[row, i]
    return deviance


@kernel
def _differentiate_source(
    source: int, f: int, variance: float, falloff: np.ndarray, shape: np.ndarray,
    sources: _Sources, families: _Families, work: _Work,
) -> None:  # fmt: skip
    """Find a source's gradient, and overwrite ``sources.noise`` with the gradient in the noise."""
    m, scores = families.edges[f + 1] - families.edges[f], sources.score[source]
    precision, score = sources.precision[source], scores[0]
    if f < families.sharing:
        simd.subtract_sandwich(precision, families.pooled[f], m, work.small[0], work.small[1])
        precision = work.small[1]
    simd.subtract_gram(precision, scores[1:], m, work.square)
    for i in range(m):
        sources.noise[source, i] = 0.5 * (score[i] * score[i] - precision[i, i])
    if len(shape):
        batch_gradient(
            families.x[f], m, variance, falloff, shape, sources.correlation[source], score,
            precision, work.gradient, work.rows,
        )  # fmt: skip


@kernel
def _store_factors(
    family: np.ndarray, sources: _Sources, families: _Families, slots: _Slots, stored: Vectors,
    at: int,
) -> int:  # fmt: skip
    """Pack a batch's Sₗ, P⁻¹ and factor of M, from ``at`` on. Return where they end."""
    edges = families.edges
    for source, f in enumerate(family):
        at = simd.pack(sources.precision[source], edges[f + 1] - edges[f], stored, at)
    for f in range(families.sharing):
        at = simd.pack(families.pooled[f], edges[f + 1] - edges[f], stored, at)
    return simd.pack(slots.matrices[1], edges[families.sharing], stored, at)


@kernel
def _signed_sum(values: Vector, signs: np.ndarray) -> float:
    """Sum a vector's lanes, each with the sign of its patch."""
    total = 0.0
    for i in range(WIDTH):
        total += signs[i] * simd.element(values, i)
    return total


@_allocating
def _aligned_zeros(a: int, b: int, c: int) -> np.ndarray:
    """Return zeros aligned to a cache line, so that no vector straddles two."""
    memory = np.zeros(a * b * c * WIDTH + 8)
    skip = np.int64(-memory.ctypes.data % 64) // 8
    return memory[skip : skip + a * b * c * WIDTH].reshape(a, b, c, WIDTH)


@_allocating
def _sum_patches(
    residuals: np.ndarray, noise: np.ndarray, source_variance: np.ndarray,
    source_falloff: np.ndarray, shared_variance: float, shared_falloff: np.ndarray,
    pseudo_noise: float, plan: Plan, factors: np.ndarray, differentiate: bool,
) -> Results:  # fmt: skip
    """Return the log-density of some residuals (N, d), their scores, and any gradients.

    The log-density has each one's quadratic form, and the determinant once. If it is to
    ``differentiate``, only the first has a score. The ``factors`` (·, WIDTH) are filled in,
    unless they are empty.
    """
    sites, family, edges, known = plan.sites, plan.family, plan.edges, plan.known
    k, p, d = len(family), sites.shape[1], residuals.shape[1]
    n_families = edges.shape[1] - 1
    scores, d_noise = np.zeros((len(noise), 1 if differentiate else d)), np.zeros(len(noise))
    d_source_variance, d_source_falloff = np.zeros(k), np.zeros(source_falloff.shape)
    d_shared_variance, d_shared_falloff, d_pseudo_noise = 0.0, np.zeros(len(shared_falloff)), 0.0
    n = m = max(source_falloff.shape[1], len(shared_falloff)) + 1
    for batch in range(len(edges)):
        n = max(n, edges[batch, n_families] - edges[batch, 0])
        for f in range(n_families):
            m = max(m, edges[batch, f + 1] - edges[batch, f])
    n, m = n + 1, m + 1  # rows of an odd length spread over the cache's sets
    largest = n if plan.sharing[0] else m  # the side of the largest matrix

    by_source, by_slot, by_family = (
        _aligned_zeros(2, k, m),
        _aligned_zeros(1, p + 2, n),
        _aligned_zeros(n_families, p, m),
    )
    batch_residuals, batch_scores = _aligned_zeros(k, d, m), _aligned_zeros(k, d, m)
    vectors, places = view(by_source), view(by_slot)[0]
    scratch = view(_aligned_zeros(3, WORK_ROWS, n))
    sources = _Sources(
        vectors[0],
        vectors[1],
        view(batch_residuals),
        view(batch_scores),
        view(_aligned_zeros(k, m, m)),
        view(_aligned_zeros(k, m, m)),
    )
    families = _Families(
        np.zeros(n_families + 1, np.int64), view(by_family), plan.sharing[0],
        view(_aligned_zeros(n_families, d, m)), view(_aligned_zeros(n_families, m, m)),
    )  # fmt: skip
    slots = _Slots(
        places[:p], places[p], places[p + 1], scratch[0], view(_aligned_zeros(1, d, n))[0],
        view(_aligned_zeros(3, largest, largest)),
    )  # fmt: skip
    small = _aligned_zeros(2, m, m)
    rows = np.empty((k, m, WIDTH), np.int64)
    work = _Work(
        scratch[1, 0],
        scratch[2],
        view(_aligned_zeros(1, largest, max(largest, d | 1)))[0],
        view(small),
    )

    deviance = len(noise) * np.log(2 * np.pi)
    stored, at = view(factors), 0
    process = shared_variance, shared_falloff, pseudo_noise, plan.shared_shape
    for patch in range(0, plan.signs.size, WIDTH):
        batch, column = divmod(patch, BATCH)
        sign, sites_of = plan.signs[batch, column : column + WIDTH], plan.members[:, column:]
        if not sign.any():
            continue
        batch_deviance, start = splat(0.0), edges[batch, 0]
        for f in range(n_families):
            first, last = edges[batch, f], edges[batch, f + 1]
            families.edges[f + 1] = last - start
            for i in range(last - first):
                slot = first - start + i
                if f < families.sharing:
                    for t in range(d):
                        families.mean[f, t, i] = splat(0.0)
                    for j in range(i + 1):
                        families.pooled[f, i, j] = splat(0.0)
                for j in range(WIDTH):
                    site = sites_of[first + i, j]
                    for axis in range(p):
                        by_slot[0, axis, slot, j] = by_family[f, axis, i, j] = sites[site, axis]
                    by_slot[0, p, slot, j] = site >= 0
                    by_slot[0, p + 1, slot, j] = plan.weight[site]
        for source, f in enumerate(family):
            side = edges[batch, f + 1] - edges[batch, f]
            for i in range(side):
                for j in range(WIDTH):
                    site = sites_of[edges[batch, f] + i, j]
                    row = rows[source, i, j] = plan.observation[site, source] if site >= 0 else -1
                    by_source[0, source, i, j] = row >= 0
                    by_source[1, source, i, j] = noise[row] if row >= 0 else 1.0
                    for t in range(d):
                        batch_residuals[source, t, i, j] = residuals[row, t] if row >= 0 else 0.0
            if len(known):
                _gather_known(rows[source], side, known, plan.known_at, small[1])
            batch_deviance += _pool_source(
                source, f, source_variance[source], source_falloff[source], plan.source_shape,
                len(known) > 0, sources, families, work,
            )  # fmt: skip
        if families.sharing:
            batch_deviance += _factorise_shared(*process, families, slots, work)
        if len(stored):
            at = _store_factors(family, sources, families, slots, stored, at)
        if families.sharing and d:
            batch_deviance += _condition_shared(pseudo_noise, families, slots, work)
        if families.sharing and differentiate:
            d_pseudo_noise += _signed_sum(
                _differentiate_shared(*process, families, slots, work), sign
            )
            d_shared_variance += _signed_sum(work.gradient[len(shared_falloff)], sign)
            for entry in range(len(shared_falloff)):
                d_shared_falloff[entry] += _signed_sum(work.gradient[entry], sign)
        for source, f in enumerate(family):
            batch_deviance += _condition_source(source, f, sources, families)
            if differentiate:
                _differentiate_source(
                    source, f, source_variance[source], source_falloff[source], plan.source_shape,
                    sources, families, work,
                )  # fmt: skip
            if differentiate and len(plan.source_shape):
                d_source_variance[source] += _signed_sum(
                    work.gradient[source_falloff.shape[1]], sign
                )
                for entry in range(source_falloff.shape[1]):
                    d_source_falloff[source, entry] += _signed_sum(work.gradient[entry], sign)
            for i in range(edges[batch, f + 1] - edges[batch, f]):
                for j in range(WIDTH):
                    row = rows[source, i, j]
                    if row >= 0:
                        d_noise[row] += differentiate * sign[j] * by_source[1, source, i, j]
                        for t in range(scores.shape[1]):
                            scores[row, t] += sign[j] * batch_scores[source, t, i, j]
        deviance += _signed_sum(batch_deviance, sign)
        if not np.isfinite(deviance):
            deviance = np.nan
            break
    return (
        -deviance / 2, scores, d_noise, d_source_variance, d_source_falloff,
        d_shared_variance, d_shared_falloff, d_pseudo_noise,
    )  # fmt: skip


@jitable
def logp_and_scores(rows: np.ndarray, parameters: Any, plan: Plan, factors: np.ndarray) -> Results:
    """Return some residuals' (d, N) log-density and scores, leaving out the low-rank term.

    The ``parameters`` are `factorise`'s after the first, and the ``factors`` may be empty.
    """
    results = _sum_patches(rows.T.copy(), *parameters, plan, factors.reshape(-1, WIDTH), False)
    return results[0], results[1].T.copy()


@jitable
def vecchia_normal(residual: np.ndarray, prior: np.ndarray, *rest: Any) -> Results:
    """Return the log-density and its gradients, for `block_normal`'s arguments and a `Plan`."""
    parameters, plan = rest[:6], Plan(*rest[6:])
    rows = residual.reshape(1, -1)
    woodbury = low_rank.no_update()
    d_prior = np.zeros(prior.shape)
    if len(plan.basis):
        solved = logp_and_scores(plan.basis, parameters, plan, np.empty(0))[1]
        woodbury = low_rank.update(plan.basis, solved, prior)
        rows = low_rank.posterior_residuals(residual, plan.basis, woodbury)
    results = _sum_patches(rows.T.copy(), *parameters, plan, np.empty((0, WIDTH)), True)
    logp, score = results[0], results[1].ravel()
    if len(plan.basis):
        logp, d_prior = low_rank.logp_and_gradient(logp, score, residual, plan.basis, woodbury)
    if np.isfinite(logp):
        return (logp, -score, d_prior, *results[2:])
    return (
        -np.inf, np.zeros(len(score)), np.zeros(prior.shape), np.zeros(len(score)),
        np.zeros(results[3].shape), np.zeros(results[4].shape),
        0.0, np.zeros(results[6].shape), 0.0,
    )  # fmt: skip


@jitable
def factors_size(plan: Plan) -> int:
    """Return the length of the vector that `factorise` returns."""
    edges, sharing = plan.edges, plan.sharing[0]
    sides, shared_sides = edges[:, 1:] - edges[:, :-1], edges[:, sharing] - edges[:, 0]
    triangles = (sides * (sides + 1) // 2).sum(0)
    shared_size = triangles[:sharing].sum() + (shared_sides * (shared_sides + 1) // 2).sum()
    return _HEADER + BATCH * (triangles[plan.family].sum() + shared_size)


@jitable
def factorise(prior: np.ndarray, *rest: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors and the V of `low_rank`, for `vecchia_normal`'s later arguments."""
    parameters, plan = rest[:6], Plan(*rest[6:])
    factors, downdate = np.empty(factors_size(plan)), np.zeros(plan.basis.shape)
    logp, solved = logp_and_scores(plan.basis, parameters, plan, factors[_HEADER:])
    factors[0], factors[1] = -2 * logp, parameters[5]
    if len(plan.basis):
        woodbury = low_rank.update(plan.basis, solved, prior)
        factors[0] += woodbury.log_determinant - np.diag(woodbury.gram).sum()
        downdate = woodbury.downdate
    return factors, downdate


@kernel
def _subtract_shared(
    stored: Vectors, at: int, pseudo_noise: float, cuts: np.ndarray, vectors: Vectors
) -> tuple[Vector, int]:
    """Replace Σ Sₗrₗ by δ. Return the shared process's deviance, and where its factors end."""
    mean, average, score, weight = vectors[0], vectors[1], vectors[2], vectors[3]
    n = cuts[-1]
    deviance = splat(0.0)
    marginal_at = at  # advances past the blocks of P⁻¹, to M's factor
    for f in range(len(cuts) - 1):
        first, m = cuts[f], cuts[f + 1] - cuts[f]
        simd.multiply_packed(stored[marginal_at:], mean[first:], m, average[first:])
        marginal_at += m * (m + 1) // 2
    for i in range(n):
        score[i] = average[i]
    simd.solve_packed(stored[marginal_at:], score, n)
    for f in range(len(cuts) - 1):
        first, m = cuts[f], cuts[f + 1] - cuts[f]
        simd.multiply_packed(stored[at:], score[first:], m, mean[first:])
        at += m * (m + 1) // 2
    for i in range(n):
        mean[i] = average[i] - mean[i]
        deviance += score[i] * mean[i]
        if pseudo_noise:
            deviance += mean[i] * mean[i] * weight[i] / pseudo_noise
    return deviance, marginal_at + n * (n + 1) // 2


@_allocating
def _solve(residual: np.ndarray, factors: np.ndarray, plan: Plan) -> tuple[float, np.ndarray]:
    _, weight, observation, family, (sharing,), members, edges, signs = plan[:8]
    deviance = factors[0]
    d_residual = np.zeros(len(residual))
    k, n = len(family), 0
    for batch in range(len(edges)):
        n = max(n, edges[batch, -1] - edges[batch, 0])
    by_source, by_slot = _aligned_zeros(1, k + 1, n)[0], _aligned_zeros(1, 4, n)[0]
    remainder, vectors, score = view(by_source), view(by_slot), view(by_source)[k]
    rows, cuts = np.empty((k, n, WIDTH), np.int64), np.empty(edges.shape[1], np.int64)
    stored, at = view(factors[_HEADER:].reshape(-1, WIDTH)), 0
    for patch in range(0, signs.size, WIDTH):
        batch, column = divmod(patch, BATCH)
        sign, sites_of = signs[batch, column : column + WIDTH], members[edges[batch, 0] :, column:]
        if not sign.any():
            continue
        for f in range(len(cuts)):
            cuts[f] = edges[batch, f] - edges[batch, 0]
        for i in range(cuts[-1]):
            vectors[0, i] = splat(0.0)
            for j in range(WIDTH):
                by_slot[3, i, j] = weight[sites_of[i, j]]
        source_at = at
        for source, f in enumerate(family):
            first, m = cuts[f], cuts[f + 1] - cuts[f]
            for i in range(m):
                for j in range(WIDTH):
                    site = sites_of[first + i, j]
                    row = rows[source, i, j] = observation[site, source] if site >= 0 else -1
                    by_source[source, i, j] = residual[row] if row >= 0 else 0.0
            if f < sharing:
                simd.multiply_packed(stored[at:], remainder[source], m, score)
                for i in range(m):
                    vectors[0, first + i] += score[i]
            at += m * (m + 1) // 2
        batch_deviance, at = _subtract_shared(stored, at, factors[1], cuts[: sharing + 1], vectors)
        for source, f in enumerate(family):
            first, m = cuts[f], cuts[f + 1] - cuts[f]
            for i in range(m):
                remainder[source, i] -= vectors[0, first + i]
            simd.multiply_packed(stored[source_at:], remainder[source], m, score)
            source_at += m * (m + 1) // 2
            for i in range(m):
                batch_deviance += score[i] * remainder[source, i]
                for j in range(WIDTH):
                    if rows[source, i, j] >= 0:
                        d_residual[rows[source, i, j]] -= sign[j] * by_source[k, i, j]
        deviance += _signed_sum(batch_deviance, sign)
    return -deviance / 2, d_residual


@jitable
def solve(
    residual: np.ndarray, factors: np.ndarray, downdate: np.ndarray, *fixed: np.ndarray
) -> Results:
    """Return the log-density and its gradient in the residual (N,), from `factorise`'s results."""
    if np.isnan(factors[0]):
        return -np.inf, np.zeros(len(residual))
    logp, gradient = _solve(residual, factors, Plan(*fixed))
    return low_rank.apply_downdate(logp, gradient, residual, downdate)


class VecchiaNormal(DensityOp):
    """The op for `vecchia_normal`: the log-density and all its gradients."""

    kernel = staticmethod(vecchia_normal)
    differentiable = 8


class VecchiaFactors(FactorOp):
    """The op for `factorise`: the factors of every patch."""

    kernel = staticmethod(factorise)


class VecchiaSolve(DensityOp):
    """The op for `solve`: the log-density of a residual, given the factors."""

    kernel = staticmethod(solve)
    differentiable = 1
