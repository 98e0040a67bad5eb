import numpy as np
import pytest
import xarray as xr

import terracal as tc
from terracal.core.model import internals


def spoil(column, value):
    def change(stations, prior):
        stations = stations.astype({column: object})
        stations.loc[7, column] = value
        return {"stations": stations}

    return change


def with_units(stations, units):
    stations = stations.copy()
    stations.attrs["units"] = units
    return stations


CASES = [
    (spoil("lon", np.nan), r"Row 7 of the stations \('S007'\) has lon = NaN"),
    (spoil("lat", None), "Row 7 .* lat = NaN"),
    (spoil("rate", np.inf), "Row 7 .* rate = inf"),
    (spoil("rate", "n/a"), "Row 7 .* rate = 'n/a'"),
    (spoil("sd", 0), "Row 7 .* sd = 0.*positive"),
    (spoil("sd", -0.5), "Row 7 .* sd = -0.5.*positive"),
    (spoil("lon", 512_000), "Row 7 .* degrees"),
    (lambda s, p: {"stations": s.rename(columns={"lon": "lat", "lat": "lon"})}, "±90.*swapped"),
    (lambda s, p: {"stations": s.drop(columns="sd")}, "no column 'sd'"),
    (lambda s, p: {"stations": s[:0]}, "no rows"),
    (lambda s, p: {"stations": "rates.tab"}, "tc.read_stations"),
    (lambda s, p: {"stations": dict(s) | {"sd": [1, 2]}}, r"'sd' .* shape \(2,\)"),
    (lambda s, p: {"stations": s.assign(footprint_km=-3)}, "footprint_km = -3"),
    (lambda s, p: {"stations": s.assign(rate=s.rate / 1e3, sd=s.sd / 1e3)}, "look like m/yr"),
    (lambda s, p: {"stations": s.assign(rate=s.rate / 1e3)}, "look like m/yr"),
    (lambda s, p: {"stations": s.assign(rate=s.rate / 1e3), "prior_mean": 0 * p}, "like m/yr"),
    (lambda s, p: {"stations": with_units(s, "m/yr")}, "which no uplift is"),
    (lambda s, p: {"prior_mean": p / 1e3}, "prior mean looks like m/yr"),
    (lambda s, p: {"prior_mean": p.sel(lat=slice(0, 90))}, "does not cover .* lat 2.5 to 87.5"),
    (lambda s, p: {"prior_mean": p.sel(lon=slice(0, 90))}, "does not cover .*lon 2.5 to 87.5"),
    (lambda s, p: {"prior_mean": p.where(p.lat > 0)}, "does not cover .* NaN cells"),
    (lambda s, p: {"prior_mean": p.rename(lat="lon", lon="lat")}, "swapped"),
    (lambda s, p: {"prior_mean": p.rename(lat="row")}, "coordinate called 'lat'"),
    (lambda s, p: {"prior_mean": p.expand_dims(time=2)}, "Select one map"),
    (lambda s, p: {"prior_mean": xr.Dataset({"a": p, "b": p})}, "one variable"),
    (lambda s, p: {"prior_mean": p.values}, "must be an xarray.DataArray"),
    (lambda s, p: {"sigma_map": p}, "cannot be negative"),
    (lambda s, p: {"sigma_map": 0 * p}, "zero at every station"),
    (lambda s, p: {"sigma_map": abs(p).where(p.lat > 0)}, "sigma_map does not cover"),
    (lambda s, p: {"zero_mask": p}, "true or false"),
    (lambda s, p: {"zero_sd": 0}, "positive"),
    (lambda s, p: {"resolution": 0}, "resolution is 0"),
    (lambda s, p: {"resolution": 100}, "Give degrees"),
    (lambda s, p: {"station_resolution": 20}, "station_resolution is 20"),
    (lambda s, p: {"site_noise": 0.5}, "True or False"),
    (lambda s, p: {"areas": s}, "west, east, south and north"),
    (lambda s, p: {"areas": {"region": [(0, 9, 5, 1)], "rate": 1, "sd": 1}}, "Row 0 of the areas"),
    (lambda s, p: {"priors": {"sigma": 0}}, "no field"),
    (lambda s, p: {"priors": {"range": 500}}, "Did you mean 'range_km'"),
]


@pytest.mark.parametrize("change, message", CASES, ids=[message for _, message in CASES])
def test_the_message_names_the_cause(example, change, message):
    good = {"stations": example.stations, "prior_mean": example.prior_mean, "resolution": 15}
    with pytest.raises(ValueError, match=message):
        tc.gia_model(**good | change(example.stations, example.prior_mean))


@pytest.mark.parametrize(
    "change",
    [
        lambda s, p: (with_units(s, "millimeters/year"), p.assign_attrs(units="mm a-1")),
        lambda s, p: (
            s.assign(rate=s.rate / 1e3, sd=s.sd / 1e3),
            (p / 1e3).assign_attrs(units="m/yr"),
        ),
        lambda s, p: (with_units(s, "mmyr-1"), p),
        lambda s, p: (s.query("lon > 0"), p.sel(lon=slice(0, 180)) / 1e3),
        lambda s, p: (s.assign(rate=0.0), p),
        lambda s, p: (s[:1].assign(rate=0.001), p),
        lambda s, p: (s.assign(name="same", lon=5.0, lat=5.0), p),
        lambda s, p: (s.rename(columns={"lon": "Longitude", "lat": " LAT"}), p),
        lambda s, p: (s.rename(columns={"lon": "lng"}), p.rename(lon="lons", lat="y")),
        lambda s, p: ({"long": "yes"} | dict(s.rename(columns={"lon": "longitude"})), p),
    ],
)
def test_unusual_but_sound_input_is_accepted(example, change):
    model = tc.gia_model(*change(example.stations, example.prior_mean), resolution=15)
    normal = internals(model).observations.normal({"range_km": 9000, "sigma": 1, "site_sd": 1})
    assert np.isfinite(normal.score()).all()


def test_bad_requests_for_predictions(example, fit_of):
    north = example.prior_mean.sel(lat=slice(0, 90))
    model = tc.gia_model(example.stations.query("lat > 0"), north, resolution=12)
    fit = fit_of(**example.truth)
    for request, message in [
        (lambda: model.predict(fit, {"lon": [0, 0], "lat": [9, -9]}), "not cover .* Row 1"),
        (lambda: model.predict(fit, {"lon": 0, "lat": 120}), "swapped"),
        (lambda: model.predict(fit, samples=-1), "samples is -1"),
        (lambda: model.average(fit, {"south": (0, 9, -9, 9)}), "not cover .*'south'"),
        (lambda: model.average(fit, (0, 9, 0, 9)), "dict by name"),
        (lambda: model.plot(fit, bounds=(0, 9, -30, -20)), "not cover"),
        (lambda: model.predict(fit_of(sigma=1)), "another model"),
    ]:
        with pytest.raises(ValueError, match=message):
            request()


def test_an_area_that_comes_twice_counts_once(example):
    areas = {
        "region": [(0, 20, 50, 60), (30, 40, 0, 9), (0, 20, 50, 60)],
        "rate": [1, 2, 1],
        "sd": 1,
    }
    with pytest.warns(UserWarning, match="repeat"):
        model = tc.gia_model(example.stations, example.prior_mean, areas=areas, resolution=15)
    measured = internals(model).data.measurements
    assert measured.rate[~measured.is_station].tolist() == [1, 2]
