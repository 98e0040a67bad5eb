"""terracal's own forward models, by name."""

from ...forward.dislocation import okada, okada_in_one_op
from ...forward.half_space import Forward
from ...forward.magma import mctigue, mogi
from ...forward.sums import Sum, parts_of
from ...priors.parameters import unknown_name

# One body's name, or those of a sum's parts: how study files and saved files say it.
type Named = str | dict[str, str]

BUILT_IN: dict[str, Forward] = {"mogi": mogi, "mctigue": mctigue, "okada": okada}
# The parameters in which the displacement is linear.
AMPLITUDES = ("volume_change", "opening", "strike_slip", "dip_slip")
# Each parameter's meaning and units. "{}" is "/yr" where the data are rates.
MEANINGS = {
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


def name_of(forward: Forward) -> Named | None:
    """None if any of it is the user's own."""
    if parts := parts_of(forward):
        names = {label: str(name) for label, p in parts.items() if (name := name_of(p.function))}
        return names if len(names) == len(parts) else None
    return next((name for name, each in BUILT_IN.items() if each is forward), None)


def from_name(named: Named) -> Forward:
    if not isinstance(named, str):
        return Sum({part: from_name(name) for part, name in named.items()})
    if named not in BUILT_IN:
        raise ValueError(unknown_name("forward model", named, list(BUILT_IN)))
    return BUILT_IN[named]


def in_graphs(forward: Forward) -> Forward:
    """The same, in the form that is quickest to differentiate."""
    if parts := parts_of(forward):
        return Sum({label: in_graphs(part.function) for label, part in parts.items()})
    return okada_in_one_op if forward is okada else forward
