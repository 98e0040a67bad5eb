"""What a draw implies: the observations' distribution, the warped field, and runs left out."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..core.interfaces import Observations
from ..core.parallel import Executor, parallel_map
from ..core.parameters import Parameters
from ..core.types import Draw
from ..ops.reduced_normal import Basis, LowRankNormal
from ..ops.warped_normal import time_groups
from .data import PERCENT, WARP, DeformationData
from .maps import Locations, MapEmulator, time_steps
from .parameters import fixed_biases
from .registration.inputs import read_points

_BATCH = 16  # draws whose fields are held at once


class State(NamedTuple):
    """What the likelihood needs of a draw; see `ops.warped_normal`."""

    centre: np.ndarray
    variance: np.ndarray
    coefficients: np.ndarray
    beta0: float
    beta1: float
    noise_sd: float


def _read(data: DeformationData, at: Locations, state: State) -> np.ndarray:
    """`MapEmulator.read`, without the emulator's white error if the paper's form ignores it."""
    rows = data.emulator.read(at, state.coefficients)
    if data.form == "paper":
        rows[-2] = 0.0
    return rows


def draw_observations(data: DeformationData, state: State, rng: np.random.Generator) -> np.ndarray:
    """New observations at the same places, with a new error of the emulator."""
    emulator, at = data.emulator, data.locations
    rows = _read(data, at, state)
    modes = rng.normal(state.centre, np.sqrt(state.variance))
    field = emulator.field(rows, at, np.einsum("kta,ka->tk", emulator.loadings.modes, modes))
    sd = np.sqrt(data.noise_variance(state.noise_sd) + state.beta1**2 * rows[-2])
    return rng.normal(state.beta0 + state.beta1 * field, sd)


class Conditional(LowRankNormal):
    """The observations' distribution, and the emulator's field given them."""

    def __init__(self, data: DeformationData, state: State) -> None:
        self._data, self._state = data, state
        rows, modes = _read(data, data.locations, state), data.emulator.loadings.modes
        rows[:-2] *= state.beta1
        values = data.samples.values - state.beta0 - state.beta1 * rows[-1]
        noise = data.noise_variance(state.noise_sd) + state.beta1**2 * rows[-2]
        basis = Basis(rows, time_groups(data.locations.starts, modes), np.arange(len(values)))
        super().__init__(values, state.centre, state.variance, noise, modes, basis)

    def field(self, at: Locations, *, warped: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance of what would be observed without noise; or of the simulator alone."""
        emulator, state = self._data.emulator, self._state
        if not warped:
            state = state._replace(coefficients=0 * state.coefficients, beta0=0.0, beta1=1.0)
        rows = _read(self._data, at, state)
        loadings, covariance = self.loadings_by_time()
        variance = rows[-2].copy()
        for step, group in enumerate(emulator.groups(np.arange(len(emulator.times)))):
            own = slice(*at.starts[step : step + 2])
            variance[own] += (covariance[group] @ rows[:-2, own] * rows[:-2, own]).sum(axis=0)
        mean = emulator.field(rows, at, loadings)
        return state.beta0 + state.beta1 * mean, state.beta1**2 * variance


class DeformationObservations(Observations[DeformationData]):
    def table(self) -> pd.DataFrame:
        time, observed = self.data.emulator.time, self.data.observed
        names = [f"{time} {each}" for each in self.data.emulator.times] if time else ["observed"]
        x, y = observed["x"].values.T
        source = np.array(names)[observed["step"].values]
        return pd.DataFrame({"value": observed["value"].values, "source": source, "x": x, "y": y})

    def normal(self, draw: Draw) -> Conditional:
        return Conditional(self.data, state_at(self.data, self.parameters, draw))


def state_at(data: DeformationData, parameters: Parameters, draw: Draw) -> State:
    """The inputs that `model.build` gives the observed variable, in NumPy."""
    emulator = data.emulator
    theta = np.array([[draw[name] for name in emulator.surrogate.names]], float)
    (centre,), (variance,) = emulator.loadings.mode_moments(theta)
    variance, coefficients = emulator.likelihood_variance(variance), np.zeros(data.warp_shape)
    if data.form == "bayesian":
        coefficients = PERCENT * np.tensordot(data.time_basis, draw[WARP], 1)
    elif data.form == "paper":
        predicted = data.run_warps(fixed_biases(parameters)).predict(theta)[0]
        coefficients, variance = predicted.reshape(data.warp_shape), 0 * variance
    scalars = (float(draw[name]) for name in ("beta0", "beta1", "noise_sd"))
    return State(centre, variance, np.ascontiguousarray(coefficients), *scalars)


