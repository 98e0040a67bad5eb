from functools import partial

import numpy as np
import pytest
from dense_normal import DenseNormal
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from terracal.ops.reduced_normal import LowRankNormal, fixed_basis, reduced_normal, woodbury


def problem(seed, n=17, k=3, times=4):
    rng = np.random.default_rng(seed)
    step = rng.integers(times, size=n)
    fraction = rng.random(n) * (rng.random(n) < 0.5) * (step < times - 1)
    modes = np.ascontiguousarray(np.linalg.qr(rng.normal(size=(k, times, times)))[0])
    moments = [rng.normal(size=(k, times)), rng.lognormal(size=(k, times)), rng.lognormal(size=n)]
    return [rng.normal(size=n), *moments, modes, rng.normal(size=(n, k)), step, fraction]


def from_loadings(rows, step, fraction, times):
    in_time = np.maximum(1 - abs(np.arange(times) - (step + fraction)[:, None]), 0)
    return (rows[:, :, None] * in_time[:, None]).reshape(len(rows), -1)


def dense(values, mean, variance, noise, modes, rows, step, fraction):
    basis = from_loadings(rows, step, fraction, mean.shape[1]) @ linalg.block_diag(*modes)
    covariance = np.diag(noise) + (basis * variance.ravel()) @ basis.T
    return stats.multivariate_normal.logpdf(values, basis @ mean.ravel(), covariance)


def numpy_form(values, mean, variance, noise, modes, *where):
    return LowRankNormal(values, mean, variance, noise, modes, fixed_basis(*where, mean.shape[1]))


@given(st.integers(0, 999), st.integers(1, 30), st.integers(1, 4), st.integers(1, 5))
def test_equals_the_dense_normal(seed, n, k, times):
    arguments = problem(seed, n, k, times)
    assert reduced_normal(*arguments)[0] == pytest.approx(dense(*arguments), abs=1e-9)


@pytest.mark.parametrize("certain", [[1], [0, 2], [0, 1, 2]])
def test_loadings_without_variance_only_shift_the_mean(certain):
    arguments = problem(0)
    arguments[2][certain] = 0.0
    assert reduced_normal(*arguments)[0] == pytest.approx(dense(*arguments), abs=1e-10)


@pytest.mark.parametrize("which", range(4), ids=["values", "mean", "variance", "noise"])
@pytest.mark.parametrize("certain", [[], [1]])
def test_gradients_match_differences(which, certain):
    arguments = problem(1)
    arguments[2][certain] = 0.0
    gradient, array = reduced_normal(*arguments)[1 + which], arguments[which]
    for index in zip(*np.nonzero(array), strict=True):
        value, sides = array[index], []
        for step in (1e-6, -1e-6):
            array[index] = value + step
            sides.append(dense(*arguments))
        array[index] = value
        assert gradient[index] == pytest.approx((sides[0] - sides[1]) / 2e-6, abs=1e-6)


@pytest.mark.parametrize(("which", "bad"), [(2, np.nan), (2, -1.0), (3, 0.0), (3, -1.0)])
def test_an_impossible_variance_gives_minus_infinity(which, bad):
    arguments = problem(2)
    arguments[which].flat[0] = bad
    value, *gradients = reduced_normal(*arguments)
    assert value == -np.inf
    assert all(np.isfinite(gradient).all() for gradient in gradients)


def test_rounding_beyond_the_last_time_changes_nothing():
    *others, step, fraction = problem(6)
    assert (step == 3).any()
    exact, beyond = ((*others, step, fraction + error * (step == 3)) for error in (0, 1e-15))
    assert reduced_normal(*beyond)[0] == pytest.approx(dense(*exact), abs=1e-10)
    np.testing.assert_allclose(numpy_form(*beyond).whitened(), numpy_form(*exact).whitened())


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_units_only_shift_the_log_density(unit):
    arguments = problem(3)
    powers = zip(arguments, (1, 1, 2, 2), strict=False)
    scaled = reduced_normal(*(x * unit**power for x, power in powers), *arguments[4:])[0]
    assert scaled + len(arguments[0]) * np.log(unit) == pytest.approx(dense(*arguments), abs=1e-9)


@pytest.mark.parametrize("certain", [[], [1]])
def test_the_gradient_in_the_columns_matches_differences(certain):
    moments = problem(4)[:5]
    moments[2][certain] = 0.0
    columns, gradient = np.random.default_rng(4).normal(size=(6, 17)), np.zeros((6, 17))
    groups = np.array([[0, 3, 0, 4], [0, 6, 4, 9], [1, 6, 9, 12], [2, 3, 12, 12], [3, 3, 12, 17]])
    woodbury(*moments, columns, groups, gradient)
    for index, step in zip(np.ndindex(6, 17), 1e-6 * np.eye(6 * 17), strict=True):
        up, down = (
            woodbury(*moments, columns + sign * step.reshape(6, 17), groups, None).log_density
            for sign in (1, -1)
        )
        assert gradient[index] == pytest.approx((up - down) / 2e-6, abs=1e-6)


@pytest.mark.parametrize("times", [1, 4])
@pytest.mark.parametrize("certain", [[], [0], [0, 1, 2]])
def test_the_numpy_form_equals_the_dense_normal(times, certain):
    values, mean, variance, noise, modes, *where = arguments = problem(5, times=times)
    variance[certain] = variance[2, 0] = 0.0
    normal, close = numpy_form(*arguments), partial(np.testing.assert_allclose, atol=1e-10)
    matrix, modes = from_loadings(*where, times), linalg.block_diag(*modes)
    centre, prior = modes @ mean.ravel(), modes * variance.ravel() @ modes.T
    residual, covariance = values - matrix @ centre, np.diag(noise) + matrix @ prior @ matrix.T
    plain, index = DenseNormal(residual, covariance), np.array([9, 2, 3, 16])
    close(normal.score(), plain.score())
    close(normal.precision_diagonal(), plain.precision_diagonal())
    close(normal.precision_block(index), plain.precision_block(index))
    root = linalg.sqrtm(covariance / np.sqrt(np.outer(noise, noise)))
    close(root @ normal.whitened(), residual / np.sqrt(noise))

    gain = prior @ matrix.T @ np.linalg.inv(covariance)
    expected, spread = centre + gain @ residual, prior - gain @ matrix @ prior
    close(normal.updated_loadings()[0], expected)
    close(normal.updated_loadings()[1], spread)
    close(normal.loadings_by_time()[0], expected.reshape(3, times).T)
    close(normal.loadings_by_time()[1], [spread[t::times, t::times] for t in range(times)])
