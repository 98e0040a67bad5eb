"""Whole fits, by both of the paper's routes."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import terracal as tc
from terracal.core.messages import FitWarning
from terracal.gia.simulation import simulated_uplift
from terracal.inference.log_density import LogDensity

NAMES = ["range_km", "sigma", "site_sd"]


def test_the_truth_is_recovered_with_honest_uncertainty():
    example = simulated_uplift()
    model = tc.gia_model(example.stations, example.prior_mean, resolution=example.resolution)
    fit = tc.fit(model, seed=1)
    for name in NAMES:
        low, high = fit.posterior[name].quantile([0.001, 0.999])
        assert low < example.truth[name] < high
    at_stations = model.predict(fit, example.stations)
    z = (at_stations["mean"] - example.uplift) / at_stations["sd"]
    assert 0.8 < z.std() < 1.25
    assert fit.attrs["method"] == "quadrature"
    assert "diverging" not in fit.sample_stats

    table = model.leave_one_out(fit)
    plug_in = -np.sum(table["z"] ** 2 / 2 + np.log(np.sqrt(2 * np.pi) * table["residual_sd"]))
    loo = az.loo(fit)
    assert 0 < plug_in - loo.elpd < 6  # ArviZ also pays for fitting three hyperparameters


@pytest.mark.slow
def test_quadrature_agrees_with_pm_sample(example):
    model = tc.gia_model(example.stations, example.prior_mean, resolution=11)
    integrated = tc.fit(model, seed=1, draws=4000, log_likelihood=False)
    sampled = pm.sample(
        500, tune=300, chains=2, cores=1, model=model, random_seed=1, progressbar=False
    )
    for name in NAMES:
        ours, theirs = (np.log(fit.posterior[name].values) for fit in (integrated, sampled))
        error = theirs.std() / np.sqrt(float(az.ess(sampled, var_names=name)[name]))
        assert abs(ours.mean() - theirs.mean()) < 4 * error
        assert abs(ours.std() - theirs.std()) < 4 * error
    ours, theirs = model.predict(integrated), model.predict(sampled)
    assert (abs(ours["mean"] - theirs["mean"]) / ours["sd"]).max() < 0.1
    assert_allclose(ours["sd"], theirs["sd"], rtol=0.05)


def test_an_offset_absorbs_a_shift_of_the_frame(example):
    shifted = example.stations.assign(rate=example.stations.rate + 3)
    priors = example.truth | {"offset": pm.Normal.dist(0, 1000)}
    results = []
    for stations in example.stations, shifted:
        model = tc.gia_model(stations, example.prior_mean, resolution=8, offset=True, priors=priors)
        fit = tc.fit(model, seed=1)
        results.append((fit.posterior["offset"].mean(), model.predict(fit)["mean"]))
    assert_allclose(results[1][0] - results[0][0], 3, atol=0.02)
    assert_allclose(results[1][1], results[0][1], atol=0.02)


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
@pytest.mark.parametrize("site_noise", [True, False])
def test_pure_noise_fits_and_changes_little(example, site_noise):
    stations = example.stations.assign(rate=np.random.default_rng(0).normal(0, example.stations.sd))
    model = tc.gia_model(stations, 0, resolution=10, site_noise=site_noise)
    fit = tc.fit(model, seed=1, draws=300)
    maps = model.predict(fit, example.prior_mean)
    assert fit.attrs["integration_converged"]
    assert np.isfinite(fit.log_likelihood["observed"]).all()
    assert (abs(maps["mean"]) < 2 * maps["sd"]).all()
    assert maps["sd"].max() < stations.sd.mean()


def test_a_fit_on_too_coarse_a_mesh_warns():
    example = simulated_uplift(range_km=1500)
    with pytest.warns(FitWarning, match="too coarse"):
        tc.fit(tc.gia_model(example.stations, example.prior_mean, resolution=8), seed=1, draws=100)


@pytest.mark.slow
@pytest.mark.parametrize(
    "site_noise, independent, rmse, cover",
    [(False, [628, 1.66], 0.97, 0.81), (True, [1289, 1.62, 0.51], 0.96, 0.955)],
)
def test_real_stations_match_an_independent_run(real_data, site_noise, independent, rmse, cover):
    stations = tc.read_stations(real_data / "gia/Schumacher_etal_2018_GIA_no_header.tab")
    prior_mean = tc.read_grid(real_data / "gia/ice6g_c_uplift_derived.nc")
    model = tc.gia_model(stations, prior_mean, resolution=0.71, site_noise=site_noise)
    density, start = LogDensity(model), np.log([1000, 1.5, 0.4][: len(independent)])
    found = optimize.minimize(
        lambda x: tuple(-part / 300 for part in density(x)), start, jac=True, tol=1e-3
    )
    # That run gives the maximum too. Its mesh has as many nodes, in other places.
    assert_allclose(np.exp(found.x), independent, rtol=0.06)
    at_maximum = model.with_priors(dict(zip(NAMES, np.exp(found.x), strict=False)))
    table = at_maximum.leave_one_out(None)
    assert_allclose(np.sqrt(np.mean((table["rate"] - table["prior"]) ** 2)), 1.69, atol=0.01)
    assert_allclose(np.sqrt(np.mean(table["residual"] ** 2)), rmse, atol=0.01)
    assert_allclose(np.mean(table["z"].abs() < 1.96), cover, atol=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The score of")
def test_the_workflow_runs_from_a_saved_file(everything, tmp_path):
    model = tc.gia_model(**everything | {"priors": {"offset": 0.1, "site_sd": 0.5}})
    fit = tc.fit(model, seed=1, draws=200)
    tc.save(model, fit, tmp_path / "fit.nc")
    loaded, same = tc.load(tmp_path / "fit.nc")
    assert_allclose(loaded.predict(same)["sd"], model.predict(fit)["sd"])

    flat = loaded.with_priors({"sigma": 0.05, "range_km": pm.Uniform.dist(5000, 9000)})
    with pytest.warns(FitWarning, match="intervals hold only"):
        fits = {"flat": (flat, tc.fit(flat, seed=1, draws=200)), "free": (loaded, same)}
    for leave_out in "point", "block":
        assert tc.compare(fits, leave_out=leave_out, blocks=5).index[0] == "free"
    tc.report(loaded, same, tmp_path / "report.html")
    assert "what all the others predict" in (tmp_path / "report.html").read_text("utf-8")
