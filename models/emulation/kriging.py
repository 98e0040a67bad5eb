"""One Gaussian process at fixed parameters: where it is known, and what predicting it takes."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ..ops.separable_matern import correlation, matern_table
from .covariance import spectrum
from .trends import Trend


class Sample(NamedTuple):
    """Where processes are known, and the form that they take."""

    inputs: np.ndarray  # (n, d), in the user's units
    times: np.ndarray  # (T,)
    bounds: np.ndarray  # (2, d); ranges are fractions of these intervals
    trend: Trend = Trend()
    smoothness: float = 2.0

    def unit(self, inputs: Any) -> Any:
        """Inputs scaled to the unit cube."""
        return (inputs - self.bounds[0]) * self.stretch()

    def stretch(self) -> np.ndarray:
        """1/span of each input, or 0, so that one that never varies has no effect."""
        span = self.bounds[1] - self.bounds[0]
        return (span > 0) / np.where(span > 0, span, 1.0)

    def unit_times(self) -> np.ndarray:
        return (self.times - self.times.min()) / (np.ptp(self.times) or 1.0)

    def trend_basis(self) -> tuple[np.ndarray, np.ndarray]:
        """Centre and matrix that make the terms orthonormal here, without the redundant ones."""
        terms = self.trend.matrix(self.inputs)
        centre, size = terms.mean(axis=0), np.abs(terms).max(axis=0).clip(1e-300)
        _, singular, directions = np.linalg.svd((terms - centre) / size, full_matrices=False)
        kept = singular > 1e-10
        return centre, directions[kept].T / singular[kept] / size[:, None]

    def regressors(self, inputs: np.ndarray) -> np.ndarray:
        """The constant and the orthonormal terms (m, p) at the inputs (m, d)."""
        centre, basis = self.trend_basis()
        return np.c_[np.ones(len(inputs)), (self.trend.matrix(inputs) - centre) @ basis]


class Factors(NamedTuple):
    """What prediction needs of a process, or of k stacked; `ops.kriging.krige` has the formulas."""

    whitening: np.ndarray  # (n, n)
    gains: np.ndarray  # (T, n)
    weights: np.ndarray  # (T, n)
    coefficients: np.ndarray  # (T, p)
    trend_weights: np.ndarray  # (T, p, n)
    trend_covariance: np.ndarray  # (T, p, p)
    prior: np.ndarray  # (T,)
    floor: np.ndarray  # (T,)
    modes: np.ndarray  # (time, T)
    left_out_error: np.ndarray  # (T, n)
    left_out_variance: np.ndarray  # (T, n)


def factorise(
    sample: Sample, values: np.ndarray, parameters: np.ndarray, variance: np.ndarray
) -> Factors:
    """Universal kriging of values (n, T), mode by mode, with σ² = ``variance`` (T,)."""
    table, trend = matern_table(sample.smoothness), sample.regressors(sample.inputs)
    ranges, time_range, nugget = np.exp(parameters[:-2]), *np.exp(parameters[-2:])
    across_runs = correlation(np.ascontiguousarray(sample.unit(sample.inputs) / ranges), table)
    strength, modes = spectrum(correlation(sample.unit_times()[:, None] / time_range, table))
    # Mode j has the covariance strength[j]·R + nugget·I, with inverse Wᵀ·diag(precision[j])·W.
    if len(strength) == 1:
        root = linalg.cholesky(across_runs + nugget * np.eye(len(values)), lower=True)
        whitening = linalg.lapack.dtrtri(root, lower=True)[0]
        precision = np.ones((1, len(values)))
    else:
        run_spectrum, run_modes = spectrum(across_runs)
        whitening, precision = run_modes.T, 1 / (np.outer(strength, run_spectrum) + nugget)
    white_trend, white_values = whitening @ trend, (whitening @ values @ modes).T
    weighted_trend = precision[:, None] * white_trend.T
    trend_covariance = np.linalg.inv(weighted_trend @ white_trend)
    coefficients = (trend_covariance @ (weighted_trend @ white_values[..., None]))[..., 0]
    solved = (precision * (white_values - coefficients @ white_trend.T)) @ whitening
    solved_trend = weighted_trend @ whitening
    # Dubrule (1983): leaving a run out needs only the diagonal of the projected precision.
    diagonal = precision @ whitening**2
    projected = diagonal - np.sum(solved_trend * (trend_covariance @ solved_trend), axis=1)
    projected = np.maximum(projected, 1e-14 * diagonal)
    return Factors(
        whitening=whitening,
        gains=(variance * strength**2)[:, None] * precision,
        weights=strength[:, None] * solved,
        coefficients=coefficients,
        trend_weights=strength[:, None, None] * solved_trend,
        trend_covariance=variance[:, None, None] * trend_covariance,
        prior=variance * (strength + nugget),
        floor=variance * nugget,
        modes=modes,
        left_out_error=solved / projected,
        left_out_variance=variance[:, None] / projected,
    )
