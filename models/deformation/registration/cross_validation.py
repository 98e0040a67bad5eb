"""Spatial block cross-validation, which decides how much warp the data support.

Whole blocks are held out because neighbouring cells share their errors. Holding out single cells
would favour too flexible a warp.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from ...core.parallel import parallel_map
from .descent import Settings, Solution
from .search import WarpSearch
from .spline import feature_strength

type Support = Literal["full", "coarse", "none", "untested"]

_PENALTIES = (1.0, 1e-1, 1e-2, 1e-3, 1e-4)  # what cross-validation chooses among
_FOLDS = 4
_BLOCKS = 8  # along each side of the observed area, unless the features would fit into one
_EXACT_MISFIT = 1e-3  # the share of variance that a copy of a field may leave unexplained


class SelectedWarp(NamedTuple):
    solution: Solution
    support: Support
    damping: float = 1.0  # what the least-squares β₁ was multiplied by


class HeldOut(NamedTuple):
    """Out-of-fold predictions: each observation's, from a search that did not see its block."""

    predicted: np.ndarray  # NaN if the other blocks had nothing to fit
    matched: np.ndarray  # whether it was predicted, and not from a gap or from beyond the grid
    coefficients: list[np.ndarray]  # of each fold


def select_warp(search: WarpSearch, settings: Settings) -> SelectedWarp:
    """Choose by forward selection, from no warp toward the best fit, on held-out blocks."""
    provisional = search.multistart(settings)
    candidates = search.coarse_to_fine_warps(provisional, settings)
    if provisional is None:
        return SelectedWarp(candidates[0], "none")
    # A whole field never matches by chance, and no block could confirm a feature of one cell.
    if candidates[-1].misfit < _EXACT_MISFIT and not search.scattered:
        return SelectedWarp(search.polish(provisional, settings), "full")

    def fit_candidates(training: WarpSearch) -> list[Solution]:
        return training.coarse_to_fine_warps(training.multistart(settings), settings)

    block, fold = _blocks_and_folds(search)
    scorer = _BlockScorer(search, block, settings)
    chosen, damping = scorer.select(_cross_validate(search, fold, fit_candidates))
    if chosen == 0:
        return SelectedWarp(candidates[0], "none")
    support: Support = "full" if chosen == len(candidates) - 1 else "coarse"
    solution = search.polish(provisional, settings) if support == "full" else candidates[chosen]
    beta0 = scorer.level + damping * (solution.beta0 - scorer.level)
    damped = replace(solution, beta0=beta0, beta1=damping * solution.beta1)
    return SelectedWarp(damped, support, damping)


class _BlockScorer:
    """Tests of out-of-fold predictions, in which each block counts as one observation."""

    def __init__(self, search: WarpSearch, block: np.ndarray, settings: Settings):
        samples = search.full_resolution.samples
        self.blurred = search.features.sample(samples.points)[0]
        self.values, self.weights, self.block = samples.values, samples.weights, block
        self.fits_beta1 = settings.beta1 is None
        mean = float(np.average(self.values, weights=self.weights))
        self.level = mean if settings.beta0 is None else settings.beta0  # predicted if β₁ is 0

    def select(self, trials: list[HeldOut]) -> tuple[int, float]:
        """Return the index of the last trial that beats the best before it, and its damping."""
        chosen = 0
        damping = self.damping(trials[0], margin=0) if trials else 1.0
        for index, trial in enumerate(trials[1:], start=1):
            best = trials[chosen]
            trial_damping = self.damping(trial, margin=1)
            gains = self.squared_errors(best, damping) - self.squared_errors(trial, trial_damping)
            gains = self.by_block(gains, best.matched & trial.matched)
            # The coarsest warp cannot overfit single showers, so it needs less evidence.
            significant = _sign_flip_z(gains) > (1 if index == 1 else 2)
            # A feature in four blocks or fewer can never reach two standard errors.
            lopsided = gains[gains > 0].sum() > -10 * gains[gains < 0].sum()
            if trial_damping > 0 and (significant or lopsided) and self.is_correlated(trial):
                chosen, damping = index, trial_damping
        return chosen, damping

    def damping(self, trial: HeldOut, margin: float) -> float:
        """Return the shrinkage factor on β₁: the held-out slope, less `margin` standard errors.

        A fitted warp hides awkward features in the observations' gaps, which inflates β₁.
        """
        signal = trial.predicted - self.level
        cross = self.by_block(signal * (self.values - self.level), trial.matched)
        power = self.by_block(signal**2, trial.matched)
        if not (self.fits_beta1 and power.any()):
            return 1.0
        slope = cross.sum() / power.sum()
        standard_error = np.linalg.norm(cross - slope * power) / power.sum()
        return float(np.clip(slope - margin * standard_error, 0, 1))

    def is_correlated(self, trial: HeldOut) -> bool:
        """Test whether predictions and observations covary in many blocks, or closely in few.

        A gain alone does not show it, since any rain predicts rain better than none does.
        """
        weights = self.weights * trial.matched
        if not weights.any():
            return False
        predicted, observed, blurred = (
            np.sqrt(self.weights) * (series - np.average(series, weights=weights))
            for series in (np.nan_to_num(trial.predicted), self.values, self.blurred)
        )
        predicted *= trial.matched  # features that are pushed off the grid stay unexplained
        if _sign_flip_z(np.bincount(self.block, predicted * observed)) > 2:
            return True
        # Noise can outweigh a small feature until it is blurred away.
        explains_half = any(
            predicted @ series > np.sqrt(0.5 * (predicted @ predicted) * (series @ series))
            for series in (observed, blurred)
        )
        return explains_half and _sign_flip_z(predicted * observed) > 3  # not by a few gauges

    def squared_errors(self, trial: HeldOut, damping: float) -> np.ndarray:
        return (self.values - self.level - damping * (trial.predicted - self.level)) ** 2

    def by_block(self, terms: np.ndarray, mask: np.ndarray) -> np.ndarray:
        return np.bincount(self.block[mask], (self.weights * terms)[mask])


