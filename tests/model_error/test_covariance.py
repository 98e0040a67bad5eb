import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from scipy.spatial.distance import cdist

import terracal as tc
from terracal.geo.sphere import EARTH_RADIUS_KM
from terracal.model_error.data import as_points
from terracal.model_error.functions import KERNELS, correlation, legendre

SIDE = np.arange(20) * 5.0
GRID = np.stack(np.meshgrid(SIDE, SIDE), axis=-1).reshape(-1, 2)
SCATTERED = np.random.default_rng(0).uniform(0, 100, (60, 2))


def runs_with_covariance(covariance):
    """Return runs whose sample covariance is exactly this one."""
    values, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(values.clip(0))).T
    return np.vstack([root, -root]) * np.sqrt(len(root) - 0.5)


def noise(*shape):
    return np.random.default_rng(1).standard_normal(shape)


def test_empirical_function_is_the_papers_sum():
    x, runs, edges = SCATTERED[:25], noise(6, 25, 2), [5, 12, 30, 55]
    anomalies, distance = runs - runs.mean(axis=0), cdist(x, x)
    classes = [np.eye(25, dtype=bool)]
    classes += [(edges[k] <= distance) & (distance < edges[k + 1]) for k in range(3)]
    expected = [
        np.mean(
            [
                anomalies[:, i].T @ anomalies[:, row].mean(axis=1) / 5
                for i, row in enumerate(near)
                if row.any()
            ],
            axis=0,
        )
        for near in classes
    ]
    empirical = tc.error_covariance(runs, x, bins=edges, kernel="gaussian").empirical
    np.testing.assert_allclose(empirical, expected, atol=1e-12)
    assert empirical.pairs.values.tolist() == [near.sum() for near in classes]


def test_the_papers_simulation_recovers_its_bessel_function():
    truth = 50 * special.j0(0.15 * cdist(GRID, GRID))
    fields = np.random.default_rng(0).multivariate_normal(np.zeros(400), truth, 100, method="eigh")
    fitted = tc.error_covariance(fields, GRID).parameters
    assert fitted.kernel == "bessel"
    # Three times the scatter of the estimates between ensembles of 100 fields.
    assert fitted.sill.item() == pytest.approx(50, abs=6)
    assert 1 / fitted.length.item() == pytest.approx(0.15, abs=0.001)


@pytest.mark.parametrize("kernel", ["bessel", "exponential", "gaussian", "matern32", "matern52"])
@pytest.mark.parametrize("sphere", [False, True])
def test_each_family_is_recovered_without_bias_from_binning(kernel, sphere):
    x, length = (SCATTERED * [3.6, 1.8] - [180, 90], 2500) if sphere else (SCATTERED, 12)
    points = as_points(x, sphere)
    truth = 7 * correlation(kernel, points.distances(), length, sphere)
    fitted = tc.error_covariance(runs_with_covariance(truth), x, sphere=sphere)
    assert fitted.parameters.kernel == kernel
    assert fitted.parameters.length.item() == pytest.approx(length, rel=1e-3)
    np.testing.assert_allclose(fitted.matrix(), truth, atol=0.01)
    np.testing.assert_allclose(fitted.sample_matrix(), truth, atol=1e-10)


@pytest.mark.parametrize(
    ("kernel", "nu"), [("exponential", 0.5), ("matern32", 1.5), ("matern52", 2.5)]
)
def test_closed_forms_are_the_matern_function(kernel, nu):
    u = np.linspace(0.1, 5, 9)
    z = np.sqrt(2 * nu) * u
    np.testing.assert_allclose(
        KERNELS[kernel](u), 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z)
    )


def test_matern12_is_the_exponential():
    new, old = (
        tc.error_covariance(noise(5, 60), SCATTERED, kernel=name).parameters
        for name in ("matern12", "exponential")
    )
    xr.testing.assert_equal(new, old)
    assert (new.kernel, old.kernel) == ("matern12", "exponential")


