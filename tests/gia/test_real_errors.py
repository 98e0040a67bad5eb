"""Bad stations, repeated ones, and places far from any."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import terracal as tc
from terracal.core.model import internals
from terracal.gia.predict import predict_field
from terracal.gia.simulation import simulated_uplift
from terracal.gia.views import View

FIXED = {"range_km": 3000, "sigma": 2, "site_sd": 0.3}


@pytest.fixture(scope="module")
def network():
    rng = np.random.default_rng(0)
    stations = pd.DataFrame({"lon": rng.uniform(5, 30, 60), "lat": rng.uniform(55, 66, 60)})
    rate = 2 * np.sin(np.radians(6 * stations.lon)) + rng.normal(0, 0.25, 60)
    return stations.assign(rate=rate, sd=0.25, name=[f"S{i}" for i in range(60)])


def model_of(stations, **options):
    return tc.gia_model(stations, 0.0, resolution=8, station_resolution=0.5, **options)


@pytest.mark.slow
def test_a_bad_station_is_named_and_students_errors_discount_it(network, tmp_path):
    bad = network.assign(rate=network.rate - 10 * (network.name == "S7"))
    with pytest.warns(tc.FitWarning, match=r"row 7 of the stations \('S7'\).*errors='student'"):
        tc.fit(model_of(bad), seed=1, log_likelihood=False)
    maps = []
    for stations in network, bad:
        model = model_of(stations, errors="student")
        tc.save(model, tc.fit(model, seed=1, draws=200), tmp_path / "fit.nc")
        model, fit = tc.load(tmp_path / "fit.nc")
        maps.append(model.predict(fit, network)["mean"])
    assert abs(maps[1] - maps[0]).max() < 0.3
    assert list(model.outliers(fit)["name"]) == ["S7"]
    assert fit.log_likelihood["observed"].mean(("chain", "draw")).values.argmin() == 7
    assert tc.report(model, fit).verdict == "good"


@pytest.mark.slow
def test_students_errors_agree_with_an_exact_sampler():
    example = simulated_uplift(25, range_km=9000)
    stations = example.stations.assign(rate=example.stations.rate + 15 * (np.arange(25) == 3))
    priors = example.truth
    model = tc.gia_model(
        stations, example.prior_mean, resolution=15, errors="student", priors=priors
    )
    exact = pm.sample(300, tune=200, chains=1, model=model, random_seed=1, progressbar=False)
    data = internals(model).data
    hypers = np.array([[*(priors[name] for name in FIXED), 0]])
    predictions = [
        predict_field(data.inflated(draw["noise_inflation"]), hypers, stations)
        for draw in internals(model).parameters.draws(exact, 100)
    ]
    means, sds = (np.array([one[name] for one in predictions]) for name in ("mean", "sd"))
    sd, ours = np.sqrt(means.var(0) + (sds**2).mean(0)), model.predict(None, stations)
    assert (abs(ours["mean"] - means.mean(0)) < 0.3 * sd).all()
    # Held weights overstate the information by 7/5 on average, and more for doubtful stations.
    assert (5 / 7) ** 0.5 < np.median(ours["sd"] / sd) < 1
    assert (ours["sd"] > 0.7 * sd).all()


@pytest.mark.parametrize("named", [True, False])
def test_rows_that_repeat_a_station_count_once(network, named):
    once = network if named else network.drop(columns="name")
    rows = [once.assign(lon=once.lon + 1e-7 * k, rate=once.rate + 0.1 * k) for k in (0, -1, 1)]
    thrice = pd.concat(rows, ignore_index=True)
    with pytest.warns(UserWarning, match="180 were merged into 60"):
        merged = model_of(thrice, priors=FIXED).leave_one_out(None)
    expected = model_of(once, priors=FIXED).leave_one_out(None)
    assert_allclose(merged[["rate", "z"]], expected[["rate", "z"]], atol=1e-8)
    assert len(model_of(thrice, priors=FIXED, merge_repeats=False).leave_one_out(None)) == 180


def test_other_stations_at_one_place_or_of_one_name_stay_apart(network):
    beside = network.assign(name=network.name + "B", rate=network.rate + 0.1)
    namesakes = network.assign(lat=network.lat - 1)
    model = model_of(pd.concat([network, beside, namesakes]), priors=FIXED)
    assert len(model.leave_one_out(None)) == 180


@pytest.mark.filterwarnings("error::terracal.FitWarning")
def test_a_prediction_warns_where_the_mesh_is_too_coarse_for_its_sd(network):
    model = model_of(network, priors=FIXED | {"range_km": 600})
    model.predict(None, network)
    with pytest.warns(tc.FitWarning, match="sd is too small at 1 of these 2 places"):
        sd = model.predict(None, {"lon": [network.lon[0], 100], "lat": [network.lat[0], -70]})["sd"]
    assert sd[1] < 0.8 * FIXED["sigma"]


@pytest.mark.parametrize(
    ("bounds", "pole"),
    [((-180, 180, -90, -60), -1), ((-75, -10, 58, 84), 1), ((0, 35, 53, 72), 0), (None, 0)],
)
def test_maps_near_a_pole_keep_areas_true(full_model, bounds, pole):
    view = View(bounds, internals(full_model).data.prior_mean)
    assert view.pole == pole
    lon, lat = np.meshgrid(view.lon_edges, view.lat_edges)
    (x_lat, x_lon), (y_lat, y_lon) = map(np.gradient, view.project(lon, lat))
    areas = ((x_lon * y_lat - x_lat * y_lon) / np.cos(np.radians(lat)))[1:-1, 1:-1]
    assert (areas > 0).all()  # not a mirror image
    assert (np.ptp(areas) < 0.01 * areas.mean()) == (bool(pole) or bounds is None)


def test_stations_without_a_vertical_are_left_out(network):
    stations = network.assign(east=1.0, north=2.0, rate=network.rate.where(network.index > 4))
    with pytest.warns(UserWarning, match="5 stations have no vertical"):
        assert len(model_of(stations, priors=FIXED).leave_one_out(None)) == 55
