"""A known covariance of errors: paired with its values, checked, and kept through a selection.

In a source, ``covariance`` has the dimensions (point, other_point). Selecting points drops only its
rows, so the coordinate ``covariance_column`` gives each point's label along ``other_point``.
``sd`` is kept beside it, for code that needs only the diagonal.
"""

from contextlib import suppress

import numpy as np
import xarray as xr

from .labels import as_array, cells_of, is_count
from .units import factor, squared, units_of

_COLUMN_DIM = "other_point"
_COLUMN_LABEL = "covariance_column"
_ROUNDING = 1e-4  # relative, as in a text file of five digits


def with_covariance(source: xr.Dataset, matrix: np.ndarray) -> xr.Dataset:
    """Return the source with this covariance between its points, in place of any other errors."""
    numbers = np.arange(source.sizes["point"])
    attrs = {"units": units} if (units := units_of(source["value"])) else {}
    sd = ("point", np.sqrt(np.diag(matrix)), attrs)
    source = without_covariance(source).assign(sd=sd, covariance=(("point", _COLUMN_DIM), matrix))
    return source.assign_coords({_COLUMN_DIM: numbers, _COLUMN_LABEL: ("point", numbers)})


def without_covariance(source: xr.Dataset) -> xr.Dataset:
    columns = set(source["covariance"].dims if "covariance" in source else ())
    spare = columns - set(source["value"].dims)
    return source.drop_vars(["covariance", _COLUMN_LABEL, _COLUMN_DIM, *spare], errors="ignore")


def covariance_of(source: xr.Dataset) -> np.ndarray | None:
    """Return a source's covariance between the points that it now has."""
    matrix = labelled_covariance(source)
    return None if matrix is None else matrix.values


def labelled_covariance(source: xr.Dataset) -> xr.DataArray | None:
    """Return the covariance between a source's present points, with its labels and units."""
    if "covariance" not in source or _COLUMN_LABEL not in source.coords:
        return source.get("covariance")
    return (
        source["covariance"]
        .sel({_COLUMN_DIM: source[_COLUMN_LABEL].values})
        .drop_vars([_COLUMN_DIM, _COLUMN_LABEL])
    )


def matched_covariance(
    given: object, like: xr.DataArray, name: str, *, definite: bool = True
) -> np.ndarray:
    """Return the covariance between the cells of ``like`` that are not NaN, in its units.

    Labelled rows are paired by label. Unlabelled ones are in the cells' order, with or without
    rows for the gaps.
    """
    array = as_array(given, name)
    present = like.notnull().values.ravel()
    array = array.expand_dims(["dim_0", "dim_1"]) if not array.ndim else array
    dims = sorted(array.dims, key=lambda dim: str(dim).startswith("other_"))
    rows, columns = dims[: len(dims) // 2], dims[len(dims) // 2 :]
    if all(f"other_{dim}" in columns for dim in rows):
        columns = [f"other_{dim}" for dim in rows]
    if array.ndim == 2 and is_count(array[rows[0]]) and not is_count(array[columns[0]]):
        rows, columns = columns, rows  # as in a file with only a header
    array = array.transpose(*rows, *columns)
    side = round(array.size**0.5)
    wrong_shape = ValueError(
        f"{name} has shape {array.shape}, but {like.size} points. It must be "
        f"{(like.size, like.size)}; for independent errors, give sd."
    )
    if array.shape[: len(rows)] != array.shape[len(rows) :]:
        raise wrong_shape
    for row, column in zip(rows, columns, strict=True):
        is_paired = row in array.coords and column in array.coords
        if is_paired and set(array[row].values) == set(array[column].values):
            order = cells_of(array[column].rename({column: row}), array[row], name)
            array = array.isel({column: order})
    labels = array.isel(dict.fromkeys(columns, 0), drop=True)
    is_labelled = not all(map(is_count, labels.coords.values()))
    can_pair = like.coords if labels.ndim >= like.ndim else set(labels.coords) & set(like.coords)
    if (labels.coords and labels.shape == like.shape) or (is_labelled and can_pair):
        cells = cells_of(labels, like, name)[present]
    elif side in (like.size, present.sum()):
        cells = np.flatnonzero(present) if side == like.size else np.arange(side)
    else:
        raise wrong_shape
    matrix = array.values.reshape(side, side)[np.ix_(cells, cells)]
    _check_covariance(matrix, name, cells, definite)
    return (matrix + matrix.T) * (_unit_factor(units_of(array), units_of(like), name) / 2)


def _unit_factor(given: str | None, value_units: str | None, name: str) -> float:
    with suppress(ValueError):  # arithmetic leaves a covariance marked with its values' units
        return factor(given, value_units, name) ** 2
    return factor(given, squared(value_units), name)


def _check_covariance(matrix: np.ndarray, name: str, rows: np.ndarray, definite: bool) -> None:
    """Refuse a matrix that is not symmetric and positive definite, or else semi-definite.

    The tests are on the correlation matrix, so that values of very different sizes count alike.
    """

    def refuse(bad: np.ndarray, remedy: str) -> None:
        if bad.any():
            i, j = np.argwhere(bad)[0]
            raise ValueError(f"{name}[{rows[i]}, {rows[j]}] = {matrix[i, j]:g}. {remedy}")

    variance = np.diag(matrix)
    refuse(~np.isfinite(matrix), "It must be finite.")
    refuse(np.diag(variance <= 0 if definite else variance < 0), "Its variances must be positive.")
    sd = np.sqrt(np.where(variance > 0, variance, 1))
    correlation = matrix / sd / sd[:, None]
    refuse(
        abs(correlation - correlation.T) > _ROUNDING,
        "So it is not symmetric. If this is one triangle, fill in the other; if it is a Cholesky "
        "factor L, give L @ L.T.",
    )
    correlation[np.diag_indices(len(sd))] += 0 if definite else 1e-6 * len(sd)
    try:
        np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"{name} is not positive {'' if definite else 'semi-'}definite: as a correlation "
            f"matrix, its least eigenvalue is {np.linalg.eigvalsh(correlation)[0]:.2g}. Drop "
            "repeated points, or add the white noise's variance to the diagonal."
        ) from None
