"""Magma bodies: the point pressure source of Mogi (1958), and the sphere of McTigue (1987)."""

from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

from ..core.types import Tensor
from .half_space import (
    Scalar,
    doubles,
    elevation_note,
    library_of,
    offsets,
    radius_of,
    validity_factor,
)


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
    sphere's radius is well below its depth, and the ground is flat or slopes gently.

    Parameters
    ----------
    x : (n, 2) or (n, 3) array
        Metres east and north, and perhaps elevation, which adds to the depth at that point.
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

    References
    ----------
    Mogi (1958), Bull. Earthq. Res. Inst. 36, 99–134.

    Examples
    --------
    A million cubic metres, 2 km down, lift the ground above them by 6 cm:

    >>> import terracal as tc
    >>> tc.mogi([[0, 0], [2000, 0]], east=0, north=0, depth=2000, volume_change=1e6).round(3)
    array([[0.   , 0.   , 0.06 ],
           [0.021, 0.   , 0.021]])
    """
    library = library_of(x, east, north, depth, volume_change, poisson_ratio)
    dx, dy, elevation, lowest = offsets("mogi", x, east, north)
    buried = validity_factor(
        [depth + lowest > 0],
        f"tc.mogi needs a buried source: depth is positive downward, but is {depth}."
        + elevation_note(lowest),
    )
    volume = buried * (1 - poisson_ratio) * volume_change
    return _point_source(library, dx, dy, depth + elevation, volume)


def _point_source(
    library: ModuleType, dx: Tensor, dy: Tensor, depth: Scalar, volume: Scalar
) -> Tensor:
    squared = dx * dx + dy * dy + depth * depth
    strength = volume / np.pi / (squared * library.sqrt(squared))
    return library.stack([strength * dx, strength * dy, strength * depth], axis=1)


def mctigue(
    x: ArrayLike,
    east: Scalar,
    north: Scalar,
    depth: Scalar,
    volume_change: Scalar,
    radius_ratio: Scalar,
    poisson_ratio: Scalar = 0.25,
    *,
    ground_elevation: Scalar | None = None,
) -> Tensor:
    """Surface displacement above a sphere of finite size that swells in an elastic half-space.

    It is ``tc.mogi`` with McTigue's correction of order ``radius_ratio`` cubed, which sharpens
    the peak. It holds for a radius of up to about half the depth.

    Parameters
    ----------
    x : (n, 2) or (n, 3) array
        Metres east and north, and perhaps elevation, which adds to the depth at that point.
    east, north, depth : float
        The centre, in metres; ``depth`` is positive downward.
    volume_change : float
        π·radius³·ΔP/G for a pressure change ΔP and shear modulus G: the volume change of the
        same sphere at great depth. In m³, or m³/yr for a velocity in m/yr.
    radius_ratio : float
        The radius over the centre's depth below the ground, from 0 to below 1.
    poisson_ratio : float
        The rock's ν.
    ground_elevation : float, optional
        That of the ground in ``radius_ratio``. By default it is the lowest point's, so give it
        to evaluate one body at several sets of points. ``model.priors`` has a fitted body's.

    Returns
    -------
    (n, 3) array
        East, north and up, in metres. A PyTensor variable if any argument is one.

    References
    ----------
    McTigue (1987), J. Geophys. Res. 92, 12931–12940, equations 52 and 53.

    Examples
    --------
    A radius of half the depth raises the peak by an eighth over that of a point:

    >>> import terracal as tc
    >>> body = {"east": 0, "north": 0, "depth": 2000, "volume_change": 1e6}
    >>> sphere, point = tc.mctigue([[0, 0]], **body, radius_ratio=0.5), tc.mogi([[0, 0]], **body)
    >>> print(f"{sphere[0, 2]:.3f} m against {point[0, 2]:.3f} m")
    0.067 m against 0.060 m
    """
    dx, dy, elevation, lowest = offsets("mctigue", x, east, north)
    radius = radius_of(radius_ratio, depth, ground_elevation, lowest)
    library = library_of(x, east, north, radius, volume_change, poisson_ratio)
    buried = validity_factor(
        [radius >= 0, radius < depth + lowest],
        "tc.mctigue needs a buried sphere: depth > 0, and a radius_ratio (the radius over the "
        f"depth) from 0 to below 1. They are {depth} and {radius_ratio}." + elevation_note(lowest),
    )
    radius_ratio, depth = radius / (depth + elevation), depth + elevation
    nearness = depth * depth / (dx * dx + dy * dy + depth * depth)
    shape = 15 / 4 * (2 - poisson_ratio) * nearness - (1 + poisson_ratio) / 2
    factor = buried + radius_ratio**3 / (7 - 5 * poisson_ratio) * shape
    point = _point_source(library, dx, dy, depth, (1 - poisson_ratio) * volume_change)
    return library.expand_dims(factor, 1) * point


def mctigue_derived(
    *,
    depth: Scalar,
    volume_change: Scalar,
    radius_ratio: Scalar,
    ground_elevation: Scalar = 0.0,
    **_: Scalar,
) -> dict[str, Scalar]:
    """Return `mctigue`'s size in m and m³, and ΔP over the shear modulus."""
    depth, volume_change, radius_ratio = doubles(depth, volume_change, radius_ratio)
    radius = radius_of(radius_ratio, depth, ground_elevation)
    return {
        "top_depth": depth - radius,
        "bottom_depth": depth + radius,
        "radius": radius,
        "volume": 4 / 3 * np.pi * radius**3,
        "pressure_ratio": volume_change / (np.pi * radius**3),
    }
