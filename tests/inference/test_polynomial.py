"""The stand-in for the costly gradient: what it can learn, and that the chain stays exact."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import terracal as tc
from terracal.inference.execution.jobs import Jobs
from terracal.inference.log_density import LogDensity
from terracal.inference.modes import Mode
from terracal.inference.sampling.nuts import NutsOptions, sample_nuts
from terracal.inference.sampling.polynomial import _features, fit_polynomial

MODE = Mode(np.zeros(5), 0.0, np.diag([1, 1, 0.3, 1, 0.3]))
GROUPS = np.array([0, 1, 1, 2, 2])


class Bananas:
    """A cheap standard normal, and two costly, curved ridges that it shifts."""

    cheap = GROUPS == 0

    def __init__(self):
        self.gradients = 0

    @staticmethod
    def white(x):
        z = x.copy()
        z[..., 1::2] -= 0.3 * x[..., :1]
        z[..., 2::2] = (x[..., 2::2] - 0.3 * x[..., 1::2] ** 2) / 0.3
        return z

    def density(self, x):
        z = self.white(x)
        slope = -z / [1, 1, 0.3, 1, 0.3]
        slope[0] += 0.3 * z[1::2].sum()
        slope[1::2] += 2 * x[1::2] * z[2::2]
        return -z @ z / 2, slope

    def __call__(self, point):
        self.gradients += 1
        return self.density(point)

    def given(self, point, compiled=False):
        def density(values):
            logp, slope = self.density(np.append(values, point[1:]))
            return logp, slope[:1]

        return density


def probes(count, seed):
    x = np.random.default_rng(seed).normal(size=(count, 5))
    x[:, 1::2] += 0.3 * x[:, :1]
    x[:, 2::2] = 0.3 * (x[:, 2::2] + x[:, 1::2] ** 2)
    return np.array([[point, Bananas().density(point)[1]] for point in x])


@pytest.mark.parametrize("most_others", [50, 2])
def test_it_learns_curved_ridges_and_their_shift(most_others, monkeypatch):
    monkeypatch.setattr("terracal.inference.sampling.polynomial._MOST_OTHERS", most_others)
    polynomial = fit_polynomial(MODE, Bananas.cheap, GROUPS, probes(400, 0))
    fresh = probes(200, 1)
    errors = [polynomial.given(x, np.zeros(4), np.eye(4))(x[1:]) - slope[1:] for x, slope in fresh]
    assert (np.median(np.abs(errors), axis=0) < 0.1 * fresh[:, 1, 1:].std(0)).all()


def test_it_is_a_gradient_and_pulls_inward_from_far_away():
    polynomial = fit_polynomial(MODE, Bananas.cheap, GROUPS, probes(400, 0))
    gradient = polynomial.given(np.ones(5), np.zeros(4), np.eye(4))
    at, steps = np.array([0.5, -0.2, 1.5, 0.9]), 1e-5 * np.eye(4)
    hessian = np.array([gradient(at + step) - gradient(at - step) for step in steps]) / 2e-5
    np.testing.assert_allclose(hessian, hessian.T, atol=1e-6)
    far = 1e3 * np.random.default_rng(0).normal(size=(50, 4))
    assert all(gradient(x) @ x < 0 for x in far)


def test_its_gradient_is_that_of_its_terms_in_any_frame():
    polynomial = fit_polynomial(MODE, Bananas.cheap, GROUPS, probes(400, 0))
    rng = np.random.default_rng(0)
    centre, root, w = rng.normal(size=4), rng.normal(size=(4, 4)), rng.normal(size=4)

    def log_density(w):
        z = (np.append(0.7, centre + root @ w) - polynomial.centre) @ polynomial.whitening
        features = _features(z, Bananas.cheap)
        u, halves = features[:4], np.where(np.arange(len(features)) < 4, 0.5, 1)
        quartic = polynomial.coefficients @ np.append(u, 1)[polynomial.terms].prod(1)
        return quartic + u @ polynomial.between @ (halves * features) - z[1:] @ z[1:] / 2

    slopes = [(log_density(w + step) - log_density(w - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    gradient = polynomial.given(np.full(5, 0.7), centre, root)
    np.testing.assert_allclose(gradient(w), slopes, rtol=1e-6)


def test_it_waits_for_enough_costly_probes():
    given = probes(400, 0)
    given[50:, 1, 1:] = np.nan
    assert fit_polynomial(MODE, Bananas.cheap, GROUPS, given) is None


@pytest.mark.manual
def test_the_chains_are_exact_with_few_true_gradients():
    posterior = Bananas()
    options = NutsOptions(2000, 48, 4, np.random.default_rng(0), None, False, groups=GROUPS)
    white = posterior.white(sample_nuts(Jobs(posterior), [MODE], options).points[:, ::12])
    assert all(stats.kstest(x, "norm").pvalue > 1e-3 for x in white.reshape(-1, 5).T)
    assert posterior.gradients < 2000  # the number of costly moves, which would each take several


def test_a_sources_parameters_form_a_group():
    model = tc.multi_source_model(
        tc.simulated_images(side=4, images=2).sources, bias_kernel="cauchy"
    )
    with model:
        pm.Normal("unlabelled", shape=(2, 2))
    density = LogDensity(model)
    names = np.array([rv.name for rv in model.free_RVs for _ in range(rv.size.eval())])
    groups = [sorted(names[density.groups == group]) for group in np.unique(density.groups)]
    own = ["bias_power", "bias_range", "bias_range", "bias_sd", "noise_sd", "offset"]
    assert len(groups) == 3 and groups[1:] == [own, own]
