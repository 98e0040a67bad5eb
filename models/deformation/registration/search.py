"""Multistart, coarse-to-fine search for the best warp, on a Gaussian pyramid of both fields.

The affine starts come from cross-correlation and from moments, so the features need not overlap.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ...geo.grids import Grid
from ...ops.linalg.symmetric import transport_matrix
from .descent import Alignment, Settings, Solution
from .inputs import Samples
from .spline import N_AFFINE, ThinPlate, bending_energy, feature_strength, place_landmarks

type Affine = tuple[np.ndarray, np.ndarray]  # W(s) = matrix @ s + shift

_MAX_BASIS_VALUES = 20_000_000  # 160 MB
_COARSEST = 7  # fewest nodes along the longer side of a level
_FINEST = 320  # most nodes along it; the full-resolution fields come next
_BLURRED_SIZES = (80, 40, 20)  # most nodes along it, of the copies that give smoother warps
_ANGLES = np.radians([0, -15, 15, -30, 30, -45, 45, -60, 60, -75, 75, -90, 90])
_ZOOMS = (1.0, 0.7, 1.4)


class Level(NamedTuple):
    """A level of the pyramid: both fields, blurred over one cell of a common regular grid."""

    simulated: Grid
    observed: Grid
    coverage: np.ndarray  # the weight of observations behind each node of `observed`
    samples: Samples  # what a warp is fitted to


class WarpSearch:
    """The search for one pair of fields in the unit square, prepared once for any penalty."""

    def __init__(self, simulated: Grid, observed: Samples, spline: ThinPlate | int) -> None:
        """Build the pyramid. An integer `spline` is a number of landmarks to place on features."""
        self.levels = _pyramid(simulated, observed)
        middle = _finest_within(self.levels, 160)
        self.features = self.levels[middle].observed  # blurred, so that noise hides them less
        if isinstance(spline, int):
            spline = ThinPlate(place_landmarks(self.features, spline))
        self.spline = spline
        max_samples = _MAX_BASIS_VALUES // len(spline)
        if len(observed) > max_samples:
            chosen = np.random.default_rng(0).choice(len(observed), max_samples, replace=False)
            observed = observed[np.sort(chosen)]
        self.stages = [Alignment(level.simulated, level.samples, spline) for level in self.levels]
        self.full_resolution = Alignment(simulated, observed, spline)
        self.stages.append(self.full_resolution)
        self.scattered = len(observed) < 0.3 * self.features.values.size
        # Scattered points blur badly and are cheap, so their starts are compared unblurred.
        self._comparison_stage = len(self.levels) if self.scattered else middle

    def best(self, settings: Settings) -> Solution:
        """Return the best local minimum, without testing whether the match is spurious."""
        return self.polish(self.multistart(settings), settings)

    def multistart(self, settings: Settings) -> Solution | None:
        """Return the best warp short of the finest, costly stages; None if no start matches."""
        last = self._comparison_stage
        candidates = [
            self._descend(self._start(affine), settings, range(first, last + 1))
            for first, affine in _affine_starts(self.levels, settings.sign)
        ]
        similarity = partial(self._similarity, settings=settings, stage=self.stages[last])
        best = max(candidates, key=similarity)
        if similarity(best) <= 0:
            return None
        # A bend that suits a blurred stage can be a local minimum, so remove it and try again.
        unbent = self._descend(best, replace(settings, penalty=1e4), [last])
        return max(best, self._descend(unbent, settings, [last]), key=similarity)

    def polish(self, provisional: Solution | None, settings: Settings) -> Solution:
        """Continue `multistart`'s warp to full resolution. With None, fit only the biases."""
        if provisional is None:
            return self.full_resolution.descend(np.zeros((len(self.spline), 2)), settings, steps=0)
        finest = len(self.levels)
        # The last stage comes twice, as a descent may change which observations are on the grid.
        for stage in [*range(self._comparison_stage + 1, finest + 1), finest]:
            solution = self._descend(provisional, settings, [stage])
            # The finer stages' misfit is mostly noise, which says nothing of the match.
            provisional = replace(provisional, coefficients=solution.coefficients)
        return solution

    def coarse_to_fine_warps(
        self, provisional: Solution | None, settings: Settings
    ) -> list[Solution]:
        """Return the candidates for cross-validation, from the simplest to the most detailed.

        They are no warp; `provisional` refitted to ever less blurred fields; and `provisional`
        after a few steps at full resolution. All their biases are fitted at full resolution.
        """
        unmoved = self.polish(None, settings)
        if provisional is None:
            return [unmoved] * (len(_BLURRED_SIZES) + 2)
        warps = [self._descend(provisional, settings, [len(self.levels)], steps=4)]
        blurred = provisional
        for size in _BLURRED_SIZES:
            blurred = self._descend(blurred, settings, [_finest_within(self.levels, size)])
            warps.append(self.full_resolution.descend(blurred.coefficients, settings, steps=0))
        return [unmoved, *reversed(warps)]

    def refine(self, start: np.ndarray, settings: Settings) -> Solution:
        """Return the local minimum near the coefficients `start`, such as a similar field's."""
        solution = Solution(start)
        for stage in self.stages[_finest_within(self.levels, 32) :]:
            solution = stage.descend(solution.coefficients, settings)
        return solution

    def _descend(
        self, solution: Solution, settings: Settings, stages: Iterable[int], steps: int = 25
    ) -> Solution:
        for stage in stages:
            # The worse the match, the less reason there is to believe a large rotation or strain.
            weight = settings.strain_penalty + 0.5 * min(solution.misfit, 1.0)
            stiffer = replace(settings, strain_penalty=weight)
            solution = self.stages[stage].descend(solution.coefficients, stiffer, steps)
        return solution

    def _start(self, affine: Affine) -> Solution:
        matrix, shift = affine
        coefficients = np.zeros((len(self.spline), 2))
        coefficients[0] = matrix @ self.spline.centre + shift - self.spline.centre
        coefficients[1:N_AFFINE] = (matrix - np.eye(2)).T
        return Solution(coefficients, misfit=0.05)

    def _similarity(self, solution: Solution, settings: Settings, stage: Alignment) -> float:
        """Score a warp by the correlation and overlap of the fields, with a penalty on its size.

        Least squares would rank the starts poorly. One downpour can hold most of the observed
        variance, and in a poor forecast some far-off shower always resembles it by chance.
        """
        coefficients, samples = solution.coefficients, stage.samples
        mapped = samples.points + stage.basis @ coefficients
        matched = samples.weights * stage.field.has_data(mapped)
        observed = _signed_sqrt(samples.values)
        warped = _signed_sqrt(stage.field.sample(mapped)[0])
        if solution.correlation == 0 or not matched.any():
            return -np.inf
        covariance = np.cov(observed, warped, aweights=matched, ddof=0)
        (observed_var, cross), (_, warped_var) = covariance
        wrong_sign = cross * settings.sign <= 0 or solution.beta1 * settings.sign <= 0
        if observed_var * warped_var == 0 or wrong_sign:
            return -np.inf
        r_squared = cross**2 / (observed_var * warped_var)
        cost = 1 - r_squared + settings.penalty * bending_energy(coefficients)
        if cost >= 1:
            return float(1 - cost)
        share = matched @ np.abs(observed) / (samples.weights @ np.abs(observed))
        share *= self._share_on_grid(coefficients)
        gain = -np.sqrt(share) * np.log(0.99 * cost + 0.01)  # like a log-likelihood ratio
        if self.spline.folded_share(coefficients, resolution=24) > 0:
            gain /= 2
        size = 2 * (coefficients[0] ** 2).sum() + 0.5 * (coefficients[1:N_AFFINE] ** 2).sum()
        return float(gain**2 / (gain + size + 1e-12))

    def _share_on_grid(self, coefficients: np.ndarray) -> float:
        """Return the share of the simulated features that the affine part keeps on the grid."""
        field = self.levels[_finest_within(self.levels, 40)].simulated
        strength = feature_strength(field) + 1e-300
        moved = self.spline.unwarp_affine(coefficients, field.nodes)
        return float(np.average(field.contains(moved), weights=strength))


