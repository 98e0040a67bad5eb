"""How data are laid out, labelled, masked or given units must not change any function's result.

Each test rearranges one problem at random, and compares with the problem as bare arrays.
"""

import warnings

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import terracal as tc
from terracal.core.model import internals
from terracal.prepare.covariances import covariance_of

pytestmark = pytest.mark.filterwarnings("ignore:.*(missing|no vertical rate|repeat)")
few = settings(max_examples=6, phases=[Phase.generate])
generators = st.integers(0, 10**6).map(np.random.default_rng)
PER_METRE = {"m": 1, "cm": 100, "mm": 1000, "kilometres": 1e-3}
RNG = np.random.default_rng(0)

LON, LAT = np.arange(-20.0, 21, 5), np.arange(50.0, 63, 2)
DAYS = np.array([0.0, 200, 400])
GRID = xr.DataArray(
    np.zeros((3, 7, 9)),
    {"time": ("time", DAYS, {"units": "days since 2000-01-01"}), "lat": LAT, "lon": LON},
    ("time", "lat", "lon"),
    attrs={"units": "m"},
)
DESIGN = pd.DataFrame({"width": np.linspace(6, 12, 7)}, [f"run{k}" for k in range(4, 11)])


def bump(width, shift=0):
    distance = np.hypot(GRID["lon"] - shift, 2 * (GRID["lat"] - 56))
    values = (1 + GRID["time"].values[:, None, None] / 400) * np.exp(
        -((distance.T / width) ** 2)
    ).values
    return GRID.copy(data=values)


RUNS = xr.concat(map(bump, DESIGN["width"]), pd.Index(DESIGN.index, name="run"))
FIELD = bump(9, 2) + 0.01 * RNG.normal(size=GRID.shape)
FIELD.attrs["units"] = "m"
SD = FIELD.copy(data=RNG.uniform(0.01, 0.02, GRID.shape))


def in_other_units(array, rng, power=1, suffix=""):
    units = rng.choice(list(PER_METRE))
    marked = f"{units}{suffix}" if power == 1 else f"{units}^{power}"
    return (array * PER_METRE[units] ** power).assign_attrs(units=marked)


def rearranged(array, rng, *, times=True):
    """Transposed and permuted, in other units, longitudes, names and epochs."""
    array = in_other_units(array, rng).transpose(*rng.permutation(array.dims))
    array = array.isel({dim: rng.permutation(size) for dim, size in array.sizes.items()})
    if "time" in array.dims and times:
        days = array["time"].values
        dates = cftime.num2date(days, "days since 2000-01-01")
        other = [
            ("time", 24 * (days - 366), {"units": "hours since 2001-01-01"}),
            pd.Timestamp("2000-01-01") + pd.to_timedelta(days, "D"),
            dates,
        ]
        array = array.assign_coords(time=other[rng.integers(3)])
    if "lon" in array.coords:
        array = array.assign_coords(lon=array["lon"] % 360 if rng.random() < 0.7 else array["lon"])
        array = array.rename(lon=rng.choice(["Longitude", "long"])) if rng.random() < 0.5 else array
    return array


def shuffled(table, rng):
    return table.iloc[rng.permutation(len(table))]


def sorted_rows(*columns):
    rows = np.column_stack(columns)
    return rows[np.lexsort(rows.round(6).T[::-1])]


NAMES = [f"S{k}" for k in range(12)]
X = pd.DataFrame(RNG.uniform(-5e3, 5e3, (12, 2)), NAMES, ["east", "north"])
LOOK = np.array([-0.6, -0.1, 0.79]) + RNG.uniform(-0.004, 0.004, (12, 3))
VALUE = (tc.mogi(X.values, 0, 0, depth=2500, volume_change=3e6) * LOOK).sum(1)
KNOWN = 1e-6 * (np.exp(-np.linalg.norm(X.values[:, None] - X.values, axis=-1) / 3e3) + np.eye(12))


def by_station(values, **others):
    return xr.DataArray(values, {"station": NAMES} | others, attrs={"units": "m"})


