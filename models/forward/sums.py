"""Several sources of deformation as one forward model."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..priors.parameters import unknown_name

# It belongs to the rock, not to a source.
_SHARED = "poisson_ratio"
_POSITION = ("east", "north", "depth", "top_depth")


def sum_of(**parts: Callable[..., Any]) -> Callable[..., Any]:
    """A forward model that adds up named sources of deformation.

    Parameters
    ----------
    **parts : callable
        Each is ``tc.mogi``, ``tc.mctigue``, ``tc.okada``, or your own ``f(x, a, b, ...)``.

    Returns
    -------
    callable
        ``f(x, **parameters)``. A part's parameters have its name in front, as in ``dike_opening``,
        except for ``poisson_ratio``, which all share.

    Examples
    --------
    >>> forward = tc.sum_of(chamber=tc.mogi, dike=tc.okada)
    """
    return Sum(parts)


class Sum:
    """See `sum_of`. ``_names[part]`` maps each of a part's arguments to the sum's name for it."""

    def __init__(self, parts: Mapping[str, Callable[..., Any]]) -> None:
        if not parts:
            raise ValueError("Name the parts of the sum: tc.sum_of(deep=tc.mogi, dike=tc.okada).")
        self._parts = dict(parts)
        self._names: dict[str, dict[str, str]] = {}
        arguments: dict[str, inspect.Parameter] = {}
        for part, function in parts.items():
            self._names[part] = {}
            for argument in _arguments(part, function):
                name = _SHARED if argument.name == _SHARED else f"{part}_{argument.name}"
                if name in arguments and name != _SHARED:
                    raise ValueError(f"Two parts would have the parameter {name!r}. Rename one.")
                arguments.setdefault(name, argument.replace(name=name, kind=argument.KEYWORD_ONLY))
                self._names[part][argument.name] = name
        x = inspect.Parameter("x", inspect.Parameter.POSITIONAL_OR_KEYWORD)
        self.__signature__ = inspect.Signature([x, *arguments.values()])
        listed = (f"{part}={getattr(f, '__name__', type(f).__name__)}" for part, f in parts.items())
        self.__name__ = f"sum_of({', '.join(listed)})"

    def __repr__(self) -> str:
        return self.__name__

    def __call__(self, x: Any, **parameters: Any) -> Any:
        known = list(self.__signature__.parameters)[1:]
        if unknown := [name for name in parameters if name not in known]:
            raise ValueError(unknown_name("parameter", unknown[0], known))
        bound = self.__signature__.bind(x, **parameters)
        bound.apply_defaults()
        first, *others = (
            function(x, **{own: bound.arguments[name] for own, name in self._names[part].items()})
            for part, function in self._parts.items()
        )
        if any(np.ndim(other) != np.ndim(first) for other in others):
            raise ValueError(
                f"The parts of {self} must all return (n,) values, or all (n, 3) displacements."
            )
        return sum(others, first)

    def _in_order(self, draw: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """``draw`` with parts of one kind sorted along the axis on which they are farthest apart.

        Parts with no position are sorted by their first free parameter.
        """
        swaps: dict[str, np.ndarray] = {}
        for function in {id(each): each for each in self._parts.values()}.values():
            alike = [self._names[part] for part, each in self._parts.items() if each is function]
            free = [own for own in alike[0] if all(names[own] in draw for names in alike)]
            axes = [own for own in free if own in _POSITION] or free[:1]
            if axes:
                places = [[float(draw[names[own]]) for names in alike] for own in axes]
                order = np.argsort(max(places, key=np.ptp), kind="stable")
                for names, i in zip(alike, order, strict=True):
                    if names is not alike[i]:
                        swaps |= {names[own]: draw[alike[i][own]] for own in free}
        return draw | swaps if swaps else draw


def _arguments(part: str, function: Any) -> list[inspect.Parameter]:
    if not (part.isidentifier() and part.isascii()):
        raise ValueError(
            f"The part {part!r} begins its parameters' names, so its own must be letters, digits "
            "and underscores, with a letter first."
        )
    plain = callable(function) and not hasattr(function, "_default_priors")
    arguments = list(inspect.signature(function).parameters.values())[1:] if plain else []
    if (
        not plain
        or isinstance(function, Sum)
        or any(each.kind in (each.VAR_KEYWORD, each.VAR_POSITIONAL) for each in arguments)
    ):
        raise ValueError(
            f"The part {part!r} is {function!r}. Give tc.mogi, tc.mctigue, tc.okada, or a "
            "function f(x, a, b, ...) that names each of its parameters."
        )
    return arguments
