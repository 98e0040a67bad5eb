"""What users of PyMC and ArviZ do out of habit gives right answers, or raises."""

import copy
import subprocess
import sys
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from own_models import PRIORS, TRUTH, assert_recovered, decay_model, quick
from scipy import stats
from small_models import BUILDERS

import terracal as tc
from terracal.core.graphs import graph_function
from terracal.core.model import internals
from terracal.inference.log_density import LogDensity
from terracal.multi_source.simulation import simulated_images

pytestmark = pytest.mark.filterwarnings("ignore::terracal.FitWarning")


def log_prior(model, **values):
    terms = [
        pm.logp(rv, values[rv.name], warn_rvs=False).sum()
        for rv in model.free_RVs
        if rv.name in values
    ]
    free = [model[name] for name in values]
    return graph_function(free, [sum(terms)])(*map(np.asarray, values.values()))[0]


def test_a_prior_may_depend_on_another_parameter_in_either_order_and_either_form():
    model, at = decay_model(), {"a": 1.8, "b": 0.6}
    expected = stats.norm.logpdf(1.8, 3 * 0.6, 0.1) + stats.uniform.logpdf(0.6, 0, 3)
    for prior in (pm.Normal.dist(3 * model["b"], 0.1), lambda b: pm.Normal.dist(3 * b, 0.1)):
        other = model.with_priors({"a": prior})
        assert log_prior(other, **at) == pytest.approx(expected)
        assert log_prior(other.with_priors({"noise_sd": 0.05}).copy(), **at) == pytest.approx(
            expected
        )
        assert other.priors.loc["a", "distribution"] == "Normal(a function of b, 0.1)"
    bounded = model.with_priors({"b": lambda a: pm.Uniform.dist(0, abs(a) / 3)})
    draws = tc.fit(bounded, seed=1, draws=50, tune=50)["posterior"]
    assert (draws["b"] < draws["a"] / 3).all()
    assert np.median(draws["b"] / draws["a"]) == pytest.approx(1 / 3, rel=0.02)  # 0.35 if free


def test_a_parameter_may_be_a_formula_in_others():
    draws = quick(decay_model(priors=PRIORS | {"b": lambda a: 0.35 * a}))["posterior"]
    np.testing.assert_allclose(draws["b"], 0.35 * draws["a"])
    draws = quick(decay_model(priors=PRIORS | {"b": lambda a: a}))["posterior"]
    np.testing.assert_allclose(draws["b"], draws["a"])


def test_a_nested_distribution_becomes_one_variable_and_a_mixtures_components_do_not():
    parent = pm.Normal.dist(1, 1)
    model = decay_model(priors={name: pm.Normal.dist(parent, 0.5) for name in TRUTH})
    assert [rv.name for rv in model.free_RVs] == ["a_parent_0", "a", "b", "noise_sd"]
    draws = quick(model, draws=4000)["posterior"]
    assert draws["a_parent_0"].mean() == pytest.approx((1 + 4 * 2.72) / 9, abs=0.03)
    mixture = pm.Mixture.dist([0.5, 0.5], [pm.Normal.dist(2, 1), pm.Normal.dist(-2, 1)])
    cut = pm.Truncated.dist(pm.Laplace.dist(1, 1), 0, 3)
    assert len(decay_model(priors={"a": mixture, "b": cut}).free_RVs) == 3


def test_dependent_priors_are_refitted_for_sensitivity_and_passed_again_on_loading(tmp_path):
    tight = {"b": lambda a: pm.Normal.dist(a / 4, 0.005)}
    model = decay_model()
    table = tc.sensitivity(model, quick(model), {"tight": tight}, starts=2).loc["tight"]
    assert table.loc["b", "method"] == "refitted"
    assert table.loc["b", "mean"] == pytest.approx(table.loc["a", "mean"] / 4, rel=0.1)
    other = model.with_priors(tight)
    tc.save(other, quick(other), tmp_path / "fit.nc")
    looser = {"b": lambda a: pm.Normal.dist(a / 4, 0.006)}
    with pytest.raises(ValueError, match="prior of b differs"):
        tc.load(tmp_path / "fit.nc", forward=internals(model).data.forward, priors=looser)
    loaded, _ = tc.load(tmp_path / "fit.nc", forward=internals(model).data.forward, priors=tight)
    assert log_prior(loaded, a=2.0, b=0.5) == log_prior(other, a=2.0, b=0.5)


