"""Errors that are rough, or have heavy tails."""

import numpy as np
import pymc as pm
import pytest
from multi_source_reference import PRIORS, as_fit, case, correlation, covariances, residual, wave
from numpy.testing import assert_allclose
from scipy import integrate, stats

import terracal as tc
from terracal.core.model import inflated_model, internals

pytestmark = pytest.mark.filterwarnings("ignore:This is the Laplace")
LOOK, TRUTH = (-0.6, 0, 0.8), {"east": 500, "north": -300, "depth": 2000, "volume_change": 2e6}


def image(rng, n=150, power=1.0, kernel="stable"):
    x = rng.uniform(-6000, 6000, (n, 2))
    bias = rng.multivariate_normal(np.zeros(n), correlation(kernel, x, x, 3000, power))
    value = tc.mogi(x, **TRUTH) @ LOOK + 0.005 * bias + rng.normal(0, 2e-4, n)
    return tc.observations(x, value, look=LOOK, units="m")


@pytest.mark.parametrize("kernel", ["cauchy", "stable"])
def test_each_images_roughness_is_estimated(kernel):
    rng = np.random.default_rng(0)
    sources = {"rough": image(rng, 150, 0.5, kernel), "smooth": image(rng, 150, 1.7, kernel)}
    options = {"bias_kernel": kernel, "discrepancy": "none", "priors": {"noise_sd": 2e-4}}
    model = tc.multi_source_model(sources, **options)
    fit = tc.fit(model, method="laplace", seed=1)
    powers = fit.posterior["bias_power"]
    assert (
        abs(powers.mean(("chain", "draw")) - [0.5, 1.7]) < 3 * powers.std(("chain", "draw"))
    ).all()
    assert (powers.sel(source="rough") < powers.sel(source="smooth")).mean() > 0.99


def test_the_default_discrepancy_keeps_within_the_points():
    model = tc.multi_source_model({"a": image(np.random.default_rng(0), 30)})
    assert (pm.draw(model["discrepancy_range"], 500, random_seed=1) < 12_000).mean() > 0.97


def test_one_argument_gives_the_papers_kernels():
    model = tc.multi_source_model(
        {"a": image(np.random.default_rng(0), 30)}, bias_kernel="matern52"
    )
    assert internals(model).data.options.discrepancy_kernel == "matern52"
    assert not model.priors.index.str.endswith("power").any()


@pytest.mark.slow
@pytest.mark.parametrize("scale", [[1.0], [1.0, 2.0]])
def test_a_prior_for_one_range_or_for_each_serves(scale):
    model = case()[1].with_priors({"bias_range": tc.priors.JointlyRobust.dist(scale)})
    ranges = pm.draw(model["bias_range"], random_seed=1)
    assert ranges.shape == (3, 2)
    assert (ranges[:, 0] == ranges[:, 1]).all() == (len(scale) == 1)


@pytest.mark.slow
def test_a_bad_point_is_named_and_students_errors_discount_it(tmp_path):
    clean = image(np.random.default_rng(0))
    row = np.linalg.norm(clean["x"].values - (500, -300), axis=1).argmin()
    bad = clean.assign(value=clean["value"] + 0.1 * (np.arange(150) == row))

    def fitted(source, errors):
        model = tc.multi_source_model({"a": source}, discrepancy="none", errors=errors)
        return model, tc.fit(model, method="laplace", seed=1)

    with pytest.warns(tc.FitWarning, match="point 5 of 'a' at .*errors='student'"):
        fitted(clean.assign(value=clean["value"] + 0.1 * (np.arange(150) == 5)), "normal")
    with pytest.warns(tc.FitWarning, match="too sparse"):  # over the source, it is taken for one
        pulled = fitted(bad, "normal")[1].posterior["depth"]
    reference, (model, fit) = fitted(clean, "normal")[1].posterior["depth"], fitted(bad, "student")
    shift = abs(fit.posterior["depth"].mean() - reference.mean())
    assert shift < reference.std() < abs(pulled.mean() - reference.mean())
    assert fit["constant_data"]["noise_inflation"].values.argmax() == row

    tc.save(model, fit, tmp_path / "fit.nc")
    loaded, same = tc.load(tmp_path / "fit.nc")
    predicted = loaded.predict(same, draws=10)["a"]["mean"]
    assert abs(predicted[row] - clean["value"][row]) < 0.01
    assert any("approximated" in each for each in tc.report(loaded, same).findings)


