"""Plots of a calibrated simulator's output and inputs, and its part of the report."""

from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure, FigureBase

from ..core.interfaces import CaptionedFigures
from ..core.messages import Finding
from ..core.parameters import Parameters
from ..core.plotting import literal, new_figure, stacked_parts, with_units
from ..emulation.emulator import Emulator
from ..emulation.outputs import Points
from ..simulator.likelihood import SimulatorData, SimulatorObservations
from ..simulator.predict import in_units, moments
from ..simulator.readings import State
from ..simulator.records import Record
from ..simulator.reporting import SimulatorReporting, time_label
from .predict import on_grid, projection_of

_DRAWS = 60
_MOST_INPUTS = 4


class MultiFidelityReporting(SimulatorReporting[SimulatorData]):
    title = "Calibration of an emulated simulator"

    def settings(self) -> dict[str, object]:
        settings: dict[str, object] = {}
        for record in self.data.records:
            surrogate = record.surrogate
            suffix = f" ({record.key})" if str(record.key) else ""
            samples = [level.loadings.sample for level in surrogate.levels]
            settings |= {
                f"runs at each fidelity{suffix}": [len(runs) for runs in surrogate.ensembles],
                f"EOFs at each fidelity{suffix}": [
                    len(level.patterns) for level in surrogate.levels
                ],
                "link": surrogate.link,
                "smoothness": samples[0].smoothness,
                "mean": [list(sample.trend.terms) for sample in samples],
                f"output{suffix}": dict(surrogate.grid.template.sizes),
            }
        return settings | super().settings()

    def figures(self, fit: xr.DataTree) -> CaptionedFigures:
        data, parameters = self.data, self.parameters
        output = plot_output(data, parameters, fit)
        yield "The calibrated simulator beside the observations.", output
        if parameters.calibration_names:
            yield "Posterior draws among the simulator's runs.", plot_inputs(data, parameters, fit)
        for record in {id(record.surrogate): record for record in data.records}.values():
            of = f" of {record.key}" if str(record.key) else ""
            caption = f"The emulator's prediction of each run{of} from the others."
            yield caption, Emulator(record.surrogate).plot()

    def findings(self, fit: xr.DataTree) -> list[Finding]:
        findings = super().findings(fit)
        shares = []
        for record, states in zip(self.data.records, self.states_by_record(fit), strict=True):
            _, variance, noise_sd, *_ = _median_state(states)
            projection = projection_of(record)
            noise = record.noise_variance(noise_sd)
            emulator_variance = projection.left_out + variance.ravel() @ projection.basis().T ** 2
            shares += list(emulator_variance / (emulator_variance + noise))
        if (share := np.mean(shares)) > 0.5:
            text = f"The emulator, not the noise, makes {share:.0%} of the observations' scatter."
            advice = "More runs may narrow the posterior; tc.suggest_runs says where."
            findings.append(Finding("note", text, advice))
        return findings


def _median_state(states: list[State]) -> State:
    return State(*(np.median(draws, axis=0) for draws in zip(*states, strict=True)))


def plot_output(data: SimulatorData, parameters: Parameters, fit: xr.DataTree) -> Figure:
    """Plot the calibrated output and the observations, in a row for each record."""
    states_by_record = SimulatorObservations(data, parameters).states_by_record(fit, _DRAWS)
    figure = new_figure(13 if data.discrepancy == "none" else 16, 3.8 * len(data.records))
    rows = stacked_parts(figure, [1.0] * len(data.records))
    for row, record, states in zip(rows, data.records, states_by_record, strict=True):
        _plot_record(row, record, states)
        if str(record.key):
            row.suptitle(literal(record.key), fontweight="bold")
    return figure