def test_a_circle_of_priors_and_an_unknown_parent_are_refused():
    with pytest.raises(ValueError, match="circle: 'a' on 'b' on 'a'"):
        decay_model(priors={"a": lambda b: pm.Normal.dist(b), "b": lambda a: pm.Normal.dist(a)})
    with pytest.raises(ValueError, match="no parameter 'aa'"):
        decay_model(priors=PRIORS | {"b": lambda aa: pm.Normal.dist(aa)})


@pytest.mark.parametrize("copier", [lambda model: model.copy(), copy.copy, copy.deepcopy])
def test_a_copy_keeps_its_kind_and_added_terms_and_is_independent(copier):
    model = decay_model()
    with model:
        pm.Normal("lab", model["b"], 0.01, observed=pm.Data("measured", 0.65))
    other, before = copier(model), LogDensity(model)(np.zeros(3))[0]
    assert type(other) is type(model)
    assert LogDensity(other)(np.zeros(3))[0] == before
    pm.set_data({"measured": 0.9}, model=other)
    assert LogDensity(model)(np.zeros(3))[0] == before != LogDensity(other)(np.zeros(3))[0]


@pytest.mark.parametrize("intervene", [pm.do, pm.observe])
def test_an_intervention_fits_reports_and_saves_as_a_fixed_parameter(intervene, tmp_path):
    model = decay_model()
    with model:
        pm.Deterministic("area", model["a"] / model["b"])
    done, fixed = intervene(model, {"a": 2.0}), model.with_priors({"a": 2.0})
    fit = quick(done)
    assert fit["posterior"].equals(quick(fixed)["posterior"])
    np.testing.assert_allclose(fit["posterior"]["area"], 2 / fit["posterior"]["b"])
    assert "fixed at 2" in tc.report(done, fit).html
    assert tc.residuals(done, fit).equals(tc.residuals(fixed, fit))
    assert list(tc.sensitivity(done, fit).index) == ["b", "area"]
    tc.save(done, fit, tmp_path / "fit.nc")
    loaded, _ = tc.load(tmp_path / "fit.nc", forward=internals(model).data.forward)
    assert LogDensity(loaded).size == 2  # a deterministic that is not saved stops no fit


def test_an_intervention_may_be_a_formula_but_not_new_observations():
    model = decay_model()
    draws = quick(pm.do(model, {"b": 0.35 * model["a"]}))["posterior"]
    np.testing.assert_allclose(draws["b"], 0.35 * draws["a"])
    with pytest.raises(ValueError, match="observations were replaced"):
        quick(pm.observe(model, {"observed": np.zeros(25)}))


@pytest.mark.parametrize("when", ["before", "after"])
def test_a_deterministic_is_a_calibration_parameter_whenever_it_was_added(when):
    model = decay_model()
    fit = quick(model) if when == "after" else None
    with model:
        pm.Deterministic("half_life", np.log(2) / model["b"])
        pm.Deterministic("is_fast", model["b"] > 0.71)
        pm.Deterministic("curve", pt.exp(-model["b"] * np.arange(500)))
    fit = fit or quick(model)
    expected = float(np.log(2) / fit["posterior"]["b"].mean())
    table = tc.sensitivity(model, fit, {"s": {"b": pm.Uniform.dist(0, 2)}}).loc["s"]
    assert list(table.index) == ["a", "b", "half_life", "is_fast"]
    assert table.loc["half_life", "mean"] == pytest.approx(expected, rel=1e-3)
    page = tc.report(model, fit).html
    assert '<th scope="row">half_life</th>' in page
    assert "could not" not in page


@pytest.fixture(scope="module", params=["normal", "student"])
def correlated(request):
    priors = {"discrepancy_sd": 0.002, "bias_sd": 0.02, "bias_range": 8000.0, "bias_power": 1.8}
    sources = simulated_images(side=7, images=1).sources
    model = tc.multi_source_model(sources, priors=priors, errors=request.param)
    fit = tc.fit(model, seed=1, draws=100, tune=50, starts=2)
    pm.sample_posterior_predictive(
        fit,
        model=model,
        extend_inferencedata=True,
        progressbar=False,
        compile_kwargs={"mode": "FAST_COMPILE"},
    )
    pm.stats.compute_log_prior(
        fit,
        model=model,
        var_names=["depth"],
        progressbar=False,
        compile_kwargs={"mode": "FAST_COMPILE"},
    ) if request.param == "normal" else None
    return model, fit


