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
    """A model's parameters, its named sets of priors, and the labels of their dimensions."""

    parameters: Sequence[Parameter]
    named_sets: Mapping[str, Mapping[str, Spec]]
    coords: Mapping[str, Sequence[Hashable]] = {}
    # Computes derived quantities from draws of all the parameters. They are not variables of the
    # model, so that its user may give a deterministic any name.
    derive: Callable[[xr.Dataset], xr.Dataset] | None = None


def held_values(fit: xr.DataTree) -> Draw:
    """Return what ``tc.fit`` estimated once and then held, for Student's errors or for outliers."""
    constants = fit.children.get("constant_data", xr.DataTree()).dataset
    return {name: constants[name].values for name in (INFLATION, OUTLIER_SD) if name in constants}


def _unwrap(angles: np.ndarray, rv: TensorVariable) -> np.ndarray:
    """Unwrap angles by cutting at their widest gap, with their median in the prior's period."""
    flat = angles.reshape(-1, *angles.shape[2:])
    lower, period = period_of(rv)
    shifts = -np.round((flat - opposite_widest_gap(flat, period)) / period)
    shifts -= (np.median(flat + period * shifts, axis=0) - lower) // period
    return (flat + period * shifts).reshape(angles.shape)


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
        self.built_in_names: frozenset[str] = frozenset()  # the variables that the user did not add
        self._pending: list[str] = []  # parameters whose parents are being created
        self._parents: dict[object, TensorVariable] = {}

    def __contains__(self, name: str) -> bool:
        return name in self.declared

    def create(self, name: str) -> TensorVariable:
        """Add a parameter to the model, with its prior. One that is fixed is a constant."""
        if name in self._pending:
            circle = " on ".join(map(repr, [*self._pending[self._pending.index(name) :], name]))
            raise ValueError(f"The priors depend on one another in a circle: {circle}.")
        if name not in self.variables:
            self._pending.append(name)
            spec = linked(self.chosen[name].spec, partial(self._counterpart, name))
            self.variables[name] = create_variable(self.model, name, spec, self.declared[name].dims)
            self._pending.pop()
        return self.variables[name]

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(len(self.model.coords[dim]) for dim in self.declared[name].dims)

    def _placeholder(self, name: str) -> TensorVariable:
        if name not in self:
            raise ValueError(unknown_name("parameter", name, list(self.declared)))
        return pt.tensor(name, dtype="float64", shape=self.shape(name))

    def _counterpart(self, child: str, parent: TensorVariable) -> TensorVariable:
        """Return this model's variable for a prior's parent, adding it if it is no parameter."""
        if parent.name in self:
            return self.create(parent.name)
        parameter = self.parameter_of(str(parent.name))
        if parameter and parameter not in self._pending:
            self.create(parameter)
        if parent.name in self.model.named_vars:
            return self.model[parent.name]
        if parent.owner is None:
            raise ValueError(unknown_name("parameter", parent.name, list(self.declared)))
        if not is_distribution(parent):
            return linked(parent.owner.inputs[0], partial(self._counterpart, child))
        if parent not in self._parents:
            prior = linked(parent, partial(self._counterpart, child))
            size = static_shape(prior)[: prior.ndim - prior.owner.op.ndim_supp]
            name = parent.name or f"{child}_parent_{len(self._parents)}"
            self._parents[parent] = self.model.register_rv(change_dist_size(prior, size), name)
        return self._parents[parent]

    def parameter_of(self, part: str) -> str | None:
        """Return the parameter with a prior per label that the variable ``part`` belongs to."""
        for name, choice in self.chosen.items():
            if isinstance(choice.spec, Mapping) and part.startswith(f"{name}_"):
                return name
        return None

    def split_by_label(self, name: str, value: np.ndarray) -> Draw:
        """Return a parameter's value by variable name, split up if it has a prior per label."""
        if not isinstance(spec := self.chosen[name].spec, Mapping):
            return {name: value}
        names = [piece_name(name, list(spec), label) for label in spec]
        return dict(zip(names, value, strict=True))

    def fixed(self, name: str) -> float | None:
        """Return the fixed value of a scalar parameter, or None if it has a prior."""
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
            if variable.name not in self.built_in_names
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
        """The `main_names`, followed by the model's built-in derived quantities."""
        derived = [name for name in self._built_in_derived if name not in self.model.named_vars]
        return self.main_names + derived

    def posterior(self, fit: xr.DataTree) -> xr.Dataset:
        """Return the posterior of ``fit``, after checking that it is this model's."""
        if not isinstance(fit, xr.DataTree) or "posterior" not in fit.children:
            raise ValueError("The fit has no posterior. Pass what tc.fit or pm.sample returned.")
        posterior = fit["posterior"].to_dataset()
        posterior = posterior.expand_dims([d for d in ("chain", "draw") if d not in posterior.dims])
        self.fingerprint.require(fit, posterior, self.fixed_values() | held_values(fit))
        return self.with_derived(self._with_deterministics(posterior, held_values(fit)))

    def unwrap_angles(self, draws: Draw) -> Draw:
        """Unwrap each periodic angle in ``draws``, whose arrays have shape (chain, draw, ...)."""
        angles = filter(is_angle, self.model.free_RVs)
        return draws | {rv.name: _unwrap(draws[rv.name], rv) for rv in angles}

    def with_derived(self, draws: xr.Dataset) -> xr.Dataset:
        """Add the built-in derived quantities, and unwrap the angles if ``draws`` has chains."""
        sample_dims = [dim for dim in ("chain", "draw", "mode") if dim in draws.dims]
        if "chain" in sample_dims:
            draws = draws.transpose(*sample_dims, ...)
            arrays = {str(name): variable.values for name, variable in draws.items()}
            draws = draws.copy(data=self.unwrap_angles(arrays))
        if not (names := [name for name in self._built_in_derived if name not in draws]):
            return draws
        return draws.assign(self.with_constants(draws)[names].transpose(*sample_dims, ...))

    def with_constants(self, draws: xr.Dataset) -> xr.Dataset:
        """Add the fixed parameters and all derived quantities, constant or not, at every draw."""
        sample_dims = {
            dim: draws.sizes[dim] for dim in ("chain", "draw", "mode") if dim in draws.dims
        }
        fixed = {
            name: (
                (*sample_dims, *self.declared[name].dims),
                np.broadcast_to(x, (*sample_dims.values(), *x.shape)),
            )
            for name, x in self.fixed_values().items()
        }
        with np.errstate(all="ignore"):
            derived = self._derive(draws.assign(fixed)) if self._derive else xr.Dataset()
        return derived.assign(draws.assign(fixed))

    @cached_property
    def _built_in_derived(self) -> list[str]:
        """The names of the built-in derived quantities that differ between two arbitrary draws."""
        rng = np.random.default_rng(0)
        trial = {
            name: (("draw", *parameter.dims), rng.uniform(0.2, 0.8, (2, *self.shape(name))))
            for name, parameter in self.declared.items()
        }
        return [
            str(name)
            for name, values in self.with_constants(xr.Dataset(trial)).items()
            if name not in self.declared and values.diff("draw").any()
        ]

    def _with_deterministics(self, posterior: xr.Dataset, held: Draw) -> xr.Dataset:
        """Compute and add any deterministics that the user defined after the fit."""
        if not (names := [name for name in self.derived_names if name not in posterior]):
            return posterior
        free = self.model.free_RVs
        draws = posterior.transpose("chain", "draw", ...)
        function = graph_function(free, [self.model[name] for name in names])
        columns = {rv.name: draws[rv.name].values for rv in free if rv.name not in held}
        shape = draws.sizes["chain"], draws.sizes["draw"]
        rows = []
        for index in np.ndindex(shape):
            draw = held | {name: np.asarray(column[index]) for name, column in columns.items()}
            rows.append(function(*(draw[rv.name] for rv in free)))
        values = {
            name: np.reshape(column, shape + column[0].shape)
            for name, column in zip(names, zip(*rows, strict=True), strict=True)
        }
        coords, dims = pm.backends.arviz.coords_and_dims_for_inferencedata(self.model)
        coords |= {dim: posterior[dim].values for dim in ("chain", "draw")}
        return posterior.assign(arviz_base.dict_to_dataset(values, coords=coords, dims=dims))

    def draws(self, fit: xr.DataTree, most: int | None = None) -> list[Draw]:
        """Return the posterior's draws, chain after chain, or ``most`` of them evenly spaced."""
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
        """Return the draws over which a check takes its median, so that no one draw decides it.

        For a Laplace approximation that is its mode: its draws stray where the posterior does not.
        """
        draws = self.draws(fit, most)
        if fit.attrs.get("method") != "laplace" or "modes" not in fit.children:
            return draws
        main_mode = fit["modes"].dataset.isel(mode=0)
        return [draws[0] | {str(name): variable.values for name, variable in main_mode.items()}]
