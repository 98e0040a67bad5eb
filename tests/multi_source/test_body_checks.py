"""The test of whether a body is a sphere."""

import numpy as np
import pymc as pm
import pytest
from own_models import quick
from scipy import stats

import terracal as tc
from terracal.core.model import internals
from terracal.multi_source import data
from terracal.multi_source.body_checks import sphere_p_value

pytestmark = pytest.mark.filterwarnings("ignore::terracal.FitWarning")
X = np.random.default_rng(0).uniform(-6000, 6000, (80, 2))
LOOKS = {"asc": (-0.616, -0.114, 0.779), "desc": (0.650, -0.119, 0.750)}
WHITE = {"discrepancy": "none", "bias": False}
SPHERE = tc.mogi(X, 500, -300, 2000, 2e6)
SILL = tc.okada(X, 500, -300, 2000, 1000, 1000, 0, 0, opening=2)


def images(moved, seed=0, sizes=(1, 1)):
    rng = np.random.default_rng(seed)
    return {
        name: tc.observations(X, size * moved @ look + rng.normal(0.01, 0.002, len(X)), look=look)
        for (name, look), size in zip(LOOKS.items(), sizes, strict=True)
    }


def p_value(model, fit):
    inner = internals(model)
    return sphere_p_value(inner.data, inner.parameters, fit, inner.data.bodies[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, WHITE | {"errors": "student"}, WHITE | {"solver": "vecchia", "ramp": True}]
)
def test_a_sill_that_is_fitted_as_a_sphere_is_warned_of(options):
    with pytest.warns(tc.FitWarning, match=r"another shape than a sphere \(p .*tc\.penny"):
        quick(tc.multi_source_model(images(SILL), **options))


def test_a_leaning_body_is_rejected_from_a_subsample_of_many_points(monkeypatch):
    monkeypatch.setattr(data, "_MAX_SEARCH_OBSERVATIONS", 100)
    monkeypatch.setattr("terracal.multi_source.solvers.blocks._FEWEST_KEPT", 35)
    leaning = SPHERE + tc.okada(X, 500, -300, 1900, 300, 300, 60, 50, opening=8)
    model = tc.multi_source_model(images(leaning), solver="vecchia", **WHITE)
    assert internals(model).data.coarser and p_value(model, quick(model)) < 1e-6


def test_a_sill_that_is_fitted_as_a_crack_is_not_warned_of():
    model = tc.multi_source_model(images(SILL), tc.penny, **WHITE)
    assert not internals(model).reporting.findings(quick(model))


@pytest.mark.slow
def test_a_true_spheres_p_values_are_uniform():
    """One fit serves all the replicates, since the regression lets the parameters move."""
    options = WHITE | {"by_source": ["volume_change"], "priors": {"noise_sd": 0.002}}
    models = [
        tc.multi_source_model(images(SPHERE, seed, (1, 0.5)), **options) for seed in range(40)
    ]
    fit = quick(models[0]).drop_nodes("observed_data")
    fit["posterior"].attrs = {}  # so that the other models take it
    assert stats.kstest([p_value(model, fit) for model in models], "uniform").pvalue > 0.01


def test_a_sphere_that_each_source_sees_elsewhere_is_tested_too():
    priors = {"depth": pm.Uniform.dist(1000, 4000)}
    model = tc.multi_source_model(images(SILL), by_source=["depth"], priors=priors, **WHITE)
    assert p_value(model, quick(model)) < 1e-4
