import logging
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from dense_normal import DenseNormal
from hypothesis import example, given, settings
from hypothesis import strategies as st
from multi_source_reference import (
    BIAS_KERNELS,
    KERNELS,
    PRIORS,
    as_fit,
    case,
    covariances,
    residual,
    wave,
    wholly_compiled,
)
from scipy import stats

import terracal as tc
from terracal.core.likelihood import observed_values
from terracal.core.model import coarser_model, internals
from terracal.inference.log_density import LogDensity
from terracal.multi_source.covariance import SharedProcess, WhiteNoise
from terracal.multi_source.solvers.base import Targets, op_parameters
from terracal.multi_source.solvers.exact import ExactInverse, ExactSolver
from terracal.ops.block_normal import BlockNormal
from terracal.ops.vecchia_normal import VecchiaNormal, factorise, solve, vecchia_normal
from terracal.priors.specs import INTERPRETED

OPTIONS = st.fixed_dictionaries(
    {
        "discrepancy": st.sampled_from(["sgasp", "gasp", "none"]),
        "bias": st.booleans(),
        "discrepancy_kernel": st.sampled_from(KERNELS),
        "bias_kernel": st.sampled_from(BIAS_KERNELS),
    }
)
SHAPES = st.fixed_dictionaries(
    {"k": st.integers(1, 3), "p": st.integers(1, 3)}
    | dict.fromkeys(["ragged", "apart", "correlated"], st.booleans())
)
SEEDS = st.integers(0, 10**6)
PARTS = ["discrepancy", "bias", "mean", "discrepancy_sd", "bias_sd", "sd"]


def evaluate(solver, residuals, covariance):
    return VecchiaNormal.evaluate(residuals, *op_parameters(covariance), *solver.plan)


def assert_same_normal(fast, dense, count):
    block = np.random.default_rng(0).permutation(count)[:9]
    np.testing.assert_allclose(fast.score(), dense.score(), atol=1e-9)
    np.testing.assert_allclose(fast.precision_diagonal(), dense.precision_diagonal(), atol=1e-9)
    np.testing.assert_allclose(fast.precision_block(block), dense.precision_block(block), atol=1e-9)
    assert np.sum(fast.whitened() ** 2) == pytest.approx(np.sum(dense.whitened() ** 2))


@settings(max_examples=12)
@given(SEEDS, SHAPES, OPTIONS)
def test_with_every_point_a_neighbour_the_approximation_is_the_dense_normal(seed, shape, options):
    sources, model, draw = case(seed, shape, neighbours=32, **options)
    residuals, covariance = residual(sources, draw), sum(covariances(sources, draw, **options))
    logp = evaluate(
        internals(model).data.solver, residuals, internals(model).observations.covariance(draw)
    )[0]
    assert logp == pytest.approx(
        stats.multivariate_normal.logpdf(residuals, cov=covariance), rel=1e-10
    )
    assert_same_normal(
        internals(model).observations.normal(draw),
        DenseNormal(residuals, covariance),
        len(residuals),
    )

    exact = tc.multi_source_model(sources, wave, priors=PRIORS, **options)
    new = {"s0": np.random.default_rng(seed).uniform(0, 2, (5, shape["p"]))}
    got, expected = (m.predict(as_fit(m, draw), new)["s0"][PARTS] for m in (model, exact))
    np.testing.assert_allclose(got.to_dataarray(), expected.to_dataarray(), atol=1e-7)


