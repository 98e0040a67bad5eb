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
from .mean.uneven_slip import ASPECT, ERRORS, UNEVEN
from .sources import column, is_sparse, places_in

_FROM_JOINT = ("bias_range", "noise_sd")
NAMES = (*TERMS, *errors.NAMES, SCATTER, JOINT)
_ROUGHNESS = "from 0 (rough) to 2 (smooth)"


def declare(data: MultiSourceData, layers: list[Layer], joint: bool) -> Declaration:
    """θ, then the statistical parameters. ``layers`` and ``joint`` are from `resolve_joint`."""
    options, bias, discrepancy = data.options, data.errors.bias, data.errors.discrepancy
    declared, _, coords, _ = declare_forward(data, layers)
    declared, coords = list(declared), dict(coords)
    named_sets = {name: _prior_set(data, make) for name, make in NAMED_SETS.items()}
    defaults = named_sets.pop("default") | {JOINT: named_sets["paper"][JOINT]}

    def add(name: str, meaning: str, units: str, *dims: str) -> None:
        positive = name not in TERMS
        declared.append(Parameter(name, meaning, units, defaults[name], dims, positive=positive))

    value, length = data.units, data.length_units
    slope = f"{value} per {length}" if value and length else ""
    each = ", ".join(dict.fromkeys(map(data.units_of, data.sources))) if value else ""
    shared, own = range_dim(discrepancy), range_dim(bias)
    if options.offset:
        add(OFFSET, "constant added to a source", each, "source")
    if options.ramp:
        add(RAMP, "slope of a plane added to a source", slope, "source", "axis")
    if options.ramp == "quadratic":
        add(QUADRATIC, "quadratic added to a source", slope and f"{slope}²", "source", "product")
    if options.covariates:
        per_unit = value and f"{value} per unit"
        add(SLOPE, "a source's slope in a covariate", per_unit, "source", "covariate")
    if discrepancy:
        at_peak = ", where the signal peaks" * bool(data.displacement)
        add("discrepancy_sd", f"scale τ of the model's error{at_peak}", value)
        add("discrepancy_range", "range of the model's error", length, shared)
    if discrepancy and discrepancy.free_power:
        add("discrepancy_power", f"power of the model's error, {_ROUGHNESS}", "")
    if data.displacement:
        add(NUGGET, "white noise in the model's error, over what its knots leave out", "")
    for placed in data.uneven_faults:
        meaning = "standardised error by which uneven slip makes the fault look like another"
        declared.append(Parameter(placed.name(UNEVEN), meaning, "", pm.Normal.dist(), (ASPECT,)))
        coords[ASPECT] = list(ERRORS)
    if bias:
        add("bias_sd", "scale of a source's correlated error", each, "source")
    if bias and bias.free_power:
        add("bias_power", f"power of that error, {_ROUGHNESS}", "", "source")
    if joint:
        add(JOINT, "bias ranges, and bias variance over noise variance", "", "source", "term")
    else:
        if bias:
            add("bias_range", "range of that error", length, "source", own)
        add("noise_sd", "white noise, beyond any known errors", each, "source")
    if bias and bias.scales:
        add(SCATTER, "log-sd of each scale about the spectrum that those three give", "")
        defaults[SPECTRUM] = _spectrum_prior(data, bias, slice(None))
        add(SPECTRUM, "size of a source's correlated error at each scale", each, "source", "scale")
        coords["scale"] = ["1", *(f"1/{RATIO**level:.0f}" for level in range(1, bias.scales))]

    coords |= {"axis": data.layout.axes, "distance": ["isotropic"]}
    coords["term"] = [*coords[own], "ratio"]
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
        unused = np.array([is_fixed(each) and not each for each in spec.values()])
    else:
        unused = np.broadcast_to(spec == 0 if is_fixed(spec) else False, k)
    prior: Spec = np.zeros(()) if unused.all() else _spectrum_prior(data, kernel, slice(None))
    if unused.any() and not unused.all():
        each = (np.zeros(()) if unused[i] else _spectrum_prior(data, kernel, i) for i in range(k))
        prior = dict(zip(data.sources, each, strict=True))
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
    """Whether the bias's ranges and the noise have the paper's joint prior, or one each.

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
    superseded = _FROM_JOINT if joint else (JOINT,) * has_bias
    return joint, [
        each if isinstance(each, str) else {k: v for k, v in each.items() if k not in superseded}
        for each in layers
    ]


def _forward_parameters(data: MultiSourceData, layers: list[Layer]) -> list[Parameter]:
    """The arguments after ``x``. One with a numeric default is fixed unless given a prior.

    For ``f(x, **parameters)``, they are whatever the priors name that is not in `NAMES`.
    """
    models, known = data.models, dict[str, Parameter]()
    entries = {k: v for layer in layers if not isinstance(layer, str) for k, v in layer.items()}
    for placed in data.bodies[::-1]:
        known |= _body_parameters(placed, data)
    if any("tilt" in source for source in data.sources.values()):
        _require_metres(data, "Tilt")
    defaults: dict[str, Spec] = {**models.defaults([name for name in entries if name not in NAMES])}
    defaults |= dict.fromkeys(known)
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
        plain = Parameter(name, "parameter of the forward model", "", prior, calibration=True)
        dims = [_source_dim(data, name)] * (name in models.by_source)
        dims += (data.options.dims or {}).get(name, [])
        parameters.append(replace(known.get(name, plain), dims=tuple(dims)))
    return parameters


def _source_dim(data: MultiSourceData, name: str) -> str:
    """For a parameter that is by source: only some sources' models may take it."""
    return "source" if len(data.models.users(name)) == len(data.sources) else f"{name}_source"


