"""The pressurised prolate spheroid of Yang, Davis and Dieterich (1988).

The cavity is Eshelby's inclusion, with the uniform strain that it would have at great depth. Seen
from outside, that is a line of centres of dilatation and double forces between its foci. The paper
integrates along the line in closed form, which divides by the line's length cubed and is singular
on its axis. Gauss-Legendre quadrature gives the same to ten digits, and has neither fault.
"""

import math
from types import ModuleType
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import ArrayLike

from ..core.types import Tensor
from ..ops.linalg import dual
from .half_space import (
    RADIANS,
    BodyOp,
    Scalar,
    doubles,
    elevations,
    library_of,
    lowest_of,
    points,
    radius_of,
)

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# Added to the squared eccentricity, whose square root has no derivative for a sphere.
_ECCENTRICITY_FLOOR = 1e-13


def yang(
    x: ArrayLike,
    east: Scalar,
    north: Scalar,
    depth: Scalar,
    volume_change: Scalar,
    radius_ratio: Scalar,
    aspect_ratio: Scalar,
    trend: Scalar,
    plunge: Scalar,
    poisson_ratio: Scalar = 0.25,
    *,
    ground_elevation: Scalar | None = None,
) -> Tensor:
    """Surface displacement above a cigar-shaped chamber that swells in an elastic half-space.

    It neglects the free surface's effect on the chamber's walls, so it holds where the top is
    deeper than the wall's radius of curvature there. For a sphere it is ``tc.mogi``.

    Parameters
    ----------
    x : (n, 2) or (n, 3) array
        Metres east and north, and perhaps elevation, which adds to the depth at that point.
    east, north, depth : float
        The centre, in metres; ``depth`` is positive downward.
    volume_change : float
        That of the same cavity under the same pressure at great depth, by Eshelby's exact
        solution. In m³, or m³/yr for a velocity in m/yr.
    radius_ratio : float
        The semi-major axis over the centre's depth below the ground. The spheroid must be buried.
    aspect_ratio : float
        The minor axis over the major, above 0 and up to 1.
    trend : float
        Degrees clockwise from north, toward which the long axis plunges.
    plunge : float
        Degrees down from the horizontal: 90 for an upright pipe.
    poisson_ratio : float
        The rock's ν.
    ground_elevation : float, optional
        That of the ground in ``radius_ratio``. By default it is the lowest point's, so give it
        to evaluate one body at several sets of points. ``model.priors`` has a fitted body's.

    Returns
    -------
    (n, 3) array
        East, north and up, in metres. A PyTensor variable if any parameter is one.

    References
    ----------
    Yang, Davis and Dieterich (1988), J. Geophys. Res. 93, 4249–4257, as corrected by Newman, Dixon
    and Gourmelen (2006), J. Volcanol. Geotherm. Res. 150, 244–269. For the volume change, Amoruso
    and Crescentini (2009), J. Geophys. Res. 114, B02210.

    Examples
    --------
    An upright pipe lifts the ground most in a ring, and not directly above itself:

    >>> import terracal as tc
    >>> pipe = {"radius_ratio": 0.4, "aspect_ratio": 0.2, "trend": 0, "plunge": 90}
    >>> x = [[0, 0], [1000, 0], [3000, 0]]
    >>> tc.yang(x, east=0, north=0, depth=2000, volume_change=1e6, **pipe)[:, 2].round(3)
    array([0.015, 0.019, 0.009])
    """
    x = points("yang", x)
    semi_major = radius_of(radius_ratio, depth, ground_elevation, lowest_of(x))
    shape = semi_major, aspect_ratio, trend, plunge
    return _Yang().displacements(
        x,
        (east, north, depth, volume_change, *shape, poisson_ratio),
        "tc.yang needs a buried spheroid: depth > 0, a radius_ratio (the semi-major axis over the "
        "depth) from 0 to where the top meets the ground, and 0 < aspect_ratio ≤ 1. They are "
        f"{depth}, {radius_ratio} and {aspect_ratio}, at a plunge of {plunge}.",
    )


