"""The factory's options: checking them, and choosing those that the user left open."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from ..core.messages import log, require_choice
from ..ops.correlation import MULTISCALE, Kernel
from ..ops.linalg.multiscale import RATIO
from ..prepare.observations import is_scene
from ..priors.parameters import unknown_name
from ..priors.student import ERRORS
from .layout import Layout, distinct_rows
from .mean.bodies import builtin_name
from .mean.forward_models import ForwardModels
from .solvers import choice
from .sources import Sources

DISPLACEMENT, SHARED_FIELDS = "displacement", ("sgasp", "gasp")
_PAPERS_KERNEL = "matern52"
_SCALE_LIMITS = 2, 8  # the fewest and the most
_SLOW_GRADIENT = 0.3  # seconds


@dataclass(frozen=True)
class Options:
    """The factory's options. They are saved, so a new one needs a step in ``io/migrations.py``."""

    discrepancy: str | None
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
    # The rest are not arguments of the factory: they follow from the data.
    spacing: float | None = None  # of the closest points
    scales: int = 0  # of a multiscale bias
    covariate_sources: Sequence[str] | None = None  # None for all that have a covariate
    box_covariance: bool = False  # whether the Gaussian processes are averaged over boxes too


DERIVED = ("spacing", "scales", "covariate_sources", "box_covariance")


def check_options(requested: Options) -> None:
    if requested.discrepancy is not None:
        require_choice("discrepancy", requested.discrepancy, (DISPLACEMENT, *SHARED_FIELDS, "none"))
    require_choice("errors", requested.errors, ("robust", *ERRORS))
    for name in ("bias", "offset", "box_means"):
        if getattr(requested, name) not in (True, False):
            raise ValueError(f"{name} is {getattr(requested, name)!r}. Give True or False.")
    if requested.ramp not in (True, False, "quadratic"):
        raise ValueError(f"ramp is {requested.ramp!r}. Give True or False, or 'quadratic'.")
    for name in ("dims", "coords"):
        if not isinstance(getattr(requested, name), Mapping | None):
            raise ValueError("Give dicts: dims={'c': 'layer'}, coords={'layer': ['top', 'base']}.")
    if not 0 < requested.power <= 2:
        raise ValueError(
            f"power is {requested.power}, but a power exponential needs 0 < power ≤ 2."
        )
    if requested.lambda_z is not None and not 0 <= requested.lambda_z < np.inf:
        raise ValueError(
            f"lambda_z is {requested.lambda_z}, but must be zero or positive, and finite."
        )
    if requested.lambda_z is not None and requested.discrepancy not in ("sgasp", None):
        raise ValueError(f"lambda_z belongs to discrepancy='sgasp', not {requested.discrepancy!r}.")
    if requested.discrepancy_sources is not None and requested.discrepancy == "none":
        raise ValueError("discrepancy_sources needs a discrepancy, but that is 'none'.")


def resolve_options(
    requested: Options, sources: Sources, layout: Layout, models: ForwardModels
) -> Options:
    """Return the options with a choice made for each that the user left open."""
    discrepancy = _discrepancy(requested, models)
    # Without a unit in common, nothing says how the ranges along the axes compare.
    default_kernel = MULTISCALE[len(layout.axes) > 1 and not layout.has_one_unit]
    bias_kernel = default_kernel if requested.bias_kernel is None else requested.bias_kernel
    bias = Kernel.named(bias_kernel, _count_scales(sources, layout))
    if requested.discrepancy_kernel is not None:
        discrepancy_kernel = requested.discrepancy_kernel
    elif bias.free_power or discrepancy == DISPLACEMENT:
        discrepancy_kernel = "stable"
    else:
        discrepancy_kernel = _PAPERS_KERNEL
    sharing = _checked_names(sources, requested.discrepancy_sources)
    sharing = sharing or (
        _scalar_field_sources(sources) if discrepancy in SHARED_FIELDS else list(sources)
    )
    hilly = [name for name, s in sources.items() if requested.covariates is None and _has_relief(s)]
    options = replace(
        requested,
        discrepancy=discrepancy,
        discrepancy_kernel=discrepancy_kernel,
        bias_kernel=bias_kernel,
        discrepancy_sources=sharing if len(sharing) < len(sources) else None,
        covariates=["elevation"] if hilly else as_names(requested.covariates),
        by_source=as_names(requested.by_source),
        spacing=min(_finest_spacing(source["x"].values) for source in sources.values()),
        scales=bias.scales,
        covariate_sources=hilly or None,
        box_covariance=requested.box_means,
    )
    shared = shared_count(options, sources, layout)
    solver, neighbours = choice.choose(layout, shared, requested.solver, requested.neighbours)
    options = replace(options, solver=solver, neighbours=neighbours)
    _log_choices(requested, options, layout, shared)
    return options


