import gc
import pickle
import warnings
from copy import copy

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats

from terracal.ops.field_normal import FieldDensity, FieldPosterior, FieldSystem, handle_for
from terracal.ops.linalg import sparse_rows
from terracal.ops.linalg.sparse_rows import Rows

NODES, SHIFT, SCALE = 64, 0.3, 1.7


@pytest.fixture(autouse=True)
def short_limit(monkeypatch):
    monkeypatch.setattr(sparse_rows, "LONGEST_SHORT_ROW", 10)


def random_rows(lengths, rng):
    rows = np.zeros((len(lengths), NODES))
    for row, length in zip(rows, lengths, strict=True):
        row[rng.choice(NODES, length, replace=False)] = rng.uniform(-0.2, 1, length)
    return rows


@pytest.fixture(params=[[3, 1, 0, 8, 3, 2], [3, 40, 3, 64, 5, 11], [30, 64]], ids=str)
def problem(request):
    """Return a problem with short rows, long ones, or both."""
    rng = np.random.default_rng(0)
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(8, 8))
    mass, stiffness = rng.uniform(0.5, 2, NODES), sparse.kronsum(line, line)
    design = random_rows(request.param, rng)
    operator = SHIFT * np.diag(mass) + stiffness.toarray()
    prior = np.linalg.inv(SCALE * operator / mass @ operator)
    positions = np.indices((8, 8, 1), float).reshape(3, -1).T
    system = FieldSystem(mass, stiffness, sparse.csr_array(design), positions)
    return system, design, prior, rng.normal(size=len(design)), rng.uniform(0.1, 1, len(design))


def test_the_posterior_matches_dense_conditioning(problem):
    system, design, prior, residual, noise = problem
    covariance = design @ prior @ design.T + np.diag(noise)
    precision = np.linalg.inv(covariance)
    gain = prior @ design.T @ precision
    after = prior - gain @ design @ prior
    asked = random_rows([1, 4, 9, 50, 0], np.random.default_rng(1))
    posterior = FieldPosterior(system.covering(Rows(asked)), residual, noise, SHIFT, SCALE)

    assert_allclose(
        posterior.log_density(), stats.multivariate_normal(cov=covariance).logpdf(residual)
    )
    assert_allclose(posterior.mean, gain @ residual)
    assert_allclose(posterior.weighted_residual, precision @ residual)
    assert_allclose(posterior.precision_diagonal, precision.diagonal())
    assert_allclose(posterior.precision_times(np.eye(noise.size)), precision, atol=1e-12)
    assert_allclose(posterior.variance(Rows(asked)), np.diag(asked @ after @ asked.T))

    draws = posterior.draw(20_000, np.random.default_rng(2))
    white = np.linalg.solve(np.linalg.cholesky(after), draws - (gain @ residual)[:, None])
    assert_allclose(white @ white.T / 20_000, np.eye(NODES), atol=0.045)


def test_other_observations_share_the_analysis_when_it_serves(problem):
    system, design, prior, residual, noise = problem
    assert system.observing(design[:1]).posterior is system.posterior
    other = random_rows([6] * len(design), np.random.default_rng(3))
    posterior = FieldPosterior(system.observing(other), residual, noise, SHIFT, SCALE)
    dense = stats.multivariate_normal(cov=other @ prior @ other.T + np.diag(noise))
    assert_allclose(posterior.log_density(), dense.logpdf(residual))


def kernel_of(system):
    handle = handle_for(system)
    return lambda *inputs: FieldDensity.kernel(*inputs, int(handle.get_value()))


def test_gradients_match_finite_differences(problem):
    system, _, _, residual, noise = problem
    size, kernel = noise.size, kernel_of(system)
    point = np.concatenate([residual, noise, [SHIFT, SCALE]])
    numeric = optimize.approx_fprime(point, lambda x: kernel(x[:size], x[size:-2], *x[-2:])[0])
    assert_allclose(np.hstack(kernel(residual, noise, SHIFT, SCALE)[1:]), numeric, atol=2e-5)


@pytest.mark.parametrize("shift, scale", [(-1, 1), (1, 0), (np.nan, 1), (1, np.inf), (1e200, 1)])
def test_impossible_hyperparameters_give_minus_infinity(problem, shift, scale):
    system, _, _, residual, noise = problem
    value, *gradients = kernel_of(system)(residual, noise, shift, scale)
    assert value == -np.inf
    assert not np.hstack(gradients).any()


@pytest.mark.parametrize("problem", [[3, 40, 3]], indirect=True)
def test_the_op_agrees_across_backends(problem):
    system, _, _, residual, noise = problem
    # As in pm.sample's processes, only the handle's copy of the system is left.
    pickled = pickle.dumps(handle_for(copy(system)))
    gc.collect()
    op, handle = FieldDensity(), pickle.loads(pickled)
    inputs = [pt.dvector(), pt.dvector(), pt.dscalar(), pt.dscalar()]
    outputs = [op(*inputs, handle), *pytensor.grad(op(*inputs, handle), inputs)]
    expected = kernel_of(system)(residual, noise, SHIFT, SCALE)
    for mode in "FAST_COMPILE", "NUMBA":
        with warnings.catch_warnings():
            warnings.filterwarnings("error", message=".*object mode")
            function = pytensor.function(inputs, outputs, mode=mode)
        nodes = function.maker.fgraph.apply_nodes
        assert sum(isinstance(node.op, FieldDensity) for node in nodes) == 1
        for got, wanted in zip(function(residual, noise, SHIFT, SCALE), expected, strict=True):
            assert_allclose(got, wanted, strict=True)
