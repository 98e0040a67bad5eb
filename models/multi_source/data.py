"""The factory's arguments, checked and prepared."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import xarray as xr

from ..core.interfaces import HiddenError
from ..core.parameters import Parameters
from ..core.types import Tensor
from ..emulation.emulator import Emulator, surrogate_of
from ..forward.black_box import format_parameters
from ..prepare.units import parse_units
from ..priors.parameters import Layer
from .displacement import Displacement
from .errors import Errors
from .layout import Layout, lay_out
from .mean.bodies import Placed
from .mean.forward_models import ForwardModels, GivenForward, resolve_dims
from .mean.projection import Projected
from .mean.trends import Bases, Trends
from .mean.trials import check_user_code, working_trial
from .mean.uneven_slip import apparent_faults, hidden_errors
from .options import Options, as_names, check_options, resolve_options, shared_count
from .solvers import choice
from .solvers.base import Solver
from .solvers.blocks import thinned_rows
from .sources import (
    GivenSources,
    Sources,
    check_elevations,
    checked_sources,
    column,
    in_model_units,
    length_units,
)

# Beyond this many observations, the search for modes begins on a part of them.
_MAX_SEARCH_OBSERVATIONS = 12_000
_THINNING = 8


@dataclass(frozen=True, eq=False)
class MultiSourceData:
    """The parts of a model that depend on no prior. Costly ones are computed on first use."""

    sources: Sources
    layout: Layout
    forward: GivenForward
    options: Options
    displacement: Displacement | None = None  # the discrepancy, if it is one
    saved_output: xr.DataArray | None = None  # of the user's forward model, if loaded from a file

    @cached_property
    def values(self) -> np.ndarray:
        return column(self.sources.values(), "value")

    @cached_property
    def forward_at_data(self) -> Projected:
        return Projected(self.models, self.sources, self.places, self.options.box_means)

    @cached_property
    def models(self) -> ForwardModels:
        return ForwardModels(self.forward, list(self.sources), self.options.by_source or ())

    @property
    def bodies(self) -> list[Placed]:
        return self.models.bodies

    @property
    def faults(self) -> list[Placed]:
        return [placed for placed in self.bodies if placed.kind == "fault"]

    @property
    def emulators(self) -> list[Emulator]:
        return [function for function in self.models.functions if isinstance(function, Emulator)]

    @property
    def places(self) -> dict[str, np.ndarray]:
        """Each source's points, after matching them with the other sources'."""
        points = self.layout.points[self.layout.index]
        return dict(zip(self.sources, (points[span] for span in self.layout.spans), strict=True))

    @cached_property
    def trends(self) -> Trends:
        options = self.options
        covariates = options.covariates or (), options.covariate_sources or list(self.sources)
        return Trends(self.sources, self.layout, options.offset, options.ramp, *covariates)

    @cached_property
    def _bases(self) -> Bases:
        by_source = [
            self.trends.bases(name, self.sources[name], x) for name, x in self.places.items()
        ]
        return {term: np.concatenate([bases[term] for bases in by_source]) for term in by_source[0]}

    @cached_property
    def errors(self) -> Errors:
        return Errors(self.sources, self.layout, self.options, self.displacement)

    @cached_property
    def solver(self) -> Solver:
        shared = shared_count(self.options, self.sources, self.layout)
        rank = self.displacement.rank if self.displacement else 0
        choice.require_room(self.layout, shared, rank, self.options.neighbours)
        return choice.make_solver(self.errors.template_covariance(), self.options.neighbours)

    @cached_property
    def coarser(self) -> Self | None:
        """A well-spread subsample under the same λ_z, or None if the data need no thinning."""
        if self.options.solver == "exact" or len(self.values) <= _MAX_SEARCH_OBSERVATIONS:
            return None
        kept = thinned_rows(self.solver.covariance, _THINNING)
        if 2 * sum(map(len, kept)) > len(self.values):  # very many small sources
            return None
        fewest = choice.DEFAULT_NEIGHBOURS[0]
        options = replace(self.options, lambda_z=self.errors.lambda_z, neighbours=fewest)
        return replace(self.subset(kept), options=options)

    def subset(self, rows: Iterable[np.ndarray]) -> Self:
        """Return the data with only the given rows of each source."""
        pairs = zip(self.sources.items(), rows, strict=True)
        sources = {name: source.isel(point=kept) for (name, source), kept in pairs}
        return type(self)(
            sources, layout_of(sources), self.forward, self.options, self.displacement
        )

    def with_fixed_noise(self, name: str, values: np.ndarray) -> Self:
        """Return the data with normal errors, and one variable of the white noise held fixed.

        ``values`` are what ``tc.fit`` estimated for each observation: an inflation or an outlier
        sd.
        """
        pairs = zip(self.sources.items(), self.layout.spans, strict=True)
        sources = {n: s.assign({name: ("point", values[span])}) for (n, s), span in pairs}
        data = replace(self, sources=sources, options=replace(self.options, errors="normal"))
        vars(data)["solver"] = self.solver
        return data

    @property
    def length_units(self) -> str:
        return max(map(length_units, self.sources.values()))

    @property
    def units(self) -> str:
        """The forward model's units: those of the values, or for tilt alone the matching metres."""
        return max(map(_forward_units, self.sources.values()))

    def units_of(self, name: str) -> str:
        """Return the units of one source's values."""
        return "rad" + self.units[1:] if "tilt" in self.sources[name] else self.units

    @property
    def uneven_faults(self) -> list[Placed]:
        """The faults whose discrepancy may look like another rectangle, to all sources alike."""
        return self.faults if self.displacement and not self.options.discrepancy_sources else []

    def hidden_errors(self, given: Mapping[str, Tensor]) -> dict[str, HiddenError]:
        """Return the discrepancy from uneven slip, as errors in the faults' parameters."""
        if not (self.displacement and self.uneven_faults):
            return {}
        relative_sd = given["discrepancy_sd"] / self.displacement.peak
        return hidden_errors(self.uneven_faults, given, relative_sd)

    def with_apparent_faults(self, given: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        """Return the parameters with each fault replaced by its apparent rectangle."""
        return apparent_faults(self.uneven_faults, given, self.hidden_errors(given))

    def trend(self, given: Mapping[str, Tensor]) -> Tensor | float:
        """Return the trend μₗ at every observation."""
        return self.trends.at(given, self.layout.source_index, self._bases)


def prepare(
    given: GivenSources, forward: GivenForward, requested: Options, layers: list[Layer]
) -> MultiSourceData:
    """Check the sources, match their points, and choose the options that the user left open."""
    sources = checked_sources(given)
    check_options(requested)
    forward = {str(k): v for k, v in forward.items()} if isinstance(forward, Mapping) else forward
    models = ForwardModels(forward, list(sources), as_names(requested.by_source) or ())
    sources = in_model_units(sources, models)
    layout = layout_of(sources)
    check_elevations(sources, models)
    options = resolve_options(requested, sources, layout, models)
    dims, coords = resolve_dims(models, layers, requested.dims or {}, requested.coords or {})
    options = replace(options, dims=dims or None, coords=coords or None)
    return MultiSourceData(sources, layout, forward, options)


def layout_of(sources: Sources) -> Layout:
    layout = lay_out([source["x"].values for source in sources.values()])
    return replace(layout, has_one_unit=any(map(length_units, sources.values())))


def _forward_units(source: xr.Dataset) -> str:
    units = source["value"].attrs.get("units", "")
    if "tilt" in source and (parsed := parse_units(units)):
        return parsed.called("m")
    return units


def check_forward(data: MultiSourceData, parameters: Parameters) -> None:
    """Try the forward model on its priors, and against a saved fit. θ's variables must exist."""
    for emulator in data.emulators:
        surrogate_of(emulator).require_near_priors(parameters)
    trial, _ = working_trial(data.models, data.forward_at_data, parameters)
    if (saved := data.saved_output) is None:
        check_user_code(data.models, data.forward_at_data, parameters, trial)
        return
    theta = {name: np.array(value) for name, value in json.loads(saved.attrs["parameters"]).items()}
    output = data.forward_at_data.numeric({name: x.shape for name, x in theta.items()})(theta)
    if not (difference := abs(output - saved.values).max()) <= 1e-6 * abs(saved.values).max():
        raise ValueError(
            f"This is not the forward model that was fitted: at {format_parameters(theta)} its "
            f"output differs by up to {difference:.3g}. Pass the function as it was then."
        )
