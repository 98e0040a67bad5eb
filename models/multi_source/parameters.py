"""The parameters' meanings, units and default priors, and what is derived from them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable
from scipy.spatial import KDTree

from ..core.parameters import Declaration, Parameters
from ..emulation.emulator import surrogate_of
from ..ops.correlation import Kernel
from ..ops.linalg.multiscale import RATIO
from ..prepare.origins import origin_of, to_lonlat
from ..priors.bodies import Ground
from ..priors.links import traced
from ..priors.multi_source import (
    JOINT,
    NAMED_SETS,
    NUGGET,
    SCATTER,
    SPECTRUM,
    Scales,
    spectrum_prior,
)
from ..priors.parameters import USER, Choice, Layer, Parameter, unknown_name
from ..priors.specs import Spec, is_fixed
from . import errors
from .data import MultiSourceData
from .layout import Layout
from .mean.bodies import GROUND, LIMITS, Placed, bodies_in, takes_elevations
from .mean.trends import OFFSET, QUADRATIC, RAMP, SLOPE, TERMS
from .mean.uneven_slip import ASPECT, ERRORS, SLIP_ERROR
from .sources import column, count_places, is_sparse

_FROM_JOINT = ("bias_range", "noise_sd")
NAMES = (*TERMS, *errors.NAMES, SCATTER, JOINT)
_ROUGHNESS = "from 0 (rough) to 2 (smooth)"


def declare(data: MultiSourceData, layers: list[Layer], joint: bool) -> Declaration:
    """Declare θ and the statistical parameters. ``layers`` and ``joint`` are `resolve_joint`'s."""
    options, bias, discrepancy = data.options, data.errors.bias, data.errors.discrepancy
    declared, _, coords, _ = declare_forward(data, layers)
    declared, coords = list(declared), dict(coords)
    named_sets = {name: _prior_set(data, make) for name, make in NAMED_SETS.items()}
    defaults = named_sets.pop("default") | {JOINT: named_sets["paper"][JOINT]}

    def add(name: str, meaning: str, units: str, *dims: str) -> None:
        positive = name not in TERMS
        declared.append(Parameter(name, meaning, units, defaults[name], dims, positive=positive))

    value_units, length_units = data.units, data.length_units
    slope_units = f"{value_units} per {length_units}" if value_units and length_units else ""
    source_units = ", ".join(dict.fromkeys(map(data.units_of, data.sources))) if value_units else ""
    discrepancy_dim, bias_dim = range_dim(discrepancy), range_dim(bias)
    if options.offset:
        add(OFFSET, "constant added to a source", source_units, "source")
    if options.ramp:
        add(RAMP, "slope of a plane added to a source", slope_units, "source", "axis")
    if options.ramp == "quadratic":
        add(
            QUADRATIC,
            "quadratic added to a source",
            slope_units and f"{slope_units}²",
            "source",
            "product",
        )
    if options.covariates:
        per_unit = value_units and f"{value_units} per unit"
        add(SLOPE, "a source's slope in a covariate", per_unit, "source", "covariate")
    if discrepancy:
        at_peak = ", where the signal peaks" if data.displacement else ""
        add("discrepancy_sd", f"scale τ of the model's error{at_peak}", value_units)
        add("discrepancy_range", "range of the model's error", length_units, discrepancy_dim)
    if discrepancy and discrepancy.free_power:
        add("discrepancy_power", f"power of the model's error, {_ROUGHNESS}", "")
    if data.displacement:
        add(NUGGET, "white noise in the model's error, over what its knots leave out", "")
    for placed in data.uneven_faults:
        meaning = "standardised error by which uneven slip makes the fault look like another"
        declared.append(
            Parameter(placed.name(SLIP_ERROR), meaning, "", pm.Normal.dist(), (ASPECT,))
        )
        coords[ASPECT] = list(ERRORS)
    if bias:
        add("bias_sd", "scale of a source's correlated error", source_units, "source")
    if bias and bias.free_power:
        add("bias_power", f"power of that error, {_ROUGHNESS}", "", "source")
    if joint:
        add(JOINT, "bias ranges, and bias variance over noise variance", "", "source", "term")
    else:
        if bias:
            add("bias_range", "range of that error", length_units, "source", bias_dim)
        add("noise_sd", "white noise, beyond any known errors", source_units, "source")
    if bias and bias.scales:
        add(SCATTER, "log-sd of each scale about the spectrum that those three give", "")
        defaults[SPECTRUM] = _spectrum_prior(data, bias, slice(None))
        add(
            SPECTRUM,
            "size of a source's correlated error at each scale",
            source_units,
            "source",
            "scale",
        )
        coords["scale"] = ["1", *(f"1/{RATIO**level:.0f}" for level in range(1, bias.scales))]

    coords |= {"axis": data.layout.axes, "distance": ["isotropic"]}
    coords["term"] = [*coords[bias_dim], "ratio"]
    if options.ramp == "quadratic":
        coords["product"] = list(data.trends.products)
    if options.covariates:
        coords["covariate"] = list(options.covariates)
    return Declaration(declared, named_sets, coords, partial(_derived, data))


