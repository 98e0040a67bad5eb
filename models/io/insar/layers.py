"""Laying masks, coherence, errors and geometry on a scene's pixels."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...core.messages import warn
from ...core.types import FilePath
from ...geo.projection import LOCAL, LONLAT, Origin, transform, unproject
from ..files import existing, kind_of
from .rasters import RASTER_KINDS, mintpy_maps, read_raster
from .scenes import Scene, Values, from_azimuth, from_components, from_elevation, from_heading

type Layer = float | FilePath | np.ndarray

_MINTPY_LAYERS = {"sd": "velocityStd", "incidence": "incidenceAngle", "mask": "waterMask"}


@dataclass
class Pixels:
    """Some of a scene's pixels: their flat indices, and their coordinates in its own system."""

    scene: Scene
    index: np.ndarray
    x: np.ndarray
    y: np.ndarray
    units: dict[str, str | None] = field(default_factory=dict)  # as each layer's file states them

    def lonlat(self, origin: Origin | None) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
        """Their longitudes and latitudes, which local metres have only with an origin."""
        if self.scene.crs == LOCAL:
            return unproject(self.x, self.y, origin) if origin else (None, None)
        lon, lat = transform(self.x, self.y, str(self.scene.crs), LONLAT)
        if not (np.abs(lon).max() <= 540 and np.abs(lat).max() <= 90):
            raise ValueError(
                f"{self.scene.file}: its coordinates, such as ({self.x[0]:g}, {self.y[0]:g}), "
                "are not on Earth in its coordinate system. Pass the right crs=."
            )
        return lon, lat

    def layer(self, argument: str, given: object, variable: str | int | None = None) -> Values:
        """One number, or one for each pixel, from a number, an array or a raster file."""
        if isinstance(given, str | os.PathLike):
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
        if variable is None and _MINTPY_LAYERS.get(argument) in (mintpy_maps(path) or ()):
            variable = _MINTPY_LAYERS[argument]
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

    def unmasked(self, mask: object, coherence: object, min_coherence: float | None) -> np.ndarray:
        keep = np.ones(len(self.index), dtype=bool)
        for each in mask if isinstance(mask, list | tuple) else [] if mask is None else [mask]:
            keep &= np.abs(self.layer("mask", each)) > 0
        if coherence is None and min_coherence is None:
            return keep
        coherence = self.scene.layers.get("coherence") if coherence is None else coherence
        is_fraction = isinstance(min_coherence, int | float) and 0 <= min_coherence <= 1
        if coherence is None or min_coherence is None or not is_fraction:
            raise ValueError("Pass both coherence= and min_coherence=, a number between 0 and 1.")
        values = np.nan_to_num(self.layer("coherence", coherence), nan=-1)
        if values.max() > 1.001:
            if values.max() > 255 or (values % 1).any():
                raise ValueError(
                    f"coherence= reaches {values.max():g}. It must run from 0 to 1, or be whole "
                    "numbers from 0 to 255, as from LiCSAR."
                )
            values = values / 255
        return keep & (values >= min_coherence - 1e-7)  # float32's 0.7 is just under 0.7

    def look(self, geometry: Mapping[str, object]) -> np.ndarray:
        """The look vector, (3,) or one for each pixel: by the arguments given, else the file's."""
        if not geometry:
            own = np.asarray(self.scene.look)
            return own if own.ndim == 1 else own[self.index]
        if list(geometry) == ["heading", "incidence"]:
            return from_heading(*(self.layer(name, angle) for name, angle in geometry.items()))
        if list(geometry) == ["lv_theta", "lv_phi"]:
            return from_elevation(*(self.layer(name, angle) for name, angle in geometry.items()))
        if list(geometry) != ["look"]:
            raise ValueError(
                "Give the geometry one way: look=, or both heading= and incidence=, or both "
                f"lv_theta= and lv_phi=. It was given as {'=, '.join(geometry)}=."
            )
        look = geometry["look"]
        if isinstance(look, str | os.PathLike):
            if (maps := mintpy_maps(path := existing(look))) is None:
                return from_components(*(self.layer("look", path, band) for band in (1, 2, 3)))
            angles = ("azimuthAngle", "incidenceAngle")
            if missing := set(angles) - set(maps):
                raise ValueError(
                    f"{path.name} has no {missing.pop()}. Pass MintPy's geometry file as "
                    "look=, or as incidence= together with heading=."
                )
            return from_azimuth(*(self.layer("look", path, name) for name in angles))
        if isinstance(look, np.ndarray) and look.shape == (*self.scene.values.shape, 3):
            look = np.moveaxis(look, -1, 0)
        if not isinstance(look, Collection) or len(look) != 3:
            raise ValueError("look= must be (east, north, up): three numbers, arrays or files.")
        return from_components(*(self.layer("look", part) for part in look))
