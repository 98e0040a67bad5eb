"""A model's log-posterior as a plain function of one unconstrained vector.

If the likelihood is `Factorised`, the coordinates on which its factors depend are *costly*, and the
others are *cheap*. Otherwise all count as cheap, and cost a full evaluation.

Categorical variables are no coordinates. They are summed out, and drawn afterwards given the rest.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import clone_replace, graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from scipy import special

from ..core.graphs import GraphFunction, graph_function
from ..core.likelihood import OBSERVED, Factorised, MarginalNormalRV
from ..core.types import Draw
from ..core.user_code import runs_behind
from ..priors.distributions import PeriodicTransform
from ..priors.links import parents_of
from ..priors.specs import INTERPRETED, is_categorical, operands, prior_draws
from .reparameterisation import shears, unconstrained

# A log-density and its gradient. Outside the support it is −∞, with a zero gradient.
type Density = Callable[[np.ndarray], tuple[float, np.ndarray]]

PERIOD = 2 * np.pi
_EDGE = PERIOD / 30
_MOST_CASES = 64
_OUTSIDE = (pm.logprob.utils.ParameterValueError, ZeroDivisionError)


class Posterior(Protocol):
    """A `Density` of all the coordinates, which any thread may call."""

    @property
    def cheap(self) -> np.ndarray:
        """Mask of the coordinates on which the covariance's factors do not depend."""

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]: ...

    def given(self, point: np.ndarray) -> Density:
        """Return the density of the cheap coordinates, with the costly ones as in ``point``."""


@dataclass(frozen=True)
class Unsplit:
    """A plain density as a `Posterior`. ``cheap`` is true throughout."""

    density: Density
    cheap: np.ndarray

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        return self.density(point)

    def given(self, point: np.ndarray) -> Density:
        return self.density


