"""The discrepancy and a known covariance, against dense normals and on wrong simulators."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dense_normal import DenseNormal
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import terracal as tc
from terracal.core.likelihood import observed_values
from terracal.core.model import internals
from terracal.inference.log_density import LogDensity
from terracal.multi_fidelity.simulation import simulated_aurora
from terracal.priors.specs import INTERPRETED
from terracal.simulator.discrepancy import Discrepancy, Hyperparameters, Places
from terracal.simulator.predict import moments

pytestmark = pytest.mark.filterwarnings("ignore:This is the Laplace approximation")
X = np.linspace(0, 1, 20)


def curve(a, b, x=X):
    return np.multiply.outer(a, np.sin(3 * x)) + np.exp(np.multiply.outer(b, x))


@pytest.fixture(scope="module")
def design():
    return pd.DataFrame(np.random.default_rng(0).random((30, 2)), columns=["a", "b"])


@pytest.fixture(scope="module")
def curves(design):
    outputs = xr.DataArray(curve(design.a.values, design.b.values), {"x": X}, ("run", "x"))
    return tc.emulate(tc.ensemble(design, outputs))


def laplace(model):
    return tc.fit(model, method="laplace", starts=2, seed=0)


def covariance_of(discrepancy, places, hyper):
    """Return the covariance of c + g, over τ², where the runs' spread is the same everywhere."""
    variances, truncated = discrepancy.variances(hyper)
    terms = np.repeat(discrepancy.columns(places), discrepancy.sizes, axis=0)
    return terms.T * variances @ terms + truncated * np.eye(terms.shape[1])


def along(*axes, labels=0):
    coordinates = dict(zip("xy", axes, strict=False))
    return Places(coordinates, labels + np.zeros(len(axes[0])), np.ones(len(axes[0])))


@pytest.mark.parametrize("length", [0.03, 0.1])
def test_the_cosines_give_the_matern_covariance(length):
    x = np.linspace(0, 1, 80)
    actual = covariance_of(
        Discrepancy(along(x), None, False), along(x), Hyperparameters(1, np.array([length]), 0)
    )
    d = np.sqrt(3) * abs(x[:, None] - x) / length
    mean = 4 * length / np.sqrt(3) / 3  # the share of the variance that the span's mean has
    np.testing.assert_allclose(actual, 1 + ((1 + d) * np.exp(-d) - mean) / (1 - mean), atol=0.09)


@settings(max_examples=15)
@given(st.integers(0, 99), st.floats(-4, 5), st.integers(1, 60), st.booleans())
def test_the_variances_add_up_at_any_range(seed, log_range, labels, scaled):
    rng = np.random.default_rng(seed)
    places = along(*rng.random((2, 70)), labels=rng.integers(labels, size=70))
    ranges = np.exp(log_range + rng.normal(size=2))
    variances, truncated = Discrepancy(places, None, scaled).variances(
        Hyperparameters(1, ranges, 0)
    )
    assert variances.min() > 0
    assert variances.sum() + truncated == pytest.approx(2)


def test_the_scaled_process_has_less_of_its_variance_in_long_waves():
    x, hyper = np.linspace(0, 1, 50), Hyperparameters(1, np.array([0.3]), 0)
    plain, scaled = (Discrepancy(along(x), None, s).variances(hyper)[0] for s in (False, True))
    assert scaled[:3].sum() < plain[:3].sum() / 3


