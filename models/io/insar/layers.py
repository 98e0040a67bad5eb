"""Opening a scene, and laying other rasters (masks, coherence, geometry) on its pixels."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...core.messages import warn
from ...core.types import FilePath
from ..files import existing, kind_of
from .look import from_azimuth, from_components, from_elevation, from_heading
from .mintpy import datasets_in, is_mintpy, read_mintpy
from .rasters import read_geotiff, read_gmt
from .scenes import Scene

type Layer = float | FilePath | np.ndarray

RASTER_KINDS = ("tiff", "netcdf3", "hdf5")


def read_raster(path: Path, variable: str | int | None) -> Scene:
    if kind_of(path) == "tiff":
        return read_geotiff(path, variable)
    name = None if variable is None else str(variable)
    return read_mintpy(path, name) if _is_mintpy(path) else read_gmt(path, name)


def _is_mintpy(path: Path) -> bool:
    return kind_of(path) == "hdf5" and is_mintpy(path)


def is_path(given: object) -> bool:
    return isinstance(given, str | os.PathLike)


@dataclass
class Pixels:
    """Some of a scene's pixels: their flat indices, and their coordinates in its own system."""

    scene: Scene
    index: np.ndarray
    x: np.ndarray
    y: np.ndarray
    units: dict[str, str | None] = field(default_factory=dict)  # as each layer's file states them

    def layer(self, argument: str, given: Any, variable: str | int | None = None) -> Any:
        """One number, or one for each pixel, from a number, an array or a raster file."""
        if is_path(given):
            return self._from_file(argument, existing(given), variable)
        try:
            values = np.ma.filled(np.ma.asarray(given, dtype=float), np.nan)
        except (TypeError, ValueError):
            raise ValueError(f"{argument}= must be a number, an array or a file's path.") from None
        if values.ndim == 0:
            return float(values)
        if values.shape != self.scene.values.shape:
            raise ValueError(
                f"{argument}= has shape {values.shape}, but {self.scene.file} has "
                f"{self.scene.values.shape}. Pass a georeferenced file if their grids differ."
            )
        return values.ravel()[self.index]

    def _from_file(self, argument: str, path: Path, variable: str | int | None) -> np.ndarray:
        if kind_of(path) not in RASTER_KINDS:
            raise ValueError(f"{argument}={path.name!r} must be a GeoTIFF, GMT or MintPy raster.")
        if _is_mintpy(path):
            usual = {"sd": "velocityStd", "incidence": "incidenceAngle", "mask": "waterMask"}
            if variable is None and usual.get(argument) in datasets_in(path):
                variable = usual[argument]
        raster = read_raster(path, variable)
        self.units[argument] = raster.units
        if raster.has_grid_of(self.scene):
            return raster.values.ravel()[self.index].astype(float)
        values, covered = raster.sample(self.x, self.y, str(self.scene.crs))
        if not covered.any():
            raise ValueError(
                f"{argument}={path.name!r} does not overlap {self.scene.file}. Check that they "
                "belong together."
            )
        if not covered.all():
            warn(
                f"{argument}={path.name!r} does not cover {(~covered).sum():,} of the "
                f"{len(covered):,} pixels of {self.scene.file}. They were left out."
            )
        return values.astype(float)

    def look(
        self, look: Any, heading: Any, incidence: Any, lv_theta: Any, lv_phi: Any
    ) -> np.ndarray:
        """The look vector, (3,) or one for each pixel: the user's, else the file's."""
        pairs = {
            "heading= and incidence=": (heading, incidence),
            "lv_theta= and lv_phi=": (lv_theta, lv_phi),
        }
        given = [names for names, pair in pairs.items() if any(a is not None for a in pair)]
        if len(given) + (look is not None) > 1:
            raise ValueError(f"Give the geometry one way: look=, or {', or '.join(pairs)}.")
        if given and any(angle is None for angle in pairs[given[0]]):
            raise ValueError(f"Pass both {given[0]}.")
        if heading is not None:
            return from_heading(self.layer("heading", heading), self.layer("incidence", incidence))
        if lv_theta is not None:
            return from_elevation(self.layer("lv_theta", lv_theta), self.layer("lv_phi", lv_phi))
        if look is None:
            own = np.asarray(self.scene.look)
            return own if own.ndim == 1 else own[self.index]
        if is_path(look) and _is_mintpy(existing(look)):
            angles = ("azimuthAngle", "incidenceAngle")
            if missing := set(angles) - set(datasets_in(existing(look))):
                raise ValueError(
                    f"{Path(look).name} has no {missing.pop()}. Pass MintPy's geometry file as "
                    "look=, or as incidence= together with heading=."
                )
            return from_azimuth(*(self.layer("look", look, name) for name in angles))
        if is_path(look):
            return from_components(*(self.layer("look", look, band) for band in (1, 2, 3)))
        if isinstance(look, np.ndarray) and look.shape == (*self.scene.values.shape, 3):
            look = np.moveaxis(look, -1, 0)
        if not hasattr(look, "__len__") or len(look) != 3:
            raise ValueError("look= must be (east, north, up): three numbers, arrays or files.")
        return from_components(*(self.layer("look", part) for part in look))
