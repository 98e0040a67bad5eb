import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import terracal as tc
from terracal.forward.crack import penny, penny_derived

X = np.array([[300.0, -200], [-1500, 900], [100, -50], [2500, 4000]])
SOURCE = {"east": 100.0, "north": -50.0, "depth": 2000.0, "volume_change": 1e6}

# vmod-geodesy 2.0.0: Penny.model(*X[:2].T, 100, -50, 2000, dP=1e-3, a), by a.
VMOD = {
    1000: [[0.01576278136, -0.01182208602, 0.19628481677],
           [-0.039786763734, 0.023623390967, 0.056740018125]],
    2000: [[0.06442851072, -0.04832138304, 1.2523901067],
           [-0.29620018433, 0.17586885944, 0.60218059099]],
    4000: [[0.19559154679, -0.14669366009, 8.1912231439],
           [-1.3708931806, 0.813967826, 6.4039212838]],
    10000: [[0.92621947754, -0.69466460815, 149.98889516],
            [-7.2185663927, 4.2860237956, 142.29356374]],
}  # fmt: skip


@pytest.mark.parametrize("radius", VMOD)
def test_it_agrees_with_vmod_at_the_same_pressure(radius):
    body = SOURCE | {"radius_ratio": radius / 2000}
    u = penny(X[:2], **body) * 1e-3 / penny_derived(**body)["pressure_ratio"]
    accuracy = 1e-7 if radius == 10000 else 1e-10  # vmod's accuracy
    np.testing.assert_allclose(u, VMOD[radius], atol=accuracy * abs(u).max(), rtol=0)


def test_a_small_crack_is_a_point_sill():
    u = penny(X, **SOURCE, radius_ratio=1e-3)
    sill = tc.okada(X, 100, -50, 2000, 2, 2, 0, 0, opening=1e6 / 4)
    np.testing.assert_allclose(u, sill, atol=1e-5 * u.max())


@pytest.mark.parametrize("ratio", [0.01, 0.1, 0.2])
def test_a_deep_crack_is_suns(ratio):
    """Sun (1969): a whole space's elliptical opening, here as a sum of point sills."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    angle = np.pi / 4 * (1 + nodes)
    share = weights * np.sin(angle) * np.cos(angle) ** 2
    places = 2000 * ratio * np.outer(np.exp(2j * np.pi * np.arange(24) / 24), np.sin(angle))
    offset = ((X - [100, -50]) @ [1, 1j])[:, None, None] - places
    size = 3e6 * 2000**2 / (2 * np.pi) / (abs(offset) ** 2 + 2000**2) ** 2.5 * share / share.sum()
    sun = np.column_stack([(size * a).sum(2).mean(1) for a in (offset.real, offset.imag, 2000)])
    u = penny(X, **SOURCE, radius_ratio=ratio)
    np.testing.assert_allclose(u, sun, atol=ratio**5 * u.max(), rtol=0)


def test_a_deep_cracks_pressure_is_sneddons():
    derived = penny_derived(**SOURCE, radius_ratio=0.005, poisson_ratio=0.3)
    assert 8 / 3 * 0.7 * 10**3 * derived["pressure_ratio"] == pytest.approx(1e6, rel=1e-6)
    assert (derived["radius"], derived["opening"]) == pytest.approx((10, 1e4 / np.pi))


@given(st.floats(0.01, 10))
def test_the_ground_rises_by_the_cracks_volume(ratio):
    r = 2000 * np.exp(np.linspace(-12, 12, 4000))
    up = penny(np.c_[r, 0 * r], 0, 0, 2000, 1e6, ratio)[:, 2]
    assert integrate.trapezoid(2 * np.pi * r * r * up, np.log(r)) == pytest.approx(1e6, rel=1e-7)