def test_components_with_different_ranges_and_units():
    distance, units = cdist(SCATTERED, SCATTERED), np.array([1e-4, 1e4])
    truth = np.kron(np.exp(-distance / 4), [[1, -0.3], [-0.3, 0.1]])
    truth += np.kron(np.exp(-distance / 40), [[0.2, 0.3], [0.3, 1]])
    runs = runs_with_covariance(truth).reshape(-1, 60, 2) * units
    fitted = tc.error_covariance(runs, SCATTERED, kernel="exponential")
    np.testing.assert_allclose(fitted.parameters.length, [4, 40], rtol=0.01)
    scale = np.tile(units, 60)
    matrix = fitted.matrix().values.reshape(120, 120) / np.outer(scale, scale)
    np.testing.assert_allclose(matrix, truth, atol=0.005)


@pytest.mark.filterwarnings("ignore:The fitted function")
@given(st.integers(0, 999), st.sampled_from(list(KERNELS)), st.booleans())
def test_any_ensemble_gives_a_jointly_valid_matrix(seed, kernel, sphere):
    rng = np.random.default_rng(seed)
    x, elsewhere = rng.uniform(-90, 90, (2, 40, 2)) * [2, 1]
    runs = np.sin(rng.normal(size=(5, 1, 2)) * x / 20 + rng.normal(size=(5, 1, 1)))
    matrix = tc.error_covariance(runs, x, kernel=kernel, sphere=sphere).matrix(elsewhere)
    matrix = matrix.values.reshape(80, 80)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-12)
    assert np.linalg.eigvalsh(matrix).min() > -1e-6


@pytest.mark.parametrize("degree", [501, 502, 4000])
def test_fast_legendre_equals_the_recurrence(degree):
    angle = np.linspace(0, np.pi, 3001)
    np.testing.assert_allclose(
        legendre(degree, angle), special.eval_legendre(degree, np.cos(angle)), atol=1e-8
    )


def test_bessel_on_the_sphere_is_j0_over_a_small_region():
    d = np.linspace(0, 150, 50)
    np.testing.assert_allclose(
        correlation("bessel", d, 1 / 0.15, True), special.j0(0.15 * d), atol=1e-4
    )


def test_distances_cross_the_date_line_and_the_pole():
    points = as_points(pd.DataFrame({"Lat": [0, 0, 89, 89], "Lon": [179.5, -179.5, 0, 180]}))
    degrees = np.degrees(points.distances() / EARTH_RADIUS_KM)
    np.testing.assert_allclose([degrees[0, 1], degrees[2, 3]], [1, 2])


def test_correlation_length_is_where_the_correlation_halves():
    runs = runs_with_covariance(special.j0(0.15 * cdist(SCATTERED, SCATTERED)))
    fitted = tc.error_covariance(np.stack([runs, 0 * runs], axis=-1), SCATTERED, terms=1)
    half, constant = fitted.correlation_length().values
    assert half == pytest.approx(1.521144 / 0.15, rel=1e-3)
    assert np.isnan(constant)
    assert fitted(half).values[0, 0, 0] == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize("dims", [("lat", "lon"), ("y", "x")])
def test_a_labelled_grid_equals_its_table_of_points(dims):
    north, east = np.array([50.0, 48, 47, 44]), np.array([1.0, 2, 5])
    runs = noise(8, 4, 3, 2).cumsum(axis=1)
    grid = xr.DataArray(
        runs,
        dims=("run", *dims, "component"),
        coords={dims[0]: north, dims[1]: east, "component": ["e", "$x^$"]},
        attrs={"units": "mm"},
    )
    x = np.stack(np.meshgrid(east, north), axis=-1).reshape(-1, 2)
    plain = tc.error_covariance(runs.reshape(8, 12, 2), x, sphere="lat" in dims, kernel="gaussian")
    for arranged in (tc.ensemble(noise(8, 1), grid), grid.transpose()):
        labelled = tc.error_covariance(arranged, kernel="gaussian")
        np.testing.assert_allclose(labelled.empirical, plain.empirical, atol=1e-12)
        np.testing.assert_allclose(labelled.empirical.distance, plain.empirical.distance)
    assert labelled.empirical.units == "(mm)²"
    figure = labelled.plot()
    figure.canvas.draw()
    assert [axis.get_title() for axis in figure.axes] == ["e", r"e × \$x^\$", r"\$x^\$"]


def test_failed_runs_and_masked_points_are_dropped_and_counted():
    runs = noise(9, 60)
    clean = tc.error_covariance(runs[1:, 2:], SCATTERED[2:])
    runs[0], runs[:, :2] = np.nan, np.nan
    with pytest.warns(UserWarning, match="2 points .* 1 runs"):
        gappy = tc.error_covariance(runs, SCATTERED)
    xr.testing.assert_allclose(gappy.empirical, clean.empirical)


