import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import terracal as tc
from terracal.forward.dislocation import okada_in_one_op, okada_outline
from terracal.priors.specs import INTERPRETED

SLIPS = ("strike_slip", "dip_slip", "opening")
RECTANGLE = {
    "east": 0.0, "north": 0.0, "top_depth": 0.7, "length": 3.0, "width": 2.0, "strike": 90.0,
    "dip": 70.0, "opening": 0.8, "strike_slip": -0.5, "dip_slip": 1.1, "poisson_ratio": 0.3,
}  # fmt: skip
DIPS = [0, 1e-7, 0.1, 35, 89.5, 89.95, 90 - 1e-7, 90, 130, 180, -20, -90]

# Okada (1985), Table 2: by (x, y, dip), a row for each slip of ux, uy, uz, ∂uz/∂x and ∂uz/∂y.
TABLE_2 = {
    (2, 3, 70): [
        [-8.689e-3, -4.298e-3, -2.747e-3, -5.175e-3, +2.945e-4],
        [-4.682e-3, -3.527e-2, -3.564e-2, +4.088e-3, +2.626e-3],
        [-2.660e-4, +1.056e-2, +3.214e-3, -3.730e-4, +1.040e-2],
    ],
    (0, 0, 90): [
        [0, +5.253e-3, 0, 0, +2.289e-2],
        [0, 0, 0, 0, -7.166e-2],
        [+1.223e-2, 0, -1.606e-2, -9.146e-3, 0],
    ],
    (0, 0, -90): [
        [0, -1.303e-3, 0, 0, -4.422e-3],
        [0, 0, 0, 0, -1.901e-2],
        [+3.507e-3, 0, -7.740e-3, -1.843e-3, 0],
    ],
}


@pytest.mark.parametrize(("x", "y", "dip"), TABLE_2)
def test_okadas_checklist_to_every_printed_digit(x, y, dip):
    # His rectangle, 3 by 2, rises from a corner at depth 4 under the origin, and strikes along x.
    sin, cos = np.sin(np.radians(dip)), np.cos(np.radians(dip))
    points = np.array([x, y]) + 1e-5 * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    for slip, printed in zip(SLIPS, TABLE_2[x, y, dip], strict=True):
        u = tc.okada(points, 1.5, cos, 4 - sin - abs(sin), 3, 2, 90, dip, **{slip: 1})
        computed = np.r_[u[0], (u[1::2, 2] - u[2::2, 2]) / 2e-5].round(9)
        assert [float(f"{value:.3e}") for value in computed] == printed


def point_source(x, y, d, dip, u1, u2, u3, nu):
    """Okada's equations 8 to 12, which share nothing with those of the rectangle."""
    s, c, m = np.sin(dip), np.cos(dip), 1 - 2 * nu
    p, q, r = y * c + d * s, y * s - d * c, np.sqrt(x * x + y * y + d * d)
    a, b = 1 / (r * (r + d) ** 2), (3 * r + d) / (r * (r + d)) ** 3
    e = (2 * r + d) / (r**3 * (r + d) ** 2)
    i1, i2 = m * y * (a - x * x * b), m * x * (a - y * y * b)
    i3, i4, i5 = m * x / r**3 - i2, -m * x * y * e, m * (1 / (r * (r + d)) - x * x * e)
    ray, rest = 3 * q / r**5 * np.array([x, y, d]), np.array([i3, i1, i5])
    strike = ray * x + s * np.array([i1, i2, i4])
    return (
        (-u1 * strike - u2 * (ray * p - rest * s * c) + u3 * (ray * q - rest * s * s)) / 2 / np.pi
    )


def singular_points(dip):
    """Above the ends and the centre, and where the plane meets the ground: ξ = 0 and q = 0."""
    sin, cos = np.sin(np.radians(dip)), np.cos(np.radians(dip))
    trace = (0.7 + abs(sin)) * cos / sin if abs(sin) > 0.1 else cos
    return np.array([[a, b] for a in (-4, -1.5, 0, 1.5, 2.2) for b in (trace, 0, cos, -cos, -3.1)])


@pytest.mark.parametrize("dip", DIPS)
def test_the_rectangle_is_the_integral_of_point_sources(dip):
    x, angle = singular_points(dip), np.radians(dip)
    nodes, weights = np.polynomial.legendre.leggauss(60)
    along, up = (each.reshape(-1, 1) for each in np.meshgrid(1.5 * nodes, nodes))
    y, d = x[:, 1] - up * np.cos(angle), 0.7 + abs(np.sin(angle)) - up * np.sin(angle)
    slips = (RECTANGLE[name] for name in SLIPS)
    each = point_source(x[:, 0] - along, y, d + 0 * y, angle, *slips, 0.3)
    integral = 1.5 * np.outer(weights, weights).ravel() @ each
    np.testing.assert_allclose(tc.okada(x, **RECTANGLE | {"dip": dip}), integral.T, atol=1e-12)


@pytest.fixture(scope="module")
def value_and_gradient():
    x, weights, theta = pt.dmatrix(), pt.dmatrix(), pt.dvector()
    u = tc.okada(x, **{name: theta[i] for i, name in enumerate(RECTANGLE)})
    gradient = pytensor.grad((u * weights).sum(), theta)
    return pytensor.function([x, weights, theta], [u, gradient], mode=INTERPRETED)