def sharing_mask(options: Options, sources: Sources) -> np.ndarray:
    """Return a mask of the sources that see the discrepancy."""
    return np.isin(list(sources), options.discrepancy_sources or list(sources))


def shared_count(options: Options, sources: Sources, layout: Layout) -> int:
    """Count the points of a GaSP or S-GaSP discrepancy."""
    sees = sharing_mask(options, sources) & (options.discrepancy in SHARED_FIELDS)
    return len(np.unique(layout.index[sees[layout.source_index]]))


def as_names(given: Sequence[str] | None) -> list[str] | None:
    names = [given] if isinstance(given, str) else [] if given is None else given
    return list(dict.fromkeys(names)) or None


def _discrepancy(requested: Options, models: ForwardModels) -> str:
    """Choose the kind of discrepancy.

    A displacement needs built-in bodies. Any of the paper's settings selects the paper's S-GaSP.
    """
    has_bodies = all(map(builtin_name, models.functions))
    if requested.discrepancy == DISPLACEMENT and not has_bodies:
        raise ValueError(
            f"discrepancy='displacement' needs terracal's own bodies, not {models.label}. "
            "Use 'sgasp'."
        )
    as_in_paper = requested.lambda_z is not None or requested.bias_kernel == _PAPERS_KERNEL
    return requested.discrepancy or (DISPLACEMENT if has_bodies and not as_in_paper else "sgasp")


def _count_scales(sources: Sources, layout: Layout) -> int:
    """Count the scales from the points' extent down to the densest source's spacing."""
    scaled = [distinct_rows(source["x"].values)[0] / layout.reach for source in sources.values()]
    spacing = min(np.median(KDTree(x).query(x[:: len(x) // 999 + 1], [2])[0]) for x in scaled)
    return int(np.clip(1 + np.ceil(-np.emath.logn(RATIO, spacing) - 1e-9), *_SCALE_LIMITS))


def _finest_spacing(x: np.ndarray) -> float:
    """Return the least distance within which a point has two others."""
    distinct = distinct_rows(x)[0]
    return float(KDTree(distinct).query(distinct, [3])[0].min())


def _has_relief(source: xr.Dataset) -> bool:
    """Return whether a source is an image whose points have different elevations."""
    is_image = is_scene(source) and "look" in source
    return is_image and "elevation" in source and bool(np.ptp(source["elevation"].values))


def _checked_names(sources: Sources, given: Sequence[str] | None) -> list[str]:
    names = [str(name) for name in as_names(given) or ()]
    for name in names:
        if name not in sources:
            raise ValueError(unknown_name("source", name, list(sources)))
    if given is not None and not names:
        raise ValueError("discrepancy_sources is empty. Name some, or use discrepancy='none'.")
    return [name for name in sources if name in names]


def _scalar_field_sources(sources: Sources) -> list[str]:
    """Return the sources that can share a scalar field: all but horizontal components and tilt."""
    names = [
        name
        for name, source in sources.items()
        if "tilt" not in source and ("look" not in source or source["look"].values[..., 2].any())
    ]
    return names or list(sources)[:1]


def _log_choices(requested: Options, chosen: Options, layout: Layout, shared: int) -> None:
    """Log an automatic choice of an approximate or slow solver, or of which sources see δ."""
    size = f"{len(layout.index):,} observations at {len(layout.points):,} points"
    if requested.solver is None and chosen.solver == "vecchia":
        log.info("Using solver='vecchia' (%d neighbours) for %s.", chosen.neighbours, size)
    elif requested.solver is None and choice.exact_seconds(layout, shared) > _SLOW_GRADIENT:
        log.info("Using solver='exact' for %s. solver='vecchia' is far quicker.", size)
    if requested.discrepancy_sources is None and (sharing := chosen.discrepancy_sources):
        log.info("Using discrepancy_sources=%r: the others measure something else.", sharing)
