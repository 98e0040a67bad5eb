"""The sampler moves the rectangle that the ground shows, and the posterior stays as it is."""

import numpy as np
import pymc as pm
import pytest
from scipy import optimize

import terracal as tc
from terracal.core.model import internals
from terracal.inference import log_density
from terracal.inference.log_density import LogDensity

PLANE = {"east": 0, "north": 0, "top_depth": 1500, "length": 6000, "width": 4000, "strike": 140}
PLANE |= {"dip": 55, "rake": -100, "magnitude": 5.8}
LOOKS = {"asc": (-0.616, -0.114, 0.779), "desc": (0.650, -0.119, 0.750)}


def scenes(side):
    line, rng = np.linspace(-8000, 8000, side), np.random.default_rng(0)
    x = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    return {
        name: tc.observations(
            x, rng.normal(tc.fault(x, **PLANE) @ look, 0.003), look=look, units="m"
        )
        for name, look in LOOKS.items()
    }


@pytest.fixture(scope="module")
def model():
    return tc.multi_source_model(scenes(6), tc.fault)


def moved(density, errors):
    """Draws at two points that differ only in the standardised errors."""
    start = PLANE | {"discrepancy_sd": 0.002}
    plain, erring = (density.unconstrain(start | {"discrepancy_slip": u}) for u in (0, errors))
    return map(density.constrain, (plain, np.where(np.isin(erring, errors), erring, plain)))


@pytest.mark.parametrize(
    "priors",
    [
        {},
        {"length": pm.Uniform.dist(2e3, 9e3), "dip": pm.Normal.dist(55, 2), "width": 4000},
        {"magnitude": pm.Flat.dist(), "length": 6000, "width": pm.Normal.dist(4e3, 500)},
        {"discrepancy_sd": lambda length: pm.Uniform.dist(0, length * 1e-5)},
        {"discrepancy_range": lambda width: width / 4},
    ],
    ids=["default", "other transforms", "improper", "circular", "in the covariance"],
)
@pytest.mark.slow
def test_the_density_is_that_of_the_plain_coordinates(model, priors, monkeypatch):
    model, rng = model.with_priors(priors), np.random.default_rng(0)
    density = LogDensity(model)
    monkeypatch.setattr(log_density, "shears", lambda _: {})
    plain = LogDensity(model)
    point = density.unconstrain(PLANE | {"discrepancy_slip": rng.normal(size=4)})
    np.testing.assert_allclose(density.unconstrain(density.constrain(point)), point, atol=1e-8)

    def in_plain(at):
        return plain.unconstrain(density.constrain(at))

    (logp, gradient), jacobian = density(point), optimize.approx_fprime(point, in_plain, 1e-6)
    assert logp == pytest.approx(plain(in_plain(point))[0])
    assert np.linalg.det(jacobian) == pytest.approx(1, abs=1e-4)
    np.testing.assert_allclose(gradient, plain(in_plain(point))[1] @ jacobian, 1e-3, 1e-3)
    given = density.given(point)(point[density.cheap])
    np.testing.assert_allclose(np.append(*given), [logp, *gradient[density.cheap]], 1e-6, 1e-6)


def test_an_error_changes_the_fault_and_hardly_the_rectangle_that_is_seen(model):
    before, after = moved(LogDensity(model), np.array([1.0, -1.1, 1.2, 1.3]))
    fixed = internals(model).parameters.fixed_values()
    seen = internals(model).data.with_apparent_faults(after | fixed)
    for name in ("magnitude", "length", "width", "dip", "east", "north"):
        assert abs(seen[name] - before[name]) < 0.25 * abs(after[name] - before[name]), name


def test_a_parameter_with_a_narrow_prior_stays_in_place(model):
    narrow = model.with_priors({"dip": pm.Normal.dist(55, 0.05)})
    before, after = moved(LogDensity(narrow), np.ones(4))
    assert abs(after["dip"] - before["dip"]) < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("error::terracal.FitWarning")
def test_a_fault_that_fits_exactly_needs_few_draws():
    fit = tc.fit(tc.multi_source_model(scenes(12), tc.fault), seed=1, progressbar=False)
    assert fit.posterior.sizes["draw"] < 2000
    for name, value in PLANE.items():
        assert abs(fit.posterior[name].mean() - value) < 4 * fit.posterior[name].std(), name
