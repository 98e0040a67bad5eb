"""An emulator of a simulator at one or more fidelities (Kleiber et al. 2013)."""

import inspect
import json
import keyword
from collections.abc import Iterator, Sequence
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from ..core.messages import Finding, require_choice, warn
from ..core.parameters import Parameters
from ..core.types import Draw, Tensor
from ..ops.separable_matern import SMOOTHNESSES
from ..priors.parameters import USER
from ..priors.specs import prior_draws
from .ensembles import Ensemble, Inputs, beyond, distinct_runs, from_node, input_rows, to_node
from .levels import Level, fit_levels, predict_levels
from .loadings import Sample
from .outputs import OutputLayout, Points, regrid
from .projection import Projection, forward_points
from .trends import Terms, as_trend
from .validation import leave_one_run_out, plot_validation

_MOST_TIMES = 40  # A longer time axis goes into the EOFs, which keeps the likelihood small.
_TOLERATED = 0.01  # The part of a prior or posterior that may lie outside without a warning.


class Surrogate:
    """What is behind the user's `Emulator`, and what the models build on.

    It has an ensemble and a level for each fidelity, lowest first. ``bounds`` (2, d) is the
    design's range of the inputs ``names``, and ``grid`` the highest fidelity's.
    """

    def __init__(
        self, ensembles: list[Ensemble], levels: list[Level], link: str, time: str | None
    ) -> None:
        self.ensembles, self.levels, self.link = ensembles, levels, link
        self.grid = OutputLayout(ensembles[-1].outputs.isel(run=0, drop=True), time)
        self.names: list[str] = list(ensembles[0].inputs)
        self.bounds = levels[0].loadings.sample.bounds

    def at(self, points: Points, count: int) -> Projection:
        """The highest fidelity at ``count`` points."""
        return Projection(self.levels, self.grid, points, count)

    def inputs_of(self, draws: Sequence[Draw]) -> np.ndarray:
        """The inputs (m, d) at m draws."""
        return np.array([[draw[name] for name in self.names] for draw in draws], float)

    def prior_draws(self, parameters: Parameters) -> dict[str, np.ndarray]:
        """Enough draws to show the extent of each prior that the user gave an input."""
        draws = {}
        for name in (name for name in self.names if parameters.chosen[name].origin == USER):
            drawn = prior_draws([parameters.variables[name]], 1000)  # None if it is improper
            draws[name] = drawn[0] if drawn else np.array([-np.inf, np.inf])
        return draws

    def warn_of_inputs(self, inputs: pd.DataFrame) -> None:
        """Warn of inputs outside the design's range."""
        outside = beyond(inputs.to_numpy(), self.bounds)
        cases = "; ".join(
            f"{name} = {inputs[name].to_numpy()[rows][0]:g} (the runs span {low:g} to {high:g})"
            for name, rows, low, high in zip(inputs, outside.T, *self.bounds, strict=True)
            if rows.any()
        )
        if cases:
            warn(
                f"{outside.any(axis=1).sum()} of {len(inputs)} inputs lie outside the design's "
                f"range: {cases}. The emulator extrapolates there; add runs to be sure of it."
            )

    def warn_of_priors(self, parameters: Parameters) -> None:
        """Warn if a model's priors reach outside the design. Its variables must exist by now."""
        for summary in self._extrapolations("prior", self.prior_draws(parameters)):
            warn(f"{summary} Narrow the prior, or add runs there.")

    def findings(self, parameters: Parameters, fit: xr.DataTree) -> list[Finding]:
        """A caution for each input whose posterior reaches outside the design."""
        rows = parameters.draws(fit, 400)
        draws = {name: np.array([row[name] for row in rows]) for name in self.names}
        summaries = self._extrapolations("posterior", draws)
        return [Finding("caution", summary, "Run the simulator there.") for summary in summaries]

    def _extrapolations(self, kind: str, draws: dict[str, np.ndarray]) -> Iterator[str]:
        for name, values in draws.items():
            ends = self.bounds[:, self.names.index(name)]
            if (share := beyond(values, ends).mean()) > _TOLERATED:
                yield (
                    f"{share:.0%} of the {kind} of {name!r} lies outside the design's range, "
                    f"{ends[0]:g} to {ends[1]:g}, where the emulator extrapolates."
                )

    def to_tree(self) -> xr.DataTree:
        settings = {"link": self.link, "time": self.grid.time, "fidelities": len(self.levels)}
        nodes = {"/": xr.Dataset(attrs={"emulator": json.dumps(settings)})}
        for index, (runs, level) in enumerate(zip(self.ensembles, self.levels, strict=True)):
            inputs = xr.Dataset({"values": (("row", "column"), runs.inputs.to_numpy())})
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
            ensembles.append(Ensemble(table, outputs))
            levels.append(Level.from_dataset(tree.children[f"level_{index}"].to_dataset()))
        return cls(ensembles, levels, settings["link"], settings["time"])


