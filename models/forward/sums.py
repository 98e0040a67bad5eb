"""Several bodies as one forward model."""

import inspect
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..core.types import Draw, Tensor
from ..emulation.emulator import Emulator
from ..priors.parameters import unknown_name
from .half_space import Forward, Scalar

# Poisson's ratio belongs to the rock, not to a body.
_SHARED = "poisson_ratio"
_POSITION = ("east", "north", "depth", "top_depth")


def sum_of(**parts: Forward) -> Forward:
    """A forward model that adds up named sources of deformation.

    Parameters
    ----------
    **parts : callable
        Each is one of terracal's bodies, such as ``tc.mogi``, or your own ``f(x, a, b, ...)``.

    Returns
    -------
    callable
        ``f(x, **parameters)``. A part's parameters have its name in front, as in ``dike_opening``,
        except for ``poisson_ratio``, which all share. Each keeps its units, and the parts'
        results must all be in the same ones.

    Examples
    --------
    One chamber empties into a shallower one:

    >>> import terracal as tc
    >>> forward = tc.sum_of(deep=tc.mogi, top=tc.mogi)
    >>> deep = {"deep_east": 0, "deep_north": 0, "deep_depth": 6000, "deep_volume_change": -1e6}
    >>> top = {"top_east": 0, "top_north": 0, "top_depth": 2000, "top_volume_change": 1e6}
    >>> forward([[0, 0], [6000, 0]], **deep, **top)[:, 2].round(4)
    array([ 0.0531, -0.0005])
    """
    return Sum(parts)


class Part(NamedTuple):
    function: Forward
    names: dict[str, str]  # the sum's name for each of its arguments


class Sum:
    """The forward model that `sum_of` returns."""

    def __init__(self, parts: Mapping[str, Forward]) -> None:
        if not parts:
            raise ValueError("Name the parts of the sum: tc.sum_of(deep=tc.mogi, dike=tc.okada).")
        self._parts = {part: Part(function, {}) for part, function in parts.items()}
        arguments: dict[str, inspect.Parameter] = {}
        for part, function in parts.items():
            for argument in _arguments(part, function):
                name = _SHARED if argument.name == _SHARED else f"{part}_{argument.name}"
                if name in arguments and name != _SHARED:
                    raise ValueError(f"Two parts would have the parameter {name!r}. Rename one.")
                arguments.setdefault(name, argument.replace(name=name, kind=argument.KEYWORD_ONLY))
                self._parts[part].names[argument.name] = name
        x = inspect.Parameter("x", inspect.Parameter.POSITIONAL_OR_KEYWORD)
        self.__signature__ = inspect.Signature([x, *arguments.values()])
        listed = (f"{part}={label_of(function)}" for part, function in parts.items())
        self.__name__ = f"sum_of({', '.join(listed)})"

    def __repr__(self) -> str:
        return self.__name__

    def __call__(self, x: ArrayLike, **parameters: Scalar) -> Tensor:
        accepted = list(self.__signature__.parameters)[1:]
        if unknown := [name for name in parameters if name not in accepted]:
            raise ValueError(unknown_name("parameter", unknown[0], accepted))
        bound = self.__signature__.bind(x, **parameters)
        bound.apply_defaults()
        first, *others = (
            function(x, **{argument: bound.arguments[name] for argument, name in names.items()})
            for function, names in self._parts.values()
        )
        if any(np.ndim(other) != np.ndim(first) for other in others):
            raise ValueError(
                f"The parts of {self} must all return (n,) values, or all (n, 3) displacements."
            )
        return sum(others, first)


def parts_of(forward: Forward) -> dict[str, Part]:
    """Return a sum's parts by name. Any other forward model has none."""
    return forward._parts if isinstance(forward, Sum) else {}  # noqa: SLF001


def label_of(forward: Forward) -> str:
    return getattr(forward, "__name__", type(forward).__name__)


def sort_parts(forward: Forward, draw: Draw) -> Draw:
    """Undo label switching: sort parts of one kind along the axis that best separates them.

    Parts with no position are sorted by their first free parameter. If nothing moves, the result
    is ``draw`` itself.
    """
    parts = parts_of(forward).values()
    swaps: Draw = {}
    for function in {id(part.function): part.function for part in parts}.values():
        alike = [part.names for part in parts if part.function is function]
        free = [arg for arg in alike[0] if all(names[arg] in draw for names in alike)]
        axes = [arg for arg in free if arg in _POSITION] or free[:1]
        if axes:
            places = [[float(draw[names[arg]]) for names in alike] for arg in axes]
            order = np.argsort(max(places, key=np.ptp), kind="stable")
            for names, i in zip(alike, order, strict=True):
                if names is not alike[i]:
                    swaps |= {names[arg]: draw[alike[i][arg]] for arg in free}
    return draw | swaps if swaps else draw


def _arguments(part: str, function: Forward) -> list[inspect.Parameter]:
    if not (part.isidentifier() and part.isascii()):
        raise ValueError(
            f"The part {part!r} begins its parameters' names, so its own must be letters, digits "
            "and underscores, with a letter first."
        )
    if callable(function) and not isinstance(function, Emulator | Sum):
        arguments = list(inspect.signature(function).parameters.values())[1:]
        if not any(arg.kind in (arg.VAR_KEYWORD, arg.VAR_POSITIONAL) for arg in arguments):
            return arguments
    raise ValueError(
        f"The part {part!r} is {function!r}. Give a body such as tc.mogi, or a "
        "function f(x, a, b, ...) that names each of its parameters."
    )
