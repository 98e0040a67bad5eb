import warnings
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import terracal as tc
from terracal.deformation.registration.warp import warp_from_tree, warp_to_tree

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, Y = np.arange(70.0), np.arange(56.0)
SHAPES = {
    "blob": lambda x, y: np.exp(-(x**2 + y**2) / 18),
    "pair": lambda x, y: (
        np.exp(-(x**2 / 50 + y**2 / 14)) + np.exp(-((x - 4) ** 2 + (y - 6) ** 2) / 9)
    ),
    "ring": lambda x, y: np.exp(-((np.hypot(x, y) - 7) ** 2) / 4),
    "square": lambda x, y: 1.0 * (abs(x) < 5) * (abs(y) < 5),
    "line": lambda x, y: 1.0 * (abs(x) < 8) * (abs(y) < 0.5),
    "cell": lambda x, y: 1.0 * (abs(x) < 0.5) * (abs(y) < 0.5),
    "hollow": lambda x, y: -np.exp(-(x**2 + y**2) / 18),
}
PAIR, START, MOVE = SHAPES["pair"], np.array([20.0, 18.0]), np.array([27.0, 15.0])


def field(shape, centre, x=X, y=Y):
    return xr.DataArray(shape(x - centre[0], y[:, None] - centre[1]), {"y": y, "x": x}, ("y", "x"))


def on_feature(simulated):
    cells = abs(simulated).stack(cell=("y", "x"))
    cells = cells[cells > 0.1 * cells.max()]
    return np.column_stack([cells["x"], cells["y"]])


def bent(x, y):
    return PAIR(x, y - 0.04 * x**2)


SIMULATED, OBSERVED, FEATURE = (
    field(PAIR, START),
    field(bent, START + MOVE),
    on_feature(field(PAIR, START)),
)


@pytest.fixture(scope="module")
def warp():
    return tc.fit_warp(SIMULATED, OBSERVED)


@pytest.mark.parametrize("name", SHAPES)
def test_finds_a_move_larger_than_the_feature(name):
    simulated = field(SHAPES[name], START)
    warp = tc.fit_warp(simulated, 1.5 * field(SHAPES[name], START + MOVE), landmarks=5)
    assert abs(warp.displacement(on_feature(simulated)) - MOVE).max() < 0.05
    assert warp.beta1 == pytest.approx(1.5, rel=0.01)


@settings(max_examples=6)
@given(st.floats(-5, 35), st.floats(-5, 25), st.floats(-60, 60), st.floats(0.75, 1.3))
def test_finds_any_shift_rotation_and_stretch(east, north, degrees, stretch):
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    observed = field(
        lambda x, y: PAIR((c * x + s * y) / stretch, c * y - s * x), START + np.array([east, north])
    )
    ends = (FEATURE - START) * [stretch, 1] @ [[c, s], [-s, c]] + START + [east, north]
    assert abs(FEATURE + tc.fit_warp(SIMULATED, observed).displacement(FEATURE) - ends).max() < 0.5


def test_recovers_a_curved_warp_of_a_textured_field():
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(90, 90)), 2.5)
    y, x = np.indices(texture.shape)
    source_x, source_y = x + 3 * np.sin(y / 20), y + 3 * np.cos(x / 20)
    warp = tc.fit_warp(
        texture, ndimage.map_coordinates(texture, [source_y, source_x], mode="nearest")
    )
    ends, starts = (
        np.stack(a, -1)[10:-10, 10:-10].reshape(-1, 2) for a in ((x, y), (source_x, source_y))
    )
    assert abs(starts + warp.displacement(starts) - ends).max() < 1


def test_a_lower_penalty_bends_more_and_fits_closer(warp):
    warps = (
        tc.fit_warp(SIMULATED, OBSERVED, landmarks=3),
        warp,
        tc.fit_warp(SIMULATED, OBSERVED, penalty=1e-4),
    )
    affine, default, flexible = (float((each.apply(SIMULATED) - OBSERVED).std()) for each in warps)
    assert flexible < default < affine
    assert flexible < affine / 3
    assert 0 == warps[0].bending_energy < warps[1].bending_energy < warps[2].bending_energy


def test_a_textured_field_on_a_high_background():
    texture = 280 + 30 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(99, 99)), 3)
    warp = tc.fit_warp(texture[20:70, 20:80], texture[31:81, 6:66], outside="edge")
    np.testing.assert_allclose(warp.displacement(FEATURE) - [14, -11], 0, atol=0.05)
    assert warp.apply(texture[20:70, 20:80]).min() > 270


