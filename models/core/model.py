"""The PyMC model that each paper extends, and the workflow's way into it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.replace import graph_replace

from ..priors.parameters import PriorChoice, as_layers, prior_table
from .interfaces import Observations, Reporting, Search, Storage
from .likelihood import OBSERVED
from .parameters import Declaration, Parameters

# How the class of a paper's model is called: with its data, and the priors.
type Maker = Callable[[Any, PriorChoice], Any]


@dataclass
class Internals[Data]:
    """A model as the workflow sees it. None of this shows on the user's object."""

    data: Data
    parameters: Parameters
    search: Search[Data]
    observations: Observations[Data]
    storage: Storage[Data]
    reporting: Reporting[Data]
    own_names: frozenset[str] = frozenset()  # the variables that the user did not add


class CalibrationModel[Data](pm.Model):
    """A PyMC model whose priors can be read and swapped, and that predicts and plots."""

    # A subclass is made as `Model(data, priors)`, and names its side of each interface here.
    _search: ClassVar[type[Search]] = Search
    _observations: ClassVar[type[Observations]]
    _storage: ClassVar[type[Storage]]
    _reporting: ClassVar[type[Reporting]]

    def __init__(self, data: Data, declaration: Declaration, priors: PriorChoice) -> None:
        super().__init__(coords=declaration.coords, model=None)
        self._data, self._parameters = data, Parameters(self, declaration, priors)
        sides = self._search, self._observations, self._storage, self._reporting
        made: list[Any] = [side(data, self._parameters) for side in sides]
        self._internals = Internals(data, self._parameters, *made)

    def __exit__(self, *exception: object) -> None:
        super().__exit__(*exception)
        # PyMC runs __init__ inside `with self`: what comes after the first exit is the user's.
        if hasattr(self, "_internals") and not self._internals.own_names:
            self._internals.own_names = frozenset(self.named_vars)

    @property
    def priors(self) -> pd.DataFrame:
        """Every prior: its meaning, units and distribution, and whether it is the default."""
        return prior_table(list(self._parameters.declared.values()), self._parameters.chosen)

    def with_priors(self, priors: PriorChoice) -> Self:
        """A copy of this model with some priors swapped.

        Parameters
        ----------
        priors : dict, str or list
            Priors by name: each a number (fixed), a ``pm.*.dist()``, a PreliZ distribution, a
            pymc-extras ``Prior``, or a dict of these by source. Or a named set: ``"default"``,
            ``"paper"`` or ``"wide"``. Or a list of such, in which later ones win.
        """
        return _rebuilt(self, self._data, priors)


def internals[Data](model: CalibrationModel[Data]) -> Internals[Data]:
    return model._internals  # noqa: SLF001


def restored(
    kind: type[CalibrationModel], tree: xr.DataTree, priors: PriorChoice, forward: Callable | None
) -> CalibrationModel:
    """The model whose `Storage` wrote ``tree``."""
    return cast(Maker, kind)(kind._storage.from_tree(tree, forward), priors)  # noqa: SLF001


def added_names(model: CalibrationModel) -> list[str]:
    """The terms that the user added inside ``with model:``."""
    return [name for name in model.named_vars if name not in internals(model).own_names]


def coarser_model[M: CalibrationModel](model: M) -> M | None:
    """The same model of its `Search.coarser` data, if it has any."""
    data = internals(model).search.coarser
    return None if data is None else _rebuilt(model, data, None)


def inflated_model[M: CalibrationModel](model: M, inflation: np.ndarray) -> M:
    """A model with Student's errors as one with normal errors, given each one's inflation."""
    return _rebuilt(model, internals(model).observations.inflated(inflation), None)


def _rebuilt[M: CalibrationModel](model: M, data: object, priors: PriorChoice) -> M:
    """A model of ``data`` with the priors of ``model``, then these, and with its added terms."""
    layers = internals(model).parameters.layers + as_layers(priors)
    other = cast(Maker, type(model))(data, layers)
    counterparts = other.named_vars | internals(other).parameters.variables
    swaps = {
        model[name]: counterparts[name]
        for name in internals(model).own_names & set(counterparts)
        if name != OBSERVED or model[name].type == other[name].type  # not in a coarser model
    }
    for dim, labels in model.coords.items():
        if dim not in other.coords:
            other.add_coord(dim, labels, length=model.dim_lengths[dim])
    for name in added_names(model):
        term, dims = model[name], model.named_vars_to_dims.get(name)
        pairs = {old: old.type.filter_variable(new) for old, new in swaps.items()}
        copy = swaps[term] = graph_replace(term, pairs, strict=False)
        if term in model.potentials:
            pm.Potential(name, copy, model=other, dims=dims)
        elif term in model.deterministics:
            swaps[term] = pm.Deterministic(name, copy, model=other, dims=dims)
        elif term in model.data_vars:
            other.register_data_var(copy, dims=dims)
        elif term in model.observed_RVs:
            other.register_rv(copy, name, observed=model.rvs_to_values[term], dims=dims)
        else:
            transform = model.rvs_to_transforms[term]
            other.register_rv(copy, name, dims=dims, default_transform=transform)
    return other
