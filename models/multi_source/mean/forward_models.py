"""Which forward model each source has, which parameters they take, and their saved form."""

import inspect
import json
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ...core.types import Tensor
from ...emulation.emulator import Emulator, Surrogate, surrogate_of
from ...forward.half_space import Forward
from ...forward.sums import label_of, parts_of
from ...priors.parameters import Layer, unknown_name
from ...priors.specs import Spec, is_distribution, is_fixed, normalise, static_shape
from .bodies import FlatSum, Placed, bodies_in, builtin_name, from_name, takes_elevations

type GivenForward = Forward | Mapping[str, Forward]
type Dims = dict[str, list[str]]
type Coords = dict[str, list[Any]]

_RESERVED_DIMS = ("source", "axis", "distance", "term", "product", "covariate", "observation")


@dataclass(frozen=True)
class ForwardModels:
    """Each source's forward model. Parameters of one name are shared, unless ``by_source``."""

    given: GivenForward
    sources: Sequence[str]
    by_source: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name in self.given if isinstance(self.given, Mapping) else ():
            if name not in self.sources:
                raise ValueError(f"In forward: {unknown_name('source', name, self.sources)}")
        for name in self.sources:
            if isinstance(self.given, Mapping) and name not in self.given:
                raise ValueError(f"forward has no model for the source {name!r}. Give each one.")
            if not callable(self.of(name)):
                raise ValueError(
                    f"forward is {self.of(name)!r}. Give tc.mogi, or a function f(x, a, b, ...)."
                )

    def of(self, source: str) -> Forward:
        return self.given[source] if isinstance(self.given, Mapping) else self.given

    @cached_property
    def functions(self) -> list[Forward]:
        """The distinct forward models."""
        return list({id(self.of(name)): self.of(name) for name in self.sources}.values())

    @cached_property
    def bodies(self) -> list[Placed]:
        """The built-in bodies among the forward models and their parts."""
        return list(dict.fromkeys(body for f in self.functions for body in bodies_in(f)))

    @property
    def label(self) -> str:
        if not isinstance(self.given, Mapping):
            return label_of(self.given)
        return ", ".join(f"{name}: {label_of(self.of(name))}" for name in self.sources)

    def users(self, parameter: str) -> list[str]:
        return [name for name in self.sources if accepted_names(self.of(name), [parameter])]

    def groups(self, sources: Collection[str]) -> list[list[str]]:
        """Group the sources that one run of a forward model can serve together."""
        groups: dict[Hashable, list[str]] = {}
        for name in sources:
            varies_by_source = accepted_names(self.of(name), self.by_source)
            groups.setdefault(name if varies_by_source else id(self.of(name)), []).append(name)
        return list(groups.values())

    def selection(self, source: str, names: Collection[str]) -> dict[str, int | None]:
        """Return the parameters that a source's model takes, with its index in those by source."""
        return {
            name: self.users(name).index(source) if name in self.by_source else None
            for name in accepted_names(self.of(source), names)
        }

    def defaults(self, named: Collection[str]) -> dict[str, float | None]:
        """Return each argument after ``x``, and the number that fixes it unless it has a prior.

        ``f(x, **parameters)`` takes those that are ``named``.
        """
        merged: dict[str, float | None] = {}
        for function in self.functions:
            for name, default in _defaults(function, named).items():
                merged[name] = default if merged.get(name, default) == default else None
        return merged


def accepted_names(function: Forward, names: Collection[str]) -> list[str]:
    arguments = list(inspect.signature(function).parameters.values())[1:]
    takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in arguments)
    return [name for name in names if takes_any or any(name == arg.name for arg in arguments)]


def selected(theta: Mapping[str, Tensor], selection: Mapping[str, int | None]) -> dict[str, Tensor]:
    return {name: theta[name] if i is None else theta[name][i] for name, i in selection.items()}


def _defaults(function: Forward, named: Collection[str]) -> dict[str, float | None]:
    defaults: dict[str, float | None] = {}
    for argument in list(inspect.signature(function).parameters.values())[1:]:
        if argument.kind is argument.VAR_KEYWORD:
            defaults = dict.fromkeys(named) | defaults
        elif argument.default is argument.empty and argument.kind is not argument.VAR_POSITIONAL:
            defaults[argument.name] = None
        elif isinstance(argument.default, int | float) and not isinstance(argument.default, bool):
            defaults[argument.name] = argument.default
    return defaults


