"""Dispersed starts, frozen tuning, retuning and the stopping rule."""

import arviz as az
import numpy as np
import pytest
from scipy import stats

from terracal.inference.checks.convergence import Mixing, judge_mixing
from terracal.inference.execution.jobs import Jobs
from terracal.inference.log_density import Unsplit
from terracal.inference.modes import Mode
from terracal.inference.sampling import schedule
from terracal.inference.sampling.chain import Blocks
from terracal.inference.sampling.schedule import NutsOptions, Sample, sample_nuts


def normal(x):
    return -x @ x / 2, -x


def judge(points):
    return judge_mixing({"x": points}, ["x"])


def sample(density, modes=None, judge=judge, draws=None, tune=None, chains=4, seed=0):
    modes = modes or [Mode(np.zeros(1), 0.0, np.eye(1))]
    cheap = np.ones(len(modes[0].point), bool)
    rng = np.random.default_rng(seed)
    options = NutsOptions(draws, tune, chains, rng, judge, False, Blocks(cheap))
    return sample_nuts(Jobs(Unsplit(density, cheap)), modes, options)


@pytest.fixture
def segments(monkeypatch):
    """The tuning, start and result of each segment, as they are run."""
    calls, run = [], schedule.run_segment

    def run_segment(posterior, tuning, start, *rest):
        calls.append((tuning, start, result := run(posterior, tuning, start, *rest)))
        return result

    monkeypatch.setattr(schedule, "run_segment", run_segment)
    return calls


def test_the_chains_start_in_every_mode_and_more_spread_out_than_it(segments):
    def density(x):
        return normal(x - 50 * (x[0] > 25))

    modes = [Mode(np.full(30, x), height, np.eye(30)) for x, height in [(0, 0), (50, -6)]]
    sample(density, modes, draws=1, tune=1)
    starts = np.array([start.point for _, start, _ in segments[:4]])
    assert (starts[:, 0] > 25).sum() == 2
    assert (starts - 50 * (starts > 25)).std() == pytest.approx(2, abs=0.4)


def test_a_skew_is_learnt_before_the_chains_first_move(segments):
    """Gumbel's density has a long tail above its mode, and a wall below."""
    mode = Mode(np.zeros(6), -6.0, np.eye(6))
    sample(lambda x: (-(x + np.exp(-x)).sum(), np.expm1(-x)), [mode], draws=1)
    z = np.outer([-2, 0, 2], np.ones(6))
    first_map, exact = segments[0][0].mixture.maps[0], stats.gumbel_r.ppf(stats.norm.cdf(z))
    assert abs(first_map.point(z) - exact).mean() < abs(z - exact).mean() / 2


def test_a_start_is_brought_in_from_beyond_a_wall(segments):
    sample(lambda x: normal(x) if abs(x[0]) < 0.01 else (-np.inf, 0 * x), draws=1, tune=1)
    assert all(0 < abs(start.point[0]) < 0.01 for _, start, _ in segments[:4])


@pytest.mark.parametrize("tune", [1, 2, 7, 100])
def test_the_warm_up_is_as_long_as_is_asked(tune, segments):
    assert sample(normal, draws=3, tune=tune, chains=1).attrs["tune"] == tune
    assert sum(len(segment.points) for *_, segment in segments) == tune + 3


@pytest.mark.parametrize("first_shortfall", [1.5, 10])
def test_all_kept_draws_come_from_one_frozen_kernel(first_shortfall, segments):
    verdicts = iter([Mixing(False, first_shortfall), Mixing(False, 1.2), Mixing(True, 1)])
    result = sample(lambda x: (-np.cosh(x).sum(), -np.sinh(x)), judge=lambda _: next(verdicts))
    kept = [call for call in segments if np.isin(call[2].points, result.points).all()]
    assert sum(len(segment.points) for *_, segment in kept) == result.points.size
    assert not any(tuning.adapts_step_sizes for tuning, *_ in kept)
    assert len({start.step_sizes.tobytes() for _, start, _ in kept}) == 1
    assert len({tuning.mixture.maps[0].factor.tobytes() for tuning, *_ in kept}) == 1
    assert (result.attrs["tune"] > 300) == (first_shortfall == 10), "slow draws become warm-up"


