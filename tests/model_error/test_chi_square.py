import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats
from scipy.spatial.distance import cdist

import terracal as tc

RNG = np.random.default_rng(0)
X = RNG.uniform(0, 100, (8, 2))
A = RNG.normal(size=(8, 3, 2))
C = np.array([[2.0, -0.5], [-0.5, 1.0]])
OBSERVED, PREDICTED = RNG.normal(size=(2, 8, 3))
SD = RNG.uniform(0.5, 1, (8, 3))


def in_units(units):
    return xr.DataArray([1.0, 2], attrs={"units": units})


def test_both_statistics_equal_the_dense_formula():
    flat, r = A.reshape(24, 2), (OBSERVED - PREDICTED).ravel()
    noise = np.diag(SD.ravel() ** 2)
    expected = [r @ np.linalg.inv(total) @ r for total in (noise, noise + flat @ C @ flat.T)]
    for errors in ({"sd": SD}, {"covariance": noise}):
        result = tc.chi_square_test(OBSERVED, PREDICTED, tc.linear_covariance(A, C), **errors)
        np.testing.assert_allclose(result.chi_square, expected)
        np.testing.assert_allclose(result.p_value, special.gammaincc(12, np.divide(expected, 2)))


def test_p_values_are_uniform_when_the_model_is_right():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 100, (130, 2))
    truth = 50 * special.j0(0.15 * cdist(x, x))
    fields = rng.multivariate_normal(np.zeros(130), truth, 2500, method="eigh")
    # The runs know nothing of the thirty stations.
    at_stations = tc.error_covariance(fields[:2000, :100], x[:100]).matrix(x[100:])
    surveys = fields[2000:, 100:] + rng.normal(size=(500, 30))
    p = pd.DataFrame([tc.chi_square_test(y, 0 * y, at_stations, sd=1).p_value for y in surveys])
    assert stats.kstest(p["with model error"], "uniform").pvalue > 0.01
    assert p["without model error"].max() < 0.01


def test_missing_observations_are_left_out():
    matrix = tc.linear_covariance(A, C)
    observed, sd = OBSERVED.copy(), SD.copy()
    observed[0] = sd[0] = np.nan
    with pytest.warns(UserWarning, match="3 missing"):
        result = tc.chi_square_test(observed, PREDICTED, matrix, sd=sd)
    expected = tc.chi_square_test(OBSERVED[1:], PREDICTED[1:], matrix[1:, :, 1:], sd=SD[1:])
    pd.testing.assert_frame_equal(result, expected)


def test_a_look_vector_projects_the_model_and_its_error():
    look = np.array([0.6, 0, 0.8])
    scene = tc.observations(X, OBSERVED[:, 0], sd=SD[:, 0], look=look)
    expected = tc.chi_square_test(
        OBSERVED[:, 0], PREDICTED @ look, tc.linear_covariance(look @ A, C), sd=SD[:, 0]
    )
    pd.testing.assert_frame_equal(
        tc.chi_square_test(scene, PREDICTED, tc.linear_covariance(A, C)), expected
    )


def test_a_forward_model_is_linearised_and_matched_by_name():
    def wave(x, rate, height, phase):
        return height * np.sin(rate * x[:, 0] + phase)

    names = ["height", "rate"]
    covariance = pd.DataFrame([[4e12, 3], [3, 1e-10]], index=names, columns=names)
    result = tc.linear_covariance(
        wave, covariance.iloc[::-1], x=X, parameters={"rate": 0.1, "phase": 1, "height": 1e8}
    )
    angle = 0.1 * X[:, 0] + 1
    jacobian = np.column_stack([np.sin(angle), 1e8 * X[:, 0] * np.cos(angle)])
    np.testing.assert_allclose(result, jacobian @ covariance.to_numpy() @ jacobian.T, rtol=1e-6)
    assert result.dims == ("point", "other_point")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sd": None}, "either sd= or covariance="),
        ({"observed": in_units("mm/yr"), "predicted": in_units("m")}, "Convert one"),
        ({"sd": 0}, "must be positive"),
        ({"sd": [1, 2, 3]}, "sd has shape"),
        ({"observed": [1, 2, 3]}, "predicted has shape"),
        ({"observed": [np.nan, np.nan]}, "all 2 are missing"),
        ({"predicted": [0, np.nan]}, "predicted holds NaN"),
        ({"model_covariance": np.eye(3)}, r"must be \(2, 2\)"),
        ({"model_covariance": [[1, 0], [1, 1]]}, "not symmetric"),
        ({"model_covariance": [[1, 2], [2, 1]]}, "not positive semi-definite"),
        ({"sd": None, "covariance": np.zeros((2, 2))}, "variances must be positive"),
    ],
)
def test_bad_input(arguments, message):
    good = {"observed": [1, 2], "predicted": [0, 0], "model_covariance": C, "sd": 1}
    with pytest.raises(ValueError, match=message):
        tc.chi_square_test(**good | arguments)


def test_a_station_that_comes_twice_counts_once_and_a_tie_does_not():
    observed, predicted = pd.Series([1, 1, 1.0], list("aab")), pd.Series(0.0, list("ba"))
    with pytest.warns(UserWarning, match="repeat"):
        result = tc.chi_square_test(observed, predicted, np.zeros((2, 2)), sd=1)
    assert result.iloc[1][["chi_square", "dof"]].tolist() == [2, 2]


def test_a_tables_errors_pair_with_the_columns_that_they_name():
    observed = pd.DataFrame(OBSERVED, columns=["east", "north", "rate"])
    sd = pd.DataFrame(SD, columns=["east_sd", "north_sd", "sd"])[["north_sd", "east_sd", "sd"]]
    actual, expected = (tc.chi_square_test(observed, PREDICTED, np.eye(24), sd=x) for x in (sd, SD))
    pd.testing.assert_frame_equal(actual, expected)
