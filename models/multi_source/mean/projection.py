"""The forward models at every observation, along its look vector or its tiltmeter's axis."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from ...core.graphs import graph_function
from ...core.parallel import pytensor_lock
from ...core.types import Draw, Tensor
from ...core.user_code import user_lock
from ...forward.black_box import BlackBox
from ...forward.half_space import Forward, ImpossibleBodyError
from ...prepare.downsampling import box_cubature_offsets
from ..layout import distinct_rows
from .bodies import builtin_name, for_gradients, takes_elevations, with_elevations
from .forward_models import ForwardModels, selected

type AtDraw = Callable[[Draw], np.ndarray]
type Shapes = Mapping[str, tuple[int, ...]]

# Tilt is the difference in uplift over this many metres. Its relative error is about the square of
# this over the body's depth.
_TILT_BASELINE = 1.0
BLACK_BOX_REMEDY = (
    "Give a NumPy or SciPy function, or one that runs a program, as tc.black_box(f). Or write it "
    "with pytensor.tensor (pt.exp, pt.where, pt.stack)."
)


class Projected:
    """The forward models at the sources' observations, as a graph or as a numeric function.

    ``places`` has each source's points (n, p), where a rounded copy has become the original.
    """

    def __init__(
        self,
        models: ForwardModels,
        sources: Mapping[str, xr.Dataset],
        places: Mapping[str, np.ndarray],
        box_means: bool,
    ) -> None:
        self._models = models
        groups = models.groups(sources)
        stencils = {
            name: stencil_of(source, places[name], box_means, takes_elevations(models.of(name)))
            for name, source in sources.items()
        }
        self.runs = {
            group[0]: Run(
                models.of(group[0]),
                {name: sources[name] for name in group},
                [stencils[name] for name in group],
            )
            for group in groups
        }
        position = {name: i for i, name in enumerate(sources)}
        owners = [np.full(len(places[name]), position[name]) for group in groups for name in group]
        self._order = np.argsort(np.concatenate(owners), kind="stable")

    def symbolic(self, theta: Mapping[str, Tensor]) -> TensorVariable:
        parts = [
            run.observed(run.symbolic(selected(theta, self._models.selection(source, theta))))
            for source, run in self.runs.items()
        ]
        return parts[0] if len(parts) == 1 else pt.concatenate(parts)[self._order]

    def numeric(self, shapes: Shapes) -> AtDraw:
        """Return the projection as a function of a draw, whose θ has these ``shapes``."""
        prepared = []
        for source, run in self.runs.items():
            selection = self._models.selection(source, shapes)
            run_shapes = {
                name: shapes[name] if i is None else shapes[name][1:]
                for name, i in selection.items()
            }
            prepared.append((run, run.numeric(run_shapes), selection))

        def function(draw: Draw) -> np.ndarray:
            parts = [
                run.observed(output(selected(draw, selection)))
                for run, output, selection in prepared
            ]
            return parts[0] if len(parts) == 1 else np.concatenate(parts)[self._order]

        return function


class Stencil(NamedTuple):
    """Observations as weighted sums of the forward model at some places."""

    places: np.ndarray  # (m, p)
    rows: np.ndarray  # (m,) the observation to which each belongs
    weights: np.ndarray  # (m,)


class Run:
    """One call of a forward model, at the distinct places that some sources need."""

    def __init__(
        self, forward: Forward, sources: Mapping[str, xr.Dataset], stencils: list[Stencil]
    ) -> None:
        self.forward, self._sources = forward, sources
        *starts, self._size = np.cumsum([0, *(s.sizes["point"] for s in sources.values())])
        self._rows = np.concatenate([s.rows + at for s, at in zip(stencils, starts, strict=True)])
        self._weights = np.concatenate([stencil.weights for stencil in stencils])
        self.points, self._index = distinct_rows(np.concatenate([s.places for s in stencils]))
        if takes_elevations(forward) and self.points.shape[1] == 3:
            self.forward = with_elevations(forward)
        # Several sources' times are not sorted together, and an ODE solver needs them to ascend.
        first_source = self._index[: len(stencils[0].rows)]
        if isinstance(forward, BlackBox) and first_source.max() + 1 < len(self.points):
            order = np.lexsort(self.points.T[::-1])
            self.points, self._index = self.points[order], np.argsort(order)[self._index]

    def symbolic(self, theta: Mapping[str, Tensor]) -> TensorVariable:
        """Return the graph of the forward model's output, before projection."""
        try:
            output = pt.as_tensor(for_gradients(self.forward)(self.points.copy(), **theta))
        except Exception as error:
            if _raised_by_terracal(error):
                raise
            raise ValueError(
                f"The forward model failed on x of shape {self.points.shape} and symbolic "
                f"parameters ({error}). {BLACK_BOX_REMEDY} A vector parameter needs a prior of its "
                "shape, or dims."
            ) from error
        return self._checked(output.astype("float64"), output.type.shape)

    def numeric(self, shapes: Shapes) -> AtDraw:
        """Return the output as a function of the arguments' values. It is NaN where undefined."""
        if isinstance(self.forward, BlackBox):
            output: AtDraw = partial(self.forward.output, self.points)
        elif builtin_name(self.forward):
            output = self._body_output
        else:
            symbols = [pt.tensor(name, dtype="float64", shape=s) for name, s in shapes.items()]
            with pytensor_lock, user_lock:
                graph = self.symbolic(dict(zip(shapes, symbols, strict=True)))
                function = graph_function(symbols, [graph], traced=True)

            def output(theta: Draw) -> np.ndarray:
                return function(*(np.asarray(theta[name], float) for name in shapes))[0]

        return lambda theta: self._checked(values := output(theta), values.shape)

    def observed(self, output: Tensor) -> Tensor:
        """Project the forward model's output on the observations' looks and stencils."""
        if output.ndim == 2:
            projected = (output[self._index] * self._looks).sum(1)
        elif tilts := [name for name, source in self._sources.items() if "tilt" in source]:
            raise ValueError(
                f"Source {tilts[0]!r} is tilt, so the forward model must return (n, 3) "
                "displacements east, north and up, not (n,) values."
            )
        else:
            projected = output[self._index]
        if len(self._rows) == self._size:
            return projected
        if isinstance(projected, np.ndarray):
            return np.bincount(self._rows, projected * self._weights)
        return pt.zeros(self._size)[self._rows].inc(projected * self._weights)

    def _body_output(self, theta: Draw) -> np.ndarray:
        try:
            return self.forward(self.points, **theta)
        except ImpossibleBodyError:
            return np.full((len(self.points), 3), np.nan)

    def _checked(self, output: Tensor, shape: tuple[int | None, ...]) -> Tensor:
        """Check the output's shape. A column (n, 1) counts as (n,)."""
        n = len(self.points)
        if shape[:1] not in ((n,), (None,)) or shape[1:] not in ((), (1,), (3,), (None,)):
            raise ValueError(
                f"The forward model returned shape {shape} for x of shape {self.points.shape}. "
                f"It must return ({n},) values, or ({n}, 3) displacements."
            )
        return output[:, 0] if shape[1:] == (1,) else output

    @cached_property
    def _looks(self) -> np.ndarray:
        return np.concatenate([look_of(*item) for item in self._sources.items()])[self._rows]


