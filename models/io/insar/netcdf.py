"""A NetCDF map as a scene: GMT's and GMTSAR's grids, OPERA's and ARIA's products, and any other."""

from pathlib import Path

import numpy as np

from ...geo.projection import LONLAT
from ...prepare.units import parse_units
from ..conventions import split_name
from ..netcdf import axis_role, find_map, load_masked, open_netcdf
from .formats import Format
from .scenes import Scene, Window, as_number


def read_netcdf(
    path: Path, file_format: Format, name: str, nodata: float | None, group: str | None = None
) -> Scene:
    with open_netcdf(path, group) as dataset:
        dim_of = {
            axis_role(dataset[k]): v.dims[0] for k, v in dataset.variables.items() if v.ndim == 1
        }
        dims = [dim_of.get("lat", dim_of.get("y")), dim_of.get("lon", dim_of.get("x"))]
        # Two rows give x, and two columns y. A grid without plain axes is read whole.
        parts = [dataset] if None in dims else [dataset.isel({dim: slice(2)}) for dim in dims]
        strips = [find_map(path, part, name, nodata if None in dims else np.nan) for part in parts]
        field = strips[0]
        mapping = dataset.variables.get(field.attrs.get("grid_mapping", "spatial_ref"))
        grid_mapping = dict(mapping.attrs) if mapping is not None else {}
        attrs = dataset.attrs | field.attrs

    def read(window: Window) -> np.ndarray:
        if None in dims:
            return field.to_numpy()[window]
        with open_netcdf(path, group) as dataset:
            part = dataset[name].isel(dict(zip(dims, window, strict=True))).load()
        return load_masked(part.transpose(..., *dims), nodata, path.name)[(0,) * (part.ndim - 2)]

    x, y = field["x"].to_numpy(), strips[-1]["y"].to_numpy()
    axis = field["x"].attrs
    scene = Scene(
        path,
        file_format,
        read,
        x,
        y,
        grid_mapping.get("crs_wkt") or grid_mapping.get("spatial_ref"),
    )
    axis_units = str(axis.get("units", "")).casefold()
    if axis.get("is_degrees") or (not scene.crs and axis_units.startswith("deg")):
        scene.crs = LONLAT
    elif not (scene.crs or axis_units or axis.get("is_projected")) and _are_degrees(x, y):
        scene.crs, scene.crs_assumed = LONLAT, True
    scene.affine *= 1e3 if axis_units.startswith("k") else 1
    scene.wavelength = as_number(attrs.get("wavelength"))
    # GMTSAR writes the units as the values' name, and the sign as a remark.
    label = str(attrs.get("long_name", ""))
    scene.units = field.attrs.get("units") or (
        label if parse_units(label) else split_name(label)[1]
    )
    negative_range = "equals negative range" in str(attrs.get("description"))
    scene.positive = attrs.get("positive") or ("toward" if negative_range else None)
    return scene


def _are_degrees(x: np.ndarray, y: np.ndarray) -> bool:
    """Tell whether unlabelled axes are degrees: only if they cannot be local metres or km."""
    in_range = np.abs(x).max() <= 360 and np.abs(y).max() <= 90
    around_zero = x.min() <= 0 <= x.max() and y.min() <= 0 <= y.max()
    fine = np.ptp(x) < min(10, 0.05 * len(x))
    return bool(in_range and fine and not around_zero)
