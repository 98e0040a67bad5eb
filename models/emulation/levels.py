"""One fidelity of an emulator: ρ(s) times the fidelity below, plus EOFs with uncertain loadings."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr
from scipy import spatial

from .ensembles import INPUT_TOLERANCE
from .loadings import Loadings, Moments

_ARRAYS = {
    "scale": ("place",),
    "mean": ("time", "place"),
    "patterns": ("process", "place"),
    "left_out": ("place",),
    "left_out_in_runs": ("place",),
    "left_out_by_time": ("time", "place"),
    "leak": ("first_process", "mode"),
}


@dataclass(frozen=True)
class Level:
    """One fidelity: output = scale·(the one below) + mean + loadings·patterns + truncation error.

    The truncation error in a new run is mostly taken as white, with the variance ``left_out``; in
    the training runs its variance is ``left_out_in_runs``. But its projection on the first level's
    EOFs is easily mistaken for a change of inputs. That part is ``leak``, an extra variance for
    that level's modes.

    The white variances are means over time. ``left_out_by_time`` is their factor at each time.
    """

    scale: np.ndarray
    mean: np.ndarray
    patterns: np.ndarray
    left_out: np.ndarray
    left_out_in_runs: np.ndarray
    leak: np.ndarray
    loadings: Loadings
    left_out_by_time: np.ndarray

    def runs_at(self, inputs: np.ndarray) -> np.ndarray:
        """Return the index of this level's run at each of the inputs (m, d), or −1 if none."""
        sample = self.loadings.sample
        distance, nearest = spatial.KDTree(sample.design()).query(sample.to_unit(inputs), p=np.inf)
        return np.where(distance <= INPUT_TOLERANCE, nearest, -1)

    def off_design_weight(self, variance: np.ndarray) -> np.ndarray:
        """Map the loadings' variance (m, k, mode) to a weight: 1 at new inputs, 0 at the runs.

        Predictions scale by it the truncation error that only new runs have. Likelihoods must not:
        so many variances that dip together would pull the posterior to the runs, whatever the
        observations.
        """
        typical = self.loadings.typical_variance().sum()
        return (4 * variance.sum(axis=(1, 2)) / (typical or 1.0)).clip(max=1)

    def rescaled(self, by_time: np.ndarray, by_place: np.ndarray) -> Self:
        """Scale the output by factors in time (time,), of mean square 1, and in space (place,)."""
        return replace(
            self,
            mean=self.mean * np.outer(by_time, by_place),
            patterns=self.patterns * by_place,
            left_out=self.left_out * by_place**2,
            left_out_in_runs=self.left_out_in_runs * by_place**2,
            loadings=self.loadings.rescaled(by_time),
            left_out_by_time=self.left_out_by_time * np.outer(by_time**2, np.ones_like(by_place)),
        )

    def replaced_at(self, places: np.ndarray, other: Self) -> Self:
        """Return this level with some places taken over by a level that was fitted to them."""
        arrays = {}
        for name in ("scale", "mean", "left_out", "left_out_in_runs", "left_out_by_time"):
            arrays[name] = getattr(self, name).copy()
            arrays[name][..., places] = getattr(other, name)
        patterns = np.pad(self.patterns, [(0, len(other.patterns)), (0, 0)])
        patterns[:, places] = np.pad(other.patterns, [(len(self.patterns), 0), (0, 0)])
        leak = np.vstack([self.leak, other.leak])
        loadings = Loadings.join([self.loadings, other.loadings])
        return replace(self, **arrays, patterns=patterns, leak=leak, loadings=loadings)

    def to_dataset(self) -> xr.Dataset:
        arrays = {name: (dims, getattr(self, name)) for name, dims in _ARRAYS.items()}
        return self.loadings.to_dataset().assign(arrays)

    @classmethod
    def from_dataset(cls, saved: xr.Dataset) -> Self:
        arrays = {name: saved[name].values for name in _ARRAYS}
        return cls(**arrays, loadings=Loadings.from_dataset(saved))


def predict_levels(levels: list[Level], inputs: np.ndarray) -> Moments:
    """Return the last level's mean and variance (m, time, place) at the inputs (m, d)."""
    return output_moments(levels, [level.loadings.mode_moments(inputs) for level in levels])


def outputs_at(levels: list[Level], outputs: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Return the last level's ``outputs`` at the inputs (m, d), predicted where it has no run."""
    run_index = levels[-1].runs_at(inputs)
    values = outputs[run_index]
    if (run_index < 0).any():
        values[run_index < 0] = predict_levels(levels, inputs[run_index < 0])[0]
    return values


def output_moments(levels: list[Level], moments: list[Moments]) -> Moments:
    """Combine the levels' moments (m, k, mode) into the output's (m, time, place)."""
    weights = [
        level.off_design_weight(pair[1]) for level, pair in zip(levels, moments, strict=True)
    ]
    leak = sum(np.multiply.outer(w, level.leak) for w, level in zip(weights, levels, strict=True))
    moments = [(moments[0][0], moments[0][1] + leak), *moments[1:]]
    mean = variance = np.zeros(())
    for level, mode_moments, weight in zip(levels, moments, weights, strict=True):
        loading_mean, loading_variance = level.loadings.in_time(*mode_moments)
        mean = level.scale * mean + level.mean + loading_mean @ level.patterns
        variance = level.scale**2 * variance + loading_variance @ level.patterns**2
        white = level.left_out_in_runs + np.outer(weight, level.left_out - level.left_out_in_runs)
        variance += white[:, None] * level.left_out_by_time
    return mean, variance
