"""A forward model's parameters, its checks, and its values along each source's line of sight."""

import inspect
import threading
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from ..core.model import Draw
from ..forward.point_source import mogi
from ..priors.multi_source import mogi_priors
from ..priors.parameters import Layer, Parameter
from ..priors.specs import INTERPRETED
from .layout import Layout

type Forward = Callable[..., Any]

# Neither building a PyTensor function nor calling one is safe in several threads at once.
_PYTENSOR = threading.Lock()
_MOGI = {
    "east": ("position of the source, east", "m"),
    "north": ("position of the source, north", "m"),
    "depth": ("depth of the source", "m"),
    "volume_change": ("volume change of the source", "m³"),
    "poisson_ratio": ("Poisson's ratio of the rock", ""),
}


def forward_parameters(
    forward: Forward, layout: Layout, layers: list[Layer], taken: tuple[str, ...]
) -> list[Parameter]:
    """The arguments after ``x``. One with a numeric default is fixed unless given a prior.

    For ``f(x, **parameters)``, they are whatever the priors name that is not ``taken``.
    """
    if not callable(forward):
        raise ValueError(f"forward is {forward!r}. Give tc.mogi, or a function f(x, a, b, ...).")
    values = layout.column("value")
    if forward is mogi:
        _check_mogi(layout)
        priors = mogi_priors(layout.points, max(np.ptp(values[span]) for span in layout.spans))
        per_time = layout.units[1:]
        return [
            Parameter(name, meaning, units + per_time * (units == "m³"), priors[name], (), True)
            for name, (meaning, units) in _MOGI.items()
        ]
    suggested: dict[str, Any] = getattr(forward, "_default_priors", lambda *_: {})(
        layout.points, values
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
    return [
        Parameter(name, "parameter of the forward model", "", suggested.get(name, value), (), True)
        for name, value in defaults.items()
    ]


def _check_mogi(layout: Layout) -> None:
    if layout.points.shape[1] != 2:
        raise ValueError(
            f"tc.mogi needs x as metres east and north, not {layout.points.shape[1]} columns."
        )
    if layout.units.split("/")[0].strip() not in ("", "m"):
        raise ValueError(f"tc.mogi needs values in m or m/yr, not {layout.units}. Convert them.")
    if np.ptp(layout.points, axis=0).max() < 10 and abs(layout.points).max() <= 360:
        raise ValueError(
            f"tc.mogi needs x in metres, but it spans only {np.ptp(layout.points, axis=0)}. "
            "Convert degrees or kilometres to metres."
        )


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
    if forward is mogi:
        return lambda draw: mogi(x, **{name: draw[name] for name in names})
    symbols = {name: pt.dscalar(name) for name in names}
    with _PYTENSOR:
        output = evaluate(forward, x, symbols)
        function = pytensor.function(
            list(symbols.values()), output, mode=INTERPRETED, on_unused_input="ignore"
        )

    def call(draw: Mapping) -> np.ndarray:
        with _PYTENSOR:
            return function(*(draw[name] for name in names))

    return call


def project(output: Any, name: str, source: xr.Dataset) -> Any:
    """What a source sees of the output at its own points. Symbolic or numeric."""
    return output if output.ndim == 1 else (output * look_vectors(name, source)).sum(1)


class Projected:
    """The forward model at every observation: symbolic, or called with a draw."""

    def __init__(self, forward: Forward, layout: Layout, names: list[str]) -> None:
        self._forward, self._layout, self._names = forward, layout, names

    def symbolic(self, theta: Mapping[str, Any]) -> TensorVariable:
        return self._observed(evaluate(self._forward, self._layout.points, theta))

    def __call__(self, draw: Mapping) -> np.ndarray:
        return self._observed(self._numeric(draw))

    def _observed(self, output: Any) -> Any:
        seen = output[self._layout.index]
        return seen if output.ndim == 1 else (seen * self._looks).sum(1)

    @cached_property
    def _numeric(self) -> Callable[[Mapping], np.ndarray]:
        return numeric(self._forward, self._layout.points, self._names)

    @cached_property
    def _looks(self) -> np.ndarray:
        return np.concatenate([look_vectors(*item) for item in self._layout.sources.items()])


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
    row = np.argwhere(~np.isfinite(output))[0][0]
    shown = ", ".join(f"{name} = {value:.4g}" for name, value in trial.items())
    raise ValueError(
        f"The forward model returned NaN or infinity for all {len(trials)} draws from the priors: "
        f"{output[row]} at x = {layout.points[row]} with {shown}. Check the function and priors."
    )


def look_vectors(name: str, source: xr.Dataset) -> np.ndarray:
    """A source's look vectors, (n, 3)."""
    if "look" not in source:
        raise ValueError(
            f"The forward model returns displacements, but source {name!r} has no look vector. "
            "Pass look=(east, north, up) to tc.observations; (0, 0, 1) for uplift."
        )
    return np.broadcast_to(source["look"].values, (source.sizes["point"], 3))