def test_a_spurious_match_far_away_does_not_win():
    """The downpour holds most of the variance, and only the far corner has one like it."""
    band = lambda x, y: np.exp(-((x - y / 3) ** 2) / 10) * (abs(y) < 22)  # noqa: E731
    downpour = lambda x, y: 14 * np.exp(-(x**2 + y**2) / 2)  # noqa: E731
    simulated = field(band, (25, 28)) + field(downpour, (62, 8))
    observed = field(band, (28, 28)) + field(downpour, (14, 40))
    move = tc.fit_warp(simulated, observed).displacement([[25, 28]])
    assert np.hypot(*move.T) < 10


def test_biases_are_fitted_or_fixed():
    observed = 2 + 3 * field(PAIR, START + MOVE)
    fitted = tc.fit_warp(SIMULATED, observed, beta0="fit")
    assert (fitted.beta0, fitted.beta1) == pytest.approx((2, 3), rel=1e-3)
    np.testing.assert_allclose(fitted.apply(SIMULATED), observed, atol=0.01)
    np.testing.assert_allclose(fitted.apply(SIMULATED, bias=False), (observed - 2) / 3, atol=0.01)
    fixed = tc.fit_warp(SIMULATED, -observed, beta0=-2, beta1=-3)
    assert (fixed.beta0, fixed.beta1) == (-2, -3)
    assert abs(fixed.displacement(FEATURE) - MOVE).max() < 0.05


def test_scattered_observations_in_every_form():
    rng = np.random.default_rng(0)
    points = rng.uniform(-3, 60, (900, 2))
    values = PAIR(*(points - START - MOVE).T) + rng.normal(0, 0.02, len(points))
    table = pd.DataFrame({"value": values, "y": points[:, 1], "x": points[:, 0]})
    along = xr.DataArray(values, {"x": ("n", points[:, 0]), "y": ("n", points[:, 1])}, "n")
    warps = [tc.fit_warp(SIMULATED, o) for o in (tc.observations(points, values), table, along)]
    assert abs(warps[0].displacement(FEATURE) - MOVE).max() < 1
    assert float((warps[0].apply(SIMULATED, points=table) - values).std()) < 0.025
    for other in warps[1:]:
        np.testing.assert_array_equal(other.displacement(FEATURE), warps[0].displacement(FEATURE))


def test_an_uncertain_observation_counts_for_little():
    points = np.random.default_rng(0).uniform(0, 55, (1500, 2))
    wrong = np.arange(len(points)) % 3 > 0
    values = PAIR(*(points - START - np.where(wrong[:, None], 0, MOVE)).T)
    observed = tc.observations(points, values, sd=np.where(wrong, 10, 0.01))
    assert abs(tc.fit_warp(SIMULATED, observed).displacement(FEATURE) - MOVE).max() < 1


