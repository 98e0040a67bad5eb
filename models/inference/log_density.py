"""A model's log-posterior as a plain function of one unconstrained vector.

If the likelihood is `Factorised`, the coordinates on which its factors depend are *costly*, and the
others are *cheap*. Otherwise all count as cheap, and cost a full evaluation.

Categorical variables are no coordinates. They are summed out, and drawn afterwards given the rest.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import clone_replace, graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from scipy import special

from ..core.graphs import GraphFunction, graph_function
from ..core.likelihood import OBSERVED, Factorised, MarginalNormalRV, observed_values
from ..core.types import Draw
from ..core.user_code import black_box_runs_in
from ..priors.distributions import PeriodicTransform
from ..priors.links import parents_of
from ..priors.specs import INTERPRETED, is_categorical, operands, prior_draws
from .reparameterisation import shears, unconstrained

# A log-density and its gradient. Outside the support it is −∞, with a zero gradient.
type Density = Callable[[np.ndarray], tuple[float, np.ndarray]]
type Shapes = dict[TensorVariable, tuple[int, ...]]
type Replacements = dict[TensorVariable, TensorVariable]

PERIOD = 2 * np.pi
_EDGE = PERIOD / 30  # the width of a `Window`'s edge
_MAX_CASES = 64
_MAX_SMALL_OBSERVATIONS = 100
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
    """A plain density as a `Posterior` of one block, whose mask ``cheap`` is true throughout."""

    density: Density
    cheap: np.ndarray

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        return self.density(point)

    def given(self, point: np.ndarray) -> Density:
        return self.density


@dataclass(frozen=True)
class Window:
    """A window function that keeps the periodic coordinates to about one period around a centre.

    Its edges are soft, and add up to one with those of the next period. So the angles' distribution
    stays exactly as it was.
    """

    periodic: np.ndarray
    centre: np.ndarray

    def weighted(
        self, density: Density, block: np.ndarray, point: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Evaluate a density of the coordinates in ``block``, times the window in those."""
        logp, gradient = density(point)
        periodic = self.periodic[block]
        offset = point[periodic] - self.centre[block][periodic]
        inside = (PERIOD / 2 + np.array([offset, -offset])) / _EDGE
        gradient = gradient.copy()
        gradient[periodic] += np.subtract(*special.expit(-inside)) / _EDGE
        return logp + special.log_expit(inside).sum(), gradient


@dataclass(frozen=True)
class Windowed:
    """A `Posterior` within a window. Only cheap coordinates are periodic."""

    posterior: Posterior
    window: Window

    @property
    def cheap(self) -> np.ndarray:
        return self.posterior.cheap

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        return self.window.weighted(self.posterior, np.ones_like(self.cheap), point)

    def given(self, point: np.ndarray) -> Density:
        return partial(self.window.weighted, self.posterior.given(point), self.cheap)


class _BlockFunctions(NamedTuple):
    is_cheap: list[bool]  # for each value variable
    factorise: GraphFunction  # from the costly coordinates to the factors
    given: GraphFunction  # from both blocks and the factors to the log-density and cheap gradient