MISREADING = {
    "loo_pit": az.loo_pit,
    "loo_metrics": az.loo_metrics,
    "loo_score": az.loo_score,
    "loo_expectations": az.loo_expectations,
    "loo_influence": az.loo_influence,
    "loo_r2": lambda fit: az.loo_r2(fit, "observed"),
    "plot_loo_pit": lambda fit: az.plot_loo_pit(fit, backend="none"),
    "plot_loo_interval": lambda fit: az.plot_loo_interval(fit, backend="none"),
}


def test_arvizs_leave_one_out_predictions_raise_unless_the_replicates_are_left_out(
    correlated, tmp_path
):
    model, fit = correlated
    tc.save(model, fit.isel(draw=slice(None, None, 2)), tmp_path / "fit.nc")
    reopened = az.from_netcdf(tmp_path / "fit.nc")
    right = tc.log_likelihood(model, reopened, predictive=True)
    for call in MISREADING.values():
        for wrong in (fit, reopened):
            with pytest.raises(ValueError, match=r"align.*'observation'"):
                call(wrong)
        call(right)
    plain = reopened.copy()
    own = plain["log_likelihood"].to_dataset().reset_coords(drop=True)
    plain["log_likelihood"] = own.assign_coords(observation=range(49))
    for call in (
        lambda f: az.loo(f).elpd,
        lambda f: az.loo_subsample(f, 20).elpd,
        lambda f: az.compare({"a": f, "b": right})["elpd"],
        lambda f: az.loo_expectations(f, "depth", group="posterior")[0],
    ):
        np.testing.assert_allclose(call(reopened), call(plain))


def test_blocks_are_refused_for_held_weights_and_else_come_without_replicates(correlated):
    model, fit = correlated
    fit = fit.isel(draw=[0])
    if "noise_inflation" in model.named_vars:
        with pytest.raises(ValueError, match=r"Student's.*leave_out='point'"):
            tc.log_likelihood(model, fit, leave_out="block")
    else:
        assert "posterior_predictive" not in tc.log_likelihood(model, fit, leave_out="block")


def test_left_out_replicates_have_the_left_out_distribution(correlated):
    model, fit = correlated
    one = fit.isel(chain=[0], draw=[0] * 1500).drop_nodes("log_likelihood")
    replicates = tc.log_likelihood(model, one, predictive=True)["posterior_predictive"]["observed"]
    below = (replicates < fit["observed_data"]["observed"]).mean(("chain", "draw"))
    expected = stats.norm.cdf(tc.residuals(model, one)["left_out"])
    # Student's replicates have new weights, which the residuals do not.
    tolerance = (
        0.1
        if "constant_data" in fit.children and "noise_inflation" in fit["constant_data"]
        else 0.05
    )
    np.testing.assert_allclose(below, expected, atol=tolerance)


