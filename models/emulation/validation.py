"""Leave-one-run-out predictions of an emulator, without refitting."""

import numpy as np
import xarray as xr

from .levels import Level, Moments, assemble, cheaper_outputs
from .outputs import OutputLayout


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
    return xr.Dataset(
        {
            "simulated": simulated,
            "mean": predicted,
            "sd": sd,
            "rmse": (((predicted - simulated) ** 2).mean(cells) ** 0.5).assign_attrs(sd.attrs),
            "coverage": (abs(z) < 1.96).where(z.notnull()).mean(cells),
            "log_score": (-(z**2) / 2 - np.log(sd.where(sd > 0) * np.sqrt(2 * np.pi)))
            .drop_attrs()
            .mean(cells),
        }
    )


def _left_out(levels: list[Level], outputs: list[np.ndarray]) -> Moments:
    """Mean and variance (run, time, place) of each of the last level's runs, given the others."""
    inputs = levels[-1].loadings.sample.inputs
    moments, residual = [], np.zeros(outputs[-1].shape)
    for index, level in enumerate(levels):
        shared = level.runs_at(inputs)
        if level is levels[-1]:
            shared = np.arange(len(inputs))  # Each of several replicates is its own run.
        held = shared >= 0
        mean, variance = level.loadings.mode_moments(inputs)
        mean[held], variance[held] = (
            x[shared[held]] for x in level.loadings.left_out_mode_moments()
        )
        moments.append((mean, variance))
        # A run also leaves the mean field, which matters outside the EOFs' span.
        residual *= level.scale
        own = _residuals(levels[: index + 1], outputs[: index + 1])
        residual[held] += own[shared[held]] / (len(own) - 1)
    mean, variance = assemble(levels, moments)
    return mean - residual, variance


def _residuals(levels: list[Level], outputs: list[np.ndarray]) -> np.ndarray:
    """What the last level's EOFs leave of its runs, (run, time, place)."""
    level = levels[-1]
    residuals = outputs[-1] - level.mean - level.loadings.values @ level.patterns
    if len(levels) > 1:
        inputs = level.loadings.sample.inputs
        residuals -= level.scale * cheaper_outputs(levels[:-1], outputs[-2], inputs)
    return residuals
