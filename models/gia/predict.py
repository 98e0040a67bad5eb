"""Posterior predictions of the field, and leave-one-out predictions of the measurements.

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
from ..priors.student import INFLATION, LeftOut, converged_inflation
from .cubature import interpolate_over_draws, representative_draws
from .data import GIAData, Hyperparameters
from .mesh.footprints import Averages, Footprints
from .parameters import hyperparameters, posterior_hypers
from .tables import Table

type _Moments = tuple[np.ndarray, np.ndarray]  # means and variances

_DRAWS_AT_ONCE = 64
_COLUMNS_AT_ONCE = 128
_MAX_LANCZOS_STEPS = 600
_LOG_DENSITY_TOLERANCE = 0.01
_MAX_INFLATION_UPDATES = 50
_EDGES_PER_RANGE = 3  # with fewer, the mesh visibly changes the fitted sigma, and the sd
_LONG_NAMES = {
    "mean": "posterior mean of the uplift rate",
    "sd": "posterior standard deviation of the uplift rate",
    "prior": "prior mean of the uplift rate",
    "correction": "posterior mean minus prior mean",
    "samples": "joint posterior draws of the uplift rate",
}


def data_and_hypers(
    data: GIAData, parameters: Parameters, fit: xr.DataTree
) -> tuple[GIAData, np.ndarray]:
    """Return the data, with any Student's weights held fixed, and the posterior draws of θ."""
    hypers = posterior_hypers(parameters, fit)
    if data.settings.errors == "normal":
        return data, hypers
    if fit is None:

        def left_out_at(inflation: np.ndarray) -> LeftOut:
            return _student_left_out(data.inflated(inflation), hypers[0])

        inflation = converged_inflation(left_out_at, np.ones(data.size), _MAX_INFLATION_UPDATES)[0]
    elif (inflation := held_values(fit).get(INFLATION)) is None:  # pm.sample has draws of it
        inflation = 1 / (1 / parameters.posterior(fit)[INFLATION]).mean(("chain", "draw")).values
    return data.inflated(inflation), hypers


def mesh_findings(data: GIAData, hypers: np.ndarray) -> list[Finding]:
    """Return a finding if the mesh around the measurements is too coarse for the range."""
    range_km = _range_km(hypers)
    spacing = np.median(data.mesh.spacing_km(data.positions))
    if range_km >= _EDGES_PER_RANGE * spacing:
        return []
    summary = (
        f"The mesh is too coarse to resolve the fitted range: {range_km:,.0f} km, where its "
        f"edges are {spacing:,.0f} km long. The estimates then depend on the mesh."
    )
    advice = (
        f"Fit again with resolution={_suggested_resolution(range_km)}, or with station_resolution="
        f"{_suggested_resolution(range_km)}, which refines it around the stations only."
    )
    bad = range_km < _EDGES_PER_RANGE * spacing / 2
    return [Finding("problem" if bad else "caution", summary, advice)]


def prediction_mesh_findings(
    data: GIAData, hypers: np.ndarray, predicted: xr.Dataset
) -> list[Finding]:
    """Return a finding if the mesh is too coarse at predicted places, perhaps far from data."""
    is_table = {"point", "lat"} <= set(predicted.coords)
    axes = ("lat", "lon") if is_table else axis_names(predicted, "")
    *places, sd = (x.values for x in xr.broadcast(*(predicted[name] for name in (*axes, "sd"))))
    lat, lon = (degrees[np.isfinite(sd)].astype(float) for degrees in places)
    range_km = _range_km(hypers)
    spacing = data.mesh.spacing_km(unit_vectors(lon, lat))
    coarse = range_km < _EDGES_PER_RANGE * spacing
    if not coarse.any():
        return []
    summary = (
        f"sd is too small at {coarse.sum():,} of these {coarse.size:,} places: the mesh there has "
        f"edges of up to {spacing.max():,.0f} km, for a range of {range_km:,.0f} km. Far from any "
        "data it should be sigma."
    )
    return [Finding("caution", summary, f"Use resolution={_suggested_resolution(range_km)}.")]


def _range_km(hypers: np.ndarray) -> float:
    return float(np.median(np.abs(hypers[:, 0])))


