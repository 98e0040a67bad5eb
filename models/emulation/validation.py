"""Leave-one-run-out predictions of an emulator, without refitting, and their plot."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ..core.plotting import literal, new_figure, with_units
from .levels import Level, assemble, outputs_at
from .loadings import Moments
from .outputs import OutputLayout

_MOST_POINTS = 3000


def leave_one_run_out(
    levels: list[Level], outputs: list[np.ndarray], grid: OutputLayout
) -> xr.Dataset:
    """Predictions and scores for the last level's runs. ``outputs`` are (run, time, place)."""
    mean, variance = _left_out(levels, outputs)
    simulated, sd = grid.label(outputs[-1], "run"), grid.label(np.sqrt(variance), "run")
    predicted = grid.label(mean, "run")
    cells = [dim for dim in simulated.dims if dim != "run"]
    # Cells that never vary have no error to score.
    z = ((predicted - simulated) / sd.where(sd > 0)).drop_attrs()
    log_density = -(z**2) / 2 - np.log(sd.where(sd > 0) * np.sqrt(2 * np.pi))
    scores = {
        "rmse": (((predicted - simulated) ** 2).mean(cells) ** 0.5).assign_attrs(sd.attrs),
        "coverage": (abs(z) < 1.96).where(z.notnull()).mean(cells),
        "log_score": log_density.drop_attrs().mean(cells),
    }
    return xr.Dataset({"simulated": simulated, "mean": predicted, "sd": sd} | scores)


def _left_out(levels: list[Level], outputs: list[np.ndarray]) -> Moments:
    """Mean and variance (run, time, place) of each of the last level's runs, given the others."""
    inputs = levels[-1].loadings.sample.inputs
    moments, residual = [], np.zeros(outputs[-1].shape)
    for index, level in enumerate(levels):
        shared = level.runs_at(inputs)
        if level is levels[-1]:
            shared = np.arange(len(inputs))  # Each of several replicates is its own run.
        held, rows = shared >= 0, shared[shared >= 0]
        mean, variance = level.loadings.mode_moments(inputs)
        mean[held], variance[held] = np.array(level.loadings.left_out_mode_moments())[:, rows]
        moments.append((mean, variance))
        # A run also leaves the mean field, which matters outside the EOFs' span.
        residual *= level.scale
        own = outputs[index] - level.mean - level.loadings.values @ level.patterns
        if index:
            runs = level.loadings.sample.inputs
            own -= level.scale * outputs_at(levels[:index], outputs[index - 1], runs)
        residual[held] += own[rows] / (len(own) - 1)
    mean, variance = assemble(levels, moments)
    return mean - residual, variance


def plot_validation(fidelities: list[xr.Dataset]) -> Figure:
    """A row of three panels for each fidelity's validation."""
    figure = new_figure(11, 3.3 * len(fidelities))
    rows = figure.subplots(len(fidelities), 3, squeeze=False)
    for index, (scores, (left, middle, right)) in enumerate(zip(fidelities, rows, strict=True)):
        units = scores["mean"].attrs.get("units")
        name = f"Fidelity {index}: " if len(fidelities) > 1 else ""
        _against_simulated(left, scores, units)
        left.set_title(f"{name}{scores.sizes['run']} runs, each left out")
        _standardised_errors(middle, scores)
        _by_run(right, scores, units)
    return figure


def _against_simulated(axes: Axes, scores: xr.Dataset, units: str | None) -> None:
    # What all runs share would make any emulator look good.
    common = scores["simulated"].mean("run")
    simulated, mean = ((scores[name] - common).values.ravel() for name in ("simulated", "mean"))
    some = np.random.default_rng(0).permutation(len(mean))[:_MOST_POINTS]
    axes.axline((0, 0), slope=1, color="0.6", lw=1)
    axes.plot(simulated[some], mean[some], ".", ms=3, alpha=0.5)
    axes.set_xlabel(with_units("simulated − mean of the runs", units))
    axes.set_ylabel(with_units("predicted − mean of the runs", units))


def _standardised_errors(axes: Axes, scores: xr.Dataset) -> None:
    z = ((scores["mean"] - scores["simulated"]) / scores["sd"].where(scores["sd"] > 0)).values
    z = z[np.isfinite(z)]
    grid = np.linspace(-5, 5, 201)
    if z.size:
        axes.hist(z.clip(-5, 5), bins=grid[::5].tolist(), density=True, alpha=0.7)
        axes.set_title(f"95% intervals cover {np.mean(abs(z) < 1.96):.0%}")
    axes.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color="0.2", label="claimed")
    axes.set(xlabel="error / predicted sd", ylabel="density")
    axes.legend(frameon=False)


def _by_run(axes: Axes, scores: xr.Dataset, units: str | None) -> None:
    claimed = (scores["sd"] ** 2).mean([dim for dim in scores["sd"].dims if dim != "run"]) ** 0.5
    size = 6 if len(claimed) <= 100 else 2
    axes.plot(scores["rmse"].values, "o", ms=size, label="actual")
    axes.plot(claimed.values, "_", ms=2 * size, color="0.2", label="claimed")
    labels = dict(enumerate(scores["run"].values))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda at, _: literal(labels.get(round(at), ""))))
    axes.set(xlabel="run", ylabel=with_units("root-mean-square error", units), ylim=(0, None))
    axes.set_title("Each run's error")
    axes.legend(frameon=False)
