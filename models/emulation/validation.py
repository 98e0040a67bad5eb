"""Leave-one-run-out predictions of an emulator, without refitting."""

import numpy as np
import xarray as xr

from .designs import shared_runs
from .grids import Grid
from .levels import Level, predict_levels


def leave_one_run_out(levels: list[Level], outputs: list[np.ndarray], grid: Grid) -> xr.Dataset:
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


def _left_out(levels: list[Level], outputs: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Mean and variance (run, time, place) of each of the last level's runs, given the others."""
    level, loadings = levels[-1], levels[-1].loadings
    mean, variance = level.field(*loadings.leave_one_out())
    fitted = level.mean + loadings.values @ level.patterns
    if len(levels) > 1:
        sample, cheaper = loadings.sample, levels[-2].loadings.sample.inputs
        shared = shared_runs(sample.unit(sample.inputs), sample.unit(cheaper))
        nested = shared >= 0
        below, below_variance = predict_levels(levels[:-1], sample.inputs)
        fitted += level.scale * np.where(nested[:, None, None], outputs[-2][shared], below)
        for whole, part in zip(
            (below, below_variance), _left_out(levels[:-1], outputs[:-1]), strict=True
        ):
            whole[nested] = part[shared[nested]]
        mean, variance = mean + level.scale * below, variance + level.scale**2 * below_variance
    # The run also leaves the mean field, which matters outside the EOFs' span.
    return mean - (outputs[-1] - fitted) / (len(mean) - 1), variance
