import json

import numpy as np
import preliz
import pymc as pm
import pytest
from scipy import special, stats
from toy_models import line

from terracal.priors import JointlyRobust
from terracal.priors.distributions import LogUniform
from terracal.priors.encoding import NotEncodableError, decode, encode
from terracal.priors.specs import INTERPRETED


def logp(distribution, value):
    return pm.logp(distribution, value).eval(mode=INTERPRETED)


def test_the_jointly_robust_density_is_the_papers_with_its_constant():
    spacing, inverse_range, nugget, a, b = (
        np.array([0.5, 2.0]),
        np.array([1.3, 0.2]),
        0.05,
        -1.5,
        1.7,
    )
    t = spacing @ inverse_range + nugget
    constant = 2 * b ** (a + 3) * spacing.prod() / special.gamma(a + 3)
    terms = np.r_[inverse_range, nugget]
    expected = np.log(constant * t**a * np.exp(-b * t) * np.prod(terms**2))
    assert logp(JointlyRobust.dist([*spacing, 1], a, b), 1 / terms) == pytest.approx(expected)


def test_jointly_robust_draws_follow_its_density():
    distribution = JointlyRobust.dist([0.5, 2.0], a=1.0, b=2.0)
    grid = np.linspace(-5, 12, 400)
    logs = np.stack(np.meshgrid(grid, grid, indexing="ij"), -1)
    mass = np.exp(logp(distribution, np.exp(logs)) + logs.sum(-1)) * (grid[1] - grid[0]) ** 2
    assert mass.sum() == pytest.approx(1, abs=1e-3)
    draws = pm.draw(
        JointlyRobust.dist([0.5, 2.0], 1.0, 2.0, size=5000), random_seed=1, mode=INTERPRETED
    )
    for axis in (0, 1):
        cdf = mass.sum(1 - axis).cumsum() - mass.sum(1 - axis) / 2
        assert stats.kstest(np.interp(np.log(draws[:, axis]), grid, cdf), "uniform").pvalue > 1e-3


def test_log_uniform_is_scipys():
    reference = stats.loguniform(0.01, 50)
    values = np.array([0.001, 0.3, 20, 60])
    np.testing.assert_allclose(logp(LogUniform.dist(0.01, 50), values), reference.logpdf(values))
    draws = pm.draw(LogUniform.dist(0.01, 50, size=2000), random_seed=1, mode=INTERPRETED)
    assert stats.kstest(draws, reference.cdf).pvalue > 1e-3


class Prior:
    """The method of pymc-extras's class that matters."""

    def __init__(self, hierarchical):
        self.hierarchical = hierarchical

    def create_variable(self, name):
        return pm.Normal(name, pm.Normal(f"{name}_mu") if self.hierarchical else 2, 0.5)


@pytest.mark.parametrize("spec", [pm.Normal.dist(2, 0.5), preliz.Normal(2, 0.5), Prior(False)])
def test_every_form_of_a_prior_means_the_same_and_can_be_reused(spec):
    model = line().with_priors({"a": spec, "b": spec})
    assert list(model.priors["distribution"]) == ["Normal(2, 0.5)"] * 2
    assert not model.priors["default"].any()
    assert logp(model["b"], 1.0) == pytest.approx(stats.norm.logpdf(1, 2, 0.5))
    a, b = pm.draw([model["a"], model["b"]], random_seed=1, mode=INTERPRETED)
    assert a != b


def test_a_hierarchical_prior_brings_its_own_variables_and_a_number_fixes():
    model = line({"a": Prior(True), "b": 0.5})
    assert [rv.name for rv in model.free_RVs] == ["a_mu", "a"]
    assert model.priors.loc["b", "distribution"] == "fixed at 0.5"


def test_swapping_leaves_the_original_alone():
    model = line()
    assert model.with_priors("wide").priors.loc["a", "distribution"] == "Normal(0, 30)"
    assert model.priors["default"].all()
    assert "the a term" in model.priors._repr_html_()


@pytest.mark.parametrize(
    "distribution",
    [
        pm.Uniform.dist(0, 3), pm.Gamma.dist(2, 3), pm.Exponential.dist(4), pm.HalfNormal.dist(2),
        pm.LogNormal.dist(0, 1), pm.Beta.dist(2, 5), pm.StudentT.dist(4, mu=1, sigma=2),
        pm.HalfStudentT.dist(3, 2), pm.HalfCauchy.dist(2), pm.InverseGamma.dist(2, 3),
        pm.Weibull.dist(2, 3), pm.Triangular.dist(0, 2, 1), pm.Laplace.dist(0, 2), pm.Flat.dist(),
        pm.TruncatedNormal.dist(1, 2, lower=0), pm.Truncated.dist(pm.Gamma.dist(2, 3), 0.1, 5),
        pm.Mixture.dist([0.3, 0.7], [pm.Normal.dist(0, 1), pm.Gamma.dist(2, 1)]),
        pm.NormalMixture.dist([0.3, 0.7], [0, 1], [1, 2]), LogUniform.dist(0.1, 9),
        JointlyRobust.dist([1.0, 2.0]),
    ],
    ids=lambda distribution: distribution.owner.op._print_name[0],
)  # fmt: skip
def test_distributions_survive_json(distribution):
    copy, values = decode(json.loads(json.dumps(encode(distribution)))), np.array([0.3, 0.8])
    np.testing.assert_allclose(logp(copy, values), logp(distribution, values), rtol=1e-6)


def test_code_is_neither_encoded_nor_decoded():
    with pytest.raises(NotEncodableError):
        encode(pm.CustomDist.dist(1.0, logp=lambda value, mu: -abs(value - mu)))
    with pytest.raises(ValueError, match="not known"):
        decode({"distribution": "os.system", "operands": []})
