"""Find the best warp: descend from several starts, from coarse to fine."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from ...core.parallel import parallel_map
from ...geo.grids import Grid
from .descent import Alignment, Settings, Solution
from .landmarks import feature_strength
from .pyramid import Level, finest_within, pyramid
from .samples import Samples
from .spline import N_AFFINE, ThinPlate, bending_energy
from .starts import Affine, starts

PENALTIES = (1.0, 1e-1, 1e-2, 1e-3, 1e-4)  # what cross-validation chooses among
_POOR_MATCH = 0.5  # the share of variance left unexplained
_FOLDS = 4
_BLOCKS = 16  # along each side of the observed area
_MOST_BASIS_VALUES = 20_000_000  # 160 MB


class Search:
    """The search for one pair of fields, prepared once for any penalty."""

    def __init__(self, simulated: Grid, observed: Samples, spline: ThinPlate, levels: list[Level]):
        self.spline, self.levels = spline, levels
        most = _MOST_BASIS_VALUES // len(spline)
        if len(observed) > most:
            chosen = np.random.default_rng(0).choice(len(observed), most, replace=False)
            observed = observed[np.sort(chosen)]
        self.stages = [Alignment(level.simulated, level.samples, spline) for level in levels]
        self.stages.append(Alignment(simulated, observed, spline))

    def best(self, settings: Settings) -> Solution:
        """The best of the minima that the starts lead to."""
        given = len(self.levels)
        judged = finest_within(self.levels, 160)
        scattered = len(self.stages[given].samples) < 0.3 * self.levels[judged].coverage.size
        if scattered:
            judged = given  # scattered points blur badly, and are cheap to fit as they are
        rivals = [
            self._descend(self._start(affine), settings, range(first, judged + 1))
            for first, affine in starts(self.levels, settings.sign)
        ]
        merit = partial(self._merit, settings=settings, stage=self.stages[judged])
        winner = max(rivals, key=merit)
        if merit(winner) <= 0:  # nothing resembles anything, so move nothing
            return self.stages[-1].descend(np.zeros((len(self.spline), 2)), settings, steps=0)
        # A bend made to suit a blurred stage can be a trap, so straighten it and try again.
        last = range(judged, judged + 1)
        straight = self._descend(winner, replace(settings, penalty=1e4), last)
        winner = max(winner, self._descend(straight, settings, last), key=merit)
        # The last stage comes twice, as a descent may change which observations are on the grid.
        for stage in [*range(judged + 1, given + 1), given]:
            solution = self.stages[stage].descend(
                winner.coefficients, _restrained(settings, winner)
            )
            # The finer stages' misfit is mostly noise, which says nothing of the match.
            winner = replace(winner, coefficients=solution.coefficients)
        if solution.misfit <= _POOR_MATCH or scattered:
            return solution
        return self._without_detail(solution, settings)

    def _without_detail(self, solution: Solution, settings: Settings) -> Solution:
        """The warp at the finest level on which the fields do match, or else `solution`.

        Where their details are unrelated, a warp fitted to them pairs showers by chance and hides
        others in the observations' gaps, and then predicts worse than no warp.
        """
        coarser = solution
        for stage in range(len(self.levels) - 1, finest_within(self.levels, 12), -1):
            coarser = self._descend(coarser, settings, range(stage, stage + 1))
            if coarser.misfit <= _POOR_MATCH:
                return self.stages[-1].descend(coarser.coefficients, settings, steps=0)
        return solution

    def refine(self, start: np.ndarray, settings: Settings) -> Solution:
        """The minimum near the coefficients `start`, such as the warp of a similar field."""
        solution = Solution(start, beta0=0.0, beta1=1.0)
        for stage in self.stages[finest_within(self.levels, 32) :]:
            solution = stage.descend(solution.coefficients, settings)
        return solution

    def _descend(self, solution: Solution, settings: Settings, stages: range) -> Solution:
        for stage in stages:
            restrained = _restrained(settings, solution)
            solution = self.stages[stage].descend(solution.coefficients, restrained)
        return solution

    def _start(self, affine: Affine) -> Solution:
        matrix, shift = affine
        coefficients = np.zeros((len(self.spline), 2))
        coefficients[0] = matrix @ self.spline.centre + shift - self.spline.centre
        coefficients[1:N_AFFINE] = (matrix - np.eye(2)).T
        return Solution(coefficients, beta0=0.0, beta1=1.0, misfit=0.05)

    def _merit(self, solution: Solution, settings: Settings, stage: Alignment) -> float:
        """How much of both fields a warp brings into agreement, less for a wild warp.

        Least squares would be a poor judge. One downpour can hold most of the observed variance,
        and in a poor forecast some far-off shower always resembles it by chance.
        """
        coefficients, samples = solution.coefficients, stage.samples
        sources = samples.points + stage.basis @ coefficients
        matched = samples.weights * stage.field.knows(sources)
        observed, warped = _softened(samples.values), _softened(stage.field.sample(sources)[0])
        if solution.correlation == 0 or not matched.any():
            return -np.inf
        (spread, shared), (_, other) = np.cov(observed, warped, aweights=matched, ddof=0)
        if (
            spread * other == 0
            or shared * settings.sign <= 0
            or solution.beta1 * settings.sign <= 0
        ):
            return -np.inf
        cost = 1 - shared**2 / (spread * other) + settings.penalty * bending_energy(coefficients)
        if cost >= 1:
            return float(1 - cost)
        share = matched @ np.abs(observed) / (samples.weights @ np.abs(observed))
        share *= self._share_in_view(coefficients)
        gain = -np.sqrt(share) * np.log(0.99 * cost + 0.01)  # like a log-likelihood ratio
        if self.spline.folded_share(coefficients, resolution=24) > 0:
            gain /= 2
        wildness = 2 * (coefficients[0] ** 2).sum() + 0.5 * (coefficients[1:N_AFFINE] ** 2).sum()
        return float(gain**2 / (gain + wildness + 1e-12))

    def _share_in_view(self, coefficients: np.ndarray) -> float:
        """The share of the simulated features that the warp's affine part keeps on the grid."""
        field = self.levels[finest_within(self.levels, 40)].simulated
        strength = feature_strength(field) + 1e-300
        inverse = np.linalg.pinv(np.eye(2) + coefficients[1:N_AFFINE])
        moved = self.spline.centre + (field.nodes - self.spline.centre - coefficients[0]) @ inverse
        return float(np.average(field.contains(moved), weights=strength))


