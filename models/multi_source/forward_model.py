"""A forward model's parameters, its checks, and its values as each source sees them."""

import inspect
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from ..core.graphs import graph_function
from ..core.types import Draw
from ..forward.half_space import ImpossibleSourceError
from ..forward.sums import Sum
from ..prepare.observations import DIRECTIONS
from ..priors.parameters import Layer, Parameter
from .built_in import built_in_parameters, name_of
from .layout import Layout, in_metres

type Forward = Callable[..., Any]

# Tilt is the difference in uplift over this many metres. Its relative error is about the square of
# this over the source's depth.
_TILT_BASE = 1.0


def forward_parameters(
    forward: Forward, layout: Layout, layers: list[Layer], taken: tuple[str, ...]
) -> list[Parameter]:
    """The arguments after ``x``. One with a numeric default is fixed unless given a prior.

    For ``f(x, **parameters)``, they are whatever the priors name that is not ``taken``.
    """
    if not callable(forward):
        raise ValueError(f"forward is {forward!r}. Give tc.mogi, or a function f(x, a, b, ...).")
    known = built_in_parameters(forward, layout)
    if any("tilt" in source for source in layout.sources.values()):
        in_metres(layout, "Tilt")
    suggested: dict[str, Any] = getattr(forward, "_default_priors", lambda *_: {})(
        layout.points, layout.column("value")
    )
    defaults: dict[str, Any] = {}
    for argument in list(inspect.signature(forward).parameters.values())[1:]:
        if argument.kind is argument.VAR_KEYWORD:
            named = (name for layer in layers if not isinstance(layer, str) for name in layer)
            defaults = dict.fromkeys(name for name in named if name not in taken) | defaults
        elif argument.default is argument.empty and argument.kind is not argument.VAR_POSITIONAL:
            defaults[argument.name] = None
        elif isinstance(argument.default, int | float) and not isinstance(argument.default, bool):
            defaults[argument.name] = argument.default
    if clashes := [name for name in defaults if name in taken]:
        raise ValueError(
            f"The forward model's parameter {clashes[0]!r} has the name of one of the "
            f"statistical model's ({', '.join(taken)}). Rename it."
        )
    meaning = "parameter of the forward model"
    return [
        known.get(name) or Parameter(name, meaning, "", suggested.get(name, value), (), True)
        for name, value in defaults.items()
    ]


def relabelled(forward: Forward, draw: Draw) -> Draw:
    """``draw`` with a sum's alike parts in a set order: the same object if they already are."""
    return forward._in_order(draw) if isinstance(forward, Sum) else draw


def evaluate(forward: Forward, x: np.ndarray, values: Mapping[str, Any]) -> TensorVariable:
    """The symbolic output at points (n, p). A column (n, 1) counts as (n,)."""
    try:
        output = pt.as_tensor(forward(x.copy(), **values)).astype("float64")
    except (TypeError, AttributeError, IndexError, NotImplementedError) as error:
        raise ValueError(
            f"The forward model failed on x of shape {x.shape} and symbolic parameters: {error}. "
            "Write it with pytensor.tensor (pt.exp, pt.where, pt.stack)."
        ) from error
    return output[:, 0] if output.ndim == 2 and output.type.shape[1] == 1 else output


def numeric(forward: Forward, x: np.ndarray, names: list[str]) -> Callable[[Mapping], np.ndarray]:
    """The output at fixed points, as a function of a draw."""

    def directly(draw: Mapping) -> np.ndarray:
        try:
            return forward(x, **{name: draw[name] for name in names})
        except ImpossibleSourceError:
            return np.full((len(x), 3), np.nan)

    if name_of(forward):
        return directly
    symbols = {name: pt.dscalar(name) for name in names}
    function = graph_function(list(symbols.values()), [evaluate(forward, x, symbols)])
    return lambda draw: function(*(np.asarray(draw[name], float) for name in names))[0]


def at_place(
    forward: Forward, name: str, place: xr.Dataset, names: list[str]
) -> Callable[[Mapping], np.ndarray]:
    """What the source ``name`` sees of the forward model at ``place``, as a function of a draw."""
    x = place["x"].values
    return Projected(
        forward, Layout({name: place}, x, np.arange(len(x)), np.array([0, len(x)])), names
    )


