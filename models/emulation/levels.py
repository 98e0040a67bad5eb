"""One fidelity of an emulator: ρ(s) times the fidelity below, plus EOFs with uncertain loadings."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np
import xarray as xr
from scipy import linalg, spatial, special

from ..ops.separable_matern import correlation, cross_correlation
from .ensembles import SAME
from .loadings import Loadings, Moments, Sample

_MOST_EOFS = 30
# An EOF costs runs² a prediction, and more with each time. Beyond these, only large ones are added.
_CHEAP_RUNS, _CHEAP_LOADINGS = 200, 250
_FOLDS = 8
_CANDIDATES = 100  # Cross-validation works within the span of this many EOFs.

# The grid of correlations and ridges over which ρ is averaged.
_RANGES = (0.125, 0.5, 2.0, 8.0, 32.0, 256.0)
_NUGGETS = (0.0, 1e-3, 1.0)
_RIDGES = 10.0 ** np.arange(-10, 2.5)
_MOST_VALUES = 100_000  # The grid is weighed on an even selection of places of about this size.

_ARRAYS = {
    "scale": ("place",),
    "mean": ("time", "place"),
    "patterns": ("process", "place"),
    "left_out": ("place",),
    "left_out_in_runs": ("place",),
    "leak": ("first_process", "mode"),
}


@dataclass(frozen=True)
class Level:
    """A fidelity's output is scale·(the one below) + mean + loadings·patterns + what those miss.

    What they miss in a new run is mostly taken as white, with the variance ``left_out``; in the
    runs themselves it is ``left_out_in_runs``. But the part that looks like the first level's EOFs
    is easily mistaken for a change of inputs. It is ``leak``, more variance for that level's modes.
    """

    scale: np.ndarray
    mean: np.ndarray
    patterns: np.ndarray
    left_out: np.ndarray
    left_out_in_runs: np.ndarray
    leak: np.ndarray
    loadings: Loadings

    def runs_at(self, inputs: np.ndarray) -> np.ndarray:
        """The index of this level's run at each of the inputs (m, d), or −1."""
        sample = self.loadings.sample
        distance, nearest = spatial.KDTree(sample.design()).query(sample.unit(inputs), p=np.inf)
        return np.where(distance <= SAME, nearest, -1)

    def novelty(self, variance: np.ndarray) -> np.ndarray:
        """From the loadings' variance (m, k, mode): 1 at new inputs, falling to 0 at the runs.

        Predictions scale what only new runs miss by it. Likelihoods must not: so many variances
        that dip together would pull the posterior to the runs, whatever the observations.
        """
        typical = self.loadings.typical_variance().sum()
        return (4 * variance.sum(axis=(1, 2)) / (typical or 1.0)).clip(max=1)

    def to_dataset(self) -> xr.Dataset:
        arrays = {name: (dims, getattr(self, name)) for name, dims in _ARRAYS.items()}
        return self.loadings.to_dataset().assign(arrays)

    @classmethod
    def from_dataset(cls, saved: xr.Dataset) -> Self:
        arrays = {name: saved[name].values for name in _ARRAYS}
        return cls(**arrays, loadings=Loadings.from_dataset(saved))


def predict_levels(levels: list[Level], inputs: np.ndarray) -> Moments:
    """Mean and variance (m, time, place) of the last of the levels, at the inputs (m, d)."""
    return assemble(levels, [level.loadings.mode_moments(inputs) for level in levels])


