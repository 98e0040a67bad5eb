"""Any sum of terms, under either solver, against the plain matrix."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from multi_source_reference import KERNELS, correlation
from scipy import linalg, stats

from terracal.multi_source.covariance import (
    Covariance,
    LowRank,
    SharedProcess,
    SourceProcesses,
    WhiteNoise,
)
from terracal.multi_source.layout import lay_out
from terracal.multi_source.solvers.base import Targets, op_parameters
from terracal.multi_source.solvers.choice import make_solver
from terracal.ops.correlation import Kernel

CASES = st.fixed_dictionaries(
    {
        "seed": st.integers(0, 10**6),
        "bias": st.sampled_from([None, "multiscale", "cauchy", "matern52"]),
        "pseudo": st.sampled_from([None, 0.0, 0.7]),
        "seen_by": st.sampled_from([(1, 1, 1), (0, 1, 1), (1, 0, 0)]),
        "ranks": st.sampled_from([(), (3,), (5, 4)]),
        "boxes": st.booleans(),
    }
)


def terms(seed, bias, pseudo, seen_by, ranks, boxes, n=9):
    """Return a covariance for two sources on the same points and one on others, and the RNG."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 2, (2, n, 2))
    layout = lay_out([x[0], x[0, 2:], x[1]])
    layout = replace(layout, spread=rng.uniform(0, 0.02, layout.points.shape) if boxes else None)
    count = len(layout.index)
    total = Covariance(layout) + WhiteNoise(rng.uniform(0.1, 1, count))
    total += WhiteNoise(np.full(count, 0.01))
    if bias:
        kernel = Kernel.named(bias, 3)
        rest = rng.uniform(0.5, 1.5, (3, 3) if kernel.scales else 3)
        falloff = kernel.falloff(rng.uniform(0.5, 2, (3, 2)), rest, 2)
        total += SourceProcesses(kernel, rng.uniform(0.5, 1, 3), falloff)
    if pseudo is not None:
        kernel = Kernel.named("stable")
        falloff = kernel.falloff(rng.uniform(0.5, 2, 2), np.array(1.3), 2)
        total += SharedProcess(kernel, np.array(0.8), falloff, np.array(seen_by, bool), pseudo)
    for rank in ranks:
        root = rng.normal(size=(rank, rank + 2))
        total += LowRank(rng.normal(size=(rank, count)), root @ root.T / rank)
    return total, rng


def dense(total):
    """Return the dense covariances of the discrepancy, the biases, and everything together."""
    layout, processes, shared = total.layout, total.source_processes, total.shared
    x = layout.supports[layout.index]
    discrepancy, bias = np.zeros((2, len(x), len(x)))
    if processes:
        each = enumerate(x[span] for span in layout.spans)
        bias = linalg.block_diag(
            *(processes.variance[i] * processes.correlation(i)(a, a) for i, a in each)
        )
    if shared:
        sees = shared.seen_by[layout.source_index]
        points, matrix = np.unique(x[sees], axis=0), shared.correlation(x, x)
        if shared.pseudo_variance:
            gram = shared.correlation(points, points) + shared.pseudo_variance * np.eye(len(points))
            cross = shared.correlation(points, x)
            matrix -= cross.T @ np.linalg.solve(gram, cross)
        discrepancy += shared.variance * matrix * np.outer(sees, sees)
    for term in total.terms:
        if isinstance(term, LowRank):
            discrepancy += term.basis.T @ term.prior @ term.basis
    return discrepancy, bias, discrepancy + bias + np.diag(total.noise)


@settings(max_examples=40)
@given(CASES, st.sampled_from([None, 64]))
def test_every_solver_equals_the_dense_normal(case, neighbours):
    total, rng = terms(**case)
    solver, (discrepancy, bias, matrix) = make_solver(total, neighbours), dense(total)
    log_density, factorise, solve = (op.evaluate for op in solver.ops)
    residual, precision = rng.normal(size=len(matrix)), np.linalg.inv(matrix)
    expected = stats.multivariate_normal.logpdf(residual, cov=matrix)
    factors = factorise(*op_parameters(total), *solver.plan)
    for logp, gradient, *_ in [
        log_density(residual, *op_parameters(total), *solver.plan),
        solve(residual, *factors, *solver.plan),
    ]:
        assert logp == pytest.approx(expected, rel=1e-10)
        np.testing.assert_allclose(gradient, -precision @ residual, atol=1e-9)

    inverse, index = solver.invert(total), rng.permutation(len(residual))[:8]
    scores, diagonal = solver.scores(residual[None], total)
    np.testing.assert_allclose(scores[0], precision @ residual, atol=1e-9)
    np.testing.assert_allclose([diagonal, inverse.diagonal()], [np.diag(precision)] * 2, atol=1e-9)
    np.testing.assert_allclose(inverse.block(index), precision[np.ix_(index, index)], atol=1e-9)
    root = np.array([inverse.whiten(row) for row in np.eye(len(residual))])
    np.testing.assert_allclose(root @ root.T, precision, atol=1e-9)

    for source, span in enumerate(total.layout.spans):
        basis = total.low_rank.basis[:, span] if total.low_rank else None
        targets = Targets(total.layout.supports[total.layout.index[span]], basis)
        parts = np.array([discrepancy, bias, discrepancy + bias])
        means = inverse.means(residual[None])(source, targets)[0]
        np.testing.assert_allclose(means, (parts[:2] @ precision @ residual)[:, span], atol=1e-8)
        variances = np.diagonal(parts - parts @ precision @ parts, axis1=1, axis2=2)
        np.testing.assert_allclose(
            inverse.variances(source, targets), variances[:, span], atol=1e-8
        )


