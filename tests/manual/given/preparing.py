import numpy as np
import xarray as xr
from scene_files import mintpy

import terracal as tc

rng = np.random.default_rng(0)


def scene(path, heading):
    stated = {"UNIT": "m/year", "HEADING": heading, "CENTER_INCIDENCE_ANGLE": 39}
    return tc.read_insar(mintpy(path, {"velocity": rng.normal(0, 0.01, (25, 25))}, **stated))


asc, asc1, asc2 = (scene("asc.h5", -10) for _ in range(3))
desc, desc1, desc2, desc3 = (scene("desc.h5", -170) for _ in range(4))
draws = {name: (("chain", "draw"), rng.normal(0, 100, (2, 5))) for name in ("east", "north")}
fit = xr.DataTree.from_dict({"posterior": xr.Dataset(draws)})
