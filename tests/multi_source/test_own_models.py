"""The user's own forward models: black boxes, ops, vectors, one for each source, and trends."""

import subprocess
import sys
import time
import warnings

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from own_models import (
    NOISE,
    PLAIN,
    PRIORS,
    TRUTH,
    X,
    assert_recovered,
    decay_model,
    in_numpy,
    in_pytensor,
    quick,
)
from pytensor.compile.ops import wrap_py
from pytensor.graph import Op
from scipy import integrate, stats

import terracal as tc
from terracal.core import user_code
from terracal.core.graphs import graph_function
from terracal.core.model import internals
from terracal.inference.log_density import LogDensity

pytestmark = pytest.mark.filterwarnings("ignore::terracal.FitWarning")
POINT = np.array([1.7, -0.9, -2.5])


def jacobian_by_name(x, a, b):
    return {"a": np.exp(-b * x[:, 0]), "b": -x[:, 0] * in_numpy(x, a, b)}


def jacobian_columns(x, a, b):
    return np.column_stack(list(jacobian_by_name(x, a, b).values()))


@pytest.mark.parametrize(
    "jacobian, tolerance", [(None, 1e-4), (jacobian_by_name, 1e-12), (jacobian_columns, 1e-12)]
)
def test_a_black_box_has_the_density_and_gradient_of_the_same_model_in_pytensor(
    jacobian, tolerance
):
    logp, gradient = LogDensity(decay_model(tc.black_box(in_numpy, jacobian)))(POINT)
    expected = LogDensity(decay_model())(POINT)
    assert logp == pytest.approx(expected[0], rel=1e-12)
    np.testing.assert_allclose(gradient, expected[1], rtol=tolerance)


@pytest.mark.slow
def test_a_black_box_gives_the_same_posterior():
    fits = [
        tc.fit(decay_model(f), seed=i) for i, f in enumerate([in_pytensor, tc.black_box(in_numpy)])
    ]
    for name in TRUTH:
        one, other = (fit["posterior"][name].values for fit in fits)
        assert abs(one.mean() - other.mean()) < 4 * one.std() * np.sqrt(2 / 400)
        assert other.std() == pytest.approx(one.std(), rel=0.2)
    assert fits[1].attrs["runs"] > 1000
    assert fits[1].attrs["failed_runs"] == 0


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(-12, 12), st.sampled_from([0, 1e4]), st.sampled_from([4, 7, 17]))
def test_the_step_suits_any_scale_origin_and_rounding(exponent, origin, digits):
    scale = 10.0**exponent

    def rounded(x, b):
        return [float(f"{y:.{digits}g}") for y in np.exp(-(b / scale - origin) * x[:, 0])]

    b = pm.Uniform.dist(origin * scale, (origin + 3) * scale)
    total = tc.black_box(rounded)(X[:, None], b=b).sum()
    gradient = graph_function([b], [total], gradient=True)(np.array((origin + 0.7) * scale))[1]
    assert gradient * scale == pytest.approx(
        -(X * np.exp(-0.7 * X)).sum(), rel=0.05 if digits == 4 else 3e-3
    )


def test_an_ode_with_a_vector_parameter_and_global_state_is_recovered(tmp_path):
    rates = np.zeros(2)

    def chain(x, k):
        rates[:] = k
        time.sleep(0)  # another thread's chance to spoil the rates
        flow = lambda _, y: [-rates[0] * y[0], rates[0] * y[0] - rates[1] * y[1]]  # noqa: E731
        return integrate.solve_ivp(flow, (0, 3), [10, 0], t_eval=x[:, 0]).y[1]

    truth = np.array([2.0, 0.5])
    exact = 10 * 2 / 1.5 * (np.exp(-0.5 * X) - np.exp(-2 * X)) + NOISE[0]
    sources = {
        "even": tc.observations(X[::2], exact[::2]),
        "odd": tc.observations(X[1::2], exact[1::2]),
    }
    priors = {"k": pm.Uniform.dist([1, 0], [6, 1])}
    model = tc.multi_source_model(
        sources,
        tc.black_box(chain),
        priors=priors,
        dims={"k": "step"},
        coords={"step": ["in", "out"]},
        **PLAIN,
    )
    fit = quick(model)
    assert_recovered(fit, {"k": truth})
    assert list(fit["posterior"]["k"]["step"]) == ["in", "out"]
    assert "k[out]" in tc.report(model, fit).html
    tc.save(model, fit, tmp_path / "fit.nc")
    loaded, again = tc.load(tmp_path / "fit.nc", forward=tc.black_box(chain))
    assert loaded.predict(again)["odd"].equals(model.predict(fit)["odd"])
    np.testing.assert_allclose(model.predict(fit)["odd"]["mean"], exact[1::2], atol=0.15)


