"""An emulator of a simulator at one or more fidelities (Kleiber et al. 2013)."""

import inspect
import json
import keyword
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from ..core.memory import require_memory
from ..core.messages import require_choice
from ..core.types import Tensor
from ..ops.separable_matern import SMOOTHNESSES
from ..prepare.units import factor, units_of
from .ensembles import Ensemble, distinct_runs, variables_of
from .fitting.fit import fit_levels
from .fitting.rescaling import fit_rescaled_levels
from .inputs import Inputs, InputSpace
from .levels import predict_levels
from .loadings import Sample
from .outputs import OutputLayout
from .projection import forward_points
from .stencils import is_continuous
from .surrogate import Surrogate, on_grid
from .transforms import Transform, TransformSpec
from .trends import Terms, as_trend
from .views.structure import eof_summary, plot_patterns, plot_ranges
from .views.validation import leave_one_run_out, plot_validation, prediction_dataset

type Fields = dict[str | None, xr.DataArray]  # one fidelity's outputs, by variable

_MOST_TIMES = 40  # A longer time axis goes into the EOFs, which keeps the likelihood small.
_SUFFIXES = ("sd", "lower", "upper", "simulated", "rmse", "coverage", "log_score")


class Emulator:
    """A fitted emulator, made by `emulate`."""

    def __init__(self, surrogates: Surrogate | Mapping[str | None, Surrogate]) -> None:
        self._surrogates: dict[str | None, Surrogate] = (
            dict(surrogates) if isinstance(surrogates, Mapping) else {None: surrogates}
        )
        self._first = next(iter(self._surrogates.values()))  # All have the same inputs.

    def __repr__(self) -> str:
        space = self._first.inputs
        lines = []
        link = f", {self._first.link} link" if len(self._first.levels) > 1 else ""
        for name, surrogate in self._surrogates.items():
            output = f"{'' if name is None else f'{name} '}{dict(surrogate.grid.template.sizes)}"
            scale = f" ({surrogate.transform})" if surrogate.transform else ""
            lines.append(f"Emulator of {output}{scale} over {surrogate.names}{link}")
            fidelities = zip(surrogate.ensembles, surrogate.levels, strict=True)
            for index, (runs, level) in enumerate(fidelities):
                lines.append(f"  fidelity {index}: {len(runs)} runs, {len(level.patterns)} EOFs")
        if space.logarithmic:
            lines.append(f"On a log scale: {[n for n in space.names if n in space.logarithmic]}")
        lines += [f"Labels of {name}: {list(labels)}" for name, labels in space.categories.items()]
        return "\n".join(lines)

    def predict(
        self, inputs: Inputs, *, fidelity: int = -1, extrapolate: bool = False
    ) -> xr.Dataset:
        """Predict the simulator's output at new inputs.

        Parameters
        ----------
        inputs : pandas.DataFrame, dict, array (run, input), or the flat list of one run
            In the units of the ensemble's inputs.
        fidelity : int
            Which fidelity to predict, from 0 for the lowest. The highest by default.
        extrapolate : bool
            Accept inputs far outside the design, where the error may be many times ``sd``.

        Returns
        -------
        xarray.Dataset
            ``mean`` and ``sd`` (run, ...), on the highest fidelity's grid and in its units.
            mean ± 1.96 sd is a 95% interval; with a transform, ``lower`` to ``upper`` is.
            Several variables give ``NAME`` for each one's mean, ``NAME_sd``, and so on.

        Examples
        --------
        >>> import numpy as np
        >>> import terracal as tc
        >>> speed = np.linspace(1, 3, 9)
        >>> emulator = tc.emulate(tc.ensemble({"speed": speed}, speed**2))
        >>> emulator.predict({"speed": [1.6, 2.1]})["mean"].values.round(2)
        array([2.56, 4.41])
        """
        count = self._fidelity_index(fidelity) + 1
        table = self._first.inputs.table(inputs)
        if not extrapolate:
            self._first.require_near(table)
        cells = sum(surrogate.grid.valid.size for surrogate in self._surrogates.values())
        runs = max(map(len, self._first.ensembles))
        work = f"Predicting {len(table):,} runs of {cells:,} cells"
        require_memory(8 * len(table) * (10 * cells + 4 * runs), work, "Predict fewer at a time.")
        rows = self._first.inputs.encode(table)
        predictions = {}
        for name, surrogate in self._surrogates.items():
            moments = predict_levels(surrogate.levels[:count], rows)
            grid = surrogate.grid_of(count - 1)
            predictions[name] = prediction_dataset(moments, grid, surrogate.transform)
        return merge_variables(predictions).assign_coords(run=table.index.to_numpy())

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
            The names are extended as in `predict`.
        """
        index = self._fidelity_index(fidelity)
        scores = {
            name: _validation(surrogate, index)[0] for name, surrogate in self._surrogates.items()
        }
        return merge_variables(scores)

    def eofs(self, *, fidelity: int = 0, variable: str | None = None) -> xr.Dataset:
        """Return the EOFs, their shares of the variance, and each input's range.

        Parameters
        ----------
        fidelity : int
            0 for the lowest fidelity's. A higher one's are those of its difference δ.
        variable : str, optional
            Which output's, if there are several.

        Returns
        -------
        xarray.Dataset
            ``pattern`` (eof, ...), what one sd of the loading adds to the (transformed) output;
            ``share`` (eof,) of the variance between runs, largest first; and ``range``
            (eof, input), the correlation length as a part of the design's span.
        """
        named = {
            name or surrogate.ensembles[-1].outputs.name: surrogate
            for name, surrogate in self._surrogates.items()
        }
        choices = named | self._surrogates
        if variable not in choices:
            raise ValueError(f"variable is {variable!r}. Choose among {list(named)}.")
        return eof_summary(choices[variable], self._fidelity_index(fidelity))

    def plot(self, kind: Literal["validation", "eofs", "ranges"] = "validation") -> Figure:
        """Plot each variable at each fidelity.

        Parameters
        ----------
        kind : {"validation", "eofs", "ranges"}
            `validate`'s predictions and errors; the leading patterns of `eofs`; or its ranges.
        """
        require_choice("kind", kind, ("validation", "eofs", "ranges"))
        rows = self._plot_rows().items()
        if kind == "validation":
            return plot_validation({title: _validation(*row) for title, row in rows})
        summaries = {title: eof_summary(*row) for title, row in rows}
        return plot_patterns(summaries) if kind == "eofs" else plot_ranges(summaries)

    def __call__(self, x: ArrayLike, /, **parameters: Tensor | float) -> TensorVariable:
        """Return the mean output at points, in PyTensor: the emulator as a forward model.

        ``x`` (n, p) has a column for each of the output's dimensions, in their order, except
        that east comes before north. A dimension ``component`` of east, north and up gets no
        column, and makes the result (n, 3) displacements instead of (n,) values. With a transform
        this is the median.
        """
        surrogate = self._as_forward()
        if set(parameters) != set(surrogate.names):
            raise ValueError(f"The emulator takes {surrogate.names}, not {list(parameters)}.")
        surrogate.require_near({n: x for n, x in parameters.items() if isinstance(x, int | float)})
        points, shape = forward_points(surrogate.grid, x)
        projection = surrogate.at(points, int(np.prod(shape)))
        mean = projection.symbolic_mean(surrogate.inputs.symbolic(parameters))
        return surrogate.transform.inverse(mean).reshape(shape)

    @property
    def __signature__(self) -> inspect.Signature:
        names = self._as_forward().names
        kind = inspect.Parameter
        points = kind("_x" if "x" in names else "x", kind.POSITIONAL_ONLY)
        for name in names:
            if not name.isidentifier() or keyword.iskeyword(name):
                raise ValueError(f"A forward model cannot have an input {name!r}. Rename it.")
        return inspect.Signature([points, *(kind(name, kind.KEYWORD_ONLY) for name in names)])

    def _as_forward(self) -> Surrogate:
        surrogate = surrogate_of(self)
        if categorical := list(surrogate.inputs.categories):
            raise ValueError(
                f"A forward model's inputs must be numbers, and {categorical} are categorical. "
                "Emulate the runs of one label without that column, or use tc.multi_fidelity_model."
            )
        return surrogate

    def _plot_rows(self) -> dict[str, tuple[Surrogate, int]]:
        """Return each pair of a variable's surrogate and a fidelity, by its title's prefix."""
        count = len(self._first.levels)
        rows = {}
        for name, surrogate in self._surrogates.items():
            for index in range(count):
                parts = [] if name is None else [name]
                if count > 1:
                    parts.append(f"Fidelity {index}")
                rows["".join(f"{part}: " for part in parts)] = surrogate, index
        return rows

    def _fidelity_index(self, fidelity: int) -> int:
        count = len(self._first.levels)
        if fidelity not in range(-count, count):
            raise ValueError(f"fidelity is {fidelity!r}. Choose from 0 (cheapest) to {count - 1}.")
        return fidelity % count


def surrogates_of(emulator: Emulator) -> dict[str | None, Surrogate]:
    """Return each output variable's surrogate, by name. A single output's is under None."""
    return emulator._surrogates  # noqa: SLF001


def surrogate_of(emulator: Emulator) -> Surrogate:
    first, *others = surrogates_of(emulator).values()
    if others:
        names = list(surrogates_of(emulator))
        raise ValueError(
            f"The emulator has the variables {names}, and only one can be used here. Emulate it "
            f"alone, from tc.ensemble(inputs, outputs[{names[0]!r}])."
        )
    return first


def emulator_to_tree(emulator: Emulator) -> xr.DataTree:
    """Serialise an emulator, numbering its variables since NetCDF may not allow their names."""
    surrogates = surrogates_of(emulator)
    if None in surrogates:
        return surrogates[None].to_tree()
    children = {
        f"variable_{i}": surrogate.to_tree() for i, surrogate in enumerate(surrogates.values())
    }
    return xr.DataTree(xr.Dataset(attrs={"variables": json.dumps(list(surrogates))}), children)


def emulator_from_tree(tree: xr.DataTree) -> Emulator:
    if "variables" not in tree.attrs:
        return Emulator(Surrogate.from_tree(tree))
    names = enumerate(json.loads(tree.attrs["variables"]))
    return Emulator({n: Surrogate.from_tree(tree.children[f"variable_{i}"]) for i, n in names})


def merge_variables(results: Mapping[str | None, xr.Dataset]) -> xr.Dataset:
    """Merge the variables' results, naming ``mean`` NAME, ``sd`` NAME_sd, and so on."""
    if None in results:
        return results[None]
    fields = {
        name if key == "mean" else f"{name}_{key}": field
        for name, result in results.items()
        for key, field in result.data_vars.items()
    }
    return xr.Dataset(fields)


