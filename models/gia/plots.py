"""The report on a fit: doubts about it, and maps of it and of its residuals in plain Matplotlib.

The coastline is from Natural Earth's 1:110m countries (naturalearthdata.com, public domain).
"""

from collections.abc import Iterator, Sequence
from functools import cache
from importlib.resources import files

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure
from scipy import stats

from ..core.interfaces import CaptionedFigures, Reporting
from ..core.messages import Finding
from ..core.plotting import literal, new_figure
from ..geo.grids import LonLatGrid
from ..geo.regions import box
from ..geo.sphere import wrap
from .data import GIAData
from .parameters import posterior_hypers
from .predict import left_out, predict_field, residual_table

OUTLYING = 4.0  # standard deviations: one station in 16,000 is this far out by chance
_EDGES_PER_RANGE = 3  # with fewer, the mesh visibly changes the fitted sigma


class GIAReporting(Reporting[GIAData]):
    title = "Update of a global uplift model"

    def settings(self) -> dict[str, object]:
        data, settings = self.data, self.data.settings
        listed: dict[str, object] = {
            "stations": data.measurements.stations,
            "areas": len(data.measurements.footprints.regions),
            "resolution": settings.resolution,
            "station_resolution": settings.station_resolution,
            "mesh nodes": data.mesh.size,
            "site_noise": settings.site_noise,
            "offset": settings.offset,
            "sigma_map": data.sigma_map is not None,
            "pseudo-observations": data.zero_noise.size,
        }
        return listed | ({"zero_sd": settings.zero_sd} if data.zero_mask else {})

    def figures(self, fit: xr.DataTree) -> CaptionedFigures:
        data, hypers = self.data, posterior_hypers(self.parameters, fit)
        caption = "The uplift rate before and after the update, and its uncertainty."
        yield caption, plot_maps(data, hypers, None)
        caption = "Each measurement against what all the others predict for it."
        yield caption, _plot_residuals(_View(None, data.prior_mean), residual_table(data, hypers))

    def findings(self, fit: xr.DataTree) -> list[Finding]:
        hypers = posterior_hypers(self.parameters, fit)
        return [*mesh_findings(self.data, hypers), *_residual_findings(self.data, hypers)]


def mesh_findings(data: GIAData, hypers: np.ndarray) -> Iterator[Finding]:
    range_km = np.median(np.abs(hypers[:, 0]))
    spacing = np.median(data.mesh.spacing_km(data.positions))
    if range_km < _EDGES_PER_RANGE * spacing:
        enough = range_km / 5 / 170  # a resolution of 1° has edges of 170 km
        yield Finding(
            "problem" if range_km < _EDGES_PER_RANGE * spacing / 2 else "caution",
            f"The mesh is too coarse to resolve the fitted range: {range_km:,.0f} km, where its "
            f"edges are {spacing:,.0f} km long. The estimates then depend on the mesh.",
            f"Fit again with resolution={enough:.2g}, or with station_resolution={enough:.2g}, "
            "which refines it around the stations only.",
        )


def _residual_findings(data: GIAData, hypers: np.ndarray) -> Iterator[Finding]:
    """From one factorisation, at the posterior's median."""
    residual, variance = left_out(data, np.median(hypers, axis=0))
    z = np.abs(residual) / np.sqrt(variance)
    inside = np.count_nonzero(z < stats.norm.ppf(0.975))
    if inside < 0.9 * z.size and stats.binom.cdf(inside, z.size, 0.95) < 1e-3:
        yield Finding(
            "caution",
            f"The 95% intervals hold only {inside / z.size:.0%} of the measurements when each "
            "is left out, so the uncertainties are too small.",
            "Check the stated errors and model.outliers(fit)."
            if data.settings.site_noise
            else "Use site_noise=True: stations differ by more than their stated errors.",
        )
    if count := np.count_nonzero(z > OUTLYING):
        yield Finding(
            "note",
            f"{count} of {z.size:,} measurements are more than {OUTLYING:g} standard "
            "deviations from what the others predict.",
            "model.outliers(fit) lists them.",
        )


