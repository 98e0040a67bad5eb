"""The simulated, warped and observed fields side by side, with the deformed grid."""

from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, QuadMesh
from matplotlib.colors import CenteredNorm, Normalize, PowerNorm
from matplotlib.figure import Figure, FigureBase

from ...core.plotting import literal, new_figure, stacked_parts, with_units
from ...geo.grids import Frame, Grid, lattice
from .spline import ThinPlate

_TITLES = ("Simulated", "Warped", "Observed", "Deformed grid", "Discrepancy")


class Row(NamedTuple):
    """The maps, observations and warp of one time."""

    simulated: np.ndarray  # (y, x)
    warped: np.ndarray
    observed: xr.Dataset  # from `inputs.read_observed`
    coefficients: np.ndarray
    label: str = ""
    discrepancy: np.ndarray | None = None


class Block(NamedTuple):
    """Rows on one colour scale. The ascending `field` (..., y, x) gives their axes and labels."""

    rows: list[Row]
    field: xr.DataArray
    spline: ThinPlate
    heading: str | None = None

    @property
    def aspect(self) -> float:
        y, x = (self.field[dim].values for dim in self.field.dims[-2:])
        return np.clip(np.ptp(y) / np.ptp(x), 0.4, 2.5)

    @property
    def columns(self) -> int:
        return len(_TITLES) - (self.rows[0].discrepancy is None)


def plot_blocks(blocks: list[Block]) -> Figure:
    heights = [
        len(x.rows) * (2.7 * x.aspect + 0.15) + (1.05 if x.heading else 0.75) for x in blocks
    ]
    figure = new_figure(12.5 if blocks[0].columns == 4 else 16.5, sum(heights))
    for part, block in zip(stacked_parts(figure, heights), blocks, strict=True):
        _draw(part, block)
    return figure


def _draw(figure: FigureBase, block: Block) -> None:
    rows, field, spline, heading = block
    y, x = (field[dim] for dim in field.dims[-2:])
    frame = Frame.around(x.values, y.values)
    if heading:
        figure.suptitle(heading, fontweight="bold")
    axes = figure.subplots(len(rows), block.columns, sharex=True, sharey=True, squeeze=False)
    norm = _colour_scale([np.append(row.observed["value"], row.warped) for row in rows])
    simulated_norm = _colour_scale([row.simulated.ravel() for row in rows])
    # One scale serves all three maps, unless the simulation is in other units.
    ratio = np.ptp([simulated_norm.vmin, simulated_norm.vmax]) / np.ptp([norm.vmin, norm.vmax])
    separate = not 0.2 < ratio < 5
    if not separate:
        simulated_norm = norm
    for row, (first, second, third, fourth, *_) in zip(rows, axes, strict=True):
        simulated_image = _draw_map(first, Grid(x.values, y.values, row.simulated), simulated_norm)
        warped_image = _draw_map(second, Grid(x.values, y.values, row.warped), norm)
        _draw_observations(third, row.observed["x"].values, row.observed["value"].values, norm)
        _draw_deformed_grid(fourth, spline, row.coefficients, frame)
        first.set_ylabel("\n".join(filter(None, [row.label, with_units(y.name, _units(y))])))
    for panel in axes.flat:
        panel.set(xlim=x.values[[0, -1]], ylim=y.values[[0, -1]])
        panel.set_box_aspect(block.aspect)
    for top, bottom, title in zip(axes[0], axes[-1], _TITLES, strict=False):
        top.set_title(title)
        bottom.set_xlabel(with_units(x.name, _units(x)))
    shrink = min(1, 1.6 / len(rows)) * 0.85
    colour_bar = partial(figure.colorbar, shrink=shrink, extend="max", pad=0.02)
    units = _units(rows[0].observed["value"]) or (None if separate else _units(field))
    colour_bar(warped_image, ax=axes[:, 2], label=with_units(field.name or "value", units))
    if separate:
        colour_bar(simulated_image, ax=axes[:, 0], label=literal(_units(field) or ""))
    if discrepancies := [row.discrepancy for row in rows if row.discrepancy is not None]:
        largest = np.nanmax(np.abs(discrepancies)) or 1
        style = {"norm": CenteredNorm(halfrange=largest), "cmap": "RdBu_r"}
        for panel, values in zip(axes[:, 4], discrepancies, strict=True):
            image = panel.pcolormesh(x.values, y.values, values, rasterized=True, **style)
        colour_bar(image, ax=axes[:, 4], extend="neither", label=literal(units or ""))


def _units(array: xr.DataArray) -> str | None:
    return array.attrs.get("units")


def _colour_scale(parts: list[np.ndarray]) -> Normalize:
    """Return a linear scale, or a square-root one if a few peaks, as of rain, hide the rest."""
    values = np.concatenate([part[np.isfinite(part)] for part in parts])
    low, usual, high = np.quantile(values, [0.001, 0.95, 0.9995])
    if high <= low:
        return Normalize(values.min(), values.max() + (np.ptp(values) == 0))
    return PowerNorm(0.5, low, high) if usual - low < 0.2 * (high - low) else Normalize(low, high)


def _draw_map(axes: Axes, grid: Grid, norm: Normalize) -> QuadMesh:
    return axes.pcolormesh(grid.x, grid.y, grid.values, norm=norm, cmap="YlGnBu", rasterized=True)


def _draw_observations(axes: Axes, points: np.ndarray, values: np.ndarray, norm: Normalize) -> None:
    (x, column), (y, row) = (np.unique(axis, return_inverse=True) for axis in points.T)
    axes.set_facecolor("0.8")  # where nothing was observed
    if len(values) >= 4 * max(len(x), len(y)):  # rows and columns repeat, as on a grid
        image = np.full((len(y), len(x)), np.nan)
        image[row, column] = values
        _draw_map(axes, Grid(x, y, image), norm)
    else:
        size = np.clip(9000 / max(len(values), 1), 1, 40)
        x, y = points.T
        axes.scatter(x, y, size, values, norm=norm, cmap="YlGnBu", lw=0, rasterized=True)


def _draw_deformed_grid(
    axes: Axes, spline: ThinPlate, coefficients: np.ndarray, frame: Frame
) -> None:
    """Draw the warped grid as contours of W, which exist even where it folds."""
    axis = np.linspace(0, 1, 90)
    nodes = lattice(axis, axis)
    x, y = frame.from_unit(np.column_stack([axis, axis])).T
    mapped = spline.warp(coefficients, nodes).T.reshape(2, len(axis), -1)
    levels = np.linspace(0, 1, 13)
    off_grid = ((mapped < -0.01) | (mapped > 1.01))[::-1]
    for part, hidden in zip(mapped, off_grid, strict=True):
        axes.contour(x, y, np.ma.array(part, mask=hidden), levels, colors="0.55", linewidths=0.6)
    folded = (np.linalg.det(spline.jacobian(coefficients, nodes)) <= 0).reshape(len(axis), -1)
    if folded.any():
        axes.contourf(x, y, folded, [0.5, 1.5], colors="tab:red", alpha=0.4)
        axes.text(0.03, 0.03, "red: folded", color="tab:red", transform=axes.transAxes)
    ends = frame.from_unit(spline.landmarks)
    starts = frame.from_unit(spline.warp(coefficients, spline.landmarks))
    moves = list(np.stack([starts, ends], axis=1))
    axes.add_collection(LineCollection(moves, color="C1", zorder=3))
    axes.plot(*ends.T, "o", color="C1", markersize=3.5, label="landmarks, and their moves")
    axes.legend(loc="upper right", fontsize=7, framealpha=0.9, handletextpad=0.1, borderpad=0.3)
