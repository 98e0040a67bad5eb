"""Laying masks, coherence, errors and geometry on a scene's pixels."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...core.messages import warn
from ...core.types import FilePath
from ...geo.projection import LOCAL, LONLAT, Origin, transform, unproject
from ..files import existing, kind_of
from .rasters import RASTER_KINDS, datasets_in, is_mintpy, read_raster
from .scenes import Scene, Values, from_azimuth, from_components, from_elevation, from_heading

type Layer = float | FilePath | np.ndarray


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
        if is_mintpy(path):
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

    def unmasked(
        self,
        mask: Layer | Sequence[Layer] | None,
        coherence: Layer | None,
        min_coherence: float | None,
    ) -> np.ndarray:
        keep = np.ones(len(self.index), dtype=bool)
        for each in mask if isinstance(mask, list | tuple) else [] if mask is None else [mask]:
            keep &= np.abs(self.layer("mask", each)) > 0
        if coherence is None and min_coherence is None:
            return keep
        coherence = self.scene.layers.get("coherence") if coherence is None else coherence
        if (
            coherence is None
            or not isinstance(min_coherence, int | float)
            or not 0 <= min_coherence <= 1
        ):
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

    def look(
        self,
        look: Sequence[Layer] | FilePath | np.ndarray | None,
        heading: Layer | None,
        incidence: Layer | None,
        lv_theta: Layer | None,
        lv_phi: Layer | None,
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
        if isinstance(look, str | os.PathLike):
            if not is_mintpy(path := existing(look)):
                return from_components(*(self.layer("look", path, band) for band in (1, 2, 3)))
            angles = ("azimuthAngle", "incidenceAngle")
            if missing := set(angles) - set(datasets_in(path)):
                raise ValueError(
                    f"{path.name} has no {missing.pop()}. Pass MintPy's geometry file as "
                    "look=, or as incidence= together with heading=."
                )
            return from_azimuth(*(self.layer("look", path, name) for name in angles))
        if isinstance(look, np.ndarray) and look.shape == (*self.scene.values.shape, 3):
            look = np.moveaxis(look, -1, 0)
        if not hasattr(look, "__len__") or len(look) != 3:
            raise ValueError("look= must be (east, north, up): three numbers, arrays or files.")
        return from_components(*(self.layer("look", part) for part in look))