def _validation(surrogate: Surrogate, fidelity: int) -> tuple[xr.Dataset, xr.DataArray]:
    """Return one fidelity's leave-one-out scores and standardised errors."""
    ensembles = surrogate.ensembles[: fidelity + 1]
    levels = surrogate.levels[: fidelity + 1]
    size = 8 * (14 * len(ensembles[-1]) + sum(map(len, ensembles))) * surrogate.grid.valid.size
    require_memory(size, "Predicting each run from the others", "Coarsen or crop the outputs.")
    outputs = [on_grid(runs, surrogate.grid, surrogate.transform) for runs in ensembles]
    scores, z = leave_one_run_out(levels, outputs, surrogate.grid_of(fidelity), surrogate.transform)
    return scores.assign_coords(run=ensembles[-1].inputs.index.to_numpy()), z


def emulate(
    ensembles: Ensemble | Sequence[Ensemble],
    *,
    link: Literal["additive", "scaled"] = "additive",
    eofs: int | Sequence[int | None] | None = None,
    mean: Terms | Sequence[Terms] = None,
    smoothness: float = 2.0,
    time: str | bool = True,
    transform: TransformSpec | Mapping[str, TransformSpec] = None,
    log_inputs: bool | Sequence[str] = True,
    rescale: bool = True,
    cheapest_first: bool = False,
    extrapolate: bool = False,
) -> Emulator:
    """Fit an emulator: EOFs of the output, with Gaussian-process loadings over inputs and time.

    Parameters
    ----------
    ensembles : Ensemble, or a list of them, lowest fidelity first
        Their grids and units may differ, and their designs need not be nested. Each of several
        output variables is emulated by itself.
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
    transform : "log", (low, high), or a dict of these by variable, optional
        Emulate the logarithm of a positive output, or the logit of one between two bounds.
        Predictions are in the output's own units.
    log_inputs : bool or list of str
        The inputs to emulate on a log scale, whose default priors are then log-uniform. True
        takes those that span a decade or more and are spread evenly in their logarithm.
    rescale : bool
        Emulate outputs that vary far less than the rest at their own scale, where that predicts
        them better. False counts every output in its own units, as the paper does.
    cheapest_first : bool
        Confirm the order of ``ensembles``, which is doubted if a later one has more runs.
    extrapolate : bool
        Accept predictions, and priors in a model, that reach far outside the design.

    Returns
    -------
    Emulator
        With the methods ``predict``, ``validate``, ``eofs`` and ``plot``. It can be the
        ``forward`` of `multi_source_model`.

    References
    ----------
    Kleiber, Sain, Heaton, Wiltberger, Reese and Bingham (2013), Annals of Applied Statistics 7(3),
    1286–1310, doi:10.1214/13-AOAS651.

    Examples
    --------
    The error of predicting each costly run from the others, as a share of the peak:

    >>> import terracal as tc
    >>> aurora = tc.simulated_aurora()
    >>> emulator = tc.emulate([aurora.low, aurora.high])
    >>> print(f"{emulator.validate()['rmse'].mean() / aurora.high.outputs.max():.0%}")
    1%
    """
    require_choice("link", link, ("additive", "scaled"))
    require_choice("smoothness", smoothness, SMOOTHNESSES)
    ensembles = _checked_ensembles(ensembles, cheapest_first)
    space = InputSpace.of([runs.inputs for runs in ensembles], log_inputs)
    counts = _per_fidelity(eofs, np.ndim(eofs) > 0, len(ensembles), "eofs")  # type: ignore[arg-type]
    if not all(n is None or (isinstance(n, int | np.integer) and n > 0) for n in counts):
        raise ValueError(f"eofs is {eofs!r}. Give whole numbers from 1, or None to choose them.")
    several = isinstance(mean, list | tuple) and not all(isinstance(term, str) for term in mean)
    trends = [
        as_trend(terms, space) for terms in _per_fidelity(mean, several, len(ensembles), "mean")
    ]
    tables = [space.table(runs.inputs) for runs in ensembles]
    fields = _in_common_units([variables_of(runs.outputs) for runs in ensembles])
    transforms = _transforms(transform, fields)
    times = _time_dimensions(fields[-1], time)
    log_columns = tuple(i for i, (name, _) in enumerate(space.columns) if name in space.logarithmic)

    surrogates = {}
    for name, output_transform in transforms.items():
        grid = OutputLayout(fields[-1][name].isel(run=0, drop=True), times[name])
        _require_memory(list(map(len, ensembles)), grid)
        distinct, samples, outputs = [], [], []
        for index, (table, field, trend) in enumerate(zip(tables, fields, trends, strict=True)):
            rows, bounds = space.encode(table), space.column_bounds()
            sample = Sample(rows, grid.times, bounds, trend, float(smoothness), log_columns)
            values = on_grid(Ensemble(table, field[name]), grid, output_transform, strict=True)
            kept = distinct_runs(sample.design(), values)
            samples.append(sample._replace(inputs=rows[kept]))
            _require_enough_runs(samples[-1], index)
            outputs.append(values[kept])
            distinct.append(Ensemble(table.iloc[kept], field[name].isel(run=kept)))
        fit = fit_rescaled_levels if rescale else fit_levels
        levels = fit(samples, outputs, counts, link == "scaled")
        surrogates[name] = Surrogate(
            distinct, levels, link, grid.time, output_transform, bool(extrapolate)
        )
    return Emulator(surrogates)


