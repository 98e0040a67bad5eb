"""The EOFs (principal components) of a set of runs, and their cross-validated truncation error."""

from functools import cached_property

import numpy as np
from scipy import linalg

_FOLDS = 8
_CANDIDATES = 100  # Cross-validation works within the span of this many EOFs.


class Decomposition:
    """Leading EOFs of ``values`` (run, time, place), about their ``mean`` over the runs.

    Attributes
    ----------
    patterns : (r, place), orthonormal
    loadings : (run, time, r), for the EOFs above rounding error in numbers of size ``magnitude``
    """

    def __init__(self, values: np.ndarray, magnitude: float, at_least: int) -> None:
        # Subtracting a run first leaves exact zeros where nothing varies.
        self.anomalies = anomalies = np.subtract(values, values[0], order="C")
        shift = anomalies.mean(axis=0)
        anomalies -= shift
        self.mean = values[0] + shift
        runs, times, places = anomalies.shape
        flat = anomalies.reshape(-1, places)
        left, singular, right = linalg.svd(flat.T, full_matrices=False, check_finite=False)
        rank = int(np.sum(singular > 1e-14 * magnitude * np.sqrt(flat.size)))
        # An output that never varies keeps one EOF, of zeros, so that no caller has a special case.
        kept = np.clip(rank, 1, max(_CANDIDATES, at_least))
        self.patterns = left[:, :kept].T * (rank > 0)
        self.patterns[:, ~flat.any(axis=0)] = 0.0
        self.loadings = (right[:kept].T * singular[:kept]).reshape(runs, times, kept) * (rank > 0)
        if not rank:
            self.anomalies = np.zeros_like(anomalies)
        self._eigenvalues = singular**2 / ((runs - 1) * times)

    def truncation_variance(self, count: int) -> np.ndarray:
        """Return the variance (place,) that the first ``count`` EOFs miss in these runs."""
        runs, times, _ = self.anomalies.shape
        later = self._eigenvalues[count : len(self.patterns)] @ self.patterns[count:] ** 2
        return later + self._squares_beyond_candidates / ((runs - 1) * times)

    def held_out_residuals(self, count: int) -> np.ndarray:
        """Return each run's residuals (run, time, place) from ``count`` EOFs of the other folds.

        With few runs, these are far larger than the in-sample residuals.
        """
        spanned = np.empty_like(self.loadings)
        for fold, (held_out, axes) in enumerate(self._folds):
            unspanned = held_out - held_out @ axes[:count].T @ axes[:count]
            in_fold = self._fold_of == fold
            runs = self.loadings[in_fold]
            spanned[in_fold] = runs - unspanned.reshape(runs.shape)
        return self.anomalies - spanned @ self.patterns

    def exceeds_noise(self, index: int) -> bool:
        """Tell whether held-out runs vary along this EOF much more than white noise would."""
        along, beyond = 0.0, 0.0
        for held_out, axes in self._folds:
            if index >= len(axes):  # Too few runs to tell.
                return True
            projected = held_out @ axes[: index + 1].T
            along += np.sum(projected[:, -1] ** 2)
            beyond += np.sum(held_out**2) - np.sum(projected**2)
        beyond += self._squares_beyond_candidates.sum()
        directions = np.count_nonzero(self.patterns.any(axis=0)) - index - 1
        return bool(along * directions >= 3 * beyond)

    @cached_property
    def _squares_beyond_candidates(self) -> np.ndarray:
        residuals = self.anomalies - self.loadings @ self.patterns
        return np.einsum("rtp,rtp->p", residuals, residuals)

    @cached_property
    def _fold_of(self) -> np.ndarray:
        """Each run's fold, assigned by the size of its anomaly so that order does not matter."""
        return np.argsort(np.argsort(np.linalg.norm(self.loadings, axis=(1, 2)))) % _FOLDS

    @cached_property
    def _folds(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each fold's loadings about the other runs' mean, and the EOFs of those other runs."""
        runs, _, rank = self.loadings.shape
        folds = []
        for fold in range(min(_FOLDS, runs)):
            held_out = self._fold_of == fold
            centred = self.loadings - self.loadings[~held_out].mean(axis=0)
            training = centred[~held_out].reshape(-1, rank)
            _, singular, axes = np.linalg.svd(training, full_matrices=False)
            axes = axes[singular > 1e-13 * singular[0]]
            folds.append((centred[held_out].reshape(-1, rank), axes))
        return folds
