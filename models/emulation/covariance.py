"""Maximum-likelihood covariance parameters of one Gaussian process over inputs and time.

The values (run, time) have covariance σ²(R ⊗ R_time + nugget·I) about a linear trend whose
coefficients are free at each time. The likelihood is the restricted one, which allows for the
trend being estimated, and σ² is profiled out. Parameters travel as one vector of logarithms:
a range for each input, the range in time, and the nugget. Inputs and times span [0, 1].
"""

import numpy as np
from scipy import linalg, optimize
from scipy.linalg import lapack

from ..ops.linalg.curvature import principal_curvatures
from ..ops.separable_matern import correlation, log_range_gradient

type _Runs = slice | np.ndarray  # an index into the runs

_RANGE_BOUNDS = (np.log(1e-4), np.log(1e4))
_NUGGET_BOUNDS = (np.log(1e-10), np.log(1e4))
_SEARCH_RUNS = 200  # The search uses at most this many runs; the others join for the last steps.

# A handful of runs leaves the likelihood flat. These weak penalties then settle on ranges like
# the design's size, and on a simulator without noise; a few dozen runs overrule them.
_LOG_RANGE_SD = 1.5
_NUGGET_PENALTY = 0.1


class Likelihood:
    """For a design (n, d), times (T,), trend (n, p) and values (n, T), with the penalties."""

    def __init__(
        self,
        design: np.ndarray,
        times: np.ndarray,
        trend: np.ndarray,
        values: np.ndarray,
        table: np.ndarray,
    ) -> None:
        self.design, self.times, self.trend, self.table = design, times, trend, table
        inputs = design.shape[1]
        self.typical = np.log([*[0.5 * diagonal(design)] * inputs, 0.2, 1e-8])
        self.bounds: np.ndarray = np.array([_RANGE_BOUNDS] * (inputs + 1) + [_NUGGET_BOUNDS])
        residuals = values - trend @ np.linalg.lstsq(trend, values)[0]
        self.is_flat = residuals.std() <= 1e-13 * np.abs(values).max()
        self.residuals = residuals if self.is_flat else residuals / residuals.std()

    def __call__(
        self, parameters: np.ndarray, runs: _Runs = slice(None)
    ) -> tuple[float, np.ndarray]:
        """Minus its logarithm, and the gradient of that, for some of the runs."""
        design, trend, values = self.design[runs], self.trend[runs], self.residuals[runs]
        value, gradient = negative_log_likelihood(
            parameters, design, self.times, trend, values, self.table
        )
        excess = (parameters - self.typical)[:-1] / _LOG_RANGE_SD
        value += excess @ excess / 2 + _NUGGET_PENALTY * parameters[-1]
        return value, gradient + np.append(excess / _LOG_RANGE_SD, _NUGGET_PENALTY)

    def maximise(self) -> np.ndarray:
        """The likeliest log parameters, (d + 2,)."""
        if self.is_flat:
            return self.typical
        runs, coefficients = self.trend.shape
        some = np.arange(runs)
        if runs > _SEARCH_RUNS:
            some = np.random.default_rng(0).choice(runs, _SEARCH_RUNS, replace=False)
            # The runs that pin down the trend must be among them.
            pivots = linalg.qr(self.trend.T, mode="r", pivoting=True)[1]
            some = np.union1d(some, pivots[:coefficients])
        # Rough and exact, or smooth and noisy: the likelihood often has a peak for each.
        ranges = self.typical[:-1]
        starts = [np.append(ranges - 1, np.log(1e-6)), np.append(ranges + 1, np.log(1e-2))]
        best = min((self._descend(start, some, 100) for start in starts), key=lambda end: end.fun)
        return best.x if len(some) == runs else self._descend(best.x, slice(None), 12).x

    def plausible(self, best: np.ndarray, count: int) -> np.ndarray:
        """Draws (2·count, d + 2) of the ranges from the normal that fits the likelihood's peak."""
        inputs = np.flatnonzero(self.design.any(axis=0))
        basis = np.eye(len(best))[:, inputs]
        curvature, axes = principal_curvatures(
            lambda points: -np.array([self(point)[1] for point in points]), best, basis, 1e-2
        )
        root = (axes / np.sqrt(curvature.clip(_LOG_RANGE_SD**-2))) @ axes.T
        shifts = np.random.default_rng(0).normal(size=(count, len(inputs))) @ root @ basis.T
        return (best + np.vstack([shifts, -shifts])).clip(*self.bounds.T)

    def _descend(self, start: np.ndarray, runs: _Runs, steps: int) -> optimize.OptimizeResult:
        options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-7, "maxcor": 20}
        return optimize.minimize(
            self, start, (runs,), "L-BFGS-B", jac=True, bounds=self.bounds, options=options
        )