def _suggested_resolution(range_km: float) -> str:
    """Return the resolution with five edges to the range. A 1° mesh has edges of 170 km."""
    return f"{range_km / 5 / 170:.2g}"


def predict_field(
    data: GIAData, hypers: np.ndarray, where: object, samples: int = 0, seed: int | None = None
) -> xr.Dataset:
    """Predict on a grid, with NaN wherever the prior mean is NaN, or at each row of a table."""
    require_count("samples", samples, least=0)
    coords, (prior, design) = _places(data, where)
    rows = Rows(design)
    nodes, weights = representative_draws(hypers, np.median(data.measurements.sd))
    system = data.system.covering(rows)
    rng = np.random.default_rng(seed)
    node_of_draw = rng.choice(len(nodes), samples, p=weights)
    streams = rng.spawn(len(nodes))
    joint = np.empty((samples, prior.size))

    def moments_at(node: int) -> _Moments:
        posterior = data.posterior(Hyperparameters(*nodes[node]), system)
        for chosen in map(np.array, batched(np.flatnonzero(node_of_draw == node), _DRAWS_AT_ONCE)):
            joint[chosen] = prior + (rows.matrix @ posterior.draw(chosen.size, streams[node])).T
        return rows.matrix @ posterior.mean, posterior.variance(rows)

    correction, sd = _mixture_moments(weights, parallel_map(moments_at, range(len(nodes))))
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
    footprints = table.footprints()
    labels = {"point": np.arange(table.size), "name": table.names}
    labels |= {"lon": footprints.lon, "lat": footprints.lat}
    coords = xr.Coordinates({key: ("point", values) for key, values in labels.items()})
    return coords, data.project_covered(footprints, table.describe)


def _is_grid(where: xr.DataArray | xr.Dataset) -> bool:
    """Return whether the longitudes and latitudes lie along two dimensions, not one."""
    columns = where.variables if isinstance(where, xr.Dataset) else where.coords
    spellings = *LONGITUDE, *LATITUDE, "west", "region"
    dims = {dim for key in columns if str(key).lower() in spellings for dim in columns[key].dims}
    return len(dims) > 1 or (not dims and len(where.dims) > 1)


def _mixture_moments(weights: np.ndarray, parts: list[_Moments]) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and standard deviation of a mixture, by the law of total variance."""
    means, variances = map(np.array, zip(*parts, strict=True))
    mean = weights @ means
    return mean, np.sqrt(weights @ (variances + (means - mean) ** 2))


class FieldNormal:
    """The measurements, given the pseudo-observations, as an ``ObservationNormal``.

    Their conditional precision is a block of the joint precision, so every method is exact.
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
        """Return the residuals under symmetric (ZCA) whitening, which keeps each at its station.

        With N the noise and P = N^½ C⁻¹ N^½, it is P^(−½) N^½ C⁻¹r. The Lanczos method applies
        that power with sparse solves, where a Cholesky factor of C would be dense.
        """
        noise_sd = np.sqrt(self._posterior.noise[: self._size])
        start = noise_sd * self.score()
        if (length := np.linalg.norm(start)) == 0:
            return start
        steps = min(self._size, _MAX_LANCZOS_STEPS)
        basis = np.zeros((steps + 1, self._size))
        diagonal, off_diagonal = [], []
        basis[0] = start / length
        previous = np.zeros(0)
        for step in range(steps):
            krylov = basis[: step + 1]
            vector = noise_sd * self._precision_times(noise_sd * basis[step])
            diagonal.append(vector @ basis[step])
            for _ in range(2):  # full reorthogonalisation, for which one pass is not enough
                vector -= (krylov @ vector) @ krylov
            off_diagonal.append(np.linalg.norm(vector))
            exhausted = off_diagonal[-1] < 1e-12 or step == steps - 1
            if exhausted or step % 10 == 9:
                values, vectors = eigh_tridiagonal(diagonal, off_diagonal[:-1])
                weights = length * vectors @ (vectors[0] / np.sqrt(values))
                change = weights - np.pad(previous, (0, weights.size - previous.size))
                if exhausted or np.linalg.norm(change) < 1e-5 * np.linalg.norm(weights):
                    break
                previous = weights
            basis[step + 1] = vector / off_diagonal[-1]
        return weights @ krylov

    def _precision_times(self, right: np.ndarray) -> np.ndarray:
        padded = np.zeros((self._posterior.noise.size, *right.shape[1:]))
        padded[: self._size] = right
        return self._posterior.precision_times(padded)[: self._size]


