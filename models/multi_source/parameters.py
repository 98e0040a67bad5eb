"""The multi-source model's statistical parameters, and their priors' scales."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..ops.correlation import Kernel
from ..priors.multi_source import JOINT, Scales, default_priors, paper_priors, wide_priors
from ..priors.parameters import Layer, Parameter
from ..priors.specs import Spec
from .layout import Layout, is_sparse, places_in
from .solvers.base import Structure

_FROM_JOINT = ("bias_range", "noise_sd")
NAMES = ("offset", "ramp", "discrepancy_sd", "discrepancy_range", "bias_sd", *_FROM_JOINT, JOINT)


def coordinates(structure: Structure) -> dict[str, list[Any]]:
    p = structure.layout.points.shape[1]
    axes = list("xyz"[:p]) if p <= 3 else [f"x{i + 1}" for i in range(p)]
    coords = {"source": list(structure.layout.sources), "axis": axes, "distance": ["isotropic"]}
    return coords | {"term": [*coords[range_dim(structure.bias)], "ratio"]}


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


def statistical_parameters(
    structure: Structure, offset: bool, ramp: bool, joint: bool
) -> tuple[list[Parameter], dict[str, Mapping[str, Spec]]]:
    """The parameters beside the forward model's, and the named sets of their priors."""
    layout = structure.layout
    sets = {
        name: _by_source(structure, make)
        for name, make in [
            ("default", default_priors),
            ("paper", paper_priors),
            ("wide", wide_priors),
        ]
    }
    defaults = {JOINT: sets["paper"][JOINT]} | sets.pop("default")

    value, length = layout.units, layout.length_units
    slope = f"{value} per {length}" if value and length else ""
    each = ", ".join(dict.fromkeys(map(layout.units_of, layout.sources))) if value else ""
    shared, own = range_dim(structure.discrepancy), range_dim(structure.bias)
    table = [
        (offset, "offset", "constant added to a source", each, ("source",)),
        (ramp, "ramp", "slope of a plane added to a source", slope, ("source", "axis")),
        (structure.discrepancy, "discrepancy_sd", "scale τ of the model's error", value, ()),
        (
            structure.discrepancy,
            "discrepancy_range",
            "range of the model's error",
            length,
            (shared,),
        ),
        (structure.bias, "bias_sd", "scale of a source's correlated error", each, ("source",)),
        (
            structure.bias and not joint,
            "bias_range",
            "range of that error",
            length,
            ("source", own),
        ),
        (not joint, "noise_sd", "white noise, beyond any known errors", each, ("source",)),
        (
            joint,
            JOINT,
            "bias ranges, and bias variance over noise variance",
            "",
            ("source", "term"),
        ),
    ]
    parameters = [
        Parameter(name, meaning, units, defaults[name], dims, positive=name not in NAMES[:2])
        for present, name, meaning, units, dims in table
        if present
    ]
    return parameters, dict(sets)


def _by_source(structure: Structure, make: Callable[[Scales], dict[str, Spec]]) -> dict[str, Spec]:
    """One set of priors. Tilt has scales of its own, and some sources have parameters fixed."""
    sources = structure.layout.sources
    kinds = {
        tilt: make(_scales(structure, alike))
        for tilt in (False, True)
        if (alike := [source for source in sources.values() if ("tilt" in source) == tilt])
    }
    common = next(iter(kinds.values()))
    own = {name: kinds["tilt" in s] | _fixed(structure, s) for name, s in sources.items()}
    return {
        key: prior
        if key.startswith("discrepancy") or all(each[key] is prior for each in own.values())
        else {name: each[key] for name, each in own.items()}
        for key, prior in common.items()
    }


def _fixed(structure: Structure, source: xr.Dataset) -> dict[str, Spec]:
    """What a source cannot determine, or has no need of. Left free, it would take up the signal."""
    fixed: dict[str, Spec] = {}
    if "tilt" in source:  # it has no reference frame, nor an orbit
        fixed |= {"offset": 0.0, "ramp": 0.0}
    if "sd" in source:
        fixed["noise_sd"] = 0.0
        if places_in(source) <= source.sizes["axis"] + 1:
            fixed["ramp"] = 0.0
    if is_sparse(source):
        unused = structure.layout.extent.max()
        fixed |= {"offset": 0.0, "ramp": 0.0, "bias_sd": 0.0, "bias_range": unused, JOINT: unused}
    return fixed


def _scales(structure: Structure, sources: list[xr.Dataset]) -> Scales:
    def joined(name: str, absent: float) -> np.ndarray:
        return np.concatenate(
            [np.broadcast_to(s.get(name, absent), s["value"].shape) for s in sources]
        )

    layout, values = structure.layout, joined("value", np.nan).astype(float)
    variances = [s["value"].values.var(dtype=float) for s in sources if not is_sparse(s)]
    spread = float(np.sqrt(np.mean(variances or values**2 + joined("sd", 0.0) ** 2)))
    return Scales(
        spread=spread,
        size=float(np.sqrt(np.mean(values**2))) or spread,
        noise=spread * float(np.sqrt(np.median(joined("weight", 1.0)))),
        extent=layout.extent,
        bias_spacing=_spacing(layout, structure.bias),
        discrepancy_spacing=_spacing(layout, structure.discrepancy),
    )


def _spacing(layout: Layout, kernel: Kernel | None) -> np.ndarray:
    n, p = layout.points.shape
    spacing = layout.extent * n ** (-1 / p)
    return np.exp(np.log(spacing).mean(keepdims=True)) if kernel and kernel.isotropic else spacing
