"""The normalising map: its algebra, and what it learns from samples of the gradient."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from terracal.inference.modes import Mode
from terracal.inference.sampling import normalising
from terracal.inference.sampling.mixture import Mixture
from terracal.inference.sampling.normalising import NormalisingMap, SinhArcsinh, fisher_divergence

CHEAP = np.array([True, False, True, False, False])
SEEDS = st.integers(0, 2**32)


def random_map(rng, size=5):
    centre, skewness, mean = rng.normal(0, 0.5, (3, size))
    marginals = SinhArcsinh(centre, rng.uniform(0.5, 2, size), skewness, rng.uniform(0.6, 1, size))
    return NormalisingMap.of_normal(
        marginals, mean, np.eye(size) + 0.1 * rng.normal(size=(size,) * 2)
    )


def standard_map(size):
    return NormalisingMap.of_mode(Mode(np.zeros(size), 0.0, np.eye(size)))


def residuals(mapping, points, gradients):
    """Return z plus the gradient in z, which is zero if the map makes the density normal."""
    y, scores = mapping.marginals.transformed(points, gradients)
    return (y - mapping.mean) @ mapping.inverse_factor.T + scores @ mapping.factor


@settings(max_examples=20)
@given(SEEDS)
def test_it_is_inverted_and_has_the_derivatives_that_it_claims(seed):
    rng = np.random.default_rng(seed)
    mapping, z = random_map(rng), rng.normal(size=5)
    found, log_jacobians = Mixture([standard_map(5), mapping], np.ones(2)).normalised(
        mapping.point(z)
    )
    assert_allclose(found[1], z, atol=1e-9)
    jacobian = optimize.approx_fprime(z, mapping.point)
    assert log_jacobians[1] == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-4)
    gradient = optimize.approx_fprime(z, lambda y: np.log(mapping.marginals.inverse(y)[1]).sum())
    assert_allclose(mapping.marginals.inverse(z)[2], gradient, atol=1e-5)


@settings(max_examples=10)
@given(SEEDS)
def test_the_fisher_divergence_has_the_gradient_that_it_claims(seed):
    rng = np.random.default_rng(seed)
    points, weights = rng.normal(size=(30, 3)), rng.dirichlet(np.full(30, 5))
    gradients = -points + 0.5 * rng.normal(size=points.shape)

    def at(shape):
        marginals = SinhArcsinh(np.zeros(3), np.full(3, 1.3), shape[:3], np.exp(shape[3:]))
        return fisher_divergence(marginals, points, gradients, weights)

    shape = rng.normal(0, 0.3, 6)
    differences = optimize.approx_fprime(shape, lambda x: at(x)[0], 1e-7)
    assert_allclose(at(shape)[1], differences, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("coupled", [True, False])
def test_a_cheap_z_moves_no_costly_x_and_each_block_is_standardised(coupled):
    mapping = random_map(np.random.default_rng(0))
    factor = mapping.in_blocks(CHEAP, coupled).factor
    assert not factor[~CHEAP][:, CHEAP].any()
    assert factor[CHEAP][:, ~CHEAP].any() == coupled
    precision = factor.T @ mapping.inverse_factor.T @ mapping.inverse_factor @ factor
    assert_allclose(precision * (coupled | (CHEAP[:, None] == CHEAP)), np.eye(5), atol=1e-12)


def test_a_normal_is_learnt_from_a_few_points_that_have_not_spread_out(monkeypatch):
    monkeypatch.setattr(normalising, "_PRIOR_SAMPLES", 1e-12)
    rng = np.random.default_rng(0)
    factor, centre = np.eye(5) + 0.25 * rng.normal(size=(5, 5)), rng.normal(size=5)
    z = 0.3 * rng.normal(size=(58, 5))
    points, gradients = centre + z @ factor.T, -z @ np.linalg.inv(factor)
    mapping = standard_map(5).refitted(points[:8], gradients[:8])
    assert_allclose(residuals(mapping, 10 * points - 9 * centre, 10 * gradients), 0, atol=1e-5)


def test_one_sample_leaves_the_other_directions_much_as_they_were():
    mapping = standard_map(5).refitted(np.eye(5)[:1], -np.eye(5)[:1])
    z = np.random.default_rng(0).normal(size=(20, 5))
    assert_allclose(residuals(mapping, z, -z), 0, atol=1e-6)


def test_the_ridge_of_two_variances_that_trade_off_is_nearly_straightened(monkeypatch):
    """Each log-sd has a standard normal prior, and forty observations fix the variances' sum."""
    rng = np.random.default_rng(0)
    proposals = rng.normal(size=(40_000, 2))
    total = np.exp(2 * proposals).sum(1, keepdims=True)
    kept = rng.random(len(total)) < np.exp(-20 * (np.log(total) + 1 / total - 1))[:, 0]
    points, total = proposals[kept], total[kept]
    gradients = -points - 40 * np.exp(2 * points) * (1 / total - 1 / total**2)

    def divergence():
        mapping = standard_map(2).refitted(points[:300], gradients[:300])
        return (residuals(mapping, points[300:], gradients[300:]) ** 2).mean()

    nonlinear = divergence()
    monkeypatch.setattr(normalising, "_SHAPE_BOUND", 0)
    assert nonlinear < divergence() / 2


def test_the_mixture_gives_each_sample_to_the_component_that_it_is_near():
    rng = np.random.default_rng(0)
    centres = np.repeat([[0.0, 0.0], [12.0, 0.0]], [300, 100], axis=0)
    z = rng.normal(size=centres.shape)
    maps = [NormalisingMap.of_mode(Mode(np.array([x, 1.0]), 0.0, 2 * np.eye(2))) for x in (1, 10)]
    mixture = Mixture(maps, np.array([0.5, 0.5])).refitted(centres + z, -z)
    assert_allclose(mixture.weights, [0.75, 0.25], atol=0.01)
    assert_allclose([m.point(np.zeros(2)) for m in mixture.maps], [[0, 0], [12, 0]], atol=0.15)
    assert mixture.misfit(centres + z) == pytest.approx(1, abs=0.2)
    assert mixture.misfit(np.array([[6.0, 6.0]])) > 10