def declare_forward(data: MultiSourceData, layers: list[Layer]) -> Declaration:
    """Declare θ alone."""
    coords = {_source_dim(data, name): data.models.users(name) for name in data.models.by_source}
    coords |= {"source": list(data.sources), **(data.options.coords or {})}
    return Declaration(_forward_parameters(data, layers), {}, coords)


def fix_unused_spectra(data: MultiSourceData, parameters: Parameters) -> None:
    """Give a spectrum of zeros to each source whose ``bias_sd`` is fixed at zero."""
    kernel, chosen = data.errors.bias, parameters.chosen
    if not kernel or SPECTRUM not in parameters or chosen[SPECTRUM].origin == USER:
        return
    spec, k = chosen["bias_sd"].spec, len(data.sources)
    if isinstance(spec, Mapping):
        unused = np.array([is_fixed(sd) and not sd for sd in spec.values()])
    else:
        unused = np.broadcast_to(spec == 0 if is_fixed(spec) else False, k)
    prior: Spec = np.zeros(()) if unused.all() else _spectrum_prior(data, kernel, slice(None))
    if unused.any() and not unused.all():
        pieces = (np.zeros(()) if unused[i] else _spectrum_prior(data, kernel, i) for i in range(k))
        prior = dict(zip(data.sources, pieces, strict=True))
    chosen[SPECTRUM] = Choice(prior, chosen[SPECTRUM].origin)


def _spectrum_prior(data: MultiSourceData, kernel: Kernel, sources: int | slice) -> Spec:
    k, reach = len(data.sources), data.layout.reach
    shapes = zip(errors.BIAS, [(k,), (k, len(reach)), (k,)], strict=True)
    sd, ranges, power = (pt.tensor(name, shape=shape)[sources] for name, shape in shapes)
    lengths = RATIO ** -np.arange(kernel.scales)
    return spectrum_prior(lengths, sd, ranges / reach, power, pt.dscalar(SCATTER))


def range_dim(kernel: Kernel | None) -> str:
    return "distance" if kernel and kernel.isotropic else "axis"


def resolve_joint(layers: list[Layer], has_bias: bool) -> tuple[bool, list[Layer]]:
    """Return whether the bias's ranges and the noise have the paper's joint prior, or one each.

    The later choice wins. Also returns the layers without the entries that it supersedes.
    """
    joint = False
    for layer in layers:
        if isinstance(layer, str):
            joint = layer == "paper" and has_bias
        elif any(name in layer for name in _FROM_JOINT):
            joint = False
        elif JOINT in layer:
            joint = has_bias
    superseded: tuple[str, ...] = ()
    if has_bias:
        superseded = _FROM_JOINT if joint else (JOINT,)
    return joint, [
        layer if isinstance(layer, str) else {k: v for k, v in layer.items() if k not in superseded}
        for layer in layers
    ]


def _forward_parameters(data: MultiSourceData, layers: list[Layer]) -> list[Parameter]:
    """Declare the arguments after ``x``. One with a numeric default is fixed unless given a prior.

    For ``f(x, **parameters)``, they are whatever the priors name that is not in `NAMES`.
    """
    models = data.models
    built_in: dict[str, Parameter] = {}
    user_priors = {k: v for layer in layers if not isinstance(layer, str) for k, v in layer.items()}
    for placed in data.bodies[::-1]:
        built_in |= _body_parameters(placed, data)
    if any("tilt" in source for source in data.sources.values()):
        _require_metres(data, "Tilt")
    defaults: dict[str, Spec] = {
        **models.defaults([name for name in user_priors if name not in NAMES])
    }
    defaults |= dict.fromkeys(built_in)
    if clashes := [name for name in defaults if name in NAMES]:
        raise ValueError(
            f"The forward model's parameter {clashes[0]!r} has the name of one of the "
            f"statistical model's ({', '.join(NAMES)}). Rename it."
        )
    if unknown := [name for name in models.by_source if name not in defaults]:
        raise ValueError(f"In by_source: {unknown_name('parameter', unknown[0], list(defaults))}")
    for surrogate in map(surrogate_of, data.emulators):
        defaults |= surrogate.inputs.priors()
    parameters = []
    for name, prior in defaults.items():
        generic = Parameter(name, "parameter of the forward model", "", prior, calibration=True)
        dims = [_source_dim(data, name)] if name in models.by_source else []
        dims += (data.options.dims or {}).get(name, [])
        parameters.append(replace(built_in.get(name, generic), dims=tuple(dims)))
    return parameters