class Emulator:
    """A fitted emulator, made by `emulate`."""

    def __init__(self, surrogate: Surrogate) -> None:
        self._surrogate = surrogate

    def __repr__(self) -> str:
        own = self._surrogate
        link = f", {own.link} link" if len(own.levels) > 1 else ""
        lines = [f"Emulator of {dict(own.grid.template.sizes)} over {own.names}{link}"]
        for index, (runs, level) in enumerate(zip(own.ensembles, own.levels, strict=True)):
            lines.append(f"  fidelity {index}: {len(runs)} runs, {len(level.patterns)} EOFs")
        return "\n".join(lines)

    def predict(self, inputs: Inputs, *, fidelity: int = -1) -> xr.Dataset:
        """The simulator's output at new inputs. Warns if they are outside the design's range.

        Parameters
        ----------
        inputs : pandas.DataFrame, dict, array (run, input), or the flat list of one run
        fidelity : int
            Which fidelity to predict, from 0 for the lowest. The highest by default.

        Returns
        -------
        xarray.Dataset
            ``mean`` and ``sd`` (run, ...), on the highest fidelity's grid and in its units.
            mean ± 1.96 sd is a 95% interval.
        """
        own = self._surrogate
        levels, table = own.levels[: self._fidelity(fidelity) + 1], input_rows(inputs, own.names)
        own.warn_of_inputs(table)
        mean, variance = predict_levels(levels, table.to_numpy())
        fields = {"mean": own.grid.label(mean, "run"), "sd": own.grid.label(variance**0.5, "run")}
        return xr.Dataset(fields, coords={"run": table.index.to_numpy()})

    def validate(self, *, fidelity: int = -1) -> xr.Dataset:
        """Predict each run from the others, in closed form.

        A run is left out of every fidelity that has it. The EOFs, ρ and the covariance parameters
        stay as fitted to all runs, which flatters an ensemble of only a few.

        Parameters
        ----------
        fidelity : int
            Whose runs to predict, from 0 for the lowest. The highest by default.

        Returns
        -------
        xarray.Dataset
            ``simulated``, ``mean`` and ``sd`` (run, ...); and for each run, ``rmse``, the
            ``coverage`` of the 95% intervals, and the mean log density, ``log_score``.
        """
        count, grid = self._fidelity(fidelity) + 1, self._surrogate.grid
        ensembles, levels = self._surrogate.ensembles[:count], self._surrogate.levels[:count]
        scores = leave_one_run_out(levels, [regrid(runs.outputs, grid) for runs in ensembles], grid)
        return scores.assign_coords(run=ensembles[-1].inputs.index.to_numpy())

    def plot(self) -> Figure:
        """Plot `validate` for each fidelity: predictions, standardised errors, each run's error."""
        fidelities = range(len(self._surrogate.levels))
        return plot_validation([self.validate(fidelity=index) for index in fidelities])

    def __call__(self, x: ArrayLike, /, **parameters: Tensor | float) -> TensorVariable:
        """The mean output at points, in PyTensor: the emulator as a forward model.

        ``x`` (n, p) has a column for each of the output's dimensions, in their order, except
        that east comes before north. A dimension ``component`` of east, north and up gets no
        column, and makes the result (n, 3) displacements instead of (n,) values.
        """
        names = self._surrogate.names
        if set(parameters) != set(names):
            raise ValueError(f"The emulator takes {names}, not {list(parameters)}.")
        points, shape = forward_points(self._surrogate.grid, x)
        projection = self._surrogate.at(points, int(np.prod(shape)))
        theta = pt.stack([pt.as_tensor(parameters[name]).astype("float64") for name in names])
        return projection.symbolic_mean(theta).reshape(shape)

    @property
    def __signature__(self) -> inspect.Signature:
        kind, names = inspect.Parameter, self._surrogate.names
        points = kind("_x" if "x" in names else "x", kind.POSITIONAL_ONLY)
        for name in names:
            if not name.isidentifier() or keyword.iskeyword(name):
                raise ValueError(f"A forward model cannot have an input {name!r}. Rename it.")
        return inspect.Signature([points, *(kind(name, kind.KEYWORD_ONLY) for name in names)])

    def _fidelity(self, fidelity: int) -> int:
        count = len(self._surrogate.levels)
        if fidelity not in range(-count, count):
            raise ValueError(f"fidelity is {fidelity!r}. Choose from 0 (cheapest) to {count - 1}.")
        return fidelity % count


