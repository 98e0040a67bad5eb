import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from terracal.ops.reduced_normal import reduced_normal


def problem(seed, n=17, k=3, times=4):
    rng = np.random.default_rng(seed)
    step = rng.integers(times, size=n)
    fraction = rng.random(n) * (rng.random(n) < 0.5) * (step < times - 1)
    modes = np.ascontiguousarray(np.linalg.qr(rng.normal(size=(k, times, times)))[0])
    moments = [rng.normal(size=(k, times)), rng.lognormal(size=(k, times)), rng.lognormal(size=n)]
    return [rng.normal(size=n), *moments, modes, rng.normal(size=(n, k)), step, fraction]


def dense(values, mean, variance, noise, modes, rows, step, fraction):
    times = mean.shape[1]
    in_time = np.maximum(1 - abs(np.arange(times) - (step + fraction)[:, None]), 0)
    basis = (rows[:, :, None] * in_time[:, None]).reshape(len(rows), -1) @ linalg.block_diag(*modes)
    covariance = np.diag(noise) + (basis * variance.ravel()) @ basis.T
    return stats.multivariate_normal.logpdf(values, basis @ mean.ravel(), covariance)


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
