import sys
from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytensor.compile.builders import OpFromGraph
from pytensor.raise_op import Assert
from pytensor.tensor.sort import SortOp
from scipy import stats

from terracal.core.graphs import graph_function
from terracal.core.interpreter import InterpretedGraph
from terracal.core.parallel import parallel_map
from terracal.core.tape import TracedGraph
from terracal.inference.log_density import LogDensity
from terracal.priors.specs import INTERPRETED

DTYPES = st.sampled_from(["bool", "int8", "int64", "float32", "float64"])


@given(DTYPES, DTYPES, st.booleans(), st.booleans(), st.booleans())
def test_values_and_types_are_pytensors(first, second, scalar, stable, traced):
    a, b = pt.tensor(dtype=first, shape=(3,)), pt.tensor(dtype=second, shape=(2, 1))
    outputs = [pt.log(a), a / b, pt.mul(a, b, a), pt.where(a > b, a, b), pt.sigmoid(a * 1.5)]
    outputs += [a + b, pt.add(a, b, a), a.sum(), a[1:], pt.fill(a, b), a.astype(second), b[1, 0]]
    if scalar:
        x, y = a[2], b[1, 0]
        outputs = [pt.log(x), x / y, pt.add(x, y, x), pt.where(x > y, x, y), x.astype(second)]
    values = np.array([0, 3, 7], first), np.array([[0], [2]], second)
    expected = pytensor.function([a, b], outputs, mode=INTERPRETED)(*values)
    graph = InterpretedGraph([a, b], outputs, stable)
    results = (TracedGraph(graph, []) if traced else graph)(*values)
    for ours, theirs in zip(results, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-15, strict=True)


@given(st.lists(st.integers(-4, 3), max_size=6), st.sampled_from([0, 1, 3, 12]), st.booleans())
def test_indexing_and_its_gradient_are_pytensors(rows, width, transposed):
    a, index = pt.dmatrix(), pt.lvector()
    x = a.T if transposed else a
    parts = [x[index], x[index[:, None]], x[1], x[1:, ::2], x.sum(1)[index], x[index].inc(2.0)]
    parts += [x[index].set(x[index]), x[0].set(1.0), pt.concatenate([x, 2 * x], axis=-1)]
    outputs = [*parts, *(pytensor.grad((part**2).sum(), a) for part in parts)]
    values = np.arange(4.0 * width).reshape((width, 4) if transposed else (4, width))
    arguments = values, np.array(rows, "int64")
    expected = pytensor.function([a, index], outputs, mode=INTERPRETED)(*arguments)
    graph = InterpretedGraph([a, index], outputs, False)
    for results in graph(*arguments), TracedGraph(graph, arguments[1:])(values):
        for ours, theirs in zip(results, expected, strict=True):
            np.testing.assert_array_equal(ours, theirs, strict=True)
    np.testing.assert_array_equal(values.ravel(), np.arange(values.size))


@pytest.mark.parametrize("traced", [False, True])
def test_failed_checks_and_wrong_splits_are_refused(traced):
    a, sizes = pt.dvector(), pt.lvector()
    program = graph_function(
        [a, sizes], pt.split(Assert("too low")(a, a[0] > 0), sizes, n_splits=2), traced=traced
    )
    assert [x.tolist() for x in program(np.ones(3), np.array([1, 2]))] == [[1], [1, 1]]
    with pytest.raises(AssertionError, match="too low"):
        program(np.zeros(3), np.array([1, 2]))
    for wrong in ([1, 1], [4, -1]):
        with pytest.raises(ValueError, match="Split sizes"):
            program(np.ones(3), np.array(wrong))


def test_a_long_sum_counts_its_booleans():
    a, b = pt.tensor(dtype="bool", shape=(2,)), pt.tensor(dtype="int8", shape=(2,))
    program = InterpretedGraph([a, b], [pt.add(a, a, b)], stable=False)
    assert program(np.array([True, False]), np.array([3, 3], "int8"))[0].tolist() == [5, 3]


def test_a_length_that_turns_out_to_be_one_is_refused_not_stretched():
    a, b = pt.dvectors("a", "b")
    with pytest.raises(ValueError, match="broadcasting"):
        InterpretedGraph([a, b], [a * b])(np.ones(1), np.ones(3))


