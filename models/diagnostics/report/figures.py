"""The report's figures, as PNG images for embedding."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Iterator
from itertools import zip_longest
from typing import NamedTuple

import arviz_plots
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytensor
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from ...core.interfaces import CaptionedFigures
from ...core.likelihood import OBSERVATION, OBSERVED, observed_values
from ...core.model import CalibrationModel, internals
from ...core.parameters import Parameters
from ...core.plotting import new_figure, with_units
from ...inference.checks.marginals import scalars
from ...priors.specs import INTERPRETED

type _Plot = Callable[..., arviz_plots.PlotCollection]
type _Groups = dict[str, xr.Dataset]

_MAX_PANELS, _MAX_PAIRED = 12, 6
_REPLICATES = 20
_MAX_POINTS = 5000
_PRIOR_COLOUR = "C1"


class Picture(NamedTuple):
    caption: str
    png: str  # in base 64; empty if the figure failed, and the caption says why


def report_figures(
    model: CalibrationModel,
    fit: xr.DataTree,
    prior: xr.Dataset,
    residuals: pd.DataFrame | None,
    is_mcmc: bool,
) -> dict[str, list[Picture]]:
    """Return the pictures by section. A figure that fails does not stop the report."""
    parameters = internals(model).parameters
    posterior, prior = _panels(parameters, parameters.posterior(fit)), _panels(parameters, prior)
    chain_plots = [_traces(posterior), _ranks(posterior)] if is_mcmc else []
    residual_plots = [] if residuals is None else [_residuals(residuals)]
    sections = {
        "Prior against posterior": [_prior_and_posterior(posterior, prior)],
        "The draws": [*chain_plots, _pairs(posterior)],
        "The model and the data": [internals(model).reporting.figures(fit)],
        "Predictive checks": [_replicates(model, fit), *residual_plots],
    }
    # A notebook turns interactive mode on with its first figure, which `ioff` must not undo.
    plt.close(plt.figure())
    earlier = set(plt.get_fignums())
    try:
        with plt.ioff(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
            pictures = {title: [*_render(makers)] for title, makers in sections.items()}
    finally:
        for number in set(plt.get_fignums()) - earlier:
            plt.close(number)
    return {title: section for title, section in pictures.items() if section}


def _render(makers: Iterable[CaptionedFigures]) -> Iterator[Picture]:
    for maker in makers:
        try:
            for caption, figure in maker:
                buffer = io.BytesIO()
                figure.savefig(buffer, format="png", dpi=100)
                plt.close(figure)
                yield Picture(caption, base64.b64encode(buffer.getvalue()).decode())
        except Exception as error:
            yield Picture(f"A figure could not be drawn: {error!r}", "")


def _panels(parameters: Parameters, draws: xr.Dataset) -> xr.Dataset:
    """Return the main parameters as scalar variables, whose names are safe titles with units."""
    names = [name for name in parameters.main_names if name in draws]
    variables = {}
    for scalar in list(scalars(draws, names))[:_MAX_PANELS]:
        units = getattr(parameters.declared.get(scalar.name), "units", "")
        title = with_units(scalar.label, units).replace("/", "∕")  # a tree's names hold no slash
        variables[title] = ("chain", "draw"), scalar.draws.reshape(draws.sizes["chain"], -1)
    return xr.Dataset(variables, draws[["chain", "draw"]].coords)


def _arviz(plot: _Plot, groups: _Groups, size: tuple[float, float], **options: object) -> Figure:
    tree = xr.DataTree.from_dict(groups)
    layout = {"figsize": size, "layout": "constrained"}
    return plot(tree, backend="matplotlib", figure_kwargs=layout, **options).viz["figure"].item()


def _grid_shape(panels: int) -> tuple[int, int]:
    """Return the numbers of rows and columns for so many panels."""
    columns = 2 if panels in (1, 2, 4) else 3
    return -(-panels // columns), columns


def _prior_and_posterior(posterior: xr.Dataset, prior: xr.Dataset) -> CaptionedFigures:
    if not prior:
        return
    rows, columns = _grid_shape(len(prior))
    figure = new_figure(10, 2.6 * rows + 0.3)
    axes = figure.subplots(2 * rows, columns, height_ratios=[1, 12] * rows, squeeze=False)
    panels = zip(axes[::2].flat, axes[1::2].flat, strict=True)
    for name, (strip, axis) in zip_longest(prior, panels):
        if name is None:
            strip.set_axis_off()
            axis.set_axis_off()
            continue
        before, after = (x[np.isfinite(x)] for x in (prior[name].values, posterior[name].values))
        _draw_overview(strip, before, after)
        _draw_densities(axis, before, after)
        strip.set_title(str(name))
    figure.legend(
        *axes[1, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    caption = (
        "Each posterior on its own range, with the prior's density there. The strip above shows "
        "where that is within the prior's 99% range. A posterior that looks like its prior has "
        "learnt nothing from the data."
    )
    yield caption, figure


def _draw_overview(strip: Axes, prior: np.ndarray, posterior: np.ndarray) -> None:
    wide, narrow = (np.quantile(draws, [0.005, 0.995]) for draws in (prior, posterior))
    strip.axvspan(*wide, color=_PRIOR_COLOUR, alpha=0.35, linewidth=0)
    strip.axvspan(*narrow, color="C0", linewidth=1.5)
    strip.spines[:].set_visible(False)
    strip.set_xticks(wide, [f"{float(f'{x:.3g}'):g}".replace("-", "−") for x in wide], fontsize=8)
    strip.tick_params(length=0, colors="0.4")
    strip.set_yticks([])


def _draw_densities(axis: Axes, prior: np.ndarray, posterior: np.ndarray) -> None:
    edges = np.histogram_bin_edges(posterior.clip(*np.quantile(posterior, [0.001, 0.999])), 35)
    axis.hist(posterior, edges.tolist(), density=True, color="C0", label="posterior")
    # The slope of the distribution function, which needs no bandwidth, and respects bounds.
    levels = np.linspace(0, 1, 21)
    steps = np.diff(np.interp(edges, np.quantile(prior, levels), levels)) / np.diff(edges)
    axis.stairs(
        steps,
        edges,
        baseline=None,
        color=_PRIOR_COLOUR,
        linewidth=2,
        label="prior",
        zorder=3,
        clip_on=False,
    )
    axis.spines[["left", "top", "right"]].set_visible(False)
    axis.locator_params("x", nbins=5)
    axis.set_yticks([])


def _traces(posterior: xr.Dataset) -> CaptionedFigures:
    caption = "Traces, a colour a chain. They should overlap, and show no drift."
    rows, columns = _grid_shape(len(posterior))
    size = (10, 2.4 * rows + 0.2)
    yield caption, _arviz(arviz_plots.plot_trace, {"posterior": posterior}, size, col_wrap=columns)


def _ranks(posterior: xr.Dataset) -> CaptionedFigures:
    """Draw rank histograms. ArviZ's plot assumes independent draws, and so fails sound chains."""
    if posterior.sizes["chain"] < 2:
        return
    rows, columns = _grid_shape(len(posterior))
    edges = np.linspace(0, 1, 11)
    figure = new_figure(10, 2.2 * rows + 0.2)
    for i, (name, draws) in enumerate(posterior.items()):
        axis = figure.add_subplot(rows, columns, i + 1, title=name, xlabel="rank among all draws")
        tie_breaks = np.random.default_rng(0).random(draws.size)
        order = np.lexsort((tie_breaks, draws.values.ravel()))
        for ranks in (order.argsort().reshape(draws.shape) + 0.5) / draws.size:
            axis.stairs(*np.histogram(ranks, edges, density=True), baseline=None, linewidth=1.5)
        axis.set_ylim(0, max(2, axis.get_ylim()[1]))
    yield "Ranks, a colour a chain. If the chains agree, each is about level at 1.", figure


