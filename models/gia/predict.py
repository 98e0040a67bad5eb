"""The updated field anywhere, and each measurement's prediction from all the others.

Both are normal at one value of the hyperparameters, and are averaged over the rows of ``hypers``.
"""

from itertools import batched

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from scipy.linalg import eigh_tridiagonal

from ..core.interfaces import Observations
from ..core.messages import require_count
from ..core.parallel import parallel_map
from ..core.types import Draw
from ..geo.axes import LATITUDE, LONGITUDE
from ..geo.grids import axis_names
from ..geo.sphere import EARTH_RADIUS_KM
from ..ops.linalg.sparse_rows import Rows
from .cubature import at_every_draw, representative_draws
from .data import GIAData, Hyperparameters
from .mesh.footprints import Averages, Footprints
from .parameters import hyperparameters
from .tables import Table

type _Moments = tuple[np.ndarray, np.ndarray]  # means and variances

_DRAWS_AT_ONCE = 64
_COLUMNS_AT_ONCE = 128
_MOST_LANCZOS_STEPS = 600
_LOG_DENSITY_TOLERANCE = 0.01
_LONG_NAMES = {
    "mean": "posterior mean of the uplift rate",
    "sd": "posterior standard deviation of the uplift rate",
    "prior": "prior mean of the uplift rate",
    "correction": "posterior mean minus prior mean",
    "samples": "joint posterior draws of the uplift rate",
}


def predict_field(
    data: GIAData, hypers: np.ndarray, where: object, samples: int = 0, seed: int | None = None
) -> xr.Dataset:
    """On a grid, with NaN wherever the prior mean is, or for each row of a table."""
    require_count("samples", samples, least=0)
    coords, (prior, design) = _places(data, where)
    rows = Rows(design)
    nodes, weights = representative_draws(hypers, np.median(data.measurements.sd))
    system = data.system.covering(rows)
    rng = np.random.default_rng(seed)
    node_of_draw, streams = rng.choice(len(nodes), samples, p=weights), rng.spawn(len(nodes))
    joint = np.empty((samples, prior.size))

    def at(node: int) -> _Moments:
        posterior = data.posterior(Hyperparameters(*nodes[node]), system)
        for chosen in map(np.array, batched(np.flatnonzero(node_of_draw == node), _DRAWS_AT_ONCE)):
            joint[chosen] = prior + (rows.matrix @ posterior.draw(chosen.size, streams[node])).T
        return rows.matrix @ posterior.mean, posterior.variance(rows)

    correction, sd = _mix(weights, parallel_map(at, range(len(nodes))))
    correction[np.isnan(prior)] = sd[np.isnan(prior)] = np.nan
    results = {"mean": prior + correction, "sd": sd, "prior": prior, "correction": correction}
    if samples:
        results["samples"] = joint
    variables = {}
    for name, values in results.items():
        sizes = ({"sample": samples} if name == "samples" else {}) | dict(coords.sizes)
        attrs = {"units": data.settings.units, "long_name": _LONG_NAMES[name]}
        variables[name] = tuple(sizes), values.reshape(*sizes.values()), attrs
    return xr.Dataset(variables, coords)


def _places(data: GIAData, where: object) -> tuple[xr.Coordinates, Averages]:
    if isinstance(where, xr.DataArray | xr.Dataset) and _is_grid(where):
        axes = {name: where[name].values for name in axis_names(where, "The grid to predict on")}
        lat, lon = np.meshgrid(*(np.asarray(axis, float) for axis in axes.values()), indexing="ij")
        prior, design = data.project(Footprints.points(lon.ravel(), lat.ravel()))
        prior[np.isnan(design.sum(axis=1))] = np.nan
        return xr.Coordinates(axes), (prior, design)
    table = where if isinstance(where, Table) else Table(where, "places")
    at = table.footprints()
    labels = {"point": np.arange(table.size), "name": table.names, "lon": at.lon, "lat": at.lat}
    coords = xr.Coordinates({key: ("point", values) for key, values in labels.items()})
    return coords, data.project_covered(at, table.describe)


def _is_grid(where: xr.DataArray | xr.Dataset) -> bool:
    """Whether it has longitudes and latitudes on two dimensions, not on one."""
    columns = where.variables if isinstance(where, xr.Dataset) else where.coords
    spellings = *LONGITUDE, *LATITUDE, "west", "region"
    dims = {dim for key in columns if str(key).lower() in spellings for dim in columns[key].dims}
    return len(dims) > 1 or (not dims and len(where.dims) > 1)


