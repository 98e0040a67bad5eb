"""Priors as JSON. Decoding builds only PyMC's and terracal's distributions, from numbers."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from .links import parents_of
from .specs import INTERPRETED, Spec, is_distribution, is_fixed, operands

# A value, a distribution with its operands, or one of these for each label.
type Encoded = dict[str, Any]


class NotEncodableError(ValueError):
    """The prior is more than a known distribution of numbers."""


def encode(spec: Spec) -> Encoded:
    if isinstance(spec, Mapping):
        return {"by_label": [[label, encode(piece)] for label, piece in spec.items()]}
    if is_fixed(spec):
        return {"value": spec.tolist()}
    if parents_of(spec):
        raise NotEncodableError
    if not is_distribution(spec):
        if not hasattr(spec, "eval") or any(map(is_distribution, ancestors([spec]))):
            raise NotEncodableError
        return {"value": np.asarray(spec.eval(mode=INTERPRETED)).tolist()}
    kind = type(spec.owner.op)
    family = next((name for name, cls in _families().items() if cls.rv_type is kind), None)
    if family is None:
        raise NotEncodableError
    encoded = {"distribution": family, "operands": [encode(x) for x in operands(spec)]}
    try:
        decode(encoded)
    except (TypeError, ValueError) as error:
        raise NotEncodableError from error
    return encoded


def decode(encoded: Encoded) -> Spec:
    if "by_label" in encoded:
        return {label: decode(piece) for label, piece in encoded["by_label"]}
    if "value" in encoded:
        return np.array(encoded["value"], float)
    family, arguments = encoded["distribution"], [decode(x) for x in encoded["operands"]]
    if family == "Truncated":
        return pm.Truncated.dist(*arguments)
    if family == "Mixture":
        return pm.Mixture.dist(arguments[0], arguments[1:] if len(arguments) > 2 else arguments[1])
    if family not in _families():
        raise ValueError(f"The file names the distribution {family!r}, which is not known.")
    # These are the op's operands, which `dist` would reparametrise for some families.
    return pm.Distribution.dist.__func__(_families()[family], arguments)


def _families() -> dict[str, type[pm.Distribution]]:
    def subclasses(cls: type[pm.Distribution]) -> Iterator[type[pm.Distribution]]:
        for subclass in cls.__subclasses__():
            yield subclass
            yield from subclasses(subclass)

    return {
        cls.__name__: cls
        for cls in subclasses(pm.Distribution)
        if cls.__module__.startswith(("pymc.distributions.", "terracal.priors."))
        and getattr(cls, "rv_type", None)
        and "CustomDist" not in cls.__name__
        and "Symbolic" not in cls.__name__
    }