def test_a_program_with_a_scratch_file_and_six_digits_is_recovered(tmp_path):
    def program(x, a, b):
        np.savetxt(tmp_path / "in.txt", x)
        command = ["awk", f"{{print {a!r} * exp(-{b!r} * $1)}}", tmp_path / "in.txt"]
        return np.array(subprocess.check_output(command).split(), float)

    if sys.platform == "win32":
        pytest.skip("It runs awk.")
    fit, reference = quick(decay_model(tc.black_box(program))), quick(decay_model())
    assert_recovered(fit, TRUTH)
    widths = [each["posterior"]["b"].values.std() for each in (fit, reference)]
    assert widths[0] == pytest.approx(widths[1], rel=0.15)


@pytest.mark.parametrize(
    "failure", [lambda: 1 / 0, lambda: np.full(25, np.nan), lambda: np.ones(3), lambda: None]
)
def test_failed_runs_are_rejected_counted_and_reported(failure):
    def fragile(x, a, b):
        return failure() if b > 0.72 else in_numpy(x, a, b)

    model = decay_model(tc.black_box(fragile))
    with pytest.warns(tc.FitWarning, match=r"runs failed.* at a = .*, b = "):
        fit = tc.fit(model, seed=1, draws=30, tune=30, chains=1, starts=2)
    assert 0.68 < fit["posterior"]["b"].max() <= 0.72
    assert 0 < fit.attrs["failed_runs"] < fit.attrs["runs"]


@pytest.mark.slow
def test_runs_on_a_cluster_are_counted_too():
    distributed = pytest.importorskip("distributed")
    model = decay_model(tc.black_box(lambda x, a, b: in_numpy(x, a, b) if b < 1 else None))
    options = {
        "processes": False,
        "dashboard_address": None,
        "host": "127.0.0.1",
        "protocol": "tcp",
    }
    with distributed.Client(n_workers=2, threads_per_worker=1, **options) as client:
        there = quick(model, executor=client, starts=8)
    here = quick(model, starts=8)
    assert there["posterior"].equals(here["posterior"])
    assert there.attrs["runs"] == pytest.approx(here.attrs["runs"], rel=0.1)
    assert there.attrs["failed_runs"] > 0


def test_a_function_that_always_fails_says_why():
    with pytest.raises(ValueError, match=r"failed for all .* raised KeyError\('solver'\)"):
        decay_model(tc.black_box(lambda x, a, b: {}["solver"]))


@pytest.mark.parametrize("size", [1, 1e-3])
def test_a_random_function_is_refused(size):
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match=r"is random.*Seed its random numbers"):
        decay_model(tc.black_box(lambda x, a, b: in_numpy(x, a, b) + size * rng.normal(size=25)))


@pytest.mark.parametrize("wrong", [abs, lambda right: right * [1, 1.05], lambda right: 0 * right])
def test_a_wrong_jacobian_gives_way_to_finite_differences(wrong):
    with pytest.warns(UserWarning, match="disagrees with finite differences"):
        model = decay_model(
            tc.black_box(in_numpy, lambda x, a, b: wrong(jacobian_columns(x, a, b)))
        )
    expected = LogDensity(decay_model())(POINT)[1]
    np.testing.assert_allclose(LogDensity(model)(POINT)[1], expected, rtol=1e-4)


