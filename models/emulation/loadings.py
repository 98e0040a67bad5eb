"""Independent Gaussian processes over a simulator's inputs and time, fitted by REML.

Each one's values (run, time) have covariance σ²(R ⊗ R_time + nugget·I) about a linear trend whose
coefficients are free at each time. Its parameters travel as one vector of logarithms: a range for
each input, the range in time, and the nugget. Inputs and times are scaled to span [0, 1].

In the eigenvectors of R_time, its *modes*, a process splits into T independent ones over the inputs
alone. So its covariance across times at any input is Q·diag(variance)·Qᵀ, with the modes Q fixed.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable
from scipy import linalg, optimize, special

from ..core.memory import require_memory
from ..ops.kriging import as_shared, kriging
from ..ops.linalg.curvature import principal_curvatures
from ..ops.separable_matern import correlation, cross_correlation, log_range_gradient, matern_table
from .trends import Trend

# A mean and a variance.
type Moments = tuple[np.ndarray, np.ndarray]
type SymbolicMoments = tuple[TensorVariable, TensorVariable]

type _Runs = slice | np.ndarray  # an index into the runs
type _Loss = tuple[float, np.ndarray]  # a value, and its gradient in the parameters
# A loss, and its derivatives in R, R_time and the nugget.
type _Derivatives = tuple[float, np.ndarray, np.ndarray, float]

_LOG_FLOOR = 1e-30  # times an input's lower bound
_FEW_RUNS = 100  # With more, the ranges are as good as known.
_RANGE_BOUNDS = (np.log(1e-4), np.log(1e4))
_NUGGET_BOUNDS = (np.log(1e-10), np.log(1e4))
_SEARCH_RUNS = 200  # The search uses at most this many runs; the others join for the last steps.

# A handful of runs leaves the likelihood flat. These weak penalties then settle on ranges like
# the design's size, and on a simulator without noise; a few dozen runs overrule them.
_LOG_RANGE_SD = 1.5
_NUGGET_PENALTY = 0.1
# Noise that is known from elsewhere raises the nugget by these steps, while the likelihood allows.
_RAISED_NUGGETS = np.log(2.0) * np.arange(-13, 3)
_MAX_LOG_LIKELIHOOD_DROP = 2.0


class Sample(NamedTuple):
    """The training inputs and times of some Gaussian processes, with their trend and kernel."""

    inputs: np.ndarray  # (n, d), in the user's units, from `InputSpace.encode`
    times: np.ndarray  # (T,)
    bounds: np.ndarray  # (2, d); ranges are fractions of these intervals
    trend: Trend = Trend()
    smoothness: float = 2.0
    logarithmic: tuple[int, ...] = ()  # the columns whose logarithms the processes run over

    def log_scaled(self, inputs: np.ndarray) -> np.ndarray:
        """Take logarithms of the log-scale columns of inputs (..., d), with a tiny floor."""
        logs, inputs = list(self.logarithmic), np.array(inputs, float)
        inputs[..., logs] = np.log(np.maximum(inputs[..., logs], _LOG_FLOOR * self.bounds[0, logs]))
        return inputs

    def to_unit(self, inputs: np.ndarray) -> np.ndarray:
        """Scale inputs to the unit cube."""
        return (self.log_scaled(inputs) - self.log_scaled(self.bounds[0])) * self.inverse_span()

    def from_unit(self, points: np.ndarray) -> np.ndarray:
        """Undo `to_unit`."""
        low, high = self.log_scaled(self.bounds)
        logs = list(self.logarithmic)
        inputs = low + (high - low) * points
        inputs[..., logs] = np.exp(inputs[..., logs])
        return inputs

    def symbolic_unit(self, theta: TensorVariable) -> TensorVariable:
        """Scale a PyTensor vector (d,) of inputs to the unit cube."""
        if self.logarithmic:
            logs = np.isin(np.arange(self.bounds.shape[1]), self.logarithmic)
            floor = as_shared(np.where(logs, _LOG_FLOOR * self.bounds[0], 1.0))
            theta = pt.where(logs, pt.log(pt.maximum(theta, floor)), theta)
        return (theta - as_shared(self.log_scaled(self.bounds[0]))) * as_shared(self.inverse_span())

    def design(self) -> np.ndarray:
        """Return the runs' inputs in the unit cube."""
        return self.to_unit(self.inputs)

    def diagonal(self) -> float:
        """Return the length of the unit cube's diagonal, without the inputs that never vary."""
        return np.sqrt(int(np.count_nonzero(np.ptp(self.design(), axis=0))) or 1)

    def table(self) -> np.ndarray:
        return matern_table(self.smoothness)

    def inverse_span(self) -> np.ndarray:
        """Return 1/span of each input, or 0 for one that never varies, so that it has no effect."""
        span = np.ptp(self.log_scaled(self.bounds), axis=0)
        return (span > 0) / np.where(span > 0, span, 1.0)

    def unit_times(self) -> np.ndarray:
        return (self.times - self.times.min()) / (np.ptp(self.times) or 1.0)

    def trend_basis(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the centre and matrix that orthonormalise the trend, without redundant terms."""
        terms = self.trend.matrix(self.inputs)
        centre, size = terms.mean(axis=0), np.abs(terms).max(axis=0).clip(1e-300)
        _, singular, directions = np.linalg.svd((terms - centre) / size, full_matrices=False)
        kept = singular > 1e-10
        return centre, directions[kept].T / singular[kept] / size[:, None]

    def regressors(self, inputs: np.ndarray) -> np.ndarray:
        """Return the constant and the orthonormal trend terms (m, p) at the inputs (m, d)."""
        centre, basis = self.trend_basis()
        return np.c_[np.ones(len(inputs)), (self.trend.matrix(inputs) - centre) @ basis]


class RestrictedLikelihood:
    """The restricted likelihood (REML) of one process's values (n, T), with σ² profiled out.

    Being restricted, it allows for the trend being estimated.
    """

    def __init__(self, sample: Sample, values: np.ndarray) -> None:
        self.sample, self.design, self.times = sample, sample.design(), sample.unit_times()
        self.trend = sample.regressors(sample.inputs)
        inputs = self.design.shape[1]
        self.typical = np.log([*[0.5 * sample.diagonal()] * inputs, 0.2, 1e-8])
        self.bounds: np.ndarray = np.array([_RANGE_BOUNDS] * (inputs + 1) + [_NUGGET_BOUNDS])
        self.residuals = values - self.trend @ np.linalg.lstsq(self.trend, values)[0]
        self.is_flat = self.residuals.std() <= 1e-13 * np.abs(values).max()
        self.standardised = self.residuals / (1.0 if self.is_flat else self.residuals.std())

    def __call__(self, parameters: np.ndarray, runs: _Runs = slice(None)) -> _Loss:
        """Return the penalised negative log-likelihood of some runs, and its gradient."""
        value, gradient = self.unpenalised(parameters, runs)
        excess = (parameters - self.typical)[:-1] / _LOG_RANGE_SD
        value += excess @ excess / 2 + _NUGGET_PENALTY * parameters[-1]
        return value, gradient + np.append(excess / _LOG_RANGE_SD, _NUGGET_PENALTY)

    def unpenalised(self, parameters: np.ndarray, runs: _Runs = slice(None)) -> _Loss:
        """Return the negative log-likelihood, up to a constant, and its gradient."""
        trend, values, table = self.trend[runs], self.standardised[runs], self.sample.table()
        points = self.design[runs] / np.exp(parameters[:-2])
        instants = self.times[:, None] / np.exp(parameters[-2])
        nugget = np.exp(parameters[-1])
        r_runs, r_time = correlation(points, table), correlation(instants, table)
        if len(instants) == 1:
            value, d_runs, d_times, d_nugget = _reml_cholesky(r_runs, nugget, trend, values[:, 0])
        else:
            value, d_runs, d_times, d_nugget = _reml_kronecker(
                r_runs, r_time, nugget, trend, values
            )
        d_ranges = log_range_gradient(points, np.ascontiguousarray(d_runs * r_runs), table)
        d_time_range = log_range_gradient(instants, np.ascontiguousarray(d_times * r_time), table)
        return value, np.concatenate([d_ranges, d_time_range, [nugget * d_nugget]])

    def maximise(self) -> np.ndarray:
        """Return the log parameters (d + 2,) that maximise the penalised likelihood."""
        if self.is_flat:
            return self.typical
        runs, coefficients = self.trend.shape
        subset = np.arange(runs)
        if runs > _SEARCH_RUNS:
            subset = np.random.default_rng(0).choice(runs, _SEARCH_RUNS, replace=False)
            # The runs that pin down the trend must be among them.
            pivots = linalg.qr(self.trend.T, mode="r", pivoting=True)[1]
            subset = np.union1d(subset, pivots[:coefficients])
        # Rough and exact, or smooth and noisy: the likelihood often has a mode for each.
        ranges = self.typical[:-1]
        starts = [np.append(ranges - 1, np.log(1e-6)), np.append(ranges + 1, np.log(1e-2))]
        best = min(
            (self._minimise(start, subset, 100) for start in starts), key=lambda result: result.fun
        )
        return best.x if len(subset) == runs else self._minimise(best.x, slice(None), 12).x

    def raise_nugget(self, best: np.ndarray, noise: float) -> np.ndarray:
        """Raise the nugget towards a known variance ``noise``, as far as the likelihood allows.

        A few runs cannot tell noise from a signal, and would spread it over their surroundings.
        """
        if self.is_flat or not noise:
            return best
        limit = self.unpenalised(best)[0] + _MAX_LOG_LIKELIHOOD_DROP
        for log_nugget in _RAISED_NUGGETS[best[-1] < _RAISED_NUGGETS]:
            trial = np.append(best[:-1], log_nugget)
            variance = _variance_estimates(_single_process(self.sample, self.residuals, trial))[0]
            if variance * np.exp(log_nugget) > noise or self.unpenalised(trial)[0] > limit:
                break
            best = trial
        return best

    def laplace_draws(self, best: np.ndarray, count: int) -> np.ndarray:
        """Return antithetic draws (2·count, d + 2) of the ranges from a Laplace approximation."""
        inputs = np.flatnonzero(self.design.any(axis=0))
        basis = np.eye(len(best))[:, inputs]
        curvature, axes = principal_curvatures(
            lambda points: -np.array([self(point)[1] for point in points]), best, basis, 1e-2
        )
        covariance_sqrt = (axes / np.sqrt(curvature.clip(_LOG_RANGE_SD**-2))) @ axes.T
        normals = np.random.default_rng(0).normal(size=(count, len(inputs)))
        shifts = normals @ covariance_sqrt @ basis.T
        return (best + np.vstack([shifts, -shifts])).clip(*self.bounds.T)

    def _minimise(self, start: np.ndarray, runs: _Runs, steps: int) -> optimize.OptimizeResult:
        options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-7, "maxcor": 20}
        return optimize.minimize(
            self, start, (runs,), "L-BFGS-B", jac=True, bounds=self.bounds, options=options
        )


def _reml_cholesky(
    r_runs: np.ndarray, nugget: float, trend: np.ndarray, values: np.ndarray
) -> _Derivatives:
    """Return the REML loss at a single time, by a Cholesky factorisation.

    Its derivatives in R and R_time (lower triangles) and in the nugget follow it.
    """
    n, p = trend.shape
    covariance = r_runs.copy()
    covariance.flat[:: n + 1] += nugget
    # LAPACK sees the transpose, so its upper triangle is the lower one here.
    cholesky = linalg.cholesky(covariance.T, overwrite_a=True, check_finite=False)
    whitened = linalg.solve_triangular(
        cholesky, np.c_[trend, values], trans="T", check_finite=False
    )
    directions, triangle = np.linalg.qr(whitened)
    scales = np.abs(np.diag(triangle))
    value = np.log(np.diag(cholesky)).sum() + np.log(scales[:p]).sum() + (n - p) * np.log(scales[p])
    directions[:, p] *= np.sqrt(n - p)
    correction = linalg.solve_triangular(cholesky, directions, check_finite=False)
    d_runs = linalg.lapack.dpotri(cholesky, overwrite_c=True)[0].T
    d_runs -= correction @ correction.T
    d_runs /= 2
    return value, d_runs, np.zeros((1, 1)), np.trace(d_runs)


def _reml_kronecker(
    r_runs: np.ndarray, r_time: np.ndarray, nugget: float, trend: np.ndarray, values: np.ndarray
) -> _Derivatives:
    """Return the REML loss at several times, by the Kronecker product's eigendecomposition.

    Its derivatives in R, R_time and the nugget follow it. The covariance is diagonal in the two
    correlations' eigenvectors.
    """
    contrasts = np.linalg.qr(trend, mode="complete")[0][:, trend.shape[1] :]
    run_spectrum, run_modes = clipped_eigh(contrasts.T @ r_runs @ contrasts)
    run_modes = contrasts @ run_modes
    time_spectrum, time_modes = clipped_eigh(r_time)
    variances = np.outer(run_spectrum, time_spectrum) + nugget
    rotated = run_modes.T @ values @ time_modes
    squares = np.sum(rotated**2 / variances)
    value = (rotated.size * np.log(squares) + np.log(variances).sum()) / 2
    solved = rotated / variances * np.sqrt(rotated.size / squares)
    d_runs = np.diag((1 / variances) @ time_spectrum) - (solved * time_spectrum) @ solved.T
    d_times = np.diag(run_spectrum @ (1 / variances)) - (solved.T * run_spectrum) @ solved
    d_runs = run_modes @ d_runs @ run_modes.T
    d_times = time_modes @ d_times @ time_modes.T
    return value, d_runs / 2, d_times / 2, np.sum(1 / variances - solved**2) / 2


def clipped_eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a correlation matrix's eigenvalues, clipped at 0 for rounding, and eigenvectors."""
    values, vectors = np.linalg.eigh(matrix)
    return values.clip(0), vectors


class KrigingFactors(NamedTuple):
    """The precomputed arrays of one process, or k stacked; `ops.kriging.krige` has the formulas."""

    whitening: np.ndarray  # (n, n)
    gains: np.ndarray  # (T, n)
    weights: np.ndarray  # (T, n)
    coefficients: np.ndarray  # (T, p)
    trend_weights: np.ndarray  # (T, p, n)
    trend_covariance: np.ndarray  # (T, p, p)
    prior: np.ndarray  # (T,)
    floor: np.ndarray  # (T,)
    modes: np.ndarray  # (time, T)
    loo_error: np.ndarray  # (T, n)
    loo_variance: np.ndarray  # (T, n)


def factorise(
    sample: Sample, values: np.ndarray, parameters: np.ndarray, variance: np.ndarray
) -> KrigingFactors:
    """Precompute universal kriging of values (n, T), mode by mode, with σ² = ``variance`` (T,)."""
    table, trend = sample.table(), sample.regressors(sample.inputs)
    ranges = np.exp(parameters[:-2])
    time_range, nugget = np.exp(parameters[-2:])
    r_runs = correlation(np.ascontiguousarray(sample.design() / ranges), table)
    r_time = correlation(sample.unit_times()[:, None] / time_range, table)
    time_spectrum, modes = clipped_eigh(r_time)
    # Mode j has the covariance time_spectrum[j]·R + nugget·I, with inverse Wᵀ·diag(precision[j])·W.
    if len(time_spectrum) == 1:
        cholesky = linalg.cholesky(r_runs + nugget * np.eye(len(values)), lower=True)
        whitening = linalg.lapack.dtrtri(cholesky, lower=True)[0]
        precision = np.ones((1, len(values)))
    else:
        run_spectrum, run_modes = clipped_eigh(r_runs)
        whitening = run_modes.T
        precision = 1 / (np.outer(time_spectrum, run_spectrum) + nugget)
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
    return KrigingFactors(
        whitening=whitening,
        gains=(variance * time_spectrum**2)[:, None] * precision,
        weights=time_spectrum[:, None] * solved,
        coefficients=coefficients,
        trend_weights=time_spectrum[:, None, None] * solved_trend,
        trend_covariance=variance[:, None, None] * trend_covariance,
        prior=variance * (time_spectrum + nugget),
        floor=variance * nugget,
        modes=modes,
        loo_error=solved / projected,
        loo_variance=variance[:, None] / projected,
    )


@dataclass(eq=False)
class Loadings:
    """A set of k fitted Gaussian processes, with ``values`` (n, T, k) at a sample.

    ``parameters`` (k, d + 2) are the logarithms of the ranges and the nugget. ``variances``
    (k, mode) are the σ² used to predict, which include a factor ``inflation`` (k,) for having
    estimated all these. Each is a stationary process times its ``sizes`` (T, k), if there are any.
    """

    sample: Sample
    values: np.ndarray
    parameters: np.ndarray
    variances: np.ndarray
    inflation: np.ndarray
    sizes: np.ndarray | None = None

    @staticmethod
    def fit(sample: Sample, values: np.ndarray, noise: np.ndarray | float = 0.0) -> "Loadings":
        """Estimate each process's parameters. The runs must outnumber the trend's coefficients.

        ``noise`` (k,) is the variance of any error that the values are known to have.
        """
        parts = []
        noises = noise * np.ones(values.shape[-1])
        for series, known_noise in zip(values.transpose(2, 0, 1), noises, strict=True):
            likelihood = RestrictedLikelihood(sample, series)
            best = likelihood.raise_nugget(likelihood.maximise(), known_noise)
            dof = len(series) - likelihood.trend.shape[1]
            process = _single_process(sample, series, best)
            pooled, by_mode = _variance_estimates(process)
            # A simulator is seldom stationary in time, so the modes' variances are partly pooled.
            variances = (dof * by_mode + pooled) / (dof + 1)
            # This factor on a variance gives a normal the 95% interval of Student's t.
            inflation = (special.stdtrit(dof, 0.975) / special.ndtri(0.975)) ** 2
            if len(series) <= _FEW_RUNS and not likelihood.is_flat:
                inflation += _inflation_for_ranges(likelihood, best)
            parts.append(replace(process, variances=variances[None]).inflated(inflation))
        return Loadings.join(parts)

    def inflated(self, factor: float) -> Self:
        return replace(self, variances=factor * self.variances, inflation=factor * self.inflation)

    def rescaled(self, by_time: np.ndarray) -> Self:
        """Multiply the processes by a factor (T,) in time."""
        factor = by_time[:, None]
        return replace(self, values=self.values * factor, sizes=self.envelope * factor)

    @property
    def envelope(self) -> np.ndarray:
        return np.ones(self.values.shape[1:]) if self.sizes is None else self.sizes

    def _stationary(self) -> np.ndarray:
        return self.values / np.where(self.envelope > 0, self.envelope, 1.0)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Concatenate the processes of several fits to one sample."""
        return cls(
            parts[0].sample,
            np.concatenate([part.values for part in parts], axis=-1),
            np.concatenate([part.parameters for part in parts]),
            np.concatenate([part.variances for part in parts]),
            np.concatenate([part.inflation for part in parts]),
            np.hstack([part.envelope for part in parts]),
        )

    @cached_property
    def factors(self) -> KrigingFactors:
        values = self._stationary()
        runs, _, count = self.values.shape
        work = f"An emulator of {runs:,} runs with {count} EOFs"
        require_memory(16 * count * runs**2, work, "Use fewer runs, or keep fewer EOFs with eofs=.")
        by_process = [
            factorise(self.sample, values[..., e], self.parameters[e], variance)
            for e, variance in enumerate(self.variances)
        ]
        return KrigingFactors(
            *(np.array(arrays, order="C") for arrays in zip(*by_process, strict=True))
        )

    @property
    def modes(self) -> np.ndarray:
        """Each process's modes in time, (k, time, mode): orthonormal ones times its sizes."""
        return self.envelope.T[..., None] * self.factors.modes

    def mode_moments(self, inputs: np.ndarray) -> Moments:
        """Return the kriging mean and variance (m, k, mode) at the inputs (m, d)."""
        design = np.ascontiguousarray(self.sample.design())
        points = np.ascontiguousarray(self.sample.to_unit(inputs))
        terms = self.sample.regressors(inputs)
        mean, variance = np.empty((2, len(inputs), *self.factors.prior.shape))
        for e, ranges in enumerate(np.exp(self.parameters[:, :-2])):
            factors = KrigingFactors(*(array[e] for array in self.factors))
            r = cross_correlation(points / ranges, design / ranges, self.sample.table())
            mean[:, e] = terms @ factors.coefficients.T + r @ factors.weights.T
            u = terms.T - factors.trend_weights @ r.T
            unexplained = factors.prior - (r @ factors.whitening.T) ** 2 @ factors.gains.T
            trend_variance = np.sum(u * (factors.trend_covariance @ u), axis=1).T
            variance[:, e] = np.maximum(unexplained + trend_variance, factors.floor)
        return mean, variance

    def predict(self, inputs: np.ndarray) -> Moments:
        """Return the kriging mean and variance (m, time, k) at the inputs (m, d)."""
        return self.in_time(*self.mode_moments(inputs))

    def left_out_mode_moments(self) -> Moments:
        """Return each run's leave-one-out mean and variance (n, k, mode), at fixed parameters."""
        rotated = (self._stationary().transpose(2, 0, 1) @ self.factors.modes).transpose(1, 0, 2)
        error, variance = self.factors.loo_error, self.factors.loo_variance
        return rotated - error.transpose(2, 0, 1), variance.transpose(2, 0, 1)

    def leave_one_out(self) -> Moments:
        """Return each run's leave-one-out mean and variance (n, time, k), at fixed parameters."""
        return self.in_time(*self.left_out_mode_moments())

    def typical_variance(self) -> np.ndarray:
        """Return the median leave-one-out variance (k, mode), typical of a new input."""
        return np.median(self.factors.loo_variance, axis=-1)

    def in_time(self, mean: np.ndarray, variance: np.ndarray) -> Moments:
        """Turn moments (m, k, mode) into moments (m, time, k)."""
        mean, variance = mean.transpose(1, 2, 0), variance.transpose(1, 2, 0)
        return (self.modes @ mean).T, (self.modes**2 @ variance).T

    def symbolic_mode_moments(
        self, theta: TensorVariable, variances: int | None = None
    ) -> SymbolicMoments:
        """Return the differentiable mean and variance (k, mode) at a PyTensor vector (d,).

        With ``variances``, only that many processes' are computed, and the others' are meaningless.
        """
        parts = [self.sample.symbolic_unit(theta), np.ones(1)]
        width = self.sample.bounds.shape[1]
        centre, basis = self.sample.trend_basis()
        if basis.size:
            terms = pt.stack(self.sample.trend([theta[i] for i in range(width)], pt))
            parts.append(((terms - as_shared(centre))[:, None] * as_shared(basis)).sum(axis=0))
        arrays = [
            np.ascontiguousarray(self.sample.design()),
            np.ascontiguousarray(np.exp(self.parameters[:, :-2])),
            self.sample.table(),
            self.factors.whitening[:variances],
            *self.factors[1:8],
        ]
        return kriging(pt.concatenate(parts), arrays)

    def symbolic(self, theta: TensorVariable) -> SymbolicMoments:
        """Return the differentiable mean and variance (time, k) at a PyTensor vector (d,)."""
        mean, variance = (moment[:, None] for moment in self.symbolic_mode_moments(theta))
        return (mean * self.modes).sum(axis=-1).T, (variance * self.modes**2).sum(axis=-1).T

    def kriging_believer(self, inputs: np.ndarray) -> Self:
        """Add runs at the inputs (m, d) that return the predicted mean (kriging believer)."""
        sample = self.sample._replace(inputs=np.vstack([self.sample.inputs, inputs]))
        values = np.concatenate([self.values, self.predict(inputs)[0]])
        return replace(self, sample=sample, values=values)

    def to_dataset(self) -> xr.Dataset:
        sample = self.sample
        arrays = {
            "inputs": (("run", "input"), sample.inputs),
            "times": ("time", sample.times),
            "bounds": (("end", "input"), sample.bounds),
            "loadings": (("run", "time", "process"), self.values),
            "log_parameters": (("process", "parameter"), self.parameters),
            "variances": (("process", "mode"), self.variances),
            "inflation": ("process", self.inflation),
            "sizes": (("time", "process"), self.envelope),
        }
        trend = json.dumps([sample.trend.names, sample.trend.terms])
        attrs = {"smoothness": sample.smoothness, "trend": trend}
        return xr.Dataset(arrays, attrs=attrs | {"logarithmic": json.dumps(sample.logarithmic)})

    @classmethod
    def from_dataset(cls, saved: xr.Dataset) -> Self:
        inputs, times, bounds = (saved[name].values for name in ("inputs", "times", "bounds"))
        trend = Trend(*map(tuple, json.loads(saved.attrs["trend"])))
        logarithmic = tuple(json.loads(saved.attrs["logarithmic"]))
        sample = Sample(inputs, times, bounds, trend, float(saved.attrs["smoothness"]), logarithmic)
        names = ("loadings", "log_parameters", "variances", "inflation", "sizes")
        return cls(sample, *(saved[name].values for name in names))


def _single_process(sample: Sample, series: np.ndarray, parameters: np.ndarray) -> Loadings:
    """Return one process with the values (n, T), at these parameters and σ² = 1."""
    variances = np.ones_like(series[:1])
    return Loadings(sample, series[..., None], parameters[None], variances, np.ones(1))


def _variance_estimates(process: Loadings) -> tuple[float, np.ndarray]:
    """Estimate one process's σ², pooled over the modes and for each (mode,).

    It is the REML estimate, or the leave-one-out estimate if that is larger.
    """
    errors, loo_variances = process.factors.loo_error[0], process.factors.loo_variance[0]
    rotated = (process.values - process.values.mean(axis=0))[..., 0] @ process.modes[0]
    dof = len(rotated) - process.factors.coefficients.shape[-1]
    reml = np.sum(rotated.T * errors / loo_variances, axis=1) / dof
    cross_validated = np.mean(errors**2 / loo_variances, axis=1)
    return max(reml.mean(), cross_validated.mean()), np.maximum(reml, cross_validated)


def _inflation_for_ranges(likelihood: RestrictedLikelihood, best: np.ndarray) -> float:
    """Return the variance that uncertain ranges add, as a fraction of the predictive variance."""
    # The trend is the same whatever the ranges, and may be undefined between the runs.
    sample = likelihood.sample._replace(trend=Trend())
    series = likelihood.residuals
    test_inputs = sample.from_unit(np.random.default_rng(0).random((sample.bounds.shape[1], 32)).T)
    fitted = _single_process(sample, series, best)
    mean, variance = fitted.mode_moments(test_inputs)
    perturbed = [
        _single_process(sample, series, draw) for draw in likelihood.laplace_draws(best, 8)
    ]
    squared_shift = np.mean(
        [np.sum((process.mode_moments(test_inputs)[0] - mean) ** 2) for process in perturbed]
    )
    return squared_shift / (variance.sum() * _variance_estimates(fitted)[0])
