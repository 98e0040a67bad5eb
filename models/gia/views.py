"""Map projections and their frames, in plain Matplotlib.

The coastline is from Natural Earth's 1:110m countries (naturalearthdata.com, public domain).
"""

from collections.abc import Sequence
from functools import cache
from importlib.resources import files

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from ..geo.grids import LonLatGrid
from ..geo.regions import box
from ..geo.sphere import wrap

_MAX_DISTORTION = 3  # of a box: its longest parallel over its shortest


class View:
    """The world in the Equal Earth projection, a box of longitudes and latitudes, or a polar map.

    ``pole`` is 1 or −1 for a polar map (Lambert azimuthal equal-area), and otherwise 0.
    """

    def __init__(self, bounds: Sequence[float] | None, prior_mean: LonLatGrid) -> None:
        if bounds is None and not (prior_mean.is_periodic and np.ptp(prior_mean.lat) > 120):
            lats, lons = prior_mean.cell_edges()
            bounds = lons[0], lons[-1], lats[0], lats[-1]
        if bounds is not None and np.shape(bounds) != (4,):
            raise ValueError(f"bounds is {bounds!r}. Give (west, east, south, north).")
        self.is_world = bounds is None
        corners = box(*((-180, 180, -90, 90) if bounds is None else bounds), label="bounds")
        (self.west, self.south), (self.east, self.north) = corners[0], corners[2]
        self.lon_edges = np.linspace(self.west, self.east, 361 if self.is_world else 201)
        self.lat_edges = np.linspace(self.south, self.north, 181)
        short, long = np.sort(np.cos(np.radians([self.south, self.north])))
        polar = self.south * self.north > 0 and long > _MAX_DISTORTION * short
        self.pole = int(np.sign(self.north)) if polar else 0
        self.stretch = 1.0
        if not (self.is_world or polar):
            self.stretch = 1 / max(np.cos(np.radians((self.south + self.north) / 2)), 0.2)
        ratio = self.stretch * (self.north - self.south) / (self.east - self.west)
        if polar:
            ratio = np.divide(*np.ptp(self._outline(), axis=1)[::-1])
        self.height_to_width = float(np.clip(ratio, 0.25, 1.2))

    def shows(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        return (wrap(lon, self.west) <= self.east) & (self.south <= lat) & (lat <= self.north)

    def place(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Project points whose longitudes are in either convention."""
        return self.project(wrap(lon, self.west), lat)

    def project(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.pole:
            azimuth = np.radians(lon - (0 if self._is_ring else (self.west + self.east) / 2))
            radius = 2 * np.sin(np.radians(90 - self.pole * lat) / 2)
            return radius * np.sin(azimuth), -self.pole * radius * np.cos(azimuth)
        if not self.is_world:
            return lon, lat
        # Šavrič, Patterson and Jenny (2019): y is a polynomial, and x keeps areas true.
        angle = np.arcsin(np.sqrt(3) / 2 * np.sin(np.radians(lat)))
        y = np.polynomial.Polynomial([0, 1.340264, 0, -0.081106, 0, 0, 0, 0.000893, 0, 0.003796])
        return 2 / np.sqrt(3) * np.radians(lon) * np.cos(angle) / y.deriv()(angle), y(angle)

    def frame(self, axes: Axes, title: str) -> None:
        lon, lat = _coastline().T
        if self.pole:  # Antarctica's outline runs to the pole and back along 180°
            lat = np.where(self.shows(lon, lat) & (lat > -89), lat, np.nan)
        for shift in [0] if self.is_world or self.pole else [-360, 0, 360, 720]:
            axes.plot(*self.project(lon + shift, lat), color="0.25", linewidth=0.4)
        axes.set(title=title, aspect=self.stretch)
        if self.pole:
            self._draw_graticule(axes)
        if self.is_world or self.pole:
            axes.plot(*self._outline(), color="0.25", linewidth=0.7)
            axes.margins(0.07 if self.pole else 0.005)
            axes.use_sticky_edges = False
            axes.set_axis_off()
        else:
            axes.set(xlim=(self.west, self.east), ylim=(self.south, self.north))
            axes.xaxis.set_major_formatter(lambda x, _: _degrees(wrap(x), "WE"))
            axes.yaxis.set_major_formatter(lambda y, _: _degrees(y, "SN"))
            axes.locator_params(nbins=5)

    @property
    def _is_ring(self) -> bool:
        return bool(self.pole and self.east - self.west > 359.99)

    def _outline(self) -> tuple[np.ndarray, np.ndarray]:
        if self._is_ring:
            outer = min(self.south, self.north, key=abs)
            return self.project(self.lon_edges, np.full(self.lon_edges.size, outer))
        lon, lat = np.meshgrid(self.lon_edges, self.lat_edges)
        lon, lat = (np.r_[x[0], x[:, -1], x[-1, ::-1], x[::-1, 0]] for x in (lon, lat))
        return self.project(lon, lat)

    def _draw_graticule(self, axes: Axes) -> None:
        ticks = MaxNLocator(5, steps=[1, 2, 3, 5, 6, 10]).tick_values
        meridians = np.arange(-120, 181, 60) if self._is_ring else ticks(self.west, self.east)
        outer = min(self.south, self.north, key=abs)
        beyond = outer - 0.08 * self.pole * (self.north - self.south)
        labels = []
        for lon in map(float, meridians):
            if self._is_ring or self.west <= lon <= self.east:
                line = self.project(np.full(2, lon), np.array([self.south, self.north]))
                axes.plot(*line, color="0.45", linewidth=0.3)
                labels.append((lon, beyond, _degrees(wrap(lon), "WE")))
        for lat in ticks(self.south, self.north):
            if self.south < lat < self.north:
                line = self.project(self.lon_edges, np.full(self.lon_edges.size, lat))
                axes.plot(*line, color="0.45", linewidth=0.3)
                labels.append((150 if self._is_ring else self.west, lat, _degrees(lat, "SN")))
        for lon, lat, text in labels:
            x, y = self.project(np.array(lon), np.array(lat))
            label = axes.text(float(x), float(y), text, size=8, ha="center", va="center")
            label.set_path_effects([withStroke(linewidth=2, foreground="white")])


def _degrees(value: float, sides: str) -> str:
    return f"{abs(value):g}°{sides[int(value > 0)] if value % 180 else ''}"


@cache
def _coastline() -> np.ndarray:
    """Load the longitudes and latitudes (n, 2), with a row of NaN between lines."""
    with (files(__package__) / "coastline.npz").open("rb") as file, np.load(file) as saved:
        return np.insert(saved["centidegrees"] / 100, saved["starts"], np.nan, axis=0)
