"""The output at the calibrated inputs, on the simulator's grid or at a table of points."""

from typing import cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..core.parameters import Parameters
from ..emulation.projection import Projection
from ..prepare.places import as_places, columns_of
from ..simulator.likelihood import SimulatorData, SimulatorObservations
from ..simulator.predict import in_units, merge_records, moments, points_of
from ..simulator.readings import FixedReading, State
from ..simulator.records import Record

type PointTable = pd.DataFrame | dict[str, ArrayLike]


def projection_of(record: Record) -> Projection:
    """Return the emulator's projection onto the observations, in the order given."""
    return cast(Projection, record.reading.stack)


def predict_output(
    data: SimulatorData,
    parameters: Parameters,
    fit: xr.DataTree,
    points: PointTable | None,
    draws: int,
) -> xr.Dataset | dict[str, xr.Dataset]:
    states_by_record = SimulatorObservations(data, parameters).states_by_record(fit, draws)
    results = {}
    for record, states, record_points in points_of(data.records, states_by_record, points):
        if record_points is None:
            results[record.key] = on_grid(record, states)
        else:
            results[record.key] = _at_points(record, states, record_points)
    return merge_records(results)


def on_grid(record: Record, states: list[State]) -> xr.Dataset:
    grid = record.surrogate.grid
    valid = grid.valid.ravel()
    result = xr.Dataset()
    cells = {name: column[valid] for name, column in grid.columns().items()}
    reading = FixedReading(record.surrogate, cells, valid.sum())
    for name, values in in_units(record, moments(record, states, reading)).items():
        field = np.zeros(valid.size)
        field[valid] = values
        result[name] = grid.label(field.reshape(grid.valid.shape))
    return result


def _at_points(record: Record, states: list[State], points: object) -> xr.Dataset:
    grid = record.surrogate.grid
    places = as_places(points, "points", grid.template, grid.axes())
    columns, count = columns_of(places, grid.template), places.sizes["point"]
    fields = moments(record, states, FixedReading(record.surrogate, columns, count))
    return xr.Dataset(
        {name: ("point", values, grid.attrs) for name, values in in_units(record, fields).items()},
        {name: ("point", columns[name]) for name in grid.axes() if name in columns},
    )
