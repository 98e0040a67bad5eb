"""What the defaults take the errors to be: every scale, a displacement, a delay, and outliers."""

from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from multi_source_reference import as_fit, correlation, make_draw, wave
from scipy import linalg, stats

import terracal as tc
from terracal.core.model import internals
from terracal.inference.log_density import LogDensity
from terracal.multi_source.model import MultiSourceModel

pytestmark = pytest.mark.filterwarnings("ignore:This is the Laplace")
LOOKS = {"asc": (-0.616, -0.114, 0.779), "desc": (0.650, -0.119, 0.750)}
SPHERE = {"east": 500.0, "north": -300.0, "depth": 2000.0, "volume_change": 2e6}


def grid(side, half_width):
    line = np.linspace(-half_width, half_width, side)
    return np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)


def images(x, motion, seed=0, atmosphere=0.004, kernel="isotropic_matern12", noise=0.001, **more):
    rng, sources = np.random.default_rng(seed), {}
    cholesky = np.linalg.cholesky(correlation(kernel, x, x, 4000))
    for name, look in LOOKS.items():
        error = atmosphere * cholesky @ rng.normal(size=len(x)) + rng.normal(0, noise, len(x))
        sources[name] = tc.observations(x, motion @ look + error, look=look, units="m", **more)
    return sources


def network(x, motion, seed=0):
    values = motion + np.random.default_rng(seed).normal(0, 0.002, motion.shape)
    stations = {"station": ("point", [f"S{i}" for i in range(len(x))])}
    return {
        name: tc.observations(x, value, look={**dict.fromkeys(("east", "north", "up"), 0), name: 1},
                              sd=0.002, units="m").assign_coords(stations)
        for name, value in zip(("east", "north", "up"), values.T, strict=True)
    }  # fmt: skip


def laplace(sources, *forward, **options):
    model = tc.multi_source_model(sources, *forward, **options)
    return model, tc.fit(model, method="laplace", seed=1, starts=2, progressbar=False)


def shifts(fit, reference):
    """Return how far each variable's mode has moved, in the reference's standard deviations."""
    modes = [each["modes"].dataset.isel(mode=0) for each in (fit, reference)]
    spreads = reference["posterior"].dataset.std(("chain", "draw"))
    return {str(k): float((abs(modes[0][k] - modes[1][k]) / sd).max()) for k, sd in spreads.items()}


@pytest.fixture(scope="module")
def sphere():
    x = grid(10, 6000)
    return images(x, tc.mogi(x, **SPHERE))


def test_the_defaults_follow_the_forward_model_and_the_papers_settings(sphere):
    def chosen(*forward, **options):
        model = tc.multi_source_model(sphere, *forward, **options)
        options = internals(model).data.options
        return options.discrepancy, options.bias_kernel, options.discrepancy_kernel

    priors = {"amplitude": pm.Normal.dist()}
    assert chosen() == ("displacement", "multiscale", "stable")
    assert chosen(wave, priors=priors) == ("sgasp", "multiscale", "stable")
    assert chosen(bias_kernel="matern52") == ("sgasp", "matern52", "matern52")
    assert chosen(lambda_z=10.0)[0] == "sgasp"
    with pytest.raises(ValueError, match="needs terracal's own bodies"):
        chosen(wave, priors=priors, discrepancy="displacement")
    with pytest.raises(ValueError, match="no kernel 'multiscale'"):
        chosen(discrepancy_kernel="multiscale")


@pytest.mark.parametrize(("side", "finest"), [(4, "1/4"), (10, "1/16"), (30, "1/64")])
def test_the_scales_reach_down_to_the_spacing(side, finest):
    model = tc.multi_source_model(
        images(x := grid(side, 6000), tc.mogi(x, **SPHERE)), discrepancy="none"
    )
    assert model.coords["scale"][-1] == finest


def test_the_spectrum_scatters_about_what_its_sd_range_and_power_give(sphere):
    fixed = {"bias_sd": {"asc": 0.02, "desc": 0}, "bias_range": 3000, "bias_power": 1.2}
    model = tc.multi_source_model(sphere, discrepancy="none", priors=fixed)
    draws = pm.draw(model["bias_spectrum"], 2000, random_seed=1, mode="FAST_COMPILE")
    shares = 1 / (1 + (3000 / (12_000 / 4.0 ** np.arange(3))) ** 1.2)
    expected = 0.02 * np.sqrt(shares / shares.sum())
    np.testing.assert_allclose(stats.gmean(draws[:, 0]), expected, rtol=0.05)
    np.testing.assert_allclose(np.log(draws[:, 0]).std(0), 0.5, rtol=0.07)
    assert not draws[:, 1].any()
    assert "bias_spectrum" in [x.name for x in model.with_priors({"bias_sd": 0.01}).free_RVs]
    assert "bias_spectrum" not in model.with_priors({"bias_sd": 0}).named_vars