@pytest.mark.parametrize(
    ("efficiency", "last"),
    [
        (0.5, 1000),
        (0.1, 4000),
        (0.002, 13_333),
        pytest.param(0.016, 25_000, marks=pytest.mark.slow),
    ],
)
def test_chains_grow_until_they_converge_and_give_up_only_if_far_too_slow(efficiency, last):
    totals = iter(1000 * 1.4 ** np.arange(20))

    def judge(points):
        assert 1000 <= points.size <= 8000
        ess = efficiency * next(totals)
        return Mixing(ess >= 400, 400 / ess)

    result = sample(normal, judge=judge, chains=2, tune=8)
    assert last <= result.points.size * result.attrs["thinning"] < 1.4 * last


def test_thinning_keeps_every_divergence_and_step():
    statistics = {"diverging": np.arange(7)[None] % 6 == 0, "n_steps": np.arange(7)[None]}
    thinned = Sample(np.arange(7.0)[None, :, None], statistics).thinned(3)
    assert thinned.points.ravel().tolist() == [2, 5]
    assert thinned.statistics["diverging"].tolist() == [[True, True]]
    assert thinned.statistics["n_steps"].tolist() == [[3, 18]]


def test_a_mode_that_the_search_missed_is_added_once_a_chain_strays_into_it():
    weights, centres = np.array([0.7, 0.3]), np.array([0.0, 6.5])

    def density(x):
        parts = np.log(weights) - (x - centres) ** 2 / 2
        total = np.logaddexp(*parts)
        return total, np.array([np.exp(parts - total) @ (centres - x)])

    # Too wide a first approximation, which lets the chains stray.
    result = sample(density, [Mode(np.zeros(1), np.log(0.7), np.eye(1) * 1.5)])
    assert [mode.point[0] for mode in result.modes] == pytest.approx([6.5], abs=0.05)
    assert judge(result.points).converged
    assert (result.points > 3.25).mean() == pytest.approx(0.3, abs=0.09)
    assert (result.statistics["mode"] == (result.points[..., 0] > 3.25)).mean() > 0.95


def test_the_shortfall_is_that_of_the_variable_furthest_from_its_aim():
    free = np.random.default_rng(0).normal(size=(4, 500))
    draws = {"free": free, "sticky": np.repeat(free[:, :25], 20, axis=1)}
    bulk, tail = az.ess(draws["sticky"]), az.ess(draws["sticky"], method="tail", prob=(0.05, 0.95))
    assert judge_mixing(draws, ["sticky"]) == (False, pytest.approx(400 / min(bulk, tail)))
    assert judge_mixing(draws, ["free"]).shortfall == pytest.approx(100 / bulk)


def test_a_sticky_tail_is_not_converged_though_the_bulk_is():
    draws = np.random.default_rng(0).normal(size=(4, 1000))
    for start in range(0, 1000, 250):
        draws[:, start : start + 12] = 3
    assert az.ess(draws) > 600 and az.rhat(draws) < 1.01
    assert not judge(draws).converged


@pytest.mark.slow
def test_stopping_on_the_diagnostics_does_not_bias_an_interval():
    """A banana, which takes several looks. Its curved coordinate has a long, slow tail."""

    def banana(x):
        gap = (x[1] - x[0] ** 2) / 0.5
        return -(x[0] ** 2 + gap**2) / 2, np.array([-x[0] + 4 * x[0] * gap, -2 * gap])

    modes = [Mode(np.zeros(2), 0.0, np.diag([1, 0.5]))]
    results = [sample(banana, modes, seed=seed).points for seed in range(30)]
    assert len({points.shape[1] for points in results}) > 2
    coverages = [np.diff(stats.norm.cdf(np.quantile(x[..., 0], [0.05, 0.95]))) for x in results]
    # Each has a standard error of about 0.013, so this is over three of the mean's.
    assert np.mean(coverages) == pytest.approx(0.9, abs=0.008)
