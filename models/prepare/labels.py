"""Users' arrays and tables as xarray objects, paired by label and by dimension name.

What has no labels is paired by position. A dimension that the user did not name is ``dim_0``,
``dim_1`` and so on, as in xarray.
"""

import re
from collections.abc import Hashable, Mapping
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from ..core.messages import as_floats
from ..geo.axes import geographic_axis
from .coordinates import in_terms_of, synonyms
from .units import converted, units_of

TEXT = "OSTU"  # the kinds of dtype that hold labels
ROW_NUMBERS = {"dim_row", "dim_cell", "index"}  # coordinates that only number the rows


def labelled(given: object) -> xr.DataArray:
    """Return any array with its labels as coordinates, its attributes, and NaN where masked."""
    if isinstance(given, xr.DataArray):
        return unstacked(given)
    if isinstance(given, Mapping):
        are_columns = any(np.ndim(column) for column in given.values())
        given = pd.DataFrame(given) if are_columns else pd.Series(given)
    if not isinstance(given, pd.Series | pd.DataFrame):
        return xr.DataArray(np.ma.asanyarray(given) if isinstance(given, list | tuple) else given)
    dims: list[str] = []
    coords: dict[Hashable, tuple[str, np.ndarray]] = {}
    for i, axis in enumerate(given.axes):
        dim = axis.name if isinstance(axis.name, str) else f"dim_{i}"
        dims.append(f"other_{dim}" if dim in dims else dim)  # as in a covariance
        if axis.nlevels > 1 and all(axis.names):
            levels = {n: (dims[i], axis.get_level_values(n).to_numpy()) for n in axis.names}
            coords = levels | coords
        else:
            coords[dims[i]] = dims[i], axis.to_flat_index().to_numpy()
    return xr.DataArray(given.to_numpy(), coords, dims, attrs=given.attrs)


def unstacked[T: (xr.DataArray, xr.Dataset)](given: T) -> T:
    """Turn the levels of any MultiIndex into plain coordinates."""
    stacked = [dim for dim in given.dims if isinstance(given.indexes.get(dim), pd.MultiIndex)]
    return given.reset_index(stacked) if stacked else given


def as_array(given: object, name: str) -> xr.DataArray:
    """Return a labelled copy in floats, with NaN for whatever is masked or missing."""
    if isinstance(given, xr.Dataset):
        if len(given.data_vars) != 1:
            raise ValueError(f"{name} has the variables {list(given.data_vars)}. Select one.")
        (given,) = given.data_vars.values()
    try:
        array = labelled(given)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers, in rows of one length ({error}).") from None
    if array.dtype.kind in "cmM":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}. Convert it first.")
    values = array.values
    values = np.where(pd.isna(values), np.nan, values) if values.dtype == object else values
    return array.copy(deep=False, data=as_floats(values, f"{name} must hold numbers."))


def as_table(given: object, name: str, measured: tuple[str, ...] = ("value", "sd")) -> xr.Dataset:
    """Return a DataFrame, a Dataset or a dict of columns as a Dataset.

    A DataFrame's ``attrs["units"]`` are those of its ``measured`` columns alone.
    """
    if isinstance(given, xr.Dataset):
        return unstacked(given)
    if not isinstance(given, Mapping | pd.DataFrame):
        raise ValueError(
            f"{name} must be a table (a DataFrame, a Dataset or a dict of columns), not a "
            f"{type(given).__name__}."
        )
    columns = {}
    for key, column in given.items():
        if isinstance(column, list | tuple) and any(np.ndim(x) or x is None for x in column[:1]):
            column = np.fromiter(column, object)  # such as polygons
        columns[str(key)] = labelled(column)
        if isinstance(column, pd.Series) and str(key).strip().lower() not in measured:
            columns[str(key)].attrs = {}
    longest = max(columns.values(), key=lambda x: (x.size * x.ndim, len(x.coords)), default=None)
    rows = longest if longest is not None and longest.ndim else xr.DataArray([0])
    rows = xr.DataArray(np.zeros(rows.shape), rows.coords, rows.dims)
    rows = rows.rename(dim_0="dim_row") if rows.dims == ("dim_0",) else rows
    variables = {key: paired(x, rows, f"Column {key!r} of {name}") for key, x in columns.items()}
    coords = {key: x.variable for key, x in rows.coords.items() if key not in variables}
    return xr.Dataset(variables, coords, getattr(given, "attrs", {}))


