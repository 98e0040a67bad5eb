"""Bilinear interpolation in PyTensor, differentiable in the field and in the positions."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from numba.core.dispatcher import Dispatcher
from numpy.typing import ArrayLike
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorLike, TensorVariable

from .density import Cells, KernelOp, Tensors, source_fingerprint
from .linalg.bilinear import interpolate, scatter


def bilinear(
    field: TensorLike,
    x: ArrayLike,
    y: ArrayLike,
    points: TensorLike,
    *,
    outside: TensorLike | str = 0.0,
    layer: TensorLike | None = None,
) -> TensorVariable:
    """Interpolate a gridded field, with gradients for `field`, `points` and `outside`.

    Parameters
    ----------
    field : tensor (y, x), or (layer, y, x)
    x, y : arrays
        The grid's coordinates. They may descend, and be unevenly spaced.
    points : tensor (n, 2)
        Positions, as (x, y), in the units of the grid's coordinates.
    outside : scalar or "edge"
        The value beyond the grid; "edge" takes the nearest value on it.
    layer : integer array (n,)
        Which of a stack of fields each point reads.

    Returns
    -------
    tensor (n,)
        In the field's units. It is a PyTensor variable, whose ``eval()`` gives the numbers.

    Examples
    --------
    >>> import numpy as np
    >>> import terracal as tc
    >>> field = np.array([[0.0, 1.0], [2.0, 3.0]])
    >>> points = np.array([[5.0, 5.0], [20.0, 0.0]])  # the middle, and beyond the grid
    >>> tc.bilinear(field, [0, 10], [0, 10], points, outside="edge").eval()
    array([1.5, 1. ])
    """
    field, points = pt.as_tensor(field).astype("float64"), pt.as_tensor(points).astype("float64")
    if field.ndim != (2 if layer is None else 3):
        raise ValueError(
            f"field has {field.ndim} dimensions. Give (y, x), or (layer, y, x) with layer."
        )
    if points.ndim != 2 or points.type.shape[1] not in (2, None):
        raise ValueError(f"points has shape {points.type.shape}. Give (x, y) rows: (n, 2).")
    if isinstance(outside, str) and outside != "edge":
        raise ValueError(f"outside is {outside!r}. Give a number, or 'edge'.")
    x, y = _axis(x, "x", field.type.shape[-1]), _axis(y, "y", field.type.shape[-2])
    # The kernels do not check their indices.
    points = pt.specify_shape(points, (None, 2))
    if layer is None:
        field, layer = field[None], pt.zeros(points.shape[:1], "int64")
    else:
        layer = pt.specify_shape(pt.arange(field.shape[0])[layer], points.shape[:1])
    field = pt.specify_shape(field, (None, len(y), len(x)))
    if x[0] > x[-1]:
        field, x = field[:, :, ::-1], x[::-1].copy()
    if y[0] > y[-1]:
        field, y = field[:, ::-1], y[::-1].copy()
    values = Interpolate()(field, x, y, points, layer)
    if not isinstance(outside, str):
        across, along = points[:, 0], points[:, 1]
        inside = (across >= x[0]) & (across <= x[-1]) & (along >= y[0]) & (along <= y[-1])
        values = pt.switch(inside, values, outside)
    return pt.switch(pt.isnan(points[:, 0] + points[:, 1]), np.nan, values)


def _axis(coordinates: ArrayLike, name: str, length: int | None) -> np.ndarray:
    axis = np.array(coordinates, float)
    if axis.ndim != 1 or len(axis) < 2 or length not in (None, len(axis)):
        raise ValueError(f"{name} has shape {axis.shape}. Give {length or 'two or more'} values.")
    steps = np.diff(axis)
    if not np.isfinite(axis).all() or not ((steps > 0).all() or (steps < 0).all()):
        raise ValueError(f"{name} must be finite, and ascend or descend throughout. Sort it.")
    return axis


class Interpolate(KernelOp):
    """The op for `interpolate`, whose second output holds the slopes for the gradient."""

    kernel = staticmethod(interpolate)
    varying = (0, 3)  # the fields and the points

    def make_node(self, *inputs: TensorLike) -> Apply:
        return Apply(self, [pt.as_tensor(x) for x in inputs], [pt.dvector(), pt.dmatrix()])

    def infer_shape(self, *context: Sequence[Tensors]) -> list[Tensors]:
        points = context[-1][3]
        return [points[:1], points]

    def gradients(
        self, inputs: Tensors, outputs: Tensors, value_cotangent: TensorVariable
    ) -> Tensors:
        fields, *where = inputs
        return Scatter()(value_cotangent, fields.shape[0], *where), value_cotangent[
            :, None
        ] * outputs[1]


class Scatter(Op):
    """The adjoint of `Interpolate`, which gives the gradient in its fields."""

    __props__ = ()

    def make_node(self, *inputs: TensorLike) -> Apply:
        return Apply(self, [pt.as_tensor(x) for x in inputs], [pt.dtensor3()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: Cells) -> None:
        storage[0][0] = scatter(
            *(np.require(x, None, ["C", "W"]) if x.ndim else int(x) for x in inputs)
        )


# A `KernelOp` would copy a whole field that is only a view, as for an axis that descends.
@register_funcify_and_cache_key(Interpolate)
def _compile_interpolate(op: Interpolate, node: Apply, **_: object) -> tuple[Dispatcher, str]:
    @numba_njit
    def call(*inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return interpolate(*inputs)

    return call, f"interpolate{source_fingerprint(interpolate)}"


@register_funcify_and_cache_key(Scatter)
def _compile_scatter(op: Scatter, node: Apply, **_: object) -> tuple[Dispatcher, str]:
    @numba_njit
    def call(values: np.ndarray, count: np.ndarray, *where: np.ndarray) -> np.ndarray:
        return scatter(values, count.item(), *where)

    return call, f"scatter{source_fingerprint(scatter)}"
