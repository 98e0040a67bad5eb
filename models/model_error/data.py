"""What the user gives, checked: points, runs, observations, and covariance matrices."""

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from ..core.messages import warn
from ..core.types import Columns, Tensor
from ..emulation.ensembles import Ensemble
from ..geo.axes import geographic_axis
from ..geo.sphere import EARTH_RADIUS_KM, unit_vectors
from ..prepare.units import warn_if_units_differ

DIMS = ("point", "component", "other_point", "other_component")
MOST_VALUES = 15_000
_STEP_IN_SD = 1e-4

type Positions = ArrayLike | pd.DataFrame | xr.Dataset
type Components = Sequence[Hashable] | None  # their labels, or None for a scalar field
type Forward = Callable[..., Tensor]  # f(x, **parameters)
type Named = Mapping[str, float] | pd.Series  # a value for each parameter


@dataclass(frozen=True)
class Points:
    """Positions (point, axis); on the sphere, longitude and latitude in degrees."""

    x: np.ndarray
    sphere: bool
    units: str = ""
    axes: tuple[str, ...] = ()

    def distances(self) -> np.ndarray:
        """Between all pairs: straight on the plane, and great-circle kilometres on the sphere."""
        if not self.sphere:
            return cdist(self.x, self.x)
        vectors = unit_vectors(*self.x.T)
        return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(cdist(vectors, vectors) / 2, 1))


def as_points(x: Positions, sphere: bool | None = None) -> Points:
    """Check positions given as an array, a table, or the result of `observations`."""
    axes: tuple[str, ...] = ()
    if isinstance(x, xr.Dataset) and "x" in x.variables:
        x = x["x"]
    units = str(x.attrs.get("units", "")) if isinstance(x, xr.DataArray | pd.DataFrame) else ""
    if isinstance(x, pd.DataFrame):
        named = {geographic_axis(column): column for column in x.columns}
        if "lon" in named and "lat" in named:
            x = x[[named["lon"], named["lat"]]]
            sphere = sphere is not False
        axes = tuple(map(str, x.columns))
    try:
        positions = np.array(x, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            "x must hold numbers only: pass an array (point, axis), or a table with lon and lat."
        ) from None
    if positions.ndim == 1:
        positions = positions[:, None]
    if positions.ndim != 2 or not positions.size:
        raise ValueError(f"x has shape {positions.shape}; it must be (point, axis).")
    if (bad := np.flatnonzero(~np.isfinite(positions).all(axis=1))).size:
        raise ValueError(f"x is {positions[bad[0]]} in row {bad[0]}: remove that point.")
    if not sphere:
        return Points(positions, False, units, axes)
    if positions.shape[1] != 2:
        raise ValueError(f"x has shape {positions.shape}; on the sphere, give rows of (lon, lat).")
    if (bad := np.flatnonzero(np.abs(positions[:, 1]) > 90)).size:
        raise ValueError(
            f"The latitude in row {bad[0]} is {positions[bad[0], 1]:g}, beyond ±90: "
            "give longitude first, then latitude, in degrees."
        )
    return Points(positions, True, "km", axes)


@dataclass(frozen=True)
class Runs:
    """Values (run, point, component)."""

    values: np.ndarray
    points: Points
    components: Components
    units: str = ""


def stored_runs(runs: ArrayLike | Ensemble, x: Positions | None, sphere: bool | None) -> Runs:
    """Runs given as an array with positions `x`, or as a DataArray with its own coordinates."""
    components, units = None, ""
    runs = runs.outputs if isinstance(runs, Ensemble) else runs
    if isinstance(runs, xr.Dataset):
        raise ValueError(f"Pass one variable of the Dataset, as in runs[{next(iter(runs), '')!r}].")
    if isinstance(runs, xr.DataArray):
        units = str(runs.attrs.get("units", ""))
        if "run" in runs.dims:
            runs = runs.transpose("run", ...)
        if "component" in runs.dims:
            components = runs["component"].values.tolist()
            runs = runs.transpose(..., "component")
        if x is None:
            runs, x = _flatten(runs)
    if x is None:
        raise ValueError("Pass x, the runs' positions (point, axis).")
    points, values = as_points(x, sphere), np.asarray(runs, dtype=float)
    if values.ndim not in (2, 3) or values.shape[1] != len(points.x):
        raise ValueError(
            f"The runs have shape {values.shape}, but x has {len(points.x)} points: they must be "
            f"(run, {len(points.x)}) or (run, {len(points.x)}, component)."
        )
    if values.ndim == 3 and components is None:
        components = list(range(values.shape[2]))
    return _without_gaps(Runs(np.atleast_3d(values), points, components, units))