LAYOUTS = {
    "descending": lambda f: f[::-1, ::-1],
    "transposed": lambda f: f.T,
    "renamed": lambda f: f.rename(x="lon", y="lat").T[:, ::-1],
    "one time": lambda f: f.expand_dims(time=[3]),
    "bare": lambda f: f.values,
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_layout_changes_nothing(warp, layout):
    for observed in (OBSERVED, layout(OBSERVED)):
        other = tc.fit_warp(layout(SIMULATED), observed)
        np.testing.assert_allclose(
            other.displacement(FEATURE), warp.displacement(FEATURE), atol=1e-9
        )
    np.testing.assert_allclose(
        other.apply(layout(SIMULATED)), layout(warp.apply(SIMULATED)), atol=1e-9
    )


@pytest.mark.parametrize(("x_unit", "y_unit"), [(4000.0, 4000.0), (1e-3, 50.0)])
def test_units_change_nothing(warp, x_unit, y_unit):
    def converted(f, factor):
        return factor * f.assign_coords(x=f["x"] * x_unit + 5e5 * x_unit, y=f["y"] * y_unit)

    other = tc.fit_warp(converted(SIMULATED, 1e-7), converted(OBSERVED, 1e4))
    moves = other.displacement((FEATURE + np.array([5e5, 0])) * [x_unit, y_unit]) / [x_unit, y_unit]
    np.testing.assert_allclose(moves, warp.displacement(FEATURE), atol=1e-3)
    assert other.bending_energy == pytest.approx(warp.bending_energy, rel=1e-3)
    assert other.beta1 == pytest.approx(1e11 * warp.beta1, rel=1e-3)


def test_uneven_spacing_and_different_grids():
    x = np.sort(np.random.default_rng(0).uniform(0, 69, 110))
    simulated = field(PAIR, START, x, 55 * np.linspace(0, 1, 60) ** 1.7)
    observed = field(PAIR, START + MOVE, X[20::2], Y[10:] + 0.3)
    assert abs(tc.fit_warp(simulated, observed).displacement(FEATURE) - MOVE).max() < 0.3


def test_gaps_in_both_fields():
    rng = np.random.default_rng(0)
    simulated = SIMULATED.where((rng.random(SIMULATED.shape) > 0.1) & (abs(X - 15) > 1.5))
    observed = field(PAIR, START + MOVE).where(
        (rng.random(SIMULATED.shape) > 0.3) & (abs(X - 52) > 2)
    )
    warp = tc.fit_warp(simulated, observed)
    assert abs(warp.displacement(FEATURE) - MOVE).max() < 0.1
    assert warp.apply(simulated).sel(x=15 + MOVE[0], y=slice(20, None)).isnull().all()


def test_given_landmarks_are_kept_and_placed_ones_lie_on_the_feature(warp):
    given = [[40, 30], [55, 30], [47, 42], [47, 33]]
    np.testing.assert_allclose(tc.fit_warp(SIMULATED, OBSERVED, landmarks=given).landmarks, given)
    assert (bent(*(warp.landmarks - START - MOVE).T) > 0.02).all()


def test_apply_keeps_labels_and_uses_the_outside_value():
    warp = tc.fit_warp(SIMULATED, field(PAIR, START + MOVE), beta1=1, outside=-9)
    stack = xr.concat([SIMULATED, 2 * SIMULATED], pd.Index(["a", "b"], name="member"))
    stack = stack.transpose("x", "member", "y").rename("rain").assign_attrs(units="mm")
    warped = warp.apply(stack)
    assert (warped.dims, warped.name, warped.attrs) == (stack.dims, "rain", {"units": "mm"})
    assert (warped.sel(x=slice(None, 26)) == -9).all()
    assert warped.sel(member="b", x=47, y=33) == pytest.approx(2 * PAIR(0, 0), rel=1e-3)


def test_a_bare_array_is_laid_out_like_the_field_that_was_fitted():
    simulated = SIMULATED[::-1].T
    warp = tc.fit_warp(simulated, OBSERVED, landmarks=3)
    xr.testing.assert_equal(warp.apply(simulated.values), warp.apply(simulated))


def test_no_move_changes_nothing_even_at_the_edge():
    ramp = SIMULATED + X / 70
    np.testing.assert_allclose(tc.fit_warp(ramp, ramp).apply(ramp), ramp, atol=1e-6)


def test_a_fold_is_reported_and_drawn():
    hump = lambda x, y: np.exp(-(x**2 + y**2) / 200) * (2 + np.tanh(x / 4))  # noqa: E731
    observed = field(lambda x, y: hump(x - 9 * np.sin(x / 4), y), (35, 28))
    with pytest.warns(UserWarning, match="folds over itself"):
        warp = tc.fit_warp(field(hump, (35, 28)), observed, landmarks=30, penalty=0)
    assert warp.folded
    figure = warp.plot()
    assert figure.axes[3].texts[0].get_text() == "red: folded"
    plt.close(figure)
    assert not tc.fit_warp(field(hump, (35, 28)), observed, landmarks=30, penalty=1).folded


def test_unrelated_fields_are_reported():
    noise = SIMULATED.copy(data=np.random.default_rng(0).normal(size=SIMULATED.shape))
    for observed in (noise, -OBSERVED):
        with pytest.warns(UserWarning, match="hardly resembles"):
            tc.fit_warp(SIMULATED, observed)


def showers(rng, shape=(192, 224)):
    smooth = ndimage.gaussian_filter(rng.normal(size=shape), 6)
    return np.maximum(smooth / smooth.std() - 1.5, 0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_unrelated_showers_predict_no_worse_than_a_rescaling(seed):
    rng = np.random.default_rng(seed)
    simulated, observed = showers(rng), showers(rng)
    row, column = np.indices(observed.shape)
    held = rng.random(row.shape)[row // 32, column // 32] < 0.25
    with pytest.warns(UserWarning, match="support no warp"):
        warp = tc.fit_warp(simulated, np.where(held, np.nan, observed))
    beta1 = simulated[~held] @ observed[~held] / (simulated[~held] @ simulated[~held])
    np.testing.assert_allclose(warp.apply(simulated), beta1 * simulated, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_gauges_tell_moved_showers_from_unrelated_ones(seed):
    rng = np.random.default_rng(seed)
    simulated, other = showers(rng, (96, 112)), showers(rng, (96, 112))
    row, column = rng.integers(8, 96, (2, 600))
    gauges = partial(tc.observations, np.column_stack([column, row]), merge_repeats=False)
    with pytest.warns(UserWarning, match="support no warp"):
        tc.fit_warp(simulated, gauges(other[row, column]))
    warp = tc.fit_warp(simulated, gauges(simulated[row - 5, column - 8]))
    assert abs(warp.displacement(warp.landmarks) - [8, 5]).max() < 0.5
    assert warp.beta1 == pytest.approx(1, abs=0.05)


def test_no_warp_shows_on_the_result_and_the_best_fit_is_one_argument_away():
    simulated, observed = (showers(np.random.default_rng(seed), (96, 112)) for seed in (0, 1))
    with pytest.warns(UserWarning, match="support no warp"):
        warp = tc.fit_warp(simulated, observed)
    assert warp.support == warp_from_tree(warp_to_tree(warp)).support == "none"
    assert "nothing moves" in repr(warp)
    figure = warp.plot()
    assert "support no warp" in figure.get_suptitle()
    plt.close(figure)
    best = tc.fit_warp(simulated, observed, landmarks=3, shrink=False)
    assert (best.support, best.damping) == ("untested", 1)
    assert (best.apply(simulated) - observed).std() < (warp.apply(simulated) - observed).std()


def test_a_small_feature_on_a_large_noisy_grid_is_still_moved():
    axis = np.arange(200.0)
    simulated, observed = (field(SHAPES["blob"], START + k * MOVE, axis, axis) for k in (0, 4))
    noise = np.random.default_rng(0).normal(0, 0.05, observed.shape)
    warp = tc.fit_warp(simulated, observed + noise, landmarks=3)
    assert abs(warp.displacement(START) - 4 * MOVE).max() < 0.5
    assert warp.beta1 == pytest.approx(1, abs=0.1)


def test_bands_of_unrelated_showers_are_aligned_and_only_a_fitted_beta1_is_damped():
    rng = np.random.default_rng(0)
    x = np.arange(112)
    simulated, observed = (
        np.exp(5 * ndimage.gaussian_filter(rng.normal(size=(96, 112)), 2) - (x - at) ** 2 / 100)
        for at in (35, 70)
    )
    warp = tc.fit_warp(simulated, observed)
    assert abs(warp.displacement([[35, 48]])[0, 0] - 35) < 7
    assert 0.5 < warp.damping < 0.99
    moved = warp.apply(simulated, bias=False).values
    least_squares = (moved * observed).sum() / (moved**2).sum()
    assert warp.beta1 == pytest.approx(warp.damping * least_squares, rel=0.01)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        assert tc.fit_warp(simulated, observed, beta1=0.5).beta1 == 0.5


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_grid_of_two_rows():
    profiles = (np.tile(np.exp(-((np.arange(300) - c) ** 2) / 50), (2, 1)) for c in (60, 200))
    assert tc.fit_warp(*profiles).displacement([60, 0.5])[0] == pytest.approx([140, 0], abs=0.05)


@pytest.mark.slow
def test_cross_validation_bends_only_when_the_data_do():
    noise = np.random.default_rng(0).normal(0, 1, SIMULATED.shape)
    curved = tc.fit_warp(SIMULATED, OBSERVED + 0.005 * noise, landmarks=8, penalty="cv")
    straight = tc.fit_warp(
        SIMULATED, field(PAIR, START + MOVE) + 0.2 * noise, landmarks=8, penalty="cv"
    )
    assert curved.penalty <= 0.01 < straight.penalty
    assert straight.cross_validation["rmse"].min() == pytest.approx(0.2, rel=0.05)


def test_plot_shows_users_text_as_text():
    simulated = SIMULATED.rename("$x^$").rename(x="$a^$").assign_attrs(units="$^")
    figure = tc.fit_warp(simulated, OBSERVED).plot()
    figure.canvas.draw()
    titles = [axes.get_title() for axes in figure.axes[:4]]
    assert titles == ["Simulated", "Warped", "Observed", "Deformed grid"]
    plt.close(figure)


@pytest.mark.parametrize("outside", [2.0, "edge"])
def test_survives_netcdf(tmp_path, outside):
    simulated, observed = (f.rename(x="a/b", y="lat") for f in (SIMULATED, OBSERVED))
    warp = tc.fit_warp(simulated, observed, outside=outside)
    warp.cross_validation = xr.Dataset({"folded": ("penalty", [True])}, {"penalty": [0.1]})
    warp_to_tree(warp).to_netcdf(tmp_path / "warp.nc", engine="h5netcdf")
    loaded = warp_from_tree(xr.load_datatree(tmp_path / "warp.nc", engine="h5netcdf"))
    xr.testing.assert_allclose(loaded.apply(simulated), warp.apply(simulated))
    xr.testing.assert_identical(loaded.cross_validation, warp.cross_validation)
    assert repr(loaded) == repr(warp)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"landmarks": 2}, "at least three"),
        ({"landmarks": [[1, 2], [5, 9]]}, "at least three"),
        ({"landmarks": [[0, 0], [10, 5], [20, 10], [40, 20]]}, "collinear"),
        ({"landmarks": [[0, 0], [10, 5], [3, 30], [10, 5]]}, "1 and 3 are repeated"),
        ({"landmarks": [[0, 0], [10, 5], [3, np.nan]]}, "Row 2 of landmarks"),
        ({"landmarks": np.ones((4, 3))}, r"shape \(4, 3\)"),
        ({"landmarks": [[1e4, 0], [2e4, 5], [1e4, 3e3]]}, "far outside"),
        ({"landmarks": 4.5}, "whole number"),
        ({"landmarks": 10**6}, "more than"),
        ({"simulated": 0 * SIMULATED}, "simulated is all zero"),
        ({"observed": 0 * SIMULATED}, "observed is all zero"),
        ({"observed": 0 * SIMULATED + 3}, "observed is constant"),
        ({"simulated": np.nan * SIMULATED}, "simulated has no values"),
        ({"observed": np.nan * SIMULATED}, "observed has no values"),
        ({"observed": OBSERVED.where(X != 3, np.inf)}, r"value = inf .*y = 0.0; x = 3.0"),
        ({"observed": OBSERVED.assign_coords(x=X + 500)}, "outside the simulated grid"),
        ({"observed": tc.observations(FEATURE + 99, FEATURE[:, 0])}, "outside the simulated grid"),
        ({"observed": tc.observations(FEATURE[:5], FEATURE[:5, 0])}, "Only 5 observations"),
        ({"observed": tc.observations(np.ones((70, 2)), X)}, "Every observation lies at"),
        ({"observed": tc.observations(X, X)}, r"shape \(70, 1\)"),
        ({"observed": pd.DataFrame({"x": X, "y": X, "rain": X})}, "none named 'value'"),
        ({"observed": pd.DataFrame({"a": X, "b": X, "value": X})}, r"lacks \['x', 'y'\]"),
        ({"observed": pd.DataFrame({"x": X, "y": X, "value": X, "sd": X})}, "sd = 0"),
        ({"observed": pd.DataFrame({"x": X, "y": X, "value": X, "time": X})}, "several times"),
        ({"observed": np.ones((3, 3))}, "bare array"),
        ({"simulated": SIMULATED.expand_dims(time=2)}, "Select one time"),
        ({"simulated": SIMULATED[:1]}, "at least two"),
        ({"simulated": SIMULATED.assign_coords(x=X // 2)}, "repeated values"),
        ({"simulated": "rain.nc"}, "must hold numbers"),
        ({"penalty": -1}, "penalty is -1"),
        ({"penalty": "auto"}, "or 'cv'"),
        ({"beta1": True}, "or 'fit'"),
        ({"beta1": 0}, "beta1 is 0"),
        ({"shrink": "no"}, "shrink is 'no'"),
        ({"outside": "wrap"}, "outside is 'wrap'"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        tc.fit_warp(**{"simulated": SIMULATED, "observed": OBSERVED} | change)
