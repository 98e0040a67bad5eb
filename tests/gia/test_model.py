"""The model against dense conditioning, and against the exact Matérn field."""

from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from dense_normal import DenseNormal
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, optimize, special, stats

import terracal as tc
from terracal.core.messages import FitWarning
from terracal.core.model import internals
from terracal.geo.sphere import EARTH_RADIUS_KM, unit_vectors
from terracal.gia import predict
from terracal.gia.data import GIAStorage, Hyperparameters
from terracal.gia.model import GIAModel
from terracal.gia.simulation import matern_correlation
from terracal.gia.tables import Table
from terracal.priors.specs import INTERPRETED

HYPER = {"range_km": 6000.0, "sigma": 1.4, "site_sd": 0.4, "offset": 0.3}
PLACES = {"lon": [0, 180, 300, -130], "lat": [90, 10, 55, -20], "footprint_km": [0, 0, 900, 0]}


@pytest.fixture(scope="module")
def dense(full_model):
    """The field given the pseudo-observations, and then given the data, in covariance form."""
    data = internals(full_model).data
    mesh = data.mesh
    kappa2, tau2 = data.spde(Hyperparameters(**HYPER))
    operator = kappa2 * np.diag(mesh.mass) + mesh.stiffness.toarray()
    covariance = np.linalg.inv(tau2 * operator / mesh.mass @ operator)
    design, pseudo = np.split(data.system.rows.matrix.toarray(), [93])
    assert data.system.rows.is_long.sum() == 1

    def condition(mean, covariance, rows, values, noise):
        gain = covariance @ rows.T @ np.linalg.inv(rows @ covariance @ rows.T + np.diag(noise))
        return mean + gain @ (values - rows @ mean), covariance - gain @ rows @ covariance

    zeros = data.zero_residual, np.full(len(pseudo), 0.1**2)
    mean, covariance = condition(np.zeros(mesh.size), covariance, pseudo, *zeros)
    at_station = np.arange(93) < 90
    expected = data.prior + HYPER["offset"] * at_station
    noise = data.measurements.sd**2 + HYPER["site_sd"] ** 2 * at_station
    return SimpleNamespace(
        mean=expected + design @ mean,
        covariance=design @ covariance @ design.T + np.diag(noise),
        noise=noise,
        rate=data.measurements.rate,
        field=condition(mean, covariance, design, data.measurements.rate - expected, noise),
    )


def test_the_likelihood_is_the_dense_normal(full_model, dense):
    fixed = full_model.with_priors(HYPER)
    reference = stats.multivariate_normal(dense.mean, dense.covariance)
    assert_allclose(fixed.logp().eval(mode=INTERPRETED), reference.logpdf(dense.rate))


def test_the_gradient_matches_finite_differences(full_model):
    logp = full_model.compile_logp(mode=INTERPRETED)
    names = [value.name for value in full_model.value_vars]
    point = np.array([np.log(6000), 0.2, -1.0, 0.3])
    numeric = optimize.approx_fprime(point, lambda x: logp(dict(zip(names, x, strict=True))), 1e-6)
    gradient = full_model.compile_dlogp(mode=INTERPRETED)(dict(zip(names, point, strict=True)))
    assert_allclose(gradient, numeric, atol=1e-3)


def test_random_draws_have_the_dense_distribution(full_model, dense):
    observed = full_model.with_priors(HYPER)["observed"]
    draws = pm.draw(observed, 200, random_seed=1, mode=INTERPRETED)
    white = np.linalg.solve(np.linalg.cholesky(dense.covariance), (draws - dense.mean).T)
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-3
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(200)


def test_the_normal_for_checks_is_the_dense_one(full_model, dense):
    normal = internals(full_model).observations.normal(HYPER)
    reference = DenseNormal(dense.rate - dense.mean, dense.covariance)
    index = np.array([92, 3, 40, 90])
    assert_allclose(normal.score(), reference.score(), atol=1e-7)
    assert_allclose(normal.precision_diagonal(), reference.precision_diagonal(), rtol=1e-6)
    assert_allclose(normal.precision_block(index), reference.precision_block(index), atol=1e-7)
    sd = np.sqrt(dense.noise)
    sqrt_covariance = linalg.sqrtm(dense.covariance / np.outer(sd, sd))
    whitened = np.linalg.solve(sqrt_covariance, (dense.rate - dense.mean) / sd)
    assert_allclose(normal.whitened(), whitened, atol=1e-4)


