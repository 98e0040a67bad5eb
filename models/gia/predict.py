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
from ..core.messages import Finding, require_count
from ..core.parallel import parallel_map
from ..core.parameters import Parameters, held_values
from ..core.types import Draw
from ..geo.axes import LATITUDE, LONGITUDE
from ..geo.grids import axis_names
from ..geo.sphere import EARTH_RADIUS_KM, unit_vectors
from ..ops.linalg.sparse_rows import Rows
from ..priors.student import INFLATION, LeftOut, settled_inflation
from .cubature import at_every_draw, representative_draws
from .data import GIAData, Hyperparameters
from .mesh.footprints import Averages, Footprints
from .parameters import hyperparameters, posterior_hypers
from .tables import Table

type _Moments = tuple[np.ndarray, np.ndarray]  # means and variances

_DRAWS_AT_ONCE = 64
_COLUMNS_AT_ONCE = 128
_MOST_LANCZOS_STEPS = 600
_LOG_DENSITY_TOLERANCE = 0.01
_MOST_REVISIONS = 50
_EDGES_PER_RANGE = 3  # with fewer, the mesh visibly changes the fitted sigma, and the sd
_LONG_NAMES = {
    "mean": "posterior mean of the uplift rate",
    "sd": "posterior standard deviation of the uplift rate",
    "prior": "prior mean of the uplift rate",
    "correction": "posterior mean minus prior mean",
    "samples": "joint posterior draws of the uplift rate",
}


def fitted(data: GIAData, parameters: Parameters, fit: xr.DataTree) -> tuple[GIAData, np.ndarray]:
    """The data, with any inflation of their errors held, and the posterior's ``hypers``."""
    hypers = posterior_hypers(parameters, fit)
    if data.settings.errors == "normal":
        return data, hypers
    if fit is None:

        def at(inflation: np.ndarray) -> LeftOut:
            return _student(data.inflated(inflation), hypers[0])

        inflation = settled_inflation(at, np.ones(data.size), _MOST_REVISIONS)[0]
    elif (inflation := held_values(fit).get(INFLATION)) is None:  # pm.sample has draws of it
        inflation = 1 / (1 / parameters.posterior(fit)[INFLATION]).mean(("chain", "draw")).values
    return data.inflated(inflation), hypers


def mesh_findings(data: GIAData, hypers: np.ndarray) -> list[Finding]:
    """Whether the mesh around the measurements resolves the range."""
    range_km, spacing = _range_km(hypers), np.median(data.mesh.spacing_km(data.positions))
    if range_km >= _EDGES_PER_RANGE * spacing:
        return []
    summary = (
        f"The mesh is too coarse to resolve the fitted range: {range_km:,.0f} km, where its "
        f"edges are {spacing:,.0f} km long. The estimates then depend on the mesh."
    )
    advice = (
        f"Fit again with resolution={_enough(range_km)}, or with station_resolution="
        f"{_enough(range_km)}, which refines it around the stations only."
    )
    bad = range_km < _EDGES_PER_RANGE * spacing / 2
    return [Finding("problem" if bad else "caution", summary, advice)]


def coarse_findings(data: GIAData, hypers: np.ndarray, predicted: xr.Dataset) -> list[Finding]:
    """Whether it does so at the places of a prediction, which may be far from them."""
    axes = (
        ("lat", "lon") if {"point", "lat"} <= set(predicted.coords) else axis_names(predicted, "")
    )
    *places, sd = (x.values for x in xr.broadcast(*(predicted[name] for name in (*axes, "sd"))))
    lat, lon = (each[np.isfinite(sd)].astype(float) for each in places)
    range_km, spacing = _range_km(hypers), data.mesh.spacing_km(unit_vectors(lon, lat))
    if not (coarse := range_km < _EDGES_PER_RANGE * spacing).any():
        return []
    summary = (
        f"sd is too small at {coarse.sum():,} of these {coarse.size:,} places: the mesh there has "
        f"edges of up to {spacing.max():,.0f} km, for a range of {range_km:,.0f} km. Far from any "
        "data it should be sigma."
    )
    return [Finding("caution", summary, f"Use resolution={_enough(range_km)}.")]


