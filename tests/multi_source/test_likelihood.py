import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from dense_normal import DenseNormal
from hypothesis import given
from hypothesis import strategies as st
from multi_source_reference import (
    BIAS_KERNELS,
    KERNELS,
    PRIORS,
    as_fit,
    case,
    correlation,
    covariances,
    make_draw,
    residual,
    wave,
    wholly_compiled,
)
from scipy import stats

import terracal as tc
from terracal.core.likelihood import leave_one_out, observed_values
from terracal.core.model import internals
from terracal.inference.log_density import LogDensity
from terracal.multi_source.solvers.base import Targets, op_parameters
from terracal.ops.block_normal import block_normal, factorise, solve
from terracal.ops.correlation import Kernel
from terracal.priors.multi_source import SPECTRUM
from terracal.priors.specs import INTERPRETED

OPTIONS = st.fixed_dictionaries(
    {
        "discrepancy": st.sampled_from(["sgasp", "gasp", "none"]),
        "bias": st.booleans(),
        "ramp": st.booleans(),
        "discrepancy_kernel": st.sampled_from(KERNELS),
        "bias_kernel": st.sampled_from(BIAS_KERNELS),
    }
)
SHAPES = st.fixed_dictionaries(
    {
        "k": st.integers(1, 3),
        "p": st.integers(1, 3),
        "ragged": st.booleans(),
        "apart": st.booleans(),
        "correlated": st.booleans(),
    }
)


def kernel_arguments(model, draw, left):
    solver, covariance = (
        internals(model).data.solver,
        internals(model).observations.covariance(draw),
    )
    parameters = [left, *op_parameters(covariance)]
    return [x if np.ndim(x) else float(x) for x in parameters], solver.plan


@given(st.integers(0, 10**6), SHAPES, OPTIONS)
def test_the_density_gradient_and_conditionals_equal_the_dense_normals(seed, shape, options):
    sources, model, draw = case(seed, shape, **options)
    left = residual(sources, draw, internals(model).data.layout.centre)
    covariance = sum(covariances(sources, draw, **options))
    parameters, fixed = kernel_arguments(model, draw, left)
    logp, *gradients = block_normal(*parameters, *fixed)
    assert logp == pytest.approx(stats.multivariate_normal.logpdf(left, cov=covariance), rel=1e-10)

    factors = factorise(*parameters[1:], *fixed)
    for other in (left, 1 - left[::-1]):
        again, gradient = solve(other, *factors, *fixed)
        expected = stats.multivariate_normal.logpdf(other, cov=covariance)
        assert again == pytest.approx(expected, rel=1e-10)
        np.testing.assert_allclose(gradient, -np.linalg.solve(covariance, other), atol=1e-9)

    rng = np.random.default_rng(seed)
    for i, gradient in enumerate(gradients):
        step = 1e-6 * parameters[i] * rng.normal(size=np.shape(parameters[i]))
        ends = [
            block_normal(*parameters[:i], parameters[i] + s, *parameters[i + 1 :], *fixed)[0]
            for s in (step, -step)
        ]
        assert np.sum(gradient * step) == pytest.approx(
            (ends[0] - ends[1]) / 2, rel=1e-5, abs=1e-11
        )

    fast, dense = internals(model).observations.normal(draw), DenseNormal(left, covariance)
    left_out = internals(model).observations.pointwise_log_likelihood([draw])
    np.testing.assert_allclose(left_out, [leave_one_out(dense)], atol=1e-8)
    block = rng.permutation(len(left))[:7]
    for method, arguments in [("score", ()), ("precision_diagonal", ()), ("whitened", ()),
                              ("precision_block", (block,))]:  # fmt: skip
        expected = getattr(dense, method)(*arguments)
        np.testing.assert_allclose(getattr(fast, method)(*arguments), expected, atol=1e-9)


def test_the_scaled_process_is_the_papers_equation_25():
    sources, model, draw = case(
        shape={"k": 1}, bias=False, lambda_z=30.0, discrepancy_kernel="matern12"
    )
    x = sources["s0"]["x"].values
    plain = correlation("matern12", x, x, draw["discrepancy_range"])
    scaled = np.linalg.inv(np.linalg.inv(plain) + 30 / len(x) * np.eye(len(x)))
    covariance = draw["discrepancy_sd"] ** 2 * scaled + draw["noise_sd"] ** 2 * np.eye(len(x))
    left = residual(sources, draw)
    np.testing.assert_allclose(
        internals(model).observations.normal(draw).score(), np.linalg.solve(covariance, left)
    )


