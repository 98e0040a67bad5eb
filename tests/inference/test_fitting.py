import _thread
import itertools
import signal

import arviz as az
import numpy as np
import pymc as pm
import pytest
from toy_models import CurveObservations, curve, line, line_posterior

import terracal as tc
from terracal.core.parallel import parallel_map
from terracal.inference import log_density
from terracal.inference.log_density import LogDensity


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


def test_the_default_runs_until_the_diagnostics_pass(recwarn):
    fit = tc.fit(line(), seed=2)
    assert not [w for w in recwarn if w.category is tc.FitWarning]
    assert az.rhat(fit).to_dataset().to_dataarray().max() <= 1.01
    assert az.ess(fit).to_dataset().to_dataarray().min() >= 400
    assert az.ess(fit, method="tail", prob=(0.05, 0.95)).to_dataset().to_dataarray().min() >= 400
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
def test_ctrl_c_is_never_raised_inside_the_locks_of_a_thread_pool():
    with pytest.raises(KeyboardInterrupt) as caught:
        parallel_map(lambda number: number or _thread.interrupt_main(), range(100))
    assert "threading.py" not in [entry.path.name for entry in caught.traceback]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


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
    assert fit.posterior.sizes["draw"] >= 250


def test_the_density_is_pymcs():
    model, point = line(), np.array([0.4, -1.0])
    values = dict(zip(model.value_vars, point, strict=True))
    expected = [x.eval(values, mode="FAST_COMPILE") for x in (model.logp(), model.dlogp())]
    np.testing.assert_allclose(np.hstack(LogDensity(model)(point)), np.hstack(expected), rtol=1e-10)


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


@pytest.mark.slow
def test_a_curved_ridge_gets_longer_paths_and_its_true_spread():
    model = curve(lambda a, b: (b - a**2) * np.ones(1), [0.0], 0.3, {"a": pm.Normal.dist(0, 1)})
    fit = tc.fit(model, seed=1, log_likelihood=False)
    a = np.linspace(-6, 6, 2001)
    mass = np.exp(-(a**2) / 2 - a**4 / (2 * 9.09))
    assert fit.sample_stats["n_steps"].max() > 3
    assert float(fit.posterior["a"].var()) == pytest.approx(mass @ a**2 / mass.sum(), rel=0.2)
