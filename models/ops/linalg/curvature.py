"""The curvature of a log-density, by finite differences of its gradient."""

from collections.abc import Callable

import numpy as np


def principal_curvatures(
    gradients: Callable[[np.ndarray], np.ndarray],
    point: np.ndarray,
    basis: np.ndarray,
    step: float,
    *,
    central: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigendecomposition of minus the Hessian in z, at ``point + basis @ z``.

    ``gradients`` takes points (m, d) and returns (m, d), and ``basis`` is (d, k). A one-sided
    difference steps backward where the gradient is NaN, and takes a curvature of 1 if both fail.
    """
    moves = step * basis.T
    if central:
        ahead, behind = np.split(gradients(point + np.vstack([moves, -moves])), 2)
        hessian = (behind - ahead) @ basis / (2 * step)
    else:
        here, ahead = np.split(gradients(np.vstack([point, point + moves])), [1])
        differences = here - ahead
        if (outside := np.isnan(differences).any(axis=1)).any():
            differences[outside] = gradients(point - moves[outside]) - here
        hessian = differences @ basis / step
        hessian = np.where(np.isnan(hessian), np.eye(len(moves)), hessian)
    return np.linalg.eigh((hessian + hessian.T) / 2)