def surrogate_of(emulator: Emulator) -> Surrogate:
    return emulator._surrogate  # noqa: SLF001


def emulate(
    ensembles: Ensemble | Sequence[Ensemble],
    *,
    link: Literal["additive", "scaled"] = "additive",
    eofs: int | Sequence[int | None] | None = None,
    mean: Terms | Sequence[Terms] = None,
    smoothness: float = 2.0,
    time: str | bool = True,
) -> Emulator:
    """Fit an emulator: EOFs of the output, with Gaussian-process loadings over inputs and time.

    Parameters
    ----------
    ensembles : Ensemble, or a list of them, lowest fidelity first
        Their grids may differ, and their designs need not be nested.
    link : {"additive", "scaled"}
        Each fidelity is the one below plus δ, or ρ(s) times the one below plus δ.
    eofs : int, or a list with one for each fidelity, optional
        How many EOFs to keep, at most. By default, as many as improve the prediction of new runs.
    mean : list of str, or callable, or a list with one for each fidelity, optional
        Terms of the loadings' mean, besides a constant: formulas such as ``["a", "b * sqrt(a)"]``,
        or a function of the inputs that returns the terms. Each has a coefficient at each time.
    smoothness : {2, 0.5, 1.5, 2.5, 3.5}
        ν of the Matérn covariances.
    time : str or bool
        The output's dimension that the loadings vary over; the EOFs span all the others. True
        takes a dimension named ``time`` if it has at most 40 steps and is not the only one.
        False puts time into the EOFs.

    Returns
    -------
    Emulator
        With the methods ``predict``, ``validate`` and ``plot``. It can be the ``forward`` of
        `multi_source_model`.

    References
    ----------
    Kleiber, Sain, Heaton, Wiltberger, Reese and Bingham (2013), Annals of Applied Statistics 7(3),
    1286–1310, doi:10.1214/13-AOAS651.
    """
    require_choice("link", link, ("additive", "scaled"))
    require_choice("smoothness", smoothness, SMOOTHNESSES)
    ensembles = _matching(ensembles)
    names = list(ensembles[0].inputs)
    counts = _for_each(eofs, np.ndim(eofs) > 0, len(ensembles), "eofs")  # type: ignore[arg-type]
    if not all(n is None or (isinstance(n, int | np.integer) and n > 0) for n in counts):
        raise ValueError(f"eofs is {eofs!r}. Give whole numbers from 1, or None to choose them.")
    several = isinstance(mean, list | tuple) and not all(isinstance(term, str) for term in mean)
    trends = [as_trend(each, names) for each in _for_each(mean, several, len(ensembles), "mean")]
    template = ensembles[-1].outputs.isel(run=0, drop=True)
    grid = OutputLayout(template, _time_dimension(template, time))
    bounds = _design_bounds(np.vstack([runs.inputs for runs in ensembles]))

    samples, outputs = [], []
    for index, (runs, trend) in enumerate(zip(ensembles, trends, strict=True)):
        sample = Sample(runs.inputs.to_numpy(), grid.times, bounds, trend, float(smoothness))
        values = regrid(runs.outputs, grid)
        kept = distinct_runs(sample.design(), values)
        samples.append(sample._replace(inputs=sample.inputs[kept]))
        outputs.append(values[kept])
        coefficients = samples[-1].regressors(sample.inputs).shape[1]
        if len(kept) <= coefficients:
            raise ValueError(
                f"Fidelity {index} has {len(kept)} distinct runs, and needs {coefficients + 1}: "
                "one more than its mean has coefficients. Add runs, or give its mean fewer terms."
            )
        ensembles[index] = Ensemble(runs.inputs.iloc[kept], runs.outputs.isel(run=kept))

    levels = fit_levels(samples, outputs, counts, link == "scaled")
    return Emulator(Surrogate(ensembles, levels, link, grid.time))