@given(SEEDS, SHAPES, OPTIONS)
@example(1, {"k": 3, "p": 1, "apart": True}, {"discrepancy": "sgasp"})  # two points count as one
def test_the_approximation_is_a_product_of_dense_conditionals_with_true_gradients(
    seed, shape, options
):
    if options["discrepancy"] == "sgasp":  # its patches have other pseudo-observations
        options = options | {"lambda_z": 50.0}
    sources, model, draw = case(seed, shape | {"n": 60}, neighbours=8, **options)
    data, observations = internals(model).data, internals(model).observations
    solver, residuals, covariance = (
        data.solver,
        residual(sources, draw),
        observations.covariance(draw),
    )
    sites = solver.sites
    earlier = set()
    for block in solver.blocks:
        assert set(block.neighbours) <= earlier
        assert not earlier & set(block.members)
        earlier |= set(block.members)
    assert len(earlier) == len(sites.x) > len(solver.blocks[0].members)

    # The pseudo-observations are of the discrepancy alone, and are then divided out.
    plain = options | {"discrepancy": options["discrepancy"].replace("sgasp", "gasp")}
    shared, bias, noise = covariances(sources, draw, **plain)
    twin, expected = sites.observation.max(1), 0.0
    pseudo = len(data.layout.points) / 50.0 * draw.get("discrepancy_sd", 0) ** 2 / sites.weight
    precision = np.zeros_like(shared)
    for patch, sign in solver.patches:
        rows = sites.observation[patch][sites.observation[patch] >= 0]
        local = (shared + bias + noise)[np.ix_(rows, rows)]
        if options["discrepancy"] == "sgasp":
            cross = shared[np.ix_(twin[patch], rows)]
            gram = shared[np.ix_(twin[patch], twin[patch])] + np.diag(pseudo[patch])
            local = local - cross.T @ np.linalg.solve(gram, cross)
        expected += sign * stats.multivariate_normal.logpdf(residuals[rows], cov=local)
        precision[np.ix_(rows, rows)] += sign * np.linalg.inv(local)
    logp, *gradients = evaluate(solver, residuals, covariance)
    assert logp == pytest.approx(expected, rel=1e-10)
    if options["discrepancy"] != "sgasp":
        dense = DenseNormal(residuals, np.linalg.inv(precision))
        assert_same_normal(observations.normal(draw), dense, len(residuals))

    rng, fixed = np.random.default_rng(seed), solver.plan
    inputs = [residuals, *op_parameters(covariance)]
    inputs = [x if np.ndim(x) else float(x) for x in inputs]
    factors = factorise(*inputs[1:], *fixed)
    other = 1 - residuals[::-1]
    again, gradient = solve(other, *factors, *fixed)
    assert again == pytest.approx(
        expected + (residuals @ precision @ residuals - other @ precision @ other) / 2
    )
    np.testing.assert_allclose(gradient, -precision @ other, atol=1e-9)
    for i, gradient in enumerate(gradients):
        step = 1e-6 * inputs[i] * rng.normal(size=np.shape(inputs[i]))
        up, down = (
            vecchia_normal(*inputs[:i], inputs[i] + s, *inputs[i + 1 :], *fixed)[0]
            for s in (step, -step)
        )
        assert np.sum(gradient * step) == pytest.approx((up - down) / 2, rel=1e-5, abs=1e-10)


def dense_covariances(covariance):
    """Return the covariances of the discrepancy and of the biases, at the observations."""
    layout, bias, shared = covariance.layout, covariance.source_processes, covariance.shared
    x, (points, where) = layout.supports[layout.index], covariance.shared_points()
    gasp = shared.variance * shared.correlation(points, points)
    pseudo = shared.variance * shared.pseudo_variance / shared.pseudo_weight
    scaled = gasp - gasp @ np.linalg.solve(gasp + np.diag(pseudo), gasp)
    discrepancy, biases = np.zeros((2, len(x), len(x)))
    sees = where >= 0
    discrepancy[np.ix_(sees, sees)] = scaled[np.ix_(where[sees], where[sees])]
    if bias:
        for source, span in enumerate(layout.spans):
            biases[span, span] = bias.variance[source] * bias.correlation(source)(x[span], x[span])
    return discrepancy, biases


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("sources", [[0], [2], [0, 2], [1, 2], [0, 1, 2]])
def test_a_patch_with_empty_sources_and_weighted_pseudo_observations_is_exact(sources, bias):
    options = {"discrepancy": "sgasp", "discrepancy_sources": ["s0", "s1"], "lambda_z": 5.0}
    _, model, draw = case(shape={"k": 3, "apart": True}, neighbours=8, bias=bias, **options)
    sites, rng = internals(model).data.solver.sites, np.random.default_rng(0)
    chosen = np.flatnonzero((sites.observation[:, sources] >= 0).any(1))
    covariance = internals(model).observations.covariance(draw)
    patch, rows = sites.restrict(covariance, chosen, rng.uniform(1, 6, len(chosen)))
    discrepancy, biases = dense_covariances(patch)
    precision = np.linalg.inv(discrepancy + biases + np.diag(patch.noise))
    inverse, residuals = ExactInverse(patch), rng.normal(size=(3, len(rows)))

    np.testing.assert_allclose(inverse.diagonal(), np.diag(precision), atol=1e-9)
    np.testing.assert_allclose(inverse.block(np.arange(len(rows))), precision, atol=1e-9)
    np.testing.assert_allclose(inverse.times(residuals), residuals @ precision, atol=1e-9)
    parts = np.array([discrepancy, biases, discrepancy + biases])
    means = (residuals @ precision @ parts[:2]).swapaxes(0, 1)
    variances = np.diagonal(parts - parts @ precision @ parts, axis1=1, axis2=2)
    x = patch.layout.supports[patch.layout.index]
    for source, span in enumerate(patch.layout.spans):
        if source in sources:
            targets = Targets(x[span])
            got = inverse.means(residuals)(source, targets)
            np.testing.assert_allclose(got, means[..., span], atol=1e-8)
            got = inverse.variances(source, targets)
            np.testing.assert_allclose(got, variances[:, span], atol=1e-8)
        else:
            assert np.isfinite(inverse.means(residuals)(source, Targets(x))).all()
            assert np.isfinite(inverse.variances(source, Targets(x))).all()


