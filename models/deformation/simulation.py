"""A simulated auroral storm, observed through a known rotation and stretch.

It has the size and the input ranges of the study in Kleiber, Sain and Wiltberger (2014), but it is
a formula, not output of their simulator.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import RegularGridInterpolator
from scipy.stats import qmc

from ..core.messages import require_count
from ..emulation.ensembles import Ensemble, ensemble

_RANGES = {"alpha": 0.5, "beta": 2.5, "R": 0.1}  # each from 0
_HALF_WIDTH, _HALF_HEIGHT = 44.0, 35.0  # degrees from the pole
_NOISE = 2.0  # keV


@dataclass(frozen=True)
class Storm:
    """The simulated data and their truth, as `simulated_storm` returns them.

    Attributes
    ----------
    runs : Ensemble
        The simulator's energy (run, time, y, x), in keV.
    observed : pandas.DataFrame
        ``time``, ``x``, ``y`` and ``value``.
    truth : dict
        The inputs behind the observations.
    field : xarray.DataArray
        What was observed, (time, y, x), everywhere and without noise.
    """

    runs: Ensemble
    observed: pd.DataFrame
    truth: dict[str, float]
    field: xr.DataArray


def simulated_storm(
    *,
    runs: int = 19,
    times: int = 18,
    shape: tuple[int, int] = (36, 45),
    points: int = 290,
    rotation: float = -20.0,
    stretch: tuple[float, float] = (1.15, 0.9),
    seed: int = 0,
) -> Storm:
    """Simulate an arc of energy about the pole, to try `deformation_model` on.

    The input ``alpha`` sets the energy, ``beta`` the arc's length and width, and ``R`` how sharply
    the storm peaks in time and how strong its hot spot is.

    Parameters
    ----------
    runs, times, shape
        The number of runs and of times, and the grid's (rows, columns).
    points : int
        About how many places are observed at each time. Their noise is 2 keV.
    rotation, stretch
        The observed storm is stretched along x and y by the factors ``stretch``, then turned
        anticlockwise by ``rotation`` degrees.
    seed : int
        Draws the true inputs (uniformly within the design's range), the places and the noise.
        The runs are the same for every seed.

    Returns
    -------
    Storm
        ``runs`` and ``observed`` for the model, and the ``truth``. Energy is in keV, ``x`` and
        ``y`` in degrees from the pole, and ``time`` in minutes.

    Examples
    --------
    >>> import terracal as tc
    >>> storm = tc.simulated_storm(runs=8, times=3)
    >>> storm.runs
    <Ensemble of inputs ['alpha', 'beta', 'R'] and outputs (run: 8, time: 3, y: 36, x: 45)>
    >>> list(storm.observed)
    ['time', 'x', 'y', 'value']
    """
    for name, count, least in (("runs", runs, 2), ("times", times, 1), ("points", points, 1)):
        require_count(name, count, least)
    rng = np.random.default_rng(seed)
    design = qmc.LatinHypercube(3, optimization="random-cd", rng=0).random(runs)
    inputs = pd.DataFrame(design * list(_RANGES.values()), columns=list(_RANGES))
    grid = xr.DataArray(
        np.zeros((times, *shape)),
        {
            "time": ("time", np.linspace(0, 120, times), {"units": "min"}),
            "y": ("y", np.linspace(-_HALF_HEIGHT, _HALF_HEIGHT, shape[0]), {"units": "degrees"}),
            "x": ("x", np.linspace(-_HALF_WIDTH, _HALF_WIDTH, shape[1]), {"units": "degrees"}),
        },
        ("time", "y", "x"),
        name="energy",
        attrs={"units": "keV"},
    )
    outputs = xr.concat([_energy(grid, *row) for row in inputs.to_numpy()], "run")
    truth = dict(zip(_RANGES, rng.uniform(inputs.min(), inputs.max()).tolist(), strict=True))

    angle = np.radians(rotation)
    rotation_matrix = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    time, y, x = (axis.values for axis in xr.broadcast(grid["time"], grid["y"], grid["x"]))
    interpolators = [
        RegularGridInterpolator((grid["x"], grid["y"]), layer.T, bounds_error=False, fill_value=0)
        for layer in _energy(grid, *truth.values()).values
    ]
    warped_nodes = np.stack([x[0], y[0]], -1) @ rotation_matrix / stretch
    field = grid.copy(data=[interpolate(warped_nodes) for interpolate in interpolators])
    tables = []
    for interpolate, moment in zip(interpolators, time[:, 0, 0], strict=True):
        count = round(points * rng.uniform(0.9, 1.1))
        places = rng.uniform(-1, 1, (count, 2)) * 0.9 * _HALF_HEIGHT
        values = interpolate(places @ rotation_matrix / stretch) + rng.normal(0, _NOISE, count)
        columns = {"time": moment, "x": places[:, 0], "y": places[:, 1], "value": values}
        tables.append(pd.DataFrame(columns))
    return Storm(ensemble(inputs, outputs), pd.concat(tables, ignore_index=True), truth, field)


def _energy(grid: xr.DataArray, alpha: float, beta: float, r: float) -> xr.DataArray:
    x, y, phase = grid["x"].values, grid["y"].values[:, None], grid["time"].values / 120
    phase = phase[:, None, None] if len(phase) > 1 else np.full((1, 1, 1), 0.5)
    return grid.copy(data=energy_at(x, y, phase, alpha, beta, r))


def energy_at(x: np.ndarray, y: np.ndarray, phase: np.ndarray, *inputs: float) -> np.ndarray:
    """Evaluate the storm's energy. ``phase`` runs from 0 to 1."""
    alpha, beta, r = np.array(inputs) / list(_RANGES.values())
    radius, bearing = np.hypot(x, y), np.arctan2(x, -y)  # 0 at midnight, toward −y
    oval = np.exp(-0.5 * ((radius - 16 - 2 * phase) / (3.2 + 1.2 * beta)) ** 2)
    arc = np.exp((np.cos(bearing - 0.3 * phase) - 1) * (2.0 - 1.2 * beta))
    spot = np.exp(-((x + 12) ** 2 + (y + 11) ** 2) / 50)
    surge = 1 - (0.2 + 0.5 * r) * np.cos(np.pi * phase) ** 2
    strength = (10 + 14 * alpha) * surge
    return strength * (oval * arc + 0.7 * r * np.sqrt(0.2 + alpha) * spot)
