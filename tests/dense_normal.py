"""The plain `ObservationNormal`, which every structured form is tested against."""

import numpy as np
from scipy import linalg


class DenseNormal:
    def __init__(self, residual: np.ndarray, covariance: np.ndarray) -> None:
        self._residual = residual
        self._root = linalg.cholesky(covariance, lower=True)
        self._precision = linalg.cho_solve((self._root, True), np.eye(len(residual)))

    def score(self) -> np.ndarray:
        return self._precision @ self._residual

    def precision_diagonal(self) -> np.ndarray:
        return np.diag(self._precision)

    def precision_block(self, index: np.ndarray) -> np.ndarray:
        return self._precision[np.ix_(index, index)]

    def whitened(self) -> np.ndarray:
        return linalg.solve_triangular(self._root, self._residual, lower=True)