def test_leave_one_out_is_brute_force_conditioning(full_model, dense, fit_of):
    table = full_model.leave_one_out(fit_of(**HYPER))
    for row in 0, 1, 57, 90, 92:
        rest = np.arange(93) != row
        weights = np.linalg.solve(dense.covariance[rest][:, rest], dense.covariance[row, rest])
        predicted = dense.mean[row] + weights @ (dense.rate - dense.mean)[rest]
        variance = dense.covariance[row, row] - weights @ dense.covariance[row, rest]
        assert_allclose(
            table.loc[row, ["predicted", "residual_sd"]].astype(float),
            [predicted, variance**0.5],
            rtol=1e-6,
        )


def test_predictions_and_joint_draws_are_the_dense_ones(full_model, dense, fit_of):
    fit = fit_of(**HYPER)
    regions = {"world": (0, 360, -90, 90), "Baltic": (10, 30, 54, 66)}
    for table, result in [
        (PLACES, full_model.predict(fit, PLACES, samples=3000, seed=1)),
        (
            {"region": list(regions.values())},
            full_model.average(fit, regions, samples=3000, seed=1),
        ),
    ]:
        prior, rows = internals(full_model).data.project(Table(table, "places").footprints())
        mean, covariance = prior + rows @ dense.field[0], rows @ dense.field[1] @ rows.T
        assert_allclose(result["mean"], mean, atol=1e-7)
        assert_allclose(result["sd"], np.sqrt(covariance.diagonal()), rtol=1e-6)
        white = np.linalg.solve(np.linalg.cholesky(covariance), (result["samples"].values - mean).T)
        assert_allclose(white @ white.T / 3000, np.eye(len(mean)), atol=0.1)
    assert list(result.region) == ["world", "Baltic"]


def test_the_covariance_converges_to_the_exact_matern():
    """One station that reads 1 with unit error leaves a mean of c(d) / (c(0) + 1)."""
    station = {"lon": 20, "lat": 35, "rate": 1, "sd": 1}
    lon, lat = np.full(40, 20), np.linspace(35, -60, 40)
    exact = 4 * matern_correlation(np.radians(35 - lat), 5000) / (4 + 1)
    errors = []
    for resolution in 8, 4, 2, 1:
        model = tc.gia_model(station, 0, resolution=resolution)
        data = internals(model).data
        posterior = data.posterior(Hyperparameters(5000, 2))
        errors.append(
            np.abs(data.mesh.basis(unit_vectors(lon, lat)) @ posterior.mean - exact).max()
        )
    assert np.all(np.diff(errors) < 0)
    assert errors[-1] < min(0.005, errors[0] / 10)


def test_the_spheres_matern_is_the_planes_at_short_range():
    scaled = np.sqrt(8) * np.array([0.1, 0.5, 1.0])
    correlation = matern_correlation(scaled / np.sqrt(8) * 300 / EARTH_RADIUS_KM, 300)
    assert_allclose(correlation, scaled * special.k1(scaled), atol=1e-3)


@pytest.mark.parametrize("range_km", [5000, 30_000, 1e9])
def test_sigma_is_the_standard_deviation_at_any_range(example, fit_of, range_km):
    vague = {"lon": 0, "lat": 0, "rate": 1, "sd": 1e6}
    sigma_map = 1 + example.prior_mean.clip(0)
    model = tc.gia_model(vague, example.prior_mean, resolution=2, sigma_map=sigma_map)
    maps = model.predict(fit_of(range_km=range_km, sigma=2, site_sd=1))
    assert_allclose(maps["sd"], 2 * sigma_map, rtol=0.02)


