"""The families of correlation functions, and their names in every model.

Each is (1 + c₁d + c₂d²)·exp(−d) with d = rate·(distance/range)^power, which covers the
half-integer Matérn functions and the power exponential; Cauchy's alone is (1 + 4d)^−¼.
`linalg.covariance` fills matrices from these numbers. The multiscale kernel is a sum of Matérn 3/2
functions, in `linalg.multiscale`.
Only an emulator's Matérn, whose smoothness may be 2, needs `separable_matern`.

Numba and PyMC are imported where they are used, since `model_error` starts without either.
"""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from functools import reduce
from operator import mul
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Family:
    linear: float  # c₁
    quadratic: float  # c₂
    rate: float  # a Matérn's √(2ν), which makes the papers' range parameter out of a plain one

    def __call__(self, u: Any, exp: Callable[[Any], Any] = np.exp) -> Any:
        """Return the correlation at u = (distance/range)^power, in the library of ``exp``."""
        linear, quadratic = self.linear * self.rate, self.quadratic * self.rate * self.rate
        return (1 + linear * u + quadratic * u**2) * exp(-self.rate * u)


FAMILIES = {
    "matern52": Family(1.0, 1 / 3, 5**0.5),
    "matern32": Family(1.0, 0.0, 3**0.5),
    "matern12": Family(0.0, 0.0, 1.0),
    "power_exponential": Family(0.0, 0.0, 1.0),
}
_FREE_POWER, _ISOTROPIC = ("stable", "cauchy"), "isotropic_"
NAMES = [prefix + family for prefix in ("", _ISOTROPIC) for family in (*FAMILIES, *_FREE_POWER)]
ANISOTROPIC_MULTISCALE = "anisotropic_multiscale"
MULTISCALE = ["multiscale", ANISOTROPIC_MULTISCALE]


@dataclass(frozen=True)
class Correlation:
    """A `Kernel` at given ranges and power, in the terms of `linalg.covariance`."""

    falloff: np.ndarray
    shape: np.ndarray

    def __call__(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the correlations (m, n) between points (m, p) and (n, p), or boxes (·, 2p)."""
        from .linalg.covariance import cross_correlation

        width = max(rows.shape[1], columns.shape[1])
        rows, columns = (
            np.vstack([x.T, np.zeros((width - x.shape[1], len(x)))]) for x in (rows, columns)
        )
        return cross_correlation(
            np.ascontiguousarray(rows), np.ascontiguousarray(columns), self.falloff, self.shape
        )

    def diagonal(self, points: np.ndarray) -> np.ndarray | float:
        """Return each point's or box's correlation with itself. A box's is below a point's."""
        scales = int(self.shape[5])
        if points.shape[1] == len(self.falloff) - max(scales, 1):
            return float(self.falloff[-scales:].sum()) if scales else 1.0
        parts = np.split(points, range(256, len(points), 256))
        return np.concatenate([np.diag(self(part, part)) for part in parts])

    @property
    def is_product(self) -> bool:
        return not self.shape[3]

    def along(self, axis: int) -> "Correlation":
        """Return one axis's factor of a product kernel."""
        return Correlation(self.falloff[[axis, -1]], self.shape)


@dataclass(frozen=True)
class Kernel:
    """A product over the axes, each with a range, or a function of distance with one range.

    The stable and Cauchy kernels are functions of distance whose power is left to be estimated.
    Unless they are isotropic, they measure the distance along each axis by a separate range.

    The multiscale kernel has a variance for each of its ``scales`` in place of a power, and its
    range is that of the longest.
    """

    shape: np.ndarray
    rate: float
    isotropic: bool
    free_power: bool
    scales: int = 0

    @classmethod
    def named(cls, name: str, scales: int = 0) -> "Kernel":
        """Return a kernel by name. A multiscale one is on offer if given a number of scales."""
        from ..priors.parameters import unknown_name

        names = MULTISCALE + NAMES if scales else NAMES
        if name not in names:
            raise ValueError(unknown_name("kernel", name, names))
        family = name.removeprefix(_ISOTROPIC)
        if name in MULTISCALE:
            radial = np.array([0, 0, 0, 1, 0, scales], float)
            return cls(radial, FAMILIES["matern32"].rate, False, True, scales)
        isotropic, free = family != name, family in _FREE_POWER
        powered = free or family == "power_exponential"
        linear, quadratic, rate = astuple(FAMILIES["power_exponential" if free else family])
        shape = [linear, quadratic, powered, isotropic or free, family == "cauchy", 0]
        return cls(np.array(shape, float), rate, isotropic, free)

    def falloff[T: Any](self, ranges: T, power: T, axes: int) -> T:
        """Join ranges (..., 1 or axes) and powers (...) or variances (..., scales).

        They may be numbers or PyTensor's.
        """
        # Products with an identity matrix concatenate in NumPy and PyTensor alike.
        identity = np.eye(axes + max(self.scales, 1))
        rest = power if self.scales else power[..., None]
        return (np.full(axes, self.rate) / ranges) @ identity[:axes] + rest @ identity[axes:]

    def matrix[T: Any](self, points: np.ndarray, ranges: T, power: T, exp: Callable[[T], T]) -> T:
        """Return a single-scale kernel's correlations at a few points, in ``exp``'s library."""
        linear, quadratic, powered, is_radial, is_cauchy, _ = self.shape
        off_diagonal = 1 - np.eye(len(points))
        steps = points[:, None] - points
        # The square root has no derivative at zero.
        squares = (steps * self.rate / ranges) ** 2 + 1e-60 * (steps == 0)
        d = (squares.sum(-1, keepdims=True) if is_radial else squares) ** (
            power / 2 if powered else 0.5
        )
        by_axis = (1 + 4 * d) ** -0.25 if is_cauchy else Family(linear, quadratic, 1.0)(d, exp)
        factors = (by_axis[..., t] for t in range(1 if is_radial else points.shape[1]))
        return 1 - off_diagonal + off_diagonal * reduce(mul, factors)

    def at(self, ranges: np.ndarray | float, power: np.ndarray | float, axes: int) -> Correlation:
        return Correlation(self.falloff(np.asarray(ranges), np.asarray(power), axes), self.shape)