def _raised_by_terracal(error: Exception) -> bool:
    """Return whether terracal raised the error, which then already names a remedy."""
    trace = error.__traceback__
    while trace and trace.tb_next:
        trace = trace.tb_next
    module = trace.tb_frame.f_globals.get("__name__", "") if trace else ""
    return isinstance(error, ValueError | Warning) and module.startswith("terracal.")


def stencil_of(source: xr.Dataset, x: np.ndarray, box_means: bool, is_body: bool) -> Stencil:
    """Return a source's stencil: a central difference for tilt, a mean over a box, or the point.

    A built-in body takes any elevation as a third column.
    """
    if "tilt" in source:
        axes = _directions(source, "tilt")
        step = axes / np.linalg.norm(axes, axis=1, keepdims=True) * _TILT_BASELINE / 2
        steps, weights = np.array([step, -step]), np.array([1, -1]) / _TILT_BASELINE
    elif box_means and (within := box_cubature_offsets(source)) is not None:
        steps, weights = within, np.full(len(within), 1 / len(within))
    else:
        steps, weights = np.zeros((1, *x.shape)), np.ones(1)
    places, rows = np.concatenate(x + steps), np.tile(np.arange(len(x)), len(steps))
    if is_body and "elevation" in source:
        places = np.column_stack([places, source["elevation"].values[rows]])
    return Stencil(places, rows, np.repeat(weights, len(x)))


def look_of(name: str, source: xr.Dataset) -> np.ndarray:
    """Return the direction (n, 3) along which each of a source's observations is measured."""
    if "tilt" in source:
        return np.tile([0.0, 0.0, 1.0], (source.sizes["point"], 1))
    if "look" not in source:
        raise ValueError(
            f"The forward model returns displacements, but source {name!r} has no look vector. "
            "Pass look=(east, north, up) to tc.observations; (0, 0, 1) for uplift."
        )
    return _directions(source, "look")


def _directions(source: xr.Dataset, kind: str) -> np.ndarray:
    vectors = source[kind].values
    return np.broadcast_to(vectors, (source.sizes["point"], vectors.shape[-1]))
