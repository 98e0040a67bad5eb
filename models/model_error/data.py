"""Checks of the user's points, runs, observations and covariance matrices."""

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial.distance import cdist

from ..core.messages import warn
from ..core.types import Columns, Tensor
from ..emulation.ensembles import Ensemble
from ..geo.axes import geographic_axis
from ..geo.sphere import EARTH_RADIUS_KM, unit_vectors
from ..prepare.coordinates import compass_order
from ..prepare.covariances import covariance_of, matched_covariance, without_covariance
from ..prepare.labels import (
    TEXT,
    as_array,
    as_table,
    at_cells,
    cells_of,
    is_numbering,
    is_unnamed,
)
from ..prepare.measurements import flattened, measurements
from ..prepare.places import ground_positions, positions
from ..prepare.units import converted, factor, units_of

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
    labels: xr.Dataset = field(default_factory=xr.Dataset)  # along ``point``, to pair results by

    def distances(self) -> np.ndarray:
        """Return all pairwise distances: Euclidean on the plane, great-circle km on the sphere."""
        if not self.sphere:
            return cdist(self.x, self.x)
        vectors = unit_vectors(*self.x.T)
        return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(cdist(vectors, vectors) / 2, 1))


def as_points(x: Positions, sphere: bool | None = None) -> Points:
    """Check positions given as an array, a table, or the result of `observations`."""
    named = {geographic_axis(name): name for name in getattr(x, "columns", ())}
    if isinstance(x, pd.DataFrame) and {"lon", "lat"} <= set(named):
        x = x[[named["lon"], named["lat"]]]
    points = positions(x)
    names = points["axis"].values
    axes = tuple(map(str, names)) if names.dtype.kind in TEXT else ()
    if list(map(geographic_axis, axes)) in (["lon", "lat"], ["lat", "lon"]):
        points = points.isel(axis=compass_order(axes))
        axes, sphere = ("lon", "lat"), sphere is not False
    values, labels = points.values, labels_along(points, points.dims[0])
    if (bad := np.flatnonzero(~np.isfinite(values).all(axis=1))).size:
        raise ValueError(f"x is {values[bad[0]]} in row {bad[0]}: remove that point.")
    if not sphere:
        return Points(values, False, units_of(points) or "", axes, labels)
    if values.shape[1] != 2:
        raise ValueError(f"x has shape {values.shape}; on the sphere, give rows of (lon, lat).")
    if (bad := np.flatnonzero(np.abs(values[:, 1]) > 90)).size:
        raise ValueError(
            f"The latitude in row {bad[0]} is {values[bad[0], 1]:g}, beyond ±90: "
            "give longitude first, then latitude, in degrees."
        )
    return Points(values, True, "km", axes, labels)


def labels_along(array: xr.DataArray, dim: Hashable) -> xr.Dataset:
    """Return an array's coordinates along one dimension, renamed to lie along ``point``."""
    along = {k: x for k, x in array.coords.items() if x.dims == (dim,) and not is_numbering(x)}
    return xr.Dataset(
        coords={
            "point" if is_unnamed(k) else k: ("point", x.values, x.attrs) for k, x in along.items()
        }
    )


@dataclass(frozen=True)
class Runs:
    """An ensemble's values (run, point, component), with their points and units."""

    values: np.ndarray
    points: Points
    components: Components
    units: str = ""


def stored_runs(given: ArrayLike | Ensemble, x: Positions | None, sphere: bool | None) -> Runs:
    """Check runs given as an array with positions `x`, or as a DataArray with coordinates."""
    runs = as_array(given.outputs if isinstance(given, Ensemble) else given, "The runs")
    shape = runs.shape
    runs = runs.transpose("run", ..., missing_dims="ignore")
    if x is not None and runs.ndim == 3 and "component" not in runs.dims:
        runs = runs.rename({runs.dims[2]: "component"})
    components = runs["component"].values.tolist() if "component" in runs.dims else None
    runs = runs.transpose(..., "component") if components else runs.expand_dims("component", -1)
    if x is None:
        values, points = _flatten(runs, sphere)
    else:
        points, count = as_points(x, sphere), runs.shape[1]
        if runs.ndim != 3 or count != len(points.x):
            raise ValueError(
                f"The runs have shape {shape}, but x has {len(points.x)} points: they "
                f"must be (run, {len(points.x)}) or (run, {len(points.x)}, component)."
            )
        rows, run_points = positions(x)[:, 0], runs[0, :, 0]
        values = runs.values[:, cells_of(run_points, rows, "The runs")]
        if not points.labels.coords and not rows.coords:
            points = replace(points, labels=labels_along(run_points, run_points.dims[0]))
    return _without_gaps(Runs(values, points, components, units_of(runs) or ""))


