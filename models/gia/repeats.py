"""Rows that repeat one station, as velocity files do at each change of its equipment."""

import numpy as np
import pandas as pd

from ..prepare.stations import merged, stations_of
from .mesh.footprints import Footprints
from .tables import Measurements


def merge_repeats(measured: Measurements, named: bool) -> Measurements:
    """A row for each station. Its rows count as one measurement, so their errors do not shrink."""
    at, rows = measured.footprints, measured.is_station
    values = np.column_stack([measured.rate, measured.sd])[rows]
    names = measured.name[rows] if named else None
    labels = stations_of(at.lon[rows], at.lat[rows], names, values, at.width_km[rows])
    areas = [
        np.append(np.vstack(rings), [measured.rate[row], measured.sd[row]]).tobytes()
        for row, rings in at.regions.items()
    ]
    labels = np.append(labels, labels.max() + 1 + pd.factorize(np.array(areas, object))[0])
    table = pd.DataFrame({"name": measured.name, "rate": measured.rate, "sd": measured.sd})
    table = merged(table, labels)
    first, rate, sd = table.index.to_numpy(), table["rate"].to_numpy(), table["sd"].to_numpy()
    regions = {int(labels[row]): region for row, region in at.regions.items()}
    footprints = Footprints(at.lon[first], at.lat[first], at.width_km[first], regions)
    return Measurements(footprints, measured.name[first], rate, sd, len(first) - len(regions))
