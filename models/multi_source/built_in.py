"""The table of terracal's own sources of deformation: their names, parameters and priors."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..forward.dislocation import okada
from ..forward.point_source import mogi
from ..forward.sphere import mctigue
from ..forward.sums import Sum
from ..priors.multi_source import mctigue_priors, mogi_priors, okada_priors
from ..priors.parameters import Parameter, unknown_name
from ..priors.specs import Spec
from .layout import Layout, in_metres, is_sparse

# One source's name, or those of a sum's parts: how study files and saved files say it.
type Named = str | dict[str, str]


class BuiltIn(NamedTuple):
    function: Callable[..., Any]
    priors: Callable[[np.ndarray, float], dict[str, Spec]]


BUILT_IN = {
    "mogi": BuiltIn(mogi, mogi_priors),
    "mctigue": BuiltIn(mctigue, mctigue_priors),
    "okada": BuiltIn(okada, okada_priors),
}
# The parameters in which the displacement is linear.
AMPLITUDES = ("volume_change", "opening", "strike_slip", "dip_slip")
# Each parameter's meaning and units. "{}" is "/yr" where the data are rates.
_MEANINGS = {
    "east": ("position of the source, east", "m"),
    "north": ("position of the source, north", "m"),
    "depth": ("depth of the source", "m"),
    "volume_change": ("volume change of the source", "m³{}"),
    "radius_ratio": ("radius of the sphere over its depth", ""),
    "top_depth": ("depth of the upper edge", "m"),
    "length": ("length along the strike", "m"),
    "width": ("width down the dip", "m"),
    "strike": ("strike, clockwise from north", "degrees"),
    "dip": ("dip, to the right of the strike", "degrees"),
    "opening": ("opening", "m{}"),
    "strike_slip": ("left-lateral slip", "m{}"),
    "dip_slip": ("reverse slip", "m{}"),
    "poisson_ratio": ("Poisson's ratio of the rock", ""),
}


def name_of(forward: Any) -> Named | None:
    """None if any of it is the user's own."""
    if not isinstance(forward, Sum):
        return _name(forward)
    names = {part: name for part, each in forward._parts.items() if (name := _name(each))}
    return names if len(names) == len(forward._parts) else None


def from_name(named: Named) -> Callable[..., Any]:
    if not isinstance(named, str):
        return Sum({part: from_name(name) for part, name in named.items()})
    if named not in BUILT_IN:
        raise ValueError(unknown_name("forward model", named, list(BUILT_IN)))
    return BUILT_IN[named].function


def built_in_parameters(forward: Any, layout: Layout) -> dict[str, Parameter]:
    """The parameters of a built-in source, or of the built-in parts of a sum."""
    if isinstance(forward, Sum):
        return {
            name: replace(each, name=name, meaning=f"{part}: " * (name != own) + each.meaning)
            for part, function in forward._parts.items()
            for own, each in built_in_parameters(function, layout).items()
            for name in [forward._names[part][own]]
        }
    if (kind := _name(forward)) is None:
        return {}
    in_metres(layout, f"tc.{kind}")
    parameters = {}
    for name, prior in BUILT_IN[kind].priors(layout.points, _relief(layout)).items():
        meaning, units = _MEANINGS[name]
        parameters[name] = Parameter(name, meaning, units.format(layout.units[1:]), prior, (), True)
    return parameters


def _name(function: Any) -> str | None:
    return next((name for name, each in BUILT_IN.items() if each.function is function), None)


def _relief(layout: Layout) -> float:
    """The greatest displacement that the data suggest."""
    displacements, tilts = [], []
    for source in layout.sources.values():
        size = abs(source["value"].values) + (source["sd"].values if "sd" in source else 0)
        if "tilt" in source:
            tilts.append(size.max() * layout.extent.max())
        else:
            displacements.append(
                size.max() if is_sparse(source) else np.ptp(source["value"].values)
            )
    return float(max(displacements or tilts))