def _require_memory(counts: list[int], grid: OutputLayout) -> None:
    """Refuse at once what cannot be fitted even with one EOF."""
    runs, times, cells = max(counts), len(grid.times), grid.valid.size
    require_memory(
        8 * (6 * runs**2 + 6 * times**2 + (7 * runs + 2 * sum(counts)) * cells),
        f"An emulator of {runs:,} runs of {cells:,} cells",
        "Use fewer runs (a few hundred mostly suffice), or coarsen or crop the outputs.",
    )


def _require_enough_runs(sample: Sample, fidelity: int) -> None:
    runs, coefficients = sample.regressors(sample.inputs).shape
    if runs <= coefficients:
        raise ValueError(
            f"Fidelity {fidelity} has {runs} distinct runs, and needs {coefficients + 1}: "
            "one more than its mean has coefficients. Add runs, or give its mean fewer terms."
        )


def _checked_ensembles(
    ensembles: Ensemble | Sequence[Ensemble], cheapest_first: bool
) -> list[Ensemble]:
    """Return the ensembles as a list, having checked their inputs, variables and order."""
    given = ensembles if isinstance(ensembles, list | tuple) else [ensembles]
    listed = [runs for runs in given if isinstance(runs, Ensemble)]
    if not listed or len(listed) < len(given):
        raise ValueError("Give a list of tc.ensemble(inputs, outputs), cheapest first.")
    names, fields = list(listed[0].inputs), [variables_of(runs.outputs) for runs in listed]
    for index, runs in enumerate(listed):
        if set(runs.inputs) != set(names):
            raise ValueError(
                f"Fidelity {index} has the inputs {list(runs.inputs)}, and fidelity 0 has {names}. "
                "Give every fidelity the same inputs, in any order."
            )
        if set(fields[index]) != set(fields[0]):
            here, first = ("one" if None in x else list(x) for x in (fields[index], fields[0]))
            raise ValueError(
                f"The output variables are {here} at fidelity {index}, and {first} at fidelity 0. "
                "Give every fidelity the same ones."
            )
    for name in fields[0]:
        taken = {*fields[-1], *listed[-1].outputs.coords, *listed[-1].outputs.dims}
        clashes = [suffix for suffix in _SUFFIXES if f"{name}_{suffix}" in taken]
        if name is not None and clashes:
            raise ValueError(
                f"The outputs have both {name!r} and '{name}_{clashes[0]}', which is the name of "
                f"a result for {name!r}. Rename one of them."
            )
    counts = list(map(len, listed))
    if not cheapest_first and (np.diff(counts) > 0).any():
        raise ValueError(
            f"The fidelities have {counts} runs, but cheap runs are usually the more numerous. "
            "List them cheapest first. If they are, pass cheapest_first=True."
        )
    return listed


