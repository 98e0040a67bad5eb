"""Maps for a paper: data, model and residual on one scale, with the bodies' outlines."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from ...core.messages import require_choice
from ...core.parameters import Parameters
from ...core.plotting import literal, new_figure, with_units
from ...core.types import Draw
from ...geo.projection import Origin, unproject
from ...prepare.observations import COMPONENTS
from ...prepare.origins import origin_of
from ...prepare.plots import FEW, Footprint, limits_of
from ..data import MultiSourceData, Sources, column
from ..mean.forward_models import selected
from ..mean.trials import theta_shapes
from ..predict import Points, observed_sources, predict

_DRAWS, _OUTLINES = 20, 40
_ELLIPSE_SDS = 2.448  # standard deviations that hold 95% in a plane
_OBSERVED, _MODELLED = "0.1", "#d62728"
_SCENE_TITLES = "data", "model", "residual"
_NETWORK_TITLES = "horizontal", "vertical", "residual, horizontal"
_ARROWS: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "minlength": 0.5}


@dataclass(frozen=True)
class _Frame:
    """A map from metres to the plots' coordinates: longitude and latitude, or km with no origin."""

    origin: Origin | None

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return (
            np.column_stack(unproject(x[:, 0], x[:, 1], self.origin)) if self.origin else x / 1000
        )

    @property
    def aspect(self) -> float:
        return 1 / np.cos(np.radians(self.origin[1])) if self.origin else 1.0


class _Layer(NamedTuple):
    """One source, less its offset and trends."""

    source: xr.Dataset
    at: np.ndarray  # in the maps' coordinates
    values: np.ndarray  # (3, n): data, model and residual
    sd: np.ndarray


def plot_maps(
    data: MultiSourceData,
    parameters: Parameters,
    fit: xr.DataTree,
    points: Points | None,
    coordinates: str | None,
    fringe: float | None,
) -> Figure:
    frame, sources = _frame(data, coordinates), observed_sources(data, points)
    if fringe is not None and not 0 < fringe < np.inf:
        raise ValueError(f"fringe is {fringe!r}. Give half the radar's wavelength, such as 0.028.")
    predictions = predict(data, parameters, fit, points, _DRAWS, False)
    draws = parameters.draws(fit, _OUTLINES)
    layers = {}
    for name, source in sources.items():
        detrended = (source["value"] - predictions[name]["offset"]).values
        model = predictions[name]["forward"].values
        noise = np.mean([draw["noise_sd"][list(data.sources).index(name)] for draw in draws])
        sd = np.hypot(column([source], "sd", 0.0), noise)
        values = np.array([detrended, model, detrended - model])
        layers[name] = _Layer(source, frame(source["x"].values), values, sd)
    networks = _networks(sources)
    stations = {name for network in networks.values() for name in network.values()}
    scenes = [n for n, source in sources.items() if "tilt" not in source and n not in stations]
    if not (rows := [*scenes, *networks]):
        raise ValueError("Tilt is not mapped. Use model.plot(fit).")

    outlines = _outlines(data, parameters, draws)
    places = [layer.at for layer in layers.values()] + [frame(shapes[0]) for shapes in outlines]
    box = limits_of(places, 0.16 if networks else 0.03)  # arrows need room
    panel_aspect = np.clip(np.ptp(box[1]) * frame.aspect / np.ptp(box[0]), 0.35, 1.5)
    figure = new_figure(10.5, 2.9 * panel_aspect * len(rows) + 0.25 * len(rows) + 1.1, "compressed")
    axes = figure.subplots(len(rows), 3, sharex=True, sharey=True, squeeze=False)
    for axis in axes.flat:
        axis.set(xlim=box[0], ylim=box[1], aspect=frame.aspect)
    if scenes:
        _draw_scenes(figure, axes[: len(scenes)], [layers[n] for n in scenes], fringe, data.units)
    for row, components in zip(axes[len(scenes) :], networks.values(), strict=True):
        _draw_network(row, {axis: layers[name] for axis, name in components.items()}, data.units)
    for name, row in zip(rows, axes, strict=True):
        titles = _SCENE_TITLES if name in scenes else _NETWORK_TITLES
        for title, axis in zip(titles, row, strict=True):
            axis.set_title(literal(f"{name}: {title}"), fontsize=10, pad=3)
            for shapes in outlines:
                _draw_outlines(axis, list(map(frame, shapes)), with_draws=axis is row[1])
    _label(figure, axes, frame, bool(outlines), bool(networks))
    return figure


