"""The simulated, warped and observed fields side by side, with the deformed grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure

from ..core.plotting import literal, new_figure, with_units
from ..geo.grids import Frame, Grid, lattice
from . import inputs
from .observed import time_steps
from .registration.spline import ThinPlate

if TYPE_CHECKING:
    from .posterior import State
    from .problem import Problem
    from .registration.warp import Warp

_TITLES = ("Simulated", "Warped", "Observed", "Deformed grid")


@dataclass(frozen=True)
class _Row:
    simulated: np.ndarray  # (y, x)
    warped: np.ndarray
    points: np.ndarray
    observed: np.ndarray
    coefficients: np.ndarray
    label: str = ""


def plot_warp(warp: "Warp") -> Figure:
    field, table = warp._simulated, warp._observed
    warped = warp.apply(field).values
    row = _Row(field.values, warped, table["x"].values, table["value"].values, warp._coefficients)
    return _draw([row], field, warp._spline, table["value"].attrs.get("units"))


def plot_calibration(
    problem: "Problem", states: list["State"], times: Sequence[Any] | None
) -> Figure:
    from .predict import field_moments, grid_sites, mean_warp

    scene, table = problem.scene, problem.observed
    steps = np.unique(table["step"].values)
    if times is None or scene.time is None:
        steps = np.unique(steps[[0, len(steps) // 2, -1]])
    else:
        steps = np.unique(time_steps(np.atleast_1d(times), scene.times, "times", scene.time))
    moments = field_moments(problem, states, grid_sites(problem, steps))
    coefficients, rows = mean_warp(states), []
    for index, step in enumerate(steps):
        gaps = np.isnan(scene.runs[0, step])
        simulated, warped = (
            np.where(gaps, np.nan, moments[name].reshape(-1, *gaps.shape)[index])
            for name in ("simulated", "mean")
        )
        own = table.isel(point=table["step"].values == step)
        label = _time_label(scene.template[scene.time][step]) if scene.time else ""
        rows.append(
            _Row(simulated, warped, own["x"].values, own["value"].values, coefficients[step], label)
        )
    field = inputs.ascending(scene.template, scene.plane, "The runs")
    return _draw(rows, field, problem.spline, table["value"].attrs.get("units"))


def _time_label(time: xr.DataArray) -> str:
    value = time.values[()]
    if time.dtype.kind == "M":
        value = np.datetime_as_string(value, unit="auto")
    shown = f"{value:.4g}" if time.dtype.kind == "f" else value
    return literal(f"{time.name} {shown} {time.attrs.get('units', '')}".strip())


def _draw(rows: list[_Row], field: xr.DataArray, spline: ThinPlate, units: str | None) -> Figure:
    y, x = (field[dim] for dim in field.dims[-2:])
    frame = Frame.around(x.values, y.values)
    shape = frame.extent[1] / frame.extent[0]
    height = 2.7 * np.clip(shape, 0.4, 2.5)
    figure = new_figure(12.5, len(rows) * (height + 0.15) + 0.75)
    axes = figure.subplots(len(rows), 4, sharex=True, sharey=True, squeeze=False)
    norm = _colour_scale(np.concatenate([np.append(row.observed, row.warped) for row in rows]))
    own_norm = _colour_scale(np.concatenate([row.simulated.ravel() for row in rows]))
    # One scale serves all three maps, unless the simulation is in other units.
    separate = not 0.2 < np.ptp([own_norm.vmin, own_norm.vmax]) / np.ptp([norm.vmin, norm.vmax]) < 5
    for row, (first, second, third, fourth) in zip(rows, axes, strict=True):
        own = _map(first, Grid(x.values, y.values, row.simulated), own_norm if separate else norm)
        shared = _map(second, Grid(x.values, y.values, row.warped), norm)
        _observations(third, row.points, row.observed, norm)
        _deformed_grid(fourth, spline, row.coefficients, frame)
        first.set_ylabel("\n".join(filter(None, [row.label, with_units(y.name, _units(y))])))
    for panel in axes.flat:
        panel.set(xlim=x.values[[0, -1]], ylim=y.values[[0, -1]])
        panel.set_box_aspect(np.clip(shape, 0.4, 2.5))
    for top, bottom, title in zip(axes[0], axes[-1], _TITLES, strict=True):
        top.set_title(title)
        bottom.set_xlabel(with_units(x.name, _units(x)))
    style: dict[str, Any] = {"shrink": min(1, 1.6 / len(rows)) * 0.85, "extend": "max", "pad": 0.02}
    label = with_units(field.name or "value", units or (None if separate else _units(field)))
    figure.colorbar(shared, ax=axes[:, 2], label=label, **style)
    if separate:
        figure.colorbar(own, ax=axes[:, 0], label=literal(_units(field) or ""), **style)
    return figure


def _units(array: xr.DataArray) -> str | None:
    return array.attrs.get("units")


def _colour_scale(values: np.ndarray) -> Normalize:
    """Linear, or a square root for fields such as rain, whose few peaks would hide the rest."""
    values = values[np.isfinite(values)]
    low, usual, high = np.quantile(values, [0.001, 0.95, 0.9995])
    if high <= low:
        return Normalize(values.min(), values.max() + (np.ptp(values) == 0))
    return PowerNorm(0.5, low, high) if usual - low < 0.2 * (high - low) else Normalize(low, high)


def _map(axes: Axes, grid: Grid, norm: Normalize) -> Any:
    return axes.pcolormesh(grid.x, grid.y, grid.values, norm=norm, cmap="YlGnBu", rasterized=True)


def _observations(axes: Axes, points: np.ndarray, values: np.ndarray, norm: Normalize) -> None:
    (x, column), (y, row) = (np.unique(axis, return_inverse=True) for axis in points.T)
    axes.set_facecolor("0.8")  # where nothing was observed
    if len(values) >= 4 * max(len(x), len(y)):  # rows and columns repeat, as on a grid
        image = np.full((len(y), len(x)), np.nan)
        image[row, column] = values
        _map(axes, Grid(x, y, image), norm)
    else:
        size = np.clip(9000 / max(len(values), 1), 1, 40)
        axes.scatter(
            points[:, 0],
            points[:, 1],
            size,
            values,
            norm=norm,
            cmap="YlGnBu",
            lw=0,
            rasterized=True,
        )


def _deformed_grid(axes: Axes, spline: ThinPlate, coefficients: np.ndarray, frame: Frame) -> None:
    """The simulation's grid where the warp puts it: contours of W, which exist even if it folds."""
    axis = np.linspace(0, 1, 90)
    nodes = lattice(axis, axis)
    x, y = frame.from_unit(np.column_stack([axis, axis])).T
    sources = spline.warp(coefficients, nodes).T.reshape(2, len(axis), -1)
    levels = np.linspace(0, 1, 13)
    beyond = ((sources < -0.01) | (sources > 1.01))[::-1]
    for source, hidden in zip(sources, beyond, strict=True):
        axes.contour(x, y, np.ma.array(source, mask=hidden), levels, colors="0.55", linewidths=0.6)
    turned = (np.linalg.det(spline.jacobian(coefficients, nodes)) <= 0).reshape(len(axis), -1)
    if turned.any():
        axes.contourf(x, y, turned, [0.5, 1.5], colors="tab:red", alpha=0.4)
        axes.text(0.03, 0.03, "red: folded", color="tab:red", transform=axes.transAxes)
    ends = frame.from_unit(spline.landmarks)
    starts = frame.from_unit(spline.warp(coefficients, spline.landmarks))
    axes.add_collection(
        LineCollection(list(np.stack([starts, ends], axis=1)), color="C1", zorder=3)
    )
    axes.plot(*ends.T, "o", color="C1", markersize=3.5, label="landmarks, and their moves")
    axes.legend(loc="upper right", fontsize=7, framealpha=0.9, handletextpad=0.1, borderpad=0.3)