@pytest.mark.parametrize("kind", ["gasp", "sgasp"])
@pytest.mark.parametrize("times", [2, 25], ids=["few times", "a time each"])
def test_the_model_equals_a_dense_normal(kind, times):
    example, rng = simulated_aurora(runs=(10, 4), shape=(5, 6), times=3), np.random.default_rng(0)
    emulator = tc.emulate([example.low, example.high], eofs=[3, 2])
    x, y, value = rng.uniform(-1, 1, (3, 25))
    table = pd.DataFrame({"time": np.resize(rng.uniform(0, 2, times), 25), "x": x, "y": y})
    known = 0.01 * (np.exp(-abs(x[:, None] - x)) + 0.2 * np.eye(25))
    fixed = {"discrepancy_sd": 0.3, "discrepancy_range": [2, 0.5, 0.7], "noise_sd": 0.05}
    fixed |= example.truth | {"discrepancy_tilt": [0.5, -1, 0.3]}
    options = {"covariance": known, "discrepancy": kind, "priors": fixed}
    model = tc.multi_fidelity_model(emulator, table.assign(value=value), **options)
    (record,), (state,) = internals(model).data.records, internals(model).observations.states({})
    projection, discrepancy = record.reading.stack, record.discrepancy
    as_given = np.argsort(record.reading.order)

    places = record.places(record.reading)
    unit = ((table - table.min()) / np.ptp(table, axis=0)).to_numpy()
    size = places.spread[as_given] * np.exp(unit @ fixed["discrepancy_tilt"])
    size *= 0.3 / np.sqrt(np.mean(size**2))
    in_time = np.array(
        [np.interp(table["time"], [0, 1, 2], course) for course in discrepancy.courses.T]
    )
    terms = (
        np.repeat(discrepancy.columns(places)[:, as_given], discrepancy.sizes, axis=0)
        * in_time
        * size
    )
    variances, truncated = discrepancy.variances(state.discrepancy)
    confounded = 0.3**2 / np.mean(places.spread**2) * projection.run_variance
    signals = {
        "simulated": projection.basis() * state.variance.ravel() @ projection.basis().T,
        "discrepancy": projection.basis() * confounded.ravel() @ projection.basis().T
        + terms.T * variances @ terms,
    }
    white = {"simulated": projection.left_out, "discrepancy": truncated * size**2}
    covariance = known + sum(signals.values()) + np.diag(sum(white.values()) + 0.05**2)
    mean = projection.offset + projection.basis() @ state.centre.ravel()

    expected = stats.multivariate_normal.logpdf(value, mean, covariance)
    assert model.observedlogp.eval(mode=INTERPRETED) == pytest.approx(expected, abs=1e-7)
    actual, plain = internals(model).observations.normal({}), DenseNormal(value - mean, covariance)
    np.testing.assert_allclose(actual.score(), plain.score(), rtol=1e-6)
    some = np.array([7, 2, 11])
    np.testing.assert_allclose(actual.precision_block(some), plain.precision_block(some), atol=1e-7)
    draws = np.array([record.draw(state, rng) for _ in range(400)]) - mean
    assert np.mean(draws * np.linalg.solve(covariance, draws.T).T) == pytest.approx(1, abs=0.05)

    predicted = moments(record, [state], record.reading)
    signals["mean"], white["mean"] = sum(signals.values()), sum(white.values())
    for name, signal in signals.items():
        centre = mean * (name != "discrepancy") + signal @ plain.score()
        variance = np.diag(signal - signal @ np.linalg.solve(covariance, signal)) + white[name]
        np.testing.assert_allclose(predicted[name], centre, atol=1e-8)
        sd = predicted["sd" if name == "mean" else f"{name}_sd"]
        np.testing.assert_allclose(sd**2, variance, rtol=1e-6)


@pytest.mark.parametrize("kind", ["gasp", "sgasp"])
def test_the_gradient_matches_differences(curves, kind):
    known = 0.01 * np.minimum.outer(X + 1, X + 1)
    model = tc.multi_fidelity_model(
        curves, curve(0.5, 0.4) + X**2, covariance=known, discrepancy=kind
    )
    density, point = LogDensity(model), np.array([0.3, -0.5, -1.0, -0.7, 0.8])
    differences = [(density(point + h)[0] - density(point - h)[0]) / 2e-4 for h in 1e-4 * np.eye(5)]
    np.testing.assert_allclose(density(point)[1], differences, rtol=1e-3, atol=1e-4)


@pytest.fixture(scope="module")
def biased():
    x = np.linspace(0, 0.8, 200)
    real = curve(0.6, 0.35, x) + 0.15 * np.cos(5 * x)
    return pd.DataFrame({"x": x, "value": np.random.default_rng(0).normal(real, 0.02)}), real


@pytest.mark.filterwarnings("ignore::terracal.FitWarning")
def test_a_bias_widens_the_intervals_and_is_shown_apart(curves, biased):
    table, real = biased
    model = tc.multi_fidelity_model(curves, table, sd=0.02)
    fit, plain = laplace(model), laplace(model.with_priors("paper"))
    for name, truth in {"a": 0.6, "b": 0.35}.items():
        assert abs(fit.posterior[name].mean() - truth) < 2 * fit.posterior[name].std()
    assert abs(plain.posterior["a"].mean() - 0.6) > 5 * plain.posterior["a"].std()
    seen = model.predict(fit, table[["x"]], draws=30)
    assert np.mean(abs(seen["mean"] - real) < 1.96 * seen["sd"]) > 0.8
    np.testing.assert_allclose(seen["mean"], seen["simulated"] + seen["discrepancy"])
    assert seen["sd"].mean() < seen["discrepancy_sd"].mean() / 2  # only their sum is observed
    beyond = model.predict(fit, {"x": [0.8, 0.85, 1.0]}, draws=30)["sd"]
    assert beyond[0] < beyond[1] < beyond[2]
    assert model.plot(fit).axes[1].get_title().startswith("Discrepancy")


def test_the_papers_model_warns_of_a_bias(curves, biased):
    with pytest.warns(tc.FitWarning) as caught:
        laplace(tc.multi_fidelity_model(curves, biased[0], sd=0.02, discrepancy="none"))
    assert any("residuals" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("real", "message"),
    [(3 * curve(0.6, 0.35), "times the spread of its runs"), (curve(1.4, 0.35), "a is pressed")],
)
def test_observations_that_no_run_comes_near_are_reported(curves, real, message):
    with pytest.warns(tc.FitWarning) as caught:
        laplace(tc.multi_fidelity_model(curves, real, sd=0.02))
    assert any(message in str(each.message) for each in caught)