def _frame(data: MultiSourceData, coordinates: str | None) -> _Frame:
    require_choice("coordinates", coordinates, (None, "lonlat", "km"))
    if data.layout.points.shape[1] != 2 or data.length_units != "m":
        raise ValueError("Maps need x as metres east and north. Use model.plot(fit).")
    origin = origin_of(data.sources)
    if coordinates == "lonlat" and origin is None:
        raise ValueError("The sources do not say where on Earth they are. Use coordinates='km'.")
    return _Frame(None if coordinates == "km" else origin)


def _networks(sources: Sources) -> dict[str, dict[int, str]]:
    """Group the sources that are components of one network of stations, by axis."""
    networks: dict[str, dict[int, str]] = {}
    for name, source in sources.items():
        look = source["look"].values if "look" in source else np.zeros(0)
        is_few = "station" in source.coords or source.sizes["point"] <= FEW
        if is_few and look.shape == (3,) and look.max() == 1:
            axis = int(look.argmax())
            network = name.removesuffix(f"_{COMPONENTS[axis]}") if "_" in name else "stations"
            taken = axis in networks.get(network, {})
            networks.setdefault(name if taken else network, {})[axis] = name
    return networks


def _outlines(
    data: MultiSourceData, parameters: Parameters, draws: list[Draw]
) -> list[list[np.ndarray]]:
    """Return each body's outline at each draw, the medoid first. A point source's is its point."""
    outlines = []
    for placed in data.bodies:
        source = data.models.users(placed.name("east"))[0]
        selection = data.models.selection(source, theta_shapes(parameters))
        bodies = [placed.arguments(selected(draw, selection)) for draw in draws]
        outline = placed.body.outline or (lambda east, north, **_: np.array([[east, north]]))
        shapes = [outline(**arguments) for arguments in bodies]
        corners = np.array([[shape[0], shape.min(0), shape.max(0)] for shape in shapes])
        distances = abs(corners[:, None] - corners).sum((1, 2, 3))
        outlines.append([shapes[i] for i in np.argsort(distances)])
    return outlines


def _draw_scenes(
    figure: Figure, axes: np.ndarray, layers: list[_Layer], fringe: float | None, units: str
) -> None:
    limit = np.nanquantile(abs(np.hstack([layer.values[:2] for layer in layers])), 0.9995) or 1.0
    limit = fringe / 2 if fringe else limit
    cmap = "twilight_shifted" if fringe else "RdBu_r"
    for layer, row in zip(layers, axes, strict=True):
        footprint = Footprint(layer.at, row[0].get_aspect())
        for values, axis in zip(layer.values, row, strict=True):
            plotted = (values + limit) % fringe - limit if fringe else values
            axis.set_facecolor("0.6" if fringe else "0.85")
            drawn = footprint.draw(axis, plotted, cmap=cmap, vmin=-limit, vmax=limit)
    has_look = all("look" in layer.source for layer in layers)
    label = with_units("toward the satellite" if has_look else "value", units)
    if fringe:
        label += ", wrapped"
    figure.colorbar(drawn, ax=axes, label=label, aspect=18 * len(layers), pad=0.015)


