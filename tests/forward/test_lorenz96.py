import numpy as np
import pytest
from scipy.integrate import solve_ivp

import terracal as tc


@pytest.mark.parametrize(("fidelity", "sharpness"), [("low", 1), ("high", 10)])
def test_follows_the_papers_equations(fidelity, sharpness):
    """Periods of one step each show the trajectory, before chaos parts it from SciPy's."""
    angle = 2 * np.pi * np.arange(1, 41) / 40
    forcing = 8.5 + 4.5 * np.exp(-sharpness * np.cos(angle)) / np.exp(sharpness)

    def tendency(_, y):
        return -np.roll(y, 2) * np.roll(y, 1) + np.roll(y, 1) * np.roll(y, -1) - y + forcing

    start, times = np.random.default_rng(1).random(40), 0.005 * np.arange(1, 101)
    exact = solve_ivp(tendency, (0, 0.5), start, t_eval=times, rtol=1e-10, atol=1e-10).y.T
    found = tc.lorenz96(0.5, 3, fidelity=fidelity, years=0.005 / 73, periods=100, seed=1)
    np.testing.assert_allclose(found, exact, atol=1e-5)


def test_climate_is_uniform_without_a_peak_and_stable_at_the_strongest():
    climate = tc.lorenz96([0, 2], [0, 5], fidelity="low", years=5, periods=2, seed=0)
    assert climate.sizes == {"run": 2, "time": 2, "site": 40}
    assert climate[0].mean() == pytest.approx(2.34, abs=0.05)  # Lorenz's mean at F = 8
    assert climate[1].sel(site=20).mean() > climate[1].sel(site=40).mean()


@pytest.mark.parametrize("bad", [{"fidelity": "medium"}, {"years": 0}, {"a": np.nan}])
def test_bad_arguments_are_refused(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        tc.lorenz96(**{"a": 1, "b": 1} | bad)