def scrambled_source(rng, value=VALUE):
    x = by_station(X.values, axis=["east", "north"])
    look = pd.DataFrame(LOOK, NAMES, ["look_e", "look_n", "look_u"])
    known = xr.DataArray(KNOWN, {"station": NAMES, "other_station": NAMES})
    known = known.isel(station=rng.permutation(12), other_station=rng.permutation(12))
    return tc.observations(
        rearranged(x, rng),
        rearranged(by_station(value), rng),
        look=shuffled(shuffled(look, rng).T, rng).T,
        covariance=in_other_units(known, rng, 2),
        elevation=rearranged(by_station(100.0 * np.arange(12)), rng),
    )


@few
@given(generators)
def test_observations_and_the_multi_source_model(rng):
    gap = rng.integers(12)
    source = scrambled_source(rng, np.ma.masked_where(np.arange(12) == gap, VALUE))
    model = tc.multi_source_model({"a": source}, bias=False, discrepancy="none")
    (found,) = internals(model).data.sources.values()
    rows = (found["elevation"].values / 100).round().astype(int)
    assert sorted(rows) == [k for k in range(12) if k != gap]
    assert_allclose(found["x"], X.values[rows])
    assert_allclose(found["value"], VALUE[rows])
    assert_allclose(found["look"], LOOK[rows])
    assert_allclose(covariance_of(found), KNOWN[np.ix_(rows, rows)])


def test_predictions_at_labelled_points():
    fixed = {"east": 0, "north": 0, "volume_change": 3e6, "offset": 0}
    source = tc.observations(X, VALUE, look=(0, 0, 1), sd=0.001, units="m")
    model = tc.multi_source_model({"a": source}, bias=False, discrepancy="none", priors=fixed)
    fit = xr.DataTree.from_dict(
        {"posterior": xr.Dataset({"depth": (("chain", "draw"), [[2500.0]])})}
    )
    uplift = tc.mogi(X.values, 0, 0, depth=2500, volume_change=3e6)[:, 2]
    in_km = xr.DataArray(X.values.T / 1e3, dims=("axis", "point"), attrs={"units": "km"})
    for points in in_km, tc.observations(in_km, VALUE), X[["north", "east"]]:
        predicted = model.predict(fit, {"a": points})["a"]
        assert_allclose(predicted["forward"], uplift)
        assert_allclose(predicted["x"], X)


@few
@given(generators)
def test_an_ensemble(rng):
    outputs = RUNS.isel(run=rng.permutation(7)).transpose(*rng.permutation(RUNS.dims))
    table = outputs.isel(time=0, lat=3).transpose("run", "lon").to_pandas().rename_axis(None)
    separate = [RUNS[0], *(rearranged(run, rng) for run in RUNS[1:])]
    inputs = shuffled(DESIGN, rng)
    for given_outputs, right in [(outputs, RUNS), (table, RUNS[:, 0, 3]), (separate, RUNS)]:
        runs = tc.ensemble(inputs, given_outputs)
        assert runs.inputs.equals(inputs)
        assert_allclose(runs.outputs.transpose(*right.dims), right.sel(run=inputs.index.values))


@pytest.fixture(scope="module")
def emulator():
    return tc.emulate(tc.ensemble(DESIGN, RUNS), eofs=2)


def forms(rng):
    """A masked field with its errors: as maps, and as a table in which some rows come twice."""
    field = FIELD.where(rng.random(FIELD.shape) < 0.8)
    value = rearranged(field, rng)
    both = xr.Dataset({"value": field, "sd": SD})
    table = both.assign_coords(lon=both["lon"] % 360).to_dataframe().reset_index()
    table["time"] = (pd.Timestamp("2000-01-01") + pd.to_timedelta(table["time"], "D")).astype(str)
    table[["value", "sd"]] *= 1000
    table = shuffled(pd.concat([table, table[:50]], ignore_index=True), rng)
    table.attrs["units"] = "mm"
    right = both.to_dataframe().reset_index().dropna()
    return value, table, right