def negative_log_likelihood(
    parameters: np.ndarray,
    design: np.ndarray,
    times: np.ndarray,
    trend: np.ndarray,
    values: np.ndarray,
    table: np.ndarray,
) -> tuple[float, np.ndarray]:
    """The restricted profile likelihood, up to a constant, and its gradient in ``parameters``."""
    points = design / np.exp(parameters[:-2])
    instants = times[:, None] / np.exp(parameters[-2])
    nugget = np.exp(parameters[-1])
    across_runs, across_times = correlation(points, table), correlation(instants, table)
    if len(times) == 1:
        value, by_runs, by_times, by_nugget = _one_time(across_runs, nugget, trend, values[:, 0])
    else:
        value, by_runs, by_times, by_nugget = _many_times(
            across_runs, across_times, nugget, trend, values
        )
    gradient = [
        log_range_gradient(points, np.ascontiguousarray(by_runs * across_runs), table),
        log_range_gradient(instants, np.ascontiguousarray(by_times * across_times), table),
        [nugget * by_nugget],
    ]
    return value, np.concatenate(gradient)


def _one_time(
    across_runs: np.ndarray, nugget: float, trend: np.ndarray, values: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray, float]:
    """The value, and its derivatives in the two correlations (lower triangles) and the nugget."""
    n, p = trend.shape
    covariance = across_runs.copy()
    covariance.flat[:: n + 1] += nugget
    # LAPACK sees the transpose, so its upper triangle is the lower one here.
    root = linalg.cholesky(covariance.T, overwrite_a=True, check_finite=False)
    white = linalg.solve_triangular(root, np.c_[trend, values], trans="T", check_finite=False)
    directions, triangle = np.linalg.qr(white)
    scales = np.abs(np.diag(triangle))
    value = np.log(np.diag(root)).sum() + np.log(scales[:p]).sum() + (n - p) * np.log(scales[p])
    directions[:, p] *= np.sqrt(n - p)
    removed = linalg.solve_triangular(root, directions, check_finite=False)
    by_runs = lapack.dpotri(root, overwrite_c=True)[0].T
    by_runs -= removed @ removed.T
    by_runs /= 2
    return value, by_runs, np.zeros((1, 1)), np.trace(by_runs)


def _many_times(
    across_runs: np.ndarray,
    across_times: np.ndarray,
    nugget: float,
    trend: np.ndarray,
    values: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, float]:
    """As `_one_time`, in both correlations' eigenvectors, where the covariance is diagonal."""
    contrasts = np.linalg.qr(trend, mode="complete")[0][:, trend.shape[1] :]
    run_spectrum, run_modes = spectrum(contrasts.T @ across_runs @ contrasts)
    run_modes = contrasts @ run_modes
    time_spectrum, time_modes = spectrum(across_times)
    variances = np.outer(run_spectrum, time_spectrum) + nugget
    rotated = run_modes.T @ values @ time_modes
    squares = np.sum(rotated**2 / variances)
    value = (rotated.size * np.log(squares) + np.log(variances).sum()) / 2
    solved = rotated / variances * np.sqrt(rotated.size / squares)
    by_runs = np.diag((1 / variances) @ time_spectrum) - (solved * time_spectrum) @ solved.T
    by_times = np.diag(run_spectrum @ (1 / variances)) - (solved.T * run_spectrum) @ solved
    return (
        value,
        run_modes @ by_runs @ run_modes.T / 2,
        time_modes @ by_times @ time_modes.T / 2,
        np.sum(1 / variances - solved**2) / 2,
    )


def diagonal(design: np.ndarray) -> float:
    """The length of the unit cube's diagonal, without the inputs that never vary."""
    return np.sqrt(int(np.count_nonzero(np.ptp(design, axis=0))) or 1)


def spectrum(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues, with rounding below zero removed, and eigenvectors of a correlation matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return values.clip(0), vectors