def _range_km(hypers: np.ndarray) -> float:
    return float(np.median(np.abs(hypers[:, 0])))


def _enough(range_km: float) -> str:
    """The resolution with five edges to the range. That of 1° has edges of 170 km."""
    return f"{range_km / 5 / 170:.2g}"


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


def _student(data: GIAData, hyper: np.ndarray) -> LeftOut:
    noise = data.noise(Hyperparameters(*hyper))
    return LeftOut.of(*left_out(data, hyper), noise, np.asarray(data.inflation))


def residual_table(data: GIAData, hypers: np.ndarray) -> pd.DataFrame:
    measured = data.measurements
    nodes, weights = representative_draws(hypers, np.median(measured.sd))
    if data.inflation is None:
        residual, sd = _mix(weights, parallel_map(lambda node: left_out(data, node), nodes))
        last = {"z": residual / sd}
    else:
        errors = parallel_map(lambda node: _student(data, node), nodes)
        residual, sd = _mix(weights, [(each.error, each.variance) for each in errors])
        z = weights @ np.array([each.normal_score() for each in errors])
        last = {"z": z, INFLATION: data.inflation}
    table = pd.DataFrame({"name": measured.name, "source": measured.kind})
    table["lon"], table["lat"] = measured.footprints.lon, measured.footprints.lat
    table = table.assign(rate=measured.rate, prior=data.prior, predicted=measured.rate - residual)
    return table.assign(residual=residual, residual_sd=sd, **last)


def residual_sizes(table: pd.DataFrame) -> pd.Series:
    """Those of a `residual_table`, in standard deviations. Under Student's errors, ``z`` is not."""
    return (table["residual"] / table["residual_sd"]).abs()


class GIAObservations(Observations[GIAData]):
    affordable_draws = 20

    def table(self) -> pd.DataFrame:
        x, y, z = EARTH_RADIUS_KM * self.data.positions.T
        rate, kind = self.data.measurements.rate, self.data.measurements.kind
        return pd.DataFrame({"value": rate, "source": kind, "x": x, "y": y, "z": z})

    def describe(self, row: int) -> str:
        label = self.data.measurements.describe(row)
        return label[0].lower() + label[1:]

    def normal(self, draw: Draw) -> FieldNormal:
        return FieldNormal(self._given(draw), hyperparameters(self.parameters, draw))

    def heavy_noise(self, draw: Draw) -> np.ndarray:
        return self.data.noise(hyperparameters(self.parameters, draw))

    def inflated(self, inflation: np.ndarray) -> GIAData:
        return self.data.inflated(inflation)

    def pointwise_log_likelihood(self, draws: list[Draw]) -> np.ndarray:
        hypers = np.array([hyperparameters(self.parameters, draw) for draw in draws])
        data = self._given(draws[0])
        if INFLATION in draws[0] and (draws[0][INFLATION] != draws[-1][INFLATION]).any():  # sampled
            pairs = zip(map(self._given, draws), hypers, strict=True)
            return np.array(parallel_map(lambda pair: _student(*pair).log_density(), list(pairs)))

        def smooth_form(hyper: np.ndarray) -> np.ndarray:
            if data.inflation is not None:
                return _student(data, hyper).log_density()[None]
            residual, variance = left_out(data, hyper)
            return np.array([residual, np.log(variance)])

        def log_density(forms: np.ndarray) -> np.ndarray:
            if data.inflation is not None:
                return forms[:, 0]
            return stats.norm.logpdf(forms[:, 0], scale=np.exp(forms[:, 1] / 2))

        def agree(exact: np.ndarray, interpolated: np.ndarray) -> bool:
            error = log_density(exact) - log_density(interpolated)
            return bool(np.abs(error).max() < _LOG_DENSITY_TOLERANCE)

        return log_density(at_every_draw(smooth_form, hypers, agree))

    def _given(self, draw: Draw) -> GIAData:
        student = self.data.settings.errors == "student" and INFLATION in draw
        return self.data.inflated(draw[INFLATION]) if student else self.data
