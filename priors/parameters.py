"""A model's parameters, the choice of a prior for each, and its description in words."""

import difflib
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from .links import nearest_variables
from .specs import (
    INTERPRETED,
    Spec,
    is_categorical,
    is_distribution,
    is_fixed,
    normalise,
    operands,
    static_shape,
)

# A named set, priors by parameter, or a list of these in which later ones win.
type PriorChoice = str | Mapping[str, Spec] | Sequence[str | Mapping[str, Spec]] | None
type Layer = str | dict[str, Spec]

DEFAULT, USER = "default", "yours"

# PyTensor holds these by scale, where PyMC's users give a rate or omit the location.
_AS_TYPED: dict[str, Callable[..., tuple[TensorVariable, ...]]] = {
    "gamma": lambda shape, scale: (shape, 1 / scale),
    "exponential": lambda scale: (1 / scale,),
    "halfnormal": lambda location, scale: (scale,),
}


@dataclass(frozen=True)
class Parameter:
    """Something that a user can give a prior.

    ``default`` is None where the user must give one. ``calibration`` marks the parameters of
    scientific interest, which diagnostics and reports put first. ``positive`` refuses a
    negative fixed value. ``limits`` are physical bounds, against which a posterior may rest. One
    with ``labels`` is categorical, and its variable is the number of its label.
    """

    name: str
    meaning: str
    units: str = ""
    default: Spec = None
    dims: tuple[str, ...] = ()
    calibration: bool = False
    positive: bool = False
    limits: tuple[float, ...] = ()
    labels: tuple[str, ...] = ()


@dataclass(frozen=True)
class Choice:
    """A parameter's prior, and its origin: ``"default"``, a named set, or ``"yours"``."""

    spec: Spec
    origin: str


def as_layers(priors: PriorChoice) -> list[Layer]:
    if priors is None:
        return []
    if isinstance(priors, str):
        return [priors]
    if isinstance(priors, Mapping):
        return [dict(priors)]
    if isinstance(priors, list | tuple):
        return [layer for item in priors for layer in as_layers(item)]
    raise ValueError(
        f"priors is {priors!r}. Give a dict of priors by parameter name, the name of a set "
        "such as 'wide', or a list of these."
    )


def choose_priors(
    parameters: Sequence[Parameter],
    layers: Sequence[Layer],
    named_sets: Mapping[str, Mapping[str, Spec]],
    coords: Mapping[str, Sequence[Hashable]],
) -> dict[str, Choice]:
    """Apply the layers to the defaults.

    A named set replaces the priors that it names, and ``"default"`` restores every default.
    A set may name parameters that this model lacks.
    """
    by_name = {parameter.name: parameter for parameter in parameters}
    defaults = {p.name: p.default for p in parameters if p.default is not None}
    sets = {DEFAULT: defaults, **named_sets}
    chosen: dict[str, Choice] = {}
    for layer in [DEFAULT, *layers]:
        if not isinstance(layer, str):
            origin, specs = USER, layer
        elif layer in sets:
            origin, specs = layer, {k: v for k, v in sets[layer].items() if k in by_name}
        else:
            raise ValueError(unknown_name("set of priors", layer, list(sets)))
        for name, spec in specs.items():
            if name not in by_name:
                raise ValueError(unknown_name("parameter", name, list(by_name)))
            choice = spec if isinstance(spec, Choice) else Choice(spec, origin)  # from a file
            earlier = chosen[name].spec if name in chosen else None
            chosen[name] = Choice(
                _overlay(by_name[name], earlier, choice.spec, coords), choice.origin
            )
    if missing := [name for name in by_name if name not in chosen]:
        raise ValueError(
            f"No prior for {', '.join(map(repr, missing))}. Give each one, as in "
            f"priors={{{missing[0]!r}: pm.Uniform.dist(0, 1)}}, or a number to fix it."
        )
    return chosen


