"""A fault of uniform slip in a seismologist's terms, and its two nodal planes.

Strike, dip and rake are those of Aki and Richards (2002), section 4.2.
"""

import numpy as np
from numpy.typing import ArrayLike

from ..core.types import Tensor
from .dislocation import okada, okada_in_one_op
from .half_space import RADIANS, Scalar, doubles, library_of, points

SHEAR_MODULUS = 3e10  # Pa
_COVER = 1e-3  # metres of rock over a rupture that reaches the ground


def fault(
    x: ArrayLike,
    east: Scalar,
    north: Scalar,
    top_depth: Scalar,
    length: Scalar,
    width: Scalar,
    strike: Scalar,
    dip: Scalar,
    rake: Scalar,
    magnitude: Scalar,
    shear_modulus: Scalar = SHEAR_MODULUS,
    poisson_ratio: Scalar = 0.25,
) -> Tensor:
    """Surface displacement above a rectangular fault of uniform slip in an elastic half-space.

    It is ``tc.okada`` with the slip that gives the magnitude. A fit's posterior has the ``slip``
    and the ``moment`` too.

    Parameters
    ----------
    x : (n, 2) or (n, 3) array
        Metres east and north, and perhaps elevation, which adds to the depth at that point.
    east, north : float
        The rectangle's centre, in metres.
    top_depth : float
        The depth of its upper edge, in metres: 0 for a rupture that reaches the ground.
    length, width : float
        Its size along the strike and down the dip, in metres.
    strike : float
        Degrees clockwise from north. The plane dips to the right of this direction.
    dip : float
        Degrees from the horizontal. Beyond 90 the plane overturns.
    rake : float
        Degrees from the strike to the hanging wall's motion: 0 is left-lateral, 90 reverse, 180
        right-lateral and −90 normal.
    magnitude : float
        The moment magnitude, ⅔·(log₁₀ M₀ − 9.1) for a moment M₀ in N·m.
    shear_modulus : float
        The rock's, in Pa. The moment is this times the slip, the length and the width.
    poisson_ratio : float
        The rock's ν.

    Returns
    -------
    (n, 3) array
        East, north and up, in metres. A PyTensor variable if any parameter is one.

    References
    ----------
    Okada (1985), Bull. Seismol. Soc. Am. 75, 1135–1154. The angles are those of Aki and Richards
    (2002), section 4.2.

    Examples
    --------
    The ground drops above a normal fault:

    >>> import terracal as tc
    >>> plane = {"top_depth": 1000, "length": 12e3, "width": 9e3, "strike": 140, "dip": 50}
    >>> moved = tc.fault([[0, 0]], east=0, north=0, **plane, rake=-90, magnitude=6.2)
    >>> print(f"{moved[0, 2]:.2f} m")
    -0.31 m
    """
    plane = {"east": east, "north": north, "length": length, "width": width}
    plane |= {"strike": strike, "dip": dip, "poisson_ratio": poisson_ratio}
    top_depth, rake, magnitude, shear_modulus, *_ = given = doubles(
        top_depth, rake, magnitude, shear_modulus, *plane.values()
    )
    library = library_of(*given)
    slip = moment_of(magnitude) / (shear_modulus * length * width)
    return (okada if library is np else okada_in_one_op)(
        points("fault", x),
        top_depth=top_depth + _COVER,
        strike_slip=slip * library.cos(rake * RADIANS),
        dip_slip=slip * library.sin(rake * RADIANS),
        **plane,
    )


def moment_of(magnitude: Tensor) -> Tensor:
    return 10 ** (1.5 * magnitude + 9.1)


def magnitude_of(moment: np.ndarray | float) -> np.ndarray:
    return (np.log10(moment) - 9.1) / 1.5


def plane_vectors(strike: np.ndarray, dip: np.ndarray, rake: np.ndarray) -> np.ndarray:
    """Return the normal into the hanging wall, and that wall's direction of slip: (2, ..., 3)."""
    strike, dip, rake = (np.radians(a)[..., None] for a in np.broadcast_arrays(strike, dip, rake))
    east, north, up = np.eye(3)
    along = np.sin(strike) * east + np.cos(strike) * north
    right = np.cross(along, up)
    up_dip = np.sin(dip) * up - np.cos(dip) * right
    return np.array([np.cross(along, up_dip), np.cos(rake) * along + np.sin(rake) * up_dip])


def auxiliary_plane(strike: np.ndarray, dip: np.ndarray, rake: np.ndarray) -> np.ndarray:
    """Return the strike, dip and rake of the auxiliary plane, which has the same far field."""
    slip, normal = vectors = plane_vectors(strike, dip, rake)
    slip, normal = vectors * np.where(normal[..., 2:] < 0, -1, 1)
    strike = np.degrees(np.arctan2(-normal[..., 1], normal[..., 0])) % 360
    dip = np.degrees(np.arccos(normal[..., 2].clip(max=1)))
    along, up_dip = (plane_vectors(strike, dip, np.array(angle))[1] for angle in (0, 90))
    rake = np.degrees(np.arctan2(np.vecdot(slip, up_dip), np.vecdot(slip, along)))
    return np.array([strike, dip, rake])
