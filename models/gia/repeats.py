"""Rows that repeat one station, as velocity files do at each change of its equipment."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..core.messages import warn
from ..geo.sphere import EARTH_RADIUS_KM, unit_vectors
from .mesh.footprints import Footprints
from .tables import Measurements

_SAME_SITE_KM, _SAME_MARK_KM = 1.0, 0.01


def merge_repeats(measured: Measurements, named: bool) -> Measurements:
    """A row for each station. Its rows count as one measurement, so their errors do not shrink."""
    labels = _stations_of(measured, named)
    first = np.unique(labels, return_index=True)[1]
    if len(first) == len(labels):
        return measured
    repeated = measured.name[first[np.bincount(labels) > 1]].tolist()
    warn(
        f"Rows that repeat a station are not independent, so {measured.stations:,} were merged "
        f"into {measured.stations - len(labels) + len(first):,}. They are of "
        f"{', '.join(map(repr, repeated[:5]))}{' and more' * (len(repeated) > 5)}. If they are "
        "separate measurements, pass merge_repeats=False."
    )
    weights = measured.sd**-2 / np.bincount(labels, measured.sd**-2)[labels]
    rate, sd = (np.bincount(labels, weights * x) for x in (measured.rate, measured.sd))
    at = measured.footprints
    regions = {int(labels[row]): region for row, region in at.regions.items()}
    footprints = Footprints(at.lon[first], at.lat[first], at.width_km[first], regions)
    return Measurements(footprints, measured.name[first], rate, sd, len(first) - len(regions))


def _stations_of(measured: Measurements, named: bool) -> np.ndarray:
    """Each row's station, numbered in the order of their first rows.

    Rows of one site are of one station if they have one name, or one rate and error. Without
    names, so are those on one mark.
    """
    at, count = measured.footprints, measured.stations
    x = EARTH_RADIUS_KM * unit_vectors(at.lon[:count], at.lat[:count])
    i, j = KDTree(x).query_pairs(_SAME_SITE_KM, output_type="ndarray").T
    name, rate, sd, width = (
        each[i] == each[j] for each in (measured.name, measured.rate, measured.sd, at.width_km)
    )
    one_mark = np.linalg.norm(x[i] - x[j], axis=1) < _SAME_MARK_KM
    same = width & ((name if named else one_mark) | (rate & sd))
    links = sparse.coo_array((same[same], (i[same], j[same])), shape=(len(at.lon),) * 2)
    return connected_components(links, directed=False)[1]
