import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from terracal.ops.linalg import sparse_ordering
from terracal.ops.linalg.sparse_cholesky import SparseCholesky


def random_matrix(size, density, seed):
    half = sparse.random_array((size, size), density=density, rng=seed)
    return sparse.csr_array(half @ half.T + sparse.eye_array(size))


def squared_laplacian(side):
    line = sparse.diags_array([-1.0, 2.05, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    laplacian = sparse.kronsum(line, line)
    return sparse.csr_array(laplacian @ laplacian)


def on_a_grid(matrix):
    side = round(np.sqrt(matrix.shape[0]))
    return SparseCholesky(matrix, np.indices((side, side, 1), float).reshape(3, -1).T)


def assert_matches_dense(matrix, structure):
    factor = structure.factorise(structure.values_of(matrix))
    inverse = np.linalg.inv(matrix.toarray())
    right = np.random.default_rng(0).normal(size=(len(inverse), 3))
    assert_allclose(factor.log_determinant, -np.linalg.slogdet(inverse)[1], atol=1e-9)
    assert_allclose(factor.solve(right), inverse @ right, atol=1e-9)
    assert_allclose(factor.solve(right[:, 0]), inverse @ right[:, 0], atol=1e-9)
    assert_allclose(factor.selected_inverse(), inverse[structure.row, structure.column], atol=1e-9)
    sqrt_inverse = factor.colour(np.eye(len(inverse)))
    assert_allclose(sqrt_inverse @ sqrt_inverse.T, inverse, atol=1e-9)


@given(st.integers(1, 150), st.sampled_from([0, 0.005, 0.02, 0.1, 1]), st.integers(0, 1000))
def test_any_pattern_matches_dense(size, density, seed):
    matrix = random_matrix(size, density, seed)
    positions = np.random.default_rng(seed).normal(size=(size, 3))
    assert_matches_dense(matrix, SparseCholesky(matrix, positions))


@pytest.mark.parametrize("places", [1, 2, 600])
def test_positions_that_mislead_or_coincide_still_give_the_right_factor(places):
    matrix, rng = random_matrix(600, 0.003, 0), np.random.default_rng(0)
    positions = rng.choice(rng.normal(size=(places, 3)), 600)
    assert_matches_dense(matrix, SparseCholesky(matrix, positions))


def test_one_analysis_serves_every_matrix_within_its_pattern():
    matrix = squared_laplacian(28)
    structure = on_a_grid(matrix)
    for other in matrix, 3 * matrix + sparse.eye_array(784), 2 * sparse.eye_array(784):
        assert_matches_dense(other, structure)


def test_the_factor_grows_as_nested_dissection_promises():
    small, large = (on_a_grid(squared_laplacian(n)).fronts.panel_start[-1] for n in (50, 100))
    assert large / small < 6  # n log n gives about 5, and a band 8


def test_max_flow_refinement_saves_work_around_wide_footprints(monkeypatch):
    points = np.indices((90, 90)).reshape(2, -1).T
    rng = np.random.default_rng(0)
    centres = rng.normal(np.repeat(rng.uniform(0, 90, (20, 1, 2)), 20, axis=0), 4)
    discs = sparse.csr_array(1.0 * (np.linalg.norm(points - centres, axis=2) < 5))
    matrix = squared_laplacian(90) + discs.T @ discs

    def flops():
        fronts = on_a_grid(matrix).fronts
        k, m = np.diff(fronts.column_start), np.diff(fronts.row_start)
        return np.sum(k**3 / 3 + k * m * (k + m))

    refined = flops()
    monkeypatch.setattr(sparse_ordering, "_REFINE_FROM", np.inf)
    assert refined < 0.95 * flops()


def test_trace_weights_give_the_trace_of_a_product():
    matrix = random_matrix(36, 0.1, 1)
    structure = on_a_grid(matrix)
    values = structure.values_of(matrix)
    assert_allclose(structure.trace_weights(values) @ values, (matrix @ matrix).trace())


@pytest.mark.parametrize("bad", [-50.0, np.nan, np.inf])
def test_an_invalid_matrix_is_refused(bad):
    matrix = squared_laplacian(8)
    structure = on_a_grid(matrix)
    values = structure.values_of(matrix)
    values[-1] = bad
    with pytest.raises(np.linalg.LinAlgError):
        structure.factorise(values)


def test_wrong_sizes_never_reach_the_kernels():
    matrix = squared_laplacian(4)
    structure = on_a_grid(matrix)
    with pytest.raises(ValueError, match="one per entry"):
        structure.factorise(np.ones(3))
    with pytest.raises(ValueError, match="16 rows"):
        structure.factorise(structure.values_of(matrix)).solve(np.ones(20))
