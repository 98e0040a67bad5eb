import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from multi_source_reference import PRIORS, as_fit, make_draw, wave
from numpy.testing import assert_allclose

import terracal as tc
from terracal.core.model import internals
from terracal.prepare.covariances import covariance_of

X = np.stack(np.meshgrid(np.arange(4.0), np.arange(4.0)), -1).reshape(-1, 2)
VALUE = np.random.default_rng(0).normal(size=16)
COVARIANCE = np.exp(-np.linalg.norm(X[:, None] - X, axis=-1)) * np.outer(1 + X[:, 0], 1 + X[:, 0])


def precision_of(source):
    plain = {"bias": False, "discrepancy": "none", "priors": {"amplitude": PRIORS["amplitude"]}}
    model = tc.multi_source_model({"a": source}, wave, **plain)
    draw = make_draw(model, np.random.default_rng(0)) | {"noise_sd": np.zeros(1)}
    normal = internals(model).observations.normal(draw)
    return normal.precision_block(np.arange(source.sizes["point"]))


@given(st.permutations(range(16)), st.integers(4, 16))
def test_a_covariance_follows_any_selection_of_the_points(order, count):
    rows = order[:count]
    source = (
        tc.observations(X, VALUE, covariance=COVARIANCE).isel(point=order).isel(point=slice(count))
    )
    assert_allclose(np.linalg.inv(precision_of(source)), COVARIANCE[np.ix_(rows, rows)], atol=1e-10)


def test_missing_values_take_their_rows_and_columns_with_them():
    value, covariance = VALUE.copy(), COVARIANCE.copy()
    value[3] = covariance[3] = covariance[:, 3] = np.nan
    with pytest.warns(UserWarning, match="1 missing"):
        source = tc.observations(X, value, covariance=covariance)
    assert_allclose(covariance_of(source), np.delete(np.delete(COVARIANCE, 3, 0), 3, 1))


def test_a_covariance_can_be_assigned_to_a_source_that_was_read():
    source = tc.observations(X, VALUE).assign(covariance=(("point", "other_point"), COVARIANCE))
    assert_allclose(np.linalg.inv(precision_of(source)), COVARIANCE, atol=1e-10)


def test_a_covariance_survives_saving(tmp_path):
    source = tc.observations(X, VALUE, covariance=COVARIANCE).isel(point=[9, 2, 5, 0, 14])
    model = tc.multi_source_model({"a": source}, wave, priors=PRIORS)
    fit = as_fit(model, make_draw(model, np.random.default_rng(0)))
    tc.save(model, fit, tmp_path / "fit.nc")
    loaded, _ = tc.load(tmp_path / "fit.nc", forward=wave)
    assert_allclose(covariance_of(internals(loaded).data.sources["a"]), covariance_of(source))
    assert_allclose(tc.residuals(loaded, fit)["whitened"], tc.residuals(model, fit)["whitened"])


def test_averages_have_the_covariance_of_averages():
    source = tc.observations(X, X[:, 0] + X[:, 1], covariance=COVARIANCE)
    boxes = tc.downsample({"a": source}, 4, method="quadtree")["a"]
    averaging = (abs(boxes["x"].values[:, None] - X).max(-1) < 1) / 4
    assert_allclose(covariance_of(boxes), averaging @ COVARIANCE @ averaging.T)
    other = tc.observations(X, VALUE, covariance=3 * COVARIANCE).isel(point=slice(None, None, -1))
    assert_allclose(covariance_of(tc.stack([source, other])), COVARIANCE)


@pytest.mark.parametrize(
    ("errors", "message"),
    [
        ({"covariance": COVARIANCE[1:, 1:]}, r"shape \(15, 15\), but 16 points"),
        ({"covariance": np.diag(COVARIANCE)}, "give sd"),
        ({"covariance": np.tril(COVARIANCE)}, r"covariance\[0, 1\] = 0.*symmetric"),
        ({"covariance": np.ones((16, 16)) - 0.1 * np.eye(16)}, "not positive definite"),
        ({"covariance": -COVARIANCE}, "variances must be positive"),
        ({"covariance": np.where(COVARIANCE > 15, np.nan, COVARIANCE)}, r"\[3, 3\] = nan.*finite"),
        ({"covariance": COVARIANCE, "sd": 1.0}, "not both"),
    ],
)
def test_what_is_no_covariance_is_refused(errors, message):
    with pytest.raises(ValueError, match=message):
        tc.observations(X, VALUE, **errors)


def test_an_sd_that_contradicts_the_covariance_is_refused():
    source = tc.observations(X, VALUE, covariance=COVARIANCE)
    with pytest.raises(ValueError, match="not the square root"):
        precision_of(source.assign(sd=2 * source["sd"]))
