import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from terracal.inference.quadrature import integrate


def run(density, modes, covariances, seed=0):
    return integrate(density, modes, covariances, draws=4000, rng=np.random.default_rng(seed))


def assert_uniform(columns):
    """Apply a Kolmogorov-Smirnov test. 4,000 exact draws exceed 0.031 once in a thousand times."""
    assert max(stats.kstest(column, "uniform").statistic for column in columns.T) < 0.04


@pytest.mark.parametrize(
    "shapes, budget", [([200, 300, 100], 30), ([10, 20, 5, 50], 60), ([1, 1, 1], 120), ([1], 25)]
)
@pytest.mark.parametrize("misjudged", [0.5, 2])
def test_mixed_logs_of_gamma_variables(shapes, budget, misjudged):
    """From nearly normal to a long tail against a cliff, as a variance near zero has."""
    shapes = np.array(shapes, float)
    mix = np.eye(shapes.size) + 0.5 * np.random.default_rng(0).normal(size=(shapes.size,) * 2)

    def density(x):
        return np.sum(shapes * (mix @ x) - np.exp(mix @ x)), mix.T @ (shapes - np.exp(mix @ x))

    covariance = misjudged * np.linalg.inv(mix.T * shapes @ mix)
    result = run(density, [np.linalg.solve(mix, np.log(shapes))], [covariance])
    assert result.converged
    assert result.evaluations <= budget
    evidence = special.gammaln(shapes).sum() - np.linalg.slogdet(mix)[1]
    assert_allclose(result.log_evidence, evidence, atol=0.05)
    assert_uniform(stats.gamma.cdf(np.exp(result.draws @ mix.T), shapes))
    assert len(np.unique(result.draws, axis=0)) > 3900


def funnel(x):
    spread = x[1] ** 2 * np.exp(-x[0]) / 2
    return -x[0] * (x[0] + 1) / 2 - spread, np.array([spread - x[0] - 0.5, -x[1] * np.exp(-x[0])])


def test_a_funnel():
    start = [np.array([-0.5, 0])], [np.diag([1, 0.6])]
    draws = run(funnel, *start).draws
    assert_uniform(stats.norm.cdf(np.c_[draws[:, 0], draws[:, 1] * np.exp(-draws[:, 0] / 2)]))
    assert_array_equal(run(funnel, *start).draws, draws)


@pytest.mark.parametrize("apart", [3.0, 30.0])
def test_each_mode_gets_its_weight(apart):
    centres, sds = np.array([[0, 0], [apart, 0]]), np.array([1, 0.3])

    def density(x):
        parts = np.log([0.3, 0.7]) + stats.norm.logpdf(x, centres, sds[:, None]).sum(axis=1)
        return special.logsumexp(parts), special.softmax(parts) / sds**2 @ (centres - x)

    result = run(density, list(centres), [sd**2 * np.eye(2) for sd in sds])
    assert_allclose(result.mode_weights, [0.3, 0.7], atol=0.02)
    assert_allclose(result.log_evidence, 0, atol=0.03)
    assert_uniform(stats.norm.cdf(result.draws[:, :1, None], centres[:, 0], sds) @ [0.3, 0.7])


def test_a_tail_where_the_density_fails_is_left_out():
    def density(x):
        return (-x @ x / 2, -x) if x[0] < 3 else (-np.inf, np.full(2, np.nan))

    assert_uniform(stats.norm.cdf(run(density, [np.zeros(2)], [np.eye(2)]).draws))


def test_a_density_that_cannot_be_interpolated_says_so():
    def rough(x):
        return -x @ x / 2 + np.sin(300 * x.sum()), -x

    assert not run(rough, [np.zeros(2)], [np.eye(2)]).converged


@pytest.mark.parametrize("seed", range(3))
def test_a_plateau_toward_zero_is_found(seed):
    """The log of a scale that 60 values show well, but that their known errors could explain."""

    def log_density(x):
        variance = 0.65 + np.exp(2 * x[..., 0]) / 2
        scale = x[..., 0] - 30 * np.log(variance) - 30 * 1.2 / variance
        return scale - np.sum(x[..., 1:] ** 2, axis=-1) / 2

    def density(x):
        values = log_density(x + 1e-6 * np.eye(4, 3, -1))
        return values[0], (values[1:] - values[0]) / 1e-6

    line = np.linspace(-15, 3, 5000)
    exact = special.softmax(log_density(np.outer(line, [1, 0, 0])))
    start = [np.array([line[exact.argmax()], 0, 0])], [np.diag([0.04, 1, 1])]
    draws = integrate(density, *start, draws=20000, rng=np.random.default_rng(seed)).draws
    assert_allclose(draws[:, 0].std(), np.sqrt(np.cov(line, aweights=exact, ddof=0)), rtol=0.05)
