import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from terracal.ops.linalg import lapack
from terracal.ops.linalg.covariance import scale_by_decay


@given(st.integers(1, 150))
def test_the_blocked_inverse_is_numpys(n):
    half = np.random.default_rng(n).normal(size=(n, n))
    matrix = half @ half.T + np.eye(n)
    inverse = np.triu(matrix)
    np.testing.assert_allclose(lapack.invert(inverse), np.linalg.slogdet(matrix)[1])
    lapack.mirror(inverse)
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix), atol=1e-12)
    assert np.isnan(lapack.invert(-matrix))


def test_the_vectorised_exponential_is_exact_to_rounding():
    distance, values = np.linspace(0, 99.9, 100_001), np.ones(100_001)
    scale_by_decay(values, distance)
    np.testing.assert_allclose(values, np.exp(-distance), rtol=5e-16)