def left_out(data: GIAData, hyper: np.ndarray) -> _Moments:
    """Return each measurement's leave-one-out residual, and its variance."""
    normal = FieldNormal(data, Hyperparameters(*hyper))
    variance = 1 / normal.precision_diagonal()
    return normal.score() * variance, variance


def _student_left_out(data: GIAData, hyper: np.ndarray) -> LeftOut:
    noise = data.noise(Hyperparameters(*hyper))
    return LeftOut.of(*left_out(data, hyper), noise, np.asarray(data.inflation))


def residual_table(data: GIAData, hypers: np.ndarray) -> pd.DataFrame:
    measured = data.measurements
    nodes, weights = representative_draws(hypers, np.median(measured.sd))
    if data.inflation is None:
        moments = parallel_map(lambda node: left_out(data, node), nodes)
        residual, sd = _mixture_moments(weights, moments)
        last_columns = {"z": residual / sd}
    else:
        by_node = parallel_map(lambda node: _student_left_out(data, node), nodes)
        residual, sd = _mixture_moments(weights, [(loo.error, loo.variance) for loo in by_node])
        z = weights @ np.array([loo.normal_score() for loo in by_node])
        last_columns = {"z": z, INFLATION: data.inflation}
    table = pd.DataFrame({"name": measured.name, "source": measured.kind})
    table["lon"], table["lat"] = measured.footprints.lon, measured.footprints.lat
    table = table.assign(rate=measured.rate, prior=data.prior, predicted=measured.rate - residual)
    return table.assign(residual=residual, residual_sd=sd, **last_columns)


def standardised_residuals(table: pd.DataFrame) -> pd.Series:
    """Return |residual| / sd for a `residual_table`. Under Student's errors, that is not |z|."""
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
        return FieldNormal(self._data_at(draw), hyperparameters(self.parameters, draw))

    def student_noise_variance(self, draw: Draw) -> np.ndarray:
        return self.data.noise(hyperparameters(self.parameters, draw))

    def inflated(self, inflation: np.ndarray) -> GIAData:
        return self.data.inflated(inflation)

    def pointwise_log_likelihood(self, draws: list[Draw]) -> np.ndarray:
        hypers = np.array([hyperparameters(self.parameters, draw) for draw in draws])
        data = self._data_at(draws[0])
        # Sampled weights differ between draws, so the density is not a function of θ alone.
        if INFLATION in draws[0] and (draws[0][INFLATION] != draws[-1][INFLATION]).any():
            pairs = list(zip(map(self._data_at, draws), hypers, strict=True))
            densities = parallel_map(lambda pair: _student_left_out(*pair).log_density(), pairs)
            return np.array(densities)

        def smooth_terms(hyper: np.ndarray) -> np.ndarray:
            """Return the terms of the log-density that are interpolated over θ."""
            if data.inflation is not None:
                return _student_left_out(data, hyper).log_density()[None]
            residual, variance = left_out(data, hyper)
            return np.array([residual, np.log(variance)])

        def log_density(terms: np.ndarray) -> np.ndarray:
            if data.inflation is not None:
                return terms[:, 0]
            return stats.norm.logpdf(terms[:, 0], scale=np.exp(terms[:, 1] / 2))

        def agree(exact: np.ndarray, interpolated: np.ndarray) -> bool:
            error = log_density(exact) - log_density(interpolated)
            return bool(np.abs(error).max() < _LOG_DENSITY_TOLERANCE)

        return log_density(interpolate_over_draws(smooth_terms, hypers, agree))

    def _data_at(self, draw: Draw) -> GIAData:
        student = self.data.settings.errors == "student" and INFLATION in draw
        return self.data.inflated(draw[INFLATION]) if student else self.data
