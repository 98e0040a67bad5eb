"""Tables of stations: their columns, and rows that repeat a station.

Velocity files have a row for each change of a station's equipment. Those are one measurement.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..core.messages import warn
from ..geo.sphere import EARTH_RADIUS_KM, unit_vectors

ERRORS_OF = {"east": "east_sd", "north": "north_sd", "rate": "sd"}  # rate is the vertical
_SAME_SITE_KM, _SAME_MARK_KM = 1.0, 0.01


def stations_of(
    lon: np.ndarray,
    lat: np.ndarray,
    names: np.ndarray | None,
    values: np.ndarray | None = None,
    kinds: np.ndarray | None = None,
) -> np.ndarray:
    """Each row's station, numbered in the order of their first rows.

    Rows of one site and kind are of one station if they have one name, or the same `values`
    (n, k). Without names, so are those on one mark.
    """
    x = EARTH_RADIUS_KM * unit_vectors(lon, lat)
    i, j = KDTree(x).query_pairs(_SAME_SITE_KM, output_type="ndarray").T
    one_mark = np.linalg.norm(x[i] - x[j], axis=1) < _SAME_MARK_KM
    same = one_mark if names is None else names[i] == names[j]
    if values is not None:
        same |= np.isclose(values[i], values[j], rtol=0, atol=0, equal_nan=True).all(axis=1)
    if kinds is not None:
        same &= kinds[i] == kinds[j]
    links = sparse.coo_array((same[same], (i[same], j[same])), shape=(len(x), len(x)))
    return connected_components(links, directed=False)[1]


def pooled(labels: np.ndarray, value: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each station's weighted means of both. Its errors are shared, so they do not shrink."""
    weights = np.where(np.isnan(value), 0, np.maximum(sd, 1e-100) ** -2)
    total = np.bincount(labels, weights)
    weights = weights / np.where(total > 0, total, np.nan)[labels]
    value, sd = (np.bincount(labels, weights * np.nan_to_num(each)) for each in (value, sd))
    return value, sd


def announce_merged(labels: np.ndarray, names: np.ndarray) -> None:
    warn(
        f"Rows that repeat a station are not independent, so {len(labels):,} were merged into "
        f"{labels.max() + 1:,}. They are of {_repeated(labels, names)}. If they are separate "
        "measurements, pass merge_repeats=False."
    )


def warn_of_repeats(source: str, stations: pd.DataFrame) -> None:
    measured = stations.filter([*ERRORS_OF, *ERRORS_OF.values()])
    are_many = measured.shape[1] >= 4  # fewer numbers may agree by chance
    names = np.array(stations.get("name", stations.index), dtype=str)
    labels = stations_of(
        stations["lon"].to_numpy(float),
        stations["lat"].to_numpy(float),
        names if "name" in stations else None,
        measured.to_numpy(float) if are_many else None,
    )
    if labels.max() + 1 < len(labels):
        warn(
            f"The {len(labels):,} rows of {source!r} seem to be of {labels.max() + 1:,} stations: "
            f"{_repeated(labels, names)} came again, by name or with the same numbers. Each row "
            "counts as independent, so intervals will be too narrow. Keep one row of each."
        )


def _repeated(labels: np.ndarray, names: np.ndarray) -> str:
    first = np.unique(labels, return_index=True)[1]
    repeated = names[first[np.bincount(labels) > 1]].tolist()
    return ", ".join(map(repr, repeated[:5])) + " and more" * (len(repeated) > 5)
