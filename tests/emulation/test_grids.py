"""Linear interpolation is exact for a linear field, whatever the grid's layout."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import example, given
from hypothesis import strategies as st

import terracal as tc
from terracal.core.model import internals
from terracal.emulation.outputs import OutputLayout, regrid
from terracal.geo.sphere import lon_lat, unit_vectors, wrap


def plane(x, y):
    return 1 + 2 * x - 3 * y


def axis(name, values):
    return xr.DataArray(values, {name: values})


def interpolate(field, **points):
    grid = OutputLayout(field, None)
    weights, outside = grid.locate_places(points, len(next(iter(points.values()))))
    return weights @ np.nan_to_num(grid.flatten(field)[0]), outside


@given(st.integers(0, 999), st.sampled_from(["axes", "stations", "curvilinear"]))
@example(439, "curvilinear")
def test_a_plane_is_reproduced(seed, layout):
    rng = np.random.default_rng(seed)
    x, y = (axis(name, rng.permutation([0, 1, *rng.random(4)])) for name in "xy")
    field = plane(x, y).transpose(*rng.permutation(["x", "y"]))
    if layout == "stations":
        field = field.stack(station=["x", "y"]).reset_index("station")
    elif layout == "curvilinear":
        x, y = (each.values for each in xr.broadcast(x, y))
        field = xr.DataArray(plane(x, y), {"x": (("i", "j"), x), "y": (("i", "j"), y)}, ("i", "j"))
    x, y = rng.uniform(-0.2, 1.2, (2, 30))
    actual, outside = interpolate(field, x=x, y=y)
    np.testing.assert_array_equal(outside, (np.minimum(x, y) < 0) | (np.maximum(x, y) > 1))
    np.testing.assert_allclose(actual[~outside], plane(x, y)[~outside], atol=1e-5)
    assert OutputLayout(field, None).axes() == ["x", "y"]


@pytest.mark.parametrize(
    ("dims", "axes"), [(("lat", "long"), ["long", "lat"]), (("row", "col"), ["row", "col"])]
)
def test_east_comes_before_north_but_indices_keep_their_order(dims, axes):
    assert OutputLayout(xr.DataArray(np.zeros((2, 3)), dims=dims), None).axes() == axes


def test_an_axis_may_have_one_node():
    actual, outside = interpolate(axis("x", [2.0]) + 5, x=np.array([2.0, 3.0]))
    assert actual.tolist() == [7, 7]
    assert outside.tolist() == [False, True]


def test_masked_cells_get_no_weight():
    field = axis("x", [0.0, 1.0, 2.0, 3.0]).where([True, True, False, False]) + 5
    actual, outside = interpolate(field, x=np.array([0.5, 1.5, 2.5]))
    assert outside.tolist() == [False, False, True]
    assert actual[:2] == pytest.approx([5.5, 6])


def test_regridding_in_space_and_dates():
    def field(x, y, hours):
        values = plane(axis("x", x), axis("y", y)) + axis("time", hours)
        return values.assign_coords(time=pd.Timestamp("2020") + pd.to_timedelta(hours, "h"))

    coarse = field([0, 1.0], [1, 0.4, 0], [0, 6]).expand_dims(run=2)
    fine = field([0, 0.3, 0.9], [0.1, 0.7], [1, 2, 5]).transpose("y", "time", "x")
    grid = OutputLayout(fine, "time")
    xr.testing.assert_allclose(grid.label(regrid(coarse, grid)[1]), fine)


def smooth(lon, lat):
    return unit_vectors(lon, lat) @ [1.0, 2, 3]


def on_globe(lon, lat, layout="axes", west=-180):
    """Return a smooth field on a grid of these meridians and parallels."""
    x, y = np.meshgrid(lon := wrap(np.asarray(lon, float), west), lat)
    if layout == "axes":
        return xr.DataArray(smooth(x, y), [("lat", lat), ("lon", lon)])
    x, y, dims = (x, y, ("j", "i")) if layout == "curvilinear" else (x.ravel(), y.ravel(), "cell")
    return xr.DataArray(smooth(x, y), {"lon": (dims, x), "lat": (dims, y)}, dims)


LAYOUTS = ["axes", "curvilinear", "scattered"]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("middle", "west", "step"), [(0, 0, 2), (180, -180, -2), (-90, 0, 2)])
def test_a_region_covers_itself_and_no_more(layout, middle, west, step):
    field = on_globe(middle + np.arange(-19, 20, 2)[:: step // 2], np.arange(40, 61), layout, west)
    lon = middle + np.array([0, -0.4, 360.4, -378, 21, -21, 120, 180])
    actual, outside = interpolate(field, lon=lon, lat=np.full(8, 50.5))
    assert outside.tolist() == [False] * 4 + [True] * 4
    np.testing.assert_allclose(actual[:4], smooth(lon[:4], 50.5), atol=1e-3)
    assert np.ptp(OutputLayout(field, None).columns()["lon"]) == 38


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("meridians", [np.arange(2.5, 360, 5), np.arange(360, -1, -5)])
def test_a_global_grid_joins_up_and_covers_the_poles(layout, meridians):
    field = on_globe(meridians[:72], np.arange(87.5, -90, -5), layout, 0)
    lon, lat = np.random.default_rng(0).uniform([-360, -90], [360, 90], (300, 2)).T
    lon[:4], lat[:4] = [0, 359.9, 40, -140], [10, 0, 90, -89]
    actual, outside = interpolate(field, lon=lon, lat=lat)
    assert not outside.any()
    np.testing.assert_allclose(actual, smooth(lon, lat), atol=0.01)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_belt_does_not_cover_the_poles(layout):
    field = on_globe(np.arange(0, 360, 5), np.arange(-30, 31, 5), layout)
    outside = interpolate(field, lon=np.full(4, 178.0), lat=np.array([29, 45, 90, -60]))[1]
    assert outside.tolist() == [False, True, True, True]


@pytest.mark.parametrize("shift", [0, 0.33], ids=["over", "beside"])
def test_a_polar_stereographic_grid(shift):
    def place(x, y):
        return lon_lat(np.stack(np.broadcast_arrays(x + shift, y, -1.0), -1))

    lon, lat = place(*np.meshgrid(*[np.linspace(-0.3, 0.3, 30)] * 2))
    coords = {
        "XLONG": (("j", "i"), lon, {"units": "degree_east"}),
        "nav_lat": (("j", "i"), lat),
    }
    field = xr.DataArray(smooth(lon, lat), coords, ("j", "i"))
    x, y = np.random.default_rng(0).uniform(-0.6, 0.6, (2, 2000))
    lon, lat = place(x, y)
    actual, outside = interpolate(field, XLONG=lon, nav_lat=lat)
    out = np.maximum(abs(x), abs(y))
    assert not outside[out < 0.295].any() and outside[out > 0.33].all()
    np.testing.assert_allclose(actual[out < 0.295], smooth(lon, lat)[out < 0.295], atol=5e-3)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_fidelities_with_other_conventions_and_spellings(layout):
    coarse = on_globe(np.arange(3, 360, 6), np.arange(-57, 60, 6), layout, 0)
    coarse = coarse.rename(lon="Longitude", lat="latitude").expand_dims(run=1)
    fine = on_globe(np.arange(-179, 180, 4), np.arange(-58, 60, 4), layout)
    grid = OutputLayout(fine, None)
    moved = grid.label(regrid(coarse, grid, strict=True)[0])
    # A triangle's error is up to about its diagonal squared over 4, times the field's curvature.
    bound = 2 * np.radians(6) ** 2 / 4 * np.sqrt(14)
    xr.testing.assert_allclose(moved.where(abs(fine["lat"]) < 57, fine), fine, atol=bound)
    regional = on_globe(np.arange(-60, 60, 6), np.arange(-57, 60, 6), layout).expand_dims(run=1)
    with pytest.raises(ValueError, match="cheaper fidelity's grid lacks"):
        regrid(regional, grid, strict=True)


def test_longitudes_in_radians_are_a_circle_too():
    field = on_globe(np.arange(171, 190, 2), np.arange(40, 50), "scattered")
    radians = {n: ("cell", np.radians(field[n].values), {"units": "radian"}) for n in field.coords}
    lon, lat = np.radians([[180, 0], [45, 45]])
    actual, outside = interpolate(field.assign_coords(radians), lon=lon, lat=lat)
    assert outside.tolist() == [False, True]
    assert actual[0] == pytest.approx(smooth(180, 45), abs=1e-3)


def test_times_are_regridded_as_times():
    def series(values, units, calendar):
        return axis("time", values).assign_coords(
            time=("time", values, {"units": units, "calendar": calendar})
        )

    cheap = series([0.0, 1000], "days since 2000-01-01", "360_day").expand_dims(run=1)
    costly = series([0.0, 24 * 31], "hours since 2001-01-01", "noleap")
    for time in None, "time":
        assert regrid(cheap, OutputLayout(costly, time)).ravel() == pytest.approx([360, 390])


def test_dates_of_any_calendar_are_emulated_saved_and_calibrated(tmp_path):
    dates = xr.date_range("2000-01-30", periods=5, freq="30D", calendar="360_day", use_cftime=True)
    rate, days = np.linspace(0, 1, 8), 30.0 * np.arange(5)
    outputs = axis("run", rate).drop_vars("run") * xr.DataArray(days, [("time", dates)])
    tc.save(tc.emulate(tc.ensemble({"rate": rate}, outputs * axis("x", [1, 2]))), tmp_path / "e.nc")
    emulator = tc.load(tmp_path / "e.nc")
    predicted = emulator.predict([0.5])["mean"].sel(time=dates[1], x=2)
    assert predicted.item() == pytest.approx(30, rel=0.01)
    seen = pd.DataFrame({"time": ["2000-03-15", "2000-04-15"], "x": 1, "value": [22.5, 37.5]})
    model = tc.multi_fidelity_model(emulator, seen, sd=0.1)
    at = internals(model).data.records[0].reading.stack
    assert at.predict(np.array([[0.5]]))[0][0] == pytest.approx(seen["value"], rel=0.01)