def test_a_zero_mask_pins_the_uplift_not_the_correction(example, fit_of):
    prior = example.prior_mean + 3
    mask = ((prior.lat < -60) & (prior.lon < 999)) | ((prior.lat == 2.5) & (prior.lon == 2.5))
    station = {"lon": 100, "lat": 60, "rate": 3, "sd": 1}
    model = tc.gia_model(station, prior, resolution=10, zero_mask=mask, zero_sd=0.02)
    maps = model.predict(fit_of(range_km=6000, sigma=2, site_sd=1))
    pinned = maps.sel(lat=slice(-90, -75))
    assert abs(pinned["mean"]).max() < 0.05
    assert pinned["sd"].max() < 0.021
    assert abs(maps["mean"].sel(lat=2.5, lon=2.5)) < 0.05  # a cell that holds no node


@pytest.mark.parametrize("spread", [0.08, 0.7])
def test_cubature_and_interpolation_match_all_the_draws(example, fit_of, spread):
    model = tc.gia_model(example.stations, example.prior_mean, resolution=12, offset=True)
    rng = np.random.default_rng(0)
    hypers = [12_000, 1.5, 0.5, 0.3] * np.exp(spread * np.log(rng.gamma(2, 0.5, (400, 4))))
    fit, data = fit_of(**dict(zip(HYPER, hypers.T, strict=True))), internals(model).data
    rows = data.system.rows
    posteriors = [data.posterior(Hyperparameters(*hyper)) for hyper in hypers]
    means = np.array([data.prior + rows.matrix @ each.mean for each in posteriors])
    sd = np.sqrt(means.var(0) + np.mean([each.variance(rows) for each in posteriors], 0))
    predicted = model.predict(fit, example.stations)
    assert np.max(abs(predicted["mean"] - means.mean(0)) / sd) < 0.05 * spread
    assert_allclose(predicted["sd"], sd, rtol=0.05 * spread)

    def log_likelihood(score, precision):
        return (np.log(np.divide(precision, 2 * np.pi)) - np.square(score) / precision) / 2

    exact = zip(*((p.weighted_residual, p.precision_diagonal) for p in posteriors), strict=True)
    got = internals(model).observations.pointwise_log_likelihood(
        internals(model).parameters.draws(fit)
    )
    assert_allclose(got, log_likelihood(*exact), atol=0.01)


def test_narrow_posteriors_need_few_factorisations(full_model, fit_of, monkeypatch):
    calls, left_out = [], predict.left_out
    monkeypatch.setattr(predict, "left_out", lambda *given: calls.append(1) or left_out(*given))
    rng = np.random.default_rng(0)
    fit = fit_of(**{name: rng.normal(value, 0.05 * value, 1000) for name, value in HYPER.items()})
    assert internals(full_model).observations.pointwise_log_likelihood(
        internals(full_model).parameters.draws(fit)
    ).shape == (1000, 93)
    assert len(calls) < 50


def test_a_grid_comes_back_as_it_was_given(example, fit_of):
    prior = example.prior_mean
    reordered = (
        prior.assign_coords(lon=prior.lon % 360).sortby("lon").sortby("lat", ascending=False)
    )
    reordered = reordered.where(reordered.lat > -87).rename(lat="Lat", lon="Lon").T
    stations = example.stations.query("lat > -80")
    fit = fit_of(range_km=6000, sigma=2, site_sd=1)
    plain = tc.gia_model(stations, prior, resolution=8).predict(fit)
    model = tc.gia_model(
        stations.assign(lon=stations.lon % 360).to_xarray(), reordered, resolution=8
    )
    maps = model.predict(fit, samples=2, seed=0)
    assert maps["samples"].dims == ("sample", "Lat", "Lon")
    assert maps["sd"].units == "mm/yr"
    assert_array_equal(maps["sd"].isnull(), reordered.T.isnull())
    assert_allclose(maps["prior"], reordered.T)
    assert_allclose(maps["mean"].sel(Lat=62.5, Lon=272.5), plain["mean"].sel(lat=62.5, lon=-87.5))
    on_other_grid = model.predict(fit, xr.Dataset(coords={"lat": [62.5], "lon": [-87.5, 2.5]}))
    assert_allclose(
        on_other_grid["sd"], plain["sd"].sel(lat=on_other_grid.lat, lon=on_other_grid.lon)
    )


