"""The PyMC model that each paper extends, and the workflow's way into it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr
from pytensor.graph.replace import graph_replace

from ..priors.parameters import PriorChoice, as_layers
from ..priors.table import prior_table
from .interfaces import Observations, Reporting, Search, Storage
from .likelihood import OBSERVED, observed_values
from .parameters import Declaration, Parameters

# The signature of a paper's model class: it takes the data and the priors.
type Constructor = Callable[[Any, PriorChoice], Any]


@dataclass
class Internals[Data]:
    """A model as the workflow sees it. None of this shows on the user's object."""

    data: Data
    parameters: Parameters
    search: Search[Data]
    observations: Observations[Data]
    storage: Storage[Data]
    reporting: Reporting[Data]


class CalibrationModel[Data](pm.Model):
    """A PyMC model whose priors can be read and swapped, and that predicts and plots."""

    # A subclass is made as `Model(data, priors)`, and names its class for each interface here.
    _search: ClassVar[type[Search]] = Search
    _observations: ClassVar[type[Observations]]
    _storage: ClassVar[type[Storage]]
    _reporting: ClassVar[type[Reporting]]

    def __init__(self, data: Data, declaration: Declaration, priors: PriorChoice) -> None:
        super().__init__(coords=declaration.coords, model=None)
        self._data = data
        self._parameters = Parameters(self, declaration, priors)
        classes = self._search, self._observations, self._storage, self._reporting
        interfaces: list[Any] = [interface(data, self._parameters) for interface in classes]
        self._internals = Internals(data, self._parameters, *interfaces)
        self._parameters.fingerprint.settings = self._internals.reporting.settings

    def __exit__(self, *exception: object) -> None:
        super().__exit__(*exception)
        # PyMC runs __init__ inside `with self`: what comes after the first exit is the user's.
        if OBSERVED in getattr(self, "named_vars", ()) and not self._parameters.built_in_names:
            self._parameters.built_in_names = frozenset(self.named_vars)
            self[OBSERVED].tag.calibration_model = self  # PyMC's copies keep a variable's tags

    def logp(self, *arguments: Any, **options: Any) -> Any:
        """Return PyMC's log-density, or refuse if a loaded model lacks a term that it had."""
        require_saved_terms(self)
        return super().logp(*arguments, **options)

    @property
    def priors(self) -> pd.DataFrame:
        """Every prior: its meaning, units, distribution, median and range, and if it is default."""
        parameters = self._parameters
        declared = list(parameters.declared.values())
        return prior_table(declared, parameters.chosen, parameters.variables)

    def copy(self) -> Self:
        """Return an independent model of the same kind, data, priors and added terms."""
        return _rebuilt(self, self._data, None)

    def with_priors(self, priors: PriorChoice) -> Self:
        """Return a copy of this model with some priors swapped.

        Parameters
        ----------
        priors : dict, str or list
            Priors by name: each a number (fixed), a ``pm.*.dist()``, a PreliZ distribution, a
            pymc-extras ``Prior``, a function of other parameters that returns a distribution or
            a formula, or a dict of these by source. Or a named set: ``"default"``, ``"paper"`` or
            ``"wide"``. Or a list of such, in which later ones win. Numbers are in the units that
            ``model.priors`` lists.

        Examples
        --------
        >>> import pymc as pm
        >>> import terracal as tc
        >>> model = tc.multi_source_model(tc.simulated_images().sources)
        >>> other = model.with_priors({"depth": pm.Uniform.dist(1000, 3000), "east": 600})
        >>> other.priors.loc[["depth", "east"], "distribution"].tolist()
        ['Uniform(1000, 3000)', 'fixed at 600']
        """
        return _rebuilt(self, self._data, priors)


def internals[Data](model: CalibrationModel[Data]) -> Internals[Data]:
    return model._internals  # noqa: SLF001


def calibration_model(model: object) -> CalibrationModel:
    """Return ``model`` as a `CalibrationModel`, rebuilt if ``pm.do`` or ``pm.observe`` made it."""
    if isinstance(model, CalibrationModel):
        return model
    observed = getattr(model, "named_vars", {}).get(OBSERVED)
    original = getattr(getattr(observed, "tag", None), "calibration_model", None)
    if original is None:
        raise ValueError(f"model is a {type(model).__name__}. Make it with a terracal factory.")
    plain = cast(pm.Model, model)
    parameters = internals(original).parameters
    changes = {}
    for name in parameters.built_in_names - {OBSERVED}:
        if (value := _intervention(original, plain, name)) is not None:
            if name not in parameters:
                raise ValueError(f"{name!r} is only part of a prior. Set it by model.with_priors.")
            changes[name] = value
    if observed not in plain.observed_RVs or not np.array_equal(
        plain.rvs_to_values[observed].eval(), observed_values(original)
    ):
        raise ValueError(
            "The observations were replaced. Pass the new ones to the factory instead."
        )
    other = cast(Constructor, type(original))(
        internals(original).data, [*parameters.layers, changes]
    )
    return _with_added_terms(other, plain, parameters)