class _View:
    """The world in the Equal Earth projection, or a box of longitudes and latitudes."""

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
        self.stretch = 1.0
        if not self.is_world:
            self.stretch = 1 / max(np.cos(np.radians((self.south + self.north) / 2)), 0.2)
        ratio = self.stretch * (self.north - self.south) / (self.east - self.west)
        self.height_to_width = float(np.clip(ratio, 0.25, 1.2))

    def place(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Plot coordinates of points in either longitude convention."""
        return self.project(wrap(lon, self.west), lat)

    def project(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self.is_world:
            return lon, lat
        # Šavrič, Patterson and Jenny (2019): y is a polynomial, and x keeps areas true.
        angle = np.arcsin(np.sqrt(3) / 2 * np.sin(np.radians(lat)))
        y = np.polynomial.Polynomial([0, 1.340264, 0, -0.081106, 0, 0, 0, 0.000893, 0, 0.003796])
        return 2 / np.sqrt(3) * np.radians(lon) * np.cos(angle) / y.deriv()(angle), y(angle)

    def frame(self, axes: Axes, title: str) -> None:
        for turn in [0] if self.is_world else [-360, 0, 360, 720]:
            lon, lat = _coastline().T
            axes.plot(*self.project(lon + turn, lat), color="0.25", linewidth=0.4)
        axes.set(title=title, aspect=self.stretch)
        if self.is_world:
            lat = np.concatenate([self.lat_edges, self.lat_edges[::-1], [-90]])
            lon = np.repeat([-180, 180, -180], [self.lat_edges.size] * 2 + [1])
            axes.plot(*self.project(lon, lat), color="0.25", linewidth=0.7)
            axes.margins(0.005)
            axes.use_sticky_edges = False
            axes.set_axis_off()
        else:
            axes.set(xlim=(self.west, self.east), ylim=(self.south, self.north))
            axes.xaxis.set_major_formatter(lambda x, _: _degrees(wrap(x), "WE"))
            axes.yaxis.set_major_formatter(lambda y, _: _degrees(y, "SN"))
            axes.locator_params(nbins=5)


def plot_maps(data: GIAData, hypers: np.ndarray, bounds: Sequence[float] | None) -> Figure:
    """The prior, correction, posterior and uncertainty; the last shows where the data are."""
    view = _View(bounds, data.prior_mean)
    lat, lon = ((edges[1:] + edges[:-1]) / 2 for edges in (view.lat_edges, view.lon_edges))
    maps = predict_field(data, hypers, xr.Dataset(coords={"lat": lat, "lon": wrap(lon)}))
    if np.isnan(maps["mean"]).all():
        raise ValueError("The prior mean does not cover these bounds. Give others, or none.")
    figure = new_figure(12, 10 * view.height_to_width + 0.9)
    uplift = _diverging(np.array([maps["prior"], maps["mean"]]))
    spread = Normalize(0, float(maps["sd"].max()))
    panels = [
        ("prior", "Prior mean", "RdBu_r", uplift),
        ("correction", "Correction", "PuOr_r", _diverging(maps["correction"].values)),
        ("mean", "Posterior mean", "RdBu_r", uplift),
        ("sd", "Posterior standard deviation, and the data", "YlGnBu", spread),
    ]
    corners = view.project(*np.meshgrid(view.lon_edges, view.lat_edges))
    for axes, (name, title, colours, norm) in zip(figure.subplots(2, 2).flat, panels, strict=True):
        image = axes.pcolormesh(*corners, maps[name], cmap=colours, norm=norm, rasterized=True)
        bar = figure.colorbar(image, ax=axes, shrink=0.75, label=literal(maps[name].units))
        if isinstance(norm, AsinhNorm):
            bar.set_ticks(_round_ticks(image.get_clim()[1]))
            bar.ax.yaxis.set_major_formatter(lambda x, _: f"{x:g}".replace("-", "−"))
            bar.minorticks_off()
        view.frame(axes, title)
    lon, lat = data.measurements.footprints.lon, data.measurements.footprints.lat
    shown = (wrap(lon, view.west) <= view.east) & (view.south <= lat) & (lat <= view.north)
    size = np.clip(1500 / (1 + shown.sum()), 0.4, 8)
    axes.scatter(*view.place(lon, lat), s=size, color="crimson", linewidths=0)
    return figure


def _plot_residuals(view: _View, table: pd.DataFrame) -> Figure:
    """Leave-one-out residuals: where they are, and whether they are as wide as predicted."""
    figure = new_figure(12, max(7 * view.height_to_width + 0.5, 3.6))
    where, histogram = figure.subplots(1, 2, width_ratios=[2.2, 1])
    table = table.sort_values("z", key=abs)
    outlying = table["z"].abs() > OUTLYING
    dots = where.scatter(
        *view.place(table["lon"].to_numpy(), table["lat"].to_numpy()),
        c=table["z"],
        s=np.where(outlying, 26, np.clip(6000 / len(table), 5, 22)),
        cmap="coolwarm",
        norm=Normalize(-OUTLYING, OUTLYING),
        edgecolors="black",
        linewidths=np.where(outlying, 0.7, 0),
        zorder=3,
    )
    figure.colorbar(dots, ax=where, shrink=0.75, extend="both", label="standard deviations")
    view.frame(where, f"Leave-one-out residuals ({outlying.sum()} outliers ringed)")

    edges, z = np.linspace(-6, 6, 49 if len(table) > 500 else 25), np.linspace(-6, 6, 200)
    histogram.hist(table["z"].clip(-6, 6), edges, density=True, color="0.7")
    histogram.plot(z, stats.norm.pdf(z), color="black", label="expected")
    inside = np.mean(table["z"].abs() < stats.norm.ppf(0.975))
    histogram.set(title=f"95% intervals hold {inside:.1%}", xlabel="residual (standard deviations)")
    histogram.set_yticks([])
    histogram.spines[["left", "top", "right"]].set_visible(False)
    histogram.legend(frameon=False)
    return figure


def _diverging(values: np.ndarray) -> Normalize:
    """Stretched near zero, or two domes of rebound would leave the rest of the world blank."""
    largest = float(np.nanmax(np.abs(values))) or 1.0
    return AsinhNorm(linear_width=largest / 4, vmin=-largest, vmax=largest)


def _round_ticks(largest: float) -> list[float]:
    sizes = np.outer(10 ** (np.floor(np.log10(largest)) + np.array([-1, 0])), [1, 2, 5]).ravel()
    sizes = sizes[sizes <= largest][-3:]
    return [*-sizes[::-1], 0, *sizes]


def _degrees(value: float, sides: str) -> str:
    return f"{abs(value):g}°{sides[int(value > 0)] if value % 180 else ''}"


@cache
def _coastline() -> np.ndarray:
    """Longitudes and latitudes (n, 2), with a row of NaN between lines."""
    with (files(__package__) / "coastline.npz").open("rb") as file, np.load(file) as saved:
        return np.insert(saved["centidegrees"] / 100, saved["starts"], np.nan, axis=0)