def _in_common_units(fidelities: list[Fields]) -> list[Fields]:
    """Convert each variable to its units at the highest fidelity that states any."""
    target_units = {
        n: units_of(x) for fields in fidelities for n, x in fields.items() if units_of(x)
    }
    for index, fields in enumerate(fidelities):
        for name, x in fields.items():
            what = f"The output {'' if name is None else f'{name!r} '}of fidelity {index}"
            if (scale := factor(units_of(x), target_units.get(name), what)) != 1:
                fields[name] = x.copy(data=scale * x.values).assign_attrs(units=target_units[name])
    return fidelities


def _transforms(setting: object, fidelities: list[Fields]) -> dict[str | None, Transform]:
    """Return each variable's transform, checked against its runs."""
    user_names = {name: name or field.name for name, field in fidelities[-1].items()}
    by_name = (
        setting if isinstance(setting, Mapping) else dict.fromkeys(user_names.values(), setting)
    )
    if unknown := [name for name in by_name if name not in user_names.values()]:
        raise ValueError(
            f"transform names {unknown}, and the outputs' variables are "
            f"{[name for name in user_names.values() if name]}. Name those, or give one for all."
        )
    transforms = {name: Transform.of(by_name.get(user_names[name])) for name in user_names}
    for index, fields in enumerate(fidelities):
        for name, field in fields.items():
            owner = "The output" if name is None else f"The output {name!r}"
            where = f" of fidelity {index}" if len(fidelities) > 1 else ""
            transforms[name].check(field.values[np.isfinite(field.values)], owner + where)
    return transforms


