"""A cheap simulator of curves, at any number of fidelities."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import qmc

import terracal as tc

GRID = np.linspace(0, 1, 25)


def design(runs, seed=0):
    return pd.DataFrame(qmc.LatinHypercube(2, rng=seed).random(runs), columns=["a", "b"])


def inside(runs, seed=99):
    return 0.1 + 0.8 * design(runs, seed)


def curve(inputs, fidelity=0, s=GRID):
    """Simulate curves. Each fidelity scales the one below by a function of s, and adds a little."""
    a, b = (inputs[[name]].to_numpy() for name in "ab")
    values = np.sin(3 * s + 2 * a) * (1 + b)
    for _ in range(fidelity):
        values = (1.2 + 0.5 * s) * values + 0.3 * np.cos(4 * s) + 0.05 * a * b * np.sin(6 * s)
    return xr.DataArray(values, {"s": s}, ("run", "s"), attrs={"units": "m"})


def runs(inputs, fidelity=0, s=GRID):
    return tc.ensemble(inputs, curve(inputs, fidelity, s))


def rmse(predicted, truth):
    return np.sqrt(np.mean((predicted["mean"].values - np.asarray(truth)) ** 2))


def coverage(predicted, truth):
    return np.mean(abs(predicted["mean"].values - np.asarray(truth)) <= 1.96 * predicted.sd.values)
