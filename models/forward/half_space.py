"""Tools for the bodies in an elastic half-space, each of which runs in NumPy or in PyTensor.

A short formula is written for either library. A long one is a Numba kernel, in a `BodyOp`.

Points may have an elevation, above the level that depths are measured from. Each then sees a flat
half-space in which the same body is that much deeper: Williams and Wadge (1998), Geophys. Res.
Lett. 25, 1549–1552.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from types import ModuleType

import numpy as np
import pytensor.tensor as pt
from numba import njit
from numpy.typing import ArrayLike
from pytensor.graph import Apply, Variable
from pytensor.tensor import TensorVariable

from ..core.types import Tensor
from ..ops.density import KernelOp, Tensors
from ..prepare.places import ground_positions

type Scalar = Tensor | float
# f(x, **parameters): (n,) values or (n, 3) displacements, at points x (n, p).
type Forward = Callable[..., Tensor]

RADIANS = np.float64(np.pi / 180)
_BATCH = 10_000  # points at a time, so that the unwanted derivatives of a large map take no room


class ImpossibleBodyError(ValueError):
    """The body is not buried, or has no size."""


def library_of(*arguments: object) -> ModuleType:
    return pt if any(isinstance(argument, Variable) for argument in arguments) else np


def doubles(*arguments: Scalar) -> list[Scalar]:
    """Convert to float64, all as tensors if any is one. PyTensor would make 0.25 float32."""
    if library_of(*arguments) is np:
        return [np.asarray(argument, float)[()] for argument in arguments]
    return [pt.as_tensor(argument).astype("float64") for argument in arguments]


def points(name: str, x: ArrayLike) -> np.ndarray:
    x = ground_positions(x)
    if x.ndim != 2 or x.shape[1] not in (2, 3):
        raise ValueError(
            f"tc.{name} needs x as (n, 2), metres east and north, or as (n, 3) with elevations, "
            f"not {x.shape}."
        )
    return x


def offsets(
    name: str, x: ArrayLike, east: Scalar, north: Scalar
) -> tuple[Tensor, Tensor, Scalar, Scalar]:
    """Return how far east and north of a body ``x`` is, the points' elevations, and the lowest."""
    at: Tensor = x if isinstance(x, Variable) else points(name, x)
    dx, dy = at[:, 0] - east, at[:, 1] - north
    shape = x.type.shape if isinstance(x, Variable) else at.shape
    if shape[1] == 2 or shape[0] == 0:
        return dx, dy, 0, 0
    elevation = at[:, 2:3].sum(1)  # zero if a symbolic x turns out to have two columns
    return dx, dy, elevation, elevation.min()


def radius_of(
    radius_ratio: Scalar, depth: Scalar, ground_elevation: Scalar | None, lowest: Scalar = 0.0
) -> Scalar:
    """Return a body's radius, from its ratio to the depth below the ground.

    The ground is at the ``lowest`` point, unless its elevation is given.
    """
    return radius_ratio * (depth + (lowest if ground_elevation is None else ground_elevation))


def lowest_of(x: np.ndarray) -> float:
    """Return the least elevation of points (n, 3), or 0 for points (n, 2)."""
    return float(x[:, 2].min()) if x[:, 2:].size else 0.0


def elevation_note(lowest: Scalar) -> str:
    """Return the note on elevations that ends the message for a body that is not buried."""
    if isinstance(lowest, Variable) or lowest == 0:
        return ""
    return f" Depths count from elevation 0, and the lowest point is at {lowest} m."


def validity_factor(conditions: list[Tensor | bool], message: str) -> Scalar:
    """Return 1 if all conditions hold. Otherwise raise, or in a graph give NaN: zero density."""
    if library_of(*conditions) is pt:
        tensors = (c if isinstance(c, Variable) else np.array(c) for c in conditions)
        return pt.where(reduce(pt.and_, tensors), np.float64(1), np.nan)
    if not all(map(np.all, conditions)):
        raise ImpossibleBodyError(message)
    return 1.0


@njit(cache=True, nogil=True)
def elevations(x: np.ndarray) -> tuple[np.ndarray, float]:
    """Return each point's elevation and the lowest, in a Numba kernel."""
    if x.shape[1] == 2 or len(x) == 0:
        return np.zeros(len(x)), 0.0
    return x[:, 2].copy(), x[:, 2].min()


class BodyOp(KernelOp):
    """A body's displacements at fixed points, with first derivatives in its parameters.

    A subclass sets ``kernel``. From k parameters and the points, it returns the displacements
    (n, 3) and their derivatives (n, 3, k). An impossible body's displacements are all NaN.
    """

    def make_node(self, theta: TensorVariable, x: TensorVariable) -> Apply:
        values = pt.matrix(shape=(x.type.shape[0], 3))
        jacobian = pt.tensor3(shape=(*values.type.shape, *theta.type.shape))
        return Apply(self, [theta, x], [values, jacobian])

    def gradients(
        self, inputs: Tensors, outputs: Tensors, value_cotangent: TensorVariable
    ) -> Tensors:
        return [value_cotangent.ravel() @ outputs[1].reshape((-1, *inputs[0].type.shape))]

    def symbolic(self, x: np.ndarray, theta: Sequence[Scalar]) -> TensorVariable:
        vector = pt.stack([pt.as_tensor(value).astype("float64") for value in theta])
        return self(vector, pt.as_tensor(x))

    def displacements(self, x: np.ndarray, theta: Sequence[Scalar], message: str) -> Tensor:
        """Return a graph if any parameter is symbolic, and otherwise an array.

        With numbers, an impossible body raises `ImpossibleBodyError` with ``message``.
        """
        if library_of(*theta) is pt:
            return self.symbolic(x, theta)
        values = np.empty((len(x), 3))
        for start in range(0, len(x), _BATCH):
            batch = slice(start, start + _BATCH)
            values[batch] = self.evaluate(np.array(theta, float), x[batch])[0]
        if np.isnan(values[np.isfinite(x[:, :2]).all(1)]).any():
            raise ImpossibleBodyError(message + elevation_note(lowest_of(x)))
        return values
