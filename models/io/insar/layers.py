"""Laying masks, coherence, errors and geometry on a scene's pixels."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...core.messages import as_floats, warn
from ...geo.projection import LOCAL, Origin, degrees_of, unproject
from ..conventions import usual_marks
from ..files import check_shape, existing, kind_of, parsing, split_layer
from .geometry import COMPONENTS, WAYS, Values, way_of
from .rasters import RASTER_KINDS, choose, open_raster, read_map, roles_in
from .scenes import Raster, Scene


@dataclass
class Pixels:
    """Some of a scene's pixels: their flat indices, and their coordinates as the file has them."""

    scene: Scene
    index: np.ndarray
    x: np.ndarray
    y: np.ndarray
    scale: float = 1.0  # from those coordinates to the units of the scene's system
    units: dict[str, str | None] = field(default_factory=dict)  # as each layer's file states them

    def keep(self, wanted: np.ndarray) -> None:
        if not wanted.any():
            raise ValueError(
                f"{self.scene.file} has no pixels left. Check its masks, geometry and sd."
            )
        if not wanted.all():
            self.index, self.x, self.y = self.index[wanted], self.x[wanted], self.y[wanted]

    def position(self) -> tuple[np.ndarray, np.ndarray]:
        return (self.x, self.y) if self.scale == 1 else (self.scale * self.x, self.scale * self.y)

    def lonlat(self, origin: Origin | None) -> tuple[np.ndarray, np.ndarray] | None:
        """Their longitudes and latitudes, which local metres have only with an origin."""
        if self.scene.crs == LOCAL:
            return unproject(*self.position(), origin) if origin else None
        return degrees_of(*self.position(), str(self.scene.crs), self.scene.file)

    def layer(self, role: str, given: object) -> Values:
        """One number, or one for each pixel, from a number, an array, or a raster's map."""
        argument = "look" if role in COMPONENTS else role
        if isinstance(given, str | os.PathLike):
            return self._from_file(role, argument, *split_layer(given))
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

    def _from_file(self, role: str, argument: str, path: Path, asked: str | None) -> np.ndarray:
        scene, raster = self.scene, _raster(argument, path)
        name = choose(raster, role, asked, scene.variable)
        if role != "mask" and name == scene.variable and path.samefile(scene.path):
            raise ValueError(f"{argument}={path.name!r} is the scene itself. Pass its {role}.")
        layer = read_map(raster, name, np.nan)
        layer.values.flat[usual_marks(layer.values)] = np.nan
        self.units[role] = layer.units
        if role in ("heading", "incidence") and layer.looks_left:
            scene.looks_left = True
        if layer.has_grid_of(scene):
            return layer.values.ravel()[self.index].astype(float)
        at = self.position() if layer.crs else (self.x, self.y)
        values, covered = layer.sample(*at, str(scene.crs))
        if not covered.any():
            raise ValueError(
                f"{argument}={path.name!r} does not overlap {scene.file}. Check that they belong "
                "together."
            )
        if not covered.all():
            warn(
                f"{argument}={path.name!r} does not cover {(~covered).sum():,} of the "
                f"{len(covered):,} pixels of {scene.file}. They were left out."
            )
        return values.astype(float)

    def covariance(self, given: object) -> np.ndarray:
        """The part of the whole scene's covariance that is between these pixels."""
        if isinstance(given, str | os.PathLike):
            with parsing(path := existing(given), "a NumPy array (.npy)"):
                given = np.lib.format.open_memmap(path, "r")  # which refuses pickles
                check_shape(path, given.shape)
        matrix, n = as_floats(given, "covariance= must hold numbers."), self.scene.values.size
        if matrix.shape != (n, n):
            raise ValueError(
                f"covariance= has shape {matrix.shape}, but {self.scene.file} has {n:,} points. "
                "Give a row and a column for each, in the file's order."
            )
        return matrix[np.ix_(self.index, self.index)]

    def apply_masks(self, mask: object, coherence: object, min_coherence: float | None) -> None:
        for each in mask if isinstance(mask, list | tuple) else [] if mask is None else [mask]:
            self.keep(np.broadcast_to(np.abs(self.layer("mask", each)) > 0, self.index.shape))
        if coherence is None and min_coherence is None:
            return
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
        least = min_coherence - 1e-7  # float32's 0.7 is just under 0.7
        self.keep(np.broadcast_to(values >= least, self.index.shape))

    def look(self, given: Mapping[str, object]) -> np.ndarray:
        """The look vector, (3,) or one for each pixel: by the arguments given, and the file."""
        named, scene = "=, ".join(given), self.scene
        if list(given) == ["look"]:
            given = self._parts_of(given["look"])
        if (way := way_of(given, scene.layers)) is None:
            raise ValueError(
                "Give the geometry one way: look=, or both incidence= and heading= or azimuth=, "
                f"or both lv_theta= and lv_phi=. It was given as {named}=."
            )
        parts = [self.layer(role, given.get(role, scene.layers.get(role))) for role in way]
        if way[0] == "heading" and scene.looks_left and not _is_reversed(parts[0], scene.flight):
            parts[0] = parts[0] + 180
        try:
            look = WAYS[way](*parts)
        except ValueError as error:
            raise ValueError(f"{scene.file}: {error}.") from None
        if look.ndim == 1 and np.isnan(look).any():
            raise ValueError(f"{scene.file}: its geometry is NaN. Give numbers for {named}=.")
        return look

    def _parts_of(self, look: object) -> dict[str, object]:
        if isinstance(look, str | os.PathLike):
            raster = _raster("look", split_layer(look)[0])
            maps = {role: name for name, role in roles_in(raster).items()}
            if (way := way_of((), maps)) is None and raster.numbered and len(raster.names) == 3:
                way, maps = COMPONENTS, dict(zip(COMPONENTS, raster.names, strict=True))
            if way is None:
                file, part = raster.path.name, maps.get("incidence", "NAME")
                raise ValueError(
                    f"look={file!r} holds {raster.names}, which is not plainly a whole geometry. "
                    f"Name each part, as in incidence='{file}:{part}', with heading= "
                    "or azimuth=."
                )
            return {role: f"{raster.path}:{maps[role]}" for role in way}
        if isinstance(look, np.ndarray) and look.shape == (*self.scene.values.shape, 3):
            look = np.moveaxis(look, -1, 0)
        if not isinstance(look, Collection) or len(look) != 3:
            raise ValueError("look= must be (east, north, up): three numbers, arrays or files.")
        return dict(zip(COMPONENTS, look, strict=True))


def _raster(argument: str, path: Path) -> Raster:
    if kind_of(path) not in RASTER_KINDS:
        raise ValueError(
            f"{argument}={path.name!r} must be a raster, such as a GeoTIFF, or a raw file with its "
            "header beside it. A table's own column is named by columns=."
        )
    return open_raster(path)


def _is_reversed(heading: Values, flight: float | None) -> bool:
    """Whether 180° have been added already, as is the habit for a radar that looks left."""
    return flight is not None and bool(np.nanmean(np.cos(np.radians(heading - flight))) < 0)
