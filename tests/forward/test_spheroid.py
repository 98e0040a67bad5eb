import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import terracal as tc
from terracal.forward.spheroid import yang, yang_derived, yang_outline

X = np.array([[300.0, -200], [-1500, 900], [100, -50], [2500, 4000]])
SOURCE = {"east": 100.0, "north": -50.0, "depth": 2000.0, "volume_change": 1e6}
ANGLES = st.floats(-400, 400)

# dmodelspy 0.2: Spheroid(100, -50, 2000, a, asrat, P_G=1e-3, mu=1, nu, theta=plunge, phi=trend)
# .calc_displ(*X[:2].T, 0), by a, asrat, trend, plunge and nu.
DMODELS = {
    (1000, 0.3, 40, 50, 0.25): [[0.0027221583187, -0.00016930342306, 0.015410568366],
                                [-0.0055760820347, 0.0038259330811, 0.0066112436084]],
    (1500, 0.05, 200, 10, 0.3): [[0.00017748078813, -0.00023524640114, 0.0019921059914],
                                 [-0.00072966987336, 0.00035083220258, 0.00082592217014]],
    (600, 0.9, 300, 85, 0.2): [[0.0031063353321, -0.0023359972625, 0.030951330758],
                               [-0.01076986968, 0.0063945132126, 0.013353923056]],
    (1900, 0.02, 100, 80, 0.25): [[0.00029282894777, -0.00013113493803, 0.00048772307553],
                                  [-0.0001823135324, 0.00011628084986, 0.00014814237893]],
}  # fmt: skip


def spheroid(*shape):
    names = "radius_ratio", "aspect_ratio", "trend", "plunge", "poisson_ratio"
    return SOURCE | dict(zip(names, shape, strict=False))


@pytest.mark.parametrize("case", DMODELS)
def test_it_agrees_with_dmodels_at_the_same_pressure(case):
    body = spheroid(case[0] / 2000, *case[1:])
    u = yang(X[:2], **body) * 1e-3 / yang_derived(**body)["pressure_ratio"]
    np.testing.assert_allclose(u, DMODELS[case], atol=1e-9 * abs(u).max(), rtol=0)


@given(st.floats(0, 0.9), ANGLES, ANGLES, st.floats(0, 0.5))
def test_a_sphere_is_mogis(ratio, trend, plunge, nu):
    mogi = tc.mogi(X, **SOURCE, poisson_ratio=nu)
    np.testing.assert_allclose(yang(X, **spheroid(ratio, 1, trend, plunge, nu)), mogi, atol=1e-12)


@given(st.floats(0.01, 0.95), st.floats(0.02, 1), ANGLES, ANGLES)
def test_other_angles_for_the_same_axis_change_nothing(ratio, aspect, trend, plunge):
    u = yang(X, **spheroid(ratio, aspect, trend, plunge))
    for angles in [(trend + 180, -plunge), (trend + 180, 180 - plunge)]:
        same = yang(X, **spheroid(ratio, aspect, *angles))
        np.testing.assert_allclose(same, u, atol=1e-9 * abs(u).max())


def eshelby(aspect, nu):
    """The free strains, and ΔV/V, for ΔP/G = 1. From Mura's (1987) integrals, done numerically."""
    a2 = np.array([1, aspect**2, aspect**2])

    def integral(*axes):
        def integrand(log):
            shifted = a2 + np.exp(log)
            return np.exp(log) / shifted[list(axes)].prod() / np.sqrt(shifted.prod())

        return (
            2 * np.pi * aspect**2 * integrate.quad(integrand, -45, 30, epsrel=1e-12, limit=200)[0]
        )

    single = np.array([[integral(i)] for i in range(3)])
    double = np.array([[integral(i, j) for j in range(3)] for i in range(3)])
    s = (1 + 2 * np.eye(3)) * a2 * double + (1 - 2 * nu) * (2 * np.eye(3) - 1) * single
    s /= 8 * np.pi * (1 - nu)
    strain = np.linalg.solve(np.eye(3) - s, np.full(3, (1 - 2 * nu) / (2 + 2 * nu)))
    return strain, (s @ strain).sum()


@pytest.mark.parametrize("aspect", [0.02, 0.3, 0.948, 0.949, 0.9999, 1])
def test_the_volume_change_is_eshelbys(aspect):
    found = yang_derived(**spheroid(0.4, aspect, 0, 0, 0.3))
    swelling = 1e6 / found["volume"] / found["pressure_ratio"]
    assert swelling == pytest.approx(eshelby(aspect, 0.3)[1], rel=1e-9)


@pytest.mark.parametrize(("aspect", "plunge"), [(0.02, 90), (0.5, 0), (0.97, 35)])
def test_a_small_spheroid_is_three_small_cracks(aspect, plunge):
    strain, swelling = eshelby(aspect, 0.25)
    planes = [(120, plunge + 90), (120, plunge), (30, 90)]
    cracks = sum(
        tc.okada(
            X, 100, -50, 2000 - abs(np.sin(np.radians(dip))), 2, 2, strike, dip + 180, each / 4
        )
        for each, (strike, dip) in zip(1e6 * strain / swelling, planes, strict=True)
    )
    u = yang(X, **spheroid(1e-3, aspect, 210, plunge))
    np.testing.assert_allclose(u, cracks, atol=1e-5 * abs(u).max())


def test_the_extent_is_that_of_the_wall():
    body = spheroid(0.5, 0.4, 90, 30)
    turn, plunge = np.linspace(0, 2 * np.pi, 9999), np.radians(30)
    wall = (1000 * np.cos(turn) + 400j * np.sin(turn)) * np.exp(1j * plunge)
    assert yang_derived(**body)["top_depth"] == pytest.approx(2000 - wall.imag.max())
    assert yang_outline(**body).max(0) == pytest.approx([100 + wall.real.max(), 350])


def test_a_level_spheroid_may_be_longer_than_it_is_deep():
    assert np.isfinite(yang(X, **spheroid(3, 0.1, 0, 0))).all()