def _source_dim(data: MultiSourceData, name: str) -> str:
    """Return the dimension of a ``by_source`` parameter, which only some sources may take."""
    return "source" if len(data.models.users(name)) == len(data.sources) else f"{name}_source"


def _body_parameters(placed: Placed, data: MultiSourceData) -> dict[str, Parameter]:
    _require_metres(data, f"tc.{placed.kind}")

    def placeholder(argument: str) -> TensorVariable:
        name = placed.name(argument)
        if name not in data.models.by_source:
            return pt.dscalar(name)
        return pt.vector(name, shape=(len(data.models.users(name)),)).max()

    lowest = lowest_elevation(data, placed)
    points, spacing = data.layout.points, data.options.spacing
    ground = Ground(
        points, spacing or np.inf, _max_displacement(data), lowest, is_rate="/" in data.units
    )
    priors, parameters = placed.body.priors(ground), {}
    if "radius_ratio" in priors and _with_elevations(data, placed):
        priors[GROUND] = lowest if spacing else 0.0  # older files measured from elevation 0
    for argument, prior in priors.items():
        name, (meaning, units) = placed.name(argument), placed.meaning(argument, data.units[1:])
        limits = (-lowest,) if argument == "top_depth" else LIMITS.get(argument, ())
        default = traced(prior, placeholder)
        parameters[name] = Parameter(name, meaning, units, default, calibration=True, limits=limits)
    return parameters


def _with_elevations(data: MultiSourceData, placed: Placed) -> list[xr.Dataset]:
    """Return the sources whose points' elevations are passed to a body."""
    return [
        source
        for name, source in data.sources.items()
        if "elevation" in source and takes_elevations(f := data.models.of(name))
        if placed in bodies_in(f)
    ]


def lowest_elevation(data: MultiSourceData, placed: Placed) -> float:
    """Return the lowest elevation from which a body is seen. It must lie below that."""
    return min((float(s["elevation"].min()) for s in _with_elevations(data, placed)), default=0.0)


def _derived(data: MultiSourceData, draws: xr.Dataset) -> xr.Dataset:
    """Return the quantities derived from each body's parameters, and its longitude and latitude."""
    derived = xr.Dataset()
    origin = origin_of(data.sources)
    source_dims = {_source_dim(data, name) for name in data.models.by_source}
    for placed in data.bodies:
        arguments = placed.arguments(draws)
        arrays = xr.broadcast(*arguments.values())
        theta = dict(zip(arguments, (x.values for x in arrays), strict=True))
        if placed.kind == "penny" and (sources := _with_elevations(data, placed)):
            centres = np.stack([theta["east"], theta["north"]], -1)
            _, nearest = KDTree(column(sources, "x")).query(centres)
            theta["elevation_above"] = column(sources, "elevation")[nearest]
        quantities = placed.body.derived(**theta)
        labelled = {
            quantity: arrays[0].copy(data=values) for quantity, values in quantities.items()
        }
        if origin:
            east, north = xr.broadcast(arguments["east"], arguments["north"])
            labelled["lon"], labelled["lat"] = to_lonlat(east, north, origin)
        for quantity, values in labelled.items():
            for dim in set(values.dims) & source_dims:
                if (values == values.isel({dim: 0})).all():  # it follows from shared parameters
                    values = values.isel({dim: 0}, drop=True)
            meaning, units = placed.meaning(quantity, data.units[1:])
            derived[placed.name(quantity)] = values.assign_attrs(long_name=meaning, units=units)
    return derived


