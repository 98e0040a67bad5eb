"""The runs and observations of a calibration, with all that is costly to prepare from them."""

import json
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral

import numpy as np
import pandas as pd
import xarray as xr
from numpy.polynomial.legendre import legvander
from numpy.typing import ArrayLike

from ..core.interfaces import Storage
from ..core.messages import require_choice
from ..core.parallel import Executor, map_jobs, parallel_map
from ..emulation.emulator import Emulator, Surrogate, emulate, surrogate_of
from ..emulation.ensembles import Ensemble
from ..emulation.loadings import Loadings, Sample
from ..geo.grids import Grid
from ..prepare.units import warn_if_units_differ
from .maps import Locations, MapEmulator, layout, time_steps
from .registration import inputs
from .registration.descent import Settings, Solution
from .registration.search import WarpSearch
from .registration.spline import ThinPlate, check_landmarks

type Biases = tuple[float | None, float | None]  # β₀ and β₁; None where it is to be fitted

WARP = "warp"
WARP_DIMS = ("warp_time_term", "warp_term", "warp_axis")
# The warp is sampled in per cent of the grid, so that pm.sample's jitter of ±1 is a small move.
PERCENT = 0.01

_INITIAL_FIT = Settings(penalty=0.1, beta0=None, beta1=None)


@dataclass
class DeformationData:
    """What models that differ only in their priors share.

    ``observed`` is sorted by ``step``, the index of each observation's time.
    """

    emulator: MapEmulator
    observed: xr.Dataset
    spline: ThinPlate
    form: str
    time_terms: int
    penalty: float
    known_run_warps: dict[Biases, Loadings] = field(default_factory=dict)

    @property
    def warp_shape(self) -> tuple[int, int, int]:
        """That of the spline's coefficients: (time, landmark, axis)."""
        return len(self.emulator.times), len(self.spline), 2

    @cached_property
    def samples(self) -> inputs.Samples:
        return inputs.to_samples(self.observed).in_frame(self.emulator.frame)

    @cached_property
    def locations(self) -> Locations:
        return self.locate(self.samples.points, self.observed["step"].values)

    def locate(self, points: np.ndarray, steps: np.ndarray) -> Locations:
        """Points (n, 2) in the unit square, at the ascending time `steps`."""
        starts = np.searchsorted(steps, np.arange(len(self.emulator.times) + 1))
        basis = self.spline.basis(points)
        return Locations(starts, points.T.copy(), basis.T.copy(), steps.astype(np.int64))

    @cached_property
    def noise_parts(self) -> np.ndarray:
        """Each observation's variance is the first row, plus noise_sd² times the second."""
        weight = self.observed["weight"].values
        known = self.observed["sd"].values ** 2 if "sd" in self.observed else np.zeros(len(weight))
        return np.array([known, 1 / weight])

    def noise_variance(self, noise_sd: float) -> np.ndarray:
        return np.array([1, noise_sd**2]) @ self.noise_parts

    @cached_property
    def unit_times(self) -> np.ndarray:
        """The times as numbers from 0 to 1. Labels count as evenly spaced."""
        times = self.emulator.times
        if times.dtype.kind not in "iufmM":
            times = np.arange(len(times))
        return (times - times.min()) / np.ptp(times) if len(times) > 1 else np.zeros(1)

    @cached_property
    def time_basis(self) -> np.ndarray:
        """Legendre polynomials (time, term), so that the first term is the average warp."""
        return np.ascontiguousarray(legvander(2 * self.unit_times - 1, self.time_terms - 1))

    @cached_property
    def pooled_warp(self) -> np.ndarray:
        """One warp (landmark, 2) for all times: of the runs' average onto all the observations."""
        search = WarpSearch(_pooled_field(self.emulator), self.samples, self.spline)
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
        variance = np.mean(np.concatenate(squares) / self.noise_parts[1])
        return float(max(np.sqrt(variance), 1e-3 * self.samples.values.std()))

    def run_warps(self, biases: Biases, executor: Executor = None) -> Loadings:
        """Gaussian processes through the warps that minimise G for each run and time.

        Their values have shape (run, time, 2 × landmark).
        """
        if biases in self.known_run_warps:
            return self.known_run_warps[biases]
        runs, starts = self.emulator.runs, self.warps_by_time
        weight = self.penalty * self.noise_guess**2 * self.noise_parts[1].mean()
        design, bounds = self.emulator.loadings.sample.inputs, self.emulator.surrogate.bounds
        sample = Sample(design, self.unit_times, bounds)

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
        return self.samples[np.arange(*self.locations.starts[step : step + 2])]

    def _refine(
        self, layer: np.ndarray, step: int, start: np.ndarray, settings: Settings
    ) -> Solution:
        """The warp near `start` of one map onto one time's observations, if they allow one."""
        grid, own = self.emulator.grid(layer), self._samples_at(step)
        seen = own.values[grid.knows(own.points)]
        if len(seen) < inputs.FEWEST_OBSERVATIONS or np.ptp(seen) == 0:
            return Solution(start)
        return WarpSearch(grid, own, self.spline).refine(start, settings)