def test_images_stations_and_tilt_each_see_the_displacement_by_their_own_geometry():
    x, step = grid(4, 3000), np.array([0.5, 0.0])
    sources = network(x, motion := tc.mogi(x, **SPHERE)) | images(x, motion)
    for name, sign in [("ahead", 1), ("behind", -1)]:
        sources[name] = tc.observations(x + sign * step, motion[:, 2], look=(0, 0, 1), units="m")
    tilt = tc.observations(x, 1e-6 * x[:, 0] / 3000, tilt=(1, 0), sd=1e-5, units="rad")
    errors = internals(tc.multi_source_model(sources | {"tilt": tilt})).data.errors
    seen = {
        name: errors.targets(name, s)[0].basis for name, s in (sources | {"tilt": tilt}).items()
    }
    components = np.array([seen[name] for name in ("east", "north", "up")])
    np.testing.assert_allclose(seen["asc"], np.tensordot(LOOKS["asc"], components, 1), atol=2e-3)
    np.testing.assert_allclose(seen["tilt"], seen["ahead"] - seen["behind"], atol=1e-12)
    # Only the one constraint links the components.
    assert np.linalg.matrix_rank(seen["east"].T @ seen["north"], 1e-10) <= 2


def test_the_knots_hold_the_covariance_of_the_whole_field(sphere):
    errors = internals(
        tc.multi_source_model(sphere, discrepancy_kernel="isotropic_matern32")
    ).data.errors
    first, x = errors.displacement, sphere["asc"]["x"].values
    assert first.width == pytest.approx(SPHERE["depth"], rel=0.15)
    offsets = np.random.default_rng(0).normal(0, first.width / 2, (2000, 2))
    nearby = tc.mogi((x[:, None] + offsets).reshape(-1, 2), **SPHERE).reshape(len(x), -1)
    size = np.linalg.norm(nearby, axis=1)
    expected = np.outer(size, size) * correlation("isotropic_matern32", x, x, first.width)
    looks = np.array(list(LOOKS.values()))
    expected = np.kron(looks @ looks.T, expected / size.max() ** 2)
    # The images see two components. Given that those are orthogonal to the signal at the knots:
    is_knot = (x[:, None] == first.knots).all(-1).any(-1)
    signal = (np.linalg.pinv(looks.T) @ tc.mogi(x, **SPHERE).T * is_knot).ravel()
    expected -= np.outer(expected @ signal, expected @ signal) / (signal @ expected @ signal)
    given = {"discrepancy_sd": np.array(1.0), "discrepancy_range": np.array([first.width])}
    given |= {
        "discrepancy_nugget": np.array(1.0),
        "noise_sd": np.zeros(2),
        "bias_range": np.ones((2, 2)),
        "bias_spectrum": np.ones((2, 3)),
    }
    total = errors.covariance(given)
    got = total.low_rank.basis.T @ total.low_rank.prior @ total.low_rank.basis + np.diag(
        total.noise
    )
    assert abs(got - expected).max() < 0.1


def test_the_displacement_is_orthogonal_to_each_compact_body():
    x, other = grid(8, 7000), {"east": -4e3, "north": 4e3, "depth": 2500, "volume_change": -3e6}
    motions = np.array([tc.mogi(x, **SPHERE), tc.mogi(x, **other)])
    sources = network(x, motions.sum(0))
    data = internals(tc.multi_source_model(sources, tc.sum_of(a=tc.mogi, b=tc.mogi))).data
    is_knot = (x[:, None] == data.displacement.knots).all(-1).any(-1)
    patterns = np.stack([data.errors.targets(*each)[0].basis for each in sources.items()], -1)
    patterns, signals = (each[:, is_knot].reshape(len(each), -1) for each in (patterns, motions))
    shares = np.linalg.norm(signals @ linalg.orth(patterns.T, 1e-8), axis=1)
    assert (shares < 0.1 * np.linalg.norm(signals, axis=1)).all()


NUGGET = {"priors": {"discrepancy_nugget": pm.HalfNormal.dist()}}