@pytest.mark.filterwarnings("ignore::terracal.FitWarning")
def test_named_outputs_are_each_wrong_in_their_own_units(design):
    def predicted(unit):
        scales = pd.Series({"heat": 1.0, "rain": unit, "ice": 1.0, "snow": 1.0})
        runs = pd.DataFrame(curve(design.a.values, design.b.values)[:, 4::5], columns=scales.index)
        observed = pd.Series({"heat": 1.5, "rain": 2.0, "ice": 1.6}) * scales[:3]
        emulator = tc.emulate(tc.ensemble(design, runs * scales))
        model = tc.multi_fidelity_model(emulator, observed, sd=0.01 * scales[:3])
        fit = laplace(model)
        model.plot(fit)
        return model.predict(fit, draws=50) / scales.to_numpy()

    plain = predicted(1.0)
    np.testing.assert_allclose(plain["mean"][:3], [1.5, 2.0, 1.6], atol=0.02)
    assert plain["sd"][3] > 5 * plain["sd"][:3].max()
    xr.testing.assert_allclose(predicted(1e-6), plain, rtol=0.1, atol=0.02)


YEARS = np.arange(1.0, 31)
WALK = 0.16 * np.minimum.outer(YEARS, YEARS)


@pytest.fixture(scope="module")
def trends():
    rate = np.linspace(-1, 2, 12)
    outputs = xr.DataArray(np.outer(rate, YEARS), {"year": YEARS}, ("run", "year"))
    return tc.emulate(tc.ensemble({"rate": rate}, outputs))


@pytest.fixture(scope="module")
def record():
    return 0.5 * YEARS + np.cumsum(np.random.default_rng(0).normal(0, 0.4, 30))


def test_a_random_walk_gives_the_exact_posterior(trends, record):
    fit = laplace(tc.multi_fidelity_model(trends, record, covariance=WALK, discrepancy="none"))
    assert float(fit.posterior["rate"].mean()) == pytest.approx(record[-1] / 30, abs=0.01)
    assert float(fit.posterior["rate"].std()) == pytest.approx(0.4 / np.sqrt(30), rel=0.07)


def test_every_form_of_a_covariance_gives_the_same_model(trends, record, tmp_path):
    gaps, shuffled = YEARS % 7 == 0, np.random.default_rng(0).permutation(30)
    values, kept = np.where(gaps, np.nan, record), np.ix_(~gaps, ~gaps)
    table = pd.DataFrame({"year": YEARS, "value": values, "sd": np.sqrt(np.diag(WALK))})
    forms = [
        (values, WALK),
        (values, WALK[kept]),
        (table.iloc[shuffled], WALK[np.ix_(shuffled, shuffled)]),
        (table.iloc[shuffled], pd.DataFrame(WALK, YEARS, YEARS)),
        (tc.observations(YEARS[~gaps], record[~gaps], covariance=WALK[kept]), None),
    ]
    models = [tc.multi_fidelity_model(trends, x, covariance=matrix) for x, matrix in forms]
    tc.save(models[2], laplace(models[2]), tmp_path / "fit.nc")
    point = np.array([0.1, -1.0, 2.0, 0.5])
    densities = [LogDensity(each)(point)[0] for each in [*models, tc.load(tmp_path / "fit.nc")[0]]]
    np.testing.assert_allclose(densities, densities[0], rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": WALK[:5, :5]}, r"shape \(5, 5\), but 30 points"),
        ({"covariance": np.tril(WALK)}, "not symmetric"),
        ({"covariance": np.ones((30, 30))}, "not positive definite"),
        ({"covariance": WALK, "sd": 0.4}, "not the square root"),
        ({"covariance": "walk"}, "covariance must hold numbers"),
        ({"sd": WALK}, r"sd has shape \(30, 30\)"),
        ({"discrepancy": "gp"}, "The choices are"),
        ({"priors": {"discrepancy_range": 0}}, "fixed at 0"),
    ],
)
def test_bad_errors_are_refused(trends, record, options, message):
    with pytest.raises(ValueError, match=message):
        tc.multi_fidelity_model(trends, record, **options)


def test_a_transformed_output_is_fitted_on_its_scale_and_predicted_in_units(design):
    def fitted(outputs, observed, sd, **options):
        emulator = tc.emulate(tc.ensemble(design, outputs), **options)
        model = tc.multi_fidelity_model(emulator, observed, sd=sd)
        return model, model.predict(laplace(model), draws=20)

    logs, seen = 3 * curve(design.a.values, design.b.values), 3 * curve(0.6, 0.35) + 0.1 * X
    model, in_units = fitted(np.exp(logs), np.exp(seen), 0.05 * np.exp(seen), transform="log")
    plain = fitted(logs, seen, 0.05)[1]
    np.testing.assert_allclose(observed_values(model), seen)
    np.testing.assert_allclose(
        in_units["mean"], np.exp(plain["mean"] + plain["sd"] ** 2 / 2), rtol=2e-3
    )
    np.testing.assert_allclose(
        in_units["lower"], np.exp(plain["mean"] - 1.96 * plain["sd"]), rtol=5e-3
    )
    with pytest.raises(ValueError, match="must be positive"):
        fitted(np.exp(logs), -seen, 0.05, transform="log")
