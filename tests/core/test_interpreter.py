import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytensor.compile.builders import OpFromGraph
from scipy import stats

from terracal.core.graphs import interpret
from terracal.inference.log_density import LogDensity
from terracal.priors.specs import INTERPRETED

DTYPES = st.sampled_from(["bool", "int8", "int64", "float32", "float64"])


@given(DTYPES, DTYPES)
def test_values_and_types_are_pytensors_own(first, second):
    a, b = pt.tensor(dtype=first, shape=(3,)), pt.tensor(dtype=second, shape=(2, 1))
    outputs = [pt.log(a), a / b, pt.mul(a, b, a), pt.where(a > b, a, b), pt.sigmoid(a * 1.5)]
    values = np.array([0, 3, 7], first), np.array([[0], [2]], second)
    expected = pytensor.function([a, b], outputs, mode=INTERPRETED)(*values)
    for ours, theirs in zip(interpret([a, b], outputs)(*values), expected, strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


def test_a_length_that_turns_out_to_be_one_is_refused_not_stretched():
    a, b = pt.dvectors("a", "b")
    with pytest.raises(ValueError, match="broadcasting"):
        interpret([a, b], [a * b])(np.ones(1), np.ones(3))


def test_a_mixture_prior_needs_no_inner_function_for_threads_to_share(monkeypatch):
    monkeypatch.setattr(OpFromGraph, "perform", lambda *_: pytest.fail("an inner graph ran"))
    with pm.Model() as model:
        pm.NormalMixture("a", [0.25, 0.75], [0, 1], 1)
    value, gradient = LogDensity(model, compiled=False)(np.array([60.0]))
    assert value == pytest.approx(np.log(0.75) + stats.norm.logpdf(59))
    assert gradient == pytest.approx(-59)
