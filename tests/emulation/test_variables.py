"""Several output variables, and transforms."""

import numpy as np
import pytest
import xarray as xr
from emulation.curves import curve, design, inside
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import terracal as tc
from terracal.emulation.emulator import surrogate_of, surrogates_of
from terracal.emulation.transforms import Transform

DESIGN, NEW = design(16), inside(10)
TRANSFORMS = {"flux/µ": "log", "cover": (0, 100)}


def simulator(inputs, fidelity=0):
    height = curve(inputs, fidelity)
    return xr.Dataset(
        {
            "height": height,
            "flux/µ": np.exp(3 * height[:, ::6]).rename(s="band").assign_attrs(units="W"),
            "cover": (100 * special.expit(4 * height.isel(s=16, drop=True))).assign_attrs(
                units="%"
            ),
        }
    )


@pytest.fixture(scope="module")
def emulator():
    designs = enumerate([DESIGN, DESIGN[:5]])
    ensembles = [tc.ensemble(inputs, simulator(inputs, index)) for index, inputs in designs]
    return tc.emulate(ensembles, link="scaled", transform=TRANSFORMS)


def test_each_variable_is_predicted_in_its_own_units(emulator):
    predicted, truth = emulator.predict(NEW), simulator(NEW, 1)
    for name, field in truth.items():
        assert predicted[name].dims == predicted[f"{name}_sd"].dims == field.dims
        assert predicted[name].attrs == field.attrs
        assert abs(predicted[name] - field).mean() < 0.05 * field.std("run").mean()
    for name in TRANSFORMS:
        lower, upper = predicted[f"{name}_lower"], predicted[f"{name}_upper"]
        assert ((lower < truth[name]) & (truth[name] < upper)).mean() >= 0.9
        assert lower.min() > 0
    assert predicted["cover_upper"].max() < 100
    assert "height_lower" not in predicted


def test_a_transform_is_the_emulator_of_the_transformed_runs():
    flux = simulator(DESIGN)["flux/µ"]
    actual = tc.emulate(tc.ensemble(DESIGN, flux), transform={"flux/µ": "log"}).validate()
    logs = tc.emulate(tc.ensemble(DESIGN, np.log(flux))).validate()
    expected = stats.lognorm(logs["sd"], scale=np.exp(logs["mean"]))
    np.testing.assert_allclose(actual["simulated"], flux)
    np.testing.assert_allclose(actual["mean"], expected.mean())
    np.testing.assert_allclose(actual["log_score"], expected.logpdf(flux).mean(axis=1))
    np.testing.assert_allclose(actual["coverage"], logs["coverage"])


def test_validating_plotting_and_saving(emulator, tmp_path):
    np.testing.assert_allclose(
        emulator.validate(fidelity=0)["cover_simulated"], simulator(DESIGN).cover
    )
    assert len(emulator.plot().axes) == 3 * 2 * 3
    tc.save(emulator, tmp_path / "emulator.nc")
    loaded = tc.load(tmp_path / "emulator.nc")
    assert list(surrogates_of(loaded)) == ["height", "flux/µ", "cover"]
    xr.testing.assert_allclose(loaded.predict(NEW), emulator.predict(NEW))
    assert "cover {} (logit from 0 to 100)" in repr(loaded)
    with pytest.raises(ValueError, match="only one can be used here"):
        surrogate_of(loaded)


def test_a_run_that_failed_in_one_variable_leaves_all():
    outputs = simulator(DESIGN).rename(run="member")
    outputs["cover"][3] = np.nan
    with pytest.warns(UserWarning, match="Dropped 1 failed runs of 16.*: 3"):
        runs = tc.ensemble(DESIGN, outputs)
    np.testing.assert_array_equal(runs.outputs["height"], np.delete(outputs["height"].values, 3, 0))


@pytest.mark.parametrize(
    ("outputs", "transform", "message"),
    [
        (simulator(DESIGN), "log", "'height' must be positive"),
        (simulator(DESIGN), {"cover": (0, 1)}, "strictly between 0 and 1"),
        (simulator(DESIGN), {"cove": "log"}, r"names \['cove'\]"),
        (curve(DESIGN), "sqrt", "transform is 'sqrt'"),
        (curve(DESIGN), (1, 0), "low < high"),
        (simulator(DESIGN).rename(cover="height_sd"), None, "Rename one"),
    ],
)
def test_bad_variables_are_refused(outputs, transform, message):
    with pytest.raises(ValueError, match=message):
        tc.emulate(tc.ensemble(DESIGN, outputs), transform=transform)


def test_fidelities_need_the_same_variables():
    with pytest.raises(ValueError, match="Give every fidelity the same ones"):
        tc.emulate([tc.ensemble(DESIGN, simulator(DESIGN)), tc.ensemble(DESIGN, curve(DESIGN))])


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.sampled_from([None, "log", (0, 1), (-3, 40)]), st.floats(-6, 6), st.floats(1e-3, 3))
def test_a_transform_agrees_with_itself(spec, mean, sd):
    transform = Transform.of(spec)
    value = transform.inverse(np.array(mean))
    assert transform.forward(value) == pytest.approx(mean, abs=1e-9)
    step = np.diff(transform.inverse(mean + np.array([-1e-5, 1e-5]))).item()
    assert transform.slope(value) == pytest.approx(2e-5 / step, rel=1e-6)
    z = np.linspace(-15, 15, 6001)
    values, weights = transform.inverse(mean + sd * z), special.softmax(-(z**2) / 2)
    expected = weights @ values, np.sqrt(weights @ (values - weights @ values) ** 2)
    np.testing.assert_allclose(transform.moments(mean, sd), expected, rtol=1e-6, atol=1e-9)


def test_several_variables_are_no_forward_model(emulator):
    sources = {"survey": tc.observations(np.linspace(0, 1, 9)[:, None], np.arange(9.0))}
    with pytest.raises(ValueError, match="only one can be used here"):
        tc.multi_source_model(sources, forward=emulator)


def test_eofs_are_those_of_the_runs(emulator):
    actual = emulator.eofs(variable="height")
    anomalies = (curve(DESIGN) - curve(DESIGN).mean("run")).values
    _, singular, patterns = np.linalg.svd(anomalies)
    np.testing.assert_allclose(actual["share"], singular[:2] ** 2 / np.sum(singular**2))
    expected = singular[0] * patterns[0] / np.sqrt(len(DESIGN) - 1)
    np.testing.assert_allclose(abs(actual["pattern"].sel(eof=1)), abs(expected), atol=1e-10)
    # The curve is a sine of a, and a straight line in b.
    assert (actual["range"].sel(input="a") < actual["range"].sel(input="b")).all()
    with pytest.raises(ValueError, match=r"Choose among \['height'"):
        emulator.eofs()


@pytest.mark.parametrize("kind", ["eofs", "ranges"])
def test_plots_of_the_structure(kind):
    weights = xr.DataArray([1.0, 2], {"$x^$": [3.0, 1]})
    outputs = simulator(DESIGN[:6])[["cover"]].assign(
        map=curve(DESIGN[:6]) * weights,
        named=curve(DESIGN[:6])[:, :2].rename(s="n").assign_coords(n=["$^$", "b"]),
    )
    figure = tc.emulate(tc.ensemble(DESIGN[:6].assign(c=1), outputs)).plot(kind=kind)
    figure.canvas.draw()
    assert {axes.get_title().split(":")[0] for axes in figure.axes} - {""} == set(outputs)