def test_a_singular_discrepancy_is_exact_and_a_singular_total_is_impossible():
    options = {"discrepancy": "gasp", "discrepancy_kernel": "matern52"}
    sources, model, draw = case(shape={"n": 90, "p": 1}, **options)
    draw["discrepancy_range"] = np.array([300.0])
    left = residual(sources, draw)
    shared, *rest = covariances(sources, draw, **options)
    assert np.linalg.matrix_rank(shared) < 10
    parameters, fixed = kernel_arguments(model, draw, left)
    logp, gradient, _, d_noise, *_ = block_normal(*parameters, *fixed)
    precision = np.linalg.inv(shared + sum(rest))
    assert logp == pytest.approx(
        stats.multivariate_normal.logpdf(left, cov=shared + sum(rest)), rel=1e-10
    )
    np.testing.assert_allclose(d_noise, (gradient**2 - np.diag(precision)) / 2, atol=1e-8)
    parameters[2] = -parameters[2]
    logp, *gradients = block_normal(*parameters, *fixed)
    assert logp == -np.inf
    assert all(np.isfinite(gradient).all() for gradient in gradients)


@pytest.mark.filterwarnings("error:.*object mode")
@pytest.mark.slow
def test_the_compiled_model_agrees_with_the_dense_normal_and_finite_differences():
    sources, model, draw = case(shape={"ragged": True, "correlated": True}, ramp=True)
    interpreted, compiled = LogDensity(model), wholly_compiled(model)
    point = interpreted.unconstrain(draw)
    logp, gradient = compiled(point)
    assert logp == pytest.approx(interpreted(point)[0], rel=1e-12)
    cheap = interpreted.given(point)(point[interpreted.cheap])
    np.testing.assert_allclose(np.hstack(cheap), np.r_[logp, gradient[interpreted.cheap]])
    steps = 1e-6 * np.eye(len(point))
    differences = [(compiled(point + s)[0] - compiled(point - s)[0]) / 2e-6 for s in steps]
    np.testing.assert_allclose(gradient, differences, rtol=1e-5, atol=1e-6)
    likelihood = pytensor.function(
        model.free_RVs,
        pm.logp(model["observed"], observed_values(model)),
        mode=INTERPRETED,
        on_unused_input="ignore",
    )(*(draw[rv.name] for rv in model.free_RVs))
    left, covariance = (
        residual(sources, draw, internals(model).data.layout.centre),
        sum(covariances(sources, draw)),
    )
    assert likelihood == pytest.approx(
        stats.multivariate_normal.logpdf(left, cov=covariance), rel=1e-10
    )


def test_random_draws_have_the_models_covariance():
    sources, model, draw = case(shape={"n": 6, "k": 2, "ragged": True}, lambda_z=3.0)
    fixed = model.with_priors(
        {k: v for k, v in draw.items() if k != "amplitude"} | {"amplitude": 0}
    )
    draws = pm.draw(fixed["observed"], 3000, random_seed=1, mode=INTERPRETED)
    cholesky = np.linalg.cholesky(sum(covariances(sources, draw, lambda_z=3.0)))
    white = np.linalg.solve(
        cholesky, (draws - draw["offset"][internals(model).data.layout.source_index]).T
    )
    np.testing.assert_allclose(
        white @ white.T / 3000, np.eye(len(cholesky)), atol=4 * np.sqrt(2 / 3000)
    )


@given(st.integers(0, 10**6), SHAPES, OPTIONS)
def test_predictions_equal_dense_conditioning(seed, shape, options):
    shape = shape | {"correlated": shape["correlated"] and shape["k"] == 2}  # not the last source
    sources, model, draw = case(seed, shape, **options)
    name = list(sources)[-1]
    x = np.random.default_rng(seed + 1).uniform(0, 2, (5, shape["p"]))
    new = tc.observations(x, np.zeros(5), weight=2.0, sd=0.1)
    padded = sources[name].assign(
        {
            k: sources[name].get(k, v + 0 * sources[name]["value"])
            for k, v in [("weight", 1.0), ("sd", 0.0)]
        }
    )
    joined = sources | {name: xr.concat([padded, new], "point")}
    shared, bias, noise = covariances(
        joined, draw, pseudo_points=internals(model).data.layout.points, **options
    )
    left, total = residual(joined, draw, internals(model).data.layout.centre), shared + bias + noise
    old, fresh = slice(None, -5), slice(-5, None)

    got = model.predict(as_fit(model, draw), {name: new})[name]
    for part, sd, covariance in [
        ("discrepancy", "discrepancy_sd", shared),
        ("bias", "bias_sd", bias),
        ("mean", "sd", total),
    ]:
        gain = np.linalg.solve(total[old, old], covariance[old, fresh]).T
        mean = gain @ left[old] - (left[fresh] if part == "mean" else 0)
        variance = np.diag(covariance[fresh, fresh] - gain @ covariance[old, fresh])
        np.testing.assert_allclose(got[part], mean, atol=1e-9)
        np.testing.assert_allclose(got[sd] ** 2, variance, atol=1e-9)


