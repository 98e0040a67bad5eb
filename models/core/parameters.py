"""One model's parameters: the prior chosen for each, its variable, and its draws in a fit."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import arviz_base
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from ..priors.distributions import opposite_widest_gap
from ..priors.links import linked, traced
from ..priors.parameters import Parameter, PriorChoice, as_layers, choose_priors, unknown_name
from ..priors.specs import (
    INTERPRETED,
    Spec,
    create_variable,
    is_angle,
    is_distribution,
    is_fixed,
    period_of,
    piece_name,
    static_shape,
)
from ..priors.student import INFLATION
from .fingerprint import Fingerprint
from .graphs import graph_function
from .likelihood import OBSERVATION, OBSERVED, OUTLIER_SD
from .types import Draw

_LARGEST_DERIVED = 50  # numbers; a larger deterministic is a map, not a parameter


class Declaration(NamedTuple):
    """What a model's user may give priors, the named sets of them, and their dimensions' labels."""

    parameters: Sequence[Parameter]
    named_sets: Mapping[str, Mapping[str, Spec]]
    coords: Mapping[str, Sequence[Hashable]] = {}
    # From draws of all the parameters, other quantities. They are no variables of the model, so
    # that its user may give a deterministic any name.
    derive: Callable[[xr.Dataset], xr.Dataset] | None = None


def held_values(fit: xr.DataTree) -> Draw:
    """Return what ``tc.fit`` estimated once and then held, for Student's errors or for outliers."""
    constants = fit.children.get("constant_data", xr.DataTree()).dataset
    return {name: constants[name].values for name in (INFLATION, OUTLIER_SD) if name in constants}


def _together(angles: np.ndarray, rv: TensorVariable) -> np.ndarray:
    """Cut where there are fewest, and with their median in the prior's own turn."""
    flat, (lower, turn) = angles.reshape(-1, *angles.shape[2:]), period_of(rv)
    turns = -np.round((flat - opposite_widest_gap(flat, turn)) / turn)
    turns -= (np.median(flat + turn * turns, axis=0) - lower) // turn
    return (flat + turn * turns).reshape(angles.shape)


