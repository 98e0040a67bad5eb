"""One fidelity of an emulator: ρ(s) times the fidelity below, plus EOFs with uncertain loadings."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from .eofs import Decomposition
from .links import Scale
from .loadings import Loadings, Sample

_MOST_EOFS = 30
# The likelihood factorises a matrix of side (EOFs × times). These bound a level's part of that
# side, for the EOFs that reach 99% of the variance and for those that refine further.
_MOST_LOADINGS, _MOST_REFINED_LOADINGS = 216, 126


@dataclass(frozen=True)
class Level:
    """A fidelity's output is scale·(the one below) + mean + loadings·patterns + white error.

    The white error stands for the EOFs left out. Its variance is ``left_out``, seen in the runs,
    plus ``unseen`` times the loadings' total variance, for patterns that only new runs will have.
    """

    scale: np.ndarray  # (place,)
    mean: np.ndarray  # (time, place)
    patterns: np.ndarray  # (k, place)
    left_out: np.ndarray  # (place,)
    unseen: np.ndarray  # (place,)
    loadings: Loadings

    def white_variance(self, variance: np.ndarray) -> np.ndarray:
        """The white error's variance (m, 1, place), given the loadings' (m, time, k)."""
        return self.left_out + variance.sum(axis=(1, 2))[:, None, None] * self.unseen

    def field(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """This level's own term (m, time, place) and its variance, from the loadings' moments."""
        return (
            self.mean + mean @ self.patterns,
            variance @ self.patterns**2 + self.white_variance(variance),
        )

    def to_dataset(self) -> xr.Dataset:
        return self.loadings.to_dataset().assign(
            scale=("place", self.scale),
            mean=(("time", "place"), self.mean),
            patterns=(("process", "place"), self.patterns),
            left_out=("place", self.left_out),
            unseen=("place", self.unseen),
        )

    @classmethod
    def from_dataset(cls, saved: xr.Dataset) -> Self:
        names = ("scale", "mean", "patterns", "left_out", "unseen")
        arrays: dict[str, Any] = {name: saved[name].values for name in names}
        return cls(**arrays, loadings=Loadings.from_dataset(saved))


def predict_levels(levels: list[Level], inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and variance (m, time, place) of the last of the levels, at the inputs (m, d)."""
    mean, variance = levels[0].field(*levels[0].loadings.predict(inputs))
    for level in levels[1:]:
        own_mean, own_variance = level.field(*level.loadings.predict(inputs))
        mean, variance = level.scale * mean + own_mean, level.scale**2 * variance + own_variance
    return mean, variance


def fit_level(
    sample: Sample,
    outputs: np.ndarray,
    count: int | None,
    below: np.ndarray | None = None,
    scale: Scale | None = None,
) -> Level:
    """Fit ``count`` EOFs, or as many as are useful, to outputs − scale·below (run, time, place)."""
    runs, _, places = outputs.shape
    scale = scale or Scale(np.ones(places), 1.0)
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
    loadings = Loadings(
        sample, loadings.values, loadings.parameters, loadings.variances * scale.inflation
    )
    count = len(loadings.variances)
    patterns = eofs.patterns[:count]

    typical = np.median(loadings.leave_one_out()[1], axis=0)
    unseen = eofs.variance_unseen(count) * scale.inflation
    if below is not None:
        unseen += _imagined_run(typical.mean(axis=0) @ patterns**2, outputs, runs)
    unseen /= typical.sum() or 1.0
    return Level(
        scale.factor, first + shift, patterns, eofs.variance_left_out(count), unseen, loadings
    )


def _imagined_run(error: np.ndarray, outputs: np.ndarray, runs: int) -> np.ndarray:
    """Variance (place,) from one more run, whose error of typical size is spread like the output.

    The differences of a few runs agree at some places by chance, which would claim no error there.
    """
    spread = (outputs - outputs[0]).var(axis=0).mean(axis=0)
    if not spread.any():
        return spread
    return spread * np.median(error[spread > 0] / spread[spread > 0]) / runs


def _useful_loadings(sample: Sample, eofs: Decomposition) -> Loadings:
    """Add EOFs until those left out are white noise, or small beside the error of those kept."""
    _, times, rank = eofs.loadings.shape
    most = min(rank, _MOST_EOFS, max(_MOST_LOADINGS // times, 6))
    kept: list[Loadings] = []
    error = np.zeros(eofs.patterns.shape[1])
    for index in range(most):
        values = eofs.loadings[..., [index]]
        process = Loadings.fit(sample, values)
        missed = np.mean((values - process.leave_one_out()[0]) ** 2)
        del process.factors  # Large, and made again for all the processes together.
        if kept and missed > 0.7 * np.mean(values**2) and not eofs.stands_out(index):
            break
        kept.append(process)
        error += missed * eofs.patterns[index] ** 2
        left_out, share = eofs.variance_left_out(len(kept)), eofs.share_left_out(len(kept))
        small = left_out.sum() <= 0.02 * error.sum()
        # Each place counts too, since outputs may differ in size by orders of magnitude.
        if small and (left_out <= 0.5 * error).all():
            break
        if (small or share < 0.01) and (len(kept) + 1) * times > _MOST_REFINED_LOADINGS:
            break
    return Loadings.join(kept)
