"""Two storms, each with energy and flux at two fidelities, seen turned, stretched and late.

Reality is the formula itself, so the emulator, its grid and its times all have errors.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import terracal as tc
from terracal.deformation.simulation import energy_at
from terracal.multi_fidelity.simulation import nested_design

BOUNDS = {"alpha": (0, 0.5), "beta": (0, 2.5), "R": (0, 0.1)}
UNITS, NOISE = {"energy": "keV", "flux": "1/(cm² s)"}, {"energy": 1.0, "flux": 2e7}
EVENTS = {"january": (1.0, 1.0), "may": (0.7, 1.2)}  # each one's strength, and size
MINUTES = 120


class Storms(NamedTuple):
    ensembles: list  # of the two fidelities, with the dimension event
    observed: pd.DataFrame  # event, time, x, y, energy, flux
    truth: dict


def output(event, x, y, time, alpha, beta, r, high=True):
    """The low fidelity is too wide, and underrates strong storms."""
    strength, size = EVENTS[event]
    alpha, beta = (alpha, beta) if high else (0.85 * alpha, beta + 0.3)
    where = x / size, y / size, time / MINUTES
    energy = strength * energy_at(*where, alpha, beta, r)
    flux = 2e7 * (0.5 + 0.4 * beta) * strength * energy_at(*where, 0.25, beta, 0.05)
    return {"energy": energy, "flux": flux}


def simulate(seed=0, runs=(16, 5), times=8, side=30, points=100):
    """The runs are the same for every seed. The inputs, the warps and the noise are not."""
    design = nested_design(BOUNDS, runs[0], np.random.default_rng(0))
    axes = {"time": np.linspace(0, MINUTES, times), "y": np.linspace(-40, 40, side)}
    axes["x"] = axes["y"]
    time, y, x = np.meshgrid(*axes.values(), indexing="ij")

    def ensemble(count, high):
        rows = design[:count].to_numpy()
        each = [[output(event, x, y, time, *row, high) for event in EVENTS] for row in rows]
        fields = {
            name: (("run", "event", *axes), [[e[name] for e in run] for run in each], {"units": u})
            for name, u in UNITS.items()
        }
        return tc.ensemble(design[:count], xr.Dataset(fields, axes | {"event": list(EVENTS)}))

    rng, tables = np.random.default_rng(seed), []
    truth = {name: rng.uniform(*ends) for name, ends in BOUNDS.items()}
    delays = rng.normal(0, 8, len(EVENTS))
    for event, delay in zip(EVENTS, delays, strict=True):
        angle, stretch = rng.normal(0, 0.2), rng.lognormal(0, 0.08, 2)
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        seen = np.repeat(axes["time"][1:-1], points)
        places = rng.uniform(-32, 32, (len(seen), 2))
        sources = (places - rng.normal(0, 3, 2)) @ turn / stretch
        real = output(event, *sources.T, seen - delay, *truth.values())
        values = {name: rng.normal(real[name], NOISE[name]) for name in real}
        where = {"event": event, "time": seen, "x": places[:, 0], "y": places[:, 1]}
        tables.append(pd.DataFrame(where | values))
    ensembles = [ensemble(runs[0], False), ensemble(runs[1], True)]
    return Storms(ensembles, pd.concat(tables, ignore_index=True), truth | {"delay": delays})