@settings(max_examples=40)
@given(CASES, st.sampled_from([None, 8]))
def test_every_gradient_equals_finite_differences(case, neighbours):
    total, rng = terms(**case, n=30)
    solver = make_solver(total, neighbours)
    inputs = [rng.normal(size=len(total.noise)), *op_parameters(total)]
    for i, gradient in enumerate(solver.ops[0].evaluate(*inputs, *solver.plan)[1:]):
        step = 1e-6 * inputs[i] * rng.normal(size=np.shape(inputs[i]))
        step = step + step.T if i == 1 else step  # the low-rank prior is symmetric
        up, down = (
            solver.ops[0].evaluate(*inputs[:i], inputs[i] + s, *inputs[i + 1 :], *solver.plan)[0]
            for s in (step, -step)
        )
        assert np.sum(gradient * step) == pytest.approx((up - down) / 2, rel=1e-5, abs=1e-10)


@pytest.mark.parametrize("neighbours", [None, 64])
def test_draws_have_the_dense_covariance(neighbours):
    total, rng = terms(0, "multiscale", 0.7, (0, 1, 1), (2,), boxes=True, n=4)
    solver, cholesky = make_solver(total, neighbours), np.linalg.cholesky(dense(total)[2])
    white = np.linalg.solve(cholesky, np.transpose([solver.draw(rng, total) for _ in range(400)]))
    np.testing.assert_allclose(
        white @ white.T / 400, np.eye(len(cholesky)), atol=4 * np.sqrt(2 / 400)
    )


@pytest.mark.parametrize("neighbours", [None, 64])
def test_a_low_rank_term_of_no_variance_changes_nothing(neighbours):
    total, rng = terms(0, "multiscale", None, None, (), boxes=False)
    residual = rng.normal(size=len(total.noise))
    log_densities = []
    for each in (total, total + LowRank(rng.normal(size=(3, len(residual))), np.zeros((3, 3)))):
        solver = make_solver(each, neighbours)
        log_densities.append(
            solver.ops[0].evaluate(residual, *op_parameters(each), *solver.plan)[0]
        )
    assert log_densities[0] == pytest.approx(log_densities[1], rel=1e-12)


@pytest.mark.parametrize("side", [0.02, 0.25, 1, 4])
@pytest.mark.parametrize("level", [0, 1])
def test_boxes_have_about_the_covariances_of_their_pixels_means(side, level):
    line = (np.arange(40) + 0.5) * side / 40
    pixels = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    kernel = Kernel.named("multiscale", 2).at(np.array([1.0]), np.eye(2)[level], 2)
    steps = side * np.array([[0, 0], [1, 0], [1, 1], [2, 0]])
    expected = [
        correlation("isotropic_matern32", pixels, pixels + step, 4.0**-level).mean()
        for step in steps
    ]
    boxes = np.column_stack([steps, np.full((4, 2), side**2 / 12)])
    np.testing.assert_allclose(kernel(boxes[:1], boxes)[0], expected, atol=0.12 * expected[0])
    assert kernel.diagonal(boxes[:1]) == pytest.approx(expected[0], rel=0.12)


@pytest.mark.parametrize("name", KERNELS)
def test_a_small_matrix_of_correlations_is_the_papers(name):
    x = np.random.default_rng(0).uniform(0, 2, (6, 2)).round(1)
    ranges = np.array([0.7] if "isotropic" in name else [0.4, 1.1])
    got = Kernel.named(name).matrix(x, ranges, np.array(1.9), np.exp)
    np.testing.assert_allclose(got, correlation(name, x, x, ranges, 1.9), atol=1e-12)