@pytest.mark.parametrize("dip", [dip for dip in DIPS if dip != 1e-7 and dip != 180])
def test_gradients_on_the_singular_lines_match_differences(value_and_gradient, dip):
    x, theta = singular_points(dip), np.array(list((RECTANGLE | {"dip": dip}).values()))
    weights = np.random.default_rng(0).normal(size=(len(x), 3))
    u, gradient = value_and_gradient(x, weights, theta)
    np.testing.assert_allclose(u, tc.okada(x, *theta), atol=1e-14)
    differences = [
        ((tc.okada(x, *theta + step) - tc.okada(x, *theta - step)) * weights).sum() / 2e-6
        for step in 1e-6 * np.eye(len(theta))
    ]
    np.testing.assert_allclose(gradient, differences, rtol=1e-6, atol=2e-8)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.floats(-360, 360), st.floats(-180, 180), st.floats(0.05, 0.45))
def test_three_small_cracks_at_right_angles_are_a_mogi_source(strike, dip, nu):
    x, side = np.random.default_rng(0).normal(0, 2000, (9, 2)), 2.0
    cracks = sum(
        tc.okada(x, 50, -20, 1500 - abs(np.sin(np.radians(b))) * side / 2, side, side, a, b,
                 opening=1, poisson_ratio=nu)
        for a, b in [(strike, dip), (strike, dip + 90), (strike + 90, 90)]
    )  # fmt: skip
    mogi = tc.mogi(x, 50, -20, 1500, side**2 * (1 + nu) / (1 - nu), nu)
    np.testing.assert_allclose(cracks, mogi, atol=1e-5 * abs(mogi).max())


def test_the_signs_are_a_geologists():
    sides, fault = [[-500, 0], [500, 0]], (0, 0, 1.0, 1e7, 5000, 0)  # west and east; strikes north
    west, east = tc.okada(sides, *fault, 90, strike_slip=1)
    screw = (np.arctan(500 / 1) - np.arctan(500 / 5001)) / np.pi  # the infinitely long fault
    assert (west[1], east[1]) == pytest.approx((-screw, screw), rel=1e-5)
    west, east = tc.okada([[-2600, 0], [-2400, 0]], *fault, 10, dip_slip=1)
    assert east[2] - west[2] > 0.1  # the hanging wall, to the right of the strike, rises
    assert east[0] - west[0] < -0.9


@pytest.mark.parametrize("name", ["top_depth", "length", "width"])
def test_a_rectangle_that_is_not_buried_is_impossible(name):
    with pytest.raises(ValueError, match="buried rectangle"):
        tc.okada([[1, 2]], **RECTANGLE | {name: -0.1})
    symbolic = tc.okada([[1, 2]], **RECTANGLE | {name: pt.constant(-0.1)})
    assert np.isnan(symbolic.eval(mode=INTERPRETED)).all()


@pytest.mark.parametrize("dip", [dip for dip in DIPS if dip != 1e-7 and dip != 180])
def test_the_single_op_has_the_formulas_values_and_gradient(value_and_gradient, dip):
    x, theta = singular_points(dip), np.array(list((RECTANGLE | {"dip": dip}).values()))
    weights, symbols = np.random.default_rng(0).normal(size=(len(x), 3)), pt.dvector()
    u = okada_in_one_op(x, **{name: symbols[i] for i, name in enumerate(RECTANGLE)})
    outputs = [u, pytensor.grad((u * weights).sum(), symbols)]
    ours = pytensor.function([symbols], outputs, mode=INTERPRETED)
    for actual, expected in zip(ours(theta), value_and_gradient(x, weights, theta), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-12)
    theta[list(RECTANGLE).index("top_depth")] = -1
    assert np.isnan(ours(theta)[0]).all()


# cutde 26.3.6: halfspace.disp_matrix(points, two triangles, 0.25) @ [1, 2, 3], by dip.
SHALLOW = {
    90: [[2.1307029138, 0.47467851846, 1.6924709036],
         [0.037120345533, -0.051617624421, 0.096827529415]],
    60: [[1.6568522958, 0.6400932857, 2.8327098761],
         [0.02479289249, -0.019143220781, 0.054361010615]],
    10: [[-1.2467370945, 0.93755408151, 3.2997229481],
         [0.011354005622, 0.0069564910228, -0.0068179012928]],
}  # fmt: skip


def in_one_op(x, *theta):
    symbols = pt.dvector()
    u = okada_in_one_op(x, **{name: symbols[i] for i, name in enumerate(RECTANGLE)})
    outputs = [u, pytensor.grad(u.sum(), symbols)]
    return pytensor.function([symbols], outputs, mode=INTERPRETED)(np.array(theta, float))


@pytest.mark.parametrize("dip", SHALLOW)
def test_a_fault_that_all_but_breaks_the_ground_agrees_with_cutde(dip):
    x = np.array([[300, 200], [0, 15000]]) - [2500 * np.cos(np.radians(dip)), 0]
    u, _ = in_one_op(x, 0, 0, 1e-3, 2e4, 5000, 0, dip, 3, 1, 2, 0.25)
    np.testing.assert_allclose(u, SHALLOW[dip], rtol=1e-9)


def test_no_digits_are_lost_above_a_shallow_edge():
    across = np.array([0, 1e-4, -1e-3, 0.01, -1])
    u, gradient = in_one_op(
        np.c_[across, np.full(5, 4e4)], 0, 0, 1e-3, 1e6, 5000, 0, 90, 0, 1, 0, 0.25
    )
    screw = (np.arctan(across / 1e-3) - np.arctan(across / 5000.001)) / np.pi
    np.testing.assert_allclose(u[:, 1], screw, atol=1e-7)
    assert np.isfinite(gradient).all()


@pytest.mark.parametrize(("dip", "upper"), [(60, 0.5), (120, -0.5), (-60, -0.5), (0, 1)])
def test_the_outline_starts_with_the_upper_edge(dip, upper):
    corners = [[-1.5, upper], [1.5, upper], [1.5, -upper], [-1.5, -upper], [-1.5, upper]]
    np.testing.assert_allclose(okada_outline(**RECTANGLE | {"dip": dip}), corners)
