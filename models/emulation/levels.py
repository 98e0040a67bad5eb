"""One fidelity of an emulator: ρ(s) times the fidelity below, plus EOFs with uncertain loadings."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr
from scipy import spatial

from .ensembles import SAME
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
    """A fidelity's output is scale·(the one below) + mean + loadings·patterns + what those miss.

    What they miss in a new run is mostly taken as white, with the variance ``left_out``; in the
    runs themselves it is ``left_out_in_runs``. But the part that looks like the first level's EOFs
    is easily mistaken for a change of inputs. It is ``leak``, more variance for that level's modes.

    The white variances are means over time. ``left_out_by_time`` is their factor at each.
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

    def resized(self, by_time: np.ndarray, by_place: np.ndarray) -> Self:
        """The level of this output times factors (time,), of mean square 1, and (place,)."""
        return replace(
            self,
            mean=self.mean * np.outer(by_time, by_place),
            patterns=self.patterns * by_place,
            left_out=self.left_out * by_place**2,
            left_out_in_runs=self.left_out_in_runs * by_place**2,
            loadings=self.loadings.resized(by_time),
            left_out_by_time=self.left_out_by_time * np.outer(by_time**2, np.ones_like(by_place)),
        )

    def replaced_at(self, places: np.ndarray, other: Self) -> Self:
        """This level, with one that was fitted to some of its places in charge of those."""
        arrays = {}
        for name in ("scale", "mean", "left_out", "left_out_in_runs", "left_out_by_time"):
            arrays[name] = getattr(self, name).copy()
            arrays[name][..., places] = getattr(other, name)
        patterns = np.pad(self.patterns, [(0, len(other.patterns)), (0, 0)])
        patterns[:, places] = np.pad(other.patterns, [(len(self.patterns), 0), (0, 0)])
        leak, loadings = np.vstack([self.leak, other.leak]), [self.loadings, other.loadings]
        return replace(
            self, **arrays, patterns=patterns, leak=leak, loadings=Loadings.join(loadings)
        )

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
        variance = level.scale**2 * variance + spread @ level.patterns**2
        white = level.left_out_in_runs + np.outer(novelty, level.left_out - level.left_out_in_runs)
        variance += white[:, None] * level.left_out_by_time
    return mean, variance
