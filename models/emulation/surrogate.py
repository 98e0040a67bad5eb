"""The emulator of one output variable, as the models use it and as it is saved."""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from ..core.messages import Finding, warn
from ..core.parameters import Parameters
from ..priors.parameters import USER
from ..priors.specs import prior_draws
from .ensembles import Ensemble, beyond, from_node, to_node
from .inputs import InputSpace
from .levels import Level
from .outputs import OutputLayout, Points, regrid
from .projection import Projection
from .transforms import Transform

_TOLERATED = 0.01  # The part of a prior or posterior that may lie outside without a warning.


class Surrogate:
    """What is behind the user's `Emulator`, and what the models build on.

    It has an ensemble and a level for each fidelity, lowest first. The ensembles are in the user's
    units, and the levels model their ``transform``. ``grid`` is the highest fidelity's. ``bounds``
    (2, d) is the design's range of the columns that ``inputs`` makes of the inputs ``names``.
    """

    def __init__(
        self,
        ensembles: list[Ensemble],
        levels: list[Level],
        link: str,
        time: str | None,
        transform: Transform | None = None,
    ) -> None:
        self.ensembles, self.levels, self.link = ensembles, levels, link
        self.transform = transform or Transform()
        self.grid = OutputLayout(ensembles[-1].outputs.isel(run=0, drop=True), time)
        sample = levels[0].loadings.sample
        space = InputSpace.of([runs.inputs for runs in ensembles], log_inputs=False)
        columns = [name for name, _ in space.columns]
        self.inputs = replace(
            space,
            logarithmic=frozenset(columns[index] for index in sample.logarithmic),
            bounds={n: tuple(sample.bounds[:, columns.index(n)].tolist()) for n in space.bounds},
        )
        self.names, self.bounds = space.names, sample.bounds

    def at(self, points: Points, count: int) -> Projection:
        """The highest fidelity at ``count`` points."""
        return Projection(self.levels, self.grid, points, count)

    def prior_draws(self, parameters: Parameters) -> dict[str, np.ndarray]:
        """Enough draws to show the extent of each prior that the user gave an input."""
        draws = {}
        for name in (n for n in self.inputs.bounds if parameters.chosen[n].origin == USER):
            drawn = prior_draws([parameters.variables[name]], 1000)  # None if it is improper
            draws[name] = drawn[0] if drawn else np.array([-np.inf, np.inf])
        return draws

    def warn_of_inputs(self, inputs: pd.DataFrame) -> None:
        """Warn of inputs outside the design's range."""
        cases, outside = [], np.zeros(len(inputs), bool)
        for name, (low, high) in self.inputs.bounds.items():
            values = inputs[name].to_numpy()
            if (rows := self._beyond(name, values)).any():
                cases.append(f"{name} = {values[rows][0]:g} (the runs span {low:g} to {high:g})")
                outside |= rows
        if cases:
            warn(
                f"{outside.sum()} of {len(inputs)} inputs lie outside the design's range: "
                f"{'; '.join(cases)}. The emulator extrapolates there; add runs to be sure of it."
            )

    def warn_of_priors(self, parameters: Parameters) -> None:
        """Warn if a model's priors reach outside the design. Its variables must exist by now."""
        for summary in self._extrapolations("prior", self.prior_draws(parameters)):
            warn(f"{summary} Narrow the prior, or add runs there.")

    def findings(self, parameters: Parameters, fit: xr.DataTree) -> list[Finding]:
        """A caution for each input whose posterior reaches outside the design."""
        rows = parameters.draws(fit, 400)
        draws = {name: np.array([row[name] for row in rows]) for name in self.inputs.bounds}
        summaries = self._extrapolations("posterior", draws)
        return [Finding("caution", summary, "Run the simulator there.") for summary in summaries]

    def _beyond(self, name: str, values: np.ndarray) -> np.ndarray:
        ends = np.array(self.inputs.bounds[name])
        if name in self.inputs.logarithmic:
            return beyond(np.log(values.clip(ends[0] / 2)), np.log(ends))
        return beyond(values, ends)

    def _extrapolations(self, kind: str, draws: dict[str, np.ndarray]) -> Iterator[str]:
        for name, values in draws.items():
            ends = self.inputs.bounds[name]
            if (share := self._beyond(name, values).mean()) > _TOLERATED:
                yield (
                    f"{share:.0%} of the {kind} of {name!r} lies outside the design's range, "
                    f"{ends[0]:g} to {ends[1]:g}, where the emulator extrapolates."
                )

    def to_tree(self) -> xr.DataTree:
        settings = {
            "link": self.link,
            "time": self.grid.time,
            "fidelities": len(self.levels),
            "transform": self.transform.spec,
            "categories": self.inputs.categories,
        }
        nodes = {"/": xr.Dataset(attrs={"emulator": json.dumps(settings)})}
        for index, (runs, level) in enumerate(zip(self.ensembles, self.levels, strict=True)):
            codes = {name: runs.inputs[name].cat.codes for name in self.inputs.categories}
            values = runs.inputs.assign(**codes).to_numpy(float)
            inputs = xr.Dataset({"values": (("row", "column"), values)})
            nodes[f"ensemble_{index}/inputs"] = inputs.assign_attrs(names=json.dumps(self.names))
            nodes[f"ensemble_{index}/outputs"] = to_node(runs.outputs)
            nodes[f"level_{index}"] = level.to_dataset()
        return xr.DataTree.from_dict(nodes)

    @classmethod
    def from_tree(cls, tree: xr.DataTree) -> Self:
        settings, ensembles, levels = json.loads(tree.attrs["emulator"]), [], []
        for index in range(settings["fidelities"]):
            runs = tree.children[f"ensemble_{index}"]
            inputs, outputs = runs["inputs"], from_node(runs["outputs"].to_dataset())
            labels, names = outputs.get_index("run").rename(None), json.loads(inputs.attrs["names"])
            table = pd.DataFrame(inputs["values"].values, labels, names)
            for name, known in settings.get("categories", {}).items():
                table[name] = pd.Categorical.from_codes(table[name].astype(int), known)
            ensembles.append(Ensemble(table, outputs))
            levels.append(Level.from_dataset(tree.children[f"level_{index}"].to_dataset()))
        transform = Transform.of(settings.get("transform"))
        return cls(ensembles, levels, settings["link"], settings["time"], transform)


def on_grid(runs: Ensemble, grid: OutputLayout, transform: Transform) -> np.ndarray:
    """One variable's runs (run, time, place) as the levels see them."""
    return regrid(runs.outputs.copy(data=transform.forward(runs.outputs)), grid)
