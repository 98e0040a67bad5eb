import inspect
from dataclasses import replace

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import xarray as xr
from emulation.curves import GRID, coverage, curve, design, inside, rmse, runs

import terracal as tc
from terracal.emulation.emulator import Emulator, Surrogate, surrogate_of
from terracal.emulation.levels import output_moments
from terracal.priors.specs import INTERPRETED

DESIGN, NEW = design(20), inside(40)


@pytest.fixture(scope="module")
def scaled():
    return tc.emulate([runs(DESIGN), runs(DESIGN[:5], 1)], link="scaled")


def test_cheap_runs_and_the_scaled_link_each_help(scaled):
    truth = curve(NEW, 1)
    additive = tc.emulate([runs(DESIGN), runs(DESIGN[:5], 1)]).predict(NEW)
    alone = tc.emulate(runs(DESIGN[:5], 1)).predict(NEW)
    assert 3 * rmse(scaled.predict(NEW), truth) < rmse(additive, truth) < rmse(alone, truth) / 2
    np.testing.assert_allclose(surrogate_of(scaled).levels[1].scale, 1.2 + 0.5 * GRID, atol=0.03)
    assert min(coverage(each, truth) for each in (scaled.predict(NEW), additive)) > 0.9


def test_prediction_is_labelled_and_passes_through_the_runs(scaled):
    at_runs, elsewhere = scaled.predict(DESIGN[:5]), scaled.predict(NEW)
    assert at_runs["mean"].dims == ("run", "s")
    assert at_runs["sd"].attrs == {"units": "m"}
    np.testing.assert_array_equal(at_runs["s"], GRID)
    np.testing.assert_allclose(at_runs["mean"], curve(DESIGN[:5], 1), atol=1e-3)
    assert at_runs["sd"].mean() < 0.1 * elsewhere["sd"].mean()
    np.testing.assert_allclose(scaled.predict(DESIGN, fidelity=0)["mean"], curve(DESIGN), atol=1e-3)


def test_scale_is_found_where_least_squares_would_miss_it():
    """Forrester's functions: high = 2·low + a straight line that looks like low at four runs."""

    def high(x):
        return (6 * x - 2) ** 2 * np.sin(12 * x - 4)

    x, some, new = np.linspace(0, 1, 11), [0, 4, 6, 10], np.linspace(0, 1, 50)
    low = tc.ensemble(x, high(x) / 2 + 10 * (x - 0.5) - 5)
    emulator = tc.emulate([low, tc.ensemble(x[some], high(x[some]))], link="scaled")
    assert surrogate_of(emulator).levels[1].scale == pytest.approx(2, abs=0.1)
    assert rmse(emulator.predict(new), high(new)) < 0.1 * high(new).std()


def test_three_fidelities():
    ensembles = [runs(DESIGN[:count], level) for level, count in enumerate((20, 8, 4))]
    emulator = tc.emulate(ensembles, link="scaled")
    predicted, truth = emulator.predict(NEW), curve(NEW, 2)
    assert rmse(predicted, truth) < 0.02 * float(truth.std("run").mean())
    assert coverage(predicted, truth) > 0.9
    assert emulator.validate()["coverage"].mean() > 0.9


@pytest.mark.parametrize("link", ["additive", "scaled"])
@pytest.mark.parametrize("count", [2, 3])
def test_intervals_keep_their_coverage_with_few_high_fidelity_runs(link, count):
    covered = []
    for seed in range(4):
        inputs = design(12, seed)
        emulator = tc.emulate([runs(inputs), runs(inputs[:count], 1)], link=link)
        covered.append(coverage(emulator.predict(NEW), curve(NEW, 1)))
    assert np.mean(covered) > 0.9


def test_a_design_that_is_not_nested():
    emulator = tc.emulate([runs(DESIGN), runs(inside(6, seed=5), 1)], link="scaled")
    predicted, truth = emulator.predict(NEW), curve(NEW, 1)
    assert rmse(predicted, truth) < 0.05 * float(truth.std("run").mean())
    assert coverage(predicted, truth) > 0.9
    assert emulator.validate().sizes["run"] == 6


def test_the_cheap_grid_may_be_coarser_and_descend():
    low = runs(DESIGN, 0, np.linspace(0.98, 0.02, 12))
    predicted = tc.emulate([low, runs(DESIGN[:6], 1)], link="scaled").predict(NEW)
    assert rmse(predicted, curve(NEW, 1)) < 0.05 * float(curve(NEW, 1).std("run").mean())


def test_eofs_stop_at_white_noise_which_enters_the_intervals():
    rng, s = np.random.default_rng(0), np.linspace(0, 1, 200)
    noisy = [
        curve(inputs, 0, s) + rng.normal(0, 0.1, (len(inputs), 200)) for inputs in (DESIGN, NEW)
    ]
    emulator = tc.emulate(tc.ensemble(DESIGN, noisy[0]))
    assert len(surrogate_of(emulator).levels[0].patterns) == 2
    assert coverage(emulator.predict(NEW), noisy[1]) == pytest.approx(0.95, abs=0.03)


def test_too_few_eofs_widen_the_intervals():
    predicted = tc.emulate(runs(DESIGN), eofs=1).predict(NEW)
    assert rmse(predicted, curve(NEW)) > 0.05
    assert coverage(predicted, curve(NEW)) > 0.9