def _intervention(original: pm.Model, plain: pm.Model, name: str) -> object:
    """Return the value or formula that has replaced a variable in ``plain``, or None."""
    variable = plain.named_vars.get(name)
    if variable in plain.data_vars and original[name] not in original.data_vars:
        return variable.eval()
    if variable in plain.observed_RVs and original[name] not in original.observed_RVs:
        return plain.rvs_to_values[variable].eval()
    if variable in plain.deterministics and original[name] in original.free_RVs:
        return variable.owner.inputs[0] + 0
    return None


def restored(
    kind: type[CalibrationModel], tree: xr.DataTree, priors: PriorChoice, forward: Callable | None
) -> CalibrationModel:
    """Rebuild the model whose `Storage` wrote ``tree``."""
    return cast(Constructor, kind)(kind._storage.from_tree(tree, forward), priors)  # noqa: SLF001


def added_names(model: CalibrationModel) -> list[str]:
    """Return the density's terms that the user added inside ``with model:``, saved or not."""
    parameters = internals(model).parameters
    names = [term.name for term in model.basic_RVs + model.potentials]
    names += parameters.fingerprint.unsaved_terms
    return [name for name in dict.fromkeys(names) if name not in parameters.built_in_names]


def require_saved_terms(model: CalibrationModel) -> None:
    """Refuse a loaded model whose posterior is not the one that was fitted."""
    if lost := [name for name in added_names(model) if name not in model.named_vars]:
        raise ValueError(
            f"This model was saved with {', '.join(lost)}, added inside `with model:`, and files "
            "hold no code. Add that again under the same name, before any new fit."
        )


def coarser_model[M: CalibrationModel](model: M) -> M | None:
    """Rebuild the model on its `Search.coarser` data, or return None if it has none."""
    data = internals(model).search.coarser
    return None if data is None else _rebuilt(model, data, None)


def inflated_model[M: CalibrationModel](model: M, inflation: np.ndarray) -> M:
    """Rebuild a model with normal errors in place of Student's, given each variance's inflation."""
    return _rebuilt(model, internals(model).observations.inflated(inflation), None)


def widened_model[M: CalibrationModel](model: M, outlier_sd: np.ndarray) -> M:
    """Rebuild the model with its gross outliers discounted, by extra noise of ``outlier_sd``."""
    return _rebuilt(model, internals(model).observations.widened(outlier_sd), None)


def _rebuilt[M: CalibrationModel](model: M, data: object, priors: PriorChoice) -> M:
    """Rebuild ``model`` and its added terms on ``data``, with ``priors`` laid over its priors."""
    layers = internals(model).parameters.layers + as_layers(priors)
    other = cast(Constructor, type(model))(data, layers)
    return _with_added_terms(other, model, internals(model).parameters)


def _with_added_terms[M: CalibrationModel](other: M, model: pm.Model, parameters: Parameters) -> M:
    """Copy the variables that the user added to ``model`` into ``other``, and return ``other``."""
    internals(other).parameters.fingerprint.unsaved_terms = parameters.fingerprint.unsaved_terms
    counterparts = other.named_vars | internals(other).parameters.variables
    shared = [name for name in model.named_vars if name in counterparts]
    swaps = {
        model[name]: counterparts[name]
        for name in shared
        if name != OBSERVED or model[name].type == other[name].type  # not in a coarser model
    }
    for dim, labels in model.coords.items():
        if dim not in other.coords:
            other.add_coord(dim, labels, length=model.dim_lengths[dim])
    added = [x for x in model.named_vars if x not in parameters.built_in_names and x not in shared]
    for name in added:
        term, dims = model[name], model.named_vars_to_dims.get(name)
        pairs = {old: old.type.filter_variable(new) for old, new in swaps.items()}
        copy = swaps[term] = graph_replace(term, pairs, strict=False)
        if term in model.potentials:
            pm.Potential(name, copy, model=other, dims=dims)
        elif term in model.deterministics:
            swaps[term] = pm.Deterministic(name, copy, model=other, dims=dims)
        elif term in model.data_vars:
            swaps[term] = pytensor.shared(term.eval(), name, shape=term.type.shape)
            other.register_data_var(swaps[term], dims=dims)
        elif term in model.observed_RVs:
            values = swaps.get(model.rvs_to_values[term], model.rvs_to_values[term])
            other.register_rv(copy, name, observed=values, dims=dims)
        else:
            transform, start = model.rvs_to_transforms[term], model.rvs_to_initial_values[term]
            other.register_rv(copy, name, dims=dims, default_transform=transform, initval=start)
    return other