def solved(x, a, b):
    return integrate.solve_ivp(lambda _, y: -b * y, (0, x.max()), [a], t_eval=x[:, 0]).y[0]


@pytest.mark.parametrize(
    "function",
    [
        solved,
        lambda x, a, b: in_numpy(x, a, b).round(3),
        lambda x, a, b: (300 + in_numpy(x, a, b)).astype("float32"),
        lambda x, a, b, rng=np.random.default_rng(0): in_numpy(x, a, b) + rng.normal(0, 1e-6, 25),  # noqa: B008
    ],
)
def test_a_solvers_rounding_is_not_held_against_it_nor_its_jacobian(function):
    with warnings.catch_warnings(action="error"):
        decay_model(tc.black_box(function, jacobian_columns))


def test_a_jacobian_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"jacobian .* shape \(2, 25\), not \(25, 2\)"):
        decay_model(tc.black_box(in_numpy, lambda x, a, b: jacobian_columns(x, a, b).T))


def test_a_slow_function_is_timed_and_pointed_to_an_emulator(monkeypatch, caplog):
    clock = [0.0]

    def slow(x, a, b):
        clock[0] += 4.0
        return in_numpy(x, a, b)

    with monkeypatch.context() as patch:
        patch.setattr("terracal.forward.black_box.time.perf_counter", lambda: clock[0])
        with pytest.warns(UserWarning, match=r"takes 12 s.* 23 h.*tc\.emulate"):
            decay_model(tc.black_box(slow))
    with caplog.at_level("INFO", "terracal"), warnings.catch_warnings(action="error"):
        user_code.forecast([user_code.Runs("f", seconds=0.03)])
    assert "3.5 min" in caplog.text


def test_a_black_box_may_be_part_of_a_sum_or_of_pytensor_code():
    rate = tc.black_box(lambda x, b: np.exp(-b * x[:, 0]))
    parts = tc.sum_of(p=tc.black_box(in_numpy), q=lambda x, c=0.0: c * x[:, 0])
    models = [
        decay_model(lambda x, a, b: a * rate(x, b)),
        decay_model(parts, {f"p_{name}": prior for name, prior in PRIORS.items()}),
    ]
    for model in models:
        np.testing.assert_allclose(
            LogDensity(model)(POINT)[1], LogDensity(decay_model())(POINT)[1], rtol=1e-4
        )
        np.testing.assert_allclose(
            model.predict(quick(model))["s"]["mean"], in_numpy(X[:, None], **TRUTH), atol=0.05
        )


def test_a_users_op_with_global_state_runs_under_a_lock():
    state = {}

    class Slopes(Op):
        itypes, otypes = [pt.dvector, pt.dvector], [pt.dmatrix]

        def perform(self, node, inputs, storage):
            time.sleep(1e-4)
            storage[0][0] = jacobian_columns(X[:, None], *state["theta"])  # as left by the run

    class Simulator(Op):
        itypes, otypes = [pt.dvector], [pt.dvector]

        def perform(self, node, inputs, storage):
            state["theta"] = inputs[0].copy()
            time.sleep(1e-4)
            storage[0][0] = in_numpy(X[:, None], *state["theta"])

        def pullback(self, inputs, outputs, cotangents):
            return [cotangents[0] @ Slopes()(inputs[0], outputs[0])]

    fit = quick(decay_model(lambda x, a, b: Simulator()(pt.stack([a, b]))))
    np.testing.assert_allclose(
        fit["posterior"]["b"], quick(decay_model())["posterior"]["b"], rtol=1e-4
    )


@pytest.mark.parametrize(
    "forward, cause",
    [
        (lambda x, a, b: np.where(x[:, 0] < b, a, 0.0), "failed on x"),
        (lambda x, a, b: a * np.interp(x[:, 0], [0, b], [1, 0]), "failed on x"),
        (
            lambda x, a, b: in_numpy(x, a, b) * (2 if isinstance(b, np.ndarray) else 1),
            "other values",
        ),
        (lambda x, a, b: a * x[:, 0], "does not depend on 'b'"),
        (tc.black_box(lambda x, a, b: b * x[:, 0]), "does not depend on 'a'"),
    ],
)
def test_what_cannot_be_traced_or_ignores_a_parameter_is_refused_with_the_remedy(forward, cause):
    with pytest.raises(ValueError, match=rf"{cause}.*tc\.black_box"):
        decay_model(forward)


