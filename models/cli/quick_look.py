"""The quick-look figure of ``terracal inspect``: a file's raw values at its coordinates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ..geo.sphere import wrap
from . import one_line

type Centres = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # of flat indices

_MAX_POINTS, _MAX_PIXELS = 50_000, 700


@dataclass
class Picture:
    title: str
    x: np.ndarray
    y: np.ndarray
    values: np.ndarray | None
    label: str
    in_degrees: bool
    image: tuple[np.ndarray, Centres] | None = None
    arrows: tuple[np.ndarray, np.ndarray] | None = None


def draw(picture: Picture) -> Figure:
    figure = Figure(figsize=(7.5, 6), layout="compressed")
    axes = figure.subplots()
    subsample = slice(None, None, max(1, len(picture.x) // _MAX_POINTS))
    x, y = picture.x[subsample], picture.y[subsample]
    if picture.in_degrees and picture.image is None:  # centre on the circular mean longitude
        x = wrap(x, np.degrees(np.angle(np.exp(1j * np.radians(x)).mean())) - 180)
    if picture.values is not None and np.isfinite(picture.values).any():
        colours = _colours(picture.values[subsample])
        style: dict[str, Any] = {"cmap": colours.get_cmap(), "norm": colours.norm}
        if picture.image:
            axes.pcolormesh(*_thinned(*picture.image), shading="nearest", rasterized=True, **style)
        else:
            axes.scatter(x, y, np.clip(2e4 / len(x), 2, 60), picture.values[subsample], **style)
        bar = figure.colorbar(colours, ax=axes, extend="both")
        bar.set_label(("up, " if picture.arrows else "") + picture.label, parse_math=False)
    if picture.arrows:
        east, north = (part[subsample] for part in picture.arrows)
        _draw_arrows(axes, x, y, east, north, picture.label)
    stretch = 1 / np.cos(np.radians(np.clip(np.median(y), -70, 70))) if picture.in_degrees else 1
    names = ("longitude", "latitude") if picture.in_degrees else ("x", "y")
    axes.set(aspect=stretch, facecolor="0.8", xlabel=names[0], ylabel=names[1])
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=6)
    axes.set_title(one_line(picture.title), parse_math=False, loc="left")
    return figure


def _colours(values: np.ndarray) -> ScalarMappable:
    low, high = np.nanquantile(values, [0.005, 0.995])
    if low >= 0 or high <= 0:
        return ScalarMappable(Normalize(low, high), "viridis")
    return ScalarMappable(Normalize(-max(high, -low), max(high, -low)), "RdBu_r")


def _thinned(image: np.ndarray, centres: Centres) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows, columns = (np.arange(0, size, 1 + size // _MAX_PIXELS) for size in image.shape)
    index = rows[:, None] * image.shape[1] + columns
    return *centres(index), image.ravel()[index]


def _draw_arrows(
    axes: Axes, x: np.ndarray, y: np.ndarray, east: np.ndarray, north: np.ndarray, label: str
) -> None:
    typical = float(f"{np.nanquantile(np.hypot(east, north), 0.9):.1g}") or 1.0
    share = np.clip(0.5 / np.sqrt(len(x)), 0.03, 0.12)  # of the map's width, for a typical arrow
    arrows = axes.quiver(x, y, east, north, scale=typical / share, width=0.002 + share / 60)
    axes.quiverkey(arrows, 1 - share, 1.02, typical, f"{typical:g} ({label})", labelpos="W")
    axes.margins(share)
