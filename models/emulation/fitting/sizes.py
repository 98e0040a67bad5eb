"""Emulating the outputs that vary far less than the rest, which EOFs and their loadings overlook.

Dividing every cell by its spread would enlarge noise and empty backgrounds too, and mix the small
outputs' patterns into the large ones'. So the fit in the output's own units comes first, and is
changed only where leaving out runs of the lowest fidelity shows a gain.
"""

from dataclasses import replace

import numpy as np

from ...ops.separable_matern import correlation
from ..levels import Level
from ..loadings import Sample, spectrum
from .fit import fit_levels

_SMALL = 0.1  # A spread below this part of the largest.
_ROUNDING = 1e-12  # A spread below this part of the value is none.
_EMPTY = 0.3  # A place whose median size is below this part of its spread is empty in most runs.
_EXPLAINED = 0.2  # The least part of a place's variance that the inputs must explain.
_BY_CHANCE = 1e-3  # How often noise may seem to be explained.
_NEGLECT = 1.5  # A place is neglected if its squared error is this many times a plain smoother's.

# The plain smoothers, of which each place takes the best.
_RANGES, _NUGGETS, _MOST_RUNS = (0.5, 2.0), (1e-6, 1e-3, 0.1), 300


def fit_at_all_sizes(
    samples: list[Sample], outputs: list[np.ndarray], counts: list[int | None], scaled: bool
) -> list[Level]:
    """`fit_levels`, with EOFs of their own for small places if the others neglect any."""
    levels = _fit_at_all_times(samples, outputs, counts, scaled)
    variance = _variance(outputs[0])
    spread = np.sqrt(variance.mean(axis=0))
    places = np.flatnonzero((spread > 0) & (spread < _SMALL * spread.max()))
    if counts[0] is not None or not places.size:
        return levels
    places = places[~_is_background(outputs[0][..., places], spread[places])]
    reachable = _unexplained(samples[0], outputs[0][..., places])
    chance = _BY_CHANCE ** (2 / (len(outputs[0]) - 1))
    useful = reachable < min(1 - _EXPLAINED, chance)
    places, reachable, error = places[useful], reachable[useful], _error(levels[0])
    neglected = error.mean(axis=0)[places] > _NEGLECT * reachable * spread[places] ** 2
    if not neglected.any():
        return levels
    # All up to one spread, so that a curve or a map has few seams.
    places = places[spread[places] <= spread[places[neglected]].max()]
    sizes = spread[places] / spread[places].max()
    own = _fit_at_all_times(samples, [x[..., places] / sizes for x in outputs], counts, scaled)
    own = [level.resized(np.ones(len(variance)), sizes) for level in own]
    before, after = (_loss(x, variance[:, places]) for x in (error[:, places], _error(own[0])))
    if after >= before:
        return levels
    return [level.replaced_at(places, other) for level, other in zip(levels, own, strict=True)]


def _fit_at_all_times(
    samples: list[Sample], outputs: list[np.ndarray], counts: list[int | None], scaled: bool
) -> list[Level]:
    """`fit_levels`, with each time divided by its spread if some are small and that helps."""
    levels = fit_levels(samples, outputs, counts, scaled)
    variances = [_variance(values) for values in outputs]
    spread = np.sqrt(np.max(variances, axis=0).mean(axis=1))
    if spread.min() >= _SMALL * spread.max():
        return levels
    sizes = spread / np.sqrt(np.mean(spread**2))
    # Each fidelity's first run is taken out, lest a constant be enlarged, or lost where sizes is 0.
    divisor = np.where(sizes > 0, sizes, np.inf)[:, None]
    even = fit_levels(samples, [(x - x[0]) / divisor for x in outputs], counts, scaled)
    below = np.zeros(())
    for index, (level, values) in enumerate(zip(even, outputs, strict=True)):
        level = level.resized(sizes, np.ones_like(level.scale))
        even[index] = replace(level, mean=level.mean + values[0] - level.scale * below)
        below = values[0]
    return min(levels, even, key=lambda fit: _loss(_error(fit[0]), variances[0]))


def _variance(values: np.ndarray) -> np.ndarray:
    """Between the runs, (time, place)."""
    variance = values.var(axis=0)
    return variance * (variance > (_ROUNDING * values[0]) ** 2)


def _is_background(values: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Which places are nearly empty in most runs, as is the far tail of a feature."""
    one_sign = (values >= 0).all(axis=(0, 1)) | (values <= 0).all(axis=(0, 1))
    return one_sign & (np.median(np.abs(values).max(axis=1), axis=0) < _EMPTY * spread)


def _error(level: Level) -> np.ndarray:
    """The first level's mean squared error (time, place) on runs that are left out."""
    errors = (level.loadings.values - level.loadings.leave_one_out()[0]).transpose(1, 2, 0)
    products = errors @ errors.mT / errors.shape[-1]
    along = np.array([np.sum(each @ level.patterns * level.patterns, axis=0) for each in products])
    return along.clip(0) + level.left_out * level.left_out_by_time


def _loss(error: np.ndarray, variance: np.ndarray) -> float:
    """The relative error of all the cells together, plus that of the average one."""
    varies = variance > 0
    each = np.sqrt(error[varies] / variance[varies]).clip(max=2)
    return float(np.sqrt(error.sum() / variance.sum()) + each.mean())


def _unexplained(sample: Sample, values: np.ndarray) -> np.ndarray:
    """The part of each place's variance that a plain smoother misses in runs that are left out."""
    some = slice(None, None, 1 + (len(values) - 1) // _MOST_RUNS)
    design, values = sample.design()[some], values[some] - values[some].mean(axis=0)
    least = total = np.sum(values**2, axis=(0, 1))
    for length in _RANGES:
        points = np.ascontiguousarray(design / (length * sample.diagonal()))
        strength, modes = spectrum(correlation(points, sample.table()))
        for nugget in _NUGGETS:
            precision = (modes / (strength + nugget)) @ modes.T
            constant = precision.sum(axis=0)
            precision -= np.outer(constant, constant) / constant.sum()
            errors = np.tensordot(precision / np.diag(precision)[:, None], values, 1)
            least = np.minimum(least, np.sum(errors**2, axis=(0, 1)))
    return np.divide(least, total, out=np.ones_like(total), where=total > 0)
