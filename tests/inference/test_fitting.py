import _thread
import itertools
import signal

import arviz as az
import numpy as np
import pymc as pm
import pytest
from toy_models import CurveObservations, curve, line, line_posterior

import terracal as tc
from terracal.inference import log_density
from terracal.inference.checks.convergence import Mixing, judge_mixing
from terracal.inference.execution.jobs import Jobs
from terracal.inference.log_density import LogDensity, Unsplit
from terracal.inference.modes import Mode
from terracal.inference.sampling.nuts import NutsOptions, sample_nuts


def stacked(fit):
    return np.c_[fit.posterior["a"].values.ravel(), fit.posterior["b"].values.ravel()]


@pytest.mark.parametrize("method", ["nuts", "laplace", "quadrature"])
def test_each_method_finds_the_conjugate_posterior(method):
    fit = tc.fit(line(), method=method, seed=1)
    mean, covariance = line_posterior()
    white = np.linalg.solve(np.linalg.cholesky(covariance), (stacked(fit) - mean).T)
    # Four standard errors at an effective sample size of 400.
    np.testing.assert_allclose(white.mean(1), 0, atol=0.2)
    np.testing.assert_allclose(np.cov(white), np.eye(2), atol=0.29)
    assert fit.attrs["method"] == method
    assert ("diverging" in fit.sample_stats) == (method == "nuts")


@pytest.mark.parametrize(
    ("efficiency", "last"),
    [(0.5, 800), (0.1, 4000), (0.002, 4800), pytest.param(0.016, 25_000, marks=pytest.mark.manual)],
)
def test_chains_grow_until_they_converge_and_give_up_only_if_far_too_slow(efficiency, last):
    seen = []

    def judge(points):
        seen.append(points.size)
        return Mixing(efficiency * points.size >= 400, 400 / (efficiency * points.size))

    jobs = Jobs(Unsplit(lambda x: (-x @ x / 2, -x), np.ones(1, bool)))
    options = {"draws": None, "tune": None, "chains": 2, "show": False}
    modes = [Mode(np.zeros(1), 0.0, np.eye(1))]
    sample_nuts(jobs, modes, NutsOptions(rng=np.random.default_rng(0), judge=judge, **options))
    checks = [count for count in seen if count >= 600]
    assert checks == pytest.approx(600 * 1.2 ** np.arange(len(checks)), abs=2)
    assert checks[-2] < last <= checks[-1]


@pytest.mark.parametrize(("efficiency", "brief"), [(2.0, True), (0.1, False)])
def test_the_warm_up_is_brief_if_the_chains_already_mix_well(efficiency, brief):
    def judge(points):
        return Mixing(True, 400 / (efficiency * points.size))

    jobs = Jobs(Unsplit(lambda x: (-x @ x / 2, -x), np.ones(1, bool)))
    options = NutsOptions(10, None, 4, np.random.default_rng(0), judge, False)
    sample = sample_nuts(jobs, [Mode(np.zeros(1), 0.0, np.eye(1) / 5)], options)
    assert (sample.attrs["tune"] == 36) == brief


def test_a_mode_that_the_search_missed_is_added_once_a_chain_strays_into_it():
    weights, centres = np.array([0.7, 0.3]), np.array([0.0, 6.5])

    def density(x):
        parts = np.log(weights) - (x - centres) ** 2 / 2
        total = np.logaddexp(*parts)
        return total, np.array([np.exp(parts - total) @ (centres - x)])

    def judge(points):
        return judge_mixing({"x": points[..., 0]}, ["x"])

    # Too wide a first shape, which lets the chains stray.
    known = [Mode(np.zeros(1), np.log(0.7), np.eye(1) * 1.5)]
    options = NutsOptions(None, None, 4, np.random.default_rng(0), judge, False)
    sample = sample_nuts(Jobs(Unsplit(density, np.ones(1, bool))), known, options)
    assert [mode.point[0] for mode in sample.modes] == pytest.approx([6.5], abs=0.05)
    assert judge(sample.points).converged
    assert (sample.points > 3.25).mean() == pytest.approx(0.3, abs=0.09)


