import numpy as np
import pandas as pd
import pymc as pm
import pytest
from multi_source_reference import make_draw
from scipy import stats

import terracal as tc
from terracal.core.likelihood import observed_values
from terracal.core.model import internals
from terracal.inference.log_density import _support_point
from terracal.priors.specs import INTERPRETED

X = np.random.default_rng(0).uniform(-6000, 6000, (40, 2))
SITES = np.array([[1500.0, 300.0], [-900.0, -2000.0]])
TRUTH = {"east": 200.0, "north": -300.0, "depth": 2000.0, "volume_change": 1e6}
ORIGIN = (-155.3, 19.4)
UP = (0, 0, 1)


def slope(x, axis):
    """Return the slope of Mogi's uplift, differentiated by hand."""
    ray = np.c_[x - [200, -300], np.full(len(x), 2000)]
    return -3 * 0.75e6 / np.pi * 2000 * (ray[:, :2] * axis).sum(1) / (ray**2).sum(1) ** 2.5


def image(units="m/yr"):
    noise = np.random.default_rng(1).normal(0, 0.005, len(X))
    return tc.observations(X, tc.mogi(X, **TRUTH)[:, 2] + noise, look=UP, units=units)


def tilt(x=SITES, axis=(1, 0), units="rad/yr", sd=1e-7):
    return tc.observations(x, slope(x, axis), tilt=axis, sd=sd, units=units)


def true_draw(model):
    draw = make_draw(model, np.random.default_rng(0)) | {"poisson_ratio": 0.25} | TRUTH
    return {name: np.array(value) for name, value in draw.items()}


@pytest.mark.parametrize("forward", [tc.mogi, lambda x, **p: tc.mogi(x, **p)])
def test_tilt_is_the_slope_of_the_uplift_along_each_axis(forward):
    axes = np.array([[0.6, -0.8], [0, 1]])
    sources = {"a": tilt(axis=axes), "image": image(), "b": tilt(X[:4], (-1, 0))}
    model = tc.multi_source_model(sources, forward, priors=TRUTH)
    expected = np.r_[slope(SITES, axes), tc.mogi(X, **TRUTH)[:, 2], slope(X[:4], (-1, 0))]
    np.testing.assert_allclose(
        internals(model).observations.forward(true_draw(model)), expected, rtol=1e-6
    )
    symbolic = internals(model).data.forward_at_data.symbolic(
        {name: internals(model).parameters.variables[name] for name in TRUTH}
    )
    np.testing.assert_allclose(symbolic.eval(mode=INTERPRETED), expected, rtol=1e-6)
    assert slope(np.array([[-1000.0, -300]]), (1, 0)) > 0  # rising toward an inflating source


def likelihood(model):
    """Return the log-likelihood at the true source, with the rest at their priors' centres."""
    draw = _support_point(model)
    at = {rv: draw[rv.name] for rv in model.free_RVs} | {model[k]: v for k, v in TRUTH.items()}
    return pm.logp(model["observed"], observed_values(model)).eval(
        at, mode=INTERPRETED, on_unused_input="ignore"
    )


@pytest.mark.parametrize(
    ("solver", "priors"), [("exact", "default"), ("exact", "paper"), ("vecchia", "wide")]
)
def test_a_station_or_two_count_with_their_known_errors_alone(solver, priors):
    gnss = tc.observations(X[:1], [0.01], look=(1, 0, 0), sd=0.002, units="m/yr")
    meter = tilt(X[:2])
    options = {"ramp": True, "solver": solver, "priors": priors, "discrepancy": "sgasp"}
    joint = tc.multi_source_model({"image": image(), "tilt": meter, "gnss": gnss}, **options)
    alone = tc.multi_source_model({"image": image()}, **options)
    assert not [rv for rv in joint.free_RVs if rv.name.endswith(("_tilt", "_gnss"))]
    expected = stats.norm.logpdf(0, 0, [1e-7, 1e-7]).sum() + stats.norm.logpdf(
        0.01, tc.mogi(X[:1], **TRUTH)[0, 0], 0.002
    )
    assert likelihood(joint) - likelihood(alone) == pytest.approx(expected, rel=1e-5)


def test_tilts_priors_have_its_own_scale_and_leave_the_images_alone():
    many = tilt(X[:8])
    joint = tc.multi_source_model({"tilt": many, "image": image()}, discrepancy="sgasp")
    alone = tc.multi_source_model({"image": image()}, discrepancy="sgasp")
    for name in ("volume_change", "discrepancy_sd"):
        assert joint.priors.loc[name].equals(alone.priors.loc[name])
    bias = pm.draw(joint["bias_sd"], 400, random_seed=0, mode=INTERPRETED)
    spreads = [many["value"].std(), image()["value"].std()]
    np.testing.assert_allclose(np.median(bias, axis=0), spreads, rtol=0.4)
    assert joint.priors.loc["offset", "distribution"].startswith("tilt: fixed at 0; image: Normal")


