"""The Woodbury identity: add a low-rank term BᵀWB to a covariance C that a solver can invert.

The rows of B (r, N) are fixed, and their coefficients have the covariance W, which may be singular.
By Woodbury's identity the sum has the precision C⁻¹ − VᵀV, where V = T·B·C⁻¹, and TᵀT is the
coefficients' posterior covariance.

By Fisher's identity, the gradient in C is its mean over that posterior. So it is the gradient that
C alone has for r + 1 residuals: the residual less the term's posterior mean, and the rows of T·B.
"""

from typing import NamedTuple

import numpy as np

from .density import jitable
from .linalg import lapack


class Update(NamedTuple):
    """The factors of a Woodbury update."""

    gram: np.ndarray  # B·C⁻¹·Bᵀ
    posterior_factor: np.ndarray  # T
    downdate: np.ndarray  # V
    log_determinant: float  # log |C + BᵀWB| − log |C|, or NaN if not positive definite


@jitable
def no_update() -> Update:
    """Return the empty update of a covariance that has no low-rank term."""
    return Update(np.empty((0, 0)), np.empty((0, 0)), np.empty((0, 0)), 0.0)


@jitable
def update(basis: np.ndarray, solved: np.ndarray, prior: np.ndarray) -> Update:
    """Return Woodbury's factors from B, B·C⁻¹ and W."""
    gram = basis @ solved.T
    factor = lapack.semidefinite_factor(prior)
    capacitance = np.eye(len(factor)) + factor @ gram @ factor.T
    log_determinant = lapack.cholesky(capacitance) if np.isfinite(prior).all() else np.nan
    lapack.invert_triangle(capacitance)
    lapack.multiply_by_triangle(capacitance, factor, 1.0, True, True)
    return Update(gram, factor, factor @ solved, log_determinant)


@jitable
def posterior_residuals(residual: np.ndarray, basis: np.ndarray, woodbury: Update) -> np.ndarray:
    """Return the r + 1 residuals whose gradient under C equals the gradient under C + BᵀWB."""
    rows = np.empty((len(basis) + 1, len(residual)))
    deviations = woodbury.posterior_factor @ basis
    lapack.copy(rows[0], residual - (woodbury.downdate @ residual) @ deviations)
    lapack.copy(rows[1:].ravel(), deviations.ravel())
    return rows


@jitable
def logp_and_gradient(
    logp: float, score: np.ndarray, residual: np.ndarray, basis: np.ndarray, woodbury: Update
) -> tuple[float, np.ndarray]:
    """Return the log-density under C + BᵀWB, and its gradient in W.

    ``logp`` is that of the `posterior_residuals` under C, and ``score`` is C⁻¹ times the first.
    """
    basis_score = basis @ score
    explained = woodbury.posterior_factor @ woodbury.gram
    mean = (woodbury.downdate @ residual) @ woodbury.posterior_factor
    logp += (
        (explained * woodbury.posterior_factor).sum()
        - basis_score @ mean
        - woodbury.log_determinant
    ) / 2
    return logp, (np.outer(basis_score, basis_score) - woodbury.gram + explained.T @ explained) / 2


@jitable
def apply_downdate(
    logp: float, gradient: np.ndarray, residual: np.ndarray, downdate: np.ndarray
) -> tuple[float, np.ndarray]:
    """Turn a residual's log-density and gradient under C⁻¹ into those under C⁻¹ − VᵀV."""
    if not len(downdate):
        return logp, gradient
    projection = downdate @ residual
    return logp + projection @ projection / 2, gradient + projection @ downdate