def matched(given: object, like: xr.DataArray, name: str) -> xr.Variable:
    """Return the numbers that belong to each cell of ``like``, in its units if it has any."""
    variable = paired(as_array(given, name), like, name)
    units = units_of(like)
    values = converted(variable.values, units_of(variable), units, name)
    return xr.Variable(like.dims, values, {"units": units} if units else {})


def paired(array: xr.DataArray, like: xr.DataArray, name: str) -> xr.Variable:
    """Return the entry of ``array`` that belongs to each cell of ``like``."""
    values = array.values.ravel()[cells_of(array, like, name)]
    return xr.Variable(like.dims, values.reshape(like.shape), array.attrs)


def cells_of(array: xr.DataArray, like: xr.DataArray, name: str) -> np.ndarray:
    """Return the flat index into ``array`` of each cell of ``like``.

    ``array`` is broadcast along dimensions that it lacks, and may have labels to spare. It needs
    none for the gaps of ``like``, whose indices are then arbitrary.
    """
    shape = array.shape
    array = _align_names(array, like, name)
    keys = _join_keys(array, like)
    if all(array[key].variable.identical(like[key].variable) for key in keys):
        keys = []
    for dim in set(array.dims) - {dim for key in keys for dim in array[key].dims}:
        if array.sizes[dim] not in (like.sizes.get(dim), 1):
            raise ValueError(
                f"{name} has shape {shape}, for values of shape {like.shape}. Give one number, or "
                "one for each."
            )
    if not keys:
        cells = xr.Variable(array.dims, np.arange(array.size).reshape(array.shape)).squeeze()
        return at_cells(cells, like)
    indices = _join(array, like, keys)
    unmatched = np.flatnonzero((indices < 0) & like.notnull().values.ravel())
    if unmatched.size:
        cell = unmatched[0]
        place = ", ".join(f"{_describe_key(k)} {at_cells(like[k], like)[cell]}" for k in keys)
        raise ValueError(
            f"{name} has no single entry for {place}. Give both the same labels, each once; or "
            "pass its .values, to pair them by position."
        )
    return indices


def at_cells(array: xr.DataArray | xr.Variable, field: xr.DataArray) -> np.ndarray:
    """Broadcast an array that has some of a field's dimensions to the field, and flatten it."""
    return xr.as_variable(array).set_dims(dict(field.sizes)).values.ravel()


def as_text(labels: np.ndarray) -> np.ndarray:
    return np.array(list(map(str, labels)), object)


def is_unnamed(dim: Hashable) -> bool:
    return str(dim).startswith("dim_") or dim == "index"


def is_count(labels: xr.DataArray) -> bool:
    """Tell whether labels are 0, 1, 2, ... or 1, 2, 3, ..., which may only number the rows."""
    x = labels.values
    return x.ndim == 1 and x.dtype.kind in "iu" and set(x[:1]) <= {0, 1} and (np.diff(x) == 1).all()


def is_numbering(labels: xr.DataArray) -> bool:
    """Tell whether labels are only the 0, 1, 2, ... that pandas gives by default."""
    return is_unnamed(labels.name) and is_count(labels) and labels.values[0] == 0


def _describe_key(key: Hashable) -> str:
    return "the label" if is_unnamed(key) else f"{key} ="


