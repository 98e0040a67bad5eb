from functools import partial

import numpy as np
import pytest
from dense_normal import DenseNormal
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from terracal.ops.reduced_normal import LowRankNormal, dense_normal, evaluate_basis, reduced_normal
from terracal.ops.woodbury import Basis, woodbury

SIZES = [4, 4, 1, 2]  # the terms of each column


def problem(seed, counts=(4, 0, 5, 8), sizes=SIZES, n_shares=2):
    """Return values, mean, variance, noise and basis, with ``counts`` observations per group."""
    rng, n, r = np.random.default_rng(seed), sum(counts), sum(sizes)
    arrays = map(rng.standard_normal, [(len(sizes), n), (len(counts), n_shares, r), (n_shares, n)])
    basis = Basis(*arrays, np.cumsum([0, *counts]), np.cumsum([0, *sizes]))
    return [
        rng.normal(size=n),
        rng.normal(size=r),
        *map(np.exp, map(rng.standard_normal, (r, n))),
        basis,
    ]


def make_certain(variance, columns):
    variance[np.isin(np.repeat(np.arange(len(SIZES)), SIZES), columns)] = 0.0


def design(basis):
    groups = np.repeat(np.arange(len(basis.courses)), np.diff(basis.starts))
    in_time = np.einsum("hi,ihp->ip", basis.shares, basis.courses[groups])
    return np.repeat(basis.columns, np.diff(basis.edges), axis=0).T * in_time


def dense(values, mean, variance, noise, basis):
    matrix = design(basis)
    covariance = np.diag(noise) + (matrix * variance) @ matrix.T
    return stats.multivariate_normal.logpdf(values, matrix @ mean, covariance)


def assert_gradient(gradient, array, function):
    for index in zip(*np.nonzero(array), strict=True):
        value, sides = array[index], []
        for step in (1e-6, -1e-6):
            array[index] = value + step
            sides.append(function())
        array[index] = value
        assert gradient[index] == pytest.approx((sides[0] - sides[1]) / 2e-6, abs=1e-6)


@given(
    st.integers(0, 999),
    st.lists(st.integers(0, 8), min_size=1, max_size=5).filter(any),
    st.lists(st.integers(1, 5), min_size=1, max_size=4),
    st.integers(1, 2),
)
def test_equals_the_dense_normal(seed, counts, sizes, n_shares):
    arguments = problem(seed, counts, sizes, n_shares)
    assert woodbury(*arguments, 0).log_density == pytest.approx(dense(*arguments), abs=1e-9)


@pytest.mark.parametrize("certain", [[1], [0, 2], [0, 1, 2, 3]])
def test_columns_without_variance_only_shift_the_mean(certain):
    arguments = problem(0)
    make_certain(arguments[2], certain)
    assert woodbury(*arguments, 0).log_density == pytest.approx(dense(*arguments), abs=1e-10)


@pytest.mark.parametrize("certain", [[], [1]])
def test_gradients_match_differences(certain):
    *arrays, basis = arguments = problem(1)
    make_certain(arguments[2], certain)
    posterior = woodbury(*arguments, len(SIZES))
    gradients = -posterior.score, *posterior[2:7]
    for gradient, array in zip(gradients, [*arrays, basis.columns, basis.courses], strict=True):
        assert_gradient(gradient, array, lambda: dense(*arguments))


def reduced_density(values, mean, variance, noise, basis, amplitude):
    """Call `reduced_normal` with one pattern, two discrepancy columns, and one of known errors."""
    columns = basis.columns[:1], basis.columns[1:], 2, np.zeros((0, 0))
    return reduced_normal(values, mean, variance, noise, amplitude, *columns, *basis[1:])


def test_the_amplitude_scales_the_discrepancys_columns_alone():
    *arrays, basis = problem(4)
    amplitude = np.random.default_rng(0).uniform(0.5, 2, 17)

    def expected():
        scales = np.where(np.isin(np.arange(4), [1, 2])[:, None], amplitude, 1)
        return dense(*arrays, basis._replace(columns=scales * basis.columns))

    value, *gradients = reduced_density(*arrays, basis, amplitude)
    assert value == pytest.approx(expected(), abs=1e-10)
    for gradient, array in zip(gradients, [*arrays, amplitude], strict=True):
        assert_gradient(gradient, array, expected)


