"""What the sources in an elastic half-space share: each runs in NumPy or in PyTensor."""

from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable


class ImpossibleSourceError(ValueError):
    """The source is not buried, or has no size."""


def library_of(*arguments: Any) -> Any:
    return pt if any(isinstance(each, Variable) for each in arguments) else np


def offsets(name: str, x: Any, east: Any, north: Any) -> tuple[Any, Any]:
    """How far east and north of a source the points ``x`` are."""
    if not isinstance(x, Variable):
        x = np.asarray(x, float)
        if x.ndim != 2 or x.shape[1] != 2:
            raise ValueError(f"tc.{name} needs x as (n, 2), metres east and north, not {x.shape}.")
    return x[:, 0] - east, x[:, 1] - north


def one_if(conditions: list[Any], complaint: str) -> Any:
    """A factor of one. An impossible source is refused, or in a graph is NaN: of no density."""
    if library_of(*conditions) is pt:
        possible = reduce(
            pt.and_, (c if isinstance(c, Variable) else np.array(c) for c in conditions)
        )
        return pt.where(possible, np.float64(1), np.nan)
    if not all(map(np.all, conditions)):
        raise ImpossibleSourceError(complaint)
    return 1.0
