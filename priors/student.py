"""Student's t errors as a scale mixture of normals: each variance has an unknown inflation.

If λ ~ InverseGamma(ν/2, ν/2) and ε ~ N(0, λs²), then ε/s has Student's t distribution with ν
degrees of freedom. Given all the others, an observation is a normal part plus that ε, so its λ
can be integrated out on a grid.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy import special

INFLATION = "noise_inflation"
DEGREES = 4.0
VARIANCE = DEGREES / (DEGREES - 2)  # of ε/s
ERRORS = ("normal", "student")

_GRID = np.exp(np.arange(-3.0, 30.0, 0.5))
_LOG_PRIOR = special.log_softmax(-DEGREES / 2 * (np.log(_GRID) + 1 / _GRID))
# Without damping, the λ of neighbours that disagree would oscillate together.
_DAMPING = 0.75
_TOLERANCE = 0.03  # on the greatest change in a leave-one-out error's log-variance


def inflation_variable(dim: str, size: int) -> TensorVariable:
    """Add each observation's λ to the model that is being built."""
    pm.modelcontext(None).add_coord(dim, range(size))
    return pm.InverseGamma(INFLATION, DEGREES / 2, DEGREES / 2, dims=(dim,))


class LeftOut(NamedTuple):
    """The leave-one-out errors: each observation's, when it is predicted from all the others."""

    error: np.ndarray
    normal: np.ndarray  # the variance of its normal part
    noise: np.ndarray  # s²

    @classmethod
    def of(
        cls, error: np.ndarray, variance: np.ndarray, noise: np.ndarray, inflation: np.ndarray
    ) -> "LeftOut":
        """Split off the normal part of each error's ``variance`` at a given ``inflation``."""
        return cls(error, np.maximum(variance - noise * inflation, 0), noise)

    @property
    def variance(self) -> np.ndarray:
        return self.normal + VARIANCE * self.noise

    def log_density(self) -> np.ndarray:
        return special.logsumexp(self._log_joint(), axis=-1)

    def normal_score(self) -> np.ndarray:
        """Return the standard normal quantile that has each error's tail probability."""
        tails = special.log_ndtr(-abs(self.error[..., None]) / np.sqrt(self._variances()))
        tail = special.logsumexp(tails + _LOG_PRIOR, axis=-1)
        return -np.sign(self.error) * special.ndtri_exp(tail)

    def inflation(self) -> np.ndarray:
        """Return the one λ at which normal noise has the same expected share of the error."""
        weights = special.softmax(self._log_joint(), axis=-1) / self._variances()
        return weights @ _GRID / weights.sum(-1)

    def _variances(self) -> np.ndarray:
        return self.normal[..., None] + self.noise[..., None] * _GRID

    def _log_joint(self) -> np.ndarray:
        variances = self._variances()
        deviances = self.error[..., None] ** 2 / variances + np.log(2 * np.pi * variances)
        return _LOG_PRIOR - deviances / 2


def converged_inflation(
    left_out: Callable[[np.ndarray], LeftOut], inflation: np.ndarray, most: int
) -> tuple[np.ndarray, bool]:
    """Update every λ by damped fixed-point iteration, at ``most`` so many times.

    Return the λ, and whether they converged.
    """
    for _ in range(most):
        errors = left_out(inflation)
        target = errors.inflation()
        before, after = (errors.normal + errors.noise * factor for factor in (inflation, target))
        inflation = inflation * (target / inflation) ** _DAMPING
        if abs(np.log(after / before)).max() < _TOLERANCE:
            return inflation, True
    return inflation, False