def _per_fidelity(setting: Any, several: bool, count: int, name: str) -> list[Any]:
    entries = list(setting) if several else [setting] * count
    if len(entries) != count:
        raise ValueError(
            f"{name} has {len(entries)} entries. Give one, or one per fidelity: {count}."
        )
    return entries


def _time_dimensions(fields: Fields, time: str | bool) -> dict[str | None, str | None]:
    """Return each variable's time dimension, or None. A named one need not be in all of them."""
    lacking = [n for n, x in fields.items() if isinstance(time, str) and time not in x.dims]
    lacking = lacking if len(lacking) < len(fields) else []
    return {
        name: None if name in lacking else _time_dimension(field.isel(run=0, drop=True), time)
        for name, field in fields.items()
    }


def _time_dimension(template: xr.DataArray, time: str | bool) -> str | None:
    if not isinstance(time, str):
        usable = template.ndim > 1 and 1 < template.sizes.get("time", 0) <= _MOST_TIMES
        return "time" if time and usable and is_continuous(template["time"].values) else None
    if time not in template.dims or not is_continuous(template[time].values):
        raise ValueError(
            f"time is {time!r}. Name one of the outputs' dimensions {template.dims} whose "
            "coordinate holds numbers or dates, or pass time=False."
        )
    return time
