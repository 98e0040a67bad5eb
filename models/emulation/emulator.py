"""An emulator of a simulator at one or more fidelities (Kleiber et al. 2013)."""

import inspect
import json
import keyword
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pymc as pm
import xarray as xr

from ..core.messages import Finding, warn
from ..core.parameters import Parameters
from ..core.types import Draw
from ..ops.separable_matern import SMOOTHNESSES
from ..priors.parameters import USER
from ..priors.specs import INTERPRETED
from .ensembles import (
    Ensemble,
    beyond,
    design_bounds,
    distinct_runs,
    ensemble_from_tree,
    ensemble_to_tree,
    input_rows,
    warn_outside,
)
from .levels import Level, cheaper_outputs, estimate_scale, fit_level, predict_levels
from .loadings import Sample
from .outputs import OutputLayout, regrid
from .trends import as_trend
from .validation import leave_one_run_out

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TIMES = 40  # A longer time axis goes into the EOFs, which keeps the likelihood small.


class Surrogate:
    """What is behind the user's `Emulator`, and what the models build on."""

    def __init__(
        self, ensembles: list[Ensemble], levels: list[Level], link: str, time: str | None
    ) -> None:
        self.ensembles, self.levels, self.link = ensembles, levels, link
        self.grid = OutputLayout(ensembles[-1].outputs.isel(run=0, drop=True), time)
        self.names: list[str] = list(ensembles[0].inputs)
        self.bounds = levels[0].loadings.sample.bounds

    def warn_of_priors(self, parameters: Parameters) -> None:
        """Warn if a model's priors reach outside the design. Its variables must exist by now."""
        warn_of_priors(parameters, self.names, self.bounds)

    def findings(self, parameters: Parameters, fit: xr.DataTree) -> list[Finding]:
        """A caution for each input whose posterior reaches outside the design."""
        return posterior_findings(parameters.draws(fit, 400), self.names, self.bounds)

    def to_tree(self) -> xr.DataTree:
        settings = {"link": self.link, "time": self.grid.time, "fidelities": len(self.levels)}
        tree = xr.DataTree(xr.Dataset(attrs={"emulator": json.dumps(settings)}))
        for index, (runs, level) in enumerate(zip(self.ensembles, self.levels, strict=True)):
            tree[f"ensemble_{index}"] = ensemble_to_tree(runs)
            tree[f"level_{index}"] = xr.DataTree(level.to_dataset())
        return tree

    @classmethod
    def from_tree(cls, tree: xr.DataTree) -> Self:
        settings = json.loads(tree.attrs["emulator"])
        indices = range(settings["fidelities"])
        return cls(
            [ensemble_from_tree(tree.children[f"ensemble_{index}"]) for index in indices],
            [Level.from_dataset(tree.children[f"level_{index}"].to_dataset()) for index in indices],
            settings["link"],
            settings["time"],
        )


