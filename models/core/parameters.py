"""One model's parameters: the prior chosen for each, its variable, and its draws in a fit."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from ..priors.parameters import Parameter, PriorChoice, as_layers, choose_priors
from ..priors.specs import INTERPRETED, Spec, create_variable, is_fixed
from ..priors.student import INFLATION
from .likelihood import OBSERVATION, OBSERVED, observed_values
from .types import Draw


class Declaration(NamedTuple):
    """What a model's user may give priors, the named sets of them, and their dimensions' labels."""

    parameters: Sequence[Parameter]
    named_sets: Mapping[str, Mapping[str, Spec]]
    coords: Mapping[str, Sequence[Hashable]] = {}


def held_values(fit: xr.DataTree) -> Draw:
    """What ``tc.fit`` estimated once, and then held: the inflation of Student's errors."""
    if "constant_data" not in fit.children or INFLATION not in fit["constant_data"]:
        return {}
    return {INFLATION: fit["constant_data"].dataset[INFLATION].values}


class Parameters:
    """The declared parameters of ``model``, with the user's ``priors`` laid over the defaults."""

    def __init__(self, model: pm.Model, declaration: Declaration, priors: PriorChoice) -> None:
        parameters, named_sets, coords = declaration
        self.model, self.layers = model, as_layers(priors)
        self.declared = {parameter.name: parameter for parameter in parameters}
        for name in self.declared:
            if name in (OBSERVED, OBSERVATION, INFLATION, "chain", "draw", *coords):
                raise ValueError(f"The name {name!r} is taken. Rename that parameter.")
        self.chosen = choose_priors(parameters, self.layers, named_sets, coords)
        self.variables: dict[str, TensorVariable] = {}

    def __contains__(self, name: str) -> bool:
        return name in self.declared

    def create(self, name: str) -> TensorVariable:
        """Add a parameter to the model, with its prior. One that is fixed is a constant."""
        spec, dims = self.chosen[name].spec, self.declared[name].dims
        self.variables[name] = create_variable(self.model, name, spec, dims)
        return self.variables[name]

    def fixed(self, name: str) -> float | None:
        """The value of a scalar parameter, or None if it has a prior."""
        spec = self.chosen[name].spec
        return float(spec) if is_fixed(spec) else None

    def fixed_values(self) -> Draw:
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
    def main_names(self) -> list[str]:
        """The same, or all free variables if there are none."""
        return self.calibration_names or self.free_names

    def posterior(self, fit: xr.DataTree) -> xr.Dataset:
        """The posterior of ``fit``, after checking that it can be this model's."""
        if not isinstance(fit, xr.DataTree) or "posterior" not in fit.children:
            raise ValueError("The fit has no posterior. Pass what tc.fit or pm.sample returned.")
        posterior = fit["posterior"].to_dataset()
        known = {*posterior, *held_values(fit)}
        if missing := [rv.name for rv in self.model.free_RVs if rv.name not in known]:
            raise ValueError(f"The fit is of another model: it has no {', '.join(missing)}.")
        if "observed_data" in fit.children and OBSERVED in fit["observed_data"]:
            fitted, own = fit["observed_data"].dataset[OBSERVED].values, observed_values(self.model)
            if fitted.shape != own.shape or not np.allclose(fitted, own, rtol=1e-9, atol=0):
                raise ValueError("The fit is of other data than this model's.")
        return posterior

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
