"""Warps that are fitted outside the sampler: its first guesses, and those of the paper's form."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import xarray as xr

from ..core.parallel import Executor, map_jobs, parallel_map
from ..emulation.loadings import Loadings
from ..emulation.trends import Trend
from ..geo.grids import Grid
from .maps import MapEmulator
from .registration import inputs
from .registration.descent import Settings, Solution
from .registration.search import WarpSearch
from .registration.spline import ThinPlate

type Biases = tuple[float | None, float | None]  # β₀ and β₁; None where it is to be fitted

_INITIAL_FIT = Settings(penalty=0.1, beta0=None, beta1=None)


@dataclass
class Scene:
    """One variable of one event. ``observed`` is sorted by ``step``, the index of its times."""

    emulator: MapEmulator
    observed: xr.Dataset
    spline: ThinPlate
    penalty: float
    run_warp_cache: dict[Biases, Loadings] = field(default_factory=dict)

    @cached_property
    def samples(self) -> inputs.Samples:
        return samples_of(self.emulator, self.observed)

    @property
    def _relative_variance(self) -> np.ndarray:
        """Each observation's noise variance, as a multiple of τ²."""
        return 1 / self.observed["weight"].values

    @cached_property
    def pooled_warp(self) -> np.ndarray:
        """The one warp (landmark, 2) of the average run onto the observations of all times."""
        search = WarpSearch(pooled_field(self.emulator), self.samples, self.spline)
        return search.best(_INITIAL_FIT).coefficients

    @cached_property
    def warps_by_time(self) -> list[Solution]:
        """The warp of the average run at each time, with both biases fitted."""
        start = self.pooled_warp
        average = self.emulator.runs.mean(axis=0)
        steps = range(len(average))
        return parallel_map(lambda t: self._refine(average[t], t, start, _INITIAL_FIT), steps)

    @cached_property
    def noise_guess(self) -> float:
        """The τ of the paper's objective: the root-mean-square residual of `warps_by_time`."""
        average = self.emulator.runs.mean(axis=0)
        squares = []
        for step, solution in enumerate(self.warps_by_time):
            samples = self._samples_at(step)
            mapped = self.spline.warp(solution.coefficients, samples.points)
            warped = np.nan_to_num(self.emulator.grid(average[step]).sample(mapped)[0])
            squares.append((samples.values - solution.beta0 - solution.beta1 * warped) ** 2)
        variance = np.mean(np.concatenate(squares) / self._relative_variance)
        return float(max(np.sqrt(variance), 1e-3 * self.samples.values.std()))

    def run_warps(self, biases: Biases, executor: Executor = None) -> Loadings:
        """Fit Gaussian processes to the warps that minimise G for each run and time.

        Their values have shape (run, time, 2 × landmark).
        """
        if biases in self.run_warp_cache:
            return self.run_warp_cache[biases]
        runs, starts = self.emulator.runs, self.warps_by_time
        weight = self.penalty * self.noise_guess**2 * self._relative_variance.mean()
        design = self.emulator.stack.loadings[0].sample
        sample = design._replace(times=self.emulator.unit_times, trend=Trend(), smoothness=2.0)

        def fit_warp(index: tuple[int, ...]) -> np.ndarray:
            samples = self._samples_at(index[1])
            # G divides the misfit by τ², and `Settings` by the observations' variance.
            variance = samples.variance if len(samples) else 0.0
            settings = Settings(weight / (variance or 1.0), *biases)
            start = starts[index[1]].coefficients
            return self._refine(runs[index], index[1], start, settings).coefficients

        warps = map_jobs(fit_warp, np.ndindex(runs.shape[:2]), executor)
        values = np.reshape(warps, (*runs.shape[:2], -1))
        terms = range(values.shape[2])
        processes = map_jobs(lambda i: Loadings.fit(sample, values[..., [i]]), terms, executor)
        self.run_warp_cache[biases] = Loadings.join(processes)
        return self.run_warp_cache[biases]

    def _samples_at(self, step: int) -> inputs.Samples:
        return self.samples[self.observed["step"].values == step]

    def _refine(
        self, layer: np.ndarray, step: int, start: np.ndarray, settings: Settings
    ) -> Solution:
        """Refine `start` for one map and one time's observations, unless too few or constant."""
        grid = self.emulator.grid(layer)
        samples = self._samples_at(step)
        on_grid = samples.values[grid.has_data(samples.points)]
        if len(on_grid) < inputs.FEWEST_OBSERVATIONS or np.ptp(on_grid) == 0:
            return Solution(start)
        return WarpSearch(grid, samples, self.spline).refine(start, settings)


def samples_of(emulator: MapEmulator, observed: xr.Dataset) -> inputs.Samples:
    """Return the observations in the unit square, and on the emulator's transformed scale."""
    samples = inputs.to_samples(observed)
    transform = emulator.surrogate.transform
    weights = samples.weights
    if "sd" in observed:  # the delta method
        weights = weights / transform.slope(samples.values) ** 2
    samples = replace(samples, values=transform.forward(samples.values), weights=weights)
    return samples.in_frame(emulator.frame)


def pooled_field(emulator: MapEmulator) -> Grid:
    """Return the average over runs and times, in the unit square."""
    return emulator.grid(np.ma.masked_invalid(emulator.runs).mean(axis=(0, 1)).filled(np.nan))
