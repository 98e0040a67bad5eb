"""Vecchia's approximation to `block_normal`, as a signed sum of small exact densities.

A *patch* is a set of sites. The density of a block of sites given its neighbours is that of the
patch of both, less that of the neighbours alone. Each patch is solved as in `block_normal`, whose
notation this follows, and a SIMD batch of them at a time (`linalg.simd`).

Each site, and each source, belongs to one *family*. A source observes only its family's sites, at
most once each, so P has a block for each family, and only M and K + vI are as large as the patch.

`factorise` keeps each patch's Sₗ, P⁻¹ and factor of M, from which `solve` takes any residual.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from .density import DensityOp, FactorOp, Results, glue
from .linalg import simd
from .linalg.covariance import WORK_ROWS, batch_gradient, fill_batch
from .linalg.simd import WIDTH, Vector, Vectors, kernel, splat, view

# Patches are packed alike for every processor, since a model may be sent to another machine.
BATCH = 8
_HEAD = 8  # the factors begin with −2·log-density of a zero residual, and v
_allocating = njit(cache=True, nogil=True, error_model="numpy")


class _Sources(NamedTuple):
    """Each source in each patch, on its family's slots. An absent observation has unit noise."""

    present: Vectors  # (k, m)
    residual: Vectors  # (k, m)
    noise: Vectors  # (k, m)
    score: Vectors  # (k, m)
    correlation: Vectors  # (k, m, m)
    precision: Vectors  # (k, m, m)


class _Families(NamedTuple):
    """Each family's slots in each patch. Those of f are ``edges[f]:edges[f + 1]`` of them all."""

    edges: np.ndarray  # (F + 1,)
    x: Vectors  # (F, p, m)
    mean: Vectors  # (F, m): Σ Sₗrₗ, then δ
    pooled: Vectors  # (F, m, m): P, then P⁻¹, then Z


class _Slots(NamedTuple):
    """All the slots in each patch. A padding slot is not present, and has unit weight."""

    x: Vectors  # (p, n)
    present: Vectors  # (n,)
    weight: Vectors  # (n,)
    vectors: Vectors  # (3, n)
    matrices: Vectors  # (3, n, n)


class _Work(NamedTuple):
    gradient: Vectors  # (p + 2,)
    rows: Vectors  # (WORK_ROWS, n)
    square: Vectors  # (n, n)
    small: Vectors  # (2, m, m)


@kernel
def _gather_known(
    rows: np.ndarray, m: int, known: np.ndarray, known_at: np.ndarray, out: np.ndarray
) -> None:
    """The lower triangle of the known covariances between observations (m, WIDTH)."""
    for a in range(m):
        for b in range(a + 1):
            for j in range(WIDTH):
                one, other = rows[a, j], rows[b, j]
                has = one >= 0 and other >= 0 and known_at[0, one] >= 0
                out[a, b, j] = known[known_at[0, one] + known_at[1, other]] if has else 0.0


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
        for j in range(i if known else 0):
            precision[i, j] += work.small[1, i, j]
        precision[i, i] += sources.noise[source, i]
    log_determinant = simd.cholesky(precision, m)
    simd.invert_factorised(precision, m, work.small[0])
    simd.multiply(precision, sources.residual[source], m, sources.score[source])
    for i in range(m):
        precision[i, i] *= present[i]
        families.mean[f, i] += sources.score[source, i]
        for j in range(i + 1):
            pooled[i, j] += precision[i, j]
    return log_determinant


@kernel
def _factorise_shared(
    variance: float, falloff: np.ndarray, pseudo_noise: float, shape: np.ndarray,
    families: _Families, slots: _Slots, work: _Work,
) -> Vector:  # fmt: skip
    """Find P⁻¹, and the factors of M and K + vI. Return their part of the log-determinant."""
    edges, present = families.edges, slots.present
    n, deviance, loose = edges[-1], splat(0.0), slots.vectors[2]
    correlation, marginal, prior = slots.matrices[0], slots.matrices[1], slots.matrices[2]
    fill_batch(slots.x, present, n, falloff, shape, correlation, work.rows)
    for i in range(n):
        loose[i] = pseudo_noise * present[i] / slots.weight[i] + (1.0 - present[i])
        for j in range(i + 1):
            marginal[i, j] = prior[i, j] = variance * correlation[i, j]
    for f in range(len(edges) - 1):
        first, m, pooled = edges[f], edges[f + 1] - edges[f], families.pooled[f]
        for i in range(m):
            pooled[i, i] += 1.0 / loose[first + i] if pseudo_noise else loose[first + i]
        deviance += simd.cholesky(pooled, m)
        simd.invert_factorised(pooled, m, work.small[0])
        for i in range(m):
            row = marginal[first + i][first:]
            for j in range(i + 1):
                row[j] += pooled[i, j]
    if pseudo_noise:
        for i in range(n):
            prior[i, i] += loose[i]
            deviance += math.log(loose[i])
        deviance -= simd.cholesky(prior, n)
    return deviance + simd.cholesky(marginal, n)


