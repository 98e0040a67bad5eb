"""The correlation functions that a user can name."""

from dataclasses import dataclass

import numpy as np

from ..ops.correlation import cross_correlation
from ..priors.parameters import unknown_name

# c₁, c₂, and the factor √(2ν) that makes the paper's range parameter out of a plain one.
_FAMILIES = {
    "matern52": (1.0, 1 / 3, np.sqrt(5)),
    "matern32": (1.0, 0.0, np.sqrt(3)),
    "matern12": (0.0, 0.0, 1.0),
    "power_exponential": (0.0, 0.0, 1.0),
}
_ISOTROPIC = "isotropic_"
NAMES = [*_FAMILIES, *(_ISOTROPIC + family for family in _FAMILIES)]


@dataclass(frozen=True)
class Kernel:
    """A product over the axes, each with a range, or a function of distance with one range."""

    shape: np.ndarray
    rate: float

    @classmethod
    def named(cls, name: str, power: float) -> "Kernel":
        if name not in NAMES:
            raise ValueError(unknown_name("kernel", name, NAMES))
        if not 0 < power <= 2:
            raise ValueError(f"power is {power}, but a power exponential needs 0 < power ≤ 2.")
        family = name.removeprefix(_ISOTROPIC)
        linear, quadratic, rate = _FAMILIES[family]
        exponent = power if family == "power_exponential" else 1.0
        return cls(np.array([linear, quadratic, exponent, family != name], float), float(rate))

    @property
    def isotropic(self) -> bool:
        return bool(self.shape[3])

    def correlation(self, rows: np.ndarray, columns: np.ndarray, ranges: np.ndarray) -> np.ndarray:
        """The correlations (m, n) between points (m, p) and (n, p)."""
        inverse = np.full(rows.shape[1], self.rate) / ranges
        return cross_correlation(rows.T.copy(), columns.T.copy(), inverse, self.shape)