class LogDensity:
    """A model's `Posterior`, and the way from its variables to points and back."""

    def __init__(self, model: pm.Model) -> None:
        self.model, self._cases = model, _cases(model)
        self._variables = variables = [x for x in model.free_RVs if x.name not in self._cases]
        if not variables:
            raise ValueError(
                "Every numeric parameter is fixed, so there is nothing to fit. Give one a prior."
            )
        centres, added = _support_point(model), shears(model)
        self._initial: Draw = {rv.name: centres[rv.name] for rv in variables}
        coordinates = [
            unconstrained(model, rv) + added[rv] if rv in added else unconstrained(model, rv)
            for rv in variables
        ]
        self._unconstrain = graph_function(variables, coordinates)
        self._centre = self._flatten({})
        self.size = len(self._centre)

        # PyMC's value variables, with their shapes and what the coordinates add to them.
        values = [model.rvs_to_values[rv] for rv in variables]
        initial_values = self._unconstrain(*self._initial.values())
        shapes = {value: x.shape for value, x in zip(values, initial_values, strict=True)}
        sizes = [x.size for x in initial_values]
        in_values = model.replace_rvs_by_values(list(added.values()))
        shifts = {model.rvs_to_values[rv]: x for rv, x in zip(added, in_values, strict=True)}

        point, pieces = _joined(shapes)
        pieces = _unsheared(pieces, shifts)
        points = pt.matrix(shape=(None, self.size))
        constrained = clone_replace(model.replace_rvs_by_values(variables), pieces)
        self._constrain = graph_function([points], vectorize_graph(constrained, {point: points}))
        # These may hold any op of the user's, which need not vectorise.
        self._derive = graph_function(model.free_RVs, model.deterministics, traced=True)

        logp, factorised = _log_posterior(model)
        if self._cases:
            by_case = _in_each_case(model, logp, self._cases)
            self._log_odds = graph_function([point], [clone_replace(by_case, pieces)], traced=True)
            logp, factorised = pt.logsumexp(by_case), None
        logp = clone_replace(logp, pieces)
        self.black_boxes = black_box_runs_in([logp])
        try:
            self._function = graph_function([point], [logp], traced=True, gradient=True)
        except (NotImplementedError, NullTypeGradError) as error:
            raise ValueError(
                f"The model has no gradient ({error!r}). Give your own NumPy code as "
                "tc.black_box(f), in place of an op that has none."
            ) from error

        self._blocks = _in_blocks(factorised, shapes, shifts) if factorised else None
        self.cheap = np.repeat(
            self._blocks.is_cheap if self._blocks else [True] * len(sizes), sizes
        )
        is_angle = [isinstance(model.rvs_to_transforms[rv], PeriodicTransform) for rv in variables]
        self.periodic = np.repeat(is_angle, sizes) & self.cheap

    @property
    def is_small(self) -> bool:
        """Whether the costly part is a covariance so small that a gradient is mostly Python."""
        if self.cheap.all() or self.black_boxes:
            return False
        return observed_values(self.model).size <= _MAX_SMALL_OBSERVATIONS

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        return _guarded(self._function, point)

    def given(self, point: np.ndarray) -> Density:
        if self._blocks is None:
            return self
        _, factorise, given = self._blocks
        costly = point[~self.cheap]
        try:
            factors = factorise(costly)
        except _OUTSIDE:
            return _nowhere
        return partial(_guarded, lambda cheap: given(cheap, costly, *factors))

    def constrain(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return the model's variables at ``points`` (..., size), with those leading dimensions."""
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
        """Return a draw's point. What it omits, or puts outside the prior, is centred."""
        point = self._flatten(draw)
        return np.where(np.isfinite(point), point, self._centre)

    def prior_draws(self, count: int, rng: np.random.Generator) -> list[Draw]:
        """Draw the free variables from their priors, leaving out any that is improper."""
        columns = _draw(self._variables, count + 1, rng)
        return [{name: column[i] for name, column in columns.items()} for i in range(count)]

    def _drawn_case(self, point: np.ndarray) -> int:
        """Draw the categories by the Gumbel-max trick, seeded by the point so that it repeats."""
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


def _joined(shapes: Shapes) -> tuple[TensorVariable, Replacements]:
    """Return a vector that holds the values one after another, and each one's part of it."""
    edges = np.cumsum([0, *map(math.prod, shapes.values())]).tolist()
    vector = pt.vector(shape=(edges[-1],))
    return vector, {
        value: value.type.filter_variable(vector[a:b].reshape(shape) if shape else vector[a])
        for (value, shape), (a, b) in zip(shapes.items(), pairwise(edges), strict=True)
    }


def _in_blocks(
    factorised: Factorised, shapes: Shapes, shifts: Replacements
) -> _BlockFunctions | None:
    """Split the values by whether the factors depend on them, or return None if all do."""
    costly = set(ancestors(factorised.factors))
    costly |= set(ancestors([shift for value, shift in shifts.items() if value in costly]))
    if costly.issuperset(shapes):
        return None
    cheap_vector, cheap_pieces = _joined({x: shapes[x] for x in shapes if x not in costly})
    costly_vector, costly_pieces = _joined({x: shapes[x] for x in shapes if x in costly})
    pieces = _unsheared(cheap_pieces | costly_pieces, shifts)
    logp, *factors = clone_replace([factorised.log_density, *factorised.factors], pieces)
    return _BlockFunctions(
        [value not in costly for value in shapes],
        graph_function([costly_vector], factors, traced=True),
        graph_function([cheap_vector, costly_vector, *factors], [logp], traced=True, gradient=True),
    )


def _unsheared(pieces: Replacements, shifts: Replacements) -> Replacements:
    """Return the values again, from coordinates to which some have had a shift added."""
    pairs = zip(shifts, clone_replace(list(shifts.values()), pieces), strict=True)
    return pieces | {value: pieces[value] - shift for value, shift in pairs}


def _cases(model: pm.Model) -> Draw:
    """Return each categorical variable's value, in every combination that their priors allow."""
    allowed = {}
    for rv in (rv for rv in model.free_RVs if model.rvs_to_values[rv] in model.discrete_value_vars):
        if not is_categorical(rv) or rv.ndim or parents_of(rv):
            raise ValueError("The model has discrete variables. Fit it with pm.sample.")
        allowed[rv.name] = np.flatnonzero(operands(rv)[0].eval(mode=INTERPRETED))
    if (count := math.prod(map(len, allowed.values()))) > _MAX_CASES:
        raise ValueError(
            f"The labels of {', '.join(allowed)} make {count} combinations, and up to "
            f"{_MAX_CASES} can be summed over. Fix some by their priors, or use pm.sample."
        )
    grids = np.meshgrid(*allowed.values(), indexing="ij")
    return {name: grid.ravel() for name, grid in zip(allowed, grids, strict=True)}


def _in_each_case(model: pm.Model, logp: TensorVariable, cases: Draw) -> TensorVariable:
    values = [model.rvs_to_values[model[name]] for name in cases]
    terms = [
        graph_replace(logp, list(zip(values, map(pt.constant, codes), strict=True)))
        for codes in zip(*cases.values(), strict=True)
    ]
    return pt.stack(terms)


def _log_posterior(model: pm.Model) -> tuple[TensorVariable, Factorised | None]:
    """Return the log-posterior of the value variables, and its factorised form if it has one."""
    observed = model.named_vars.get(OBSERVED)
    if observed not in model.observed_RVs or not isinstance(observed.owner.op, MarginalNormalRV):
        return model.logp(), None
    rest = model.logp([x for x in model.basic_RVs + model.potentials if x is not observed])
    inputs = model.rvs_to_values[observed], *model.replace_rvs_by_values(observed.owner.inputs[2:])
    factorised = observed.owner.op.factorised(*inputs)
    if factorised:
        factorised = factorised._replace(log_density=rest + factorised.log_density)
    return rest + observed.owner.op.log_density(*inputs), factorised


def _guarded(
    function: Callable[[np.ndarray], Sequence[np.ndarray]], point: np.ndarray
) -> tuple[float, np.ndarray]:
    try:
        logp, gradient = function(np.array(point, float))
    except _OUTSIDE:
        return _nowhere(point)
    if math.isfinite(logp) and np.isfinite(gradient).all():
        return float(logp), gradient
    return _nowhere(point)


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