def _body_parameters(placed: Placed, data: MultiSourceData) -> dict[str, Parameter]:
    _require_metres(data, f"tc.{placed.kind}")

    def placeholder(own: str) -> TensorVariable:
        name = placed.name(own)
        if name not in data.models.by_source:
            return pt.dscalar(name)
        return pt.vector(name, shape=(len(data.models.users(name)),)).max()

    lowest, points, spacing = lowest_over(data, placed), data.layout.points, data.options.spacing
    ground = Ground(points, spacing or np.inf, _relief(data), lowest, is_rate="/" in data.units)
    priors, parameters = placed.body.priors(ground), {}
    if "radius_ratio" in priors and _with_elevations(data, placed):
        priors[GROUND] = lowest if spacing else 0.0  # older files measured from elevation 0
    for own, prior in priors.items():
        name, (meaning, units) = placed.name(own), placed.meaning(own, data.units[1:])
        limits = (-lowest,) if own == "top_depth" else LIMITS.get(own, ())
        default = traced(prior, placeholder)
        parameters[name] = Parameter(name, meaning, units, default, calibration=True, limits=limits)
    return parameters


def _with_elevations(data: MultiSourceData, placed: Placed) -> list[xr.Dataset]:
    """Return the sources that see a body from their points' own elevations."""
    return [
        source
        for name, source in data.sources.items()
        if "elevation" in source and takes_elevations(f := data.models.of(name))
        if placed in bodies_in(f)
    ]


def lowest_over(data: MultiSourceData, placed: Placed) -> float:
    """Return the least elevation from which a body is seen. It must lie below that."""
    return min((float(s["elevation"].min()) for s in _with_elevations(data, placed)), default=0.0)


