"""A fault in a seismologist's terms."""

import numpy as np
import pytensor
import pytensor.tensor as pt
from hypothesis import given, settings
from hypothesis import strategies as st

import terracal as tc
from terracal.core.graphs import graph_function
from terracal.forward.fault import auxiliary_plane
from terracal.multi_source.mean.bodies import BUILT_IN

X = np.random.default_rng(0).uniform(-2e4, 2e4, (30, 2))
PLANE = {"east": 500.0, "north": -900.0, "top_depth": 1500.0, "length": 1e4, "width": 5e3}
ANGLES = {"strike": 140.0, "dip": 55.0, "rake": -110.0}
angles = given(st.floats(0, 360), st.floats(1, 90), st.floats(-180, 180))
quickly = settings(max_examples=30, deadline=None, derandomize=True)


def test_it_is_okadas_rectangle_with_the_slip_of_its_moment():
    magnitude = (np.log10(2e10 * 1e4 * 5e3 * 2.0) - 9.1) / 1.5
    moved = tc.fault(
        X, **PLANE, strike=30, dip=40, rake=150, magnitude=magnitude, shear_modulus=2e10
    )
    expected = tc.okada(X, **PLANE, strike=30, dip=40, strike_slip=-np.sqrt(3), dip_slip=1)
    np.testing.assert_allclose(moved, expected, atol=1e-6)


def test_a_rupture_that_reaches_the_ground_offsets_it_by_the_slip():
    plane = PLANE | {"east": 0, "north": 0, "top_depth": 0, "strike": 0, "dip": 90}
    west, east = tc.fault([[-1, 0], [1, 0]], **plane, rake=180, magnitude=6)
    np.testing.assert_allclose(east - west, [0, -(10**18.1) / (3e10 * 5e7), 0], atol=2e-3)


def test_the_gradient_equals_finite_differences():
    given, theta = PLANE | ANGLES | {"magnitude": 6.0}, pt.vector(shape=(9,))
    at, weights = np.array(list(given.values())), np.random.default_rng(1).normal(size=(30, 3))
    total = (tc.fault(X, *(theta[i] for i in range(9))) * weights).sum()
    gradient = graph_function([theta], [pytensor.grad(total, theta)])(at)[0]
    steps = np.diag(1e-6 * abs(at))
    changes = [((tc.fault(X, *at + h) - tc.fault(X, *at - h)) * weights).sum() for h in steps]
    np.testing.assert_allclose(gradient, changes / (2 * np.diag(steps)), rtol=1e-5)


def test_the_auxiliary_plane_of_a_thrust_and_of_an_oblique_fault():
    np.testing.assert_allclose(auxiliary_plane(114, 24, 90), [294, 66, 90])
    np.testing.assert_allclose(auxiliary_plane(0, 90, 45), [270, 45, 180], atol=1e-9)


@quickly
@angles
def test_a_small_fault_and_its_auxiliary_plane_move_the_ground_alike(strike, dip, rake):
    def moved(strike, dip, rake):
        top = 5000 - 5 * np.sin(np.radians(dip))
        return tc.fault(X, 0, 0, top, 10, 10, strike, dip, rake, magnitude=5)

    expected = moved(strike, dip, rake)
    np.testing.assert_allclose(
        moved(*auxiliary_plane(strike, dip, rake)), expected, atol=1e-4 * abs(expected).max()
    )


@quickly
@angles
def test_each_bodys_mirror_image_is_the_same_body(a, b, c):
    chamber = {"east": 0, "north": 0, "depth": 5e3, "volume_change": 1e6}
    rotations = {"rotation_x": b, "rotation_y": c, "rotation_z": a}
    bodies = {
        "fault": PLANE | {"strike": a, "dip": b, "rake": c, "magnitude": 6},
        "okada": PLANE | {"strike": a, "dip": b, "opening": 1, "strike_slip": 2, "dip_slip": 3},
        "yang": chamber | {"radius_ratio": 0.4, "aspect_ratio": 0.3, "trend": a, "plunge": b},
        "cdm": chamber | {"semi_x": 900, "semi_y": 400, "semi_z": 100} | rotations,
    }
    for kind, theta in bodies.items():
        body = BUILT_IN[kind]
        expected = body.function(X, **theta)
        np.testing.assert_allclose(
            body.function(X, **theta | body.mirror(**theta)),
            expected,
            atol=1e-8 * abs(expected).max(),
        )