@dataclass(frozen=True)
class Window:
    """Keeps the coordinates that wrap to about one turn around a centre.

    Its edges are soft, and add up to one with those of the next turn. So the angles' distribution
    stays exactly as it was.
    """

    periodic: np.ndarray
    centre: np.ndarray

    def weighted(
        self, density: Density, block: np.ndarray, point: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """A density of the coordinates in ``block``, times the window in those."""
        (logp, gradient), periodic = density(point), self.periodic[block]
        offset = point[periodic] - self.centre[block][periodic]
        inside = (PERIOD / 2 + np.array([offset, -offset])) / _EDGE
        gradient = gradient.copy()
        gradient[periodic] += np.subtract(*special.expit(-inside)) / _EDGE
        return logp + special.log_expit(inside).sum(), gradient


@dataclass(frozen=True)
class Windowed:
    """A `Posterior` within a window. Only cheap coordinates wrap."""

    posterior: Posterior
    window: Window

    @property
    def cheap(self) -> np.ndarray:
        return self.posterior.cheap

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        return self.window.weighted(self.posterior, np.ones_like(self.cheap), point)

    def given(self, point: np.ndarray) -> Density:
        return partial(self.window.weighted, self.posterior.given(point), self.cheap)


class LogDensity:
    """A model's `Posterior`, and the way from its variables to points and back."""

    def __init__(self, model: pm.Model) -> None:
        self.model, self._cases = model, _cases(model)
        self._variables = variables = [x for x in model.free_RVs if x.name not in self._cases]
        if not variables:
            raise ValueError(
                "Every numeric parameter is fixed, so there is nothing to fit. Give one a prior."
            )
        values, centres = [model.rvs_to_values[rv] for rv in variables], _support_point(model)
        self._initial: Draw = {rv.name: centres[rv.name] for rv in variables}
        added = shears(model)
        coordinates = [
            unconstrained(model, rv) + added[rv] if rv in added else unconstrained(model, rv)
            for rv in variables
        ]
        self._unconstrain = graph_function(variables, coordinates)
        in_values = model.replace_rvs_by_values(list(added.values()))
        shifts = {model.rvs_to_values[rv]: x for rv, x in zip(added, in_values, strict=True)}
        shapes = [x.shape for x in self._unconstrain(*self._initial.values())]
        self._centre = self._flatten({})
        self.size = len(self._centre)

        point, points = pt.vector(shape=(self.size,)), pt.matrix(shape=(None, self.size))
        pieces = _unsheared(_pieces(point, values, shapes), shifts)
        constrained = clone_replace(model.replace_rvs_by_values(variables), pieces)
        self._constrain = graph_function([points], vectorize_graph(constrained, {point: points}))
        # These may hold any op of the user's, which need not vectorise.
        self._derive = graph_function(model.free_RVs, model.deterministics)

        logp, factorised = _log_posterior(model)
        if self._cases:
            each = _in_each_case(model, logp, self._cases)
            self._log_odds = graph_function([point], [clone_replace(each, pieces)])
            logp, factorised = pt.logsumexp(each), None
        costly = set(ancestors(factorised.factors)) if factorised else set()
        costly |= set(ancestors([shift for value, shift in shifts.items() if value in costly]))
        is_cheap = np.array([value not in costly for value in values])
        whole = clone_replace(logp, pieces)
        self.black_boxes = runs_behind([whole])
        try:
            self._function = graph_function([point], [whole], traced=True, gradient=True)
        except (NotImplementedError, NullTypeGradError) as error:
            raise ValueError(
                f"The model has no gradient ({error!r}). Give your own NumPy code as "
                "tc.black_box(f), in place of an op that has none."
            ) from error
        self._factorise: GraphFunction | None = None
        if factorised and is_cheap.any():
            self.cheap = np.repeat(is_cheap, [np.prod(shape, dtype=int) for shape in shapes])
            blocks, pieces = [], {}
            for own in (is_cheap, ~is_cheap):
                own_values, own_shapes = list(compress(values, own)), list(compress(shapes, own))
                blocks.append(pt.vector(shape=(int(sum(map(np.prod, own_shapes))),)))
                pieces |= _pieces(blocks[-1], own_values, own_shapes)
            pieces = _unsheared(pieces, shifts)
            given, *factors = clone_replace([factorised.log_density, *factorised.factors], pieces)
            self._factorise = graph_function(blocks[1:], factors, traced=True)
            self._given = graph_function([*blocks, *factors], [given], traced=True, gradient=True)
        else:
            self.cheap = np.ones(self.size, bool)
        turns = [isinstance(model.rvs_to_transforms[rv], PeriodicTransform) for rv in variables]
        self.periodic = (
            np.repeat(turns, [np.prod(shape, dtype=int) for shape in shapes]) & self.cheap
        )

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        return _guarded(self._function, point)

    def given(self, point: np.ndarray) -> Density:
        if not self._factorise:
            return self
        try:
            costly = point[~self.cheap]
            held = [costly, *self._factorise(costly)]
            return partial(_guarded, lambda x: self._given(x, *held))
        except _OUTSIDE:
            return _nowhere

    def constrain(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The model's variables at ``points`` (..., size), each with those leading dimensions."""
        variables = self.model.free_RVs + self.model.deterministics
        flat = np.array(points, float).reshape(-1, self.size)
        with np.errstate(all="ignore"):
            known = dict(zip(self._initial, self._constrain(flat), strict=True))
            if self._cases:
                drawn = [self._drawn_case(point) for point in flat]
                known |= {name: codes[drawn] for name, codes in self._cases.items()}
            columns = [known[rv.name] for rv in self.model.free_RVs]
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
        columns = _draw(self._variables, count + 1, rng)
        return [{name: column[i] for name, column in columns.items()} for i in range(count)]

    def _drawn_case(self, point: np.ndarray) -> int:
        """The point's own digits are the seed, so that no job or check changes the draw."""
        (log_odds,) = self._log_odds(point.copy())
        noise = np.random.default_rng(point.view(np.uint64)).gumbel(size=len(log_odds))
        return int(np.argmax(log_odds + noise))

    def _flatten(self, draw: Draw) -> np.ndarray:
        given = [
            np.broadcast_to(draw.get(name, centre), centre.shape).astype(centre.dtype)
            for name, centre in self._initial.items()
        ]
        with np.errstate(all="ignore"):
            return np.concatenate([x.ravel() for x in self._unconstrain(*given)])


def _pieces(
    point: TensorVariable, values: Sequence[TensorVariable], shapes: Sequence[tuple[int, ...]]
) -> dict[TensorVariable, TensorVariable]:
    """Each value's part of a vector that holds them one after another."""
    edges = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes)])
    return {
        value: value.type.filter_variable(point[a:b].reshape(shape) if shape else point[a])
        for value, shape, a, b in zip(values, shapes, edges, edges[1:], strict=False)
    }