def _join_keys(array: xr.DataArray, like: xr.DataArray) -> list[Hashable]:
    """List the coordinates to join on: those that both have, but for incomparable row numbers."""

    def is_comparable(labels: xr.DataArray, other: xr.DataArray) -> bool:
        if not (is_count(labels) or is_count(other)):
            return bool(labels.ndim and other.ndim)
        if (
            labels.dtype.kind in TEXT
            or other.dtype.kind in TEXT
            or not (labels.ndim and other.ndim)
        ):
            return False
        return labels.name != "point" or labels.size != other.size or bool(labels.isin(other).all())

    return [k for k in array.coords if k in like.coords and is_comparable(array[k], like[k])]


def _align_names(array: xr.DataArray, like: xr.DataArray, name: str) -> xr.DataArray:
    """Give ``array`` the names of ``like``, for dimensions that are unnamed or named otherwise."""
    array = array.drop_vars([key for key, x in array.coords.items() if not x.ndim])
    array = array.rename(synonyms({*array.dims, *array.coords}, {*like.dims, *like.coords}))
    named = [key for key in _join_keys(array, like) if not is_unnamed(key)]
    common_dims = {dim for dim in array.dims if dim in like.dims and not is_unnamed(dim)}

    def unpaired_dims(x: xr.DataArray) -> list[Hashable]:
        paired_dims = common_dims.union(*(x[key].dims for key in named))
        return [dim for dim in x.dims if dim not in paired_dims]

    unpaired, free = unpaired_dims(array), unpaired_dims(like)
    coords = {key: array[key].variable for key in named}
    dims = {}
    for dim in reversed(unpaired):  # as NumPy broadcasts
        if free:
            dims[dim], labels = _match_dimension(array, dim, like, free, name)
            free.remove(dims[dim])
            coords |= labels

    def renamed(old: tuple[Hashable, ...]) -> list[Hashable]:
        return [dims.get(dim, f"spare_{dim}" if dim in unpaired else dim) for dim in old]

    renamed_coords = {key: (renamed(x.dims), x.values, x.attrs) for key, x in coords.items()}
    return xr.DataArray(array.data, renamed_coords, renamed(array.dims))


def _match_dimension(
    array: xr.DataArray, dim: Hashable, like: xr.DataArray, free: list[Hashable], name: str
) -> tuple[Hashable, dict[Hashable, xr.Variable]]:
    """Choose the dimension of ``like`` that ``dim`` stands for, and any labels to pair them by."""
    size = array.sizes[dim]
    partner = next((d for d in reversed(free) if like.sizes[d] == size), free[-1])
    array_labels = [x for x in array.coords.values() if x.dims == (dim,) and not is_count(x)]
    like_labels = [x for x in like.coords.values() if x.ndim == 1 and x.dims[0] in free]
    pairs = [
        (labels, wanted)
        for labels, wanted in product(array_labels, like_labels)
        if labels.name == dim or (wanted.name in free and not is_count(wanted))
        if size == wanted.size or not is_count(wanted)
    ]
    for labels, wanted in sorted(pairs, key=lambda pair: pair[1].name != partner):
        if _covers(labels, wanted):
            return wanted.dims[0], {wanted.name: labels.variable}
    if dim not in array.coords or partner not in like.coords or is_count(like[partner]):
        return partner, {}
    labels, wanted = array[dim], like[partner]
    are_headers = dim == "dim_1" and {labels.dtype.kind, wanted.dtype.kind} <= set(TEXT)
    if are_headers and size == wanted.size and not set(labels.values) & set(wanted.values):
        return partner, {partner: xr.Variable([dim], _match_headers(labels.values, wanted.values))}
    if is_count(labels) and size == wanted.size:
        if not _covers(labels, wanted):
            return partner, {}
        if labels[0] == 0:
            raise ValueError(
                f"{name} is numbered 0, 1, 2, ..., and what it belongs to is in the order "
                f"{', '.join(map(str, wanted.values[:4]))}, ..., so they could pair by label or by "
                "position. Say which: .sort_index() on that table pairs them by label, and "
                ".reset_index(drop=True) by position."
            )
    return partner, {partner: labels.variable}


