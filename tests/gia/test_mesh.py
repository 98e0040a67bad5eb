import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from terracal.geo.sphere import normalised, unit_vectors
from terracal.gia.mesh.triangulation import refine_around, uniform_mesh

STATIONS = unit_vectors([180, 10, 0], [0, 50, 90])


@pytest.fixture(scope="module", params=["uniform", "refined"])
def mesh(request):
    mesh = uniform_mesh(4)
    return mesh if request.param == "uniform" else refine_around(mesh, STATIONS, 0.25)


@pytest.mark.parametrize("resolution", [1, 2.5, 5])
def test_resolution_is_the_side_of_a_square_of_the_mean_area(resolution):
    areas = uniform_mesh(resolution).areas * np.degrees(1) ** 2
    assert_allclose(np.sqrt(areas.mean()), resolution, rtol=0.02)
    assert areas.max() / areas.min() < 1.2


def test_the_triangles_tile_the_sphere(mesh):
    assert len(mesh.triangles) == 2 * mesh.size - 4
    assert_allclose([mesh.areas.sum(), mesh.mass.sum()], 4 * np.pi)
    assert mesh.mass.min() > 0


def test_refinement_is_local_and_keeps_angles_open():
    coarse = uniform_mesh(4)
    fine = refine_around(coarse, STATIONS, 0.5)
    assert_allclose(fine.spacing_km(STATIONS), coarse.spacing_km(STATIONS) / 8, rtol=0.1)
    far = unit_vectors([-60], [-40])
    assert fine.spacing_km(far) == pytest.approx(coarse.spacing_km(far))
    corners = fine.nodes[fine.triangles]
    sides = [normalised(np.roll(corners, turn, axis=1) - corners) for turn in (1, -1)]
    assert np.degrees(np.arccos(np.vecdot(*sides))).min() > 20


def test_spherical_harmonics_have_their_eigenvalues(mesh):
    x, y, z = mesh.nodes.T
    assert_allclose(mesh.stiffness @ np.ones(mesh.size), 0, atol=1e-12)
    for degree, harmonic in enumerate([z, x * y, x * y * z], start=1):
        quotient = harmonic @ mesh.stiffness @ harmonic / (mesh.mass @ harmonic**2)
        assert_allclose(quotient, degree * (degree + 1), rtol=0.02)


@given(lon=st.floats(-360, 360), lat=st.floats(-90, 90))
def test_a_point_is_the_blend_of_its_corners(mesh, lon, lat):
    point = unit_vectors([lon], [lat])
    assert_allclose(normalised(mesh.basis(point) @ mesh.nodes), point, atol=1e-9)


def test_nodes_edges_and_crowds_near_the_refinement_are_located(mesh):
    crowd = np.repeat(STATIONS, 2000, 0) + np.random.default_rng(0).normal(0, 0.05, (6000, 3))
    edges = mesh.nodes[mesh.triangles[:, :2]].sum(axis=1)
    points = normalised(np.concatenate([mesh.nodes, edges, crowd]))
    basis = mesh.basis(points)
    assert basis.data.min() >= 0
    assert_allclose(normalised(basis @ mesh.nodes), points, atol=1e-9)


@pytest.mark.parametrize(
    "lon, lat", [([0, 77, -180], 90), ([0, 200, 360], -90), ([180, -180], 12), ([-60, 300], -33)]
)
def test_one_place_under_several_names(mesh, lon, lat):
    rows = mesh.basis(unit_vectors(lon, lat)).toarray()
    assert_allclose(rows - rows[0], 0, atol=1e-10)