class Emulator:
    """A fitted emulator, made by `emulate`."""

    def __init__(self, surrogate: Surrogate) -> None:
        self._surrogate = surrogate

    def __repr__(self) -> str:
        link = f", {self._surrogate.link} link" if len(self._surrogate.levels) > 1 else ""
        lines = [
            f"Emulator of {dict(self._surrogate.grid.template.sizes)} over {self._surrogate.names}{link}"
        ]
        for index, (runs, level) in enumerate(
            zip(self._surrogate.ensembles, self._surrogate.levels, strict=True)
        ):
            lines.append(f"  fidelity {index}: {len(runs)} runs, {len(level.patterns)} EOFs")
        return "\n".join(lines)

    def predict(self, inputs: Any, *, fidelity: int = -1) -> xr.Dataset:
        """The simulator's output at new inputs. Warns if they are outside the design's range.

        Parameters
        ----------
        inputs : pandas.DataFrame, dict, array (run, input), or the flat list of one run
        fidelity : int
            Which fidelity to predict, from 0 for the cheapest. The dearest by default.

        Returns
        -------
        xarray.Dataset
            ``mean`` and ``sd`` (run, ...), on the dearest fidelity's grid and in its units.
            mean ± 1.96 sd is a 95% interval.
        """
        levels = self._surrogate.levels[: self._fidelity(fidelity) + 1]
        table = input_rows(inputs, self._surrogate.names)
        warn_outside(table, self._surrogate.bounds)
        mean, variance = predict_levels(levels, table.to_numpy())
        fields = {"mean": mean, "sd": np.sqrt(variance)}
        return xr.Dataset(
            {name: self._surrogate.grid.label(values, "run") for name, values in fields.items()},
            coords={"run": table.index.to_numpy()},
        )

    def validate(self, *, fidelity: int = -1) -> xr.Dataset:
        """Predict each run from the others, in closed form.

        A run is left out of every fidelity that has it. The EOFs, ρ and the covariance parameters
        stay as fitted to all runs, which flatters an ensemble of only a few.

        Parameters
        ----------
        fidelity : int
            Whose runs to predict, from 0 for the cheapest. The dearest by default.

        Returns
        -------
        xarray.Dataset
            ``simulated``, ``mean`` and ``sd`` (run, ...); and for each run, ``rmse``, the
            ``coverage`` of the 95% intervals, and the mean log density, ``log_score``.
        """
        index = self._fidelity(fidelity)
        outputs = [
            regrid(runs.outputs, self._surrogate.grid)
            for runs in self._surrogate.ensembles[: index + 1]
        ]
        scores = leave_one_run_out(
            self._surrogate.levels[: index + 1], outputs, self._surrogate.grid
        )
        return scores.assign_coords(run=self._surrogate.ensembles[index].inputs.index.to_numpy())

    def plot(self) -> "Figure":
        """Plot `validate` for each fidelity: predictions, standardised errors, each run's error."""
        from .validation import plot_validation

        return plot_validation(
            [self.validate(fidelity=i) for i in range(len(self._surrogate.levels))]
        )

    def __call__(self, x: Any, /, **parameters: Any) -> Any:
        """The mean output at points, in PyTensor: the emulator as a forward model.

        ``x`` (n, p) has a column for each of the output's dimensions, in their order, except
        that east comes before north. A dimension ``component`` of east, north and up gets no
        column, and makes the result (n, 3) displacements instead of (n,) values.
        """
        import pytensor.tensor as pt

        from .projection import Projection, forward_points

        if set(parameters) != set(self._surrogate.names):
            raise ValueError(f"The emulator takes {self._surrogate.names}, not {list(parameters)}.")
        points, shape = forward_points(self._surrogate.grid, x)
        projection = Projection(
            self._surrogate.levels, self._surrogate.grid, points, int(np.prod(shape))
        )
        theta = pt.stack(
            [pt.as_tensor(parameters[name]).astype("float64") for name in self._surrogate.names]
        )
        return projection.symbolic_mean(theta).reshape(shape)

    @property
    def __signature__(self) -> inspect.Signature:
        kind = inspect.Parameter
        points = kind("_x" if "x" in self._surrogate.names else "x", kind.POSITIONAL_ONLY)
        for name in self._surrogate.names:
            if not name.isidentifier() or keyword.iskeyword(name):
                raise ValueError(f"A forward model cannot have an input {name!r}. Rename it.")
        return inspect.Signature(
            [points, *(kind(name, kind.KEYWORD_ONLY) for name in self._surrogate.names)]
        )

    def _default_priors(self, x: Any = None, values: Any = None) -> dict[str, Any]:
        from ..priors.multi_fidelity import input_priors

        return input_priors(self._surrogate.names, self._surrogate.bounds)

    def _fidelity(self, fidelity: int) -> int:
        count = len(self._surrogate.levels)
        if fidelity not in range(-count, count):
            raise ValueError(f"fidelity is {fidelity!r}. Choose from 0 (cheapest) to {count - 1}.")
        return fidelity % count


def surrogate_of(emulator: Emulator) -> Surrogate:
    return emulator._surrogate