def test_fixed_hyperparameters_need_no_fit(full_model, fit_of):
    fixed = full_model.with_priors(HYPER).predict(None, PLACES)
    xr.testing.assert_identical(fixed, full_model.predict(fit_of(**HYPER), PLACES))


def test_a_table_is_read_as_what_it_describes(full_model, fit_of):
    fit, centre = fit_of(**HYPER), {"lon": [-85], "lat": [55]}
    mascon = centre | {"west": -110, "east": -60, "south": 40, "north": 70}
    average = full_model.average(fit, {"cell": (-110, -60, 40, 70)})
    assert_allclose(full_model.predict(fit, mascon)["mean"], average["mean"])
    labelled = full_model.predict(fit, centre | {"region": ["Canada"]})
    xr.testing.assert_identical(labelled, full_model.predict(fit, centre))


def test_a_planted_outlier_heads_the_list(example, fit_of):
    stations = pd.concat([example.stations, example.stations[:2]])  # same places, same names
    stations.iloc[91, stations.columns.get_loc("rate")] += 15
    model = tc.gia_model(stations, example.prior_mean, resolution=8, merge_repeats=False)
    outliers = model.outliers(fit_of(**example.truth))
    assert (outliers.index[0], outliers["name"].iloc[0]) == (91, "S001")
    assert len(outliers) < 5
    assert "model.outliers" in str(internals(model).reporting.findings(fit_of(**example.truth))[-1])


def test_findings_about_the_mesh_and_the_stated_errors(example, fit_of):
    model = tc.gia_model(example.stations, example.prior_mean, resolution=8)
    assert internals(model).reporting.findings(fit_of(**example.truth)) == []
    with pytest.warns(FitWarning, match="too coarse to resolve.*2,000 km.*resolution=2.4"):
        model.predict(fit_of(range_km=2000, sigma=1, site_sd=1), PLACES)
    overconfident = example.stations.assign(sd=0.1)
    model = tc.gia_model(overconfident, example.prior_mean, resolution=8, site_noise=False)
    assert "site_noise=True" in str(
        internals(model).reporting.findings(fit_of(range_km=7000, sigma=1.5))[0]
    )


def test_the_default_priors_keep_their_tail_statements(example):
    model = tc.gia_model(example.stations, example.prior_mean, resolution=12)
    misfit = np.sqrt(np.mean((example.stations.rate - internals(model).data.prior) ** 2))
    for name, value, below in ("range_km", 300, 0.05), ("sigma", 3 * misfit, 0.95):
        assert_allclose(
            np.exp(pm.logcdf(model[name], value).eval(mode=INTERPRETED)), below, rtol=1e-6
        )
    assert model.with_priors("lognormal").priors["distribution"].str.startswith("LogNormal").all()
    paper = model.with_priors("paper")["range_km"]
    assert_allclose(pm.distributions.distribution.support_point(paper).eval(mode=INTERPRETED), 500)
    assert not model.with_priors("wide").priors["default"].any()


def test_everything_survives_a_file(full_model, fit_of, tmp_path):
    internals(full_model).storage.to_tree().to_netcdf(tmp_path / "model.nc")
    with xr.open_datatree(tmp_path / "model.nc") as tree:
        loaded = GIAModel(GIAStorage.from_tree(tree.load(), None), [])
    fit = fit_of(**HYPER)
    assert internals(loaded).reporting.settings() == internals(full_model).reporting.settings()
    xr.testing.assert_identical(loaded.predict(fit), full_model.predict(fit))
    pd.testing.assert_frame_equal(loaded.leave_one_out(fit), full_model.leave_one_out(fit))


def test_maps_show_the_predictions(full_model, fit_of):
    fit = fit_of(**HYPER)
    figures = [figure for _, figure in internals(full_model).reporting.figures(fit)]
    figures.append(full_model.plot(fit, bounds=(150, -150, -10, 30)))
    for figure in figures:
        figure.canvas.draw()
    panel = next(axes for axes in figures[-1].axes if axes.get_title() == "Posterior mean")
    corner = full_model.predict(fit, {"lon": -150.15, "lat": 30 - 1 / 9})["mean"]
    assert_allclose(panel.collections[0].get_array()[-1, -1], corner[0])
    plt.close("all")
