"""One fidelity of an emulator: ρ(s) times the fidelity below, plus EOFs with uncertain loadings."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy import special

from .designs import shared_runs
from .eofs import Decomposition
from .kriging import Sample
from .links import Scale
from .loadings import Loadings

type Moments = tuple[np.ndarray, np.ndarray]

_MOST_EOFS = 30
# An EOF costs runs² a prediction, and more with each time. Beyond these, only large ones are added.
_CHEAP_RUNS, _CHEAP_LOADINGS = 200, 250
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
        return shared_runs(sample.unit(inputs), sample.unit(sample.inputs))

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
        arrays: dict[str, Any] = {name: saved[name].values for name in _ARRAYS}
        return cls(**arrays, loadings=Loadings.from_dataset(saved))


def predict_levels(levels: list[Level], inputs: np.ndarray) -> Moments:
    """Mean and variance (m, time, place) of the last of the levels, at the inputs (m, d)."""
    return assemble(levels, [level.loadings.mode_moments(inputs) for level in levels])


def cheaper_outputs(levels: list[Level], outputs: np.ndarray, inputs: np.ndarray) -> np.ndarray:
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


def fit_level(
    sample: Sample,
    outputs: np.ndarray,
    count: int | None,
    cheaper: Sequence[Level] = (),
    below: np.ndarray | None = None,
    scale: Scale | None = None,
) -> Level:
    """Fit ``count`` EOFs, or as many as are useful, to outputs − scale·below (run, time, place)."""
    scale = scale or Scale(np.ones(outputs.shape[-1]), 1.0)
    anomalies = outputs.copy() if below is None else outputs - scale.factor * below
    # Subtracting a run first leaves exact zeros where nothing varies.
    first = anomalies[0].copy()
    anomalies -= first
    shift = anomalies.mean(axis=0)
    anomalies -= shift
    eofs = Decomposition(anomalies, np.sqrt(np.mean(outputs**2)), count or 0)
    if count is None:
        loadings = _useful_loadings(sample, eofs)
    else:
        loadings = Loadings.fit(sample, eofs.loadings[..., :count])
    loadings = loadings.inflated(scale.inflation)
    patterns = eofs.patterns[: len(loadings.variances)]

    missed, in_runs = eofs.missed(len(patterns)), eofs.variance_left_out(len(patterns))
    leak = np.zeros((len(patterns), len(sample.times)))
    if cheaper:
        mimicked = cheaper[0].patterns * np.prod([x.scale for x in cheaper], axis=0) * scale.factor
        error = loadings.typical_variance().sum(axis=1) @ patterns**2
        leak = _leak(missed, mimicked, cheaper[0].loadings, error)
        missed -= missed @ np.linalg.pinv(mimicked) @ mimicked * mimicked.any(axis=0)
    left_out = np.maximum(np.mean(missed**2, axis=(0, 1)), in_runs)
    return Level(scale.factor, first + shift, patterns, left_out, in_runs, leak, loadings)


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