def emulate(
    ensembles: Ensemble | Sequence[Ensemble],
    *,
    link: Literal["additive", "scaled"] = "additive",
    eofs: int | Sequence[int | None] | None = None,
    mean: Sequence[Any] | Callable | None = None,
    smoothness: float = 2.0,
    time: str | bool = True,
) -> Emulator:
    """Fit an emulator: EOFs of the output, with Gaussian-process loadings over inputs and time.

    Parameters
    ----------
    ensembles : Ensemble, or a list of them, cheapest first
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
    if link not in ("additive", "scaled"):
        raise ValueError(f"link is {link!r}. Choose 'additive' or 'scaled'.")
    if smoothness not in SMOOTHNESSES:
        raise ValueError(f"smoothness is {smoothness!r}. Choose from {SMOOTHNESSES}.")
    ensembles = _matching(ensembles)
    names = list(ensembles[0].inputs)
    counts = _for_each(eofs, np.ndim(eofs) > 0, len(ensembles), "eofs")  # type: ignore[arg-type]
    if not all(n is None or (isinstance(n, int | np.integer) and n > 0) for n in counts):
        raise ValueError(f"eofs is {eofs!r}. Give whole numbers from 1, or None to choose them.")
    several = isinstance(mean, list | tuple) and not all(isinstance(term, str) for term in mean)
    trends = [as_trend(each, names) for each in _for_each(mean, several, len(ensembles), "mean")]
    template = ensembles[-1].outputs.isel(run=0, drop=True)
    grid = OutputLayout(template, _time_dimension(template, time))
    bounds = design_bounds([runs.inputs for runs in ensembles])

    samples, outputs = [], []
    for index, (runs, trend) in enumerate(zip(ensembles, trends, strict=True)):
        sample = Sample(runs.inputs.to_numpy(), grid.times, bounds, trend, float(smoothness))
        values = regrid(runs.outputs, grid)
        kept = distinct_runs(sample.unit(sample.inputs), values)
        samples.append(sample._replace(inputs=sample.inputs[kept]))
        outputs.append(values[kept])
        coefficients = samples[-1].regressors(sample.inputs).shape[1]
        if len(kept) <= coefficients:
            raise ValueError(
                f"Fidelity {index} has {len(kept)} distinct runs, and needs {coefficients + 1}: "
                "one more than its mean has coefficients. Add runs, or give its mean fewer terms."
            )
        ensembles[index] = Ensemble(runs.inputs.iloc[kept], runs.outputs.isel(run=kept))

    levels = [fit_level(samples[0], outputs[0], counts[0])]
    for index in range(1, len(ensembles)):
        sample, cheaper, cheap = samples[index], samples[index - 1].inputs, outputs[index - 1]
        below = cheaper_outputs(levels, cheap, sample.inputs)
        scale = None
        if link == "scaled":
            scale = estimate_scale(sample, below, outputs[index], cheaper, cheap)
        levels.append(fit_level(sample, outputs[index], counts[index], levels, below, scale))
    return Emulator(Surrogate(ensembles, levels, link, grid.time))


def _matching(ensembles: Ensemble | Sequence[Ensemble]) -> list[Ensemble]:
    """The ensembles, with their inputs in the first one's order."""
    given = list(ensembles) if isinstance(ensembles, list | tuple) else [ensembles]
    if not given or not all(isinstance(runs, Ensemble) for runs in given):
        raise ValueError("Give a list of tc.ensemble(inputs, outputs), cheapest first.")
    listed: list[Any] = given
    names = list(listed[0].inputs)
    for index, runs in enumerate(listed):
        if set(runs.inputs) != set(names):
            raise ValueError(
                f"Fidelity {index} has the inputs {list(runs.inputs)}, and fidelity 0 has {names}. "
                "Give every fidelity the same inputs, in any order."
            )
    units = {runs.outputs.attrs.get("units") for runs in listed} - {None}
    if len(units) > 1:
        raise ValueError(
            f"The fidelities' outputs are in {sorted(units)}. Convert them to one unit."
        )
    if len(listed[-1]) > len(listed[0]):
        counts = [len(runs) for runs in listed]
        warnings.warn(f"The fidelities have {counts} runs. List them cheapest first.", stacklevel=3)
    return [Ensemble(runs.inputs[names], runs.outputs) for runs in listed]


def _for_each(setting: Any, several: bool, count: int, name: str) -> list:
    if several and len(setting) != count:
        raise ValueError(
            f"{name} has {len(setting)} entries. Give one, or one per fidelity: {count}."
        )
    return list(setting) if several else [setting] * count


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


_TOLERATED = 0.01  # The part of a prior or posterior that may lie outside without a warning.


def prior_draws(parameters: Parameters, name: str) -> np.ndarray:
    """Enough draws of an input to show its prior's extent."""
    try:
        return pm.draw(parameters.variables[name], 1000, random_seed=0, mode=INTERPRETED)
    except NotImplementedError:  # An improper prior.
        return np.array([-np.inf, np.inf])


def warn_of_priors(parameters: Parameters, names: list[str], bounds: np.ndarray) -> None:
    for name, ends in zip(names, bounds.T, strict=True):
        if parameters.chosen[name].origin == USER and (
            summary := _outside("prior", name, prior_draws(parameters, name), ends)
        ):
            warn(f"{summary} Narrow the prior, or add runs there.")


def posterior_findings(draws: list[Draw], names: list[str], bounds: np.ndarray) -> list[Finding]:
    summaries = (
        _outside("posterior", name, np.array([draw[name] for draw in draws]), ends)
        for name, ends in zip(names, bounds.T, strict=True)
    )
    return [Finding("caution", text, "Run the simulator there.") for text in summaries if text]


def _outside(kind: str, name: str, draws: np.ndarray, ends: np.ndarray) -> str:
    share = beyond(draws[:, None], ends[:, None]).mean()
    if share <= _TOLERATED:
        return ""
    return (
        f"{share:.0%} of the {kind} of {name!r} lies outside the design's range, "
        f"{ends[0]:g} to {ends[1]:g}, where the emulator extrapolates."
    )