def choose_penalty(search: WarpSearch, settings: Settings) -> tuple[float, xr.Dataset]:
    """Return the penalty with the least held-out RMSE, and each one's RMSE and whether it folds."""
    samples = search.full_resolution.samples

    def fit_candidates(training: WarpSearch) -> list[Solution]:
        return [training.best(replace(settings, penalty=penalty)) for penalty in _PENALTIES]

    trials = _cross_validate(search, _blocks_and_folds(search)[1], fit_candidates)
    if not trials:
        raise ValueError(
            f"The {len(samples)} observations are too few or too close to cross-validate. "
            "Give penalty as a number."
        )
    predicted = np.array([trial.predicted for trial in trials])
    tested = ~np.isnan(predicted[0])
    squares = (predicted - samples.values)[:, tested] ** 2
    rmse = np.sqrt(np.average(squares, axis=1, weights=samples.weights[tested]))
    folded = np.array([any(map(search.spline.folded_share, t.coefficients)) for t in trials])
    # A penalty that folds is taken only if all do.
    best = np.argmin(np.where(folded & ~folded.all(), np.inf, rmse))
    scores = {"rmse": ("penalty", rmse), "folded": ("penalty", folded)}
    return _PENALTIES[best], xr.Dataset(scores, {"penalty": list(_PENALTIES)})


def _sign_flip_z(terms: np.ndarray) -> float:
    """Return the z-score of the terms' sum, under the null hypothesis of random signs."""
    return float(terms.sum() / (np.linalg.norm(terms) or 1.0))


def _blocks_and_folds(search: WarpSearch) -> tuple[np.ndarray, np.ndarray]:
    """Return each observation's block and fold. No two blocks of a fold touch."""
    points, features = search.full_resolution.samples.points, search.features
    power = feature_strength(features) ** 2 + 1e-300
    centre = np.quantile(features.nodes, 0.5, axis=0, weights=power, method="inverted_cdf")
    distances = np.hypot(*(features.nodes - centre).T)
    radius = np.quantile(distances, 0.9, weights=power, method="inverted_cdf")
    span = np.ptp(points, axis=0)
    side = np.minimum(np.where(span > 0, span, 1) / _BLOCKS, max(radius, features.cell.min()))
    column, row = ((points - points.min(axis=0)) / (side * (1 + 1e-6))).astype(int).T
    block = np.unique(row * (column.max() + 1) + column, return_inverse=True)[1]
    return block, (column + 2 * row) % _FOLDS


def _cross_validate(
    search: WarpSearch, fold: np.ndarray, fit_candidates: Callable[[WarpSearch], list[Solution]]
) -> list[HeldOut]:
    """Return each candidate's out-of-fold predictions, or none if no fold can be fitted.

    Every fold searches afresh, since spurious matches enter through the choice among the starts.
    """
    alignment = search.full_resolution
    field, samples, basis = alignment.field, alignment.samples, alignment.basis

    def fit_without(k: int) -> list[Solution]:
        training = samples[fold != k]
        on_grid = training.values[field.contains(training.points)]
        if len(training) == len(samples) or not len(on_grid) or np.ptp(on_grid) == 0:
            return []
        return fit_candidates(WarpSearch(field, training, search.spline))

    by_fold = parallel_map(fit_without, range(_FOLDS))
    fitted = {k: solutions for k, solutions in enumerate(by_fold) if solutions}
    trials = []
    for solutions in zip(*fitted.values(), strict=True):
        predicted, matched = np.full(len(samples), np.nan), np.zeros(len(samples), bool)
        for k, solution in zip(fitted, solutions, strict=True):
            held_out = fold == k
            mapped = samples.points[held_out] + basis[held_out] @ solution.coefficients
            predicted[held_out] = solution.beta0 + solution.beta1 * field.sample(mapped)[0]
            matched[held_out] = field.has_data(mapped)
        trials.append(
            HeldOut(predicted, matched, [solution.coefficients for solution in solutions])
        )
    return trials