@few
@given(generators)
def test_a_simulators_observations(emulator, rng):
    value, table, right = forms(rng)
    for observed, sd in [(value, rearranged(SD, rng)), (table, None)]:
        (record,) = internals(tc.multi_fidelity_model(emulator, observed, sd=sd)).data.records
        found = record.observed
        places = (found.points[name] for name in ("time", "lat", "lon"))
        assert_allclose(sorted_rows(*places, found.values, found.sd), right, atol=1e-9)


@few
@given(generators)
def test_a_warped_simulators_observations(emulator, rng):
    value, table, right = forms(rng)
    landmarks = pd.DataFrame({"lat": [52, 60, 52], "lon": [350, 0, 10]})
    for observed in value, table:
        model = tc.deformation_model(emulator, observed, landmarks=landmarks, form="unwarped")
        found = internals(model).data.records[0].scene.observed
        rows = sorted_rows(DAYS[found["step"]], *found["x"].values.T[::-1], found["value"])
        assert_allclose(rows, right.drop(columns="sd"), atol=1e-9)


@pytest.fixture(scope="module")
def warp():
    return tc.fit_warp(bump(9)[0], FIELD[0], landmarks=3, shrink=False)


@settings(few, max_examples=3)
@given(generators)
def test_a_warp(warp, rng):
    simulated, observed = rearranged(bump(9)[0], rng), rearranged(FIELD[0], rng)
    other = tc.fit_warp(simulated, observed, landmarks=3, shrink=False)
    place = pd.DataFrame({"lat": [56.0], "lon": [359.0]})
    assert_allclose(other.displacement(place), warp.displacement([[-1, 56]]), atol=1e-3)
    assert warp.displacement([[0, 56]])[0, 0] == pytest.approx(2, abs=0.3)
    moved = warp.apply(simulated, points=place)
    assert_allclose(moved, warp.apply(bump(9)[0], points=[[-1, 56]]))


WORLD = tc.simulated_uplift(20)


@few
@given(generators)
def test_an_uplift_models_stations(rng):
    table = WORLD.stations.set_index("name")
    rate = table["rate"].where(np.arange(20) != rng.integers(20))

    def marked(column):
        array = xr.DataArray(shuffled(column, rng)) / 1000
        return in_other_units(array, rng, suffix="/yr")

    columns = {"lon": shuffled(table["lon"] % 360, rng), "lat": shuffled(table["lat"], rng)}
    columns |= {"rate": marked(rate), "sd": marked(table["sd"])}
    prior = WORLD.prior_mean.assign_attrs(units="mm/yr")
    found = internals(tc.gia_model(columns, prior, resolution=30)).data.measurements
    assert sorted(found.name) == sorted(rate.dropna().index)
    right = table.loc[found.name]
    assert_allclose(np.c_[found.footprints.lat, found.rate, found.sd], right[["lat", "rate", "sd"]])
    assert_allclose(found.footprints.lon % 360, right["lon"] % 360)


@few
@given(generators)
def test_the_chi_square_test_and_the_models_covariance(rng):
    runs, observed = RUNS[:, 0] + 0.01 * rng.normal(size=RUNS[:, 0].shape), FIELD[0]
    runs.attrs["units"] = "m"
    seen = rng.random(observed.shape) < 0.8
    flat = runs.values[:, seen]
    residual = observed.values[seen] - flat.mean(0)
    total = np.cov(flat, rowvar=False) + np.diag(SD[0].values[seen] ** 2)
    error = tc.error_covariance(rearranged(runs, rng), kernel="gaussian")
    for predicted in error.mean, rearranged(runs.mean("run", keep_attrs=True), rng):
        values, sd = rearranged(observed.where(seen), rng), rearranged(SD[0], rng)
        result = tc.chi_square_test(values, predicted, error.sample_matrix(), sd=sd)
        assert result["chi_square"].iloc[1] == pytest.approx(
            residual @ np.linalg.solve(total, residual)
        )
        assert result["dof"].iloc[1] == seen.sum()


