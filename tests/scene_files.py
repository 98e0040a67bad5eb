"""Small files as InSAR processors write them."""

import h5py
import numpy as np
import rasterio

LOOK = (-0.6, -0.1, 0.7937)
STATED = {"units": "m", "positive": "toward", "look": LOOK}


def geotiff(path, values, corner=(-155.3, 19.5), step=0.01, crs="EPSG:4326", tags=None, **options):
    bands = np.asarray(values).reshape(-1, *np.shape(values)[-2:])
    layout = {
        "count": len(bands),
        "height": bands.shape[1],
        "width": bands.shape[2],
        "dtype": bands.dtype,
        "transform": rasterio.Affine(step, 0, corner[0], 0, -step, corner[1]),
    }
    with rasterio.open(path, "w", "GTiff", crs=crs, **layout | options) as file:
        file.write(bands)
        file.update_tags(**tags or {})
    return path


def mintpy(path, datasets, **attrs):
    grid = {"X_FIRST": -155.3, "Y_FIRST": 19.5, "X_STEP": 0.01, "Y_STEP": -0.01}
    with h5py.File(path, "w") as file:
        file.update(datasets)
        for key, value in (grid | {"FILE_TYPE": next(iter(datasets))} | attrs).items():
            if value is not None:
                file.attrs[key] = str(value)
    return path
