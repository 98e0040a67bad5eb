"""Faults and magma bodies in a fit: angles, nodal planes, topography, boxes, and maps."""

import arviz as az
import earthquakes
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import toy_models
from own_models import PLAIN, assert_recovered, quick
from scipy import linalg, stats

import terracal as tc
from terracal.core.model import internals
from terracal.inference.execution.jobs import Jobs
from terracal.inference.log_density import PERIOD, LogDensity, Window
from terracal.inference.modes import MultistartOptimiser, Start
from terracal.prepare.origins import placed
from terracal.priors.specs import INTERPRETED

pytestmark = pytest.mark.filterwarnings("ignore::terracal.FitWarning")
X = np.random.default_rng(0).uniform(-2e4, 2e4, (70, 2))
LOOKS = {"asc": (-0.616, -0.114, 0.779), "desc": (0.650, -0.119, 0.750)}
ORIGIN = (13.4, 42.3)
UPRIGHT = {"east": 2e3, "north": -3e3, "top_depth": 2e3, "length": 1.5e4, "width": 8e3}
UPRIGHT |= {"strike": 0.0, "dip": 90.0, "rake": 180.0, "magnitude": 6.2}


def images(moved, sd, x=X, **options):
    rng, (lon, lat) = np.random.default_rng(1), tc.to_lonlat(*x.T, ORIGIN)
    values = {name: moved @ look + rng.normal(0, sd, len(x)) for name, look in LOOKS.items()}
    return {
        name: placed(
            tc.observations(x, values[name], look=look, sd=sd, units="m", **options),
            lon,
            lat,
            ORIGIN,
        )
        for name, look in LOOKS.items()
    }


def turned(angles, about):
    return (np.asarray(angles) - about + 180) % 360 - 180


@pytest.fixture(scope="module")
def upright():
    model = tc.multi_source_model(images(tc.fault(X, **UPRIGHT), 0.003), tc.fault, **PLAIN)
    return model, tc.fit(model, seed=1, draws=150, chains=2)


@pytest.mark.slow
def test_no_bound_cuts_an_upright_fault_that_strikes_north(upright):
    fit = upright[1]
    draws = fit["posterior"]
    for offsets in (
        turned(2 * draws["strike"], 0) / 2,
        draws["dip"].values - 90,
        turned(draws["rake"], 180),
    ):
        assert abs(offsets.mean()) < 4 * offsets.std() < 8
        assert offsets.min() < 0 < offsets.max()
    summary = az.summary(fit, var_names=["strike", "dip", "rake"], round_to="none")
    assert (summary["sd"] < 2).all()
    assert (summary["r_hat"] < 1.05).all()
    assert fit["modes"]["mode_weight"][0] > 0.99
    assert fit["nodal_planes"]["weight"][0] > 0.99
    assert abs(turned(2 * fit["nodal_planes"]["strike"][1], 180)) < 60


@pytest.mark.slow
def test_derived_quantities_are_in_the_posterior_the_report_and_the_sensitivity(upright, tmp_path):
    tc.save(*upright, tmp_path / "fit.nc")
    model, fit = tc.load(tmp_path / "fit.nc")
    assert model.priors.equals(upright[0].priors)
    assert fit["nodal_planes"].equals(upright[1]["nodal_planes"])
    moment = 10 ** (1.5 * 6.2 + 9.1)
    assert_recovered(
        fit, {"moment": moment, "slip": moment / 3.6e18, "depth": 6e3, "bottom_depth": 1e4}
    )
    draws = fit["posterior"]
    np.testing.assert_allclose(
        tc.to_local(draws["lon"], draws["lat"], ORIGIN), [draws["east"], draws["north"]], atol=1e-3
    )
    assert draws["moment"].attrs["units"] == "N·m"
    page = tc.report(model, fit).html
    assert all(f'<th scope="row">{name}</th>' in page for name in ("moment", "slip", "lon"))
    assert "nodal planes" in page
    assert "could not" not in page
    scenarios = {"soft": {"shear_modulus": 1.5e10}, "north": {"strike": pm.Normal.dist(0, 30)}}
    table = tc.sensitivity(model, fit, scenarios, method="laplace", starts=2)
    assert table.loc[("soft", "moment"), "mean"] == pytest.approx(moment / 2, rel=0.1)
    assert (table["method"] == "refitted").all()
    assert abs(table.loc[("north", "rake"), "mean"] - draws["rake"].mean()) < 5


