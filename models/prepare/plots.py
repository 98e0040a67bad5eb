"""Maps of the ground that has data, and of what downsampling kept."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy.spatial import KDTree

from ..core.plotting import new_figure
from .observations import is_scene
from .origins import Source, move_origin, origin_of
from .pixels import bounds, pixel_size, prepare_maps

FEW = 30  # points, up to which each is drawn as a station
_IMAGE_SIDE = 450
_DOT_RADII = 2.5, 5.5  # least and greatest, in cells of the image
_NO_DATA_COLOUR = "0.8"


class Footprint:
    """The ground that points (n, 2) stand for: a grid's pixels, or a dot at each scattered one.

    Nothing between them is painted. A unit of y is ``aspect`` times as long as one of x. In a
    small panel, ``dots`` lets sparse points be that many times as large.
    """

    def __init__(self, x: np.ndarray, aspect: float = 1.0, dots: float = 1.0) -> None:
        self._x, self._aspect = x, aspect
        scaled = x * (1, aspect)
        low, high = bounds(scaled)
        cell = (high - low).max() / _IMAGE_SIDE or 1.0
        size = pixel_size(scaled)
        # One point of each cell is enough, and a tree of ten million would take long.
        column, row = ((scaled[:, k] - low[k]) / cell + 0.5 for k in (0, 1))
        chosen = np.full((_IMAGE_SIDE + 1,) * 2, -1)
        chosen[row.astype(int), column.astype(int)] = np.arange(len(x))
        chosen = chosen[chosen >= 0]
        if is_grid := size.all():  # a little over half a pixel closes the seams of a rotated grid
            radius = np.maximum(0.58 * size, cell / 2)
        else:
            spacing = np.median(KDTree(scaled[chosen]).query(scaled[chosen], [2])[0])
            radius = np.full(
                2, np.clip(0.6 * spacing / cell, _DOT_RADII[0], dots * _DOT_RADII[1]) * cell
            )
        margin = np.ceil(radius / cell) * cell
        east, north = map(np.arange, low - margin, high + margin + cell / 2, (cell, cell))
        centres = np.stack(np.meshgrid(east, north), -1)
        nearest = KDTree(scaled[chosen] / radius).query(
            centres / radius, p=np.inf if is_grid else 2, distance_upper_bound=1 + 1e-9
        )[1]
        self._index = np.append(chosen, -1)[nearest]
        edges = np.array([-cell, cell]) / 2
        self._extent = *(east[[0, -1]] + edges), *(north[[0, -1]] + edges) / aspect

    def draw(self, axes: Axes, values: np.ndarray, **style: Any) -> ScalarMappable:
        """Colour the points by their values. Set the axes' limits first, or afterwards."""
        if len(values) <= FEW:  # an outline shows those whose value is near zero
            return axes.scatter(
                self._x[:, 0], self._x[:, 1], c=values, s=45, ec="0.3", lw=0.5, **style
            )
        return self._show(axes, np.where(self._index < 0, np.nan, values[self._index]), **style)

    def cover_gaps(self, axes: Axes) -> Rectangle:
        """Hide the ground that has no data. Return the frame of the cover, to clip the rest."""
        gaps = np.where(self._index < 0, 0, np.nan)
        self._show(axes, gaps, cmap=ListedColormap([_NO_DATA_COLOUR]), zorder=1.5)
        west, east, south, north = self._extent
        return Rectangle((west, south), east - west, north - south, transform=axes.transData)

    def _show(self, axes: Axes, image: np.ndarray, **style: Any) -> ScalarMappable:
        style |= {"origin": "lower", "interpolation": "nearest", "aspect": self._aspect}
        return axes.imshow(image, extent=self._extent, **style)


def limits_of(places: Sequence[np.ndarray], margin: float = 0.03) -> np.ndarray:
    """Return the limits of x and of y that hold all the points, with a relative margin."""
    low, high = bounds(*places)
    padding = margin * ((high - low).max() or 1.0)
    return np.array([low - padding, high + padding]).T


def plot_downsampling(scenes: Mapping[str, Source], kept: Mapping[str, xr.Dataset]) -> Figure:
    """Draw each scene beside what was kept of it, on one colour scale.

    Parameters
    ----------
    scenes
        What `downsample` was given.
    kept
        What it returned.

    Returns
    -------
    matplotlib.figure.Figure
        A row for each scene, coloured in its own units. Positions in metres are shown in km.

    Examples
    --------
    >>> import terracal as tc
    >>> scenes = tc.simulated_images(side=30, images=1).sources
    >>> figure = tc.plot_downsampling(scenes, tc.downsample(scenes, 200))
    >>> [axes.get_title() for axes in figure.axes[:2]]
    ['ascending_1: 900 pixels', '200 pixels kept']
    """
    kept, full = prepare_maps(kept), prepare_maps(scenes)
    names = [name for name in kept if name in full and is_scene(kept[name])]
    if not names:
        raise ValueError(f"No scene is in both {list(full)} and {list(kept)}. Use the same names.")
    origin = origin_of(kept)
    figure = new_figure(9.5, 3.7 * len(names), "compressed")
    panels = figure.subplots(len(names), 2, sharex=True, sharey=True, squeeze=False)
    in_km = all(kept[name]["x"].attrs.get("units") == "m" for name in names)
    scale = 1e-3 if in_km else 1.0
    places = {name: move_origin(full[name], origin)["x"].to_numpy() * scale for name in names}
    for name, (left, right) in zip(names, panels, strict=True):
        scene, points = full[name], kept[name]
        values = scene["value"].to_numpy()
        limit = np.quantile(np.abs(values[:: max(1, len(values) // 100_000)]), 0.999) or 1.0
        style = {"cmap": "RdBu_r", "norm": Normalize(-limit, limit)}
        footprint = Footprint(places[name])
        drawn = footprint.draw(left, values, **style)
        what = _draw_kept(right, points, scale, footprint, style)
        left.set_title(f"{name}: {len(values):,} pixels", parse_math=False)
        right.set_title(f"{points.sizes['point']:,} {what} kept")
        left.set_ylabel("north (km)" if in_km else "north")
        bar = figure.colorbar(drawn, ax=[left, right], extend="both")
        bar.set_label(scene["value"].attrs.get("units", "value"), parse_math=False)
    limits = limits_of(list(places.values()))
    for axes in panels.flat:
        axes.set(aspect="equal", facecolor=_NO_DATA_COLOUR, xlim=limits[0], ylim=limits[1])
    for axes in panels[-1]:
        axes.set_xlabel("east (km)" if in_km else "east")
    return figure


def _draw_kept(
    axes: Axes, points: xr.Dataset, scale: float, footprint: Footprint, style: dict[str, Any]
) -> str:
    x, values = points["x"].to_numpy() * scale, points["value"].to_numpy()
    if "box_size" not in points.coords:
        area = np.clip(12_000 / len(x), 2, 40)
        axes.scatter(x[:, 0], x[:, 1], c=values, s=area, ec="0.3", lw=0.3, **style)
        return "pixels"
    corner = x + np.column_stack([points["box_west"], points["box_south"]]) * scale
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    outlines = corner[:, None] + square * points["box_size"].to_numpy()[:, None, None] * scale
    filled = axes.add_collection(PolyCollection(list(outlines), array=values, lw=0, **style))
    filled.set_clip_path(footprint.cover_gaps(axes))
    axes.add_collection(PolyCollection(list(outlines), fc="none", ec="0.3", lw=0.3, zorder=2))
    axes.plot(*x.T, ".", color="0.1", markersize=1)
    return "boxes"
