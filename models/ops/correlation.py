"""The families of correlation functions, and their names in every model.

Each is (1 + c₁d + c₂d²)·exp(−d) with d = rate·(distance/range)^power, which covers the
half-integer Matérn functions and the power exponential. `linalg.covariance` fills matrices from
these numbers. Only an emulator's Matérn, whose smoothness may be 2, needs `separable_matern`.

Numba and PyMC are imported where they are used, since `model_error` starts without either.
"""

from dataclasses import astuple, dataclass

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
_ISOTROPIC = "isotropic_"
NAMES = [*FAMILIES, *(_ISOTROPIC + family for family in FAMILIES)]


@dataclass(frozen=True)
class Kernel:
    """A product over the axes, each with a range, or a function of distance with one range."""

    shape: np.ndarray  # c₁, c₂, power, isotropic
    rate: float

    @classmethod
    def named(cls, name: str, power: float) -> "Kernel":
        from ..priors.parameters import unknown_name

        if name not in NAMES:
            raise ValueError(unknown_name("kernel", name, NAMES))
        if not 0 < power <= 2:
            raise ValueError(f"power is {power}, but a power exponential needs 0 < power ≤ 2.")
        family = name.removeprefix(_ISOTROPIC)
        linear, quadratic, rate = astuple(FAMILIES[family])
        exponent = power if family == "power_exponential" else 1.0
        return cls(np.array([linear, quadratic, exponent, family != name], float), rate)

    @property
    def isotropic(self) -> bool:
        return bool(self.shape[3])

    def correlation(self, rows: np.ndarray, columns: np.ndarray, ranges: np.ndarray) -> np.ndarray:
        """The correlations (m, n) between points (m, p) and (n, p)."""
        from .linalg.covariance import cross_correlation

        inverse = np.full(rows.shape[1], self.rate) / ranges
        return cross_correlation(rows.T.copy(), columns.T.copy(), inverse, self.shape)