def completed(name: str, place: xr.Dataset, fitted: xr.Dataset) -> xr.Dataset:
    """``place``, with the fitted source's look vector or tilt direction if it has none."""
    for kind, (dim, _) in DIRECTIONS.items():
        if kind in place and kind not in fitted and set(DIRECTIONS) & set(fitted):
            raise ValueError(f"The points for {name!r} have a {kind} vector, unlike that source.")
        if kind in fitted and kind not in place:
            vectors = np.atleast_2d(fitted[kind].values)
            if np.ptp(vectors, axis=0).any():
                raise ValueError(
                    f"The {kind} vector of {name!r} varies, so new points need theirs. Pass "
                    f"tc.observations(x, value, {kind}=...), or a scene that was read from a file."
                )
            place = place.assign({kind: (dim, vectors[0])})
    return place


class Projected:
    """The forward model at every observation: symbolic, or called with a draw.

    It is evaluated once: at the layout's points, then ahead of each tiltmeter, then behind.
    """

    def __init__(self, forward: Forward, layout: Layout, names: list[str]) -> None:
        self._forward, self._layout, self._names = forward, layout, names
        self._points, self._index = layout.points, layout.index
        self._tilts = [name for name, source in layout.sources.items() if "tilt" in source]
        if self._tilts:
            tilted = np.repeat([n in self._tilts for n in layout.sources], np.diff(layout.starts))
            axes = np.concatenate([_directions(layout.sources[n], "tilt") for n in self._tilts])
            step = axes / np.linalg.norm(axes, axis=1, keepdims=True) * _TILT_BASE / 2
            at = layout.points[layout.index[tilted]]
            self._points = np.concatenate([layout.points, at + step, at - step])
            ahead = len(layout.points) + np.cumsum(tilted) - 1
            self._index = np.where(tilted, ahead, layout.index)
            self._behind, self._tilted = np.where(tilted, ahead + len(at), 0), tilted

    def symbolic(self, theta: Mapping[str, Any]) -> TensorVariable:
        return self._observed(evaluate(self._forward, self._points, theta))

    def __call__(self, draw: Mapping) -> np.ndarray:
        return self._observed(self._numeric(draw))

    def _observed(self, output: Any) -> Any:
        if output.ndim == 1:
            if self._tilts:
                raise ValueError(
                    f"Source {self._tilts[0]!r} is tilt, so the forward model must return (n, 3) "
                    "displacements east, north and up, not (n,) values."
                )
            return output[self._index]
        seen = (output[self._index] * self._looks).sum(1)
        return seen - output[self._behind, 2] * (self._tilted / _TILT_BASE) if self._tilts else seen

    @cached_property
    def _numeric(self) -> Callable[[Mapping], np.ndarray]:
        return numeric(self._forward, self._points, self._names)

    @cached_property
    def _looks(self) -> np.ndarray:
        return np.concatenate([_weights(*item) for item in self._layout.sources.items()])


def check_output(forward: Forward, layout: Layout, trials: list[Draw]) -> Draw:
    """The first trial parameters that give finite values. A wrong shape is refused, as is none."""
    function, n = numeric(forward, layout.points, list(trials[0])), len(layout.points)
    for trial in trials:
        with np.errstate(all="ignore"):
            output = function(trial)
        if output.shape not in ((n,), (n, 3)):
            raise ValueError(
                f"The forward model returned shape {output.shape} for x of shape "
                f"{layout.points.shape}. It must return ({n},) values, or ({n}, 3) displacements."
            )
        if np.isfinite(output).all():
            return trial
    if name_of(forward):
        forward(layout.points, **trial)  # an impossible source says why
    row = np.argwhere(~np.isfinite(output))[0][0]
    shown = ", ".join(f"{name} = {value:.4g}" for name, value in trial.items())
    raise ValueError(
        f"The forward model returned NaN or infinity for all {len(trials)} draws from the priors: "
        f"{output[row]} at x = {layout.points[row]} with {shown}. Check the function and priors."
    )


def _weights(name: str, source: xr.Dataset) -> np.ndarray:
    """What each of a source's observations takes of a displacement, (n, 3)."""
    if "tilt" in source:
        return np.tile([0, 0, 1 / _TILT_BASE], (source.sizes["point"], 1))
    if "look" not in source:
        raise ValueError(
            f"The forward model returns displacements, but source {name!r} has no look vector. "
            "Pass look=(east, north, up) to tc.observations; (0, 0, 1) for uplift."
        )
    return _directions(source, "look")


def _directions(source: xr.Dataset, kind: str) -> np.ndarray:
    vectors = source[kind].values
    return np.broadcast_to(vectors, (source.sizes["point"], vectors.shape[-1]))