def _mix(weights: np.ndarray, parts: list[_Moments]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of a mixture."""
    means, variances = map(np.array, zip(*parts, strict=True))
    mean = weights @ means
    return mean, np.sqrt(weights @ (variances + (means - mean) ** 2))


class FieldNormal:
    """The measurements, given the pseudo-observations, as an ``ObservationNormal``.

    Their conditional precision is a corner of the whole one, so all of this is exact.
    """

    def __init__(self, data: GIAData, hyper: Hyperparameters) -> None:
        self._posterior, self._size = data.posterior(hyper), data.size

    def score(self) -> np.ndarray:
        return self._posterior.weighted_residual[: self._size]

    def precision_diagonal(self) -> np.ndarray:
        return self._posterior.precision_diagonal[: self._size]

    def precision_block(self, index: np.ndarray) -> np.ndarray:
        index = np.arange(self._size)[index]
        block = np.empty((index.size, index.size))
        for start in range(0, index.size, _COLUMNS_AT_ONCE):
            chosen = slice(start, start + _COLUMNS_AT_ONCE)
            unit_columns = np.equal.outer(np.arange(self._size), index[chosen])
            block[:, chosen] = self._precision_times(unit_columns)[index]
        return block

    def whitened(self) -> np.ndarray:
        """The symmetric whitening, which keeps each residual with its own station.

        With N the noise and P = N^½ C⁻¹ N^½, it is P^(−½) N^½ C⁻¹r. Lanczos's iteration applies
        that power with sparse solves, where a Cholesky factor of C would be dense.
        """
        noise_sd = np.sqrt(self._posterior.noise[: self._size])
        start = noise_sd * self.score()
        if (length := np.linalg.norm(start)) == 0:
            return start
        steps = min(self._size, _MOST_LANCZOS_STEPS)
        basis, diagonal, beside = np.zeros((steps + 1, self._size)), [], []
        basis[0], previous = start / length, np.zeros(0)
        for step in range(steps):
            known = basis[: step + 1]
            vector = noise_sd * self._precision_times(noise_sd * basis[step])
            diagonal.append(vector @ basis[step])
            for _ in range(2):  # once is not enough to stay orthogonal
                vector -= (known @ vector) @ known
            beside.append(np.linalg.norm(vector))
            exhausted = beside[-1] < 1e-12 or step == steps - 1
            if exhausted or step % 10 == 9:
                values, vectors = eigh_tridiagonal(diagonal, beside[:-1])
                weights = length * vectors @ (vectors[0] / np.sqrt(values))
                change = weights - np.pad(previous, (0, weights.size - previous.size))
                if exhausted or np.linalg.norm(change) < 1e-5 * np.linalg.norm(weights):
                    break
                previous = weights
            basis[step + 1] = vector / beside[-1]
        return weights @ known

    def _precision_times(self, right: np.ndarray) -> np.ndarray:
        padded = np.zeros((self._posterior.noise.size, *right.shape[1:]))
        padded[: self._size] = right
        return self._posterior.precision_times(padded)[: self._size]


def left_out(data: GIAData, hyper: np.ndarray) -> _Moments:
    """Each measurement minus its prediction from all the others, and the variance of that."""
    normal = FieldNormal(data, Hyperparameters(*hyper))
    variance = 1 / normal.precision_diagonal()
    return normal.score() * variance, variance


def residual_table(data: GIAData, hypers: np.ndarray) -> pd.DataFrame:
    measured = data.measurements
    nodes, weights = representative_draws(hypers, np.median(measured.sd))
    residual, sd = _mix(weights, parallel_map(lambda node: left_out(data, node), nodes))
    table = pd.DataFrame({"name": measured.name, "source": measured.kind})
    table["lon"], table["lat"] = measured.footprints.lon, measured.footprints.lat
    table = table.assign(rate=measured.rate, prior=data.prior, predicted=measured.rate - residual)
    return table.assign(residual=residual, residual_sd=sd, z=residual / sd)


class GIAObservations(Observations[GIAData]):
    affordable_draws = 20

    def table(self) -> pd.DataFrame:
        x, y, z = EARTH_RADIUS_KM * self.data.positions.T
        rate, kind = self.data.measurements.rate, self.data.measurements.kind
        return pd.DataFrame({"value": rate, "source": kind, "x": x, "y": y, "z": z})

    def normal(self, draw: Draw) -> FieldNormal:
        return FieldNormal(self.data, hyperparameters(self.parameters, draw))

    def pointwise_log_likelihood(self, draws: list[Draw]) -> np.ndarray:
        def smooth_form(hyper: np.ndarray) -> np.ndarray:
            residual, variance = left_out(self.data, hyper)
            return np.array([residual, np.log(variance)])

        def log_density(forms: np.ndarray) -> np.ndarray:
            return stats.norm.logpdf(forms[:, 0], scale=np.exp(forms[:, 1] / 2))

        def agree(exact: np.ndarray, interpolated: np.ndarray) -> bool:
            error = log_density(exact) - log_density(interpolated)
            return bool(np.abs(error).max() < _LOG_DENSITY_TOLERANCE)

        hypers = np.array([hyperparameters(self.parameters, draw) for draw in draws])
        return log_density(at_every_draw(smooth_form, hypers, agree))
