"""Independent Gaussian processes over a simulator's inputs and time.

Each has the covariance of `covariance.py`. In the eigenvectors of its correlation in time, its
*modes*, a process splits into T independent ones over the inputs alone. So its covariance across
times at any input is Q·diag(variance)·Qᵀ, with the modes Q fixed.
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
from scipy import linalg, special

from ..ops.kriging import as_data, kriging
from ..ops.separable_matern import correlation, cross_correlation, matern_table
from .covariance import Likelihood, spectrum
from .trends import Trend

# A mean and a variance.
type Moments = tuple[np.ndarray, np.ndarray]
type SymbolicMoments = tuple[TensorVariable, TensorVariable]

_FEW_RUNS = 100  # With more, the ranges are as good as known.


class Sample(NamedTuple):
    """Where processes are known, and the form that they take."""

    inputs: np.ndarray  # (n, d), in the user's units
    times: np.ndarray  # (T,)
    bounds: np.ndarray  # (2, d); ranges are fractions of these intervals
    trend: Trend = Trend()
    smoothness: float = 2.0

    def unit(self, inputs: np.ndarray) -> np.ndarray:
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


@dataclass(eq=False)
class Loadings:
    """k fitted processes, with ``values`` (n, T, k) at a sample.

    ``parameters`` (k, d + 2) are the logarithms of the ranges and the nugget. ``variances``
    (k, mode) are the σ² used to predict, which include a factor ``inflation`` (k,) for having
    estimated all these.
    """

    sample: Sample
    values: np.ndarray
    parameters: np.ndarray
    variances: np.ndarray
    inflation: np.ndarray

    @classmethod
    def fit(cls, sample: Sample, values: np.ndarray) -> Self:
        """Estimate the covariance parameters of each process."""
        trend = sample.regressors(sample.inputs)
        freedom = len(trend) - trend.shape[1]
        if freedom < 1:
            raise ValueError(
                f"{len(trend)} runs are too few for a mean with {trend.shape[1]} coefficients, "
                "the constant included. Add runs, or give this fidelity fewer terms."
            )
        design, table = sample.unit(sample.inputs), matern_table(sample.smoothness)
        parts = []
        for series in np.moveaxis(values, -1, 0):
            likelihood = Likelihood(design, sample.unit_times(), trend, series, table)
            best = likelihood.maximise()
            pooled, by_mode = _variance_estimates(_process(sample, series, best))
            # A simulator is seldom stationary in time, so each mode has a say in its own variance.
            variances = (freedom * by_mode + pooled) / (freedom + 1)
            inflation = _student_inflation(freedom)
            if len(series) <= _FEW_RUNS and not likelihood.is_flat:
                inflation += _cost_of_ranges(sample, series, best, likelihood)
            part = cls(sample, series[..., None], best[None], variances[None], np.ones(1))
            parts.append(part.inflated(inflation))
        return cls.join(parts)

    def inflated(self, factor: float) -> Self:
        return replace(self, variances=factor * self.variances, inflation=factor * self.inflation)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """The processes of several fits to one sample."""
        return cls(
            parts[0].sample,
            np.concatenate([part.values for part in parts], axis=-1),
            np.concatenate([part.parameters for part in parts]),
            np.concatenate([part.variances for part in parts]),
            np.concatenate([part.inflation for part in parts]),
        )

    @cached_property
    def factors(self) -> Factors:
        each = [
            factorise(self.sample, self.values[..., e], self.parameters[e], variance)
            for e, variance in enumerate(self.variances)
        ]
        return Factors(*(np.array(arrays, order="C") for arrays in zip(*each, strict=True)))

    @property
    def modes(self) -> np.ndarray:
        """Each process's orthonormal modes in time, (k, time, mode)."""
        return self.factors.modes

    def mode_moments(self, inputs: np.ndarray) -> Moments:
        """Mean and variance (m, k, mode) at the inputs (m, d)."""
        design, points = self.sample.unit(self.sample.inputs), self.sample.unit(inputs)
        terms, table = self.sample.regressors(inputs), matern_table(self.sample.smoothness)
        mean, variance = np.empty((2, len(inputs), *self.factors.prior.shape))
        for e, ranges in enumerate(np.exp(self.parameters[:, :-2])):
            own = Factors(*(array[e] for array in self.factors))
            r = cross_correlation(
                np.ascontiguousarray(points / ranges), np.ascontiguousarray(design / ranges), table
            )
            mean[:, e] = terms @ own.coefficients.T + r @ own.weights.T
            u = terms.T - own.trend_weights @ r.T
            unexplained = own.prior - (r @ own.whitening.T) ** 2 @ own.gains.T
            of_trend = np.sum(u * (own.trend_covariance @ u), axis=1).T
            variance[:, e] = np.maximum(unexplained + of_trend, own.floor)
        return mean, variance

    def predict(self, inputs: np.ndarray) -> Moments:
        """Mean and variance (m, time, k) at the inputs (m, d)."""
        return self.in_time(*self.mode_moments(inputs))

    def left_out_mode_moments(self) -> Moments:
        """Mean and variance (n, k, mode) of each run given the others, at fixed parameters."""
        rotated = (self.values.transpose(2, 0, 1) @ self.modes).transpose(1, 0, 2)
        error, variance = self.factors.left_out_error, self.factors.left_out_variance
        return rotated - error.transpose(2, 0, 1), variance.transpose(2, 0, 1)

    def leave_one_out(self) -> Moments:
        """The same as (n, time, k)."""
        return self.in_time(*self.left_out_mode_moments())

    def typical_variance(self) -> np.ndarray:
        """The variance (k, mode) at a new input among the runs."""
        return np.median(self.factors.left_out_variance, axis=-1)

    def in_time(self, mean: np.ndarray, variance: np.ndarray) -> Moments:
        """Turn moments (m, k, mode) into moments (m, time, k)."""
        return (
            (self.modes @ mean.transpose(1, 2, 0)).T,
            (self.modes**2 @ variance.transpose(1, 2, 0)).T,
        )

    def symbolic_mode_moments(
        self, theta: TensorVariable, variances: int | None = None
    ) -> SymbolicMoments:
        """Differentiable mean and variance (k, mode) at a PyTensor vector (d,) of inputs.

        With ``variances``, only that many processes' are computed, and the others' are meaningless.
        """
        low, stretch = self.sample.bounds[0], self.sample.stretch()
        parts = [(theta - as_data(low)) * as_data(stretch), np.ones(1)]
        centre, basis = self.sample.trend_basis()
        if basis.size:
            terms = pt.stack(self.sample.trend([theta[i] for i in range(len(low))], pt))
            parts.append(((terms - as_data(centre))[:, None] * as_data(basis)).sum(axis=0))
        arrays = [
            np.ascontiguousarray(self.sample.unit(self.sample.inputs)),
            np.ascontiguousarray(np.exp(self.parameters[:, :-2])),
            matern_table(self.sample.smoothness),
            self.factors.whitening[:variances],
            *self.factors[1:8],
        ]
        return kriging(pt.concatenate(parts), arrays)

    def symbolic(self, theta: TensorVariable) -> SymbolicMoments:
        """Differentiable mean and variance (time, k) at a PyTensor vector (d,) of inputs."""
        mean, variance = self.symbolic_mode_moments(theta)
        return (
            (mean[:, None] * self.modes).sum(axis=-1).T,
            (variance[:, None] * self.modes**2).sum(axis=-1).T,
        )

    def believing(self, inputs: np.ndarray) -> Self:
        """The processes once runs at the inputs (m, d) have returned what is predicted."""
        sample = self.sample._replace(inputs=np.vstack([self.sample.inputs, inputs]))
        values = np.concatenate([self.values, self.predict(inputs)[0]])
        return replace(self, sample=sample, values=values)

    def to_dataset(self) -> xr.Dataset:
        sample = self.sample
        return xr.Dataset(
            {
                "inputs": (("run", "input"), sample.inputs),
                "times": ("time", sample.times),
                "bounds": (("end", "input"), sample.bounds),
                "loadings": (("run", "time", "process"), self.values),
                "log_parameters": (("process", "parameter"), self.parameters),
                "variances": (("process", "mode"), self.variances),
                "inflation": ("process", self.inflation),
            },
            attrs={
                "smoothness": sample.smoothness,
                "trend": json.dumps([sample.trend.names, sample.trend.terms]),
            },
        )

    @classmethod
    def from_dataset(cls, saved: xr.Dataset) -> Self:
        sample = Sample(
            saved["inputs"].values,
            saved["times"].values,
            saved["bounds"].values,
            Trend(*map(tuple, json.loads(saved.attrs["trend"]))),
            float(saved.attrs["smoothness"]),
        )
        names = ("loadings", "log_parameters", "variances", "inflation")
        return cls(sample, *(saved[name].values for name in names))


