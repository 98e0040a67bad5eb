"""Costly moves that take the cheap coordinates along: the algebra, the gain, and exactness."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

from terracal.inference.execution.jobs import Jobs
from terracal.inference.modes import Mode
from terracal.inference.sampling.drag import Drag, find_drag
from terracal.inference.sampling.nuts import NutsOptions, sample_nuts

CHEAP = np.array([True, False, True, False, True])


class Funnels:
    """A mixture. In each part the costly x₁ is normal, and moves and widens the cheap x₀."""

    cheap = np.array([True, False])

    def __init__(self, *parts):
        self.weights, self.centres, self.shears, self.stretches = np.transpose(parts)

    def white(self, x):
        cheap, costly = x[..., :1], x[..., 1:]
        return (cheap - self.centres - self.shears * costly) * np.exp(-self.stretches * costly)

    def __call__(self, x):
        z = self.white(x)
        each = np.log(self.weights) - z**2 / 2 - self.stretches * x[1]
        by_cheap = -z * np.exp(-self.stretches * x[1])
        by_costly = -self.shears * by_cheap + self.stretches * (z**2 - 1) - x[1]
        slopes = np.array([by_cheap, by_costly]) @ special.softmax(each)
        return np.logaddexp.reduce(each) - x[1] ** 2 / 2, slopes

    def given(self, point, compiled=False):
        def density(values):
            logp, slope = self(np.append(values, point[1]))
            return logp, slope[:1]

        return density

    def modes(self):
        pairs = zip(self.centres, self.shears, strict=True)
        return [Mode(np.array([a, 0.0]), 0.0, np.array([[1, b], [0, 1.0]])) for a, b in pairs]

    def sample(self, draws, smooth=True):
        options = NutsOptions(draws, 36, 4, np.random.default_rng(0), None, False, smooth)
        return sample_nuts(Jobs(self), self.modes(), options).points


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 2**32))
def test_it_is_undone_and_has_the_derivatives_that_it_claims(seed):
    rng = np.random.default_rng(seed)
    axes, (centre, y, slope) = np.eye(3) + 0.2 * rng.normal(size=(3, 3)), rng.normal(size=(3, 5))
    drag = Drag(CHEAP, centre, axes, np.linalg.inv(axes), *0.3 * rng.normal(size=(2, 3, 2)))
    np.testing.assert_allclose(drag.undone(drag.applied(y)), y, atol=1e-9)
    jacobian = optimize.approx_fprime(y, drag.applied)
    np.testing.assert_allclose(drag.jacobian(y), jacobian[CHEAP][:, CHEAP], rtol=1e-5, atol=1e-5)
    assert drag.log_volume(y) == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-4)
    gradient = optimize.approx_fprime(y, lambda at: drag.applied(at) @ slope + drag.log_volume(at))
    np.testing.assert_allclose(drag.costly_gradient(y, slope), gradient[~CHEAP], 1e-4, 1e-5)


def test_a_funnel_becomes_a_standard_normal():
    funnel = Funnels((1, 3, 5, 0.6))
    (mode,) = funnel.modes()
    drag = find_drag(Jobs(funnel), mode)
    np.testing.assert_allclose([drag.shear, drag.stretch], [[[5]], [[0.6]]], rtol=1e-6)
    np.testing.assert_allclose(drag.shape(mode).root, np.eye(2), atol=1e-9)


@pytest.mark.filterwarnings("error")
def test_a_point_far_away_does_not_overflow():
    funnel = Funnels((1, 3, 5, 0.6))
    drag = find_drag(Jobs(funnel), *funnel.modes())
    for point in np.array([[0, 1e4], [0, -1e4]]):
        assert np.isfinite([drag.applied(point), drag.undone(point)]).all()


def test_a_width_that_its_prior_bounds_is_followed_far_from_the_mode():
    def density(x):
        """An offset, whose variance is a bias's e^2x₁ combined with a prior's 7²."""
        of_bias, precision = np.exp(-2 * x[1]), np.exp(-2 * x[1]) + 7.0**-2
        logp = (np.log(precision) - precision * x[0] ** 2 - x[1] ** 2) / 2
        return logp, np.array([-precision * x[0], of_bias * (x[0] ** 2 - 1 / precision) - x[1]])

    density.cheap = Funnels.cheap
    drag = find_drag(Jobs(density), Mode(np.zeros(2), 0.0, np.eye(2)))
    for costly in range(-1, 7):
        width = (np.exp(-2 * costly) + 7.0**-2) ** -0.5
        assert drag.jacobian(np.array([0, costly])).item() == pytest.approx(width, rel=0.2)


def test_blocks_that_depend_on_each_other_mix_as_if_they_did_not():
    funnel = Funnels((1, 3, 5, 0.6))
    dragged, plain = (funnel.sample(400, smooth)[..., 1] for smooth in (True, False))
    assert array_stats.ess(dragged) > max(250, 5 * array_stats.ess(plain))


@pytest.mark.manual
@pytest.mark.parametrize("gap", [2, 40])
def test_modes_with_drags_of_their_own_keep_their_weights_and_shapes(gap):
    funnels = Funnels((0.7, 0, 1, 0.7), (0.3, gap, -1, -0.5))
    points = funnels.sample(3000)[:, ::12].reshape(-1, 2)
    ranks = stats.norm.cdf(funnels.white(points)) @ funnels.weights
    assert stats.kstest(ranks, "uniform").pvalue > 1e-3
    assert stats.kstest(points[:, 1], "norm").pvalue > 1e-3
    assert abs(np.corrcoef(ranks, points[:, 1])[0, 1]) < 0.12
