"""Each transition must turn exact draws into exact draws, also with steps that are far too long."""

import math

import numpy as np
import pytest
from exactness import DRAWS, assert_uniform
from scipy import stats

from terracal.inference.sampling.hamiltonian import State, nuts, static_hmc


def funnel(z):
    """z₀ is a standard normal, and the log of z₁'s width."""
    if abs(z).max() > 100:
        return -np.inf, np.zeros(2)
    white = z[1] * math.exp(-z[0])
    logp = -(z[0] ** 2 + white**2) / 2 - z[0]
    return logp, np.array([white**2 - z[0] - 1, -white * math.exp(-z[0])])


def by_nuts(density, z, rng):
    return nuts(density, State(z, z, *density(z)), 0.8, rng)


def by_static_hmc(density, z, rng):
    return static_hmc(density, lambda z: density(z)[0], State(z, z, density(z)[0]), 1.5, 2, rng)


def through_the_funnel(move):
    """Return exact draws, two transitions of each, and the ranks that those end in."""
    rng = np.random.default_rng(0)
    starts = rng.normal(size=(DRAWS, 2))
    starts[:, 1] *= np.exp(starts[:, 0])
    transitions = [move(funnel, move(funnel, z, rng).end.z, rng) for z in starts]
    scale, value = np.transpose([transition.end.z for transition in transitions])
    white = value * np.exp(-scale)
    radius = stats.chi2.cdf(scale**2 + white**2, 2)
    return starts, transitions, np.c_[stats.norm.cdf(np.c_[scale, white]), radius]


@pytest.mark.parametrize("move", [by_nuts, by_static_hmc])
def test_a_funnel_is_invariant_and_its_neck_is_not_a_trap(move):
    starts, transitions, ranks = through_the_funnel(move)
    assert_uniform(ranks)
    moved = starts[:, 0] != [transition.end.z[0] for transition in transitions]
    assert moved[starts[:, 0] < -1.5].mean() > 0.6  # over three times too narrow for the step
    assert np.mean([transition.diverging for transition in transitions]) < 0.01


def test_that_test_sees_an_error_of_two_hundredths_in_a_distribution_function():
    for seed in range(20):
        ranks = np.random.default_rng(seed).random((DRAWS, 1))
        with pytest.raises(AssertionError):
            assert_uniform(ranks + 0.02 * np.sin(np.pi * ranks))


def test_a_normal_is_crossed_in_three_steps_that_also_mix_its_variance():
    rng, z = np.random.default_rng(0), np.ones(30)
    transitions = []
    for _ in range(400):
        start = State(z, z, -z @ z / 2, -z)
        transitions.append(nuts(lambda z: (-z @ z / 2, -z), start, 0.75, rng))
        z = transitions[-1].end.z
    squares = np.array([transition.end.z for transition in transitions]) ** 2 - 1
    assert {transition.n_steps for transition in transitions} == {3}
    assert [transition.acceptance_rate for transition in transitions] == pytest.approx([1] * 400)
    assert (squares[1:] * squares[:-1]).mean() / 2 < 0.3


@pytest.mark.parametrize("move", [by_nuts, by_static_hmc])
@pytest.mark.parametrize("drop", [np.inf, 20.0])
def test_a_wall_or_a_cliff_is_a_divergence(move, drop):
    def density(z):
        return -z @ z / 2 - (drop if z[0] < 0 else 0), -z

    rng = np.random.default_rng(0)
    transitions = [move(density, np.array([0.1]), rng) for _ in range(40)]
    assert any(transition.diverging for transition in transitions)
    assert min(transition.end.z[0] for transition in transitions) > 0