def resolve_dims(
    models: ForwardModels,
    layers: Sequence[Layer],
    dims: Mapping[str, str | Sequence[str]],
    coords: Mapping[str, Any],
) -> tuple[Dims, Coords]:
    """Return the dims and coords of the user's vector parameters, as given or as priors imply."""
    labels = {dim: _labels(dim, given) for dim, given in coords.items()}
    priors = {k: v for layer in layers if not isinstance(layer, str) for k, v in layer.items()}
    user_functions = [
        f for f in models.functions if not builtin_name(f) and not isinstance(f, Emulator)
    ]
    user_parameters = [name for function in user_functions for name in _defaults(function, priors)]
    for name in dims:
        if name not in user_parameters:
            raise ValueError(
                f"In dims: {unknown_name('parameter of your own', name, user_parameters)}"
            )
    resolved: Dims = {}
    for name in dict.fromkeys(user_parameters):
        spec = priors.get(name)
        shape = _shape(spec, name, labels, models.users(name) if name in models.by_source else None)
        given = dims.get(name, getattr(spec, "dims", None) if not is_distribution(spec) else None)
        names = [given] if isinstance(given, str) else list(given or ())
        names = names or [f"{name}_dim_{i}" for i in range(len(shape))]
        names = names[1:] if name in models.by_source and names[:1] == ["source"] else names
        for dim, length in zip(names[::-1], [*shape[::-1], *[0] * len(names)], strict=False):
            if dim not in labels and not length:
                raise ValueError(f"{name!r} has the dimension {dim!r}. Give its labels in coords.")
            labels.setdefault(dim, _labels(dim, range(length)))
        if names:
            resolved[name] = names
    return resolved, labels


def _labels(dim: str, given: Any) -> list[Any]:
    """Return a dimension's labels as numbers or text, which a file can hold."""
    if dim in (*_RESERVED_DIMS, "chain", "draw", "mode"):
        raise ValueError(f"The dimension's name {dim!r} is taken. Choose another.")
    labels = np.asarray(given)
    if labels.ndim != 1 or len(set(labels.tolist())) < labels.size:
        raise ValueError(f"The coords of {dim!r} are {given!r}. Give a list of distinct labels.")
    return (labels if labels.dtype.kind in "iuf" else labels.astype(str)).tolist()


def _shape(spec: Spec, name: str, coords: Coords, users: list[str] | None) -> tuple[int, ...]:
    """Return the shape of one source's value, as far as the prior tells."""
    if isinstance(spec, Mapping):
        pieces = spec.values() if users else ()
        return max((_shape(piece, name, coords, None) for piece in pieces), key=len, default=())
    if spec is None or inspect.isfunction(spec) or hasattr(spec, "create_variable"):
        return ()
    spec = normalise(name, spec, coords)
    shape = spec.shape if is_fixed(spec) else static_shape(spec) if is_distribution(spec) else ()
    return shape[1:] if users and shape[:1] == (len(users),) else shape


def to_tree(models: ForwardModels) -> xr.DataTree:
    """Return the forward models' saved form. Of a user's function, only the name is saved."""
    if not isinstance(models.given, Mapping):
        return _to_node(models.given)
    nodes = {f"forward_{i}": _to_node(function) for i, function in enumerate(models.functions)}
    tree = xr.DataTree(children=nodes)
    identities = list(map(id, models.functions))
    indices = {name: identities.index(id(models.of(name))) for name in models.sources}
    tree.attrs["forward_of"] = json.dumps(indices)
    return tree


def from_tree(tree: xr.DataTree, given: GivenForward | None) -> GivenForward:
    """Undo `to_tree`. ``given`` is the user's code: by source, or one function for all."""
    if "forward_of" not in tree.attrs:
        return _from_node(tree, None) if given is None else _as_fitted(tree, given)
    indices = json.loads(tree.attrs["forward_of"])
    functions: dict[int, Forward] = {}
    for index in indices.values():
        if index not in functions:
            sharing = [source for source in indices if indices[source] == index]
            user_function = (
                next((given[source] for source in sharing if source in given), None)
                if isinstance(given, Mapping)
                else given
            )
            functions[index] = _from_node(tree.children[f"forward_{index}"], user_function)
    return {name: functions[index] for name, index in indices.items()}


def is_serialisable(forward: Forward) -> bool:
    return isinstance(forward, Emulator) or bool(builtin_name(forward))


def _to_node(forward: Forward) -> xr.DataTree:
    node = xr.DataTree()
    if isinstance(forward, Emulator):
        node["emulator"] = surrogate_of(forward).to_tree()
    elif isinstance(named := builtin_name(forward), str):
        node.attrs["forward"] = named
    elif named:
        node.attrs["forward_parts"] = json.dumps(named)
    else:
        node.attrs["user_forward"] = label_of(forward)
        node.attrs["takes_elevations"] = int(takes_elevations(forward))
    return node


def _from_node(node: xr.DataTree, user_function: Forward | None) -> Forward:
    if "emulator" in node.children:
        return Emulator(Surrogate.from_tree(node.children["emulator"]))
    if "user_forward" not in node.attrs:
        return from_name(node.attrs.get("forward") or json.loads(node.attrs["forward_parts"]))
    if user_function is None:
        raise ValueError(
            f"This fit used your own forward model, {node.attrs['user_forward']!r}, and files "
            "hold no code. Pass it again: tc.load(path, forward=...)."
        )
    return _as_fitted(node, user_function)


def _as_fitted(node: xr.DataTree, forward: Any) -> Any:
    """Return a user's forward model as fitted: a sum gets the elevations only if it did then."""
    if "user_forward" in node.attrs and parts_of(forward) and not node.attrs["takes_elevations"]:
        return FlatSum({label: part.function for label, part in parts_of(forward).items()})
    return forward