def _signed_sqrt(values: np.ndarray) -> np.ndarray:
    departure = values - np.median(values)
    return np.sign(departure) * np.sqrt(np.abs(departure))


def _pyramid(simulated: Grid, observed: Samples) -> list[Level]:
    """Build a Gaussian pyramid of both fields, coarsest first, doubling the resolution."""
    valid = ~np.isnan(simulated.values)
    simulated_sums = np.stack([np.where(valid, simulated.values, 0.0), valid])
    observed_sums = _sums_by_cell(simulated, observed)
    longest = max(simulated.values.shape)
    levels: list[Level] = []
    step = 1
    while not levels or longest / step >= _COARSEST:
        if longest / step <= _FINEST:
            (x, blur_x), (y, blur_y) = _blur(simulated.x, step), _blur(simulated.y, step)
            field, _ = _average(blur_y @ simulated_sums @ blur_x.T, min_weight=0.2)
            target, coverage = _average(blur_y @ observed_sums @ blur_x.T, min_weight=0.01)
            blurred = Grid(x, y, target)
            samples = _level_samples(observed, blurred, coverage)
            levels.append(Level(Grid(x, y, field), blurred, coverage, samples))
        step *= 2
    return levels[::-1]


def _finest_within(levels: list[Level], size: int) -> int:
    """Return the index of the finest level with at most `size` nodes along a side."""
    return max(i for i, level in enumerate(levels) if i == 0 or max(level.coverage.shape) <= size)