def _softened(values: np.ndarray) -> np.ndarray:
    departure = values - np.median(values)
    return np.sign(departure) * np.sqrt(np.abs(departure))


def _restrained(settings: Settings, so_far: Solution) -> Settings:
    """The worse the fields match, the less reason there is to believe a large turn or stretch."""
    return replace(settings, restraint=settings.restraint + 0.5 * min(so_far.misfit, 1.0))


def cross_validate(
    simulated: Grid, observed: Samples, spline: ThinPlate, settings: Settings
) -> xr.Dataset:
    """The error on held-out blocks of observations at each penalty, and whether a warp folded.

    Blocks, because neighbouring cells share their errors, and would favour too supple a warp.
    """
    low, span = observed.points.min(axis=0), np.ptp(observed.points, axis=0)
    block = np.floor((observed.points - low) / np.where(span > 0, span, 1) * (_BLOCKS - 1e-6))
    fold = (block @ [1, 2]).astype(int) % _FOLDS

    def held_out(k: int) -> np.ndarray:
        kept, left = observed[fold != k], observed[fold == k]
        outcome = np.zeros((len(PENALTIES), 3))
        if not (len(left) and simulated.contains(kept.points).any() and np.ptp(kept.values) > 0):
            return outcome
        search = Search(simulated, kept, spline, pyramid(simulated, kept))
        basis = spline.basis(left.points)
        for row, penalty in zip(outcome, PENALTIES, strict=True):
            found = search.best(replace(settings, penalty=penalty))
            warped = simulated.sample(left.points + basis @ found.coefficients)[0]
            errors = left.values - found.beta0 - found.beta1 * warped
            folded = spline.folded_share(found.coefficients)
            row[:] = left.weights @ errors**2, left.weights.sum(), folded
        return outcome

    squares, weight, folded = np.sum(parallel_map(held_out, range(_FOLDS)), axis=0).T
    if not weight.all():
        raise ValueError(
            f"The {len(observed)} observations are too few or too close to cross-validate. "
            "Give penalty as a number."
        )
    return xr.Dataset(
        {"rmse": ("penalty", np.sqrt(squares / weight)), "folded": ("penalty", folded > 0)},
        coords={"penalty": list(PENALTIES)},
    )
