"""A fit is accepted by the model that it came from, however that was rebuilt, and by no other."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from own_models import NOISE, PLAIN, PRIORS, TRUTH, X, decay_model, in_numpy, in_pytensor, quick
from toy_models import line

import terracal as tc
from terracal.inference.log_density import LogDensity

pytestmark = pytest.mark.filterwarnings("ignore::terracal.FitWarning")
VALUES = in_numpy(X[:, None], **TRUTH) + NOISE[0]


def model_of(name="s", x=X, values=VALUES, **keys):
    source = tc.observations(x, values, **keys)
    return tc.multi_source_model({name: source}, in_pytensor, priors=PRIORS, **PLAIN)


def with_lab(model, measured=0.65):
    with model:
        pm.Normal("lab", model["b"], 0.01, observed=pm.Data("measured", measured))
    return model


@pytest.fixture(scope="module")
def fit():
    return quick(decay_model())


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (lambda: decay_model().with_priors({"a": 2}), r"a was Normal\(1, 2\), and is fixed at 2"),
        (lambda: decay_model().with_priors({"b": pm.Uniform.dist(0.1, 3.1)}), "prior of b was"),
        (lambda: decay_model(lambda x, a, b: a * pt.exp(-1.01 * b * x[:, 0])), "forward model"),
        (lambda: decay_model(errors="student"), 'errors was "robust", and is "student"'),
        (lambda: decay_model(offset=True), "it has no offset"),
        (lambda: with_lab(decay_model()), "lab was added after it"),
        (lambda: model_of(x=1.01 * X), "places or errors"),
        (lambda: model_of(values=VALUES[::-1]), "other data.*observation 0 is"),
        (lambda: model_of("t"), r"its source is \['s'\]"),
    ],
)
def test_a_fit_of_another_model_is_refused_with_what_differs(fit, other, cause):
    with pytest.raises(ValueError, match=f"another model.*{cause}"):
        other().predict(fit)


@pytest.mark.parametrize(
    "call", [tc.report, tc.residuals, tc.log_likelihood, tc.sensitivity, lambda m, f: m.plot(f)]
)
def test_every_call_refuses_a_fit_of_another_model(fit, call):
    with pytest.raises(ValueError, match="prior of b"):
        call(decay_model().with_priors({"b": pm.Uniform.dist(0, 4)}), fit)


def test_the_same_model_takes_a_fit_that_was_thinned_sliced_or_reopened(fit, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    expected = tc.residuals(decay_model(), fit)["whitened"]
    # Another name for the function, and another machine's rounding.
    renamed = decay_model(lambda x, a, b: a / pt.exp(b * x[:, 0]))
    parts = fit.isel(draw=slice(7, None, 2)), fit.sel(chain=0), az.from_netcdf(tmp_path / "fit.nc")
    for model in (renamed, model_of(x=X * (1 + 1e-13), values=VALUES * (1 + 1e-13))):
        for part in parts:
            np.testing.assert_allclose(tc.residuals(model, part)["whitened"], expected, atol=1e-9)


def test_new_values_in_an_added_term_make_another_model():
    model = with_lab(line())
    fit = quick(model)
    with pytest.raises(ValueError, match="it has the term lab"):
        tc.residuals(line(), fit)
    pm.set_data({"measured": 0.66}, model=model)
    with pytest.raises(ValueError, match="the term lab differs"):
        tc.residuals(model, fit)


@pytest.mark.parametrize("sampler", ["pymc", pytest.param("nutpie", marks=pytest.mark.slow)])
def test_a_fit_by_pymc_is_judged_by_its_log_posterior(sampler):
    priors = {"b": pm.Uniform.dist(0, 3)}
    options = {"chains": 1, "tune": 30, "progressbar": False, "compute_convergence_checks": False}
    if sampler == "pymc":
        options["compile_kwargs"] = {"mode": "FAST_COMPILE"}
    fit = pm.sample(20, model=line(priors), nuts_sampler=sampler, random_seed=1, **options)
    assert len(tc.residuals(line(priors), fit.isel(draw=slice(5, None)))) == 40
    with pytest.raises(ValueError, match="its log-posterior is not"):
        tc.residuals(line(priors | {"a": pm.Normal.dist(0, 0.5)}), fit)
    with pytest.raises(ValueError, match="draws of b, which this model fixes"):
        tc.residuals(line({"b": 0.5}), fit)


def test_a_loaded_model_is_not_fitted_until_its_terms_are_added_again(tmp_path):
    original = with_lab(decay_model())
    tc.save(original, fit := quick(original), tmp_path / "first.nc")
    tc.save(*tc.load(tmp_path / "first.nc", forward=in_pytensor), tmp_path / "second.nc")
    model, loaded = tc.load(tmp_path / "second.nc", forward=in_pytensor)
    assert model.predict(loaded)["s"].equals(original.predict(fit)["s"])
    for refit in (
        lambda: quick(model.with_priors({"a": 2})),
        lambda: quick(pm.do(model, {"a": 2.0})),
        lambda: pm.sample(model=model),
        lambda: tc.sensitivity(model, loaded),
    ):
        with pytest.raises(ValueError, match="saved with lab"):
            refit()
    with pytest.raises(ValueError, match="the term lab differs"):
        with_lab(model.copy(), 0.7).predict(loaded)
    assert tc.residuals(with_lab(model), loaded).equals(tc.residuals(original, fit))
    assert LogDensity(model)(np.zeros(3))[0] == LogDensity(original)(np.zeros(3))[0]
