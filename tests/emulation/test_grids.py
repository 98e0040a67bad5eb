"""Linear interpolation is exact for a linear field, whatever the grid's layout."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from terracal.emulation.outputs import OutputLayout, regrid


def plane(x, y):
    return 1 + 2 * x - 3 * y


def axis(name, values):
    return xr.DataArray(values, {name: values})


def interpolate(field, **points):
    grid = OutputLayout(field, None)
    weights, outside = grid.locate_places(points, len(points["x"]))
    return weights @ np.nan_to_num(grid.flatten(field)[0]), outside


@given(st.integers(0, 999), st.sampled_from(["axes", "stations", "curvilinear"]))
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
    found, outside = interpolate(field, x=x, y=y)
    np.testing.assert_array_equal(outside, (np.minimum(x, y) < 0) | (np.maximum(x, y) > 1))
    np.testing.assert_allclose(found[~outside], plane(x, y)[~outside], atol=1e-5)
    assert OutputLayout(field, None).axes() == ["x", "y"]


@pytest.mark.parametrize(
    ("dims", "axes"), [(("lat", "long"), ["long", "lat"]), (("row", "col"), ["row", "col"])]
)
def test_east_comes_before_north_but_indices_keep_their_order(dims, axes):
    assert OutputLayout(xr.DataArray(np.zeros((2, 3)), dims=dims), None).axes() == axes


def test_an_axis_may_have_one_node():
    found, outside = interpolate(axis("x", [2.0]) + 5, x=np.array([2.0, 3.0]))
    assert found.tolist() == [7, 7]
    assert outside.tolist() == [False, True]


def test_masked_cells_are_not_drawn_on():
    field = axis("x", [0.0, 1.0, 2.0, 3.0]).where([True, True, False, False]) + 5
    found, outside = interpolate(field, x=np.array([0.5, 1.5, 2.5]))
    assert outside.tolist() == [False, False, True]
    assert found[:2] == pytest.approx([5.5, 6])


def test_regridding_in_space_and_dates():
    def field(x, y, hours):
        values = plane(axis("x", x), axis("y", y)) + axis("time", hours)
        return values.assign_coords(time=pd.Timestamp("2020") + pd.to_timedelta(hours, "h"))

    coarse = field([0, 1.0], [1, 0.4, 0], [0, 6]).expand_dims(run=2)
    fine = field([0, 0.3, 0.9], [0.1, 0.7], [1, 2, 5]).transpose("y", "time", "x")
    grid = OutputLayout(fine, "time")
    xr.testing.assert_allclose(grid.label(regrid(coarse, grid)[1]), fine)
