import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import integrate

import terracal as tc
from terracal.priors.specs import INTERPRETED

SOURCE = {"east": 100.0, "north": -50.0, "depth": 2000.0, "volume_change": 1e6}


def test_the_ground_rises_by_twice_one_minus_nu_times_the_volume():
    def ring(r):
        return 2 * np.pi * r * tc.mogi([[100 + r, -50]], **SOURCE, poisson_ratio=0.3)[0, 2]

    assert integrate.quad(ring, 0, np.inf)[0] == pytest.approx(2 * 0.7 * 1e6)


def test_displacement_points_away_from_the_source():
    x = np.random.default_rng(0).normal(0, 3000, (20, 2))
    displacement, ray = tc.mogi(x, **SOURCE), np.c_[x - [100, -50], np.full(20, 2000)]
    np.testing.assert_allclose(np.cross(displacement, ray), 0, atol=1e-12)
    assert (displacement[:, 2] > 0).all()
    symbolic = tc.mogi(x, **SOURCE | {"depth": pt.constant(2000.0)})
    np.testing.assert_allclose(symbolic.eval(mode=INTERPRETED), displacement)