def _unsheared(
    pieces: dict[TensorVariable, TensorVariable], shifts: dict[TensorVariable, TensorVariable]
) -> dict[TensorVariable, TensorVariable]:
    """Return the values again, from coordinates to which some have had a shift added."""
    pairs = zip(shifts, clone_replace(list(shifts.values()), pieces), strict=True)
    return pieces | {value: pieces[value] - shift for value, shift in pairs}


def _cases(model: pm.Model) -> Draw:
    """Each categorical variable's value, in every combination that their priors allow."""
    allowed = {}
    for rv in (rv for rv in model.free_RVs if model.rvs_to_values[rv] in model.discrete_value_vars):
        if not is_categorical(rv) or rv.ndim or parents_of(rv):
            raise ValueError("The model has discrete variables. Fit it with pm.sample.")
        allowed[rv.name] = np.flatnonzero(operands(rv)[0].eval(mode=INTERPRETED))
    if (count := math.prod(map(len, allowed.values()))) > _MOST_CASES:
        raise ValueError(
            f"The labels of {', '.join(allowed)} make {count} combinations, and up to "
            f"{_MOST_CASES} can be summed over. Fix some by their priors, or use pm.sample."
        )
    grids = np.meshgrid(*allowed.values(), indexing="ij")
    return {name: grid.ravel() for name, grid in zip(allowed, grids, strict=True)}


def _in_each_case(model: pm.Model, logp: TensorVariable, cases: Draw) -> TensorVariable:
    values = [model.rvs_to_values[model[name]] for name in cases]
    fixed = (map(pt.constant, codes) for codes in zip(*cases.values(), strict=True))
    return pt.stack([graph_replace(logp, list(zip(values, own, strict=True))) for own in fixed])


def _log_posterior(model: pm.Model) -> tuple[TensorVariable, Factorised | None]:
    """In the value variables; and again by way of the likelihood's factors, if it offers that."""
    observed = model.named_vars.get(OBSERVED)
    if observed not in model.observed_RVs or not isinstance(observed.owner.op, MarginalNormalRV):
        return model.logp(), None
    rest = model.logp([x for x in model.basic_RVs + model.potentials if x is not observed])
    inputs = model.rvs_to_values[observed], *model.replace_rvs_by_values(observed.owner.inputs[2:])
    factorised = observed.owner.op.factorised(*inputs)
    whole = factorised and Factorised(rest + factorised.log_density, factorised.factors)
    return rest + observed.owner.op.log_density(*inputs), whole


def _guarded(
    function: Callable[[np.ndarray], Sequence[np.ndarray]], point: np.ndarray
) -> tuple[float, np.ndarray]:
    try:
        logp, gradient = function(np.array(point, float))
    except _OUTSIDE:
        return _nowhere(point)
    return (
        (float(logp), gradient)
        if math.isfinite(logp) and np.isfinite(gradient).all()
        else _nowhere(point)
    )


def _nowhere(point: np.ndarray) -> tuple[float, np.ndarray]:
    return -np.inf, np.zeros(len(point))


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