def _matching(ensembles: Ensemble | Sequence[Ensemble]) -> list[Ensemble]:
    """The ensembles, with their inputs in the first one's order."""
    given = ensembles if isinstance(ensembles, list | tuple) else [ensembles]
    listed = [runs for runs in given if isinstance(runs, Ensemble)]
    if not listed or len(listed) < len(given):
        raise ValueError("Give a list of tc.ensemble(inputs, outputs), cheapest first.")
    names = list(listed[0].inputs)
    for index, runs in enumerate(listed):
        if set(runs.inputs) != set(names):
            raise ValueError(
                f"Fidelity {index} has the inputs {list(runs.inputs)}, and fidelity 0 has {names}. "
                "Give every fidelity the same inputs, in any order."
            )
    units = sorted({runs.outputs.attrs.get("units") for runs in listed} - {None}, key=str)
    if len(units) > 1:
        raise ValueError(f"The fidelities' outputs are in {units}. Convert them to one unit.")
    if len(listed[-1]) > len(listed[0]):
        warn(f"The fidelities have {list(map(len, listed))} runs. List them cheapest first.")
    return [Ensemble(runs.inputs[names], runs.outputs) for runs in listed]


def _design_bounds(rows: np.ndarray) -> np.ndarray:
    """The least and greatest value (2, d) of each input; equal if it varies only by rounding."""
    bounds = np.array([rows.min(axis=0), rows.max(axis=0)])
    constant = bounds[1] - bounds[0] <= 1e-14 * np.abs(bounds[1])
    bounds[1, constant] = bounds[0, constant]
    if constant.all():
        raise ValueError("Every run has the same inputs. Vary at least one input between runs.")
    return bounds


def _for_each(setting: Any, several: bool, count: int, name: str) -> list[Any]:
    each = list(setting) if several else [setting] * count
    if len(each) != count:
        raise ValueError(f"{name} has {len(each)} entries. Give one, or one per fidelity: {count}.")
    return each


def _time_dimension(template: xr.DataArray, time: str | bool) -> str | None:
    if not isinstance(time, str):
        usable = template.ndim > 1 and 1 < template.sizes.get("time", 0) <= _MOST_TIMES
        return "time" if time and usable and template["time"].dtype.kind in "iufmM" else None
    if time not in template.dims or template[time].dtype.kind not in "iufmM":
        raise ValueError(
            f"time is {time!r}. Name one of the outputs' dimensions {template.dims} whose "
            "coordinate holds numbers or dates, or pass time=False."
        )
    return time
