"""What a fit implies: the warped field, and runs that are left out."""

import numpy as np
import pandas as pd
import xarray as xr

from ..core.parallel import Executor
from ..core.parameters import Parameters
from ..emulation.stencils import is_time
from ..simulator.likelihood import SimulatorObservations
from ..simulator.predict import gathered, in_units, moments, points_of
from ..simulator.readings import State
from .data import DeformationData, WarpedRecord
from .maps import WarpedReading, time_steps
from .parameters import DELAY, fixed_biases
from .registration.inputs import read_points


def predict_field(
    data: DeformationData, parameters: Parameters, fit: xr.DataTree, points: object, draws: int
) -> xr.Dataset | dict[str, xr.Dataset]:
    histories = SimulatorObservations(data, parameters).histories(fit, draws)
    fields, moves = {}, {}
    for record, states, own in points_of(data.records, histories, points):
        at, places = _reading(record, own)
        fields[record.key] = _labelled(at, field_moments(record, states, at), places)
        if record.key.event not in moves:
            moves[record.key.event] = _labelled(at, _moves(data, states, at), places)
    result = gathered(fields)
    if isinstance(result, dict):
        return {event: own.assign(moves[event]) for event, own in result.items()}
    return result.assign(moves[None])


def grid_reading(record: WarpedRecord, steps: np.ndarray) -> WarpedReading:
    """Every node of the grid, at each of the ascending `steps`."""
    nodes = record.emulator.unit_grid.nodes
    where = np.tile(nodes, (len(steps), 1)), np.repeat(steps, len(nodes))
    return WarpedReading(record.emulator, record.scene.spline, *where)


def mean_warp(states: list[State]) -> np.ndarray:
    """The coefficients (time, landmark, 2), averaged over the draws."""
    return np.mean([state.coefficients for state in states], axis=0)


def field_moments(
    record: WarpedRecord, states: list[State], at: WarpedReading
) -> dict[str, np.ndarray]:
    """In the user's units. Here ``simulated`` is without the warp and the biases."""
    fields = in_units(record, moments(record, states, at))
    fields.pop("simulated_sd", None)
    modes = np.mean([record.at(state).loadings for state in states], axis=0)
    simulated = at.fields(at.through(), modes)[np.argsort(at.order)]
    return fields | {"simulated": record.surrogate.transform.inverse(simulated)}


def _reading(record: WarpedRecord, points: object) -> tuple[WarpedReading, np.ndarray | None]:
    """And the points' places (n, 2) as they were given, unless they are the grid's."""
    emulator = record.emulator
    if points is None:
        return grid_reading(record, np.arange(len(emulator.times))), None
    table = read_points(points, emulator.template, emulator.plane, "points", emulator.time)
    places, steps = table["x"].values, time_steps(table, emulator, "points")
    return WarpedReading(
        emulator, record.scene.spline, emulator.frame.to_unit(places), steps
    ), places


def _moves(data: DeformationData, states: list[State], at: WarpedReading) -> dict[str, np.ndarray]:
    emulator, coefficients, moves = at.emulator, mean_warp(states), np.empty(at.points.shape)
    for step in np.unique(at.steps):
        start = at.points[own := at.steps == step]
        moves[own] = (at.spline.unwarp(coefficients[step], start) - start) * emulator.frame.extent
    columns = {"move_x": moves[:, 0], "move_y": moves[:, 1]}
    if data.options.time_warp:
        lag = emulator.unit_times - np.mean([state.when for state in states], axis=0)
        columns[DELAY] = lag[at.steps] * np.ptp(emulator.clock)
    return {name: values[np.argsort(at.order)] for name, values in columns.items()}


def _labelled(
    at: WarpedReading, columns: dict[str, np.ndarray], places: np.ndarray | None
) -> xr.Dataset:
    emulator, plane, template = at.emulator, at.emulator.plane, at.emulator.template
    if places is None:
        result = xr.Dataset({name: emulator.label(values) for name, values in columns.items()})
    else:
        as_given, (x, y) = np.argsort(at.order), places.T
        result = xr.Dataset({name: ("point", values) for name, values in columns.items()})
        result.coords.update({plane.x: ("point", x), plane.y: ("point", y)})
        if emulator.time:
            result.coords[emulator.time] = "point", emulator.times[at.steps[as_given]]
    described = {"move_x": plane.x, "move_y": plane.y, DELAY: emulator.time}
    for name in columns:
        owner = template[described[name]] if name in described else template
        units = "days" if is_time(owner.values) else owner.attrs.get("units")
        result[name].attrs = {"units": units} if units else {}
    return result


def leave_one_run_out(
    data: DeformationData, parameters: Parameters, executor: Executor
) -> pd.DataFrame:
    data.require_the_papers_data("leave_one_run_out")
    (record,), (beta0, beta1) = data.records, fixed_biases(parameters)
    emulator, at, biases = record.emulator, record.reading, (beta0 or 0.0, beta1 or 1.0)
    modes = emulator.stack.loadings[0].left_out_mode_moments()[0]
    warps = record.scene.run_warps(biases, executor).leave_one_out()[0]
    warps = warps.reshape(*warps.shape[:2], -1, 2)
    everywhere = grid_reading(record, np.arange(len(emulator.times)))
    on_grid, unwarped = everywhere.through(), at.through()

    def misfit(field: np.ndarray) -> float:
        return np.sqrt(np.mean((record.values - biases[0] - biases[1] * field) ** 2))

    rows = []
    for run, predicted, warp in zip(emulator.runs, modes, warps, strict=True):
        error = run.ravel() - everywhere.fields(on_grid, predicted)
        row = {"run - emulator": np.sqrt(np.nanmean(error**2))}
        row["observed - run"] = misfit(emulator.sample(run, at.points, at.steps))
        row["observed - emulator"] = misfit(at.fields(unwarped, predicted))
        row["observed - warped emulator"] = misfit(at.fields(at.through(warp), predicted))
        rows.append(row)
    return pd.DataFrame(rows, index=emulator.surrogate.ensembles[0].inputs.index.rename("run"))
