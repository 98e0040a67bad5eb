"""What users' ensembles are really like, and what they get wrong."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from emulation.curves import GRID, coverage, curve, design, inside, rmse, runs

import terracal as tc
from terracal.emulation.emulator import surrogate_of
from terracal.emulation.projection import forward_points

DESIGN, NEW = design(14), inside(10)


def two_fidelities(low, high, cheap=None, costly=None, link="scaled"):
    cheap = curve(DESIGN) if cheap is None else cheap
    costly = curve(DESIGN[:4], 1) if costly is None else costly
    return tc.emulate([tc.ensemble(low, cheap), tc.ensemble(high, costly)], link=link)


@pytest.fixture(scope="module")
def plain():
    return two_fidelities(DESIGN, DESIGN[:4])


def assert_same(actual, expected, factor=1.0):
    """Assert that predictions agree to a small fraction of the emulator's sd."""
    for name in ("mean", "sd"):
        difference = abs(actual[name].values / factor - expected[name].values)
        assert difference.max() < 0.05 * expected["sd"].mean()


@pytest.mark.parametrize("gap", [0, 1e-12, 1e-8])
def test_repeated_runs_change_nothing(plain, gap):
    low, high = pd.concat([DESIGN, DESIGN[2:5] + gap]), pd.concat([DESIGN[:4], DESIGN[:1] + gap])
    emulator = two_fidelities(low, high, curve(low), curve(high, 1))
    assert_same(emulator.predict(NEW), plain.predict(NEW))


@pytest.mark.parametrize("gap", [3e-5, 1e-3])
def test_close_runs_do_no_harm(plain, gap):
    low = pd.concat([DESIGN, DESIGN[2:5] + gap])
    actual, truth = two_fidelities(low, DESIGN[:4], curve(low)).predict(NEW), curve(NEW, 1)
    assert rmse(actual, truth) < 2 * rmse(plain.predict(NEW), truth)


def test_replicates_of_a_noisy_simulator_measure_its_noise():
    inputs = pd.concat([DESIGN] * 3)
    outputs = inputs.a + np.random.default_rng(0).normal(0, 0.1, len(inputs))
    emulator = tc.emulate(tc.ensemble(inputs, outputs))
    assert float(emulator.predict(DESIGN)["sd"].mean()) == pytest.approx(0.1, rel=0.3)
    assert emulator.validate()["mean"].std() > 0.2


@pytest.mark.parametrize("link", ["additive", "scaled"])
@pytest.mark.parametrize("cells", [[3], slice(None)], ids=["one", "all"])
def test_an_output_that_never_varies(link, cells):
    cheap, costly = curve(DESIGN), curve(DESIGN[:4], 1)
    cheap[:, cells], costly[:, cells] = 0.1, 0.7
    emulator = two_fidelities(DESIGN, DESIGN[:4], cheap, costly, link)
    predicted = emulator.predict(NEW)
    np.testing.assert_allclose(predicted["mean"][:, cells], 0.7, rtol=1e-14)
    assert (predicted["sd"][:, cells] == 0).all()
    assert np.isfinite(predicted["sd"]).all()
    assert len(emulator.plot().axes) == 6


@pytest.mark.parametrize("link", ["additive", "scaled"])
def test_fidelities_that_differ_by_a_constant(link):
    emulator = two_fidelities(DESIGN, DESIGN[:4], costly=curve(DESIGN[:4]) + 0.3, link=link)
    low = emulator.predict(NEW, fidelity=0)
    assert_same(emulator.predict(NEW), low.assign(mean=low["mean"] + 0.3))


def test_an_input_that_never_varies(plain):
    emulator = two_fidelities(DESIGN.assign(c=9.81), DESIGN[:4].assign(c=9.81))
    assert_same(emulator.predict(NEW.assign(c=9.81)), plain.predict(NEW))
    with pytest.raises(ValueError, match="c = 10 "):
        emulator.predict(NEW.assign(c=10))


