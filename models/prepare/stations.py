"""Tables of stations: their columns, and rows that repeat a station.

Velocity files have a row for each change of a station's equipment. Those are one measurement.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..core.messages import as_floats, warn
from ..geo.sphere import EARTH_RADIUS_KM, unit_vectors

ERRORS_OF = {"east": "east_sd", "north": "north_sd", "rate": "sd"}  # rate is the vertical
_SAME_SITE_KM, _SAME_MARK_KM = 1.0, 0.01


def merged_repeats(stations: pd.DataFrame) -> pd.DataFrame:
    """Return a table of stations with one row for each, unless its attrs say not to merge.

    Rows are of one station if they have its name and site, or repeat its numbers.
    """
    if not stations.attrs.get("merge_repeats", True) or stations.empty:
        return stations
    numbers = stations.filter([*ERRORS_OF, *ERRORS_OF.values()])
    if numbers.shape[1] < 4:  # so few may agree by chance, unless the place does too
        numbers = numbers.assign(lon=stations["lon"].to_numpy(), lat=stations["lat"].to_numpy())
    lon, lat = _floats(stations[["lon", "lat"]]).T
    return merged(stations, station_labels(lon, lat, stations.get("name"), _floats(numbers)))


def station_labels(
    lon: np.ndarray,
    lat: np.ndarray,
    names: np.ndarray | pd.Series | None,
    values: np.ndarray | None = None,
    kinds: np.ndarray | None = None,
) -> np.ndarray:
    """Return each row's station, numbered in the order of their first rows.

    Rows of one site and kind belong to one station if they have the same name, or the same
    `values` (n, k). Rows without names do if they lie on one survey mark.
    """
    x = EARTH_RADIUS_KM * unit_vectors(lon, lat)
    rows = np.arange(len(lon))
    name = pd.Series(None if names is None else np.asarray(names), rows, "string").fillna("")
    radius = np.where(name == "", _SAME_MARK_KM, _SAME_SITE_KM)[:, None]
    kind = np.zeros(len(x)) if kinds is None else kinds
    links = [_first_in_cluster(x / radius, name, kind)]
    if values is not None:
        links.append(_first_in_cluster(x / _SAME_SITE_KM, *values.T, kind))
    return _component_labels(np.tile(rows, len(links)), np.concatenate(links), len(x))


def merged(stations: pd.DataFrame, labels: np.ndarray) -> pd.DataFrame:
    """Return a row for each label, with its rows' inverse-variance mean and no smaller an error."""
    first = np.unique(labels, return_index=True)[1]
    if len(first) == len(labels):
        return stations
    names = np.array(stations.get("name", stations.index), dtype=str)
    repeated = names[first[np.bincount(labels) > 1]].tolist()
    more = " and more" if len(repeated) > 5 else ""
    warn(
        f"Rows that repeat a station are not independent, so {len(labels):,} were merged into "
        f"{len(first):,}. They are of {repeated[:5]}{more}. If they "
        "are separate measurements, pass merge_repeats=False."
    )
    result = stations.iloc[first].copy()
    for role, error in ERRORS_OF.items():
        if role not in stations:
            continue
        sd = _floats(stations[error]) if error in stations else np.ones(len(labels))
        result[role], sd = _pooled(labels, _floats(stations[role]), sd)
        if error in stations:
            result[error] = sd
    return result


def _pooled(labels: np.ndarray, value: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each station's inverse-variance weighted means of the value and of the sd.

    A station's rows share their errors, so averaging them does not shrink the sd.
    """
    weights = np.where(np.isnan(value), 0, np.nan_to_num(sd, nan=1e100).clip(1e-100, 1e100) ** -2)
    total = np.bincount(labels, weights)
    weights = weights / np.where(total > 0, total, np.nan)[labels]
    value, sd = (np.bincount(labels, weights * np.where(weights, v, 0)) for v in (value, sd))
    return value, sd


def _first_in_cluster(x: np.ndarray, *keys: np.ndarray | pd.Series) -> np.ndarray:
    """Return the first row of each row's single-linkage cluster, among rows with equal keys.

    Rows are linked within a distance of about 1. They are binned first, so that the number of
    pairs grows only as that of the rows.
    """
    alone = np.where(np.isfinite(x).all(axis=1), -1, np.arange(len(x)))
    table = pd.DataFrame(dict(enumerate([*keys, alone])))
    group = table.groupby(list(table), dropna=False).ngroup().to_numpy()
    binned = np.column_stack([np.round(np.nan_to_num(x), 1), 2 * group])
    bins, bin_of = np.unique(binned, axis=0, return_inverse=True)
    i, j = KDTree(bins).query_pairs(1, output_type="ndarray").T
    cluster = _component_labels(i, j, len(bins))[bin_of]
    return np.unique(cluster, return_index=True)[1][cluster]


def _component_labels(i: np.ndarray, j: np.ndarray, size: int) -> np.ndarray:
    links = sparse.coo_array((np.ones(len(i)), (i, j)), shape=(size, size))
    return connected_components(links, directed=False)[1]


def _floats(columns: pd.DataFrame | pd.Series) -> np.ndarray:
    return as_floats(columns, "The stations' places, values and errors must be numbers.")
