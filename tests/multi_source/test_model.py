from types import SimpleNamespace

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from multi_source_reference import as_fit, case, covariances, make_draw, make_sources, wave
from scipy import stats

import terracal as tc
from terracal.core.likelihood import observed_values
from terracal.core.model import internals
from terracal.multi_source.simulation import simulated_images
from terracal.priors.specs import INTERPRETED

X = np.random.default_rng(0).uniform(-3000, 3000, (12, 2))
V = np.arange(12.0) / 100
UP = (0, 0, 1)
A = {"a": pm.Normal.dist(0, 1)}


class Hierarchical:
    def create_variable(self, name):
        return pm.Normal(name, pm.Normal(f"{name}_mu"))


def build(forward=tc.mogi, value=V, x=X, look=UP, units=None, **options):
    return tc.multi_source_model(
        {"asc": tc.observations(x, value, look=look, units=units)}, forward, **options
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": np.where(np.arange(12)[:, None] == 4, np.nan, X)}, r"x = .*row 4.*NaN"),
        ({"value": V[:-1]}, r"\(11,\), but x has 12"),
        ({"value": np.where(V > 0.1, np.inf, V)}, "value = inf at row 11"),
        ({"value": V * np.nan}, "all 12 are missing"),
        ({"value": ["a"] * 12}, "value must hold numbers"),
        ({"look": (0.6, 0.1, 0.5)}, "unit vector"),
        ({"look": (0, 1)}, "look has shape"),
        ({"look": None}, "'asc' has no look vector"),
        ({"value": np.full(12, 0.3)}, "'asc' is constant"),
        ({"x": X[:, 0]}, "east and north"),
        ({"x": X / 1e5 + [-155, 19]}, "degrees"),
        ({"forward": lambda x, a: a * x, "priors": A}, r"returned shape \(12, 2\)"),
        ({"forward": lambda x, a: a, "priors": A}, r"returned shape \(\)"),
        ({"forward": lambda x, a: a * pt.sqrt(x[:, 0]), "priors": A}, "NaN"),
        ({"forward": lambda x, a: float(a) * x[:, 0], "priors": A}, "pytensor.tensor"),
        ({"forward": lambda x, a: a * x[:, 0]}, "No prior for 'a'"),
        ({"forward": lambda x, offset: offset * x[:, 0]}, "'offset'.*Rename"),
        ({"priors": {"dept": 1}}, "Did you mean 'depth'.*'volume_change'.*'noise_sd'"),
        ({"priors": {"noise_sd": {"desc": 1}}}, "no source 'desc'"),
        ({"priors": {"noise_sd": -1}}, "cannot be negative"),
        ({"priors": {"depth": "deep"}}, "finite number"),
        ({"priors": {"depth": pm.Normal.dist([1, 2], 1)}}, "is one number"),
        ({"priors": {"offset": Hierarchical()}}, r"dims=\('source',\)"),
        ({"priors": "narrow"}, "'paper', 'wide'"),
        ({"discrepancy": "gp"}, "'sgasp', 'gasp', 'none'"),
        ({"bias_kernel": "matern"}, "isotropic_matern12"),
        ({"lambda_z": -1}, "lambda_z"),
        ({"power": 3}, "power"),
        ({"solver": "sparse"}, "'exact', 'vecchia'"),
        ({"neighbours": 2.5}, "neighbours is 2.5"),
        ({"solver": "exact", "neighbours": 30}, "belongs to solver='vecchia'"),
        ({"discrepancy_sources": ["nowhere"]}, "'nowhere'"),
        ({"discrepancy_sources": []}, "is empty"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        build(**arguments)


def test_too_many_points_are_refused_with_the_memory_they_need():
    x = np.random.default_rng(0).uniform(0, 1e4, (20_000, 2))
    with pytest.raises(ValueError, match=r"at most 6,000 points, not 20,000.*downsample"):
        build(x=x, value=x[:, 0], solver="exact")
    many = np.random.default_rng(0).uniform(0, 1e4, (200_000, 2))
    with pytest.raises(ValueError, match=r"needs about [\d,.]+ GB.*fewer neighbours"):
        build(x=many, value=many[:, 0], neighbours=10**6)


def test_many_sources_that_the_exact_solver_cannot_hold_are_refused_or_approximated(monkeypatch):
    x = np.random.default_rng(0).uniform(0, 1e4, (900, 2))
    sources = {f"image_{i}": tc.observations(x, x[:, 0] + i, look=UP) for i in range(20)}
    assert tc.multi_source_model(sources).solver == "exact"
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=2e8))
    with pytest.raises(ValueError, match=r"exact solver.* needs about 0.3 GB.*'vecchia'"):
        tc.multi_source_model(sources, solver="exact")
    assert tc.multi_source_model(sources).solver == "vecchia"


