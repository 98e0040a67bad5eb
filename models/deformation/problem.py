"""The data and settings of a calibration, with all that is costly to prepare from them."""

import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, Self

import numpy as np
import xarray as xr
from numpy.polynomial import legendre

from ..core.parallel import Executor, map_jobs, parallel_map
from ..emulation.emulator import Emulator, Surrogate, surrogate_of
from ..emulation.loadings import Loadings, Sample
from ..geo.grids import Grid
from .observed import FEWEST_OBSERVATIONS, to_samples
from .registration.descent import Settings, Solution
from .registration.pyramid import pyramid
from .registration.samples import Samples
from .registration.search import Search
from .registration.spline import ThinPlate
from .scene import Scene, Sites

type Form = Literal["bayesian", "paper", "unwarped"]
type Biases = tuple[float | None, float | None]  # β₀ and β₁; None where it is to be fitted

_FIRST_LOOK = Settings(penalty=0.1, beta0=None, beta1=None)


@dataclass
class Problem:
    """What models that differ only in their priors share.

    ``observed`` is sorted by ``step``, the index of each observation's time.
    """

    scene: Scene
    observed: xr.Dataset
    spline: ThinPlate
    form: Form
    time_terms: int
    penalty: float
    _run_warps: dict[Biases, Loadings] = field(default_factory=dict)

    @cached_property
    def samples(self) -> Samples:
        return to_samples(self.observed).in_frame(self.scene.frame)

    @cached_property
    def sites(self) -> Sites:
        return self.sites_at(self.samples.points, self.observed["step"].values)

    def sites_at(self, points: np.ndarray, steps: np.ndarray) -> Sites:
        return Sites.of(points, steps, len(self.scene.times), self.spline)

    @cached_property
    def noise_parts(self) -> np.ndarray:
        """Each observation's variance is the first row, plus noise_sd² times the second."""
        weight = self.observed["weight"].values
        known = self.observed["sd"].values ** 2 if "sd" in self.observed else np.zeros(len(weight))
        return np.array([known, 1 / weight])

    @cached_property
    def clock(self) -> np.ndarray:
        """The times as numbers from 0 to 1. Labels count as evenly spaced."""
        times = self.scene.times
        if times.dtype.kind not in "iufmM":
            times = np.arange(len(times))
        return (times - times.min()) / np.ptp(times) if len(times) > 1 else np.zeros(1)

    @cached_property
    def time_basis(self) -> np.ndarray:
        """Legendre polynomials (time, term), so that the first term is the average warp."""
        return np.ascontiguousarray(legendre.legvander(2 * self.clock - 1, self.time_terms - 1))

    @cached_property
    def pooled_warp(self) -> np.ndarray:
        """One warp (landmark, 2) for all times: of the runs' average onto all the observations."""
        field = pooled_field(self.scene)
        search = Search(field, self.samples, self.spline, pyramid(field, self.samples))
        return search.best(_FIRST_LOOK).coefficients

    @cached_property
    def warps_by_time(self) -> list[Solution]:
        """The warp of the average run at each time, with its size and level left free."""
        start, average = self.pooled_warp, self.scene.runs.mean(axis=0)
        return parallel_map(
            lambda step: self._refine(average[step], step, start, _FIRST_LOOK), range(len(average))
        )

    @cached_property
    def noise_guess(self) -> float:
        """τ of the paper's objective: what is left after `warps_by_time`."""
        squares = []
        for step, (layer, found) in enumerate(
            zip(self.scene.runs.mean(axis=0), self.warps_by_time, strict=True)
        ):
            own = self._samples_at(step)
            sources = self.spline.warp(found.coefficients, own.points)
            warped = np.nan_to_num(self.scene.grid(layer).sample(sources)[0])
            squares.append((own.values - found.beta0 - found.beta1 * warped) ** 2)
        variance = np.mean(np.concatenate(squares) / self.noise_parts[1])
        return float(max(np.sqrt(variance), 1e-3 * self.samples.values.std()))

    def run_warps(self, biases: Biases, executor: Executor = None) -> Loadings:
        """Gaussian processes through the warps that minimise G for each run and time.

        Their values have shape (run, time, 2 × landmark).
        """
        if biases not in self._run_warps:
            runs, starts = self.scene.runs, self.warps_by_time
            weight = self.penalty * self.noise_guess**2 * self.noise_parts[1].mean()

            def fit(index: tuple[int, ...]) -> np.ndarray:
                own = self._samples_at(index[1])
                # G divides the misfit by τ², and `Settings` by the observations' variance.
                settings = Settings(weight / ((len(own) and own.variance) or 1.0), *biases)
                start = starts[index[1]].coefficients
                return self._refine(runs[index], index[1], start, settings).coefficients

            values = np.reshape(
                map_jobs(fit, np.ndindex(runs.shape[:2]), executor), (*runs.shape[:2], -1)
            )
            sample = Sample(
                self.scene.loadings.sample.inputs,
                self.clock,
                surrogate_of(self.scene.emulator).bounds,
            )
            self._run_warps[biases] = Loadings.join(
                map_jobs(
                    lambda i: Loadings.fit(sample, values[..., [i]]),
                    range(values.shape[2]),
                    executor,
                )
            )
        return self._run_warps[biases]

    def to_tree(self) -> xr.DataTree:
        settings = {
            "form": self.form,
            "time_terms": self.time_terms,
            "penalty": self.penalty,
            "outside": self.scene.outside,
            "noise_guess": self.noise_guess if self._run_warps else None,
            "biases": list(self._run_warps),
        }
        landmarks = xr.Dataset({"position": (("landmark", "axis"), self.spline.landmarks)})
        tree = xr.DataTree(xr.Dataset(attrs={"settings": json.dumps(settings)}))
        tree["emulator"] = surrogate_of(self.scene.emulator).to_tree()
        tree["observed"], tree["landmarks"] = xr.DataTree(self.observed), xr.DataTree(landmarks)
        for index, processes in enumerate(self._run_warps.values()):
            tree[f"run_warps_{index}"] = xr.DataTree(processes.to_dataset())
        return tree

    @classmethod
    def from_tree(cls, tree: xr.DataTree) -> Self:
        settings = json.loads(tree.attrs["settings"])
        problem = cls(
            Scene(Emulator(Surrogate.from_tree(tree.children["emulator"])), settings["outside"]),
            tree.children["observed"].to_dataset(inherit=False).load(),
            ThinPlate(tree.children["landmarks"].to_dataset()["position"].values),
            settings["form"],
            settings["time_terms"],
            settings["penalty"],
        )
        for index, (beta0, beta1) in enumerate(settings["biases"]):
            saved = tree.children[f"run_warps_{index}"].to_dataset(inherit=False)
            problem._run_warps[beta0, beta1] = Loadings.from_dataset(saved)
            problem.noise_guess = settings["noise_guess"]
        return problem

    def _samples_at(self, step: int) -> Samples:
        return self.samples[np.arange(*self.sites.starts[step : step + 2])]

    def _refine(
        self, layer: np.ndarray, step: int, start: np.ndarray, settings: Settings
    ) -> Solution:
        """The warp near `start` of one map onto one time's observations, if they allow one."""
        grid, own = self.scene.grid(layer), self._samples_at(step)
        seen = own.values[grid.knows(own.points)]
        if len(seen) < FEWEST_OBSERVATIONS or np.ptp(seen) == 0:
            return Solution(start, beta0=0.0, beta1=1.0)
        return Search(grid, own, self.spline, pyramid(grid, own)).refine(start, settings)


def pooled_field(scene: Scene) -> Grid:
    """The average over runs and times, in the unit square."""
    return scene.grid(np.ma.masked_invalid(scene.runs).mean(axis=(0, 1)).filled(np.nan))