def test_a_mixture_prior_needs_no_inner_function_for_threads_to_share(monkeypatch):
    monkeypatch.setattr(OpFromGraph, "perform", lambda *_: pytest.fail("an inner graph ran"))
    with pm.Model() as model:
        pm.NormalMixture("a", [0.25, 0.75], [0, 1], 1)
    value, gradient = LogDensity(model)(np.array([60.0]))
    assert value == pytest.approx(np.log(0.75) + stats.norm.logpdf(59))
    assert gradient == pytest.approx(-59)


def test_what_depends_on_the_data_alone_is_done_once(monkeypatch):
    a, sorts, sort = pt.dvector(), [], SortOp.perform
    monkeypatch.setattr(SortOp, "perform", lambda *given: (sorts.append(0), sort(*given)))
    fixed = pt.exp(pt.sort(pytensor.shared(np.log([3.0, 2.0]))))
    function = graph_function([a], [(a * fixed + fixed) * fixed], traced=True)
    function(np.ones(2))
    sorts.clear()
    results = [function(np.full(2, value))[0] for value in (0.0, 1.0, 0.0)]
    np.testing.assert_allclose(results, [[4, 9], [8, 18], [4, 9]])
    assert not sorts


@given(st.lists(st.floats(allow_subnormal=False), min_size=2, max_size=2))
def test_every_instruction_of_the_tape_is_numpys_at_any_number(values):
    ours, theirs = (function(np.array(values)) for function in every_instruction())
    np.testing.assert_allclose(np.hstack(ours), np.hstack(theirs), rtol=1e-13, atol=1e-300)


@cache
def every_instruction():
    x = pt.dvector()
    a, b = x[0], x[1]
    unary = pt.neg, pt.sqr, pt.sqrt, pt.exp, pt.log, pt.expm1, pt.log1p, pt.sigmoid, pt.softplus
    outputs = [f(a) for f in (*unary, pt.sin, pt.cos, pt.floor, pt.abs)]
    binary = pt.mul, pt.add, pt.sub, pt.true_div, pt.pow, pt.lt, pt.le, pt.gt, pt.ge, pt.eq, pt.neq
    outputs += [f(a, b) for f in binary] + [(a > 0) & (b > 0), (a > 0) | (b > 0), x.prod()]
    outputs += [pt.where(a, a, b), (x > 0).all(), (x > 0).any(), a**2]
    graph = InterpretedGraph([x], outputs, stable=False)
    return TracedGraph(graph, []), graph


def test_a_model_of_small_variables_needs_no_numpy_call_once_traced(monkeypatch):
    with pm.Model() as model:
        pm.Normal("mean", pm.Uniform("centre", 0, 2), pm.LogNormal("scale", shape=3))
    density, calls = LogDensity(model), []
    density(np.zeros(7))
    sys.setprofile(lambda frame, event, _: calls.append(event == "call"))
    try:
        density(np.ones(7))
    finally:
        sys.setprofile(None)
    assert sum(calls) < 30, "the graph has over a hundred nodes"


@pytest.mark.parametrize("size", [4, 4000])
def test_a_shape_that_follows_the_values_leaves_the_tape(size):
    x = pt.dvector()
    positive = x[x > 0]
    function = graph_function([x], [(2 * positive).sum() / positive.shape[0]], traced=True)
    for lowest in 1, -1, -2:
        values = np.linspace(lowest, 3, size)
        assert function(values)[0] == pytest.approx(2 * values[values > 0].mean())


def test_a_branch_that_is_not_taken_does_not_spoil_the_gradient():
    x = pt.dvector()
    function = graph_function([x], [pt.where(x > 0, pt.sqrt(x), 0).sum()], gradient=True)
    np.testing.assert_array_equal(function(np.array([-1.0, 4.0]))[1], [0, 0.25])


def test_loops_and_batched_algebra_run_from_several_threads():
    x = pt.dscalar()
    powers = pytensor.scan(
        lambda last, x: last * x, outputs_info=x, non_sequences=x, n_steps=3, return_updates=False
    )
    roots = pt.linalg.cholesky(powers[:, None, None] * np.eye(2))[:, 0, 0]
    function = graph_function([x], [roots[-1]], gradient=True)
    values = np.linspace(1, 3, 30)
    results = parallel_map(lambda value: function(np.array(value)), values, threads=4)
    np.testing.assert_allclose(results, np.c_[values**2, 2 * values])