def test_missing_values_are_counted_and_cost_the_other_sources_nothing():
    with pytest.warns(UserWarning, match="2 missing values of 12"):
        gappy = tc.observations(X, np.ma.masked_less(V, 0.015), look=UP)
    model = tc.multi_source_model({"gappy": gappy, "whole": tc.observations(X, V, look=UP)})
    assert (len(observed_values(model)), len(internals(model).data.layout.points)) == (22, 12)


def test_rounded_points_are_shared_and_distinct_ones_are_not():
    def points(other):
        pair = {"a": tc.observations(X, V, look=UP), "b": tc.observations(other, V, look=UP)}
        return len(internals(tc.multi_source_model(pair)).data.layout.points)

    assert (points(X.round(1)[::-1]), points(X + 15)) == (12, 24)


def test_known_errors_are_the_whole_noise_unless_more_is_asked_for():
    sources = {
        "known": tc.observations(X, V, look=UP, sd=0.1),
        "free": tc.observations(X, V, look=UP),
    }
    model = tc.multi_source_model(sources)
    assert [rv.name for rv in model.free_RVs if "noise" in rv.name] == ["noise_sd_free"]
    more = model.with_priors({"noise_sd": {"known": pm.HalfNormal.dist(1)}})
    assert {"noise_sd_known", "noise_sd_free"} <= {rv.name for rv in more.free_RVs}


def test_the_papers_priors_tie_noise_to_bias_until_either_is_swapped():
    paper = build(priors="paper")
    bias, noise, joint = pm.draw(
        [paper[n] for n in ("bias_sd", "noise_sd", "bias_range_and_ratio")],
        random_seed=1,
        mode=INTERPRETED,
    )
    np.testing.assert_allclose((bias / noise) ** 2, joint[:, -1])
    swapped = paper.with_priors({"noise_sd": 0.01})
    assert "bias_range" in swapped.priors.index
    assert "LogUniform" in swapped.priors.loc["bias_sd", "distribution"]
    assert swapped.with_priors("default").priors.equals(build().priors)


def test_a_forward_model_may_take_any_keywords():
    model = build(lambda x, **p: p["a"] * x[:, 0] + p["b"], priors=A | {"b": 1, "noise_sd": 0.1})
    assert internals(model).parameters.calibration_names == ["a"]


def test_a_model_that_has_been_checked_can_still_be_sent_to_a_worker():
    _, model, draw = case()
    residual = internals(model).observations.residual(draw)
    sent = cloudpickle.loads(cloudpickle.dumps(model))
    np.testing.assert_array_equal(internals(sent).observations.residual(draw), residual)


def test_pymcs_own_tools_work_and_an_added_term_survives_a_swap():
    model = tc.multi_source_model(
        make_sources(np.random.default_rng(0)), wave, priors={"amplitude": pm.Normal.dist(0, 2)}
    )
    with model:
        pm.Normal("lab", model["amplitude"], 0.001, observed=0.123)
    model = model.with_priors("wide")
    plain = {"compile_kwargs": {"mode": INTERPRETED}, "model": model, "random_seed": 1}
    assert pm.sample_prior_predictive(4, **plain).prior_predictive["observed"].shape == (1, 4, 42)
    fit = tc.fit(model, method="laplace", draws=30, starts=2, seed=1)
    assert fit.posterior["amplitude"].mean() == pytest.approx(0.123, abs=0.002)
    replicated = pm.sample_posterior_predictive(fit, progressbar=False, **plain)
    assert replicated.posterior_predictive["observed"].shape == (1, 30, 42)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_pymcs_optimiser_finds_the_source_under_the_default_priors():
    example = simulated_images(side=8, images=2)
    model = tc.multi_source_model(example.sources, discrepancy="none")
    found = pm.find_MAP(model=model, progressbar=False, compile_kwargs={"mode": INTERPRETED})
    assert found["volume_change"] == pytest.approx(example.truth["volume_change"], rel=0.5)


