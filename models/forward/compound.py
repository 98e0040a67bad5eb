"""The compound dislocation model of Nikkhoo, Walter, Lundgren and Prats-Iraola (2017).

The paper builds each rectangle from angular dislocations, which are singular for a vertical edge.
Here Okada's (1985) point source of opening is integrated over the rectangle, edge by edge. For a
normal n, and the ray r = (x, y, d) of length R from the source to the point, it is

    2π·u = 3r·(r·n)²/R⁵ − (1 − 2ν)·(τ·∇)²∇χ,   with χ = d·log(R + d) − R and τ = up × n.

The second derivatives of χ are 1/R, ζ/R and ζ²/R, for the complex number ζ = (x + iy)/(R + d).
Along a straight edge, their integrals are smooth whatever its direction.
"""

from itertools import combinations
from types import ModuleType
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import ArrayLike

from ..core.types import Tensor
from ..ops.linalg import dual
from .half_space import RADIANS, BodyOp, Scalar, doubles, elevations, library_of, points

type Vector = tuple[Any, Any, Any]  # east, north and up


def cdm(
    x: ArrayLike,
    east: Scalar,
    north: Scalar,
    depth: Scalar,
    volume_change: Scalar,
    semi_x: Scalar,
    semi_y: Scalar,
    semi_z: Scalar,
    rotation_x: Scalar,
    rotation_y: Scalar,
    rotation_z: Scalar,
    poisson_ratio: Scalar = 0.25,
) -> Tensor:
    """Surface displacement above three crossed rectangles that open in an elastic half-space.

    They are at right angles, and have one centre and one opening. With their sizes they stand for
    a sill, a dike, a pipe or a round chamber, at any angle.

    Parameters
    ----------
    x : (n, 2) or (n, 3) array
        Metres east and north, and perhaps elevation, which adds to the depth at that point.
    east, north, depth : float
        The centre, in metres; ``depth`` is positive downward.
    volume_change : float
        The potency: the opening times the three rectangles' area. In m³, or m³/yr for a velocity
        in m/yr. It is a thin crack's volume change, but exceeds a round chamber's: with small and
        equal axes this is ``tc.mogi`` for (1 + ν)/(3·(1 − ν)) times as much, 5/9 if ν = 1/4.
    semi_x, semi_y, semi_z : float
        The semi-axes in metres, which before rotation point east, north and up. Each pair spans a
        rectangle. If one is 0, only one rectangle is left.
    rotation_x, rotation_y, rotation_z : float
        Degrees about the fixed axes east, north and up, in that order. Each is clockwise as seen
        from the axis's positive end, so ``rotation_z`` turns the body as a bearing does.
    poisson_ratio : float
        The rock's ν.

    Returns
    -------
    (n, 3) array
        East, north and up, in metres. A PyTensor variable if any parameter is one.

    References
    ----------
    Nikkhoo, Walter, Lundgren and Prats-Iraola (2017), Geophys. J. Int. 208, 877–894.

    Examples
    --------
    The uplift above a square sill, and 2 km to its east:

    >>> import terracal as tc
    >>> sill = {"semi_x": 500, "semi_y": 500, "semi_z": 0}
    >>> level = {"rotation_x": 0, "rotation_y": 0, "rotation_z": 0}
    >>> x = [[0, 0], [2000, 0]]
    >>> tc.cdm(x, east=0, north=0, depth=2000, volume_change=1e6, **sill, **level)[:, 2].round(3)
    array([0.108, 0.022])
    """
    shape = semi_x, semi_y, semi_z, rotation_x, rotation_y, rotation_z
    return _Cdm().displacements(
        points("cdm", x),
        (east, north, depth, volume_change, *shape, poisson_ratio),
        "tc.cdm needs buried rectangles: every corner below the ground, no negative semi-axis, and "
        f"at most one of 0. The depth is {depth}, and they are {semi_x}, {semi_y} and {semi_z}.",
    )