@kernel
def _condition_shared(
    variance: float, falloff: np.ndarray, pseudo_noise: float, shape: np.ndarray,
    families: _Families, slots: _Slots, work: _Work,
) -> tuple[Vector, Vector]:  # fmt: skip
    """Find δ and Z, and the shared process's gradient. Return its other deviance, and d/dv."""
    edges, present = families.edges, slots.present
    n, deviance, d_pseudo_noise = edges[-1], splat(0.0), splat(0.0)
    correlation, marginal, prior = slots.matrices[0], slots.matrices[1], slots.matrices[2]
    average, score, loose = slots.vectors[0], slots.vectors[1], slots.vectors[2]
    for f in range(len(edges) - 1):
        first, m = edges[f], edges[f + 1] - edges[f]
        simd.multiply(families.pooled[f], families.mean[f], m, average[first:])
    simd.invert_factorised(marginal, n, work.square)
    simd.multiply(marginal, average, n, score)

    for f in range(len(edges) - 1):
        first, m = edges[f], edges[f + 1] - edges[f]
        pooled, mean, block = families.pooled[f], families.mean[f], work.small[1]
        simd.multiply(pooled, score[first:], m, mean)
        for i in range(m):
            mean[i] = average[first + i] - mean[i]
            deviance += score[first + i] * mean[i]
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
                v, square = loose[first + i], mean[i] * mean[i]
                deviance += square / v
                share = present[first + i] / slots.weight[first + i]
                d_pseudo_noise += share * ((square + pooled[i, i]) / v - 1.0) / v
    if pseudo_noise:
        simd.invert_factorised(prior, n, work.square)
        for i in range(n):
            d_pseudo_noise += present[i] / slots.weight[i] * prior[i, i]
            for j in range(i + 1):
                marginal[i, j] -= prior[i, j]
    batch_gradient(
        slots.x, n, variance, falloff, shape, correlation, score, marginal, work.gradient,
        work.rows,
    )  # fmt: skip
    return deviance, 0.5 * d_pseudo_noise


@kernel
def _finish_source(
    source: int, f: int, variance: float, falloff: np.ndarray, shape: np.ndarray,
    shared: bool, sources: _Sources, families: _Families, work: _Work,
) -> Vector:  # fmt: skip
    """Find a source's score and gradient, and put d/d noise in ``noise``. Return its deviance."""
    m, deviance = families.edges[f + 1] - families.edges[f], splat(0.0)
    left, score = sources.residual[source], sources.score[source]
    precision = sources.precision[source]
    if shared:
        for i in range(m):
            left[i] -= families.mean[f, i]
        simd.multiply(precision, left, m, score)
        simd.subtract_sandwich(precision, families.pooled[f], m, work.small[0], work.small[1])
        precision = work.small[1]
    for i in range(m):
        deviance += score[i] * left[i]
        sources.noise[source, i] = 0.5 * (score[i] * score[i] - precision[i, i])
    if len(shape):
        batch_gradient(
            families.x[f], m, variance, falloff, shape, sources.correlation[source], score,
            precision, work.gradient, work.rows,
        )  # fmt: skip
    return deviance


@kernel
def _keep(
    family: np.ndarray, shared: bool, sources: _Sources, families: _Families, slots: _Slots,
    kept: Vectors, at: int,
) -> int:  # fmt: skip
    """Pack a batch's Sₗ, P⁻¹ and factor of M, from ``at`` on. Return where they end."""
    edges = families.edges
    for source, f in enumerate(family):
        at = simd.pack(sources.precision[source], edges[f + 1] - edges[f], kept, at)
    if shared:
        for f in range(len(edges) - 1):
            at = simd.pack(families.pooled[f], edges[f + 1] - edges[f], kept, at)
        at = simd.pack(slots.matrices[1], edges[-1], kept, at)
    return at