def test_arvizs_power_scaling_raises_unless_the_log_likelihood_is_the_joint_one(tmp_path):
    model = decay_model()
    tc.save(model, quick(model, log_likelihood=True), tmp_path / "fit.nc")
    fit = az.from_netcdf(tmp_path / "fit.nc")
    options = {"model": model, "progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    pm.stats.compute_log_prior(fit, **options)
    others = [
        tc.log_likelihood(model, fit, **x) for x in ({"predictive": True}, {"leave_out": "block"})
    ]
    for wrong in (fit, *others):
        with pytest.raises(ValueError, match="component"):
            az.psense_summary(wrong)
    pm.compute_log_likelihood(fit, **options)
    theirs, ours = az.psense_summary(fit, var_names=["a", "b"]), tc.sensitivity(model, fit)
    np.testing.assert_allclose(theirs.iloc[:, :2], ours.iloc[:, :2], atol=0.0011)  # to 3 places


@pytest.mark.slow
def test_a_fit_by_smc_is_saved_and_reported(tmp_path):
    model = decay_model()
    fit = pm.sample_smc(150, model=model, chains=2, cores=1, progressbar=False, random_seed=1)
    stages = np.empty(2, object)
    stages[:] = [0.1, 1], [0.1, 0.5, 1]
    fit["sample_stats"]["stages"] = xr.DataArray(stages, dims="chain")
    tc.save(model, fit, tmp_path / "fit.nc")
    loaded, again = tc.load(tmp_path / "fit.nc", forward=internals(model).data.forward)
    assert again["posterior"].equals(fit["posterior"])
    np.testing.assert_array_equal(
        again["sample_stats"]["beta"], fit["sample_stats"]["beta"].astype(float)
    )
    np.testing.assert_array_equal(
        again["sample_stats"]["stages"], [[0.1, 1, np.nan], [0.1, 0.5, 1]]
    )
    assert fit["sample_stats"]["beta"].dtype == object  # the user's own is untouched
    assert_recovered(again, TRUTH)
    assert "could not" not in tc.report(loaded, again).html


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["multi_source", "gia", "multi_fidelity"])
def test_second_derivatives_equal_differences_of_the_gradient(kind):
    model = BUILDERS[kind]()
    density, values = LogDensity(model), model.value_vars
    rng = np.random.default_rng(0)
    point = density.unconstrain({}) + rng.normal(0, 0.1, density.size)
    way, gradients = rng.normal(size=density.size), pytensor.grad(model.logp(), values)
    along = pt.concatenate([each.ravel() for each in gradients]) @ way
    function = graph_function(values, pytensor.grad(along, values))
    shapes = [x.shape for x in model.initial_point().values()]
    parts = np.split(point, np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1])
    product = np.concatenate([x.ravel() for x in function(*map(np.reshape, parts, shapes))])
    expected = (density(point + 1e-6 * way)[1] - density(point - 1e-6 * way)[1]) / 2e-6
    np.testing.assert_allclose(product, expected, rtol=1e-3, atol=1e-5 * abs(expected).max())


@pytest.mark.slow
def test_jax_gives_the_same_densities_and_gradients_and_numpyro_samples():
    """In a process of its own, since JAX's threads do not survive another test's fork."""
    pytest.importorskip("numpyro")
    script = Path(__file__).with_name("under_jax.py")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


def test_the_table_of_priors_has_medians_and_ranges():
    priors = {"a": pm.Normal.dist(5000, 1), "b": pm.LogNormal.dist(-4.386, 1.5), "noise_sd": 0.5}
    table = decay_model(priors=priors).priors
    assert table["median"].tolist() == ["5000", "0.0125", "0.5"]
    assert table["95% range"].tolist() == ["4998.04 to 5001.96", "0.000658 to 0.235", ""]
    priors = {"bias_range": tc.priors.JointlyRobust.dist([100.0], a=0.0)}  # 100 over an exponential
    row = decay_model(bias=True, priors=PRIORS | priors).priors.loc["bias_range"]
    assert float(row["median"]) == pytest.approx(100 / np.log(2), rel=0.05)
    assert decay_model(priors=PRIORS | {"a": pm.Flat.dist()}).priors.loc["a", "median"] == ""


def test_a_name_cannot_drive_the_terminal_from_a_warning_or_a_report():
    source = tc.observations(np.arange(5.0), [1.0, 2, 3, 2, 1])
    model = tc.multi_source_model(
        {"\x1b[2J": source},
        lambda x, a: a + 0 * x[:, 0],
        by_source=["a"],
        priors={"a": PRIORS["a"]},
    )
    with pytest.warns(tc.FitWarning) as caught:
        fit = tc.fit(model, draws=5, tune=5, seed=1)
    said = repr(tc.report(model, fit)) + "".join(str(each.message) for each in caught)
    said += repr(model.with_priors({"a": {"\x1b[2J": 1.0}}).priors)
    assert "\x1b" not in said
    assert r"\x1b[2J" in said


def test_a_notebook_shows_a_figure_once_and_a_table_whole(monkeypatch):
    model = decay_model(bias=True)
    assert "from 0 (rough) to 2 (smooth)" in model.priors._repr_html_()
    figure = model.plot(quick(model))
    assert plt.fignum_exists(figure.number)  # to be shown at the end of the cell
    monkeypatch.setattr(plt, "get_backend", lambda: "inline")
    figure._repr_mimebundle_()  # as for the cell's value
    assert not plt.fignum_exists(figure.number)
