"""The observations' distribution at a draw, and the simulator's output at the calibrated inputs."""

from collections.abc import Iterator, Sequence
from itertools import batched

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..core.interfaces import Observations
from ..core.likelihood import leave_one_out
from ..core.parallel import parallel_map
from ..core.types import Draw
from ..emulation.projection import Projection
from ..ops.reduced_normal import LowRankNormal, fixed_basis
from .data import MultiFidelityData

type PointTable = pd.DataFrame | dict[str, ArrayLike]

_BATCH = 25  # Draws whose covariance matrices are summed by one job.


def normals(data: MultiFidelityData, draws: Sequence[Draw]) -> Iterator[LowRankNormal]:
    """The observations' distribution at each draw. The emulator predicts for all at once."""
    at, observed = data.projection, data.observed
    values, modes = observed.values - at.offset, at.modes
    basis = fixed_basis(at.rows, at.step, at.fraction, modes.shape[1])
    moments = at.mode_moments(data.surrogate.inputs_of(draws))
    for draw, mean, variance in zip(draws, *moments, strict=True):
        noise = at.left_out + observed.noise_variance(draw)
        yield LowRankNormal(values, mean, variance, noise, modes, basis)


class MultiFidelityObservations(Observations[MultiFidelityData]):
    def table(self) -> pd.DataFrame:
        grid, points = self.data.surrogate.grid, self.data.observed.points
        time = grid.time or "time"
        timed = time in points and len(points) > 1
        source = [f"{time} {each}" for each in points[time]] if timed else "observations"
        table = pd.DataFrame({"value": self.data.observed.values, "source": source})
        located = [name for name in grid.axes() if name in points] or list(points)
        for name in located:
            if not (timed and name == time):
                column = points[name]
                numeric = column.dtype.kind in "iufmM"
                heading = f"{name}_" if name in table else name
                table[heading] = column.astype(float) if numeric else pd.factorize(column)[0]
        return table if table.shape[1] > 2 else table.assign(index=np.arange(len(table)))

    def normal(self, draw: Draw) -> LowRankNormal:
        return next(normals(self.data, [draw]))

    def pointwise_log_likelihood(self, draws: list[Draw]) -> np.ndarray:
        def rows(batch: Sequence[Draw]) -> list[np.ndarray]:
            return [leave_one_out(normal) for normal in normals(self.data, batch)]

        return np.vstack(parallel_map(rows, batched(draws, 100)))


def predict_output(
    data: MultiFidelityData, draws: list[Draw], points: PointTable | None = None
) -> xr.Dataset:
    """Mean and sd on the simulator's grid, or at a table of points."""
    grid = data.surrogate.grid
    if points is None:
        valid = grid.valid.ravel()
        cells = {name: column[valid] for name, column in grid.columns().items()}
        fields = np.zeros((2, valid.size))
        fields[:, valid] = posterior_moments(data, draws, data.surrogate.at(cells, valid.sum()))
        mean, sd = (grid.label(field.reshape(grid.valid.shape)) for field in fields)
        return xr.Dataset({"mean": mean, "sd": sd})
    if not isinstance(points, pd.DataFrame | dict):
        raise ValueError(f"points must be a table with the columns {grid.axes()}.")
    given = {str(name): np.atleast_1d(points[name]) for name in points}
    columns = dict(zip(given, np.broadcast_arrays(*given.values()), strict=True))
    count = max(map(len, columns.values()), default=0)
    if not count:
        raise ValueError(f"points is empty. Give a table with the columns {grid.axes()}.")
    mean, sd = posterior_moments(data, draws, data.surrogate.at(columns, count))
    return xr.Dataset(
        {"mean": ("point", mean, grid.attrs), "sd": ("point", sd, grid.attrs)},
        {name: ("point", columns[name]) for name in grid.axes() if name in columns},
    )


def posterior_moments(data: MultiFidelityData, draws: list[Draw], at: Projection) -> np.ndarray:
    """Mean and sd (2, point). The draws are pooled as loadings, so each point is visited once."""

    def pool(batch: Sequence[Draw]) -> tuple[np.ndarray, np.ndarray]:
        updated = [normal.updated_loadings() for normal in normals(data, batch)]
        means, covariances = zip(*updated, strict=True)
        return np.array(means), sum(covariances[1:], covariances[0])

    batches = parallel_map(pool, batched(draws, _BATCH))
    means = np.vstack([means for means, _ in batches])
    centre = means.mean(axis=0)
    covariance = sum(within for _, within in batches) + (means - centre).T @ (means - centre)
    variance = at.left_out.copy()
    for chunk in at.chunks():
        rows = at.matrix[chunk]
        variance[chunk] += rows.multiply(rows @ covariance).sum(axis=1) / len(draws)
    return np.array([at.offset + at.matrix @ centre, np.sqrt(variance.clip(0))])
