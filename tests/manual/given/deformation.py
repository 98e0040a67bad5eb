import numpy as np
import xarray as xr
from scipy.stats import qmc

y, x = np.meshgrid(np.linspace(0, 400, 16), np.linspace(0, 500, 20), indexing="ij")


def storm(strength, width, east=250):
    rain = strength * np.exp(-(((x - east) / width) ** 2) - ((y - 180) / 60) ** 2)
    return xr.DataArray(rain, {"y": y[:, 0], "x": x[0]}, ("y", "x"))


design = qmc.scale(qmc.Halton(2, rng=0).random(10), [5, 60], [15, 120])
inputs = dict(zip(["strength", "width"], design.T, strict=True))
outputs = xr.concat([storm(*row) for row in design], "run")
simulated = storm(10, 90)
observed = storm(10, 90, east=280) + np.random.default_rng(0).normal(0, 0.2, x.shape)