def test_a_fit_from_elsewhere_has_its_angles_kept_together_and_the_user_keeps_their_names(upright):
    model, fit = upright[0].copy(), upright[1].copy()
    strike = turned(2 * fit["posterior"]["strike"], 0) / 2
    fit["posterior"] = (
        fit["posterior"]
        .dataset.drop_vars(["moment", "slip"])
        .assign(strike=(("chain", "draw"), strike % 360))
    )
    with model:
        pm.Deterministic("slip", 2 * model["magnitude"])
    posterior = internals(model).parameters.posterior(fit)
    assert posterior["strike"].std() == pytest.approx(strike.std())
    np.testing.assert_allclose(posterior["slip"], 2 * posterior["magnitude"])
    np.testing.assert_allclose(posterior["moment"], upright[1]["posterior"]["moment"])


@pytest.mark.slow
def test_the_data_cannot_choose_a_plane_for_a_small_deep_fault():
    small = UPRIGHT | {
        "top_depth": 9e3,
        "length": 100.0,
        "width": 100.0,
        "strike": 30,
        "dip": 35,
        "rake": 90,
        "magnitude": 5.8,
    }
    priors = {"length": 100.0, "width": 100.0}
    model = tc.multi_source_model(
        images(tc.fault(X, **small), 0.002), tc.fault, priors=priors, **PLAIN
    )
    with pytest.warns(tc.FitWarning, match="cannot choose between the fault's nodal planes"):
        planes = quick(model, draws=1000)["nodal_planes"].to_dataset().sortby("dip")
    odds = 1 / np.sin(np.radians(planes["dip"]))  # a point source, under a uniform prior for dip
    np.testing.assert_allclose(planes["weight"], odds / odds.sum(), atol=0.05)
    np.testing.assert_allclose([planes["strike"], planes["dip"]], [[30, 210], [35, 55]], atol=6)
    assert (planes["plane_of_draw"] == planes["plane"][0]).mean() == pytest.approx(
        planes["weight"][0].item()
    )


def test_a_windows_turns_add_up_to_one_and_its_gradient_is_right():
    window, both = Window(np.array([True, False]), np.array([1.0, 0.0])), np.ones(2, bool)

    def weighted(angle):
        return window.weighted(lambda _: (0.0, np.zeros(2)), both, np.array([angle, 50.0]))

    for angle in np.linspace(-3, 4, 9):
        assert sum(np.exp(weighted(angle + k * PERIOD)[0]) for k in range(-2, 3)) == pytest.approx(
            1
        )
        slope = (weighted(angle + 1e-6)[0] - weighted(angle - 1e-6)[0]) / 2e-6
        np.testing.assert_allclose(weighted(angle)[1], [slope, 0], atol=1e-6)


@pytest.mark.parametrize("kappa", [0.3, 30.0])
def test_an_angles_posterior_is_exact_whether_it_is_sharp_or_nearly_flat(kappa):
    """An observation 1 of cos(a), and 0 of sin(a), gives von Mises's distribution."""

    def on_the_circle(a, b):
        return np.cos((a - np.array([0, 90])) * (np.pi / 180))

    model = toy_models.curve(
        on_the_circle, [1, 0], kappa**-0.5, {"a": tc.priors.UniformAngle.dist(0, 360)}
    )
    fit = tc.fit(model, seed=1, draws=1000)
    angles = np.radians(turned(fit["posterior"]["a"].values[:, ::5].ravel(), 0))
    assert stats.kstest(angles, stats.vonmises(kappa).cdf).pvalue > 0.001
    assert fit["modes"].sizes["mode"] == 1


CHAMBER = {"east": 3e3, "north": -2e3, "depth": 6e3, "volume_change": 3e7}
BODIES = {
    "yang": CHAMBER | {"radius_ratio": 0.6, "aspect_ratio": 0.4, "trend": 355.0, "plunge": 30.0},
    "penny": CHAMBER | {"radius_ratio": 0.9},
    "cdm": CHAMBER
    | {
        "semi_x": 4e3,
        "semi_y": 2e3,
        "semi_z": 1e3,
        "rotation_x": 20.0,
        "rotation_y": -25.0,
        "rotation_z": 40.0,
    },
}


