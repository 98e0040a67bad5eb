import subprocess
import sys
import time

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from multi_source_reference import wholly_compiled
from numpy.testing import assert_allclose
from pytensor.graph import Op
from scipy import stats
from toy_models import X, Y, line

import terracal as tc
from terracal.core import graphs
from terracal.core.parallel import parallel_map
from terracal.gia import simulation as gia
from terracal.inference.log_density import LogDensity
from terracal.priors.specs import INTERPRETED


def test_other_data_and_priors_reuse_the_function_and_get_their_own_answer(monkeypatch):
    cases = [(Y, 2.5), (3 - Y, 0.7)]
    point = np.array([0.4, -1])
    first = LogDensity(line({"a": pm.Normal.dist(0, 2.5)}, Y))
    monkeypatch.setattr(graphs, "_prepare", lambda *_: pytest.fail("prepared again"))
    second = LogDensity(line({"a": pm.Normal.dist(0, 0.7)}, 3 - Y))
    for density, (values, sd) in zip((first, second), cases, strict=True):
        expected = stats.norm.logpdf(values, 0.4 - X, 0.3).sum()
        expected += stats.norm.logpdf([0.4, -1], 0, [sd, 3]).sum()
        assert density(point)[0] == pytest.approx(expected, rel=1e-7)


class Scaled(Op):
    """A user's op that holds data, but says that all of its class are equal."""

    __props__, itypes, otypes = (), (pt.dvector,), (pt.dvector,)

    def __init__(self, factor):
        self.factor = factor

    def perform(self, node, inputs, storage):
        time.sleep(1e-3)  # so that threads overlap
        storage[0][0] = self.factor * inputs[0]


def scaling(factor):
    x = pt.dvector()
    return graphs.graph_function([x], [Scaled(factor)(x) + x])


def test_a_users_op_is_never_taken_for_another():
    functions = scaling(2), scaling(5)
    assert [function(np.ones(1))[0].item() for function in functions] == [3, 6]


def test_threads_do_not_share_intermediate_values():
    function, points = scaling(2), np.arange(40.0)[:, None]
    assert_allclose(parallel_map(lambda x: function(x)[0], points), 3 * points)


def test_points_are_constrained_together_as_pymc_does_singly():
    with pm.Model() as model:
        top = pm.HalfNormal("top")
        inside = pm.Uniform("inside", 0, top, shape=2)
        pm.Deterministic("sorted", pt.sort(inside * pm.Dirichlet("shares", [1.0, 2.0])))
        pm.ZeroSumNormal("contrasts", shape=3)
    density = LogDensity(model)
    points = np.random.default_rng(0).normal(size=(2, 3, density.size))
    together = density.constrain(points)
    names = [x.name for x in model.unobserved_value_vars]
    single = pytensor.function(model.value_vars, model.unobserved_value_vars, mode=INTERPRETED)
    first, *rest = np.split(points[1, 2], [1, 3, 4])
    expected = dict(zip(names, single(first[0], *rest), strict=True))
    assert set(together) == {"top", "inside", "shares", "contrasts", "sorted"}
    for name, values in together.items():
        assert_allclose(values[1, 2], expected[name], strict=True)


def test_a_model_of_many_separate_variables_is_interpreted():
    with pm.Model() as model:
        for i in range(35):  # 70 terms, so that one split is not enough
            pm.Uniform(f"u{i}", 0, 1)
    point = np.linspace(-2, 2, 35)
    value, gradient = LogDensity(model)(point)
    assert value == pytest.approx(stats.logistic.logpdf(point).sum())
    assert_allclose(gradient, -np.tanh(point / 2), atol=1e-12)


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_an_error_in_a_call_back_leaves_the_compiled_graph_as_itself(monkeypatch, error):
    def failing(*_):
        raise error

    example, point = gia.simulated_uplift(12), np.array([8.0, 0, 0])
    model = tc.gia_model(example.stations, example.prior_mean, resolution=30)
    density = wholly_compiled(model)
    before = density(point)
    with monkeypatch.context() as patch:
        patch.setattr("terracal.ops.field_normal.FieldPosterior", failing)
        with pytest.raises(error):
            density(point)
    np.testing.assert_equal(density(point), before)


WHOLE_FITS = """
import warnings
from numba.core import event
import terracal as tc
from terracal.gia import simulation as gia
from terracal.multi_source import simulation as multi_source

warnings.simplefilter("ignore", tc.FitWarning)
with event.install_recorder("numba:compile") as compilations:
    example = gia.simulated_uplift(12)
    tc.fit(tc.gia_model(example.stations, example.prior_mean, resolution=30), seed=1)
    model = tc.multi_source_model(multi_source.simulated_images(side=4, images=2).sources)
    tc.fit(model, starts=1, chains=1, tune=8, draws=8, seed=1)
print(*{e.data["dispatcher"].py_func.__qualname__ for _, e in compilations.buffer})
"""


@pytest.mark.slow
def test_a_fit_in_a_second_process_compiles_nothing():
    for _ in range(2):
        command = [sys.executable, "-c", WHOLE_FITS]
        compiled = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert compiled.split() == []