def predict_field(
    data: DeformationData, parameters: Parameters, fit: xr.DataTree, points: object, draws: int
) -> xr.Dataset:
    states = [state_at(data, parameters, draw) for draw in parameters.draws(fit, draws)]
    emulator, plane, template = data.emulator, data.emulator.plane, data.emulator.template
    if points is None:
        at = grid_locations(data, np.arange(len(emulator.times)))
    else:
        places = read_points(points, plane, "points")
        steps = _steps_of(points, len(places), emulator)
        order = np.argsort(steps, kind="stable")
        at = data.locate(emulator.frame.to_unit(places[order]), steps[order])
    columns = field_moments(data, states, at)
    coefficients, moves = mean_warp(states), np.empty((len(at.steps), 2))
    for step in np.unique(at.steps):
        own = at.steps == step
        start = at.points.T[own]
        moves[own] = (data.spline.unwarp(coefficients[step], start) - start) * emulator.frame.extent
    columns |= {"move_x": moves[:, 0], "move_y": moves[:, 1]}

    if points is None:
        result = xr.Dataset({name: emulator.label(values) for name, values in columns.items()})
    else:
        as_given = np.argsort(order)
        result = xr.Dataset({name: ("point", values[as_given]) for name, values in columns.items()})
        result.coords.update({plane.x: ("point", places[:, 0]), plane.y: ("point", places[:, 1])})
        if emulator.time:
            result.coords[emulator.time] = "point", emulator.times[steps]
    described = {"move_x": template[plane.x], "move_y": template[plane.y]}
    for name in columns:
        units = described.get(name, template).attrs.get("units")
        result[name].attrs = {"units": units} if units else {}
    return result


def grid_locations(data: DeformationData, steps: np.ndarray) -> Locations:
    """Every node of the grid, at each of the ascending `steps`."""
    nodes = data.emulator.unit_grid.nodes
    return data.locate(np.tile(nodes, (len(steps), 1)), np.repeat(steps, len(nodes)))


def mean_warp(states: list[State]) -> np.ndarray:
    """The coefficients (time, landmark, 2), averaged over the draws."""
    return np.mean([state.coefficients for state in states], axis=0)


def field_moments(
    data: DeformationData, states: list[State], at: Locations
) -> dict[str, np.ndarray]:
    """``mean``, ``sd`` and ``simulated`` at the locations, over all the draws."""
    origin = Conditional(data, states[0]).field(at)[0]  # so that the squares do not cancel

    def terms(state: State) -> np.ndarray:
        conditional = Conditional(data, state)
        mean, variance = conditional.field(at)
        simulated = conditional.field(at, warped=False)[0]
        return np.array([mean - origin, (mean - origin) ** 2 + variance, simulated])

    batches = (states[start : start + _BATCH] for start in range(0, len(states), _BATCH))
    sums = np.sum([np.sum(parallel_map(terms, batch), axis=0) for batch in batches], axis=0)
    shift, squares, simulated = sums / len(states)
    sd = np.sqrt(np.maximum(squares - shift**2, 0))
    return {"mean": origin + shift, "sd": sd, "simulated": simulated}


def leave_one_run_out(
    data: DeformationData, parameters: Parameters, executor: Executor
) -> pd.DataFrame:
    emulator, at, samples = data.emulator, data.locations, data.samples
    beta0, beta1 = parameters.fixed("beta0") or 0.0, parameters.fixed("beta1") or 1.0
    loadings = emulator.loadings.leave_one_out()[0]
    warps = data.run_warps((beta0, beta1), executor).leave_one_out()[0]
    warps = warps.reshape(*warps.shape[:2], -1, 2)
    everywhere, still = grid_locations(data, np.arange(len(emulator.times))), 0 * warps[0]
    on_grid, unwarped = emulator.read(everywhere, still), emulator.read(at, still)

    def misfit(field: np.ndarray) -> float:
        return np.sqrt(np.mean((samples.values - beta0 - beta1 * field) ** 2))

    rows = []
    for run, predicted, warp in zip(emulator.runs, loadings, warps, strict=True):
        error = run.ravel() - emulator.field(on_grid, everywhere, predicted)
        warped = emulator.field(emulator.read(at, warp), at, predicted)
        row = {"run - emulator": np.sqrt(np.nanmean(error**2))}
        row["observed - run"] = misfit(emulator.sample(run, samples.points, at.steps))
        row["observed - emulator"] = misfit(emulator.field(unwarped, at, predicted))
        row["observed - warped emulator"] = misfit(warped)
        rows.append(row)
    return pd.DataFrame(rows, index=emulator.surrogate.ensembles[0].inputs.index.rename("run"))


def _steps_of(points: object, count: int, emulator: MapEmulator) -> np.ndarray:
    if emulator.time is None:
        return np.zeros(count, int)
    for name in (emulator.time, "time"):
        if isinstance(points, pd.DataFrame | xr.Dataset) and name in points:
            times = np.broadcast_to(points[name].to_numpy(), count)
            return time_steps(times, emulator.times, "points", emulator.time)
    raise ValueError(
        f"The runs vary with {emulator.time!r}. Give points as a table with the columns "
        f"{emulator.plane.x!r}, {emulator.plane.y!r} and {emulator.time!r}."
    )