def test_the_exact_density_and_its_gradients_weight_the_pseudo_observations():
    _, model, draw = case(discrepancy="sgasp", lambda_z=5.0)
    covariance, rng = internals(model).observations.covariance(draw), np.random.default_rng(0)
    weight = rng.uniform(0.3, 6, len(covariance.shared_points()[0]))
    weighted = replace(covariance.shared, pseudo_weight=weight)
    covariance = covariance.without(SharedProcess) + weighted
    inputs = [rng.normal(size=len(covariance.noise)), *op_parameters(covariance)]
    plan = ExactSolver(covariance).plan
    logp, *gradients = BlockNormal.evaluate(*inputs, *plan)
    matrix = sum(dense_covariances(covariance)) + np.diag(covariance.noise)
    assert logp == pytest.approx(stats.multivariate_normal.logpdf(inputs[0], cov=matrix), rel=1e-10)
    for i, gradient in enumerate(gradients):
        step = 1e-6 * inputs[i] * rng.normal(size=np.shape(inputs[i]))
        up, down = (
            BlockNormal.evaluate(*inputs[:i], inputs[i] + s, *inputs[i + 1 :], *plan)[0]
            for s in (step, -step)
        )
        assert np.sum(gradient * step) == pytest.approx((up - down) / 2, rel=1e-5, abs=1e-10)


@pytest.mark.filterwarnings("error:.*object mode")
@pytest.mark.slow
def test_the_compiled_approximation_equals_the_interpreted_and_refuses_a_singular_matrix():
    sources, model, draw = case(shape={"n": 40, "apart": True}, neighbours=8)
    interpreted = LogDensity(model)
    point = interpreted.unconstrain(draw)
    logp, gradient = interpreted(point)
    np.testing.assert_allclose(np.hstack(wholly_compiled(model)(point)), np.r_[logp, gradient])
    cheap = interpreted.given(point)(point[interpreted.cheap])
    np.testing.assert_allclose(np.hstack(cheap), np.r_[logp, gradient[interpreted.cheap]])
    covariance = internals(model).observations.covariance(draw)
    logp, *gradients = evaluate(
        internals(model).data.solver,
        residual(sources, draw),
        covariance + WhiteNoise(-100 * covariance.noise),
    )
    assert logp == -np.inf
    assert all(np.isfinite(gradient).all() for gradient in gradients)


def test_more_neighbours_come_closer_to_the_exact_solver():
    sources, exact, draw = case(shape={"n": 300, "apart": True})
    fit, new = as_fit(exact, draw), {"s2": np.random.default_rng(1).uniform(0, 2, (200, 2))}
    score, errors = internals(exact).observations.normal(draw).score(), []
    for neighbours in (8, 32, 128):
        model = tc.multi_source_model(sources, wave, priors=PRIORS, neighbours=neighbours)
        errors.append(
            np.std(internals(model).observations.normal(draw).score() - score) / score.std()
        )
    assert errors[0] > 1.5 * errors[1] > 3 * errors[2]
    got, expected = (each.predict(fit, new)["s2"] for each in (model, exact))
    assert abs((got["mean"] - expected["mean"]) / expected["sd"]).max() < 0.2
    np.testing.assert_allclose(got["sd"], expected["sd"], rtol=0.02)


def test_the_order_of_points_does_not_change_the_approximation():
    sources, model, draw = case(shape={"n": 80, "apart": True}, neighbours=8)
    rng = np.random.default_rng(1)
    shuffled = {name: source.isel(point=rng.permutation(80)) for name, source in sources.items()}
    other = tc.multi_source_model(shuffled, wave, priors=PRIORS, neighbours=8)
    first, second = (
        evaluate(
            internals(each).data.solver,
            internals(each).observations.residual(draw),
            internals(each).observations.covariance(draw),
        )[0]
        for each in (model, other)
    )
    assert first == pytest.approx(second, rel=1e-12)


