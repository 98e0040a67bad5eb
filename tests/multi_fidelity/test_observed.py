"""Every form of the same observations gives the same model."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import terracal as tc
from terracal.core.model import internals
from terracal.emulation.emulator import surrogate_of
from terracal.emulation.outputs import OutputLayout
from terracal.multi_fidelity.predict import projection_of
from terracal.simulator.observed import read_observed


@pytest.fixture(scope="module")
def field(example):
    """One run, with gaps."""
    run = example.high.outputs.isel(run=0, drop=True)
    return run.where(np.random.default_rng(0).random(run.shape) < 0.3)


def table(field):
    return field.to_dataframe("value").reset_index()


def packed(field, columns):
    rows = table(field).dropna()
    source = tc.observations(rows[columns], rows["value"], sd=0.1)
    return source if "time" in columns else source.assign_coords(time=("point", rows["time"]))


FORMS = {
    "array": lambda field: (field.values, 0.1),
    "masked array": lambda field: (field.to_masked_array(), np.full(field.shape, 0.1)),
    "unlabelled": lambda field: (field.drop_vars(field.dims).T, 0.1),
    "transposed": lambda field: (field.T.isel(y=slice(None, None, -1)), 0.1 + 0 * field),
    "dataset": lambda field: (xr.Dataset({"value": field, "sd": 0.1}), None),
    "table": lambda field: (table(field).sample(frac=1, random_state=0).assign(sd=0.1), None),
    "indexed table": lambda field: (field.to_dataframe("value"), 0.1),
    "stations": lambda field: (field.stack(station=["x", "y"]).reset_index("station"), 0.1),
    "observations": lambda field: (packed(field, ["time", "x", "y"]), None),
    "observations with times": lambda field: (packed(field, ["x", "y"]), None),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_agree(emulator, field, form):
    actual = read_observed(*FORMS[form](field), surrogate_of(emulator).grid)
    rows = pd.DataFrame(actual.points | {"value": actual.values})[["time", "y", "x", "value"]]
    np.testing.assert_array_equal(rows.sort_values(["time", "y", "x"]), table(field).dropna())
    assert (actual.sd == 0.1).all()


def test_named_outputs_are_matched_by_name():
    grid = OutputLayout(xr.DataArray(np.zeros(3), {"output": ["p", "q", "r"]}), None)
    actual = read_observed({"r": 3.0, "p": 1.0}, pd.Series({"p": 0.1, "r": 0.3}), grid)
    assert actual.points["output"].tolist() == ["r", "p"]
    assert actual.sd.tolist() == [0.3, 0.1]


def test_times_may_descend_and_be_dates(example):
    def prediction(convert, observed):
        emulator = tc.emulate(tc.ensemble(example.low.inputs, convert(example.low.outputs)), eofs=2)
        at = projection_of(*internals(tc.multi_fidelity_model(emulator, observed)).data.records)
        return at.predict(np.array([list(example.truth.values())]))

    def dated(outputs):
        days = pd.Timestamp("2020-01-01") + pd.to_timedelta(outputs["time"].values, "D")
        return outputs.assign_coords(time=days).isel(time=[2, 1, 0])

    rows = pd.DataFrame({"time": [0.25, 2.0], "x": 0.4, "y": 0.3, "value": 1.0})
    actual = prediction(dated, rows.assign(time=["2020-01-01 06:00", "2020-01-03"]))
    np.testing.assert_allclose(actual, prediction(lambda outputs: outputs, rows), rtol=1e-3)


@pytest.mark.parametrize(
    ("change", "sd", "message"),
    [
        (lambda f: f.values[:2], None, r"shape \(2, 7, 8\)"),
        (lambda f: f * np.nan, None, "are missing"),
        (lambda f: f.fillna(np.inf), None, "value = inf"),
        (lambda f: f, -1.0, "sd = -1.0"),
        (lambda f: f, [1, 2], "sd has shape"),
        (lambda f: f, xr.DataArray([0.1], {"time": [0.0]}), "sd has no single entry for time = 1"),
        (lambda f: table(f).assign(sd=1), 1.0, "only once"),
        (lambda f: table(f).drop(columns="time"), None, "dimension 'time'"),
        (lambda f: table(f).rename(columns={"value": "energy"}), None, "'value'"),
        (lambda f: f.assign_coords(x=1000 * f.x), None, "outside the simulator's grid.*x from -1"),
        (
            lambda f: f.assign_coords(time=f.time + 1),
            None,
            "outside the simulator's grid.*time = 3",
        ),
        (lambda f: f.assign_attrs(units="mm"), None, "in 'mm'"),
    ],
)
def test_bad_observations_are_refused(emulator, field, change, sd, message):
    with pytest.raises(ValueError, match=message):
        tc.multi_fidelity_model(emulator, change(field), sd=sd)
