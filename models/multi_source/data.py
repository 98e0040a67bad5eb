"""The factory's arguments, checked and prepared, and their form in a saved file."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from ..core.interfaces import Storage
from ..core.messages import log, require_choice
from ..core.parameters import Parameters
from ..core.types import Tensor
from ..emulation.emulator import Emulator, surrogate_of
from ..forward.black_box import shown
from ..ops.correlation import Kernel
from ..prepare.covariances import covariance_of
from ..prepare.downsampling import box_places
from ..prepare.units import parse_units
from ..priors.parameters import Layer, unknown_name
from ..priors.student import ERRORS, INFLATION
from .mean import forward_models
from .mean.bodies import Placed, bodies_in
from .mean.forward_models import ForwardModels, GivenForward, is_saved_whole, settled_dims
from .mean.projection import Projected
from .mean.trends import Bases, Trends, of_source
from .mean.trials import check_own_code, working_trial
from .solvers import choice
from .solvers.base import (
    Covariance,
    KnownCovariances,
    Layout,
    Solver,
    Structure,
    distinct_rows,
    lay_out,
)
from .solvers.blocks import thinned_rows
from .sources import (
    FEWEST_OBSERVATIONS,
    GivenSources,
    Sources,
    check_elevations,
    checked_sources,
    in_model_units,
    is_constant,
)

_LEAST_COSINE = 0.3  # between the directions of sources that share the discrepancy
_BIAS_KERNEL, _DISCREPANCY_KERNEL = "cauchy", "stable"
# From this many points in a source, a smooth kernel is fitted to the texture between neighbours.
_DENSE = 1000
_SLOW_GRADIENT = 0.3  # seconds
# Beyond this many observations, the search for modes begins on a part of them.
_MOST_SEARCHED, _THINNING = 12_000, 8


@dataclass(frozen=True)
class Options:
    """They are saved with a fit, so a new one needs a step in ``io/migrations.py``."""

    discrepancy: str
    bias: bool
    offset: bool
    ramp: bool | str
    discrepancy_kernel: str | None
    bias_kernel: str | None
    power: float
    lambda_z: float | None
    solver: str | None
    neighbours: int | None
    discrepancy_sources: Sequence[str] | None  # None for all of them
    errors: str
    covariates: Sequence[str] | None
    by_source: Sequence[str] | None
    dims: Mapping[str, str | Sequence[str]] | None
    coords: Mapping[str, Any] | None
    box_means: bool
    spacing: float | None  # of the closest points; older files have none


@dataclass(frozen=True, eq=False)
class MultiSourceData:
    """All that depends on no prior. What is costly is made when first needed."""

    sources: Sources
    layout: Layout
    forward: GivenForward
    options: Options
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

    @cached_property
    def bodies(self) -> list[Placed]:
        """terracal's own, among the forward models and their parts."""
        return list(dict.fromkeys(each for f in self.models.functions for each in bodies_in(f)))

    @property
    def faults(self) -> list[Placed]:
        return [placed for placed in self.bodies if placed.kind == "fault"]

    @property
    def emulators(self) -> list[Emulator]:
        return [function for function in self.models.functions if isinstance(function, Emulator)]

    @property
    def places(self) -> dict[str, np.ndarray]:
        """Each source's points, as matched with the others'."""
        points = self.layout.points[self.layout.index]
        return dict(zip(self.sources, (points[span] for span in self.layout.spans), strict=True))

    @cached_property
    def trends(self) -> Trends:
        options = self.options
        return Trends(
            self.sources, self.layout, options.offset, options.ramp, options.covariates or ()
        )

    @cached_property
    def _bases(self) -> Bases:
        each = [self.trends.bases(name, self.sources[name], x) for name, x in self.places.items()]
        return {term: np.concatenate([bases[term] for bases in each]) for term in each[0]}

    @cached_property
    def solver(self) -> Solver:
        options, (n, lambda_z) = self.options, self._shrinkage()
        own = Kernel.named(str(options.bias_kernel))
        shared = Kernel.named(str(options.discrepancy_kernel))
        kernels = own if options.bias else None, shared if options.discrepancy != "none" else None
        has_length_unit = np.array([bool(_length_units(s)) for s in self.sources.values()])
        pseudo_variance = n / lambda_z if options.discrepancy == "sgasp" and lambda_z else 0.0
        matrices = [covariance_of(source) for source in self.sources.values()]
        known = KnownCovariances.from_matrices(matrices, self.layout.sizes)
        structure = Structure(self.layout, has_length_unit, *kernels, pseudo_variance, known=known)
        if any(self.spread_of(source) is not None for source in self.sources.values()):
            structure = replace(structure, spread=self._spread())
        return choice.make_solver(structure, self._shares(), options.neighbours)

    @cached_property
    def coarser(self) -> Self | None:
        """A well-spread part of many observations, under the same λ_z."""
        if self.options.solver == "exact" or len(self.values) <= _MOST_SEARCHED:
            return None
        kept = thinned_rows(self.solver.structure, _THINNING)
        if 2 * sum(map(len, kept)) > len(self.values):  # very many small sources
            return None
        fewest = choice.DEFAULT_NEIGHBOURS[0]
        options = replace(self.options, lambda_z=self._shrinkage()[1], neighbours=fewest)
        return replace(self.subset(kept), options=options)

    def subset(self, rows: Iterable[np.ndarray]) -> Self:
        """With only some rows of each source."""
        pairs = zip(self.sources.items(), rows, strict=True)
        sources = {name: source.isel(point=own) for (name, source), own in pairs}
        return type(self)(sources, layout_of(sources), self.forward, self.options)

    def inflated(self, inflation: np.ndarray) -> Self:
        """With normal errors, whose white noise is so many times as large in variance."""
        pairs = zip(self.sources.items(), self.layout.spans, strict=True)
        sources = {n: s.assign({INFLATION: ("point", inflation[span])}) for (n, s), span in pairs}
        data = replace(self, sources=sources, options=replace(self.options, errors="normal"))
        vars(data)["solver"] = self.solver
        return data

    @property
    def length_units(self) -> str:
        return max(map(_length_units, self.sources.values()))

    @property
    def units(self) -> str:
        """The forward model's: those of the values, or for tilt alone the matching metres."""
        return max(map(_forward_units, self.sources.values()))

    def units_of(self, name: str) -> str:
        """The units of one source's values."""
        return "rad" + self.units[1:] if "tilt" in self.sources[name] else self.units

    def trend(self, given: Mapping[str, Tensor]) -> Tensor | float:
        """μₗ at every observation."""
        return self.trends.at(given, self.layout.source_index, self._bases)

    def white_noise(self, noise_sd: Tensor) -> Tensor:
        """The variances of the independent errors, estimated and known."""
        sources = self.sources.values()
        known = column((s.drop_vars("sd") if "covariance" in s else s for s in sources), "sd", 0.0)
        estimated = of_source(noise_sd**2, self.layout.source_index)
        return estimated / column(sources, "weight", 1.0) + known**2

    def covariance(self, given: Mapping[str, Tensor]) -> Covariance:
        """From ``noise_sd`` and `Covariance`'s other fields, of which the model may lack some."""
        sources, ones = self.sources.values(), np.ones(len(self.sources))
        student = self.options.errors == "student"
        inflation = given[INFLATION] if student else column(sources, INFLATION, 1.0)
        correlated = np.repeat(["covariance" in s for s in sources], self.layout.sizes)
        noise = self.white_noise(given["noise_sd"]) * inflation
        noise += correlated * column(sources, "sd", 0.0) ** 2
        power = np.array(float(self.options.power))
        absent = ones, ones[:, None], power * ones, np.array(1.0), np.ones(1), power
        return Covariance(noise, *map(given.get, Covariance._fields[1:], absent))

    def spread_of(self, source: xr.Dataset) -> np.ndarray | None:
        """The variance of position (n, 2) in each of its boxes, if the solver averages them."""
        is_averaged = self.options.box_means and self.options.solver == "exact"
        within = box_places(source) if is_averaged else None
        return None if within is None else within.var(0)

    def _spread(self) -> np.ndarray:
        spread = np.zeros_like(self.layout.points)
        for source, span in zip(self.sources.values(), self.layout.spans, strict=True):
            if (own := self.spread_of(source)) is not None:
                spread[self.layout.index[span]] = own
        return spread

    def _shares(self) -> np.ndarray:
        """Whether each source sees the discrepancy."""
        return np.isin(list(self.sources), self.options.discrepancy_sources or list(self.sources))

    def _shrinkage(self) -> tuple[int, float]:
        """S-GaSP's n and λ_z."""
        n = len(np.unique(self.layout.index[self._shares()[self.layout.source_index]]))
        return n, 100 * n**0.5 if self.options.lambda_z is None else self.options.lambda_z