def _flatten(runs: xr.DataArray) -> tuple[np.ndarray, pd.DataFrame]:
    space = [dim for dim in runs.dims[1:] if dim != "component"]
    if space == ["y", "x"]:
        space = ["x", "y"]
    names = [name for name in runs.coords if runs[name].ndim and set(runs[name].dims) <= set(space)]
    geographic = [name for name in names if geographic_axis(name)]
    names = geographic if len(geographic) == 2 else space if set(space) <= set(names) else []
    if not names or (names == space == ["point"]):
        raise ValueError(f"The runs have no positions along {space}: add coordinates, or pass x.")
    if len(space) > 2 and len(geographic) == 2:
        raise ValueError(
            f"The runs vary along {space}: select one map, or rename a dimension to 'component'."
        )
    grid = runs.isel({dim: 0 for dim in runs.dims if dim not in space})
    table = pd.DataFrame({name: runs[name].broadcast_like(grid).values.ravel() for name in names})
    table.attrs["units"] = runs[names[0]].attrs.get("units", "")
    return runs.values.reshape(len(runs), len(table), *runs.shape[1 + len(space) :]), table


def _without_gaps(runs: Runs) -> Runs:
    missing = ~np.isfinite(runs.values).all(axis=2)
    masked = missing.all(axis=0)
    failed = missing[:, ~masked].any(axis=1)
    values = runs.values[~failed][:, ~masked]
    if len(values) < 3 or values.shape[1] < 3:
        raise ValueError(
            f"{len(values)} complete runs on {values.shape[1]} points are too few for a covariance "
            "function: give at least three of each, free of NaN."
        )
    if not np.ptp(values, axis=0).any():
        raise ValueError("All runs are the same: vary the parameters from run to run.")
    if missing.any():
        warn(
            f"Dropped {masked.sum()} points that no run covers, and {failed.sum()} runs with "
            "missing values elsewhere."
        )
    return replace(runs, values=values, points=replace(runs.points, x=runs.points.x[~masked]))


def parameter_table(draws: Columns | xr.DataTree, forward: Forward) -> pd.DataFrame:
    """A row for each draw, from a table, a mapping (numbers stay fixed), or a fit."""
    if isinstance(draws, xr.DataTree):
        posterior, names = draws["posterior"].dataset, inspect.signature(forward).parameters
        draws = {name: np.ravel(posterior[name]) for name in names if name in posterior.data_vars}
    try:
        table = pd.DataFrame(draws).astype(float)
    except (TypeError, ValueError):
        raise ValueError(
            "draws must be a table with a column for each parameter, or a mapping from names to "
            "numbers and equally long arrays."
        ) from None
    if table.empty:
        raise ValueError("draws is empty: give a value of each parameter for each run.")
    for name, column in table.items():
        if not np.isfinite(column).all():
            raise ValueError(f"draws of {name!r} are not all finite: remove those draws.")
    return table


def evaluate(forward: Forward, x: np.ndarray, table: pd.DataFrame) -> np.ndarray:
    """Run f(x, **parameters), written in NumPy or PyTensor, at each row of the table."""
    rows = table.to_dict("records")
    try:
        inspect.signature(forward).bind(x, **rows[0])
    except TypeError as error:
        raise ValueError(
            f"The forward model cannot be called with x and {list(table)}: {error}."
        ) from None
    try:
        first = forward(x, **rows[0])
    except AttributeError:  # it uses methods that only symbolic values have
        first = None
    if first is None or hasattr(first, "owner"):
        values = _evaluate_graph(forward, x, table)
    else:
        values = np.array([first, *(forward(x, **row) for row in rows[1:])], dtype=float)
    if values.ndim not in (2, 3) or values.shape[1] != len(x):
        raise ValueError(
            f"The forward model returned shape {values.shape[1:]} for {len(x)} points: "
            f"it must return ({len(x)},) or ({len(x)}, component)."
        )
    return values


