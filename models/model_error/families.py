"""Correlation functions that are positive definite on the plane and on the sphere."""

from collections.abc import Callable

import numpy as np
from scipy import special

from ..geo.sphere import EARTH_RADIUS_KM

FAMILIES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "bessel": special.j0,
    "exponential": lambda u: np.exp(-u),
    "gaussian": lambda u: np.exp(-(u**2) / 2),
    "matern32": lambda u: (1 + 3**0.5 * u) * np.exp(-(3**0.5) * u),
    "matern52": lambda u: (1 + 5**0.5 * u + 5 / 3 * u**2) * np.exp(-(5**0.5) * u),
}
_LAST_DEGREE_BY_RECURRENCE = 500


def correlation(kernel: str, distance: np.ndarray, length: float, sphere: bool) -> np.ndarray:
    """The correlation at each distance (great-circle kilometres on the sphere)."""
    if not sphere:
        return FAMILIES[kernel](distance / length)
    angle = np.minimum(distance / EARTH_RADIUS_KM, np.pi)
    if kernel != "bessel":
        # Valid in three dimensions, and so on the sphere as functions of the chord.
        return FAMILIES[kernel](2 * EARTH_RADIUS_KM * np.sin(angle / 2) / length)
    # J₀ is not. Its counterpart is P_n(cos θ) ≈ J₀((n + ½)θ), mixed between whole degrees.
    degree, share = divmod(max(EARTH_RADIUS_KM / length - 0.5, 0.0), 1)
    return (1 - share) * legendre(int(degree), angle) + share * legendre(int(degree) + 1, angle)


def legendre(degree: int, angle: np.ndarray) -> np.ndarray:
    """P_degree(cos angle), at a cost that does not grow with the degree."""
    if degree <= _LAST_DEGREE_BY_RECURRENCE:
        return special.eval_legendre(degree, np.cos(angle))
    # Two terms of the expansion in Bessel functions: good to 1e-8 from this degree on.
    near = np.maximum(np.minimum(angle, np.pi - angle), 1e-30)
    order = degree + 0.5
    slope = (near / np.tan(near) - 1) / (8 * order * near)
    value = special.j0(order * near) + slope * special.j1(order * near)
    sign = np.where(angle > np.pi / 2, (-1) ** degree, 1)
    return sign * np.sqrt(near / np.sin(near)) * value
