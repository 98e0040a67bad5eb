"""The observations' normal distribution at one input, for checks and for prediction."""

from functools import cached_property

import numpy as np
from scipy import linalg

from ..emulation.projection import Projection
from ..ops.reduced_normal import reduced_normal


class EmulatedNormal:
    """Values (n,) of a projection whose loadings have this mean and variance (k, mode), in noise.

    The covariance is D + F·Fᵀ with F = projection.matrix·root, and no n × n matrix is formed.
    """

    def __init__(
        self,
        projection: Projection,
        values: np.ndarray,
        mean: np.ndarray,
        variance: np.ndarray,
        noise: np.ndarray,
    ) -> None:
        self._projection, self._values, self._modes = projection, values, projection.modes
        self._mean, self._variance, self._noise = mean, variance, noise

    def score(self) -> np.ndarray:
        return -self._gradients[1]

    def precision_diagonal(self) -> np.ndarray:
        return self.score() ** 2 - 2 * self._gradients[4]

    def precision_block(self, index: np.ndarray) -> np.ndarray:
        strength, axes = self._spectrum
        part = self._projection.matrix[index] @ (axes / np.sqrt(1 + strength))
        part /= self._noise[index, None]
        return np.diag(1 / self._noise[index]) - part @ part.T

    def whitened(self) -> np.ndarray:
        """By the symmetric root, so that each residual stays with its own observation."""
        strength, axes = self._spectrum
        matrix, roots = self._projection.matrix, np.sqrt(1 + strength)
        along = axes.T @ (matrix.T @ (self._residual / self._noise))
        explained = matrix @ (axes @ (along / (roots * (1 + roots))))
        return (self._residual - explained) / np.sqrt(self._noise)

    def updated_loadings(self) -> tuple[np.ndarray, np.ndarray]:
        """Mean (k·time,) and covariance of the loadings, given the values."""
        strength, axes = self._spectrum
        mean = self._modes @ (self._mean + self._variance * self._gradients[2])[..., None]
        return mean.ravel(), (axes / (1 + strength)) @ axes.T

    @cached_property
    def _gradients(self) -> tuple:
        at = self._projection
        moments = self._mean, self._variance, self._noise
        centred = self._values - at.offset
        return reduced_normal(centred, *moments, self._modes, at.rows, at.step, at.fraction)

    @cached_property
    def _residual(self) -> np.ndarray:
        loadings = (self._modes @ self._mean[..., None]).ravel()
        return self._values - self._projection.offset - self._projection.matrix @ loadings

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues of FᵀD⁻¹F, and its eigenvectors times root."""
        matrix = self._projection.matrix
        root = linalg.block_diag(*(self._modes * np.sqrt(self._variance)[:, None]))
        root = root[:, self._variance.ravel() > 0]
        strength, axes = np.linalg.eigh(root.T @ ((matrix.T / self._noise) @ matrix @ root))
        return strength.clip(0), root @ axes