def test_an_op_without_a_gradient_is_refused_by_the_fit():
    op = wrap_py([pt.dmatrix, pt.dscalar, pt.dscalar], [pt.dvector])(in_numpy)
    with pytest.raises(ValueError, match=r"no gradient.*tc\.black_box"):
        quick(decay_model(lambda x, a, b: op(pt.as_tensor(x), a, b)))


@pytest.mark.parametrize("forward", [in_pytensor, tc.black_box(in_numpy)])
def test_a_model_can_be_pickled_after_any_use(forward, tmp_path):
    model = decay_model(forward)
    fit = quick(model)
    tc.save(model, fit, tmp_path / "fit.nc")
    predicted = model.predict(fit)["s"]
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    assert copy.predict(fit)["s"].equals(predicted)
    assert quick(copy)["posterior"].equals(fit["posterior"])


def assert_independent_normal(model, draw, means):
    """With known errors and no process, the likelihood is that of independent normals."""
    values = [source["value"].values for source in internals(model).data.sources.values()]
    expected = stats.norm.logpdf(np.concatenate(values), np.concatenate(means), 0.05).sum()
    free = model.free_RVs
    found = graph_function(free, [pm.logp(model["observed"], np.concatenate(values))])
    assert found(*(np.asarray(draw[rv.name], float) for rv in free))[0] == pytest.approx(expected)
    residual = internals(model).observations.residual({k: np.asarray(v) for k, v in draw.items()})
    np.testing.assert_allclose(residual, np.concatenate(values) - np.concatenate(means), atol=1e-12)


def test_each_source_has_its_own_model_and_values_and_shares_the_rest(tmp_path):
    def rate(x, b, c):
        return c[0] + c[1] * b * x[:, 0]

    x = X[:, None]
    means = [in_numpy(x, 2, 0.7), rate(x[5:], 0.7, [1, 2]), in_numpy(x[::-1], 3, 0.7)]
    points = {"early": x, "gas": x[5:], "late": x[::-1]}
    sources = {
        name: tc.observations(at, mean + NOISE[i % 2, : len(at)], sd=0.05)
        for i, ((name, at), mean) in enumerate(zip(points.items(), means, strict=True))
    }
    forward = {"early": in_pytensor, "gas": tc.black_box(rate), "late": in_pytensor}
    priors = PRIORS | {"c": pm.Normal.dist(0, 3, shape=2)}
    model = tc.multi_source_model(sources, forward, by_source=["a"], priors=priors, **PLAIN)
    truth = {"a": [2, 3], "b": 0.7, "c": [1, 2]}
    assert_independent_normal(model, truth, means)
    fit = quick(model)
    assert_recovered(fit, {name: np.array(value) for name, value in truth.items()})
    assert list(fit["posterior"]["a"]["a_source"]) == ["early", "late"]
    tc.save(model, fit, tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="your own forward model"):
        tc.load(tmp_path / "fit.nc")
    loaded, again = tc.load(tmp_path / "fit.nc", forward=forward)
    for name, mean in zip(points, means, strict=True):
        np.testing.assert_allclose(loaded.predict(again)[name]["mean"], mean, atol=0.07)


def test_a_body_has_a_volume_for_each_period_and_is_saved_whole(tmp_path):
    rng = np.random.default_rng(0)
    x, body = rng.uniform(-6e3, 6e3, (40, 2)), {"east": 900.0, "north": -700.0, "depth": 2500.0}
    volumes = {"2019": 2e6, "2020": -1e6, "2021": 4e6}
    sources = {
        name: tc.observations(
            x, tc.mogi(x, **body, volume_change=v)[:, 2] + rng.normal(0, 1e-3, 40), look=(0, 0, 1)
        )
        for name, v in volumes.items()
    }
    model = tc.multi_source_model(
        sources, dict.fromkeys(sources, tc.mogi), by_source="volume_change", **PLAIN
    )
    tc.save(model, quick(model), tmp_path / "fit.nc")
    model, fit = tc.load(tmp_path / "fit.nc")
    assert_recovered(fit, body | {"volume_change": np.array(list(volumes.values()))})
    assert fit["posterior"]["volume_change"].dims == ("chain", "draw", "source")
    assert model.with_priors({"volume_change": {"2020": 0.0}}).priors["default"].sum() == 5


