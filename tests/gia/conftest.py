import numpy as np
import pytest
import xarray as xr

import terracal as tc
from terracal.gia.simulation import simulated_uplift


@pytest.fixture(scope="session")
def example():
    return simulated_uplift(90, range_km=7000)


@pytest.fixture(scope="session")
def everything(example):
    """Arguments that use every option at once, on a mesh small enough for dense algebra."""
    grid = example.prior_mean
    return {
        "stations": example.stations.assign(footprint_km=np.resize([0, 400, np.nan], 90)),
        "prior_mean": grid,
        "resolution": 8,
        "station_resolution": 4,
        "offset": True,
        "areas": {
            "name": ["cell", "triangle", "$north^$"],
            "region": [(170, -170, 0, 20), [[0, 0], [40, 0], [0, 50]], (0, 360, -20, 90)],
            "rate": [0.5, -1.0, 0.2],
            "sd": 0.2,
        },
        "sigma_map": 1 + 0.1 * grid,
        "zero_mask": (abs(grid.lat + 20) < 15) & (abs(grid.lon + 130) < 20),
    }


@pytest.fixture(scope="session")
def full_model(everything):
    return tc.gia_model(**everything)


@pytest.fixture(scope="session")
def fit_of():
    """Make a fit from given draws, so that a test needs no sampler."""

    def make(**draws):
        columns = np.broadcast_arrays(*(np.atleast_2d(values) for values in draws.values()))
        variables = {k: (("chain", "draw"), v * 1.0) for k, v in zip(draws, columns, strict=True)}
        return xr.DataTree.from_dict({"posterior": xr.Dataset(variables)})

    return make