class OneNormal:
    """A generator whose normals are all zero but one, to read off a linear map by columns."""

    def __init__(self, position):
        self.position, self.used = position, 0

    def normal(self, mean=0.0, sd=1.0, size=None):
        start, self.used = self.used, self.used + (len(sd) if size is None else size)
        return mean + sd * (np.arange(start, self.used) == self.position)


@pytest.mark.parametrize(
    ("n", "sharing", "tolerance"), [(6, None, 1e-8), (6, ["s1"], 1e-8), (40, None, 0.05)]
)
def test_approximate_draws_have_the_models_covariance(n, sharing, tolerance):
    options = {"lambda_z": 3.0, "discrepancy_sources": sharing}
    shape = {"n": n, "k": 2, "ragged": True, "correlated": True}
    sources, model, draw = case(shape=shape, neighbours=16, **options)
    covariance, expected = (
        internals(model).observations.covariance(draw),
        sum(covariances(sources, draw, **options)),
    )
    internals(model).data.solver.draw(counter := OneNormal(-1), covariance)
    columns = np.array(
        [internals(model).data.solver.draw(OneNormal(i), covariance) for i in range(counter.used)]
    )
    assert abs(columns.T @ columns - expected).max() < tolerance * expected.max()


@settings(max_examples=8)
@given(SEEDS, st.sampled_from([["s0"], ["s1", "s2"], ["s0", "s2"]]), st.sampled_from([None, 32]))
def test_sources_that_do_not_share_the_discrepancy_are_independent_of_it(seed, sharing, neighbours):
    options = {"discrepancy_sources": sharing, "neighbours": neighbours}
    sources, model, draw = case(
        seed, dict.fromkeys(["ragged", "apart", "correlated"], True), **options
    )
    shared, *rest = covariances(sources, draw, **options)
    residuals, covariance = residual(sources, draw), shared + sum(rest)
    values = {rv: draw[rv.name] for rv in model.free_RVs}
    logp = pm.logp(model["observed"], observed_values(model)).eval(
        values, mode=INTERPRETED, on_unused_input="ignore"
    )
    assert logp == pytest.approx(
        stats.multivariate_normal.logpdf(residuals, cov=covariance), rel=1e-10
    )
    assert_same_normal(
        internals(model).observations.normal(draw),
        DenseNormal(residuals, covariance),
        len(residuals),
    )
    predicted = model.predict(as_fit(model, draw)).values()
    for part, matrix in [("discrepancy", shared), ("bias", rest[0])]:
        got = np.concatenate([each[part] for each in predicted])
        np.testing.assert_allclose(got, matrix @ np.linalg.solve(covariance, residuals), atol=1e-8)


@pytest.mark.parametrize(
    ("looks", "sharing"),
    [
        ({"asc": (-0.6, 0, 0.8), "east": (1, 0, 0), "up": (0, 0, 1)}, ["asc", "up"]),
        ({"east": (1, 0, 0), "north": (0, 1, 0)}, ["east"]),
        ({"shallow": (-0.98, 0, 0.2), "up": (0, 0, 1)}, None),
        ({"asc": (-0.6, 0, 0.8), "desc": (0.6, 0, 0.8)}, None),
    ],
)
def test_horizontal_components_do_not_share_a_scalar_discrepancy(looks, sharing):
    rng = np.random.default_rng(0)
    x, value = rng.uniform(0, 1e4, (10, 2)), rng.normal(size=10)
    sources = {name: tc.observations(x, value, look=look) for name, look in looks.items()}
    model = tc.multi_source_model(sources, discrepancy="sgasp")
    assert internals(model).data.options.discrepancy_sources == sharing


def test_a_large_model_says_its_choices_keeps_them_in_a_file_and_has_a_coarser_one(
    caplog, tmp_path
):
    with caplog.at_level(logging.INFO, "terracal"):
        _, model, draw = case(shape={"n": 7000, "k": 2})
    assert (model.solver, case()[1].solver) == ("vecchia", "exact")
    assert "solver='vecchia'" in caplog.text
    assert list(model.priors.index) == list(case(shape={"k": 2})[1].priors.index)
    coarser = coarser_model(model)
    assert (
        len(internals(coarser).data.layout.points),
        len(internals(coarser).data.layout.index),
    ) == (875, 1750)
    assert coarser_model(coarser) is None
    assert list(coarser.priors.index) == list(model.priors.index)

    tc.save(model, as_fit(model, draw), tmp_path / "fit.nc")
    loaded, _ = tc.load(tmp_path / "fit.nc", forward=wave)
    np.testing.assert_array_equal(
        internals(loaded).observations.normal(draw).score(),
        internals(model).observations.normal(draw).score(),
    )