@kernel
def _total(values: Vector, signs: np.ndarray) -> float:
    total = 0.0
    for i in range(WIDTH):
        total += signs[i] * simd.element(values, i)
    return total


@_allocating
def _cube(a: int, b: int, c: int) -> np.ndarray:
    """Zeros on a cache line's edge, so that no vector straddles two."""
    memory = np.zeros(a * b * c * WIDTH + 8)
    skip = np.int64(-memory.ctypes.data % 64) // 8
    return memory[skip : skip + a * b * c * WIDTH].reshape(a, b, c, WIDTH)


@_allocating
def _walk(
    residual: np.ndarray, noise: np.ndarray, own_variance: np.ndarray,
    own_falloff: np.ndarray, shared_variance: float, shared_falloff: np.ndarray,
    pseudo_noise: float, sites: np.ndarray, weight: np.ndarray, observation: np.ndarray,
    family: np.ndarray, members: np.ndarray, edges: np.ndarray, signs: np.ndarray,
    own_shape: np.ndarray, shared_shape: np.ndarray, known: np.ndarray, known_at: np.ndarray,
    factors: np.ndarray,
) -> Results:  # fmt: skip
    """`vecchia_normal`; or, given room (·, WIDTH) for the ``factors``, those and no gradient."""
    k, p, count, shared = len(family), sites.shape[1], edges.shape[1] - 1, len(shared_shape) > 0
    d_residual, d_noise = np.zeros(len(residual)), np.zeros(len(residual))
    d_own_variance, d_own_falloff = np.zeros(k), np.zeros(own_falloff.shape)
    d_shared_variance, d_shared_falloff, d_pseudo_noise = 0.0, np.zeros(p + 1), 0.0
    n = m = p + 2
    for batch in range(len(edges)):
        n = max(n, edges[batch, count] - edges[batch, 0])
        for f in range(count):
            m = max(m, edges[batch, f + 1] - edges[batch, f])
    n, m = n + 1, m + 1  # rows of an odd length spread over the cache's sets

    by_source, by_slot, by_family = _cube(4, k, m), _cube(1, p + 2, n), _cube(count, p, m)
    vectors, places, spare = view(by_source), view(by_slot)[0], view(_cube(3, WORK_ROWS, n))
    sources = _Sources(
        vectors[0], vectors[1], vectors[2], vectors[3], view(_cube(k, m, m)), view(_cube(k, m, m))
    )
    families = _Families(
        np.zeros(count + 1, np.int64), view(by_family), view(_cube(1, count, m))[0],
        view(_cube(count, m, m)),
    )  # fmt: skip
    slots = _Slots(places[:p], places[p], places[p + 1], spare[0], view(_cube(3, n, n)))
    small, rows = _cube(2, m, m), np.empty((k, m, WIDTH), np.int64)
    work = _Work(spare[1, 0], spare[2], view(_cube(1, n, n))[0], view(small))

    deviance, kept, at = len(residual) * np.log(2 * np.pi), view(factors), 0
    process = shared_variance, shared_falloff, pseudo_noise, shared_shape
    for patch in range(0, signs.size, WIDTH):
        batch, column = divmod(patch, BATCH)
        sign, sites_of = signs[batch, column : column + WIDTH], members[:, column:]
        if not sign.any():
            continue
        part, start = splat(0.0), edges[batch, 0]
        for f in range(count):
            first, last = edges[batch, f], edges[batch, f + 1]
            families.edges[f + 1] = last - start
            for i in range(last - first):
                families.mean[f, i], slot = splat(0.0), first - start + i
                for j in range(i + 1):
                    families.pooled[f, i, j] = splat(0.0)
                for j in range(WIDTH):
                    site = sites_of[first + i, j]
                    for axis in range(p):
                        by_slot[0, axis, slot, j] = by_family[f, axis, i, j] = sites[site, axis]
                    by_slot[0, p, slot, j] = site >= 0
                    by_slot[0, p + 1, slot, j] = weight[site]
        for source in range(k):
            f = family[source]
            for i in range(edges[batch, f + 1] - edges[batch, f]):
                for j in range(WIDTH):
                    site = sites_of[edges[batch, f] + i, j]
                    row = rows[source, i, j] = observation[site, source] if site >= 0 else -1
                    by_source[0, source, i, j] = row >= 0
                    by_source[1, source, i, j] = residual[row] if row >= 0 else 0.0
                    by_source[2, source, i, j] = noise[row] if row >= 0 else 1.0
            if len(known):
                side = edges[batch, f + 1] - edges[batch, f]
                _gather_known(rows[source], side, known, known_at, small[1])
            part += _pool_source(
                source, f, own_variance[source], own_falloff[source], own_shape, len(known) > 0,
                sources, families, work,
            )  # fmt: skip
        if shared:
            part += _factorise_shared(*process, families, slots, work)
        if len(kept):
            at = _keep(family, shared, sources, families, slots, kept, at)
            deviance += _total(part, sign)
            continue
        if shared:
            own_part, by_pseudo_noise = _condition_shared(*process, families, slots, work)
            part += own_part
            d_pseudo_noise += _total(by_pseudo_noise, sign)
            d_shared_variance += _total(work.gradient[p + 1], sign)
            for entry in range(p + 1):
                d_shared_falloff[entry] += _total(work.gradient[entry], sign)
        for source in range(k):
            f = family[source]
            part += _finish_source(
                source, f, own_variance[source], own_falloff[source], own_shape, shared,
                sources, families, work,
            )  # fmt: skip
            if len(own_shape):
                d_own_variance[source] += _total(work.gradient[p + 1], sign)
                for entry in range(p + 1):
                    d_own_falloff[source, entry] += _total(work.gradient[entry], sign)
            for i in range(edges[batch, f + 1] - edges[batch, f]):
                for j in range(WIDTH):
                    row = rows[source, i, j]
                    if row >= 0:
                        d_residual[row] -= sign[j] * by_source[3, source, i, j]
                        d_noise[row] += sign[j] * by_source[2, source, i, j]
        deviance += _total(part, sign)
        if not np.isfinite(deviance):
            return (
                -np.inf, np.zeros(len(noise)), np.zeros(len(noise)), np.zeros(k),
                np.zeros(own_falloff.shape), 0.0, np.zeros(p + 1), 0.0,
            )  # fmt: skip
    return (
        -deviance / 2, d_residual, d_noise, d_own_variance, d_own_falloff,
        d_shared_variance, d_shared_falloff, d_pseudo_noise,
    )  # fmt: skip