def test_the_shortfall_is_that_of_the_variable_furthest_from_its_aim():
    free = np.random.default_rng(0).normal(size=(4, 500))
    draws = {"free": free, "sticky": np.repeat(free[:, :25], 20, axis=1)}
    size = az.ess(draws["sticky"])
    assert judge_mixing(draws, ["sticky"]) == (False, pytest.approx(400 / size))
    assert judge_mixing(draws, ["free"]).shortfall == pytest.approx(100 / size)


def test_the_default_runs_until_the_diagnostics_pass(recwarn):
    fit = tc.fit(line(), seed=2)
    assert not [w for w in recwarn if w.category is tc.FitWarning]
    assert az.rhat(fit).to_dataset().to_dataarray().max() <= 1.01
    assert az.ess(fit).to_dataset().to_dataarray().min() >= 400
    assert np.isfinite(az.loo(fit).elpd)


def test_the_recorded_seed_repeats_the_draws_and_another_does_not():
    first = tc.fit(line())
    seed = first.attrs["seed"]
    np.testing.assert_array_equal(stacked(first), stacked(tc.fit(line(), seed=seed)))
    assert not np.isin(stacked(tc.fit(line(), seed=seed + 1)), stacked(first)).any()


def test_modes_get_their_true_weights_and_the_user_is_told():
    def mean(a, b):  # two solutions, of different widths, far apart
        return (a**2 + 0.2 * a**3) * np.array([1.0, 0.0]) + (b + a) * np.array([0.0, 1.0])

    model = curve(mean, [2.5, 0.0], 0.1, {"a": pm.Normal.dist(0.3, 1.4)})
    a = np.linspace(-7, 7, 200_001)
    log_mass = -((a**2 + 0.2 * a**3 - 2.5) ** 2) / 0.02 - (a - 0.3) ** 2 / 3.92 - a**2 / 18.02
    truth = np.exp(log_mass)[a > 0].sum() / np.exp(log_mass).sum()
    assert 0.55 < truth < 0.95
    with pytest.warns(tc.FitWarning, match="modes that matter"):
        fit = tc.fit(model, draws=1000, seed=3)
    share = (fit.posterior["a"] > 0).mean("draw").values
    assert share.mean() == pytest.approx(truth, abs=0.03)
    assert np.ptp(share) < 0.1, "every chain visits every mode"
    assert fit["modes"]["mode_weight"].values[0] == pytest.approx(truth, abs=0.03)


@pytest.mark.parametrize(("sd", "rivals"), [(0.3, True), (1.0, False)])
def test_two_tops_are_rivals_only_if_a_gap_parts_their_draws(recwarn, sd, rivals):
    def mean(a, b):  # tops at a = ±1, with a valley 1 / (2 sd²) deep
        return a**2 * np.array([1.0, 0.0]) + b * np.array([0.0, 1.0])

    fit = tc.fit(curve(mean, [1.0, 0.0], sd, {"a": pm.Normal.dist(0, 3)}), draws=500, seed=1)
    assert fit["modes"].sizes["mode"] == 2
    assert any("modes that matter" in str(each.message) for each in recwarn) == rivals


def test_short_chains_are_not_passed_off_as_good():
    with pytest.warns(tc.FitWarning) as caught:
        fit = tc.fit(line(), draws=20, tune=30, chains=2, seed=1)
    assert any("effective sample size" in str(each.message) for each in caught)
    assert dict(fit.posterior.sizes) == {"chain": 2, "draw": 20}


