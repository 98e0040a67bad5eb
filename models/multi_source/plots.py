"""Each source's data beside the parts that explain it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..core.plotting import literal, new_figure, with_units
from .prediction import target_sources
from .targets import Targets

if TYPE_CHECKING:
    from .model import MultiSourceModel

CAPTION = (
    "Each source's data, and the posterior mean of the parts that add up to it. The offset is "
    "taken from the data. Structure that is left in the residual is unexplained."
)
_COLUMNS = ("data − offset", "model", "discrepancy", "bias", "residual")
_DRAWS = 40


def plot_parts(
    model: "MultiSourceModel", fit: xr.DataTree, points: Mapping[str, Any] | None
) -> Figure:
    sources = target_sources(model, points)
    if lacking := [name for name, source in sources.items() if "value" not in source]:
        raise ValueError(f"Plotting {lacking[0]!r} needs observations: tc.observations(x, value).")
    panels = {}
    for name, p in model.predict(fit, points, draws=_DRAWS, sd=False).items():
        data = sources[name]["value"]
        parts = [data - p["offset"], p["forward"], p["discrepancy"], p["bias"], data - p["mean"]]
        panels[name] = np.array([part.values for part in parts])

    planar = model._layout.points.shape[1] == 2
    figure = new_figure(12, 2.15 * len(panels) + (1.3 if planar else 0.6))
    axes = figure.subplots(len(panels), 5, sharex=True, sharey=True, squeeze=False)
    for title, axis in zip(_COLUMNS, axes[0], strict=True):
        axis.set_title(title)
    for name, row in zip(panels, axes, strict=True):
        row[0].set_ylabel(literal(name), fontweight="bold")
    places = [source["x"].values for source in sources.values()]
    draw = _draw_maps if planar else _draw_curves
    draw(
        figure, axes, places, list(panels.values()), model._layout.units, model._layout.length_units
    )
    return figure


def _draw_maps(
    figure: Figure, axes: np.ndarray, places: list[np.ndarray], panels: list[np.ndarray],
    units: str, length: str,
) -> None:  # fmt: skip
    if length == "m" and max(np.ptp(x) for x in places) > 2000:
        places, length = [x / 1000 for x in places], "km"
    # The residual has a scale of its own: on the data's it would always look empty.
    for columns in (slice(0, 4), slice(4, 5)):
        values = np.concatenate([abs(parts[columns.start]) for parts in panels])
        limit = np.nanquantile(values, 0.998)
        for x, parts, row in zip(places, panels, axes, strict=True):
            targets = Targets(x)
            for part, axis in zip(parts[columns], row[columns], strict=True):
                image = _draw_map(axis, targets, part, limit)
        bar = figure.colorbar(
            image, ax=axes[:, columns], location="bottom", label=literal(units), pad=0.02,
            aspect=12 * (columns.stop - columns.start),
        )  # fmt: skip
        bar.locator = MaxNLocator(2 * (columns.stop - columns.start) + 1, symmetric=True)
    for axis in axes[-1]:
        axis.set_xlabel(with_units("x", length))
    for axis in axes[:, -1]:
        axis.yaxis.set_label_position("right")
        axis.set_ylabel(with_units("y", length))


def _draw_map(axis: Axes, targets: Targets, values: np.ndarray, limit: float) -> Any:
    style: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "rasterized": True}
    axis.set(aspect="equal", facecolor="0.85")
    if targets.grid and len(values) > len(targets.grid[0]) * len(targets.grid[1]) / 3:
        east, north = targets.grid
        image = np.full(len(east) * len(north), np.nan)
        image[targets.cells] = values
        return axis.pcolormesh(east, north, image.reshape(len(north), -1), **style)
    size = np.clip(9000 / len(values), 0.3, 50)
    return axis.scatter(targets.x[:, 0], targets.x[:, 1], c=values, s=size, linewidths=0, **style)


def _draw_curves(
    figure: Figure, axes: np.ndarray, places: list[np.ndarray], panels: list[np.ndarray],
    units: str, length: str,
) -> None:  # fmt: skip
    """Against the first coordinate. The parts are curves only if that is the only one."""
    for x, parts, row in zip(places, panels, axes, strict=True):
        order = np.argsort(x[:, 0])
        for column, (part, axis) in enumerate(zip(parts, row, strict=True)):
            axis.axhline(0, color="0.8", linewidth=0.8)
            joined = x.shape[1] == 1 and column in (1, 2, 3)
            axis.plot(x[order, 0], part[order], "-" if joined else ".", markersize=3)
    figure.supxlabel(with_units("x", length))
    figure.supylabel(literal(units))
