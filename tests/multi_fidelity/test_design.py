import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, spatial, stats

import terracal as tc
from terracal.core.model import internals
from terracal.emulation.emulator import surrogate_of
from terracal.multi_fidelity.design import expected_improvement
from terracal.multi_fidelity.predict import projection_of
from terracal.multi_fidelity.simulation import aurora

pytestmark = pytest.mark.filterwarnings("ignore:This is the Laplace approximation")


@given(st.floats(-4, 4), st.floats(0.1, 5), st.floats(0, 3))
def test_closed_form_equals_the_integral(residual, sd, closest):
    def gain(error):
        return (closest**2 - error**2) * np.exp(stats.norm._logpdf((error - residual) / sd)) / sd

    expected = integrate.quad(
        gain, -closest, closest, points=[np.clip(residual, -closest, closest)]
    )[0]
    assert expected_improvement(residual, sd**2, closest) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("closest", [1e-12, 1e-6, 1e-3, 1e-2])
def test_a_tiny_improvement_keeps_its_digits(closest):
    nodes, weights = np.polynomial.legendre.leggauss(5)
    expected = closest**3 * (weights * (1 - nodes**2)) @ stats.norm.pdf(closest * nodes, 0.7, 2)
    assert expected_improvement(0.7, 4.0, closest) == pytest.approx(expected, rel=1e-6, abs=0)


def test_without_uncertainty_it_is_the_plain_improvement():
    actual = expected_improvement(np.array([0.5, 2.0, 1.0]), np.zeros(3), np.ones(3))
    np.testing.assert_allclose(actual, [0.75, 0, 0], atol=1e-12)


def test_the_first_suggestion_has_the_greatest_improvement(example, emulator):
    model = tc.multi_fidelity_model(emulator, example.observed, discrepancy="none")
    fit = tc.fit(model, method="laplace", starts=3, draws=300, seed=0)
    rows = example.observed
    where = {name: rows[name].to_xarray() for name in ("time", "y", "x")}
    closest = abs(example.high.outputs.sel(where).values - rows["value"].values).min(axis=0)

    def improvement(inputs):
        mean, variance = projection_of(*internals(model).data.records).predict(inputs)
        gains = expected_improvement(rows["value"].values - mean, variance, closest)
        return gains @ rows["sd"].values ** -2

    best = tc.suggest_runs(model, fit)
    others = np.random.default_rng(0).uniform(*surrogate_of(emulator).bounds, (3000, 3))
    assert best.attrs["expected_improvement"] == pytest.approx(improvement(best.to_numpy()))
    assert best.attrs["expected_improvement"][0] >= improvement(others).max()


def test_a_batch_is_spread_out_and_narrows_the_posterior(example, emulator, model, fit):
    batch = tc.suggest_runs(model, fit, n=4)
    assert list(batch) == list(example.truth)
    low, high = surrogate_of(emulator).bounds
    unit = (batch - low) / (high - low)
    assert ((unit >= 0) & (unit <= 1)).all(axis=None)
    assert spatial.distance.pdist(unit).min() > 0.03
    pd.testing.assert_frame_equal(batch, tc.suggest_runs(model, fit, n=4))

    ensembles = []
    for runs, high in ((example.low, False), (example.high, True)):
        inputs = pd.concat([runs.inputs, batch])
        ensembles.append(tc.ensemble(inputs, aurora(inputs, high=high, shape=(7, 8), times=3)))
    better = tc.multi_fidelity_model(tc.emulate(ensembles, link="scaled"), example.observed)
    after = tc.fit(better, method="laplace", starts=3, seed=0).posterior
    assert np.prod([after[name].std() / fit.posterior[name].std() for name in batch]) < 0.7


def test_suggestions_keep_to_the_priors(model):
    other = model.with_priors({"drift": 0.5, "radius": pm.Uniform.dist(0.5, 0.55)})
    batch = tc.suggest_runs(other, tc.fit(other, method="laplace", starts=1, seed=0), n=3)
    assert (batch["drift"] == 0.5).all()
    assert batch["radius"].between(0.5, 0.55).all()


@pytest.mark.parametrize("n", [0, 2.5])
def test_a_bad_count_is_refused(model, fit, n):
    with pytest.raises(ValueError, match="whole number"):
        tc.suggest_runs(model, fit, n)


def test_a_batch_for_a_noisy_simulator_spreads_along_the_posterior():
    """Only a + b is observed, so the posterior is a diagonal of the design."""
    rng = np.random.default_rng(0)
    inputs = pd.DataFrame(rng.random((150, 2)), columns=["a", "b"])
    emulator = tc.emulate(tc.ensemble(inputs, inputs.a + inputs.b + rng.normal(0, 0.05, 150)))
    model = tc.multi_fidelity_model(emulator, 1.0, sd=0.01)
    batch = tc.suggest_runs(model, tc.fit(model, method="laplace", starts=2, seed=0), n=3)
    np.testing.assert_allclose(batch.a + batch.b, 1, atol=0.05)
    assert spatial.distance.pdist(batch).min() > 0.08
