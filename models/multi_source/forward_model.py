"""The forward model f(x, θ): terracal's own by name, its checks, and what each source sees."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from ..core.graphs import graph_function
from ..core.parameters import Parameters
from ..core.types import Draw, Tensor
from ..forward.dislocation import okada, okada_in_one_op
from ..forward.half_space import Forward, ImpossibleBodyError
from ..forward.magma import mctigue, mogi
from ..forward.sums import Sum, parts_of
from ..priors.parameters import unknown_name
from ..priors.specs import prior_draws
from .solvers.base import Layout

# One body's name, or those of a sum's parts: how study files and saved files say it.
type Named = str | dict[str, str]
type AtDraw = Callable[[Draw], np.ndarray]

# Tilt is the difference in uplift over this many metres. Its relative error is about the square of
# this over the body's depth.
_TILT_BASE = 1.0
_TRIALS = 10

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


def forward_names(parameters: Parameters) -> list[str]:
    """The entries of θ, the fixed ones too."""
    return [name for name, parameter in parameters.declared.items() if parameter.calibration]


def theta_draws(parameters: Parameters, count: int) -> dict[str, np.ndarray] | None:
    """The same ``count`` draws of θ at each call. None if a prior is improper."""
    names = forward_names(parameters)
    columns = prior_draws([parameters.variables[name] for name in names], count)
    return None if columns is None else dict(zip(names, map(np.ravel, columns), strict=True))


def working_trial(forward: Forward, x: np.ndarray, parameters: Parameters) -> Draw:
    """The first θ from the priors that gives finite values. Refuses a wrong shape, or none."""
    names = forward_names(parameters)
    columns = theta_draws(parameters, _TRIALS) or dict.fromkeys(names, np.linspace(-1, 1, _TRIALS))
    function, n = _numeric(forward, x, names), len(x)
    for i in range(_TRIALS):
        trial = {name: column[i] for name, column in columns.items()}
        with np.errstate(all="ignore"):
            output = function(trial)
        if output.shape not in ((n,), (n, 3)):
            raise ValueError(
                f"The forward model returned shape {output.shape} for x of shape "
                f"{x.shape}. It must return ({n},) values, or ({n}, 3) displacements."
            )
        if np.isfinite(output).all():
            return trial
    if name_of(forward):
        forward(x, **trial)  # an impossible body says why
    row = np.argwhere(~np.isfinite(output))[0][0]
    shown = ", ".join(f"{name} = {value:.4g}" for name, value in trial.items())
    raise ValueError(
        f"The forward model returned NaN or infinity for all {_TRIALS} draws from the priors: "
        f"{output[row]} at x = {x[row]} with {shown}. Check the function and priors."
    )


class Projected:
    """The forward model at every observation, along its look vector or its tiltmeter's axis.

    It is evaluated once: at the layout's points, then ahead of each tiltmeter, then behind.
    """

    def __init__(self, forward: Forward, sources: Mapping[str, xr.Dataset], layout: Layout) -> None:
        self._forward, self._sources = forward, sources
        self._points, self._index = layout.points, layout.index
        self._tilts = [name for name, source in sources.items() if "tilt" in source]
        if self._tilts:
            tilted = np.repeat([n in self._tilts for n in sources], layout.sizes)
            axes = np.concatenate([_directions(sources[n], "tilt") for n in self._tilts])
            step = axes / np.linalg.norm(axes, axis=1, keepdims=True) * _TILT_BASE / 2
            at = layout.points[layout.index[tilted]]
            self._points = np.concatenate([layout.points, at + step, at - step])
            ahead = len(layout.points) + np.cumsum(tilted) - 1
            self._index = np.where(tilted, ahead, layout.index)
            self._behind, self._tilted = np.where(tilted, ahead + len(at), 0), tilted

    def symbolic(self, theta: Mapping[str, Tensor]) -> TensorVariable:
        forward = _in_graphs(self._forward)
        return self._observed(_symbolic(forward, self._points, theta))

    def numeric(self, names: list[str]) -> AtDraw:
        function = _numeric(self._forward, self._points, names)
        return lambda draw: self._observed(function(draw))

    def _observed(self, output: Tensor) -> Tensor:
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
    def _looks(self) -> np.ndarray:
        return np.concatenate([_weights(*item) for item in self._sources.items()])


def _in_graphs(forward: Forward) -> Forward:
    """The same, in the form that is quickest to differentiate."""
    if parts := parts_of(forward):
        return Sum({label: _in_graphs(part.function) for label, part in parts.items()})
    return okada_in_one_op if forward is okada else forward


def _symbolic(forward: Forward, x: np.ndarray, theta: Mapping[str, Tensor]) -> TensorVariable:
    """The symbolic output at points (n, p). A column (n, 1) counts as (n,)."""
    try:
        output = pt.as_tensor(forward(x.copy(), **theta)).astype("float64")
    except (TypeError, AttributeError, IndexError, NotImplementedError) as error:
        raise ValueError(
            f"The forward model failed on x of shape {x.shape} and symbolic parameters: {error}. "
            "Write it with pytensor.tensor (pt.exp, pt.where, pt.stack)."
        ) from error
    return output[:, 0] if output.ndim == 2 and output.type.shape[1] == 1 else output


def _numeric(forward: Forward, x: np.ndarray, names: list[str]) -> AtDraw:
    """The output at fixed points, as a function of a draw."""

    def directly(draw: Draw) -> np.ndarray:
        try:
            return forward(x, **{name: draw[name] for name in names})
        except ImpossibleBodyError:
            return np.full((len(x), 3), np.nan)

    if name_of(forward):
        return directly
    symbols = {name: pt.dscalar(name) for name in names}
    function = graph_function(list(symbols.values()), [_symbolic(forward, x, symbols)])
    return lambda draw: function(*(np.asarray(draw[name], float) for name in names))[0]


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
