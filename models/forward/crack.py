"""The horizontal pressurised crack of Fialko, Khazan and Simons (2001).

Lengths here are in radii, and h is the depth. The crack's walls open and slide, and at wavenumber
k these motions have the Hankel transforms W and S. The ground then moves by

    up:       e⁻ᵏʰ·((1 + kh)·W − kh·S)
    outward:  e⁻ᵏʰ·(kh·W + (1 − kh)·S).

As in the paper, kW = ∫f(t)·eⁱᵏᵗ dt and kS = ∫g(t)·eⁱᵏᵗ dt over t from −1 to 1, so the integrals
over k have closed forms. The densities f and g depend on h alone, and not on Poisson's ratio. So
they are solved for once, as Chebyshev series, and each point can have a different depth.
"""

import numpy as np
from numba import njit
from numpy.polynomial import chebyshev, legendre
from numpy.typing import ArrayLike

from ..core.types import Tensor
from ..ops.linalg import dual
from .half_space import (
    BodyOp,
    Scalar,
    doubles,
    elevations,
    library_of,
    lowest_of,
    points,
    radius_of,
)

_MAX_RADIUS_RATIO = 10  # the widest crack that the sizes below can resolve
_NODES, _DEGREES, _TERMS = 40, 40, 40  # for t > 0, of the densities in t, and of the series in h
_T, _WEIGHTS = legendre.leggauss(2 * _NODES)
_SPAN = 2 * (1 + 1 / _MAX_RADIUS_RATIO)  # the series are in _SPAN/(1 + h) − 1


