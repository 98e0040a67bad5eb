"""Each source's data beside the parts that explain it."""

from collections.abc import Sequence
from itertools import compress, groupby

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...core.parameters import Parameters
from ...core.plotting import literal, new_figure, with_units
from ...prepare.plots import Footprint, limits_of
from ..data import MultiSourceData
from ..predict import Points, observed_sources, predict

_DRAWS = 40


def plot_parts(
    data: MultiSourceData, parameters: Parameters, fit: xr.DataTree, points: Points | None
) -> Figure:
    # Tilt comes last, since it has separate colour bars.
    sources = dict(sorted(observed_sources(data, points).items(), key=lambda s: "tilt" in s[1]))
    predictions = predict(data, parameters, fit, points, _DRAWS, sd=False)
    panels = {}
    present = [True, True, data.options.discrepancy != "none", data.options.bias, True]
    observed = "data − offset" if data.trends.terms else "data"
    titles = list(compress([observed, "model", "discrepancy", "bias", "residual"], present))
    for name, source in sources.items():
        y, p = source["value"], predictions[name]
        parts = [y - p["offset"], p["forward"], p["discrepancy"], p["bias"], y - p["mean"]]
        panels[name] = np.array([part.values for part in compress(parts, present)])

    planar = data.layout.points.shape[1] == 2
    bars = len({"tilt" in source for source in sources.values()}) if planar else 0
    places = [source["x"].values for source in sources.values()]
    extent = np.ptp(np.concatenate(places), axis=0)
    aspect = np.clip(extent[1] / extent[0], 0.55, 1) if planar and extent[0] else 1
    figure = new_figure(2.4 * len(titles), 2.15 * aspect * len(panels) + 0.7 * bars + 0.9)
    axes = figure.subplots(len(panels), len(titles), sharex=True, sharey=planar, squeeze=False)
    for title, axis in zip(titles, axes[0], strict=True):
        axis.set_title(title)
    for name, row in zip(panels, axes, strict=True):
        row[0].set_ylabel(literal(name), fontweight="bold")
    length = data.length_units
    if not planar:
        _draw_curves(figure, axes, places, list(panels.values()), data.units, length)
        return figure
    if length == "m" and extent.max() > 2000:
        places, length = [x / 1000 for x in places], "km"
    east, north = limits_of(places, 0.04)
    for axis in axes.flat:
        axis.set(aspect="equal", facecolor="0.85", xlim=east, ylim=north)
    footprints = [Footprint(x, dots=2.2) for x in places]
    rows = list(zip(sources, footprints, panels.values(), axes, strict=True))
    for _, group in groupby(rows, lambda row: "tilt" in sources[row[0]]):
        names, footprints, values, group_axes = zip(*group, strict=True)
        _draw_maps(figure, footprints, values, group_axes, data.units_of(names[0]))
    for axis in axes[-1]:
        axis.set_xlabel(with_units("x", length))
    for axis in axes[:, -1]:
        axis.yaxis.set_label_position("right")
        axis.set_ylabel(with_units("y", length))
    return figure


def _draw_maps(
    figure: Figure, footprints: Sequence[Footprint], panels: Sequence[np.ndarray],
    rows: Sequence[np.ndarray], units: str,
) -> None:  # fmt: skip
    """Draw the rows of one kind of data, above their colour bars."""
    # Each error has a separate colour scale: on the data's it would look empty.
    for columns in (slice(0, 2), *(slice(i, i + 1) for i in range(2, len(rows[0])))):
        values = np.concatenate([abs(parts[columns.start]) for parts in panels])
        limit = np.nanquantile(values, 0.998) or np.nanmax(np.abs(np.hstack(panels))) or 1.0
        for footprint, parts, row in zip(footprints, panels, rows, strict=True):
            for part, axis in zip(parts[columns], row[columns], strict=True):
                image = footprint.draw(axis, part, cmap="RdBu_r", vmin=-limit, vmax=limit)
        bar = figure.colorbar(
            image, ax=np.array(rows)[:, columns], location="bottom", label=literal(units),
            pad=0.02, aspect=12 * (columns.stop - columns.start),
        )  # fmt: skip
        bar.locator = MaxNLocator(2 * (columns.stop - columns.start) + 1, symmetric=True)
        bar.ax.ticklabel_format(axis="x", scilimits=(-4, 5), useMathText=True)


def _draw_curves(
    figure: Figure, axes: np.ndarray, places: list[np.ndarray], panels: list[np.ndarray],
    units: str, length: str,
) -> None:  # fmt: skip
    """Plot against the first coordinate. The parts are curves only if there is no other."""
    for x, parts, row in zip(places, panels, axes, strict=True):
        order = np.argsort(x[:, 0])
        row[1].sharey(row[0])
        for column, (part, axis) in enumerate(zip(parts, row, strict=True)):
            axis.axhline(0, color="0.8", linewidth=0.8)
            joined = x.shape[1] == 1 and 0 < column < len(row) - 1
            axis.plot(x[order, 0], part[order], "-" if joined else ".", markersize=3)
    figure.supxlabel(with_units("x", length))
    figure.supylabel(literal(units))