def outputs_at(levels: list[Level], outputs: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """The last level's ``outputs`` at the inputs (m, d), or its prediction where it was not run."""
    shared = levels[-1].runs_at(inputs)
    found = outputs[shared]
    if (shared < 0).any():
        found[shared < 0] = predict_levels(levels, inputs[shared < 0])[0]
    return found


def assemble(levels: list[Level], moments: list[Moments]) -> Moments:
    """Mean and variance (m, time, place), from each level's moments (m, k, mode)."""
    novelties = [level.novelty(own[1]) for level, own in zip(levels, moments, strict=True)]
    leak = sum(np.multiply.outer(n, level.leak) for n, level in zip(novelties, levels, strict=True))
    moments = [(moments[0][0], moments[0][1] + leak), *moments[1:]]
    mean = variance = np.zeros(())
    for level, own, novelty in zip(levels, moments, novelties, strict=True):
        centre, spread = level.loadings.in_time(*own)
        mean = level.scale * mean + level.mean + centre @ level.patterns
        variance = level.scale**2 * variance + spread @ level.patterns**2 + level.left_out_in_runs
        variance += novelty[:, None, None] * (level.left_out - level.left_out_in_runs)
    return mean, variance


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
            runs = self.loadings[fold::_FOLDS]
            spanned[fold::_FOLDS] = runs - unspanned.reshape(runs.shape)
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
    def _folds(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each fold, its loadings about the other runs' mean, and those runs' own EOFs."""
        runs, _, rank = self.loadings.shape
        folds = []
        for fold in range(min(_FOLDS, runs)):
            held = np.arange(runs) % _FOLDS == fold
            centred = self.loadings - self.loadings[~held].mean(axis=0)
            _, singular, axes = np.linalg.svd(centred[~held].reshape(-1, rank), full_matrices=False)
            folds.append((centred[held].reshape(-1, rank), axes[singular > 1e-13 * singular[0]]))
        return folds


class _Regression:
    """Sums of products (place,) of the cheap runs and the difference, under one correlation."""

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
        root = linalg.cholesky(contrasts.T @ self.correlation @ contrasts, lower=True)
        self.whitening = linalg.solve_triangular(root, contrasts.T, lower=True)
        self.log_determinant = 2 * np.log(np.diag(root)).sum()
        x, y = (np.tensordot(self.whitening, values, 1) for values in (low, excess))
        self.xx = np.mean(np.sum(x * x, axis=0), axis=0)
        self.xy = np.mean(np.sum(x * y, axis=0), axis=0)
        self.yy = np.mean(np.sum(y * y, axis=0), axis=0)

    def slope(self, ridge: float) -> np.ndarray:
        return self.xy / (self.xx + ridge)

    def squares(self, ridge: float) -> np.ndarray:
        """The residuals' sum of squares, with the ridge's share."""
        return np.maximum(self.yy - self.xy * self.slope(ridge), 1e-13 * self.yy + 1e-300)

    def log_likelihood(self, ridge: float) -> float:
        """Per place: neighbours repeat one another, so all count as one."""
        misfit = len(self.whitening) * np.log(self.squares(ridge)) + np.log1p(self.xx / ridge)
        return -(misfit.mean() + self.log_determinant) / 2

    def kriging(self, inputs: np.ndarray) -> tuple[np.ndarray, float]:
        """Weights (m, n) that predict δ at the inputs, and their mean variance in units of δ's."""
        sample = self.sample
        points = np.ascontiguousarray(sample.unit(inputs) / self.length)
        cross = cross_correlation(points, self.points, sample.table()) / self.unit
        weights = sample.regressors(inputs) @ np.linalg.pinv(sample.regressors(sample.inputs))
        weights += (cross - weights @ self.correlation) @ self.whitening.T @ self.whitening
        variance = np.sum(weights * (weights @ self.correlation - 2 * cross), axis=1)
        return weights, max((1 + self.nugget) / self.unit + variance.mean(), self.nugget)


def _estimate_scale(
    sample: Sample, low: np.ndarray, high: np.ndarray, inputs: np.ndarray, cheap: np.ndarray
) -> tuple[np.ndarray, float]:
    """ρ(s) in high = ρ(s)·low + δ, where both are (n, time, place) at the sample.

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
    spread, centre = spread[varies], low[..., varies].mean(axis=0)
    excess = (high - low)[..., varies]
    excess -= excess.mean(axis=0)
    low = (low[..., varies] - centre) / spread
    some = slice(None, None, 1 + low.size // _MOST_VALUES)
    cheap = (cheap[..., np.flatnonzero(varies)[some]] - centre[:, some]) / spread[some]

    trials = [
        _Regression(sample, length * sample.diagonal(), nugget, low[..., some], excess[..., some])
        for length, nugget in product(_RANGES, _NUGGETS)
    ]
    weights = special.softmax([[t.log_likelihood(ridge) for ridge in _RIDGES] for t in trials])
    if len(trials[0].whitening) == 1:
        # One difference fits any ρ exactly. It is shared with δ, lest ρ go wild where low is alike.
        weights = np.tile(np.greater(_RIDGES, 0.5), (len(trials), 1)).astype(float)
    weights[weights < 1e-2 * weights.max()] = 0.0
    weights /= weights.sum()

    slope = np.zeros(len(spread))
    likely = [(trial, row) for trial, row in zip(trials, weights, strict=True) if row.any()]
    for trial, row in likely:
        whole = _Regression(sample, trial.length, trial.nugget, low, excess)
        slope += row @ [whole.slope(ridge) for ridge in _RIDGES]
    factor[varies] += slope / spread

    # Compare δ's error over the cheap design with ρ uncertain and with ρ taken as known.
    # The mean is geometric, since Student's t allows for the tails later.
    log_inflation = 0.0
    for trial, row in likely:
        predictor, variance = trial.kriging(inputs)
        surprise = np.mean((cheap - np.tensordot(predictor, low[..., some], 1)) ** 2, axis=(0, 1))
        left = trial.yy - 2 * slope[some] * trial.xy + slope[some] ** 2 * trial.xx
        known = variance * np.maximum(left, 1e-13 * trial.yy).sum()
        for ridge, weight in zip(_RIDGES, row, strict=True):
            leverage = surprise / (trial.xx + ridge)
            uncertain = np.sum(trial.squares(ridge) * (variance + leverage))
            log_inflation += weight * np.log(uncertain / known)
    return factor, max(np.exp(log_inflation), 1.0)


def fit_levels(
    samples: list[Sample], outputs: list[np.ndarray], counts: list[int | None], scaled: bool
) -> list[Level]:
    """A level for each fidelity's outputs (run, time, place). ρ is 1 unless ``scaled``.

    Each has its ``count`` of EOFs, or as many as are useful.
    """
    levels: list[Level] = []
    for index, (sample, own, count) in enumerate(zip(samples, outputs, counts, strict=True)):
        scale, inflation, difference = np.ones(own.shape[-1]), 1.0, own
        if levels:
            inputs, lower = samples[index - 1].inputs, outputs[index - 1]
            below = outputs_at(levels, lower, sample.inputs)
            if scaled:
                scale, inflation = _estimate_scale(sample, below, own, inputs, lower)
            difference = own - scale * below
        eofs = Decomposition(difference, np.sqrt(np.mean(own**2)), count or 0)
        if count is None:
            loadings = _useful_loadings(sample, eofs)
        else:
            loadings = Loadings.fit(sample, eofs.loadings[..., :count])
        levels.append(_level(eofs, loadings.inflated(inflation), scale, levels))
    return levels


def _level(eofs: Decomposition, loadings: Loadings, scale: np.ndarray, lower: list[Level]) -> Level:
    """The level of the EOFs that have loadings, with the variance of what those miss."""
    patterns = eofs.patterns[: len(loadings.variances)]
    missed, in_runs = eofs.missed(len(patterns)), eofs.variance_left_out(len(patterns))
    leak = np.zeros((len(patterns), len(eofs.mean)))
    if lower:
        mimicked = lower[0].patterns * np.prod([x.scale for x in lower], axis=0) * scale
        error = loadings.typical_variance().sum(axis=1) @ patterns**2
        leak = _leak(missed, mimicked, lower[0].loadings, error)
        missed -= missed @ np.linalg.pinv(mimicked) @ mimicked * mimicked.any(axis=0)
    left_out = np.maximum(np.mean(missed**2, axis=(0, 1)), in_runs)
    return Level(scale, eofs.mean, patterns, left_out, in_runs, leak, loadings)


def _leak(
    missed: np.ndarray, patterns: np.ndarray, first: Loadings, error: np.ndarray
) -> np.ndarray:
    """The variance (k, mode) of what a level misses along the first level's scaled ``patterns``.

    Held-out runs measure it. A few of them can lack a direction by chance, so half as much again
    is spread over all directions. So is a share for one more run, whose size is that of the level's
    typical ``error`` variance (place,), summed over time.
    """

    def mode_variance(values: np.ndarray) -> np.ndarray:
        return np.mean((values.transpose(2, 0, 1) @ first.modes) ** 2, axis=1)

    lengths = np.sum(patterns**2, axis=1)
    if not lengths.all():
        return np.zeros(first.factors.prior.shape)
    directions = patterns / np.sqrt(lengths)[:, None]
    along = missed @ directions.T
    local = np.sum((along @ directions) ** 2, axis=1).mean(axis=0) / 2 + error / len(missed)
    # An EOF's size of error is that at most of its own places, not at a few far-off ones.
    sizes = [
        np.exp(special.entr(weights).sum())
        * np.quantile(local, 2 / 3, weights=weights, method="inverted_cdf")
        for weights in directions**2
    ]
    shares = np.sqrt(mode_variance(first.values))
    spread = np.array(sizes)[:, None] * shares / shares.sum()
    return (mode_variance(along) + spread) / lengths[:, None]


def _useful_loadings(sample: Sample, eofs: Decomposition) -> Loadings:
    """Add EOFs until those left out are white noise, or small beside the error of those kept."""
    runs, times, rank = eofs.loadings.shape
    kept: list[Loadings] = []
    error = np.zeros(eofs.patterns.shape[1])
    for index in range(min(rank, _MOST_EOFS)):
        values = eofs.loadings[..., [index]]
        process = Loadings.fit(sample, values)
        missed = np.mean((values - process.leave_one_out()[0]) ** 2)
        del process.factors  # Large, and made again for all the processes together.
        if kept and missed > 0.7 * np.mean(values**2) and not eofs.stands_out(index):
            break
        kept.append(process)
        error += missed * eofs.patterns[index] ** 2
        left_out = eofs.variance_left_out(len(kept))
        cheap = runs <= _CHEAP_RUNS and len(kept) * times < _CHEAP_LOADINGS
        small = left_out.sum() <= (0.002 if cheap else 0.05) * error.sum()
        # Among few places each counts, since they may differ in size by orders of magnitude.
        if small and (len(error) > _MOST_EOFS or (left_out <= 0.5 * error).all()):
            break
    return Loadings.join(kept)