def cdm_derived(
    *,
    depth: Scalar,
    volume_change: Scalar,
    semi_x: Scalar,
    semi_y: Scalar,
    semi_z: Scalar,
    rotation_x: Scalar,
    rotation_y: Scalar,
    **_: Scalar,
) -> dict[str, Scalar]:
    """Return the least and greatest depths of `cdm`'s corners, and its opening, in m."""
    given = doubles(depth, volume_change, semi_x, semi_y, semi_z, rotation_x, rotation_y, 0.0)
    library = library_of(*given)
    depth, volume_change = given[:2]
    semi = given[2:5]
    axes = _axes(library, *given[5:])
    a, b, c = (abs(size * axis[2]) for size, axis in zip(semi, axes, strict=True))
    height = library.maximum(a + b, library.maximum(b + c, c + a))
    return {
        "top_depth": depth - height,
        "bottom_depth": depth + height,
        "opening": volume_change / _area(*semi),
    }


def cdm_outline(
    *,
    east: float,
    north: float,
    semi_x: float,
    semi_y: float,
    semi_z: float,
    rotation_x: float,
    rotation_y: float,
    rotation_z: float,
    **_: float,
) -> np.ndarray:
    """Return the convex hull of `cdm`'s corners from above, (m, 2) metres east and north."""
    axes = np.array(_axes(np, rotation_x, rotation_y, rotation_z))[:, :2]
    pairs = combinations(axes * np.array([[semi_x], [semi_y], [semi_z]]), 2)
    corners = np.array([corner for a, b in pairs for corner in (a + b, a - b, b - a, -a - b)])
    # The farthest corner on each bearing. Unlike Qhull, this can take a dike that is only a line.
    bearings = np.radians(np.arange(0.05, 360, 0.1))
    farthest = (corners @ [np.sin(bearings), np.cos(bearings)]).argmax(0)
    hull = list(dict.fromkeys(farthest))
    return np.array([east, north]) + corners[[*hull, hull[0]]]