class Parameters:
    """The declared parameters of ``model``, with the user's ``priors`` laid over the defaults."""

    def __init__(self, model: pm.Model, declaration: Declaration, priors: PriorChoice) -> None:
        parameters, named_sets, coords, self._derive = declaration
        self.model = model
        self.declared = {parameter.name: parameter for parameter in parameters}
        for name in self.declared:
            if name in (OBSERVED, OBSERVATION, INFLATION, OUTLIER_SD, "chain", "draw", *coords):
                raise ValueError(f"The name {name!r} is taken. Rename that parameter.")
        self.layers = [traced(layer, self._placeholder) for layer in as_layers(priors)]
        self.chosen = choose_priors(parameters, self.layers, named_sets, coords)
        self.fingerprint = Fingerprint(model, self.chosen)
        self.variables: dict[str, TensorVariable] = {}
        self.own_names: frozenset[str] = frozenset()  # the variables that the user did not add
        self._waiting: list[str] = []  # for their parents
        self._parents: dict[object, TensorVariable] = {}

    def __contains__(self, name: str) -> bool:
        return name in self.declared

    def create(self, name: str) -> TensorVariable:
        """Add a parameter to the model, with its prior. One that is fixed is a constant."""
        if name in self._waiting:
            circle = " on ".join(map(repr, [*self._waiting[self._waiting.index(name) :], name]))
            raise ValueError(f"The priors depend on one another in a circle: {circle}.")
        if name not in self.variables:
            self._waiting.append(name)
            spec = linked(self.chosen[name].spec, partial(self._counterpart, name))
            self.variables[name] = create_variable(self.model, name, spec, self.declared[name].dims)
            self._waiting.pop()
        return self.variables[name]

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(len(self.model.coords[dim]) for dim in self.declared[name].dims)

    def _placeholder(self, name: str) -> TensorVariable:
        if name not in self:
            raise ValueError(unknown_name("parameter", name, list(self.declared)))
        return pt.tensor(name, dtype="float64", shape=self.shape(name))

    def _counterpart(self, child: str, parent: TensorVariable) -> TensorVariable:
        """This model's variable of the parent's name. One that is no parameter is added."""
        if parent.name in self:
            return self.create(parent.name)
        if (whole := self.whole_of(str(parent.name))) and whole not in self._waiting:
            self.create(whole)
        if parent.name in self.model.named_vars:
            return self.model[parent.name]
        if parent.owner is None:
            raise ValueError(unknown_name("parameter", parent.name, list(self.declared)))
        if not is_distribution(parent):
            return linked(parent.owner.inputs[0], partial(self._counterpart, child))
        if parent not in self._parents:
            own = linked(parent, partial(self._counterpart, child))
            size = static_shape(own)[: own.ndim - own.owner.op.ndim_supp]
            name = parent.name or f"{child}_parent_{len(self._parents)}"
            self._parents[parent] = self.model.register_rv(change_dist_size(own, size), name)
        return self._parents[parent]

    def whole_of(self, part: str) -> str | None:
        """The parameter whose priors are by label, and of which this variable is one label's."""
        by_label = (name for name, each in self.chosen.items() if isinstance(each.spec, Mapping))
        return next((name for name in by_label if part.startswith(f"{name}_")), None)

    def in_pieces(self, name: str, value: np.ndarray) -> Draw:
        """A parameter's value under the names of its variables, if its priors are by label."""
        if not isinstance(spec := self.chosen[name].spec, Mapping):
            return {name: value}
        return {piece_name(name, list(spec), x): own for x, own in zip(spec, value, strict=True)}

    def fixed(self, name: str) -> float | None:
        """The value of a scalar parameter, or None if it has a prior."""
        spec = self.chosen[name].spec
        return float(spec) if is_fixed(spec) else None

    def fixed_values(self) -> Draw:
        return dict(self._fixed)

    @cached_property
    def _fixed(self) -> Draw:
        return {
            name: np.asarray(self.variables[name].eval(mode=INTERPRETED))
            for name, choice in self.chosen.items()
            if is_fixed(choice.spec)
        }

    @property
    def free_names(self) -> list[str]:
        """The variables that every fit has draws of."""
        return [rv.name for rv in self.model.free_RVs if rv.name != INFLATION]

    @property
    def calibration_names(self) -> list[str]:
        """The calibration parameters that are not fixed."""
        return [
            name
            for name, parameter in self.declared.items()
            if parameter.calibration and not is_fixed(self.chosen[name].spec)
        ]

    @property
    def derived_names(self) -> list[str]:
        """The deterministics that the user added, which count as calibration parameters."""
        free = self.model.free_RVs
        return [
            variable.name
            for variable in self.model.deterministics
            if variable.name not in self.own_names
            and self.model[OBSERVED] not in ancestors([variable], free)
            and any(x in free for x in ancestors([variable], free))
            and np.prod(static_shape(variable)) <= _LARGEST_DERIVED
        ]

    @property
    def main_names(self) -> list[str]:
        """The calibration parameters (or failing any, all free variables), and those derived."""
        return (self.calibration_names or self.free_names) + self.derived_names

    @property
    def reported_names(self) -> list[str]:
        """The main ones, and then the model's own derived quantities."""
        own = [name for name in self._own_derived if name not in self.model.named_vars]
        return self.main_names + own

    def posterior(self, fit: xr.DataTree) -> xr.Dataset:
        """The posterior of ``fit``, after checking that it is this model's."""
        if not isinstance(fit, xr.DataTree) or "posterior" not in fit.children:
            raise ValueError("The fit has no posterior. Pass what tc.fit or pm.sample returned.")
        posterior = fit["posterior"].to_dataset()
        posterior = posterior.expand_dims([d for d in ("chain", "draw") if d not in posterior.dims])
        self.fingerprint.require(fit, posterior, self.fixed_values() | held_values(fit))
        return self.completed(self._with_deterministics(posterior, held_values(fit)))

    def together(self, draws: Draw) -> Draw:
        """Arrays (chain, draw, ...), with those of each angle that wraps in one piece."""
        angles = filter(is_angle, self.model.free_RVs)
        return draws | {rv.name: _together(draws[rv.name], rv) for rv in angles}

    def completed(self, draws: xr.Dataset) -> xr.Dataset:
        """With the model's own derived quantities, and the angles `together` if it has chains."""
        along = [dim for dim in ("chain", "draw", "mode") if dim in draws.dims]
        if "chain" in along:
            draws = draws.transpose(*along, ...)
            arrays = {str(name): variable.values for name, variable in draws.items()}
            draws = draws.copy(data=self.together(arrays))
        if not (names := [name for name in self._own_derived if name not in draws]):
            return draws
        return draws.assign(self.everything(draws)[names].transpose(*along, ...))

    def everything(self, draws: xr.Dataset) -> xr.Dataset:
        """With what is constant too, at every draw: fixed parameters, and all that is derived."""
        along = {dim: draws.sizes[dim] for dim in ("chain", "draw", "mode") if dim in draws.dims}
        fixed = {
            name: (
                (*along, *self.declared[name].dims),
                np.broadcast_to(x, (*along.values(), *x.shape)),
            )
            for name, x in self.fixed_values().items()
        }
        with np.errstate(all="ignore"):
            derived = self._derive(draws.assign(fixed)) if self._derive else xr.Dataset()
        return derived.assign(draws.assign(fixed))

    @cached_property
    def _own_derived(self) -> list[str]:
        """Those that are not constant, as two arbitrary draws show."""
        rng, declared = np.random.default_rng(0), self.declared
        trial = {
            n: (("draw", *p.dims), rng.uniform(0.2, 0.8, (2, *self.shape(n))))
            for n, p in declared.items()
        }
        derived = self.everything(xr.Dataset(trial)).items()
        return [str(k) for k, v in derived if k not in declared and v.diff("draw").any()]

    def _with_deterministics(self, posterior: xr.Dataset, held: Draw) -> xr.Dataset:
        """With any deterministics that were added after the fit."""
        if not (names := [name for name in self.derived_names if name not in posterior]):
            return posterior
        free, draws = self.model.free_RVs, posterior.transpose("chain", "draw", ...)
        function = graph_function(free, [self.model[name] for name in names])
        columns = {rv.name: draws[rv.name].values for rv in free if rv.name not in held}
        shape = draws.sizes["chain"], draws.sizes["draw"]
        rows = [
            function(
                *(
                    np.asarray(columns[x.name][i]) if x.name in columns else held[x.name]
                    for x in free
                )
            )
            for i in np.ndindex(shape)
        ]
        values = {
            name: np.reshape(column, shape + column[0].shape)
            for name, column in zip(names, zip(*rows, strict=True), strict=True)
        }
        coords, dims = pm.backends.arviz.coords_and_dims_for_inferencedata(self.model)
        coords |= {dim: posterior[dim].values for dim in ("chain", "draw")}
        return posterior.assign(arviz_base.dict_to_dataset(values, coords=coords, dims=dims))

    def draws(self, fit: xr.DataTree, most: int | None = None) -> list[Draw]:
        """The posterior's draws, chain after chain, or ``most`` of them evenly spaced."""
        if most is not None and most < 1:
            raise ValueError(f"draws is {most}, but it must be at least 1.")
        posterior = self.posterior(fit).transpose("chain", "draw", ...)
        total = posterior.sizes["chain"] * posterior.sizes["draw"]
        flat = {str(k): v.values.reshape(total, *v.shape[2:]) for k, v in posterior.items()}
        fixed = self.fixed_values() | held_values(fit)
        count = min(total, most or total)
        picks = ((np.arange(count) + 0.5) * total / count).astype(int)
        return [{k: np.asarray(v[i]) for k, v in flat.items()} | fixed for i in picks]

    def typical_draws(self, fit: xr.DataTree, most: int) -> list[Draw]:
        """The draws over which a check takes its median, so that none of them decides it.

        For a Laplace approximation that is its mode: its draws stray where the posterior does not.
        """
        draws = self.draws(fit, most)
        if fit.attrs.get("method") != "laplace" or "modes" not in fit.children:
            return draws
        return [draws[0] | {str(k): v.values for k, v in fit["modes"].dataset.isel(mode=0).items()}]
