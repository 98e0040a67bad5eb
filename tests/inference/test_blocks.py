"""Sampling and searching with cheap coordinates and costly ones."""

from collections import Counter

import numpy as np
import pymc as pm
import pytest
from multi_source_reference import case
from scipy import stats
from toy_models import Y, spread

import terracal as tc
from terracal.core.likelihood import leave_one_out
from terracal.core.model import internals
from terracal.inference.execution.jobs import Jobs
from terracal.inference.log_density import LogDensity
from terracal.inference.modes import Mode
from terracal.inference.sampling.chain import Blocks
from terracal.inference.sampling.schedule import NutsOptions, sample_nuts
from terracal.multi_source.simulation import simulated_images
from terracal.multi_source.solvers import vecchia

A, B = np.meshgrid(np.linspace(-4, 4, 1601), np.linspace(-5, 3, 401), indexing="ij")


@pytest.fixture(autouse=True)
def in_blocks_however_small(monkeypatch):
    monkeypatch.setattr("terracal.inference.log_density._MAX_SMALL_OBSERVATIONS", 0)


def on_the_grid(mean, values, extra=0.0):
    """The posterior of `spread`, as weights."""
    logp = stats.norm.logpdf(values, mean(A[..., None], 0), np.exp(B[..., None])).sum(-1)
    mass = np.exp(logp - (A**2 + B**2) / 18 + extra)
    return mass / mass.sum()


@pytest.mark.slow
def test_a_term_that_ties_the_blocks_together_is_honoured():
    with spread() as model:
        pm.Potential("tie", -((model["a"] - 1.5 - 0.3 * model["b"]) ** 2) / 0.02)
    assert list(LogDensity(model).cheap) == [True, False]
    mass = on_the_grid(lambda a, _: a, Y[:6], -((A - 1.5 - 0.3 * B) ** 2) / 0.02)
    fit = tc.fit(model, draws=1500, seed=1, log_likelihood=False)
    for name, grid in {"a": A, "b": B}.items():
        mean = (mass * grid).sum()
        sd = np.sqrt((mass * (grid - mean) ** 2).sum())
        assert float(fit.posterior[name].mean()) == pytest.approx(mean, abs=0.15 * sd)
        assert float(fit.posterior[name].std()) == pytest.approx(sd, rel=0.12)


@pytest.mark.slow
def test_modes_that_differ_in_both_blocks_get_their_true_weights_from_wrong_maps():
    def mean(a, _):  # the left solution fits less well, and so has more noise
        return a**2 * np.repeat([1.0, 0.0], 6) + 0.03 * a

    values = np.repeat([4.0, 0.0], 6) + 0.05 + np.tile([0.15, -0.15], 6)
    truth = on_the_grid(mean, values)[A < 0].sum()
    assert 0.05 < truth < 0.4
    modes = [
        Mode(np.array([a, -1.7]), 0.0, np.diag([width, 0.3]))
        for a, width in [(2, 0.05), (-2, 0.01)]
    ]
    options = NutsOptions(
        1500, 48, 4, np.random.default_rng(1), None, False, Blocks(np.array([True, False]))
    )
    sample = sample_nuts(Jobs(LogDensity(spread(mean, values))), modes, options)
    left = (sample.points[..., 0] < 0).mean(1)
    assert left.mean() == pytest.approx(truth, abs=0.05)
    assert left.min() > 0, "every chain visits every mode"


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"neighbours": 8},
        {"discrepancy_sources": ["s0"]},
        {"bias": False, "discrepancy": "none"},
    ],
)
def test_a_cheap_step_is_the_full_density(options):
    _, model, draw = case(shape={"n": 30, "ragged": True}, ramp=True, **options)
    with model:
        pm.Normal("guess", model["offset"].sum(), model["noise_sd"][0], observed=0.3)
    density = LogDensity(model)
    point = density.unconstrain(draw)
    given = density.given(point)
    moved = point + 0.1 * density.cheap
    before, after = density.constrain(point), density.constrain(moved)
    still = {name for name in before if np.array_equal(before[name], after[name])}
    of_errors = {name for name in before if name.endswith(("_sd", "_range", "_power", "spectrum"))}
    assert still == of_errors - {"bias_sd", "bias_power"}  # which set only the spectrum's prior
    logp, gradient = density(moved)
    np.testing.assert_allclose(
        np.hstack(given(moved[density.cheap])), np.r_[logp, gradient[density.cheap]]
    )


def test_factors_that_would_fill_the_memory_are_not_kept(monkeypatch):
    monkeypatch.setattr(vecchia, "_MOST_FACTOR_BYTES", 1000)
    assert LogDensity(case(neighbours=8)[1]).cheap.all()


def test_a_fixed_covariance_leaves_only_cheap_steps():
    model = spread(priors={"b": -1.0})
    fit = tc.fit(model, seed=1, log_likelihood=False)
    precision = 6 * np.exp(2) + 1 / 9
    mean, sd = Y[:6].sum() * np.exp(2) / precision, precision**-0.5
    assert float(fit.posterior["a"].mean()) == pytest.approx(mean, abs=0.2 * sd)
    assert float(fit.posterior["a"].std()) == pytest.approx(sd, rel=0.15)


def test_more_starts_cost_cheap_steps_and_draws_share_their_factors(monkeypatch):
    counts, evaluate = Counter(), LogDensity.__call__
    monkeypatch.setattr(LogDensity, "__call__", lambda *x: (counts.update("x"), evaluate(*x))[1])
    model = tc.multi_source_model(simulated_images(side=7, images=2).sources)
    with pytest.warns(tc.FitWarning):
        fit = tc.fit(model, starts=11, chains=1, tune=8, draws=12, seed=1)
    assert counts["x"] < 250, "eleven optimisations in every coordinate would take over 500"
    assert len(np.unique(fit.posterior["depth"])) > 8 > len(np.unique(fit.posterior["noise_sd"]))
    inner = internals(model)
    each = [leave_one_out(inner.observations.normal(d)) for d in inner.parameters.draws(fit)]
    np.testing.assert_allclose(fit["log_likelihood"]["observed"][0], each, atol=1e-7)