@pytest.mark.parametrize(
    "options, message",
    [
        ({"by_source": ["aa"]}, "by_source: There is no parameter 'aa'. Did you mean 'a'"),
        ({"dims": {"z": "layer"}}, "In dims: There is no"),
        ({"dims": {"a": "layer"}}, "Give its labels in coords"),
        ({"dims": {"a": "axis"}, "coords": {"axis": [1, 2]}}, "'axis' is taken"),
        ({"forward": {"t": in_pytensor}}, "In forward: There is no source 't'"),
        ({"forward": {}}, "no model for the source 's'"),
        ({"covariates": ["height"]}, "No source has the covariate 'height'"),
        ({"ramp": "cubic"}, "or 'quadratic'"),
    ],
)
def test_bad_options_name_the_cause(options, message):
    with pytest.raises(ValueError, match=message):
        decay_model(**options)


def test_a_quadratic_ramp_and_a_covariate_are_estimated_and_predicted(tmp_path):
    rng = np.random.default_rng(1)
    x, height = rng.uniform(-1, 1, (60, 2)), rng.uniform(0, 2000, 60)
    x[:2] = [[-1, -1], [1, 1]]
    plane, quadratic = np.array([0.5, -0.4]), np.array([0.6, 0.8, -0.7])
    wave = 2 * np.sin(9 * x[:, 0])
    trend = x @ plane + (x[:, [0, 0, 1]] * x[:, [0, 1, 1]]) @ quadratic
    means = [wave + trend + 1e-3 * (height - height.mean()), wave + trend]
    values = means + rng.normal(0, 0.05, (2, 60))
    sources = {
        "hilly": tc.observations(x, values[0], sd=0.05, covariates={"height": height}),
        "flat": tc.observations(x, values[1], sd=0.05),
    }
    model = tc.multi_source_model(
        sources, lambda x, a: a * np.sin(9 * x[:, 0]), priors={"a": PRIORS["a"]},
        ramp="quadratic", covariates=["height"], **PLAIN,
    )  # fmt: skip
    truth = {"a": 2.0, "ramp": np.tile(plane, (2, 1)), "quadratic_ramp": np.tile(quadratic, (2, 1))}
    slope = {"covariate_slope_hilly": np.array([1e-3])}
    assert_independent_normal(
        model, truth | slope | {"covariate_slope": np.array([[1e-3], [0]])}, means
    )
    fit = quick(model)
    assert_recovered(fit, truth | slope)
    higher = sources["hilly"].assign(height=sources["hilly"]["height"] + 1000)
    np.testing.assert_allclose(
        model.predict(fit, {"hilly": higher})["hilly"]["mean"], means[0] + 1, atol=0.1
    )
    with pytest.raises(ValueError, match="need a number each for the covariate 'height'"):
        model.predict(fit, {"hilly": x})
    forward = internals(model).data.forward
    tc.save(model, fit, tmp_path / "fit.nc")
    assert tc.load(tmp_path / "fit.nc", forward=forward)[0].priors.equals(model.priors)


@pytest.mark.parametrize("method", ["uniform", "quadtree"])
def test_a_covariate_follows_its_points_through_stacking_and_downsampling(method):
    x = np.stack(np.meshgrid(*[np.arange(30.0)] * 2), -1).reshape(-1, 2) * 100
    scene = tc.observations(x, np.sin(x[:, 0] / 500), covariates={"height": x @ [1, 2]})
    few = tc.downsample({"s": tc.stack([scene, scene])}, 40, method=method)["s"]
    np.testing.assert_allclose(few["height"], few["x"].values @ [1, 2])