def test_units_do_not_matter(plain):
    def convert(inputs):
        return inputs * [1e-9, 1e6] + [0, 1e9]

    outputs = 1e-12 * curve(DESIGN), 1e-12 * curve(DESIGN[:4], 1)
    emulator = two_fidelities(convert(DESIGN), convert(DESIGN[:4]), *outputs)
    assert_same(emulator.predict(convert(NEW)), plain.predict(NEW), 1e-12)


def test_outputs_of_very_different_sizes_are_all_predicted():
    def simulator(inputs):
        return pd.DataFrame({"large": 1e6 * np.sin(3 * inputs.a), "small": 1e-3 * inputs.b**2})

    predicted = tc.emulate(tc.ensemble(DESIGN, simulator(DESIGN))).predict(NEW)
    assert list(predicted["output"]) == ["large", "small"]
    error = (predicted["mean"].values - simulator(NEW)).abs().max() / simulator(NEW).std()
    assert (error < 0.1).all()


def test_columns_and_runs_in_another_order(plain):
    high = DESIGN[:4][["b", "a"]]
    costly = curve(high, 1).assign_coords(run=high.index).isel(run=[2, 0, 3, 1]).T
    assert_same(
        two_fidelities(DESIGN, high, costly=costly).predict(NEW[["b", "a"]]), plain.predict(NEW)
    )


def test_a_shuffled_table_is_paired_by_label_only_if_the_runs_have_labels():
    shuffled = DESIGN.sample(frac=1, random_state=0)
    outputs = curve(shuffled).assign_coords(run=range(len(shuffled)))
    with pytest.raises(ValueError, match="by label or by position"):
        tc.ensemble(shuffled, outputs)
    np.testing.assert_array_equal(tc.ensemble(shuffled, curve(shuffled)).outputs, curve(shuffled))


@pytest.mark.parametrize(
    "single",
    [
        [0.3, 0.6],
        (0.3, 0.6),
        np.array([[0.3, 0.6]]),
        {"b": 0.6, "a": 0.3},
        pd.Series({"b": 0.6, "a": 0.3}),
    ],
)
def test_a_single_new_input(plain, single):
    expected = plain.predict(pd.DataFrame({"a": [0.3], "b": [0.6]}))
    xr.testing.assert_identical(plain.predict(single), expected)


def test_failed_runs_are_dropped_by_name():
    outputs = curve(DESIGN)
    outputs[5], outputs[9, 3:], outputs[:, 0] = np.nan, np.inf, np.nan
    with pytest.warns(UserWarning, match="Dropped 2 failed runs of 14.*: 5, 9"):
        low = tc.ensemble(DESIGN, outputs)
    predicted = tc.emulate([low, runs(DESIGN[2:8])]).predict([0.5, 0.5])
    assert len(low) == 12
    assert np.isfinite(predicted["mean"]).all()
    assert tc.emulate(low).predict([0.5, 0.5])["mean"].isnull().values.nonzero()[1].tolist() == [0]


def test_predicting_far_outside_the_design_must_be_asked_for(plain, recwarn):
    near = pd.DataFrame({"a": [0.5, -0.1], "b": [1.1, 0.5]})
    assert rmse(plain.predict(near), curve(near, 1)) < 0.1
    with pytest.raises(ValueError, match=r"b = 1\.5 lies far outside.*extrapolate=True"):
        plain.predict([0.5, 1.5])
    with pytest.raises(ValueError, match=r"b = 1\.5 lies far outside"):
        plain(np.array([0.5]), a=0.5, b=1.5)
    far = plain.predict([0.5, 1.5], extrapolate=True)
    assert far["sd"].mean() > 3 * plain.predict(NEW)["sd"].mean()
    assert not recwarn


