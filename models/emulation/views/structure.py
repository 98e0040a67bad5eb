"""What an emulator is made of: its EOFs, their shares of the variance, and their ranges."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ...core.plotting import literal, new_figure, with_units
from ..outputs import OutputLayout
from ..surrogate import Surrogate

_MOST_PATTERNS, _MOST_RANGES = 4, 12


def eof_summary(surrogate: Surrogate, fidelity: int) -> xr.Dataset:
    """Return one level's EOFs, largest first, each scaled by its loading's sd."""
    level, grid = surrogate.levels[fidelity], surrogate.grid
    loadings, sample = level.loadings, level.loadings.sample
    variance = loadings.values.var(axis=0, ddof=1).mean(axis=0)
    patterns = level.patterns * np.sqrt(variance)[:, None]
    energy = np.sum(patterns**2, axis=1)
    order = np.argsort(-energy, kind="stable")
    # An EOF's sign is arbitrary.
    patterns *= np.where(patterns.max(axis=1) < -patterns.min(axis=1), -1, 1)[:, None]
    template = grid.template.isel({grid.time: 0}, drop=True) if grid.time else grid.template
    valid = grid.valid.any(axis=0).reshape(template.shape)
    places = OutputLayout(template.copy(data=np.where(valid, 0.0, np.nan)), None)
    ranges = np.where(sample.design().any(axis=0), np.exp(loadings.parameters[:, :-2]), np.nan)
    pattern = places.label(patterns[order, None], "eof")
    if surrogate.transform:
        pattern.attrs = {"transform": str(surrogate.transform)}
    fields = {
        "pattern": pattern,
        "share": ("eof", energy[order] / (energy.sum() + level.left_out_in_runs.sum() or 1.0)),
        "range": (("eof", "input"), ranges[order]),
    }
    labels = {"eof": 1 + np.arange(len(order)), "input": surrogate.inputs.column_names()}
    return xr.Dataset(fields, labels)


def plot_patterns(summaries: dict[str, xr.Dataset]) -> Figure:
    """Plot a row of the leading EOFs for each `eof_summary`, keyed by its title's prefix."""
    count = min(max(summary.sizes["eof"] for summary in summaries.values()), _MOST_PATTERNS)
    figure = new_figure(max(3.3 * count, 5), 2.9 * len(summaries))
    rows = figure.subplots(len(summaries), count, squeeze=False)
    for (title, summary), row in zip(summaries.items(), rows, strict=True):
        for axes, number in zip(row, summary["eof"].values, strict=False):
            _plot_pattern(axes, summary["pattern"].sel(eof=number, drop=True))
            share = _percent(float(summary["share"].sel(eof=number)))
            axes.set_title(literal(f"{title}EOF {number}, {share}"), fontsize="medium")
        for axes in row[summary.sizes["eof"] :]:
            axes.remove()
    return figure


def _plot_pattern(axes: Axes, field: xr.DataArray) -> None:
    """Draw a map if there are two numeric dimensions, and otherwise curves along the longest."""
    units = field.attrs.get("units") or field.attrs.get("transform")
    label = with_units("one sd", units)
    field = field.squeeze() if field.size > 1 else field
    numeric = [dim for dim in field.dims if field[dim].dtype.kind in "iufM"]
    if field.ndim == len(numeric) == 2:
        names = OutputLayout(field.reset_coords(drop=True), None).axes()
        x, y = names if names != list(field.dims) else names[::-1]
        field = OutputLayout(field, None).unwrapped()
        field = field.sortby([dim for dim in (x, y) if dim in field.indexes]).transpose(y, x)
        mesh = axes.pcolormesh(field[x], field[y], field, cmap="RdBu_r", norm=CenteredNorm())
        axes.figure.colorbar(mesh, ax=axes, label=label)
        axes.set(xlabel=literal(x), ylabel=literal(y))
        return
    field = field if field.ndim else field.expand_dims("output")
    dim = max(field.dims, key=field.sizes.__getitem__)
    curves = field.transpose(dim, ...).values.reshape(field.sizes[dim], -1)
    axes.axhline(0, color="0.6", lw=1)
    if dim in numeric:
        axes.plot(field[dim].values, curves, marker="o" if len(curves) < 10 else "")
    else:
        labels = dict(enumerate(field[dim].values))
        axes.plot(curves, "o")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        axes.xaxis.set_major_formatter(
            FuncFormatter(lambda x, _: literal(labels.get(round(x), "")))
        )
    axes.set(xlabel=literal(dim), ylabel=label)


def plot_ranges(summaries: dict[str, xr.Dataset]) -> Figure:
    """Plot a table of each input's range in the leading EOFs, for each `eof_summary`."""
    inputs = next(iter(summaries.values()))["input"].values
    count = min(max(summary.sizes["eof"] for summary in summaries.values()), _MOST_RANGES)
    figure = new_figure(4.5 + 0.6 * count, (1.3 + 0.27 * len(inputs)) * len(summaries))
    rows = figure.subplots(len(summaries), squeeze=False)[:, 0]
    for (title, summary), axes in zip(summaries.items(), rows, strict=True):
        leading = summary.isel(eof=slice(count))
        ranges = leading["range"].values.T
        image = axes.imshow(ranges, cmap="YlGnBu_r", norm=LogNorm(0.1, 10), aspect="auto")
        for (row, column), value in np.ndenumerate(ranges):
            text = "" if np.isnan(value) else f"{value:.2g}" if value < 10 else f"{value:.0f}"
            colour = "white" if value < 0.8 else "black"
            axes.text(column, row, text, ha="center", va="center", color=colour, size="small")
        shares = zip(leading["eof"].values, leading["share"].values, strict=True)
        ticks = [f"{number}\n{_percent(share)}" for number, share in shares]
        axes.set_xticks(range(len(ticks)), ticks, size="small")
        axes.set_yticks(range(len(inputs)), list(map(literal, inputs)))
        axes.set_xlabel("EOF, and its share of the variance")
        axes.set_title(literal(f"{title}A short range has a strong effect"), fontsize="medium")
        figure.colorbar(image, ax=axes, label="range / design's span", extend="both")
    return figure


def _percent(share: float) -> str:
    return "<0.01%" if share < 1e-4 else f"{100 * share:.{3 if share > 0.1 else 2}g}%"
