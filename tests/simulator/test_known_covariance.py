"""Each way to evaluate a likelihood with a known covariance, against a dense normal."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import terracal as tc
from terracal.core.model import internals
from terracal.inference.log_density import LogDensity
from terracal.multi_fidelity.simulation import simulated_aurora
from terracal.priors.specs import INTERPRETED

N = 60
STEPS = np.arange(N)
AUTOREGRESSION = 0.01 * 0.7 ** abs(STEPS[:, None] - STEPS)
SCALES = np.logspace(-4, 4, N)
COVARIANCES = {
    "rotated": AUTOREGRESSION,
    "dense": AUTOREGRESSION * np.outer(SCALES, SCALES),  # too ill-conditioned to rotate
    "columns": 0.01 * (np.eye(N) + 1),
}


@pytest.fixture(scope="module")
def example():
    return simulated_aurora(runs=(14, 4), shape=(7, 8), times=3, places=12)


@pytest.fixture(scope="module", params=COVARIANCES)
def case(request, example):
    """A method's name, and a model that takes it, of weighted observations at unsorted times."""
    rng = np.random.default_rng(0)
    x, y, value = rng.uniform(-1, 1, (3, N))
    table = pd.DataFrame({"time": rng.uniform(0, 2, N), "x": x, "y": y, "value": value})
    return request.param, tc.multi_fidelity_model(
        tc.emulate([example.low, example.high], eofs=[3, 2]),
        table.assign(weight=rng.uniform(0.3, 3, N)),
        covariance=COVARIANCES[request.param],
        discrepancy="none",
        priors={"noise_sd": pm.HalfNormal.dist(1)},
    )


@pytest.mark.parametrize("noise_sd", [0.0, 0.3])
def test_the_density_equals_the_dense_normal(case, example, noise_sd):
    method, model = case
    model = model.with_priors(example.truth | {"noise_sd": noise_sd})
    (record,), (state,) = internals(model).data.records, internals(model).observations.states({})
    assert bool(record._rotated) == (method == "rotated")
    assert bool(record._extra_columns.dense_covariance().size) == (method != "columns")
    at = record.reading.stack
    covariance = COVARIANCES[method] + at.basis() * state.variance.ravel() @ at.basis().T
    covariance += np.diag(at.left_out + noise_sd**2 / record.observed.weight)
    normal = stats.multivariate_normal(
        at.offset + at.basis() @ state.centre.ravel(),
        stats.Covariance.from_cholesky(np.linalg.cholesky(covariance)),
    )
    actual = model.observedlogp.eval(mode=INTERPRETED)
    assert actual == pytest.approx(normal.logpdf(record.values), rel=1e-9)


def test_the_gradient_matches_differences(case):
    density, point = LogDensity(case[1]), np.array([0.3, -0.5, 0.2, -0.7])
    differences = [(density(point + h)[0] - density(point - h)[0]) / 2e-4 for h in 1e-4 * np.eye(4)]
    np.testing.assert_allclose(density(point)[1], differences, rtol=1e-4, atol=1e-4)
