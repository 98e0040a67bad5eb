import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import qmc

import terracal as tc

rng = np.random.default_rng(0)
x = xr.DataArray(np.linspace(0, 1, 12), dims="x")
x = x.assign_coords(x=x)


def simulator(inputs, flaw=0.0):
    a, b = (xr.DataArray(inputs[name].to_numpy(), dims="run") for name in "ab")
    return 5 * (a * np.sin(3 * x) + b * np.sqrt(a) * x) * (1 - flaw * x)


cheap_inputs = pd.DataFrame(1 + qmc.Halton(2, rng=0).random(14), columns=["a", "b"])
costly_inputs, new_inputs = cheap_inputs[:7], pd.DataFrame({"a": [1.4], "b": [1.6]})
cheap_outputs, costly_outputs = simulator(cheap_inputs, flaw=0.2), simulator(costly_inputs)
observed = simulator(new_inputs)[0] + rng.normal(0, 0.3, len(x))
asc, desc = (tc.observations(x.values, rng.normal(observed, 0.1)) for _ in range(2))
