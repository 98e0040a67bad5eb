"""The families of correlation functions, and their names in every model.

Each is (1 + c₁d + c₂d²)·exp(−d) with d = rate·(distance/range)^power, which covers the
half-integer Matérn functions and the power exponential; Cauchy's alone is (1 + 4d)^−¼.
`linalg.covariance` fills matrices from these numbers.
Only an emulator's Matérn, whose smoothness may be 2, needs `separable_matern`.

Numba and PyMC are imported where they are used, since `model_error` starts without either.
"""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Family:
    linear: float  # c₁
    quadratic: float  # c₂
    rate: float  # a Matérn's √(2ν), which makes the papers' range parameter out of a plain one

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """The correlation at u = (distance/range)^power, in NumPy."""
        linear, quadratic = self.linear * self.rate, self.quadratic * self.rate * self.rate
        return (1 + linear * u + quadratic * u**2) * np.exp(-self.rate * u)


FAMILIES = {
    "matern52": Family(1.0, 1 / 3, 5**0.5),
    "matern32": Family(1.0, 0.0, 3**0.5),
    "matern12": Family(0.0, 0.0, 1.0),
    "power_exponential": Family(0.0, 0.0, 1.0),
}
_OF_ANY_ROUGHNESS, _ISOTROPIC = ("stable", "cauchy"), "isotropic_"
NAMES = [
    prefix + family for prefix in ("", _ISOTROPIC) for family in (*FAMILIES, *_OF_ANY_ROUGHNESS)
]


@dataclass(frozen=True)
class Correlation:
    """A `Kernel` at given ranges and power, in the terms of `linalg.covariance`."""

    falloff: np.ndarray
    shape: np.ndarray

    def __call__(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The correlations (m, n) between points (m, p) and (n, p), or boxes (·, 2p)."""
        from .linalg.covariance import cross_correlation

        width = max(rows.shape[1], columns.shape[1])
        rows, columns = (
            np.vstack([x.T, np.zeros((width - x.shape[1], len(x)))]) for x in (rows, columns)
        )
        return cross_correlation(
            np.ascontiguousarray(rows), np.ascontiguousarray(columns), self.falloff, self.shape
        )

    def diagonal(self, points: np.ndarray) -> np.ndarray | float:
        """Each one's correlation with itself, which for a box is below one."""
        if points.shape[1] < len(self.falloff):
            return 1.0
        parts = np.split(points, range(256, len(points), 256))
        return np.concatenate([np.diag(self(part, part)) for part in parts])

    @property
    def is_product(self) -> bool:
        return not self.shape[3]

    def along(self, axis: int) -> "Correlation":
        """One factor of a product."""
        return Correlation(self.falloff[[axis, -1]], self.shape)


@dataclass(frozen=True)
class Kernel:
    """A product over the axes, each with a range, or a function of distance with one range.

    The stable and Cauchy kernels are functions of distance whose power is left to be estimated.
    Unless they are isotropic, they measure the distance along each axis by a range of its own.
    """

    shape: np.ndarray
    rate: float
    isotropic: bool
    free_power: bool

    @classmethod
    def named(cls, name: str) -> "Kernel":
        from ..priors.parameters import unknown_name

        if name not in NAMES:
            raise ValueError(unknown_name("kernel", name, NAMES))
        family = name.removeprefix(_ISOTROPIC)
        isotropic, free = family != name, family in _OF_ANY_ROUGHNESS
        powered = free or family == "power_exponential"
        linear, quadratic, rate = astuple(FAMILIES["power_exponential" if free else family])
        shape = np.array([linear, quadratic, powered, isotropic or free, family == "cauchy"], float)
        return cls(shape, rate, isotropic, free)

    def falloff[T: Any](self, ranges: T, power: T, axes: int) -> T:
        """For ranges (..., 1 or axes) and powers (...), as numbers or in PyTensor."""
        places = np.eye(axes + 1)
        inverse = np.full(axes, self.rate) / ranges
        return inverse @ places[:-1] + power[..., None] * places[-1]

    def at(self, ranges: np.ndarray | float, power: np.ndarray | float, axes: int) -> Correlation:
        return Correlation(self.falloff(np.asarray(ranges), np.asarray(power), axes), self.shape)
