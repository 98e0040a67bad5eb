"""The reduced likelihood, against the joint normal of all the runs and observations."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from dense_normal import DenseNormal
from scipy import special, stats

import terracal as tc
from terracal.core.likelihood import observed_values
from terracal.core.model import internals
from terracal.emulation import projection
from terracal.emulation.emulator import Emulator, Surrogate, surrogate_of
from terracal.inference.log_density import LogDensity
from terracal.multi_fidelity.predict import projection_of
from terracal.priors.specs import INTERPRETED
from terracal.simulator.predict import moments

THETA = {"strength": 1.1, "radius": 0.6, "drift": 0.3}


@pytest.fixture(scope="module")
def scattered():
    """Observations between the grid's places and times, with a different sd at each."""
    rng = np.random.default_rng(0)
    time = rng.permutation([0, 1, 1, 2, *rng.uniform(0, 2, 16)])
    x, y, value = rng.uniform(-1, 1, (3, 20))
    return pd.DataFrame(
        {"time": time, "x": x, "y": y, "value": value, "sd": rng.uniform(0.1, 0.3, 20)}
    )


def log_likelihood(model, theta):
    fixed = model.with_priors(theta)
    return float(fixed.observedlogp.eval(mode=INTERPRETED))


def matern(a, b, ranges):
    x = np.maximum(abs(a[:, None] - b) / ranges, 1e-30)
    return np.prod(x**2 * special.kn(2, x) / 2, axis=-1)


def interpolation(emulator, table):
    """Return xarray's interpolation matrix from the grid's (time, place) cells to the rows."""
    grid = surrogate_of(emulator).grid
    cells = grid.label(np.eye(grid.valid.size).reshape(-1, *grid.valid.shape), "cell")
    return cells.interp({name: table[name].to_xarray() for name in ("time", "y", "x")}).values.T


def test_equals_the_papers_joint_normal(example, scattered):
    """p(Y | runs) from one dense covariance of Z = (Y, H, L), with no allowance for estimation."""
    fitted = tc.emulate([example.low, example.high], link="scaled", eofs=[3, 2])
    levels = []
    for level in surrogate_of(fitted).levels:
        processes = level.loadings
        parameters = np.c_[
            processes.parameters[:, :-1], np.full(len(processes.parameters), np.log(1e-4))
        ]
        variances = np.ones_like(processes.variances) * processes.values.var(axis=(0, 1))[:, None]
        processes = replace(
            processes, parameters=parameters, variances=variances, inflation=processes.inflation**0
        )
        levels.append(replace(level, loadings=processes, leak=0 * level.leak))
    emulator = Emulator(Surrogate(surrogate_of(fitted).ensembles, levels, "scaled", "time"))
    operator = interpolation(emulator, scattered)

    # Z's first rows are the observations. The runs enter by their loadings, as in equation 8.
    size = 20 + sum(level.loadings.values.size for level in levels)
    joint, trends, centred = np.zeros((size, size)), [], [scattered["value"].to_numpy().copy()]
    for level, gain in zip(levels, (levels[1].scale, 1.0), strict=True):
        processes, sample = level.loadings, level.loadings.sample
        centred[0] -= operator @ (gain * level.mean).ravel()
        joint[:20, :20] += np.diag(operator @ np.tile(gain**2 * level.left_out, 3))
        inputs = sample.to_unit(np.vstack([list(THETA.values()), sample.inputs]))
        times = sample.unit_times()[:, None]
        for e, (*ranges, time_range, nugget) in enumerate(np.exp(processes.parameters)):
            loadings = np.kron(matern(inputs, inputs, ranges), matern(times, times, time_range))
            loadings += nugget * np.eye(len(loadings))
            basis, start = np.zeros((size, len(loadings))), sum(map(len, centred))
            basis[:20, :3] = operator @ np.kron(np.eye(3), (gain * level.patterns[e])[:, None])
            basis[start : start + len(loadings) - 3, 3:] = np.eye(len(loadings) - 3)
            joint += processes.variances[e, 0] * basis @ loadings @ basis.T
            trends.append(basis @ np.tile(np.eye(3), (len(inputs), 1)))
            centred.append(processes.values[..., e].ravel())
    joint[:20, :20] += np.diag(scattered["sd"] ** 2)
    z, trend = np.concatenate(centred), np.hstack(trends)

    def log_density(rows):
        """Return the log-density of some rows of Z, with the loadings' means integrated out."""
        cholesky = np.linalg.cholesky(joint[rows, rows])
        white, columns = np.linalg.solve(cholesky, z[rows]), np.linalg.solve(cholesky, trend[rows])
        residual = white - columns @ np.linalg.lstsq(columns, white)[0]
        volume = np.log(np.diag(cholesky)).sum() + np.linalg.slogdet(columns.T @ columns)[1] / 2
        return stats.norm.logpdf(residual).sum() - volume

    expected = log_density(slice(None)) - log_density(slice(20, None))
    actual = log_likelihood(tc.multi_fidelity_model(emulator, scattered, discrepancy="none"), THETA)
    assert actual == pytest.approx(expected, abs=1e-6)