@pytest.mark.filterwarnings("ignore:The fitted function")
def test_forward_model_in_pytensor_or_numpy_with_draws_or_a_fit():
    def mogi(x, east, north, depth, volume_change, poisson_ratio):
        r = np.column_stack([x - [east, north], np.full(len(x), depth)])
        return (
            (1 - poisson_ratio)
            * volume_change
            / np.pi
            * r
            / np.linalg.norm(r, axis=1)[:, None] ** 3
        )

    draws = {
        "east": 50,
        "north": 40,
        "depth": 10 + noise(12),
        "volume_change": 1e3,
        "poisson_ratio": 0.25,
    }
    table = pd.DataFrame(draws)
    posterior = {
        name: (("chain", "draw"), column.to_numpy().reshape(2, 6)) for name, column in table.items()
    }
    fit = xr.DataTree.from_dict({"posterior": xr.Dataset(posterior | {"noise_sd": 1.0})})
    runs = np.array([mogi(SCATTERED, **row) for row in table.to_dict("records")])
    for forward, given_draws in [(mogi, draws), (tc.mogi, table), (mogi, fit)]:
        fitted = tc.error_covariance(forward, SCATTERED, draws=given_draws, kernel="gaussian")
        np.testing.assert_allclose(fitted.mean, runs.mean(axis=0))
    with pytest.warns(UserWarning, match="from place to place"):
        fitted.matrix()


@pytest.mark.parametrize(
    "forward",
    [
        lambda x, a: pt.exp(a) * np.linalg.norm(x, axis=1),  # as `multi_source_model` takes it
        lambda x, a: a.exp() * x.norm(2, axis=1),
    ],
)
def test_a_symbolic_forward_model_may_treat_x_as_an_array_or_a_tensor(forward):
    a = noise(6)
    fitted = tc.error_covariance(forward, SCATTERED, draws={"a": a}, kernel="gaussian")
    np.testing.assert_allclose(fitted.mean, np.exp(a).mean() * np.hypot(*SCATTERED.T))


@pytest.mark.parametrize("twin", [[], [[1e-6, 0]]])
def test_a_poor_fit_says_so_even_beside_twin_stations(twin):
    x = np.array([*GRID[:100], *twin])
    runs = runs_with_covariance(special.j0(0.4 * cdist(x, x)))
    with pytest.warns(UserWarning, match="misses the empirical"):
        tc.error_covariance(runs, x, kernel="exponential").matrix()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kernel": "spherical"}, "kernel is 'spherical'. The choices are"),
        ({"terms": 0}, "whole number"),
        ({"bins": [3, 2, 1]}, "increasing edges"),
        ({"bins": [500, 600, 700]}, "Fewer than two distance classes"),
        ({"x": SCATTERED[:7]}, "x has 7 points"),
        ({"x": None}, "Pass x"),
        ({"x": SCATTERED * np.nan}, "row 0"),
        ({"x": SCATTERED * 0}, "one place"),
        ({"x": SCATTERED + 50, "sphere": True}, "beyond ±90"),
        ({"x": noise(60, 3), "kernel": "bessel"}, "two dimensions"),
        ({"model": noise(2, 60)}, "too few"),
        ({"model": np.ones((5, 60))}, "All runs are the same"),
        ({"model": lambda x, a: a * x}, "draws="),
        ({"model": lambda x, a: a * x, "draws": {"b": [1, 2, 3]}}, "cannot be called"),
        ({"model": lambda x, a: a * x.T, "draws": {"a": [1, 2, 3]}}, "returned shape"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        tc.error_covariance(**{"model": noise(5, 60), "x": SCATTERED} | arguments)


def test_matrix_refuses_points_of_another_kind():
    fitted = tc.error_covariance(noise(5, 60), SCATTERED)
    with pytest.raises(ValueError, match="lie on a plane"):
        fitted.matrix(pd.DataFrame({"lon": [1, 2], "lat": [3, 4]}))
    with pytest.raises(ValueError, match="2 axes"):
        fitted.matrix(noise(4, 3))
    with pytest.raises(ValueError, match="GB"):
        fitted.matrix(noise(20_000, 2))