def prepare(
    given: GivenSources, forward: GivenForward, asked: Options, layers: list[Layer]
) -> MultiSourceData:
    """Check the sources, match their points, and choose the options that the user left open."""
    sources = checked_sources(given)
    _check_options(asked)
    forward = {str(k): v for k, v in forward.items()} if isinstance(forward, Mapping) else forward
    models = ForwardModels(forward, list(sources), _names(asked.by_source) or ())
    sources = in_model_units(sources, models)
    layout = layout_of(sources)
    options = _settled(asked, sources, layout)
    check_elevations(sources, models)
    dims, coords = settled_dims(models, layers, asked.dims or {}, asked.coords or {})
    options = replace(options, dims=dims or None, coords=coords or None)
    _announce(asked, options, layout)
    return MultiSourceData(sources, layout, forward, options)


def layout_of(sources: Sources) -> Layout:
    return lay_out([source["x"].values for source in sources.values()])


def column(sources: Iterable[xr.Dataset], name: str, absent: float = np.nan) -> np.ndarray:
    """A variable at every observation, with ``absent`` for the sources that lack it."""
    parts = [s[name].values if name in s else np.full(s.sizes["point"], absent) for s in sources]
    return np.concatenate(parts).astype(float)


def is_sparse(source: xr.Dataset) -> bool:
    """Whether it has known errors, and too little variety to tell errors of its own from signal."""
    values = source["value"].values
    return "sd" in source and (places_in(source) < FEWEST_OBSERVATIONS or is_constant(values))


