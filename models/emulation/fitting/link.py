"""The factor ρ(s) between one fidelity and the next."""

from itertools import product

import numpy as np
from scipy import linalg, special

from ...ops.separable_matern import correlation, cross_correlation
from ..loadings import Sample

# The grid of correlations and ridges over which ρ is averaged.
_RANGES = (0.125, 0.5, 2.0, 8.0, 32.0, 256.0)
_NUGGETS = (0.0, 1e-3, 1.0)
# Up to 1, at which ρ − 1 is expected to do as much as δ. Stronger ones all say that ρ is 1, which
# is the additive link, and a few runs could never outweigh them.
_RIDGES = 10.0 ** np.arange(-10, 0.5)
_STRONG_RIDGES = np.array([1.0, 10.0, 100.0])
_MOST_VALUES = 100_000  # The grid's weights use evenly spaced places with about so many values.


class _Regression:
    """A GLS ridge regression of high − low on low at each place, under one correlation."""

    def __init__(
        self, sample: Sample, length: float, nugget: float, low: np.ndarray, excess: np.ndarray
    ) -> None:
        nugget = max(nugget, 1e-13 * len(sample.inputs))  # Above rounding error.
        self.sample, self.length, self.nugget = sample, length, nugget
        trend = sample.regressors(sample.inputs)
        self.points = np.ascontiguousarray(sample.design() / length)
        self.correlation = correlation(self.points, sample.table())
        self.correlation += nugget * np.eye(len(trend))
        contrasts = linalg.null_space(trend.T)
        # In units of δ's variance between these runs, so that a ridge means the same at any range.
        self.unit = np.trace(contrasts.T @ self.correlation @ contrasts) / contrasts.shape[1]
        self.correlation /= self.unit
        cholesky = linalg.cholesky(contrasts.T @ self.correlation @ contrasts, lower=True)
        self.whitening = linalg.solve_triangular(cholesky, contrasts.T, lower=True)
        self.log_determinant = 2 * np.log(np.diag(cholesky)).sum()
        x, y = (np.tensordot(self.whitening, values, 1) for values in (low, excess))
        self.xx = np.mean(np.sum(x * x, axis=0), axis=0)
        self.xy = np.mean(np.sum(x * y, axis=0), axis=0)
        self.yy = np.mean(np.sum(y * y, axis=0), axis=0)

    def slope(self, ridge: float) -> np.ndarray:
        return self.xy / (self.xx + ridge)

    def squares(self, ridge: float) -> np.ndarray:
        """Return the residual sum of squares (place,), including the ridge penalty."""
        return np.maximum(self.yy - self.xy * self.slope(ridge), 1e-13 * self.yy + 1e-300)

    def log_likelihood(self, ridge: float) -> float:
        """Return the mean log marginal likelihood of a place: neighbours are not independent."""
        misfit = len(self.whitening) * np.log(self.squares(ridge)) + np.log1p(self.xx / ridge)
        return -(misfit.mean() + self.log_determinant) / 2

    def kriging(self, inputs: np.ndarray) -> tuple[np.ndarray, float]:
        """Return kriging weights (m, n) for δ at the inputs, and the mean variance over δ's."""
        sample = self.sample
        points = np.ascontiguousarray(sample.to_unit(inputs) / self.length)
        cross = cross_correlation(points, self.points, sample.table()) / self.unit
        weights = sample.regressors(inputs) @ np.linalg.pinv(sample.regressors(sample.inputs))
        weights += (cross - weights @ self.correlation) @ self.whitening.T @ self.whitening
        variance = np.sum(weights * (weights @ self.correlation - 2 * cross), axis=1)
        return weights, max((1 + self.nugget) / self.unit + variance.mean(), self.nugget)


def estimate_scale(
    sample: Sample, low: np.ndarray, high: np.ndarray, inputs: np.ndarray, cheap: np.ndarray
) -> tuple[np.ndarray, float]:
    """Estimate ρ(s) in high = ρ(s)·low + δ, where both are (n, time, place) at the sample.

    At each place this is a regression through a few runs, whose errors δ are smooth in the inputs.
    So it is generalised least squares (Le Gratiet 2013), with ρ drawn towards 1 by a ridge. The
    places share the errors' correlation and the ridge. A few runs cannot pin those down, so the
    result is averaged over a grid of them, weighted by likelihood.

    ``cheap`` (m, time, place) holds all the runs of the lower fidelity, at ``inputs`` (m, d).
    Returns ρ (place,), and the factor by which not knowing it multiplies δ's predictive variance.
    """
    spread = np.sqrt(cheap.var(axis=0).mean(axis=0))
    varies = (spread > 1e-12 * np.abs(cheap).max(axis=(0, 1))) & np.ptp(high - low, axis=0).any(0)
    factor = np.ones(len(spread))
    if not varies.any():
        return factor, 1.0
    spread = spread[varies]
    centre = low[..., varies].mean(axis=0)
    excess = (high - low)[..., varies]
    excess -= excess.mean(axis=0)
    low = (low[..., varies] - centre) / spread
    subset = slice(None, None, 1 + low.size // _MOST_VALUES)
    cheap = (cheap[..., np.flatnonzero(varies)[subset]] - centre[:, subset]) / spread[subset]

    trials = [
        _Regression(
            sample, length * sample.diagonal(), nugget, low[..., subset], excess[..., subset]
        )
        for length, nugget in product(_RANGES, _NUGGETS)
    ]
    if len(trials[0].whitening) > 1:
        ridges = _RIDGES
        weights = special.softmax([[t.log_likelihood(ridge) for ridge in ridges] for t in trials])
    else:
        # One difference fits any ρ exactly. It is shared with δ, lest ρ go wild where low is alike.
        ridges, weights = _STRONG_RIDGES, np.ones((len(trials), len(_STRONG_RIDGES)))
    weights[weights < 1e-2 * weights.max()] = 0.0
    weights /= weights.sum()

    slope = np.zeros(len(spread))
    likely = [(trial, row) for trial, row in zip(trials, weights, strict=True) if row.any()]
    for trial, row in likely:
        all_places = _Regression(sample, trial.length, trial.nugget, low, excess)
        slope += row @ [all_places.slope(ridge) for ridge in ridges]
    factor[varies] += slope / spread

    # Compare δ's error over the cheap design with ρ uncertain and with ρ taken as known.
    # The mean is geometric, since Student's t allows for the tails later.
    log_inflation = 0.0
    for trial, row in likely:
        predictor, variance = trial.kriging(inputs)
        prediction_mse = np.mean(
            (cheap - np.tensordot(predictor, low[..., subset], 1)) ** 2, axis=(0, 1)
        )
        residual_squares = trial.yy - 2 * slope[subset] * trial.xy + slope[subset] ** 2 * trial.xx
        error_if_known = variance * np.maximum(residual_squares, 1e-13 * trial.yy).sum()
        for ridge, weight in zip(ridges, row, strict=True):
            leverage = prediction_mse / (trial.xx + ridge)
            error_if_uncertain = np.sum(trial.squares(ridge) * (variance + leverage))
            log_inflation += weight * np.log(error_if_uncertain / error_if_known)
    return factor, max(np.exp(log_inflation), 1.0)