@pytest.mark.parametrize("options", [{}, {"neighbours": 8} | NUGGET, {"forward": tc.fault}])
def test_the_default_models_gradient_equals_finite_differences(options):
    x = grid(6, 6000)
    sources = images(x, tc.mogi(x, **SPHERE)) | network(x[::5], tc.mogi(x[::5], **SPHERE))
    density = LogDensity(tc.multi_source_model(sources, **options))
    rng = np.random.default_rng(0)
    point = density.unconstrain({"top_depth": np.array(900.0)}) + rng.normal(0, 0.03, density.size)
    logp, gradient = density(point)
    assert density.given(point)(point[density.cheap])[0] == pytest.approx(logp, rel=1e-10)
    for step in 1e-6 * rng.normal(size=(4, density.size)):
        change = (density(point + step)[0] - density(point - step)[0]) / 2
        assert gradient @ step == pytest.approx(change, rel=1e-4)


def test_boxes_give_one_model_under_either_solver():
    x = grid(24, 6000)
    boxes = tc.downsample(images(x, tc.mogi(x, **SPHERE)), 40, method="quadtree")
    exact, vecchia = (LogDensity(tc.multi_source_model(boxes, neighbours=n)) for n in (None, 64))
    point = exact.unconstrain({})
    np.testing.assert_allclose(np.hstack(vecchia(point)), np.hstack(exact(point)), rtol=1e-7)


@pytest.mark.parametrize(
    ("kernel", "factorisations"), [("multiscale", 1), ("anisotropic_multiscale", 2), ("cauchy", 3)]
)
def test_draws_with_one_covariance_share_its_factors(sphere, kernel, factorisations, monkeypatch):
    model = tc.multi_source_model(sphere, bias_kernel=kernel, discrepancy="none")
    inner, first = internals(model), make_draw(model, np.random.default_rng(0))
    first |= {"depth": np.array(2000.0), "bias_range": np.full((2, 2), 3000.0)}
    second = first | {"bias_sd": 2 * first["bias_sd"]}
    draws = [first, second, second | {"bias_range": np.array([[3000.0, 900.0]] * 2)}]
    separately = np.vstack([inner.observations.pointwise_log_likelihood([draw]) for draw in draws])
    monkeypatch.setattr(inner.data.solver, "scores", scores := Mock(wraps=inner.data.solver.scores))
    np.testing.assert_allclose(inner.observations.pointwise_log_likelihood(draws), separately)
    assert scores.call_count == factorisations


def test_priors_do_not_move_the_first_fit_and_a_file_keeps_it(sphere, tmp_path):
    model = tc.multi_source_model(sphere, priors={"east": pm.Uniform.dist(3000, 5000)})
    plain, draw = tc.multi_source_model(sphere), make_draw(model, np.random.default_rng(0))
    draw |= {
        "east": np.array(4000.0),
        "depth": np.array(2000.0),
        "discrepancy_range": np.full(2, 2e3),
    }
    tc.save(model, as_fit(model, draw), tmp_path / "fit.nc")
    scores = [
        internals(each).observations.normal(draw).score()
        for each in (model, plain, tc.load(tmp_path / "fit.nc")[0])
    ]
    np.testing.assert_array_equal(scores[1:], scores[:1] * 2)


@pytest.mark.slow
def test_an_envelope_from_the_data_gives_the_posterior_of_one_from_the_truth(sphere):
    x = sphere["asc"]["x"].values
    noiseless = {k: tc.observations(x, tc.mogi(x, **SPHERE) @ v, look=v) for k, v in LOOKS.items()}
    (model, fit), true = laplace(sphere), internals(tc.multi_source_model(noiseless)).data
    oracle = MultiSourceModel(replace(internals(model).data, displacement=true.displacement), None)
    reference = tc.fit(oracle, method="laplace", seed=1, starts=2, progressbar=False)
    assert max(shifts(fit, reference)[name] for name in SPHERE) < 0.1
    for name in SPHERE:
        assert abs(fit.posterior[name].std() / reference.posterior[name].std() - 1) < 0.05


@pytest.mark.slow
def test_a_sills_misfit_goes_to_the_discrepancy_and_its_position_is_held():
    x = grid(12, 6000)
    motion = tc.okada(x, 500, -300, 2000, length=2000, width=2000, strike=20, dip=0, opening=0.5)
    model, fit = laplace(images(x, motion))
    for name in ("east", "north"):
        assert abs(fit.posterior[name].mean() - SPHERE[name]) < 2.5 * fit.posterior[name].std()
    parts = model.predict(fit, draws=10, sd=False)["desc"]
    before, after = (np.std(motion @ LOOKS["desc"] - parts[k]) for k in ("forward", "reality"))
    assert after < before
    assert np.corrcoef(parts["discrepancy"], motion @ LOOKS["desc"] - parts["forward"])[0, 1] > 0.5