def _match_headers(columns: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Match columns such as east_sd to the wanted labels in their names, or else in order."""
    matches = [
        [x for x in wanted if str(x) in re.split(r"[\W_]", str(column))] for column in columns
    ]
    rest = iter([x for x in wanted if [x] not in matches])
    return np.array([x[0] if len(x) == 1 else next(rest) for x in matches], wanted.dtype)


def _covers(labels: xr.DataArray, wanted: xr.DataArray) -> bool:
    """Tell whether the ``wanted`` labels are distinct, and all among ``labels``."""
    try:
        label_codes, wanted_codes = _codes(labels, wanted)
    except ValueError:  # times or units that cannot be compared
        return False
    return (
        np.isin(wanted_codes.values, label_codes.values).all().item()
        and int(wanted_codes.max()) + 1 == wanted.size
    )


def _codes(labels: xr.DataArray, wanted: xr.DataArray) -> tuple[xr.Variable, xr.Variable]:
    """Factorise both by the distinct ``wanted`` labels, allowing for rounding. Others get −1."""
    both = [in_terms_of(x, wanted).ravel() for x in (labels, wanted)]
    kinds = {x.dtype.kind for x in both}
    options = {}
    if kinds & set(TEXT) or (len(kinds) > 1 and kinds & set("mM")):
        both = [as_text(x) for x in both]
    distinct = pd.Index(np.unique(both[1])).dropna()
    if "f" in kinds and kinds <= set("iuf") and len(distinct):
        steps = np.diff(distinct)
        largest = np.abs(distinct).max()
        rounding = max(2 * np.finfo(x.dtype).eps * largest for x in both if x.dtype.kind == "f")
        tolerance = max(rounding, np.median(steps) / 100 if len(steps) else 1e-6 * largest)
        distinct = distinct.astype(float)
        options = {"method": "nearest", "tolerance": tolerance}
    label_codes, wanted_codes = (
        xr.Variable(given.dims, distinct.get_indexer(pd.Index(x), **options).reshape(given.shape))
        for given, x in zip((labels, wanted), both, strict=True)
    )
    return label_codes, wanted_codes


def _join(array: xr.DataArray, like: xr.DataArray, keys: list[Hashable]) -> np.ndarray:
    """Return the flat index into ``array`` of each cell of ``like`` by a join, or −1 for none.

    The join is on the most specific coordinates, and on more only while its keys are not unique.
    """

    def rank(key: Hashable) -> int:
        if key in array.dims and key in like.dims:
            return 3 if is_count(array[key]) and (is_unnamed(key) or key == "point") else 0
        return 0 if like[key].dtype.kind in TEXT else 1 if geographic_axis(key) else 2

    tiers = [[_codes(array[k], like[k]) for k in keys if rank(k) == i] for i in range(4)]
    in_both = [dim for dim in array.dims if array.sizes[dim] == like.sizes.get(dim)]
    positions = {dim: (xr.Variable([dim], np.arange(array.sizes[dim])),) * 2 for dim in in_both}
    labelled_dims = {dim for key in keys for dim in array[key].dims}
    used = [pair for dim, pair in positions.items() if dim not in labelled_dims]
    for tier in filter(None, [*tiers, list(positions.values())]):
        used += tier
        array_keys = pd.MultiIndex.from_arrays([at_cells(codes, array) for codes, _ in used])
        cells = np.flatnonzero(np.all([at_cells(codes, array) >= 0 for codes, _ in used], axis=0))
        if array_keys[cells].is_unique:
            like_keys = pd.MultiIndex.from_arrays([at_cells(codes, like) for _, codes in used])
            return np.append(cells, -1)[array_keys[cells].get_indexer(like_keys)]
    return np.full(like.size, -1)
