"""Let held-out blocks of observations decide how much warp the data support.

Blocks, because neighbouring cells share their errors, and would favour too supple a warp.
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
_EXACT = 1e-3  # the share of variance that a copy of a field may leave unexplained


class Verdict(NamedTuple):
    solution: Solution
    support: Support
    damping: float = 1.0  # what the least-squares β₁ was multiplied by


class HeldOut(NamedTuple):
    """Each observation as predicted by a search that did not see its block."""

    predicted: np.ndarray  # NaN if the other blocks had nothing to fit
    matched: np.ndarray  # whether it was predicted, and not from a gap or from beyond the grid
    coefficients: list[np.ndarray]  # of each fold


def supported_warp(search: WarpSearch, settings: Settings) -> Verdict:
    """Climb from no warp toward the best fit, as far as held-out blocks clearly gain by it."""
    rough = search.rough(settings)
    ladder = search.ladder(rough, settings)
    if rough is None:
        return Verdict(ladder[0], "none")
    # Chance cannot copy a whole field, and no block could vouch for a feature of one cell.
    if ladder[-1].misfit < _EXACT and not search.scattered:
        return Verdict(search.finish(rough, settings), "full")

    block, fold = _blocks(search)
    judge = _Judge(search, block, settings)
    trials = _hold_out(search, fold, lambda own: own.ladder(own.rough(settings), settings))
    chosen, damping = judge.climb(trials)
    if chosen == 0:
        return Verdict(ladder[0], "none")
    support: Support = "full" if chosen == len(ladder) - 1 else "coarse"
    found = search.finish(rough, settings) if support == "full" else ladder[chosen]
    beta0 = judge.level + damping * (found.beta0 - judge.level)
    return Verdict(replace(found, beta0=beta0, beta1=damping * found.beta1), support, damping)


class _Judge:
    """Weighs held-out predictions, with each block as one piece of evidence."""

    def __init__(self, search: WarpSearch, block: np.ndarray, settings: Settings):
        samples = search.given.samples
        self.blurred = search.features.sample(samples.points)[0]
        self.values, self.weights, self.block = samples.values, samples.weights, block
        self.may_damp = settings.beta1 is None
        mean = float(np.average(self.values, weights=self.weights))
        self.level = mean if settings.beta0 is None else settings.beta0  # predicted if β₁ is 0

    def climb(self, trials: list[HeldOut]) -> tuple[int, float]:
        """The last trial to beat the one in hand, starting from the first; and its damping."""
        chosen, damping = 0, self.damping(trials[0], caution=0) if trials else 1.0
        for rung, trial in enumerate(trials[1:], start=1):
            own, held = self.damping(trial, caution=1), trials[chosen]
            gains = self.squared_errors(held, damping) - self.squared_errors(trial, own)
            gains = self.by_block(gains, held.matched & trial.matched)
            # The coarsest warp pairs no single showers, so it risks less and needs less.
            clear = _significance(gains) > (1 if rung == 1 else 2)
            # A feature in four blocks or fewer can never reach two standard errors.
            lopsided = gains[gains > 0].sum() > -10 * gains[gains < 0].sum()
            if own > 0 and (clear or lopsided) and self.beyond_chance(trial):
                chosen, damping = rung, own
        return chosen, damping

    def damping(self, trial: HeldOut, caution: float) -> float:
        """The factor on β₁ that suits the held-out blocks, less `caution` standard errors.

        A fitted warp hides awkward features in the observations' gaps, which inflates β₁.
        """
        signal = trial.predicted - self.level
        shared = self.by_block(signal * (self.values - self.level), trial.matched)
        power = self.by_block(signal**2, trial.matched)
        if not (self.may_damp and power.any()):
            return 1.0
        slope = shared.sum() / power.sum()
        error = np.linalg.norm(shared - slope * power) / power.sum()
        return float(np.clip(slope - caution * error, 0, 1))

    def beyond_chance(self, trial: HeldOut) -> bool:
        """Whether predictions and observations vary together in many blocks, or closely in few.

        A gain alone does not show it, since any rain predicts rain better than none does.
        """
        weights = self.weights * trial.matched
        if not weights.any():
            return False
        predicted, observed, blurred = (
            np.sqrt(self.weights) * (each - np.average(each, weights=weights))
            for each in (np.nan_to_num(trial.predicted), self.values, self.blurred)
        )
        predicted *= trial.matched  # features that are pushed off the grid stay unexplained
        if _significance(np.bincount(self.block, predicted * observed)) > 2:
            return True
        # Noise can outweigh a small feature until it is blurred away.
        explains_half = any(
            predicted @ each > np.sqrt(0.5 * (predicted @ predicted) * (each @ each))
            for each in (observed, blurred)
        )
        return explains_half and _significance(predicted * observed) > 3  # not by a few gauges

    def squared_errors(self, trial: HeldOut, damping: float) -> np.ndarray:
        return (self.values - self.level - damping * (trial.predicted - self.level)) ** 2

    def by_block(self, terms: np.ndarray, counted: np.ndarray) -> np.ndarray:
        return np.bincount(self.block[counted], (self.weights * terms)[counted])


def choose_penalty(search: WarpSearch, settings: Settings) -> tuple[float, xr.Dataset]:
    """The penalty that predicts held-out blocks best; and each one's error, and if it folded."""
    samples = search.given.samples
    trials = _hold_out(
        search,
        _blocks(search)[1],
        lambda own: [own.best(replace(settings, penalty=penalty)) for penalty in _PENALTIES],
    )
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


