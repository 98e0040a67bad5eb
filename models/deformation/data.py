"""The checked arguments of `deformation_model`, as records with warps, and their saved form."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.polynomial.legendre import legvander
from numpy.typing import ArrayLike

from ..core.interfaces import Storage
from ..core.messages import require_choice
from ..emulation.emulator import Emulator, emulate, surrogates_of
from ..emulation.ensembles import Ensemble, variables_of
from ..emulation.loadings import Loadings
from ..emulation.stencils import is_continuous
from ..emulation.surrogate import Surrogate
from ..prepare.units import units_of
from ..simulator.likelihood import SimulatorData, records_tree, saved_records
from ..simulator.observed import Observed
from ..simulator.parts import EVENT, Key, Part, naming, split
from ..simulator.records import DISCREPANCIES, Record
from .maps import MapEmulator, WarpedReading, layout, time_steps
from .registration import inputs
from .registration.search import WarpSearch
from .registration.spline import ThinPlate, check_landmarks
from .scenes import Scene, pooled_field, samples_of

type Runs = Ensemble | Emulator

WARP, TIME_WARP = "warp", "time_warp"
WARP_DIMS = ("warp_time_term", "warp_term", "warp_axis")
# Warps are sampled in per cent of the grid, so that pm.sample's jitter of ±1 is a small move.
PERCENT = 0.01


class Options(NamedTuple):
    form: str
    time_terms: int
    penalty: float
    time_warp: bool


class WarpedRecord(Record):
    reading: WarpedReading

    def __init__(self, key: Key, scene: Scene, discrepancy: str) -> None:
        self.scene, self.emulator = scene, scene.emulator
        table = scene.observed
        reading = WarpedReading(
            self.emulator, scene.spline, scene.samples.points, table["step"].values
        )
        super().__init__(key, self.emulator.surrogate, Observed.of(table, {}), reading, discrepancy)


@dataclass
class DeformationData(SimulatorData):
    records: list[WarpedRecord]  # type: ignore[assignment]
    options: Options

    @property
    def first_records(self) -> list[WarpedRecord]:
        """The first record of each event. The others share its grid, times and landmarks."""
        return [next(x for x in self.records if x.key.event == event) for event in self.events]

    def time_basis(self, record: WarpedRecord) -> np.ndarray:
        """Return Legendre polynomials (time, term), so that the first term is the mean warp."""
        return legvander(2 * record.emulator.unit_times - 1, self.options.time_terms - 1).copy()

    def require_the_papers_data(self, purpose: str) -> None:
        record, *others = self.records
        surrogate = record.surrogate
        if others or str(record.key) or len(surrogate.levels) > 1 or surrogate.inputs.categories:
            raise ValueError(
                f"{purpose} takes one variable of one event, at one fidelity, with numeric inputs. "
                "Select those, or use form='bayesian' and emulator.validate()."
            )


def prepare(
    runs: Runs | Mapping[str, Runs],
    observed: object,
    options: Options,
    landmarks: int | ArrayLike | Mapping[str, int | ArrayLike],
    outside: inputs.Outside | Mapping[str, inputs.Outside],
    covariance: object,
    discrepancy: str,
) -> DeformationData:
    """Check the arguments of `deformation_model`."""
    form, time_terms, penalty, time_warp = options
    require_choice("form", form, ("bayesian", "paper", "unwarped"))
    require_choice("discrepancy", discrepancy, DISCREPANCIES)
    require_choice("time_warp", time_warp, (False, True))
    if not isinstance(time_terms, Integral) or isinstance(time_terms, bool) or int(time_terms) < 1:
        raise ValueError(f"time_terms is {time_terms!r}. Give a whole number, 1 for a steady warp.")
    if not inputs.is_number(penalty) or penalty < 0:
        raise ValueError(f"penalty is {penalty!r}. Give a finite number, 0 or more.")
    if (time_warp and form != "bayesian") or (covariance is not None and form == "paper"):
        argument = "time_warp" if time_warp else "covariance"
        raise ValueError(f"form={form!r} takes no {argument}. Use form='bayesian'.")
    by_event = runs if isinstance(runs, Mapping) and runs else {None: runs}
    emulators = {None if k is None else str(k): _as_emulator(v) for k, v in by_event.items()}
    has_events = any(
        _has_events(surrogate.grid.template)
        for emulator in emulators.values()
        for surrogate in surrogates_of(emulator).values()
    )
    discrepancy = "none" if form == "paper" else discrepancy

    scenes: dict[Key, Scene] = {}
    records = []
    for part in split(
        emulators, observed, has_events, landmarks=landmarks, outside=outside, covariance=covariance
    ):
        first_scene = next((x for key, x in scenes.items() if key.event == part.key.event), None)
        with naming(part.key):
            scenes[part.key] = _make_scene(part, options, first_scene)
            records.append(WarpedRecord(part.key, scenes[part.key], discrepancy))
    if len(counts := {len(scene.spline) for scene in scenes.values()}) > 1:
        raise ValueError(f"The events have {sorted(counts)} landmarks. Give each the same number.")
    steps = [
        np.hstack([x.observed["step"] for k, x in scenes.items() if k.event == key.event])
        for key in scenes
    ]
    terms = min(int(time_terms), *(len(np.unique(event_steps)) for event_steps in steps))
    data = DeformationData(
        records, discrepancy, Options(form, terms, float(penalty), bool(time_warp))
    )
    if form == "paper":
        data.require_the_papers_data("The paper's form")
    return data


def _has_events(run: xr.DataArray) -> bool:
    """Return whether a run has events. In three dimensions the third is time, by any name."""
    return EVENT in run.dims and run.ndim == 4


def _as_emulator(runs: object) -> Emulator:
    if isinstance(runs, Emulator):
        return runs
    if not isinstance(runs, Ensemble):
        raise ValueError(
            f"runs is a {type(runs).__name__}. Make it with tc.ensemble(inputs, outputs), or give "
            "an emulator from tc.emulate."
        )
    outputs = max(variables_of(runs.outputs).values(), key=np.ndim)
    first_run = outputs.isel(run=0, drop=True)
    time = layout(first_run.isel({EVENT: 0}) if _has_events(first_run) else first_run)[1]
    inputs.check_has_features(outputs.values, "The runs' output")
    if time in (None, "time"):
        return emulate(runs, time=time is not None)
    steps = outputs[time]
    return emulate(runs, time=time if is_continuous(steps.values) and len(steps) <= 40 else False)


def _make_scene(part: Part, options: Options, first_scene: Scene | None) -> Scene:
    """Prepare one variable of one event. It shares the spline of the event's ``first_scene``."""
    surrogate, arguments = part.surrogate, part.options
    outside = inputs.check_outside(0.0 if arguments["outside"] is None else arguments["outside"])
    if surrogate.transform and outside != "edge":
        surrogate.transform.check(outside, "outside, unless it is 'edge',")
    emulator = MapEmulator(surrogate, outside, options.form == "paper", options.time_warp)
    inputs.check_has_features(emulator.runs, "The runs' output")
    if options.time_warp and (len(emulator.times) < 3 or not is_continuous(emulator.times)):
        raise ValueError("time_warp needs runs with at least three times, as numbers or dates.")
    table = _read_observed(part.observed, emulator, arguments["covariance"])
    if first_scene:
        pairs = zip(
            (*emulator.axes, emulator.times),
            (*first_scene.emulator.axes, first_scene.emulator.times),
            strict=True,
        )
        if not all(np.array_equal(*pair) for pair in pairs):
            raise ValueError("Variables under one warp need the same grid and times. Regrid one.")
        return Scene(emulator, table, first_scene.spline, options.penalty)
    spline = check_landmarks(
        arguments["landmarks"], emulator.template, emulator.plane, emulator.frame
    )
    if isinstance(spline, int):
        spline = WarpSearch(pooled_field(emulator), samples_of(emulator, table), spline).spline
    return Scene(emulator, table, spline, float(options.penalty))


