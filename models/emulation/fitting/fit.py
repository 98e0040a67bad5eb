"""Fit each fidelity in turn: its link to the one below, its EOFs and their loadings."""

import numpy as np
from scipy import special

from ..levels import Level, outputs_at
from ..loadings import Loadings, Sample
from .eofs import Decomposition
from .link import estimate_scale

_MOST_EOFS = 30
# An EOF costs runs² a prediction, and more with each time. Beyond these, only large ones are added.
_CHEAP_RUNS, _CHEAP_LOADINGS = 200, 250


def fit_levels(
    samples: list[Sample], outputs: list[np.ndarray], counts: list[int | None], scaled: bool
) -> list[Level]:
    """Fit a level to each fidelity's outputs (run, time, place). ρ is 1 unless ``scaled``.

    A level has the number of EOFs in ``counts``, or where that is None, as many as are useful.
    """
    levels: list[Level] = []
    for index, (sample, values, count) in enumerate(zip(samples, outputs, counts, strict=True)):
        scale, inflation = np.ones(values.shape[-1]), 1.0
        difference = values
        if levels:
            inputs, lower = samples[index - 1].inputs, outputs[index - 1]
            below = outputs_at(levels, lower, sample.inputs)
            if scaled:
                scale, inflation = estimate_scale(sample, below, values, inputs, lower)
            difference = values - scale * below
        eofs = Decomposition(difference, np.sqrt(np.mean(values**2)), count or 0)
        noise = _inherited_noise(levels, sample.inputs, scale * eofs.patterns)
        if count is None:
            loadings = _select_loadings(sample, eofs, noise)
        else:
            loadings = Loadings.fit(sample, eofs.loadings[..., :count], noise[:count])
        levels.append(_level(eofs, loadings.inflated(inflation), scale, levels))
    return levels


def _inherited_noise(lower: list[Level], inputs: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """Return the variance (k,) of the lower levels' error at the inputs, along some patterns.

    A difference from them has that error too: a cheap run's noise, or where there is no such run,
    the error of its prediction.
    """
    noise = np.zeros(len(patterns))
    for level in reversed(lower):
        variance = level.loadings.predict(inputs)[1].mean(axis=(0, 1)) / level.loadings.inflation
        overlap = patterns @ level.patterns.T
        noise += overlap**2 @ variance + patterns**2 @ level.left_out_in_runs
        patterns = patterns * level.scale
    return noise


def _level(eofs: Decomposition, loadings: Loadings, scale: np.ndarray, lower: list[Level]) -> Level:
    """Build the level of the EOFs that have loadings, with its truncation variances."""
    patterns = eofs.patterns[: len(loadings.variances)]
    residuals = eofs.held_out_residuals(len(patterns))
    in_runs = eofs.truncation_variance(len(patterns))
    leak = np.zeros((len(patterns), len(eofs.mean)))
    if lower:
        first_patterns = lower[0].patterns * np.prod([x.scale for x in lower], axis=0) * scale
        error = loadings.typical_variance().sum(axis=1) @ patterns**2
        leak = _leak_variance(residuals, first_patterns, lower[0].loadings, error)
        in_span = residuals @ np.linalg.pinv(first_patterns) @ first_patterns
        residuals -= in_span * first_patterns.any(axis=0)
    left_out = np.maximum(np.mean(residuals**2, axis=(0, 1)), in_runs)
    return Level(
        scale, eofs.mean, patterns, left_out, in_runs, leak, loadings, np.ones_like(eofs.mean)
    )


def _leak_variance(
    residuals: np.ndarray, patterns: np.ndarray, first: Loadings, error: np.ndarray
) -> np.ndarray:
    """Return the variance (k, mode) of residuals along the first level's scaled ``patterns``.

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
    projections = residuals @ directions.T
    in_span = np.sum((projections @ directions) ** 2, axis=1).mean(axis=0)
    local = in_span / 2 + error / len(residuals)
    # A weighted quantile, so that a few places far from an EOF's support do not set its error.
    sizes = [
        np.exp(special.entr(weights).sum())
        * np.quantile(local, 2 / 3, weights=weights, method="inverted_cdf")
        for weights in directions**2
    ]
    shares = np.sqrt(mode_variance(first.values))
    spread = np.array(sizes)[:, None] * shares / shares.sum()
    return (mode_variance(projections) + spread) / lengths[:, None]


def _select_loadings(sample: Sample, eofs: Decomposition, noise: np.ndarray) -> Loadings:
    """Add EOFs until those left out are white noise, or small beside the error of those kept."""
    runs, times, rank = eofs.loadings.shape
    kept: list[Loadings] = []
    error = np.zeros(eofs.patterns.shape[1])
    for index in range(min(rank, _MOST_EOFS)):
        values = eofs.loadings[..., [index]]
        process = Loadings.fit(sample, values, noise[index])
        loo_mse = np.mean((values - process.leave_one_out()[0]) ** 2)
        del process.factors  # Large, and made again for all the processes together.
        if kept and loo_mse > 0.7 * np.mean(values**2) and not eofs.exceeds_noise(index):
            break
        kept.append(process)
        error += loo_mse * eofs.patterns[index] ** 2
        left_out = eofs.truncation_variance(len(kept))
        cheap = runs <= _CHEAP_RUNS and len(kept) * times < _CHEAP_LOADINGS
        small = left_out.sum() <= (0.002 if cheap else 0.05) * error.sum()
        # Among few places each counts, since they may differ in size by orders of magnitude.
        if small and (len(error) > _MOST_EOFS or (left_out <= 0.5 * error).all()):
            break
    return Loadings.join(kept)