def _plot_record(row: FigureBase, record: Record, states: list[State]) -> None:
    """Draw a curve or maps at the time with most observations, and then all the residuals."""
    grid, observed, transform = record.surrogate.grid, record.observed, record.surrogate.transform
    fitted = in_units(record, moments(record, states, record.reading))
    noise = np.sqrt(record.noise_variance(_median_state(states).noise_sd))
    noise /= transform.slope(observed.values)
    field = on_grid(record, states)
    shown = np.ones(len(noise), bool)
    title = ""
    axes = grid.axes()
    time = grid.time or "time"
    if time in field.dims and len(axes) > 1 and field[time].dtype.kind in "iufmM":
        times, counts = np.unique(observed.points[time], return_counts=True)
        best_observed = times[counts == counts.max()]
        shown_time = best_observed[len(best_observed) // 2]
        shown = observed.points[time] == shown_time
        steps = field[time].values
        field = field.isel({time: np.abs(steps - np.array(shown_time, steps.dtype)).argmin()})
        title = f", {time_label(field[time])}"
        axes.remove(time)
    units = grid.attrs.get("units")
    has_discrepancy = record.discrepancy is not None
    drawable = all(name in observed.points and field[name].dtype.kind in "iufM" for name in axes)
    where = {name: observed.points[name][shown] for name in axes if drawable}
    values = observed.values[shown]

    count = {2: 3, 1: 2}.get(len(where), 1) + has_discrepancy
    *panels, last = row.subplots(1, count, squeeze=False).flat
    if len(where) == 2:
        _plot_maps(panels, field, where, values)
        panels[0].set_title(f"Output and observations{title}", fontsize="medium")
    elif len(where) == 1:
        _plot_curves(panels, field, axes[0], where[axes[0]], title)
        bars = 1.96 * noise[shown]
        panels[0].errorbar(where[axes[0]], values, bars, fmt="k.", lw=0.7, label="observed")
        panels[0].legend(frameon=False)
    elif has_discrepancy:
        _plot_listed_discrepancy(panels[0], record, fitted)
    _plot_residuals(last, observed.values, fitted["mean"], np.hypot(fitted["sd"], noise), units)


def plot_inputs(data: SimulatorData, parameters: Parameters, fit: xr.DataTree) -> Figure:
    """Plot the posterior draws and the runs, for each pair of the best determined inputs."""
    surrogate, free = data.records[0].surrogate, parameters.calibration_names
    if not free:
        raise ValueError("Every numeric input is fixed, so there are no draws of them to plot.")
    rows, ensembles = parameters.draws(fit, 2000), surrogate.ensembles
    draws = {name: np.array([row[name] for row in rows]) for name in free}
    logarithmic = surrogate.inputs.logarithmic

    def breadth(name: str) -> float:
        scale = np.log if name in logarithmic else np.asarray
        return scale(draws[name]).std() / (np.ptp(scale(surrogate.inputs.bounds[name])) or np.inf)

    sharpest = sorted(free, key=breadth)
    names = [name for name in free if name in sharpest[:_MOST_INPUTS]]
    pairs: list[tuple[str, ...]] = [*combinations(names, 2)] or [(names[0],)]
    columns = min(len(pairs), 3)
    lines = len(pairs) // columns
    figure = new_figure(max(4 * columns, 5.5), 3.6 * lines + 0.6)
    for axes, pair in zip(figure.subplots(lines, columns, squeeze=False).flat, pairs, strict=True):
        if len(pair) == 1:
            spacing = np.geomspace if pair[0] in logarithmic else np.linspace
            bins = spacing(draws[pair[0]].min(), draws[pair[0]].max(), 61).tolist()
            axes.hist(draws[pair[0]], bins, density=True, label="posterior")
        else:
            axes.plot(*(draws[n] for n in pair), ".", ms=2, alpha=0.4, zorder=3, label="posterior")
        for index, runs in enumerate(ensembles):
            shade = str(1 - index / max(len(ensembles) - 1, 1))
            style = {"mfc": shade, "mec": "k", "ms": 6, "mew": 0.8}
            if len(runs) > 100:
                style = {"color": "0.75", "ms": 1.5}
            x = runs.inputs[pair[0]]
            y = runs.inputs[pair[1]] if len(pair) == 2 else np.zeros(len(runs))
            label = f"runs at fidelity {index}" if len(ensembles) > 1 else "runs"
            axes.plot(x, y, "o", clip_on=False, label=label, **style)
        axes.set(xlabel=literal(pair[0]), ylabel=literal(pair[1]) if pair[1:] else "density")
        axes.set(
            **{f"{xy}scale": "log" for xy, n in zip("xy", pair, strict=False) if n in logarithmic}
        )
    handles, labels = axes.get_legend_handles_labels()
    legend = figure.legend(handles, labels, loc="outside upper center", ncols=3, frameon=False)
    for marker in legend.get_lines():
        marker.set(markersize=6, alpha=1)
    return figure


def _label(field: xr.Dataset, name: str) -> str:
    return with_units(name, field[name].attrs.get("units"))


def _plot_curves(
    panels: list[Axes], field: xr.Dataset, name: str, observed_x: np.ndarray, title: str
) -> None:
    """Draw the output as a curve, and any discrepancy over the observed range."""
    field, units = field.sortby(name), field["mean"].attrs.get("units")
    x, mean, sd = (field[key].values for key in (name, "mean", "sd"))
    ends = (
        (field["lower"], field["upper"])
        if "lower" in field
        else (mean - 1.96 * sd, mean + 1.96 * sd)
    )
    first, *others = panels
    first.fill_between(x, *ends, alpha=0.3, lw=0, label="95% interval")
    first.plot(x, mean, label="simulator + discrepancy" if others else "simulator")
    first.set(xlabel=_label(field, name), ylabel=with_units("output", units))
    first.set_title(f"Calibrated output{title}")
    for axes in others:
        first.plot(x, field["simulated"], "--", label="simulator")
        lo, hi = np.searchsorted(x, [observed_x.min(), observed_x.max()])
        near = slice(max(lo - 1, 0), hi + 1)
        discrepancy, discrepancy_sd = (
            field[key].values[near] for key in ("discrepancy", "discrepancy_sd")
        )
        axes.axhline(0, color="0.6", lw=1)
        lower, upper = discrepancy - 1.96 * discrepancy_sd, discrepancy + 1.96 * discrepancy_sd
        axes.fill_between(x[near], lower, upper, color="C2", alpha=0.3, lw=0)
        axes.plot(x[near], discrepancy, color="C2")
        axes.set(xlabel=_label(field, name), ylabel=with_units("reality − simulator", units))
        axes.set_title("Discrepancy, with its 95% interval")


def _plot_maps(panels: list[Axes], field: xr.Dataset, where: Points, values: np.ndarray) -> None:
    names, units = list(where), field["mean"].attrs.get("units")
    styles = {"mean": "viridis", "sd": "magma", "discrepancy": "RdBu_r"}
    for axes, (name, cmap) in zip(panels, styles.items(), strict=False):
        x, y, z = (array.values for array in xr.broadcast(*(field[n] for n in (*names, name))))
        style: dict[str, Any] = {
            "cmap": cmap,
            "norm": CenteredNorm() if name == "discrepancy" else None,
        }
        if z.ndim == 2:
            image: Any = axes.pcolormesh(x, y, z, shading="nearest", rasterized=True, **style)
        else:
            image = axes.scatter(x, y, c=z, s=np.clip(4e4 / z.size, 4, 80), marker="s", **style)
        if name == "mean" and len(values) <= 1000:
            size = np.clip(3e3 / len(values), 6, 30)
            x, y = where.values()
            axes.scatter(x, y, c=values, s=size, norm=image.norm, edgecolors="w", lw=0.5)
        axes.figure.colorbar(image, ax=axes, label=with_units(name, units))
        axes.set(xlabel=_label(field, names[0]), ylabel=_label(field, names[1]))
        axes.set_title(
            "Its standard deviation" if name == "sd" else "Discrepancy", fontsize="medium"
        )


def _plot_listed_discrepancy(axes: Axes, record: Record, fitted: dict[str, np.ndarray]) -> None:
    """Draw the discrepancy at each observation, over the runs' spread since units may differ."""
    spread = record.places(record.reading).spread[np.argsort(record.reading.order)]
    spread = spread / record.surrogate.transform.slope(fitted["mean"])
    index, points = np.arange(len(spread)), list(record.observed.points.values())
    bars = 1.96 * fitted["discrepancy_sd"] / spread
    axes.axhline(0, color="0.6", lw=1)
    axes.errorbar(index, fitted["discrepancy"] / spread, bars, fmt=".", color="C2", lw=0.7)
    if len(points) == 1 and len(index) <= 30:
        axes.set_xticks(index, list(map(literal, points[0])), rotation=45, ha="right")
    axes.set(xlabel="observation", ylabel="(reality − simulator) / spread of the runs")
    axes.set_title("Discrepancy, with its 95% interval")


def _plot_residuals(
    axes: Axes, values: np.ndarray, mean: np.ndarray, sd: np.ndarray, units: str | None
) -> None:
    few = len(values) <= 100
    axes.axhline(0, color="0.6", lw=1)
    bars = 1.96 * sd if few else None
    axes.errorbar(mean, values - mean, bars, fmt=".", ms=6 if few else 2, lw=0.7, rasterized=True)
    axes.set_xlabel(with_units("calibrated output", units))
    axes.set_ylabel(with_units("observed − calibrated", units))
    axes.set_title(f"95% intervals cover {np.mean(abs(values - mean) < 1.96 * sd):.0%}")