@pytest.fixture
def keyboard():
    """A shell's background jobs start with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("keyboard")
@pytest.mark.parametrize(("after", "method"), [(3000, "nuts"), (1000, "laplace")])
def test_ctrl_c_keeps_what_there_is(monkeypatch, after, method):
    calls, evaluate = itertools.count(), log_density._guarded

    def interrupting(function, z):
        if next(calls) == after:
            _thread.interrupt_main()
        return evaluate(function, z)

    monkeypatch.setattr(log_density, "_guarded", interrupting)
    tune = 50 if method == "nuts" else 20_000
    with pytest.warns(tc.FitWarning, match="interrupted"):
        fit = tc.fit(line(), draws=20_000, tune=tune, chains=1, seed=1)
    assert fit.attrs["method"] == method
    assert method == "laplace" or 100 < fit.posterior.sizes["draw"] < 20_000
    np.testing.assert_allclose(stacked(fit).mean(0), line_posterior()[0], atol=0.05)


def test_ctrl_c_while_laplace_is_checked_keeps_the_approximation(monkeypatch):
    def interrupting(*_):
        raise KeyboardInterrupt

    whole = tc.fit(line(), method="laplace", seed=1)
    monkeypatch.setattr("terracal.inference.laplace.progress_bar", interrupting)
    with pytest.warns(tc.FitWarning, match="interrupted"):
        fit = tc.fit(line(), method="laplace", seed=1)
    np.testing.assert_array_equal(stacked(fit), stacked(whole))
    assert "pareto_k" not in fit.attrs


def test_a_failure_after_sampling_loses_no_draws(monkeypatch):
    monkeypatch.setattr(CurveObservations, "normal", lambda *_: 1 / 0)
    with pytest.warns(tc.FitWarning, match="ZeroDivisionError"):
        fit = tc.fit(line(), seed=1)
    assert fit.posterior.sizes["draw"] >= 150


def test_compiled_and_interpreted_densities_are_pymcs():
    model, point = line(), np.array([0.4, -1.0])
    expected = model.logp().eval(
        dict(zip(model.value_vars, point, strict=True)), mode="FAST_COMPILE"
    )
    results = [LogDensity(model).given(point, compiled)(point) for compiled in (True, False)]
    assert [logp for logp, _ in results] == pytest.approx([float(expected)] * 2, rel=1e-12)
    np.testing.assert_allclose(results[0][1], results[1][1], rtol=1e-10)


@pytest.mark.parametrize(
    "options", [{"draws": 0}, {"chains": 1.5}, {"seed": -1}, {"method": "mcmc"}, {"tune": "many"}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        tc.fit(line(), **options)


def test_a_posterior_that_is_nowhere_finite_says_so():
    model = curve(lambda a, b: (-1 - a**2) ** 0.5 + b * np.ones(2), [0, 1], 1.0)
    with pytest.raises(ValueError, match="not finite at any"):
        tc.fit(model, method="laplace", seed=1)


def test_the_chains_stop_once_they_have_converged(monkeypatch):
    calls, evaluate = itertools.count(), LogDensity.__call__
    monkeypatch.setattr(LogDensity, "__call__", lambda s, z: (next(calls), evaluate(s, z))[1])
    fit = tc.fit(line(), seed=1)
    assert next(calls) < 2 * fit.sample_stats["n_steps"].sum()


def test_an_error_in_one_chain_is_raised_rather_than_waited_for(monkeypatch):
    calls, evaluate = itertools.count(), LogDensity.__call__
    monkeypatch.setattr(
        LogDensity, "__call__", lambda s, z: evaluate(s, z) if next(calls) != 1000 else {}["x"]
    )
    with pytest.raises(KeyError):
        tc.fit(line(), seed=1)


@pytest.mark.manual
def test_a_curved_ridge_gets_longer_paths_and_its_true_spread():
    model = curve(lambda a, b: (b - a**2) * np.ones(1), [0.0], 0.3, {"a": pm.Normal.dist(0, 1)})
    fit = tc.fit(model, seed=1, log_likelihood=False)
    a = np.linspace(-6, 6, 2001)
    mass = np.exp(-(a**2) / 2 - a**4 / (2 * 9.09))
    assert fit.sample_stats["n_steps"].max() > 3
    assert float(fit.posterior["a"].var()) == pytest.approx(mass @ a**2 / mass.sum(), rel=0.2)
