"""Plots of a calibrated simulator's output and inputs, and its part of the report."""

from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core.interfaces import CaptionedFigures, Reporting
from ..core.messages import Finding
from ..core.parameters import Parameters
from ..core.plotting import literal, new_figure, with_units
from ..emulation.emulator import Emulator
from ..emulation.outputs import Points
from .data import MultiFidelityData
from .predict import posterior_moments, predict_output

_DRAWS = 100
_MOST_INPUTS = 4


class MultiFidelityReporting(Reporting[MultiFidelityData]):
    title = "Calibration of an emulated simulator"

    def settings(self) -> dict[str, object]:
        surrogate = self.data.surrogate
        samples = [level.loadings.sample for level in surrogate.levels]
        return {
            "runs at each fidelity": [len(runs) for runs in surrogate.ensembles],
            "EOFs at each fidelity": [len(level.patterns) for level in surrogate.levels],
            "link": surrogate.link,
            "smoothness": samples[0].smoothness,
            "mean": [list(sample.trend.terms) for sample in samples],
            "output": dict(surrogate.grid.template.sizes),
            "observations": len(self.data.observed.values),
        }

    def figures(self, fit: xr.DataTree) -> CaptionedFigures:
        data, parameters = self.data, self.parameters
        emulator, output = Emulator(data.surrogate), plot_output(data, parameters, fit)
        yield "The calibrated simulator beside the observations.", output
        if parameters.calibration_names:
            yield "Posterior draws among the simulator's runs.", plot_inputs(data, parameters, fit)
        yield "The emulator's prediction of each run from the others.", emulator.plot()

    def findings(self, fit: xr.DataTree) -> list[Finding]:
        surrogate, draws = self.data.surrogate, self.parameters.draws(fit, 20)
        findings = surrogate.findings(self.parameters, fit)
        variance = self.data.projection.predict(surrogate.inputs_of(draws))[1].mean(axis=0)
        share = np.mean(variance / (variance + self.data.observed.noise_variance(*draws)))
        if share > 0.5:
            text = f"The emulator, not the noise, makes {share:.0%} of the likelihood's variance."
            advice = "More runs may narrow the posterior; tc.suggest_runs says where."
            findings.append(Finding("note", text, advice))
        return findings


