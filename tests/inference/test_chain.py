"""The Gibbs sweep: that it is exact under wrong maps, and that its diagnostics hide nothing."""

import itertools
from dataclasses import replace

import arviz as az
import numpy as np
import pytest
from arviz_stats.base import array_stats
from exactness import DRAWS, assert_uniform
from scipy import stats

from terracal.inference.execution.jobs import Jobs
from terracal.inference.modes import Mode
from terracal.inference.sampling.chain import Blocks, Position, Tuning, run_segment
from terracal.inference.sampling.hamiltonian import static_hmc
from terracal.inference.sampling.mixture import Mixture
from terracal.inference.sampling.normalising import NormalisingMap, SinhArcsinh
from terracal.inference.sampling.schedule import NutsOptions, sample_nuts

FIRST = np.array([True, False])
SWEEPS = {
    "two blocks": Blocks(FIRST, cheap_draws=2),
    "a black box": Blocks(FIRST, coupled=False, costly_moves=3),
    "one block": Blocks(np.ones(2, bool)),
}


class InBlocks:
    """A plain density as a posterior, which notes the points of its whole gradients."""

    def __init__(self, density, cheap):
        self.density, self.cheap, self.points = density, cheap, []

    def __call__(self, point):
        self.points.append(point)
        return self.density(point)

    def given(self, point):
        def conditional(values):
            moved = point.copy()
            moved[self.cheap] = values
            logp, gradient = self.density(moved)
            return logp, gradient[self.cheap]

        return conditional


class Funnels:
    """A mixture. In each part x₁ is a standard normal, which moves and widens x₀."""

    def __init__(self, *parts):
        self.weights, self.centres, self.shears, self.stretches = np.transpose(parts)

    def white(self, x):
        first, second = x[..., :1], x[..., 1:]
        return (first - self.centres - self.shears * second) * np.exp(-self.stretches * second)

    def __call__(self, x):
        if not abs(x[1]) < 50 or not abs(x[0]) < 1e9:
            return -np.inf, np.zeros(2)
        z = self.white(x)
        parts = np.log(self.weights) - z**2 / 2 - self.stretches * x[1]
        d_first = -z * np.exp(-self.stretches * x[1])
        d_second = -self.shears * d_first + self.stretches * (z**2 - 1) - x[1]
        total = np.logaddexp.reduce(parts)
        return total - x[1] ** 2 / 2, np.array([d_first, d_second]) @ np.exp(parts - total)

    def draws(self, rng):
        z, second = rng.normal(size=(2, DRAWS))
        k = rng.choice(len(self.weights), DRAWS, p=self.weights)
        first = self.centres[k] + self.shears[k] * second + z * np.exp(self.stretches[k] * second)
        return np.c_[first, second]


def plain_tuning(blocks):
    size = len(blocks.cheap)
    mapping = NormalisingMap.of_mode(Mode(np.zeros(size), 0.0, np.eye(size)))
    return Tuning(blocks, Mixture([mapping], np.ones(1)), False)


def sample(density, blocks, draws, sqrt_covariance=None):
    size = len(blocks.cheap)
    mode = Mode(np.zeros(size), 0.0, np.eye(size) if sqrt_covariance is None else sqrt_covariance)
    options = NutsOptions(draws, None, 4, np.random.default_rng(0), None, False, blocks)
    return sample_nuts(Jobs(InBlocks(density, blocks.cheap)), [mode], options)


@pytest.mark.slow
@pytest.mark.parametrize("sweep", SWEEPS)
def test_overlapping_modes_are_invariant_under_wrong_maps_and_weights(sweep):
    funnels, blocks = Funnels((0.7, 0, 1, 0.5), (0.3, 3, -1, -0.4)), SWEEPS[sweep]
    maps = [
        NormalisingMap.of_normal(
            SinhArcsinh(
                np.array([x, 0]), np.full(2, scale), np.array([skew, -0.3]), np.array([0.7, 1])
            ),
            np.zeros(2),
            np.array([[1.0, shear], [0, 1]]),
        ).in_blocks(blocks.cheap, blocks.coupled)
        for x, scale, skew, shear in [(0, 0.6, 0.4, 0.5), (3, 1.3, -0.2, -1), (1, 1, 0, 0)]
    ]
    tuning = Tuning(blocks, Mixture(maps, np.array([0.2, 0.7, 0.1])), False)
    starts = funnels.draws(np.random.default_rng(0))
    points = np.array(
        [
            run_segment(
                InBlocks(funnels, FIRST), tuning, Position(x, 0, np.full(2, 0.7)), 1, seed
            ).points[-1]
            for seed, x in enumerate(starts)
        ]
    )
    assert (points != starts).mean() > 0.6
    first, second = (
        stats.norm.cdf(funnels.white(points)) @ funnels.weights,
        stats.norm.cdf(points[:, 1]),
    )
    assert_uniform(np.c_[first, second, (first + second) % 1, (first - second) % 1])