def prepare(
    runs: Ensemble | Emulator,
    observed: object,
    form: str,
    landmarks: int | ArrayLike,
    time_terms: int,
    penalty: float,
    outside: inputs.Outside,
) -> DeformationData:
    """Check the arguments of `deformation_model`, and only then fit the emulator."""
    require_choice("form", form, ("bayesian", "paper", "unwarped"))
    if not isinstance(time_terms, Integral) or isinstance(time_terms, bool) or int(time_terms) < 1:
        raise ValueError(f"time_terms is {time_terms!r}. Give a whole number, 1 for a steady warp.")
    if not inputs.is_number(penalty) or penalty < 0:
        raise ValueError(f"penalty is {penalty!r}. Give a finite number, 0 or more.")
    outside = inputs.check_outside(outside)
    outputs = _ensemble_of(runs).outputs
    first = outputs.isel(run=0, drop=True)
    plane, time = layout(first)
    inputs.check_has_features(outputs.values, "The runs' output")
    grid = inputs.to_grid(first.isel({time: 0}) if time else first, plane, "The runs")
    table = inputs.read_observed(observed, first, plane, time)
    steps = np.zeros(table.sizes["point"], int)
    if time:
        steps = time_steps(table["time"].values, first[time].values, "observed", time)
    table = table.drop_vars("time", errors="ignore").assign(step=("point", steps)).sortby("step")
    samples = inputs.to_samples(table)
    inputs.check_observed(samples, grid, plane)
    simulated, measured = outputs.attrs.get("units"), table["value"].attrs.get("units")
    if simulated and measured and simulated != measured:
        raise ValueError(
            f"The runs are in {simulated!r} and the observations in {measured!r}. Convert one, or "
            "give both the same attrs['units'] if they agree."
        )
    if isinstance(observed, pd.DataFrame):
        warn_if_units_differ(observed=observed, runs=outputs)
    spline = check_landmarks(landmarks, plane, grid.frame)

    emulator = MapEmulator(surrogate_of(_emulated(runs, time)), outside)
    if isinstance(spline, int):
        spline = WarpSearch(_pooled_field(emulator), samples.in_frame(grid.frame), spline).spline
    terms = min(int(time_terms), len(np.unique(steps)))
    return DeformationData(emulator, table, spline, form, terms, float(penalty))


def _ensemble_of(runs: object) -> Ensemble:
    """The runs behind an ensemble or an emulator."""
    if isinstance(runs, Ensemble):
        return runs
    if not isinstance(runs, Emulator):
        raise ValueError(
            f"runs is a {type(runs).__name__}. Make it with tc.ensemble(inputs, outputs), or give "
            "an emulator from tc.emulate."
        )
    ensembles = surrogate_of(runs).ensembles
    if len(ensembles) > 1:
        raise ValueError(
            f"The emulator has {len(ensembles)} fidelities, and a deformation model takes "
            "one. Emulate one ensemble."
        )
    return ensembles[0]


def _emulated(runs: Ensemble | Emulator, time: str | None) -> Emulator:
    if isinstance(runs, Emulator):
        return runs
    if time in (None, "time"):
        return emulate(runs, time=time is not None)
    steps = runs.outputs[time]
    return emulate(runs, time=time if steps.dtype.kind in "iufmM" and len(steps) <= 40 else False)


def _pooled_field(emulator: MapEmulator) -> Grid:
    """The average over runs and times, in the unit square."""
    return emulator.grid(np.ma.masked_invalid(emulator.runs).mean(axis=(0, 1)).filled(np.nan))


class DeformationStorage(Storage[DeformationData]):
    """The runs' warps are saved too, since they are slow to find."""

    def to_tree(self) -> xr.DataTree:
        data = self.data
        settings = {
            "form": data.form,
            "time_terms": data.time_terms,
            "penalty": data.penalty,
            "outside": data.emulator.outside,
            "noise_guess": data.noise_guess if data.known_run_warps else None,
            "biases": list(data.known_run_warps),
        }
        landmarks = xr.Dataset({"position": (("landmark", "axis"), data.spline.landmarks)})
        tree = xr.DataTree(xr.Dataset(attrs={"settings": json.dumps(settings)}))
        tree["emulator"] = data.emulator.surrogate.to_tree()
        tree["observed"], tree["landmarks"] = xr.DataTree(data.observed), xr.DataTree(landmarks)
        for index, processes in enumerate(data.known_run_warps.values()):
            tree[f"run_warps_{index}"] = xr.DataTree(processes.to_dataset())
        return tree

    @staticmethod
    def from_tree(tree: xr.DataTree, forward: object) -> DeformationData:
        settings = json.loads(tree.attrs["settings"])
        data = DeformationData(
            MapEmulator(Surrogate.from_tree(tree.children["emulator"]), settings["outside"]),
            tree.children["observed"].to_dataset(inherit=False).load(),
            ThinPlate(tree.children["landmarks"].to_dataset()["position"].values),
            *(settings[name] for name in ("form", "time_terms", "penalty")),
        )
        for index, (beta0, beta1) in enumerate(settings["biases"]):
            saved = tree.children[f"run_warps_{index}"].to_dataset(inherit=False)
            data.known_run_warps[beta0, beta1] = Loadings.from_dataset(saved)
            data.noise_guess = settings["noise_guess"]
        return data
