"""The checks of a GIA fit, and maps of its field and of its residuals."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure
from scipy import stats

from ..core.interfaces import CaptionedFigures, Reporting
from ..core.messages import Finding
from ..core.plotting import literal, new_figure
from ..geo.sphere import wrap
from .data import GIAData
from .predict import (
    data_and_hypers,
    mesh_findings,
    predict_field,
    prediction_mesh_findings,
    residual_table,
    standardised_residuals,
)
from .views import View

OUTLYING = 4.0  # standard deviations: one station in 16,000 is this far out by chance


class GIAReporting(Reporting[GIAData]):
    title = "Update of a global uplift model"
    outlier_remedy = "Use errors='student', or correct or drop any that are wrong."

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
            "errors": settings.errors,
            "sigma_map": data.sigma_map is not None,
            "pseudo-observations": data.zero_noise.size,
        }
        return listed | ({"zero_sd": settings.zero_sd} if data.zero_mask else {})

    def figures(self, fit: xr.DataTree) -> CaptionedFigures:
        data, hypers = data_and_hypers(self.data, self.parameters, fit)
        caption = "The uplift rate before and after the update, and its uncertainty."
        yield caption, plot_maps(data, hypers, None)
        caption = "Each measurement against what all the others predict for it."
        yield caption, _plot_residuals(View(None, data.prior_mean), residual_table(data, hypers))

    def findings(self, fit: xr.DataTree) -> list[Finding]:
        data, hypers = data_and_hypers(self.data, self.parameters, fit)
        return [*mesh_findings(data, hypers), *_residual_findings(data, hypers)]


def _residual_findings(data: GIAData, hypers: np.ndarray) -> Iterator[Finding]:
    """Check the leave-one-out coverage and outliers, by one factorisation at the median of θ."""
    table = residual_table(data, np.median(hypers, axis=0, keepdims=True))
    z = np.abs(table["z"].to_numpy())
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
    if count := np.count_nonzero(standardised_residuals(table) > OUTLYING):
        yield Finding(
            "note",
            f"{count} of {z.size:,} measurements are more than {OUTLYING:g} standard "
            "deviations from what the others predict.",
            "model.outliers(fit) lists them.",
        )


def plot_maps(data: GIAData, hypers: np.ndarray, bounds: Sequence[float] | None) -> Figure:
    """Map the prior, the correction, the posterior and its sd, with the data on the last."""
    view = View(bounds, data.prior_mean)
    lat, lon = ((edges[1:] + edges[:-1]) / 2 for edges in (view.lat_edges, view.lon_edges))
    maps = predict_field(data, hypers, xr.Dataset(coords={"lat": lat, "lon": wrap(lon)}))
    if np.isnan(maps["mean"]).all():
        raise ValueError("The prior mean does not cover these bounds. Give others, or none.")
    figure = new_figure(12, 10 * view.height_to_width + 0.9)
    uplift_norm = _diverging(np.array([maps["prior"], maps["mean"]]))
    sd_norm = Normalize(0, float(maps["sd"].max()))
    findings = prediction_mesh_findings(data, hypers, maps)
    caveat = "\n(too small where the mesh is coarse)" if findings else ""
    panels = [
        ("prior", "Prior mean", "RdBu_r", uplift_norm),
        ("correction", "Correction", "PuOr_r", _diverging(maps["correction"].values)),
        ("mean", "Posterior mean", "RdBu_r", uplift_norm),
        ("sd", f"Posterior standard deviation, and the data{caveat}", "YlGnBu", sd_norm),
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
    shown = view.shows(lon, lat)
    size = np.clip(1500 / (1 + shown.sum()), 0.4, 8)
    axes.scatter(*view.place(lon[shown], lat[shown]), s=size, color="crimson", linewidths=0)
    return figure


def _plot_residuals(view: View, table: pd.DataFrame) -> Figure:
    """Draw a map of the leave-one-out residuals, and their histogram against N(0, 1)."""
    figure = new_figure(12, max(7 * view.height_to_width + 0.5, 3.6))
    map_axes, histogram = figure.subplots(1, 2, width_ratios=[2.2, 1])
    table = table.sort_values("z", key=abs)
    outlying = standardised_residuals(table) > OUTLYING
    dots = map_axes.scatter(
        *view.place(table["lon"].to_numpy(), table["lat"].to_numpy()),
        c=table["z"],
        s=np.where(outlying, 26, np.clip(6000 / len(table), 5, 22)),
        cmap="coolwarm",
        norm=Normalize(-OUTLYING, OUTLYING),
        edgecolors="black",
        linewidths=np.where(outlying, 0.7, 0),
        zorder=3,
    )
    figure.colorbar(dots, ax=map_axes, shrink=0.75, extend="both", label="standard deviations")
    view.frame(map_axes, f"Leave-one-out residuals ({outlying.sum()} outliers ringed)")

    edges = np.linspace(-6, 6, 49 if len(table) > 500 else 25)
    z = np.linspace(-6, 6, 200)
    histogram.hist(table["z"].clip(-6, 6), edges, density=True, color="0.7")
    histogram.plot(z, stats.norm.pdf(z), color="black", label="expected")
    inside = np.mean(table["z"].abs() < stats.norm.ppf(0.975))
    histogram.set(title=f"95% intervals hold {inside:.1%}", xlabel="residual (standard deviations)")
    histogram.set_yticks([])
    histogram.spines[["left", "top", "right"]].set_visible(False)
    histogram.legend(frameon=False)
    return figure


def _diverging(values: np.ndarray) -> Normalize:
    """Return an asinh colour scale. On a linear one, two domes of rebound hide all the rest."""
    largest = float(np.nanmax(np.abs(values))) or 1.0
    return AsinhNorm(linear_width=largest / 4, vmin=-largest, vmax=largest)


def _round_ticks(largest: float) -> list[float]:
    sizes = np.outer(10 ** (np.floor(np.log10(largest)) + np.array([-1, 0])), [1, 2, 5]).ravel()
    sizes = sizes[sizes <= largest][-3:]
    return [*-sizes[::-1], 0, *sizes]