def places_in(source: xr.Dataset) -> int:
    return len(distinct_rows(source["x"].values)[0])


def _forward_units(source: xr.Dataset) -> str:
    units = source["value"].attrs.get("units", "")
    if "tilt" in source and (parsed := parse_units(units)):
        return parsed.called("m")
    return units


def _length_units(source: xr.Dataset) -> str:
    """Observations with a direction are on the ground, in metres unless they say otherwise."""
    return source["x"].attrs.get("units", "m" * ("look" in source or "tilt" in source))


def _check_options(asked: Options) -> None:
    require_choice("discrepancy", asked.discrepancy, ("sgasp", "gasp", "none"))
    require_choice("errors", asked.errors, ERRORS)
    for name in ("bias", "offset", "box_means"):
        if getattr(asked, name) not in (True, False):
            raise ValueError(f"{name} is {getattr(asked, name)!r}. Give True or False.")
    if asked.ramp not in (True, False, "quadratic"):
        raise ValueError(f"ramp is {asked.ramp!r}. Give True or False, or 'quadratic'.")
    for name in ("dims", "coords"):
        if not isinstance(getattr(asked, name), Mapping | None):
            raise ValueError("Give dicts: dims={'c': 'layer'}, coords={'layer': ['top', 'base']}.")
    if not 0 < asked.power <= 2:
        raise ValueError(f"power is {asked.power}, but a power exponential needs 0 < power ≤ 2.")
    if asked.lambda_z is not None and not 0 <= asked.lambda_z < np.inf:
        raise ValueError(f"lambda_z is {asked.lambda_z}, but must be zero or positive, and finite.")
    if asked.lambda_z is not None and asked.discrepancy != "sgasp":
        raise ValueError(f"lambda_z belongs to discrepancy='sgasp', not {asked.discrepancy!r}.")
    if asked.discrepancy_sources is not None and asked.discrepancy == "none":
        raise ValueError("discrepancy_sources needs a discrepancy, but that is 'none'.")


def _settled(asked: Options, sources: Sources, layout: Layout) -> Options:
    solver, neighbours = choice.choose(layout, asked.solver, asked.neighbours)
    own = _BIAS_KERNEL if asked.bias_kernel is None else asked.bias_kernel
    shared = _DISCREPANCY_KERNEL if Kernel.named(own).free_power else _fixed_kernel(sources, layout)
    sharing = _sharing_sources(sources, asked.discrepancy_sources)
    return replace(
        asked,
        discrepancy_kernel=shared if asked.discrepancy_kernel is None else asked.discrepancy_kernel,
        bias_kernel=own,
        solver=solver,
        neighbours=neighbours,
        discrepancy_sources=sharing if len(sharing) < len(sources) else None,
        covariates=_names(asked.covariates),
        by_source=_names(asked.by_source),
        spacing=min(_least_spacing(source["x"].values) for source in sources.values()),
    )


def _least_spacing(x: np.ndarray) -> float:
    """Return the least distance within which a point has two others."""
    distinct = distinct_rows(x)[0]
    return float(KDTree(distinct).query(distinct, [3])[0].min())


def _names(given: Sequence[str] | None) -> list[str] | None:
    names = [given] if isinstance(given, str) else [] if given is None else given
    return list(dict.fromkeys(names)) or None


def _fixed_kernel(sources: Sources, layout: Layout) -> str:
    """For the discrepancy, beside a bias whose roughness the user has fixed."""
    if layout.sizes.max() <= _DENSE:
        return "matern52"
    # Distance has a meaning only if the axes share a unit.
    return "isotropic_matern12" if any(map(_length_units, sources.values())) else "matern12"


