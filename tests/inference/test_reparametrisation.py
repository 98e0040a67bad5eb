from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from terracal.inference.execution.jobs import Jobs
from terracal.inference.modes import Mode
from terracal.inference.sampling.reparametrisation import Reparametrisation, reparametrise


def funnel(x):
    """exp(s) is Gamma(3), and the offset is normal about 2s, with a variance of exp(s)."""
    s, offset = x
    z = (offset - 2 * s) * np.exp(-s / 2)
    pull = z * np.exp(-s / 2)
    logp = 2.5 * s - np.exp(s) - z**2 / 2
    return logp, np.array([2.5 - np.exp(s) + 2 * pull + z**2 / 2, -pull])


def funnels_mode():
    s = np.log(2.5)
    return Mode(np.array([s, 2 * s]), 0.0, np.array([[1, 0], [2, 2.5]]) / np.sqrt(2.5))


@given(st.integers(0, 2**32), st.integers(2, 5))
def test_the_jacobian_and_the_gradient_equal_finite_differences(seed, size):
    rng = np.random.default_rng(seed)
    widened = rng.random(size) < 0.5
    across = np.outer(widened, ~widened) * rng.normal(size=(2, size, size))
    stretch = rng.uniform(0.5, 2, size)
    change = Reparametrisation(
        rng.normal(size=size),
        np.linalg.cholesky(np.cov(rng.normal(size=(size, 20)))),
        np.array([rng.normal(size=size), stretch, stretch * rng.uniform(-0.8, 0.8, size)]),
        np.diag(widened) + across[0],
        across[1],
    )
    density, w = lambda x: (np.sin(x).sum(), np.cos(x)), rng.normal(0, 2, size)
    logp, gradient = change(density, w)
    jacobian = optimize.approx_fprime(w, change.points)
    volume = np.linalg.slogdet(jacobian)[1] - np.linalg.slogdet(change.axes)[1]
    assert logp == pytest.approx(density(change.points(w))[0] + volume, abs=1e-4)
    slopes = optimize.approx_fprime(w, lambda w: change(density, w)[0])
    assert_allclose(gradient, slopes, rtol=1e-4, atol=1e-4)


@given(st.integers(0, 2**32))
def test_a_normal_posterior_is_only_whitened_whatever_its_units(seed):
    rng = np.random.default_rng(seed)
    root = 10 ** rng.uniform(-4, 4, (4, 1)) * np.linalg.cholesky(np.cov(rng.normal(size=(4, 12))))
    inverse = np.linalg.inv(root)

    def density(x):
        return -((inverse @ x) ** 2).sum() / 2, -inverse @ x @ inverse

    change, w = reparametrise(Jobs(density), Mode(np.zeros(4), 0.0, root)), rng.normal(size=4)
    assert_allclose(change(density, w)[1], -w, atol=2e-3)


def test_a_skewed_funnel_keeps_its_moments_and_comes_far_closer_to_normal():
    mode = funnels_mode()
    change = reparametrise(Jobs(funnel), mode)
    w = np.stack(np.meshgrid(*[np.linspace(-9, 9, 61)] * 2), -1).reshape(-1, 2)
    log_normal = special.log_softmax(stats.norm.logpdf(w).sum(1))

    def weights_and_divergence(density):
        log_weights = special.log_softmax([density(each)[0] for each in w])
        return np.exp(log_weights), np.exp(log_weights) @ (log_weights - log_normal)

    weights, after = weights_and_divergence(partial(change, funnel))
    _, before = weights_and_divergence(lambda z: funnel(mode.point + mode.root @ z))
    s, offset = change.points(w).T
    assert weights @ s == pytest.approx(special.digamma(3), rel=1e-4)
    assert weights @ (offset - 2 * s) ** 2 == pytest.approx(3, rel=1e-4)
    assert after < before / 10


@pytest.mark.parametrize("beyond", [-np.inf, 0.0])
def test_an_axis_that_meets_a_wall_or_never_falls_is_left_straight(beyond):
    def density(x):
        return (-(x @ x) / 2, -x) if x[0] < 1 else (beyond, 0 * x)

    change = reparametrise(Jobs(density), Mode(np.zeros(1), 0.0, np.eye(1)))
    w = np.linspace(-5, 5, 11)[:, None]
    assert_allclose(change.points(w), w)
