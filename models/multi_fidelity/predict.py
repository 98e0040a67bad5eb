"""The simulator's output at the calibrated inputs."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.parallel import parallel_map
from ..core.types import Draw
from ..emulation.emulator import surrogate_of
from ..emulation.projection import Projection

if TYPE_CHECKING:
    from .model import MultiFidelityModel

_BATCH = 25  # Draws whose covariance matrices are summed by one job.


def predict_output(model: "MultiFidelityModel", draws: list[Draw], points: Any) -> xr.Dataset:
    """Mean and sd on the simulator's grid, or at a table of points."""
    emulator, grid = model._emulator, surrogate_of(model._emulator).grid
    if points is None:
        valid = grid.valid.ravel()
        cells = {name: column[valid] for name, column in grid.columns().items()}
        fields = np.zeros((2, valid.size))
        at = Projection(surrogate_of(emulator).levels, grid, cells, valid.sum())
        fields[:, valid] = posterior_moments(model, draws, at)
        mean, sd = (grid.label(field.reshape(grid.valid.shape)) for field in fields)
        return xr.Dataset({"mean": mean, "sd": sd})
    if not isinstance(points, pd.DataFrame | dict):
        raise ValueError(f"points must be a table with the columns {grid.axes()}.")
    given = {str(name): np.atleast_1d(points[name]) for name in points}
    columns = dict(zip(given, np.broadcast_arrays(*given.values()), strict=True))
    count = max(map(len, columns.values()), default=0)
    if not count:
        raise ValueError(f"points is empty. Give a table with the columns {grid.axes()}.")
    mean, sd = posterior_moments(
        model, draws, Projection(surrogate_of(emulator).levels, grid, columns, count)
    )
    units = {key: value for key, value in grid.template.attrs.items() if key == "units"}
    return xr.Dataset(
        {"mean": ("point", mean, units), "sd": ("point", sd, units)},
        {name: ("point", columns[name]) for name in grid.axes() if name in columns},
    )


def posterior_moments(model: "MultiFidelityModel", draws: list[Draw], at: Projection) -> np.ndarray:
    """Mean and sd (2, point). The draws are pooled as loadings, so each point is visited once."""

    def pool(batch: list[Draw]) -> tuple[np.ndarray, np.ndarray]:
        means, covariances = zip(
            *(n.updated_loadings() for n in model._normals(batch)), strict=True
        )
        return np.array(means), sum(covariances[1:], covariances[0])

    batches = parallel_map(pool, [draws[i : i + _BATCH] for i in range(0, len(draws), _BATCH)])
    means = np.vstack([means for means, _ in batches])
    centre = means.mean(axis=0)
    covariance = sum(within for _, within in batches) + (means - centre).T @ (means - centre)
    variance = at.left_out.copy()
    for chunk in at.chunks():
        rows = at.matrix[chunk]
        variance[chunk] += rows.multiply(rows @ covariance).sum(axis=1) / len(draws)
    return np.array([at.offset + at.matrix @ centre, np.sqrt(variance.clip(0))])
