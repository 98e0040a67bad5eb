"""The updated field at points, on grids and over regions, with the hyperparameters averaged."""

from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from ..core.parallel import parallel_map
from ..geo.grids import axis_names
from ..ops.linalg.sparse_rows import Rows
from .cubature import representative_draws
from .mesh.footprints import Footprints
from .tables import Table, row_label
from .update import Hyperparameters, Update

_DRAWS_AT_ONCE = 64
_LONG_NAMES = {
    "mean": "posterior mean of the uplift rate",
    "sd": "posterior standard deviation of the uplift rate",
    "prior": "prior mean of the uplift rate",
    "correction": "posterior mean minus prior mean",
    "samples": "joint posterior draws of the uplift rate",
}


def is_grid(where: Any) -> bool:
    """Whether an xarray object has longitudes and latitudes on two dimensions, not on one."""
    if not isinstance(where, xr.DataArray | xr.Dataset):
        return False
    columns = where.variables if isinstance(where, xr.Dataset) else where.coords
    spellings = "lon", "lat", "longitude", "latitude", "west", "region"
    dims = {dim for key in columns if str(key).lower() in spellings for dim in columns[key].dims}
    return len(dims) > 1 or (not dims and len(where.dims) > 1)


def predict_grid(
    update: Update, hypers: np.ndarray, grid: xr.DataArray | xr.Dataset, samples: int, seed: Any
) -> xr.Dataset:
    """NaN wherever the prior mean is."""
    coords = {name: grid[name].values for name in axis_names(grid, "The grid to predict on")}
    lat, lon = np.meshgrid(*(np.asarray(axis, float) for axis in coords.values()), indexing="ij")
    prior, design = update.project(Footprints.points(lon.ravel(), lat.ravel()))
    prior[np.isnan(design.sum(axis=1))] = np.nan
    return _dataset(update, _moments(update, hypers, prior, Rows(design), samples, seed), coords)


def predict_table(
    update: Update, hypers: np.ndarray, table: Table, dim: str, samples: int, seed: Any
) -> xr.Dataset:
    footprints = table.footprints()
    prior, design = update.project(footprints)
    update.require_cover(
        prior, design, footprints, lambda row: row_label(table.label, row, table.names[row])
    )
    results = _moments(update, hypers, prior, Rows(design), samples, seed)
    return _dataset(update, results, {dim: np.arange(prior.size)}).assign_coords(
        name=(dim, table.names), lon=(dim, footprints.lon), lat=(dim, footprints.lat)
    )


def mix(weights: np.ndarray, means: Any, variances: Any) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of a mixture, with one component a row."""
    mean = weights @ np.array(means)
    return mean, np.sqrt(weights @ (np.array(variances) + (np.array(means) - mean) ** 2))


def _moments(
    update: Update, hypers: np.ndarray, prior: np.ndarray, rows: Rows, samples: int, seed: Any
) -> dict[str, np.ndarray]:
    if not isinstance(samples, Integral) or samples < 0:
        raise ValueError(f"samples is {samples!r}. Give how many joint draws you want, or 0.")
    nodes, weights = representative_draws(hypers, np.median(update.data.sd))
    system = update.system.covering(rows)
    rng = np.random.default_rng(seed)
    node_of_draw, streams = rng.choice(len(nodes), samples, p=weights), rng.spawn(len(nodes))
    joint = np.empty((samples, prior.size))

    def at(node: int) -> tuple[np.ndarray, np.ndarray]:
        posterior = update.posterior(Hyperparameters(*nodes[node]), system)
        own = np.flatnonzero(node_of_draw == node)
        for start in range(0, own.size, _DRAWS_AT_ONCE):
            chosen = own[start : start + _DRAWS_AT_ONCE]
            joint[chosen] = prior + (rows.matrix @ posterior.draw(chosen.size, streams[node])).T
        return rows.matrix @ posterior.mean, posterior.variance(rows)

    correction, sd = mix(weights, *zip(*parallel_map(at, range(len(nodes))), strict=True))
    correction[np.isnan(prior)] = sd[np.isnan(prior)] = np.nan
    results = {"mean": prior + correction, "sd": sd, "prior": prior, "correction": correction}
    return results | ({"samples": joint} if samples else {})


def _dataset(
    update: Update, results: dict[str, np.ndarray], coords: dict[str, np.ndarray]
) -> xr.Dataset:
    shape = [len(labels) for labels in coords.values()]
    variables = {
        name: (
            ("sample",) * (values.ndim - 1) + tuple(coords),
            values.reshape(*values.shape[:-1], *shape),
            {"units": update.settings.units, "long_name": _LONG_NAMES[name]},
        )
        for name, values in results.items()
    }
    return xr.Dataset(variables, coords)
