"""Adding a term of low rank, BᵀWB, to a covariance C that a solver can already invert.

The rows of B (r, N) are fixed, and their coefficients have the covariance W, which may be singular.
By Woodbury's identity the sum has the precision C⁻¹ − VᵀV, where V = T·B·C⁻¹, and TᵀT is the
coefficients' posterior covariance.

By Fisher's identity, the gradient in C is its mean over that posterior. So it is the gradient that
C alone has for r + 1 residuals: what the coefficients' mean leaves, and the rows of T·B.
"""

from typing import NamedTuple

import numpy as np

from .density import glue
from .linalg import lapack


class Update(NamedTuple):
    gram: np.ndarray  # B·C⁻¹·Bᵀ
    root: np.ndarray  # T
    reduction: np.ndarray  # V
    log_determinant: float  # what the term adds to it; NaN if the sum is not positive definite


@glue
def absent() -> Update:
    return Update(np.empty((0, 0)), np.empty((0, 0)), np.empty((0, 0)), 0.0)


@glue
def update(basis: np.ndarray, solved: np.ndarray, prior: np.ndarray) -> Update:
    """Return Woodbury's factors from B, B·C⁻¹ and W."""
    gram, root = basis @ solved.T, lapack.semidefinite_root(prior)
    inner = np.eye(len(root)) + root @ gram @ root.T
    log_determinant = lapack.cholesky(inner) if np.isfinite(prior).all() else np.nan
    lapack.invert_triangle(inner)
    lapack.multiply_by_triangle(inner, root, 1.0, True, True)
    return Update(gram, root, root @ solved, log_determinant)


@glue
def posterior_rows(residual: np.ndarray, basis: np.ndarray, known: Update) -> np.ndarray:
    """Return the r + 1 residuals whose gradient under C is that of the sum."""
    rows = np.empty((len(basis) + 1, len(residual)))
    spread = known.root @ basis
    lapack.copy(rows[0], residual - (known.reduction @ residual) @ spread)
    lapack.copy(rows[1:].ravel(), spread.ravel())
    return rows


@glue
def completed(
    logp: float, score: np.ndarray, residual: np.ndarray, basis: np.ndarray, known: Update
) -> tuple[float, np.ndarray]:
    """Return the sum's log-density and its gradient in W.

    ``logp`` is that of the `posterior_rows` under C, and ``score`` is C⁻¹ times the first of them.
    """
    pull, explained = basis @ score, known.root @ known.gram
    mean = (known.reduction @ residual) @ known.root
    logp += ((explained * known.root).sum() - pull @ mean - known.log_determinant) / 2
    return logp, (np.outer(pull, pull) - known.gram + explained.T @ explained) / 2


@glue
def reduced(
    logp: float, gradient: np.ndarray, residual: np.ndarray, reduction: np.ndarray
) -> tuple[float, np.ndarray]:
    """Turn a residual's log-density and gradient under C⁻¹ into those under C⁻¹ − VᵀV."""
    if not len(reduction):
        return logp, gradient
    along = reduction @ residual
    return logp + along @ along / 2, gradient + along @ reduction