def _sharing_sources(sources: Sources, given: Sequence[str] | None) -> list[str]:
    """Those ``given``, else those that measure much the same thing: uplift, if any source does."""
    if given is not None:
        names = [given] if isinstance(given, str) else list(given)
        for name in names:
            if str(name) not in sources:
                raise ValueError(unknown_name("source", name, list(sources)))
        if not names:
            raise ValueError("discrepancy_sources is empty. Name some, or use discrepancy='none'.")
        return [name for name in sources if name in map(str, names)]
    kind = "look" if any("tilt" not in source for source in sources.values()) else "tilt"
    alike = {name: s for name, s in sources.items() if ("tilt" in s) == (kind == "tilt")}
    vectors = {name: np.atleast_2d(s[kind].values) for name, s in alike.items() if kind in s}

    def along(axis: np.ndarray) -> list[str]:
        return [n for n in alike if n not in vectors or (vectors[n] @ axis >= _LEAST_COSINE).all()]

    if kind == "look" and (steep := along(np.array([0.0, 0.0, 1.0]))):
        return steep
    first = next(iter(alike))
    return along(vectors[first][0]) or [first]


def _announce(asked: Options, settled: Options, layout: Layout) -> None:
    """Say what was chosen, where it is not the exact solver, or not the same δ for all."""
    size = f"{len(layout.index):,} observations at {len(layout.points):,} points"
    if asked.solver is None and settled.solver == "vecchia":
        log.info("Using solver='vecchia' (%d neighbours) for %s.", settled.neighbours, size)
    elif asked.solver is None and choice.exact_seconds(layout) > _SLOW_GRADIENT:
        log.info("Using solver='exact' for %s. solver='vecchia' is far quicker.", size)
    some = asked.discrepancy_sources is None and settled.discrepancy_sources
    if some and asked.discrepancy != "none":
        log.info("Using discrepancy_sources=%r: the others measure something else.", some)


def check_forward(data: MultiSourceData, parameters: Parameters) -> None:
    """Try the forward model on its priors, and against a saved fit. θ's variables must exist."""
    for emulator in data.emulators:
        surrogate_of(emulator).require_near_priors(parameters)
    trial, _ = working_trial(data.models, data.forward_at_data, parameters)
    if (saved := data.saved_output) is None:
        check_own_code(data.models, data.forward_at_data, parameters, trial)
        return
    theta = {name: np.array(value) for name, value in json.loads(saved.attrs["parameters"]).items()}
    output = data.forward_at_data.numeric({name: x.shape for name, x in theta.items()})(theta)
    if not (difference := abs(output - saved.values).max()) <= 1e-6 * abs(saved.values).max():
        raise ValueError(
            f"This is not the forward model that was fitted: at {shown(theta)} its output differs "
            f"by up to {difference:.3g}. Pass the function as it was then."
        )


class MultiSourceStorage(Storage[MultiSourceData]):
    """Code is never saved, nor run from a file. The user's own is known again by its output."""

    def to_tree(self) -> xr.DataTree:
        data, tree = self.data, forward_models.to_tree(self.data.models)
        for i, source in enumerate(data.sources.values()):
            tree[f"source_{i}"] = _storable(source)
        tree.attrs["sources"] = json.dumps(list(data.sources))
        if not all(map(is_saved_whole, data.models.functions)):
            theta, output = working_trial(data.models, data.forward_at_data, self.parameters)
            attrs = {"parameters": json.dumps(theta, default=_plain)}
            tree["forward_check"] = xr.DataArray(output, dims="checked", attrs=attrs)
        tree.attrs["options"] = json.dumps(asdict(data.options), default=_plain)
        return tree

    @staticmethod
    def from_tree(tree: xr.DataTree, forward: GivenForward | None) -> MultiSourceData:
        forward, sources = forward_models.from_tree(tree, forward), {}
        for i, name in enumerate(json.loads(tree.attrs["sources"])):
            source = sources[name] = tree.children[f"source_{i}"].to_dataset()
            source.attrs = json.loads(source.attrs["json"])
        options = Options(**json.loads(tree.attrs["options"]))
        output = tree.dataset.get("forward_check")
        return MultiSourceData(sources, layout_of(sources), forward, options, output)


def _storable(source: xr.Dataset) -> xr.Dataset:
    """Without the attributes and objects that a user may have hung on it, and NetCDF refuses."""
    kept = source.drop_vars([k for k, v in source.variables.items() if v.dtype.kind in "Oc"])
    kept = kept.copy().drop_encoding()
    for variable in kept.variables.values():
        variable.attrs = {k: v for k, v in variable.attrs.items() if isinstance(v, str)}
    attrs = {str(key): value for key, value in source.attrs.items()}
    kept.attrs = {"json": json.dumps(attrs, default=_plain)}
    return kept


def _plain(value: object) -> object:
    array = np.asarray(value)
    return array.tolist() if array.dtype.kind in "biuf" else str(value)
