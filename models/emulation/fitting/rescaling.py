"""Rescaling of the outputs that vary far less than the rest, which the EOFs would overlook.

Dividing every cell by its spread would enlarge noise and empty backgrounds too, and mix the small
outputs' patterns into the large ones'. So the unscaled fit comes first, and is changed only where
leave-one-out cross-validation at the lowest fidelity shows a gain.
"""

from dataclasses import replace

import numpy as np

from ...ops.separable_matern import correlation
from ..levels import Level
from ..loadings import Sample, clipped_eigh
from .fit import fit_levels

_SMALL = 0.1  # A spread is small below this fraction of the largest.
_ROUNDING = 1e-12  # A spread below this fraction of the value is rounding error.
_EMPTY = 0.3  # A place is empty in most runs if its median is below this times its spread.
_EXPLAINED = 0.2  # The least fraction of a place's variance that the inputs must explain.
_FALSE_POSITIVE_RATE = 1e-3  # How often noise may seem to be explained.
_NEGLECT_RATIO = 1.5  # A place is neglected if its squared error is this times the baseline's.

# The baseline is ordinary kriging, with the best of these parameters at each place.
_RANGES = (0.5, 2.0)
_NUGGETS = (1e-6, 1e-3, 0.1)
_MOST_RUNS = 300


def fit_rescaled_levels(
    samples: list[Sample], outputs: list[np.ndarray], counts: list[int | None], scaled: bool
) -> list[Level]:
    """Fit the levels, with separate EOFs for low-variance places if the others neglect any."""
    levels = _fit_rescaled_in_time(samples, outputs, counts, scaled)
    variance = _variance(outputs[0])
    spread = np.sqrt(variance.mean(axis=0))
    places = np.flatnonzero((spread > 0) & (spread < _SMALL * spread.max()))
    if counts[0] is not None or not places.size:
        return levels
    places = places[~_is_background(outputs[0][..., places], spread[places])]
    baseline = _unexplained_fraction(samples[0], outputs[0][..., places])
    noise_threshold = _FALSE_POSITIVE_RATE ** (2 / (len(outputs[0]) - 1))
    useful = baseline < min(1 - _EXPLAINED, noise_threshold)
    places, baseline = places[useful], baseline[useful]
    error = _loo_mse(levels[0])
    neglected = error.mean(axis=0)[places] > _NEGLECT_RATIO * baseline * spread[places] ** 2
    if not neglected.any():
        return levels
    # Take every place up to one spread, so that a curve or a map has few seams.
    places = places[spread[places] <= spread[places[neglected]].max()]
    sizes = spread[places] / spread[places].max()
    small_levels = _fit_rescaled_in_time(
        samples, [x[..., places] / sizes for x in outputs], counts, scaled
    )
    small_levels = [level.rescaled(np.ones(len(variance)), sizes) for level in small_levels]
    before = _loss(error[:, places], variance[:, places])
    after = _loss(_loo_mse(small_levels[0]), variance[:, places])
    if after >= before:
        return levels
    return [
        level.replaced_at(places, other) for level, other in zip(levels, small_levels, strict=True)
    ]


def _fit_rescaled_in_time(
    samples: list[Sample], outputs: list[np.ndarray], counts: list[int | None], scaled: bool
) -> list[Level]:
    """Fit the levels, dividing each time by its spread if some are small and that helps."""
    levels = fit_levels(samples, outputs, counts, scaled)
    variances = [_variance(values) for values in outputs]
    spread = np.sqrt(np.max(variances, axis=0).mean(axis=1))
    if spread.min() >= _SMALL * spread.max():
        return levels
    sizes = spread / np.sqrt(np.mean(spread**2))
    # Each fidelity's first run is taken out, lest a constant be enlarged, or lost where sizes is 0.
    divisor = np.where(sizes > 0, sizes, np.inf)[:, None]
    standardised = fit_levels(samples, [(x - x[0]) / divisor for x in outputs], counts, scaled)
    below = np.zeros(())
    for index, (level, values) in enumerate(zip(standardised, outputs, strict=True)):
        level = level.rescaled(sizes, np.ones_like(level.scale))
        standardised[index] = replace(level, mean=level.mean + values[0] - level.scale * below)
        below = values[0]
    return min(levels, standardised, key=lambda fit: _loss(_loo_mse(fit[0]), variances[0]))


def _variance(values: np.ndarray) -> np.ndarray:
    """Return the variance (time, place) between the runs, or 0 where it is rounding error."""
    variance = values.var(axis=0)
    return variance * (variance > (_ROUNDING * values[0]) ** 2)


def _is_background(values: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Return a mask of the places that are nearly empty in most runs, like a feature's far tail."""
    one_sign = (values >= 0).all(axis=(0, 1)) | (values <= 0).all(axis=(0, 1))
    return one_sign & (np.median(np.abs(values).max(axis=1), axis=0) < _EMPTY * spread)


def _loo_mse(level: Level) -> np.ndarray:
    """Return the first level's leave-one-out mean squared error (time, place)."""
    errors = (level.loadings.values - level.loadings.leave_one_out()[0]).transpose(1, 2, 0)
    products = errors @ errors.mT / errors.shape[-1]
    in_span = np.array(
        [np.sum(product @ level.patterns * level.patterns, axis=0) for product in products]
    )
    return in_span.clip(0) + level.left_out * level.left_out_by_time


def _loss(error: np.ndarray, variance: np.ndarray) -> float:
    """Return the relative error of all the cells together, plus the mean of each cell's."""
    varies = variance > 0
    by_cell = np.sqrt(error[varies] / variance[varies]).clip(max=2)
    return float(np.sqrt(error.sum() / variance.sum()) + by_cell.mean())


def _unexplained_fraction(sample: Sample, values: np.ndarray) -> np.ndarray:
    """Return the fraction of each place's variance that the baseline misses, by leave-one-out."""
    subset = slice(None, None, 1 + (len(values) - 1) // _MOST_RUNS)
    design, values = sample.design()[subset], values[subset] - values[subset].mean(axis=0)
    least = total = np.sum(values**2, axis=(0, 1))
    for length in _RANGES:
        points = np.ascontiguousarray(design / (length * sample.diagonal()))
        eigenvalues, eigenvectors = clipped_eigh(correlation(points, sample.table()))
        for nugget in _NUGGETS:
            precision = (eigenvectors / (eigenvalues + nugget)) @ eigenvectors.T
            constant = precision.sum(axis=0)
            precision -= np.outer(constant, constant) / constant.sum()
            errors = np.tensordot(precision / np.diag(precision)[:, None], values, 1)
            least = np.minimum(least, np.sum(errors**2, axis=(0, 1)))
    return np.divide(least, total, out=np.ones_like(total), where=total > 0)
