"""Categorical inputs, and inputs on a log scale."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from emulation.curves import GRID, coverage, curve, design, inside, rmse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import terracal as tc
from terracal.emulation.emulator import surrogate_of
from terracal.emulation.inputs import InputSpace, input_table
from terracal.priors.encoding import decode, encode
from terracal.priors.parameters import describe
from terracal.priors.specs import INTERPRETED

LAWS = {"Weertman": 0.0, "Coulomb": 0.3, "µ/2": -0.5}


def labelled(inputs):
    """Spread ``a`` over four decades, and add a law with three labels and a switch."""
    count = len(inputs)
    law, melt = np.resize(list(LAWS), count), np.resize([True, False], count)
    return inputs.assign(a=10 ** (18 + 4 * inputs.a), law=law, melt=melt)[["law", "a", "melt", "b"]]


def simulator(inputs):
    plain = curve(inputs.assign(a=(np.log10(inputs.a) - 18) / 4))
    return plain + np.outer(inputs.law.map(LAWS), GRID) + 0.2 * inputs[["melt"]].to_numpy()


DESIGN, NEW = labelled(design(36)), labelled(inside(12))


@pytest.fixture(scope="module")
def emulator():
    runs = tc.ensemble(DESIGN, simulator(DESIGN))
    return tc.emulate(runs, log_inputs=["a"], mean=["log10(a)", "melt"])


def test_labels_and_decades_are_emulated(emulator):
    predicted, truth = emulator.predict(NEW), simulator(NEW)
    assert rmse(predicted, truth) < 0.05 * float(truth.std("run").mean())
    assert coverage(predicted, truth) > 0.9
    space = surrogate_of(emulator).inputs
    assert space.names == ["law", "a", "melt", "b"]
    assert space.categories == {"law": ("Coulomb", "Weertman", "µ/2"), "melt": ("False", "True")}
    assert space.bounds == {name: (DESIGN[name].min(), DESIGN[name].max()) for name in "ab"}
    assert space.logarithmic == {"a"}


@pytest.mark.parametrize(
    "row",
    [["Coulomb", 1e20, True, 0.5], {"b": 0.5, "a": 1e20, "melt": 1, "law": "Coulomb"}],
)
def test_one_run_with_labels(emulator, row):
    table = pd.DataFrame({"law": ["Coulomb"], "a": 1e20, "melt": "True", "b": 0.5})
    xr.testing.assert_identical(emulator.predict(row), emulator.predict(table))


def test_an_unknown_label_is_refused_and_a_lower_decade_too(emulator):
    with pytest.raises(ValueError, match=r"'law' is 'Budd', which no run has.*Coulomb"):
        emulator.predict(NEW.assign(law="Budd"))
    with pytest.raises(ValueError, match=r"a = 1e\+17 lies far outside"):
        emulator.predict(NEW.assign(a=1e17))
    # A user's prior may reach below zero.
    assert surrogate_of(emulator).levels[0].loadings.sample.to_unit(-np.ones(6))[3] < -1


def test_labels_that_are_spelt_almost_alike_are_refused():
    with pytest.raises(ValueError, match=r"'law' has the labels \['Budd', 'budd '\]"):
        tc.ensemble({"law": ["Budd", "Coulomb", "budd "]}, [1.0, 2, 3])


def test_symbolic_moments_and_their_gradient(emulator):
    surrogate, theta = surrogate_of(emulator), pt.dvector()
    loadings, labels = surrogate.levels[0].loadings, {"law": "µ/2", "melt": "True"}

    def numeric(a, b):
        moments = loadings.mode_moments(surrogate.inputs.encode(labels | {"a": a, "b": b}))
        return moments[0].sum() + moments[1].sum()

    row = surrogate.inputs.symbolic(labels | {"a": theta[0], "b": theta[1]})
    total = sum(each.sum() for each in loadings.symbolic_mode_moments(row))
    function = pytensor.function([theta], [total, pt.grad(total, theta)], mode=INTERPRETED)
    at = np.array([3e19, 0.4])
    value, gradient = function(at)
    assert value == pytest.approx(numeric(*at), rel=1e-6)
    differences = [(numeric(*at + h) - numeric(*at - h)) / 2e-3 for h in np.diag(1e-3 * at)]
    np.testing.assert_allclose(gradient * at, differences, rtol=1e-3)


def test_priors_are_uniform_on_each_scale_and_can_be_saved(emulator):
    space = surrogate_of(emulator).inputs
    priors = space.priors()
    assert list(priors) == ["a", "b"]
    assert describe(priors["a"]).startswith("LogUniform")
    copy = decode(json.loads(json.dumps(encode(priors["a"]))))
    draws = pm.draw(copy, 500, random_seed=0, mode=INTERPRETED)
    assert stats.kstest(draws, stats.loguniform(*space.bounds["a"]).cdf).pvalue > 1e-3


def test_saving_keeps_labels_and_scales(emulator, tmp_path):
    tc.save(emulator, tmp_path / "emulator.nc")
    loaded = tc.load(tmp_path / "emulator.nc")
    xr.testing.assert_allclose(loaded.predict(NEW), emulator.predict(NEW), atol=1e-10)
    assert surrogate_of(loaded).inputs == surrogate_of(emulator).inputs
    assert repr(loaded) == repr(emulator)


def test_a_label_that_only_the_cheap_runs_have():
    costly = DESIGN[DESIGN.law != "Coulomb"][:6]
    low = tc.ensemble(DESIGN, simulator(DESIGN))
    emulator = tc.emulate([low, tc.ensemble(costly, simulator(costly) + 1)], log_inputs="a")
    new = NEW.assign(law="Coulomb")
    assert rmse(emulator.predict(new), simulator(new) + 1) < 0.05


@settings(max_examples=30, derandomize=True, deadline=None)
@given(
    st.lists(st.text("ab1. µ", max_size=3), min_size=2, max_size=6, unique=True)
    | st.lists(st.integers(-9, 9), min_size=2, max_size=6, unique=True)
)
def test_each_label_has_a_distinct_row(labels):
    space = InputSpace.of([input_table({"kind": pd.Categorical(labels)})], log_inputs=True)
    rows = space.encode({"kind": labels})
    assert len(np.unique(rows, axis=0)) == len(labels)
    np.testing.assert_array_equal(space.encode(space.table(labels[::-1])), rows[::-1])
    np.testing.assert_array_equal([rows.min(axis=0), rows.max(axis=0)], space.column_bounds())


@pytest.mark.parametrize(
    ("inputs", "names", "message"),
    [(DESIGN, ["law"], "Choose among"), (DESIGN.assign(b=DESIGN.b - 0.5), ["b"], "no logarithm")],
)
def test_bad_log_inputs_are_refused(inputs, names, message):
    with pytest.raises(ValueError, match=message):
        tc.emulate(tc.ensemble(inputs, simulator(DESIGN)), log_inputs=names)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(8, 200), st.floats(3, 9), st.floats(-20, 20), st.integers(0, 99))
def test_the_design_says_which_inputs_are_logarithmic(runs, decades, start, seed):
    unit = design(runs, seed).a
    low, high = 10**start, 10 ** (start + decades)
    even, spread = low + (high - low) * unit, low * (high / low) ** unit
    table = input_table({"even": even, "spread": spread, "narrow": 2**unit, "below": -spread})
    assert InputSpace.of([table], log_inputs=True).logarithmic == {"spread"}
    assert not InputSpace.of([table], log_inputs=False).logarithmic


def test_a_forward_model_has_its_inputs_scales_and_its_transform(emulator):
    inputs, x = DESIGN[["a", "b"]][:14], GRID[::4, None]
    runs = tc.ensemble(inputs, np.exp(curve(design(36)[:14])))
    forward = tc.emulate(runs, transform="log")
    predicted = forward.predict([1e20, 0.5]).isel(run=0, s=slice(None, None, 4))
    median = np.sqrt(predicted["lower"] * predicted["upper"])
    np.testing.assert_allclose(forward(x, a=1e20, b=0.5).eval(mode=INTERPRETED), median, rtol=1e-6)
    sources = {"survey": tc.observations(x, median.values)}
    assert "LogUniform" in str(tc.multi_source_model(sources, forward=forward).priors.loc["a"])
    with pytest.raises(ValueError, match=r"\['law', 'melt'\] are categorical"):
        tc.multi_source_model(sources, forward=emulator)
