"""The observations' normal distribution at one draw, as checks and comparisons need it."""

from typing import Protocol

import numpy as np
from scipy import linalg


class ObservationNormal(Protocol):
    """N observations y ~ N(m, C), in the order of the observed variable."""

    def score(self) -> np.ndarray:
        """C⁻¹(y − m), shape (N,)."""

    def precision_diagonal(self) -> np.ndarray:
        """The diagonal of C⁻¹, shape (N,)."""

    def precision_block(self, index: np.ndarray) -> np.ndarray:
        """C⁻¹ at the rows and columns ``index``."""

    def whitened(self) -> np.ndarray:
        """Residuals, shape (N,), that are independent standard normals if the model is right."""


def leave_one_out(normal: ObservationNormal) -> np.ndarray:
    """log p(yᵢ | the rest) for each i (Bürkner, Gabry and Vehtari 2021)."""
    precision = normal.precision_diagonal()
    return 0.5 * (np.log(precision / (2 * np.pi)) - normal.score() ** 2 / precision)


def leave_groups_out(normal: ObservationNormal, groups: list[np.ndarray]) -> np.ndarray:
    """log p(y[group] | the rest) for each group of indices."""
    score, densities = normal.score(), []
    for group in groups:
        root = linalg.cholesky(normal.precision_block(group), lower=True)
        white = linalg.solve_triangular(root, score[group], lower=True)
        densities.append(np.log(np.diag(root) / np.sqrt(2 * np.pi)).sum() - white @ white / 2)
    return np.array(densities)


class IndependentNormals:
    """Independent groups of observations, each with its places among them all."""

    def __init__(self, groups: list[tuple[ObservationNormal, np.ndarray]]) -> None:
        self._groups = groups
        self._order = np.argsort(np.concatenate([rows for _, rows in groups]))

    def score(self) -> np.ndarray:
        return np.concatenate([normal.score() for normal, _ in self._groups])[self._order]

    def precision_diagonal(self) -> np.ndarray:
        parts = [normal.precision_diagonal() for normal, _ in self._groups]
        return np.concatenate(parts)[self._order]

    def precision_block(self, index: np.ndarray) -> np.ndarray:
        block = np.zeros((len(index), len(index)))
        for normal, rows in self._groups:
            _, places, own = np.intersect1d(index, rows, return_indices=True)
            block[np.ix_(places, places)] = normal.precision_block(own)
        return block

    def whitened(self) -> np.ndarray:
        return np.concatenate([normal.whitened() for normal, _ in self._groups])[self._order]
