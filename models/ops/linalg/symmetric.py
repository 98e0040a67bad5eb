"""Functions of symmetric positive definite matrices, in NumPy."""

import numpy as np


def symmetric_power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """Return a power of a symmetric matrix that is positive definite but for rounding."""
    values, vectors = np.linalg.eigh(matrix)
    floor = np.finfo(float).eps * values.max(initial=0)
    return (vectors * np.maximum(values, floor) ** exponent) @ vectors.T


def transport_matrix(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the symmetric M with M·source·M = target: optimal transport between two normals."""
    half = symmetric_power(target, 0.5)
    return half @ symmetric_power(half @ source @ half, -0.5) @ half