def _significance(terms: np.ndarray) -> float:
    """Their sum, in the standard errors that it would have if each sign were a coin's toss."""
    return float(terms.sum() / (np.linalg.norm(terms) or 1.0))


def _blocks(search: WarpSearch) -> tuple[np.ndarray, np.ndarray]:
    """Each observation's block and fold. No two blocks of a fold touch."""
    points, features = search.given.samples.points, search.features
    power = feature_strength(features) ** 2 + 1e-300
    centre = np.quantile(features.nodes, 0.5, axis=0, weights=power, method="inverted_cdf")
    distances = np.hypot(*(features.nodes - centre).T)
    radius = np.quantile(distances, 0.9, weights=power, method="inverted_cdf")
    span = np.ptp(points, axis=0)
    side = np.minimum(np.where(span > 0, span, 1) / _BLOCKS, max(radius, features.cell.min()))
    column, row = ((points - points.min(axis=0)) / (side * (1 + 1e-6))).astype(int).T
    block = np.unique(row * (column.max() + 1) + column, return_inverse=True)[1]
    return block, (column + 2 * row) % _FOLDS


def _hold_out(
    search: WarpSearch, fold: np.ndarray, candidates: Callable[[WarpSearch], list[Solution]]
) -> list[HeldOut]:
    """How each of the `candidates` predicts what it has not seen. Empty if no fold can be fitted.

    Every fold searches afresh: the choice among the starts is where chance likenesses get in.
    """
    field, samples, basis = search.given.field, search.given.samples, search.given.basis

    def without(k: int) -> list[Solution]:
        kept = samples[fold != k]
        seen = kept.values[field.contains(kept.points)]
        if len(kept) == len(samples) or not len(seen) or np.ptp(seen) == 0:
            return []
        return candidates(WarpSearch(field, kept, search.spline))

    fitted = {k: found for k, found in enumerate(parallel_map(without, range(_FOLDS))) if found}
    trials = []
    for solutions in zip(*fitted.values(), strict=True):
        predicted, matched = np.full(len(samples), np.nan), np.zeros(len(samples), bool)
        for k, found in zip(fitted, solutions, strict=True):
            left = fold == k
            mapped = samples.points[left] + basis[left] @ found.coefficients
            predicted[left] = found.beta0 + found.beta1 * field.sample(mapped)[0]
            matched[left] = field.knows(mapped)
        trials.append(HeldOut(predicted, matched, [found.coefficients for found in solutions]))
    return trials
