"""Outputs that vary far less than the others."""

import numpy as np
import pytest
import xarray as xr
from emulation.curves import GRID, coverage, curve, design, inside

import terracal as tc
from terracal.emulation.emulator import surrogate_of

DESIGN, NEW = design(24), inside(30)


def relative_error(predicted, truth):
    return np.sqrt(np.mean((predicted["mean"].values - truth) ** 2, axis=0)) / truth.std(axis=0)


def bump(inputs, s):
    a, b = inputs.to_numpy().T[..., None]
    return (1 + b) * np.exp(-(((s - 0.3 - 0.2 * a) / 0.1) ** 2))


@pytest.mark.parametrize("count", [1, 25])
@pytest.mark.parametrize("unit", [1e-3, 1e-12])
def test_small_outputs_are_emulated_at_no_cost_to_the_large(count, unit):
    def simulator(inputs):
        small = np.sin(5 * inputs[["b"]].to_numpy() + GRID[:count])
        return np.hstack([unit * small, bump(inputs, np.linspace(0.2, 0.6, 40))])

    runs, truth = tc.ensemble(DESIGN, simulator(DESIGN)), simulator(NEW)
    predicted, plain = (tc.emulate(runs, rescale=each).predict(NEW) for each in (True, False))
    assert relative_error(predicted, truth)[:count].max() < 0.02
    assert relative_error(plain, truth)[:count].min() > 0.1
    assert coverage(predicted, truth) > 0.9
    np.testing.assert_allclose(predicted["mean"][:, count:], plain["mean"][:, count:], atol=1e-10)


def test_noise_and_an_empty_background_are_not_enlarged():
    field = bump(DESIGN, np.linspace(0, 1, 100))
    for outputs in (field, field + np.random.default_rng(0).normal(0, 0.005, field.shape)):
        runs = tc.ensemble(DESIGN, outputs)
        xr.testing.assert_equal(tc.emulate(runs).eofs(), tc.emulate(runs, rescale=False).eofs())


def growth(inputs, fidelity):
    """Grow from a fixed start through five decades. The last places are in a smaller unit."""
    time = xr.DataArray([0, *np.logspace(-5, 0, 6)], {"time": np.arange(7.0)})
    field = curve(inputs, fidelity)[:, ::4] * np.cos(inputs[["b"]].to_numpy())
    field[:, -2:] = 1e-4 * (1 + fidelity) * np.sin(5 * inputs[["b"]].to_numpy() + [0, 1])
    return 3.0 + fidelity + field * time


def test_early_times_at_two_fidelities_and_after_saving(tmp_path):
    designs = enumerate([DESIGN, DESIGN[:6]])
    ensembles = [tc.ensemble(inputs, growth(inputs, index)) for index, inputs in designs]
    emulator = tc.emulate(ensembles, link="scaled")
    predicted, truth = emulator.predict(NEW), growth(NEW, 1).values
    np.testing.assert_allclose(predicted["mean"][..., 0], 4.0, rtol=1e-14)
    assert (predicted["sd"][..., 0] == 0).all()
    later, truth = predicted.isel(time=slice(1, None)), truth[..., 1:]
    assert relative_error(later, truth).max() < 0.1
    assert (later["sd"].mean("run") < 0.3 * truth.std(axis=0)).all()
    assert coverage(later, truth) > 0.9
    assert emulator.validate(fidelity=0)["coverage"].mean() > 0.9

    # The models read the levels' arrays directly, which must be in the output's units.
    surrogate = surrogate_of(emulator)
    points = surrogate.grid.columns()
    projected = surrogate.at(points, len(points["s"])).predict(NEW.to_numpy())[0]
    np.testing.assert_allclose(
        projected, surrogate.grid.flatten(predicted["mean"]).reshape(30, -1), rtol=1e-12
    )
    tc.save(emulator, tmp_path / "emulator.nc")
    xr.testing.assert_allclose(tc.load(tmp_path / "emulator.nc").predict(NEW), predicted, atol=0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*failed runs")
@pytest.mark.parametrize("time", [False, "year"])
def test_antarcticas_early_years(real_data, time):
    names = ["model", "aPhi", "n", "m", "uf", "gamma", "UMV", "scenario"]
    path = real_data / "antarctica" / "ANT_2007-2300_sle.csv"
    runs = tc.ensemble(*tc.read_ensemble(path, inputs=names, dimension="year"))
    inputs, outputs = runs.inputs, runs.outputs.sel(year=[2014, 2021, *range(2030, 2301, 8)])
    held = (inputs["aPhi"].rank(method="dense") % 3 > 0).to_numpy()
    emulator = tc.emulate(tc.ensemble(inputs[~held], outputs[~held]), time=time)
    assert surrogate_of(emulator).inputs.logarithmic == {"aPhi", "gamma", "UMV"}
    # Most of the variance in 2021 is explained, as it is in 2294.
    error = relative_error(emulator.predict(inputs[held]), outputs[held].values)
    assert error[[1, -1]].max() ** 2 < 0.5