def _read_observed(
    observed: object, emulator: MapEmulator, covariance: ArrayLike | None
) -> xr.Dataset:
    """Return the checked observations, sorted by ``step``, with any ``covariance``."""
    template, plane, time = emulator.template, emulator.plane, emulator.time
    table = inputs.read_observed(observed, template, plane, time, covariance, units_of(template))
    steps = time_steps(table, emulator, "observed")
    table = table.drop_vars("time", errors="ignore").assign(step=("point", steps)).sortby("step")
    grid = inputs.to_grid(template.isel({time: 0}) if time else template, plane, "The runs")
    inputs.check_observed(inputs.to_samples(table), grid, plane)
    emulator.surrogate.transform.check(table["value"].values, "The observations")
    return table


class DeformationStorage(Storage[DeformationData]):
    """The saved form of the data. It includes the runs' warps, since they are slow to find."""

    def to_tree(self) -> xr.DataTree:
        return records_tree(self.data, [self._node(record.scene) for record in self.data.records])

    def _node(self, scene: Scene) -> xr.DataTree:
        settings = self.data.options._asdict() | {
            "outside": scene.emulator.outside,
            "noise_guess": scene.noise_guess if scene.run_warp_cache else None,
            "biases": list(scene.run_warp_cache),
        }
        landmarks = xr.Dataset({"position": (("landmark", "axis"), scene.spline.landmarks)})
        tree = xr.DataTree(xr.Dataset(attrs={"settings": json.dumps(settings)}))
        tree["emulator"] = scene.emulator.surrogate.to_tree()
        tree["observed"], tree["landmarks"] = xr.DataTree(scene.observed), xr.DataTree(landmarks)
        for index, processes in enumerate(scene.run_warp_cache.values()):
            tree[f"run_warps_{index}"] = xr.DataTree(processes.to_dataset())
        return tree

    @staticmethod
    def from_tree(tree: xr.DataTree, forward: object) -> DeformationData:
        records = []
        for key, node, discrepancy in saved_records(tree):
            settings = json.loads(node.attrs["settings"])
            options = Options(*(settings[name] for name in Options._fields))
            surrogate = Surrogate.from_tree(node.children["emulator"])
            omit_error = options.form == "paper"
            scene = Scene(
                MapEmulator(surrogate, settings["outside"], omit_error, options.time_warp),
                node.children["observed"].to_dataset(inherit=False).load(),
                ThinPlate(node.children["landmarks"].to_dataset()["position"].values),
                options.penalty,
            )
            for index, (beta0, beta1) in enumerate(settings["biases"]):
                saved = node.children[f"run_warps_{index}"].to_dataset(inherit=False)
                scene.run_warp_cache[beta0, beta1] = Loadings.from_dataset(saved)
                scene.noise_guess = settings["noise_guess"]
            records.append(WarpedRecord(key, scene, discrepancy))
        return DeformationData(records, discrepancy, options)
