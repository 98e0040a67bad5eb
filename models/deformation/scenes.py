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
    known_run_warps: dict[Biases, Loadings] = field(default_factory=dict)

    @cached_property
    def samples(self) -> inputs.Samples:
        return samples_of(self.emulator, self.observed)

    @property
    def _relative(self) -> np.ndarray:
        """Each observation's share of the noise's variance."""
        return 1 / self.observed["weight"].values

    @cached_property
    def pooled_warp(self) -> np.ndarray:
        """One warp (landmark, 2) for all times: of the runs' average onto all the observations."""
        search = WarpSearch(pooled_field(self.emulator), self.samples, self.spline)
        return search.best(_INITIAL_FIT).coefficients

    @cached_property
    def warps_by_time(self) -> list[Solution]:
        """The warp of the average run at each time, with its size and level left free."""
        start, average = self.pooled_warp, self.emulator.runs.mean(axis=0)
        steps = range(len(average))
        return parallel_map(lambda t: self._refine(average[t], t, start, _INITIAL_FIT), steps)

    @cached_property
    def noise_guess(self) -> float:
        """τ of the paper's objective: what is left after `warps_by_time`."""
        average, squares = self.emulator.runs.mean(axis=0), []
        for step, found in enumerate(self.warps_by_time):
            own = self._samples_at(step)
            mapped = self.spline.warp(found.coefficients, own.points)
            warped = np.nan_to_num(self.emulator.grid(average[step]).sample(mapped)[0])
            squares.append((own.values - found.beta0 - found.beta1 * warped) ** 2)
        variance = np.mean(np.concatenate(squares) / self._relative)
        return float(max(np.sqrt(variance), 1e-3 * self.samples.values.std()))

    def run_warps(self, biases: Biases, executor: Executor = None) -> Loadings:
        """Gaussian processes through the warps that minimise G for each run and time.

        Their values have shape (run, time, 2 × landmark).
        """
        if biases in self.known_run_warps:
            return self.known_run_warps[biases]
        runs, starts = self.emulator.runs, self.warps_by_time
        weight = self.penalty * self.noise_guess**2 * self._relative.mean()
        design = self.emulator.stack.loadings[0].sample
        sample = design._replace(times=self.emulator.unit_times, trend=Trend(), smoothness=2.0)

        def fit_warp(index: tuple[int, ...]) -> np.ndarray:
            own = self._samples_at(index[1])
            # G divides the misfit by τ², and `Settings` by the observations' variance.
            settings = Settings(weight / ((len(own) and own.variance) or 1.0), *biases)
            start = starts[index[1]].coefficients
            return self._refine(runs[index], index[1], start, settings).coefficients

        warps = map_jobs(fit_warp, np.ndindex(runs.shape[:2]), executor)
        values = np.reshape(warps, (*runs.shape[:2], -1))
        terms = range(values.shape[2])
        processes = map_jobs(lambda i: Loadings.fit(sample, values[..., [i]]), terms, executor)
        self.known_run_warps[biases] = Loadings.join(processes)
        return self.known_run_warps[biases]

    def _samples_at(self, step: int) -> inputs.Samples:
        return self.samples[self.observed["step"].values == step]

    def _refine(
        self, layer: np.ndarray, step: int, start: np.ndarray, settings: Settings
    ) -> Solution:
        """The warp near `start` of one map onto one time's observations, if they allow one."""
        grid, own = self.emulator.grid(layer), self._samples_at(step)
        seen = own.values[grid.knows(own.points)]
        if len(seen) < inputs.FEWEST_OBSERVATIONS or np.ptp(seen) == 0:
            return Solution(start)
        return WarpSearch(grid, own, self.spline).refine(start, settings)


def samples_of(emulator: MapEmulator, observed: xr.Dataset) -> inputs.Samples:
    """In the unit square, and on the emulator's scale."""
    samples, transform = inputs.to_samples(observed), emulator.surrogate.transform
    weights = samples.weights / transform.slope(samples.values) ** (2 * ("sd" in observed))
    samples = replace(samples, values=transform.forward(samples.values), weights=weights)
    return samples.in_frame(emulator.frame)


def pooled_field(emulator: MapEmulator) -> Grid:
    """The average over runs and times, in the unit square."""
    return emulator.grid(np.ma.masked_invalid(emulator.runs).mean(axis=(0, 1)).filled(np.nan))