def yang_derived(
    *,
    depth: Scalar,
    volume_change: Scalar,
    radius_ratio: Scalar,
    aspect_ratio: Scalar,
    plunge: Scalar,
    poisson_ratio: Scalar = 0.25,
    ground_elevation: Scalar = 0.0,
    **_: Scalar,
) -> dict[str, Scalar]:
    """Return `yang`'s size in m and m³, and ΔP over the shear modulus."""
    given = doubles(depth, volume_change, radius_ratio, aspect_ratio, plunge, poisson_ratio)
    depth, volume_change, radius_ratio, aspect_ratio, plunge, poisson_ratio = given
    library = library_of(*given)
    semi_major = radius_of(radius_ratio, depth, ground_elevation)
    height = semi_major * _support(library, aspect_ratio, plunge)
    volume = 4 / 3 * np.pi * semi_major**3 * aspect_ratio**2
    pressure = _eshelby(library, aspect_ratio, poisson_ratio)[2]
    return {
        "top_depth": depth - height,
        "bottom_depth": depth + height,
        "semi_major": semi_major,
        "semi_minor": semi_major * aspect_ratio,
        "volume": volume,
        "pressure_ratio": pressure * volume_change / volume,
    }


def yang_outline(
    *, east: float, north: float, depth: float, radius_ratio: float, ground_elevation: float = 0,
    aspect_ratio: float = 1, trend: float = 0, plunge: float = 0, **_: float,
) -> np.ndarray:  # fmt: skip
    """Return a spheroid's outline from above, (m, 2), or by default a sphere's or a sill's."""
    angles = np.radians(np.arange(0, 361, 5) % 360)
    sin, cos = np.sin(trend * RADIANS), np.cos(trend * RADIANS)
    axes = np.array([_support(np, aspect_ratio, 90 - plunge), aspect_ratio])
    axes *= radius_of(radius_ratio, depth, ground_elevation)
    local = axes * np.column_stack([np.cos(angles), np.sin(angles)])
    return np.array([east, north]) + local @ np.array([[sin, cos], [cos, -sin]])