def test_known_errors_admit_constant_values():
    still = tc.observations(X[:5], np.zeros(5), look=UP, sd=0.001)
    assert np.isfinite(likelihood(tc.multi_source_model({"still": still})))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tilt(axis=(1, 1)), r"unit vector \(east, north\)"),
        (lambda: tc.observations(SITES, [0, 0], tilt=UP), "tilt has shape"),
        (lambda: tc.observations(SITES, [0, 0], tilt=(1, 0), look=UP), "both look and tilt"),
        (lambda: tc.multi_source_model({"t": tilt(units="m/yr")}), "converted to rad or rad/yr"),
        (
            lambda: tc.multi_source_model({"t": tilt().assign(value=("point", [3, 8]))}),
            "microradians",
        ),
        (lambda: tc.multi_source_model({"t": tilt(sd=None)}), "known errors"),
        (lambda: tc.multi_source_model({"t": tilt(), "i": image("m")}), "m/yr with rad/yr"),
        (lambda: tc.multi_source_model({"t": tilt(SITES / 1e3)}, lambda x: x), "Tilt needs x in m"),
        (lambda: tc.multi_source_model({"t": tilt()}, lambda x: x[:, 0]), r"must return \(n, 3\)"),
        (lambda: tc.stack([tilt(), tilt()]), "is tilt"),
    ],
)
def test_bad_tilt_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_microradians_and_centimetres_are_converted():
    model = tc.multi_source_model({"t": tilt(units="µrad/yr"), "i": image("cm/yr")})
    right = np.r_[1e-6 * tilt()["value"], 1e-2 * image()["value"]]
    np.testing.assert_allclose(internals(model).data.values, right)


def test_downsampling_keeps_tilt_whole():
    kept = tc.downsample({"image": image(), "tilt": tilt()}, n=10, method="quadtree")
    assert kept["tilt"].identical(tilt())
    assert kept["image"].sizes["point"] <= 10


def network():
    """An image, a table of GNSS stations in a moving frame, and a two-axis tiltmeter."""
    rng = np.random.default_rng(2)
    x = rng.uniform(-5000, 5000, (6, 2))
    velocity = 1e3 * tc.mogi(x, **TRUTH) + [-60, 30, 0] + rng.normal(0, 1, (6, 3))
    table = pd.DataFrame(velocity, columns=["east", "north", "rate"]).assign(
        east_sd=1.0, north_sd=1.0, sd=1.0, name=list("ABCDEF")
    )
    table["lon"], table["lat"] = tc.to_lonlat(*x.T, ORIGIN)
    table.attrs["units"] = "mm/yr"
    scene = image().assign_attrs(origin=ORIGIN, origin_chosen=True)
    return {"x": tilt(SITES[:1]), "y": tilt(SITES[:1], (0, 1)), "image": scene, "gnss": table}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::terracal.FitWarning")
def test_insar_gnss_and_tilt_are_fitted_saved_predicted_and_plotted_together(tmp_path):
    model = tc.multi_source_model(network(), priors={"bias_range": 3e3, "discrepancy_range": 3e3})
    search = internals(model).search
    search.starts, search.random_starts = lambda: [{"depth": 3e3, "volume_change": 2e6}], 0
    tc.save(model, tc.fit(model, method="laplace", seed=1), tmp_path / "fit.nc")
    model, fit = tc.load(tmp_path / "fit.nc")
    for name, truth in TRUTH.items():
        size = TRUTH[name if name == "volume_change" else "depth"]
        assert abs(fit.posterior[name].mean() - truth) < 4 * fit.posterior[name].std() < size
    assert fit.posterior["offset_gnss_east"].mean() == pytest.approx(-0.06, abs=0.003)

    found = model.predict(fit, {"y": SITES, "gnss_north": SITES}, draws=20)
    assert (found["y"]["mean"].units, found["gnss_north"]["mean"].units) == ("rad/yr", "m/yr")
    for name, truth in [("y", slope(SITES, (0, 1))), ("gnss_north", tc.mogi(SITES, **TRUTH)[:, 1])]:
        np.testing.assert_allclose(found[name]["reality"], truth, rtol=0.15)
        assert 0 < abs(found[name]["discrepancy"]).max() < 0.1 * abs(truth).max()
    with pytest.raises(ValueError, match="'image' have a tilt vector"):
        model.predict(fit, {"image": tilt()})

    figure = model.plot(fit)
    figure.canvas.draw()
    assert [axis.get_xlabel() for axis in figure.axes[30:]] == ["m/yr"] * 4 + ["rad/yr"] * 4
