from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scene_files import LOOK, geotiff, mintpy

rng = np.random.default_rng(0)
values, ones = rng.normal(size=(6, 8)), np.ones((6, 8))

geotiff("vel.geo.tif", values)
geotiff("unw_phase.tif", values)
constants = {f"{axis}.geo": part for axis, part in zip("ENU", LOOK, strict=True)}
constants |= {"mask.geo": 1, "water_mask": 1, "corr": 0.8, "lv_theta": 0.9, "lv_phi": -0.2}
for name, constant in constants.items():
    geotiff(f"{name}.tif", constant * ones)
mintpy("velocity.h5", {"velocity": values / 100}, UNIT="m/year")
mintpy("geometryGeo.h5", {"incidenceAngle": 39 * ones, "azimuthAngle": 102 * ones})
mintpy("maskTempCoh.h5", {"mask": ones})

Path("rates.tab").write_text("name lon lat rate sd\nUMEA 19.5 63.6 10.3 0.2\n")
Path("gnss.txt").write_text(
    "name lon lat ve vn vu se sn su\nWEST -164.6 54.5 0.004 0.002 0.009 0.001 0.001 0.002\n"
)
Path("midas.IGS14.txt").write_text(
    "WEST MIDAS5 2008.2 2018.7 10.5 3190 2976 5080 0.004 0.002 0.009 0.001 0.001 0.002 "
    "0.1 0.2 0.3 0.1 0.1 0.1 0.002 0.002 0.008 0 54.5 -164.6 104.8\n"
)

design = pd.DataFrame(rng.uniform(size=(6, 2)), columns=["depth", "viscosity"])
design.assign(first=values[:, 0], second=values[:, 1]).to_csv("runs.csv", index=False)
design.to_csv("design.txt", sep=" ", index=False)
np.savetxt("outputs.txt", values)
inputs = {name: ("run", column) for name, column in design.items()}
xr.Dataset(inputs | {"uplift": (("run", "x"), values)}).to_netcdf("runs.nc")
