"""The Gaussian processes, against dense universal kriging with Bessel functions."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special

from terracal.emulation.loadings import Loadings, RestrictedLikelihood, Sample
from terracal.emulation.trends import Trend
from terracal.priors.specs import INTERPRETED

BOUNDS = np.array([[0.0, 1.0], [2.0, 4.0]])
PARAMETERS = np.log([0.4, 0.9, 0.3, 0.01])


def matern(a, b, ranges):
    x = np.maximum(abs(a[:, None] - b) / ranges, 1e-30)
    return np.prod(x**2 * special.kn(2, x) / 2, axis=-1)


def covariance(sample, inputs):
    """Return the covariance of all the (run, time) values, for σ² = 1."""
    ranges, times = np.exp(PARAMETERS), sample.unit_times()[:, None]
    runs = matern(inputs, inputs, ranges[:2] * np.ptp(BOUNDS, axis=0))
    joint = np.kron(runs, matern(times, times, ranges[2]))
    return joint + ranges[3] * np.eye(len(joint))


def dense_kriging(sample, values, new):
    inputs, times = np.vstack([sample.inputs, new]), len(sample.times)
    terms = np.c_[np.ones(len(inputs)), inputs[:, 0], inputs[:, 1] * np.sqrt(inputs[:, 0])]
    joint, trend = covariance(sample, inputs), np.kron(terms, np.eye(times))
    old, fresh = slice(None, -times), slice(-times, None)
    system = np.block([[joint[old, old], trend[old]], [trend[old].T, np.zeros((3 * times,) * 2)]])
    targets = np.vstack([joint[old, fresh], trend[fresh].T])
    weights = np.linalg.solve(system, targets)
    return weights[: values.size].T @ values.ravel(), joint[fresh, fresh] - targets.T @ weights


@pytest.fixture(params=[1, 4], ids=["one time", "four times"])
def process(request):
    rng, times = np.random.default_rng(0), request.param
    trend = Trend(("a", "b"), ("a", "b * sqrt(a)"))
    sample = Sample(rng.uniform(*BOUNDS, (9, 2)), rng.random(times), BOUNDS, trend)
    values = rng.normal(size=(9, times, 1))
    return Loadings(sample, values, PARAMETERS[None], np.full((1, times), 3.0), np.ones(1))


def test_prediction_equals_dense_kriging(process):
    new = np.array([[0.7, 2.2]])
    mean, across_times = dense_kriging(process.sample, process.values, new)
    np.testing.assert_allclose(process.predict(new)[0].ravel(), mean, atol=1e-9)
    modes, variance = process.modes[0], process.mode_moments(new)[1][0]
    np.testing.assert_allclose((modes * variance) @ modes.T, 3 * across_times, atol=1e-9)


def test_leaving_a_run_out_equals_refitting(process):
    mean, variance = process.leave_one_out()
    for run, inputs in enumerate(process.sample.inputs):
        others = process.sample._replace(inputs=np.delete(process.sample.inputs, run, 0))
        expected = dense_kriging(others, np.delete(process.values, run, 0), inputs)
        np.testing.assert_allclose(mean[run, :, 0], expected[0], atol=1e-8)
        np.testing.assert_allclose(variance[run, :, 0], 3 * np.diag(expected[1]), rtol=1e-8)


@pytest.mark.parametrize("at_a_run", [False, True])
def test_op_equals_numpy_and_its_gradient_matches_differences(process, at_a_run):
    point = process.sample.inputs[3] if at_a_run else np.array([0.7, 2.2])
    weights = np.random.default_rng(1).normal(size=(2, len(process.sample.times), 1))

    def total(inputs):
        return np.sum(weights * np.array(process.predict(inputs[None]))[:, 0])

    theta = pt.dvector()
    symbolic = pt.sum(weights * pt.stack(process.symbolic(theta)))
    function = pytensor.function([theta], [symbolic, pt.grad(symbolic, theta)], mode=INTERPRETED)
    value, gradient = function(point)
    assert value == pytest.approx(total(point), abs=1e-10)
    differences = [(total(point + h) - total(point - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(gradient, differences, atol=1e-6)


def test_likelihood_is_the_dense_restricted_one_with_the_right_gradient(process):
    sample, values = process.sample, process.values[..., 0]
    regressors = sample.regressors(sample.inputs)
    likelihood = RestrictedLikelihood(sample, values)
    likelihood.standardised, fast = values, likelihood.unpenalised

    contrasts = np.kron(np.linalg.svd(regressors)[0][:, 3:], np.eye(values.shape[1]))
    joint = contrasts.T @ covariance(sample, sample.inputs) @ contrasts
    free = contrasts.T @ values.ravel()
    dense = len(free) * np.log(free @ np.linalg.solve(joint, free)) + np.linalg.slogdet(joint)[1]
    constant = np.linalg.slogdet(regressors.T @ regressors)[1] * (values.shape[1] == 1)
    assert 2 * fast(PARAMETERS)[0] == pytest.approx(dense + constant, abs=1e-9)
    steps = 1e-6 * np.eye(4)
    differences = [(fast(PARAMETERS + h)[0] - fast(PARAMETERS - h)[0]) / 2e-6 for h in steps]
    np.testing.assert_allclose(fast(PARAMETERS)[1], differences, atol=1e-6)


@pytest.mark.parametrize(("runs", "times"), [(400, 1), (60, 8)])
def test_maximum_likelihood_recovers_the_parameters(runs, times):
    rng = np.random.default_rng(0)
    sample = Sample(rng.uniform(*BOUNDS, (runs, 2)), np.arange(times, dtype=float), BOUNDS)
    values = np.linalg.cholesky(covariance(sample, sample.inputs)) @ rng.normal(size=runs * times)
    likelihood = RestrictedLikelihood(sample, values.reshape(runs, times))
    # Twice the log ratio is χ² with four degrees of freedom, which seldom exceeds 13.
    assert 0 < 2 * (likelihood(PARAMETERS)[0] - likelihood(likelihood.maximise())[0]) < 13


def test_the_kriging_believer_keeps_the_mean_and_shrinks_the_variance(process):
    inputs = np.array([[0.7, 2.2], [1.5, 3.5]])
    before, after = process.predict(inputs), process.kriging_believer(inputs[:1]).predict(inputs)
    np.testing.assert_allclose(after[0], before[0], atol=1e-9)
    assert (after[1] < before[1]).all()