@glue
def vecchia_normal(*arguments: np.ndarray | float) -> Results:
    """The log-density and its gradients, for `block_normal`'s first seven arguments and a plan.

    The plan is ``sites, weight, observation, family, members, edges, signs``, and then the last
    four fields of `block_normal`'s.

    Site s is at ``sites[s]`` (p,), and is source l's ``observation[s, l]``, or −1. Its
    pseudo-observation has the variance ``pseudo_noise / weight[s]``. Source l is of ``family[l]``.
    Batch b is eight patches with ``signs[b]``, whose sites of family f are
    ``members[edges[b, f]:edges[b, f + 1]]`` (·, 8), padded with −1 to a multiple of four rows.
    """
    return _walk(*(*arguments, np.empty((0, WIDTH))))


@glue
def factors_size(family: np.ndarray, edges: np.ndarray, shared: bool) -> int:
    """How many numbers `factorise` returns."""
    sides, whole = edges[:, 1:] - edges[:, :-1], edges[:, -1] - edges[:, 0]
    triangles = (sides * (sides + 1) // 2).sum(0)
    of_shared = triangles.sum() + (whole * (whole + 1) // 2).sum()
    return _HEAD + BATCH * (triangles[family].sum() + shared * of_shared)


@glue
def factorise(noise: np.ndarray, *rest: Any) -> tuple[np.ndarray]:
    """For `vecchia_normal`'s arguments after the residual. A NaN first entry means failure."""
    pseudo_noise, family, edges, shared_shape = rest[4], rest[8], rest[10], rest[13]
    factors = np.empty(factors_size(family, edges, len(shared_shape) > 0))
    logp = _walk(*(np.zeros(len(noise)), noise, *rest, factors[_HEAD:].reshape(-1, WIDTH)))[0]
    factors[0], factors[1] = -2 * logp if np.isfinite(logp) else np.nan, pseudo_noise
    return (factors,)


@kernel
def _subtract_shared(
    kept: Vectors, at: int, pseudo_noise: float, cuts: np.ndarray, vectors: Vectors
) -> tuple[Vector, int]:
    """Replace Σ Sₗrₗ by δ. Return the shared process's deviance, and where its factors end."""
    mean, average, score, weight = vectors[0], vectors[1], vectors[2], vectors[3]
    n, deviance, marginal = cuts[-1], splat(0.0), at
    for f in range(len(cuts) - 1):
        first, m = cuts[f], cuts[f + 1] - cuts[f]
        simd.multiply_packed(kept[marginal:], mean[first:], m, average[first:])
        marginal += m * (m + 1) // 2
    for i in range(n):
        score[i] = average[i]
    simd.solve_packed(kept[marginal:], score, n)
    for f in range(len(cuts) - 1):
        first, m = cuts[f], cuts[f + 1] - cuts[f]
        simd.multiply_packed(kept[at:], score[first:], m, mean[first:])
        at += m * (m + 1) // 2
    for i in range(n):
        mean[i] = average[i] - mean[i]
        deviance += score[i] * mean[i]
        if pseudo_noise:
            deviance += mean[i] * mean[i] * weight[i] / pseudo_noise
    return deviance, marginal + n * (n + 1) // 2


@_allocating
def solve(
    residual: np.ndarray, factors: np.ndarray, sites: np.ndarray, weight: np.ndarray,
    observation: np.ndarray, family: np.ndarray, members: np.ndarray, edges: np.ndarray,
    signs: np.ndarray, own_shape: np.ndarray, shared_shape: np.ndarray, known: np.ndarray,
    known_at: np.ndarray,
) -> Results:  # fmt: skip
    """The log-density and its gradient in the residual (N,), from `factorise`'s result."""
    deviance, d_residual, k, n = factors[0], np.zeros(len(residual)), len(family), 0
    if np.isnan(deviance):
        return -np.inf, d_residual
    for batch in range(len(edges)):
        n = max(n, edges[batch, -1] - edges[batch, 0])
    by_source, by_slot = _cube(1, k + 1, n)[0], _cube(1, 4, n)[0]
    left, vectors, score = view(by_source), view(by_slot), view(by_source)[k]
    rows, cuts = np.empty((k, n, WIDTH), np.int64), np.empty(edges.shape[1], np.int64)
    kept, at = view(factors[_HEAD:].reshape(-1, WIDTH)), 0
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
        part, own = splat(0.0), at
        for source, f in enumerate(family):
            first, m = cuts[f], cuts[f + 1] - cuts[f]
            for i in range(m):
                for j in range(WIDTH):
                    site = sites_of[first + i, j]
                    row = rows[source, i, j] = observation[site, source] if site >= 0 else -1
                    by_source[source, i, j] = residual[row] if row >= 0 else 0.0
            if len(shared_shape):
                simd.multiply_packed(kept[at:], left[source], m, score)
                for i in range(m):
                    vectors[0, first + i] += score[i]
            at += m * (m + 1) // 2
        if len(shared_shape):
            part, at = _subtract_shared(kept, at, factors[1], cuts, vectors)
        for source, f in enumerate(family):
            first, m = cuts[f], cuts[f + 1] - cuts[f]
            for i in range(m):
                left[source, i] -= vectors[0, first + i]
            simd.multiply_packed(kept[own:], left[source], m, score)
            own += m * (m + 1) // 2
            for i in range(m):
                part += score[i] * left[source, i]
                for j in range(WIDTH):
                    if rows[source, i, j] >= 0:
                        d_residual[rows[source, i, j]] -= sign[j] * by_source[k, i, j]
        deviance += _total(part, sign)
    return -deviance / 2, d_residual


class VecchiaNormal(DensityOp):
    """See `vecchia_normal`."""

    kernel = staticmethod(vecchia_normal)
    differentiable = 7


class VecchiaFactors(FactorOp):
    """See `factorise`."""

    kernel = staticmethod(factorise)


class VecchiaSolve(DensityOp):
    """See `solve`."""

    kernel = staticmethod(solve)
    differentiable = 1
