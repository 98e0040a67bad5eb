"""The parameters' meanings, units and default priors, and where to search for their modes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import optimize

from ..core.interfaces import Search
from ..core.parameters import Declaration
from ..core.types import Draw
from ..emulation.emulator import surrogate_of
from ..forward.half_space import Forward
from ..forward.sums import in_order, parts_of
from ..ops.correlation import Kernel
from ..priors.multi_fidelity import input_priors
from ..priors.multi_source import BODY_PRIORS, JOINT, NAMED_SETS, Scales
from ..priors.parameters import Layer, Parameter, unknown_name
from ..priors.specs import Spec
from .data import MultiSourceData, column, is_sparse, places_in
from .mean.bodies import AMPLITUDES, MEANINGS, name_of
from .mean.projection import AtDraw
from .mean.trends import OFFSET, QUADRATIC, RAMP, SLOPE, TERMS
from .mean.trials import theta_draws, theta_shapes
from .solvers.base import Covariance, Layout

type Misfit = Callable[[np.ndarray], np.ndarray]

_FROM_JOINT = ("bias_range", "noise_sd")
NAMES = (*TERMS, *Covariance._fields[1:], "noise_sd", JOINT)
_ROUGHNESS = "from 0 (rough) to 2 (smooth)"

_SIMPLE = 5  # free parameters, up to which random starts do well
_OBSERVATIONS = 200  # of each source
_CANDIDATES, _POLISHED, _KEPT = 200, 8, 2
_STEPS = 30


def declare(data: MultiSourceData, layers: list[Layer], joint: bool) -> Declaration:
    """θ, then the statistical parameters. ``layers`` and ``joint`` are from `resolve_joint`."""
    options, structure = data.options, data.solver.structure
    declared = _forward_parameters(data, layers)
    named_sets = {name: _prior_set(data, make) for name, make in NAMED_SETS.items()}
    defaults = named_sets.pop("default") | {JOINT: named_sets["paper"][JOINT]}

    def add(name: str, meaning: str, units: str, *dims: str) -> None:
        positive = name not in TERMS
        declared.append(Parameter(name, meaning, units, defaults[name], dims, positive=positive))

    value, length = data.units, data.length_units
    slope = f"{value} per {length}" if value and length else ""
    each = ", ".join(dict.fromkeys(map(data.units_of, data.sources))) if value else ""
    shared, own = range_dim(structure.discrepancy), range_dim(structure.bias)
    if options.offset:
        add(OFFSET, "constant added to a source", each, "source")
    if options.ramp:
        add(RAMP, "slope of a plane added to a source", slope, "source", "axis")
    if options.ramp == "quadratic":
        add(QUADRATIC, "quadratic added to a source", slope and f"{slope}²", "source", "product")
    if options.covariates:
        per_unit = value and f"{value} per unit"
        add(SLOPE, "a source's slope in a covariate", per_unit, "source", "covariate")
    if structure.discrepancy:
        add("discrepancy_sd", "scale τ of the model's error", value)
        add("discrepancy_range", "range of the model's error", length, shared)
    if structure.discrepancy and structure.discrepancy.free_power:
        add("discrepancy_power", f"power of the model's error, {_ROUGHNESS}", "")
    if structure.bias:
        add("bias_sd", "scale of a source's correlated error", each, "source")
    if structure.bias and structure.bias.free_power:
        add("bias_power", f"power of that error, {_ROUGHNESS}", "", "source")
    if joint:
        add(JOINT, "bias ranges, and bias variance over noise variance", "", "source", "term")
    else:
        if structure.bias:
            add("bias_range", "range of that error", length, "source", own)
        add("noise_sd", "white noise, beyond any known errors", each, "source")

    coords = {"source": list(data.sources), "axis": data.layout.axes, "distance": ["isotropic"]}
    coords["term"] = [*coords[own], "ratio"]
    if options.ramp == "quadratic":
        coords["product"] = list(data.trends.products)
    if options.covariates:
        coords["covariate"] = list(options.covariates)
    coords |= {_source_dim(data, name): data.models.users(name) for name in data.models.by_source}
    coords |= options.coords or {}
    return Declaration(declared, named_sets, coords)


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
    for function in models.functions[::-1]:
        known |= _built_in_parameters(function, data)
    if any("tilt" in source for source in data.sources.values()):
        _require_metres(data, "Tilt")
    named = [name for layer in layers if not isinstance(layer, str) for name in layer]
    defaults: dict[str, Spec] = {**models.defaults([name for name in named if name not in NAMES])}
    if clashes := [name for name in defaults if name in NAMES]:
        raise ValueError(
            f"The forward model's parameter {clashes[0]!r} has the name of one of the "
            f"statistical model's ({', '.join(NAMES)}). Rename it."
        )
    if unknown := [name for name in models.by_source if name not in defaults]:
        raise ValueError(f"In by_source: {unknown_name('parameter', unknown[0], list(defaults))}")
    for surrogate in map(surrogate_of, data.emulators):
        defaults |= input_priors(surrogate.names, surrogate.bounds)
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


def _built_in_parameters(forward: Forward, data: MultiSourceData) -> dict[str, Parameter]:
    """Those of one of terracal's own bodies, or of such parts of a sum."""
    parameters = {}
    for label, part in parts_of(forward).items():
        for own, each in _built_in_parameters(part.function, data).items():
            name = part.names[own]
            meaning = each.meaning if name == own else f"{label}: {each.meaning}"
            parameters[name] = replace(each, name=name, meaning=meaning)
    if isinstance(kind := name_of(forward), str):
        _require_metres(data, f"tc.{kind}")
        for name, prior in BODY_PRIORS[kind](data.layout.points, _relief(data)).items():
            meaning, units = MEANINGS[name][0], MEANINGS[name][1].format(data.units[1:])
            parameters[name] = Parameter(name, meaning, units, prior, calibration=True)
    return parameters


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
        tilt: make(_scales(data, alike))
        for tilt in (False, True)
        if (alike := [source for source in sources.values() if ("tilt" in source) == tilt])
    }
    common = next(iter(kinds.values()))
    own = {name: kinds["tilt" in s] | _fixed(data, name) for name, s in sources.items()}
    return {
        key: prior
        if key.startswith("discrepancy") or all(each[key] is prior for each in own.values())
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


def _scales(data: MultiSourceData, sources: list[xr.Dataset]) -> Scales:
    structure, values = data.solver.structure, column(sources, "value")
    variances = [s["value"].values.var(dtype=float) for s in sources if not is_sparse(s)]
    spread = float(np.sqrt(np.mean(variances or values**2 + column(sources, "sd", 0.0) ** 2)))
    return Scales(
        spread=spread,
        size=float(np.sqrt(np.mean(values**2))) or spread,
        noise=spread * float(np.sqrt(np.median(column(sources, "weight", 1.0)))),
        extent=data.layout.extent,
        covariate_ranges=data.trends.ranges,
        bias_spacing=_spacing(data.layout, structure.bias),
        discrepancy_spacing=_spacing(data.layout, structure.discrepancy),
        free_bias_power=bool(structure.bias and structure.bias.free_power),
    )


def _spacing(layout: Layout, kernel: Kernel | None) -> np.ndarray:
    n, p = layout.points.shape
    spacing = layout.extent * n ** (-1 / p)
    return np.exp(np.log(spacing).mean(keepdims=True)) if kernel and kernel.isotropic else spacing


class MultiSourceSearch(Search[MultiSourceData]):
    @property
    def coarser(self) -> MultiSourceData | None:
        return self.data.coarser

    def relabelled(self, draw: Draw) -> Draw:
        forward, *others = self.data.models.functions
        is_plain = not others and not any(theta_shapes(self.parameters).values())
        return in_order(forward, draw) if is_plain else draw

    def covariance_starts(self) -> list[Draw]:
        """A small discrepancy of short range, and a large one of long. Each may be a mode."""
        structure = self.data.solver.structure
        sources = list(self.data.sources.values())
        spread = _scales(self.data, [s for s in sources if "tilt" not in s] or sources).spread

        def ranges(kernel: Kernel | None, share: float) -> np.ndarray:
            extent = share * self.data.layout.extent
            return extent.max() if kernel and kernel.isotropic else extent

        return [
            {
                "discrepancy_sd": np.array(size * spread),
                "discrepancy_range": ranges(structure.discrepancy, reach),
                "bias_range": ranges(structure.bias, own),
            }
            for size, reach, own in [(0.3, 0.1, 0.3), (3.0, 1.0, 0.1)]
        ]

    def starts(self) -> list[Draw]:
        """The best least-squares fits of a built-in forward model with many parameters.

        From a random start, one part of a sum tends to settle on nothing, while the Gaussian
        processes take up the signal that it missed. Least squares has no such way out, and costs
        far less.
        """
        free = self.parameters.calibration_names
        shapes = {name: self.parameters.shape(name) for name in free}
        owners = [name for name, shape in shapes.items() for _ in np.ndindex(shape)]
        if not all(map(name_of, self.data.models.functions)) or len(owners) <= _SIMPLE:
            return []
        if (draws := theta_draws(self.parameters, _CANDIDATES)) is None:
            return []

        def as_draw(at: np.ndarray) -> Draw:
            return {name: at[np.equal(owners, name)].reshape(s) for name, s in shapes.items()}

        of_draw = _misfit(self.data, {name: each[0] for name, each in draws.items()})

        def misfit(at: np.ndarray) -> np.ndarray:
            return of_draw(as_draw(at))

        candidates = np.column_stack([draws[name] for name in free])
        candidates = candidates[[np.isfinite(misfit(each)).all() for each in candidates]]
        if len(candidates) < _POLISHED:
            return []
        # Between buried bodies, all are buried.
        low, high = candidates.min(0), candidates.max(0)
        linear = np.flatnonzero([name.endswith(AMPLITUDES) for name in owners])
        scaled = [_rescaled(misfit, at, linear, high - low).clip(low, high) for at in candidates]
        scaled.sort(key=lambda at: np.square(misfit(at)).sum())
        fits = [
            optimize.least_squares(misfit, at, bounds=(low, high), x_scale="jac", max_nfev=_STEPS)
            for at in scaled[:_POLISHED]
        ]
        fits.sort(key=lambda fit: fit.cost)
        distinct = [f for i, f in enumerate(fits) if not i or f.cost > 1.01 * fits[i - 1].cost]
        return [as_draw(fit.x) for fit in distinct[:_KEPT]]


def _misfit(data: MultiSourceData, fixed: Draw) -> AtDraw:
    """The residuals of a part of each source, about its offset and over its spread."""
    rng = np.random.default_rng(0)
    data = data.subset(rng.permutation(size)[:_OBSERVATIONS] for size in data.layout.sizes)
    sources, values = data.sources.values(), data.values
    forward = data.forward_at_data.numeric({name: np.shape(x) for name, x in fixed.items()})
    which, counts = data.layout.source_index, data.layout.sizes
    centred = [data.options.offset and not is_sparse(s) and "tilt" not in s for s in sources]
    spread = np.array([values[span].std() for span in data.layout.spans])
    scale = np.hypot(spread[which], column(sources, "sd", 0.0))
    scale[scale == 0] = np.inf

    def misfit(draw: Draw) -> np.ndarray:
        left = values - forward(fixed | draw)
        return (left - (centred * np.bincount(which, left) / counts)[which]) / scale

    return misfit


def _rescaled(misfit: Misfit, at: np.ndarray, linear: np.ndarray, width: np.ndarray) -> np.ndarray:
    """``at`` with the best values of the parameters in which the misfit is linear."""
    steps, left = np.diag(width)[linear], misfit(at)
    design = np.reshape([left - misfit(at + step) for step in steps], (len(steps), len(left)))
    return at + np.linalg.lstsq(design.T, left)[0] @ steps