def test_predictions_mix_the_draws_by_the_law_of_total_variance():
    _, model, first = case()
    second = make_draw(model, np.random.default_rng(5))
    a, b, both = (
        model.predict(as_fit(model, *d))["s1"] for d in ([first], [second], [first, second])
    )
    for part, sd in [("mean", "sd"), ("bias", "bias_sd"), ("reality", "reality_sd")]:
        np.testing.assert_allclose(both[part], (a[part] + b[part]) / 2)
        expected = (a[sd] ** 2 + b[sd] ** 2) / 2 + (a[part] - b[part]) ** 2 / 4
        np.testing.assert_allclose(both[sd] ** 2, expected)
    np.testing.assert_allclose(
        both["mean"],
        both[["forward", "discrepancy", "bias", "offset"]].to_dataarray().sum("variable"),
    )


def test_many_points_are_predicted_at_one_covariance_for_all_the_draws():
    _, model, first = case()
    second = first | {"amplitude": first["amplitude"] + 1, SPECTRUM: 2 * first[SPECTRUM]}
    middle = {SPECTRUM: 1.5 * first[SPECTRUM]}
    x = np.random.default_rng(0).uniform(0, 2, (20_001, 2))
    pooled = model.predict(as_fit(model, first, second), {"s1": x})["s1"]
    plain = model.predict(as_fit(model, first | middle, second | middle), {"s1": x[:9]})["s1"]
    xr.testing.assert_allclose(pooled.isel(point=slice(9)), plain)


@pytest.mark.parametrize("name", KERNELS)
def test_a_grid_with_gaps_gives_the_plain_sum(name):
    rng = np.random.default_rng(0)
    grid = np.stack(np.meshgrid(rng.uniform(0, 60, 50), rng.uniform(0, 2, 40)), -1).reshape(-1, 2)
    targets, points, weights = (
        Targets(rng.permutation(grid)[:1500]),
        rng.uniform(0, 2, (9, 2)),
        rng.normal(size=(9, 1)),
    )
    ranges = np.array([0.7] if "isotropic" in name else [0.4, 1.1])
    assert targets.grid
    got = targets.weighted_sum(Kernel.named(name).at(ranges, 1.9, 2), points, weights)
    np.testing.assert_allclose(
        got.T, correlation(name, targets.x, points, ranges, 1.9) @ weights, atol=1e-14
    )


@given(st.integers(0, 10**6), st.floats(-3, 3), st.floats(-3, 3))
def test_order_units_and_origin_do_not_matter(seed, log_length, log_value):
    sources, model, draw = case(seed)
    rng, length, value = np.random.default_rng(seed), 10**log_length, 10**log_value
    order, moved = rng.permutation(3), {}
    for name in np.array(list(sources))[order]:
        source = sources[name].isel(point=rng.permutation(14))
        moved[name] = tc.observations((source["x"] + 50) * length, source["value"] * value)
    other = tc.multi_source_model(
        moved, lambda x, amplitude: value * wave(x / length - 50, amplitude), priors=PRIORS
    )
    rescaled = {
        name: (x[order] if "source" in internals(model).parameters.declared[name].dims else x)
        * (
            1
            if name.endswith(("amplitude", "power", "scatter"))
            else length
            if "range" in name
            else value
        )
        for name, x in draw.items()
        if name != "frequency"
    }
    before, after = (
        np.sum(internals(m).observations.normal(d).whitened() ** 2)
        for m, d in [(model, draw), (other, rescaled)]
    )
    assert after == pytest.approx(before, rel=1e-8)
