"""The rectangular dislocation of Okada (1985), in his notation.

His I₁ to I₅ divide by cos(dip), and his arctangents jump where ξ or q is zero, so he gives special
cases, whose derivatives are not the solution's. The forms here have none. They differ from his
only by terms that cancel between the corners, and are smooth above any buried rectangle.
"""

import inspect
from functools import partial, update_wrapper
from types import ModuleType
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from ..core.types import Tensor
from ..ops.linalg import dual
from .half_space import (
    RADIANS,
    BodyOp,
    Scalar,
    elevation_note,
    elevations,
    library_of,
    offsets,
    points,
    validity_factor,
)

_TWO_PI = np.float64(2 * np.pi)
# The corners, from the centre in lengths and widths, and their signs in Chinnery's sum.
_ALONG = np.array([[0.5], [0.5], [-0.5], [-0.5]])
_UP_DIP = np.array([[0.5], [-0.5], [0.5], [-0.5]])
_SIGNS = np.array([[1.0], [-1.0], [-1.0], [1.0]])


def okada(
    x: ArrayLike,
    east: Scalar,
    north: Scalar,
    top_depth: Scalar,
    length: Scalar,
    width: Scalar,
    strike: Scalar,
    dip: Scalar,
    opening: Scalar = 0.0,
    strike_slip: Scalar = 0.0,
    dip_slip: Scalar = 0.0,
    poisson_ratio: Scalar = 0.25,
) -> Tensor:
    """Surface displacement above a rectangular dike, sill or fault in an elastic half-space.

    Parameters
    ----------
    x : (n, 2) or (n, 3) array
        Metres east and north, and perhaps elevation, which adds to the depth at that point.
    east, north : float
        The rectangle's centre, in metres.
    top_depth : float
        The depth of its upper edge, in metres. It must be buried: on flat ground, positive.
    length, width : float
        Its size along the strike and down the dip, in metres.
    strike : float
        Degrees clockwise from north. The plane dips to the right of this direction.
    dip : float
        Degrees from the horizontal: 0 for a sill, 90 for an upright dike. Beyond 90 it overturns.
    opening, strike_slip, dip_slip : float
        In m, or m/yr for a velocity in m/yr. Positive for opening, left-lateral slip and
        reverse slip. A slip s of rake r is ``strike_slip`` = s·cos r and ``dip_slip`` = s·sin r.
    poisson_ratio : float
        The rock's ν.

    Returns
    -------
    (n, 3) array
        East, north and up, in metres. A PyTensor variable if any argument is one.

    References
    ----------
    Okada (1985), Bull. Seismol. Soc. Am. 75, 1135–1154, equations 25 to 30.

    Examples
    --------
    A dike that strikes north and opens by 1 m pushes its two sides apart, and up:

    >>> import terracal as tc
    >>> dike = {"top_depth": 500, "length": 4000, "width": 2000, "strike": 0, "dip": 90}
    >>> tc.okada([[-1000, 0], [1000, 0]], east=0, north=0, **dike, opening=1)[:, [0, 2]].round(2)
    array([[-0.19,  0.14],
           [ 0.19,  0.14]])
    """
    rectangle = east, north, top_depth, length, width, strike, dip
    library = library_of(x, *rectangle, opening, strike_slip, dip_slip, poisson_ratio)
    dx, dy, elevation, lowest = offsets("okada", x, east, north)
    buried = validity_factor(
        [top_depth + lowest > 0, length > 0, width > 0],
        "tc.okada needs a buried rectangle: top_depth, length and width must be positive. They "
        f"are {top_depth}, {length} and {width}." + elevation_note(lowest),
    )
    slips = strike_slip, dip_slip, opening
    plane = _plane(library, top_depth, length, width, strike, dip, slips, poisson_ratio)
    corners = _from_corner(library, dx, dy, elevation, _ALONG, _UP_DIP, plane)
    return library.stack([(_SIGNS * terms).sum(0) * buried for terms in corners], axis=1)


