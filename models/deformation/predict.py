"""Posterior predictions of the warped field, and leave-one-run-out validation."""

import numpy as np
import pandas as pd
import xarray as xr

from ..core.parallel import Executor
from ..core.parameters import Parameters
from ..emulation.stencils import is_time
from ..simulator.likelihood import SimulatorObservations
from ..simulator.predict import in_units, merge_records, moments, points_of
from ..simulator.readings import State
from .data import DeformationData, WarpedRecord
from .maps import WarpedReading, time_steps
from .parameters import DELAY, fixed_biases
from .registration.inputs import read_points


def predict_field(
    data: DeformationData, parameters: Parameters, fit: xr.DataTree, points: object, draws: int
) -> xr.Dataset | dict[str, xr.Dataset]:
    states_by_record = SimulatorObservations(data, parameters).states_by_record(fit, draws)
    fields, moves = {}, {}
    for record, states, record_points in points_of(data.records, states_by_record, points):
        reading, places = _reading(record, record_points)
        fields[record.key] = _labelled(reading, field_moments(record, states, reading), places)
        if record.key.event not in moves:
            moves[record.key.event] = _labelled(reading, _moves(data, states, reading), places)
    result = merge_records(fields)
    if isinstance(result, dict):
        return {event: dataset.assign(moves[event]) for event, dataset in result.items()}
    return result.assign(moves[None])


def grid_reading(record: WarpedRecord, steps: np.ndarray) -> WarpedReading:
    """Return a reading of every node of the grid, at each of the ascending `steps`."""
    nodes = record.emulator.unit_grid.nodes
    where = np.tile(nodes, (len(steps), 1)), np.repeat(steps, len(nodes))
    return WarpedReading(record.emulator, record.scene.spline, *where)


def mean_warp(states: list[State]) -> np.ndarray:
    """Return the coefficients (time, landmark, 2), averaged over the draws."""
    return np.mean([state.coefficients for state in states], axis=0)


def field_moments(
    record: WarpedRecord, states: list[State], reading: WarpedReading
) -> dict[str, np.ndarray]:
    """Return means and sds in the user's units. ``simulated`` has no warp and no biases."""
    fields = in_units(record, moments(record, states, reading))
    fields.pop("simulated_sd", None)
    modes = np.mean([record.at(state).loadings for state in states], axis=0)
    simulated = reading.fields(reading.under_warp(), modes)[np.argsort(reading.order)]
    return fields | {"simulated": record.surrogate.transform.inverse(simulated)}


def _reading(record: WarpedRecord, points: object) -> tuple[WarpedReading, np.ndarray | None]:
    """Return a reading at the points, and their positions (n, 2), which are None for the grid."""
    emulator = record.emulator
    if points is None:
        return grid_reading(record, np.arange(len(emulator.times))), None
    table = read_points(points, emulator.template, emulator.plane, "points", emulator.time)
    places = table["x"].values
    steps = time_steps(table, emulator, "points")
    reading = WarpedReading(emulator, record.scene.spline, emulator.frame.to_unit(places), steps)
    return reading, places


def _moves(
    data: DeformationData, states: list[State], reading: WarpedReading
) -> dict[str, np.ndarray]:
    emulator = reading.emulator
    coefficients = mean_warp(states)
    moves = np.empty(reading.points.shape)
    for step in np.unique(reading.steps):
        rows = reading.steps == step
        start = reading.points[rows]
        end = reading.spline.unwarp(coefficients[step], start)
        moves[rows] = (end - start) * emulator.frame.extent
    columns = {"move_x": moves[:, 0], "move_y": moves[:, 1]}
    if data.options.time_warp:
        lag = emulator.unit_times - np.mean([state.when for state in states], axis=0)
        columns[DELAY] = lag[reading.steps] * np.ptp(emulator.numeric_times)
    return {name: values[np.argsort(reading.order)] for name, values in columns.items()}


def _labelled(
    reading: WarpedReading, columns: dict[str, np.ndarray], places: np.ndarray | None
) -> xr.Dataset:
    emulator = reading.emulator
    plane, template = emulator.plane, emulator.template
    if places is None:
        result = xr.Dataset({name: emulator.label(values) for name, values in columns.items()})
    else:
        unsort = np.argsort(reading.order)
        x, y = places.T
        result = xr.Dataset({name: ("point", values) for name, values in columns.items()})
        result.coords.update({plane.x: ("point", x), plane.y: ("point", y)})
        if emulator.time:
            result.coords[emulator.time] = "point", emulator.times[reading.steps[unsort]]
    axis_of = {"move_x": plane.x, "move_y": plane.y, DELAY: emulator.time}
    for name in columns:
        source = template[axis_of[name]] if name in axis_of else template
        units = "days" if is_time(source.values) else source.attrs.get("units")
        result[name].attrs = {"units": units} if units else {}
    return result


def leave_one_run_out(
    data: DeformationData, parameters: Parameters, executor: Executor
) -> pd.DataFrame:
    data.require_the_papers_data("leave_one_run_out")
    (record,) = data.records
    beta0, beta1 = fixed_biases(parameters)
    biases = beta0 or 0.0, beta1 or 1.0
    emulator, reading = record.emulator, record.reading
    modes = emulator.stack.loadings[0].left_out_mode_moments()[0]
    warps = record.scene.run_warps(biases, executor).leave_one_out()[0]
    warps = warps.reshape(*warps.shape[:2], -1, 2)
    everywhere = grid_reading(record, np.arange(len(emulator.times)))
    on_grid, unwarped = everywhere.under_warp(), reading.under_warp()

    def misfit(field: np.ndarray) -> float:
        return np.sqrt(np.mean((record.values - biases[0] - biases[1] * field) ** 2))

    rows = []
    for run, predicted, warp in zip(emulator.runs, modes, warps, strict=True):
        error = run.ravel() - everywhere.fields(on_grid, predicted)
        row = {"run - emulator": np.sqrt(np.nanmean(error**2))}
        row["observed - run"] = misfit(emulator.sample(run, reading.points, reading.steps))
        row["observed - emulator"] = misfit(reading.fields(unwarped, predicted))
        row["observed - warped emulator"] = misfit(
            reading.fields(reading.under_warp(warp), predicted)
        )
        rows.append(row)
    return pd.DataFrame(rows, index=emulator.surrogate.ensembles[0].inputs.index.rename("run"))
