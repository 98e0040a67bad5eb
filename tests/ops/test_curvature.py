import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from terracal.ops.linalg.curvature import principal_curvatures


@given(st.integers(0, 2**32), st.integers(1, 5), st.booleans())
def test_a_normals_curvature_is_its_precision_in_any_basis(seed, size, central):
    rng = np.random.default_rng(seed)
    factor, basis = rng.normal(size=(5, 5)), rng.normal(size=(5, size))
    precision = factor @ factor.T
    values, axes = principal_curvatures(
        lambda x: -x @ precision, rng.normal(size=5), basis, 0.1, central=central
    )
    np.testing.assert_allclose(axes * values @ axes.T, basis.T @ precision @ basis, atol=1e-9)


@pytest.mark.parametrize(("lowest", "expected"), [(-1.0, [4, 9]), (0.0, [1, 9])])
def test_a_difference_steps_backward_at_the_edge_of_the_support(lowest, expected):
    def gradients(x):
        return np.where((x[:, :1] > 0) | (x[:, :1] < lowest), np.nan, -x * [4, 9])

    assert principal_curvatures(gradients, np.zeros(2), np.eye(2), 1e-3)[0] == pytest.approx(
        expected
    )
