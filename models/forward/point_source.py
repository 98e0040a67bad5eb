"""The point pressure source of Mogi (1958)."""

import numpy as np
from numpy.typing import ArrayLike

from ..core.types import Tensor
from .half_space import Scalar, library_of, offsets


def mogi(
    x: ArrayLike,
    east: Scalar,
    north: Scalar,
    depth: Scalar,
    volume_change: Scalar,
    poisson_ratio: Scalar = 0.25,
) -> Tensor:
    """Surface displacement above a small sphere that swells in an elastic half-space.

    With r = (x − east, y − north, depth), it is (1 − ν)·ΔV/π · r/‖r‖³. It holds where the
    sphere's radius is well below its depth, and the ground is flat.

    Parameters
    ----------
    x : (n, 2) array
        Metres east and north.
    east, north, depth : float
        The centre, in metres; ``depth`` is positive downward.
    volume_change : float
        ΔV in m³, or m³/yr for a velocity in m/yr. Positive for inflation.
    poisson_ratio : float
        The rock's ν.

    Returns
    -------
    (n, 3) array
        East, north and up, in metres. A PyTensor variable if any argument is one.
    """
    library = library_of(x, east, north, depth, volume_change, poisson_ratio)
    dx, dy = offsets("mogi", x, east, north)
    squared = dx * dx + dy * dy + depth * depth
    strength = (1 - poisson_ratio) * volume_change / np.pi / (squared * library.sqrt(squared))
    return library.stack([strength * dx, strength * dy, strength * depth], axis=1)
