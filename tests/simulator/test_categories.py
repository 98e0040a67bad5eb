"""Categorical inputs are summed out, and then drawn with their true odds."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import terracal as tc

SLOPES = {"slow": 1.0, "$fast$": 1.5, "fastest": 4.0}


def output(viscosity, slope):
    return np.multiply.outer(np.log10(viscosity) - 18, [1.0, 1.0]) + np.multiply.outer(
        slope, [0, 1]
    )


@pytest.fixture(scope="module")
def model():
    design = pd.DataFrame({"viscosity": np.geomspace(1e18, 1e22, 24), "physics": [*SLOPES] * 8})
    runs = output(design["viscosity"].to_numpy(), design["physics"].map(SLOPES).to_numpy())
    emulator = tc.emulate(tc.ensemble(design, runs))
    return tc.multi_fidelity_model(emulator, [2.0, 3.1], sd=0.2, discrepancy="none")


@pytest.fixture(scope="module")
def fit(model):
    return tc.fit(model, seed=0, starts=4)


def test_labels_get_their_posterior_odds(model, fit):
    odds = stats.norm.pdf(1.1, list(SLOPES.values()), 0.2 * np.sqrt(2))
    actual = fit["categories"]["physics"].sel(physics_label=list(SLOPES))
    np.testing.assert_allclose(actual, odds / odds.sum(), atol=0.06)
    # The prior is even in the logarithm, and each label shifts that by half of what it misses.
    expected = 20 + (1.1 - odds @ list(SLOPES.values()) / odds.sum()) / 2
    assert float(np.log10(fit.posterior["viscosity"]).mean()) == pytest.approx(expected, abs=0.03)
    assert "slow 33%" in model.priors.loc["physics", "distribution"]


def test_a_label_or_odds_are_its_prior(model):
    fixed = model.with_priors({"physics": "$fast$"})
    assert fixed.priors.loc["physics", "distribution"] == "fixed at $fast$"
    fit = tc.fit(fixed, method="laplace", starts=2, seed=0)
    assert float(np.diff(fixed.predict(fit)["mean"])[0]) == pytest.approx(1.5, abs=0.02)
    assert (tc.suggest_runs(fixed, fit, 2)["physics"] == "$fast$").all()
    leaning = model.with_priors({"physics": {"$fast$": 1, "fastest": 3}})
    shares = tc.fit(leaning, method="laplace", starts=2, seed=0)["categories"]["physics"]
    assert shares.sel(physics_label="$fast$") == 1


def test_the_workflow_takes_labels(model, fit, tmp_path):
    tc.save(model, fit, tmp_path / "fit.nc")
    loaded, again = tc.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.priors, model.priors)
    np.testing.assert_allclose(loaded.predict(again)["sd"], model.predict(fit)["sd"])
    tc.report(loaded, again, tmp_path / "report.html")
    assert "The posterior of physics is" in (tmp_path / "report.html").read_text("utf-8")
    assert set(tc.suggest_runs(model, fit, 2)["physics"]) <= set(SLOPES)
    assert tc.sensitivity(model, fit, {"slow": {"physics": {"slow": 9, "$fast$": 1}}}) is not None


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ("fats", "no label of 'physics' 'fats'"),
        (1, "The choices are"),
        ({"slow": -1}, "positive numbers"),
        (pm.Uniform.dist(0, 1), "is categorical"),
    ],
)
def test_bad_priors_are_refused(model, prior, message):
    with pytest.raises(ValueError, match=message):
        model.with_priors({"physics": prior})
