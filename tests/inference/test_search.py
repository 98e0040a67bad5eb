"""The search for modes by way of coarser models, and among interchangeable parameters."""

from collections import Counter

import numpy as np
import pymc as pm
import pytest
from toy_models import CurveModel, CurveObservations, Points

import terracal as tc
from terracal.core.interfaces import Search
from terracal.core.likelihood import observed_values
from terracal.inference.log_density import LogDensity

pytestmark = pytest.mark.filterwarnings("ignore::terracal.FitWarning")

X = np.linspace(0, 2, 1600)
Y = 1 + 0.25 * X + np.random.default_rng(0).normal(0, 0.3, len(X))


def every(step):
    """Points at which b has two signs."""
    return Points(lambda a, b: a + b**2 * X[::step], Y[::step], 0.3)


def thinnable(step=1, coarsest=16, lowest=-3.0):
    class Thinning(Search):
        @property
        def coarser(self):
            own = len(X) // len(self.data.values)
            return every(4 * own) if own < coarsest else None

    class Costly(CurveObservations):
        affordable_draws = 10

    class Thinnable(CurveModel):
        _search, _observations = Thinning, Costly

        def __init__(self, data, priors):
            own = len(X) // len(data.values)
            lower = lowest if own == 1 else -3.0 * own  # the bounds of a follow the data
            super().__init__(data, {"a": pm.Uniform.dist(lower, 5.0), "b": pm.Normal.dist(2, 3)})

    return Thinnable(every(step), None)


@pytest.fixture
def evaluations(monkeypatch):
    """How often the density was evaluated, by the number of observations."""
    counts, evaluate = Counter(), LogDensity.__call__

    def counted(self, point):
        counts[observed_values(self.model).size] += 1
        return evaluate(self, point)

    monkeypatch.setattr(LogDensity, "__call__", counted)
    return counts


def modes(fit):
    return np.array([fit["modes"][name] for name in ("a", "b", "mode_log_density")])


def test_a_coarser_model_leads_to_the_same_modes_for_few_evaluations(evaluations):
    plain = tc.fit(thinnable(coarsest=1), method="laplace", seed=1)
    searched = evaluations.pop(1600) - 200
    staged = tc.fit(thinnable(), method="laplace", seed=1)
    assert modes(plain).shape == (3, 2)
    np.testing.assert_allclose(modes(staged), modes(plain), atol=1e-3)
    np.testing.assert_allclose(staged.posterior["a"].std(), plain.posterior["a"].std(), rtol=0.1)
    assert evaluations[400] < 40
    assert evaluations[1600] - 80 < min(40, searched / 5)


def test_added_terms_hold_in_the_coarser_models(evaluations):
    with thinnable() as model:
        pm.Potential("sign", -50 * (model["b"] + pm.Normal("size", 0.5, 0.1)) ** 2)
    fit = tc.fit(model, method="laplace", seed=1)
    assert fit["modes"]["b"].values == pytest.approx([-0.5], abs=0.05)
    assert evaluations[1600] - 80 < 25


def test_a_coarse_mode_beyond_the_bounds_is_still_a_start():
    fit = tc.fit(thinnable(coarsest=4, lowest=1.1), method="laplace", seed=1)
    np.testing.assert_allclose(fit["modes"]["a"], 1.1, atol=0.01)


def test_a_costly_models_checks_use_few_draws(monkeypatch):
    model = thinnable(step=16, coarsest=64)
    fit = tc.fit(model, method="quadrature", seed=1)
    assert "log_likelihood" not in fit.children
    assert tc.log_likelihood(model, fit)["log_likelihood"]["observed"].shape == (1, 50, 100)
    assert np.isfinite(tc.compare({"a": (model, fit), "b": (model, fit)})["elpd"]).all()
    assert list(tc.sensitivity(model, fit).index) == ["a", "b"]


@pytest.mark.parametrize(("centre", "count"), [(0.0, 1), (1.0, 2)])
def test_mirror_images_are_one_mode_if_the_priors_agree(centre, count):
    class Ordering(Search):
        def relabelled(self, draw):
            return draw if draw["a"] <= draw["b"] else {"a": draw["b"], "b": draw["a"]}

    class Unordered(CurveModel):
        _search = Ordering

    def sum_and_product(a, b):
        return (a + b) * np.array([1.0, 0.0]) + a * b * np.array([0.0, 1.0])

    model = Unordered(
        Points(sum_and_product, np.array([1.0, -2.0]), 0.05), {"a": pm.Normal.dist(centre, 3)}
    )
    fit = tc.fit(model, method="laplace", seed=1)
    assert sorted(fit["modes"]["a"].values) == pytest.approx([-1, 2][:count], abs=0.01)
