"""A model's log-posterior as a plain function of one unconstrained vector."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.tensor import TensorVariable

from ..core.graphs import graph_function
from ..core.types import Draw
from ..priors.specs import prior_draws


class LogDensity:
    """``density(point)`` is the log-posterior and its gradient, from any thread.

    Outside the support it is −∞, with a zero gradient. For ``compiled``, see `graph_function`.
    """

    def __init__(self, model: pm.Model, *, compiled: bool) -> None:
        if model.discrete_value_vars:
            raise ValueError("The model has discrete variables. Fit it with pm.sample.")
        if not model.free_RVs:
            raise ValueError(
                "Every parameter is fixed, so there is nothing to fit. Give one a prior."
            )
        self.model = model
        variables, values = model.free_RVs, model.value_vars
        self._initial: Draw = _support_point(model)
        self._unconstrain = graph_function(variables, [self._forward(rv) for rv in variables])
        shapes = [x.shape for x in self._unconstrain(*self._initial.values())]
        edges = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)])
        self.size, self._centre = int(edges[-1]), self._flatten({})

        point, points = pt.vector(shape=(self.size,)), pt.matrix(shape=(None, self.size))
        pieces = {
            value: value.type.filter_variable(point[a:b].reshape(shape) if shape else point[a])
            for value, shape, a, b in zip(values, shapes, edges, edges[1:], strict=False)
        }
        constrained = clone_replace(model.replace_rvs_by_values(variables), pieces)
        self._constrain = graph_function([points], vectorize_graph(constrained, {point: points}))
        # These may hold any op of the user's, which need not vectorise.
        self._derive = graph_function(variables, model.deterministics)
        logp = clone_replace(model.logp(), pieces)
        self._function = graph_function([point], [logp], compiled=compiled, gradient=True)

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
        variables = self.model.free_RVs + self.model.deterministics
        with np.errstate(all="ignore"):
            columns = list(self._constrain(np.array(points, float).reshape(-1, self.size)))
            if self.model.deterministics:
                rows = [self._derive(*map(np.asarray, row)) for row in zip(*columns, strict=True)]
                columns += map(np.array, zip(*rows, strict=True))
        return {
            variable.name: column.reshape(points.shape[:-1] + column.shape[1:])
            for variable, column in zip(variables, columns, strict=True)
        }

    def unconstrain(self, draw: Draw) -> np.ndarray:
        """The point of ``draw``. What it omits, or puts outside the prior, is centred."""
        point = self._flatten(draw)
        return np.where(np.isfinite(point), point, self._centre)

    def prior_draws(self, count: int, rng: np.random.Generator) -> list[Draw]:
        """Draws of the free variables, leaving out those whose prior is improper."""
        columns = _draw(self.model.free_RVs, count + 1, rng)
        return [{name: column[i] for name, column in columns.items()} for i in range(count)]

    def _flatten(self, draw: Draw) -> np.ndarray:
        given = [
            np.broadcast_to(draw.get(name, centre), centre.shape).astype(centre.dtype)
            for name, centre in self._initial.items()
        ]
        with np.errstate(all="ignore"):
            return np.concatenate([x.ravel() for x in self._unconstrain(*given)])

    def _forward(self, rv: TensorVariable) -> TensorVariable:
        transform = self.model.rvs_to_transforms[rv]
        return rv if transform is None else transform.forward(rv, *rv.owner.inputs)


def _draw(variables: Sequence[TensorVariable], count: int, rng: np.random.Generator) -> Draw:
    if (columns := prior_draws(variables, count, rng)) is None:
        parts = [_draw([rv], count, rng) for rv in variables] if len(variables) > 1 else []
        return {name: column for part in parts for name, column in part.items()}
    return {rv.name: column for rv, column in zip(variables, columns, strict=True)}


def _support_point(model: pm.Model) -> Draw:
    expressions = pm.initial_point.make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=False,
    )
    values = graph_function([], expressions)()
    return {rv.name: np.asarray(x) for rv, x in zip(model.free_RVs, values, strict=True)}
