import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RBFInterpolator

from terracal.deformation.registration.descent import Alignment, Objective, Settings
from terracal.deformation.registration.inputs import Samples
from terracal.deformation.registration.spline import ThinPlate, bending_energy
from terracal.geo.grids import Grid, lattice

seeds, counts = st.integers(0, 10**6), st.integers(3, 12)


def example(seed, count, size=0.02):
    rng = np.random.default_rng(seed)
    nodes = lattice(*[np.linspace(0.1, 0.9, 4)] * 2)
    chosen = [0, 3, 13, *rng.permutation(np.setdiff1d(range(16), [0, 3, 13]))][:count]
    spline = ThinPlate(nodes[chosen] + rng.uniform(-0.05, 0.05, (count, 2)))
    return spline, rng.uniform(-size, size, (count, 2)), rng.uniform(size=(30, 2))


@given(seeds, counts)
def test_matches_scipys_thin_plate_spline(seed, count):
    spline, moves, points = example(seed, count)
    expected = points + RBFInterpolator(spline.landmarks, moves)(points)
    np.testing.assert_allclose(
        spline.warp(spline.interpolating(moves), points), expected, atol=1e-10
    )


@given(seeds, counts)
def test_unwarp_undoes_warp(seed, count):
    spline, moves, points = example(seed, count)
    coefficients = spline.interpolating(moves)
    back = spline.unwarp(coefficients, spline.warp(coefficients, points))
    np.testing.assert_allclose(back, points, atol=1e-8)


@given(seeds, counts)
def test_jacobian_matches_finite_differences(seed, count):
    spline, moves, points = example(seed, count)
    coefficients, points = spline.interpolating(moves), np.vstack([points, spline.landmarks])
    columns = [
        (spline.warp(coefficients, points + step) - spline.warp(coefficients, points - step)) / 2e-6
        for step in 1e-6 * np.eye(2)
    ]
    np.testing.assert_allclose(
        spline.jacobian(coefficients, points), np.stack(columns, -1), atol=1e-6
    )


@given(seeds, counts)
def test_affine_warps_do_not_bend(seed, count):
    spline, moves, _ = example(seed, count, size=1.0)
    affine = spline.landmarks @ moves[:2] + moves[2]
    assert bending_energy(spline.interpolating(affine)) < 1e-18


def test_bending_energy_is_the_integral_of_squared_curvature():
    spline, moves, _ = example(0, 6)
    coefficients = spline.interpolating(moves)
    axis = 0.5 + 0.3 * np.sinh(np.linspace(-6, 6, 600))  # fine at the landmarks, and far-reaching
    points = lattice(axis, axis)
    curvature = [
        (spline.jacobian(coefficients, points + h) - spline.jacobian(coefficients, points - h))
        / 2e-5
        for h in 1e-5 * np.eye(2)
    ]
    density = np.square(curvature).sum(axis=(0, 2, 3)).reshape(len(axis), -1)
    integral = np.trapezoid(np.trapezoid(density, axis), axis)
    assert bending_energy(coefficients) == pytest.approx(integral, rel=0.01)


def test_bending_energy_is_16_pi_times_the_papers_algebraic_form():
    spline, moves, _ = example(0, 6)
    squared = ((spline.landmarks[:, None] - spline.landmarks) ** 2).sum(axis=-1)
    radial = squared * np.log(squared + np.eye(6))
    affine = np.column_stack([np.ones(6), spline.landmarks])
    corner = np.linalg.inv(np.block([[radial, affine], [affine.T, np.zeros((3, 3))]]))[:6, :6]
    warped = spline.landmarks + moves
    algebraic = np.trace(warped.T @ corner @ radial @ corner @ warped)
    assert bending_energy(spline.interpolating(moves)) == pytest.approx(16 * np.pi * algebraic)


def test_finds_a_fold_smaller_than_the_lattice():
    close = [[0.5, 0.5], [0.5003, 0.5], [0.5, 0.5004], [0.4997, 0.4997], [0.5006, 0.5003]]
    spline = ThinPlate(np.array([[0, 0], [1, 0], [0, 1], *close]))
    moves = np.zeros((8, 2))
    assert spline.folded_share(spline.interpolating(moves)) == 0
    moves[3, 0], moves[4, 0] = 0.0003, -0.0003  # two landmarks change places
    assert 0 < spline.folded_share(spline.interpolating(moves)) < 0.01


def test_objective_gradient_matches_finite_differences():
    spline, moves, points = example(0, 6)
    rng = np.random.default_rng(0)
    field = Grid(np.linspace(0, 1, 7), np.linspace(0, 1, 9), rng.normal(size=(9, 7)))
    field.values[:4] = 0  # flat places take another path
    samples = Samples(points, rng.normal(size=30), rng.uniform(1, 2, 30))
    objective = Objective(
        Alignment(field, samples, spline), points[:, 0] > 0.1, Settings(0.3, None, None)
    )
    at = objective.initial_parameters(spline.interpolating(moves))
    slopes = [
        (objective.at(at + step).cost - objective.at(at - step).cost) / 2e-7
        for step in 1e-7 * np.eye(len(at))
    ]
    np.testing.assert_allclose(2 * objective.derivatives(objective.at(at))[0], slopes, atol=1e-6)
