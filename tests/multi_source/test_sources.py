"""Built-in bodies and their sums, in a model."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from multi_source_reference import as_fit, make_draw

import terracal as tc
from terracal.cli.study_file import read_study
from terracal.core.likelihood import observed_values
from terracal.core.model import internals
from terracal.forward.sums import sort_parts
from terracal.multi_source.mean.bodies import BUILT_IN
from terracal.multi_source.mean.trials import theta_draws

X = np.random.default_rng(0).uniform(-8000, 8000, (60, 2))
LOOKS = {"asc": (-0.616, -0.114, 0.779), "desc": (0.650, -0.119, 0.750)}
PAIR = tc.sum_of(a=tc.mogi, b=tc.mogi)
TWO = {
    "a_east": -3500.0, "a_north": 500.0, "a_depth": 3000.0, "a_volume_change": 2e6,
    "b_east": 3000.0, "b_north": -1000.0, "b_depth": 2000.0, "b_volume_change": -1e6,
}  # fmt: skip
PLAIN = {"discrepancy": "none", "bias": False}


def images(displacement, units="m/yr"):
    rng = np.random.default_rng(1)
    return {
        name: tc.observations(
            X, displacement @ look + rng.normal(0, 0.002, len(X)), look=look, units=units
        )
        for name, look in LOOKS.items()
    }


SOURCES = images(PAIR(X, **TWO))


def uplift(x, rate, poisson_ratio=0.4):
    return rate * poisson_ratio * np.tile([0.0, 0, 1], (len(x), 1))


def test_a_sum_adds_its_parts_in_one_rock():
    forward = tc.sum_of(deep=tc.mogi, ground=uplift)
    deep = {"deep_east": 1, "deep_north": 2, "deep_depth": 3000, "deep_volume_change": 1e6}
    for given, nu in [({}, 0.25), ({"poisson_ratio": 0.3}, 0.3)]:
        expected = tc.mogi(X, *deep.values(), nu) + np.array([0, 0, 2 * nu])
        np.testing.assert_allclose(forward(X, **deep, ground_rate=2, **given), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tc.sum_of(), "Name the parts"),
        (lambda: tc.sum_of(a="mogi"), "'a' is 'mogi'"),
        (lambda: tc.sum_of(a=PAIR), "names each of its parameters"),
        (lambda: tc.sum_of(a=lambda x, **p: x), "names each of its parameters"),
        (lambda: tc.sum_of(**{"a/b": tc.mogi}), "letters, digits"),
        (lambda: tc.sum_of(a=tc.okada, a_top=tc.mogi), "'a_top_depth'"),
        (lambda: PAIR(X, **TWO, a_dept=1), "Did you mean 'a_depth'"),
        (lambda: tc.sum_of(a=uplift, b=lambda x: x[:, 0])(X, a_rate=1), "must all return"),
        (lambda: tc.multi_source_model(SOURCES, tc.sum_of(bias=lambda x, sd: sd)), "'bias_sd'"),
        (lambda: tc.multi_source_model(SOURCES, tc.sum_of(a=uplift)), "No prior for 'a_rate'"),
        (lambda: tc.multi_source_model(images(PAIR(X, **TWO), "K"), tc.okada), "converted to m"),
        (lambda: tc.multi_source_model(SOURCES, tc.okada, priors={"top_depth": -5}), "buried"),
    ],
)
def test_bad_bodies_name_their_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_every_part_has_default_priors_and_units():
    model = tc.multi_source_model(SOURCES, tc.sum_of(pod=tc.mctigue, dike=tc.okada), **PLAIN)
    names = ["pod_volume_change", "pod_radius_ratio", "dike_opening", "dike_dip", "poisson_ratio"]
    assert list(model.priors.loc[names, "units"]) == ["m³/yr", "", "m/yr", "degrees", ""]
    assert len(internals(model).parameters.calibration_names) == 5 + 10
    draws = theta_draws(internals(model).parameters, 10)
    for trial in pd.DataFrame(draws).to_dict("records"):
        assert np.isfinite(internals(model).observations.forward(trial)).all()


@pytest.mark.parametrize(
    "forward", [*(body.function for body in BUILT_IN.values()), tc.sum_of(z=tc.okada, a=tc.mogi)]
)
def test_built_in_bodies_load_without_being_passed_again(forward, tmp_path):
    model = tc.multi_source_model(SOURCES, forward, **PLAIN)
    draw = make_draw(model, np.random.default_rng(0)) | {"radius_ratio": np.array(0.3)}
    tc.save(model, as_fit(model, draw), tmp_path / "fit.nc")
    loaded, _ = tc.load(tmp_path / "fit.nc")
    assert loaded.priors.equals(model.priors)
    np.testing.assert_array_equal(
        internals(loaded).observations.forward(draw), internals(model).observations.forward(draw)
    )


def test_a_sum_with_the_users_own_part_is_asked_for(tmp_path):
    forward = tc.sum_of(a=tc.mogi, b=uplift)
    model = tc.multi_source_model(SOURCES, forward, priors={"b_rate": pm.Normal.dist()}, **PLAIN)
    tc.save(model, as_fit(model, make_draw(model, np.random.default_rng(0))), tmp_path / "fit.nc")
    with pytest.raises(ValueError, match=r"sum_of\(a=mogi, b=uplift\)"):
        tc.load(tmp_path / "fit.nc")
    assert tc.load(tmp_path / "fit.nc", forward=forward)[0].priors.equals(model.priors)


def mirrored(draw):
    return {{"a": "b", "b": "a"}[name[0]] + name[1:]: value for name, value in draw.items()}


def test_interchangeable_parts_are_ordered_where_they_differ_most():
    assert sort_parts(PAIR, mirrored(TWO)) == TWO
    assert sort_parts(PAIR, TWO) is TWO
    stacked = sort_parts(PAIR, TWO | {"a_east": 2990.0, "a_north": -1010.0})
    assert (stacked["a_depth"], stacked["a_east"], stacked["b_depth"]) == (2000, 3000, 3000)


@pytest.mark.filterwarnings("ignore::terracal.FitWarning")
def test_two_alike_bodies_are_found_once_under_the_default_priors():
    model = tc.multi_source_model(SOURCES, PAIR, **PLAIN)
    search = internals(model).search
    best = search.starts()[0]
    search.starts, search.random_starts = lambda: [best, mirrored(best)], 0
    fit = tc.fit(model, method="laplace", seed=1)
    assert fit["modes"].sizes["mode"] == 1
    for name, truth in TWO.items():
        assert abs(fit.posterior[name].mean() - truth) < 4 * fit.posterior[name].std() < abs(truth)


def test_least_squares_finds_a_dike_beside_a_chamber_though_priors_reach_above_ground():
    forward = tc.sum_of(dike=tc.okada, a=tc.mogi)
    dike = {"east": 2500, "north": -800, "top_depth": 900, "length": 4000, "width": 2500}
    dike |= {"strike": 60, "dip": 75, "opening": 0.6}
    truth = {f"dike_{name}": value for name, value in dike.items()} | dict(list(TWO.items())[:4])
    priors = {"dike_strike_slip": 0, "dike_dip_slip": 0, "dike_top_depth": pm.Normal.dist(500, 900)}
    model = tc.multi_source_model(images(forward(X, **truth)), forward, priors=priors, **PLAIN)
    assert internals(model).search.starts()[0] == pytest.approx(truth, rel=0.2)


def study(folder, text):
    np.savetxt(
        folder / "a.csv",
        np.c_[X, SOURCES["asc"]["value"]],
        "%.8g",
        ",",
        header="x,y,value",
        comments="",
    )
    (folder / "study.toml").write_text(
        f'model = "multi_source"\n{text}\n[insar.a]\npath = "a.csv"\nunits = "m/yr"\n'
        'positive = "toward"\nlook = [0, 0, 1]\ncrs = "local"\n'
    )
    return read_study(folder / "study.toml").build()


def test_study_files_name_sources_sums_tilt_and_the_solver(tmp_path):
    assert internals(study(tmp_path, 'forward = "okada"')).data.forward is tc.okada
    model = study(
        tmp_path,
        """forward = { pod = "mctigue", dike = "okada" }
        priors = { dike_dip = 90 }
        options = { solver = "vecchia", neighbours = 10, discrepancy_sources = ["a"] }
        tilt.t = { x = [[0, 9]], value = [2e-6], tilt = [0, 1], sd = 1e-7, units = "rad/yr" }""",
    )
    assert repr(internals(model).data.forward) == "sum_of(pod=mctigue, dike=okada)"
    assert model.priors.loc["dike_dip", "distribution"] == "fixed at 90"
    assert (model.solver, observed_values(model)[-1]) == ("vecchia", 2e-6)
    with pytest.raises(ValueError, match=r"forward\.a: .*Did you mean 'okada'"):
        study(tmp_path, 'forward = { a = "okado" }')