@njit(cache=True, nogil=True, error_model="numpy")
def _value_and_jacobian(theta: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `cdm` (n, 3) for a vector of its parameters, and its Jacobian (n, 3, 11)."""
    of = dual.parameter
    semi = of(theta, 4), of(theta, 5), of(theta, 6)
    axes = _axes(dual, of(theta, 7), of(theta, 8), of(theta, 9))
    area = _area(semi[0], semi[1], semi[2])
    elastic = 1 - 2 * of(theta, 10)
    if not (min(theta[4], theta[5], theta[6]) >= 0 and dual.lane(area, 0) > 0):
        return dual.undefined(len(x), len(theta))
    scale = of(theta, 3) / (2 * np.pi * area)
    elevation, lowest = elevations(x)
    totals = dual.zeros(len(x))
    for k in range(3):
        normal, outward, along = axes[k], axes[(k + 1) % 3], axes[(k + 2) % 3]
        reach, half = semi[(k + 1) % 3], semi[(k + 2) % 3]
        height = abs(reach * outward[2]) + abs(half * along[2])
        if not dual.lane(height, 0) < theta[2] + lowest:
            return dual.undefined(len(x), len(theta))
        for _ in range(4):
            for i in range(len(x)):
                ray = x[i, 0] - of(theta, 0), x[i, 1] - of(theta, 1), of(theta, 2) + elevation[i]
                u = _from_edge(_moved(ray, reach, outward), half, along, outward, normal, elastic)
                dual.add_to(totals, i, (scale * u[0], scale * u[1], scale * u[2]))
            # A quarter turn about the normal, to the next edge.
            outward, along = along, (-outward[0], -outward[1], -outward[2])
            reach, half = half, reach
    return dual.split(totals, len(theta))


class _Cdm(BodyOp):
    kernel = staticmethod(_value_and_jacobian)


@dual.formula
def _axes(library: ModuleType, x: Scalar, y: Scalar, z: Scalar) -> tuple[Vector, Vector, Vector]:
    """Return the directions of the body's axes, after its three rotations."""
    sx, sy, sz = library.sin(x * RADIANS), library.sin(y * RADIANS), library.sin(z * RADIANS)
    cx, cy, cz = library.cos(x * RADIANS), library.cos(y * RADIANS), library.cos(z * RADIANS)
    return (
        (cy * cz, -cy * sz, sy),
        (sx * sy * cz + cx * sz, cx * cz - sx * sy * sz, -sx * cy),
        (sx * sz - cx * sy * cz, sx * cz + cx * sy * sz, cx * cy),
    )


@dual.formula
def _area(a: Scalar, b: Scalar, c: Scalar) -> Any:
    return 4 * (a * b + b * c + c * a)


@dual.formula
def _dot(a: Vector, b: Vector) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@dual.formula
def _moved(start: Vector, distance: Any, direction: Vector) -> Vector:
    return (
        start[0] + distance * direction[0],
        start[1] + distance * direction[1],
        start[2] + distance * direction[2],
    )


@dual.formula
def _from_edge(
    middle: Vector, half: Any, along: Vector, outward: Vector, normal: Vector, elastic: Any
) -> Vector:
    """Return an edge's term of 2π·u. It runs ``half`` either way from the ray ``middle``."""
    first, last = _moved(middle, -half, along), _moved(middle, half, along)
    r1, r2 = dual.sqrt(_dot(first, first)), dual.sqrt(_dot(last, last))
    x1, y1 = first[0] / (r1 + first[2]), first[1] / (r1 + first[2])
    x2, y2 = last[0] / (r2 + last[2]), last[1] / (r2 + last[2])
    mean = (r1 + r2) / 2
    height = _dot(middle, normal)

    # The first term: a share of the rectangle's solid angle, and the integral of (r·n)/R³.
    angle = 2 * dual.arctan2(x1 * y2 - y1 * x2, 1 + x1 * x2 + y1 * y2)
    near = 2 * half * mean * height / (r1 * r2 * (mean - half) * (mean + half))
    normal_part, outward_part = angle + near * _dot(middle, outward), -near * height
    u = _moved(
        (normal_part * normal[0], normal_part * normal[1], normal_part * normal[2]),
        outward_part,
        outward,
    )

    # The second term.
    j0 = dual.log1p(2 * half / (mean - half))
    j1, j2 = _integrals(dual.complex_of(x1, y1), dual.complex_of(x2, y2), along, j0)
    tau_conjugate = dual.complex_of(-normal[1], -normal[0])
    east, north = dual.parts(j2 * tau_conjugate)
    image = (
        (east + j0 * normal[1]) / 2,
        (north - j0 * normal[0]) / 2,
        dual.parts(j1 * tau_conjugate)[0],
    )
    return _moved(u, -elastic * along[2], image)


@dual.formula
def _integrals(first: Any, last: Any, along: Vector, j0: Any) -> tuple[Any, Any]:
    """Integrate ζ/R and ζ²/R along an edge, given ζ at its ends and the integral ``j0`` of 1/R.

    If ε is the ζ of the edge's direction, dl/R = −(1 + |ε|²)·dζ/((ζ − ε)·(1 + ε̄ζ)).
    """
    # Either direction will do. The one with |ε| ≤ 1 keeps the logarithm off its branch cut.
    over = 1 / (along[2] + (-1.0 if along[2] < 0 else 1.0))
    real, imaginary = along[0] * over, along[1] * over
    epsilon, conjugate = dual.complex_of(real, imaginary), dual.complex_of(real, -imaginary)
    step = (last - first) / (1 + conjugate * first)
    z = conjugate * step
    remainder = _log_remainder(z)
    step = 2 * over * step
    plain = step * (1 - z * remainder)
    j1 = epsilon * j0 - plain
    return j1, epsilon * j1 - first * plain - (last - first) * step * remainder


@dual.formula
def _log_remainder(complex_dual: Any) -> Any:
    """Return (z − log(1 + z))/z², for a complex z."""
    x, y = dual.parts(complex_dual)
    z = complex(dual.lane(x, 0), dual.lane(y, 0))
    if z.real * z.real + z.imag * z.imag < 0.05**2:
        value = slope = 0j
        for n in range(13, 1, -1):
            value, slope = 1 / n - z * value, -value - z * slope
    else:
        value = (z - np.log(1 + z)) / (z * z)
        slope = (1 / (1 + z) - 2 * value) / z
    return dual.complex_of(
        dual.of_two(x, y, value.real, slope.real, -slope.imag),
        dual.of_two(x, y, value.imag, slope.imag, slope.real),
    )