@pytest.mark.slow
def test_a_sills_misfit_is_found_in_images_that_have_no_white_noise():
    x = np.random.default_rng(0).uniform(-7000, 7000, (200, 2))
    motion = tc.okada(x, 500, -300, 2000, length=2000, width=2000, strike=20, dip=0, opening=0.5)
    sources = images(x, motion, atmosphere=0.01, kernel="isotropic_matern32", noise=1e-4)
    posterior = laplace(sources)[1].posterior.dataset.median()
    fitted = tc.mogi(x, **{name: float(posterior[name]) for name in SPHERE})
    assert 0.3 < posterior["discrepancy_sd"] / abs(motion - fitted).max() < 3
    assert np.hypot(posterior["east"] - 500, posterior["north"] + 300) < 200


def test_delay_that_follows_the_terrain_is_not_taken_for_magma():
    x = grid(11, 12_000)
    height = 2500 * np.exp(-np.hypot(*x.T) / 4500)
    sources = images(x, np.outer(3e-5 * height, [0, 0, 1]), elevation=height)
    fixed = {"east": 0, "north": 0, "depth": 3000}
    posterior = laplace(sources, priors=fixed)[1].posterior
    volume, slopes = (
        posterior["volume_change"],
        posterior["covariate_slope"].mean(("chain", "draw")),
    )
    assert (
        abs(volume.mean()) < 2.5 * volume.std() < 1e6
    )  # the delay is as large as 3e6 m³ would give
    np.testing.assert_allclose(slopes.squeeze(), [3e-5 * x[2] for x in LOOKS.values()], rtol=0.25)


def test_a_fault_with_uneven_slip_is_seen_as_another_rectangle_under_the_same_edge():
    x = grid(6, 20e3)
    plane = {"east": 0.0, "north": 0.0, "top_depth": 1e3, "length": 12e3, "width": 8e3}
    plane |= {"strike": 30.0, "dip": 50.0, "rake": 80.0, "magnitude": 6.0}
    model = tc.multi_source_model(images(x, tc.fault(x, **plane)), tc.fault)
    inner, relative_sd = internals(model), 0.016  # the moment's error is 0.04
    draw = make_draw(model, np.random.default_rng(0)) | {k: np.array(v) for k, v in plane.items()}
    draw["discrepancy_sd"] = np.array(relative_sd * inner.data.displacement.peak)
    draw["discrepancy_slip"] = np.array([1.0, -1, 1, 2])
    apparent = {name: inner.data.with_apparent_faults(draw)[name] for name in plane}
    ratios = [
        10 ** (1.5 * (apparent["magnitude"] - 6)),
        apparent["length"] / 12e3,
        apparent["width"] / 8e3,
    ]
    np.testing.assert_allclose(np.log(ratios), [0.04, -0.08, 0.10])
    assert apparent["dip"] == pytest.approx(50 + np.degrees(0.08))
    edges = [
        inner.data.bodies[0].body.outline(**each)[..., :2, :].mean(-2) for each in (plane, apparent)
    ]
    np.testing.assert_allclose(*edges, atol=1e-6)
    residual = inner.observations.residual(draw)
    np.testing.assert_allclose(
        inner.observations.residual(inner.search.mirrors(draw)[0]), residual, atol=1e-9
    )
    parts = model.predict(as_fit(model, draw), sd=False)["asc"]
    np.testing.assert_allclose(parts["forward"], tc.fault(x, **plane) @ LOOKS["asc"], atol=1e-12)
    total = inner.observations.covariance(draw)
    noise = (total.noise * inner.observations.normal(draw).score())[:36]
    np.testing.assert_allclose(parts["mean"], inner.data.values[:36] - noise, atol=1e-9)


def test_only_images_have_a_slope_in_height_by_default(sphere):
    x = sphere["asc"]["x"].values
    sources = {"asc": sphere["asc"], "up": network(x, tc.mogi(x, **SPHERE))["up"]}
    sources = {k: s.assign(elevation=("point", abs(x[:, 0]) / 10)) for k, s in sources.items()}
    model = tc.multi_source_model(
        sources | {"desc": sphere["desc"].assign(elevation=0 * sources["asc"]["elevation"])},
        discrepancy="none",
    )
    slopes = [x.name for x in model.free_RVs if x.name.startswith("covariate_slope")]
    assert slopes == ["covariate_slope_asc"]