def _flatten(runs: xr.DataArray, sphere: bool | None) -> tuple[np.ndarray, Points]:
    space = list(runs.dims[1:-1])
    names = [name for name in runs.coords if runs[name].ndim and set(runs[name].dims) <= set(space)]
    geographic = [name for name in names if geographic_axis(name)]
    if len(geographic) == 2:
        names = geographic
    elif set(space) <= set(names) and space != ["point"] and not any(map(is_unnamed, space)):
        names = [space[i] for i in compass_order(space) or range(len(space))]
    else:
        raise ValueError(f"The runs have no positions along {space}. Pass x, as (point, axis).")
    if len(space) > 2 and len(geographic) == 2:
        raise ValueError(
            f"The runs vary along {space}: select one map, or rename a dimension to 'component'."
        )
    cells = flattened(
        runs.isel({runs.dims[0]: 0, "component": 0}, drop=True).to_dataset(name="value")
    )
    units = units_of(cells[names[0]])
    columns = [
        cells[name]
        if geographic
        else converted(cells[name], units_of(cells[name]), units, str(name))
        for name in names
    ]
    x = xr.DataArray(
        np.column_stack(columns), cells.coords, ("point", "axis"), attrs={"units": units}
    )
    values = runs.values.reshape(len(runs), len(x), -1)
    return values, as_points(x.assign_coords(axis=list(map(str, names))), sphere)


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
    labels = runs.points.labels.isel(point=~masked, missing_dims="ignore")
    points = replace(runs.points, x=runs.points.x[~masked], labels=labels)
    return replace(runs, values=values, points=points)


def parameter_table(draws: Columns | xr.DataTree, forward: Forward) -> pd.DataFrame:
    """Return a row for each draw, from a table, a mapping (numbers stay fixed), or a fit."""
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


def evaluate(forward: Forward, points: Points, table: pd.DataFrame) -> np.ndarray:
    """Run f(x, **parameters), written in NumPy or PyTensor, at each row of the table."""
    rows, x = table.to_dict("records"), points.x
    if inspect.isfunction(forward) and forward.__module__.startswith("terracal.forward."):
        named = {"axis": list(points.axes)} if points.axes else {}
        x = ground_positions(
            xr.DataArray(x, named, ("point", "axis"), attrs={"units": points.units})
        )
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
) -> tuple[xr.DataArray, np.ndarray]:
    """Return the Jacobian A, and C_par with its parameters in the same order.

    A is (point, parameter) or (point, component, parameter).
    """
    if callable(model):
        if x is None or parameters is None:
            raise ValueError("With a forward model, pass x= and parameters= to linearise about.")
        jacobian, matrix = _linearise(model, as_points(x), dict(parameters), covariance)
    else:
        if x is not None or parameters is not None:
            raise ValueError("x= and parameters= go with a forward model; a matrix needs neither.")
        jacobian = as_array(model, "A")
        if jacobian.ndim not in (2, 3):
            raise ValueError(
                f"A has shape {jacobian.shape}; it must be (point, parameter) or "
                "(point, component, parameter)."
            )
        parameter_dims = {*getattr(covariance, "dims", ()), "parameter"} - {"point"}
        last = [dim for dim in jacobian.dims if dim in parameter_dims and not is_unnamed(dim)]
        jacobian = jacobian.transpose(..., *(last or jacobian.dims[-1:]))
        if "component" in jacobian.dims:
            jacobian = jacobian.transpose(..., "component", jacobian.dims[-1])
        names = jacobian[jacobian.dims[-1]].reset_coords(drop=True)
        template = xr.DataArray(np.zeros(names.size), names.coords, names.dims)
        matrix = matched_covariance(covariance, template, "covariance", definite=False)
    if not np.isfinite(jacobian).all():
        row = np.argwhere(~np.isfinite(jacobian.values))[0, 0]
        raise ValueError(f"The model's derivatives are not finite at point {row}: remove it.")
    return jacobian, matrix


def _linearise(
    forward: Forward, points: Points, parameters: dict[str, float], covariance: ArrayLike
) -> tuple[xr.DataArray, np.ndarray]:
    """Return the Jacobian by central differences, and C_par in the same order."""
    array = as_array(covariance, "covariance")
    is_named = array.ndim and array[array.dims[0]].dtype.kind in TEXT
    names = list(map(str, array[array.dims[0]].values if is_named else parameters))
    if missing := [name for name in names if name not in parameters]:
        raise ValueError(f"covariance names {missing}: give their values in parameters=.")
    template = xr.DataArray(np.zeros(len(names)), {"parameter": names})
    matrix = matched_covariance(covariance, template, "covariance", definite=False)
    table = parameter_table(pd.DataFrame([parameters] * (2 * len(names))), forward)
    centre = table[names].to_numpy()[0]
    # Large enough to survive rounding, for a parameter that is known very well.
    steps = np.maximum(_STEP_IN_SD * np.sqrt(np.diagonal(matrix)), 1e-9 * np.abs(centre))
    table[names] += np.vstack([np.diag(steps), -np.diag(steps)])
    above, below = np.split(evaluate(forward, points, table), 2)
    slopes = np.moveaxis(above - below, 0, -1) / np.where(steps > 0, 2 * steps, 1)
    dims = ("point", "component")[: slopes.ndim - 1]
    return xr.DataArray(slopes, points.labels.coords, (*dims, "parameter")), matrix