def test_priors_far_outside_the_design_must_be_asked_for(tmp_path):
    def calibrate(emulator, prior):
        return tc.multi_fidelity_model(emulator, curve(NEW)[0], sd=0.1, priors={"a": prior})

    emulator = tc.emulate(runs(DESIGN), eofs=1)
    calibrate(emulator, pm.Normal.dist(0.5, 0.25))
    for prior in pm.Normal.dist(0.5, 1), 2.0:
        with pytest.raises(ValueError, match="prior of 'a' lies far outside"):
            calibrate(emulator, prior)
    source = tc.observations(GRID, curve(NEW)[0].values)
    with pytest.raises(ValueError, match="prior of 'a' lies far outside"):
        tc.multi_source_model({"s": source}, forward=emulator, priors={"a": pm.Normal.dist(0, 9)})
    tc.save(tc.emulate(runs(DESIGN), eofs=1, extrapolate=True), tmp_path / "emulator.nc")
    calibrate(loaded := tc.load(tmp_path / "emulator.nc"), 2.0)
    assert loaded.predict([2.0, 0.5])["mean"].notnull().all()


def test_fidelities_in_other_units_are_converted(plain):
    cheap = (1e3 * curve(DESIGN)).assign_attrs(units="mm")
    cheap = cheap.assign_coords(s=("s", 1e3 * GRID, {"units": "m"}))
    costly = curve(DESIGN[:4], 1).assign_coords(s=("s", GRID, {"units": "km"}))
    emulator = two_fidelities(DESIGN, DESIGN[:4], cheap, costly)
    assert_same(emulator.predict(NEW), plain.predict(NEW))
    metres = xr.DataArray([250.0], attrs={"units": "m"})
    assert forward_points(surrogate_of(emulator).grid, metres)[0]["s"] == pytest.approx([0.25])


def test_files_in_other_units_are_converted(tmp_path):
    def read(depths, units, scale):
        table = pd.DataFrame({f"depth ({units})": depths, f"uplift ({units})": 2 * depths})
        (scale * table).to_csv(tmp_path / "runs.csv", index=False)
        return tc.read_ensemble(tmp_path / "runs.csv", inputs="depth", outputs="uplift")

    files = read(np.linspace(1, 2, 9), "m", 1e3), read(np.linspace(1, 2, 3), "km", 1)
    tc.save(tc.emulate([tc.ensemble(*each) for each in files]), tmp_path / "emulator.nc")
    emulator, metres = tc.load(tmp_path / "emulator.nc"), xr.DataArray(1300, attrs={"units": "m"})
    for new in [1.3], {"depth": metres}, read(np.array([1.3, 1.3]), "m", 1e3)[0]:
        mean = emulator.predict(new)["mean"]
        assert (mean.values.flat[0], mean.units) == (pytest.approx(2.6, rel=1e-3), "km")


def test_a_fidelity_predicts_nothing_under_its_mask():
    cheap = curve(DESIGN).where(lambda x: x["s"] < 0.5)
    emulator = two_fidelities(DESIGN, DESIGN[:4], cheap, link="additive")
    low = emulator.predict(NEW, fidelity=0)["mean"]
    np.testing.assert_allclose(low, curve(NEW).where(cheap[0].notnull()), atol=0.05)
    assert coverage(emulator.predict(NEW).sel(s=slice(0.5, 1)), curve(NEW, 1)[:, 12:]) > 0.85


def test_what_memory_cannot_hold_is_refused_at_once(plain, monkeypatch):
    monkeypatch.setattr("terracal.core.memory.fits_in_memory", lambda size: size < 1e7)
    many, fine = design(2000), np.linspace(0, 1, 20_000)
    for ensembles in runs(many), [runs(DESIGN), runs(DESIGN[:2], 1, fine)]:
        with pytest.raises(ValueError, match=r"An emulator of .* runs of .* cells needs"):
            tc.emulate(ensembles)
    with pytest.raises(ValueError, match="Predicting 20,000 runs of 25 cells needs"):
        plain.predict(design(20_000))


@pytest.mark.parametrize(
    "inputs",
    [
        xr.DataArray(NEW[["b", "a"]], dims=("run", "input")),
        xr.DataArray(NEW[["b", "a"]].T),
        xr.DataArray(NEW.values),
        NEW[["b", "a"]].to_records(index=False),
        NEW[["b", "a"]].to_xarray(),
        {
            "a": NEW["a"].set_axis(list("abcdefghij")),
            "b": NEW["b"].set_axis(list("abcdefghij"))[::-1],
        },
    ],
)
def test_new_inputs_are_read_by_their_labels(plain, inputs):
    np.testing.assert_allclose(plain.predict(inputs)["mean"], plain.predict(NEW)["mean"])