def penny(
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
    """Surface displacement above a flat, round sill under pressure in an elastic half-space.

    The free surface's effect on the crack is included, so it holds for shallow sills too.

    Parameters
    ----------
    x : (n, 2) or (n, 3) array
        Metres east and north, and perhaps elevation, which adds to the depth at that point.
    east, north, depth : float
        The centre, in metres; ``depth`` is positive downward.
    volume_change : float
        The crack's own, in the half-space. In m³, or m³/yr for a velocity in m/yr.
    radius_ratio : float
        The radius over the depth below the ground, above 0 and up to 10.
    poisson_ratio : float
        The rock's ν. It changes the pressure for a given volume change, but not the displacement.
    ground_elevation : float, optional
        That of the ground in ``radius_ratio``. By default it is the lowest point's, so give it
        to evaluate one body at several sets of points. ``model.priors`` has a fitted body's.

    Returns
    -------
    (n, 3) array
        East, north and up, in metres. A PyTensor variable if any parameter is one.

    References
    ----------
    Fialko, Khazan and Simons (2001), Geophys. J. Int. 146, 181–190.

    Examples
    --------
    A small sill lifts the ground twice as much as the same volume does in ``tc.mogi``:

    >>> import terracal as tc
    >>> body = {"east": 0, "north": 0, "depth": 2000, "volume_change": 1e6}
    >>> sill, point = tc.penny([[0, 0]], **body, radius_ratio=0.1), tc.mogi([[0, 0]], **body)
    >>> print(f"{sill[0, 2]:.2f} m against {point[0, 2]:.2f} m")
    0.12 m against 0.06 m
    """
    x = points("penny", x)
    radius = radius_of(radius_ratio, depth, ground_elevation, lowest_of(x))
    return _Penny().displacements(
        x,
        (east, north, depth, volume_change, radius, poisson_ratio),
        "tc.penny needs a buried crack: depth > 0, and a radius_ratio (the radius over the depth) "
        f"above 0 and up to {_MAX_RADIUS_RATIO}. They are {depth} and {radius_ratio}.",
    )


def penny_derived(
    *,
    depth: Scalar,
    volume_change: Scalar,
    radius_ratio: Scalar,
    poisson_ratio: Scalar = 0.25,
    ground_elevation: Scalar = 0.0,
    elevation_above: Scalar | None = None,
    **_: Scalar,
) -> dict[str, Scalar]:
    """Return `penny`'s radius and mean opening in m, and ΔP over the shear modulus.

    The pressure depends on the roof's thickness, up to the ground at ``elevation_above``.
    """
    given = doubles(depth, volume_change, radius_ratio, poisson_ratio)
    depth, volume_change, radius_ratio, poisson_ratio = given
    library = library_of(*given)
    radius = radius_of(radius_ratio, depth, ground_elevation)
    if elevation_above is not None:
        radius_ratio = radius / (depth + elevation_above)
    angle = library.arccos(library.minimum(_SPAN * radius_ratio / (1 + radius_ratio) - 1, 1))
    terms = library.cos(angle[..., None] * np.arange(_TERMS))
    is_resolved = radius_ratio <= _MAX_RADIUS_RATIO
    stiffness = library.where(is_resolved, (terms * _STIFFNESS).sum(-1), np.nan)
    return {
        "radius": radius,
        "opening": volume_change / (np.pi * radius**2),
        "pressure_ratio": 3 * stiffness * volume_change / (8 * (1 - poisson_ratio) * radius**3),
    }


def _solve_densities(h: float) -> tuple[np.ndarray, float]:
    """Return f/i and g, for a unit volume and weighted at t > 0; and ΔP over a deep crack's.

    They are found by Galerkin's method: kW and kS are sums of spherical Bessel functions, of odd
    and of even degree, whose densities are Legendre's polynomials. In a whole space these are
    uncoupled.
    """
    degree = np.arange(1, _DEGREES + 1)
    basis = legendre.legvander(_T, _DEGREES)[:, 1:] * _WEIGHTS[:, None] * (-1j) ** degree / 2
    opening, sliding = basis * (degree % 2), basis * (1 - degree % 2)
    both = opening - sliding
    # The free surface takes away the squares of the ground's two motions, integrated over k.
    over = 1 / (2 * h - 1j * (_T[:, None] + _T))
    first, second = 2 * h * over**2, 4 * h * h * over**3
    relief = opening.T @ (over + first) @ opening + sliding.T @ (over - first) @ sliding
    relief += both.T @ second @ both
    stiffness = np.diag(np.pi / (4 * degree + 2)) - relief.real
    # Only the first degree has a volume, of 2π/3, so a uniform pressure works on it alone.
    coefficients = np.linalg.solve(stiffness, 1.0 * (degree == 1))
    # Doubled, to account for t < 0.
    density = 2 * basis[_NODES:] @ coefficients / (2 * np.pi / 3 * coefficients[0])
    return np.concatenate([density.imag, density.real]), 6 / np.pi / coefficients[0]


def _chebyshev_series() -> tuple[np.ndarray, np.ndarray]:
    """Return the Chebyshev coefficients of the two results of `_solve_densities`."""
    nodes = chebyshev.chebpts1(_TERMS)
    densities, pressures = zip(*map(_solve_densities, _SPAN / (1 + nodes) - 1), strict=True)
    fit = np.linalg.inv(chebyshev.chebvander(nodes, _TERMS - 1))
    return fit @ densities, fit @ pressures


_DENSITY, _STIFFNESS = _chebyshev_series()


@njit(cache=True, nogil=True, error_model="numpy")
def _value_and_jacobian(theta: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `penny` (n, 3) and its Jacobian (n, 3, 6), with the radius in place of its ratio."""
    of = dual.parameter
    elevation, lowest = elevations(x)
    if not 0 < theta[4] <= _MAX_RADIUS_RATIO * (theta[2] + lowest):
        return dual.undefined(len(x), len(theta))
    radius = of(theta, 4)
    scale = of(theta, 3) / (radius * radius)
    totals = dual.zeros(len(x))
    density = np.empty((2, 2 * _NODES))
    for i in range(len(x)):
        dx, dy = (x[i, 0] - of(theta, 0)) / radius, (x[i, 1] - of(theta, 1)) / radius
        squared = dx * dx + dy * dy
        h = (of(theta, 2) + elevation[i]) / radius
        if i == 0 or elevation[i] != elevation[i - 1]:
            _evaluate_densities(density, dual.lane(h, 0))
        u = _at_surface(density, dual.lane(squared, 0), dual.lane(h, 0))
        outward = scale * dual.of_two(squared, h, u[0], u[1], u[2])
        up = scale * dual.of_two(squared, h, u[3], u[4], u[5])
        dual.add_to(totals, i, (outward * dx, outward * dy, up))
    return dual.split(totals, len(theta))


class _Penny(BodyOp):
    kernel = staticmethod(_value_and_jacobian)


@njit(cache=True, nogil=True, error_model="numpy")
def _evaluate_densities(density: np.ndarray, h: float) -> None:
    """Sum the densities' series into the first row, and their derivatives in h into the second."""
    u, u_by_h = _SPAN / (1 + h) - 1, -_SPAN / (1 + h) ** 2
    density[:] = 0
    term, previous, slope, previous_slope = 1.0, u, 0.0, u_by_h
    for n in range(_TERMS):
        for j in range(2 * _NODES):
            density[0, j] += term * _DENSITY[n, j]
            density[1, j] += slope * _DENSITY[n, j]
        slope, previous_slope = 2 * (u * slope + u_by_h * term) - previous_slope, slope
        term, previous = 2 * u * term - previous, term


@njit(cache=True, nogil=True, error_model="numpy")
def _at_surface(density: np.ndarray, squared: float, h: float) -> np.ndarray:
    """Return u_r/r and its derivatives in r² and h, and then u_z and its derivatives."""
    terms = np.empty((6, _NODES))  # summed afterwards, so that the loop can use vector registers
    for j in range(_NODES):
        f, f_by_h = 1j * density[0, j], 1j * density[1, j]
        g, g_by_h = density[0, _NODES + j], density[1, _NODES + j]
        both, both_by_h = f - g, f_by_h - g_by_h
        z = complex(h, -_T[_NODES + j])  # each t is a point source at a complex depth
        r = _complex_sqrt(squared + z * z)
        over_r, over_s = _reciprocal(r), _reciprocal(r + z)
        cubed = over_r * over_r * over_r
        third, fifth = h * both * cubed, 3 * h * both * cubed * over_r * over_r
        third_by_h = (both + h * both_by_h) * cubed - fifth * z
        terms[0, j] = (g * over_r * over_s + third).real
        terms[1, j] = -(g * (2 * r + z) * cubed * over_s * over_s + fifth).real / 2
        terms[2, j] = (g_by_h * over_r * over_s - g * cubed + third_by_h).real
        terms[3, j] = (f * over_r + third * z).real
        terms[4, j] = -(f * cubed + fifth * z).real / 2
        terms[5, j] = (f_by_h * over_r - f * z * cubed + third_by_h * z + third).real
    return np.array([row.sum() for row in terms])


# Numba's complex square root and division guard against overflow, and take most of the time.
@dual.formula
def _complex_sqrt(z: complex) -> complex:
    real = np.sqrt((np.sqrt(z.real * z.real + z.imag * z.imag) + z.real) / 2)
    return complex(real, z.imag / (2 * real))


@dual.formula
def _reciprocal(z: complex) -> complex:
    return z.conjugate() * (1 / (z.real * z.real + z.imag * z.imag))