def test_a_jump_passes_over_the_components_that_do_not_suit_it():
    """Only two of the six are modes, so proposing one at random would fail four times in five."""
    funnels, blocks = Funnels((0.5, 0, 0, 0), (0.5, 40, 0, 0)), SWEEPS["one block"]
    modes = [Mode(np.array([x, 0.0]), 0.0, np.eye(2)) for x in range(0, 240, 40)]
    mixture = Mixture(list(map(NormalisingMap.of_mode, modes)), np.full(6, 1 / 6))
    start = Position(np.zeros(2), 0, np.full(2, 0.7))
    segment = run_segment(
        InBlocks(funnels, FIRST), Tuning(blocks, mixture, False), start, 50, seed=0
    )
    assert np.diff(segment.points[:, 0] > 20).mean() > 0.9


def test_blocks_that_depend_on_each_other_mix_as_if_they_did_not():
    funnels, sqrt_covariance = Funnels((1, 0, 5, 0.0)), np.array([[1, 5.0], [0, 1]])
    coupled, plain = (
        array_stats.ess(sample(funnels, Blocks(FIRST, each), 200, sqrt_covariance).points[..., 1])
        for each in (True, False)
    )
    assert coupled > max(400, 5 * plain)


def test_a_costly_move_leaves_a_black_boxs_arguments_exactly_as_they_were():
    posterior, blocks = InBlocks(Funnels((1, 0, 1, 0.3)), FIRST), SWEEPS["a black box"]
    mapping = NormalisingMap.of_mode(Mode(np.array([0.3, 0]), 0.0, np.array([[1, 0.7], [0, 1]])))
    tuning = Tuning(blocks, Mixture([mapping.in_blocks(FIRST, False)], np.ones(1)), False)
    run_segment(posterior, tuning, Position(np.array([0.1, 0.2]), 0, np.full(2, 0.5)), 1, 0)
    assert len(posterior.points) >= 3
    assert {point[0] for point in posterior.points} == {0.1}


@pytest.mark.parametrize(
    ("cheap", "options"),
    [
        ([True, True, False], {"cheap_draws": 4}),
        ([False, False, True], {"cheap_draws": 4}),
        ([False, False, True], {"coupled": False, "costly_moves": 3}),
        ([True, True, True], {}),
    ],
)
@pytest.mark.parametrize("steepness", [0.0, pytest.param(5.0, marks=pytest.mark.slow)])
def test_a_funnel_is_reported_as_diverging_in_either_block(cheap, options, steepness):
    funnel, blocks = Funnels((1, 0, 0, steepness)), Blocks(np.array(cheap), **options)

    def density(x):
        logp, gradient = funnel(x[:2])
        return logp - x[2] ** 2 / 2, np.append(gradient, -x[2])

    diverging = sample(density, blocks, 1000 if steepness else 50).statistics["diverging"]
    assert diverging.sum() > 2 if steepness else not diverging.any()


@pytest.mark.parametrize("which", range(3))
def test_a_divergence_in_any_of_a_black_boxs_costly_moves_is_recorded(which, monkeypatch):
    moves, blocks = itertools.count(), SWEEPS["a black box"]

    def diverging_once(*arguments):
        return replace(static_hmc(*arguments), diverging=next(moves) == 3 + which, n_steps=100)

    monkeypatch.setattr("terracal.inference.sampling.chain.static_hmc", diverging_once)
    posterior, start = InBlocks(Funnels((1, 0, 0, 0)), FIRST), Position(np.zeros(2), 0, np.ones(2))
    statistics = run_segment(posterior, plain_tuning(blocks), start, 3, 0).statistics
    assert statistics["diverging"].tolist() == [False, True, False]
    assert (statistics["n_steps"] > 300).all()


def test_the_energy_is_that_of_both_blocks():
    """For a standard normal in d dimensions it is half a χ² with 2d degrees of freedom."""
    blocks = Blocks(np.arange(20) < 2, cheap_draws=2)
    energy = sample(lambda x: (-x @ x / 2, -x), blocks, 500).statistics["energy"]
    assert energy.var() == pytest.approx(20, rel=0.15)
    assert az.bfmi(energy).min() > 0.3