def _evaluate_graph(forward: Forward, x: np.ndarray, table: pd.DataFrame) -> np.ndarray:
    import pytensor.tensor as pt

    from ..core.graphs import graph_function

    symbols = {name: pt.dscalar(name) for name in table}
    try:
        output = forward(x, **symbols)
    except (AttributeError, TypeError):  # it uses x as a tensor
        output = forward(pt.as_tensor(x), **symbols)
    function = graph_function(list(symbols.values()), [output])
    return np.array([function(*map(np.asarray, row))[0] for row in table.to_numpy()], dtype=float)


def linear_terms(
    model: ArrayLike | Forward, covariance: ArrayLike, x: Positions | None, parameters: Named | None
) -> tuple[np.ndarray, np.ndarray]:
    """A and C_par, with their parameters in the same order."""
    if isinstance(covariance, pd.DataFrame):
        if set(covariance.index) != set(covariance.columns):
            raise ValueError("covariance must have the same names on its rows and its columns.")
        covariance = covariance.loc[covariance.columns]
    if callable(model):
        if x is None or parameters is None:
            raise ValueError("With a forward model, pass x= and parameters= to linearise about.")
        jacobian, matrix = _linearise(model, as_points(x).x, dict(parameters), covariance)
    else:
        if x is not None or parameters is not None:
            raise ValueError("x= and parameters= go with a forward model; a matrix needs neither.")
        if isinstance(model, pd.DataFrame) and isinstance(covariance, pd.DataFrame):
            if set(model) != set(covariance):
                raise ValueError(f"A has columns {list(model)}, but C has {list(covariance)}.")
            model = model[covariance.columns]
        jacobian = np.asarray(model, dtype=float)
        if jacobian.ndim not in (2, 3):
            raise ValueError(
                f"A has shape {jacobian.shape}; it must be (point, parameter) or "
                "(point, component, parameter)."
            )
        matrix = checked_covariance(covariance, jacobian.shape[-1:], "covariance")
    if not np.isfinite(jacobian).all():
        row = np.argwhere(~np.isfinite(jacobian))[0, 0]
        raise ValueError(f"The model's derivatives are not finite at point {row}: remove it.")
    return jacobian, matrix