@pytest.fixture(scope="module", params=[256, 3], ids=["all EOFs correlated", "minor ones white"])
def dense(request, emulator, scattered):
    """A model, and the mean and covariance of its observations at THETA."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(projection, "_MOST_CORRELATED", request.param)
        patch.setattr(projection, "_MOST_VARIANCE_WORK", request.param**3)
        model = tc.multi_fidelity_model(
            emulator, scattered, discrepancy="none", priors=THETA | {"noise_sd": 0.05}
        )
    at = projection_of(*internals(model).data.records)
    variance = at.mode_moments(np.array([list(THETA.values())]))[1][0]
    assert (variance == 0).any() == (request.param == 3)
    operator, (low, high) = interpolation(emulator, scattered), surrogate_of(emulator).levels
    covariance = np.diag(at.left_out + scattered["sd"] ** 2 + 0.05**2)
    patterns = np.vstack([high.scale * low.patterns, high.patterns])
    for pattern, modes, variances in zip(patterns, at.modes, variance, strict=True):
        covariance += (
            operator
            @ np.kron((modes * variances) @ modes.T, np.outer(pattern, pattern))
            @ operator.T
        )
    return model, operator @ emulator.predict(THETA)["mean"].values.ravel(), covariance


def test_density_and_draws_follow_the_dense_normal(dense):
    model, mean, covariance = dense
    expected = stats.multivariate_normal.logpdf(observed_values(model), mean, covariance)
    assert model.observedlogp.eval(mode=INTERPRETED) == pytest.approx(expected, abs=1e-7)
    draws = pm.draw(model["observed"], 300, random_seed=0, mode=INTERPRETED)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-3


def test_conditionals_equal_the_dense_ones(dense):
    model, mean, covariance = dense
    actual = internals(model).observations.normal(THETA | {"noise_sd": 0.05})
    expected, some = DenseNormal(observed_values(model) - mean, covariance), np.array([7, 2, 11])
    np.testing.assert_allclose(actual.score(), expected.score(), rtol=1e-6)
    np.testing.assert_allclose(
        actual.precision_diagonal(), expected.precision_diagonal(), rtol=1e-7
    )
    np.testing.assert_allclose(
        actual.precision_block(some), expected.precision_block(some), atol=1e-7
    )
    assert np.sum(actual.whitened() ** 2) == pytest.approx(np.sum(expected.whitened() ** 2))


def test_prediction_conditions_on_the_observations(dense, scattered):
    model, mean, covariance = dense
    (record,), states = internals(model).data.records, internals(model).observations.states({})
    at, noise = projection_of(record), scattered["sd"].to_numpy() ** 2 + 0.05**2
    signal = covariance - np.diag(noise + at.left_out)
    gain = np.linalg.solve(covariance, signal).T
    actual = list(moments(record, states, record.reading).values())
    np.testing.assert_allclose(actual[0], mean + gain @ (observed_values(model) - mean), atol=1e-8)
    np.testing.assert_allclose(
        actual[1] ** 2, np.diag(signal - gain @ signal) + at.left_out, rtol=1e-6
    )


@pytest.mark.parametrize("work", [10**6, 1], ids=["all variances vary", "the first only"])
def test_gradient_matches_differences(emulator, scattered, monkeypatch, work):
    monkeypatch.setattr(projection, "_MOST_VARIANCE_WORK", work)
    density = LogDensity(tc.multi_fidelity_model(emulator, scattered.drop(columns="sd")))
    point = np.array([0.3, -0.5, 0.8, -1.0, -1.5, 0.2, -0.3, -0.6, 0.5, -1.0, 0.7])
    differences = [
        (density(point + h)[0] - density(point - h)[0]) / 2e-4 for h in 1e-4 * np.eye(11)
    ]
    np.testing.assert_allclose(density(point)[1], differences, rtol=1e-5)