@njit(cache=True, nogil=True, error_model="numpy")
def _value_and_jacobian(theta: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `okada` (n, 3) for a vector of its parameters, and its Jacobian (n, 3, 11)."""
    of = dual.parameter
    size, slips = (of(theta, 3), of(theta, 4)), (of(theta, 8), of(theta, 9), of(theta, 7))
    plane = _plane(dual, of(theta, 2), *size, of(theta, 5), of(theta, 6), slips, of(theta, 10))
    elevation, lowest = elevations(x)
    if not (theta[2] + lowest > 0 and theta[3] > 0 and theta[4] > 0):
        return dual.undefined(len(x), len(theta))
    totals = dual.zeros(len(x))
    for i in range(len(x)):
        dx, dy = x[i, 0] - of(theta, 0), x[i, 1] - of(theta, 1)
        east = north = up = 0 * dx
        for c in range(4):
            parts = _from_corner(dual, dx, dy, elevation[i], _ALONG[c, 0], _UP_DIP[c, 0], plane)
            sign = _SIGNS[c, 0]
            east, north, up = east + sign * parts[0], north + sign * parts[1], up + sign * parts[2]
        dual.add_to(totals, i, (east, north, up))
    return dual.split(totals, len(theta))


class _Okada(BodyOp):
    kernel = staticmethod(_value_and_jacobian)


@partial(update_wrapper, wrapped=okada, assigned=())  # for its signature
def okada_in_one_op(x: np.ndarray, **parameters: Scalar) -> TensorVariable:
    """Return `okada` as one op, for a graph that needs only first derivatives at fixed points."""
    given = inspect.signature(okada).bind(x, **parameters)
    given.apply_defaults()
    return _Okada().symbolic(points("okada", x), given.args[1:])


def okada_outline(
    *, east: float, north: float, length: float, width: float, strike: float, dip: float, **_: float
) -> np.ndarray:
    """Return `okada`'s rectangle from above, (5, 2) metres east and north.

    It starts with the two ends of the upper edge, in the direction of the strike.
    """
    sin, cos = np.sin(strike * RADIANS), np.cos(strike * RADIANS)
    side = -1 if np.sin(dip * RADIANS) < 0 else 1
    along = length / 2 * np.array([sin, cos])
    up_dip = side * width / 2 * np.cos(dip * RADIANS) * np.array([-cos, sin])
    corners = np.array([[-1, 1], [1, 1], [1, -1], [-1, -1], [-1, 1]])
    return np.array([east, north]) + corners @ np.array([along, up_dip])


@dual.formula
def _plane(
    library: ModuleType,
    top_depth: Scalar,
    length: Scalar,
    width: Scalar,
    strike: Scalar,
    dip: Scalar,
    slips: tuple[Scalar, ...],
    poisson_ratio: Scalar,
) -> tuple[Any, ...]:
    """Return the quantities of `_from_corner` that are the same at every point."""
    to_east, to_north = library.sin(strike * RADIANS), library.cos(strike * RADIANS)
    sin, cos = library.sin(dip * RADIANS), library.cos(dip * RADIANS)
    depth = top_depth + abs(sin) * width / 2
    # A negative dip is the plane of dip + 180°, with its two walls exchanged.
    side = library.where(sin < 0, -1.0, 1.0)
    slips = side * slips[0] / _TWO_PI, slips[1] / _TWO_PI, slips[2] / _TWO_PI
    return to_east, to_north, side * sin, side * cos, depth, length, width, slips, poisson_ratio


@dual.formula
def _from_corner(
    library: ModuleType,
    dx: Tensor,
    dy: Tensor,
    elevation: Scalar,
    end: Scalar,
    edge: Scalar,
    plane: tuple[Any, ...],
) -> tuple[Tensor, ...]:
    """Return a corner's term east, north and up.

    The corner is ``end`` lengths and ``edge`` widths from the centre.
    """
    to_east, to_north, sin, cos, depth, length, width, slips, poisson_ratio = plane
    along, left = dx * to_east + dy * to_north, dy * to_east - dx * to_north
    depth = depth + elevation
    xi = along + end * length
    eta = left * cos + depth * sin + edge * width
    q = left * sin - depth * cos
    along, left, up = _corners(library, xi, eta, q, sin, cos, slips, poisson_ratio)
    return along * to_east - left * to_north, along * to_north + left * to_east, up


@dual.formula
def _corners(
    library: ModuleType,
    xi: Tensor,
    eta: Tensor,
    q: Tensor,
    sin: Scalar,
    cos: Scalar,
    slips: tuple[Scalar, ...],
    poisson_ratio: Scalar,
) -> tuple[Tensor, ...]:
    """Evaluate equations 25 to 27, times 2π, with like terms of the three slips gathered."""
    u1, u2, u3 = slips
    y, d = eta * cos + q * sin, eta * sin - q * cos
    r = library.sqrt(xi * xi + eta * eta + q * q)
    r_eta, r_xi = _r_plus(library, r, eta, xi, q), _r_plus(library, r, xi, eta, q)
    over_eta, over_xi = q / (r * r_eta), q / (r * r_xi)
    # For arctan(ξη/qR). Its branch cut, at q = 0 and η < 0, is below the ground.
    angle = 2 * library.arctan2(q, r_xi + eta)

    # Equation 28 over μ/(λ + μ), with cos(dip) divided out of each numerator.
    half = cos / (1 + sin)
    g = (q + eta * half) / (r + d)  # (R + η)/(R + d) = 1 + g·cos
    w = xi / (r * (1 + sin) + eta + d)  # I₅ = −2·arctan(w·cos)/cos
    log = library.log(r_eta)
    log_rest = g * g * _log_remainder(library, g * cos)
    arctan_rest = 2 * cos * w * w * w * _arctan_remainder(library, w * cos)
    i1 = -w * (half * (r + 2 * d) / (r + d) + g) - sin * arctan_rest
    i3 = (eta / (r + d) - log) / (1 + sin) + sin * log_rest
    i2, i4, i5 = -log - i3, half * log - g + cos * log_rest, cos * arctan_rest - 2 * w

    # The dislocation's horizontal part across the strike, and its vertical part.
    across, vertical = u2 * cos - u3 * sin, u2 * sin + u3 * cos
    elastic = (1 - 2 * poisson_ratio) * sin
    return (
        (u3 * q - u1 * xi) * over_eta - u1 * angle - u2 * q / r + elastic * (across * i3 - u1 * i1),
        -(u1 * (y + r * cos) + u3 * sin * xi) * over_eta
        - (u2 * y + u3 * d) * over_xi
        - across * angle
        + elastic * (across * i1 - u1 * i2),
        (u3 * cos * xi - u1 * (d + r * sin)) * over_eta
        + (u3 * y - u2 * d) * over_xi
        - vertical * angle
        + elastic * (across * i5 - u1 * i4),
    )


@dual.formula
def _r_plus(library: ModuleType, r: Tensor, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    """Return R + a, for R² = a² + b² + c². The plain sum loses every digit at a shallow edge."""
    return library.where(r + a < 1e-6 * r, (b * b + c * c) / (r + abs(a)), r + a)


@dual.formula
def _log_remainder(library: ModuleType, z: Tensor) -> Tensor:
    """Return (z − log(1 + z))/z². The branch not taken must be finite, or the gradient is NaN."""
    small = abs(z) < 1e-3
    safe = library.where(small, 1.0, z)
    series = 1 / 2 - z * (1 / 3 - z * (1 / 4 - z / 5))
    return library.where(small, series, (safe - library.log1p(safe)) / (safe * safe))


@dual.formula
def _arctan_remainder(library: ModuleType, z: Tensor) -> Tensor:
    """Return (z − arctan z)/z³."""
    small = abs(z) < 1e-2
    safe = library.where(small, 1.0, z)
    series = 1 / 3 - z * z * (1 / 5 - z * z / 7)
    return library.where(small, series, (safe - library.arctan(safe)) / (safe * safe * safe))
