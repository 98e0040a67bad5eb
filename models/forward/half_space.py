"""What the bodies in an elastic half-space share: each runs in NumPy or in PyTensor."""

from collections.abc import Callable
from functools import reduce
from types import ModuleType

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Variable

from ..core.types import Tensor

type Scalar = Tensor | float
# f(x, **parameters): (n,) values or (n, 3) displacements, at points x (n, p).
type Forward = Callable[..., Tensor]


class ImpossibleBodyError(ValueError):
    """The body is not buried, or has no size."""


def library_of(*arguments: object) -> ModuleType:
    return pt if any(isinstance(each, Variable) for each in arguments) else np


def offsets(name: str, x: ArrayLike, east: Scalar, north: Scalar) -> tuple[Tensor, Tensor]:
    """How far east and north of a body the points ``x`` are."""
    if not isinstance(x, Variable):
        x = np.asarray(x, float)
        if x.ndim != 2 or x.shape[1] != 2:
            raise ValueError(f"tc.{name} needs x as (n, 2), metres east and north, not {x.shape}.")
    return x[:, 0] - east, x[:, 1] - north


def one_if(conditions: list[Tensor | bool], complaint: str) -> Scalar:
    """A factor of one. An impossible body is refused, or in a graph is NaN: of no density."""
    if library_of(*conditions) is pt:
        tensors = (c if isinstance(c, Variable) else np.array(c) for c in conditions)
        return pt.where(reduce(pt.and_, tensors), np.float64(1), np.nan)
    if not all(map(np.all, conditions)):
        raise ImpossibleBodyError(complaint)
    return 1.0
