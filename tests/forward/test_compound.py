import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import terracal as tc
from terracal.forward.compound import cdm, cdm_derived, cdm_outline

X = np.array([[300.0, -200], [-1500, 900], [100, -50], [400, 450], [2500, 4000]])
SOURCE = {"east": 100.0, "north": -50.0, "depth": 2000.0, "volume_change": 3.16e6}
ANGLES = st.floats(-400, 400)

# cutde 26.3.6: halfspace.disp_matrix(X[:2] at z = 0, six triangles, 0.3), for an opening of 1 m.
# The semi-axes, 300, 500 and 800, are turned by SciPy's Rotation.from_euler("xyz", -angles).
CUTDE = {
    (0, 0, 0): [[0.0044700537023, -0.0026692380205, 0.046189108909],
                [-0.035886356947, 0.018982398607, 0.03926837261]],
    (10, 20, 30): [[0.012920627176, -0.0088233686092, 0.087198961239],
                   [-0.024630189372, 0.014557585361, 0.028305599886]],
    (-70, 130, 250): [[0.017334096898, -0.014556910002, 0.13445453198],
                      [-0.02613732587, 0.018343584375, 0.035778207381]],
    (90, 0, 45): [[0.0079845365125, -0.0065011854864, 0.082695965328],
                  [-0.039289100782, 0.026008338903, 0.047399595361]],
}  # fmt: skip


def compound(semi, angles):
    names = [f"{kind}_{axis}" for kind in ("semi", "rotation") for axis in "xyz"]
    return SOURCE | dict(zip(names, [*semi, *angles], strict=True))


@pytest.mark.parametrize("angles", CUTDE)
def test_it_agrees_with_cutde(angles):
    body = compound((300, 500, 800), angles)
    np.testing.assert_allclose(cdm(X[:2], **body, poisson_ratio=0.3), CUTDE[angles], rtol=1e-10)
    assert cdm_derived(**body)["opening"] == pytest.approx(1)


@given(ANGLES, ANGLES | st.sampled_from([0, 90, 90 - 1e-7]), st.floats(0, 0.5))
def test_a_flat_one_is_okadas_rectangle(strike, dip, nu):
    body = compound((1500, 700, 0), (0, -dip, strike))
    top = cdm_derived(**body)["top_depth"]
    okada = tc.okada(X, 100, -50, top, 1400, 3000, strike, dip, 3.16 / 4.2, poisson_ratio=nu)
    np.testing.assert_allclose(cdm(X, **body, poisson_ratio=nu), okada, atol=1e-12)


@given(st.tuples(ANGLES, ANGLES, ANGLES), st.floats(0, 0.5))
def test_a_small_round_one_is_mogis(angles, nu):
    mogi = tc.mogi(X, 100, -50, 2000, 3.16e6 * (1 + nu) / (3 * (1 - nu)), nu)
    u = cdm(X, **compound((1, 1, 1), angles), poisson_ratio=nu)
    np.testing.assert_allclose(u, mogi, atol=1e-6 * mogi.max())


def test_the_outline_is_the_hull_of_the_corners():
    box = cdm_outline(**compound((300, 500, 800), (0, 0, 90))) - [100, -50]
    assert {(500, 300), (500, -300), (-500, -300), (-500, 300)} == set(map(tuple, box.round(6)))
    dike = cdm_outline(**compound((0, 500, 800), (0, 0, 0))) - [100, -50]
    assert set(map(tuple, dike)) == {(0, 500), (0, -500)}