def _pairs(posterior: xr.Dataset) -> CaptionedFigures:
    shown = posterior[list(posterior)[:_MAX_PAIRED]]
    if len(shown) > 1:
        step = max(1, shown.sizes["chain"] * shown.sizes["draw"] // 1000)
        groups = {"posterior": shown.isel(draw=slice(None, None, step))}
        side = min(10, 2 + 2 * len(shown))
        visuals = {"scatter": {"size": 6, "alpha": 0.4}}
        figure = _arviz(arviz_plots.plot_pair, groups, (side, 0.85 * side), visuals=visuals)
        yield "Pairs. A narrow ridge is a trade-off, and separate clouds are modes.", figure


def _replicates(model: CalibrationModel, fit: xr.DataTree) -> CaptionedFigures:
    observed = model[OBSERVED]
    op, free = observed.owner.op, model.free_RVs
    inputs = pytensor.function(
        free, list(op.dist_params(observed.owner)), mode=INTERPRETED, on_unused_input="ignore"
    )
    rng = np.random.default_rng(0)
    values = observed_values(model)
    kept = slice(None, None, -(-len(values) // _MAX_POINTS))
    count = min(_REPLICATES, internals(model).observations.affordable_draws)
    replicates = [
        op.draw(rng, *inputs(*(draw[rv.name] for rv in free)))[kept]
        for draw in internals(model).parameters.draws(fit, count)
    ]
    simulated = xr.Dataset({OBSERVED: (("chain", "draw", OBSERVATION), [replicates])})
    data = xr.Dataset({OBSERVED: (OBSERVATION, values[kept])})
    groups = {"posterior_predictive": simulated, "observed_data": data}
    figure = _arviz(
        arviz_plots.plot_ppc_dist, groups, (10, 3.2), kind="ecdf", num_samples=len(replicates)
    )
    figure.axes[0].set(title="", xlabel="observed value", ylabel="share of the values below")
    caption = (
        "The data (black) among data sets simulated from the posterior, each with new errors. "
        "The data should look like one of them."
    )
    yield caption, figure


def _residuals(table: pd.DataFrame) -> CaptionedFigures:
    whitened = table["whitened"].to_numpy()
    figure = new_figure(10, 3.4)
    quantiles, sequence = figure.subplots(1, 2, width_ratios=[1, 2], sharey=True)
    expected = stats.norm.ppf((np.arange(len(whitened)) + 0.5) / len(whitened))
    quantiles.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
    quantiles.plot(expected, np.sort(whitened), ".", markersize=3)
    quantiles.set(xlabel="standard normal quantile", ylabel="whitened residual")
    sequence.axhspan(-2, 2, color="0.92")
    for rows in table.groupby("source", sort=False).indices.values():
        sequence.plot(rows, whitened[rows], ".", markersize=3)
    sequence.set(xlabel="observation, a colour a source")
    caption = (
        "Whitened residuals. If the model is right they follow the line, and 19 in 20 lie in the "
        "grey band, with no pattern."
    )
    yield caption, figure
