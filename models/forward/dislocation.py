"""The rectangular dislocation of Okada (1985), in his notation.

His I₁ to I₅ divide by cos(dip), and his arctangents jump where ξ or q is zero, so he gives special
cases, whose derivatives are not the solution's. The forms here have none. They differ from his
only by terms that cancel between the corners, and are smooth above any buried rectangle.
"""

from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

from ..core.types import Tensor
from .half_space import Scalar, library_of, offsets, one_if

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
    x : (n, 2) array
        Metres east and north.
    east, north : float
        The rectangle's centre, in metres.
    top_depth : float
        The depth of its upper edge, in metres. It is positive, so the rectangle is buried.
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
    """
    rectangle = east, north, top_depth, length, width, strike, dip
    library = library_of(x, *rectangle, opening, strike_slip, dip_slip, poisson_ratio)
    dx, dy = offsets("okada", x, east, north)
    buried = one_if(
        [top_depth > 0, length > 0, width > 0],
        "tc.okada needs a buried rectangle: top_depth, length and width must be positive. They "
        f"are {top_depth}, {length} and {width}.",
    )
    to_east, to_north = _sine_and_cosine(library, strike)
    sin, cos = _sine_and_cosine(library, dip)
    depth = top_depth + abs(sin) * width / 2
    # A negative dip is the plane of dip + 180°, with its two walls exchanged.
    side = library.where(sin < 0, -1.0, 1.0)
    sin, cos = side * sin, side * cos

    along, left = dx * to_east + dy * to_north, dy * to_east - dx * to_north
    xi = along + _ALONG * length
    eta = left * cos + depth * sin + _UP_DIP * width
    q = left * sin - depth * cos
    slips = side * strike_slip, dip_slip, opening
    corners = _corners(library, xi, eta, q, sin, cos, slips, poisson_ratio)
    along, left, up = ((_SIGNS * each).sum(0) * (buried / (2 * np.pi)) for each in corners)
    eastward, northward = along * to_east - left * to_north, along * to_north + left * to_east
    return library.stack([eastward, northward, up], axis=1)


def _sine_and_cosine(library: ModuleType, degrees: Scalar) -> tuple[Scalar, Scalar]:
    radians = degrees * np.float64(np.pi / 180)
    return library.sin(radians), library.cos(radians)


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
    """Equations 25 to 27, times 2π, with like terms of the three slips gathered. Each is (4, n)."""
    u1, u2, u3 = slips
    y, d = eta * cos + q * sin, eta * sin - q * cos
    r = library.sqrt(xi * xi + eta * eta + q * q)
    over_eta, over_xi = q / (r * (r + eta)), q / (r * (r + xi))
    # For arctan(ξη/qR). Its cut, at q = 0 and η < 0, is below the ground.
    angle = 2 * library.arctan2(q, r + xi + eta)

    # Equation 28 over μ/(λ + μ), with cos(dip) divided out of each numerator.
    half = cos / (1 + sin)
    g = (q + eta * half) / (r + d)  # (R + η)/(R + d) = 1 + g·cos
    w = xi / (r * (1 + sin) + eta + d)  # I₅ = −2·arctan(w·cos)/cos
    log = library.log(r + eta)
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


def _log_remainder(library: ModuleType, z: Tensor) -> Tensor:
    """(z − log(1 + z))/z². The branch not taken must stay finite, or the gradient is NaN."""
    small = abs(z) < 1e-3
    safe = library.where(small, 1.0, z)
    series = 1 / 2 - z * (1 / 3 - z * (1 / 4 - z / 5))
    return library.where(small, series, (safe - library.log1p(safe)) / (safe * safe))


def _arctan_remainder(library: ModuleType, z: Tensor) -> Tensor:
    """(z − arctan z)/z³."""
    small = abs(z) < 1e-2
    safe = library.where(small, 1.0, z)
    series = 1 / 3 - z * z * (1 / 5 - z * z / 7)
    return library.where(small, series, (safe - library.arctan(safe)) / (safe * safe * safe))