def test_clean_data_get_the_same_draws_as_under_normal_errors(sphere):
    robust, normal = (laplace(sphere, errors=errors)[1] for errors in ("robust", "normal"))
    xr.testing.assert_equal(robust["posterior"].dataset, normal["posterior"].dataset)
    assert "constant_data" not in robust.children


@pytest.mark.parametrize(
    ("kind", "row", "size"),
    [
        ("asc", 45, 0.08),
        pytest.param("asc", 3, -2.0, marks=pytest.mark.slow),
        pytest.param("north", 5, 0.04, marks=pytest.mark.slow),
    ],
)
def test_one_spoilt_observation_is_discounted_and_named(sphere, kind, row, size, tmp_path):
    x = np.random.default_rng(0).uniform(-5000, 5000, (14, 2))
    clean = sphere if kind in sphere else network(x, tc.mogi(x, **SPHERE))
    spoilt = clean | {kind: clean[kind].copy(deep=True)}
    spoilt[kind]["value"][row] += size
    with pytest.warns(tc.FitWarning, match=rf"{row}'? of '{kind}'.* has discounted"):
        model, fit = laplace(spoilt)
    assert np.count_nonzero(fit["constant_data"]["outlier_sd"]) == 1
    moved = pd.Series(shifts(fit, laplace(clean)[1]))
    assert moved[list(SPHERE)].max() < 0.5
    tc.save(model, fit, tmp_path / "fit.nc")
    table = tc.residuals(*tc.load(tmp_path / "fit.nc"))
    assert (table["left_out"].abs() > 8).sum() == 1


@pytest.mark.parametrize(
    ("options", "outlier_sd"), [({"neighbours": 8}, 0.01), ({"solver": "exact"}, 1e7)]
)
def test_discounting_leaves_the_sd_that_an_error_is_measured_in(options, outlier_sd):
    x = np.random.default_rng(0).uniform(-5000, 5000, (300, 2))
    model = tc.multi_source_model(
        images(x, tc.mogi(x, **SPHERE)), bias_kernel="matern52", **options
    )
    density, observations = LogDensity(model), internals(model).observations
    errors = {"noise_sd": 1e-3, "bias_sd": 0.02, "bias_range": 3000, "discrepancy_sd": 1e-3}
    draw = density.constrain(density.unconstrain(SPHERE | errors))
    fit, rows = as_fit(model, draw), np.arange(0, 600, 30)
    held = {"outlier_sd": outlier_sd * np.isin(np.arange(600), rows)}
    fit["constant_data"] = xr.Dataset({"outlier_sd": ("observation", held["outlier_sd"])})
    draw |= internals(model).parameters.fixed_values()
    plain, widened = observations.normal(draw), observations.normal(draw | held)
    expected = widened.score() / widened.precision_diagonal() * plain.precision_diagonal() ** 0.5
    np.testing.assert_allclose(tc.residuals(model, fit)["left_out"][rows], expected[rows], 1e-6)
    assert abs(expected[rows]).max() < 6  # since the data are clean


@pytest.mark.slow
def test_a_bent_rupture_with_uneven_slip_is_held_by_a_rectangle():
    x, start, motion = grid(131, 130e3), np.array([-78e3, 17e3]), 0
    strikes, slips = [92, 100, 108, 108, 104, 108, 100, 85], [1, 2.5, 2, 2, 2.5, 3.5, 4.5, 3]
    far = np.ones(len(x), bool)
    for strike, slip in zip(strikes, slips, strict=True):
        along = 20e3 * np.array([np.sin(np.radians(strike)), np.cos(np.radians(strike))])
        plane = {"top_depth": 1, "length": 20e3, "width": 12e3, "strike": strike, "dip": 90}
        motion = motion + tc.okada(x, *(start + along / 2), **plane, strike_slip=slip)
        for share in np.linspace(0, 1, 11):
            far &= np.hypot(*(x - start - share * along).T) > 4e3
        start = start + along
    noise = np.random.default_rng(0).normal(0, 0.005, (2, far.sum()))
    scenes = {
        name: tc.observations(x[far], motion[far] @ look + errors, look=look, units="m")
        for (name, look), errors in zip(LOOKS.items(), noise, strict=True)
    }
    fit = laplace(tc.downsample(scenes, 200), tc.fault)[1]
    magnitude = (np.log10(30e9 * 20e3 * 12e3 * sum(slips)) - 9.1) / 1.5
    for name, value in {
        "bottom_depth": 12e3,
        "slip": np.mean(slips),
        "magnitude": magnitude,
    }.items():
        low, high = fit.posterior[name].quantile([0.025, 0.975])
        assert low < value < high, name