def _process(sample: Sample, series: np.ndarray, parameters: np.ndarray) -> Loadings:
    """One process with the values (n, T), at these parameters and σ² = 1."""
    variances = np.ones_like(series[:1])
    return Loadings(sample, series[..., None], parameters[None], variances, np.ones(1))


def _variance_estimates(process: Loadings) -> tuple[float, np.ndarray]:
    """σ² of one process, from all modes and from each (mode,).

    It is the likeliest value, unless the errors on runs left out ask for more.
    """
    errors, expected = process.factors.left_out_error[0], process.factors.left_out_variance[0]
    rotated = (process.values - process.values.mean(axis=0))[..., 0] @ process.modes[0]
    freedom = len(rotated) - process.factors.coefficients.shape[-1]
    likeliest = np.sum(rotated.T * errors / expected, axis=1) / freedom
    validated = np.mean(errors**2 / expected, axis=1)
    return max(likeliest.mean(), validated.mean()), np.maximum(likeliest, validated)


def _cost_of_ranges(
    sample: Sample, series: np.ndarray, best: np.ndarray, likelihood: Likelihood
) -> float:
    """How far plausible ranges move predictions, in units of the predictive variance."""
    # The trend is the same whatever the ranges, and may be undefined between the runs.
    trend = sample.regressors(sample.inputs)
    series = series - trend @ np.linalg.lstsq(trend, series)[0]
    sample = sample._replace(trend=Trend())
    low, high = sample.bounds
    probes = low + (high - low) * np.random.default_rng(0).random((len(low), 32)).T
    fitted = _process(sample, series, best)
    mean, variance = fitted.mode_moments(probes)
    others = [_process(sample, series, draw) for draw in likelihood.plausible(best, 8)]
    moved = np.mean([np.sum((other.mode_moments(probes)[0] - mean) ** 2) for other in others])
    return moved / (variance.sum() * _variance_estimates(fitted)[0])


def _student_inflation(freedom: float) -> float:
    """The factor on a variance that gives a normal the 95% interval of Student's t."""
    return (special.stdtrit(freedom, 0.975) / special.ndtri(0.975)) ** 2
