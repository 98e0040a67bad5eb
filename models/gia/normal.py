"""The measurements' normal distribution at one value of the hyperparameters."""

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ..ops.field_normal import FieldPosterior

_COLUMNS_AT_ONCE = 128
_MOST_LANCZOS_STEPS = 600


class FieldNormal:
    """The first ``size`` rows of a posterior, given the rest, as an ``ObservationNormal``.

    Their conditional precision is a corner of the whole one, so all of this is exact.
    """

    def __init__(self, posterior: FieldPosterior, size: int) -> None:
        self._posterior, self._size = posterior, size

    def score(self) -> np.ndarray:
        return self._posterior.weighted_residual[: self._size]

    def precision_diagonal(self) -> np.ndarray:
        return self._posterior.precision_diagonal[: self._size]

    def precision_block(self, index: np.ndarray) -> np.ndarray:
        index = np.arange(self._size)[index]
        block = np.empty((index.size, index.size))
        for start in range(0, index.size, _COLUMNS_AT_ONCE):
            chosen = slice(start, start + _COLUMNS_AT_ONCE)
            block[:, chosen] = self._precision_times(
                np.equal.outer(np.arange(self._size), index[chosen])
            )[index]
        return block

    def whitened(self) -> np.ndarray:
        """The symmetric whitening, which keeps each residual with its own station.

        With N the noise and P = N^½ C⁻¹ N^½, it is P^(−½) N^½ C⁻¹r. Lanczos's iteration applies
        that power with sparse solves, where a Cholesky factor of C would be dense.
        """
        noise_sd = np.sqrt(self._posterior.noise[: self._size])
        start = noise_sd * self.score()
        if (length := np.linalg.norm(start)) == 0:
            return start
        steps = min(self._size, _MOST_LANCZOS_STEPS)
        basis, diagonal, beside = np.zeros((steps + 1, self._size)), [], []
        basis[0], previous = start / length, np.zeros(0)
        for step in range(steps):
            known = basis[: step + 1]
            vector = noise_sd * self._precision_times(noise_sd * basis[step])
            diagonal.append(vector @ basis[step])
            for _ in range(2):  # once is not enough to stay orthogonal
                vector -= (known @ vector) @ known
            beside.append(np.linalg.norm(vector))
            exhausted = beside[-1] < 1e-12 or step == steps - 1
            if exhausted or step % 10 == 9:
                values, vectors = eigh_tridiagonal(diagonal, beside[:-1])
                weights = length * vectors @ (vectors[0] / np.sqrt(values))
                change = weights - np.pad(previous, (0, weights.size - previous.size))
                if exhausted or np.linalg.norm(change) < 1e-5 * np.linalg.norm(weights):
                    break
                previous = weights
            basis[step + 1] = vector / beside[-1]
        return weights @ known

    def _precision_times(self, right: np.ndarray) -> np.ndarray:
        padded = np.zeros((self._posterior.noise.size, *right.shape[1:]))
        padded[: self._size] = right
        return self._posterior.precision_times(padded)[: self._size]