def _draw_network(row: np.ndarray, components: Mapping[int, _Layer], units: str) -> None:
    """Draw horizontal arrows, vertical ones, and the horizontal residuals, all on one scale."""
    at = np.unique(np.concatenate([layer.at for layer in components.values()]), axis=0)
    values, sd = np.full((3, len(at), 3), np.nan), np.zeros((len(at), 3))
    for axis, layer in components.items():
        index = KDTree(at).query(layer.at)[1]
        values[:, index, axis], sd[index, axis] = layer.values, layer.sd
    longest = np.linalg.norm(np.nan_to_num(values[:2]), axis=-1).max() or 1.0
    # In data coordinates, as the ellipses are, so that those sit on the arrows' tips.
    stretch = 0.16 * np.ptp(row[0].get_xlim()) / longest * np.array([1, 1 / row[0].get_aspect()])
    vertical = np.stack([0 * values[..., 2], values[..., 2]], -1)
    horizontal = values[..., :2]
    horizontal = np.where(
        np.isnan(horizontal).all(-1, keepdims=True), np.nan, np.nan_to_num(horizontal)
    )
    panels = [(horizontal[:2], sd[:, :2]), (vertical[:2], None), (horizontal[2:], sd[:, :2])]
    for axis, (arrows, errors) in zip(row, panels, strict=True):
        tips = at + arrows[0] * stretch
        if errors is None:
            bars = 1.96 * sd[:, 2] * stretch[1]
            axis.errorbar(*tips.T, yerr=bars, fmt="none", ecolor="0.5", lw=0.6, capsize=2)
        else:
            for tip, size in zip(tips, 2 * _ELLIPSE_SDS * errors * stretch, strict=True):
                axis.add_patch(Ellipse(tip, *size, fc="none", ec="0.5", lw=0.6))
        styles = (_OBSERVED, 0.008), (_MODELLED, 0.005)
        for vectors, (colour, width) in zip(arrows, styles, strict=False):
            axis.quiver(
                *at.T, *(vectors * stretch).T, color=colour, width=width, zorder=4, **_ARROWS
            )
        axis.plot(*at.T, "^", color="0.3", markersize=3)
    size = MaxNLocator(2, steps=[1, 2, 5, 10]).tick_values(0, longest)[1]
    start = np.array(row[0].transLimits.inverted().transform((0.05, 0.04)))
    row[0].quiver(*start, size * stretch[0], 0, width=0.008, **_ARROWS)
    row[0].annotate(
        literal(f"{size:g} {units}"), start, (0, 4), textcoords="offset points", fontsize=8
    )


def _draw_outlines(axis: Axes, shapes: list[np.ndarray], with_draws: bool) -> None:
    central = shapes[0]
    if len(central) == 1:
        if with_draws:
            axis.plot(*np.concatenate(shapes).T, ".", color="0.15", markersize=1.5, alpha=0.5)
        axis.plot(*central.T, "+", color="k", markersize=9)
        return
    if with_draws:
        axis.add_collection(LineCollection(shapes, color="0.15", lw=0.4, alpha=0.25), autolim=False)
    axis.plot(*central.T, color="k", lw=0.9)
    if len(central) == 5:  # a rectangle's upper edge
        axis.plot(*central[:2].T, color="k", lw=2.2, solid_capstyle="butt")


def _label(
    figure: Figure, axes: np.ndarray, frame: _Frame, has_bodies: bool, has_arrows: bool
) -> None:
    first = axes[0, 0]
    first.locator_params(nbins=4)
    if frame.origin:
        first.xaxis.set_major_formatter(lambda x, _: _degrees((x + 180) % 360 - 180, "WE"))
        first.yaxis.set_major_formatter(lambda y, _: _degrees(y, "SN"))
    else:
        for axis in axes[-1]:
            axis.set_xlabel("east (km)")
        for axis in axes[:, 0]:
            axis.set_ylabel("north (km)")
    for axis in axes.flat:
        axis.tick_params(labelsize=8)
    keys: dict[str, dict[str, Any]] = {}
    if has_bodies:
        keys["the source, from above"] = {"color": "k", "lw": 0.9}
        keys[f"{_OUTLINES} posterior draws"] = {"color": "0.6", "lw": 0.5}
    if has_arrows:
        keys["observed, with 95% errors"] = {"color": _OBSERVED, "lw": 2, "marker": ">"}
        keys["modelled"] = {"color": _MODELLED, "lw": 1.2, "marker": ">"}
    if keys:
        lines = [Line2D([], [], **style) for style in keys.values()]
        figure.legend(
            lines, list(keys), loc="outside lower center", ncols=4, frameon=False, fontsize=9
        )


def _degrees(value: float, sides: str) -> str:
    return f"{round(abs(value), 6):g}°{sides[int(value >= 0)]}"
