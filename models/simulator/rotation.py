"""A likelihood with a known covariance, rotated once so that its errors are independent.

Let the errors' covariance be K + σ²·W, with K fixed and W diagonal. The generalised eigenvectors T
of K and W give T·K·Tᵀ = Λ and T·W·Tᵀ = I, so the errors of T·y have the variances Λ + σ² at any σ.
"""

from typing import NamedTuple

import numpy as np
from pytensor.tensor import TensorVariable

from ..core.types import Tensor
from ..ops.kriging import as_shared
from ..ops.reduced_normal import ReducedNormal, design_matrix
from ..ops.woodbury import Basis

_MOST_CONDITION = 1e8  # Beyond this condition number, the smallest eigenvalues are inaccurate.


class RotatedNormal(NamedTuple):
    """The normal of y = level + basis·terms + errors, in the errors' eigenvectors."""

    rotation: np.ndarray  # T
    eigenvalues: np.ndarray  # Λ
    log_jacobian: np.ndarray  # log |T|
    level: np.ndarray
    design: np.ndarray  # (term, n), rotated

    def log_density(
        self, values: TensorVariable, mean: Tensor, variance: Tensor, noise_sd: Tensor
    ) -> TensorVariable:
        """Return the log-density of y. The basis's terms lead ``mean`` and ``variance``."""
        r, n = self.design.shape
        rotation, eigenvalues, log_jacobian, level, design = map(as_shared, self)
        moments = mean[:r], variance[:r], eigenvalues + noise_sd**2
        no_others = np.zeros(n), design, np.zeros((0, n)), 0, np.zeros((0, 0))
        one_group = np.ones((1, 1, r)), np.ones((1, n)), np.array([0, n]), np.arange(r + 1)
        return log_jacobian + ReducedNormal()(
            rotation @ (values - level), *moments, *no_others, *map(as_shared, one_group)
        )


def diagonalise(
    covariance: np.ndarray, inverse_weight: np.ndarray, level: np.ndarray, basis: Basis
) -> RotatedNormal | None:
    """Diagonalise K and W together, or return None if K is too ill-conditioned for that."""
    scale = 1 / np.sqrt(inverse_weight)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    if eigenvalues[-1] > _MOST_CONDITION * eigenvalues[0]:
        return None
    rotation = np.ascontiguousarray(eigenvectors.T * scale)
    design = design_matrix(basis) @ rotation.T
    return RotatedNormal(rotation, eigenvalues, np.array(np.log(scale).sum()), level, design)