def test_a_known_source_is_recovered():
    example = simulated_images(side=8, images=2)
    posterior = tc.fit(tc.multi_source_model(example.sources), method="laplace", seed=1).posterior
    for name, truth in example.truth.items():
        assert abs(posterior[name].mean() - truth) < 4 * posterior[name].std() < abs(truth) * 2


@pytest.mark.parametrize("p", [1, 2, 3])
def test_plots_keep_names_as_text(p):
    rng = np.random.default_rng(0)
    sources = dict(zip(["$x^$", "<script>"], make_sources(rng, k=2, p=p).values(), strict=True))
    model = tc.multi_source_model(sources, wave, priors={"amplitude": pm.Normal.dist(0, 1)})
    figure = model.plot(as_fit(model, make_draw(model, rng)))
    figure.canvas.draw()
    assert [axis.get_ylabel() for axis in figure.axes[0:10:5]] == [r"\$x^\$", "<script>"]


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({"desc": X}, "no source 'desc'"),
        ({"asc": X.T}, r"not \(m, 2\)"),
        (X, "dict by source"),
        ({"asc": X * np.nan}, "row 0"),
    ],
)
def test_bad_points_to_predict_at_are_named(at, message):
    model = build()
    with pytest.raises(ValueError, match=message):
        model.predict(as_fit(model, make_draw(model, np.random.default_rng(0))), at)


@pytest.fixture(scope="module")
def kilauea(real_data):
    import kilauea_data

    model = tc.multi_source_model(kilauea_data.pixels(), **kilauea_data.PAPER)
    return model, tc.fit(model, method="laplace", starts=4, seed=1), kilauea_data


@pytest.mark.filterwarnings("ignore::terracal.FitWarning")
@pytest.mark.slow
def test_kilauea_lands_in_the_main_mode_and_predicts_the_whole_images(kilauea):
    model, fit, data = kilauea
    # From an independent NUTS run.
    rate = 0.029 * data.SECONDS_PER_YEAR, 0.006 * data.SECONDS_PER_YEAR
    expected = {
        "east": (195, 108),
        "north": (1009, 105),
        "depth": (1945, 145),
        "volume_change": rate,
    }
    for name, (mean, sd) in expected.items():
        assert float(fit.posterior[name].mean()) == pytest.approx(mean, abs=sd / 2)
    images = data.images()
    maps = model.predict(fit, images, draws=10, sd=False)
    assert np.mean([((maps[k]["mean"] - images[k]["value"]) ** 2).mean() for k in maps]) <= 1.8e-5


@pytest.mark.filterwarnings("ignore::terracal.FitWarning")
def test_kilaueas_density_is_the_dense_normals(kilauea):
    model, fit, _ = kilauea
    draw, points = internals(model).parameters.draws(fit, 1)[0], internals(model).data.layout.points
    assert len(points) == 400
    sources = {
        k: s.assign_coords(x=(s["x"].dims, points))
        for k, s in internals(model).data.sources.items()
    }
    source = tc.mogi(
        points, **{name: draw[name] for name in internals(model).parameters.calibration_names}
    )
    left = np.concatenate(
        [
            s["value"].values - source @ s["look"].values - draw["offset"][i]
            for i, s in enumerate(sources.values())
        ]
    )
    kernels = dict.fromkeys(["bias_kernel", "discrepancy_kernel"], "matern52")
    root = np.linalg.cholesky(sum(covariances(sources, draw, **kernels)))
    dense = stats.multivariate_normal.logpdf(left, cov=stats.Covariance.from_cholesky(root))
    fast = pm.logp(model["observed"], observed_values(model)).eval(
        {rv: draw[rv.name] for rv in model.free_RVs}, mode=INTERPRETED
    )
    assert fast == pytest.approx(dense, rel=1e-8)