def _derived(data: MultiSourceData, draws: xr.Dataset) -> xr.Dataset:
    """What follows from each body's parameters, and its place on the Earth."""
    derived, origin = xr.Dataset(), origin_of(data.sources)
    for placed in data.bodies:
        given = placed.own(draws)
        arrays = xr.broadcast(*given.values())
        theta = dict(zip(given, (x.values for x in arrays), strict=True))
        if placed.kind == "penny" and (sources := _with_elevations(data, placed)):
            nearest = KDTree(column(sources, "x")).query(
                np.stack([theta["east"], theta["north"]], -1)
            )
            theta["elevation_above"] = column(sources, "elevation")[nearest[1]]
        quantities = placed.body.derived(**theta)
        found = {own: arrays[0].copy(data=values) for own, values in quantities.items()}
        if origin:
            found["lon"], found["lat"] = to_lonlat(
                *xr.broadcast(given["east"], given["north"]), origin
            )
        for own, values in found.items():
            for dim in set(values.dims) & {
                _source_dim(data, name) for name in data.models.by_source
            }:
                if (values == values.isel({dim: 0})).all():  # it follows from shared ones alone
                    values = values.isel({dim: 0}, drop=True)
            meaning, units = placed.meaning(own, data.units[1:])
            derived[placed.name(own)] = values.assign_attrs(long_name=meaning, units=units)
    return derived


def _require_metres(data: MultiSourceData, user: str) -> None:
    """Refuse other units than metres, for x and for displacements. ``user`` is what needs them."""
    points = data.layout.points
    if points.shape[1] != 2:
        raise ValueError(f"{user} needs x as metres east and north, not {points.shape[1]} columns.")
    if data.units.split("/")[0].strip() not in ("", "m"):
        raise ValueError(f"{user} needs values in m or m/yr, not {data.units}. Convert them.")
    if np.ptp(points, axis=0).max() < 10 and abs(points).max() <= 360:
        raise ValueError(
            f"{user} needs x in metres, but it spans only {np.ptp(points, axis=0)}. "
            "Convert degrees or kilometres to metres."
        )


def _relief(data: MultiSourceData) -> float:
    """The greatest displacement that the data suggest."""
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
    """One set of priors. Tilt has scales of its own, and some sources have parameters fixed."""
    sources = data.sources
    kinds = {
        tilt: make(scales_of(data, alike))
        for tilt in (False, True)
        if (alike := [source for source in sources.values() if ("tilt" in source) == tilt])
    }
    common = next(iter(kinds.values()))
    own = {name: kinds["tilt" in s] | _fixed(data, name) for name, s in sources.items()}
    return {
        key: prior
        if key.startswith("discrepancy")
        or key == SCATTER
        or all(each[key] is prior for each in own.values())
        else {name: each[key] for name, each in own.items()}
        for key, prior in common.items()
    }


def _fixed(data: MultiSourceData, name: str) -> dict[str, Spec]:
    """What a source cannot determine, or has no need of. Left free, it would take up the signal."""
    source, fixed = data.sources[name], dict[str, Spec]()
    if not data.trends.varying(name):
        fixed[SLOPE] = 0.0
    if "tilt" in source:  # it has no reference frame, nor an orbit
        fixed |= dict.fromkeys(TERMS, 0.0)
    if "sd" in source:
        fixed["noise_sd"] = 0.0
        if places_in(source) <= source.sizes["axis"] + 1:
            fixed[RAMP] = 0.0
        if places_in(source) <= source.sizes["axis"] + 1 + len(data.trends.products):
            fixed[QUADRATIC] = 0.0
    if is_sparse(source):
        unused = data.layout.extent.max()
        fixed |= dict.fromkeys(TERMS, 0.0) | {"bias_sd": 0.0, "bias_power": 1.0}
        fixed |= {"bias_range": unused, JOINT: unused}
    return fixed


def scales_of(data: MultiSourceData, sources: list[xr.Dataset]) -> Scales:
    bias, discrepancy, values = data.errors.bias, data.errors.discrepancy, column(sources, "value")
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
        has_rectangle=not all(each.is_compact for each in data.bodies),
    )


def _spacing(layout: Layout, kernel: Kernel | None) -> np.ndarray:
    n, p = layout.points.shape
    spacing = layout.extent * n ** (-1 / p)
    return np.exp(np.log(spacing).mean(keepdims=True)) if kernel and kernel.isotropic else spacing
