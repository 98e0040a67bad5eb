import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from terracal.ops.separable_matern import (
    SMOOTHNESSES,
    correlation,
    cross_correlation,
    log_range_gradient,
    matern_table,
)

CLOSED_FORMS = {
    0.5: lambda x: np.exp(-x),
    1.5: lambda x: (1 + x) * np.exp(-x),
    2.0: lambda x: x**2 * special.kn(2, x) / 2,
    2.5: lambda x: (1 + x + x**2 / 3) * np.exp(-x),
    3.5: lambda x: (1 + x + 2 * x**2 / 5 + x**3 / 15) * np.exp(-x),
}


@pytest.mark.parametrize("smoothness", SMOOTHNESSES)
def test_table_gives_the_matern_to_rounding(smoothness):
    x = np.geomspace(1e-12, 300, 5000)
    actual = cross_correlation(x[:, None], np.zeros((1, 1)), matern_table(smoothness))[:, 0]
    np.testing.assert_allclose(actual, CLOSED_FORMS[smoothness](x), rtol=0, atol=1e-13)


@given(st.integers(0, 999), st.sampled_from(SMOOTHNESSES), st.floats(-3, 2))
def test_correlation_is_a_product_and_positive_semidefinite(seed, smoothness, log_size):
    points = np.random.default_rng(seed).random((15, 3)) * 10**log_size
    table = matern_table(smoothness)
    joint = correlation(points, table)
    factors = [correlation(points[:, [axis]].copy(), table) for axis in range(3)]
    np.testing.assert_allclose(joint, np.prod(factors, axis=0), atol=1e-15)
    assert np.linalg.eigvalsh(joint).min() > -1e-12


@pytest.mark.parametrize("smoothness", SMOOTHNESSES)
def test_range_gradient_matches_differences(smoothness):
    rng, table = np.random.default_rng(0), matern_table(smoothness)
    points, weights = rng.random((8, 2)) * 3, rng.normal(size=(8, 8))
    points[1, 0] = points[0, 0]
    weights += weights.T

    def total(log_ranges):
        return np.sum(weights * correlation(points / np.exp(log_ranges), table))

    differences = [(total(step) - total(-step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    actual = log_range_gradient(points, weights * correlation(points, table), table)
    np.testing.assert_allclose(actual, differences, rtol=1e-6)
