"""Scales on which a bounded output is emulated, so that predictions keep within its bounds."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable
from scipy import special

# "log", or the two bounds of a logit.
type TransformSpec = Literal["log"] | tuple[float, float] | None

# The trapezoid rule for a standard normal. Unlike Gauss-Hermite, it copes with a steep logistic.
_NODES = np.linspace(-7, 7, 57)
_WEIGHTS = special.softmax(-(_NODES**2) / 2)


@dataclass(frozen=True)
class Transform:
    """A bijection from the outputs between ``low`` and ``high`` to the real line.

    It is the identity without bounds, a logarithm with the lower one, and a logit with both.
    """

    low: float | None = None
    high: float | None = None

    @classmethod
    def of(cls, spec: object) -> Self:
        """Build the transform from a user's argument, or from `spec`."""
        if spec is None:
            return cls()
        if isinstance(spec, str) and spec == "log":
            return cls(0.0)
        try:
            ends = np.array(spec, float)
        except (TypeError, ValueError):
            ends = np.zeros(0)
        if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] >= ends[1]:
            raise ValueError(
                f"transform is {spec!r}. Give 'log' for a positive output, or finite bounds "
                "(low, high) with low < high for one that lies between them."
            )
        return cls(*ends.tolist())

    @property
    def spec(self) -> TransformSpec:
        if self.low is None:
            return None
        return "log" if self.high is None else (self.low, self.high)

    def __bool__(self) -> bool:
        return self.low is not None

    def __str__(self) -> str:
        if self.high is None:
            return "log" if self else "identity"
        return f"logit from {self.low:g} to {self.high:g}"

    def forward(self, values: ArrayLike) -> np.ndarray:
        values = np.asarray(values, float)
        if self.low is None:
            return values
        return np.log(values - self.low) - (0 if self.high is None else np.log(self.high - values))

    def slope(self, values: ArrayLike) -> np.ndarray:
        """Return the derivative of `forward`, at values in the user's units."""
        values = np.asarray(values, float)
        if self.low is None:
            return np.ones_like(values)
        return 1 / (values - self.low) + (0 if self.high is None else 1 / (self.high - values))

    def inverse[T: (np.ndarray, TensorVariable)](self, values: T) -> T:
        """Map transformed values back to the user's units, in NumPy or PyTensor."""
        if self.low is None:
            return values
        symbolic = isinstance(values, TensorVariable)
        if self.high is None:
            return self.low + (pt.exp if symbolic else np.exp)(values)
        share = (pt.sigmoid if symbolic else special.expit)(values)
        return self.low + np.float64(self.high - self.low) * share

    def moments(self, mean: ArrayLike, sd: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and sd in the user's units: log-normal or logit-normal moments."""
        mean, sd = np.asarray(mean, float), np.asarray(sd, float)
        if self.low is None:
            return mean, sd
        if self.high is None:
            with np.errstate(over="ignore"):
                centre = np.exp(mean + sd**2 / 2)
                return self.low + centre, centre * np.sqrt(np.expm1(sd**2))
        # Integrate from the nearer bound and about the median, lest a small sd be lost to rounding.
        near = -np.abs(mean)
        median = special.expit(near)
        first, second = np.zeros(()), np.zeros(())
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            deviation = special.expit(near + node * sd) - median
            first, second = first + weight * deviation, second + weight * deviation**2
        span = self.high - self.low
        gap = span * (median + first)
        centre = np.where(mean > 0, self.high - gap, self.low + gap)
        return centre, span * np.sqrt((second - first**2).clip(0))

    def check(self, values: ArrayLike, owner: str) -> None:
        """Refuse values on or beyond the bounds. ``owner`` names them, and begins the message."""
        if self.low is None:
            return
        values = np.asarray(values, float)
        outside = (values <= self.low) | (values >= (np.inf if self.high is None else self.high))
        if not outside.any():
            return
        need, remedy = "positive", "emulate without the transform"
        if self.high is not None:
            need, remedy = f"strictly between {self.low:g} and {self.high:g}", "widen the bounds"
        raise ValueError(
            f"{owner} must be {need} for transform={self.spec!r}, but {outside.sum()} of "
            f"{values.size} values are not, such as {values[outside].flat[0]:g}. Mask them with "
            f"NaN, or {remedy}."
        )
