import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import optimize, stats

import terracal as tc
from terracal.core.messages import FitWarning
from terracal.core.model import internals
from terracal.emulation.emulator import surrogate_of
from terracal.multi_fidelity.simulation import BOUNDS, aurora
from terracal.priors.specs import INTERPRETED
from terracal.simulator.readings import State

pytestmark = pytest.mark.filterwarnings("ignore:This is the Laplace approximation")
GRID = {"shape": (7, 8), "times": 3}


def test_recovers_the_inputs_and_the_field(example, model, fit):
    for name, truth in example.truth.items():
        draws = fit.posterior[name]
        assert abs(draws.mean() - truth) < 3 * draws.std() < 0.6 * np.ptp(BOUNDS[name])
    field, real = model.predict(fit), aurora(pd.DataFrame([example.truth]), high=True, **GRID)[0]
    assert field["mean"].dims == real.dims
    assert field["sd"].attrs["units"] == "keV"
    assert (abs(field["mean"] - real) < 1.96 * field["sd"]).mean() > 0.9
    some = model.predict(fit, {"time": 1.0, "x": real.x[:3], "y": real.y[2]})
    np.testing.assert_allclose(some["sd"], field["sd"][1, 2, :3])


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_pymcs_optimiser_finds_the_same_inputs(model, fit):
    optimum = pm.find_MAP(model=model, progressbar=False, compile_kwargs={"mode": INTERPRETED})
    for name, draws in fit.posterior.dataset[list(BOUNDS)].items():
        assert abs(optimum[name] - draws.mean()) < draws.std() / 2


def test_posteriors_cover_the_truth_and_are_not_drawn_to_the_runs(emulator):
    """The likelihood-ratio region at 90%, for inputs all over the design."""
    rng, (low, high), ratios = np.random.default_rng(0), surrogate_of(emulator).bounds, []
    runs = surrogate_of(emulator).ensembles[-1].inputs.to_numpy()
    for truth in rng.uniform(low, high, (20, 3)):
        real = aurora(pd.DataFrame([truth], columns=list(BOUNDS)), high=True, **GRID)[0]
        model = tc.multi_fidelity_model(
            emulator, real + rng.normal(0, 0.02, real.shape), sd=0.02, discrepancy="none"
        )
        trials = np.vstack([truth, runs, truth + (high - low) * rng.normal(0, 0.05, (100, 3))])
        (record,) = internals(model).data.records
        densities = [
            record.at(State(*moments, *np.zeros(4)))._given.log_density
            for moments in zip(
                *record.reading.stack.mode_moments(trials.clip(low, high)), strict=True
            )
        ]
        ratios.append(2 * (max(densities) - densities[0]))
    assert np.mean(np.less(ratios, stats.chi2.ppf(0.9, 3))) >= 0.75


def test_each_mode_gets_its_known_weight():
    """Two inputs give the observed output, and their weights go as 1/|slope|."""

    def simulator(a):
        return np.exp(a) - a

    a = np.linspace(-3, 2, 40)
    emulator = tc.emulate(tc.ensemble({"a": a}, np.outer(simulator(a), [1, 2])))
    with pytest.warns(FitWarning, match="2 modes"):
        fit = tc.fit(
            tc.multi_fidelity_model(emulator, [3.0, 6.0], sd=0.05, discrepancy="none"), seed=0
        )
    roots = [optimize.brentq(lambda a: simulator(a) - 3, *ends) for ends in ((-3, 0), (0, 2))]
    fine = np.linspace(-3, 2, 20001)
    density = np.exp(-5 * (simulator(fine) - 3) ** 2 / (2 * 0.05**2))
    expected = density[fine < 0].sum() / density.sum()
    assert expected == pytest.approx(0.786, abs=0.002)
    assert float((fit.posterior["a"] < 0).mean()) == pytest.approx(expected, abs=0.05)
    np.testing.assert_allclose(fit["modes"]["a"], roots, atol=0.02)


def test_the_noise_is_estimated_without_known_errors(example, emulator):
    real = aurora(pd.DataFrame([example.truth]), high=True, **GRID)[0]
    noisy = real + np.random.default_rng(0).normal(0, 0.2, real.shape)
    fit = tc.fit(tc.multi_fidelity_model(emulator, noisy), method="laplace", starts=2, seed=0)
    assert float(fit.posterior["noise_sd"].mean()) == pytest.approx(0.2, rel=0.2)


def test_named_sets(example, emulator):
    model = tc.multi_fidelity_model(emulator, example.observed.drop(columns="sd"), priors="paper")
    assert internals(model).parameters.chosen["noise_sd"].spec == pytest.approx(
        0.05 * example.observed.value.std(ddof=0)
    )
    assert "noise_sd" in model.with_priors("wide").named_vars


def test_an_input_that_never_varies_is_fixed():
    inputs = pd.DataFrame({"a": np.linspace(0, 1, 6), "g": 9.81})
    model = tc.multi_fidelity_model(
        tc.emulate(tc.ensemble(inputs, inputs.a)), 0.4, sd=0.01, discrepancy="none"
    )
    fit = tc.fit(model, method="laplace", starts=2, seed=0)
    assert list(fit.posterior) == ["a"]
    assert float(model.predict(fit)["mean"]) == pytest.approx(0.4, abs=0.005)
    assert (tc.suggest_runs(model, fit, 2)["g"] == 9.81).all()
    assert len(list(internals(model).reporting.figures(fit))) == 3


def test_calibrating_far_outside_the_design_must_be_asked_for(emulator, model, monkeypatch):
    with pytest.raises(ValueError, match="prior of 'drift' lies far outside the design's range"):
        model.with_priors({"drift": pm.Uniform.dist(2.1, 2.2)})
    monkeypatch.setattr(surrogate_of(emulator), "extrapolate", True)
    other = model.with_priors({"drift": pm.Uniform.dist(2.1, 2.2)})
    with pytest.warns(FitWarning, match="100% of the posterior of 'drift' lies far outside"):
        tc.fit(other, method="laplace", starts=1, seed=0)


def test_figures_draw(model, fit):
    for _, figure in internals(model).reporting.figures(fit):
        figure.canvas.draw()
    assert "keV" in model.plot(fit).axes[3].get_xlabel()


def test_an_emulator_is_the_forward_of_several_sources():
    x, y = (
        xr.DataArray(v, {n: v}) for n, v in zip("xy", [np.linspace(-3e3, 3e3, 31)] * 2, strict=True)
    )
    places = np.column_stack([each.values.ravel() for each in xr.broadcast(y, x)[::-1]])

    def mogi(points, depth):
        return tc.mogi(
            points, east=800, north=0, depth=depth, volume_change=1e6, poisson_ratio=0.25
        )

    depths = np.linspace(1000, 3000, 9)
    fields = xr.DataArray(
        np.array([mogi(places, depth) for depth in depths]).reshape(9, 31, 31, 3),
        {"y": y, "x": x, "component": ["east", "north", "up"]},
        ("run", "y", "x", "component"),
    )
    emulator = tc.emulate(tc.ensemble({"depth": depths}, fields))
    rng, look = np.random.default_rng(0), np.array([-0.6, 0.0, 0.8])
    points = rng.uniform(-3e3, 3e3, (40, 2))
    value = mogi(points, 1850) @ look + rng.normal(0, 1e-3, 40)
    source = tc.observations(points, value, look=look, sd=1e-3)
    model = tc.multi_source_model({"asc": source}, forward=emulator, discrepancy="none")
    depth = tc.fit(model, method="laplace", starts=2, seed=0).posterior["depth"]
    assert abs(depth.mean() - 1850) < 3 * depth.std() < 200