def test_students_errors_agree_with_an_exact_sampler():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, (40, 1))
    value = np.sin(2 * x[:, 0]) + 0.1 * rng.standard_t(4, 40) + 2 * (np.arange(40) == 7)
    plain = {"discrepancy": "none", "bias": False, "errors": "student", "priors": PRIORS}
    model = tc.multi_source_model({"a": tc.observations(x, value)}, wave, offset=False, **plain)
    fit = tc.fit(model, seed=1).posterior

    amplitude, scale = np.meshgrid(np.linspace(0.8, 1.2, 201), np.linspace(0.03, 0.3, 201))
    errors = value - amplitude[..., None] * np.sin(2 * x[:, 0])
    density = stats.t.logpdf(errors, 4, scale=scale[..., None]).sum(-1)
    weights = np.exp(density - amplitude**2 / 8 - scale**2 / 2)
    for name, grid in [("amplitude", amplitude), ("noise_sd", scale)]:
        mean = np.average(grid, weights=weights)
        sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
        assert abs(fit[name].mean() - mean) < 0.4 * sd
        # Held weights overstate the information: by 7/5 for a mean, and 7/4 for a scale.
        assert 0.65 < fit[name].std() / sd < 1


@pytest.mark.parametrize("neighbours", [None, 32])
def test_a_left_out_point_has_students_error(neighbours):
    shape = {"ragged": True, "correlated": True}
    sources, model, draw = case(shape=shape, errors="student", neighbours=neighbours)
    left, (shared, bias, noise) = residual(sources, draw), covariances(sources, draw)
    inflation = np.random.default_rng(0).uniform(0.5, 9, len(left))
    known = [np.diag(s.get("covariance", np.diag(0 * s["value"]))) for s in sources.values()]
    white = np.diag(noise) - np.concatenate(known)
    precision = np.linalg.inv(shared + bias + noise + np.diag(white * (inflation - 1)))
    normal = internals(inflated_model(model, inflation)).observations.normal(draw)
    assert_allclose(normal.score(), precision @ left, atol=1e-9)

    fit = as_fit(model, draw | {"noise_inflation": inflation})
    got = tc.log_likelihood(model, fit).log_likelihood["observed"].values.ravel()
    for i in (0, 15, 30):
        variance = 1 / precision[i, i]
        rest = stats.norm(
            precision[i] @ left * variance, (variance - white[i] * inflation[i]) ** 0.5
        )
        t = stats.t(4, scale=white[i] ** 0.5)
        expected = integrate.quad(lambda e, a=rest, b=t: a.pdf(e) * b.pdf(e), -30, 30)[0]
        assert got[i] == pytest.approx(np.log(expected), abs=1e-4)


def test_a_source_above_the_ground_is_refused():
    source = image(np.random.default_rng(0), 30)
    with pytest.raises(ValueError, match="buried source"):
        tc.mogi(source["x"].values, **TRUTH | {"depth": -2000})
    with pytest.raises(ValueError, match="positive downward"):
        tc.multi_source_model({"a": source}, priors={"depth": pm.Uniform.dist(-6000, -500)})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"depth": pm.Uniform.dist(500, 1200)}}, "depth is pressed against"),
        ({"priors": {"noise_sd": 1e-4}, "bias": False}, "times as large as the model allows"),
    ],
)
def test_a_fit_warns_of_all_that_its_report_doubts(options, message):
    sources = {"a": image(np.random.default_rng(0), 60)}
    model = tc.multi_source_model(sources, discrepancy="none", **options)
    with pytest.warns(tc.FitWarning) as caught:
        fit = tc.fit(model, seed=1, draws=150)
    warned = [str(each.message) for each in caught if each.category is tc.FitWarning]
    assert any(message in each for each in warned)
    assert warned == list(tc.report(model, fit).findings[: len(warned)])