def unknown_name(kind: str, name: object, names: Sequence[Hashable]) -> str:
    """Return the message for a name that is not among ``names``, and suggest the nearest."""
    close = difflib.get_close_matches(str(name), [str(choice) for choice in names], n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return f"There is no {kind} {name!r}.{hint} The choices are {', '.join(map(repr, names))}."


def _overlay(
    parameter: Parameter, earlier: Spec, spec: Spec, coords: Mapping[str, Sequence[Hashable]]
) -> Spec:
    """Normalise ``spec``. Where it is by label, the labels that it omits keep ``earlier``."""
    if isinstance(spec, pd.Series | xr.DataArray) and spec.ndim:
        labels = list(spec.index if isinstance(spec, pd.Series) else spec[spec.dims[0]].values)
        if not all(isinstance(label, Integral) for label in labels):
            spec = dict(zip(labels, spec.values, strict=True))
    if parameter.labels:
        return _categorical(parameter, spec)
    if not isinstance(spec, Mapping):
        return _checked(parameter, spec, coords)
    if not parameter.dims:
        raise ValueError(f"{parameter.name!r} is one number, so its prior cannot be a dict.")
    labels = list(coords[parameter.dims[0]])
    for label in spec:
        if label not in labels:
            raise ValueError(unknown_name(parameter.dims[0], label, labels))
    merged = {}
    for position, label in enumerate(labels):
        if label in spec:
            merged[label] = _checked(parameter, spec[label], coords)
        elif isinstance(earlier, Mapping):
            merged[label] = earlier[label]
        elif earlier is not None and getattr(earlier, "ndim", 0) < len(parameter.dims):
            merged[label] = earlier
        elif is_fixed(earlier):
            merged[label] = earlier[position % len(earlier), ...]
        else:
            raise ValueError(f"The prior of {parameter.name!r} needs an entry for {label!r} too.")
    return merged


def _categorical(parameter: Parameter, spec: Spec) -> Spec:
    """Make a categorical prior from a label, or from odds by label.

    A label's index comes as an array, as in a saved fit.
    """
    labels = parameter.labels
    if is_categorical(spec) and static_shape(operands(spec)[0]) == (len(labels),):
        return spec
    if isinstance(spec, np.ndarray) and spec.shape == () and spec.item() in range(len(labels)):
        return spec.astype(float)
    if not isinstance(spec, Mapping | str | Real):
        raise ValueError(
            f"{parameter.name!r} is categorical. Give one of {list(labels)} to fix it, or odds by "
            f"label, as in {dict.fromkeys(labels[:2], 1)}."
        )
    odds = np.zeros(len(labels))
    for label, weight in (spec if isinstance(spec, Mapping) else {spec: 1}).items():
        if str(label) not in labels:
            raise ValueError(unknown_name(f"label of {parameter.name!r}", label, labels))
        odds[labels.index(str(label))] = weight if isinstance(weight, Real | np.ndarray) else np.nan
    if not (np.isfinite(odds).all() and odds.min() >= 0 and odds.any()):
        raise ValueError(f"The odds of {parameter.name!r} are {spec}. Give positive numbers.")
    if np.count_nonzero(odds) == 1:
        return np.array(float(odds.argmax()))
    return pm.Categorical.dist(odds / odds.sum())


def _checked(parameter: Parameter, spec: Spec, coords: Mapping[str, Sequence[Hashable]]) -> Spec:
    if isinstance(spec, TensorVariable) and not nearest_variables([spec]):
        spec = spec.eval(mode=INTERPRETED)
    spec = normalise(parameter.name, spec, coords)
    if parameter.positive and is_fixed(spec) and (spec < 0).any():
        raise ValueError(f"{parameter.name!r} is fixed at {spec}, but it cannot be negative.")
    return spec


def describe(spec: Spec) -> str:
    """Describe a normalised prior in a few words, with its arguments in PyMC's order."""
    if isinstance(spec, Mapping):
        return "; ".join(f"{label_text(label)}: {describe(piece)}" for label, piece in spec.items())
    if is_fixed(spec):
        return f"fixed at {listed(spec)}"
    if isinstance(spec, TensorVariable) and not is_distribution(spec):
        return _operand(spec)
    if not is_distribution(spec):
        return str(spec)
    op, arguments = spec.owner.op, operands(spec)
    if op.name in _AS_TYPED:
        arguments = list(_AS_TYPED[op.name](*arguments))
    family = "Truncated" if hasattr(op, "base_rv_op") else op._print_name[0]  # noqa: SLF001
    return f"{family}({', '.join(map(_operand, arguments))})"


def label_text(label: Hashable) -> str:
    return str(label) if str(label).isprintable() else repr(label)


def _operand(x: TensorVariable) -> str:
    if not (parents := nearest_variables([x])):
        return listed(x.eval(mode=INTERPRETED))
    names = ", ".join(parent.name or describe(parent) for parent in parents)
    return names if parents[0] is x else f"a function of {names}"


def listed(value: np.ndarray, digits: int = 4, plain: int = 4) -> str:
    """Format an array's first numbers, or one if all are alike, with no exponent below 10^plain."""
    texts = [f"{float(f'{x:.{digits}g}'):.{max(digits, plain)}g}" for x in np.ravel(value)]
    if len(set(texts)) == 1:
        return texts[0]
    ellipsis = ", …" if len(texts) > 6 else ""
    return f"[{', '.join(texts[:6])}{ellipsis}]"