@pytest.mark.parametrize("kind", BODIES)
@pytest.mark.slow
def test_a_magma_body_under_hills_is_recovered_with_default_priors_and_saved(kind, tmp_path):
    forward, height = getattr(tc, kind), 1000 + 900 * np.sin(X[:, 0] / 7e3)
    sources = images(forward(np.c_[X, height], **BODIES[kind]), 2e-5, elevation=height)
    model = tc.multi_source_model(sources, forward, **PLAIN)
    tc.save(model, quick(model, starts=8), tmp_path / "fit.nc")
    model, fit = tc.load(tmp_path / "fit.nc")
    assert_recovered(fit, BODIES[kind])
    assert ("opening" if kind == "cdm" else "pressure_ratio") in fit["posterior"]
    with pytest.raises(ValueError, match="new points need theirs"):
        model.predict(fit, {"asc": X})
    np.testing.assert_allclose(
        model.predict(fit)["asc"]["mean"], sources["asc"]["value"], atol=1e-4
    )


def test_sources_must_all_have_elevations_or_none():
    sources = images(tc.mogi(X, **CHAMBER), 1e-3)
    sources["asc"] = sources["asc"].assign(elevation=("point", np.full(70, 2e3)))
    with pytest.raises(ValueError, match="'desc' has no elevation"):
        tc.multi_source_model(sources)
    with pytest.raises(ValueError, match="elevation = nan at row 0"):
        tc.observations(X, X[:, 0], elevation=np.nan)


def test_a_fault_in_a_sum_and_by_source_keeps_its_scaling_priors():
    sources = images(tc.fault(X, **UPRIGHT), 0.003)
    model = tc.multi_source_model(
        sources, tc.sum_of(main=tc.fault, pod=tc.penny), by_source=["main_magnitude"], **PLAIN
    )
    assert (
        model.priors.loc["main_length", "distribution"]
        == "LogNormal(a function of main_magnitude, 0.7368)"
    )
    strikes = pm.draw(model["main_strike"], 400, random_seed=1)  # compiled, as PyMC's tools do it
    assert stats.kstest(strikes, stats.uniform(0, 360).cdf).pvalue > 0.001
    fixed = model.with_priors({"main_magnitude": 6.0})
    assert float(fixed.priors.loc["main_length", "median"]) == pytest.approx(12_600, rel=0.1)


GRID = np.stack(np.meshgrid(*[np.linspace(-2e4, 2e4, 160)] * 2), -1).reshape(-1, 2)
SHALLOW = {"east": 3e3, "north": -2e3, "depth": 1500.0, "volume_change": 3e6}


def test_a_box_is_the_mean_of_its_pixels_even_with_gaps():
    x = GRID[np.sin(GRID @ [4e-4, 9e-4]) < 0.6]
    boxes = tc.downsample(images(tc.mogi(x, **SHALLOW), 1e-6, x), 60, method="quadtree")
    errors = []
    for box_means in (True, False):
        model = tc.multi_source_model(boxes, box_means=box_means, **PLAIN)
        residual = internals(model).observations.residual(SHALLOW | {"poisson_ratio": 0.25})
        errors.append(np.linalg.norm(residual) / np.linalg.norm(internals(model).data.values))
    assert errors[0] < 0.005 < 0.02 < errors[1]


def test_points_too_sparse_for_a_body_are_warned_of_but_downsampling_keeps_enough():
    scenes = images(tc.mogi(GRID, **SHALLOW), 1e-3, GRID)
    on_a_coarse_grid = np.arange(len(GRID)).reshape(160, 160)[8::16, 8::16].ravel()
    few = {name: scene.isel(point=on_a_coarse_grid) for name, scene in scenes.items()}
    with pytest.warns(tc.FitWarning, match="too sparse to resolve the source"):
        quick(tc.multi_source_model(few, **PLAIN), starts=8)
    model = tc.multi_source_model(tc.downsample(scenes, 100), **PLAIN)
    fit = quick(model, starts=8)
    assert not internals(model).reporting.findings(fit)
    assert_recovered(fit, SHALLOW)