@few
@given(generators)
def test_a_linear_covariance_and_a_known_one(rng):
    slopes = pd.DataFrame(0.01 * rng.normal(size=(12, 3)), NAMES, list("abc"))
    spread = pd.DataFrame(np.diag([1.0, 2, 3]) + 0.5, list("abc"), list("abc"))
    total = slopes.values @ spread.values @ slopes.values.T + KNOWN
    c_mod = tc.linear_covariance(shuffled(slopes, rng), shuffled(shuffled(spread, rng).T, rng))
    observed = tc.observations(X, VALUE, covariance=KNOWN).assign_coords(station=("point", NAMES))
    predicted = pd.Series(0.001 * np.arange(12), NAMES)
    result = tc.chi_square_test(
        observed.isel(point=rng.permutation(12)), shuffled(predicted, rng), c_mod
    )
    residual = VALUE - predicted.values
    assert result["chi_square"].iloc[1] == pytest.approx(
        residual @ np.linalg.solve(total, residual)
    )


def test_masked_cells_have_no_say_in_a_covariance_function():
    x, runs = np.arange(30.0), RNG.normal(size=(40, 30)).cumsum(axis=1)
    masked = np.ma.masked_equal(np.where(x < 20, runs, -9999), -9999)
    with warnings.catch_warnings(action="ignore"):
        found = tc.error_covariance(masked, x, kernel="gaussian")
    assert_allclose(found.empirical, tc.error_covariance(runs[:, :20], x[:20]).empirical)


def test_a_model_in_a_calendar_of_360_days_is_saved_whole(tmp_path):
    dates = cftime.num2date([0, 59, 400], "days since 2000-01-01", "360_day")  # with 30 February
    emulator = tc.emulate(tc.ensemble(DESIGN, RUNS[:, :, 3].assign_coords(time=dates)), eofs=1)
    observed = FIELD[:, 3].assign_coords(time=dates)
    model = tc.multi_fidelity_model(emulator, observed, sd=0.1, discrepancy="none")
    draws = xr.Dataset({"width": (("chain", "draw"), [[8.0, 9]])})
    fit = xr.DataTree.from_dict({"posterior": draws})
    tc.save(model, fit, tmp_path / "fit.nc")
    loaded, _ = tc.load(tmp_path / "fit.nc")
    xr.testing.assert_allclose(loaded.predict(fit), model.predict(fit))


def test_a_point_in_a_global_grids_seam_keeps_its_place():
    lon = np.arange(0, 360, 30.0)
    runs = xr.DataArray(np.outer(DESIGN, 2 + np.sin(lon)), {"lon": lon}, ("run", "lon"))
    observed = pd.DataFrame({"lon": [-15, 15, 200], "value": [18, 19, 17]})
    model = tc.multi_fidelity_model(tc.emulate(tc.ensemble(DESIGN, runs)), observed)
    (record,) = internals(model).data.records
    assert_allclose(record.reading.places.coordinates["lon"], [345, 15, 200])


def test_values_that_fix_a_parameter_are_paired_with_its_sources():
    sources = tc.simulated_images(side=4, images=2).sources
    offsets = pd.Series([2.0, 1.0], list(sources)[::-1])
    for given_offsets in offsets, xr.DataArray(offsets.rename_axis("source")):
        model = tc.multi_source_model(sources, priors={"offset": given_offsets})
        assert internals(model).parameters.fixed_values()["offset"].tolist() == [1, 2]


def test_a_body_takes_labelled_points_in_any_order_and_units():
    body = {"east": 300, "north": -200, "depth": 2500, "volume_change": 3e6}
    in_km = by_station(X.values[:, ::-1] / 1e3, axis=["north", "east"]).assign_attrs(units="km")
    assert_allclose(tc.mogi(in_km.T, **body), tc.mogi(X.values, **body))
    spread = pd.DataFrame({"depth": {"depth": 1e4}})
    found, right = (tc.linear_covariance(tc.mogi, spread, x=x, parameters=body) for x in (in_km, X))
    assert_allclose(found, right, rtol=1e-6, atol=1e-15)
