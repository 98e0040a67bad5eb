"""Footprints against integrals known in closed form."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from terracal.geo.grids import LonLatGrid
from terracal.geo.regions import as_region
from terracal.geo.sphere import EARTH_RADIUS_KM, unit_vectors
from terracal.gia.mesh.footprints import Footprints
from terracal.gia.mesh.triangulation import uniform_mesh

SLOPE = np.array([0.3, -0.5, 0.8])


def linear(lon, lat):
    lon, lat = np.asarray(lon, float), np.asarray(lat, float)
    return xr.DataArray(unit_vectors(lon, lat[:, None]) @ SLOPE, {"lat": lat, "lon": lon})


MESH, GLOBE = uniform_mesh(2), linear(np.arange(0.5, 360), np.arange(-89.5, 90))
GRID = LonLatGrid(GLOBE, "grid")


def assert_averages(footprints, mean_vectors):
    """A linear function's average is its value at the mean vector, by grid and by mesh."""
    by_grid, design = footprints.project(MESH, GRID)
    assert_allclose(design.sum(axis=1), 1)
    assert_allclose(by_grid, np.dot(mean_vectors, SLOPE), atol=3e-4)
    assert_allclose(design @ MESH.nodes, mean_vectors, atol=1e-3)


def over(*specs):
    return Footprints.over([as_region(spec, "region") for spec in specs])


def box_integrals(west, east, south, north):
    """Return the integrals of x, y, z and 1 over a box."""
    lon, lat = np.radians([west, east]), np.radians([south, north])
    cos_squared = np.diff(lat / 2 + np.sin(2 * lat) / 4)
    x, y = np.diff(np.sin(lon)) * cos_squared, -np.diff(np.cos(lon)) * cos_squared
    return np.r_[
        x, y, np.diff(lon) * np.diff(np.sin(lat) ** 2) / 2, np.diff(lon) * np.diff(np.sin(lat))
    ]


def mean_vector(integrals):
    return integrals[:3] / integrals[3]


@given(st.floats(-180, 360), st.floats(0.01, 200), st.floats(-90, 89), st.floats(0.01, 60))
def test_any_cell(west, width, south, height):
    bounds = west, west + width, south, min(south + height, 90)
    assert_averages(over(bounds), [mean_vector(box_integrals(*bounds))])


def test_one_box_across_the_date_line_in_every_form():
    corners = [[170, 10], [-160, 10], [-160, 40], [170, 40]]
    mask = (abs(GLOBE.lon - 185) < 15) & (abs(GLOBE.lat - 25) < 15)
    shifted = mask.assign_coords(lon=(mask.lon + 180) % 360 - 180).sortby("lon")
    shape = {"type": "Polygon", "coordinates": [[*corners, corners[0]]]}
    shapely_like = type("Shape", (), {"__geo_interface__": shape})()
    forms = (170, -160, 10, 40), corners, corners[::-1], shape, shapely_like, mask, shifted
    assert_averages(over(*forms), [mean_vector(box_integrals(170, 200, 10, 40))] * len(forms))


@pytest.mark.parametrize("lat", [70, -55])
def test_a_ring_around_a_pole_is_its_cap(lat):
    ring = [[lon, lat] for lon in range(-180, 181, 30)]
    through_pole = [*ring, [180, np.sign(lat) * 90], [-180, np.sign(lat) * 90]]
    centre = [0, 0, (np.sign(lat) + np.sin(np.radians(lat))) / 2]
    assert_averages(over(ring, ring[-2::-1], through_pole), [centre] * 3)


def test_a_band_and_the_globe():
    band = [[-180, 0], [180, 0], [180, 30], [-180, 30]]
    assert_averages(over(band, (-180, 180, -90, 90)), [[0, 0, 0.25], [0, 0, 0]])


def test_concave_parts_and_holes():
    ell = [[0, 0], [40, 0], [40, 20], [20, 20], [20, 50], [0, 50]]
    hole, island = [[5, 5], [15, 5], [15, 15], [5, 15]], [[-90, -9], [-80, -9], [-80, 0], [-90, 0]]
    parts = [(0, 40, 0, 20), (0, 20, 20, 50), (-90, -80, -9, 0)]
    integrals = sum(box_integrals(*part) for part in parts) - box_integrals(5, 15, 5, 15)
    shape = {"type": "MultiPolygon", "coordinates": [[ell, hole], [island]]}
    assert_averages(over(shape), [mean_vector(integrals)])


def test_distance_weights_have_the_von_mises_fisher_mean():
    lon, lat = np.array([0, 180, 33, -100.0]), np.array([90, 0, -89, 40.0])
    width = np.array([1000, 3000, 20, 9000.0])
    concentration = (EARTH_RADIUS_KM / width) ** 2
    length = 1 / np.tanh(concentration) - 1 / concentration
    assert_averages(Footprints(lon, lat, width), length[:, None] * unit_vectors(lon, lat))


def test_kinds_mix_and_keep_their_order():
    point = Footprints.points(np.array([12.0]), np.array([-7.0]))
    cell = mean_vector(box_integrals(0, 30, 0, 30))
    assert_averages(
        point + over((0, 30, 0, 30)) + point, [unit_vectors(12, -7), cell, unit_vectors(12, -7)]
    )


def test_a_sigma_map_weighs_the_field_within_the_footprint():
    sigma_map = LonLatGrid(xr.ones_like(GLOBE) * np.sin(np.radians(GLOBE.lat)), "map")
    design = over((0, 360, 0, 90)).project(MESH, GRID, sigma_map)[1]
    assert_allclose(design @ MESH.nodes[:, 2], 1 / 3, atol=1e-3)
