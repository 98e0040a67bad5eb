"""A model's log-posterior as a plain function of one unconstrained vector."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import Mode, SharedVariable, get_mode
from pytensor.graph import Constant, FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.link.numba.dispatch.basic import numba_funcify_ensure_cache, numba_njit

from ..core.model import Draw
from ..priors.specs import INTERPRETED

# Rewrites look for these constants, so they stay in the graph.
_STRUCTURAL = (0.0, 0.5, 1.0, 2.0, np.inf)
_STABLE = Mode(linker="py", optimizer="fast_compile").including("stabilize", "merge")


class LogDensity:
    """``density(point)`` is the log-posterior and its gradient, from any thread.

    Outside the support it is −∞, with a zero gradient. With ``compiled``, the whole graph is
    one Numba function that releases the GIL. Without, only the ops' kernels are compiled, which
    is quicker for up to a few thousand calls.
    """

    def __init__(self, model: pm.Model, *, compiled: bool) -> None:
        if model.discrete_value_vars:
            raise ValueError("The model has discrete variables. Fit it with pm.sample.")
        if not model.free_RVs:
            raise ValueError(
                "Every parameter is fixed, so there is nothing to fit. Give one a prior."
            )
        self._model = model
        variables, values = model.free_RVs, model.value_vars
        self._initial: Draw = _support_point(model)
        unconstrained = [self._forward(rv) for rv in variables]
        self._unconstrain = _interpret(variables, unconstrained)
        shapes = [x.shape for x in self._unconstrain(*self._initial.values())]
        edges = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)])
        self.size = int(edges[-1])

        point = pt.vector("point", shape=(self.size,))
        pieces = {
            value: value.type.filter_variable(point[a:b].reshape(shape) if shape else point[a])
            for value, shape, a, b in zip(values, shapes, edges, edges[1:], strict=False)
        }
        self._named = variables + model.deterministics
        constrained = clone_replace(model.replace_rvs_by_values(self._named), pieces)
        self._constrain = _interpret([point], constrained)
        logp = rewrite_pregrad(clone_replace(model.logp(), pieces))
        outputs = [logp, pytensor.grad(logp, point)]
        self._function = (
            _compile(point, outputs) if compiled else interpret_per_thread([point], outputs)
        )

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            with np.errstate(all="ignore"):
                logp, gradient = self._function(np.array(point, float))
        except (pm.logprob.utils.ParameterValueError, ZeroDivisionError):
            return -np.inf, np.zeros(self.size)
        if np.isfinite(logp) and np.isfinite(gradient).all():
            return float(logp), gradient
        return -np.inf, np.zeros(self.size)

    def constrain(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The model's variables at ``points`` (..., size), each with those leading dimensions."""
        with np.errstate(all="ignore"):
            rows = [self._constrain(point) for point in points.reshape(-1, self.size)]
        return {
            variable.name: np.reshape(column, points.shape[:-1] + column[0].shape)
            for variable, column in zip(self._named, zip(*rows, strict=True), strict=True)
        }

    def unconstrain(self, draw: Draw) -> np.ndarray:
        """The point of ``draw``. What it omits, or puts outside the prior, is centred."""

        def flatten(values: Draw) -> np.ndarray:
            given = [
                np.broadcast_to(values.get(name, centre), centre.shape).astype(float)
                for name, centre in self._initial.items()
            ]
            with np.errstate(all="ignore"):
                return np.concatenate([x.ravel() for x in self._unconstrain(*given)])

        point = flatten(draw)
        return np.where(np.isfinite(point), point, flatten({}))

    def prior_draws(self, count: int, rng: np.random.Generator) -> list[Draw]:
        """Draws of the free variables, leaving out those whose prior is improper."""
        columns = {}
        for rv in self._model.free_RVs:
            try:
                draws = pm.draw(rv, count + 1, random_seed=rng, mode=INTERPRETED)
            except NotImplementedError:
                continue
            columns[rv.name] = draws
        return [{name: column[i] for name, column in columns.items()} for i in range(count)]

    def _forward(self, rv: Any) -> Any:
        transform = self._model.rvs_to_transforms[rv]
        return rv if transform is None else transform.forward(rv, *rv.owner.inputs)


def _support_point(model: pm.Model) -> Draw:
    expressions = pm.initial_point.make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=False,
    )
    values = _interpret([], expressions)()
    return {rv.name: np.asarray(x) for rv, x in zip(model.free_RVs, values, strict=True)}


def _interpret(inputs: Sequence[Any], outputs: Sequence[Any], mode: Mode = INTERPRETED) -> Any:
    return pytensor.function(list(inputs), list(outputs), mode=mode, on_unused_input="ignore")


def interpret_per_thread(inputs: Sequence[Any], outputs: list[Any]) -> Callable[..., Any]:
    """A PyTensor function keeps its intermediate values, so each thread needs a copy."""
    original = _interpret(inputs, outputs, _STABLE)
    local, lock = threading.local(), threading.Lock()

    def function(*arguments: np.ndarray) -> Any:
        if not hasattr(local, "copy"):
            with lock:
                local.copy = original.copy()
        return local.copy(*arguments)

    return function


def _compile(point: Any, outputs: list[Any]) -> Callable[[np.ndarray], Any]:
    """Compile with the data as arguments, so that other data and prior scales reuse the cache."""
    data = [x for x in graph_inputs(outputs) if _is_data(x)]
    values = [x.get_value(borrow=True) if isinstance(x, SharedVariable) else x.data for x in data]
    values = [np.require(value, requirements=["C", "W"]) for value in values]
    slots = [x.type() for x in data]
    outputs = clone_replace(outputs, dict(zip(data, slots, strict=True)))
    graph = FunctionGraph([point, *slots], outputs, clone=True)
    pytensor.compile.aliasing.add_supervisor_to_fgraph(
        graph, [pytensor.In(x, mutable=False) for x in graph.inputs]
    )
    get_mode("NUMBA").optimizer.rewrite(graph)
    function, key = numba_funcify_ensure_cache(graph)
    released = numba_njit(function.py_func, final_function=True, nogil=True, cache=key is not None)
    return lambda x: released(x, *values)


def _is_data(x: Any) -> bool:
    if not isinstance(x.type, pt.TensorType):
        return False
    if isinstance(x, Constant) and x.data.size <= 16:
        return x.dtype.startswith("float") and not np.isin(abs(x.data), _STRUCTURAL).all()
    return isinstance(x, Constant | SharedVariable)
