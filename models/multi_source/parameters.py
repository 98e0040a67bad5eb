"""The multi-source model's statistical parameters, and their priors' scales."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..priors.multi_source import JOINT, Scales, default_priors, paper_priors, wide_priors
from ..priors.parameters import Layer, Parameter
from ..priors.specs import Spec
from .covariance import Structure
from .kernels import Kernel
from .layout import Layout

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
    scales = _scales(structure)
    sets = {
        "default": default_priors(scales),
        "paper": paper_priors(scales),
        "wide": wide_priors(scales),
    }
    for priors in sets.values():
        if "noise_sd" in priors and any("sd" in source for source in layout.sources.values()):
            priors["noise_sd"] = {
                name: 0.0 if "sd" in source else priors["noise_sd"]
                for name, source in layout.sources.items()
            }
    defaults = {JOINT: sets["paper"][JOINT]} | sets.pop("default")

    value, length = layout.units, layout.length_units
    slope = f"{value} per {length}" if value and length else ""
    shared, own = range_dim(structure.discrepancy), range_dim(structure.bias)
    table = [
        (offset, "offset", "constant added to a source", value, ("source",)),
        (ramp, "ramp", "slope of a plane added to a source", slope, ("source", "axis")),
        (structure.discrepancy, "discrepancy_sd", "scale τ of the model's error", value, ()),
        (
            structure.discrepancy,
            "discrepancy_range",
            "range of the model's error",
            length,
            (shared,),
        ),
        (structure.bias, "bias_sd", "scale of a source's correlated error", value, ("source",)),
        (
            structure.bias and not joint,
            "bias_range",
            "range of that error",
            length,
            ("source", own),
        ),
        (not joint, "noise_sd", "white noise, beyond any known errors", value, ("source",)),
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


def _scales(structure: Structure) -> Scales:
    layout = structure.layout
    values = layout.column("value")
    spread = float(np.sqrt(np.mean([values[span].var() for span in layout.spans])))
    return Scales(
        spread=spread,
        size=float(np.sqrt(np.mean(values**2))),
        noise=spread * float(np.sqrt(np.median(layout.column("weight", 1.0)))),
        extent=layout.extent,
        bias_spacing=_spacing(layout, structure.bias),
        discrepancy_spacing=_spacing(layout, structure.discrepancy),
    )


def _spacing(layout: Layout, kernel: Kernel | None) -> np.ndarray:
    n, p = layout.points.shape
    spacing = layout.extent * n ** (-1 / p)
    return np.exp(np.log(spacing).mean(keepdims=True)) if kernel and kernel.isotropic else spacing