@njit(cache=True, nogil=True, error_model="numpy")
def _value_and_jacobian(theta: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `yang` (n, 3) and its Jacobian (n, 3, 9), with the semi-major axis for its ratio."""
    of = dual.parameter
    depth, aspect, plunge, poisson_ratio = of(theta, 2), of(theta, 5), of(theta, 7), of(theta, 8)
    semi_major = of(theta, 4)
    elevation, lowest = elevations(x)
    top_depth = dual.lane(depth - semi_major * _support(dual, aspect, plunge), 0)
    if not (theta[4] >= 0 and 0 < theta[5] <= 1 and top_depth + lowest > 0):
        return dual.undefined(len(x), len(theta))

    # The strengths along the line, at t from −1 to 1. They go as 1 − t², but for a term that
    # accounts for the spheroid's girth, which goes as 1 − 3t².
    strain, excess, _ = _eshelby(dual, aspect, poisson_ratio)
    squared = 1 - aspect * aspect + _ECCENTRICITY_FLOOR
    scale = 3 / (8 * np.pi) * of(theta, 3)
    dilatation = 2 * scale * ((1 + poisson_ratio) * strain + poisson_ratio * excess * squared)
    force, girth = scale * excess * squared, scale * excess * aspect * aspect
    focus = semi_major * dual.sqrt(squared)
    elastic = 1 - 2 * poisson_ratio
    sin, cos = dual.sin(plunge * RADIANS), dual.cos(plunge * RADIANS)
    to_east, to_north = dual.sin(of(theta, 6) * RADIANS), dual.cos(of(theta, 6) * RADIANS)

    totals = dual.zeros(len(x))
    for i in range(len(x)):
        dx, dy, d = x[i, 0] - of(theta, 0), x[i, 1] - of(theta, 1), depth + elevation[i]
        along, left = dx * to_east + dy * to_north, dy * to_east - dx * to_north
        ahead = aside = up = 0 * dx
        start = -1.0
        while start < 1:
            end = _panel_end(start, along, left, d, focus, sin, cos)
            for j in range(len(_NODES)):
                t = start + (end - start) * (1 + _NODES[j]) / 2
                weight = (end - start) * _WEIGHTS[j] / 2
                parabola = weight * (1 - t * t)
                swell = parabola * dilatation + weight * (1 - 3 * t * t) * girth
                ray = along - t * focus * cos, left, d + t * focus * sin
                u = _point_source(ray, sin, cos, swell, parabola * force, elastic)
                ahead, aside, up = ahead + u[0], aside + u[1], up + u[2]
            start = end
        east, north = ahead * to_east - aside * to_north, ahead * to_north + aside * to_east
        dual.add_to(totals, i, (east, north, up))
    return dual.split(totals, len(theta))


class _Yang(BodyOp):
    kernel = staticmethod(_value_and_jacobian)


@dual.formula
def _support(library: ModuleType, aspect: Scalar, angle: Scalar) -> Any:
    """Return the support function, in semi-major axes.

    That is how far the spheroid extends from a central plane at ``angle`` to its axis.
    """
    sin, across = library.sin(angle * RADIANS), aspect * library.cos(angle * RADIANS)
    return library.sqrt(sin * sin + across * across)


@dual.formula
def _eshelby(library: ModuleType, aspect: Scalar, poisson_ratio: Scalar) -> tuple[Any, Any, Any]:
    """Solve for Eshelby's equivalent inclusion of a cavity under pressure, per unit of ΔV/V.

    Return its eigenstrain across the axis; the excess along it, over the squared eccentricity e²;
    and ΔP over the shear modulus.
    """
    squared = 1 - aspect * aspect
    m = 1 - 2 * poisson_ratio
    # (artanh e − e − e³/3)/e⁵. The branch not taken must stay finite.
    small = squared < 0.1
    series = 0 * squared
    for power in range(33, 3, -2):
        series = 1 / power + squared * series
    safe = library.where(small, 0.5, squared)
    e = library.sqrt(safe)
    closed = (library.log((1 + e) / aspect) / e - 1 - safe / 3) / (safe * safe)
    h = 1 / 3 - aspect * aspect * library.where(small, series, closed)
    # Mura's integrals are I₁ = 4π·axial and I₁₂ = 6πh/a². With Eshelby's tensor S made of them,
    # these solve (1 − S)·strain = ΔP/3K, up to a factor.
    axial = 1 / 3 - squared * h
    strain, excess = 2 * m * (1 - axial) + 18 * h, (6 * m - 18) * h
    # That ΔP/3K over 4m, which stays finite for an incompressible rock.
    rest = 1 - axial
    load = (m * rest * rest + 3 * h * (1 + axial + aspect * aspect * rest)) / (1 + m)
    swelling = 3 * strain + squared * excess - 12 * m * load
    return strain / swelling, excess / swelling, 8 * (1 + poisson_ratio) * load / swelling


@dual.formula
def _panel_end(
    start: float, along: Any, left: Any, d: Any, focus: Any, sin: Any, cos: Any
) -> float:
    """Return the end of the quadrature panel that begins at ``start``.

    A panel is at most half as long as it is far from the point, so that Gauss's rule is accurate.
    """
    run, rise = along - start * focus * cos, d + start * focus * sin
    distance = math.sqrt(dual.lane(run * run + left * left + rise * rise, 0))
    step = distance / (2 * dual.lane(focus, 0))
    return min(start + max(step, 1e-12), 1.0) if step < 2 else 1.0


@dual.formula
def _point_source(
    ray: tuple[Any, Any, Any], sin: Any, cos: Any, swell: Any, force: Any, elastic: Any
) -> tuple[Any, Any, Any]:
    """Return the displacement by a centre of dilatation and a double force along (cos, 0, −sin).

    The ``ray`` from them to the point, and the result, are along the trend, to its left, and up.
    The double force is the derivative along its axis of Mindlin's single one, marked by ``_rate``.
    """
    x, y, d = ray
    r = dual.sqrt(x * x + y * y + d * d)
    over_r, over_s = 1 / r, 1 / (r + d)
    r_rate = (x * cos - d * sin) * over_r
    s_rate, lean, both = (r_rate - sin) * over_s, x * cos * over_s, over_r * over_s
    phi = -(sin + lean) * both
    phi_rate = (lean * s_rate - cos * cos * over_s) * both - phi * (r_rate * over_r + s_rate)
    radial = (swell + force * (3 * r_rate * r_rate - 1)) * over_r * over_r * over_r
    image = elastic * force
    outward = radial - image * phi_rate
    return (
        outward * x - image * cos * (phi - s_rate * over_s),
        outward * y,
        radial * d - image * (phi_rate + phi * s_rate) * (r + d),
    )
