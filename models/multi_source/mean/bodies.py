"""The built-in bodies under the ground, by name, with all that the model knows of each."""

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, NamedTuple

import numpy as np

from ...core.types import Draw
from ...forward.compound import cdm, cdm_derived, cdm_outline
from ...forward.crack import penny, penny_derived
from ...forward.dislocation import okada, okada_in_one_op, okada_outline
from ...forward.fault import auxiliary_plane, fault, moment_of
from ...forward.half_space import Forward
from ...forward.magma import mctigue, mctigue_derived, mogi
from ...forward.spheroid import yang, yang_derived, yang_outline
from ...forward.sums import Sum, parts_of
from ...priors import bodies as defaults
from ...priors.parameters import unknown_name
from ...priors.specs import Spec

# One body's name, or those of a sum's parts: how study files and saved files say it.
type Named = str | dict[str, str]

GROUND = "ground_elevation"


def _nothing(**_: Any) -> Draw:
    return {}


class Body(NamedTuple):
    """A kind of body. The functions after ``priors`` take its parameters by name."""

    function: Forward
    priors: Callable[[defaults.Ground], dict[str, Spec]]
    derived: Callable[..., Mapping[str, Any]] = _nothing
    outline: Callable[..., np.ndarray] | None = None
    # The changes that give the body's other description, and whether that is the conventional one.
    mirror: Callable[..., Draw] = _nothing
    is_mirrored: Callable[..., Any] = lambda **_: False


def _rectangle_depths(top_depth: Any, width: Any, dip: Any) -> Draw:
    height = width * abs(np.sin(np.radians(dip)))
    return {"depth": top_depth + height / 2, "bottom_depth": top_depth + height}


def _okada_derived(
    *, top_depth: Any, length: Any, width: Any, dip: Any, opening: Any, **_: Any
) -> Draw:
    return _rectangle_depths(top_depth, width, dip) | {"volume_change": opening * length * width}


def _fault_derived(
    *, length: Any, width: Any, magnitude: Any, shear_modulus: Any, **others: Any
) -> Draw:
    moment = moment_of(magnitude)
    sizes = {"moment": moment, "slip": moment / (shear_modulus * length * width)}
    return sizes | _rectangle_depths(others["top_depth"], width, others["dip"])


def _overturned(*, strike: Any, dip: Any, **others: Any) -> Draw:
    """Describe a plane from its other side. The walls swap names, so dip slip changes sign."""
    slips = {name: -others[name] for name in ("rake", "dip_slip") if name in others}
    return {"strike": strike + 180, "dip": 180 - dip} | slips


def _is_overturned(*, dip: Any, **_: Any) -> Any:
    return np.mean(dip) > 90


def _other_end(*, trend: Any, plunge: Any, **_: Any) -> Draw:
    return {"trend": trend + 180, "plunge": -plunge}


def _half_turn(*, rotation_x: Any, rotation_y: Any, rotation_z: Any, **_: Any) -> Draw:
    return {"rotation_x": -rotation_x, "rotation_y": -rotation_y, "rotation_z": rotation_z + 180}


def auxiliary_planes(
    lowest: float, *, strike: Any, dip: Any, rake: Any, top_depth: Any, width: Any, **_: Any
) -> list[Draw]:
    """Return a fault's auxiliary plane about the same centre: as wide, and half as wide.

    Both stay below the ground, whose least elevation is ``lowest``.
    """
    depth = _rectangle_depths(top_depth, width, dip)["depth"]
    strike, dip, rake = auxiliary_plane(strike, dip, rake)
    sin = np.maximum(np.sin(np.radians(dip)), 0.01)
    widest = np.minimum(width, 1.6 * (depth + lowest) / sin)
    angles = {"strike": strike, "dip": dip, "rake": rake}
    return [angles | {"width": w, "top_depth": depth - w * sin / 2} for w in (widest, widest / 2)]


