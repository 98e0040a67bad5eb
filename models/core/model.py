"""The PyMC model that every hierarchy extends, and all that the workflow knows of one."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.figure import Figure
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable

from ..priors.parameters import Layer, Parameter, PriorChoice, as_layers, choose_priors
from ..priors.specs import INTERPRETED, Spec, create_variable, is_fixed
from ..priors.table import prior_table
from .findings import Finding
from .likelihood import marginal_normal
from .normal import ObservationNormal, leave_one_out
from .threads import parallel_map

# The value of every parameter, the fixed ones too, and of all else in the posterior.
type Draw = dict[str, np.ndarray]

OBSERVED, OBSERVATION = "observed", "observation"


class CalibrationModel(pm.Model):
    """A PyMC model whose priors can be read and swapped, and that predicts and plots.

    A hierarchy's ``__init__`` calls this one, builds on the variables in ``self._value``, and
    calls ``_observe`` once. It lives in ``terracal.<_kind>.model``, where loading looks for it.
    """

    _kind: ClassVar[str]
    _title: ClassVar[str]
    _default_method: ClassVar[str] = "nuts"
    # How many optimiser starts the search for modes draws from the prior.
    _random_starts: ClassVar[int] = 8
    # Whether the gradient has small jumps, as interpolation between grid cells gives it.
    _kinked: ClassVar[bool] = False
    # How many draws a check that calls `_normal` for each can afford.
    _checking_draws: int = 200

    def __init__(
        self,
        parameters: Sequence[Parameter],
        priors: PriorChoice,
        *,
        named_sets: Mapping[str, Mapping[str, Spec]],
        coords: Mapping[str, Sequence[Any]] | None = None,
    ) -> None:
        super().__init__(coords=coords, model=None)
        for parameter in parameters:
            if parameter.name in (OBSERVED, OBSERVATION, "chain", "draw", *(coords or ())):
                raise ValueError(f"The name {parameter.name!r} is taken. Rename that parameter.")
        self._parameters = {parameter.name: parameter for parameter in parameters}
        self._layers = as_layers(priors)
        self._chosen = choose_priors(parameters, self._layers, named_sets, coords or {})
        self._value = {
            p.name: create_variable(self, p.name, self._chosen[p.name].spec, p.dims)
            for p in parameters
        }

    def __exit__(self, *exception: Any) -> None:
        super().__exit__(*exception)
        # PyMC runs __init__ inside `with self`: what comes after the first exit is the user's.
        self.__dict__.setdefault("_own_names", frozenset(getattr(self, "named_vars", ())))

    @property
    def priors(self) -> pd.DataFrame:
        """Every prior: its meaning, units and distribution, and whether it is the default."""
        return prior_table(list(self._parameters.values()), self._chosen)

    def with_priors(self, priors: PriorChoice) -> Self:
        """A copy of this model with some priors swapped.

        Parameters
        ----------
        priors : dict, str or list
            Priors by name: each a number (fixed), a ``pm.*.dist()``, a PreliZ distribution, a
            pymc-extras ``Prior``, or a dict of these by source. Or a named set: ``"default"``,
            ``"paper"`` or ``"wide"``. Or a list of such, in which later ones win.
        """
        other = self._rebuild(self._layers + as_layers(priors))
        self._copy_added_terms(other)
        return other

    def predict(self, fit: xr.DataTree, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError

    def plot(self, fit: xr.DataTree, *args: Any, **kwargs: Any) -> Figure:
        raise NotImplementedError

    # What a hierarchy implements for the workflow.

    def _rebuild(self, priors: list[Layer]) -> Self:
        """The same data and settings with ``priors``, sharing whatever was costly to prepare."""
        raise NotImplementedError

    def _to_tree(self) -> xr.DataTree:
        """The data and settings, without the priors, in arrays and attributes that NetCDF holds."""
        raise NotImplementedError

    @classmethod
    def _from_tree(
        cls, tree: xr.DataTree, priors: list[Layer], forward: Callable[..., Any] | None
    ) -> Self:
        """Undo ``_to_tree``. ``forward`` is the user's own function, if they passed one."""
        raise NotImplementedError

    def _settings(self) -> dict[str, Any]:
        """The options and sizes that a report lists, by name."""
        raise NotImplementedError

    def _observation_table(self) -> pd.DataFrame:
        """A row per observation, in the observed variable's order.

        The columns are ``value``, ``source`` (what is left out whole: an image, a time, a kind
        of data), and then coordinates in which distance is Euclidean, for making blocks.
        """
        raise NotImplementedError

    def _normal(self, draw: Draw) -> ObservationNormal:
        """The observations' distribution at one draw. It may be called from several threads."""
        raise NotImplementedError

    def _figures(self, fit: xr.DataTree) -> Iterator[tuple[str, Figure]]:
        """The report's maps, each with a caption."""
        raise NotImplementedError

    def _findings(self, fit: xr.DataTree) -> list[Finding]:
        """This hierarchy's own doubts about a fit. Quick, since every fit asks."""
        return []

    def _starts(self) -> list[Draw]:
        """Good places to search for modes from. Each gives some free variables, by name."""
        return []

    def _relabelled(self, draw: Draw) -> Draw:
        """The draw with its interchangeable parts in a set order, or itself if they are."""
        return draw

    def _coarser(self) -> Self | None:
        """For a costly model, one with the same parameters and several times fewer observations.

        The search for modes runs on that, and this model only climbs from what it finds.
        """
        return None

    def _pointwise_log_likelihood(self, draws: list[Draw]) -> np.ndarray:
        """log p(yᵢ | the other observations, draw), shape (draws, N)."""
        return np.array(parallel_map(lambda draw: leave_one_out(self._normal(draw)), draws))

    # What the workflow and the hierarchies use.

    def _observe(
        self,
        values: np.ndarray,
        inputs: Sequence[Any],
        log_density: Callable[..., TensorVariable],
        draw: Callable[..., np.ndarray],
    ) -> None:
        """Add the likelihood of the flat ``values``.

        ``log_density(value, *inputs)`` is symbolic, and ``draw(rng, *inputs)`` is one draw in
        NumPy. All that depends on a parameter must come through ``inputs``.
        """
        self.add_coord(OBSERVATION, range(len(values)))
        variable = marginal_normal(len(values), inputs, log_density, draw)
        self.register_rv(variable, OBSERVED, observed=values, dims=(OBSERVATION,))

    @property
    def _calibration_names(self) -> list[str]:
        """The calibration parameters that are not fixed."""
        return [
            name
            for name, parameter in self._parameters.items()
            if parameter.calibration and not is_fixed(self._chosen[name].spec)
        ]

    @property
    def _added_names(self) -> list[str]:
        """The terms that the user added inside ``with model:``."""
        return [name for name in self.named_vars if name not in self._own_names]

    def _posterior(self, fit: xr.DataTree) -> xr.Dataset:
        """The posterior of ``fit``, after checking that it can be this model's."""
        if not isinstance(fit, xr.DataTree) or "posterior" not in fit.children:
            raise ValueError("The fit has no posterior. Pass what tc.fit or pm.sample returned.")
        posterior = fit["posterior"].to_dataset()
        if missing := [rv.name for rv in self.free_RVs if rv.name not in posterior]:
            raise ValueError(f"The fit is of another model: it has no {', '.join(missing)}.")
        if "observed_data" in fit.children and OBSERVED in fit["observed_data"]:
            fitted, own = fit["observed_data"].dataset[OBSERVED].values, self._observed_values
            if fitted.shape != own.shape or not np.allclose(fitted, own, rtol=1e-9, atol=0):
                raise ValueError("The fit is of other data than this model's.")
        return posterior

    @property
    def _observed_values(self) -> np.ndarray:
        return self.rvs_to_values[self[OBSERVED]].data

    def _draws(self, fit: xr.DataTree, most: int | None = None) -> list[Draw]:
        """The posterior's draws, chain after chain, or ``most`` of them evenly spaced."""
        if most is not None and most < 1:
            raise ValueError(f"draws is {most}, but it must be at least 1.")
        posterior = self._posterior(fit).transpose("chain", "draw", ...)
        total = posterior.sizes["chain"] * posterior.sizes["draw"]
        flat = {str(k): v.values.reshape(total, *v.shape[2:]) for k, v in posterior.items()}
        fixed = {
            name: np.asarray(self._value[name].eval(mode=INTERPRETED))
            for name, choice in self._chosen.items()
            if is_fixed(choice.spec)
        }
        count = min(total, most or total)
        picks = ((np.arange(count) + 0.5) * total / count).astype(int)
        return [{k: np.asarray(v[i]) for k, v in flat.items()} | fixed for i in picks]

    def _copy_added_terms(self, other: Self) -> None:
        counterparts = other.named_vars | other._value
        swaps = {
            self[name]: counterparts[name]
            for name in self._own_names & set(counterparts)
            if name != OBSERVED or self[name].type == other[name].type  # not in a coarser model
        }
        for dim, labels in self.coords.items():
            if dim not in other.coords:
                other.add_coord(dim, labels, length=self.dim_lengths[dim])
        for name in self._added_names:
            term, dims = self[name], self.named_vars_to_dims.get(name)
            pairs = {old: old.type.filter_variable(new) for old, new in swaps.items()}
            copy = swaps[term] = graph_replace(term, pairs, strict=False)
            if term in self.potentials:
                pm.Potential(name, copy, model=other, dims=dims)
            elif term in self.deterministics:
                swaps[term] = pm.Deterministic(name, copy, model=other, dims=dims)
            elif term in self.data_vars:
                other.register_data_var(copy, dims=dims)
            elif term in self.observed_RVs:
                other.register_rv(copy, name, observed=self.rvs_to_values[term], dims=dims)
            else:
                transform = self.rvs_to_transforms[term]
                other.register_rv(copy, name, dims=dims, default_transform=transform)
