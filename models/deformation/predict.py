"""Predict the warped field, and runs that were left out."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.parallel import Executor, parallel_map
from . import inputs
from .observed import time_steps
from .posterior import Conditional, State
from .problem import Problem
from .scene import Scene, Sites

_BATCH = 16  # draws whose fields are held at once


def predict(problem: Problem, states: list[State], points: Any) -> xr.Dataset:
    scene = problem.scene
    if points is None:
        sites = grid_sites(problem, np.arange(len(scene.times)))
    else:
        places = inputs.read_points(points, scene.plane, "points")
        steps = _steps_of(points, len(places), scene)
        order = np.argsort(steps, kind="stable")
        sites = problem.sites_at(scene.frame.to_unit(places[order]), steps[order])
    columns = field_moments(problem, states, sites)
    coefficients, moves = mean_warp(states), np.empty((len(sites.steps), 2))
    for step in np.unique(sites.steps):
        own = sites.steps == step
        start = sites.points.T[own]
        moves[own] = (problem.spline.unwarp(coefficients[step], start) - start) * scene.frame.extent
    columns |= {"move_x": moves[:, 0], "move_y": moves[:, 1]}

    if points is None:
        result = xr.Dataset({name: scene.label(values) for name, values in columns.items()})
    else:
        coords = {scene.plane.x: places[:, 0], scene.plane.y: places[:, 1]}
        if scene.time:
            coords[scene.time] = scene.times[steps]
        result = xr.Dataset(
            {name: ("point", values[np.argsort(order)]) for name, values in columns.items()},
            {name: ("point", values) for name, values in coords.items()},
        )
    described = {"move_x": scene.template[scene.plane.x], "move_y": scene.template[scene.plane.y]}
    for name in columns:
        units = described.get(name, scene.template).attrs.get("units")
        result[name].attrs = {"units": units} if units else {}
    return result


def grid_sites(problem: Problem, steps: np.ndarray) -> Sites:
    """Every node of the grid, at each of the ascending `steps`."""
    nodes = problem.scene.grid(problem.scene.runs[0, 0]).nodes
    return problem.sites_at(np.tile(nodes, (len(steps), 1)), np.repeat(steps, len(nodes)))


def mean_warp(states: list[State]) -> np.ndarray:
    """The coefficients (time, landmark, 2), averaged over the draws."""
    return np.mean([state.coefficients for state in states], axis=0)


def field_moments(problem: Problem, states: list[State], sites: Sites) -> dict[str, np.ndarray]:
    """``mean``, ``sd`` and ``simulated`` at the sites, over all the draws."""
    origin = Conditional(problem, states[0]).field(sites)[0]  # so that the squares do not cancel

    def terms(state: State) -> np.ndarray:
        conditional = Conditional(problem, state)
        mean, variance = conditional.field(sites)
        simulated = conditional.field(sites, warped=False)[0]
        return np.array([mean - origin, (mean - origin) ** 2 + variance, simulated])

    batches = (states[start : start + _BATCH] for start in range(0, len(states), _BATCH))
    sums = np.sum([np.sum(parallel_map(terms, batch), axis=0) for batch in batches], axis=0)
    shift, squares, simulated = sums / len(states)
    sd = np.sqrt(np.maximum(squares - shift**2, 0))
    return {"mean": origin + shift, "sd": sd, "simulated": simulated}


def leave_one_run_out(
    problem: Problem, beta0: float, beta1: float, executor: Executor
) -> pd.DataFrame:
    scene, sites = problem.scene, problem.sites
    loadings = scene.loadings.leave_one_out()[0]
    warps = problem.run_warps((beta0, beta1), executor).leave_one_out()[0]
    warps = warps.reshape(*warps.shape[:2], -1, 2)
    everywhere, still = grid_sites(problem, np.arange(len(scene.times))), 0 * warps[0]
    on_grid, unwarped = scene.read(everywhere, still), scene.read(sites, still)

    def misfit(field: np.ndarray) -> float:
        return np.sqrt(np.mean((problem.samples.values - beta0 - beta1 * field) ** 2))

    rows = []
    for run, predicted, warp in zip(scene.runs, loadings, warps, strict=True):
        error = run.ravel() - scene.field(on_grid, everywhere, predicted)
        rows.append(
            {
                "run - emulator": np.sqrt(np.nanmean(error**2)),
                "observed - run": misfit(scene.sample(run, sites)),
                "observed - emulator": misfit(scene.field(unwarped, sites, predicted)),
                "observed - warped emulator": misfit(
                    scene.field(scene.read(sites, warp), sites, predicted)
                ),
            }
        )
    return pd.DataFrame(rows, index=scene.ensemble.inputs.index.rename("run"))


def _steps_of(points: Any, count: int, scene: Scene) -> np.ndarray:
    if scene.time is None:
        return np.zeros(count, int)
    table = isinstance(points, pd.DataFrame | xr.Dataset)
    names = [name for name in (scene.time, "time") if table and name in points]
    if not names:
        raise ValueError(
            f"The runs vary with {scene.time!r}. Give points as a table with the columns "
            f"{scene.plane.x!r}, {scene.plane.y!r} and {scene.time!r}."
        )
    times = np.broadcast_to(points[names[0]].to_numpy(), count)
    return time_steps(times, scene.times, "points", scene.time)