def _require_metres(data: MultiSourceData, needed_by: str) -> None:
    """Refuse other units than metres, for x and for displacements."""
    points = data.layout.points
    if points.shape[1] != 2:
        raise ValueError(
            f"{needed_by} needs x as metres east and north, not {points.shape[1]} columns."
        )
    if data.units.split("/")[0].strip() not in ("", "m"):
        raise ValueError(f"{needed_by} needs values in m or m/yr, not {data.units}. Convert them.")
    if np.ptp(points, axis=0).max() < 10 and abs(points).max() <= 360:
        raise ValueError(
            f"{needed_by} needs x in metres, but it spans only {np.ptp(points, axis=0)}. "
            "Convert degrees or kilometres to metres."
        )


def _max_displacement(data: MultiSourceData) -> float:
    """Return the greatest displacement that the data suggest."""
    displacements, tilts = [], []
    for source in data.sources.values():
        values = source["value"].values
        size = (abs(values) + (source["sd"].values if "sd" in source else 0)).max()
        if "tilt" in source:
            tilts.append(size * data.layout.extent.max())
        else:
            displacements.append(size if is_sparse(source) else np.ptp(values))
    return float(max(displacements or tilts))


def _prior_set(data: MultiSourceData, make: Callable[[Scales], dict[str, Spec]]) -> dict[str, Spec]:
    """Build one named set of priors. Tilt is scaled separately, and some sources fix parameters."""
    sources = data.sources
    kinds = {
        tilt: make(scales_of(data, alike))
        for tilt in (False, True)
        if (alike := [source for source in sources.values() if ("tilt" in source) == tilt])
    }
    common = next(iter(kinds.values()))
    by_source = {
        name: kinds["tilt" in s] | _fixed_values(data, name) for name, s in sources.items()
    }
    priors: dict[str, Spec] = {}
    for key, prior in common.items():
        pieces = {name: specs[key] for name, specs in by_source.items()}
        is_shared = key.startswith("discrepancy") or key == SCATTER
        is_same = all(piece is prior for piece in pieces.values())
        priors[key] = prior if is_shared or is_same else pieces
    return priors


def _fixed_values(data: MultiSourceData, name: str) -> dict[str, Spec]:
    """Return fixed values for the parameters that a source cannot determine, or does not need.

    Left free, they would absorb the signal.
    """
    source = data.sources[name]
    fixed: dict[str, Spec] = {}
    if not data.trends.varying(name):
        fixed[SLOPE] = 0.0
    if "tilt" in source:  # it has no reference frame, nor an orbit
        fixed |= dict.fromkeys(TERMS, 0.0)
    if "sd" in source:
        fixed["noise_sd"] = 0.0
        if count_places(source) <= source.sizes["axis"] + 1:
            fixed[RAMP] = 0.0
        if count_places(source) <= source.sizes["axis"] + 1 + len(data.trends.products):
            fixed[QUADRATIC] = 0.0
    if is_sparse(source):
        unused = data.layout.extent.max()
        fixed |= dict.fromkeys(TERMS, 0.0) | {"bias_sd": 0.0, "bias_power": 1.0}
        fixed |= {"bias_range": unused, JOINT: unused}
    return fixed


def scales_of(data: MultiSourceData, sources: list[xr.Dataset]) -> Scales:
    bias, discrepancy = data.errors.bias, data.errors.discrepancy
    values = column(sources, "value")
    first_fit = data.displacement
    variances = [s["value"].values.var(dtype=float) for s in sources if not is_sparse(s)]
    spread = float(np.sqrt(np.mean(variances or values**2 + column(sources, "sd", 0.0) ** 2)))
    return Scales(
        spread=spread,
        size=float(np.sqrt(np.mean(values**2))) or spread,
        noise=spread * float(np.sqrt(np.median(column(sources, "weight", 1.0)))),
        extent=data.layout.extent,
        covariate_ranges=data.trends.ranges,
        bias_spacing=_spacing(data.layout, bias),
        discrepancy_spacing=_spacing(data.layout, discrepancy),
        free_bias_power=bool(bias and bias.free_power),
        bias_extent=data.layout.reach if bias and bias.scales else data.layout.extent,
        signal=(first_fit.peak, first_fit.width) if first_fit else None,
        has_rectangle=not all(placed.is_compact for placed in data.bodies),
    )


def _spacing(layout: Layout, kernel: Kernel | None) -> np.ndarray:
    n, p = layout.points.shape
    spacing = layout.extent * n ** (-1 / p)
    return np.exp(np.log(spacing).mean(keepdims=True)) if kernel and kernel.isotropic else spacing
