import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from dense_normal import DenseNormal

import terracal as tc
from terracal.core.likelihood import observed_values
from terracal.core.model import internals
from terracal.deformation.registration.spline import bending_energy
from terracal.emulation.emulator import surrogate_of
from terracal.inference.log_density import LogDensity
from terracal.priors.specs import INTERPRETED

STORM = tc.simulated_storm(runs=12, times=3, shape=(18, 22), points=150)
NAMES = list(STORM.truth)


def quick_fit(model):
    with warnings.catch_warnings(action="ignore", category=tc.FitWarning):
        return tc.fit(model, method="laplace", draws=200, seed=0, progressbar=False)


def log_likelihood(model, draw):
    """Evaluate the observed variable's log-density, through the PyMC graph."""
    density = pm.logp(model["observed"], observed_values(model))
    given = {rv: draw[rv.name] for rv in model.free_RVs}
    return float(density.eval(given, mode=INTERPRETED, on_unused_input="ignore"))


def summaries(model, fit):
    return " ".join(map(str, internals(model).reporting.findings(fit)))


def state_of(model, draw):
    return internals(model).observations.states(draw)[0]


def settings_of(model):
    return internals(model).reporting.settings()


@pytest.fixture(scope="module")
def emulator():
    return tc.emulate(STORM.runs)


@pytest.fixture(scope="module")
def model(emulator):
    return tc.deformation_model(emulator, STORM.observed, landmarks=4, time_terms=2)


@pytest.fixture(scope="module")
def fit(model):
    return quick_fit(model)


@pytest.fixture(scope="module")
def draw(model, fit):
    return internals(model).parameters.draws(fit, 1)[0]


@pytest.fixture(scope="module")
def paper(emulator):
    return tc.deformation_model(emulator, STORM.observed, landmarks=4, form="paper")


def test_the_storm_has_the_papers_size():
    storm = tc.simulated_storm()
    assert dict(storm.runs.outputs.sizes) == {"run": 19, "time": 18, "y": 36, "x": 45}
    counts = storm.observed.groupby("time").size()
    assert 261 <= counts.min() < counts.max() <= 319


def test_recovers_the_inputs_and_the_noise(fit):
    for name, truth in (STORM.truth | {"noise_sd": 2.0}).items():
        draws = fit["posterior"][name].values
        assert abs(draws.mean() - truth) < 3 * draws.std()
    assert fit["posterior"]["alpha"].std() < 0.05  # a third of the prior's


def test_without_a_warp_the_misplacement_becomes_noise(emulator, fit):
    unwarped = quick_fit(
        tc.deformation_model(emulator, STORM.observed, form="unwarped", discrepancy="none")
    )
    assert "warp" not in unwarped["posterior"]
    noise = fit["posterior"]["noise_sd"]
    assert unwarped["posterior"]["noise_sd"].mean() > noise.mean() + 3 * noise.std()


def test_predicts_the_field_and_the_move(model, fit):
    predicted = model.predict(fit, draws=50)
    assert predicted["mean"].dims == ("time", "y", "x")
    assert (predicted["sd"].attrs, predicted["move_x"].attrs) == (
        {"units": "keV"},
        {"units": "degrees"},
    )
    lit = STORM.field > 1
    errors = (predicted["mean"] - STORM.field).where(lit)
    assert 0.5 < (errors / predicted["sd"]).std() < 1.5
    assert errors.std() < (predicted["simulated"] - STORM.field).where(lit).std() / 3
    # Midnight's arc at (0, −17) is squeezed to −15.3, and turned 20° clockwise.
    move = predicted.interp(x=0, y=-17).mean("time")
    assert (float(move["move_x"]), float(move["move_y"])) == pytest.approx((-5.2, 2.6), abs=1.5)

    nodes = STORM.field.to_dataframe().reset_index().sample(20, random_state=0)
    at_points = model.predict(fit, nodes, draws=50)
    on_grid = predicted.sel({dim: at_points[dim].variable for dim in ("time", "y", "x")})
    np.testing.assert_array_equal(at_points["x"], nodes["x"])
    np.testing.assert_allclose(at_points.to_dataarray(), on_grid.to_dataarray(), atol=1e-7)


