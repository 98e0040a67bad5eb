import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

import terracal as tc
from terracal.forward.magma import mctigue_derived
from terracal.priors.specs import INTERPRETED

X = np.r_[[[100.0, -50.0]], np.random.default_rng(0).normal(0, 2500, (12, 2))]
SOURCE = (100.0, -50.0, 2000.0, 1e6)


def test_a_small_sphere_is_mogis():
    np.testing.assert_array_equal(tc.mctigue(X, *SOURCE, 0), tc.mogi(X, *SOURCE))


@pytest.mark.parametrize("nu", [0.1, 0.25, 0.4])
def test_the_correction_is_the_cavitys_response_to_the_free_surface(nu):
    """Derived anew: Eshelby's sphere in the strain of Mogi's image, as three small cracks."""
    east, north, depth, volume = SOURCE
    strain = volume / (4 * np.pi * depth**3) * np.array([-nu / 2, -nu / 2, 1 - nu])
    bulk, shear = (1 + nu) / (3 * (1 - nu)), 2 * (4 - 5 * nu) / (15 * (1 - nu))
    eigenstrain = strain.mean() / (1 - bulk) + (strain - strain.mean()) / (1 - shear)
    potency = 4 / 3 * np.pi * (0.4 * depth) ** 3 * eigenstrain
    response = sum(
        tc.okada(X, east, north, depth - dip / 90, 2, 2, strike, dip, each / 4, poisson_ratio=nu)
        for each, (strike, dip) in zip(potency, [(0, 90), (90, 90), (0, 0)], strict=True)
    )
    correction = tc.mctigue(X, *SOURCE, 0.4, nu) - tc.mogi(X, *SOURCE, nu)
    np.testing.assert_allclose(correction, response, atol=1e-5 * abs(response).max())


def test_gradients_match_differences_even_above_the_centre():
    theta, at = pt.dvector(), np.array([*SOURCE, 0.4, 0.3])
    weights = np.random.default_rng(1).normal(size=(len(X), 3))
    total = (tc.mctigue(X, *(theta[i] for i in range(6))) * weights).sum()
    differences = [
        ((tc.mctigue(X, *at + step) - tc.mctigue(X, *at - step)) * weights).sum() / (2 * step.sum())
        for step in np.diag(1e-5 * at)
    ]
    gradient = pytensor.grad(total, theta).eval({theta: at}, mode=INTERPRETED)
    np.testing.assert_allclose(gradient, differences, rtol=1e-6)


@pytest.mark.parametrize(("depth", "ratio"), [(2000, 1.0), (2000, 500), (2000, -0.1), (-10, 0.2)])
def test_a_sphere_that_is_not_buried_is_impossible(depth, ratio):
    with pytest.raises(ValueError, match="buried sphere"):
        tc.mctigue(X, 0, 0, depth, 1e6, ratio)
    assert np.isnan(
        tc.mctigue(X, 0, 0, depth, 1e6, pt.constant(ratio)).eval(mode=INTERPRETED)
    ).all()


def test_the_spheres_size_and_pressure():
    found = mctigue_derived(depth=2000, volume_change=np.pi * 1e6, radius_ratio=0.25)
    size = {"top_depth": 1500, "bottom_depth": 2500, "radius": 500, "volume": np.pi / 6 * 1e9}
    assert found == pytest.approx(size | {"pressure_ratio": 0.008})