def _linearise(
    forward: Forward, x: np.ndarray, parameters: dict[str, float], covariance: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    names = list(covariance if isinstance(covariance, pd.DataFrame) else parameters)
    if missing := [name for name in names if name not in parameters]:
        raise ValueError(f"covariance names {missing}: give their values in parameters=.")
    matrix = checked_covariance(covariance, (len(names),), "covariance")
    table = parameter_table(pd.DataFrame([parameters] * (2 * len(names))), forward)
    centre = table[names].to_numpy()[0]
    # Large enough to survive rounding, for a parameter that is known very well.
    steps = np.maximum(_STEP_IN_SD * np.sqrt(np.diagonal(matrix)), 1e-9 * np.abs(centre))
    table[names] += np.vstack([np.diag(steps), -np.diag(steps)])
    above, below = np.split(evaluate(forward, x, table), 2)
    return np.moveaxis(above - below, 0, -1) / np.where(steps > 0, 2 * steps, 1), matrix


def residual_and_errors(
    observed: ArrayLike | xr.Dataset,
    predicted: ArrayLike,
    model_covariance: ArrayLike,
    sd: ArrayLike | None,
    covariance: ArrayLike | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x_obs − x_mod, C_obs and C_mod, over the values that were observed."""
    look = None
    if isinstance(observed, xr.Dataset):
        look = observed.get("look")
        if sd is None and covariance is None:
            sd = observed.get("sd")
        observed = observed["value"]
    warn_if_units_differ(sd=sd, observed=observed)
    units = [getattr(each, "attrs", {}).get("units") for each in (observed, predicted)]
    if all(units) and units[0] != units[1]:
        raise ValueError(f"observed is in {units[0]} and predicted in {units[1]}: convert one.")
    observed, predicted = _values(observed, "observed"), _values(predicted, "predicted")
    check_size(predicted.size)
    if not np.isfinite(predicted).all():
        raise ValueError("predicted holds NaN or infinity: remove those points.")
    model = checked_covariance(model_covariance, predicted.shape, "model_covariance")
    if look is not None and predicted.shape == (len(observed), 3):
        unit = np.broadcast_to(look.transpose(..., "component"), predicted.shape)
        model = np.einsum("ia,iajb,jb->ij", unit, model.reshape(unit.shape * 2), unit)
        predicted = (unit * predicted).sum(axis=1)
    if observed.shape != predicted.shape:
        raise ValueError(
            f"observed has shape {observed.shape} and predicted {predicted.shape}: evaluate the "
            "model at the observed points."
        )

    present = ~np.isnan(observed).ravel()
    if not present.any() or np.isinf(observed).any():
        raise ValueError("observed must hold finite values, with NaN for any that are missing.")
    noise = _observation_covariance(sd, covariance, observed.shape, present)
    if not present.all():
        warn(f"Left out {np.sum(~present)} missing observations.")
    return (observed - predicted).ravel()[present], noise, model[np.ix_(present, present)]


def _values(values: object, name: str) -> np.ndarray:
    if isinstance(values, xr.DataArray) and "component" in values.dims:
        values = values.transpose(..., "component")
    try:
        return np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold numbers only: select the columns of values.") from None


def _observation_covariance(
    sd: ArrayLike | None, covariance: ArrayLike | None, shape: tuple[int, ...], present: np.ndarray
) -> np.ndarray:
    if (sd is None) == (covariance is None):
        raise ValueError("Give the observations' errors as either sd= or covariance=.")
    if covariance is not None:
        return checked_covariance(covariance, shape, "covariance")[np.ix_(present, present)]
    sd = _values(sd, "sd")
    if sd.size > 1 and sd.shape != shape:
        raise ValueError(f"sd has shape {sd.shape}: give one number, or the shape {shape}.")
    sd = np.broadcast_to(sd, shape)
    if (bad := np.argwhere(~(np.isfinite(sd) & (sd > 0)) & present.reshape(shape))).size:
        raise ValueError(f"sd is {sd[tuple(bad[0])]} at point {bad[0, 0]}: it must be positive.")
    return np.diag(sd.ravel()[present] ** 2)


def checked_covariance(covariance: ArrayLike, shape: tuple[int, ...], name: str) -> np.ndarray:
    """The covariance of an array of this shape, as a symmetric matrix over its flat values."""
    if isinstance(covariance, xr.DataArray) and set(covariance.dims) == set(DIMS):
        covariance = covariance.transpose(*DIMS)
    matrix, size = np.asarray(covariance, dtype=float), int(np.prod(shape))
    if matrix.shape not in (shape * 2, (size, size)):
        raise ValueError(f"{name} has shape {matrix.shape}; it must be {(size, size)}.")
    matrix = matrix.reshape(size, size)
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} holds NaN or infinity: give a finite covariance.")
    variance = np.diagonal(matrix)
    if (variance < 0).any():
        raise ValueError(f"{name} has a negative variance in row {variance.argmin()}.")
    # As correlations, so that values in very different units are checked alike.
    sd = np.sqrt(np.where(variance > 0, variance, 1))
    correlation = matrix / np.outer(sd, sd)
    if not np.allclose(correlation, correlation.T, atol=1e-6):
        raise ValueError(f"{name} is not symmetric: pass a covariance, not its factor.")
    correlation[np.diag_indices(size)] += 1e-6 * size
    try:
        np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"{name} is not positive semi-definite, so it is no covariance: check its correlations."
        ) from None
    return matrix


def check_size(values: int) -> None:
    if values > MOST_VALUES:
        raise ValueError(
            f"A dense covariance of {values:,} values takes {8e-9 * values**2:.1f} GB: "
            f"ask for at most {MOST_VALUES:,}, at the stations or on downsampled points."
        )


def labelled(
    values: ArrayLike, dims: Sequence[str], components: Components, name: str | None, units: str
) -> xr.DataArray:
    """Label the dimensions over components, or drop them for a scalar field."""
    array = xr.DataArray(values, dims=dims, name=name, attrs={"units": units})
    over_components = [dim for dim in dims if dim.endswith("component")]
    if components is None:
        return array.squeeze(over_components)
    return array.assign_coords(dict.fromkeys(over_components, components))


def squared(units: str) -> str:
    return f"({units})²" if units else ""
