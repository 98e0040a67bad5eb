"""The EOFs of a set of runs, and what they miss in runs that are held out."""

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
        self._energy = singular**2 / ((runs - 1) * times)

    def variance_left_out(self, count: int) -> np.ndarray:
        """The variance (place,) that the first ``count`` EOFs miss in these runs."""
        runs, times, _ = self.anomalies.shape
        later = self._energy[count : len(self.patterns)] @ self.patterns[count:] ** 2
        return later + self._beyond_candidates / ((runs - 1) * times)

    def missed(self, count: int) -> np.ndarray:
        """What ``count`` EOFs of the other runs miss in each run, (run, time, place).

        With few runs, this is far more than they miss in their own.
        """
        spanned = np.empty_like(self.loadings)
        for fold, (held, axes) in enumerate(self._folds):
            unspanned = held - held @ axes[:count].T @ axes[:count]
            runs = self.loadings[own := self._fold_of == fold]
            spanned[own] = runs - unspanned.reshape(runs.shape)
        return self.anomalies - spanned @ self.patterns

    def stands_out(self, index: int) -> bool:
        """Whether new runs vary along this EOF much more than white noise would."""
        along, beyond = 0.0, 0.0
        for held, axes in self._folds:
            if index >= len(axes):  # Too few runs to tell.
                return True
            projected = held @ axes[: index + 1].T
            along += np.sum(projected[:, -1] ** 2)
            beyond += np.sum(held**2) - np.sum(projected**2)
        beyond += self._beyond_candidates.sum()
        directions = np.count_nonzero(self.patterns.any(axis=0)) - index - 1
        return bool(along * directions >= 3 * beyond)

    @cached_property
    def _beyond_candidates(self) -> np.ndarray:
        residuals = self.anomalies - self.loadings @ self.patterns
        return np.einsum("rtp,rtp->p", residuals, residuals)

    @cached_property
    def _fold_of(self) -> np.ndarray:
        """Runs are dealt by the size of their anomalies, so that their order does not matter."""
        return np.argsort(np.argsort(np.linalg.norm(self.loadings, axis=(1, 2)))) % _FOLDS

    @cached_property
    def _folds(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each fold, its loadings about the other runs' mean, and those runs' own EOFs."""
        runs, _, rank = self.loadings.shape
        folds = []
        for fold in range(min(_FOLDS, runs)):
            held = self._fold_of == fold
            centred = self.loadings - self.loadings[~held].mean(axis=0)
            _, singular, axes = np.linalg.svd(centred[~held].reshape(-1, rank), full_matrices=False)
            folds.append((centred[held].reshape(-1, rank), axes[singular > 1e-13 * singular[0]]))
        return folds