@pytest.mark.parametrize(
    ("inputs", "outputs", "message"),
    [
        (DESIGN[:5], curve(DESIGN), "5 rows but outputs has 14 runs"),
        (DESIGN.assign(name=list("abcdefghijklmn")), curve(DESIGN), "another label in every run"),
        (DESIGN.assign(c=[*range(13), "1O"]), curve(DESIGN), "'c' is '1O' in run 13"),
        (DESIGN.assign(c=[None, *"ab" * 6, "a"]), curve(DESIGN), "'c' is nan in run 0"),
        (DESIGN.mask(DESIGN > 0.9), curve(DESIGN), "is nan in run"),
        (DESIGN[["a", "a"]], curve(DESIGN), "more than one column"),
        (DESIGN[:1], curve(DESIGN[:1]), "at least 2 complete runs"),
        (DESIGN, curve(DESIGN) * np.nan, "at least 2 complete runs"),
        (DESIGN[:2], [[1, 2], [3]], "one length"),
    ],
)
def test_bad_ensembles_are_refused(inputs, outputs, message):
    with pytest.raises(ValueError, match=message):
        tc.ensemble(inputs, outputs)


@pytest.mark.parametrize(
    ("high", "options", "message"),
    [
        (runs(DESIGN[:4]), {"link": "times"}, "link is 'times'"),
        (runs(DESIGN[:4]), {"smoothness": 1}, "smoothness is 1"),
        (runs(DESIGN[:4]), {"eofs": 0}, "eofs is 0"),
        (runs(DESIGN[:4]), {"eofs": [1, 2, 3]}, "3 entries"),
        (runs(DESIGN[:4]), {"time": "year"}, "time is 'year'"),
        (runs(DESIGN[:4]), {"mean": ["open('file')"]}, "Use the inputs"),
        (runs(DESIGN[:4]), {"mean": ["log(a - 0.5)"]}, "not finite"),
        (runs(DESIGN[:4]), {"mean": ["a", "b", "a * b"]}, "Fidelity 1 has 4 distinct runs"),
        (runs(DESIGN[:4].assign(c=1)), {}, "same inputs"),
        (runs(DESIGN[:4], 0, np.linspace(5, 6, 9)), {}, "lacks 9 of the costliest"),
        (runs(DESIGN[:4], 0, np.linspace(0, 1.2, 7)), {}, r"lacks 1 .* s = 1\.2"),
        (tc.ensemble(DESIGN, curve(DESIGN).assign_attrs(units="kg")), {}, "cannot be converted"),
        (tc.ensemble(DESIGN, xr.DataArray(np.eye(14), dims=["run", "s"])), {}, "with coordinates"),
        ((DESIGN, curve(DESIGN)), {}, "tc.ensemble"),
    ],
)
def test_bad_emulators_are_refused(high, options, message):
    with pytest.raises(ValueError, match=message):
        tc.emulate([runs(DESIGN), high], **options)


def test_an_order_of_fidelities_that_is_in_doubt_must_be_confirmed():
    few_cheap = [runs(DESIGN[:8]), runs(DESIGN, 1)]
    with pytest.raises(ValueError, match=r"\[8, 14\] runs.*cheapest_first=True"):
        tc.emulate(few_cheap)
    assert rmse(tc.emulate(few_cheap, cheapest_first=True).predict(NEW), curve(NEW, 1)) < 0.05


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ([0.5], "Give 2 values"),
        ({"a": 0.5}, r"lack \['b'\]"),
        (pd.Series({"B": 0.5, "a": 0.3}), r"lack \['b'\]"),
        ([0.5, np.nan], "'b' is nan"),
        (np.ma.array([0.5, 0.5], mask=[0, 1]), "'b' is nan"),
    ],
)
def test_bad_new_inputs_are_refused(plain, inputs, message):
    with pytest.raises(ValueError, match=message):
        plain.predict(inputs)