@pytest.mark.parametrize("n_shares", [1, 2])
@pytest.mark.parametrize("certain", [[], [1], [0, 1, 2, 3]])
def test_a_dense_factorisation_adds_the_known_covariance(n_shares, certain):
    *arrays, basis = problem(7, n_shares=n_shares)
    values, mean, variance, noise = arrays
    make_certain(variance, certain)
    known = 0.7 ** abs(np.subtract.outer(np.arange(17), np.arange(17)))

    def expected():
        matrix = design(basis)
        covariance = known + np.diag(noise) + matrix * variance @ matrix.T
        return stats.multivariate_normal.logpdf(values, matrix @ mean, covariance)

    value, score, *gradients = dense_normal(*arrays, basis, known)
    assert value == pytest.approx(expected(), abs=1e-10)
    for gradient, array in zip([-score, *gradients], [*arrays, *basis[:2]], strict=True):
        assert_gradient(gradient, array, expected)


@pytest.mark.parametrize("prior_variance", [1.0, 1e4, 1e12, 1e20, -1.0, np.nan])
def test_a_known_covariance_equals_its_columns_however_ill_conditioned(prior_variance):
    values, mean, variance, noise, basis = problem(8, sizes=[2, 2, *[1] * 16], n_shares=1)
    basis.shares[:], basis.courses[..., 4:], mean[4:], variance[4:] = 1, 1, 0, 1
    variance[:2] = prior_variance
    arguments = values, mean, variance, noise, np.ones(17), basis.columns[:1], basis.columns[1:], 1
    root = basis.columns[2:]
    actual, expected = (
        reduced_normal(*arguments, known, *basis[1:]) for known in (root.T @ root, np.zeros((0, 0)))
    )
    expected[2][4:] = expected[3][4:] = actual[2][4:] = actual[3][4:] = 0
    for a, b in zip(actual, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize(("which", "bad"), [(2, np.nan), (2, -1.0), (3, 0.0), (3, -1.0)])
def test_an_impossible_variance_gives_minus_infinity(which, bad):
    arguments = problem(2)
    arguments[which].flat[0] = bad
    value, *gradients = reduced_density(*arguments, np.ones(17))
    assert value == -np.inf
    assert all(np.isfinite(gradient).all() for gradient in gradients)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_units_only_shift_the_log_density(unit):
    arguments = problem(3)
    powers = zip(arguments, (1, 1, 2, 2), strict=False)
    scaled = woodbury(*(x * unit**power for x, power in powers), arguments[4], 0).log_density
    assert scaled + len(arguments[0]) * np.log(unit) == pytest.approx(dense(*arguments), abs=1e-9)


@pytest.mark.parametrize("n_shares", [1, 2])
@pytest.mark.parametrize("certain", [[], [0], [0, 1, 2, 3]])
def test_the_numpy_form_equals_the_dense_normal(n_shares, certain):
    values, mean, variance, noise, basis = arguments = problem(5, n_shares=n_shares)
    make_certain(variance, certain)
    variance[5] = 0.0
    normal, close = LowRankNormal(*arguments), partial(np.testing.assert_allclose, atol=1e-10)
    matrix = design(basis)
    residual, covariance = values - matrix @ mean, np.diag(noise) + matrix * variance @ matrix.T
    plain, index = DenseNormal(residual, covariance), np.array([9, 2, 3, 16, 4])
    close(normal.score(), plain.score())
    close(normal.precision_diagonal(), plain.precision_diagonal())
    close(normal.precision_block(index), plain.precision_block(index))
    sqrt_covariance = linalg.sqrtm(covariance / np.sqrt(np.outer(noise, noise)))
    close(sqrt_covariance @ normal.whitened(), residual / np.sqrt(noise))

    gain = variance[:, None] * matrix.T @ np.linalg.inv(covariance)
    close(normal.terms, mean + gain @ residual)
    elsewhere = problem(6, (3, 6), n_shares=3 - n_shares)[4]
    close(evaluate_basis(elsewhere, mean), design(elsewhere) @ mean)
    weights, extra = np.r_[np.linspace(0.1, 1, 9), 0, 0], 0.3 * variance * (np.arange(11) < 4)
    term_covariance = (np.diag(variance) - gain @ matrix * variance) * np.outer(weights, weights)
    expected = design(elsewhere) @ (term_covariance + np.diag(extra)) @ design(elsewhere).T
    close(normal.variance(elsewhere, weights, extra), np.diag(expected))