BUILT_IN = {
    "mogi": Body(mogi, defaults.mogi_priors),
    "mctigue": Body(mctigue, defaults.mctigue_priors, mctigue_derived, yang_outline),
    "yang": Body(
        yang,
        defaults.yang_priors,
        yang_derived,
        yang_outline,
        _other_end,
        lambda plunge, **_: np.mean(plunge) < 0,
    ),
    "penny": Body(penny, defaults.penny_priors, penny_derived, yang_outline),
    "cdm": Body(
        cdm,
        defaults.cdm_priors,
        cdm_derived,
        cdm_outline,
        _half_turn,
        lambda rotation_z, **_: np.mean(rotation_z % 360) > 180,
    ),
    "okada": Body(
        okada, defaults.okada_priors, _okada_derived, okada_outline, _overturned, _is_overturned
    ),
    "fault": Body(
        fault, defaults.fault_priors, _fault_derived, okada_outline, _overturned, _is_overturned
    ),
}
# The parameters in which the displacement is linear.
AMPLITUDES = ("volume_change", "opening", "strike_slip", "dip_slip")
# The meaning and units of each parameter and derived quantity. "{}" is "/yr" for rates.
MEANINGS = {
    "east": ("position of the source, east", "m"),
    "north": ("position of the source, north", "m"),
    "lon": ("longitude of the source", "degrees east"),
    "lat": ("latitude of the source", "degrees north"),
    "depth": ("depth of the source", "m"),
    "top_depth": ("depth of the upper edge", "m"),
    "bottom_depth": ("depth of the lower edge", "m"),
    "volume_change": ("volume change of the source", "m³{}"),
    "volume": ("volume of the chamber", "m³"),
    "pressure_ratio": ("pressure change over the shear modulus", "{}"),
    "radius": ("radius", "m"),
    "radius_ratio": ("radius over the depth below the ground", ""),
    GROUND: ("elevation of the ground in radius_ratio", "m"),
    "semi_major": ("half of the long axis", "m"),
    "semi_minor": ("half of the short axis", "m"),
    "aspect_ratio": ("short axis over the long one", ""),
    "trend": ("bearing toward which the long axis plunges", "degrees"),
    "plunge": ("plunge of the long axis", "degrees"),
    **{f"semi_{axis}": (f"half of the {axis} axis", "m") for axis in "xyz"},
    **{f"rotation_{axis}": (f"rotation about {axis}", "degrees") for axis in "xyz"},
    "length": ("length along the strike", "m"),
    "width": ("width down the dip", "m"),
    "strike": ("strike, clockwise from north", "degrees"),
    "dip": ("dip, to the right of the strike", "degrees"),
    "rake": ("rake: 0 is left-lateral, and 90 reverse", "degrees"),
    "magnitude": ("moment magnitude", ""),
    "moment": ("seismic moment", "N·m{}"),
    "slip": ("slip", "m{}"),
    "opening": ("opening", "m{}"),
    "strike_slip": ("left-lateral slip", "m{}"),
    "dip_slip": ("reverse slip", "m{}"),
    "shear_modulus": ("shear modulus of the rock", "Pa"),
    "poisson_ratio": ("Poisson's ratio of the rock", ""),
}
_MEANINGS_BY_BODY = {
    ("yang", "radius_ratio"): "half of the long axis, over the depth below the ground",
    ("cdm", "volume_change"): "potency: the opening times the rectangles' area",
}
# Physical bounds, against which a posterior may rest.
LIMITS = {
    "radius_ratio": (0.0,),
    "aspect_ratio": (0.0, 1.0),
    "plunge": (-90.0, 90.0),
}


class FlatSum(Sum):
    """A sum with a user's function among its parts, from a file whose fit ignored elevations."""


class Placed(NamedTuple):
    """A body in a forward model: the whole of it, or a part of a sum, which has a ``label``."""

    kind: str
    label: str

    @property
    def body(self) -> Body:
        return BUILT_IN[self.kind]

    @property
    def is_compact(self) -> bool:
        """True for a chamber or a crack, and False for a rectangle, whose slip may be uneven."""
        return self.kind not in ("okada", "fault")

    def name(self, argument: str) -> str:
        """Return the model's name for one of the body's parameters."""
        return (
            f"{self.label}_{argument}" if self.label and argument != "poisson_ratio" else argument
        )

    def arguments[T](self, values: Mapping[Any, T]) -> dict[str, T]:
        """Pick the body's arguments out of the model's parameters, without the label's prefix."""
        names = list(inspect.signature(self.body.function).parameters)[1:]
        return {k: values[self.name(k)] for k in names if self.name(k) in values}

    def renamed[T](self, values: Mapping[str, T]) -> dict[str, T]:
        return {self.name(argument): value for argument, value in values.items()}

    def meaning(self, argument: str, rate: str) -> tuple[str, str]:
        """Return a parameter's meaning and units, for data in metres followed by ``rate``."""
        meaning = _MEANINGS_BY_BODY.get((self.kind, argument), MEANINGS[argument][0])
        prefix = f"{self.label}: " if self.name(argument) != argument else ""
        return prefix + meaning, MEANINGS[argument][1].format(rate)


def bodies_in(forward: Forward) -> list[Placed]:
    functions = {label: part.function for label, part in parts_of(forward).items()} or {"": forward}
    return [
        Placed(kind, label)
        for label, f in functions.items()
        if isinstance(kind := builtin_name(f), str)
    ]


def takes_elevations(forward: Forward) -> bool:
    """Return whether the points' elevations are given to a forward model, as a third column."""
    return bool(bodies_in(forward)) and not isinstance(forward, FlatSum)


def builtin_name(forward: Forward) -> Named | None:
    """Return a built-in body's name, or those of a sum's parts. None if any is user code."""
    if parts := parts_of(forward):
        names = {
            label: str(name) for label, p in parts.items() if (name := builtin_name(p.function))
        }
        return names if len(names) == len(parts) else None
    return next((name for name, body in BUILT_IN.items() if body.function is forward), None)


def from_name(named: Named) -> Forward:
    if not isinstance(named, str):
        return Sum({part: from_name(name) for part, name in named.items()})
    if named not in BUILT_IN:
        raise ValueError(unknown_name("forward model", named, list(BUILT_IN)))
    return BUILT_IN[named].function


def for_gradients(forward: Forward) -> Forward:
    """Return a forward model in the form that is quickest to differentiate."""
    if parts := parts_of(forward):
        return Sum({label: for_gradients(part.function) for label, part in parts.items()})
    return okada_in_one_op if forward is okada else forward


def with_elevations(forward: Forward) -> Forward:
    """Adapt a forward model to x with elevations, which a user's parts of a sum do not get."""

    def without_elevations(function: Forward) -> Forward:
        return wraps(function, updated=())(lambda x, **theta: function(x[:, :2], **theta))

    if builtin_name(forward):
        return forward
    parts = {label: part.function for label, part in parts_of(forward).items()}
    return Sum(
        {label: f if builtin_name(f) else without_elevations(f) for label, f in parts.items()}
    )