@pytest.mark.parametrize("kind", ["grid", "scattered"])
def test_no_plot_paints_ground_that_has_no_data(kind):
    line = np.arange(-20, 21) * 500.0
    everywhere = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    if kind == "scattered":
        everywhere += np.random.default_rng(0).uniform(-80, 80, everywhere.shape)
    distance = np.hypot(*everywhere.T)
    keep = ((distance > 4000) | (distance == distance.min())) & (abs(everywhere[:, 1] - 7e3) > 900)
    x, body = everywhere[keep], SHALLOW | {"depth": 6e3}
    scenes = {"asc": images(tc.mogi(x, **body), 1e-3, x)["asc"]}
    boxes = tc.downsample(scenes, 40, method="quadtree")
    model = tc.multi_source_model(boxes, **PLAIN)
    fit = az.from_dict({"posterior": {k: np.full((1, 1), v) for k, v in body.items()}})
    figures = [model.plot_maps(fit, scenes, coordinates="km"), model.plot(fit, scenes)]
    for figure in *figures, tc.plot_downsampling(scenes, boxes):
        figure.canvas.draw()
        picture = np.asarray(figure.canvas.buffer_rgba())[::-1, :, :3].astype(int)
        for axis in (axis for axis in figure.axes if axis.images):
            scale = 1e3 if axis.get_xlim()[1] < 100 else 1
            column, row = axis.transData.transform(everywhere / scale).astype(int).T
            is_coloured = np.ptp(picture[row, column], axis=1) > 20
            assert not is_coloured[~keep].any()
            assert is_coloured[keep].any() or "residual" in axis.get_title()
    plt.close("all")


@pytest.mark.parametrize(
    ("forward", "sizes"),
    [
        (tc.okada, {"width": 300, "length": 300, "top_depth": 50}),
        (tc.mogi, {"depth": 300}),
        (tc.cdm, {"depth": 300, "semi_x": 150, "semi_z": 50}),
    ],
)
def test_default_priors_hold_what_the_closest_points_resolve(forward, sizes):
    x = np.vstack([X / 5, 5 * X])  # 1 km apart in a scene of 200 km
    model = tc.multi_source_model(images(tc.mogi(x, **SHALLOW), 1e-3, x), forward, **PLAIN)
    for name, size in sizes.items():
        assert np.isfinite(pm.logp(model[name], size).eval(mode=INTERPRETED)), name


def test_the_maps_share_one_scale_and_wrap_if_asked(upright):
    model, fit = upright
    figure = model.plot_maps(fit)
    pictures = [image for axis in figure.axes for image in axis.images]
    assert len(pictures) == 6
    assert len({image.get_clim() for image in pictures}) == 1
    data, fitted, left = (image.get_array() for image in pictures[:3])
    np.testing.assert_allclose(data, fitted + left, atol=1e-12)
    top_edge = next(line for line in figure.axes[0].lines if len(line.get_xdata()) == 2)
    ends = np.array(tc.to_local(*top_edge.get_data(), ORIGIN))
    np.testing.assert_allclose(np.sort(ends), [[2e3, 2e3], [-10.5e3, 4.5e3]], atol=600)
    wrapped = model.plot_maps(fit, coordinates="km", fringe=0.028).axes[0]
    assert abs(wrapped.images[0].get_array()).max() <= 0.014 < abs(data).max()
    assert wrapped.get_xlim() == pytest.approx((-21, 21), abs=1.5)
    plt.close("all")


@pytest.mark.slow
def test_the_discrepancy_cannot_take_laquilas_signal(real_data):
    """The second start is a small fault that fits a few rough points, and none of the signal."""
    names = "east", "north", "top_depth", "length", "width", "strike", "dip", "rake", "magnitude"
    faults = [
        (-8700, 5300, 2700, 13400, 11300, 149, 57, -108, 6.19),
        (-8920, 12930, 1050, 19100, 3740, 139.9, 30, 26, 5.77),
    ]
    density = LogDensity(tc.multi_source_model(earthquakes.laquila(), tc.fault))
    errors = {"discrepancy_sd": 0.05, "noise_sd": 1e-3, "bias_sd": 0.01, "bias_spectrum": 4e-3}
    starts = [density.unconstrain(dict(zip(names, x, strict=True)) | errors) for x in faults]
    optimiser = MultistartOptimiser(Jobs(density), np.ones(density.size), smooth=True)
    root = 0.01 * np.eye(density.size)
    optima = optimiser.optima([Start(x, root) for x in starts])
    (only,) = optimiser.distinct_modes(optima)
    assert density.constrain(only.point)["magnitude"] == pytest.approx(6.19, abs=0.05)


