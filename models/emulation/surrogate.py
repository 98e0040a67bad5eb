"""The emulator of one output variable, as the models use it and as it is saved."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..core.messages import Finding
from ..core.parameters import Parameters
from ..priors.parameters import USER
from ..priors.specs import prior_draws
from .ensembles import Ensemble, from_node, to_node
from .inputs import InputSpace
from .levels import Level
from .outputs import OutputLayout, Points, regrid
from .projection import Projection
from .transforms import Transform

# The emulator is trusted beyond its runs by twice their widest gap, clipped to these fractions of
# their range.
_MARGIN_LIMITS = (0.15, 0.5)
# The probability mass that may lie beyond that margin.
_PRIOR_TOLERANCE = 0.05
_POSTERIOR_TOLERANCE = 0.01


class Surrogate:
    """The emulator of one output variable, on which `Emulator` and the models are built.

    It has an ensemble and a level for each fidelity, lowest first. The ensembles are in the user's
    units, and the levels model their ``transform``. ``grid`` is the highest fidelity's. ``bounds``
    (2, d) is the design's range of the columns that ``inputs`` makes of the inputs ``names``.
    ``extrapolate`` is the user's choice, or None in a file from before there was one.
    """

    def __init__(
        self,
        ensembles: list[Ensemble],
        levels: list[Level],
        link: str,
        time: str | None,
        transform: Transform | None = None,
        extrapolate: bool | None = False,
    ) -> None:
        self.ensembles, self.levels, self.link = ensembles, levels, link
        self.transform, self.extrapolate = transform or Transform(), extrapolate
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
        """Project the highest fidelity onto ``count`` points."""
        return Projection(self.levels, self.grid, points, count)

    def grid_of(self, fidelity: int) -> OutputLayout:
        """Return the grid with a mask wherever this fidelity has no output."""
        run = regrid(self.ensembles[fidelity].outputs[:1], self.grid)[0]
        return OutputLayout(self.grid.label(run), self.grid.time)

    def prior_draws(self, parameters: Parameters) -> dict[str, np.ndarray]:
        """Draw enough from each prior that the user gave an input to show its extent."""
        draws = {}
        for name in (n for n in self.inputs.bounds if parameters.chosen[n].origin == USER):
            drawn = prior_draws([parameters.variables[name]], 1000)  # None if it is improper
            draws[name] = drawn[0] if drawn else np.array([-np.inf, np.inf])
        return draws

    def require_near(self, inputs: Mapping[str, ArrayLike] | pd.DataFrame) -> None:
        """Refuse inputs far outside the design, unless the user has asked to extrapolate."""
        for name in (n for n in self.inputs.bounds if n in inputs and not self.extrapolate):
            values = np.ravel(inputs[name])
            far, limits = self._far_outside(name, values)
            if far.any():
                raise ValueError(
                    f"{name} = {values[far][0]:g} lies far {limits} Run the simulator there, or "
                    "for a guess, pass extrapolate=True to predict or to tc.emulate."
                )

    def require_near_priors(self, parameters: Parameters) -> None:
        """Refuse priors that reach far outside the design. Their variables must exist by now."""
        for name, draws in self.prior_draws(parameters).items():
            far, limits = self._far_outside(name, draws)
            # An older file has None for extrapolate, and its model must still load.
            if far.mean() > _PRIOR_TOLERANCE and self.extrapolate is False:
                raise ValueError(
                    f"{far.mean():.0%} of the prior of {name!r} lies far {limits} Narrow it, as "
                    "with pm.Truncated; add runs there; or pass extrapolate=True to tc.emulate."
                )

    def findings(self, parameters: Parameters, fit: xr.DataTree) -> list[Finding]:
        """Report each input whose posterior reaches far outside the design."""
        draws = parameters.draws(fit, 400)
        findings = []
        for name in self.inputs.bounds:
            far, limits = self._far_outside(name, np.array([draw[name] for draw in draws]))
            if far.mean() > _POSTERIOR_TOLERANCE:
                summary = f"{far.mean():.0%} of the posterior of {name!r} lies far {limits}"
                level: Literal["caution", "problem"] = "caution" if self.extrapolate else "problem"
                findings.append(Finding(level, summary, "Run the simulator there."))
        return findings

    def _far_outside(self, name: str, values: np.ndarray) -> tuple[np.ndarray, str]:
        """Return a mask of an input's values beyond the margin, and a text of the limits."""
        runs = np.unique(np.concatenate([ensemble.inputs[name] for ensemble in self.ensembles]))
        is_log = name in self.inputs.logarithmic
        scaled = np.log(runs) if is_log else runs
        widest_gap = np.diff(scaled).max(initial=0)
        margin = np.clip(2 * widest_gap, *np.multiply(_MARGIN_LIMITS, np.ptp(scaled)))
        ends = scaled[[0, -1]] + np.array([-1, 1]) * (margin + 1e-7 * abs(scaled).max())
        low, high = np.exp(ends) if is_log else ends
        return (values < low) | (values > high), (
            f"outside the design's range: the runs span {runs[0]:g} to {runs[-1]:g}, and the "
            f"emulator reaches from {low:g} to {high:g}."
        )

    def to_tree(self) -> xr.DataTree:
        settings = {
            "link": self.link,
            "time": self.grid.time,
            "fidelities": len(self.levels),
            "transform": self.transform.spec,
            "categories": self.inputs.categories,
            "input_units": self.inputs.units,
            "extrapolate": self.extrapolate,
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
        settings = json.loads(tree.attrs["emulator"])
        ensembles, levels = [], []
        for index in range(settings["fidelities"]):
            runs = tree.children[f"ensemble_{index}"]
            inputs = runs["inputs"]
            outputs = from_node(runs["outputs"].to_dataset())
            labels = outputs.get_index("run").rename(None)
            names = json.loads(inputs.attrs["names"])
            table = pd.DataFrame(inputs["values"].values, labels, names)
            for name, categories in settings["categories"].items():
                table[name] = pd.Categorical.from_codes(table[name].astype(int), categories)
            table.attrs = {"input_units": settings["input_units"]}
            ensembles.append(Ensemble(table, outputs))
            levels.append(Level.from_dataset(tree.children[f"level_{index}"].to_dataset()))
        transform, extrapolate = Transform.of(settings["transform"]), settings["extrapolate"]
        return cls(ensembles, levels, settings["link"], settings["time"], transform, extrapolate)


def on_grid(
    runs: Ensemble, grid: OutputLayout, transform: Transform, strict: bool = False
) -> np.ndarray:
    """Return one variable's transformed runs (run, time, place) on a grid, with 0 if masked."""
    values = regrid(runs.outputs.copy(data=transform.forward(runs.outputs)), grid, strict)
    return np.where(grid.valid & np.isfinite(values), values, 0.0)