@pytest.mark.parametrize(
    "mean",
    [["a", "b * sqrt(a)"], lambda a, b: [a, b * pt.sqrt(a)], lambda a, b: (-a, b * np.sqrt(a) / 2)],
)
def test_a_mean_function_that_is_right_predicts_exactly(mean):
    def simulator(inputs):
        return np.outer(inputs.a, GRID) + np.outer(inputs.b * inputs.a**0.5, GRID**2) + 3

    emulator = tc.emulate(tc.ensemble(DESIGN, simulator(DESIGN)), mean=mean)
    assert rmse(emulator.predict(NEW), simulator(NEW)) < 1e-10


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5, 3.5])
def test_other_smoothnesses(smoothness):
    predicted = tc.emulate(runs(DESIGN), smoothness=smoothness).predict(NEW)
    assert rmse(predicted, curve(NEW)) < (0.1 if smoothness < 1 else 0.02)


def test_validation_equals_predicting_without_the_run(scaled):
    validation, run = scaled.validate(), 2
    levels, moments = surrogate_of(scaled).levels, []
    for level in levels:
        loadings = level.loadings
        sample = loadings.sample._replace(inputs=np.delete(loadings.sample.inputs, run, 0))
        without = replace(loadings, sample=sample, values=np.delete(loadings.values, run, 0))
        moments.append(without.mode_moments(DESIGN.to_numpy()[[run]]))
    mean, variance = output_moments(levels, moments)
    np.testing.assert_allclose(validation["mean"][run], mean[0, 0], atol=1e-4)
    np.testing.assert_allclose(validation["sd"][run] ** 2, variance[0, 0], rtol=1e-4)
    np.testing.assert_allclose(validation["simulated"], curve(DESIGN[:5], 1))
    assert validation["rmse"][run] == pytest.approx(
        rmse(validation.isel(run=run), curve(DESIGN, 1)[run])
    )


def test_plot_keeps_labels_as_text():
    inputs = DESIGN[:6].set_axis([f"$x^{{{i}$" for i in range(6)])
    figure = tc.emulate(tc.ensemble(inputs, curve(inputs).assign_attrs(units="$x^$"))).plot()
    figure.canvas.draw()
    assert r"\$x^\$" in figure.axes[0].get_xlabel()


def test_saving_keeps_predictions_and_awkward_labels(tmp_path):
    inputs = DESIGN[:8].rename(columns={"b": "µ / b"}).set_axis(list("abcdefgh"))
    days = pd.date_range("2020-01-01", periods=3)
    field = curve(DESIGN[:8])[:, :2].rename(s="a/b") * xr.DataArray([1, 2, 4], {"time": days})
    field = field.assign_coords({"a/b": ["up", "é"]}).assign_attrs(flag=True, none=None)
    emulator = tc.emulate(tc.ensemble(inputs, field), mean=["a"])
    surrogate_of(emulator).to_tree().to_netcdf(tmp_path / "emulator.nc", engine="h5netcdf")
    loaded = Emulator(
        Surrogate.from_tree(xr.load_datatree(tmp_path / "emulator.nc", engine="h5netcdf"))
    )
    xr.testing.assert_allclose(loaded.predict([0.5, 0.5]), emulator.predict([0.5, 0.5]), atol=1e-12)
    xr.testing.assert_allclose(loaded.validate(), emulator.validate())


def test_as_a_forward_model_it_interpolates_the_mean(scaled):
    assert list(inspect.signature(scaled).parameters) == ["x", "a", "b"]
    x = np.array([[0.013], [0.5], [1.0]])
    actual = scaled(x, b=pt.constant(0.6, dtype="float64"), a=0.3).eval(mode=INTERPRETED)
    expected = scaled.predict([0.3, 0.6])["mean"][0].interp(s=x[:, 0])
    np.testing.assert_allclose(actual, expected, atol=1e-8)
    with pytest.raises(ValueError, match=r"outside the simulator's grid.*s = 1\.5"):
        scaled(np.array([[1.5]]), a=0.3, b=0.6)


def test_noise_that_the_cheap_runs_show_is_not_spread_as_a_difference():
    """The costly runs have none of the cheap ones' noise, so δ holds it and nothing else."""
    noisy = curve(DESIGN) + np.random.default_rng(0).normal(0, 0.1, (20, 1))
    emulator = tc.emulate([tc.ensemble(DESIGN, noisy), runs(DESIGN[:3])])
    difference = emulator.predict(NEW)["mean"] - emulator.predict(NEW, fidelity=0)["mean"]
    in_runs = (noisy - curve(DESIGN))[:3].std("run").mean()
    assert difference.std("run").mean() < 0.3 * in_runs


@pytest.mark.parametrize(
    ("folder", "error"), [("matter_power", 0.005), ("matter_power_box100", 0.019)]
)
def test_matter_power(real_data, folder, error):
    def read(name):
        return np.loadtxt(real_data / folder / f"{name}.txt")

    ensembles = [
        tc.ensemble(read(f"train_input_fidelity_{i}"), read(f"train_output_fidelity_{i}"))
        for i in range(2)
    ]
    predicted, truth = (
        tc.emulate(ensembles, link="scaled").predict(read("test_input")),
        read("test_output"),
    )
    assert np.mean(abs(10 ** (predicted["mean"].values - truth) - 1)) <= error
    assert coverage(predicted, truth) >= 0.9
    if folder == "matter_power":
        assert float((predicted["sd"] ** 2).mean()) ** 0.5 < 3 * rmse(predicted, truth)
