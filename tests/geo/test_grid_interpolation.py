"""Grids against SciPy's interpolation, and at their seams, poles, edges and gaps."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RegularGridInterpolator

from terracal.geo.grids import Grid, LonLatGrid, bracket
from terracal.geo.sphere import unit_vectors, wrap

SLOPE = np.array([0.3, -0.5, 0.8])


def linear(lon, lat):
    lon, lat = np.asarray(lon, float), np.asarray(lat, float)
    return xr.DataArray(unit_vectors(lon, lat[:, None]) @ SLOPE, {"lat": lat, "lon": lon})


GLOBE = linear(np.arange(0.5, 360), np.arange(-89.5, 90))
AXES = st.lists(st.floats(0.1, 5), min_size=2, max_size=12).map(np.cumsum)
GENERATORS = st.integers(0, 2**32).map(np.random.default_rng)
GAPS = st.sampled_from([0, 0.2])


def random_values(rng, x, y, gaps):
    values = rng.normal(size=(len(y), len(x)))
    values.flat[1:] = np.where(rng.random(values.size - 1) < gaps, np.nan, values.flat[1:])
    return values


def by_scipy(x, y, values, points):
    return RegularGridInterpolator((x, y), values.T, bounds_error=False)(points)


@given(AXES, GENERATORS)
def test_a_bracket_gives_back_the_position_held_to_the_axis(axis, rng):
    positions = np.append(axis, rng.uniform(axis[0] - 1, axis[-1] + 1, 50))
    cell, fraction = bracket(axis, positions)
    assert np.all((cell >= 0) & (cell < len(axis) - 1) & (fraction >= 0) & (fraction <= 1))
    assert_allclose(axis[cell] + fraction * np.diff(axis)[cell], positions.clip(axis[0], axis[-1]))


@given(AXES, AXES, GAPS, GENERATORS)
def test_a_grid_is_nan_where_scipy_is_and_equal_elsewhere(x, y, gaps, rng):
    grid = Grid(x, y, random_values(rng, x, y, gaps))
    points = grid.frame.from_unit(rng.uniform(-0.2, 1.2, (200, 2)))
    assert_allclose(grid.at(points), by_scipy(x, y, grid.values, points), atol=1e-12)
    assert_allclose(grid.at(grid.nodes), grid.values.ravel(), atol=1e-12)


@given(AXES, AXES, GAPS, GENERATORS)
def test_sampling_fills_gaps_and_the_outside(x, y, gaps, rng):
    grid = Grid(x, y, random_values(rng, x, y, gaps))
    points = grid.frame.from_unit(rng.uniform(-0.2, 1.2, (200, 2)))
    expected = by_scipy(x, y, grid.values, points.clip([x[0], y[0]], [x[-1], y[-1]]))
    values, known = grid.sample(points)[0], np.isfinite(expected)
    assert np.isfinite(values).all()
    assert_allclose(values[known], expected[known], atol=1e-12)


@given(AXES, AXES, st.floats(-180, 180), GAPS, GENERATORS)
def test_a_regional_map_is_scipys_in_any_convention(x, lat, west, gaps, rng):
    lon, values = west + x, random_values(rng, x, lat, gaps)
    grid = LonLatGrid(xr.DataArray(values, {"lat": lat, "lon": wrap(lon)})[::-1], "grid")
    points = rng.uniform([lon[0], lat[0]], [lon[-1], lat[-1]], (200, 2))
    found = grid.at(points[:, 0] + rng.choice([-360, 0, 360], 200), points[:, 1])
    assert_allclose(found, by_scipy(lon, lat, values, points), atol=1e-7)  # axes round to 1e-9°


@given(st.integers(4, 40), st.integers(-180, 0), GAPS, GENERATORS)
def test_a_global_map_is_scipys_with_its_first_column_repeated(columns, west, gaps, rng):
    lon, lat = np.linspace(west, west + 360, columns + 1), np.linspace(-80, 80, 9)
    values = random_values(rng, lon[:-1], lat, gaps)
    grid = LonLatGrid(xr.DataArray(values, {"lat": lat, "lon": lon[:-1]}), "grid")
    points = rng.uniform([west, -80], [west + 360, 80], (200, 2))
    expected = by_scipy(lon, lat, np.c_[values, values[:, 0]], points)
    assert_allclose(grid.at(*points.T), expected, atol=1e-7)


@pytest.mark.parametrize(
    "grid",
    [
        GLOBE,
        GLOBE.T.rename(lon="Longitude", lat="Lat").expand_dims("time"),
        linear(np.arange(-180, 181), np.arange(90, -91, -1)),
        linear(np.arange(-180, 180), np.arange(90, -90, -1)).to_dataset(name="uplift"),
        linear(np.arange(359, -1, -1), np.arange(-89.5, 90)),
        linear(np.arange(360), np.linspace(-90.00001, 90.00001, 181)),
    ],
)
def test_grids_of_any_layout_are_right_at_seams_and_poles(grid):
    lon, lat = np.meshgrid(
        [-180, -179.9, -0.2, 0, 0.2, 179.7, 180, 359.9, 360], [-90, -89.8, 3, 90]
    )
    assert_allclose(
        LonLatGrid(grid, "grid").at(lon, lat), unit_vectors(lon, lat) @ SLOPE, atol=3e-4
    )


@pytest.mark.parametrize("centre", [0, 180])
def test_a_regional_grid_covers_its_cells_and_no_more(centre):
    grid = LonLatGrid(
        linear((centre + np.arange(-10, 11) + 180) % 360 - 180, np.arange(21)), "grid"
    )
    lon = centre + np.array([0.5, -10.4, 10.4, -10.6, 10.6, 0, 180])
    lat = np.array([5, 0, 20.4, 5, 5, 20.6, 5])
    assert_allclose(grid.at(lon, lat)[:3], unit_vectors(lon, lat)[:3] @ SLOPE, atol=0.01)
    assert np.isnan(grid.at(lon, lat)[3:]).all()


def test_a_grid_gives_back_its_own_values_beside_gaps():
    gappy = GLOBE.where(GLOBE > 0.2)
    assert_allclose(LonLatGrid(gappy, "grid").at(*np.meshgrid(gappy.lon, gappy.lat)), gappy)


def test_a_point_on_a_border_is_in_the_cell_to_its_north_east():
    grid = LonLatGrid(xr.DataArray([[1, 2], [3, 4]], {"lat": [-5, 5], "lon": [-5, 5]}), "grid")
    lon, lat = np.array([[0, 0], [-1e-15, -5], [-10, -10], [10, 10], [11, 0], [0, -11]]).T
    assert_array_equal(grid.cell_values(lon, lat), [4, 2, 1, 4, np.nan, np.nan])