def _sums_by_cell(grid: Grid, samples: Samples) -> np.ndarray:
    """Sum the weighted values and the weights in each cell of the grid, as (2, y, x)."""
    samples = samples[grid.contains(samples.points)]
    column, row = (
        np.searchsorted((axis[1:] + axis[:-1]) / 2, position)
        for axis, position in zip((grid.x, grid.y), samples.points.T, strict=True)
    )
    sums = [
        np.bincount(row * len(grid.x) + column, term, minlength=grid.values.size)
        for term in (samples.weights * samples.values, samples.weights)
    ]
    return np.reshape(sums, (2, *grid.values.shape))


def _blur(axis: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a regular axis `step` times coarser, and Gaussian weights from `axis` onto it."""
    count = max(round((len(axis) - 1) / step) + 1, min(len(axis), 4))
    coarse = np.linspace(0, 1, count)
    local_spacing = np.interp(coarse, (axis[1:] + axis[:-1]) / 2, np.diff(axis))
    width = np.maximum(1 / (count - 1), 0.6 * local_spacing)[:, None]
    distance = (coarse[:, None] - axis) / width
    # Cut off, since the tails would be subnormal numbers, which are slow.
    weights = np.exp(-0.5 * np.minimum(distance**2, 50)) * (distance**2 < 50)
    return coarse, weights / weights.sum(axis=1, keepdims=True)


def _average(sums: np.ndarray, min_weight: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted means and their weights, as in normalised convolution.

    A node with under `min_weight` times the mean weight is a gap.
    """
    total, weight = sums
    valid = weight > min_weight * weight.mean()
    return np.divide(total, weight, out=np.full_like(total, np.nan), where=valid), weight * valid


def _level_samples(observed: Samples, blurred: Grid, coverage: np.ndarray) -> Samples:
    """Return the blurred observations at the level's nodes, or at their points if fewer."""
    covered = coverage.ravel() > 0
    if covered.sum() <= len(observed):
        return Samples(blurred.nodes, blurred.values.ravel(), coverage.ravel())[covered]
    values = np.where(
        blurred.has_data(observed.points), blurred.sample(observed.points)[0], observed.values
    )
    return Samples(observed.points, values, observed.weights)


def _affine_starts(levels: list[Level], sign: float) -> list[tuple[int, Affine]]:
    """Return promising affine warps, each with the level at which its descent should begin."""
    identity = np.eye(2), np.zeros(2)
    middle, fine = _finest_within(levels, 80), _finest_within(levels, 160)
    shifts = _MaskedCorrelation(levels[fine], sign).peaks(identity, count=3)
    starts = [(0, identity), (middle, identity)]
    starts += [(fine, affine) for _, affine in shifts]
    starts += [(max(middle - 2, 0), affine) for _, affine in shifts[:1]]
    starts += [(middle, affine) for affine in _best_rotations(levels[middle], sign, count=3)]
    return [*starts, (max(middle - 1, 0), _matching_moments(levels[fine]))]


class _MaskedCorrelation:
    """Masked normalised cross-correlation by FFT (Padfield 2012), which scores every shift."""

    def __init__(self, level: Level, sign: float):
        self.simulated, self.sign = level.simulated, sign
        self.shape = [fft.next_fast_len(2 * n - 1, real=True) for n in level.coverage.shape]
        weight = level.coverage / level.coverage.sum()
        observed = _standardised(level.observed.values, weight)
        self.observed = fft.rfft2(np.stack([weight, weight * observed]), self.shape)

    def peaks(self, affine: Affine, count: int) -> list[tuple[float, Affine]]:
        """Return `affine` with each of the best shifts, and the share of variance it explains."""
        matrix, shift = affine
        mapped = self.simulated.nodes @ matrix.T + shift
        mask = self.simulated.has_data(mapped).reshape(self.simulated.values.shape)
        if not mask.any():
            return []
        field = self.simulated.sample(mapped)[0].reshape(mask.shape)
        field = self.sign * mask * _standardised(field, mask / mask.sum())
        spectra = fft.rfft2(np.stack([mask, field, field**2]), self.shape).conj()
        overlap, total, squares = fft.irfft2(self.observed[0] * spectra, self.shape)
        observed_total, cross = fft.irfft2(self.observed[1] * spectra[:2], self.shape)
        overlap = np.maximum(overlap, 1e-6)
        covariance = cross - total * observed_total / overlap
        # The floor stops a faint tail from being magnified into a match.
        variance = np.maximum(squares - total**2 / overlap, 0) + 1e-3
        score = np.maximum(covariance, 0) ** 2 / variance
        is_peak = (score == ndimage.maximum_filter(score, 5, mode="wrap")) & (score > 0)
        lags = np.argwhere(is_peak)[np.argsort(-score[is_peak], kind="stable")[:count]]
        signed = (lags + np.array(mask.shape) - 1) % self.shape - np.array(mask.shape) + 1
        moves = signed[:, ::-1] * self.simulated.cell
        affines = [(matrix, shift - matrix @ move) for move in moves]
        return list(zip(score[tuple(lags.T)], affines, strict=True))


def _standardised(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    centred = np.nan_to_num(values - np.nansum(weight * values))
    return centred / (np.sqrt(np.sum(weight * centred**2)) or 1.0)


def _best_rotations(level: Level, sign: float, count: int) -> list[Affine]:
    """Return the rotations and zooms of the simulated features that match best once shifted."""
    correlator = _MaskedCorrelation(level, sign)
    centre, _ = _moments(level.simulated)
    cell = level.simulated.cell
    scored = []
    for zoom, angle in list(product(_ZOOMS, _ANGLES))[1:]:
        rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        matrix = zoom * cell[:, None] * rotation / cell  # a rotation if the cells are square
        scored += correlator.peaks((matrix, centre - matrix @ [0.5, 0.5]), count=1)
    return [affine for _, affine in sorted(scored, key=lambda pair: -pair[0])[:count]]


def _matching_moments(level: Level) -> Affine:
    """Return the pure stretch that gives the simulated features the observed mean and covariance.

    It is the optimal transport map between two Gaussians with those moments.
    """
    observed_mean, observed_cov = _moments(level.observed)
    simulated_mean, simulated_cov = _moments(level.simulated)
    matrix = transport_matrix(observed_cov, simulated_cov)
    return matrix, simulated_mean - matrix @ observed_mean


def _moments(field: Grid) -> tuple[np.ndarray, np.ndarray]:
    weights = feature_strength(field)
    weights = weights if weights.any() else np.ones_like(weights)
    covariance = np.cov(field.nodes.T, aweights=weights, ddof=0) + np.diag(field.cell**2 / 12)
    return np.average(field.nodes, axis=0, weights=weights), covariance
