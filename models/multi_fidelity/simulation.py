"""Simulated ensembles and observations with known inputs, for examples and tests."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import spatial
from scipy.stats import qmc

from ..core.messages import require_count
from ..emulation.ensembles import Ensemble, ensemble

BOUNDS = {"strength": (0.5, 2.0), "radius": (0.4, 0.7), "drift": (0.0, 1.0)}
TRUTH = {"strength": 1.3, "radius": 0.52, "drift": 0.6}


class Aurora(NamedTuple):
    """The ensembles, observations and true inputs that `simulated_aurora` returns.

    Attributes
    ----------
    low, high : Ensemble
        The cheap and the costly runs' energy (run, time, y, x), in keV.
    observed : pandas.DataFrame
        ``time``, ``x`` and ``y``; and ``value`` and its ``sd``, in keV.
    truth : dict
        The inputs behind the observations: ``strength``, ``radius`` and ``drift``.
    """

    low: Ensemble
    high: Ensemble
    observed: pd.DataFrame
    truth: dict[str, float]


def nested_design(
    bounds: dict[str, tuple[float, float]], runs: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Return a Latin hypercube that reaches the bounds, in maximin order so that it nests."""
    sampler = qmc.LatinHypercube(len(bounds), scramble=False, optimization="random-cd", rng=rng)
    unit = sampler.random(runs)
    unit = (unit - unit.min(axis=0)) / np.ptp(unit, axis=0)
    distances = spatial.distance.cdist(unit, unit)
    order = [int(distances.sum(axis=0).argmin())]
    while len(order) < runs:
        order.append(int(distances[order].min(axis=0).argmax()))
    low, high = np.transpose([*bounds.values()])
    return pd.DataFrame(qmc.scale(unit[order], low, high), columns=[*bounds])


def aurora(
    inputs: pd.DataFrame, *, high: bool, shape: tuple[int, int] = (12, 14), times: int = 4
) -> xr.DataArray:
    """Simulate a ring that brightens, widens and turns during a storm, (run, time, y, x).

    The low fidelity blurs it, and underrates strong storms.
    """
    strength, radius, drift = (xr.DataArray(inputs[name].to_numpy(), dims="run") for name in BOUNDS)
    ends = {"time": (0, 2, times), "y": (-1, 1, shape[0]), "x": (-1, 1, shape[1])}
    axes = {name: np.linspace(*span) for name, span in ends.items()}
    time, y, x = (xr.DataArray(values, [(name, values)]) for name, values in axes.items())
    storm = 1 + np.sin(np.pi * time / 2) * (strength if high else strength**0.8)
    distance = (x**2 + y**2) ** 0.5
    ring = np.exp(-(((distance - radius - 0.04 * storm) / (0.25 if high else 0.3)) ** 2))
    bright_side = 1 + 0.6 * (x * np.cos(drift * time) + y * np.sin(drift * time))
    energy = xr.DataArray(storm * ring * bright_side, attrs={"units": "keV"})
    return energy.transpose("run", "time", "y", "x")


def simulated_aurora(
    *,
    runs: tuple[int, int] = (20, 5),
    shape: tuple[int, int] = (12, 14),
    times: int = 4,
    places: int = 30,
    seed: int = 0,
) -> Aurora:
    """Simulate cheap and costly runs, to try `emulate` and `multi_fidelity_model` on.

    The output is a formula for a ring of energy that brightens, widens and turns during a storm.
    The cheap runs blur it, and underrate strong storms. The observations are a costly run, plus
    noise of 5% of their spread. The inputs and the coordinates have no units.

    Parameters
    ----------
    runs : (int, int)
        How many cheap and costly runs. The costly ones repeat the inputs of the first cheap ones.
    shape, times
        The grid's (rows, columns), over −1 to 1; and the number of times, from 0 to 2.
    places : int
        How many of the grid's cells are observed, at every time. The study of Kleiber and others
        (2013) has the size ``shape=(36, 46), times=18, places=170``.
    seed : int
        Draws the runs' inputs, the places and the noise. The truth is the same for every seed.

    Returns
    -------
    Aurora
        ``low`` and ``high`` for the emulator, ``observed`` for the model, and the ``truth``.

    Examples
    --------
    >>> import terracal as tc
    >>> aurora = tc.simulated_aurora()
    >>> list(aurora.high.inputs), aurora.high.outputs.shape
    (['strength', 'radius', 'drift'], (5, 4, 12, 14))
    >>> aurora.truth
    {'strength': 1.3, 'radius': 0.52, 'drift': 0.6}
    """
    require_count("The number of costly runs", runs[1], least=2)
    require_count("The number of cheap runs", runs[0], least=runs[1])
    require_count("times", times)
    require_count("places", places)
    require_count("The number of cells in shape, for so many places,", shape[0] * shape[1], places)
    rng = np.random.default_rng(seed)
    design = nested_design(BOUNDS, runs[0], rng)
    low, high = (
        ensemble(design[:count], aurora(design[:count], high=is_high, shape=shape, times=times))
        for count, is_high in zip(runs, (False, True), strict=True)
    )
    real = aurora(pd.DataFrame([TRUTH]), high=True, shape=shape, times=times)[0]
    rows, columns = np.unravel_index(rng.choice(real[0].size, places, replace=False), shape)
    at_places = real.isel(y=xr.DataArray(rows, dims="place"), x=xr.DataArray(columns, dims="place"))
    observed = at_places.to_dataframe("value").reset_index()[["time", "x", "y", "value"]]
    observed["sd"] = 0.05 * observed["value"].std()
    observed["value"] += rng.normal(0, observed["sd"])
    return Aurora(low, high, observed, dict(TRUTH))