@pytest.mark.parametrize("time_in_eofs", [False, True])
def test_the_observations_normal_matches_a_dense_one(emulator, draw, time_in_eofs):
    rng = np.random.default_rng(0)
    table = STORM.observed.sample(120, random_state=0)
    table = table.assign(sd=rng.uniform(0.05, 0.1, 120), weight=rng.uniform(1, 3, 120))
    emulator = tc.emulate(STORM.runs, time=False, eofs=4) if time_in_eofs else emulator
    priors = {"beta0": 0.3, "beta1": 1.2}
    model = tc.deformation_model(
        emulator,
        table,
        landmarks=4,
        time_terms=2,
        outside="edge",
        discrepancy="none",
        priors=priors,
    )
    draw = draw | priors | {"noise_sd": 0.1}  # so little that the emulator's error matters
    (record,), state = internals(model).data.records, state_of(model, draw)
    table = table.sort_values("time", kind="stable")

    def warped(values):
        """Interpolate a field of the emulator at the warped places, with xarray."""
        frame, steps = record.emulator.frame, record.reading.steps
        unit = frame.to_unit(table[["x", "y"]].to_numpy())
        moves = np.einsum("nm,nma->na", record.scene.spline.basis(unit), state.coefficients[steps])
        x, y = frame.from_unit((unit + moves).clip(0, 1)).T
        field = surrogate_of(emulator).grid.label(
            np.broadcast_to(values, surrogate_of(emulator).grid.valid.shape)
        )
        return field.interp(x=("n", x), y=("n", y)).values[steps, np.arange(len(steps))]

    level, theta = surrogate_of(emulator).levels[0], {name: draw[name] for name in NAMES}
    mean = warped(surrogate_of(emulator).grid.flatten(emulator.predict(theta)["mean"])[0])
    covariance = np.diag(warped(level.left_out))
    for pattern, modes, variance in zip(
        level.patterns, level.loadings.modes, state.variance, strict=True
    ):
        factor = (
            warped(pattern)[:, None] * modes[record.reading.steps % len(modes)] * np.sqrt(variance)
        )
        covariance = covariance + factor @ factor.T
    covariance = 1.2**2 * covariance + np.diag(table["sd"] ** 2 + 0.1**2 / table["weight"])
    residual = table["value"].to_numpy() - 0.3 - 1.2 * mean
    dense = DenseNormal(residual, covariance)
    normal = internals(model).observations.normal(draw)
    some = np.arange(3, 120, 7)

    np.testing.assert_allclose(normal.score(), dense.score(), atol=1e-6)
    np.testing.assert_allclose(normal.precision_diagonal(), dense.precision_diagonal(), rtol=1e-8)
    np.testing.assert_allclose(normal.precision_block(some), dense.precision_block(some), atol=1e-8)
    squares = residual @ dense.score()
    assert np.sum(normal.whitened() ** 2) == pytest.approx(squares)
    expected = -(squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    assert log_likelihood(model, draw) == pytest.approx(expected)
    np.testing.assert_array_equal(internals(model).observations.table()["value"], table["value"])

    draws = np.array([record.draw(state, rng) for _ in range(500)]) - 0.3 - 1.2 * mean
    assert np.mean(draws * np.linalg.solve(covariance, draws.T).T) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("which", ["model", "paper"])
def test_gradient_matches_finite_differences(request, which):
    model = request.getfixturevalue(which)
    if which == "model":
        model = model.with_priors(["wide", {"bend_scale": pm.HalfNormal.dist(1)}])
    density = LogDensity(model)
    point = density.unconstrain(internals(model).search.starts()[1])
    slopes = [
        (density(point + h)[0] - density(point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(point))
    ]
    np.testing.assert_allclose(density(point)[1], slopes, rtol=1e-4, atol=1e-4)


def test_the_warps_prior_is_the_bending_energy(model, draw):
    def log_prior(warp):
        return pm.logp(model["warp"], warp).eval(mode=INTERPRETED).sum()

    bend, shift = np.zeros((2, *draw["warp"].shape))
    bend[0, 3], shift[0, 0, 0] = (30, 40), 20
    energy = bending_energy(state_of(model, draw | {"warp": bend}).coefficients[0])
    assert log_prior(0 * bend) - log_prior(bend) == pytest.approx(energy / (2 * 0.5**2))
    assert log_prior(0 * bend) - log_prior(shift) == pytest.approx(0.5)  # a fifth of the grid


def test_the_papers_form_is_exp_of_minus_g(paper, emulator):
    data, tau = (
        internals(paper).data.records[0].scene,
        internals(paper).parameters.fixed("noise_sd"),
    )
    assert tau == pytest.approx(2, rel=0.15)
    graph = paper.logp([paper["observed"], paper["bending"]], jacobian=False)

    def g_and_logp(theta):
        field = emulator.predict(theta)["mean"][0]
        warps = data.run_warps((0.0, 1.0)).predict(np.array([theta]))[0].reshape(3, 4, 2)
        errors = []
        for layer, warp, (_, rows) in zip(
            field, warps, STORM.observed.groupby("time"), strict=True
        ):
            mapped = data.spline.warp(
                warp, data.emulator.frame.to_unit(rows[["x", "y"]].to_numpy())
            )
            x, y = data.emulator.frame.from_unit(mapped).T
            errors += list(rows["value"] - layer.interp(x=("n", x), y=("n", y)).fillna(0).values)
        low, high = surrogate_of(emulator).bounds
        point = dict(zip(paper.value_vars, np.log((theta - low) / (high - theta)), strict=True))
        g = np.mean(np.square(errors)) / tau**2 + bending_energy(warps).mean()
        return g, graph.eval(point, mode=INTERPRETED)

    (first, one), (second, other) = map(g_and_logp, np.array([[0.1, 0.7, 0.03], [0.4, 2.0, 0.08]]))
    assert one - other == pytest.approx(second - first, rel=1e-3)


def test_the_papers_form_is_tempered_and_says_so(paper, fit):
    tempered = quick_fit(paper)
    assert tempered["posterior"]["alpha"].std() > 2 * fit["posterior"]["alpha"].std()
    assert "tempered" in summaries(paper, tempered)


def test_leaving_one_run_out(paper):
    table = paper.leave_one_run_out()
    assert table.shape == (12, 4)
    assert (table["observed - warped emulator"] < table["observed - emulator"]).all()
    assert (table["run - emulator"] > 0).all()
    assert table["run - emulator"].max() < 1
    where = {dim: xr.DataArray(STORM.observed[dim]) for dim in ("time", "y", "x")}
    errors = STORM.runs.outputs.interp(where).values - STORM.observed["value"].to_numpy()
    np.testing.assert_allclose(table["observed - run"], np.sqrt(np.mean(errors**2, axis=1)))


LAYOUTS = {
    "transposed and descending": lambda runs, table: (
        runs.transpose("x", "run", "y", "time").isel(y=slice(None, None, -1)),
        table.iloc[::-1],
    ),
    "dates and other names": lambda runs, table: (
        runs.assign_coords(time=pd.to_datetime(runs["time"], unit="m")).rename(x="lon", y="lat"),
        table.assign(time=pd.to_datetime(table["time"], unit="m").astype(str)),
    ),
    "missing values": lambda runs, table: (
        runs,
        pd.concat([table, table.head(5).assign(value=np.nan)]),
    ),
    "tc.observations": lambda runs, table: (
        runs,
        tc.observations(table[["x", "y"]], table["value"]).assign_coords(
            time=("point", table["time"])
        ),
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_layout_changes_nothing(model, fit, draw, layout):
    outputs, observed = layout(STORM.runs.outputs, STORM.observed)
    runs = tc.ensemble(STORM.runs.inputs, outputs)
    other = tc.deformation_model(runs, observed, landmarks=4, time_terms=2)
    units = np.array(
        [1 / 1440 if outputs["time"].dtype.kind == "M" else 1, 1, 1]
    )  # dates are in days
    converted = draw | {"discrepancy_range": units * draw["discrepancy_range"]}
    assert log_likelihood(other, converted) == pytest.approx(log_likelihood(model, draw), abs=1e-3)
    draws = fit["posterior"].to_dataset().drop_attrs().drop_vars("discrepancy_axis")
    draws["discrepancy_range"] = units * draws["discrepancy_range"]
    posterior = xr.DataTree.from_dict({"posterior": draws})
    expected = layout(model.predict(fit, draws=2)["mean"].expand_dims("run"), STORM.observed)[0]
    xr.testing.assert_allclose(
        other.predict(posterior, draws=2)["mean"], expected.squeeze(), atol=1e-3
    )


def test_gridded_observations_with_gaps_and_a_time_without_any(emulator, draw):
    noisy = STORM.field + np.random.default_rng(0).normal(size=STORM.field.shape)
    gridded = noisy.where((noisy["x"] < 20) & (noisy["time"] != 60))
    table = gridded.to_dataframe("value").dropna()
    models = [tc.deformation_model(emulator, o, landmarks=4) for o in (gridded.T, table)]
    assert settings_of(models[0])["observations"] == len(table)
    assert log_likelihood(models[0], draw) == pytest.approx(log_likelihood(models[1], draw))
    assert models[0].leave_one_run_out().notnull().all(axis=None)


def bump_runs(background=0.0):
    """Make maps without time on uneven axes, whose inputs are a bump's height and position."""
    rng = np.random.default_rng(0)
    x, y = 30 * np.linspace(0, 1, 30) ** 1.2, np.arange(20.0)

    def bump(height, position):
        values = height * np.exp(-((x - position) ** 2 + (y[:, None] - 6) ** 2) / 12)
        return xr.DataArray(background + values, {"y": y, "x": x}, ("y", "x"))

    inputs = pd.DataFrame({"height": rng.uniform(1, 3, 20), "position": np.linspace(8, 12, 20)})
    outputs = xr.concat([bump(*row) for row in inputs.to_numpy()], "run")
    observed = bump(2, 10).roll(y=8) + rng.normal(0, 0.05, (20, 30))
    return tc.ensemble(inputs, outputs.where((x < 28) | (y[:, None] > 2))), observed


@pytest.mark.slow
def test_an_input_that_only_moves_the_feature_is_reported():
    model = tc.deformation_model(*bump_runs(), landmarks=3, priors={"strain_scale": 0.02})
    fit = quick_fit(model)
    assert fit["posterior"]["height"].mean() == pytest.approx(2, abs=0.1)
    assert "tell position from the warp" in summaries(model, fit)
    assert "height" not in summaries(model, fit)
    predicted = model.predict(fit, draws=5)
    assert predicted["move_y"].sel(x=10, y=6, method="nearest") == pytest.approx(8, abs=0.3)
    assert predicted["mean"].isnull().sum() == 6  # the runs' mask


@pytest.mark.parametrize(("outside", "doubted"), [(0.0, True), (50.0, False), ("edge", False)])
def test_a_jump_at_the_edge_is_reported(outside, doubted):
    model = tc.deformation_model(*bump_runs(50.0), landmarks=3, outside=outside, discrepancy="none")
    start = {name: [[value]] for name, value in internals(model).search.starts()[1].items()}
    posterior = {n: (("chain", "draw", *"abc")[: np.ndim(v)], v) for n, v in start.items()}
    fit = xr.DataTree.from_dict({"posterior": xr.Dataset(posterior)})
    assert ("outside='edge'" in summaries(model, fit)) == doubted


def test_pymc_draws_new_observations(model, fit):
    few = xr.DataTree.from_dict({"posterior": fit["posterior"].to_dataset().isel(draw=slice(5))})
    options = {"progressbar": False, "random_seed": 0, "compile_kwargs": {"mode": INTERPRETED}}
    drawn = pm.sample_posterior_predictive(few, model, **options)["posterior_predictive"]
    errors = drawn["observed"].values - observed_values(model)
    assert errors.std() == pytest.approx(2 * np.sqrt(2), rel=0.1)  # the noise, twice over


def test_a_fold_is_reported(model, fit):
    assert "folds" not in summaries(model, fit)
    folded = fit.copy(deep=True)
    folded["posterior"]["warp"].values[..., 0, 1, 0] = -200
    assert "folds over itself at 3 of 3 times" in summaries(model, folded)


def test_plots_a_row_for_each_time(model, fit):
    for times, rows in ((None, 3), ([60], 1)):
        figure = model.plot(fit, times=times)
        assert len(figure.axes) == 5 * rows + 2
        plt.close(figure)


@pytest.mark.parametrize("which", ["model", "paper"])
def test_saves_and_loads(request, fit, tmp_path, which):
    model = request.getfixturevalue(which).with_priors({"alpha": pm.Uniform.dist(0.1, 0.45)})
    draws = fit["posterior"].to_dataset()[[rv.name for rv in model.free_RVs]]
    fit = xr.DataTree.from_dict({"posterior": draws.drop_attrs()})
    tc.save(model, fit, tmp_path / "fit.nc")
    loaded, again = tc.load(tmp_path / "fit.nc")
    xr.testing.assert_allclose(loaded.predict(again, draws=3), model.predict(fit, draws=3))
    pd.testing.assert_frame_equal(loaded.priors, model.priors)
    assert settings_of(loaded) == settings_of(model)


def renamed(**names):
    return tc.ensemble(STORM.runs.inputs.rename(columns=names), STORM.runs.outputs)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"runs": STORM.runs.outputs}, "tc.ensemble"),
        ({"runs": tc.ensemble(STORM.runs.inputs, STORM.runs.outputs[:, 0, 0])}, "needs maps"),
        ({"runs": tc.ensemble(STORM.runs.inputs, 0 * STORM.runs.outputs)}, "all zero"),
        ({"runs": renamed(beta="beta1")}, "'beta1' is taken"),
        ({"observed": STORM.observed.assign(value=0.0)}, "all zero"),
        ({"observed": STORM.observed.assign(x=STORM.observed["x"] + 500)}, "outside the simulated"),
        ({"observed": STORM.observed.drop(columns="time")}, "lacks .*'time'"),
        ({"observed": STORM.observed.assign(time=30.0)}, "time = 30.0, which is not one"),
        ({"observed": STORM.observed.assign(time="noon")}, "time = noon, which is not one"),
        ({"observed": STORM.field.isel(time=0, drop=True)}, "lacks .*'time'"),
        ({"observed": STORM.field.assign_attrs(units="mm")}, "in 'mm', .* to 'keV'"),
        ({"landmarks": 2}, "at least three"),
        ({"landmarks": [[0, 0], [1, 1], [5, 5]]}, "collinear"),
        ({"landmarks": [[0, 0], [9, 1], [0, 0]]}, "repeated"),
        ({"form": "tempered"}, "The choices are"),
        ({"time_terms": 0}, "time_terms is 0"),
        ({"penalty": "cv"}, "penalty is 'cv'"),
        ({"outside": np.nan}, "outside is nan"),
        ({"priors": {"noise_sd": 0}}, "noise_sd is fixed at 0"),
        ({"priors": {"beta1": 0}}, "beta1 is fixed at 0"),
        ({"priors": {"bend_scale": 0}}, "landmarks=3"),
        ({"priors": {"alpa": 0.2}}, "Did you mean 'alpha'"),
    ],
)
def test_bad_input(emulator, change, message):
    with pytest.raises(ValueError, match=message):
        tc.deformation_model(**{"runs": emulator, "observed": STORM.observed} | change)


def test_prediction_at_points_needs_their_times(model, fit):
    with pytest.raises(ValueError, match=r"lacks .*'time'"):
        model.predict(fit, [[0, 0]], draws=1)