@pytest.mark.slow
def test_real_earthquakes_need_no_guess(real_data):
    fit = quick(tc.multi_source_model(earthquakes.laquila(), tc.fault), starts=None)
    top = fit["modes"].isel(mode=0)
    assert abs(top["strike"] - 144.5) < 10
    assert abs(top["dip"] - 54.8) < 15
    assert abs(top["rake"] + 115) < 25
    assert 6.1 < top["magnitude"] < 6.35

    fit = quick(tc.multi_source_model(earthquakes.pishan(), tc.fault), starts=None)
    planes = fit["nodal_planes"].to_dataset().sortby("dip")
    np.testing.assert_allclose([planes["strike"], planes["dip"]], [[114, 297], [24, 64]], atol=5)
    assert (planes["weight"] > 0).all()

    model = tc.multi_source_model(earthquakes.parkfield(), tc.fault)
    fit = quick(model, starts=None)
    top = fit["modes"].isel(mode=0)
    assert abs(turned(2 * top["strike"], 280)) < 20
    assert top["dip"] > 75
    assert abs(turned(top["rake"], 180)) < 15
    assert abs(top["magnitude"] - 6.06) < 0.2
    observed, _, _ = (
        each for each in model.plot_maps(fit).axes[0].collections if hasattr(each, "U")
    )
    assert np.hypot(observed.U, observed.V).size == 14
    plt.close("all")


@pytest.mark.parametrize(
    "kernel", ["cauchy", "matern52", "isotropic_matern12", "power_exponential"]
)
def test_the_covariance_of_boxes_equals_a_dense_one_and_has_the_right_gradient(kernel):
    pixels = GRID[::7]
    boxes = tc.downsample(images(tc.mogi(pixels, **SHALLOW), 0.02, pixels), 25, method="quadtree")
    model = tc.multi_source_model(
        boxes, bias_kernel=kernel, discrepancy="gasp", discrepancy_kernel="stable", offset=False
    )
    density, inner = LogDensity(model), internals(model)
    point = density.unconstrain(SHALLOW) + np.random.default_rng(0).normal(0, 0.01, density.size)
    steps = 1e-6 * np.eye(density.size)
    differences = [(density(point + h)[0] - density(point - h)[0]) / 2e-6 for h in steps]
    np.testing.assert_allclose(density(point)[1], differences, rtol=1e-4, atol=1e-4)

    draw, box = density.constrain(point) | inner.parameters.fixed_values(), boxes["asc"]
    x, spread = box["x"].values, np.column_stack([box["box_xx"], box["box_yy"]])
    apart = np.sqrt((x[:, None] - x) ** 2 + spread[:, None] + spread)

    def bias(i):
        u = apart / draw["bias_range"][i]
        if kernel == "cauchy":
            return (1 + 4 * np.linalg.norm(u, axis=-1) ** draw["bias_power"][i]) ** -0.25
        return {
            "matern52": ((1 + 5**0.5 * u + 5 * u**2 / 3) * np.exp(-(5**0.5) * u)).prod(-1),
            "isotropic_matern12": np.exp(-np.linalg.norm(u, axis=-1)),
            "power_exponential": np.exp(-(u**1.9).sum(-1)),
        }[kernel]

    d = np.linalg.norm(apart / draw["discrepancy_range"], axis=-1) ** draw["discrepancy_power"]
    processes = np.kron(np.ones((2, 2)), draw["discrepancy_sd"] ** 2 * np.exp(-d))
    processes += linalg.block_diag(*(draw["bias_sd"][i] ** 2 * bias(i) for i in range(2)))
    noise = np.tile(box["sd"].values ** 2, 2)
    dense, residual = processes + np.diag(noise), inner.observations.residual(draw)
    score = np.linalg.solve(dense, residual)
    np.testing.assert_allclose(inner.observations.normal(draw).score(), score, rtol=1e-6)
    np.testing.assert_allclose(
        inner.data.solver.scores(residual[None], inner.data.errors.covariance(draw))[0][0],
        score,
        rtol=1e-6,
    )
    fit = az.from_dict(
        {"posterior": {k: v[None, None] for k, v in density.constrain(point).items()}}
    )
    predicted, n = model.predict(fit)["asc"], len(x)
    np.testing.assert_allclose(predicted["mean"], box["value"] - (noise * score)[:n], atol=1e-9)
    variance = np.diag(processes - processes @ np.linalg.solve(dense, processes)) + noise
    np.testing.assert_allclose(predicted["sd"] ** 2, variance[:n], rtol=1e-6)
