"""Leave-one-run-out predictions of an emulator, without refitting, and their plot."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ...core.plotting import literal, new_figure, with_units
from ..levels import Level, output_moments, outputs_at
from ..loadings import Moments
from ..outputs import OutputLayout
from ..transforms import Transform

_MOST_POINTS = 3000


def prediction_dataset(moments: Moments, grid: OutputLayout, transform: Transform) -> xr.Dataset:
    """Return predictions in the user's units, from the levels' moments (run, time, place)."""
    mean, sd = moments[0], np.sqrt(moments[1])
    fields = dict(zip(("mean", "sd"), transform.moments(mean, sd), strict=True))
    if transform:
        fields["lower"], fields["upper"] = (transform.inverse(mean + z * sd) for z in (-1.96, 1.96))
    return xr.Dataset({name: grid.label(values, "run") for name, values in fields.items()})


def leave_one_run_out(
    levels: list[Level], outputs: list[np.ndarray], grid: OutputLayout, transform: Transform
) -> tuple[xr.Dataset, xr.DataArray]:
    """Return the last level's leave-one-out predictions and scores, and standardised errors.

    ``outputs`` (run, time, place) are transformed.
    """
    mean, variance = _loo_moments(levels, outputs)
    predicted = prediction_dataset((mean, variance), grid, transform)
    values = transform.inverse(outputs[-1])
    simulated = grid.label(values, "run")
    cells = [dim for dim in simulated.dims if dim != "run"]
    sd = np.sqrt(np.where(variance > 0, variance, np.nan))  # What never varies has no score.
    z = grid.label((mean - outputs[-1]) / sd, "run").drop_attrs(deep=False)
    normaliser = grid.label(sd * np.sqrt(2 * np.pi) / transform.slope(values), "run")
    squares = (predicted["mean"] - simulated) ** 2
    scores = {
        "rmse": (squares.mean(cells) ** 0.5).assign_attrs(simulated.attrs),
        "coverage": (abs(z) < 1.96).where(z.notnull()).mean(cells),
        "log_score": (-(z**2) / 2 - np.log(normaliser)).drop_attrs().mean(cells),
    }
    return xr.Dataset({"simulated": simulated, **predicted.data_vars, **scores}), z


def _loo_moments(levels: list[Level], outputs: list[np.ndarray]) -> Moments:
    """Return the leave-one-out mean and variance (run, time, place) of the last level's runs."""
    inputs = levels[-1].loadings.sample.inputs
    moments = []
    residual = np.zeros(outputs[-1].shape)
    for index, level in enumerate(levels):
        run_index = level.runs_at(inputs)
        if level is levels[-1]:
            run_index = np.arange(len(inputs))  # Replicates count as separate runs.
        has_run, rows = run_index >= 0, run_index[run_index >= 0]
        mean, variance = level.loadings.mode_moments(inputs)
        mean[has_run], variance[has_run] = np.array(level.loadings.left_out_mode_moments())[:, rows]
        moments.append((mean, variance))
        # A run also leaves the mean field, which matters outside the EOFs' span.
        residual *= level.scale
        truncation_error = outputs[index] - level.mean - level.loadings.values @ level.patterns
        if index:
            runs = level.loadings.sample.inputs
            truncation_error -= level.scale * outputs_at(levels[:index], outputs[index - 1], runs)
        residual[has_run] += truncation_error[rows] / (len(truncation_error) - 1)
    mean, variance = output_moments(levels, moments)
    return mean - residual, variance


def plot_validation(validations: dict[str, tuple[xr.Dataset, xr.DataArray]]) -> Figure:
    """Plot three panels for each result of `leave_one_run_out`, keyed by its title's prefix."""
    figure = new_figure(11, 3.3 * len(validations))
    rows = figure.subplots(len(validations), 3, squeeze=False)
    for (name, (scores, z)), (left, middle, right) in zip(validations.items(), rows, strict=True):
        units = scores["mean"].attrs.get("units")
        _plot_against_simulated(left, scores, units)
        left.set_title(literal(f"{name}{scores.sizes['run']} runs, each left out"))
        _plot_standardised_errors(middle, z.values)
        _plot_rmse_by_run(right, scores, units)
    return figure


def _plot_against_simulated(axes: Axes, scores: xr.Dataset, units: str | None) -> None:
    # What all runs share would make any emulator look good.
    common = scores["simulated"].mean("run")
    simulated, mean = ((scores[name] - common).values.ravel() for name in ("simulated", "mean"))
    subset = np.random.default_rng(0).permutation(len(mean))[:_MOST_POINTS]
    axes.axline((0, 0), slope=1, color="0.6", lw=1)
    axes.plot(simulated[subset], mean[subset], ".", ms=3, alpha=0.5)
    axes.set_xlabel(with_units("simulated − mean of the runs", units))
    axes.set_ylabel(with_units("predicted − mean of the runs", units))


def _plot_standardised_errors(axes: Axes, z: np.ndarray) -> None:
    z = z[np.isfinite(z)]
    grid = np.linspace(-5, 5, 201)
    if z.size:
        axes.hist(z.clip(-5, 5), bins=grid[::5].tolist(), density=True, alpha=0.7)
        axes.set_title(f"95% intervals cover {np.mean(abs(z) < 1.96):.0%}")
    axes.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color="0.2", label="claimed")
    axes.set(xlabel="error / predicted sd", ylabel="density")
    axes.legend(frameon=False)


def _plot_rmse_by_run(axes: Axes, scores: xr.Dataset, units: str | None) -> None:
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