def residual_and_errors(
    observed: ArrayLike | xr.Dataset,
    predicted: ArrayLike,
    model_covariance: ArrayLike,
    sd: ArrayLike | None,
    covariance: ArrayLike | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return x_obs − x_mod, C_obs and C_mod, over the observed values and in their units."""
    if isinstance(observed, xr.Dataset | pd.DataFrame) and "value" in observed:
        table = as_table(observed, "observed")
        if sd is not None or covariance is not None:
            table = without_covariance(table).drop_vars("sd", errors="ignore")
    else:
        table = _components_last(observed, "observed").to_dataset(name="value")
    table_has_errors = bool({"sd", "covariance"} & set(table))
    if sum([sd is not None, covariance is not None, table_has_errors]) != 1:
        raise ValueError("Give the observations' errors as either sd= or covariance=.")
    model, value = _components_last(predicted, "predicted"), table["value"]
    check_size(model.size)

    # Each observation is a weighted sum of cells of the model: one cell, or a look's three.
    template, looks = value, xr.Variable((), 1.0)
    if "look" in table and model.ndim == value.ndim + 1 and model.shape[-1] == 3:
        order = compass_order(model[model.dims[-1]].values) or [0, 1, 2]
        names = {"component": model[model.dims[-1]].values[order]}
        template, looks = value.expand_dims(names, -1), table["look"].variable
    if model.size != template.size and (model.ndim < template.ndim or model.size == 1):
        raise ValueError(
            f"observed has shape {value.shape} and predicted {model.shape}: evaluate the model at "
            "the observed points."
        )
    numbers = np.arange(value.size).reshape(value.shape)
    table = table.assign(dim_cell=(value.dims, numbers))
    rows = measurements(table, "observed", sd=sd, covariance=covariance)
    cells = cells_of(model, template, "predicted").reshape(value.size, -1)[rows["dim_cell"].values]
    weights = at_cells(looks, template).reshape(value.size, -1)[rows["dim_cell"].values]
    if missing := int(value.isnull().sum()):
        warn(f"Left out {missing} missing observations.")

    used, cells = np.unique(cells, return_inverse=True)
    if not np.isfinite(model.values.ravel()[used]).all():
        raise ValueError(
            "predicted holds NaN or infinity where there are observations. Mask those."
        )
    is_used = np.isin(np.arange(model.size), used).reshape(model.shape)
    c_mod = matched_covariance(
        model_covariance, model.where(is_used), "model_covariance", definite=False
    )
    scale = factor(units_of(model), units_of(value), "predicted")
    starts = np.arange(0, cells.size + 1, cells.shape[1])
    operator = sparse.csr_array((scale * weights.ravel(), cells.ravel(), starts))
    if (c_obs := covariance_of(rows)) is None:
        c_obs = np.diag(rows["sd"].values ** 2)
    residual = rows["value"].values - operator @ model.values.ravel()[used]
    return residual, c_obs, operator @ c_mod @ operator.T


def _components_last(values: object, name: str) -> xr.DataArray:
    array = as_array(values, name)
    array = array if array.ndim else array.expand_dims("dim_0")
    return array.transpose(..., "component", missing_dims="ignore")


def check_size(values: int) -> None:
    if values > MOST_VALUES:
        raise ValueError(
            f"A dense covariance of {values:,} values takes {8e-9 * values**2:.1f} GB: "
            f"ask for at most {MOST_VALUES:,}, at the stations or on downsampled points."
        )


def labelled(
    values: ArrayLike,
    dims: Sequence[str],
    components: Components,
    name: str | None,
    units: str,
    points: xr.Dataset | None = None,
) -> xr.DataArray:
    """Label the dimensions over points and components. A scalar field has no components."""
    array = xr.DataArray(
        values, None if points is None else points.coords, dims, name, {"units": units}
    )
    if "point" in array.coords and "other_point" in dims:
        array = array.assign_coords(other_point=array["point"].values)
    over_components = [dim for dim in dims if dim.endswith("component")]
    if components is None:
        return array.squeeze(over_components)
    return array.assign_coords(dict.fromkeys(over_components, components))