def plot_output(data: MultiFidelityData, parameters: Parameters, fit: xr.DataTree) -> Figure:
    """A curve or maps, at the time with most observations, and then all the residuals."""
    grid, observed, draws = data.surrogate.grid, data.observed, parameters.draws(fit, _DRAWS)
    mean, sd = posterior_moments(data, draws, data.projection)
    noise = np.sqrt(observed.noise_variance(*draws))
    field, shown, title = predict_output(data, draws), np.ones(len(mean), bool), ""
    axes = grid.axes()
    time = grid.time or "time"
    if time in field.dims and len(axes) > 1 and field[time].dtype.kind in "iufmM":
        moments, counts = np.unique(observed.points[time], return_counts=True)
        fullest = moments[counts == counts.max()]
        moment = fullest[len(fullest) // 2]
        shown = observed.points[time] == moment
        steps = field[time].values
        field = field.isel({time: np.abs(steps - np.array(moment, steps.dtype)).argmin()})
        title = literal(f", {time} {str(field[time].values)[:19]}")
        axes.remove(time)
    units = grid.attrs.get("units")
    drawable = all(name in observed.points and field[name].dtype.kind in "iufM" for name in axes)
    where = {name: observed.points[name][shown] for name in axes if drawable}
    values = observed.values[shown]

    if len(where) == 2:
        figure = new_figure(13, 3.8)
        *maps, last = figure.subplots(1, 3)
        _maps(maps, field, where, values)
        maps[0].set_title(f"Output and observations{title}")
    elif len(where) == 1:
        figure = new_figure(11, 3.8)
        first, last = figure.subplots(1, 2)
        _curve(first, field, axes[0], units, title)
        x, bars = where[axes[0]], 1.96 * noise[shown]
        first.errorbar(x, values, bars, fmt="k.", lw=0.7, label="observed")
        first.legend(frameon=False)
    else:
        figure = new_figure(6.5, 3.8)
        last = figure.subplots()
    _residuals(last, observed.values, mean, np.hypot(sd, noise), units)
    return figure


def plot_inputs(data: MultiFidelityData, parameters: Parameters, fit: xr.DataTree) -> Figure:
    """Each pair of the best determined inputs: posterior draws, and the runs."""
    surrogate, free = data.surrogate, parameters.calibration_names
    if not free:
        raise ValueError("Every input is fixed, so there are no draws of them to plot.")
    inputs, ensembles = surrogate.inputs_of(parameters.draws(fit, 2000)), surrogate.ensembles
    draws = dict(zip(surrogate.names, inputs.T, strict=True))
    spans = dict(zip(surrogate.names, np.ptp(surrogate.bounds, axis=0), strict=True))
    sharpest = sorted(free, key=lambda name: -spans[name] / (draws[name].std() or np.inf))
    names = [name for name in free if name in sharpest[:_MOST_INPUTS]]
    pairs: list[tuple[str, ...]] = [*combinations(names, 2)] or [(names[0],)]
    columns = min(len(pairs), 3)
    rows = len(pairs) // columns
    figure = new_figure(max(4 * columns, 5.5), 3.6 * rows + 0.6)
    for axes, pair in zip(figure.subplots(rows, columns, squeeze=False).flat, pairs, strict=True):
        if len(pair) == 1:
            axes.hist(draws[pair[0]], bins=60, density=True, label="posterior")
        else:
            axes.plot(*(draws[n] for n in pair), ".", ms=2, alpha=0.4, zorder=3, label="posterior")
        for index, runs in enumerate(ensembles):
            shade = str(1 - index / max(len(ensembles) - 1, 1))
            style = {"mfc": shade, "mec": "k", "ms": 6, "mew": 0.8}
            if len(runs) > 100:
                style = {"color": "0.75", "ms": 1.5}
            x, y = (*(runs.inputs[name] for name in pair), np.zeros(len(runs)))[:2]
            label = f"runs at fidelity {index}" if len(ensembles) > 1 else "runs"
            axes.plot(x, y, "o", clip_on=False, label=label, **style)
        axes.set(xlabel=literal(pair[0]), ylabel=literal(pair[1]) if pair[1:] else "density")
    handles, labels = axes.get_legend_handles_labels()
    legend = figure.legend(handles, labels, loc="outside upper center", ncols=3, frameon=False)
    for marker in legend.get_lines():
        marker.set(markersize=6, alpha=1)
    return figure


def _label(field: xr.Dataset, name: str) -> str:
    return with_units(name, field[name].attrs.get("units"))


def _curve(axes: Axes, field: xr.Dataset, name: str, units: str | None, title: str) -> None:
    order = np.argsort(field[name].values)
    x, mean, sd = (field[each].values[order] for each in (name, "mean", "sd"))
    axes.fill_between(x, mean - 1.96 * sd, mean + 1.96 * sd, alpha=0.3, lw=0, label="95% interval")
    axes.plot(x, mean, label="simulator")
    axes.set(xlabel=_label(field, name), ylabel=with_units("output", units))
    axes.set_title(f"Calibrated output{title}")


def _maps(panels: list[Axes], field: xr.Dataset, where: Points, values: np.ndarray) -> None:
    names, units = list(where), field["mean"].attrs.get("units")
    for axes, name, cmap in zip(panels, ("mean", "sd"), ("viridis", "magma"), strict=True):
        x, y, z = (each.values for each in xr.broadcast(*(field[n] for n in (*names, name))))
        if z.ndim == 2:
            image: Any = axes.pcolormesh(x, y, z, shading="nearest", rasterized=True, cmap=cmap)
        else:
            image = axes.scatter(x, y, c=z, s=np.clip(4e4 / z.size, 4, 80), marker="s", cmap=cmap)
        if name == "mean" and len(values) <= 1000:
            size = np.clip(3e3 / len(values), 6, 30)
            x, y = where.values()
            axes.scatter(x, y, c=values, s=size, norm=image.norm, edgecolors="w", lw=0.5)
        axes.figure.colorbar(image, ax=axes, label=with_units(name, units))
        axes.set(xlabel=_label(field, names[0]), ylabel=_label(field, names[1]))
    panels[1].set_title("Its standard deviation")


def _residuals(
    axes: Axes, values: np.ndarray, mean: np.ndarray, sd: np.ndarray, units: str | None
) -> None:
    few = len(values) <= 100
    axes.axhline(0, color="0.6", lw=1)
    bars = 1.96 * sd if few else None
    axes.errorbar(mean, values - mean, bars, fmt=".", ms=6 if few else 2, lw=0.7, rasterized=True)
    axes.set_xlabel(with_units("calibrated output", units))
    axes.set_ylabel(with_units("observed − calibrated", units))
    axes.set_title(f"95% intervals cover {np.mean(abs(values - mean) < 1.96 * sd):.0%}")
